"""Running a model with memory (delays or Caputo derivatives), by rewriting it as a system that the driver can run.

The rewriting depends on the parameter values. A delay of 0 is removed, and an order of 1 is an ordinary derivative. For
any other order, the Caputo kernel is approximated by a sum of exponentials, each of which adds a hidden state called a
*store*. The number of stores depends on the tolerance, and their weights depend on the span. They resolve time scales
down to some number of decades below the span. If a run's steps show that this was too few decades, the run is repeated
with more.
"""

from __future__ import annotations

import bisect
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import TIME, ZERO, Expr, call, maximum, where
from nsfd_core.expr.numeric import Array, evaluate, evaluator
from nsfd_core.expr.python import as_function
from nsfd_core.integrate.choice import Method, scheme_of, step_of
from nsfd_core.integrate.events.schedule import ROUNDING, breakpoint_parameters, plan
from nsfd_core.integrate.integrator import EnsembleOutcome, Indices, Integrator, Outcome, Span
from nsfd_core.integrate.methods.fractional import TOO_FAST, CaputoRodas
from nsfd_core.integrate.workspace import MAX_ATTEMPTS
from nsfd_core.model.memory.declaration import (
    check_history,
    check_values,
    has_bad_history,
    memory_values,
    refuse_memory,
    simplify_memory,
)
from nsfd_core.model.memory.stores import Quadrature, WithStores, with_stores
from nsfd_core.model.system import System

FRACTIONAL_SCHEMES = ("nsfd", "grunwald-letnikov")
_DIGITS = (4, *range(7, 16))  # the kernel's accuracy: one digit more than rtol, and 15 for fixed steps
_DECADES = (6, 9, 12, 18, 24, 30)  # the decades that stores can resolve. Each choice needs a compilation
_RANGES = [1.000001 * 10.0**decades for decades in _DECADES[:-1]]
_FINER = {6: 12, 9: 18, 12: 18, 18: 24, 24: 30}  # the number of decades to try next
_FIRST_CHANGE = 0.01  # a change by this fraction of the largest initial value counts as a state's first change
_MOST_UNSEEN = 0.1  # the most that a state may change during omitted steps, as a fraction of its peak
_VALUES_AT_ONCE = 1_000_000


class Plan(NamedTuple):
    """The integrator and method for a rewritten system.

    With stores, `quadrature` approximates the kernel for times up to `longest`, and steps shorter than `shortest_step`
    are not resolved.
    """

    integrator: Integrator
    method: Method
    quadrature: Quadrature | None = None
    longest: float = 0.0
    shortest_step: float = 0.0


class MemoryIntegrator(Integrator):
    """An integrator that compiles nothing itself, and passes each run to the `Plan` that its values need."""

    def __init__(self, system: System) -> None:
        self.system, self.rows = system, len(system.y) + len(system.further_rows)
        self._system_at = functools.lru_cache(maxsize=8)(functools.partial(_checked, system))
        self._plan: Callable[..., Plan] = functools.lru_cache(maxsize=8)(self._new_plan)

    def ready_lanes(self) -> int:
        return 1

    def run(
        self, method: Method, values: Array, span: Span, times: Array | None, attempts: float = MAX_ATTEMPTS
    ) -> Outcome:
        system = self._system_at(tuple(values[: len(self.system.p)].tolist()))
        if not system.memory.orders:
            setup = self._plan(system, method, span, 0)
            run = setup.integrator.run(setup.method, values, span, times, attempts)
            return run._replace(y=self._user_rows(setup, run.y))
        jumps = plan(system, values, *span).edges
        decades = 0 if method.step else _decades(system, values.tolist(), span, times, jumps)
        while True:
            setup = self._plan(system, method, span, decades)
            run = setup.integrator.run(setup.method, _with_stores(setup, values[None])[0], span, times, attempts)
            unresolved = run.warning == TOO_FAST
            if times is None and not method.step and len(run.t):
                kept = _resolved_steps(run, jumps, setup.longest / 10.0**decades, setup.shortest_step)
                unresolved = unresolved or _hides_change(run.y[: len(system.memory.orders)], kept)
                run = run._replace(t=run.t[kept], y=np.ascontiguousarray(run.y[:, kept]))
            if run.failure or not (unresolved and decades in _FINER):
                break
            decades = _FINER[decades]
        return run._replace(y=self._user_rows(setup, run.y), may_drift=True)

    def run_many(
        self,
        method: Method,
        values: Array,
        varied: Indices,
        table: Array,
        span: Span,
        times: Array,
        out: Array,
        *,
        members: Indices | None = None,
        attempts: float = MAX_ATTEMPTS,
        total: int = 0,
        halt: threading.Event | None = None,
    ) -> EnsembleOutcome:
        members = np.arange(len(out)) if members is None else members
        failures, warnings, steps, may_drift = dict[int, InputError | SolveError](), dict[str, Indices](), 0, False
        options: dict[str, Any] = {"attempts": attempts, "total": max(total, len(members)), "halt": halt}

        def rows(chosen: Indices) -> Array:
            found = np.tile(values, (len(chosen), 1))
            found[:, varied] = table[chosen]
            return found

        groups = self._groups(method, values, varied, table[members], span, times)
        pending = [(members[group], decades) for group, decades in groups]
        while pending:
            chosen, decades = pending.pop(0)
            p = rows(chosen[:1])[0, : len(self.system.p)].tolist()
            try:
                system = self._system_at(tuple(p))
                check_history(self.system, p, span[0])
            except InputError as error:
                failures[int(chosen[0])], out[chosen] = error, np.nan
                continue
            setup = self._plan(system, method, span, decades)
            size = 8 + _VALUES_AT_ONCE // (len(setup.integrator.system.p) + len(setup.integrator.system.y))
            for part in (chosen[k : k + size] for k in range(0, len(chosen), size)):
                if setup.quadrature:
                    wide = _with_stores(setup, rows(part))
                    places = np.flatnonzero((wide != wide[0]).any(axis=0))
                    given = wide[0], places, np.ascontiguousarray(wide[:, places])
                else:
                    given = values, varied, table[part]
                found = np.empty((len(part), setup.integrator.rows, len(times)))
                batch = setup.integrator.run_many(setup.method, *given, span, times, found, **options)
                out[part] = self._user_rows(setup, found)
                failures |= {int(part[k]): error for k, error in batch.failures.items()}
                if decades in _FINER and TOO_FAST in batch.warnings:
                    pending.append((part[batch.warnings.pop(TOO_FAST)], _FINER[decades]))
                for message, warned in batch.warnings.items():
                    warnings[message] = np.union1d(warnings.get(message, part[warned]), part[warned])
                steps, may_drift = steps + batch.steps, may_drift or batch.may_drift or bool(setup.quadrature)
        return EnsembleOutcome(failures, warnings, steps, may_drift)

    def _groups(
        self, method: Method, values: Array, varied: Indices, table: Array, span: Span, times: Array
    ) -> Iterator[tuple[Indices, int]]:
        """Group the rows of `table` that can share a plan, and give each group with its number of decades.

        A row with invalid values forms a group by itself.
        """
        system, columns, count = self.system, list[Any](values), len(self.system.delays)
        for k, column in zip(varied.tolist(), table.T, strict=True):
            columns[k] = column
        found = memory_values(system, p := columns[: len(system.p)])
        valid = np.ones(len(table), bool) & np.logical_not(has_bad_history(system, p, span[0]))
        ordinary, decades = np.ones(len(table), bool), np.zeros(len(table), int)
        for k, (_, value, allowed) in enumerate(found):
            valid &= allowed
            ordinary &= k < count or value == 1
        if system.memory.orders and not method.step:
            shared = set(breakpoint_parameters(system)).isdisjoint(varied.tolist())
            decades += _decades(system, columns, span, times, plan(system, values, *span).edges if shared else span)
        groups = [np.flatnonzero(valid)] if valid.any() else []
        for marks in (np.where(ordinary, -1, decades), *(value == 0 for _, value, _ in found[:count])):
            if np.ndim(marks):
                groups = [group[marks[group] == mark] for group in groups for mark in np.unique(marks[group])]
        return ((group, int(decades[group[0]])) for group in (*groups, *np.flatnonzero(~valid)[:, None]))

    def _new_plan(self, system: System, method: Method, span: Span, decades: int) -> Plan:
        if not system.memory.orders:
            if method.recipe and system is not self.system:
                method = method._replace(step=step_of(scheme_of(method.recipe[0]), system, method.recipe[1]))
            return Plan(Integrator.plain(system, method), method)
        check_method(system, method.name, bool(method.step))
        longest, shortest_step = span[1] - span[0] or 1.0, 0.0
        if method.step:
            from nsfd_core.schemes.fractional import fractional_step

            quadrature = Quadrature(_DIGITS[-1], 3 * math.ceil(math.log10(max(longest / method.h, 2)) / 3))
            stores, longest = with_stores(system, quadrature.size), method.h * 10.0**quadrature.decades
            denominator = method.recipe[1] if method.recipe else None
            method = method._replace(step=fractional_step(stores, method.name, denominator))
        else:
            quadrature = Quadrature(next(n for n in _DIGITS if 10.0**-n < 0.11 * method.rtol), decades)
            stores, method = with_stores(system, quadrature.size), method._replace(stepper=CaputoRodas)
            # After a jump in the rates, the step size is about 2*rtol^(1/ORDER) times the time since the jump.
            shortest_step = 2 * method.rtol ** (1 / CaputoRodas.ORDER) * longest / 10.0**decades
        return Plan(Integrator.plain(stores, method), method, quadrature, longest, shortest_step)

    def _user_rows(self, setup: Plan, rows: Array) -> Array:
        """Convert the outputs of the plan's system to the rows of the system that the user wrote.

        With stores, the counters are cumulative, since restarting them would erase their memory. If every delay is 0,
        the plan's system stores no delayed values, and the present values take their place.
        """
        system, n = self.system, len(self.system.y)
        if setup.quadrature and system.counters:
            rows[..., n - system.counters : n, :] = np.diff(rows[..., n - system.counters : n, :], prepend=0)
        if setup.integrator.rows == self.rows:
            return rows
        present = dict(zip((*system.y, *setup.integrator.system.further_rows), np.moveaxis(rows, -2, 0), strict=True))
        recorded = [present.get(node.args[2], 0 * rows[..., 0, :]) for node in system.recorded.values()]
        return np.concatenate([rows[..., :n, :], np.stack(recorded, -2), rows[..., n:, :]], -2)


def _checked(system: System, p: Sequence[float]) -> System:
    check_values(system, p)
    return simplify_memory(system, p)


def check_method(system: System, name: str, fixed: bool) -> None:
    """Raise InputError if the method does not support the system's Caputo derivatives."""
    if fixed and system.lags:
        raise InputError(
            f"{name} takes fixed steps, which are not supported for a model with both delays and Caputo derivatives. "
            'Leave out h, and use the method "auto".'
        )
    if name not in (FRACTIONAL_SCHEMES if fixed else ("auto",)):
        refuse_memory(system, f"the method {name}", 'Use "auto", "nsfd" or "grunwald-letnikov".', delays=False)


def _decades(system: System, values: Sequence[Any], span: Span, times: Array | None, jumps: Sequence[float]) -> Any:
    """The number of decades of time below the span that the stores must resolve.

    They must resolve the time in which the fastest state first changes, and the time from each jump in the rates to the
    next output. Each of the `values` may be an array over members, and the result is then an array too.
    """
    many, every_step = np.ndarray in map(type, values), times is None
    rate_at = system.cached(("initial rate", many, every_step), _initial_rate_function, system, many, every_step)
    (rate,) = rate_at([span[0], *values])
    gap, length = math.inf, span[1] - span[0]
    for edge in jumps[:-1]:
        if times is not None and (k := times.searchsorted(edge + ROUNDING * abs(edge), "right")) < len(times):
            gap = min(gap, times.item(k) - edge)
    if many:
        with np.errstate(all="ignore"):
            return np.take(_DECADES, np.searchsorted(_RANGES, length * np.maximum(rate, 1 / gap)))
    return _DECADES[bisect.bisect_left(_RANGES, length * max(float(rate), 1 / gap))]


def _initial_rate_function(system: System, many: bool, every_step: bool) -> Callable[[Sequence[Any]], list[Any]]:
    """A function of t and the values that gives 1/(the time in which the fastest state first changes).

    A state whose rate is NaN is ignored. If the run returns `every_step`, a much smaller change must be resolved.
    """
    orders = system.memory.orders or ()
    sizes = [call("abs", y) for y in system.y[: len(orders)]]
    largest = functools.reduce(maximum, sizes)
    change = _FIRST_CHANGE * where(largest > 0, largest, 1)
    rates: list[Expr] = []
    for order, rhs, size in zip(orders, system.rhs, sizes, strict=False):
        # At a low order an initial transient is soon forgotten, so orders below 0.5 are treated as 0.5 here.
        rates.append(10 * (call("abs", rhs) / maximum(size, change)) ** (1 / maximum(order, 0.5)))
        if every_step:
            rates.append((call("abs", rhs) / change) ** (1 / order))
    fastest = functools.reduce(lambda most, rate: where(rate > most, rate, most), rates, ZERO)
    return (evaluator if many or system.lags else as_function)([fastest], (TIME, *system.p, *system.y))


def _with_stores(setup: Plan, rows: Array) -> Array:
    """Extend rows of the model's parameters and initial values to those of the system with stores."""
    system, quadrature = setup.integrator.system, setup.quadrature
    assert isinstance(system, WithStores) and quadrature
    wide = rows.take(system.cached("sources of values", _sources, system), axis=1)
    if len(rows) == 1:
        orders = system.cached("orders", as_function, list(system.kernels), system.base.p)(rows[0].tolist())
        kernels = _kernels(quadrature, setup.longest, tuple(orders))
    else:
        p = dict(zip(system.base.p, rows.T, strict=False))
        columns = [np.broadcast_to(order, len(rows)) for order in evaluate(system.kernels, p)]
        distinct, places = np.unique(np.column_stack(columns).ravel(), return_inverse=True)
        kernels = _kernels(quadrature, setup.longest, tuple(distinct.tolist()))[places]
    last = len(system.p) - 1
    wide[:, len(system.base.p) : last], wide[:, last] = kernels.reshape(len(rows), -1), setup.shortest_step
    return wide


def _sources(system: WithStores) -> Indices:
    """For each parameter and initial value of the system with stores, the index of the model's value that it copies.

    The kernels' parameters get the index 0 as a placeholder, and `_with_stores` overwrites them.
    """
    count, added = len(system.base.p), len(system.p) - len(system.base.p)
    starts = [*range(len(system.orders)), *(i for i, stores in system.stores.items() for _ in stores)]
    return np.array([*range(count), *[0] * added, *(count + i for i in starts)], np.int64)


@functools.lru_cache(maxsize=4)
def _kernels(quadrature: Quadrature, longest: float, orders: tuple[float, ...]) -> Array:
    mass, weights, rates = quadrature.terms(np.array(orders), longest)
    return np.column_stack([1 / mass, weights, rates])


def _resolved_steps(run: Outcome, jumps: Sequence[float], shortest: float, shortest_step: float) -> NDArray[np.bool_]:
    """A mask of the steps to return. It omits those too short, or too soon after a jump, for the stores to resolve."""
    edges = np.unique([*jumps, *dict(run.events)])
    since = run.t - edges[edges.searchsorted(run.t, "right") - 1]
    kept = (since == 0) | (since >= shortest) & (np.diff(run.t, prepend=run.t[0]) >= shortest_step)
    kept[-1] = True
    return kept


def _hides_change(y: Array, kept: NDArray[np.bool_]) -> bool:
    """Whether a state changes markedly during the steps that the mask `kept` omits."""
    latest_kept = np.maximum.accumulate(np.arange(len(kept)) * kept)
    return bool((abs(y - y[:, latest_kept]).max(axis=1) > _MOST_UNSEEN * abs(y).max(axis=1)).any())
