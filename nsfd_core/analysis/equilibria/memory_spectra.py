"""The spectrum of a model with memory at an equilibrium, within what the model conserves."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.characteristic import MOST_UNKNOWNS, Delayed, Fractional
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.large_spectra import Values
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.memory.without_memory import Separated
from nsfd_core.model.model import Model
from nsfd_core.schemes.pivots import blocks


class Spectrum(NamedTuple):
    """`sign` is 1 if a root surely grows, -1 if all surely decay, and None if not all that matter were found."""

    sign: float | None
    roots: Values
    growths: Values  # values whose real parts change sign where a root passes from decay to growth


def turned(values: Values, order: float) -> Values:
    """With the distance into Matignon's sector of growth, |arg| < order*pi/2, in place of the real part."""
    angle = order * math.pi / 2
    return (
        values if order == 1 else values.real * math.sin(angle) - abs(values.imag) * math.cos(angle) + 1j * values.imag
    )


def _sure_sign(value: float, others: Iterable[float], rounding: float) -> float:
    """0 unless it outweighs, ten times over, its change in the slightly wrong copies of a problem."""
    return float(np.sign(value)) if all(abs(value) > 10 * abs(x - value) + rounding for x in (value, *others)) else 0


class Spectra:
    """Of a steady model, at its own values or at others of the `varied` parameter."""

    def __init__(
        self, model: Model, varied: Expr | None = None, most: int = MOST_UNKNOWNS, enough: float = math.inf
    ) -> None:
        self.system, self.most, self.enough, size = model.system, most, enough, len(model.y0)
        found = first_integrals(model, varied)
        empty = {  # these stay empty, because their total is 0
            i
            for own in found.values()
            if own.is_linear and min(own.weights.values()) > 0 and own.weights.keys().isdisjoint(self.system.signed)
            if not any(model.y0[i] for i in own.weights)
            for i in own.weights
        }
        self.free = [i for i in range(size) if i not in empty]
        self.totals = {
            self.free.index(i): np.array([float(own.weights.get(j, 0)) for j in self.free])
            for i, own in found.items()
            if i not in empty
        }

    def lengths(self, p: Sequence[float]) -> Array:
        """The orders, or else 0 and the delays."""
        parts = self.system.memory.orders or Separated.of(self.system).delays
        found = evaluate(parts, dict(zip(self.system.p, p, strict=True)))
        return np.array(found if self.system.memory.orders else [0, *found], dtype=float)

    @np.errstate(all="ignore")
    def at(self, stack: Array, p: Sequence[float]) -> Spectrum:
        """From the slopes in the states now and at each delay, side by side; then slightly wrong copies of those."""
        size, lengths = stack.shape[1], self.lengths(p)
        stack = stack.reshape(len(stack), size, -1, size).swapaxes(1, 2)[:, :, self.free][..., self.free]
        if not self.free:
            return Spectrum(-1, np.empty(0, complex), np.empty(0, complex))
        if self.system.memory.orders:
            return self._fractional(lengths[self.free], stack[:, 0])
        stack[:, 0] = stack[:, lengths <= 0].sum(axis=1)
        return self._delayed(lengths[kept := [0, *np.flatnonzero(lengths > 0)]], stack[:, kept])

    def _delayed(self, delays: Array, stack: Array) -> Spectrum:
        acts, counted, bound = np.asarray(stack.any(axis=(0, 1))), True, -math.inf
        parts, found = list[Array](), list[tuple[complex, int]]()
        for block in blocks(*([np.flatnonzero(row).tolist() for row in rows] for rows in (acts, acts.T))):
            own = stack[:, :, block][..., block]
            used = [0, *(np.flatnonzero(own[0, 1:].any(axis=(1, 2))) + 1)]
            if used[1:]:
                values, is_counted, line = Delayed(delays[used], own[0, used]).roots(self.most, self.enough)
                counted, bound = counted and is_counted, max(bound, line)
            else:
                values = np.linalg.eigvals(own[0, 0]).astype(complex)
            found += [(value, len(parts)) for value in values.tolist()]
            parts.append(own)
        found.sort(key=lambda pair: abs(pair[0]))
        zeros = sum(abs(root) <= 1e-6 * np.abs(parts[k]).max() for root, k in found[: len(self.totals)])
        found = sorted(found[zeros:], key=lambda pair: pair[0].real)
        signs = [-1.0]
        for k, root in {k: root for root, k in found}.items():  # the rightmost of each block
            if parts[k][0, 1:].any():
                copies = (Delayed(delays, copy) for copy in parts[k][1:])
                moved = [math.nan if (z := own.function.refined(root, own.scale)) is None else z for own in copies]
            else:
                moved = [min(own, key=lambda z: abs(z - root)) for own in np.linalg.eigvals(parts[k][1:].sum(axis=1))]
            rounding = 1e-14 * np.abs(parts[k]).max()
            signs.append(_sure_sign(root.real, np.real(moved), rounding))
        roots = np.sort(np.array([root for root, _ in found if root.real > bound], dtype=complex))[::-1]
        return Spectrum(max(signs) if counted or max(signs) > 0 else None, roots, roots)

    def _fractional(self, orders: Array, stack: Array) -> Spectrum:
        first, *copies = (Fractional(orders, jacobian, self.totals) for jacobian in stack)
        logs, counted, _ = first.roots(self.most)
        logs = logs[np.argsort(np.abs(logs.imag), kind="stable")]
        sign = -1.0
        for root in logs[:1].tolist():
            moved = (own.function.refined(root, 1.0) for own in copies)
            margins = (math.nan if z is None else math.pi / 2 - abs(z.imag) for z in moved)
            sign = _sure_sign(math.pi / 2 - abs(root.imag), margins, 1e-13)
        # A real root passes through s = 0 where det T(0) changes sign. On the stable side no root shows that coming.
        least = [own.least for own in (first, *copies)]
        side = np.linalg.slogdet(first.at_zero)[0] * _sure_sign(
            least[0], least[1:], 1e-14 * np.abs(first.at_zero).max()
        )
        unseen = side * (-1) ** np.count_nonzero(logs.imag == 0) < 0
        growths = np.append(turned(np.exp(logs * orders.min()), orders.min()), least[0] * (1 if unseen else -1))
        sign = max(sign, -side)
        return Spectrum(sign if counted or sign >= 0 else None, np.sort(np.exp(logs))[::-1], np.sort(growths)[::-1])
