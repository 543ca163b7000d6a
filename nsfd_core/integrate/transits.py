"""Keeping transit states accurate. A transit state equals an integral over the past.

An example is E in S -> E -> I with a fixed latent period. Its differential equation never damps an error. As the state
empties, the errors made at its peak would come to dominate it, and could make it negative. So each time the state has
halved, its integral is computed from the stored past. The difference is moved along the flows that leave the state,
which keeps every conserved total. The amount moved is limited to the tolerance of the receiving states.

The *surplus* of a transit state is how far its initial value exceeds what the history has put into it. The *first
window* is the time from the start until all that initial content is due to have left.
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
from nsfd_core.integrate.values import ValueLayout
from nsfd_core.model.memory.delays import initial_symbol, lags_to_past
from nsfd_core.model.memory.transits import Transit, initial_content
from nsfd_core.model.system import System

# The five-point Gauss–Legendre rule on the interval from 0 to 1.
_OUTER, _INNER = (math.sqrt(5 + sign * 2 * math.sqrt(10 / 7)) / 6 for sign in (1, -1))
_POINTS = (0.5 - _OUTER, 0.5 - _INNER, 0.5, 0.5 + _INNER, 0.5 + _OUTER)
_WEIGHTS = tuple((322 + k * 13 * math.sqrt(70)) / 1800 if k else 64 / 225 for k in (-1, 1, 0, 1, -1))

_SURPLUS, _SHORTFALL = 2.0, 100.0  # a measured surplus or shortfall within these multiples of rtol is solver error
_MOST_SURPLUS = 2e-6  # a relative surplus above this is always real, however loose rtol is
_MOST_MOVES = 10.0  # a negative state that needs more corrections than this is taken to be truly negative
_YOUNGEST, _OLDEST, _DECAY, _FIRST_SURPLUS, _ROWS = range(5)  # the entries of `Transits.facts` for one state
_UNKNOWN = call("sqrt", -1)


def transit_records(
    system: System, values: ValueLayout, transits: Sequence[Transit]
) -> Callable[[int], Transits | None]:
    """A function that makes the `Transits` record for a number of lanes, or gives None if there is no transit state."""
    if not transits:
        return lambda lanes: None
    receivers, shares, firsts = list[int](), list[Expr](), [0]
    for transit in transits:
        weights = {flow: flow.rate + 1e-300 for flow in transit.leaving}  # the weights are equal if all rates are 0
        taken = total(-flow.change[transit.state] * weight for flow, weight in weights.items())
        for i in sorted({i for flow in transit.leaving for i in flow.change} - {transit.state}):
            receivers.append(i)
            shares.append(total(flow.change.get(i, 0) * weight for flow, weight in weights.items()) / taken)
        firsts.append(len(receivers))
    facts = [*(fact for transit in transits for fact in _facts(system, transit)), *shares]
    inflows = [call("lag", transit.inflow, H) * exp(transit.decay * (transit.youngest - H)) for transit in transits]
    fields: dict[str, Any] = dict.fromkeys(("count", "inflows", "sums", "peak", "surplus"), len(transits))
    fields |= {"facts": len(facts), "shares": _ROWS * len(transits)}
    for name, roots in (("facts_of", facts), ("inflows_of", inflows)):
        fields[name] = values.program(lags_to_past(system, roots))
    states = [transit.state for transit in transits]
    for name, numbers in (("states", states), ("firsts", firsts), ("receivers", receivers)):
        fields[name] = np.array(numbers, np.int64)
    return lambda lanes: Transits(lanes, **fields)


def _facts(system: System, transit: Transit) -> list[Expr]:
    """The expressions for one transit state's entries of `Transits.facts`.

    The decay rate is NaN if the state is not an integral over the past at these parameter values. The surplus is NaN if
    no formula gives it.
    """
    survival, surplus = exp(-transit.decay * (transit.oldest - transit.youngest)), _UNKNOWN
    exact = call("and", transit.youngest <= transit.oldest, call("abs", transit.factor - survival) <= 1e-13 * survival)
    if held := initial_content(system, transit):
        surplus = initial_symbol(transit.state) - held
        surplus = where(call("abs", surplus) <= 1e-12 * held, 0, surplus * exp(-transit.decay * transit.oldest))
    return [transit.youngest, transit.oldest, where(exact, transit.decay, _UNKNOWN), surplus]


def _fact(run: AdaptiveRun, j: int, row: int) -> Real:
    return run.transits.facts[_ROWS * j + row]


def correct_transits(run: AdaptiveRun, job: Job, h: Real) -> Flag:
    """Correct the transit states in `run.new` that are due. Return whether the integrals were computed."""
    transits, due, end = run.transits, False, run.t + h
    transits.facts_of(transits.facts, run.values, run.new, end, 0.0)
    for j in range(transits.count):
        if run.steps == 0:
            transits.peak[j], transits.surplus[j] = 0.0, math.nan
        transits.peak[j] = max(transits.peak[j], run.y[transits.states[j]])
        due |= _ends_first_window(run, job, j, end) or _has_halved(run, j)
    if due:
        _integrate(run, end)
        for j in range(transits.count):
            if _ends_first_window(run, job, j, end):
                transits.surplus[j] = _first_surplus(run, job, j)
            if _has_halved(run, j):
                survival = functions.exp(_fact(run, j, _DECAY) * (job.start + _fact(run, j, _OLDEST) - end))
                _move(run, job, j, transits.sums[j] + transits.surplus[j] * survival)
    return due


def _ends_first_window(run: AdaptiveRun, job: Job, j: int, end: Real) -> Flag:
    return run.t < job.start + _fact(run, j, _OLDEST) - 2.0 * run.history.slack <= end


def _first_surplus(run: AdaptiveRun, job: Job, j: int) -> Real:
    """Transit state j's surplus at the end of its first window: from a formula if there is one, or else measured."""
    transits, known, decay = run.transits, _fact(run, j, _FIRST_SURPLUS), _fact(run, j, _DECAY)
    size, measured = max(transits.peak[j], transits.sums[j]), run.new[transits.states[j]] - transits.sums[j]
    least, most = -_SHORTFALL * (job.rtol * size + job.atol), min(_SURPLUS * job.rtol, _MOST_SURPLUS) * size
    surplus = known if known == known else 0.0 if least <= measured <= most else measured
    return surplus if decay == decay else math.nan


def _has_halved(run: AdaptiveRun, j: int) -> Flag:
    """Whether transit state j is due for a correction. A state whose surplus is negative or unknown never is."""
    transits = run.transits
    return transits.surplus[j] >= 0.0 and run.new[transits.states[j]] < 0.5 * transits.peak[j]


def _integrate(run: AdaptiveRun, end: Real) -> None:
    """Set `Transits.sums` by quadrature over each past step in turn, since the past is smooth only within a step."""
    transits, age = run.transits, 0.0
    for j in range(transits.count):
        transits.sums[j], age = 0.0, max(age, _fact(run, j, _OLDEST))
    age = min(age, end - run.values[run.history.at + 1])
    while age > 0.0:
        with one_by_one():
            ring = ring_of(run)
            k = past.find(ring, end - age + past.slack(ring, end, age))
            transits.edge = max(end - ring[past.place(ring, k + 1)], 0.0)
        for j in range(transits.count):
            for row in (_YOUNGEST, _OLDEST):
                transits.edge = max(transits.edge, _fact(run, j, row)) if _fact(run, j, row) < age else transits.edge
        for point, weight in zip(_POINTS, _WEIGHTS):  # noqa: B905, since a kernel takes no keywords
            sampled_age = transits.edge + point * (age - transits.edge)
            transits.inflows_of(transits.inflows, run.values, run.new, end, sampled_age)
            for j in range(transits.count):
                inside = _fact(run, j, _YOUNGEST) <= transits.edge and age <= _fact(run, j, _OLDEST)
                transits.sums[j] += weight * (age - transits.edge) * transits.inflows[j] if inside else 0.0
        age = transits.edge


def _move(run: AdaptiveRun, job: Job, j: int, content: Real) -> None:
    """Move transit state j to the value `content`, or as near to it as the tolerance of the receiving states allows."""
    transits, i, most = run.transits, run.transits.states[j], math.inf
    for k in range(transits.firsts[j], transits.firsts[j + 1]):
        if transits.facts[transits.shares + k] != 0.0 and transits.receivers[k] < run.size - run.counters:
            most = min(most, job.rtol * abs(run.new[transits.receivers[k]] / transits.facts[transits.shares + k]))
    excess = run.new[i] - content
    moved = min(max(excess, -most), most)
    if run.new[i] < 0.0 and -excess > _MOST_MOVES * most + job.rtol * run.y[i]:
        transits.surplus[j] = math.nan
    for k in range(transits.firsts[j], transits.firsts[j + 1]):
        gain = moved * transits.facts[transits.shares + k]
        if transits.receivers[k] < run.size - run.counters or abs(gain) < run.new[transits.receivers[k]]:
            run.new[transits.receivers[k]] += gain
            run.terms[0][transits.receivers[k]] += gain
    run.new[i], run.stale = content if moved == excess else run.new[i] - moved, True
    run.terms[0][i] = run.new[i] - run.y[i]
    transits.peak[j] = run.y[i] if moved == excess else transits.peak[j]
