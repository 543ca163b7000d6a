"""All that a run holds, so that it can pause after any step and go on in another tier or with another method."""

from __future__ import annotations

from typing import ClassVar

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
from nsfd_core.integrate.events.records import Divisors, EventQueue, LockedSigns

# A run's status. From HAND_OVER on it needs Python, and a pack hands it back to be run alone. An error of the
# scheme's own is SCHEME_ERROR plus its number.
(
    IDLE, RUNNING, VACANT, FINISHED, HAND_OVER, FULL, REVIEW, REPLAN, NO_MODE,
    BAD_EVENT, BAD_DELAY, CROWDED, ENDLESS, INACCURATE, NOT_FINITE, NEGATIVE, CHATTERING, UNRESOLVED, POLE,
    SCHEME_ERROR,
) = range(-1, 19)  # fmt: skip

# The first of a run's `values`. The parameters and the start follow them.
RTOL, FIRST_STOP, PARAMETERS = range(3)
HANDED_BACK = -1  # the note on a member that a pack could not finish

UNDERFLOW = 1e-300  # smaller values count as 0
RESOLUTION = 1e-290  # and the error in a value is held to no less than this
FADED = 1e-280  # so a value below this may have lost its digits


class Job(Record):
    """What the members share, and where their results go."""

    start: float
    end: float
    rtol: float
    atol: float
    h: float  # of fixed steps
    slack: float  # how far a time may miss a fixed step by rounding alone
    review: int  # the attempts after which a run first asks whether to go on
    allowance: int  # the attempts in one call of the kernel
    budget: int  # those that are left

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


class History(Record):
    """The past of a run with delays: see history.py."""

    at: Known  # where among the run's values the address of its buffer is. The first time follows, and then a 0
    rings: Floats  # the buffers of all lanes
    degree: Known
    moving: Known  # how many states it keeps
    held: Known  # how many values it keeps after them
    flows: Known  # and how many amounts after those
    places: KnownInts  # of those states and values
    delays: Known
    set_up: Program
    given: Reals  # the delays, and then what the states and values were before the start
    shortest: Real  # of the delays above 0
    longest: Real
    full: Flag
    shown: Known  # how many delayed values an output holds
    shown_sources: Ints
    shown_delays: Ints

    # For adaptive steps.
    followed: Known  # the highest derivative whose jumps are breakpoints
    breakpoint: Real
    jump: Real  # the lowest derivative that may jump there
    slack: Real  # the rounding error of that time
    reach: Real
    passes: Real  # how often the step in hand has been tried, if it is longer than a delay
    last: Reals  # the result of its last pass
    change: Real  # from the one before, as a share of the tolerance


class Transits(Record):
    """The states that are integrals of the past: see transits.py."""

    count: Known
    states: KnownInts
    firsts: KnownInts  # of each one's own among the `receivers`
    receivers: KnownInts
    facts_of: Program
    facts: Reals  # rows of `count`: the least age of what each holds, the greatest, and the rate of decay; or NaN
    shares: Known  # where the facts go on with how much each receiver gets of a unit that leaves
    inflows_of: Program  # what came in at the age h, and is still there
    inflows: Reals
    sums: Reals
    peak: Reals  # since it was last corrected
    rest: Reals  # what it holds besides the integral, once its first window has passed
    edge: Real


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
    shown: Known  # the first so many states are in an output
    rows: Known  # of an output: those states, any delayed values, and then the parameters that events set
    signed: Known  # whether any state may be negative
    constants: Program  # works out the values that depend on the parameters alone
    copied: Known  # how many of those are needed in a second place
    copies: Ints  # from where and to where
    common_at: Known  # if the lanes share those places, where they begin
    jump: Program  # the state after event number h

    values: Reals
    y: Reals
    new: Reals
    may_be_negative: Reals  # 1 for each signed state
    t: Real
    lag: Real  # time that has passed but is too short to change t
    status: Whole
    member: Whole
    restarted: Flag  # since the last step, by the start, a breakpoint or a root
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

    signs: LockedSigns
    queue: EventQueue
    poles: Divisors
    history: History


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
    return (abs(value) if run.may_be_negative[i] > 0.0 else value) if run.signed else value


class StepControl(Record):
    """What sets the length of the next step."""

    step: Real  # the length to try
    allowed: Real  # the length that the last error would have allowed
    shrink: Real  # halves with each rejection in a row
    landing: Real  # a time on which a step has to end
    reach: Real  # the longest step for which the interpolant should be good enough
    limit: Real  # on the next attempt alone


class Progress(Record):
    """What shows that a run should change its method, or give up."""

    stiffness: Real  # the evidence for the other method
    changes: Real  # of method
    review: Whole  # the number of attempts at which Python next judges whether the run can finish
    idle: Whole  # attempts since the run last got anywhere
    frozen: Whole  # rejections since a step last changed t
    why: Whole  # the status that explains the last rejection


class TimeDependence(Record):
    """See `Forcing`."""

    count: Known  # of the parts of the rates that depend on t alone
    at: Known  # where among the run's values those are
    longest_at: Known
    pulses: Known  # whether anything in t could hide between the stages of a step
    parts_of: Program
    hidden: Program  # whether a step from t by h could pass over a pulse


class NearZero(Record):
    """What it takes to follow a state to or from 0."""

    exposed: KnownInts  # the states that a flow which runs backwards could take below 0
    exposed_count: Known
    floor: Reals  # under the size that a state rising from 0 is taken to have
    regrows: Reals  # 1 for a state that could grow back from a trace
    scale: Real  # the largest start
    least: Real  # the floor under an empty state


class AdaptiveRun(Run):
    rates: Program  # reads the forcing from the values
    jittered: Program  # the rates, rounded otherwise

    slope: Reals
    new_slope: Reals
    x: Reals  # a stage's state
    error: Reals
    noise: Reals
    terms: Rows  # of the interpolant
    stale: Flag  # whether the slope is yet to be worked out

    control: StepControl
    progress: Progress
    forcing: TimeDependence
    near_zero: NearZero
    transits: Transits


class Stepper(Record):
    """A way of taking steps, with what it needs for them."""

    FIRST: ClassVar[bool] = True  # whether runs start with it

    def reset(self, run: Run) -> None:
        """Make ready for a new member."""

    def look_ahead(self, run: Run, job: Job) -> None:
        """Bring the stop forward for the sake of the event functions, unless the steps find their roots themselves."""

    def set_off(self, run: Run, job: Job) -> None:
        """Give `run.signs` the velocity with which the steps leave this point, unless that is the rates'."""

    def find_point(self, run: Run, h: float, share: float) -> None:
        """Set the watched states of `run.signs.point` to their values at that share of a step."""
        raise NotImplementedError

    def advance(self, run: Run, job: Job) -> None:
        """Try to get nearer the next stop, in the lanes that are running and short of it, and charge the budget."""
        raise NotImplementedError
