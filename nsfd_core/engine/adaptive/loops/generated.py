"""What generated code provides to the hand-written parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

Floats: TypeAlias = Any
Ints: TypeAlias = Any
jit: Callable[..., Any]
inner: Callable[..., Any]
inlined: Callable[..., Any]
pointer: Callable[[Any], Any]

# A program is called as (w, ix, t, h, at, to): it reads the state at w[at], and writes its results from w[to] on.
Program: TypeAlias = Callable[[Floats, Ints, float, float, int, int], None]
constants: Program  # whatever depends on the parameters alone
rates: Program
survey: Program  # the modes that are held during a step
gaps: Program  # each is 0 or more for as long as the modes are right
linearise: Program  # minus the Jacobian, in its places in the factors, and the rates' derivatives in time

# Each method has these.
attempt: Callable[[Floats, Ints, float, float], None]  # NEW and ERROR, a step of h from Y
spread: Callable[[Floats, Ints, float, float], None]  # NOISE, from an error in the rates to one in the step
unsuited: Callable[[Floats, Ints, float, float], bool]  # whether this step speaks for the other method
interpolant: Callable[[Floats, Ints, float, float], None]
between: Callable[[Floats, int, float], float]  # a state, that share of the way through the step

# The Rosenbrock method's linear system, in `w` and then in `ix`.
UNKNOWNS: int
ENTRIES: int
FACTORS: int
ROW: int
SHIFT: int
ELIMINATED: int
STARTS: int
PIVOTS: int
COLUMN: int

# The size of each state's own entry in the Jacobian; and the conserved totals, as a sparse matrix by rows.
DIAGONAL: int
TOTALS: int
TOTAL_STARTS: int
MEMBERS: int
WEIGHTS: int
