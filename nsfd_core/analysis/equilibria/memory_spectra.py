"""The characteristic roots of a model with delays or fractional orders, without those due to conserved totals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.characteristic import MOST_UNKNOWNS, DelayRoots, FractionalRoots
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.large_spectra import Values, irreducible_blocks
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.memory.without_memory import Separated
from nsfd_core.model.model import Model


class Spectrum(NamedTuple):
    """The characteristic `roots` at an equilibrium, and what they imply.

    `sign` is 1 if some root is certainly unstable, -1 if all are certainly stable, 0 if rounding hides the answer, and
    None if not all the relevant roots were found. The real part of an entry of `growths` changes sign where a root
    becomes unstable; continuation watches these entries.
    """

    sign: float | None
    roots: Values
    growths: Values


def matignon_growth(values: Values, order: float) -> Values:
    """Replace each real part by the signed distance into Matignon's unstable sector, |arg| < order*pi/2."""
    angle = order * math.pi / 2
    distance = values.real * math.sin(angle) - abs(values.imag) * math.cos(angle)
    return values if order == 1 else distance + 1j * values.imag


def certain_sign(value: float, others: Iterable[float], rounding: float) -> float:
    """The sign of `value`, or 0 unless it is ten times its distance from each of `others`, its perturbed copies."""
    return float(np.sign(value)) if all(abs(value) > 10 * abs(x - value) + rounding for x in (value, *others)) else 0


class Spectra:
    """Computes the `Spectrum` of an autonomous model, for any value of the `varied` parameter.

    `most` and `enough` limit the search for roots, as in `DelayRoots.roots`.
    """

    def __init__(
        self, model: Model, varied: Expr | None = None, most: int = MOST_UNKNOWNS, enough: float = math.inf
    ) -> None:
        self.system, self.most, self.enough, size = model.system, most, enough, len(model.y0)
        found = first_integrals(model, varied)
        linear = [integral.weights for integral in found.values() if integral.is_linear]
        empty = set(InvariantManifold.through(model, [], linear).constraints[0])
        self.free = [i for i in range(size) if i not in empty]
        rows = {i: [float(integral.weights.get(j, 0)) for j in self.free] for i, integral in found.items()}
        self.totals = {self.free.index(i): np.array(row) for i, row in rows.items() if i not in empty}

    def lengths(self, p: Sequence[float]) -> Array:
        """The fractional orders at the parameters `p`; or, with delays, 0 followed by the delays."""
        parts = self.system.memory.orders or Separated.of(self.system).delays
        found = evaluate(parts, dict(zip(self.system.p, p, strict=True)))
        return np.array(found if self.system.memory.orders else [0, *found], dtype=float)

    @np.errstate(all="ignore")
    def at(self, stack: Array, p: Sequence[float]) -> Spectrum:
        """The spectrum from `stack`: the result of `jacobian_at`, followed by any perturbed copies of it."""
        size, lengths = stack.shape[1], self.lengths(p)
        stack = stack.reshape(len(stack), size, -1, size).swapaxes(1, 2)[:, :, self.free][..., self.free]
        if not self.free:
            return Spectrum(-1, np.empty(0, complex), np.empty(0, complex))
        if self.system.memory.orders:
            return self._fractional(lengths[self.free], stack[:, 0])
        stack[:, 0] = stack[:, lengths <= 0].sum(axis=1)
        return self._delayed(lengths[used := [0, *np.flatnonzero(lengths > 0)]], stack[:, used])

    def _delayed(self, delays: Array, stack: Array) -> Spectrum:
        counted, bound, parts, found = True, -math.inf, list[Array](), list[tuple[complex, int]]()
        for block in irreducible_blocks(stack.any(axis=(0, 1))):
            part = stack[:, :, block][..., block]
            used = [0, *(np.flatnonzero(part[0, 1:].any(axis=(1, 2))) + 1)]
            if used[1:]:
                values, is_counted, line = DelayRoots(delays[used], part[0, used]).roots(self.most, self.enough)
                counted, bound = counted and is_counted, max(bound, line)
            else:
                values = np.linalg.eigvals(part[0, 0]).astype(complex)
            found += [(value, len(parts)) for value in values.tolist()]
            parts.append(part)
        found.sort(key=lambda pair: abs(pair[0]))
        zeros = sum(abs(root) <= 1e-6 * np.abs(parts[k]).max() for root, k in found[: len(self.totals)])
        found = sorted(found[zeros:], key=lambda pair: pair[0].real)
        signs = [-1.0]
        for k, root in {k: root for root, k in found}.items():  # the rightmost root of each block
            if parts[k][0, 1:].any():
                copies = (DelayRoots(delays, copy) for copy in parts[k][1:])
                moved = [math.nan if (z := c.function.refined(root, c.scale)) is None else z for c in copies]
            else:
                moved = [min(row, key=lambda z: abs(z - root)) for row in np.linalg.eigvals(parts[k][1:].sum(axis=1))]
            signs.append(certain_sign(root.real, np.real(moved), 1e-14 * np.abs(parts[k]).max()))
        roots = np.sort(np.array([root for root, _ in found if root.real > bound], dtype=complex))[::-1]
        return Spectrum(max(signs) if counted or max(signs) > 0 else None, roots, roots)

    def _fractional(self, orders: Array, stack: Array) -> Spectrum:
        first, *copies = (FractionalRoots(orders, jacobian, self.totals) for jacobian in stack)
        logs, counted, _ = first.roots(self.most)
        logs = logs[np.argsort(np.abs(logs.imag), kind="stable")]
        sign = -1.0
        for root in logs[:1].tolist():
            moved = (copy.function.refined(root, 1.0) for copy in copies)
            margins = (math.nan if z is None else math.pi / 2 - abs(z.imag) for z in moved)
            sign = certain_sign(math.pi / 2 - abs(root.imag), margins, 1e-13)
        # A real root crosses s = 0 where det T(0) changes sign. No stable root announces it, so det T(0) is watched.
        least = [copy.least for copy in (first, *copies)]
        rounding = 1e-14 * np.abs(first.at_zero).max()
        det_sign = np.linalg.slogdet(first.at_zero)[0] * certain_sign(least[0], least[1:], rounding)
        unseen = det_sign * (-1) ** np.count_nonzero(logs.imag == 0) < 0
        order = orders.min()
        growths = np.append(matignon_growth(np.exp(logs * order), order), least[0] * (1 if unseen else -1))
        sign = max(sign, -det_sign)
        return Spectrum(sign if counted or sign >= 0 else None, np.sort(np.exp(logs))[::-1], np.sort(growths)[::-1])
