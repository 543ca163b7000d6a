"""Locates and classifies the points of a curve of equilibria at which an eigenvalue crosses the imaginary axis."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.continuation import Continuation
from nsfd_core.analysis.equilibria.large_spectra import Values
from nsfd_core.expr.numeric import Array

Kind = Literal["fold", "transcritical", "pitchfork", "hopf"]

_NOISE = 1e-11  # a real part below this fraction of the largest eigenvalue counts as 0
_NEARBY = 1e-4  # the step for finite differences, in log coordinates
_STRAIGHT = 1e-5  # a chord this short stands in for the curve, with an error of about its square
_MOST_CUTS = 80
_UNSURE = 1e-10  # the relative error of a null vector


class Bifurcation(NamedTuple):
    """A bifurcation at `point`, which holds the states and then the parameter.

    `frequency` is that of a Hopf point, in radians per unit of time. Where a new branch leaves the face, as an endemic
    branch leaves the disease-free one, `invasion` is a small step onto it. Where two branches cross within one face,
    `branch_direction` points toward the other branch, in log coordinates.
    """

    kind: Kind
    point: Array
    frequency: float | None = None
    invasion: Array | None = None
    direction: Literal["forward", "backward"] | None = None
    branch_direction: Array | None = None


class _NotSmooth(Exception):
    """There is no smooth curve between two points."""


class AnalysedCurve:
    """A curve with the stability of each of its `points`, and its `bifurcations`.

    `jumps` are the parameter values at which an eigenvalue changes sign discontinuously, which is no bifurcation.
    """

    def __init__(self, continuation: Continuation, points: Sequence[Array]) -> None:
        self._continuation, balance = continuation, continuation.balance
        self._basis = continuation.manifold.basis(len(points[0]) - 1, points[len(points) // 2][:-1])
        self._spectra = functools.partial(continuation.spectra, basis=self._basis)
        self.bifurcations: list[Bifurcation] = []
        self.jumps: list[float] = []
        values = self._spectra(points)
        for _ in range(continuation.bisections):
            points, values = self._refined(points, values)
        self._typical_rate = float(np.median(np.nan_to_num(np.abs(values)).max(axis=1, initial=0)))
        signs = self._signs(values)
        inserted: dict[int, list[Array]] = {}
        for rank, column in enumerate(signs.T):
            for first, last in itertools.pairwise(np.flatnonzero(np.abs(column) == 1).tolist()):
                current, above = values[[first, last], rank], values[[first, last], rank - 1]
                is_conjugate = rank and current.imag.all() and (current == above.conj()).all()  # a pair counts once
                if column[first] != column[last] and last - first <= 2 and not is_conjugate:
                    inserted.setdefault(first, []).extend(self._located(points[first], points[last], rank))
        known = {id(point): row for point, row in zip(points, signs, strict=True)}
        merged = [points[0]]
        for k, end in enumerate(points[1:]):
            distance = {id(p): np.abs(balance.between(points[k], p)).max() for p in (end, *inserted.get(k, ()))}
            for point in sorted(inserted.get(k, ()), key=lambda p: distance[id(p)]):
                # A bifurcation at or beyond the next point needs no new point: that point's sign is already 0.
                if distance[id(point)] < distance[id(end)] and not continuation.same(point, end):
                    known[id(point)] = np.maximum(signs[k], signs[k + 1]) * (signs[k] == signs[k + 1])
                    merged.append(point)
            merged.append(end)
        self.points = list(continuation.filled(merged))
        rows = (known[id(p)] if id(p) in known else self._signs(self._spectra([p]))[0] for p in self.points)
        self.stable = [{-1: True, 1: False}.get(row.max(initial=-1)) for row in rows]

    def _refined(self, points: Sequence[Array], values: Values) -> tuple[Sequence[Array], Values]:
        """Halve the steps wherever the rightmost root comes near the axis, since it may cross and return unseen."""
        growths = values[:, 0].real
        before, here, after = np.abs([growths[:-2], growths[1:-1], growths[2:]])
        one_side = (growths[:-2] * growths[1:-1] > 0) & (growths[1:-1] * growths[2:] > 0)
        near = one_side & (here < np.minimum(before, after)) & (1.5 * here < np.maximum(before, after))
        steps = sorted({k + side for k in np.flatnonzero(near).tolist() for side in (0, 1)}, reverse=True)
        points = list(points)
        for k in steps:
            if (middle := self._continuation.part_way(points[k], points[k + 1], 0.5)) is not None:
                points.insert(k + 1, middle)
                values = np.insert(values, k + 1, self._spectra([middle]), axis=0)
        return points, values

    def _signs(self, values: Values) -> Array:
        noise = _NOISE * np.maximum(np.abs(values).max(axis=1, initial=0, keepdims=True), self._typical_rate)
        return np.where(np.abs(values.real) > noise, np.sign(values.real), 0)

    def _located(self, start: Array, end: Array, rank: int) -> list[Array]:
        """Record the bifurcation at which eigenvalue number `rank` changes sign. Returns its point if it is new."""
        from scipy.optimize import brentq

        continuation, balance = self._continuation, self._continuation.balance

        def eigenvalue(point: Array) -> complex:
            return complex(self._spectra([point])[0, rank])

        try:
            swing = abs(eigenvalue(start).real - eigenvalue(end).real)
            first, last = self._narrowed(start, end, lambda point: eigenvalue(point).real)
            chord = balance.between(first, last)
            share = brentq(lambda x: eigenvalue(balance.moved(first, x * chord)).real, 0, 1, xtol=1e-12, disp=False)
            point = balance.moved(first, share * chord)
            point[np.abs(point) < 1e-12 * balance.typical_sizes] = 0
            value = eigenvalue(point)
            if not abs(value.real) < 1e-4 * swing:
                raise _NotSmooth
            if any(continuation.same(point, other.point) for other in self.bifurcations):
                return []
            found: Bifurcation | None
            if abs(value.imag) > 1e-3 * swing + 1e-7 * self._typical_rate:
                found = Bifurcation("hopf", point, continuation.frequency(point, value))
            else:
                reach = _NEARBY / np.abs(chord).max()
                before, after = (self._part_way(first, last, share + side * reach)[-1] - point[-1] for side in (-1, 1))
                if before * after > 0:
                    found = Bifurcation("fold", point := self._part_way(first, last, share))
                else:
                    found = self._crossing(point, chord)
        except (_NotSmooth, ValueError):  # brentq raises ValueError if an eigenvalue is NaN
            self.jumps.append(float(start[-1] + end[-1]) / 2)
            return []
        self.bifurcations += [found] if found else []
        return [point]

    def _part_way(self, start: Array, end: Array, share: float) -> Array:
        if (point := self._continuation.part_way(start, end, share)) is None:
            raise _NotSmooth
        return point

    def _narrowed(self, start: Array, end: Array, growth: Callable[[Array], float]) -> tuple[Array, Array]:
        """Two points that bracket the root of `growth`, so close that the chord between them can replace the curve.

        No point is taken at the root itself: where two curves cross, the corrector may fail or land on the other curve.
        """
        for _ in range(_MOST_CUTS):
            if np.abs(self._continuation.balance.between(start, end)).max() < _STRAIGHT:
                break
            at_start, at_end = growth(start), growth(end)
            share = at_start / (at_start - at_end)
            early, late = (self._part_way(start, end, share + side / 8) for side in (-1, 1))
            if growth(early) * growth(late) < 0:
                start, end = early, late
            elif growth(late) * at_start > 0 and share < 7 / 8:
                start = late
            elif growth(early) * at_end > 0 and share > 1 / 8:
                end = early
            else:
                break
        return start, end

    def _crossing(self, point: Array, along: Array) -> Bifurcation | None:
        """Classify a point where another curve crosses this one, whose direction is `along`.

        Returns None if the other curve has a negative state on both sides. With v and w the right and left null
        vectors, the sign of w·f''(v, v) tells on which side the new curve leaves (Castillo-Chavez and Song, 2004).
        That term counts as 0 if it is within its error, or shrinks fast with the step, as it does for x^5.
        """
        continuation, (free, columns) = self._continuation, self._basis
        jacobian = continuation.jacobian(point.tolist())
        restricted = jacobian[free] @ columns
        right, left = (v[:, np.abs(w).argmin()].real for w, v in map(np.linalg.eig, (restricted, restricted.T)))
        v, empty, widths = columns @ right, ~continuation.face(point)[:-1], continuation.balance.widths(point)[:-1]
        v[empty & (np.abs(v) < 1e-10 * np.abs(v).max())] = 0
        v *= -1 if v[empty].sum() < 0 else 1
        if (v[empty] < 0).any():
            return None
        v *= _NEARBY / np.abs(v / np.where(empty, widths.max() or continuation.scale, widths)).max()
        left *= 1 if left @ v[free] > 0 else -1

        def bend(share: float) -> Array:
            return (continuation.jacobian((point + np.append(share * v, 0)).tolist()) - jacobian)[free] / share

        far, near = bend(1), bend(0.5)
        quadratic = left @ (2 * near - far) @ v
        # Where one strain replaces another, the terms of the sum are no larger than the error in v, hence `noise`.
        size, noise = (np.abs(left) @ np.abs(far) @ x for x in (np.abs(v), _UNSURE * _NEARBY * widths))
        degenerate = abs(quadratic) <= 1e-6 * size + noise or abs(left @ near @ v) < 0.3 * abs(left @ far @ v)
        if not v[empty].any():
            across = np.append(np.divide(v, widths, out=np.zeros_like(v), where=~empty), 0)
            across -= along * (along @ across) / (along @ along)
            across /= np.abs(across).max()
            return Bifurcation("pitchfork" if degenerate else "transcritical", point, branch_direction=across)
        cubic = left @ (far - near) @ v
        if degenerate and abs(cubic) > 1e-7 * size + noise:
            return Bifurcation("pitchfork", point, None, v, "backward" if cubic > 0 else "forward")
        side: Literal["forward", "backward"] = "backward" if quadratic > 0 else "forward"
        return Bifurcation("transcritical", point, None, v, None if degenerate else side)
