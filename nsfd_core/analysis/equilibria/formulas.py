"""Formulas for R0, F and V. SymPy is slow to load, so it is used only where it is likely to find something."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.closed_forms import closed_forms
from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.large_spectra import irreducible_blocks
from nsfd_core.analysis.equilibria.next_generation import NextGeneration, Split, by_stages, next_generation
from nsfd_core.analysis.proof.numbers import with_numbers
from nsfd_core.equilibria.matrices import dense
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ZERO, Expr, substitute, symbols_in, walk
from nsfd_core.model.algebra.terms import Expander, to_expr
from nsfd_core.model.model import Model

_MOST_INFECTED = 30


class R0Formulas(NamedTuple):
    """Formulas for the disease-free `point` and for `F`, `V` and `r0`; each of the last three is None if not found.

    They are in terms of the parameters, and of any disease-free state that has no formula in `point`. `branched` says
    that a rate is piecewise, and that they hold only for the piece that applies at the model's values.
    """

    point: dict[int, Expr]
    F: list[list[Expr]] | None = None
    V: list[list[Expr]] | None = None
    r0: Expr | None = None
    branched: bool = False


def r0_formulas(model: Model, found: NextGeneration) -> R0Formulas:
    split, system = found.split, found.split.system
    if len(system.infected) > _MOST_INFECTED:
        return R0Formulas({})
    short, free = _may_be_short(found), split.disease_free
    if not short and all(f is ZERO for f in free.system.rhs):
        point = {i: ZERO for i in sorted(free.origins) if not found.point[i]}
        if matrices := _multiplied_out(split, {system.y[i]: ZERO for i in (*point, *system.infected)}):
            return R0Formulas(point, *matrices)
    from nsfd_core.analysis.equilibria.r0_formula import SympyFormulas

    symbolic = SympyFormulas(model, found, short)
    return R0Formulas(symbolic.point, symbolic.F, symbolic.V, symbolic.r0, symbolic.branched)


def r0_in_parameters(model: Model) -> Expr | None:
    """R0 in terms of the parameters alone, valid for all their values; None if no such formula is found."""
    try:
        found = next_generation(model)
    except NoR0:
        return None
    formulas, y = r0_formulas(model, found), model.system.y
    if formulas.r0 is None or formulas.branched:
        return None
    if not symbols_in(formulas.r0).isdisjoint(y):
        known = closed_forms(by_stages(as_autonomous(model).model), found.point)
        (r0,) = substitute([formulas.r0], {y[i]: formula for i, formula in known.items()})
        return r0 if symbols_in(r0).isdisjoint(y) else None
    return formulas.r0


def without_root(r0: Expr) -> Expr:
    """`r0` without an outer square root or other root. The result is above 1 exactly when R0 is."""
    is_root = r0.op == "sqrt" or r0.op == "pow" and r0.args[1].op == "const" and 0 < r0.args[1].value < 1
    return r0.args[0] if is_root else r0


def _may_be_short(found: NextGeneration) -> bool:
    """Whether each irreducible block of F V^-1 seems to have rank 1 or 2, or be a cycle, so that R0 has a formula."""
    matrix = dense(found.generations()[0])
    for block in irreducible_blocks(matrix):
        sizes = np.abs(np.linalg.eigvals(matrix[block][:, block]))
        sizes = sizes[sizes > 1e-3 * sizes.max()]
        if len(sizes) > 2 and sizes.min() < 0.999 * sizes.max():
            return False
    return True


def _multiplied_out(split: Split, empty: dict[Expr, Expr]) -> tuple[list[list[Expr]], list[list[Expr]]] | None:
    """F and V with the `empty` states set to 0, without SymPy; None if an entry is piecewise or divides by 0."""
    size, expand = len(split.F), Expander(split.system.y)
    try:
        entries = with_numbers((row.get(j, ZERO) for row in (*split.F, *split.V) for j in range(size)), empty)
    except InputError:
        return None
    if any(node.op in ("where", "min", "max") for node in walk(entries)):
        return None
    rows = [[to_expr(expand(entry)) for entry in entries[k : k + size]] for k in range(0, len(entries), size)]
    return rows[:size], rows[size:]
