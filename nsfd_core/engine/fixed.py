"""The fixed-step driver: the grid t0 + k h, cut at breakpoints, with outputs on it or between its points."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.engine.inputs import check_memory
from nsfd_core.engine.stepper import Stepper
from nsfd_core.engine.timeline import ROUNDING, Timeline, apply_events
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model

MAX_STEPS = 1e11
_MOST_OUTPUTS = 65_536  # in one call of a loop


@functools.cache
def _counts() -> Any:
    """0, 1, 2, ..., kept because np.arange costs a twentieth of a compiled step for each."""
    return np.arange(_MOST_OUTPUTS + 1)


class Run(NamedTuple):
    """What a driver returns: the outputs reached, why it stopped if it did, and one caveat if there is one."""

    t: Array
    y: Array
    failure: SolveError | None
    warning: str | None


class Grid:
    def __init__(self, t0: float, t1: float, h: float) -> None:
        self.t0, self.t1, self.h = t0, t1, h
        size = max(abs(t0), abs(t1))
        if (t1 - t0) / h > MAX_STEPS or (t1 > t0 and h < 64 * ROUNDING * size):
            least = max((t1 - t0) / MAX_STEPS, 64 * ROUNDING * size)
            raise InputError(
                f"h = {h:g} is too small for the span {t0:g} to {t1:g}: the limit is {MAX_STEPS:g} steps, each long "
                f"enough to change t. Give an h of {least * 1.01:.3g} or more."
            )
        self.slack = ROUNDING * size + 1e-12 * min(h, t1 - t0)
        whole, rest = self.locate(t1)
        self.steps = whole + bool(rest)

    def locate(self, t: float) -> tuple[int, float]:
        """The grid point at or before the time, and how far past it the time is: 0 if by rounding alone."""
        k = math.floor((t - self.t0 + self.slack) / self.h)
        rest = t - (self.t0 + k * self.h)
        return k, rest * (rest > self.slack)

    def times(self) -> Array:
        times = np.arange(self.steps + 1, dtype=float)
        times *= self.h
        if self.t0:
            times += self.t0
        times[-1] = self.t1
        return times

    def legs(self, start: float, end: float) -> Iterator[tuple[float, float, int, int]]:
        """Stretches of equal steps from start to end, each as (origin, h, first step, last step)."""
        (first, past_first), (last, past_last) = self.locate(start), self.locate(end)
        if first == last:
            if past_last > past_first:
                yield start, end - start, 0, 1
            return
        if past_first:
            first += 1
            yield start, self.t0 + first * self.h - start, 0, 1
        if last > first:
            yield self.t0, self.h, first, last
        if past_last:
            yield self.t0 + last * self.h, past_last, 0, 1

    def marks(self, times: Array, origin: float, h: float, first: int, last: int) -> tuple[Any, Array]:
        """For each of the sorted `times` before the end of a leg: the step that it follows, and by how long.

        The marks end with one more, `last`. A rest that is rounding alone is 0.
        """
        times = times[: times.searchsorted(origin + last * h - self.slack)]
        steps = np.floor((times - origin + self.slack) / h)
        if len(steps) and not first <= steps[0] <= steps[-1] < last:
            steps = steps.clip(first, last - 1)
        rests = times - (origin + steps * h)
        rests[rests <= self.slack] = 0
        marks = np.empty(len(steps) + 1, np.int64)
        marks[:-1], marks[-1] = steps, last
        return marks, rests


def run_fixed(model: Model, stepper: Stepper, timeline: Timeline, h: float, t_eval: Array | None) -> Run:
    grid = Grid(timeline.edges[0], timeline.edges[-1], h)
    count = grid.steps + 1 if t_eval is None else len(t_eval)
    check_memory(count * (len(model.y0) + 1), "Ask for fewer times, with t_eval or --every, or use a larger h.")
    driver = _Driver(model, stepper, grid, t_eval, grid.steps + len(timeline.edges) + count)
    failure = None
    try:
        for k, edge in enumerate(timeline.edges):
            if k in timeline.events:
                driver.y[:] = apply_events(model.system, timeline.events[k], edge, driver.y.tolist(), model.p)
            if k < len(timeline.parameters):
                driver.p = np.array(timeline.parameters[k], dtype=float)
                for leg in grid.legs(edge, timeline.edges[k + 1]):
                    driver.cover(*leg)
        driver.out[:, driver.done :] = driver.y[:, None]
        driver.done = count
    except SolveError as error:
        failure = error
    warning = stepper.step.warnings[driver.warned - 1].message if driver.warned else None
    return Run(driver.t[: driver.done], driver.out[:, : driver.done], failure, warning)


class _Driver:
    def __init__(self, model: Model, stepper: Stepper, grid: Grid, t_eval: Array | None, work: int) -> None:
        self.states, self.stepper, self.grid = model.states, stepper, grid
        self.loops, self.chunk = stepper.loops(work)
        self.dense = t_eval is None
        self.t = grid.times() if t_eval is None else t_eval
        self.out = np.empty((len(self.states), len(self.t)))
        self.y, self.p = np.array(model.y0), np.empty(0)
        self.done = self.warned = 0

    def cover(self, origin: float, h: float, k: int, last: int) -> None:
        """Take steps k to `last`, and store the outputs from the start of the first up to the end of the last."""
        while k < last:
            marks, rests = self._marks(origin, h, k, min(last, k + self.chunk))
            k, stored, status, warned = self.loops.march(self.y, self.p, origin, h, k, marks, self.out, self.done)
            self.warned = self.warned or warned
            if rests is not None:
                if status:  # what lies inside the step that failed was not reached
                    stored = int(np.count_nonzero((marks[:stored] < k) | (rests[:stored] == 0)))
                self._between(origin + marks[:stored] * h, rests[:stored], h)
            self.done += stored
            if status:
                raise self._failure(status, origin + k * h, self.y)

    def _marks(self, origin: float, h: float, k: int, stop: int) -> tuple[Any, Array | None]:
        """As `Grid.marks`, stopping sooner if the outputs are too many for one call. Rests of 0 alone are None."""
        if self.dense and stop - k > 1:
            counts = _counts()[: stop - k + 1]
            return counts + k if k else counts, None
        if self.done + _MOST_OUTPUTS < len(self.t):
            stop = min(stop, max(k + 1, math.floor((self.t[self.done + _MOST_OUTPUTS] - origin) / h)))
        marks, rests = self.grid.marks(self.t[self.done :], origin, h, k, stop)
        return marks, rests if np.count_nonzero(rests) else None

    def _between(self, starts: Array, rests: Array, h: float) -> None:
        """Reach each output between grid points by a shorter step of the scheme, which keeps its guarantees."""
        (which,) = np.nonzero(rests)
        starts, rests, columns = starts[which], rests[which], which + self.done
        before = self.out[:, columns].T
        states = before.copy(order="C")
        reached, status, _ = self.loops.each(states, self.p, starts, rests)
        if status:
            self.done = int(columns[reached])
            self.out[:, columns[:reached]] = states[:reached].T
            raise self._failure(status, float(starts[reached]), before[reached])
        if states.min(initial=0) < 0:
            # A scheme that is not positive can dip between two non-negative steps: a straight line cannot.
            (dips,) = np.nonzero((states.min(axis=1) < 0) & (before.min(axis=1) >= 0))
            after = before[dips].copy(order="C")
            self.loops.each(after, self.p, starts[dips], np.full(len(dips), h))
            share = (rests[dips] / h)[:, None]
            line = (1 - share) * before[dips] + share * after
            states[dips] = np.where(after.min(axis=1, keepdims=True) >= 0, line, states[dips])
        self.out[:, columns] = states.T

    def _failure(self, status: int, t: float, y: Array) -> SolveError:
        return SolveError(self.stepper.reason(status), float(t), dict(zip(self.states, y.tolist(), strict=True)))
