"""Runs of a model with memory: from the system that the user wrote to the one that the engine takes.

Which that is depends on the values. A delay of 0 is no delay, an order of 1 is an ordinary derivative, and any other
order needs stores, whose number depends on the tolerance and whose weights depend on the span.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import Method, scheme_of
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.integrator import Batch, Indices, Integrator, Outcome, Span
from nsfd_core.integrate.workspace import MAX_ATTEMPTS
from nsfd_core.model.kernel import Quadrature
from nsfd_core.model.memory import at_values, check_history, check_values, has_bad_history, limits, refuse
from nsfd_core.model.stores import WithStores, with_stores
from nsfd_core.model.system import System

FRACTIONAL_SCHEMES = ("nsfd", "grunwald-letnikov")
_FEWEST_DIGITS, _ALL_DIGITS = 7, 15
_DECADES = range(6, 31, 3)  # below the span. Each number is compiled apart, so there are few
_FIRST_CHANGE = 0.01  # of the largest start: a run that returns every step resolves the time that this takes
_VALUES_AT_ONCE = 1_000_000


class Plan(NamedTuple):
    """What the engine runs. The stores are accurate from the time `shortest` after a jump in the rates."""

    integrator: Integrator
    method: Method
    quadrature: Quadrature | None = None
    longest: float = 0.0

    @property
    def shortest(self) -> float:
        return self.longest / 10.0**self.quadrature.decades if self.quadrature else 0.0


class MemoryIntegrator(Integrator):
    """It has no machinery of its own."""

    def __init__(self, system: System) -> None:
        self.system, self.rows = system, len(system.y) + len(system.settable)

    def ready_lanes(self) -> int:
        return 1

    def run(
        self, method: Method, values: Array, span: Span, times: Array | None, attempts: float = MAX_ATTEMPTS
    ) -> Outcome:
        p = values[: len(self.system.p)]
        self._check(p, span)
        own = self._plan(method, values, span, times)
        if not own.quadrature:
            return own.integrator.run(own.method, values, span, times, attempts)
        run = own.integrator.run(own.method, _with_stores(own, np.array([values]))[0], span, times, attempts)
        if times is None and not method.step:
            run = _without_early_steps(run, [*plan(self.system, p, *span).edges, *dict(run.events)], own.shortest)
        self._restart_counters(run.y)
        return run._replace(suspect=True)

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

        def rows(chosen: Any) -> Array:
            found = np.tile(values, (len(chosen), 1))
            found[:, varied] = table[chosen]
            return found

        for kind in self._kinds(values, varied, table, members, span):
            first = rows(kind[:1])[0]
            try:
                self._check(first[: len(self.system.p)], span)
            except InputError as error:
                failures[int(kind[0])], out[kind] = error, np.nan
                continue
            own = self._plan(method, first, span, times)
            size = _VALUES_AT_ONCE // (len(values) * own.quadrature.size) + 8 if own.quadrature else len(kind)
            for part in (kind[k : k + size] for k in range(0, len(kind), size)):
                wide = _with_stores(own, rows(part)) if own.quadrature else rows(part[:1])
                if own.quadrature:
                    places, found = np.flatnonzero((wide != wide[0]).any(axis=0)), np.empty((len(part), *out.shape[1:]))
                    given = wide[0], places, np.ascontiguousarray(wide[:, places])
                    batch, numbers = own.integrator.run_many(own.method, *given, span, times, found, **options), part
                    self._restart_counters(found)
                    out[part] = found
                else:
                    given, numbers = (wide[0], varied, table), np.arange(len(out))
                    batch = own.integrator.run_many(own.method, *given, span, times, out, members=part, **options)
                failures |= {int(numbers[k]): error for k, error in batch.failures.items()}
                for message, warned in batch.warnings.items():
                    warnings[message] = np.union1d(warnings.get(message, numbers[warned]), numbers[warned])
                steps, suspect = steps + batch.steps, suspect or batch.suspect or bool(own.quadrature)
        return Batch(failures, warnings, steps, suspect)

    def _check(self, p: Any, span: Span) -> None:
        check_values(self.system, p)
        if self.system.memory.history:
            check_history(self.system, p, span[0])

    def _kinds(self, values: Array, varied: Indices, table: Array, members: Indices, span: Span) -> list[Indices]:
        """The members that one system serves; and by itself, each member whose values are refused."""
        p: list[Any] = list(values[: len(self.system.p)])
        for column, k in enumerate(varied.tolist()):
            p[k : k + 1] = [table[members, column]] * (k < len(p))
        found, count = limits(self.system, p), len(self.system.delays)
        refused = np.zeros(len(members), bool) | has_bad_history(self.system, p, span[0])
        ordinary = np.ones(len(members), bool)
        for k, (_, value, valid) in enumerate(found):
            refused |= ~np.asarray(valid)
            ordinary &= k < count or value == 1
        kinds = [members[~refused]]
        for marks in (ordinary, *(np.broadcast_to(value == 0, len(members)) for _, value, _ in found[:count])):
            if marks.any() and not marks.all():
                kinds = [part(own, members[marks]) for own in kinds for part in (np.intersect1d, np.setdiff1d)]
                kinds = [own for own in kinds if own.size]
        return [*(own for own in kinds if own.size), *members[refused, None]]

    def _plan(self, method: Method, values: Array, span: Span, times: Array | None) -> Plan:
        system = at_values(self.system, values[: len(self.system.p)].tolist())
        if not system.memory.orders:
            if method.recipe and system is not self.system:
                method = method._replace(step=scheme_of(method.recipe[0]).step(system.piecewise, method.recipe[1]))
            return Plan(Integrator.plain(system, method), method)
        check_method(system, method.name, bool(method.step))
        longest = span[1] - span[0] or 1.0
        if method.step:
            from nsfd_core.schemes.fractional import fractional_step

            quadrature = Quadrature(_ALL_DIGITS, 3 * math.ceil(math.log10(max(longest / method.h, 2)) / 3))
            stores, longest = with_stores(system, quadrature.size), method.h * 10.0**quadrature.decades
            method = method._replace(step=fractional_step(stores, method.name, method.recipe and method.recipe[1]))
        else:
            from nsfd_core.integrate.methods.fractional import Fractional

            first = _first_time(system, values, span, times)
            decades = next((count for count in _DECADES if longest <= first * 10.0**count), _DECADES[-1])
            quadrature = Quadrature(max(1 - math.floor(math.log10(method.rtol)), _FEWEST_DIGITS), decades)
            stores, method = with_stores(system, quadrature.size), method._replace(stepper=Fractional)
        return Plan(Integrator.plain(stores, method), method, quadrature, longest)

    def _restart_counters(self, rows: Array) -> None:
        """With stores a counter holds all that has passed, since to restart it would be to forget."""
        if self.system.counters:
            counted = rows[..., len(self.system.y) - self.system.counters : len(self.system.y), :]
            counted[...] = np.diff(counted, prepend=0)


def check_method(system: System, name: str, fixed: bool) -> None:
    """Refuse a method that is not built for the system's Caputo derivatives."""
    if name not in (FRACTIONAL_SCHEMES if fixed else ("auto",)):
        refuse(system, f"the method {name}", 'Use "auto", "nsfd" or "grunwald-letnikov".', delays=False)
    if system.lags and system.memory.orders:
        raise InputError("a model with both delays and Caputo derivatives is not supported. Keep one kind of memory.")


def _first_time(system: System, values: Array, span: Span, times: Array | None) -> float:
    """How soon after the start the first output comes."""
    if times is not None:
        first = int(times.searchsorted(span[0] + 1e-15 * abs(span[0]), "right"))
        return float(times[first] - span[0]) if first < len(times) else math.inf
    orders, start = system.memory.orders or (), values[len(system.p) :]
    found = evaluate(
        [*orders, *system.rhs[: len(orders)]], dict(zip((TIME, *system.p, *system.y), (span[0], *values), strict=True))
    )
    powers, rates = np.array(found, float).reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(np.fmin.reduce((_FIRST_CHANGE * (abs(start).max() or 1) / abs(rates)) ** (1 / powers)))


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
