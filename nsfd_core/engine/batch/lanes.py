"""What the vector drivers share: a chunk of members, taken from one breakpoint to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nsfd_core.engine.timeline import Timeline
from nsfd_core.expr.graph import TIME, Expr
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.system import System

Indices = NDArray[np.int64]

# A member's status: 0, the number of a warning, or that the scalar driver is to run it from the start.
HANDED_BACK = -1


@dataclass(frozen=True, eq=False)
class Chunk:
    """One row for each member. `p` has the parameters of `system.piecewise`; the kernels change `y` and `h`."""

    p: Array
    y: Array
    h: Array
    status: Indices
    out: Array
    stop: Indices  # the kernels return as soon as its one item is not 0

    def remaining(self, members: Indices) -> Indices:
        """Those that are not handed back."""
        return members[self.status[members] != HANDED_BACK] if self.status.any() else members


class Driver(Protocol):
    timing: set[Expr]  # symbols on which the members of one call must agree, beside those that move a breakpoint

    def cover(self, chunk: Chunk, members: Indices, start: float, end: float, done: int, final: bool) -> int:
        """Take `members` from start to end, storing the outputs before the end from number `done` on.

        If it is `final`, nothing happens at the end, so those there may be stored too. Returns how many now are.
        """


def follow(driver: Driver, system: System, timeline: Timeline, chunk: Chunk, members: Indices) -> None:
    """Run `members`, which all have this timeline."""
    done, own = 0, len(system.p)
    for k, edge in enumerate(timeline.edges):
        for number in timeline.events.get(k, ()):
            _apply_event(system, number, edge, chunk, members)
        members = chunk.remaining(members)
        if chunk.stop[0] or not members.size:
            return
        if k < len(timeline.parameters):
            if system.switches:
                chunk.p[members, own:] = timeline.parameters[k][own:]
            final = k + 2 == len(timeline.edges) and k + 1 not in timeline.events
            done = driver.cover(chunk, members, edge, timeline.edges[k + 1], done, final)
    if done < chunk.out.shape[2]:
        chunk.out[members, :, done:] = chunk.y[members, :, None]


def _apply_event(system: System, number: int, t: float, chunk: Chunk, members: Indices) -> None:
    changes = system.events[number].changes
    values = dict(zip(system.p, chunk.p[members].T.copy(), strict=False))
    values |= dict(zip(system.y, chunk.y[members].T.copy(), strict=True))
    for i, value in zip(changes, evaluate(changes.values(), values | {TIME: t}), strict=True):
        chunk.y[members, i] = value
        new = chunk.y[members, i]
        chunk.status[members[~((new >= 0) & (new < np.inf))]] = HANDED_BACK
