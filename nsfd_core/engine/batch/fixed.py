"""A fixed-step scheme on packs of members, which go through the grid together."""

from __future__ import annotations

import types

from nsfd_core.engine.batch.lanes import HANDED_BACK, Chunk, Indices
from nsfd_core.engine.batch.source import PackWriter, compile_packs, indexed, is_short
from nsfd_core.engine.codegen import block
from nsfd_core.engine.fixed import Grid
from nsfd_core.engine.stepper import Stepper
from nsfd_core.expr.graph import TIME, Expr, H
from nsfd_core.expr.numeric import Array
from nsfd_core.model.system import System

_KERNEL = '''
@jit(forceinline={inline})
def step(new, y, p, t, h, status):
    """Fills `new`, which may be `y`, and gives the status after this step."""
{step}
    return status


@jit(
    "void(int64[::1], float64[:, ::1], float64[:, ::1], int64[::1], float64[:, :, ::1], int64[::1], "
    "float64, float64, int64, int64[::1], float64[::1], int64)"
)
def march(members, parameters, states, statuses, out, stop, t0, h, first, marks, rests, column):
    """From step `first` on, storing the state that is each rest past its mark; the last mark only stops."""
    p, y, aside, room = packs({parameters}), packs({states}), packs({states}), packs(1)
    for base in range(0, len(members), WIDTH):
        here = members[base : base + WIDTH]
        for lane in range(WIDTH):
            member = here[min(lane, len(here) - 1)]
            put(room, 0, lane, float(statuses[member]))
            for j in range({parameters}):
                put(p, j, lane, parameters[member, j])
            for i in range({states}):
                put(y, i, lane, states[member, i])
        status, k = room[0], first
        for m in range(len(marks)):
            while k < marks[m]:
                if k % 1024 == 0 and (peek(stop) or not bits(status != {back})):
                    k = marks[-1]
                    break
                status = step(y, y, p, pack(t0 + k * h), pack(h), status)
                k += 1
            if m == len(rests):
                break
            for i in range({states}):
                aside[i] = y[i]
            if rests[m]:
                status = step(aside, aside, p, pack(t0 + k * h), pack(rests[m]), status)
                for i in range({states}):  # the scalar driver knows what to do about a dip between steps
                    status = where(aside[i] < 0.0, {back}, status)
            for lane in range(len(here)):
                for i in range({states}):
                    out[here[lane], i, column + m] = get(aside, i, lane)
        room[0] = status
        for lane in range(len(here)):
            statuses[here[lane]] = int(get(room, 0, lane))
            for i in range({states}):
                states[here[lane], i] = get(y, i, lane)
'''


class FixedLanes:
    def __init__(self, system: System, stepper: Stepper, grid: Grid, times: Array) -> None:
        self.grid, self.times, self.timing = grid, times, set[Expr]()
        self.kernel = system.remembered(("lanes", stepper), lambda: _kernel(system, stepper))

    def cover(self, chunk: Chunk, members: Indices, start: float, end: float, done: int, final: bool) -> int:
        for origin, h, first, last in self.grid.legs(start, end):
            marks, rests = self.grid.marks(self.times[done:], origin, h, first, last)
            self.kernel.march(
                members, chunk.p, chunk.y, chunk.status, chunk.out, chunk.stop, origin, h, first, marks, rests, done
            )
            done += len(rests)
        return done


def _kernel(system: System, stepper: Stepper) -> types.ModuleType:
    step, p = stepper.step, system.piecewise.p
    writer = PackWriter(indexed(system.y, "y") | indexed(p, "p") | {TIME: "t", H: "h"})
    new, errors, warnings = (
        writer.write(system.held(step.in_h(roots)))
        for roots in (step.updates or (), [c.condition for c in stepper.errors], [c.condition for c in step.warnings])
    )
    lines = [*writer.lines, *(f"n{i} = {value}" for i, value in enumerate(new))]
    lines += [f"status = where({met} & (status == 0.0), {k}, status)" for k, met in enumerate(warnings, 1)]
    lines += [f"status = where({met}, {HANDED_BACK}, status)" for met in errors]
    for i in range(len(new)):
        lines += [f"status = where(abs(n{i}) < math.inf, status, {HANDED_BACK})", f"new[{i}] = n{i}"]
    return compile_packs(
        _KERNEL.format(
            step=block(lines, 1), inline=is_short(lines, 2), states=len(new), parameters=len(p), back=HANDED_BACK
        )
    )
