"""Where along a curve of equilibria an eigenvalue crosses the imaginary axis, and what happens there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.continuation import Family
from nsfd_core.expr.numeric import Array

Kind = Literal["fold", "transcritical", "pitchfork", "hopf"]

_NOISE = 1e-11  # a real part below this share of the largest eigenvalue has no sign
_NEARBY = 1e-4  # in the logarithms
_STRAIGHT = 1e-5  # likewise: a chord of that length is off the curve by about its square
_MOST_CUTS = 80
_UNSURE = 1e-10  # the error in a null vector, as a share of its length


class Bifurcation(NamedTuple):
    kind: Kind
    point: Array  # the states, and last the parameter
    frequency: float | None = None  # at a Hopf point, in radians per unit of time
    invasion: Array | None = None  # where a curve leaves a face: a small step toward it, which fills empty states
    direction: Literal["forward", "backward"] | None = None
    aside: Array | None = None  # where two curves cross within a face: a direction, in the logarithms, toward the other


class _Broken(Exception):
    """There is no smooth curve between two points."""


class Judged:
    """A curve with the stability of its points, its bifurcations, and the `jumps` of stability that are none."""

    def __init__(self, family: Family, points: Sequence[Array]) -> None:
        self._family = family
        self._basis = family.levels.basis(len(points[0]) - 1, points[len(points) // 2][:-1])
        self.bifurcations: list[Bifurcation] = []
        self.jumps: list[float] = []
        values = family.spectra(points, self._basis)
        for _ in range(family.halvings):
            points, values = self._closer(points, values)
        self._usual = float(np.median(np.nan_to_num(np.abs(values)).max(axis=1, initial=0)))
        signs = self._signs(values)
        inserted: dict[int, list[Array]] = {}
        for rank, column in enumerate(signs.T):
            for first, last in itertools.pairwise(np.flatnonzero(np.abs(column) == 1).tolist()):
                own, above = values[[first, last], rank], values[[first, last], rank - 1]
                mirrored = rank and own.imag.all() and (own == above.conj()).all()  # it crosses with the one above
                if column[first] != column[last] and last - first <= 2 and not mirrored:
                    inserted.setdefault(first, []).extend(self._located(points[first], points[last], rank))
        known = {id(point): row for point, row in zip(points, signs, strict=True)}
        merged = [points[0]]
        for k, end in enumerate(points[1:]):
            distance = {id(p): np.abs(family.balance.between(points[k], p)).max() for p in (end, *inserted.get(k, ()))}
            # One that lies at the next point, or beyond it, is marked by that point's own lack of a sign.
            inside = (p for p in inserted.get(k, ()) if distance[id(p)] < distance[id(end)] and not family.same(p, end))
            for point in sorted(inside, key=lambda p: distance[id(p)]):
                known[id(point)] = np.maximum(signs[k], signs[k + 1]) * (signs[k] == signs[k + 1])
                merged.append(point)
            merged.append(end)
        self.points = list(family.filled(merged))
        rows = [
            known[id(p)] if id(p) in known else self._signs(family.spectra([p], self._basis))[0] for p in self.points
        ]
        self.stable = [{-1: True, 1: False}.get(row.max(initial=-1)) for row in rows]

    def _closer(
        self, points: Sequence[Array], values: NDArray[np.complex128]
    ) -> tuple[Sequence[Array], NDArray[np.complex128]]:
        """Halve the steps round each near miss of the axis, where the rightmost root may cross it and return."""
        growths = values[:, 0].real
        before, here, after = np.abs([growths[:-2], growths[1:-1], growths[2:]])
        one_side = (growths[:-2] * growths[1:-1] > 0) & (growths[1:-1] * growths[2:] > 0)
        near = one_side & (here < np.minimum(before, after)) & (1.5 * here < np.maximum(before, after))
        steps = sorted({k + side for k in np.flatnonzero(near).tolist() for side in (0, 1)}, reverse=True)
        points = list(points)
        for k in steps:
            if (middle := self._family.part_way(points[k], points[k + 1], 0.5)) is not None:
                points.insert(k + 1, middle)
                values = np.insert(values, k + 1, self._family.spectra([middle], self._basis), axis=0)
        return points, values

    def _signs(self, values: NDArray[np.complex128]) -> Array:
        noise = _NOISE * np.maximum(np.abs(values).max(axis=1, initial=0, keepdims=True), self._usual)
        return np.where(np.abs(values.real) > noise, np.sign(values.real), 0)

    def _located(self, start: Array, end: Array, rank: int) -> list[Array]:
        """The bifurcation at which the eigenvalue of that rank changes sign, if it is a new one."""
        from scipy.optimize import brentq

        family, balance = self._family, self._family.balance

        def eigenvalue(point: Array) -> complex:
            return complex(family.spectra([point], self._basis)[0, rank])

        try:
            swing = abs(eigenvalue(start).real - eigenvalue(end).real)
            first, last = self._narrowed(start, end, lambda point: eigenvalue(point).real)
            chord = balance.between(first, last)
            share = brentq(lambda x: eigenvalue(balance.moved(first, x * chord)).real, 0, 1, xtol=1e-12, disp=False)
            point = balance.moved(first, share * chord)
            point[np.abs(point) < 1e-12 * balance.usual] = 0
            value = eigenvalue(point)
            if not abs(value.real) < 1e-4 * swing:
                raise _Broken
            if any(family.same(point, other.point) for other in self.bifurcations):
                return []
            found: Bifurcation | None
            if abs(value.imag) > 1e-3 * swing + 1e-7 * self._usual:
                found = Bifurcation("hopf", point, family.frequency(point, value))
            else:
                reach = _NEARBY / np.abs(chord).max()
                before, after = (self._part_way(first, last, share + side * reach)[-1] - point[-1] for side in (-1, 1))
                if before * after > 0:
                    found = Bifurcation("fold", point := self._part_way(first, last, share))
                else:
                    found = self._crossing(point, chord)
        except (_Broken, ValueError):  # the latter if an eigenvalue is NaN
            self.jumps.append(float(start[-1] + end[-1]) / 2)
            return []
        self.bifurcations += [found] if found else []
        return [point]

    def _part_way(self, start: Array, end: Array, share: float) -> Array:
        if (point := self._family.part_way(start, end, share)) is None:
            raise _Broken
        return point

    def _narrowed(self, start: Array, end: Array, growth: Callable[[Array], float]) -> tuple[Array, Array]:
        """Two points round the zero of `growth`, so close that the chord between them stands for the curve.

        None is taken at the zero itself: where two curves cross, the corrector may fail or land on the other one.
        """
        for _ in range(_MOST_CUTS):
            if np.abs(self._family.balance.between(start, end)).max() < _STRAIGHT:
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
        """Where another curve crosses this one, which runs `along`; None if that has negative states on both sides.

        With v and w the right and left null vectors, the sign of w·f''(v, v) says to which side the new curve leaves
        (Castillo-Chavez and Song, 2004).
        """
        family, (free, columns) = self._family, self._basis
        at_rest = family.jacobian(point.tolist())
        values, vectors = np.linalg.eig(at_rest[free] @ columns)
        right = vectors[:, np.abs(values).argmin()].real
        values, vectors = np.linalg.eig((at_rest[free] @ columns).T)
        left = vectors[:, np.abs(values).argmin()].real
        v, empty, widths = columns @ right, ~family.face(point)[:-1], family.balance.widths(point)[:-1]
        v[empty & (np.abs(v) < 1e-10 * np.abs(v).max())] = 0
        v *= -1 if v[empty].sum() < 0 else 1
        if (v[empty] < 0).any():
            return None
        v *= _NEARBY / np.abs(v / np.where(empty, widths.max() or family.scale, widths)).max()
        left *= 1 if left @ v[free] > 0 else -1

        def bend(share: float) -> Array:
            return (family.jacobian((point + np.append(share * v, 0)).tolist()) - at_rest)[free] / share

        far, near = bend(1), bend(0.5)
        quadratic = left @ (2 * near - far) @ v
        # Where one strain replaces another, the terms of the sum are themselves no more than the error in v.
        size, noise = (np.abs(left) @ np.abs(far) @ x for x in (np.abs(v), _UNSURE * _NEARBY * widths))
        flat = abs(quadratic) <= 1e-6 * size + noise or abs(left @ near @ v) < 0.3 * abs(left @ far @ v)  # as x^5 is
        if not v[empty].any():
            aside = np.append(np.divide(v, widths, out=np.zeros_like(v), where=~empty), 0)
            aside -= along * (along @ aside) / (along @ along)
            return Bifurcation("pitchfork" if flat else "transcritical", point, aside=aside / np.abs(aside).max())
        cubic = left @ (far - near) @ v
        if flat and abs(cubic) > 1e-7 * size + noise:
            return Bifurcation("pitchfork", point, None, v, "backward" if cubic > 0 else "forward")
        return Bifurcation(
            "transcritical", point, None, v, None if flat else "backward" if quadratic > 0 else "forward"
        )
