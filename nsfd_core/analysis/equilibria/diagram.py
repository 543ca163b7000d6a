"""The bifurcation diagram in one parameter: every curve of equilibria that is found, and its bifurcations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.bifurcations import AnalysedCurve, Bifurcation
from nsfd_core.analysis.equilibria.continuation import Continuation, ContinuationWithMemory
from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode
from nsfd_core.analysis.equilibria.listing import Equilibria, zeros
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.errors import InputError, listing, located
from nsfd_core.expr.graph import gc_paused
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model

MOST_STATES, MOST_VALUES = 300, 10_000
_LEAST_STOPS = 50  # the fewest steps in which a curve crosses the range
_BEYOND = 1e-3  # curves go this fraction of the range past each end, to find a bifurcation at the end itself
_LOCATED = 1e-8  # the accuracy of a bifurcation's parameter value, relative to that value or to the range
_SEARCHED = (0.5, 0.0, 1.0, 0.17, 0.34, 0.67, 0.84)  # fractions of the range at which new curves are sought
_SHARE = 0.15  # the budget of each such search, as a fraction of that of a plain analysis
_CHEAP = 0.002  # the budget of exact algebra once it has found every curve at one value; cheaper than a search
_MOST_CURVES = 100
_MORE_ROOTS = 10  # with delays or orders, the roots that are watched in addition to one per state


class Range(NamedTuple):
    """`size` evenly spaced values of the parameter `name`, from `low` to `high`."""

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


Branch = tuple[Array, list[bool | None]]  # a row of states and parameter for each point, and each point's stability


class Diagram(NamedTuple):
    name: str
    values: list[float]
    equilibria: list[list[tuple[Array, bool | None]]]  # for each of the values: the states and their stability
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    notes: list[str]


@gc_paused()
def diagram(model: Model, varied: Range, plain: Callable[[], Equilibria]) -> Diagram:
    """The diagram over the range `varied`. `plain()` gives the equilibria at the model's own parameter value."""
    name, low, high, size = varied
    values = np.linspace(low, high, size)
    values[np.abs(values) < 1e-15 * (high - low)] = 0
    parts = -(-_LEAST_STOPS // (size - 1))
    stops = np.append(np.linspace(values[:-1], values[1:], parts, endpoint=False).T, high).tolist()
    stops = sorted({*stops, 0.0}) if low < 0 < high else stops
    middle = stops[len(stops) // 2]
    autonomous, simplified = as_autonomous(model.replace({name: middle or stops[len(stops) // 2 + 1]}))
    known = {}
    if low <= (current := model.parameters[name]) <= high and current:
        current = next((stop for stop in stops if math.isclose(stop, current, rel_tol=1e-14)), current)
        stops, known = sorted({*stops, current}), {current: plain()}
    with np.errstate(all="ignore"):
        tracer = _Tracer(autonomous, name, stops)
        tracer.run(known)
    notes = [f"These are the equilibria of {simplified}."] * bool(simplified) + list(tracer.notes())
    found = tracer.bifurcations()
    return Diagram(name, values.tolist(), tracer.at(values, found), tracer.branches(), found, notes)


@gc_paused()
@np.errstate(all="ignore")
def changes_of_stability(
    model: Model, name: str, stops: list[float]
) -> tuple[list[tuple[Bifurcation, str | None]], list[str]]:
    """Where stability changes along a parameter of an autonomous model with memory, and notes for the report.

    Each change comes with the side, "below" or "above", on which its curve is stable, or None.
    """
    tracer = _Tracer(model, name, stops, 1)
    tracer.run({})
    found, same = [], tracer.continuation.same
    for change in tracer.bifurcations():
        curve = next(c for c in tracer.curves if any(same(b.point, change.point) for b in c.bifurcations))
        k = int(np.argmin([np.abs(tracer.balance.between(change.point, p)).max() for p in curve.points]))
        beside = zip(curve.points[max(k - 1, 0) : k + 2], curve.stable[max(k - 1, 0) :], strict=False)
        side = next(("below" if p[-1] < change.point[-1] else "above" for p, stable in beside if stable), None)
        found.append((change, side))
    continua, tracer.continua = tracer.continua, []
    return found, ["A continuum of equilibria was left out of the search."] * bool(continua) + list(tracer.notes())


class _Tracer:
    """Finds curves of equilibria by searching at a few parameter values and by switching at branch points.

    `edges` holds each end of a curve that approaches a face, with the point before it. `isolated` holds equilibria that
    lie on no curve. The rest are parameter values: `lost` where a curve could not be followed, `continua` where there
    is a continuum, and `singular` where extra totals are conserved, so that the curves leave the manifold.
    """

    def __init__(self, model: Model, name: str, stops: list[float], width: int | None = None) -> None:
        """For a model with memory, `width` is how many of the rightmost roots are watched."""
        self.model, self.name, self.stops = model, name, stops
        low, high = stops[0], stops[-1]
        below, above = (_BEYOND * min(high - low, 10 * abs(end) or math.inf) for end in (low, high))
        given = model, model.position(name, "parameter"), [low - below, *stops, high + above]
        width = width or len(model.y0) + _MORE_ROOTS
        self.continuation = ContinuationWithMemory(*given, width) if model.system.has_memory else Continuation(*given)
        self.balance, self.span = self.continuation.balance, self.continuation.span
        self.curves: list[AnalysedCurve] = []
        self.edges: list[tuple[Array, Array]] = []
        self.isolated: list[Array] = []
        self.lost: list[float] = []
        self.continua: list[float] = []
        self.singular: set[float] = set()
        self._searched: set[float] = set()
        self._exact = _SHARE

    def run(self, known: dict[float, Equilibria]) -> None:
        stops = self.stops
        for value, listed in known.items():
            self._search_at(value, listed)
        for share in _SEARCHED[1:] if self._exact == _CHEAP else _SEARCHED:
            self._search_at(stops[round(share * (len(stops) - 1))])
        if 0 in stops:
            self._search_at(0.0)
        done = edges = 0
        while (done < len(self.curves) or edges < len(self.edges)) and len(self.curves) < _MOST_CURVES:
            if edges < len(self.edges):
                self._onto_face(*self.edges[edges])
                edges += 1
                continue
            for found in self._within_range(self.curves[done]):
                self._branch_off(found)
            done += 1

    def _search_at(self, value: float, listed: Equilibria | None = None) -> None:
        """Find the equilibria at one parameter value, unless they are `listed`, and follow the curve through each."""
        if value in self._searched:
            return
        self._searched.add(value)
        try:
            model = equivalent_ode(self.model.replace({self.name: value}))
        except InputError:  # an initial value that depends on the parameter is negative here
            return
        manifold = InvariantManifold.of(model)
        found = listed or zeros(model, manifold, self._exact, _SHARE)
        points = [np.append(point.state, value) for point in found.points if not point.dimension]
        self.continua += [value] * (len(points) < len(found.points))
        if len(manifold.totals) > len(self.continuation.manifold.totals):  # for example, a rate is 0 here
            self.singular.add(value)
            unplaced = points
        else:
            unplaced = [point for point in points if not (self.continuation.is_known(point) or self._trace(point))]
        self.isolated += unplaced
        regular = not unplaced and value not in self.continua
        self._exact = 0 if not found.complete else _CHEAP if regular else self._exact

    def _trace(self, point: Array) -> bool:
        """Follow and record the curve through `point`. Returns False if no curve passes through it."""
        curve = self.continuation.curve_through(point) if len(self.curves) < _MOST_CURVES else None
        if curve is not None and curve.endings == ("joined", "joined") and point[-1] not in self.stops:
            return True
        if curve is None or np.ptp([p[-1] for p in curve.points]) <= 1e-9 * self.span:
            return False
        self.curves.append(AnalysedCurve(self.continuation, curve.points))
        for ending, (end, before, *_) in zip(curve.endings, (curve.points, curve.points[::-1]), strict=True):
            self.edges += [(end, before)] if ending == "edge" else []
            at_the_end = min(end[-1] - self.stops[0], self.stops[-1] - end[-1]) < 1e-5 * self.span
            self.lost += [end[-1]] if ending == "lost" and not at_the_end else []
        return True

    def _nearest_stops(self, value: float) -> list[float]:
        return sorted(self.stops, key=lambda stop: abs(stop - value))[:2]

    def _onto_face(self, end: Array, before: Array) -> None:
        """A curve ends at `end` by running into a face. Follow the curve that lies in that face."""
        step = self.balance.between(before, end)
        guess = np.where((step < -0.2 * np.abs(step).max()) & ~self.balance.signed, 0, end)
        for stop in self._nearest_stops(end[-1]) if (guess != end).any() else ():
            point = self.continuation.corrected(np.append(guess[:-1], stop), -1)
            if point is not None and (self.continuation.is_known(point) or self._trace(point)):
                return

    def _branch_off(self, found: Bifurcation) -> None:
        """Follow the other curve that passes through a transcritical or pitchfork point."""
        face = self.continuation.face(found.point)
        if found.invasion is not None and not any(self._meets(end, found) for end, _ in self.edges):
            fastest = int(np.where(face[:-1], 0, found.invasion).argmax())
            point = self.continuation.corrected(found.point + np.append(found.invasion / 10, 0), fastest)
            if point is None or not self.continuation.spans(point) or not self._trace(point):
                self.continua += [found.point[-1]] if found.direction is None else []
        elif found.branch_direction is not None:
            for stop in self._nearest_stops(found.point[-1]):
                self._search_at(stop)
            point = self.balance.solve(self.balance.moved(found.point, 1e-2 * found.branch_direction), face)
            if point is not None and self.continuation.spans(point):
                self._trace(point)

    def _meets(self, end: Array, found: Bifurcation) -> bool:
        """Whether `end`, the end of a curve, is where the branch of the bifurcation `found` leaves its face."""
        if found.invasion is None or abs(end[-1] - found.point[-1]) > 1e-4 * self.span:
            return False
        face = self.continuation.face
        same_face = (face(end) == face(found.point + np.append(found.invasion, 0))).all()
        return bool(same_face and np.abs(end - found.point)[:-1].max() < 100 * np.abs(found.invasion).max())

    def _covers(self, value: float) -> bool:
        return bool(self.stops[0] <= value <= self.stops[-1])

    def _within_range(self, curve: AnalysedCurve) -> Iterator[Bifurcation]:
        """The curve's bifurcations in the range. Any within rounding error of an end, or of 0, is moved there."""
        marks = 0.0, self.stops[0], self.stops[-1]
        # Where a rate of 0 creates a continuum, an eigenvalue changes sign only because the rate does; skip it.
        idle = self.singular | set(self.continua).intersection(marks)
        for found in curve.bifurcations:
            value = next((mark for mark in (*marks, *idle) if self._is_at(found, mark)), found.point[-1])
            if self._covers(value) and value not in idle:
                yield found._replace(point=np.append(found.point[:-1], value))

    def _is_at(self, found: Bifurcation, value: float) -> bool:
        span, rounding = self.span, 1e-14 * (self.stops[0] <= 0 <= self.stops[-1])
        return bool(abs(found.point[-1] - value) <= max(_LOCATED * min(abs(value), span), rounding * span))

    def bifurcations(self) -> list[Bifurcation]:
        """The distinct bifurcations of all the curves, by increasing parameter."""
        distinct: list[Bifurcation] = []
        for found in (found for curve in self.curves for found in self._within_range(curve)):
            size = np.append(np.full(len(found.point) - 1, self.continuation.size(found.point)), 0)
            size += self.balance.widths(found.point)
            alike = (other for other in distinct if (other.kind == "hopf") == (found.kind == "hopf"))
            if not any((np.abs(found.point - other.point) <= 1e-6 * size).all() for other in alike):
                distinct.append(found)
        # Beside a pitchfork the new curve is so flat that rounding can make an eigenvalue on it change sign.
        for fork in [found for found in distinct if found.kind == "pitchfork"]:
            beside = (b for b in distinct if abs(b.point[-1] - fork.point[-1]) < 1e-11 * self.span)
            same = [id(b) for b in beside if b.kind in ("fold", "transcritical") and self._is_point_of(fork, b.point)]
            distinct = [found for found in distinct if id(found) not in same]
        return sorted(distinct, key=lambda found: found.point[-1])

    def branches(self) -> list[Branch]:
        pairs = (zip(curve.points, curve.stable, strict=True) for curve in self.curves)
        runs = (itertools.groupby(curve, lambda pair: self._covers(pair[0][-1])) for curve in pairs)
        inside = (list(run) for within, run in itertools.chain.from_iterable(runs) if within)
        return [(np.array([point for point, _ in run]), [stable for _, stable in run]) for run in inside]

    def at(self, values: Array, bifurcations: list[Bifurcation]) -> list[list[tuple[Array, bool | None]]]:
        """For each of the `values`, the equilibria with their stability."""
        rows: dict[float, list[tuple[Array, bool | None]]] = {value: [] for value in values.tolist()}
        points = list(self._every_point())
        for found in bifurcations:
            value = values[np.abs(values - found.point[-1]).argmin()]
            if self._is_at(found, value):
                points = [p for p in points if p[0][-1] != value or not self._is_point_of(found, p[0])]
                points.append(self._with_stability(np.append(found.point[:-1], value)))
        for point, stable in sorted(points, key=lambda p: (np.count_nonzero(p[0][:-1]), tuple(-p[0]))):
            row = rows.get(point[-1])
            if row is not None and not any(self._coincide(point, *other) for other in row):
                row.append((point, stable))
        return [[(point[:-1], stable) for point, stable in row] for row in rows.values()]

    def _is_point_of(self, found: Bifurcation, point: Array) -> bool:
        """Whether `point` is the bifurcation `found`. A double root has half its digits, and a triple root a third."""
        share, size = 1e-3 if found.kind == "pitchfork" else 1e-5, self.continuation.size(found.point)
        widths = self.balance.widths(found.point)
        return bool((np.abs(point - found.point) <= share * np.where(widths > 0, widths, size / 10))[:-1].all())

    def _coincide(self, point: Array, other: Array, stable: bool | None) -> bool:
        """Whether two points are the same. Where curves meet, a state that should be 0 may be slightly positive."""
        size = self.continuation.size(other)
        return self.continuation.same(point, other) or (stable is None and np.abs(point - other).max() < 1e-6 * size)

    def _every_point(self) -> Iterator[tuple[Array, bool | None]]:
        for curve in self.curves:
            pairs = zip(curve.points, curve.stable, strict=True)
            yield from ((point, stable) for point, stable in pairs if point[-1] not in self.singular)
        yield from map(self._with_stability, self.isolated)

    def _with_stability(self, point: Array) -> tuple[Array, bool | None]:
        return point, stability(self.model.replace({self.name: float(point[-1])}), point[:-1].tolist()).stable

    def notes(self) -> Iterator[str]:
        def places(values: list[float], digits: int = 6) -> str:
            return f"{self.name} = " + listing(dict.fromkeys(f"{value:.{digits}g}" for value in sorted(values)), 6)

        if self.continua:
            yield f"At {places(self.continua)} there is a continuum of equilibria, which is not followed."
        if jumps := [value for curve in self.curves for value in curve.jumps if self._covers(value)]:
            yield f"Near {places(jumps, 3)} an eigenvalue jumps across the imaginary axis, as when a rate has a corner."
        if missed := list(filter(self._covers, self.continuation.unresolved)):
            yield (
                f"Between {self.name} = {min(missed):.3g} and {max(missed):.3g}, not all the characteristic roots were "
                "found within the limit on computation. A change of stability there may be missed."
            )
        if self.lost:
            yield f"A branch of equilibria could not be followed beyond {places(self.lost)}."
        if len(self.curves) >= _MOST_CURVES:
            yield f"Only the first {_MOST_CURVES} branches of equilibria were followed."
