"""The bifurcation diagram in one parameter: every curve of equilibria that is found, and what happens along each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.balance import Balance
from nsfd_core.analysis.equilibria.bifurcations import Bifurcation, Judged
from nsfd_core.analysis.equilibria.continuation import Family
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.analysis.equilibria.listing import usual_sizes, zeros
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.errors import InputError, listing, located
from nsfd_core.expr.graph import building
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model

MOST_STATES, MOST_VALUES = 300, 10_000
_LEAST_STOPS = 50
# Where in the range the equilibria are sought afresh: at the first by exact algebra, if that can be had.
_ANCHORS = (0.5, 0.0, 1.0, 0.17, 0.34, 0.67, 0.84)
_SHARE = 0.15  # of the work of a plain analysis, at each
_MOST_CURVES = 100


class Range(NamedTuple):
    name: str
    low: float
    high: float
    size: int

    @staticmethod
    def of(model: Model, name: str, low: object, high: object, size: object) -> Range:
        if name in model.states:
            raise InputError(f"{name} is a state. Vary a parameter; a start may be written in terms of one.")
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
def diagram(model: Model, varied: Range) -> Diagram:
    name, low, high, size = varied
    values = np.linspace(low, high, size)
    values[np.abs(values) < 1e-15 * (high - low)] = 0
    parts = -(-_LEAST_STOPS // (size - 1))
    stops = np.append(np.linspace(values[:-1], values[1:], parts, endpoint=False).T, high).tolist()
    middle = stops[len(stops) // 2]
    held, how = steady(model.replace({name: middle or stops[len(stops) // 2 + 1]}))
    with np.errstate(all="ignore"):
        tracer = _Tracer(held, name, stops)
        tracer.run()
    notes = [f"These are the equilibria of {how}."] if how else []
    return Diagram(name, values.tolist(), tracer.at(values), tracer.branches(), tracer.listed(), notes + tracer.notes())


class _Tracer:
    def __init__(self, model: Model, name: str, stops: list[float]) -> None:
        self.model, self.name, self.stops = model, name, stops
        self.family = Family(model, model.position(name, "parameter"), stops)
        self.curves: list[Judged] = []
        self.edges: list[tuple[Array, Array]] = []  # each end of a curve that nears a face, and the point before it
        self.apart: list[Array] = []  # isolated at their own value, but on no curve
        self.lost: list[float] = []
        self.continua: list[float] = []
        self.singular: set[float] = set()  # where more is conserved, so that the curves lead off the level set
        self._anchored: set[float] = set()

    def run(self) -> None:
        stops = self.stops
        for share in _ANCHORS:
            self._anchor(stops[round(share * (len(stops) - 1))])
        if 0 in stops:
            self._anchor(0.0)
        done = edges = 0
        while (done < len(self.curves) or edges < len(self.edges)) and len(self.curves) < _MOST_CURVES:
            if edges < len(self.edges):
                self._onto_face(*self.edges[edges])
                edges += 1
                continue
            for found in self.curves[done].bifurcations:
                self._branch_off(found)
            done += 1

    def _anchor(self, value: float) -> None:
        if value in self._anchored:
            return
        self._anchored.add(value)
        try:
            model = self.model.replace({self.name: value})
        except InputError:  # a start that follows the parameter is negative there
            return
        levels = Levels.of(model)
        equations = levels.equations(model.system.y)
        balance = Balance(equations, model.system.y, usual_sizes(model))
        found = zeros(model, equations, balance, len(self._anchored) == 1, _SHARE).points
        points = [np.append(state, value) for state, dimension in found if not dimension]
        self.continua += [value] * (len(points) < len(found))
        if len(levels.totals) > len(self.family.levels.totals):  # as where a rate is 0
            self.singular.add(value)
            self.apart += points
        else:
            self.apart += [point for point in points if not (self.family.is_known(point) or self._trace(point))]

    def _trace(self, point: Array) -> bool:
        curve = self.family.curve_through(point) if len(self.curves) < _MOST_CURVES else None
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
                if point is None or not self.stops[0] <= point[-1] <= self.stops[-1] or not self._trace(point):
                    self.continua += [found.point[-1]] if found.direction is None else []
        elif found.kind in ("transcritical", "pitchfork"):
            for stop in self._nearest_stops(found.point[-1]):
                self._anchor(stop)

    def _meets(self, end: Array, found: Bifurcation) -> bool:
        """Whether a curve ends where that one leaves a face."""
        if found.invasion is None or abs(end[-1] - found.point[-1]) > 1e-4 * self.family.span:
            return False
        same_face = (self.family.face(end) == self.family.face(found.point + np.append(found.invasion, 0))).all()
        return bool(same_face and np.abs(end - found.point)[:-1].max() < 100 * np.abs(found.invasion).max())

    def listed(self) -> list[Bifurcation]:
        distinct: list[Bifurcation] = []
        for found in (found for curve in self.curves for found in curve.bifurcations):
            size = np.append(np.full(len(found.point) - 1, np.abs(found.point[:-1]).max() or self.family.scale), 0)
            size += self.family.balance.widths(found.point)
            alike = (other for other in distinct if (other.kind == "hopf") == (found.kind == "hopf"))
            if not any((np.abs(found.point - other.point) <= 1e-6 * size).all() for other in alike):
                distinct.append(found)
        return sorted(distinct, key=lambda found: found.point[-1])

    def branches(self) -> list[Branch]:
        return [Branch(np.array(curve.points), curve.stable) for curve in self.curves]

    def at(self, values: Array) -> list[list[tuple[Array, bool | None]]]:
        rows: dict[float, list[tuple[Array, bool | None]]] = {value: [] for value in values.tolist()}
        for point, stable in sorted(self._every_point(), key=lambda p: (np.count_nonzero(p[0][:-1]), tuple(-p[0]))):
            row = rows.get(point[-1])
            if row is not None and not any(self._coincide(point, *other) for other in row):
                row.append((point, stable))
        return [[(point[:-1], stable) for point, stable in row] for row in rows.values()]

    def _coincide(self, point: Array, other: Array, stable: bool | None) -> bool:
        """Where curves meet, a point is found to half the digits, and an empty state may be left with a trace."""
        size = np.abs(other[:-1]).max() or self.family.scale
        return self.family.same(point, other) or (stable is None and np.abs(point - other).max() < 1e-6 * size)

    def _every_point(self) -> Iterator[tuple[Array, bool | None]]:
        for curve in self.curves:
            pairs = zip(curve.points, curve.stable, strict=True)
            yield from ((point, stable) for point, stable in pairs if point[-1] not in self.singular)
        for point in self.apart:
            yield point, stability(self.model.replace({self.name: float(point[-1])}), point[:-1].tolist()).stable

    def notes(self) -> list[str]:
        def places(values: list[float], digits: int = 6) -> str:
            return f"{self.name} = " + listing(dict.fromkeys(f"{value:.{digits}g}" for value in sorted(values)), 6)

        notes = []
        if self.continua:
            notes.append(f"At {places(self.continua)} there is a continuum of equilibria, which is not followed.")
        if jumps := [value for curve in self.curves for value in curve.jumps]:
            notes.append(f"Near {places(jumps, 3)} an eigenvalue jumps across the axis, as at a corner of a rate.")
        if self.lost:
            notes.append(f"A curve could not be followed beyond {places(self.lost)}.")
        if len(self.curves) >= _MOST_CURVES:
            notes.append(f"Only the first {_MOST_CURVES} curves were followed.")
        return notes
