"""The records for event functions, events and poles. A run that does not need a record has None in its place."""

from __future__ import annotations

from nsfd_core.compiler.language import Floats, Integer, Ints, Known, Reals
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record

# The traits of an event function, as bits.
SEARCHED = 1  # each step is searched for the function's roots. The roots of other functions are planned stops
CAN_TOUCH = 2  # a trigger reads the function, which can reach 0 without changing sign
JUMPS = 4  # a rate or a trigger jumps at the function's roots
TIMED = 8  # the function reads no state
MORE_MODES = 16  # the function's group could have more sliding modes at once than the compiled code supports

CROSSING, TURNING, TOUCHED = 1.0, 2.0, 3.0  # the values of `LockedSigns.sought`


class EventTrait:
    """The options of an event, as bits. All but the last are the fields of the model's `Event` with the same names.

    MOVES_STOPS marks an event that sets a parameter on which the time of a stop depends.
    """

    ONCE, STOP, AT_START, PERSISTENT, READ_AT_TRIGGER, RANDOM_TIES, MOVES_STOPS = 1, 2, 4, 8, 16, 32, 64


class LockedSigns(Record):
    """The event functions g, their locked signs, and the work arrays of the root finder.

    The list of functions continues with the two inward speeds of each sliding mode (see `Modes`), whose sign is always
    1. The *magnitude* of an expression is the size of its terms, to which its rounding error is proportional.
    """

    count: Known  # the number of event functions
    listed: Known  # the number of event functions plus the number of inward speeds
    modes: Known  # the number of sliding modes that can be active at once
    searched: Known  # the number of functions with the trait SEARCHED
    touching: Known  # the number of functions with the trait CAN_TOUCH
    nested: Known  # whether any function reads the sign of another
    traits: Ints
    first_mode: Ints  # for each function, the first sliding mode that its group may use
    last_mode: Ints  # for each function, one past the last sliding mode that its group may use
    inputs: Ints  # the indices of the states that the functions read
    input_count: Known
    sources: Ints  # the first functions are states that can run empty. This gives the index of each in `inputs`
    source_count: Known
    grazed: Known  # the number of the warning for a root that the solver's error may have caused

    signs_at: Known  # the index in `Run.values` of the locked signs. The next fields are such indices too
    mode_at: Known  # each function's sliding mode or -1; then its sign above that mode's threshold; then below
    leader_at: Known  # for each sliding mode, the function that the mode holds at 0, or -1 if the mode is inactive
    nearest_at: Known  # the nearest integer to the argument of each floor or ceil
    nearest_count: Known
    velocity_at: Known  # the derivative of each state in `inputs`, then the magnitude of each derivative

    values_of: Program  # gives each g, then each magnitude, then a warning's number or 0, then the nearest integers
    dgdt_of: Program  # gives each dg/dt at the stored velocity, with dt/dt passed as h, then each magnitude
    bounds_of: Program  # gives the lower bounds on each g, the upper bounds, then the same for dg/dt, from t to h
    velocity_of: Program  # gives `velocity`
    project: Program  # gives the state projected onto the thresholds of the active sliding modes

    offset: Reals  # the value of each g that counts as 0, since a root is located only to rounding error
    drift: Reals  # how far each g may drift from 0 during a sliding mode, relative to its magnitude
    last_root: Reals  # the time of each function's latest root
    longest: Reals  # the longest interval so far between two roots of each function
    farthest: Reals  # the largest |g| on the side of its locked sign since its latest root
    close_roots: Reals  # how many roots of each function in a row have been too close together to resolve
    culprit: int  # the function that has made the run fail
    start: float  # the run's start time
    slack: float  # the uncertainty in the time of the current instant
    step: float  # the step size that the run would use if there were no roots

    arrival: Reals  # the value of each g when the run arrived at the current instant
    arrival_sign: Reals  # the sign that each g keeps for as long as it has its `arrival` value
    band: Reals  # how far each g moves within the time `slack`. A value this near 0 counts as 0
    at_zero: Reals  # 1 for each g that is at 0 at the current instant
    was_reset: Reals  # 1 for each g that an event has reset to 0 as it was leaving 0
    heading: Reals  # for each g at 0, the sign with which it arrived, and later the sign with which it leaves
    earlier: Reals  # the sign of each g in the previous iteration of `find_headings`
    dgdt: Reals
    velocity: Reals  # the derivatives of the `inputs` under the current signs, their magnitudes, then each `drift`
    direction: Reals  # the latest nonzero velocity of each state in `inputs`, then the magnitude of each
    position: Reals  # the value of each state in `inputs` when its `direction` was recorded
    later: Reals  # the state that an event would give if it were applied a moment later
    along_chord: int  # 1 if `velocity` comes from a fixed step, and 0 if from the right-hand side

    before: Reals  # the result of `values_of` at the start of the subinterval that is being searched
    after: Reals  # the result of `values_of` at the end of that subinterval
    bounds: Reals  # the result of `bounds_of` on that subinterval
    dgdt_end: Reals  # each dg/dt at the end of that subinterval
    flat: Reals  # 1 for each g that has stayed at 0, to within the tolerance, during this step
    sought: Reals  # whether each g is CROSSING 0 or TURNING in that subinterval, or has TOUCHED 0 to end the step
    point: Reals  # the state at one point inside the step
    box: Reals  # lower and upper bounds on each state in that subinterval, then on each state's derivative
    powers: Reals  # one state's interpolant, expanded about the middle of that subinterval


class EventQueue(Record):
    """The triggers' latest values, the events that are waiting to take effect, and a log of those that have."""

    events: Known  # the number of events in the model
    has_triggers: Known
    triggers_of: Program  # gives 1 or 0 for each event's trigger, from the locked signs
    details_of: Program  # gives `details`
    traits: Ints  # the `EventTrait` bits of each event
    firsts: Ints  # where each event's entries in `targets` begin
    targets: Ints  # the indices in `Run.new` that the events set

    is_true: Reals  # whether each trigger is true at the current point
    true_after: Reals  # whether each trigger is true just after the current point
    was_true: Reals  # whether each trigger was true when it was last read
    used_up: Reals  # 1 for each event with the trait ONCE that has been queued
    details: Reals  # the delay of each event, then the priority of each
    entries: Floats  # for each pending event: its time, its number, and any values computed when it was triggered
    width: int  # the length of one entry
    pending: int  # the number of entries
    log: Floats  # the time and the number of each event that has taken effect
    fired: int  # the number of events in the log
    fired_here: int  # the number of events that have taken effect at the current instant
    culprit: int  # the event to name if the run fails
    arrived: int  # 1 while the run is in the middle of processing an instant
    idle_stop: int  # 1 if the next stop is only the end of a fixed step, where nothing happens
    ended: int  # nonzero once an event has ended the run
    random: float  # the latest random number for breaking ties. Every run uses the same sequence


class Divisors(Record):
    """Work arrays for poles.py. A *divisor* here is a factor of a denominator in the rates that can change sign."""

    count: Known
    values_of: Program  # gives the divisors
    sizes_of: Program  # gives the size of the terms of each divisor, which sets its rounding error
    rates_of: Program  # gives the right-hand side
    last: Reals  # the divisors at the end of the previous step, or 0 if they are not known
    values: Reals  # the divisors at one point inside the step
    before: Reals  # the divisors at the start of the step
    after: Reals  # the divisors at the end of the step
    sizes: Reals
    point: Reals  # the state at one point inside the step
    rates: Reals  # the right-hand side at a probe point near a divisor's root
    nearer: Reals  # the right-hand side at the previous probe point, which is nearer to the root
    change: Reals  # the difference between those two, or 0 once a component has shown that it has no pole
    culprit: Integer  # the divisor whose root is a pole
