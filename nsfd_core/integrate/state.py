"""The records that hold the whole state of a run.

Kernels keep nothing elsewhere. A run can therefore pause after any step, and continue with another method or in another
tier of the compiler.
"""

from __future__ import annotations

from typing import ClassVar

from nsfd_core.compiler import language
from nsfd_core.compiler.language import Flag, Floats, Integer, Ints, Known, KnownInts, Real, Reals, Rows, one_by_one
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record
from nsfd_core.integrate.events.records import Divisors, EventQueue, LockedSigns


class Status:
    """Why the driver has returned, or what a run needs next. These are plain integers, so that kernels can use them.

    The driver itself handles four:

    - IDLE: no member is left to run.
    - RUNNING: the run can take another step.
    - VACANT: the lane is ready for the next member.
    - FINISHED: the run has reached its end.

    Every later status needs Python, so a SIMD batch gives such a member up, and it is run again by itself.
    `Workspace.drive` handles these requests:

    - SWITCH_METHOD: change from the explicit method to the stiff method, or back.
    - OUTPUT_FULL: enlarge the output arrays of a run that stores every step.
    - REVIEW: decide whether the run can still finish within its limit on attempts.
    - REPLAN: compute the stops again, since an event has set a parameter on which they depend.
    - NEEDS_MODES: start again with code that supports more sliding modes.

    The rest are failures, which failures.py puts into words. INACCURATE, NOT_FINITE, NEGATIVE and POLE also serve as
    the reason for rejecting one step. A scheme's check number k fails with the status SCHEME_ERROR + k.
    """

    IDLE, RUNNING, VACANT, FINISHED, SWITCH_METHOD, OUTPUT_FULL, REVIEW, REPLAN, NEEDS_MODES = range(-1, 8)
    BAD_EVENT, BAD_DELAY, QUEUE_FULL, EVENT_LOOP = range(8, 12)
    INACCURATE, NOT_FINITE, NEGATIVE, CHATTERING, UNRESOLVED, POLE, SCHEME_ERROR = range(12, 19)


RTOL, FIRST_STOP, PARAMETERS = range(3)  # indices into `Run.values`. The initial values follow the parameters
UNFINISHED = -1  # in `Job.codes`, marks a member that a SIMD batch gave up

UNDERFLOW = 1e-300  # a state smaller than this is set to 0
RESOLUTION = 1e-290  # the smallest absolute tolerance, which applies even when atol is 0
TINY = 1e-280  # a state smaller than this is so near RESOLUTION that it may have lost its relative accuracy


class Job(Record):
    """The settings that all members share, the list of members to run, and the arrays that receive their results."""

    start: float
    end: float
    rtol: float
    atol: float
    h: float  # the size of fixed steps
    slack: float  # how far a time may miss a point of the fixed grid by rounding alone
    review: int  # the number of attempts after which Python first checks whether a run can finish
    attempts_per_call: int  # the kernel returns to Python after this many attempts, so that Ctrl-C is noticed
    budget: int  # the attempts that are left in the current call of the kernel

    stops: Floats  # the table of stops, in the layout of `Timeline.stops`
    times: Floats  # the output times
    columns: int  # the length of `times`
    every_step: int  # 1 if the run stores every step, and so fills in `times` itself
    out: Floats  # the outputs, as members × `Run.rows` × columns

    members: Ints  # the indices of the members to run
    count: int  # the length of `members`
    started: int  # how many members have been started so far
    varied: Ints  # the indices into `Run.values` at which the members differ
    varied_count: int
    table: Floats  # the values at those indices, as members × varied
    codes: Ints  # how each member ended: 2 × its warning's number, plus 1 if a state underflowed; or UNFINISHED
    steps: int  # the total number of steps of the members that have finished


class History(Record):
    """The past of a run with delays, as one polynomial for each step. history.py maintains it."""

    at: Known  # the index in `Run.values` of the buffer's address, which is followed by the start time and a 0
    rings: Floats  # one ring buffer for each lane
    degree: Known  # the degree of the polynomials
    moving: Known  # the number of states whose past is stored
    held: Known  # the number of stored values that are constant during a step, such as parameters that events set
    flows: Known  # the number of flows for which the amount moved by each fixed step is stored
    places: KnownInts  # the indices of the stored states in `Run.y`, then of the held values in `Run.values`
    delays: Known  # the number of distinct delays
    set_up: Program  # computes `given`
    given: Reals  # the delays, then what the stored states and held values were before the start time
    shortest: Real  # the shortest delay above 0
    longest: Real  # the longest delay
    full: Flag  # whether the buffer must be enlarged before the next step
    shown: Known  # the number of delayed values that are stored with each output
    shown_sources: Ints  # for each of those delayed values, the index of the quantity that is delayed
    shown_delays: Ints  # for each of those delayed values, the index of its delay

    followed: Known  # adaptive steps end where a derivative of this order, or a lower one, may jump
    breakpoint: Real  # the next time at which such a derivative may jump
    jump: Real  # the order of the lowest derivative that may jump at the breakpoint
    slack: Real  # the rounding error in the time of the breakpoint
    max_step: Real  # the longest step that cannot pass over a narrow pulse in the past that it reads
    passes: Real  # the number of fixed-point iterations so far of a step that is longer than a delay
    last: Reals  # the new state according to the latest of those iterations
    change: Real  # the difference between the last two iterations, divided by the tolerance


class Transits(Record):
    """The transit states of a run with delays, which equal an integral over the past. transits.py corrects them."""

    count: Known
    states: KnownInts  # the index of each transit state
    firsts: KnownInts  # where each transit state's entries in `receivers` begin
    receivers: KnownInts  # the other states that are changed by the flows out of the transit states
    facts_of: Program  # computes `facts`
    facts: Reals  # for each transit state: the least and greatest age of its content, its decay rate and its surplus
    shares: Known  # the index from which `facts` lists each receiver's gain per unit that leaves the transit state
    inflows_of: Program  # computes `inflows`, with the age passed as h
    inflows: Reals  # for each transit state, the part of its inflow at one age that has not yet decayed
    sums: Reals  # the integral of each inflow over all ages
    peak: Reals  # each transit state's largest value since it was last corrected
    surplus: Reals  # each transit state's excess over its integral, one delay after the start. NaN if unknown
    edge: Real  # the younger end of the interval of ages that is being integrated


class Run(Record):
    """The state of one run, or of one run in each lane, for any method."""

    size: Known  # the number of states, including counters and hidden states
    starts: Known  # the index in `values` of the initial values, which are followed by the switches
    switches: Known  # the number of switches
    events: Known  # the number of events
    counters: Known  # the number of counters. They are the last states, and restart from 0 after each output
    settable: Known  # the number of parameters that events set. Programs read working copies of those parameters
    settable_at: Known  # the index in `values` of the working copies
    origins: KnownInts  # the indices in `values` of the parameters from which the working copies start
    set_at: Known  # the index in `new` at which an event leaves the new values of the settable parameters
    shown: Known  # the number of states that are stored with each output. The hidden states come after them
    rows: Known  # the length of one output: the shown states, any delayed values, then the settable parameters
    signed: Known  # nonzero if any state may be negative
    constants: Program  # computes the entries of `values` that depend on neither t nor the state
    copied: Known  # the number of entries of `values` that are copied into the order in which a loop reads them
    copies: Ints  # the source index and the destination index of each copy
    common_at: Known  # the index of the first copy if all lanes share the copies, and otherwise 0
    jump: Program  # computes the state after an event, whose number is passed as h

    values: Reals  # all that programs read besides t, h and the state. `ValueLayout` assigns the indices
    y: Reals  # the current state
    new: Reals  # the state after the attempted step, or after an event
    may_be_negative: Reals  # 1 for each signed state, and 0 for the others
    t: Real
    t_carry: Real  # elapsed time that was lost in rounding t, as in compensated summation
    status: Integer
    member: Integer  # the index of the member that is being run
    restarted: Flag  # whether the state or the right-hand side may have jumped since the last step
    steps: Integer
    attempts: Integer
    evaluations: Integer  # the number of evaluations of the right-hand side
    warning: Integer  # the number of the run's warning, counted from 1, or 0 for none
    underflowed: Flag  # whether a state that could grow again has fallen below TINY

    row: Integer  # the index in `Job.stops` of the next stop
    stop: Real  # the time of the next stop
    event: Real  # the number of the event at the next stop, or NO_EVENT or END
    done: Integer  # the number of outputs stored so far
    next_output: Real  # the next output time, or inf if that time is not before the next stop

    signs: LockedSigns
    queue: EventQueue
    poles: Divisors
    history: History


def compute_constants(run: Run) -> None:
    """Recompute the entries of `run.values` that are constant between two stops, and their copies."""
    run.constants(run.values, run.values, run.y, run.t, 0.0)
    if language.packed() and run.common_at:
        with one_by_one():
            common = language.flat(run.values[run.common_at :])
            for k in range(run.copied):
                common[run.copies[2 * k + 1] - run.common_at] = run.values[run.copies[2 * k]]
    else:
        for k in range(run.copied):
            run.values[run.copies[2 * k + 1]] = run.values[run.copies[2 * k]]


def amount(run: Run, i: int, value: Real) -> Real:
    """The value of state i for the purposes of a positivity test: a signed state gives its absolute value."""
    return (abs(value) if run.may_be_negative[i] > 0.0 else value) if run.signed else value


class StepControl(Record):
    """The state of the step-size controller."""

    step: Real  # the step size to try next
    allowed: Real  # the step size at which the last step's error would have equalled the tolerance
    shrink: Real  # an upper bound on the factor for h after a rejection. It halves with each rejection in a row
    forced_end: Real  # a time at which a step must end, because the interpolant was negative there
    dense_step: Real  # the longest step whose interpolant is expected to meet the tolerance
    limit: Real  # an upper bound on the step size that applies to the next attempt only


class Monitor(Record):
    """The counts that show when a run should switch between the explicit and stiff methods, or give up."""

    stiffness: Real  # rises with each step that favours the other method, and falls with each step that does not
    changes: Real  # how often the run has switched its method
    review: Integer  # the number of attempts at which Python next checks whether the run can finish
    idle: Integer  # the number of attempts since t or the state last changed noticeably
    frozen: Integer  # the number of rejections since a step last changed t
    last_fault: Integer  # the `Status` that explains the latest rejection


class TimeDependence(Record):
    """The compiled form of a `Forcing`, which describes how the right-hand side depends on t."""

    count: Known  # the number of subexpressions that depend on t but not on the state
    at: Known  # the index in `Run.values` of those subexpressions
    longest_at: Known  # the index in `Run.values` of the largest step size that periodic forcing allows
    pulses: Known  # 1 if a pulse in the forcing could fall between the stages of a step
    parts_of: Program  # computes the subexpressions that depend on t but not on the state
    hidden: Program  # gives 1 if the step from t to t + h could pass over a pulse


class NearZero(Record):
    """What relative error control needs for states that fall to 0 or rise from 0."""

    at_risk: KnownInts  # the states that an inflow with a negative rate could take below 0
    at_risk_count: Known
    floor: Reals  # for each state that is rising from 0, the least size to which rtol is applied. Otherwise 0
    regrows: Reals  # 1 for each state that could grow again from any positive value
    scale: Real  # the largest initial value in magnitude, or 1 if all are 0
    least: Real  # the `floor` that a state gets when it is exactly 0


class AdaptiveRun(Run):
    """The state of a run with adaptive steps."""

    rates: Program  # the right-hand side. It reads the subexpressions in t from `values`
    perturbed: Program  # the right-hand side with deliberate rounding errors, for measuring its noise

    dydt: Reals  # the right-hand side at `y`
    dydt_new: Reals  # the right-hand side at `new`
    x: Reals  # the state at one stage of the step
    error: Reals  # the estimate of each state's local error
    noise: Reals  # the estimate of each state's rounding error. It also serves as a work array
    terms: Rows  # the coefficients of the step's interpolant, as `interpolate` reads them
    stale: Flag  # whether `dydt` must be recomputed before the next step

    control: StepControl
    monitor: Monitor
    forcing: TimeDependence
    near_zero: NearZero
    transits: Transits


class Stepper(Record):
    """The interface between the driver and a method. A subclass also holds the method's work arrays."""

    FIRST: ClassVar[bool] = True  # False for a method that only takes over in the middle of a run

    def reset(self, run: Run) -> None:
        """Prepare to run a new member."""

    def look_ahead(self, run: Run, job: Job) -> None:
        """Move `run.stop` earlier if an event is triggered before it.

        Only fixed steps need this. An adaptive method locates the roots within each step as it takes the step.
        """

    def find_departure(self, run: Run, job: Job) -> None:
        """Set `run.signs.velocity` to the direction in which the method leaves the current point.

        Only fixed steps need this. An adaptive method leaves in the direction of the right-hand side.
        """

    def find_point(self, run: Run, h: float, share: float) -> None:
        """Set `run.signs.point` to the state at t + share*h, at least for the states that event functions read."""
        raise NotImplementedError

    def advance(self, run: Run, job: Job) -> None:
        """Attempt one or more steps towards `run.stop` in each running lane, and subtract them from `job.budget`."""
        raise NotImplementedError
