"""Expressions in x that vary too quickly for the centres of the cells.

A source, a start or a barrier that the centres miss leaves no trace in a run, so it is sampled by itself.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import COMPARISONS, TIME, Expr, fold, is_stair, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import template
from nsfd_core.expr.templates import INDEXED, replaced
from nsfd_core.model.model import Model
from nsfd_core.model.reading.keys import texts_in
from nsfd_core.model.spatial.cuts import POSITION, Cutter
from nsfd_core.model.spatial.grid import Space
from nsfd_core.model.spatial.regridding import templates_of

_MISSED, _CAUGHT = 0.1, 0.02  # errors in a mean over x
_SAMPLES = 40_000  # points whose mean is taken for the true one
_CONSTANT, _PROFILE, _OTHER = range(3)


class Missed(NamedTuple):
    evidence: str
    cells: float  # that would catch it
    harmonic: bool  # a coefficient comes close to 0, which may well do no harm


def missed_profile(model: Model, space: Space, times: Array) -> Missed | None:
    """The first expression whose mean over the centres is not its mean over x, at those times."""
    for profile, text, harmonic in _to_sample(model, space):
        values = model.bindings | {TIME: times[:, None]} if TIME in walk([profile]) else model.bindings
        mean = functools.partial(_mean, profile, values, space, -1.0 if harmonic else 1.0)
        right, cells = mean(_SAMPLES), len(space.cells)
        if not (right > 0 and abs((share := mean(cells) / right) - 1) > _MISSED):
            continue
        if abs(mean(_SAMPLES // 4 + 7 if harmonic else _SAMPLES + 7919) / right - 1) < _CAUGHT:  # else it diverges
            # Four grids are tried at a time, since one may hit it by luck.
            while cells < _SAMPLES and max(abs(mean(cells + k) / right - 1) for k in range(4)) > _CAUGHT:
                cells = math.ceil(1.1 * cells)
            evidence = f"sampled at the cells' centres, {quoted(text)} comes to {share:.0%} of its"
            return Missed(f"{evidence} {'harmonic ' * harmonic}mean over x", 1.5 * cells, harmonic)
    return None


def _mean(profile: Expr, values: Mapping[Expr, Any], space: Space, power: float, cells: int) -> float:
    x = float(space.left) + float(space.right - space.left) * (np.arange(cells) + 0.5) / cells
    return float(np.mean(np.abs(evaluate([profile], {**values, POSITION: x})[0]) ** power) ** power)


def _to_sample(model: Model, space: Space) -> Iterator[tuple[Expr, str, bool]]:
    """Each with its text, and whether its harmonic mean is wanted: a narrow dip in a diffusion or a drift is a barrier.

    An inequality on x is met exactly in all but a drift, whose mean over a cell is arithmetic.
    """
    system, given = model.system, (model.tables or {})["space"]
    every = system.remembered("profiles", lambda: _profiles(model, space, templates_of(model), True))
    yield from ((profile, text, False) for profile, text in every.items())

    def of_text(text: str, cut: bool) -> dict[Expr, str]:
        return _profiles(model, space, [(text, template(text, system.scope))], cut)

    starts = [model.given_starts, model.profiles]
    groups = (starts, False, True), (given.get("diffusion"), True, True), (given.get("drift"), True, False)
    for texts, harmonic, cut in groups:
        for text in (text for text in texts_in(texts) if "x" in text or space.formulas):
            own = system.remembered(("profiles", text, cut), of_text, text, cut)
            yield from ((profile, text, harmonic) for profile in own)


def _profiles(model: Model, space: Space, texts: Iterable[tuple[str, Expr]], cut: bool) -> dict[Expr, str]:
    """The largest parts that depend on x, t and parameters alone, each with its text.

    With `cut`, those are left out that count by their share of each cell.
    """
    cutter, cell, states = Cutter(space, model.system.scope), space.cells.index, model.system.naming.place
    x, found = cutter.position(cell), dict[Expr, str]()
    for text, own in texts:
        whole = space.written_out(own, cell)
        shared, kinds = set(cutter.exact_inequalities(whole, cell) if cut else ()), {x: _PROFILE}

        def kind(node: Expr, inner: list[int], shared: Any = shared) -> int:
            names_a_centre = node.op == "eq" and any(inner) and not any(map(is_stair, node.args))
            other = node.op in INDEXED or node in states or node in shared or names_a_centre
            return _OTHER if other else max(inner, default=_CONSTANT)

        fold([whole], kind, kinds)
        guarded = set(walk(node for node in kinds if node.op == "where" and kinds[node.args[0]] == _OTHER))
        parts = [whole, *(arg for node in kinds if kinds[node] == _OTHER and node not in guarded for arg in node.args)]
        for part in (part for part in parts if kinds[part] == _PROFILE and part.op not in COMPARISONS):
            if part is not x:
                found.setdefault(replaced(part, {x: POSITION}), text)
    return found
