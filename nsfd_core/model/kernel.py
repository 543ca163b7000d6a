"""The kernel of a Caputo derivative as a sum of exponentials.

For an order a, the kernel t^-a / Gamma(1 - a) is sin(pi a)/pi times the integral of exp(a x - t e^x) over all x. The
trapezoidal rule turns that into an endless sum of w exp(-r t), whose rates r form a geometric sequence. Each of its
two tails is then replaced by a short Gauss-Radau rule. The slow tail has its fixed node at r = 0. The fast tail has
it at r = infinity, where it acts as a multiple of the ordinary derivative. Every weight is positive.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.expr.numeric import Array

_SLOW = 3.0  # the slow tail begins at this rate, times the longest time
_FAST = 2.0  # and the fast tail at this rate for each digit, times the shortest time


class Quadrature(NamedTuple):
    """A sum that has so many correct `digits` at times from the longest down by so many `decades`."""

    digits: int
    decades: int

    @property
    def _spacing(self) -> float:
        return math.pi**2 / (self.digits * math.log(10) + 2)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """Of the free nodes in the slow tail, between the tails, and in the fast tail."""
        between = math.ceil(math.log(10.0**self.decades * _FAST * self.digits / _SLOW) / self._spacing) - 1
        return math.ceil(self.digits / 2.5) + 1, between, math.ceil(self.digits / 2.5)

    @property
    def size(self) -> int:
        return 1 + sum(self._counts)

    def terms(self, orders: Array, longest: float) -> tuple[Array, Array, Array]:
        """For each order, the multiple of the ordinary derivative; and orders × `size` weights, and as many rates."""
        a, spacing, (slow, between, fast) = orders[:, None], self._spacing, self._counts
        grid = _SLOW / longest * np.exp(spacing * np.arange(between + 2))
        scale = spacing * np.sin(np.pi * np.minimum(a, 1 - a)) / np.pi
        weights = np.exp(a * np.log(grid))
        at_zero, slow_nodes, slow_weights = _radau(a, scale, spacing, slow)
        at_infinity, fast_nodes, fast_weights = _radau(1 - a, scale, spacing, fast)
        first, last = weights[:, :1], weights[:, -1:]
        every = [first * at_zero, first * slow_weights, scale * weights[:, 1:-1], last * fast_weights / fast_nodes]
        rates = [0 * a, grid[0] * slow_nodes, grid[1:-1] + 0 * a, grid[-1] / fast_nodes]
        return (last * at_infinity / grid[-1])[:, 0], np.hstack(every), np.hstack(rates)


def _radau(power: Array, scale: Array, spacing: float, count: int) -> tuple[Array, Array, Array]:
    """The rule for the masses scale * x^power at x = 1, q, q^2, ...: its weight at 0, its other nodes, their weights.

    Those nodes are Gauss's for one power more, whose orthogonal polynomials are the little q-Jacobi polynomials with
    a = q^power and b = 1. Golub and Welsch's method finds them from the recurrence.
    """

    def rest(exponent: Any) -> Array:
        return -np.expm1(-spacing * exponent)

    n, matrix = np.arange(count), np.zeros((len(power), count, count))
    up = np.exp(-spacing * n) * rest(power + n + 1) ** 2 / (rest(power + 2 * n + 1) * rest(power + 2 * n + 2))
    k = n[1:]
    down = np.exp(-spacing * (power + k)) * rest(k) ** 2 / (rest(power + 2 * k) * rest(power + 2 * k + 1))
    matrix[:, n, n] = up
    matrix[:, k, k] += down
    matrix[:, k, k - 1] = np.sqrt(up[:, :-1] * down)
    nodes, vectors = np.linalg.eigh(matrix)
    weights = scale * vectors[:, 0] ** 2 / (rest(power + 1) * nodes)
    whole = np.divide(scale, rest(power), out=np.ones_like(scale), where=power > 0)
    return whole - sum(weights.T[:, :, None]), nodes, weights
