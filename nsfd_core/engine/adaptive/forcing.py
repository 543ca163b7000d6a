"""Limits on the steps that keep them from passing over a feature of the rates in time, which no error would show."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import CONDITIONS, PI, TIME, ZERO, Expr, call, fold, maximum, symbols_in
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.system import System

MAX_STOPS = 2_000_000
NO_STOPS = np.array([math.inf])
_CONSTANT, _LINEAR, _WAVE, _OTHER = range(4)


class Forcing:
    """`longest` is half the shortest period among plain sines and cosines of t. Anything else in t gets `stops`."""

    def __init__(self, system: System) -> None:
        kinds = {TIME: _LINEAR}
        parts = system.of_time_alone(system.rhs)
        fold(parts, _kind, kinds)
        waves = [node for node in parts if node.op in ("sin", "cos") and kinds[node] == _WAVE]
        fastest = functools.reduce(maximum, (call("abs", derivative(w.args[0], TIME)) for w in waves), ZERO)
        self.longest = PI / maximum(fastest, 1e-300)
        self._parts = [node for node in parts if kinds[node] == _OTHER and node.op not in CONDITIONS]
        used = symbols_in(*self._parts)
        self._parameters = {k: parameter for k, parameter in enumerate(system.p) if parameter in used}
        self.plain = not self._parts
        self._stops = functools.lru_cache(maxsize=16)(self._find_stops)

    def stops(self, p: Sequence[float], t0: float, t1: float) -> Array:
        """Times between which each part nearly keeps within its values at the two ends; the last is inf."""
        return NO_STOPS if self.plain else self._stops(tuple(p[k] for k in self._parameters), t0, t1)

    def _find_stops(self, p: tuple[float, ...], t0: float, t1: float) -> Array:
        values = dict(zip(self._parameters.values(), p, strict=True))
        boxes = {parameter: (value, value) for parameter, value in values.items()}
        low, high = np.array([t0]), np.array([t1])
        found, peaks = [NO_STOPS], np.zeros(len(self._parts))
        while low.size:
            ends = evaluate(self._parts, values | {TIME: np.array([low, high])})
            hidden = np.zeros(low.size, dtype=bool)
            with np.errstate(all="ignore"):
                for k, (least, most) in enumerate(bounds(self._parts, boxes | {TIME: (low, high)})):
                    pair = np.broadcast_to(ends[k], (2, low.size))
                    bottom, top, size = pair.min(axis=0), pair.max(axis=0), np.abs(pair).max(axis=0)
                    peaks[k] = np.max(size, initial=peaks[k], where=np.isfinite(size))
                    slack = 0.05 * size + 1e-3 * peaks[k]
                    hidden |= (most > top + slack) | (least < bottom - slack)
            hidden &= high - low > 1e-13 * np.maximum(np.maximum(-low, high), 1e-3 * (t1 - t0))
            low, high = low[hidden], high[hidden]
            middle = low + 0.4859 * (high - low)  # off centre, so as not to keep in step with a period
            found.append(middle)
            if sum(map(len, found)) > MAX_STOPS:
                raise InputError(
                    f"the rates rise and fall too often to follow between t = {t0:g} and {t1:g}: that would take "
                    f"over {MAX_STOPS:,} steps. Shorten the span, or simplify how they depend on t."
                )
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        return np.sort(np.concatenate(found))


def _kind(node: Expr, inner: list[int]) -> int:
    """How a part depends on t. A wave is a sum of plain sines, perhaps on a slope."""
    moving = [kind for kind in inner if kind != _CONSTANT]
    if not moving:
        return _CONSTANT
    if node.op in ("add", "sub", "neg", "where") and (node.op != "where" or inner[0] == _CONSTANT):
        return max(moving)
    if len(moving) == 1 and (node.op == "mul" or node.op == "div" and inner[0] != _CONSTANT):
        return moving[0]
    if node.op in ("sin", "cos") and inner == [_LINEAR]:
        return _WAVE
    return _OTHER
