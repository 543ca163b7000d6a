"""What a run keeps for its discontinuities. Each record is None in a run that has no need of it."""

from __future__ import annotations

from nsfd_core.compiler.language import Floats, Ints, Known, Reals, Whole
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record

# The traits of an event function, as bits.
SEARCHED = 1  # a step may hold a root of it. The schedule stops at those of the others
CAN_TOUCH = 2  # a trigger reads it, and it can reach 0 without changing sign
JUMPS = 4  # a rate or a trigger jumps at its roots
TIMED = 8  # it reads no state
SHORT_OF_ROOM = 16  # its group could slide in more modes at once than this code has

# What a function is `sought` for in a piece of a step; and the mark of one that has ended the step by turning.
CROSSING, TURNING, TOUCHED = 1.0, 2.0, 3.0

# The traits of an event.
ONCE, STOP, AT_START, PERSISTENT, READ_AT_TRIGGER, RANDOM_TIES, MOVES_STOPS = 1, 2, 4, 8, 16, 32, 64


class LockedSigns(Record):
    """The event functions, followed by the two pushes of each sliding mode, whose sign is always 1."""

    count: Known  # of the functions
    listed: Known  # the functions and the pushes together
    modes: Known
    searched: Known  # how many are SEARCHED
    touching: Known  # how many CAN_TOUCH
    nested: Known  # whether a function reads the sign of another
    traits: Ints
    first_mode: Ints  # of each function's group; and the end of its modes
    last_mode: Ints
    watched: Ints  # the states that the functions read
    watched_count: Known
    sources: Ints  # the first functions are states that can run empty. These are their places among the watched
    source_count: Known
    grazed: Known  # the number of the warning for a root that the solver's error may have decided

    # Where among the run's values its programs find these.
    signs_at: Known
    mode_at: Known  # for each function the mode that it is part of, or -1; then its signs above; then those below
    leader_at: Known  # for each mode the function that it holds at 0, or -1
    nearest_at: Known
    nearest_count: Known
    velocity_at: Known  # of the watched states, then the size of the terms of each

    values_of: Program  # each value, then the size of the terms of each, the number of any warning, the `nearest`
    slopes_of: Program  # each function's rate of change at that velocity, with h for that of t; then their sizes
    bounds_of: Program  # from t to h: the least of each value, the most, the least of each slope, the most
    velocity_of: Program  # then for each function the share of its size by which it may drift while it is at 0
    project: Program

    offset: Reals  # the value that counts as 0, since a root is located only to rounding
    drift: Reals
    last_root: Reals
    longest: Reals  # time between two of its roots
    farthest: Reals  # the largest value on its own side since its last root
    crowded: Reals  # how many roots in a row have come too close to tell apart
    culprit: int
    start: float  # of the run
    slack: float  # how well the time of this instant is known
    step: float  # the length that the steps would have without the roots

    # At an instant.
    arrival: Reals  # each function's value when the run got here
    kept: Reals  # its sign for as long as it has that value
    reach: Reals  # how far it moves in the slack
    at_zero: Reals
    put_back: Reals  # 1 if an event has put it back at 0 as it was leaving
    heading: Reals  # the sign with which it arrived at 0, or with which it leaves
    earlier: Reals  # its sign in the last trial
    slopes: Reals
    velocity: Reals  # of the watched states, with the signs as they are now
    direction: Reals  # in which each watched state last moved
    position: Reals  # and where it then was
    later: Reals  # what an event would give a moment later
    along_chord: int  # whether the velocity is that of the step, and not that of the rates

    # In the search of a step.
    before: Reals
    after: Reals
    bounds: Reals
    end_slopes: Reals
    level: Reals  # 1 for a function that has stayed at 0, to the tolerance, in this step
    sought: Reals  # the kind of root that it has in the piece at hand
    point: Reals  # a state on the way
    box: Reals  # the least and most of each state, then of its slope
    powers: Reals


class EventQueue(Record):
    events: Known
    has_triggers: Known
    triggers_of: Program  # 1 or 0 for each event, from the signs
    details_of: Program  # the delay of each event; then the priority of each
    traits: Ints
    firsts: Ints  # of each event's own among the `targets`
    targets: Ints  # places in a run's `new`

    holds: Reals  # whether each trigger holds now; and as the state leaves this point
    holds_past: Reals
    held: Reals  # whether it held when it was last looked at
    spent: Reals
    details: Reals
    entries: Floats  # for each event that waits: its time, its number, and what it has read
    width: int
    waiting: int
    log: Floats  # the time and the number of each that has taken effect
    fired: int
    fired_here: int  # at this instant
    culprit: int  # of a failure
    arrived: int  # whether the run is in the middle of an instant
    idle_stop: int  # whether the next stop is only the end of a fixed step
    ended: int
    drawn: float  # the last random number. Each run has the same sequence


class Divisors(Record):
    """The factors of the rates' divisors that can change sign."""

    count: Known
    values_of: Program
    sizes_of: Program
    rates_of: Program
    last: Reals  # their values after the last step, or 0
    values: Reals
    before: Reals
    after: Reals
    sizes: Reals
    point: Reals
    rates: Reals  # at a point near a root
    nearer: Reals  # at the point before, which is nearer to it
    change: Reals  # between those points, or 0 once a rate has shown that it has no pole
    culprit: Whole
