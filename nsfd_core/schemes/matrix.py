"""The matrix schemes of González-Parra, Villanueva and Arenas, for z' = diag(z)Az + Bz + c.

Equation numbers are the paper's, and z+ is the state after a step. All four are of first order, evaluate the
coefficients at the start of the step, and use phi = h. None is positive for every h, and only the first two preserve
linear invariants.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ONE, PHI, ZERO, Expr, H, fold, rebuild, total
from nsfd_core.model.algebra.terms import UNIT, Expander, Product, Terms, to_expr
from nsfd_core.model.system import System
from nsfd_core.schemes.differences import column_losses
from nsfd_core.schemes.linear import solve_linear
from nsfd_core.schemes.step import Step, next_state


def matrix_1(system: System) -> Step:
    """Eq. (12): z+ = z + phi (diag(z)Az + Bz + c)."""
    return _step(system, implicit_A=False, implicit_B=False)


def matrix_2(system: System) -> Step:
    """Eq. (14): z+ = z + phi (diag(z)Az + Bz+ + c)."""
    return _step(system, implicit_A=False, implicit_B=True)


def matrix_3(system: System) -> Step:
    """Eq. (16): z+ = z + phi (diag(z)Az+ + Bz + c)."""
    return _step(system, implicit_A=True, implicit_B=False)


def matrix_4(system: System) -> Step:
    """Eq. (18): z+ = z + phi (diag(z)Az+ + Bz+ + c)."""
    return _step(system, implicit_A=True, implicit_B=True)


class _Coefficients(NamedTuple):
    """One row of the matrices A and B, by column, and the entry of c in that row."""

    A: dict[int, Terms]
    B: dict[int, Terms]
    c: Terms


def _rows(system: System, expand: Expander) -> list[_Coefficients]:
    place = {Product({z: 1}): j for j, z in enumerate(system.y)}
    rows = [_Coefficients({}, {}, {}) for _ in system.y]
    for name, z, rhs, (A, B, c) in zip(system.states, system.y, system.rhs, rows, strict=True):
        for product, number in expand(rhs).items():
            key, coefficient = product.split(expand.varies)
            if key == UNIT:
                c[coefficient] = number
            elif key in place:
                B.setdefault(place[key], {})[coefficient] = number
            elif (other := key * Product({z: -1})) in place:
                A.setdefault(place[other], {})[coefficient] = number
            else:
                raise InputError(
                    f"the scheme needs a model of the form diag(z)Az + Bz + c, and the term {quoted(product.expr())} "
                    f'in the equation of {name} does not fit that. Use "nsfd", which takes any model.'
                )
    return rows


def _step(system: System, implicit_A: bool, implicit_B: bool) -> Step:
    """The step in which the new state multiplies A if `implicit_A`, and B if `implicit_B`.

    Each step of a run waits for the previous one, so the longest chain of dependent operations sets the speed. For that
    reason phi multiplies the coefficients before any state does: their product can be computed outside the loop.
    """
    z, expand = system.y, Expander(system.y)
    rows = _rows(system, expand)
    by_A, by_B = (next_state(system) if implicit else z for implicit in (implicit_A, implicit_B))
    differences, right = [], []
    moves: dict[tuple[int, int], Expr] = {}
    for i, (A, B, c) in enumerate(rows):
        differences.append(to_expr(c) + _times(B, by_B) + z[i] * _times(A, by_A))
        linear = {j: PHI * to_expr(entry) for j, entry in B.items()}
        bilinear = {j: PHI * to_expr(entry) * z[i] for j, entry in A.items()}
        known = [PHI * to_expr(c), ZERO]
        for k, (entries, implicit) in enumerate(((linear, implicit_B), (bilinear, implicit_A))):
            for j, entry in entries.items():
                if implicit:
                    moves[j, i] = moves.get((j, i), ZERO) + entry
                else:
                    known[k] += entry * z[j]
        right.append(z[i] + known[0] + known[1])

    main = [ONE - moves.pop((i, i), ZERO) for i in range(len(z))]
    only_B_is_implicit = implicit_B and not (implicit_A and any(row.A for row in rows))
    losses = column_losses([row.B for row in rows]) if only_B_is_implicit else None
    if losses is not None:
        main = [1 + PHI * to_expr(loss) for loss in losses]
    updates = solve_linear(main, moves, right, column_sums=losses is not None)
    return Step(tuple(_divided_late(updates, expand.varies)), {PHI: H}, tuple(differences))


def _divided_late(roots: list[Expr], varies: Callable[[Expr], bool]) -> list[Expr]:
    """Rearrange `roots` so that few operations wait for the result of a division, which is slow.

    The reciprocal of a pivot that does not depend on the states is folded into the coefficients. The reciprocal of any
    other pivot becomes the last factor.
    """

    def scaled(node: Expr, factor: Expr, depth: int) -> Expr:
        if not (depth and varies(node)) or node.op not in ("add", "sub", "mul"):
            return node * factor
        left, right = node.args
        right = right if node.op == "mul" else scaled(right, factor, depth - 1)
        return rebuild(node, [scaled(left, factor, depth - 1), right])

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "div" and varies(args[0]):
            return args[0] * (1 / args[1]) if varies(args[1]) else scaled(args[0], 1 / args[1], 2)
        if node.op == "mul" and node.args[1].op == "div" and varies(node.args[1].args[1]) and args[1].op == "mul":
            numerator, inverse = args[1].args
            return args[0] * numerator * inverse
        return rebuild(node, args)

    return fold(roots, rule)


def _times(row: dict[int, Terms], vector: tuple[Expr, ...]) -> Expr:
    return total(to_expr(entry) * vector[j] for j, entry in row.items())
