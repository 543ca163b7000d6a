"""Checks on the arguments of a run: the span, the output times, the output's size and the initial rates."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import TIME, dependence_on
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.expr.python import as_function
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.model.calendar import Calendar, as_time, as_times
from nsfd_core.model.flows import Flow
from nsfd_core.model.memory.declaration import check_history, lags_in
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

_PLAIN, _FLOAT = (int, float), np.dtype(float)
_checked: list[tuple[Any, Any]] = [(None, None)]  # the latest output times that passed `output_times`
_MOST_REMEMBERED = 10_000  # a longer list of output times is not kept in `_checked`
SMALL_OUTPUT = 1e6  # an output of up to this many floats is assumed to fit in memory
TRACE = 1e-30  # replaces an initial value of 0, relative to the largest, since 0 would hide a rate's sign


def time_span(t_span: Any, calendar: Calendar | None = None) -> tuple[float, float]:
    try:
        first, last = [] if isinstance(t_span, str) else t_span
    except (TypeError, ValueError):
        raise InputError(f"the span {quoted(t_span)} is not a pair. Give (start, end), such as (0, 25).") from None
    if type(first) in _PLAIN and type(last) in _PLAIN and -1e300 < first <= last < 1e300:
        return float(first), float(last)  # a fast path: the checks below take a tenth of a short run's time
    with located("the time span"):
        t0, t1 = as_time(first, calendar), as_time(last, calendar)
        as_number(t1 - t0)
    if t1 < t0:
        raise InputError(f"the span ends at {t1:g}, before its start at {t0:g}. Give an end of {t0:g} or more.")
    return t0, t1


def positive(name: str, value: object) -> float:
    if type(value) is float and 0 < value < 1e300:
        return value
    with located(name):
        number = as_number(value)
    if number <= 0:
        raise InputError(f"{name} is {number:g}. Give a value above 0.")
    return number


def output_times(t_eval: Any, t0: float, t1: float, calendar: Calendar | None = None) -> Array:
    """Check `t_eval`, and return it as a new array. A time may lie outside the span by rounding error.

    The latest valid times are remembered, since checking them again would take a tenth of the time of a short run.
    """
    if type(t_eval) is list and set(map(type, t_eval)) == {float}:
        t_eval = np.array(t_eval)
    if type(t_eval) is not np.ndarray or t_eval.dtype is not _FLOAT:
        with located("t_eval"):
            t_eval = as_times(t_eval, calendar)
    elif t_eval.shape == _checked[0][0] and (t0, t1, t_eval.tobytes()) == _checked[0][1]:
        return t_eval.copy()
    try:
        times = np.array(t_eval, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        times = np.empty(0)
    if times.ndim != 1 or not times.size:
        raise InputError("t_eval must be a list of one or more times, such as numpy.linspace(0, 25, 101).")
    slack = 1e-12 * (t1 - t0) + ROUNDING * max(abs(t0), abs(t1))
    in_order = np.count_nonzero(times[1:] >= times[:-1]) == len(times) - 1
    if not (in_order and times.item(0) >= t0 - slack and times.item(-1) <= t1 + slack):
        outside = times[~((times >= t0 - slack) & (times <= t1 + slack))]
        if outside.size:
            raise InputError(f"t_eval holds {outside[0]:.15g}. Keep its times within the span, {t0:g} to {t1:g}.")
        raise InputError("t_eval goes back in time. Sort it.")
    if len(times) <= _MOST_REMEMBERED:
        _checked[0] = times.shape, (t0, t1, times.tobytes())
    return times


def check_memory(numbers: float, remedy: str) -> None:
    """Raise InputError if an output of `numbers` floats would fill more than half of the memory."""
    if numbers > SMALL_OUTPUT and 8 * numbers > (limit := _memory() / 2):
        raise InputError(
            f"the output would take {8 * numbers / 1e9:.3g} GB, and the limit here is {limit / 1e9:.3g} GB, "
            f"half of the memory. {remedy}"
        )


@functools.cache
def _memory() -> float:
    """The bytes of memory that this process may use: the least of the limits that the system reports."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError), open("/sys/fs/cgroup/memory.max") as container:
        sizes.append(int(container.read()))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((size for size in sizes if size > 0), default=16e9)


def surely_forward(model: Model, t0: float) -> bool:
    """Whether the signs of the parameters and the form of the rates prove that no flow has a negative rate."""
    system, p = model.system, model.p
    if p and (min(p) if len(p) < 100 else model.values[: len(p)].min()) < 0:
        return False
    return not system.written_flows or t0 >= 0 and system.cached("forward", _forward_by_form, system)


def _forward_by_form(system: System) -> bool:
    return set(system.unknown_sign_flows).isdisjoint(one_way_flows(system))


def one_way_flows(system: System) -> list[Flow]:
    """The flows whose rates must not be negative at the start.

    In a model given as equations, a term that moves nothing between two states may have either sign.
    """
    flows = [flow for flow in system.flows if system.written_flows or (flow.sources and flow.targets)]
    flows = [flow for flow in flows if not lags_in([flow.rate])] if system.lags else flows
    if not system.signed:
        return flows
    reads_signed = dependence_on(system.y[i] for i in system.signed)
    return [flow for flow in flows if not (flow.only_signed or reads_signed(flow.rate))]


def _one_way_rates(system: System) -> tuple[list[Flow], Callable[[Sequence[float]], list[float]]]:
    """The `one_way_flows`, and a function from t, the states and the parameters to their rates."""
    flows = one_way_flows(system)
    return flows, as_function(exact_zeros([flow.rate for flow in flows], system.p), (TIME, *system.y, *system.p))


def check_rates(model: Model, t0: float) -> None:
    """Raise InputError if a flow has a negative rate at the start, as it does with a negative rate constant."""
    if model.system.memory.history:
        check_history(model.system, model.p, t0)
    if surely_forward(model, t0):  # evaluating every rate can take as long as a compiled run
        return
    system = model.system
    flows, rates = system.cached("rates", _one_way_rates, system)
    trace = TRACE * (max(model.y0) or 1.0)
    values = rates((t0, *[start or trace for start in model.y0], *model.p))
    for flow, rate in zip(flows, values, strict=True):
        if rate < 0:
            raise InputError(
                f"{model.source + ': ' if model.source else ''}the flow {quoted(system.describe(flow))} has a "
                "negative rate at the start. Rates must be 0 or more: check the signs of its parameters, "
                'or write it with "<->" if it may run either way.'
            )
