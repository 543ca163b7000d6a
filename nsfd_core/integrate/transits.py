"""Keeping a state that is an integral of the past accurate, such as E in S -> E -> I with a fixed latent period.

Its equation remembers each error for ever. As it empties, the errors from its peak would outweigh it, and could
make it negative. So each time it has halved, the integral is worked out from the past. The difference is moved
along the flows that leave it, which keeps every total, and by no more than the tolerance of the states that they feed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler import functions, past
from nsfd_core.compiler.language import Flag, Real, one_by_one
from nsfd_core.expr.graph import INF, Expr, H, call, exp, total, where
from nsfd_core.integrate.history import ring_of
from nsfd_core.integrate.state import AdaptiveRun, Job, Transits
from nsfd_core.integrate.values import Values
from nsfd_core.model.delays import distributed
from nsfd_core.model.system import System
from nsfd_core.model.transits import Transit

# Gauss's rule of five points, on the interval from 0 to 1.
_OUTER, _INNER = (math.sqrt(5 + sign * 2 * math.sqrt(10 / 7)) / 6 for sign in (1, -1))
_POINTS = (0.5 - _OUTER, 0.5 - _INNER, 0.5, 0.5 + _INNER, 0.5 + _OUTER)
_WEIGHTS = tuple((322 + k * 13 * math.sqrt(70)) / 1800 if k else 64 / 225 for k in (-1, 1, 0, 1, -1))

# At the end of its first window a state may hold more than the integral, or less, by what it held at the start. A
# difference within these multiples of rtol is an error instead. A loose rtol is not to swallow a true surplus.
_SURPLUS, _SHORTFALL, _MOST_SURPLUS = 2.0, 100.0, 2e-6


def transit_records(system: System, values: Values, transits: Sequence[Transit]) -> Callable[[int], Transits | None]:
    if not transits:
        return lambda lanes: None
    receivers, shares, firsts, decays = list[int](), list[Expr](), [0], list[Expr]()
    for own in transits:
        weights = {flow: flow.rate + 1e-300 for flow in own.leaving}  # equal, where nothing leaves
        taken = total(-flow.change[own.state] * weight for flow, weight in weights.items())
        for i in sorted({i for flow in own.leaving for i in flow.change} - {own.state}):
            receivers.append(i)
            shares.append(total(flow.change.get(i, 0) * weight for flow, weight in weights.items()) / taken)
        firsts.append(len(receivers))
        survival = exp(-own.decay * (own.oldest - own.youngest))
        decays.append(where(call("abs", own.factor - survival) <= 1e-13 * survival, own.decay, INF - 2 * INF))
    facts = [*(own.youngest for own in transits), *(own.oldest for own in transits), *decays, *shares]
    inflows = [call("lag", own.inflow, H) * exp(own.decay * (own.youngest - H)) for own in transits]
    fields: dict[str, Any] = dict.fromkeys(("count", "inflows", "sums", "peak", "rest"), len(transits))
    fields |= {"facts": len(facts), "shares": 3 * len(transits)}
    for name, roots in (("facts_of", facts), ("inflows_of", inflows)):
        fields[name] = values.program(distributed(system, roots))
    for name, numbers in (("states", [own.state for own in transits]), ("firsts", firsts), ("receivers", receivers)):
        fields[name] = np.array(numbers, np.int64)
    return lambda lanes: Transits(lanes, **fields)


def correct_transits(run: AdaptiveRun, job: Job, h: Real) -> Flag:
    """Correct the result of the step in hand, where that is due. Says whether it was."""
    own, due, end = run.transits, False, run.t + h
    own.facts_of(own.facts, run.values, run.new, end, 0.0)
    for j in range(own.count):
        if run.steps == 0:
            own.peak[j], own.rest[j] = 0.0, math.nan
        own.peak[j] = max(own.peak[j], run.y[own.states[j]])
        due |= _ends_first_window(run, job, j, end) or _has_halved(run, j)
    if due:
        _integrate(run, end)
        for j in range(own.count):
            excess, decay = run.new[own.states[j]] - own.sums[j], own.facts[2 * own.count + j]
            if _ends_first_window(run, job, j, end):
                size = max(own.peak[j], own.sums[j])
                least, most = -_SHORTFALL * (job.rtol * size + job.atol), min(_SURPLUS * job.rtol, _MOST_SURPLUS) * size
                own.rest[j] = decay if decay != decay else 0.0 if least <= excess <= most else excess
            if _has_halved(run, j):
                left = own.rest[j] * functions.exp(decay * (job.start + own.facts[own.count + j] - end))
                _move(run, job, j, own.sums[j] + left)
    return due


def _ends_first_window(run: AdaptiveRun, job: Job, j: int, end: Real) -> Flag:
    return run.t < job.start + run.transits.facts[run.transits.count + j] - 2.0 * run.history.slack <= end


def _has_halved(run: AdaptiveRun, j: int) -> Flag:
    own = run.transits
    return own.rest[j] >= 0.0 and run.new[own.states[j]] < 0.5 * own.peak[j]


def _integrate(run: AdaptiveRun, end: Real) -> None:
    """Set `sums`, piece by piece from the oldest, since the past is smooth only within each step."""
    own, age = run.transits, 0.0
    for j in range(own.count):
        own.sums[j], age = 0.0, max(age, own.facts[own.count + j])
    age = min(age, end - run.values[run.history.at + 1])
    while age > 0.0:
        with one_by_one():
            ring = ring_of(run)
            k = past.find(ring, end - age + past.slack(ring, end, age))
            own.edge = max(end - ring[past.place(ring, k + 1)], 0.0)
        for j in range(2 * own.count):
            own.edge = max(own.edge, own.facts[j]) if own.facts[j] < age else own.edge
        for point, weight in zip(_POINTS, _WEIGHTS):  # noqa: B905, since a kernel takes no keywords
            own.inflows_of(own.inflows, run.values, run.new, end, own.edge + point * (age - own.edge))
            for j in range(own.count):
                inside = own.facts[j] <= own.edge and age <= own.facts[own.count + j]
                own.sums[j] += weight * (age - own.edge) * own.inflows[j] if inside else 0.0
        age = own.edge


def _move(run: AdaptiveRun, job: Job, j: int, content: Real) -> None:
    """Bring the state to that content, or as near as the states that it feeds allow."""
    own, i, most = run.transits, run.transits.states[j], math.inf
    for k in range(own.firsts[j], own.firsts[j + 1]):
        if own.facts[own.shares + k] != 0.0 and own.receivers[k] < run.size - run.tallies:
            most = min(most, job.rtol * abs(run.new[own.receivers[k]] / own.facts[own.shares + k]))
    excess = run.new[i] - content
    moved = min(max(excess, -most), most)
    for k in range(own.firsts[j], own.firsts[j + 1]):
        gain = moved * own.facts[own.shares + k]
        if own.receivers[k] < run.size - run.tallies or abs(gain) < run.new[own.receivers[k]]:
            run.new[own.receivers[k]] += gain
            run.terms[0][own.receivers[k]] += gain
    run.new[i], run.stale = content if moved == excess else run.new[i] - moved, True
    run.terms[0][i] = run.new[i] - run.y[i]
    own.peak[j] = run.y[i] if moved == excess else own.peak[j]
