"""Builds a step from difference equations, and solves them for the next state wherever they are linear in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, PHI, ZERO, Expr, H, substitute, symbols_in, walk
from nsfd_core.graphs import reachable
from nsfd_core.model.algebra.terms import Expander, Terms, combine, to_expr
from nsfd_core.model.system import System
from nsfd_core.schemes.linear import solve_linear
from nsfd_core.schemes.step import Step, denominator_symbols, next_state


def from_differences(system: System, differences: Sequence[Expr], denominators: Sequence[Expr]) -> Step:
    """The step (X_next - X)/phi = differences. PHI in each equation stands for that state's denominator.

    The step has explicit updates if the equations are linear in the next state, or if they can be solved in blocks that
    are each linear once the earlier blocks are known. Otherwise a run solves them by Newton's method.
    """
    following, (phi, meanings) = next_state(system), denominator_symbols(denominators)
    differences = tuple(substitute([rhs], {PHI: name})[0] for rhs, name in zip(differences, phi, strict=True))
    if len(meanings) == 1 and (updates := _solved(system, range(len(phi)), differences, phi)):
        return Step(tuple(updates), meanings, differences)
    known: dict[Expr, Expr] = {}
    for block in _blocks(differences, following):
        if not (updates := _solved(system, block, differences, phi)):
            if len(meanings) == 1:
                return Step(None, meanings, differences)
            # Newton's method continues the root in a single denominator, so the others become multiples of PHI = h.
            scaled = tuple(name / PHI * rhs for name, rhs in zip(phi, differences, strict=True))
            return Step(None, {PHI: H} | meanings, scaled)
        known.update(zip([following[i] for i in block], substitute(updates, known), strict=True))
    return Step(tuple(known[x] for x in following), meanings, differences, phi=tuple(phi))


def _blocks(differences: Sequence[Expr], following: Sequence[Expr]) -> list[list[int]]:
    """The smallest sets of equations that must be solved together, each listed after the sets that it uses."""
    place = {x: i for i, x in enumerate(following)}
    uses = [{place[x] for x in symbols_in(rhs) if x in place} for rhs in differences]
    blocks: dict[frozenset[int], list[int]] = {}
    for i in range(len(uses)):
        blocks.setdefault(frozenset(reachable([i], uses.__getitem__)), []).append(i)
    return [blocks[needed] for needed in sorted(blocks, key=len)]


def _solved(system: System, block: Sequence[int], rows: Sequence[Expr], phis: Sequence[Expr]) -> list[Expr] | None:
    """The next states in `block`, in terms of the other next states, or None if the equations are nonlinear in them.

    If the implicit terms only move or remove material, the elimination that never subtracts is used.
    """
    following = system.cached("next state", lambda: next_state(system))
    y, unknowns, differences, phi = ([items[i] for i in block] for items in (system.y, following, rows, phis))
    matrix = jacobian(differences, unknowns)
    conditions = [node for node in walk(differences) if node.op in CONDITIONS]
    if not symbols_in(*conditions, *(s for row in matrix for s in row.values())).isdisjoint(unknowns):
        return None

    explicit = substitute(differences, dict.fromkeys(unknowns, ZERO))
    right = [old + length * part for old, length, part in zip(y, phi, explicit, strict=True)]
    moves = {(i, j): phi[j] * entry for j, row in enumerate(matrix) for i, entry in row.items() if i != j}
    expand = Expander(system.y)
    terms = [{i: expand(entry) for i, entry in row.items()} for row in matrix]
    losses = column_losses(terms) if len(set(phi)) == 1 else None
    if losses is not None:
        main = [1 + phi[0] * to_expr(loss) for loss in losses]
    else:
        main = [1 - phi[j] * row.get(j, ZERO) for j, row in enumerate(matrix)]
    return solve_linear(main, moves, right, column_sums=losses is not None)


def column_losses(matrix: Sequence[Mapping[int, Terms]]) -> list[Terms] | None:
    """Minus the column sums of a sparse matrix B, or None unless B only moves and removes material.

    With those sums, a system with the matrix I - phi B can be solved without subtracting.
    """
    columns: list[list[Terms]] = [[] for _ in matrix]
    for row in matrix:
        for j, entry in row.items():
            columns[j].append(entry)
    losses = [combine((-1, entry) for entry in column) for column in columns]
    gains = [entry for i, row in enumerate(matrix) for j, entry in row.items() if i != j]
    return losses if all(number > 0 for terms in (*losses, *gains) for number in terms.values()) else None
