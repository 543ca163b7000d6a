"""The times of one job, called again and again, and which of them were spent waiting for a compiler."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Job = Callable[[], Any]

SETTLED = 1.5  # seconds of runs, well past the point at which nsfd optimises a model
_NEIGHBOURS = 3  # on each side
_STANDS_OUT = 2  # times as long as they are
_SHORTEST_WAIT = 0.005  # seconds; less than this is the machine's jitter


@dataclass(frozen=True)
class Series:
    """The `seconds` of each call, after `making` the model and the job. An answer takes `scale` calls' time."""

    seconds: list[float]
    making: float = 0.0
    scale: float = 1.0

    @property
    def waits(self) -> dict[int, float]:
        """The first call, and those that stand out from their neighbours on both sides, by number."""
        found = {0: self.seconds[0]}
        for k, seconds in enumerate(self.seconds):
            if k and seconds > _SHORTEST_WAIT:
                before = [self.seconds[j] for j in range(max(0, k - _NEIGHBOURS), k) if j not in found]
                after = self.seconds[k + 1 : k + 1 + _NEIGHBOURS]
                usual = max((statistics.median_low(side) for side in (before, after) if side), default=0.0)
                if seconds > _STANDS_OUT * usual + _SHORTEST_WAIT:
                    found[k] = seconds
        return found

    @property
    def waiting(self) -> float:
        return sum(self.waits.values())

    @property
    def warm(self) -> float:
        """The usual call in the later half of those that follow the last wait."""
        tail = self.seconds[max(self.waits) + 1 :] or self.seconds[-1:]
        return statistics.median_low(tail[len(tail) // 2 :])

    @property
    def setup(self) -> float:
        """The making, and what each wait took beyond a warm call."""
        warm = self.warm
        return self.making + sum(max(0.0, seconds - warm) for seconds in self.waits.values())

    def measured(self, answers: int) -> bool:
        return self.scale == 1 and answers <= len(self.seconds)

    def total(self, answers: int) -> float:
        """Seconds from a new model to that many answers. Calls that were not made count as warm."""
        made = self.seconds[:answers]
        return self.making + sum(made) + (answers * self.scale - len(made)) * self.warm


def settle(job: Job, seconds: float = SETTLED) -> list[float]:
    """Call `job` until its runs, waits apart, have taken that long and the last few are no waits. Gives every time."""
    times = [timed(job)[1]]
    while True:
        waits = Series(times).waits
        left = seconds - (sum(times) - sum(waits.values()))
        if left <= 0 and len(times) - max(waits) > _NEIGHBOURS:
            return times
        while True:
            times.append(timed(job)[1])
            left -= times[-1]
            if left <= 0:
                break


def timed(job: Job) -> tuple[Any, float]:
    """By the wall clock. The process's own lags by up to a tick for work on another thread, as JAX's and a sweep's."""
    began = time.perf_counter()
    result = job()
    return result, time.perf_counter() - began
