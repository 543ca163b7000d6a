"""The past that a run with delays keeps, and what it asks of the steps. `compiler/past.py` has its layout.

A jump in a state, or in one of its derivatives, comes back after each delay in the next higher derivative. Adaptive
steps end on those breakpoints, up to the derivative that their order could notice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler import past
from nsfd_core.compiler.language import Floats, Real, Reals, Rows, at_address, one_by_one
from nsfd_core.compiler.past import BEGINS, COEFFICIENTS, LONGEST_STEP, NEWEST, OLDEST, PACE, SMOOTHNESS, place
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import address
from nsfd_core.expr.graph import ONE, PAST, ZERO, Expr, walk
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.integrate.state import AdaptiveRun, History, Job, Run
from nsfd_core.integrate.values import Values
from nsfd_core.model.memory.delays import Sources
from nsfd_core.model.system import System

_SMOOTH = 99.0  # the derivative that jumps at the start of a segment, if none does
_HIGHEST_FOLLOWED = 7  # the derivative up to which a jump makes a breakpoint
_MOST_BREAKPOINTS = 200  # that one jump may lead to
_LONGEST_RATIO = 6.0  # of a step to an earlier one whose past it reads. A longer one could pass over a pulse unseen
_FIRST_CAPACITY = 64


def history_records(
    system: System,
    values: Values,
    formulas: Sequence[Expr],
    degree: int,
    fixed: bool = False,
    flows: int = 0,
    may_dip: bool = False,
) -> Callable[[int], History | None]:
    """What makes the record of a run whose programs work out the `formulas` and those of the system.

    A scheme that is not positive `may_dip` below 0.
    """
    if PAST not in values.given:
        return lambda lanes: None
    sources, shown = Sources(system), list(system.recorded.values())
    events = [formula for event in system.events for formula in event.formulas]
    rates = [*system.rhs, *(flow.rate for flow in system.written_flows or ())]
    reads = [node for node in walk([*rates, *events, *shown, *formulas]) if node.op in ("past", "past_mean")]
    read = sorted(
        {int(node.args[1].value) for node in reads} | {*range(sources.first_flow, sources.first_flow + flows)}
    )
    delays = list(dict.fromkeys(node.args[-1] for node in reads))
    states = [k for k in read if k < len(system.y)]
    held = [k for k in read if len(system.y) <= k < sources.first_flow]
    at = values.given[PAST][1]
    held_at = [at + 2 if k == sources.before_start else values.given[sources.names[k]][1] for k in held]

    header = np.zeros(past.SOURCES + 2 * (sources.first_flow + flows))
    header[[past.FIRST, past.STRIDE, past.DEGREE]] = len(header), COEFFICIENTS + len(read) * (degree + 1), degree
    header[[past.CAPACITY, past.OVERLAP]] = _FIRST_CAPACITY, past.FIXED * fixed
    for column, k in enumerate(read):
        kind = past.NO_STATE if k >= len(system.y) else past.SIGNED if may_dip or k in system.signed else past.AMOUNT
        header[past.SOURCES + 2 * k :][:2] = COEFFICIENTS + column * (degree + 1), kind
    before = [ONE if k == sources.before_start else sources.constant_history(k) for k in [*states, *held]]
    followed = max(
        k for k in range(1, _HIGHEST_FOLLOWED + 1) if k == 1 or _breakpoints(len(delays), k) <= _MOST_BREAKPOINTS
    )
    fields: dict[str, Any] = {
        "at": at, "degree": degree, "delays": len(delays), "followed": followed, "flows": flows,
        "moving": len(states), "held": len(held), "given": len(delays) + len(before), "last": len(system.y),
        "places": [*states, *held_at],
        "shown": len(shown), "shown_sources": [int(node.args[1].value) for node in shown],
        "shown_delays": [delays.index(node.args[-1]) for node in shown],
    }  # fmt: skip
    fields = {name: np.array(own, np.int64) if type(own) is list else own for name, own in fields.items()}
    outputs = exact_zeros([*delays, *(own or ZERO for own in before)], system.p)
    fields["set_up"] = Program(dict(enumerate(outputs)), values.given, seldom=True)  # it runs before all else
    size = len(header) + _FIRST_CAPACITY * int(header[past.STRIDE])
    return lambda lanes: History(lanes, rings=np.tile(np.pad(header, (0, size - len(header))), (lanes, 1)), **fields)


def _breakpoints(delays: int, generations: int) -> int:
    """How many one jump leads to: the sums of up to so many of the delays."""
    return math.comb(delays + generations, generations)


def attach(run: Run) -> None:
    """Tell the programs where each lane's buffer is."""
    rings = run.history.rings.reshape(run.lanes, -1)
    run.values[run.history.at] = [address(ring) for ring in rings] if run.lanes > 1 else address(rings)


def make_room(run: Run) -> None:
    """Double the buffers, if one is nearly full."""
    rings = run.history.rings.reshape(run.lanes, -1)
    first, capacity = (int(rings[0, k]) for k in (past.FIRST, past.CAPACITY))
    if (rings[:, NEWEST] - rings[:, OLDEST]).max() + 4 > capacity:
        run.history.floats[run.history.slots["full"] :][: run.lanes] = 0.0
        remedy = (
            "That memory would hold the past steps that the delay needs. Use a larger h or rtol, or a shorter delay."
        )
        check_memory(2 * rings.size, remedy)
        rings = np.hstack([rings, rings[:, first:]])  # segment k is then in both places that it could have
        rings[:, past.CAPACITY], run.history.rings = 2 * capacity, rings
        attach(run)


def ring_of(run: Run) -> Floats:
    """The buffer of one lane. So it is for use within `one_by_one`, as are the private functions below."""
    return at_address(run.values[run.history.at])


def _column(run: Run, at: int, c: int) -> int:
    return at + COEFFICIENTS + c * (run.history.degree + 1)


def _now(run: Run, c: int) -> float:
    own = run.history
    return run.y[own.places[c]] if c < own.moving else run.values[own.places[c]]


def _newest_of_length(run: Run, h: float) -> int:
    """Give the segment of the step in hand that length, and say where it is."""
    ring = ring_of(run)
    at = place(ring, int(ring[NEWEST]))
    ring[at + PACE] = 1.0 / h
    return at


def _start_segment(run: Run, k: int, t: float) -> None:
    """Make it the newest, with each source standing at its present value."""
    own, ring = run.history, ring_of(run)
    at, ring[NEWEST], ring[place(ring, k + 1)] = place(ring, k), k, math.inf
    ring[at + BEGINS], ring[at + PACE], ring[at + SMOOTHNESS], ring[at + LONGEST_STEP] = t, 0.0, _SMOOTH, math.inf
    for j in range(COEFFICIENTS, int(ring[past.STRIDE])):
        ring[at + j] = 0.0
    for c in range(own.moving + own.held):
        ring[_column(run, at, c)] = _now(run, c)


def begin_history(run: Run) -> None:
    """For a new member, whose start is in place."""
    own, run.values[run.history.at + 1] = run.history, run.t
    own.set_up(own.given, run.values, run.y, run.t, 0.0)
    own.shortest, own.longest, own.passes, own.full = math.inf, 0.0, 0.0, False
    for j in range(own.delays):
        own.shortest = min(own.shortest, own.given[j] if own.given[j] > 0.0 else math.inf)
        own.longest = max(own.longest, own.given[j])
    with one_by_one():
        ring = ring_of(run)
        ring[OLDEST], ring[past.PRESENT], ring[past.ORIGIN] = 0.0, run.t, abs(run.t)
        ring[past.OVERLAP] = min(ring[past.OVERLAP], 0.0)
        _start_segment(run, 0, past.LONG_AGO)
        _start_segment(run, 1, run.t)
        for c in range(own.moving + own.held):
            before = ring[_column(run, place(ring, 0), c)] = own.given[own.delays + c]
            if before != _now(run, c):
                ring[place(ring, 1) + SMOOTHNESS] = 0.0


def open_step(run: Run, t: Real) -> None:
    """A step begins here. Note whether an event has made a source jump, or a restart may have made its slope jump."""
    own = run.history
    with one_by_one():
        ring = ring_of(run)
        at, ring[past.PRESENT] = place(ring, int(ring[NEWEST])), t
        smoothness = min(ring[at + SMOOTHNESS], 1.0 if run.restarted else _SMOOTH)
        for c in range(own.moving + own.held):
            smoothness = smoothness if ring[_column(run, at, c)] == _now(run, c) else 0.0
            ring[_column(run, at, c)] = _now(run, c)
        ring[at + SMOOTHNESS] = smoothness


def close_step(run: Run, t: Real) -> None:
    """The state has got to this time. Drop what no delay can reach, and note whether room is short."""
    own = run.history
    with one_by_one():
        ring = ring_of(run)
        k = int(ring[NEWEST])
        if t > ring[place(ring, k)]:
            _start_segment(run, k + 1, t)
            oldest, needed = int(ring[OLDEST]), t - own.longest - 4.0 * past.slack(ring, t, own.longest)
            while oldest < k and ring[place(ring, oldest + 1)] < needed:
                oldest += 1
            ring[OLDEST], own.full = oldest, k + 5 - oldest > ring[past.CAPACITY]
        else:  # the step was too short to change t
            for c in range(own.moving):
                ring[_column(run, place(ring, k), c)] = _now(run, c)


def record_line(run: AdaptiveRun, h: Real) -> None:
    """Take the state to go on through the step in hand at the slope with which it begins."""
    own = run.history
    with one_by_one():
        ring, at = ring_of(run), _newest_of_length(run, h)
        for c in range(own.moving):
            for power in range(1, own.degree + 1):
                ring[_column(run, at, c) + power] = h * run.slope[own.places[c]] if power == 1 else 0.0


def record_fixed(run: Run, results: Reals, moved: int, slopes: Rows, h: Real) -> None:
    """A fixed step, as a line or as Hermite's cubic. The `results` are the next state, and from `moved` on amounts."""
    own = run.history
    with one_by_one():
        ring, at = ring_of(run), _newest_of_length(run, h)
        for c in range(own.moving):
            first, i = _column(run, at, c), own.places[c]
            change = ring[first + 1] = results[i] - run.y[i]
            if own.degree > 1:
                early, late = h * slopes[0][i] - change, h * slopes[1][i] - change
                ring[first + 1], ring[first + 2], ring[first + 3] = change + early, -2.0 * early - late, early + late
        for j in range(own.flows):
            ring[_column(run, at, own.moving + own.held + j)] = results[moved + j]


def record_interpolant(run: AdaptiveRun, job: Job, terms: int, h: Real) -> None:
    """Write the interpolant of the step in hand in powers of the share of the step."""
    own = run.history
    with one_by_one():
        ring, at, curved = ring_of(run), _newest_of_length(run, h), False
        for c in range(own.moving):
            first, i = _column(run, at, c) + 1, own.places[c]
            for power in range(own.degree):
                ring[first + power] = 0.0
            ring[first] = run.terms[terms - 1][i]
            for k in range(terms - 2, -1, -1):  # multiply by x or by 1 - x, as `interpolate` does
                for power in range(terms - 1 - k, 0, -1):
                    lower = ring[first + power - 1]
                    ring[first + power] = lower if k & 1 else ring[first + power] - lower
                ring[first] = run.terms[k][i] + (0.0 if k & 1 else ring[first])
                curved |= abs(run.terms[k + 1][i]) > job.rtol * max(abs(run.y[i]), abs(run.new[i])) + job.atol
        ring[at + LONGEST_STEP] = _LONGEST_RATIO * h if curved else math.inf


def look_back(run: AdaptiveRun, wanted: Real) -> None:
    """Find the next `breakpoint` within a step of about that length, and the `reach` that the past allows it."""
    own = run.history
    with one_by_one():
        ring = ring_of(run)
        own.breakpoint, own.jump, own.reach = math.inf, _SMOOTH, 1.05 * wanted
        own.slack = past.slack(ring, abs(run.t) + wanted, own.longest)
        for j in range(own.delays):
            delay = own.given[j]
            k = past.find(ring, run.t - delay + past.slack(ring, run.t, delay)) + 1
            while ring[place(ring, k)] + delay < min(run.t + own.reach, own.breakpoint) + own.slack:
                at = place(ring, k)
                time, jump = ring[at + BEGINS] + delay, ring[at + SMOOTHNESS] + 1.0
                if jump <= own.followed:
                    close = past.slack(ring, time, delay)
                    if time < own.breakpoint - close:
                        own.breakpoint, own.jump = time, jump
                    elif time < own.breakpoint + close:
                        own.jump = min(own.jump, jump)
                if k < ring[NEWEST]:
                    own.reach = min(own.reach, max(time - run.t, ring[at + LONGEST_STEP]))
                k += 1
        own.slack = past.slack(ring, min(own.breakpoint, run.t + wanted), own.longest)


def pass_breakpoint(run: AdaptiveRun) -> None:
    """If the step has ended on one, hand it on. Where the rates jump, the run restarts."""
    own = run.history
    if run.t >= own.breakpoint - 2.0 * own.slack:
        with one_by_one():
            ring = ring_of(run)
            at = place(ring, int(ring[NEWEST]))
            ring[at + SMOOTHNESS] = min(ring[at + SMOOTHNESS], own.jump)
        if own.jump <= 1.0:
            run.restarted = True
            if run.queue:
                run.stop = run.t


def set_overlap(run: AdaptiveRun, length: Real) -> None:
    with one_by_one():
        ring_of(run)[past.OVERLAP] = length
