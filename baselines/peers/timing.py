"""Times repeated calls of a job, and tells the calls that waited for a compiler from the warm calls."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Job = Callable[[], Any]

SETTLED = 1.5  # after this many seconds of runs, nsfd has long since optimised a model's code
_NEIGHBOURS = 3  # a call is compared with this many calls before it, and this many after it
_OUTLIER_FACTOR = 2  # a call that takes this many times as long as its neighbours must have compiled something
_SHORTEST_WAIT = 0.005  # in seconds; a shorter delay is timing noise, not compiling


@dataclass(frozen=True)
class Series:
    """The times of repeated calls of one job.

    Attributes:
        seconds: the time of each call.
        build_seconds: the time taken to build the model and the job, before the first call.
        scale: the number of calls that a whole solution would take, if a call runs only a sample of an ensemble.
    """

    seconds: list[float]
    build_seconds: float = 0.0
    scale: float = 1.0

    @property
    def compiling_calls(self) -> dict[int, float]:
        """The seconds of the first call, and of any call far slower than its neighbours, keyed by index."""
        found = {0: self.seconds[0]}
        for k, seconds in enumerate(self.seconds):
            if k and seconds > _SHORTEST_WAIT:
                before = [self.seconds[j] for j in range(max(0, k - _NEIGHBOURS), k) if j not in found]
                after = self.seconds[k + 1 : k + 1 + _NEIGHBOURS]
                usual = max((statistics.median_low(side) for side in (before, after) if side), default=0.0)
                if seconds > _OUTLIER_FACTOR * usual + _SHORTEST_WAIT:
                    found[k] = seconds
        return found

    @property
    def compile_seconds(self) -> float:
        return sum(self.compiling_calls.values())

    @property
    def warm(self) -> float:
        """The time of a warm call: the median of the later half of the calls that follow the last compiling."""
        tail = self.seconds[max(self.compiling_calls) + 1 :] or self.seconds[-1:]
        return statistics.median_low(tail[len(tail) // 2 :])

    @property
    def setup(self) -> float:
        """The time of building the model, plus the time by which each compiling call exceeded a warm call."""
        warm = self.warm
        return self.build_seconds + sum(max(0.0, seconds - warm) for seconds in self.compiling_calls.values())

    def measured(self, answers: int) -> bool:
        return self.scale == 1 and answers <= len(self.seconds)

    def total(self, answers: int) -> float:
        """The seconds from a new model to this many solutions. Calls beyond those that were timed count as warm."""
        made = self.seconds[:answers]
        return self.build_seconds + sum(made) + (answers * self.scale - len(made)) * self.warm


def settle(job: Job, seconds: float = SETTLED) -> list[float]:
    """Call `job` until it is warm, and return the time of every call.

    It is warm once the calls that did not compile add up to `seconds`, and none of the last few calls compiled.
    """
    times = [timed(job)[1]]
    while True:
        compiling_calls = Series(times).compiling_calls
        left = seconds - (sum(times) - sum(compiling_calls.values()))
        if left <= 0 and len(times) - max(compiling_calls) > _NEIGHBOURS:
            return times
        times.append(timed(job)[1])
        while (left := left - times[-1]) > 0:
            times.append(timed(job)[1])


def timed(job: Job) -> tuple[Any, float]:
    """The job's result and its wall-clock time.

    CPU time is not used, because it lags by up to a clock tick for work on another thread, as in JAX or in a sweep.
    """
    began = time.perf_counter()
    result = job()
    return result, time.perf_counter() - began
