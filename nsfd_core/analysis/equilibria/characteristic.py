"""The characteristic roots that decide stability with delays, or with Caputo derivatives of several orders.

In both cases they are the roots of det T(z), where T is a sum of matrices times exponentials. Chebyshev collocation
estimates the roots (Breda, Maset and Vermiglio), Newton's method refines them, and the argument principle counts them.
The count is independent of the estimates, and its steps are bounded so that it cannot miss a root.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.large_spectra import Values
from nsfd_core.equilibria.newton import Rows
from nsfd_core.expr.numeric import Array

MOST_UNKNOWNS = 1500  # the size of the largest collocation matrix
_LISTED = 5  # how many stable roots are sought, in addition to one per state
_MOST_STEPS, _ITERATIONS = 4000, 50  # the limits for the contour of one count, and for Newton's method


class RightmostRoots(NamedTuple):
    """Roots sorted by decreasing real part. If `counted`, no other root has a real part above `bound`."""

    values: Values
    counted: bool
    bound: float = -math.inf


class Characteristic(NamedTuple):
    """The characteristic matrix T(z) = `leading` z I + the sum over k of `matrices`[k] exp(`exponents`[k] z)."""

    leading: float
    exponents: Array
    matrices: Array

    def __call__(self, z: complex) -> Values:
        return self._sum(self.leading * z, np.exp(self.exponents * z), self.matrices)

    def _sum(self, diagonal: complex, factors: Values, matrices: Array) -> Values:
        size = matrices.shape[1]
        flat = factors @ matrices.reshape(len(factors), -1)
        flat[:: size + 1] += diagonal
        return np.asarray(flat.reshape(size, size))

    def refined(self, z: complex, scale: float) -> complex | None:
        """The root near z, by Newton's method on T(z) v = 0. A repeated root is found to fewer digits."""
        v, step, first = np.cos(np.arange(self.matrices.shape[1]) ** 2.0), complex(math.inf), z
        for k in range(_ITERATIONS):
            derivative = self._sum(self.leading, self.exponents * np.exp(self.exponents * z), self.matrices)
            try:
                u = np.linalg.solve(self(z), derivative @ v)
            except np.linalg.LinAlgError:  # singular to the last bit
                return z
            if k:  # the first pass only finds v
                z -= (step := complex(1 / np.vdot(v, u)))
            v = u / np.linalg.norm(u)
            if not abs(z - first) < 1e-2 * (abs(first) + scale):
                return None
            if abs(step) < 1e-14 * (abs(z) + scale):
                break
        return z if abs(step) < 1e-6 * (abs(z) + scale) else None

    def all_refined(self, guesses: Values, scale: float) -> Iterator[complex]:
        """The roots to which the `guesses` converge, with each complex root followed by its conjugate."""
        for guess in guesses[guesses.imag >= 0].tolist():
            if (root := self.refined(complex(guess), scale)) is not None:
                yield from (root, root.conjugate()) if guess.imag else (complex(root.real),)

    def argument_change(
        self, z: complex, heading: complex, remaining: Callable[[complex, Array], float], steps: int
    ) -> float | None:
        """The change in arg det T along the ray from z in the direction `heading`; None if it passes too near a root.

        The bound on T' must not grow along the ray. Each step is so short that T(z)^-1 T(next) stays within 1/2 of the
        identity in spectral radius throughout. `remaining(z, abs(T^-1))` gives the distance that is left to go.
        """
        angle, sizes = 0.0, np.abs(self.matrices)
        for _ in range(steps // (1 + len(sizes[0]) ** 2 // 2000)):
            try:
                inverse = np.linalg.inv(self(z))
                if (left := remaining(z, np.abs(inverse))) <= 0:
                    return angle
                derivative = self._sum(self.leading, np.abs(self.exponents) * np.exp(self.exponents * z.real), sizes)
                step = min(left, 0.5 / (_spectral_radius(np.abs(inverse) @ derivative) + 1e-300))
            except np.linalg.LinAlgError:
                break
            z += heading * step
            angle += _angle(inverse @ self(z))
        return None


def _spectral_radius(matrix: Array | Values) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _angle(matrix: NDArray[Any]) -> float:
    """The continuous arg det of a matrix that is joined to I by matrices whose eigenvalues have real part > 0."""
    return float(np.angle(np.linalg.eigvals(matrix)).sum())


def _chebyshev(degree: int) -> tuple[Array, Array, Array]:
    """The Chebyshev points in [0, 1], their barycentric weights, and the differentiation matrix D."""
    points = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    weights = np.resize(np.array([1.0, -1.0]), degree + 1)
    weights[[0, -1]] /= 2
    D = weights / weights[:, None] / (points[:, None] - points + np.eye(degree + 1))
    return points, weights, D - np.diag(D.sum(axis=1))


def _sorted(values: Iterator[complex] | Values) -> Values:
    return np.sort(np.array(list(values), dtype=complex))[::-1]


class DelayRoots:
    """The roots of y' = the sum over k of `matrices`[k] y(t - `delays`[k]). Only the first delay is 0."""

    def __init__(self, delays: Array, matrices: Array) -> None:
        self.delays, self.matrices, self.longest = delays, matrices, float(delays.max())
        self.function = Characteristic(1.0, -delays, -matrices)
        self.scale = min(1 / self.longest, float(np.abs(matrices).max()))

    def roots(self, most: int = MOST_UNKNOWNS, enough: float = math.inf) -> RightmostRoots:
        """Every root that is not stable, and the next few. The collocation matrix has at most `most` rows.

        The search stops once it has `enough` roots with positive real part. If `enough` is 1, only the verdict is
        needed, so the stable roots are not counted.
        """
        size, lagged = self.matrices.shape[1], np.flatnonzero(self.matrices[1:].any(axis=(0, 1)))
        values, degree, verdict_only = np.empty(0, complex), 14, enough == 1
        while size + degree * len(lagged) <= most:
            guesses = _sorted(self._guesses(degree, lagged))
            listed = 0 if verdict_only else size + _LISTED
            wanted = np.count_nonzero(guesses.real > -1e-6 * self.scale) + 2 * (size + listed + 1)
            values = _sorted(self.function.all_refined(guesses[:wanted], self.scale))
            if np.count_nonzero(values.real > 1e-6 * self.scale) >= enough:
                if verdict_only:
                    break
                return RightmostRoots(values, False)
            counts = []
            for line in self._lines(values.real, listed)[-1 if verdict_only else 0 :]:
                right = values[values.real > line]
                counts.append(self.count(line, _MOST_STEPS * most // MOST_UNKNOWNS))
                if counts[-1] == len(right) and self._recount_agrees(right):
                    return RightmostRoots(values, True) if verdict_only else RightmostRoots(right, True, line)
                if counts[-1] is not None:
                    break
            if counts[-1] is None:
                break
            degree *= 2
        return self._perron_root() or RightmostRoots(values[values.real > -1e-6 * self.scale], False)

    def _perron_root(self) -> RightmostRoots | None:
        """The rightmost root if all delayed and off-diagonal entries are non-negative; it is then real (Perron)."""
        from scipy.optimize import brentq

        def abscissa(z: float) -> float:
            return float(np.linalg.eigvals(-self.function(z).real).real.max())

        if min(self.matrices[1:].min(), (self.matrices[0] - np.diag(self.matrices[0].diagonal())).min()) < 0:
            return None
        if abscissa(low := -self.scale) < 0:
            return RightmostRoots(np.empty(0, complex), True, low)
        root = brentq(abscissa, low, max(abscissa(0), 0) + self.scale, xtol=1e-15 * self.scale)
        return RightmostRoots(np.array([root], dtype=complex), True, root - 1e-9 * self.scale)

    def _recount_agrees(self, roots: Values) -> bool:
        """Count again if a stable root was found twice, since the duplicate could hide a missing unstable root."""
        stable = roots[roots.real < -1e-6 * self.scale]
        twice = np.count_nonzero(np.abs(stable - stable[:, None]) < 1e-5 * self.scale) > len(stable)
        return not twice or self.count(stable.real.max() / 2) == len(roots) - len(stable)

    def _lines(self, parts: Array, listed: int) -> list[float]:
        """Vertical lines along which to count roots, from left to right, each clear of the real `parts` found.

        They lie left of the `listed` stable roots, left of the first stable root, and just left of 0. A count costs
        more the further left its line is.
        """
        gaps = -np.diff(parts, append=-np.inf)
        lines = parts - np.minimum(gaps / 2, 0.2 / self.longest)
        (stable,) = np.nonzero((gaps > 1e-6 * self.scale) & (parts < -1e-6 * self.scale))
        near = stable[(stable <= stable[:1] + listed) & (lines[stable] * self.longest > -4)]
        before = max(parts[parts < -1e-6 * self.scale].max(initial=-np.inf) / 2, -self.scale)
        options = [before, *(line for line in self.scale * np.array([-0.1, -0.2, -0.3]) if before > -0.01 * self.scale)]
        clear = max(options, key=lambda line: np.abs(np.append(parts, 0) - line).min())
        return list(dict.fromkeys(map(float, [*lines[near[-1:]], *lines[stable[:1]], clear])))

    def _guesses(self, degree: int, lagged: Rows) -> Values:
        """The eigenvalues of the solution semigroup's generator, with the `lagged` states' past at Chebyshev points."""
        if self.longest * np.abs(self.matrices).max() < 1e-6:  # ignoring such short delays is more accurate
            return np.linalg.eigvals(self.matrices.sum(axis=0)).astype(complex)
        points, weights, D = _chebyshev(degree)
        size, picks = self.matrices.shape[1], np.eye(self.matrices.shape[1])[lagged]
        top = np.hstack([self.matrices[0], np.zeros((size, degree * len(lagged)))])
        for delay, matrix in zip(self.delays[1:], self.matrices[1:], strict=True):
            offsets = delay / self.longest - points
            shares = weights / offsets if offsets.all() else 1.0 * (offsets == 0)
            shares /= shares.sum()
            top += np.hstack([shares[0] * matrix, np.kron(shares[1:], matrix[:, lagged])])
        below = np.hstack([np.kron(D[1:, :1], picks), np.kron(D[1:, 1:], np.eye(len(lagged)))])
        values = np.linalg.eigvals(np.vstack([top, -below / self.longest])).astype(complex)
        return values[np.abs(values.imag) * self.longest < 2 * degree]

    def count(self, line: float, steps: int = _MOST_STEPS) -> int | None:
        """The number of roots with real part above `line`; None if it cannot be found in that many `steps`.

        Right of the line and beyond some radius, T = D (I - M) with D diagonal and M of spectral radius below 1. That
        gives the change of argument on the large arc, so only the line itself has to be followed.
        """
        damping = np.maximum(line - self.matrices[0].diagonal(), 0)
        others = np.tensordot(np.exp(-line * self.delays[1:]), np.abs(self.matrices[1:]), 1)
        others += np.abs(self.matrices[0] + np.diag(damping - line))
        if not np.isfinite(others).all():
            return None
        height = 0.1 * self.scale
        while _spectral_radius(others / np.hypot(height, damping)[:, None]) > 0.999:
            if (height := 2 * height) * self.longest > steps:
                return None
        top, diagonal = complex(line, height), damping + 1j * height
        down = self.function.argument_change(top, -1j, lambda z, _: z.imag, steps)
        arc = np.angle(diagonal).sum() + _angle(self.function(top) / diagonal[:, None])
        return None if down is None else round((arc + down) / math.pi)


class FractionalRoots:
    """The roots of D^orders y = J y, in the variable z = log s, so that T(z) = diag(s^orders) - J.

    Each conserved total w, with w J = 0, gives a root at s = 0. `totals` maps a state of the lowest order a in the
    total to w. Replacing that state's row of T by w T/s^a removes the root.
    """

    def __init__(self, orders: Array, jacobian: Array, totals: dict[int, Array]) -> None:
        self.orders, self.jacobian, self.totals, size = orders, jacobian, totals, len(orders)
        terms = {0.0: -jacobian}
        terms[0.0][list(totals)] = 0
        for i, row in enumerate(np.eye(size)):
            for j in np.flatnonzero(row := totals.get(i, row)):
                terms.setdefault(orders[j] - orders[i] * (i in totals), np.zeros((size, size)))[i, j] += row[j]
        self.function = Characteristic(0.0, np.array(list(terms)), np.array(list(terms.values())))
        self.at_zero = self.function.matrices[0]
        self.least = float(np.abs(np.linalg.eigvals(self.at_zero)).min())

    def roots(self, most: int = MOST_UNKNOWNS) -> RightmostRoots:
        """The roots z with |Im z| < pi. They are `counted` if none with |Im z| < pi/2 (an unstable one) is missing."""
        values = np.empty(0, complex)
        for degree in (degree for degree in (12, 24) if degree * len(self.orders) <= most):
            guesses = self._guesses(degree)
            values = _sorted(self.function.all_refined(guesses[np.abs(guesses.imag) < math.pi], 1.0))
            angles = np.abs(values.imag)
            angle = max(math.pi / 2 + np.array([0.1, 0.2, 0.3]), key=lambda x: np.abs(angles - x).min(initial=1))
            if np.count_nonzero(angles < angle) == self.count(angle):
                return RightmostRoots(values, True)
        return RightmostRoots(values, False)

    def _guesses(self, degree: int) -> Values:
        """Estimate the roots by collocation of y_i(t + order_i) = (J y)_i(t), which has the same matrix T."""
        D, size = _chebyshev(degree)[2], len(self.orders)
        rates = np.abs(np.linalg.eigvals(self.jacobian))
        middle = np.log(rates[rates > 1e-9 * rates.max()]).mean() / self.orders.mean() if rates.any() else 0.0
        matrix = np.kron(D[:-1, :-1], np.diag(1 / self.orders))
        matrix[:, :size] += np.kron(D[:-1, -1:], self.jacobian * (np.exp(-middle * self.orders) / self.orders)[:, None])
        return np.asarray(np.linalg.eigvals(matrix).astype(complex) + middle)

    def count(self, angle: float) -> int | None:
        """The number of roots with |arg s| < `angle`; None if a root lies on the bounding ray, or at s = 0."""
        function, far = self.function, 0.0
        if not self.least > 1e-14 * np.abs(self.at_zero).max():
            return None
        while _spectral_radius(np.abs(self.jacobian) * np.exp(-far * self.orders)[:, None]) > 0.9:
            far += 1 / self.orders.max()
        z, ends = complex(far, angle), []

        def remaining(z: complex, inverse: Array) -> float:
            """The distance left to follow: 0 once T stays near its value at s = 0 for every smaller |s|."""
            tail = np.tensordot(np.exp(function.exponents[1:] * z.real), np.abs(function.matrices[1:]), 1)
            ends.append(z)
            return math.inf if _spectral_radius(inverse @ tail) > 0.3 else 0.0

        if (inward := function.argument_change(z, -1, remaining, _MOST_STEPS)) is None:
            return None
        inward += _angle(np.linalg.solve(function(ends[-1]), self.at_zero))
        arc = _angle(np.eye(len(self.orders)) - self.jacobian * np.exp(-z * self.orders)[:, None])
        return round((arc + angle * np.delete(self.orders, list(self.totals)).sum() + inward) / math.pi)
