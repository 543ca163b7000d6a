"""The bifurcation diagram in one parameter: every curve of equilibria that is found, and what happens along each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.bifurcations import Bifurcation, Judged
from nsfd_core.analysis.equilibria.continuation import Family, FamilyWithMemory
from nsfd_core.analysis.equilibria.first_integrals import at_rest
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.listing import Equilibria, zeros
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.errors import InputError, listing, located
from nsfd_core.expr.graph import building
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model

MOST_STATES, MOST_VALUES = 300, 10_000
_LEAST_STOPS = 50
_BEYOND = 1e-3  # of the range: curves are followed that far past each end, to see a bifurcation that lies on it
_LOCATED = 1e-8  # how well the value of a bifurcation is known, as a share of itself or of the range
_ANCHORS = (0.5, 0.0, 1.0, 0.17, 0.34, 0.67, 0.84)  # where in the range the equilibria are sought afresh
_SHARE = 0.15  # of the work of a plain analysis, at each
_CHEAP = (
    0.002  # the same for exact algebra, once it has given every curve at one value; so little costs less than a search
)
_MOST_CURVES = 100
_MORE_ROOTS = 10  # that are watched under memory, beyond one for each state


class Range(NamedTuple):
    name: str
    low: float
    high: float
    size: int

    @staticmethod
    def of(model: Model, name: str, low: object, high: object, size: object) -> Range:
        if name in model.states:
            raise InputError(f"{name} is a state. Vary a parameter; an initial value may be written in terms of one.")
        name = model.system.parameters[model.position(name, "parameter")]
        low, high, size = map(as_number, (low, high, size))
        if not high - low > 1e-9 * max(abs(low), abs(high)):
            what = "too narrow to divide" if low < high else "empty"
            raise InputError(f"the range from {low:.12g} to {high:.12g} is {what}. Give a low end below the high end.")
        if not math.isfinite(high - low):
            raise InputError("the range is too wide. Keep its length within 1.8e308.")
        if size != int(size) or not 2 <= size <= MOST_VALUES:
            raise InputError(f"the last number is how many values to take: a whole number from 2 to {MOST_VALUES:,}.")
        if len(model.states) > MOST_STATES:
            raise InputError(
                f"the model has {len(model.states):,} states, and curves of equilibria are followed for up to "
                f"{MOST_STATES}. Use fewer strata or cells."
            )
        for end in (low, high):
            with located(f"at {name} = {end:.12g}"):
                check_rates(model.replace({name: end}), 0.0)
        return Range(name, low, high, int(size))


class Branch(NamedTuple):
    points: Array  # a row for each: the states, and last the parameter
    stable: list[bool | None]


class Diagram(NamedTuple):
    name: str
    values: list[float]
    equilibria: list[list[tuple[Array, bool | None]]]  # at each of the values, with their stability
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    notes: list[str]


@building()
def diagram(model: Model, varied: Range, plain: Callable[[], Equilibria]) -> Diagram:
    """`plain` gives the equilibria at the model's own values."""
    name, low, high, size = varied
    values = np.linspace(low, high, size)
    values[np.abs(values) < 1e-15 * (high - low)] = 0
    parts = -(-_LEAST_STOPS // (size - 1))
    stops = np.append(np.linspace(values[:-1], values[1:], parts, endpoint=False).T, high).tolist()
    stops = sorted({*stops, 0.0}) if low < 0 < high else stops
    middle = stops[len(stops) // 2]
    held, how = steady(model.replace({name: middle or stops[len(stops) // 2 + 1]}))
    known = {}
    if low <= (own := model.parameters[name]) <= high and own:
        own = next((stop for stop in stops if math.isclose(stop, own, rel_tol=1e-14)), own)
        stops, known = sorted({*stops, own}), {own: plain()}
    with np.errstate(all="ignore"):
        tracer = _Tracer(held, name, stops)
        tracer.run(known)
    notes = [f"These are the equilibria of {how}."] if how else []
    found = tracer.listed()
    return Diagram(name, values.tolist(), tracer.at(values, found), tracer.branches(), found, notes + tracer.notes())


@building()
@np.errstate(all="ignore")
def changes_of_stability(
    model: Model, name: str, stops: list[float]
) -> tuple[list[tuple[Bifurcation, str | None]], list[str]]:
    """For a steady model with memory: each with the side on which its curve is stable; and notes."""
    tracer = _Tracer(model, name, stops, 1)
    tracer.run({})
    found = []
    for change in tracer.listed():
        curve = next(c for c in tracer.curves if any(tracer.family.same(b.point, change.point) for b in c.bifurcations))
        k = int(np.argmin([np.abs(tracer.family.balance.between(change.point, p)).max() for p in curve.points]))
        beside = zip(curve.points[max(k - 1, 0) : k + 2], curve.stable[max(k - 1, 0) :], strict=False)
        side = next(("below" if p[-1] < change.point[-1] else "above" for p, stable in beside if stable), None)
        found.append((change, side))
    continua, tracer.continua = tracer.continua, []
    return found, ["A continuum of equilibria was left out of the search."] * bool(continua) + tracer.notes()


class _Tracer:
    def __init__(self, model: Model, name: str, stops: list[float], width: int | None = None) -> None:
        """With memory, `width` is how many of the rightmost roots are watched."""
        self.model, self.name, self.stops = model, name, stops
        low, high = stops[0], stops[-1]
        below, above = (_BEYOND * min(high - low, 10 * abs(end) or math.inf) for end in (low, high))
        given = model, model.position(name, "parameter"), [low - below, *stops, high + above]
        width = width or len(model.y0) + _MORE_ROOTS
        self.family = FamilyWithMemory(*given, width) if model.system.has_memory else Family(*given)
        self.curves: list[Judged] = []
        self.edges: list[tuple[Array, Array]] = []  # each end of a curve that nears a face, and the point before it
        self.apart: list[Array] = []  # isolated at their own value, but on no curve
        self.lost: list[float] = []
        self.continua: list[float] = []
        self.singular: set[float] = set()  # where more is conserved, so that the curves lead off the level set
        self._anchored: set[float] = set()
        self._exact = _SHARE

    def run(self, known: dict[float, Equilibria]) -> None:
        stops = self.stops
        for value, listed in known.items():
            self._anchor(value, listed)
        for share in _ANCHORS[1:] if self._exact == _CHEAP else _ANCHORS:
            self._anchor(stops[round(share * (len(stops) - 1))])
        if 0 in stops:
            self._anchor(0.0)
        done = edges = 0
        while (done < len(self.curves) or edges < len(self.edges)) and len(self.curves) < _MOST_CURVES:
            if edges < len(self.edges):
                self._onto_face(*self.edges[edges])
                edges += 1
                continue
            for found in self._within_range(self.curves[done]):
                self._branch_off(found)
            done += 1

    def _anchor(self, value: float, listed: Equilibria | None = None) -> None:
        if value in self._anchored:
            return
        self._anchored.add(value)
        try:
            model = at_rest(self.model.replace({self.name: value}))
        except InputError:  # a start that follows the parameter is negative there
            return
        levels = InvariantManifold.of(model)
        found = listed or zeros(model, levels, self._exact, _SHARE)
        points = [np.append(point.state, value) for point in found.points if not point.dimension]
        self.continua += [value] * (len(points) < len(found.points))
        if len(levels.totals) > len(self.family.levels.totals):  # as where a rate is 0
            self.singular.add(value)
            left = points
        else:
            left = [point for point in points if not (self.family.is_known(point) or self._trace(point))]
        self.apart += left
        usual = not left and value not in self.continua
        self._exact = 0 if not found.complete else _CHEAP if usual else self._exact

    def _trace(self, point: Array) -> bool:
        curve = self.family.curve_through(point) if len(self.curves) < _MOST_CURVES else None
        if curve is not None and curve.endings == ("joined", "joined") and point[-1] not in self.stops:
            return True
        if curve is None or np.ptp([p[-1] for p in curve.points]) <= 1e-9 * self.family.span:
            return False
        self.curves.append(Judged(self.family, curve.points))
        for ending, (end, before, *_) in zip(curve.endings, (curve.points, curve.points[::-1]), strict=True):
            self.edges += [(end, before)] if ending == "edge" else []
            at_the_end = min(end[-1] - self.stops[0], self.stops[-1] - end[-1]) < 1e-5 * self.family.span
            self.lost += [end[-1]] if ending == "lost" and not at_the_end else []
        return True

    def _nearest_stops(self, value: float) -> list[float]:
        return sorted(self.stops, key=lambda stop: abs(stop - value))[:2]

    def _onto_face(self, end: Array, before: Array) -> None:
        """Follow the curve on the face that this one runs into."""
        step = self.family.balance.between(before, end)
        guess = np.where((step < -0.2 * np.abs(step).max()) & ~self.family.balance.signed, 0, end)
        for stop in self._nearest_stops(end[-1]) if (guess != end).any() else ():
            point = self.family.corrected(np.append(guess[:-1], stop), -1)
            if point is not None and (self.family.is_known(point) or self._trace(point)):
                return

    def _branch_off(self, found: Bifurcation) -> None:
        if found.invasion is not None:
            if not any(self._meets(end, found) for end, _ in self.edges):
                filled = np.where(self.family.face(found.point)[:-1], 0, found.invasion)
                point = self.family.corrected(found.point + np.append(found.invasion / 10, 0), int(filled.argmax()))
                if point is None or not self.family.spans(point) or not self._trace(point):
                    self.continua += [found.point[-1]] if found.direction is None else []
        elif found.aside is not None:
            for stop in self._nearest_stops(found.point[-1]):
                self._anchor(stop)
            balance = self.family.balance
            point = balance.solve(balance.moved(found.point, 1e-2 * found.aside), self.family.face(found.point))
            if point is not None and self.family.spans(point):
                self._trace(point)

    def _meets(self, end: Array, found: Bifurcation) -> bool:
        """Whether a curve ends where that one leaves a face."""
        if found.invasion is None or abs(end[-1] - found.point[-1]) > 1e-4 * self.family.span:
            return False
        same_face = (self.family.face(end) == self.family.face(found.point + np.append(found.invasion, 0))).all()
        return bool(same_face and np.abs(end - found.point)[:-1].max() < 100 * np.abs(found.invasion).max())

    def _covers(self, value: float) -> bool:
        return bool(self.stops[0] <= value <= self.stops[-1])

    def _within_range(self, curve: Judged) -> Iterator[Bifurcation]:
        """Its bifurcations. One that cannot be told from an end of the range, or from 0, is put there."""
        marks = 0.0, self.stops[0], self.stops[-1]
        # Where a rate of 0 leaves a continuum at rest, an eigenvalue changes its sign only because the rate does.
        idle = self.singular | set(self.continua).intersection(marks)
        for found in curve.bifurcations:
            value = next((mark for mark in (*marks, *idle) if self._is_at(found, mark)), found.point[-1])
            if self._covers(value) and value not in idle:
                yield found._replace(point=np.append(found.point[:-1], value))

    def _is_at(self, found: Bifurcation, value: float) -> bool:
        span, rounding = self.family.span, 1e-14 * (self.stops[0] <= 0 <= self.stops[-1])
        return bool(abs(found.point[-1] - value) <= max(_LOCATED * min(abs(value), span), rounding * span))

    def listed(self) -> list[Bifurcation]:
        distinct: list[Bifurcation] = []
        for found in (found for curve in self.curves for found in self._within_range(curve)):
            size = np.append(np.full(len(found.point) - 1, np.abs(found.point[:-1]).max() or self.family.scale), 0)
            size += self.family.balance.widths(found.point)
            alike = (other for other in distinct if (other.kind == "hopf") == (found.kind == "hopf"))
            if not any((np.abs(found.point - other.point) <= 1e-6 * size).all() for other in alike):
                distinct.append(found)
        # Beside a pitchfork the new curve is so flat that rounding can make an eigenvalue on it change sign.
        for fork in [found for found in distinct if found.kind == "pitchfork"]:
            beside = (
                b for b in distinct if b is not fork and abs(b.point[-1] - fork.point[-1]) < 1e-11 * self.family.span
            )
            echoes = [id(b) for b in beside if b.kind in ("fold", "transcritical") and self._stands_for(fork, b.point)]
            distinct = [found for found in distinct if id(found) not in echoes]
        return sorted(distinct, key=lambda found: found.point[-1])

    def branches(self) -> list[Branch]:
        pairs = (zip(curve.points, curve.stable, strict=True) for curve in self.curves)
        runs = (itertools.groupby(curve, lambda pair: self._covers(pair[0][-1])) for curve in pairs)
        kept = (list(run) for within, run in itertools.chain.from_iterable(runs) if within)
        return [Branch(np.array([point for point, _ in run]), [stable for _, stable in run]) for run in kept]

    def at(self, values: Array, bifurcations: list[Bifurcation]) -> list[list[tuple[Array, bool | None]]]:
        rows: dict[float, list[tuple[Array, bool | None]]] = {value: [] for value in values.tolist()}
        points = list(self._every_point())
        for found in bifurcations:
            value = values[np.abs(values - found.point[-1]).argmin()]
            if self._is_at(found, value):
                points = [p for p in points if p[0][-1] != value or not self._stands_for(found, p[0])]
                points.append(self._judged(np.append(found.point[:-1], value)))
        for point, stable in sorted(points, key=lambda p: (np.count_nonzero(p[0][:-1]), tuple(-p[0]))):
            row = rows.get(point[-1])
            if row is not None and not any(self._coincide(point, *other) for other in row):
                row.append((point, stable))
        return [[(point[:-1], stable) for point, stable in row] for row in rows.values()]

    def _stands_for(self, found: Bifurcation, point: Array) -> bool:
        """Whether a point at the same value is that one. A double root has half its digits, a triple one a third."""
        share, size = 1e-3 if found.kind == "pitchfork" else 1e-5, np.abs(found.point[:-1]).max() or self.family.scale
        widths = self.family.balance.widths(found.point)
        return bool((np.abs(point - found.point) <= share * np.where(widths > 0, widths, size / 10))[:-1].all())

    def _coincide(self, point: Array, other: Array, stable: bool | None) -> bool:
        """Where curves meet, a point is found to half the digits, and an empty state may be left with a trace."""
        size = np.abs(other[:-1]).max() or self.family.scale
        return self.family.same(point, other) or (stable is None and np.abs(point - other).max() < 1e-6 * size)

    def _every_point(self) -> Iterator[tuple[Array, bool | None]]:
        for curve in self.curves:
            pairs = zip(curve.points, curve.stable, strict=True)
            yield from ((point, stable) for point, stable in pairs if point[-1] not in self.singular)
        yield from map(self._judged, self.apart)

    def _judged(self, point: Array) -> tuple[Array, bool | None]:
        return point, stability(self.model.replace({self.name: float(point[-1])}), point[:-1].tolist()).stable

    def notes(self) -> list[str]:
        def places(values: list[float], digits: int = 6) -> str:
            return f"{self.name} = " + listing(dict.fromkeys(f"{value:.{digits}g}" for value in sorted(values)), 6)

        notes = []
        if self.continua:
            notes.append(f"At {places(self.continua)} there is a continuum of equilibria, which is not followed.")
        if jumps := [value for curve in self.curves for value in curve.jumps if self._covers(value)]:
            notes.append(
                f"Near {places(jumps, 3)} an eigenvalue jumps across the imaginary axis, as when a rate has a corner."
            )
        if isinstance(self.family, FamilyWithMemory) and (missed := list(filter(self._covers, self.family.unresolved))):
            notes.append(
                f"Between {self.name} = {min(missed):.3g} and {max(missed):.3g}, not all the characteristic roots were "
                "found within the limit on computation. A change of stability there may be missed."
            )
        if self.lost:
            notes.append(f"A branch of equilibria could not be followed beyond {places(self.lost)}.")
        if len(self.curves) >= _MOST_CURVES:
            notes.append(f"Only the first {_MOST_CURVES} branches of equilibria were followed.")
        return notes
