"""Turning the arguments `method`, `h`, `denominator`, `rtol` and `atol` into a checked `Method`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located
from nsfd_core.expr.parser import as_number
from nsfd_core.integrate.adaptive import Adaptive
from nsfd_core.integrate.inputs import positive
from nsfd_core.integrate.methods.table import ADAPTIVE
from nsfd_core.model.counting import Tally, with_counters
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Scheme, Step
from nsfd_core.storage import PathLike

_RUNGE_KUTTA = ("euler", "midpoint", "heun", "rk4")
_COUNTING = (*ADAPTIVE, *_RUNGE_KUTTA, "nsfd", "grunwald-letnikov", "locally-exact", "pesn1", "pesn2", "pesn3")
RTOL, MIN_RTOL, MAX_RTOL = 1e-6, 1e-13, 0.1
_PLAIN = (float, np.float64, type(None))
_FIXED = 'For fixed steps, give h and name a scheme, such as "nsfd".'


class Method(NamedTuple):
    """A method and its settings: fixed steps of size `h` if it has a `step`, and otherwise adaptive steps.

    It refers to no file, so it can be sent to another process or machine.
    """

    name: str
    step: Step | None = None
    h: float = 0.0
    rtol: float = 0.0
    atol: float = 0.0
    note: str | None = None  # a warning for the user
    recipe: tuple[PathLike, str | None] | None = None  # the scheme and denominator, for memory.py to rebuild `step`
    stepper: type[Adaptive] | None = None  # replaces the class that ADAPTIVE lists under `name`


def choose_method(
    system: System, method: PathLike, h: float | None, denominator: str | None, rtol: float | None, atol: float | None
) -> Method:
    if h is None and isinstance(method, str) and method in ADAPTIVE:
        if denominator is not None:
            raise InputError(f"a denominator is for fixed steps, but {method} without h takes adaptive steps. {_FIXED}")
        hashable = atol is None and type(rtol) in _PLAIN
        return _cached_adaptive(method, rtol) if hashable else _adaptive(method, rtol, atol)
    if method == "auto":
        raise InputError(f"auto chooses its own steps, so it takes no h. Leave h out, and set rtol. {_FIXED}")
    scheme = scheme_of(method)
    step = step_of(scheme, system, denominator)
    if h is None:
        raise InputError(f"{scheme.name} takes fixed steps. Give their size h, above 0.")
    unused = "with a fixed h, rtol and atol have no effect. Leave out h to have the error controlled."
    chosen = Method(scheme.name, step, positive("h", h), note=None if rtol is None and atol is None else unused)
    if not system.has_memory:
        return chosen
    from nsfd_core.schemes.table import pinned

    return chosen._replace(recipe=(pinned(method), denominator))


def _adaptive(method: str, rtol: object, atol: object = None) -> Method:
    return Method(str(method), None, 0.0, *tolerances(rtol, atol))


_cached_adaptive = functools.lru_cache(maxsize=64)(_adaptive)


def scheme_of(method: PathLike) -> Scheme:
    from nsfd_core.schemes.table import find_scheme  # imported late, since "auto" needs no scheme

    return find_scheme(method)


def step_of(scheme: Scheme, system: System, denominator: str | None) -> Step:
    if not system.lags:
        return scheme.step(system.piecewise, denominator)
    from nsfd_core.schemes.delayed import delayed_step

    return delayed_step(scheme, system, denominator)


def counts_flows(method: PathLike) -> bool:
    """Whether the method can count flows: it applies to any model, and counters do not change its other states."""
    return isinstance(method, str) and method in _COUNTING


def counting(system: System, tallies: Sequence[Tally], method: PathLike, h: float | None) -> System:
    """The system with a counter for each of the `tallies`. Raise InputError if the method cannot count flows."""
    if tallies and not counts_flows(method):
        raise InputError(
            f"{scheme_of(method).name} gives the next state, but not how much passed along each flow. "
            'For flow(...), use "auto", "nsfd" or a Runge–Kutta method, or count with a state of the model.'
        )
    return with_counters(system, tallies, h is not None)


def tolerances(rtol: object, atol: object) -> tuple[float, float]:
    """Check rtol and atol, and replace None by the default."""
    with located("rtol"):
        relative = RTOL if rtol is None else as_number(rtol)
    with located("atol"):
        absolute = 0.0 if atol is None else as_number(atol)
    if not MIN_RTOL <= relative <= MAX_RTOL:
        raise InputError(f"rtol is {relative:g}. Give a value from {MIN_RTOL:g} to {MAX_RTOL:g}, such as {RTOL:g}.")
    if absolute < 0:
        raise InputError(f"atol is {absolute:g}. Give a value of 0 or more, or leave it out.")
    return relative, absolute
