"""All that a run holds, so that it can pause after any step and go on in another tier or with another method."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from nsfd_core.compiler.language import (
    Flag,
    Floats,
    Ints,
    Known,
    KnownInts,
    Real,
    Reals,
    Rows,
    Whole,
    flat,
    one_by_one,
    packed,
)
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record

# A run's status. From HAND_OVER on it needs Python, and a pack hands it back to be run alone. An error of the
# scheme's own is SCHEME_ERROR plus its number.
(
    IDLE, RUNNING, VACANT, FINISHED, HAND_OVER, FULL, REVIEW, REPLAN,
    BAD_EVENT, BAD_DELAY, CROWDED, ENDLESS, INACCURATE, NOT_FINITE, NEGATIVE, CHATTERING, UNRESOLVED, SCHEME_ERROR,
) = range(-1, 17)  # fmt: skip

# The first of a run's `values`. The parameters and the start follow them.
RTOL, FIRST_STOP, PARAMETERS = range(3)
HANDED_BACK = -1  # the note on a member that a pack could not finish

UNDERFLOW = 1e-300  # smaller values count as 0
RESOLUTION = 1e-290  # and the error in a value is held to no less than this
FADED = 1e-280  # so a value below this may have lost its digits


class Job(Record):
    """What the members share, and where their results go."""

    AGENDA: ClassVar[bool] = False  # whether it is an Agenda

    start: float
    end: float
    rtol: float
    atol: float
    h: float  # of fixed steps
    slack: float  # how far a time may miss a fixed step by rounding alone
    review: int  # the attempts after which a run first asks whether to go on
    budget: int  # the attempts left in this call

    stops: Floats  # see `Timeline.stops`
    times: Floats
    columns: int  # the number of times, or the room for them
    every_step: int  # whether the times are to be filled in
    out: Floats  # members × a run's rows × columns

    members: Ints
    count: int
    seated: int
    varied: Ints  # the places among a run's values in which members differ
    varied_count: int
    table: Floats  # members × varied
    notes: Ints  # for each member: twice the number of its warning, and 1 more if a state faded
    steps: int  # of the members that have finished


class Run(Record):
    size: Known
    starts: Known  # where the start is among the values; the switches follow it
    switches: Known
    events: Known
    tallies: Known  # the last so many states restart from 0 after each output
    settable: Known  # the parameters that events set. A run reads its own copies of them
    settable_at: Known
    origins: KnownInts  # of those copies
    set_at: Known  # where in `new` an event leaves them
    rows: Known  # of an output: the states, and then those
    signed: Known  # whether any state may be negative
    constants: Program  # works out the values that depend on the parameters alone
    copied: Known  # how many of those are needed in a second place
    copies: Ints  # from where and to where
    common_at: Known  # if the lanes share those places, where they begin
    jump: Program  # the state after event number h

    values: Reals
    y: Reals
    new: Reals
    signs: Reals  # 1 for a state that may be negative
    t: Real
    status: Whole
    member: Whole
    restarted: Flag  # since the last step, by the start, a breakpoint or a crossing
    steps: Whole
    attempts: Whole
    evaluations: Whole
    warning: Whole
    faded: Flag  # whether a state that could grow back has left the range of floats

    row: Whole  # of the next stop
    stop: Real
    event: Real
    done: Whole  # the outputs stored
    next_output: Real  # inf if that has to wait for the stop


def work_out_constants(run: Run) -> None:
    run.constants(run.values, run.values, run.y, run.t, 0.0)
    if packed() and run.common_at:
        with one_by_one():
            for k in range(run.copied):
                flat(run.values[run.common_at :])[run.copies[2 * k + 1] - run.common_at] = run.values[run.copies[2 * k]]
    else:
        for k in range(run.copied):
            run.values[run.copies[2 * k + 1]] = run.values[run.copies[2 * k]]


def amount(run: Run, i: int, value: Real) -> Real:
    """A value of that state as the rules on signs see it: its size, if it may be negative."""
    return (abs(value) if run.signs[i] > 0.0 else value) if run.signed else value


class AdaptiveRun(Run):
    forced: Known  # the number of parts of the rates that depend on t alone
    forcing_at: Known
    longest_at: Known
    pulses: Known  # whether anything in t could hide between the stages of a step
    exposed: KnownInts  # the states that a flow which runs backwards could take below 0
    exposed_count: Known
    forcing: Program
    rates: Program  # reads the forcing from the values
    jittered: Program  # the rates, rounded otherwise
    hidden: Program  # whether a step from t by h could pass over a pulse

    slope: Reals
    new_slope: Reals
    x: Reals  # a stage's state
    error: Reals
    noise: Reals
    floor: Reals  # under the size that a state rising from 0 is taken to have
    regrows: Reals  # 1 for a state that could grow back from a trace
    terms: Rows  # of the interpolant

    stale: Flag  # whether the modes and the slope are yet to be worked out
    lag: Real  # time that has passed but is too short to change t
    step: Real  # the size to try next
    allowed: Real  # the size that the last error would have allowed
    shrink: Real  # halves with each rejection in a row
    landing: Real  # a time on which a step has to end
    reach: Real  # the longest step for which the interpolant should be good enough
    scale: Real  # the largest start
    least: Real  # the floor under an empty state
    stiffness: Real  # the evidence for the other method
    changes: Real  # of method
    review: Whole
    idle: Whole  # attempts since the run last got anywhere
    frozen: Whole  # rejections since a step last changed t
    why: Whole  # the last rejection was for

    gaps: Known
    alert_at: Known
    modes: Program
    gap_values: Program  # each gap, then the size of the terms of each
    gap_bounds: Program  # between the times t and h: the least of each gap, then the least and most of its slope
    watched: Ints  # the states that the gaps read
    watched_count: int
    grazed: Ints  # for each gap, the number of the warning if it closes by no more than the tolerance; or 0
    before: Reals
    after: Reals
    bounds: Reals
    level: Reals  # 1 for a gap that has stayed at 0, to the tolerance, in this step
    box: Reals  # the least and most of each state, then of its slope
    powers: Reals
    limit: Real  # on the next attempt alone
    crossed: Real  # when a mode last changed
    chatter: Whole  # how many changes have come in quick succession


class Stepper(Record):
    """A way of taking steps, with what it needs for them."""

    FIRST: ClassVar[bool] = True  # whether runs start with it

    def reset(self, run: Run) -> None:
        """Make ready for a new member."""

    def foresee(self, run: Run, job: Any) -> float:
        """A time to stop at for the sake of an Agenda's conditions, unless the steps find their changes themselves."""
        return math.inf

    def advance(self, run: Run, job: Job) -> None:
        """Try to get nearer the next stop, in the lanes that are running and short of it, and charge the budget."""
        raise NotImplementedError
