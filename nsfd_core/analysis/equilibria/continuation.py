"""Curves of equilibria as one parameter varies, followed by predictor and corrector.

Each step holds fixed the unknown that moves fastest (Rheinboldt's local parametrisation), so a curve is followed round
a fold. The unknowns are those of `Balance`, so a curve nears a face of the orthant without ever jumping onto it.
"""

from __future__ import annotations

import bisect
import collections
import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.first_integrals import at_rest, first_integrals
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.memory_spectra import Spectra, turned
from nsfd_core.analysis.equilibria.stability import slopes_at
from nsfd_core.equilibria.balance import Balance, Face
from nsfd_core.equilibria.matrices import matrix_function, slopes_of
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import Expr, const, symbols_in, total
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.settling import put_in
from nsfd_core.model.algebra.shared_sums import expand_sides
from nsfd_core.model.invariants.linear import conserved_totals, weighted_sum
from nsfd_core.model.model import Model

# "edge": the parameter comes to a stand while a state goes to 0 or to infinity. "lost": no further step succeeded.
Ending = Literal["range", "joined", "edge", "lost"]

_FIRST, _LONGEST, _SHORTEST, _AT_A_CORNER = 0.1, 0.7, 1e-8, 1e-5  # steps, in the logarithms
_TURNED = 1e-3  # if a step that short fails, the last chord is no guide, as after one that ended on a fold
_STANDS = 1e-7  # the parameter's change in a step, as a share of its range
_MOST_UNKNOWNS = 400  # of the collocation at each point of a curve
_MOST_STEPS = 1500  # on one curve, beside those to the stops


class Curve(NamedTuple):
    points: list[Array]  # the states, and last the parameter
    endings: tuple[Ending, Ending]


def _usual_sizes(model: Model) -> dict[Expr, float]:
    """Of each signed state."""
    system = model.system
    largest = max((abs(model.y0[i]) for i in system.signed), default=0)
    return {
        system.y[i]: max(abs(model.y0[i]), 1e-3 * largest) if model.y0[i] else largest or 1.0 for i in system.signed
    }


class Family:
    """The equilibria of a steady model, with the parameter at position `k` as one more unknown.

    Every curve has a point at each of the `stops` that it passes. The first and the last bound the range.
    """

    halvings = 0  # of the steps round a place where stability nearly changes

    def __init__(self, model: Model, k: int, stops: Sequence[float]) -> None:
        system, self.stops = model.system, stops
        self.span, unknowns = stops[-1] - stops[0], (*system.y, system.p[k])
        others = {name: value for name, value in model.bindings.items() if name is not system.p[k]}
        rhs = put_in(system.rhs, others)
        totals = max(system.conserved, conserved_totals(expand_sides(rhs, system.y)[0]), key=len)
        starts = put_in((model.starts.get(i, const(start)) for i, start in enumerate(model.y0)), others)
        equations = rhs + [weighted_sum(w, system.y) - total(n * starts[i] for i, n in w.items()) for w in totals]
        signed = _usual_sizes(model) | ({} if stops[0] > 0 else {system.p[k]: 1e-3 * self.span})
        self.balance = Balance(equations, unknowns, signed)
        values = [sum((n * const(model.y0[i]).value for i, n in w.items()), Fraction()) for w in totals]
        self.levels = InvariantManifold(rhs, totals, values, system.signed)
        self.jacobian = matrix_function(slopes_of(rhs, system.y), len(rhs), unknowns)
        self.scale = max(map(abs, model.y0)) or 1.0
        self._visited: dict[float, list[Array]] = collections.defaultdict(list)

    def face(self, point: Array) -> Face:
        return (point != 0) | self.balance.signed

    def spans(self, point: Array) -> bool:
        return bool(self.stops[0] <= point[-1] <= self.stops[-1])

    def corrected(self, guess: Array, held: int) -> Array | None:
        """The equilibrium near `guess`, on its face, with that one unknown as it is."""
        moving = self.face(guess)
        moving[held] = False
        found = self.balance.solve(guess, moving, 12)
        if found is not None:
            found[held] = guess[held]
        return found

    def part_way(self, start: Array, end: Array, share: float) -> Array | None:
        """The point of a curve at that share of the way between two neighbours."""
        step = self.balance.between(start, end)
        return self.corrected(self.balance.moved(start, share * step), int(np.abs(step).argmax()))

    def same(self, a: Array, b: Array) -> bool:
        return bool((np.abs(a - b) <= 1e-6 * self.balance.widths(a)).all())

    def is_known(self, point: Array) -> bool:
        """Whether a curve has passed through this point at a stop."""
        return any(self.same(point, other) for other in self._visited.get(point[-1], ()))

    def curve_through(self, point: Array) -> Curve | None:
        """None where the equilibria beside it form no single curve."""
        direction = self._tangent(point, np.eye(len(point))[-1])
        if direction is None or not self.balance.holds(point):
            return None
        self._visited[point[-1]].append(point)
        ahead, last = self._follow(point, direction)
        closed = len(ahead) > 1 and last == "joined" and self.same(ahead[-1], point)
        behind, first = ([], last) if closed else self._follow(point, -direction)
        return Curve([*behind[::-1], point, *ahead], (first, last))

    def _tangent(self, point: Array, ahead: Array) -> Array | None:
        """In the sense nearer to `ahead`."""
        face, direction = self.face(point), np.zeros(len(point))
        flat = self.balance.linearised(point, face).flat_directions()
        if len(flat) != 1:
            return None
        direction[face] = flat[0]
        return direction if direction @ ahead >= 0 else -direction

    def _follow(self, point: Array, direction: Array) -> tuple[list[Array], Ending]:
        balance, stops, points = self.balance, self.stops, list[Array]()
        start, length, pace, standing, met = point, _FIRST, 0.0, 0, 0
        for _ in range(_MOST_STEPS + 8 * len(stops)):
            fastest = int(np.abs(direction).argmax())
            direction = direction / abs(direction[fastest])
            k = bisect.bisect_right(stops, point[-1]) if direction[-1] > 0 else bisect.bisect_left(stops, point[-1]) - 1
            if not 0 <= k < len(stops):
                return points, "range"
            to_stop = abs(balance.between(point, np.append(point[:-1], stops[k]))[-1] / direction[-1])
            size = min(length, to_stop)
            guess = balance.moved(point, size * direction)
            if to_stop <= length:
                guess[-1], fastest = stops[k], -1
            found = self.corrected(guess, fastest)
            allowed = 0.15 * size if size > _AT_A_CORNER else 100 * _AT_A_CORNER
            if found is None or not self.spans(found) or np.abs(balance.between(guess, found)).max() > allowed:
                length = size / 2
                if length < _SHORTEST:
                    return points, "edge" if standing else "lost"
                if length < _TURNED <= size and (tangent := self._tangent(point, direction)) is not None:
                    direction = tangent
                continue
            before, pace = pace, abs(found[-1] - point[-1]) / size
            stands = pace <= max(before, 1e-15 * abs(found[-1]) / size)
            standing = standing + 1 if stands and pace <= _STANDS * min(self.span, balance.widths(found)[-1]) else 0
            direction = balance.between(point, found) if size > 100 * _SHORTEST else direction
            point, length = found, min(_LONGEST, max(length, 2 * size))
            points.append(point)
            if point[-1] == stops[k]:
                known = self.is_known(point)
                if known and (met or self.same(point, start)):  # at one stop alone, two curves may only cross
                    return points[: met or None], "joined"
                met = len(points) * known
                self._visited[point[-1]].append(point)
            if standing > 2:
                return points, "edge"
        return points, "lost"

    def filled(self, points: Sequence[Array]) -> Iterator[Array]:
        """The points of a curve, with those at the stops that it has stepped over."""
        yield points[0]
        for start, end in itertools.pairwise(points):
            low, high = sorted((start[-1], end[-1]))
            passed = self.stops[bisect.bisect_right(self.stops, low) : bisect.bisect_left(self.stops, high)]
            for stop in passed if start[-1] < end[-1] else passed[::-1]:
                guess = start + (end - start) * (stop - start[-1]) / (end[-1] - start[-1])
                guess[-1] = stop
                if (found := self.corrected(guess, -1)) is not None:
                    self._visited[stop].append(found)
                    yield found
            yield end

    def spectra(self, points: Sequence[Array], basis: tuple[Face, Array]) -> NDArray[np.complex128]:
        """For each point its eigenvalues within the totals, from right to left; NaN where a slope is not finite."""
        free, columns = basis
        values = np.full((len(points), columns.shape[1]), np.nan, dtype=complex)
        for k, point in enumerate(points):
            if np.isfinite(matrix := self.jacobian(point.tolist())).all():
                values[k] = np.linalg.eigvals(matrix[free] @ columns)
        return np.sort(values, axis=1)[:, ::-1]

    def frequency(self, point: Array, value: complex) -> float:
        """Of the oscillation that sets in where that entry of `spectra` crosses the imaginary axis."""
        return abs(value.imag)


class FamilyWithMemory(Family):
    """Its spectra hold the `width` values of `Spectrum.growths` that are furthest to the right."""

    halvings = 5  # as a delay grows, the windows of stability between its switches become ever narrower

    def __init__(self, model: Model, k: int, stops: Sequence[float], width: int) -> None:
        system, name = model.system, model.system.p[k]
        orders, found = system.memory.orders or (), first_integrals(model, name).values()
        if system.lags and orders:
            raise InputError("stability under both delays and Caputo derivatives is not supported.")
        if any(name in own.frozen for own in found):
            raise InputError(
                f"what the model conserves depends on {name} through a [history] that changes with t. "
                "To vary such a parameter is not supported. Make the history constant."
            )
        if name in symbols_in(*orders) and any(len({orders[i] for i in own.weights}) > 1 for own in found):
            raise InputError(
                "to vary an order is not supported where a closed population has states of different orders, since "
                "its equilibria jump where two orders meet. Give its states one order."
            )
        super().__init__(at_rest(model, name), k, stops)
        self.model, self.k, self.width = model, k, width
        self._spectra, self.unresolved = Spectra(model, name, _MOST_UNKNOWNS, width), list[float]()

    def _values(self, point: Array) -> list[float]:
        return [*self.model.p[: self.k], float(point[-1]), *self.model.p[self.k + 1 :]]

    def spectra(self, points: Sequence[Array], basis: tuple[Face, Array]) -> NDArray[np.complex128]:
        values = np.full((len(points), self.width), np.nan, dtype=complex)
        for row, point in zip(values, points, strict=True):
            lengths = self._spectra.lengths(p := self._values(point))
            if self.model.system.memory.orders and not np.ptp(lengths):
                own = np.sort(turned(super().spectra([point], basis)[0], lengths[0]))[::-1]
            elif np.isfinite(slopes := slopes_at(self.model, point[:-1], p)).all():
                sign, _, own = self._spectra.at(slopes[None], p)
                if sign is None:
                    self.unresolved.append(point[-1])
                    continue
            else:
                continue
            row[:] = np.append(own, np.full(self.width, -np.abs(own).max(initial=0) or -1))[: self.width]
        return values

    def frequency(self, point: Array, value: complex) -> float:
        order = self._spectra.lengths(self._values(point)).min() if self.model.system.memory.orders else 1
        return float(np.clip(np.power(abs(value.imag) / np.sin(order * np.pi / 2), 1 / order), 1e-300, 1e300))
