"""Where things are in `w`, the one array of floats that holds all of a run, so that a run can pause at any step.

Every generated kernel defines the capitals here as constants. Those without a value depend on the model.
"""

from __future__ import annotations

# Set by the caller, in this order. COLUMNS is the room for outputs, of which those before LAST are due by END;
# LAST is -1 to store every step. The last TALLIES states restart from 0 at each output.
T, END, HORIZON, RTOL, ATOL, COLUMNS, LAST, TALLIES = range(8)
P = 8  # the parameters; the state follows them

# What a run has done is kept at the end of the part that all methods share, counted from RECORD.
(
    STATUS, WHY, WHO,  # why the loop returned; the last reason for a rejection, and the state concerned
    DONE, EVALUATIONS, STEPS, REJECTED, STIFF_STEPS, WARNED,
    LOST,  # whether a state that could grow back has faded
    LAG,  # time that has passed but is too short to change T
    ALLOWED,  # the step that the last error would have allowed
    WISH, LIMIT,  # the step to try next; a shorter one for the next attempt alone
    STREAK, IDLE,  # rejections in a row; attempts since the run last got anywhere
    FROZEN,  # rejections since a step last changed T
    SETTLED,  # 0 until the first step after the start, a breakpoint or a crossing
    STOP,  # the next of the stops
    SCALE, LEAST,  # the largest start; the floor under a state that rises from 0
    VOTES, HANDOVERS,  # the evidence for changing method; how often that was done
    CROSSED, CHATTER,  # when a condition last changed; how many changes came in quick succession
    LONGEST, ALERT, CHECK,  # the model's own: a limit on steps; the warning and the error that a step would raise
    RECORD_SIZE,
) = range(29)  # fmt: skip

# STATUS and WHY. An error of the scheme's own is SCHEME_ERROR plus its number.
BUSY, FINISHED, FULL, HAND_OVER, STALLED, INACCURATE, NOT_FINITE, NEGATIVE, CHATTERING, SCHEME_ERROR = range(10)

UNDERFLOW = 1e-300  # smaller values count as 0
RESOLUTION = 1e-290  # and the error in a value is held to no less than this
FADED = 1e-280  # so a value below this may have lost its digits

N: int  # the number of states
Y: int  # the state, followed by its rates
SLOPE: int
FLOOR: int
RECORD: int
NEW: int  # the state after an attempt, followed by its rates
NEW_SLOPE: int
ERROR: int
NOISE: int
X: int  # a stage's state
GAPS: int  # the number of gaps; each has a value, a slope and a magnitude
GAP: int
NEW_GAP: int
SEEDS: int  # in `ix`: whether each state could grow back

ORDER: int  # the power of h in the error estimate
DENSE: bool  # whether the method gives outputs inside a step
FLOOR_SHARE: float  # LEAST, as a share of the smallest positive start
