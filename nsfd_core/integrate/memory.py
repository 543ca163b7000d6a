"""Runs of a model with memory: from the system that the user wrote to the one that the engine takes.

Which that is depends on the values. A delay of 0 is no delay, an order of 1 is an ordinary derivative, and any other
order needs stores, whose number depends on the tolerance and whose weights depend on the span.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import Method, scheme_of, step_of
from nsfd_core.integrate.events.schedule import ROUNDING, plan, timing
from nsfd_core.integrate.integrator import Batch, Indices, Integrator, Outcome, Span
from nsfd_core.integrate.workspace import MAX_ATTEMPTS
from nsfd_core.model.kernel import Quadrature
from nsfd_core.model.memory import at_values, check_history, check_values, has_bad_history, limits, refuse
from nsfd_core.model.stores import WithStores, with_stores
from nsfd_core.model.system import System

FRACTIONAL_SCHEMES = ("nsfd", "grunwald-letnikov")
_FEWEST_DIGITS, _ALL_DIGITS = 7, 15
_DECADES = np.array([6, 9, 12, 18, 24, 30])  # of time, below the span. Each number is compiled apart, so there are few
_FIRST_CHANGE = 0.01  # of the largest start: a run that returns every step resolves the time that this takes
_VALUES_AT_ONCE = 1_000_000


class Plan(NamedTuple):
    """What the engine runs. With stores, the `quadrature` covers the times up to the `longest`."""

    integrator: Integrator
    method: Method
    quadrature: Quadrature | None = None
    longest: float = 0.0


class MemoryIntegrator(Integrator):
    """It has no machinery of its own, but hands each run to the integrator that its values call for."""

    def __init__(self, system: System) -> None:
        self.system, self.rows = system, len(system.y) + len(system.further_rows)
        self._system_at = functools.lru_cache(maxsize=8)(functools.partial(_checked, system))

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
        decades = 0 if method.step else int(_decades(system, list(values), span, times, jumps))
        own = self._plan(system, method, span, decades)
        run = own.integrator.run(own.method, _with_stores(own, np.array([values]))[0], span, times, attempts)
        run = run._replace(suspect=True)
        if times is None and not method.step:
            run = _without_early_steps(run, [*jumps, *dict(run.events)], own.longest / 10.0**decades)
        return run._replace(y=self._as_asked(own, run.y))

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

        for kind, decades in self._kinds(method, values, varied, table[members], span, times):
            chosen = members[kind]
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

    def _plan(self, system: System, method: Method, span: Span, decades: int) -> Plan:
        if not system.memory.orders:
            if method.recipe and system is not self.system:
                method = method._replace(step=step_of(scheme_of(method.recipe[0]), system, method.recipe[1]))
            return Plan(Integrator.plain(system, method), method)
        check_method(system, method.name, bool(method.step))
        longest = span[1] - span[0] or 1.0
        if method.step:
            from nsfd_core.schemes.fractional import fractional_step

            quadrature = Quadrature(_ALL_DIGITS, 3 * math.ceil(math.log10(max(longest / method.h, 2)) / 3))
            stores, longest = with_stores(system, quadrature.size), method.h * 10.0**quadrature.decades
            denominator = method.recipe[1] if method.recipe else None
            method = method._replace(step=fractional_step(stores, method.name, denominator))
        else:
            from nsfd_core.integrate.methods.fractional import Fractional

            quadrature = Quadrature(max(1 - math.floor(math.log10(method.rtol)), _FEWEST_DIGITS), decades)
            stores, method = with_stores(system, quadrature.size), method._replace(stepper=Fractional)
        return Plan(Integrator.plain(stores, method), method, quadrature, longest)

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
    orders, start = system.memory.orders or (), [abs(y) for y in values[len(system.p) :]]
    point = dict(zip((TIME, *system.p, *system.y), (span[0], *values), strict=True))
    found, largest = evaluate([*orders, *system.rhs[: len(orders)]], point), functools.reduce(np.maximum, start)
    shortest, largest = math.inf, np.where(largest > 0, largest, 1.0)
    with np.errstate(all="ignore"):
        for order, rate, y in zip(found[: len(orders)], found[len(orders) :], start, strict=False):
            # The lower the order, the sooner a first transient is forgotten, and the less of it has to be resolved.
            share = np.maximum(y, _FIRST_CHANGE * largest) / abs(rate)
            shortest = np.fmin(shortest, 0.1 * np.power(share, 1 / np.maximum(order, 0.5)))
            if times is None:
                shortest = np.fmin(shortest, np.power(_FIRST_CHANGE * largest / abs(rate), 1 / order))
        if times is not None:
            edges = np.array(jumps)
            after = times.searchsorted(edges + ROUNDING * abs(edges), "right")
            gaps = times[after[after < len(times)]] - edges[after < len(times)]
            shortest = np.fmin(shortest, gaps.min(initial=math.inf))
        return _DECADES[_DECADES[:-1].searchsorted(np.log10((span[1] - span[0]) / shortest) - 1e-9)]


def _with_stores(own: Plan, rows: Array) -> Array:
    """Rows of the model's parameters and starts, as those of the system with stores."""
    system, quadrature = own.integrator.system, own.quadrature
    assert isinstance(system, WithStores) and quadrature
    p, start = rows[:, : len(system.base.p)], rows[:, len(system.base.p) :]
    kernels = []
    for order in evaluate(system.kernels, dict(zip(system.base.p, p.T, strict=True))):
        distinct, places = np.unique(np.broadcast_to(order, len(rows)), return_inverse=True)
        kernels.append(_kernels(quadrature, own.longest, tuple(distinct.tolist()))[places])
    return np.hstack([p, *kernels, start, start[:, list(system.stores)].repeat(quadrature.size, axis=1)])


@functools.lru_cache(maxsize=4)
def _kernels(quadrature: Quadrature, longest: float, orders: tuple[float, ...]) -> Array:
    mass, weights, rates = quadrature.terms(np.array(orders), longest)
    return np.column_stack([1 / mass, weights, rates])


def _without_early_steps(run: Outcome, jumps: Sequence[float], shortest: float) -> Outcome:
    """Without the steps that come too soon after a jump in the rates for the stores to be accurate."""
    edges = np.unique(jumps)
    since = run.t - edges[edges.searchsorted(run.t, "right") - 1]
    kept = (since == 0) | (since >= shortest)
    kept[-1:] = True
    return run._replace(t=run.t[kept], y=np.ascontiguousarray(run.y[:, kept]))
