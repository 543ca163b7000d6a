"""The stored past of a run with delays, and the breakpoints that follow from it.

The past is a ring buffer with one *segment*, a set of polynomials, for each step. `compiler/past.py` gives its layout.
A jump in a state or one of its derivatives recurs after each delay, as a jump in the next higher derivative. Adaptive
steps end at those breakpoints, up to the derivative that the method's order could notice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler import past
from nsfd_core.compiler.language import Floats, Real, Reals, Rows, at_address, one_by_one
from nsfd_core.compiler.past import COEFFICIENTS, INVERSE_LENGTH, LONGEST_STEP, NEWEST, OLDEST, SMOOTHNESS, place
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import address
from nsfd_core.expr.graph import ONE, PAST, ZERO, Expr, walk
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.integrate.state import AdaptiveRun, History, Job, Run
from nsfd_core.integrate.values import ValueLayout
from nsfd_core.model.memory.delays import PastQuantities
from nsfd_core.model.system import System

_SMOOTH = 99.0  # a segment's SMOOTHNESS is the order of the derivative that jumps at its start, or this if none
_HIGHEST_FOLLOWED = 7  # a jump in a derivative above this order makes no breakpoint
_MOST_BREAKPOINTS = 200  # fewer derivatives are followed if one jump would cause more breakpoints than this
_LONGEST_RATIO = 6.0  # a step over this many times as long as a past step that it reads could miss a pulse
_FIRST_CAPACITY = 64  # the number of segments that a new ring buffer holds


def history_records(
    system: System,
    values: ValueLayout,
    formulas: Sequence[Expr],
    degree: int,
    fixed: bool = False,
    flows: int = 0,
    may_dip: bool = False,
) -> Callable[[int], History | None]:
    """A function that makes the `History` record for a number of lanes, or gives None if there are no delays.

    The record stores whatever the system and the extra `formulas` read from the past, as polynomials of this `degree`.
    `flows` is the number of amounts that a `fixed` step stores. `may_dip` says that the scheme can make states
    negative. With d delays, one jump causes comb(d + k, k) breakpoints in the first k derivatives, which limits the
    number of derivatives that are followed.
    """
    if PAST not in values.given:
        return lambda lanes: None
    sources, shown = PastQuantities(system), list(system.recorded.values())
    events = [formula for event in system.events for formula in event.formulas]
    rates = [*system.rhs, *(flow.rate for flow in system.written_flows or ())]
    reads = [node for node in walk([*rates, *events, *shown, *formulas]) if node.op in ("past", "past_mean")]
    sources_read = {int(node.args[1].value) for node in reads}
    read = sorted(sources_read.union(range(sources.first_flow, sources.first_flow + flows)))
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
    orders = range(1, _HIGHEST_FOLLOWED + 1)
    followed = max((k for k in orders if math.comb(len(delays) + k, k) <= _MOST_BREAKPOINTS), default=1)
    fields: dict[str, Any] = {
        "at": at, "degree": degree, "delays": len(delays), "followed": followed, "flows": flows,
        "moving": len(states), "held": len(held), "given": len(delays) + len(before), "last": len(system.y),
        "places": [*states, *held_at],
        "shown": len(shown), "shown_sources": [int(node.args[1].value) for node in shown],
        "shown_delays": [delays.index(node.args[-1]) for node in shown],
    }  # fmt: skip
    fields = {name: np.array(value, np.int64) if type(value) is list else value for name, value in fields.items()}
    outputs = exact_zeros([*delays, *(value or ZERO for value in before)], system.p)
    fields["set_up"] = Program(dict(enumerate(outputs)), values.given, seldom=True)  # runs before the constants
    size = len(header) + _FIRST_CAPACITY * int(header[past.STRIDE])
    return lambda lanes: History(lanes, rings=np.tile(np.pad(header, (0, size - len(header))), (lanes, 1)), **fields)


def attach(run: Run) -> None:
    """Put the address of each lane's buffer into `run.values`, where programs find it."""
    rings = run.history.rings.reshape(run.lanes, -1)
    run.values[run.history.at] = [address(ring) for ring in rings] if run.lanes > 1 else address(rings)


def grow_history(run: Run) -> None:
    """Double the capacity of the ring buffers if any of them is nearly full."""
    rings = run.history.rings.reshape(run.lanes, -1)
    first, capacity = (int(rings[0, k]) for k in (past.FIRST, past.CAPACITY))
    if (rings[:, NEWEST] - rings[:, OLDEST]).max() + 4 > capacity:
        run.history.floats[run.history.slots["full"] :][: run.lanes] = 0.0
        remedy = "That memory would hold the steps within one delay. Use a larger h or rtol, or a shorter delay."
        check_memory(2 * rings.size, remedy)
        rings = np.hstack([rings, rings[:, first:]])  # with two copies, each segment is at its new index too
        rings[:, past.CAPACITY], run.history.rings = 2 * capacity, rings
        attach(run)


def ring_of(run: Run) -> Floats:
    """The ring buffer of the current lane. Call this, and the private functions below, only within `one_by_one`."""
    return at_address(run.values[run.history.at])


def _column(run: Run, at: int, c: int) -> int:
    """The index of the polynomial of stored quantity c, in the segment that begins at the index `at`."""
    return at + COEFFICIENTS + c * (run.history.degree + 1)


def _now(run: Run, c: int) -> float:
    """The present value of stored quantity c."""
    history = run.history
    return run.y[history.places[c]] if c < history.moving else run.values[history.places[c]]


def _newest_of_length(run: Run, h: float) -> int:
    """Set the length of the current step's segment to h, and return the segment's index in the buffer."""
    ring = ring_of(run)
    at = place(ring, int(ring[NEWEST]))
    ring[at + INVERSE_LENGTH] = 1.0 / h
    return at


def _start_segment(run: Run, k: int, t: float) -> None:
    """Start segment k at time t as the newest, with each stored quantity constant at its present value."""
    history, ring = run.history, ring_of(run)
    at, ring[NEWEST], ring[place(ring, k + 1)] = place(ring, k), k, math.inf
    ring[at + past.BEGINS], ring[at + INVERSE_LENGTH] = t, 0.0
    ring[at + SMOOTHNESS], ring[at + LONGEST_STEP] = _SMOOTH, math.inf
    for j in range(COEFFICIENTS, int(ring[past.STRIDE])):
        ring[at + j] = 0.0
    for c in range(history.moving + history.held):
        ring[_column(run, at, c)] = _now(run, c)


def begin_history(run: Run) -> None:
    """Initialise the history of a new member, whose initial values are already in `run.y`."""
    history, run.values[run.history.at + 1] = run.history, run.t
    history.set_up(history.given, run.values, run.y, run.t, 0.0)
    history.shortest, history.longest, history.passes, history.full = math.inf, 0.0, 0.0, False
    for j in range(history.delays):
        history.shortest = min(history.shortest, history.given[j] if history.given[j] > 0.0 else math.inf)
        history.longest = max(history.longest, history.given[j])
    with one_by_one():
        ring = ring_of(run)
        ring[OLDEST], ring[past.PRESENT], ring[past.ORIGIN] = 0.0, run.t, abs(run.t)
        ring[past.OVERLAP] = min(ring[past.OVERLAP], 0.0)
        _start_segment(run, 0, past.LONG_AGO)
        _start_segment(run, 1, run.t)
        for c in range(history.moving + history.held):
            before = ring[_column(run, place(ring, 0), c)] = history.given[history.delays + c]
            if before != _now(run, c):
                ring[place(ring, 1) + SMOOTHNESS] = 0.0


def open_step(run: Run, t: Real) -> None:
    """Begin a step at t. Record whether an event has made a stored quantity jump, or a restart its derivative."""
    history = run.history
    with one_by_one():
        ring = ring_of(run)
        at, ring[past.PRESENT] = place(ring, int(ring[NEWEST])), t
        smoothness = min(ring[at + SMOOTHNESS], 1.0 if run.restarted else _SMOOTH)
        for c in range(history.moving + history.held):
            smoothness = smoothness if ring[_column(run, at, c)] == _now(run, c) else 0.0
            ring[_column(run, at, c)] = _now(run, c)
        ring[at + SMOOTHNESS] = smoothness


def close_step(run: Run, t: Real) -> None:
    """End the step at t. Drop the segments older than the longest delay, and note whether the buffer is nearly full."""
    history = run.history
    with one_by_one():
        ring = ring_of(run)
        k = int(ring[NEWEST])
        if t > ring[place(ring, k)]:
            _start_segment(run, k + 1, t)
            oldest, needed = int(ring[OLDEST]), t - history.longest - 4.0 * past.slack(ring, t, history.longest)
            while oldest < k and ring[place(ring, oldest + 1)] < needed:
                oldest += 1
            ring[OLDEST], history.full = oldest, k + 5 - oldest > ring[past.CAPACITY]
        else:  # the step was too short to change t
            for c in range(history.moving):
                ring[_column(run, place(ring, k), c)] = _now(run, c)


def record_line(run: AdaptiveRun, h: Real) -> None:
    """Store a first guess for the current step: a straight line with the slope `run.dydt`."""
    history = run.history
    with one_by_one():
        ring, at = ring_of(run), _newest_of_length(run, h)
        for c in range(history.moving):
            for power in range(1, history.degree + 1):
                ring[_column(run, at, c) + power] = h * run.dydt[history.places[c]] if power == 1 else 0.0


def record_fixed(run: Run, results: Reals, moved: int, dydt: Rows, h: Real) -> None:
    """Store a fixed step as a straight line, or as a cubic Hermite polynomial with the end derivatives `dydt`.

    `results` holds the next state and, from the index `moved` on, the amounts that the delayed flows moved.
    """
    history = run.history
    with one_by_one():
        ring, at = ring_of(run), _newest_of_length(run, h)
        for c in range(history.moving):
            first, i = _column(run, at, c), history.places[c]
            change = ring[first + 1] = results[i] - run.y[i]
            if history.degree > 1:
                early, late = h * dydt[0][i] - change, h * dydt[1][i] - change
                ring[first + 1], ring[first + 2], ring[first + 3] = change + early, -2.0 * early - late, early + late
        for j in range(history.flows):
            ring[_column(run, at, history.moving + history.held + j)] = results[moved + j]


def record_interpolant(run: AdaptiveRun, job: Job, terms: int, h: Real) -> None:
    """Store the current step's interpolant, expanded in powers of the fraction x of the step."""
    history = run.history
    with one_by_one():
        ring, at, curved = ring_of(run), _newest_of_length(run, h), False
        for c in range(history.moving):
            first, i = _column(run, at, c) + 1, history.places[c]
            for power in range(history.degree):
                ring[first + power] = 0.0
            ring[first] = run.terms[terms - 1][i]
            for k in range(terms - 2, -1, -1):  # multiply by x or by 1 - x, as `interpolate` does
                for power in range(terms - 1 - k, 0, -1):
                    lower = ring[first + power - 1]
                    ring[first + power] = lower if k & 1 else ring[first + power] - lower
                ring[first] = run.terms[k][i] + (0.0 if k & 1 else ring[first])
                curved |= abs(run.terms[k + 1][i]) > job.rtol * max(abs(run.y[i]), abs(run.new[i])) + job.atol
        ring[at + LONGEST_STEP] = _LONGEST_RATIO * h if curved else math.inf


def find_breakpoint(run: AdaptiveRun, wanted: Real) -> None:
    """Set the history's `breakpoint`, `jump` and `max_step` for a step of about the size `wanted`."""
    history = run.history
    with one_by_one():
        ring = ring_of(run)
        history.breakpoint, history.jump, history.max_step = math.inf, _SMOOTH, 1.05 * wanted
        history.slack = past.slack(ring, abs(run.t) + wanted, history.longest)
        for j in range(history.delays):
            delay = history.given[j]
            k = past.find(ring, run.t - delay + past.slack(ring, run.t, delay)) + 1
            while ring[place(ring, k)] + delay < min(run.t + history.max_step, history.breakpoint) + history.slack:
                at = place(ring, k)
                time, jump = ring[at + past.BEGINS] + delay, ring[at + SMOOTHNESS] + 1.0
                if jump <= history.followed:
                    close = past.slack(ring, time, delay)
                    if time < history.breakpoint - close:
                        history.breakpoint, history.jump = time, jump
                    elif time < history.breakpoint + close:
                        history.jump = min(history.jump, jump)
                if k < ring[NEWEST]:
                    history.max_step = min(history.max_step, max(time - run.t, ring[at + LONGEST_STEP]))
                k += 1
        history.slack = past.slack(ring, min(history.breakpoint, run.t + wanted), history.longest)


def pass_breakpoint(run: AdaptiveRun) -> None:
    """If the step ended at a breakpoint, record the jump there so that it recurs after each delay.

    If the right-hand side itself jumps there, the run restarts.
    """
    history = run.history
    if run.t >= history.breakpoint - 2.0 * history.slack:
        with one_by_one():
            ring = ring_of(run)
            at = place(ring, int(ring[NEWEST]))
            ring[at + SMOOTHNESS] = min(ring[at + SMOOTHNESS], history.jump)
        if history.jump <= 1.0:
            run.restarted = True
            if run.queue:
                run.stop = run.t


def set_overlap(run: AdaptiveRun, length: Real) -> None:
    """Tell the programs the length of a step that reads its own interpolant, or 0 for any other step."""
    with one_by_one():
        ring_of(run)[past.OVERLAP] = length
