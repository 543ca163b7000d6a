"""Difference equations, solved for the next state wherever that takes linear algebra alone."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, PHI, ZERO, Expr, H, substitute, symbols_in, walk
from nsfd_core.graphs import reachable
from nsfd_core.model.algebra.terms import Expander, combine, to_expr
from nsfd_core.model.system import System
from nsfd_core.schemes.linear import solve_linear
from nsfd_core.schemes.step import Step, denominator_symbols, next_state


def from_differences(system: System, differences: Sequence[Expr], denominators: Sequence[Expr]) -> Step:
    """The step (X_next - X)/phi = differences, with a denominator for each state, which PHI in its line stands for.

    It is solved if the equations are linear in the next state, or become so in some order as others are solved.
    """
    following, (phi, meanings) = next_state(system), denominator_symbols(denominators)
    differences = tuple(substitute([side], {PHI: own})[0] for side, own in zip(differences, phi, strict=True))
    if len(meanings) == 1 and (updates := _solved(system, range(len(phi)), differences, phi)):
        return Step(tuple(updates), meanings, differences)
    known: dict[Expr, Expr] = {}
    for block in _blocks(differences, following):
        if not (updates := _solved(system, block, differences, phi)):
            if len(meanings) == 1:
                return Step(None, meanings, differences)
            # Newton's method follows the root along one denominator, so each of the others is a share of that.
            scaled = tuple(own / PHI * side for own, side in zip(phi, differences, strict=True))
            return Step(None, {PHI: H} | meanings, scaled)
        known.update(zip([following[i] for i in block], substitute(updates, known), strict=True))
    return Step(tuple(known[x] for x in following), meanings, differences, phi=tuple(phi))


def _blocks(differences: Sequence[Expr], following: Sequence[Expr]) -> list[list[int]]:
    """The least sets of equations that must be solved together, each after those that it uses."""
    place = {x: i for i, x in enumerate(following)}
    uses = [{place[x] for x in symbols_in(side) if x in place} for side in differences]
    blocks: dict[frozenset[int], list[int]] = {}
    for i in range(len(uses)):
        blocks.setdefault(frozenset(reachable([i], uses.__getitem__)), []).append(i)
    return [blocks[needed] for needed in sorted(blocks, key=len)]


def _solved(system: System, block: Sequence[int], every: Sequence[Expr], phis: Sequence[Expr]) -> list[Expr] | None:
    """The next states of `block`, in terms of the other next states; None if its equations are not linear in them."""
    following = system.remembered("next state", lambda: next_state(system))
    y, unknowns, differences, phi = ([items[i] for i in block] for items in (system.y, following, every, phis))
    slopes = jacobian(differences, unknowns)
    conditions = [node for node in walk(differences) if node.op in CONDITIONS]
    if not symbols_in(*conditions, *(s for row in slopes for s in row.values())).isdisjoint(unknowns):
        return None

    explicit = substitute(differences, dict.fromkeys(unknowns, ZERO))
    right = [old + length * part for old, length, part in zip(y, phi, explicit, strict=True)]
    moves = {(i, j): slope for j, row in enumerate(slopes) for i, slope in row.items() if i != j}
    expand = Expander(system.y)
    columns: list[list[Expr]] = [[] for _ in block]
    for row in slopes:
        for i, slope in row.items():
            columns[i].append(slope)
    leaving = [combine((-1, expand(slope)) for slope in column) for column in columns]
    signs = (n > 0 for terms in (*leaving, *map(expand, moves.values())) for n in terms.values())
    if transfers := len(set(phi)) == 1 and all(signs):
        main = [1 + phi[0] * to_expr(terms) for terms in leaving]
    else:
        main = [1 - phi[j] * row.get(j, ZERO) for j, row in enumerate(slopes)]
    return solve_linear(main, {(i, j): phi[j] * slope for (i, j), slope in moves.items()}, right, transfers)
