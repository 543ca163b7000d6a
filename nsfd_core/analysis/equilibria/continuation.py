"""Numerical continuation: curves of equilibria as one parameter varies, followed by predictor and corrector.

Each step fixes the unknown that moves fastest (Rheinboldt's local parametrisation), so a curve is followed around a
fold. The unknowns are in the log coordinates of `equilibria.balance`, so a curve can approach a face of the orthant but
never jumps onto it. A *point* is an array of the states followed by the parameter.
"""

from __future__ import annotations

import bisect
import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode, first_integrals, initial_formulas
from nsfd_core.analysis.equilibria.large_spectra import Values
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.memory_spectra import Spectra, matignon_growth
from nsfd_core.analysis.equilibria.stability import jacobian_at
from nsfd_core.equilibria.balance import Face, LogBalance
from nsfd_core.equilibria.matrices import jacobian_rows, matrix_function
from nsfd_core.errors import InputError
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import Expr, symbols_in, total
from nsfd_core.expr.numeric import Array
from nsfd_core.model.algebra.shared_sums import expand_rhs
from nsfd_core.model.invariants.linear import conserved_totals, weighted_sum
from nsfd_core.model.model import Model

Ending = Literal["range", "joined", "edge", "lost"]

_FIRST, _LONGEST, _SHORTEST, _AT_A_CORNER = 0.1, 0.7, 1e-8, 1e-5  # step lengths, in log coordinates
_TURNED = 1e-3  # if a step this short fails, the direction is recomputed: the last step may have ended on a fold
_STALLED = 1e-7  # the parameter has stalled if it changes more slowly than this, relative to its range
_MOST_UNKNOWNS = 400  # the size of the largest collocation matrix at each point of a curve
_MOST_STEPS = 1500  # the most steps along one curve, not counting those that end at a stop


class Curve(NamedTuple):
    """The `points` of a curve, and why it ends at each end.

    "range": it left the parameter's range. "joined": it met a known curve, or closed on itself. "edge": the parameter
    stopped changing while a state went to 0 or to infinity. "lost": no further step succeeded.
    """

    points: list[Array]
    endings: tuple[Ending, Ending]


def _typical_sizes(model: Model) -> dict[Expr, float]:
    """A typical magnitude for each signed state, taken from the initial values."""
    sizes = {model.system.y[i]: abs(model.y0[i]) for i in model.system.signed}
    largest = max(sizes.values(), default=0)
    return {y: max(size, 1e-3 * largest) if size else largest or 1.0 for y, size in sizes.items()}


class Continuation:
    """Follows the equilibria of an autonomous model, with parameter number `k` as one more unknown.

    `stops` are the parameter values at which every curve gets a point. The first and the last bound the range.
    `unresolved` collects the parameter values at which not all the relevant characteristic roots were found.
    """

    bisections = 0  # how often to halve the steps where stability nearly changes

    def __init__(self, model: Model, k: int, stops: Sequence[float]) -> None:
        system, self.stops = model.system, stops
        self.span, unknowns = stops[-1] - stops[0], (*system.y, system.p[k])
        others = {name: value for name, value in model.bindings.items() if name is not system.p[k]}
        rhs = fold_constants(system.rhs, others)
        totals = max(system.conserved, conserved_totals(expand_rhs(rhs, system.y)[0]), key=len)
        initial = fold_constants(initial_formulas(model), others)
        equations = rhs + [weighted_sum(w, system.y) - total(n * initial[i] for i, n in w.items()) for w in totals]
        signed = _typical_sizes(model) | ({} if stops[0] > 0 else {system.p[k]: 1e-3 * self.span})
        self.balance = LogBalance(equations, unknowns, signed)
        self.manifold = InvariantManifold.through(model, rhs, totals)
        self.jacobian = matrix_function(jacobian_rows(rhs, system.y), len(rhs), unknowns)
        self.scale = max(map(abs, model.y0)) or 1.0
        self.unresolved: list[float] = []
        self._visited: dict[float, list[Array]] = collections.defaultdict(list)

    def face(self, point: Array) -> Face:
        return (point != 0) | self.balance.signed

    def size(self, point: Array) -> float:
        """The largest state at `point`; or the largest initial value, if all the states are 0."""
        return float(np.abs(point[:-1]).max() or self.scale)

    def spans(self, point: Array) -> bool:
        return bool(self.stops[0] <= point[-1] <= self.stops[-1])

    def corrected(self, guess: Array, fixed: int) -> Array | None:
        """The equilibrium near `guess` on the same face, with unknown number `fixed` unchanged; None on failure."""
        moving = self.face(guess)
        moving[fixed] = False
        found = self.balance.solve(guess, moving, 12)
        if found is not None:
            found[fixed] = guess[fixed]
        return found

    def part_way(self, start: Array, end: Array, share: float) -> Array | None:
        """The point of the curve at the fraction `share` of the way between two neighbouring points."""
        step = self.balance.between(start, end)
        return self.corrected(self.balance.moved(start, share * step), int(np.abs(step).argmax()))

    def same(self, a: Array, b: Array) -> bool:
        return bool((np.abs(a - b) <= 1e-6 * self.balance.widths(a)).all())

    def is_known(self, point: Array) -> bool:
        """Whether a curve that was already followed passes through `point`, which must lie at a stop."""
        return any(self.same(point, other) for other in self._visited.get(point[-1], ()))

    def curve_through(self, point: Array) -> Curve | None:
        """The curve through `point`, followed in both directions; None if there is no unique tangent there."""
        direction = self._tangent(point, np.eye(len(point))[-1])
        if direction is None or not self.balance.holds(point):
            return None
        self._visited[point[-1]].append(point)
        ahead, last = self._follow(point, direction)
        closed = len(ahead) > 1 and last == "joined" and self.same(ahead[-1], point)
        behind, first = ([], last) if closed else self._follow(point, -direction)
        return Curve([*behind[::-1], point, *ahead], (first, last))

    def _tangent(self, point: Array, ahead: Array) -> Array | None:
        """The tangent at `point`, oriented to agree with `ahead`; None if it is not unique."""
        face, direction = self.face(point), np.zeros(len(point))
        null = self.balance.linearised(point, face).null_space()
        if len(null) != 1:
            return None
        direction[face] = null[0]
        return direction if direction @ ahead >= 0 else -direction

    def _follow(self, point: Array, direction: Array) -> tuple[list[Array], Ending]:
        balance, stops, points = self.balance, self.stops, list[Array]()
        start, length, speed, stalled, met = point, _FIRST, 0.0, 0, 0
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
                    return points, "edge" if stalled else "lost"
                if length < _TURNED <= size and (tangent := self._tangent(point, direction)) is not None:
                    direction = tangent
                continue
            before, speed = speed, abs(found[-1] - point[-1]) / size
            slowing = speed <= max(before, 1e-15 * abs(found[-1]) / size)
            stalled = stalled + 1 if slowing and speed <= _STALLED * min(self.span, balance.widths(found)[-1]) else 0
            direction = balance.between(point, found) if size > 100 * _SHORTEST else direction
            point, length = found, min(_LONGEST, max(length, 2 * size))
            points.append(point)
            if point[-1] == stops[k]:
                known = self.is_known(point)
                if known and (met or self.same(point, start)):  # curves that share only one stop may merely cross
                    return points[: met or None], "joined"
                met = len(points) * known
                self._visited[point[-1]].append(point)
            if stalled > 2:
                return points, "edge"
        return points, "lost"

    def filled(self, points: Sequence[Array]) -> Iterator[Array]:
        """The `points` of a curve, with a point inserted at each stop that a step passed over."""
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

    def spectra(self, points: Sequence[Array], basis: tuple[Face, Array]) -> Values:
        """A row for each point: its eigenvalues on the manifold, rightmost first; NaN if the Jacobian is not finite."""
        free, columns = basis
        values = np.full((len(points), columns.shape[1]), np.nan, dtype=complex)
        for k, point in enumerate(points):
            if np.isfinite(matrix := self.jacobian(point.tolist())).all():
                values[k] = np.linalg.eigvals(matrix[free] @ columns)
        return np.sort(values, axis=1)[:, ::-1]

    def frequency(self, point: Array, value: complex) -> float:
        """The angular frequency at a Hopf point, where `value` is the entry of `spectra` that crosses the axis."""
        return abs(value.imag)


class ContinuationWithMemory(Continuation):
    """For delays or fractional orders. `spectra` gives the `width` rightmost entries of `Spectrum.growths`."""

    bisections = 5  # as a delay grows, the intervals of stability become ever narrower

    def __init__(self, model: Model, k: int, stops: Sequence[float], width: int) -> None:
        system, name = model.system, model.system.p[k]
        orders, found = system.memory.orders or (), first_integrals(model, name).values()
        if any(name in integral.inlined for integral in found):
            raise InputError(
                f"what the model conserves depends on {name} through a [history] that changes with t. "
                "Varying such a parameter is not supported. Make the history constant."
            )
        if name in symbols_in(*orders) and any(len({orders[i] for i in integral.weights}) > 1 for integral in found):
            raise InputError(
                "varying an order is not supported where a closed population has states of different orders, since "
                "its equilibria jump where two orders become equal. Give its states one order."
            )
        super().__init__(equivalent_ode(model, name), k, stops)
        self.model, self.k, self.width = model, k, width
        self._spectra = Spectra(model, name, _MOST_UNKNOWNS, width)

    def _values(self, point: Array) -> list[float]:
        return [*self.model.p[: self.k], float(point[-1]), *self.model.p[self.k + 1 :]]

    def spectra(self, points: Sequence[Array], basis: tuple[Face, Array]) -> Values:
        values = np.full((len(points), self.width), np.nan, dtype=complex)
        for row, point in zip(values, points, strict=True):
            lengths = self._spectra.lengths(p := self._values(point))
            if self.model.system.memory.orders and not np.ptp(lengths):
                growths = np.sort(matignon_growth(super().spectra([point], basis)[0], lengths[0]))[::-1]
            elif np.isfinite(jacobian := jacobian_at(self.model, point[:-1], p)).all():
                sign, _, growths = self._spectra.at(jacobian[None], p)
                if sign is None:
                    self.unresolved.append(point[-1])
                    continue
            else:
                continue
            row[:] = np.append(growths, np.full(self.width, -np.abs(growths).max(initial=0) or -1))[: self.width]
        return values

    def frequency(self, point: Array, value: complex) -> float:
        order = self._spectra.lengths(self._values(point)).min() if self.model.system.memory.orders else 1
        return float(np.clip(np.power(abs(value.imag) / np.sin(order * np.pi / 2), 1 / order), 1e-300, 1e300))
