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
from nsfd_core.expr.graph import Expr, H, call, exp, total, where
from nsfd_core.integrate.history import ring_of
from nsfd_core.integrate.state import AdaptiveRun, Job, Transits
from nsfd_core.integrate.values import Values
from nsfd_core.model.memory.delays import distributed, start_of
from nsfd_core.model.memory.transits import Transit, held_at_start
from nsfd_core.model.system import System

# Gauss's rule of five points, on the interval from 0 to 1.
_OUTER, _INNER = (math.sqrt(5 + sign * 2 * math.sqrt(10 / 7)) / 6 for sign in (1, -1))
_POINTS = (0.5 - _OUTER, 0.5 - _INNER, 0.5, 0.5 + _INNER, 0.5 + _OUTER)
_WEIGHTS = tuple((322 + k * 13 * math.sqrt(70)) / 1800 if k else 64 / 225 for k in (-1, 1, 0, 1, -1))

# A state may start with more than the history has put into it, or with less. Where no formula gives that surplus, it is
# measured at the end of the first window. One within these multiples of rtol is then taken for an error.
_SURPLUS, _SHORTFALL = 2.0, 100.0
_MOST_SURPLUS = 2e-6  # so that a loose rtol does not swallow a true one
_MOST_MOVES = 10.0  # that a negative result may need, before it is taken as the equations' own

# The rows of `facts`. The decay is unknown for a state that is no integral of the past at these values.
_YOUNGEST, _OLDEST, _DECAY, _FIRST_SURPLUS, _ROWS = range(5)
_UNKNOWN = call("sqrt", -1)


def transit_records(system: System, values: Values, transits: Sequence[Transit]) -> Callable[[int], Transits | None]:
    if not transits:
        return lambda lanes: None
    receivers, shares, firsts = list[int](), list[Expr](), [0]
    for own in transits:
        weights = {flow: flow.rate + 1e-300 for flow in own.leaving}  # equal, where nothing leaves
        taken = total(-flow.change[own.state] * weight for flow, weight in weights.items())
        for i in sorted({i for flow in own.leaving for i in flow.change} - {own.state}):
            receivers.append(i)
            shares.append(total(flow.change.get(i, 0) * weight for flow, weight in weights.items()) / taken)
        firsts.append(len(receivers))
    facts = [*(fact for own in transits for fact in _facts(system, own)), *shares]
    inflows = [call("lag", own.inflow, H) * exp(own.decay * (own.youngest - H)) for own in transits]
    fields: dict[str, Any] = dict.fromkeys(("count", "inflows", "sums", "peak", "surplus"), len(transits))
    fields |= {"facts": len(facts), "shares": _ROWS * len(transits)}
    for name, roots in (("facts_of", facts), ("inflows_of", inflows)):
        fields[name] = values.program(distributed(system, roots))
    for name, numbers in (("states", [own.state for own in transits]), ("firsts", firsts), ("receivers", receivers)):
        fields[name] = np.array(numbers, np.int64)
    return lambda lanes: Transits(lanes, **fields)


def _facts(system: System, own: Transit) -> list[Expr]:
    survival, surplus = exp(-own.decay * (own.oldest - own.youngest)), _UNKNOWN
    exact = call("and", own.youngest <= own.oldest, call("abs", own.factor - survival) <= 1e-13 * survival)
    if held := held_at_start(system, own):
        surplus = start_of(own.state) - held
        surplus = where(call("abs", surplus) <= 1e-12 * held, 0, surplus * exp(-own.decay * own.oldest))
    return [own.youngest, own.oldest, where(exact, own.decay, _UNKNOWN), surplus]


def _fact(run: AdaptiveRun, j: int, row: int) -> Real:
    return run.transits.facts[_ROWS * j + row]


def correct_transits(run: AdaptiveRun, job: Job, h: Real) -> Flag:
    """Correct the result of the step in hand, where that is due. Says whether it was."""
    own, due, end = run.transits, False, run.t + h
    own.facts_of(own.facts, run.values, run.new, end, 0.0)
    for j in range(own.count):
        if run.steps == 0:
            own.peak[j], own.surplus[j] = 0.0, math.nan
        own.peak[j] = max(own.peak[j], run.y[own.states[j]])
        due |= _ends_first_window(run, job, j, end) or _has_halved(run, j)
    if due:
        _integrate(run, end)
        for j in range(own.count):
            if _ends_first_window(run, job, j, end):
                own.surplus[j] = _first_surplus(run, job, j)
            if _has_halved(run, j):
                left = own.surplus[j] * functions.exp(
                    _fact(run, j, _DECAY) * (job.start + _fact(run, j, _OLDEST) - end)
                )
                _move(run, job, j, own.sums[j] + left)
    return due


def _ends_first_window(run: AdaptiveRun, job: Job, j: int, end: Real) -> Flag:
    return run.t < job.start + _fact(run, j, _OLDEST) - 2.0 * run.history.slack <= end


def _first_surplus(run: AdaptiveRun, job: Job, j: int) -> Real:
    own, known, decay = run.transits, _fact(run, j, _FIRST_SURPLUS), _fact(run, j, _DECAY)
    size, measured = max(own.peak[j], own.sums[j]), run.new[own.states[j]] - own.sums[j]
    least, most = -_SHORTFALL * (job.rtol * size + job.atol), min(_SURPLUS * job.rtol, _MOST_SURPLUS) * size
    surplus = known if known == known else 0.0 if least <= measured <= most else measured
    return surplus if decay == decay else math.nan


def _has_halved(run: AdaptiveRun, j: int) -> Flag:
    """A state whose surplus is negative or unknown is left as it is."""
    own = run.transits
    return own.surplus[j] >= 0.0 and run.new[own.states[j]] < 0.5 * own.peak[j]


def _integrate(run: AdaptiveRun, end: Real) -> None:
    """Set `sums`, piece by piece from the oldest, since the past is smooth only within each step."""
    own, age = run.transits, 0.0
    for j in range(own.count):
        own.sums[j], age = 0.0, max(age, _fact(run, j, _OLDEST))
    age = min(age, end - run.values[run.history.at + 1])
    while age > 0.0:
        with one_by_one():
            ring = ring_of(run)
            k = past.find(ring, end - age + past.slack(ring, end, age))
            own.edge = max(end - ring[past.place(ring, k + 1)], 0.0)
        for j in range(own.count):
            for row in (_YOUNGEST, _OLDEST):
                own.edge = max(own.edge, _fact(run, j, row)) if _fact(run, j, row) < age else own.edge
        for point, weight in zip(_POINTS, _WEIGHTS):  # noqa: B905, since a kernel takes no keywords
            own.inflows_of(own.inflows, run.values, run.new, end, own.edge + point * (age - own.edge))
            for j in range(own.count):
                inside = _fact(run, j, _YOUNGEST) <= own.edge and age <= _fact(run, j, _OLDEST)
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
    if run.new[i] < 0.0 and -excess > _MOST_MOVES * most + job.rtol * run.y[i]:
        own.surplus[j] = math.nan
    for k in range(own.firsts[j], own.firsts[j + 1]):
        gain = moved * own.facts[own.shares + k]
        if own.receivers[k] < run.size - run.tallies or abs(gain) < run.new[own.receivers[k]]:
            run.new[own.receivers[k]] += gain
            run.terms[0][own.receivers[k]] += gain
    run.new[i], run.stale = content if moved == excess else run.new[i] - moved, True
    run.terms[0][i] = run.new[i] - run.y[i]
    own.peak[j] = run.y[i] if moved == excess else own.peak[j]
