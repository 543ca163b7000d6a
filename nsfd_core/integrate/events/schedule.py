"""Planning the stops that are known before a run: timed events, and the changes of conditions on t alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, is_staircase, symbols_in, walk
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import magnitudes
from nsfd_core.lazy import lazy
from nsfd_core.model.events import Event
from nsfd_core.model.system import System

MAX_BREAKPOINTS = 1_000_000
_MOST_SWITCH_VALUES = 50_000_000  # limits the size of `Timeline.switches`
NO_EVENT, END = -1, -2
ROUNDING = 16 * np.finfo(float).eps.item()  # two times whose relative difference is less than this count as equal


@dataclass(frozen=True)
class Timeline:
    """A time span, divided at its breakpoints.

    Attributes:
        edges: The start time, the breakpoints and the end time.
        switches: `switches[k]` holds the switches' values from `edges[k]` to `edges[k + 1]`. The last entry holds their
            values at the end time.
        events: `events[k]` lists the events at `edges[k]`, which may be the start or the end. An output at that time
            shows the state after those events.
    """

    edges: list[float]
    switches: list[list[float]]
    events: dict[int, list[int]]

    @lazy
    def timed_events(self) -> list[tuple[float, int]]:
        """The (time, index) of each event."""
        return [(self.edges[k], event) for k, events in self.events.items() for event in events]

    @lazy
    def stops(self) -> Array:
        """The flat table for the driver. Each row has a time, an event's index or NO_EVENT or END, and the switches.

        The switches have the values that apply just before that time.
        """
        last, rows = len(self.edges) - 1, []
        for k, edge in enumerate(self.edges):
            for event in self.events.get(k, [NO_EVENT] * (0 < k < last + bool(self.switches[0]))):
                rows += [edge, event, *self.switches[max(k - 1, 0)]]
        return np.array([*rows, self.edges[-1], END, *self.switches[-1]], dtype=float)


def breakpoint_parameters(system: System) -> tuple[int, ...]:
    """The indices of the parameters on which any breakpoint depends."""
    return system.cached("planner", _new_planner, system)[0]


def plan(system: System, p: Sequence[float] | Array, t0: float, t1: float) -> Timeline:
    """The timeline from t0 to t1 for the parameter values p. The latest few timelines are cached."""
    places, planned = system.cached("planner", _new_planner, system)
    return planned(t0, t1, *[float(p[k]) for k in places]) if places else planned(t0, t1)


def _new_planner(system: System) -> tuple[tuple[int, ...], Callable[..., Timeline]]:
    moments = [moment for event in system.events for moment in event.moments]
    moments += [at for series in system.series if not series.file for at in series.at if type(at) is Expr]
    used = symbols_in(*system.switches, *system.corners, *moments)
    timed = {k: parameter for k, parameter in enumerate(system.p) if parameter in used}

    @functools.lru_cache(maxsize=4)
    def planned(t0: float, t1: float, *p: float) -> Timeline:
        return _plan(system, dict(zip(timed.values(), p, strict=True)), t0, t1)

    return tuple(timed), planned


def _plan(system: System, values: dict[Expr, float], t0: float, t1: float) -> Timeline:
    if not (system.events or system.switches or system.corners):
        return Timeline([t0, t1], [[]], {})
    for series in system.series:
        series.check_order(values)
    stops = [(t, NO_EVENT) for c in (*system.switches, *system.corners) for t in _changes(c, values, t0, t1)]
    for k, event in enumerate(system.events):
        for at in (event.at, *event.also_at) if event.at else ():
            stops += [(t, k) for t in _occurrences(system.number_of(k), at, event, values, t0, t1)]
    edges: list[float] = [t0]
    events: dict[int, list[int]] = {}
    for t, k in sorted(stops):
        t = t1 if same_time(t, t1) else t
        if not same_time(t, edges[-1]):
            edges.append(t)
        if k >= 0:
            events.setdefault(len(edges) - 1, []).append(k)
    if edges[-1] != t1 or len(edges) == 1:
        edges.append(t1)
    if len(edges) * len(system.switches) > _MOST_SWITCH_VALUES:
        raise InputError(
            f"{len(system.switches):,} conditions on t, with {len(edges):,} breakpoints, are too many: the limit is "
            f"{_MOST_SWITCH_VALUES:,} for the product. Shorten the span, or give the values as a series of numbers."
        )
    middles = np.array(edges[:-1]) + 0.4859 * np.diff(edges)  # a curve may touch its threshold at the exact middle
    middles = np.append(middles, t1)
    switches = np.array(evaluate(system.switches, values | {TIME: middles}), dtype=float).reshape(-1, len(middles))
    return Timeline(edges, switches.T.tolist(), {e: sorted(ks) for e, ks in events.items()})


def same_time(a: float, b: float) -> bool:
    return abs(a - b) <= ROUNDING * max(abs(a), abs(b))


def _occurrences(k: int, first: Expr, event: Event, values: dict[Expr, float], t0: float, t1: float) -> list[float]:
    """The times within the span at which event k occurs, starting at `first` and repeating if it has `every`."""
    given = first, event.every, event.until
    at, every, until = (None if e is None else float(evaluate([e], values)[0]) for e in given)
    if at is None or not math.isfinite(at) or (until is not None and not (until >= at or same_time(at, until))):
        raise InputError(f"event {k + 1}: at is {at} and until is {until}. Give finite times, with at <= until.")
    last = t1 if until is None else min(t1, until)
    times = [at]
    if every is not None:
        if not 0 < every < math.inf:
            raise InputError(f"event {k + 1}: every is {every:g}. Give a time above 0.")
        if (last - max(at, t0)) / every > MAX_BREAKPOINTS or (t0 - at) / every > 1e15:
            raise InputError(
                f"event {k + 1} would happen over {MAX_BREAKPOINTS:,} times. Space it out, or write it as a flow."
            )
        counts = range(max(0, math.floor((t0 - at) / every)), math.floor(max(last - at, -every) / every) + 2)
        times = [0.0 if same_time(-at, n * every) else _as_written(at + n * every) for n in counts]
    return [t for t in times if t0 <= t <= last or same_time(t, t0) and t0 <= last or same_time(t, last) and t0 <= last]


def _as_written(t: float) -> float:
    """Round 0.1 + 2*0.1 to 0.3, so that a condition such as t <= 0.3 in an event has its intended value."""
    short = float(f"{t:.12g}")
    return short if abs(short - t) <= 2 * math.ulp(t) else t


def _changes(switch: Expr, values: dict[Expr, float], t0: float, t1: float) -> list[float]:
    """The times inside the span at which a comparison, or a step function such as floor, changes its value.

    They are computed directly if the argument is linear in t, and otherwise by bisection.
    """
    difference = switch.args[0] if is_staircase(switch) else switch.args[0] - switch.args[1]
    slope = derivative(difference, TIME)
    if TIME in walk([slope]) or any(n.op in (*CONDITIONS, "mod") or is_staircase(n) for n in walk([difference])):
        found = sorted(t for t in _bisect(switch, values, t0, t1).tolist() if t0 < t < t1)
        return found if is_staircase(switch) else _without_touches(found, difference, values)
    offset, rise = evaluate([difference, slope], values | {TIME: 0.0})
    levels = getattr(switch.op, "numbers", np.zeros(1))
    if switch.op in ("floor", "ceil"):
        low, high = sorted([offset + rise * t0, offset + rise * t1])
        if not high - low <= MAX_BREAKPOINTS:
            raise _too_often(switch, t0, t1)
        levels = np.arange(math.floor(low), math.floor(high) + 2.0)
    if not rise:
        return []
    roots = (levels - offset) / rise
    roots = roots[(t0 < roots) & (roots < t1)].tolist()
    return list(map(_as_written, roots)) if switch.op in ("floor", "ceil") else roots


def _without_touches(changes: list[float], difference: Expr, values: dict[Expr, float]) -> list[float]:
    """Drop the pairs of changes that rounding creates where the two sides only touch, as in cos(t) < 1."""
    kept: list[float] = []
    for t in changes:
        if kept and t - kept[-1] < 1e-6 * abs(t):
            value, size = evaluate([difference, *magnitudes([difference])], values | {TIME: 0.5 * (t + kept[-1])})
            if abs(value) <= ROUNDING * size:
                kept.pop()
                continue
        kept.append(t)
    return kept


def _too_often(switch: Expr, t0: float, t1: float) -> InputError:
    return InputError(
        f"the {'term' if is_staircase(switch) else 'condition'} {quoted(switch)} changes too often to follow, or is "
        f"undefined, between t = {t0:g} and {t1:g}. The limit is {MAX_BREAKPOINTS:,} changes: shorten the span or "
        "simplify it."
    )


def _bisect(comparison: Expr, values: dict[Expr, float], t0: float, t1: float) -> Array:
    """The times at which the comparison changes, found by bisection with interval arithmetic."""
    fixed = {symbol: (value, value) for symbol, value in values.items()}
    low, high = np.array([t0]), np.array([t1])
    brackets = []
    while low.size:
        surely, possibly = bounds([comparison], fixed | {TIME: (low, high)})[0]
        undecided = np.broadcast_to(possibly != surely, low.shape)
        low, high = low[undecided], high[undecided]
        narrow = high - low <= np.maximum(1e-10 * np.maximum(-low, high), 1e-20 * (t1 - t0))
        brackets.append((low[narrow], high[narrow]))
        low, high = low[~narrow], high[~narrow]
        if low.size > MAX_BREAKPOINTS:
            raise _too_often(comparison, t0, t1)
        middle = low + (high - low) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])

    def holds(times: Array) -> Array:
        return evaluate([comparison], values | {TIME: times})[0]

    low, high = (np.concatenate(side) for side in zip(*brackets, strict=True))
    changed = holds(low) != holds(high)
    low, high = low[changed], high[changed]
    before = holds(low)
    for _ in range(24):
        middle = low + (high - low) / 2
        same = holds(middle) == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
