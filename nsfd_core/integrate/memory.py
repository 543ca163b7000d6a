"""Runs of a model with memory: from the system that the user wrote to the one that the engine takes.

Which that is depends on the values. A delay of 0 is no delay, an order of 1 is an ordinary derivative, and any other
order needs stores, whose number depends on the tolerance and whose weights depend on the span. The stores resolve
some decades of time below the span. If a run's steps show that those were too few, it is made again with more.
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
from nsfd_core.integrate.events.schedule import ROUNDING, plan, timing
from nsfd_core.integrate.integrator import Batch, Indices, Integrator, Outcome, Span
from nsfd_core.integrate.methods.fractional import TOO_FAST, Fractional
from nsfd_core.integrate.workspace import MAX_ATTEMPTS
from nsfd_core.model.memory.declaration import at_values, check_history, check_values, has_bad_history, limits, refuse
from nsfd_core.model.memory.stores import Quadrature, WithStores, with_stores
from nsfd_core.model.system import System

FRACTIONAL_SCHEMES = ("nsfd", "grunwald-letnikov")
_DIGITS = (4, *range(7, 16))  # of the kernel: one more than rtol has, and all for fixed steps
_DECADES = (6, 9, 12, 18, 24, 30)  # of time, below the span. Each number is compiled apart, so there are few
_RANGES = [1.000001 * 10.0**decades for decades in _DECADES[:-1]]
_FINER = {6: 12, 9: 18, 12: 18, 18: 24, 24: 30}
_FIRST_CHANGE = 0.01  # of the largest start: a run that returns every step resolves the time that this takes
_MOST_UNSEEN = 0.1  # of a state's peak: the most that it may change in the steps that such a run leaves out
_VALUES_AT_ONCE = 1_000_000


class Plan(NamedTuple):
    """What the engine runs. With stores, the `quadrature` covers the times up to the `longest`."""

    integrator: Integrator
    method: Method
    quadrature: Quadrature | None = None
    longest: float = 0.0
    shortest_step: float = 0.0


class MemoryIntegrator(Integrator):
    """It has no machinery of its own, but hands each run to the integrator that its values call for."""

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
            own = self._plan(system, method, span, 0)
            run = own.integrator.run(own.method, values, span, times, attempts)
            return run._replace(y=self._as_asked(own, run.y))
        jumps = plan(system, values, *span).edges
        decades = 0 if method.step else _decades(system, values.tolist(), span, times, jumps)
        while True:
            own = self._plan(system, method, span, decades)
            run = own.integrator.run(own.method, _with_stores(own, values[None])[0], span, times, attempts)
            unresolved = run.warning == TOO_FAST
            if times is None and not method.step and len(run.t):
                kept = _resolved_steps(run, jumps, own.longest / 10.0**decades, own.shortest_step)
                unresolved = unresolved or _hides_change(run.y[: len(system.memory.orders)], kept)
                run = run._replace(t=run.t[kept], y=np.ascontiguousarray(run.y[:, kept]))
            if run.failure or not (unresolved and decades in _FINER):
                break
            decades = _FINER[decades]
        return run._replace(y=self._as_asked(own, run.y), suspect=True)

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
        coming: int = 0,
        halt: threading.Event | None = None,
    ) -> Batch:
        members = np.arange(len(out)) if members is None else members
        failures, warnings, steps, suspect = dict[int, InputError | SolveError](), dict[str, Indices](), 0, False
        options: dict[str, Any] = {"attempts": attempts, "coming": max(coming, len(members)), "halt": halt}

        def rows(chosen: Indices) -> Array:
            found = np.tile(values, (len(chosen), 1))
            found[:, varied] = table[chosen]
            return found

        kinds = self._kinds(method, values, varied, table[members], span, times)
        waiting = [(members[kind], decades) for kind, decades in kinds]
        while waiting:
            chosen, decades = waiting.pop(0)
            p = rows(chosen[:1])[0, : len(self.system.p)].tolist()
            try:
                system = self._system_at(tuple(p))
                check_history(self.system, p, span[0])
            except InputError as error:
                failures[int(chosen[0])], out[chosen] = error, np.nan
                continue
            own = self._plan(system, method, span, decades)
            size = 8 + _VALUES_AT_ONCE // (len(own.integrator.system.p) + len(own.integrator.system.y))
            for part in (chosen[k : k + size] for k in range(0, len(chosen), size)):
                if own.quadrature:
                    wide = _with_stores(own, rows(part))
                    places = np.flatnonzero((wide != wide[0]).any(axis=0))
                    given = wide[0], places, np.ascontiguousarray(wide[:, places])
                else:
                    given = values, varied, table[part]
                found = np.empty((len(part), own.integrator.rows, len(times)))
                batch = own.integrator.run_many(own.method, *given, span, times, found, **options)
                out[part] = self._as_asked(own, found)
                failures |= {int(part[k]): error for k, error in batch.failures.items()}
                if decades in _FINER and TOO_FAST in batch.warnings:
                    waiting.append((part[batch.warnings.pop(TOO_FAST)], _FINER[decades]))
                for message, warned in batch.warnings.items():
                    warnings[message] = np.union1d(warnings.get(message, part[warned]), part[warned])
                steps, suspect = steps + batch.steps, suspect or batch.suspect or bool(own.quadrature)
        return Batch(failures, warnings, steps, suspect)

    def _kinds(
        self, method: Method, values: Array, varied: Indices, table: Array, span: Span, times: Array
    ) -> Iterator[tuple[Indices, int]]:
        """The rows of `table` that one plan serves, with its decades. A row whose values are refused is by itself."""
        system, columns, count = self.system, list[Any](values), len(self.system.delays)
        for k, column in zip(varied.tolist(), table.T, strict=True):
            columns[k] = column
        found = limits(system, p := columns[: len(system.p)])
        valid = np.ones(len(table), bool) & np.logical_not(has_bad_history(system, p, span[0]))
        ordinary, decades = np.ones(len(table), bool), np.zeros(len(table), int)
        for k, (_, value, allowed) in enumerate(found):
            valid &= allowed
            ordinary &= k < count or value == 1
        if system.memory.orders and not method.step:
            shared = set(timing(system)).isdisjoint(varied.tolist())
            decades += _decades(system, columns, span, times, plan(system, values, *span).edges if shared else span)
        kinds = [np.flatnonzero(valid)] if valid.any() else []
        for marks in (np.where(ordinary, -1, decades), *(value == 0 for _, value, _ in found[:count])):
            if np.ndim(marks):
                kinds = [kind[marks[kind] == mark] for kind in kinds for mark in np.unique(marks[kind])]
        return ((kind, int(decades[kind[0]])) for kind in (*kinds, *np.flatnonzero(~valid)[:, None]))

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
            stores, method = with_stores(system, quadrature.size), method._replace(stepper=Fractional)
            # After a jump in the rates, a step is about this share of the time since the jump.
            shortest_step = 2 * method.rtol ** (1 / Fractional.ORDER) * longest / 10.0**decades
        return Plan(Integrator.plain(stores, method), method, quadrature, longest, shortest_step)

    def _as_asked(self, own: Plan, rows: Array) -> Array:
        """The rows of the plan's outputs, as those of this system."""
        system, n = self.system, len(self.system.y)
        if own.quadrature and system.counters:  # these hold all that has passed, since to restart would be to forget
            rows[..., n - system.counters : n, :] = np.diff(rows[..., n - system.counters : n, :], prepend=0)
        if own.integrator.rows == self.rows:
            return rows
        # Every delay is 0, so what would have been recorded of the past is the present.
        present = dict(zip((*system.y, *own.integrator.system.further_rows), np.moveaxis(rows, -2, 0), strict=True))
        recorded = [present.get(node.args[2], 0 * rows[..., 0, :]) for node in system.recorded.values()]
        return np.concatenate([rows[..., :n, :], np.stack(recorded, -2), rows[..., n:, :]], -2)


def _checked(system: System, p: Sequence[float]) -> System:
    check_values(system, p)
    return at_values(system, p)


def check_method(system: System, name: str, fixed: bool) -> None:
    """Refuse a method that is not built for the system's Caputo derivatives."""
    if fixed and system.lags:
        raise InputError(
            f"{name} takes fixed steps, which are not supported for a model with both delays and Caputo derivatives. "
            'Leave out h, and use the method "auto".'
        )
    if name not in (FRACTIONAL_SCHEMES if fixed else ("auto",)):
        refuse(system, f"the method {name}", 'Use "auto", "nsfd" or "grunwald-letnikov".', delays=False)


def _decades(system: System, values: Sequence[Any], span: Span, times: Array | None, jumps: Sequence[float]) -> Any:
    """How many decades of time the stores must resolve. Each of the parameters and starts may be an array.

    They reach below the time in which the fastest state first changes, and below the time from a jump in the rates
    to the next output.
    """
    many, every_step = np.ndarray in map(type, values), times is None
    pace_at = system.remembered(("first pace", many, every_step), _first_pace, system, many, every_step)
    (pace,) = pace_at([span[0], *values])
    gap, length = math.inf, span[1] - span[0]
    for edge in jumps[:-1]:
        if times is not None and (k := times.searchsorted(edge + ROUNDING * abs(edge), "right")) < len(times):
            gap = min(gap, times.item(k) - edge)
    if many:
        with np.errstate(all="ignore"):
            return np.take(_DECADES, np.searchsorted(_RANGES, length * np.maximum(pace, 1 / gap)))
    return _DECADES[bisect.bisect_left(_RANGES, length * max(float(pace), 1 / gap))]


def _first_pace(system: System, many: bool, every_step: bool) -> Callable[[Sequence[Any]], list[Any]]:
    """From t and the values to 1 over the time in which the fastest state first changes. NaN counts as no change."""
    orders = system.memory.orders or ()
    sizes = [call("abs", y) for y in system.y[: len(orders)]]
    largest = functools.reduce(maximum, sizes)
    change = _FIRST_CHANGE * where(largest > 0, largest, 1)
    paces: list[Expr] = []
    for order, side, size in zip(orders, system.rhs, sizes, strict=False):
        # The lower the order, the sooner a first transient is forgotten, and the less of it has to be resolved.
        paces.append(10 * (call("abs", side) / maximum(size, change)) ** (1 / maximum(order, 0.5)))
        if every_step:
            paces.append((call("abs", side) / change) ** (1 / order))
    fastest = functools.reduce(lambda most, pace: where(pace > most, pace, most), paces, ZERO)
    return (evaluator if many or system.lags else as_function)([fastest], (TIME, *system.p, *system.y))


def _with_stores(own: Plan, rows: Array) -> Array:
    """Rows of the model's parameters and starts, as those of the system with stores."""
    system, quadrature = own.integrator.system, own.quadrature
    assert isinstance(system, WithStores) and quadrature
    wide = rows.take(system.remembered("sources of values", _sources, system), axis=1)
    if len(rows) == 1:
        orders = system.remembered("orders", as_function, list(system.kernels), system.base.p)(rows[0].tolist())
        kernels = _kernels(quadrature, own.longest, tuple(orders))
    else:
        p = dict(zip(system.base.p, rows.T, strict=False))
        columns = [np.broadcast_to(order, len(rows)) for order in evaluate(system.kernels, p)]
        distinct, places = np.unique(np.column_stack(columns).ravel(), return_inverse=True)
        kernels = _kernels(quadrature, own.longest, tuple(distinct.tolist()))[places]
    last = len(system.p) - 1
    wide[:, len(system.base.p) : last], wide[:, last] = kernels.reshape(len(rows), -1), own.shortest_step
    return wide


def _sources(system: WithStores) -> Indices:
    """For each parameter and start, which of the model's values it copies. The kernels' parameters get any."""
    count, added = len(system.base.p), len(system.p) - len(system.base.p)
    starts = [*range(len(system.orders)), *(i for i, own in system.stores.items() for _ in own)]
    return np.array([*range(count), *[0] * added, *(count + i for i in starts)], np.int64)


@functools.lru_cache(maxsize=4)
def _kernels(quadrature: Quadrature, longest: float, orders: tuple[float, ...]) -> Array:
    mass, weights, rates = quadrature.terms(np.array(orders), longest)
    return np.column_stack([1 / mass, weights, rates])


def _resolved_steps(run: Outcome, jumps: Sequence[float], shortest: float, shortest_step: float) -> NDArray[np.bool_]:
    """Which steps to return: not those so short, or so soon after a jump, that the stores are inaccurate there."""
    edges = np.unique([*jumps, *dict(run.events)])
    since = run.t - edges[edges.searchsorted(run.t, "right") - 1]
    kept = (since == 0) | (since >= shortest) & (np.diff(run.t, prepend=run.t[0]) >= shortest_step)
    kept[-1] = True
    return kept


def _hides_change(y: Array, kept: NDArray[np.bool_]) -> bool:
    latest_kept = np.maximum.accumulate(np.arange(len(kept)) * kept)
    return bool((abs(y - y[:, latest_kept]).max(axis=1) > _MOST_UNSEEN * abs(y).max(axis=1)).any())
