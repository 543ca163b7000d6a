"""Finding expressions in x that vary too quickly to be sampled at the centres of the cells.

If the centres miss a narrow source, initial peak or barrier, the solution shows no sign of it. So these expressions are
checked directly, by comparing their mean over the centres with their mean over a much finer grid.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import COMPARISONS, TIME, Expr, fold, is_staircase, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import template
from nsfd_core.expr.templates import INDEXED, replaced
from nsfd_core.model.model import Model
from nsfd_core.model.reading.keys import texts_in
from nsfd_core.model.spatial.cell_averages import POSITION, CellAverager
from nsfd_core.model.spatial.grid import Space
from nsfd_core.model.spatial.regridding import templates_of

_MISSED, _CAUGHT = 0.1, 0.02  # a relative error in the mean above _MISSED is reported, and below _CAUGHT is fine
_SAMPLES = 40_000  # the mean over this many points is taken as the true mean
_CONSTANT, _PROFILE, _OTHER = range(3)


class MissedProfile(NamedTuple):
    evidence: str
    cells: float  # the number of cells that would resolve the expression
    harmonic: bool  # whether the evidence is only that a diffusion or drift dips near 0, which may be harmless


def missed_profile(model: Model, space: Space, times: Array) -> MissedProfile | None:
    """The first expression whose mean over the cells' centres differs from its true mean over x, or None."""
    for profile, text, harmonic in _to_sample(model, space):
        values = model.bindings | {TIME: times[:, None]} if TIME in walk([profile]) else model.bindings
        mean = functools.partial(_mean, profile, values, space, -1.0 if harmonic else 1.0)
        right, cells = mean(_SAMPLES), len(space.cells)
        if not (right > 0 and abs((share := mean(cells) / right) - 1) > _MISSED):
            continue
        if abs(mean(_SAMPLES // 4 + 7 if harmonic else _SAMPLES + 7919) / right - 1) < _CAUGHT:  # else no finite mean
            # Require four consecutive grid sizes to agree, since a single grid may get the mean right by luck.
            while cells < _SAMPLES and max(abs(mean(cells + k) / right - 1) for k in range(4)) > _CAUGHT:
                cells = math.ceil(1.1 * cells)
            evidence = f"sampled at the cells' centres, {quoted(text)} comes to {share:.0%} of its"
            return MissedProfile(f"{evidence} {'harmonic ' * harmonic}mean over x", 1.5 * cells, harmonic)
    return None


def _mean(profile: Expr, values: Mapping[Expr, Any], space: Space, power: float, cells: int) -> float:
    x = float(space.left) + float(space.right - space.left) * (np.arange(cells) + 0.5) / cells
    return float(np.mean(np.abs(evaluate([profile], {**values, POSITION: x})[0]) ** power) ** power)


def _to_sample(model: Model, space: Space) -> Iterator[tuple[Expr, str, bool]]:
    """Each expression to check, with its source text and whether to take its harmonic mean.

    The harmonic mean suits a diffusion or drift coefficient, where a narrow dip acts as a barrier. Inequalities on x
    are left out because the grid treats them exactly, except in a drift, which is averaged arithmetically over a cell.
    """
    system, given = model.system, (model.tables or {})["space"]
    every = system.cached("profiles", lambda: _profiles(model, space, templates_of(model), True))
    yield from ((profile, text, False) for profile, text in every.items())

    def of_text(text: str, cut: bool) -> dict[Expr, str]:
        return _profiles(model, space, [(text, template(text, system.scope))], cut)

    starts = [model.given_starts, model.profiles]
    groups = (starts, False, True), (given.get("diffusion"), True, True), (given.get("drift"), True, False)
    for texts, harmonic, cut in groups:
        for text in (text for text in texts_in(texts) if "x" in text or space.formulas):
            profiles = system.cached(("profiles", text, cut), of_text, text, cut)
            yield from ((profile, text, harmonic) for profile in profiles)


def _profiles(model: Model, space: Space, texts: Iterable[tuple[str, Expr]], cut: bool) -> dict[Expr, str]:
    """The largest subexpressions that depend only on x, t and parameters, each with its source text.

    With `cut`, the inequalities that the grid treats exactly, by the fraction of each cell in which they hold, are
    omitted.
    """
    cutter, cell, states = CellAverager(space, model.system.scope), space.cells.index, model.system.naming.place
    x, found = cutter.position(cell), dict[Expr, str]()
    for text, expression in texts:
        whole = space.written_out(expression, cell)
        shared, kinds = set(cutter.exact_inequalities(whole, cell) if cut else ()), {x: _PROFILE}

        def kind(node: Expr, inner: list[int], shared: Any = shared) -> int:
            names_a_centre = node.op == "eq" and any(inner) and not any(map(is_staircase, node.args))
            other = node.op in INDEXED or node in states or node in shared or names_a_centre
            return _OTHER if other else max(inner, default=_CONSTANT)

        fold([whole], kind, kinds)
        guarded = set(walk(node for node in kinds if node.op == "where" and kinds[node.args[0]] == _OTHER))
        parts = [whole, *(arg for node in kinds if kinds[node] == _OTHER and node not in guarded for arg in node.args)]
        for part in (part for part in parts if kinds[part] == _PROFILE and part.op not in COMPARISONS):
            if part is not x:
                found.setdefault(replaced(part, {x: POSITION}), text)
    return found
