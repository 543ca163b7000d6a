"""The matrix schemes of González-Parra, Villanueva and Arenas, for z' = diag(z)Az + Bz + c.

All are first order, take the coefficients at the start of the step, and use phi = h. None is positive
for every h; only the first two keep linear totals.
"""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.errors import InputError, quoted
from nsfd_core.model.expr import Expr, H, total
from nsfd_core.model.system import System
from nsfd_core.model.terms import UNIT, Expander, Product, Terms, to_expr
from nsfd_core.schemes.linear import from_differences
from nsfd_core.schemes.step import Step, next_state


def matrix_1(system: System) -> Step:
    """Eq. (12): z+ = z + phi (diag(z)Az + Bz + c)."""
    return _step(system, by_A=system.y, by_B=system.y)


def matrix_2(system: System) -> Step:
    """Eq. (14): z+ = z + phi (diag(z)Az + Bz+ + c)."""
    return _step(system, by_A=system.y, by_B=next_state(system))


def matrix_3(system: System) -> Step:
    """Eq. (16): z+ = z + phi (diag(z)Az+ + Bz + c)."""
    return _step(system, by_A=next_state(system), by_B=system.y)


def matrix_4(system: System) -> Step:
    """Eq. (18): z+ = z + phi (diag(z)Az+ + Bz+ + c)."""
    return _step(system, by_A=next_state(system), by_B=next_state(system))


def _step(system: System, by_A: Sequence[Expr], by_B: Sequence[Expr]) -> Step:
    expand = Expander(system.y)
    place = {Product({z: 1}): j for j, z in enumerate(system.y)}
    differences = []
    for name, z, side in zip(system.states, system.y, system.rhs, strict=True):
        A: dict[int, Terms] = {}
        B: dict[int, Terms] = {}
        c: Terms = {}
        for product, number in expand(side).items():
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
        differences.append(to_expr(c) + _row(B, by_B) + z * _row(A, by_A))
    return from_differences(system, differences, H)


def _row(entries: dict[int, Terms], vector: Sequence[Expr]) -> Expr:
    return total(to_expr(entry) * vector[j] for j, entry in entries.items())
