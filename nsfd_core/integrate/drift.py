"""Checking that a run has kept the totals that its model conserves.

This check follows every run, and a compiled run can take as little as 0.2 ms, so each call of NumPy here matters.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from nsfd_core.expr.graph import TIME, total
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.python import as_function
from nsfd_core.lazy import lazy
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import LinearInvariant, Weights
from nsfd_core.model.memory.declaration import constant_totals, has_mixed_orders
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import LARGE

_SAMPLES = 50  # the check samples about this many of a run's output times
_MOST_STATES = 50  # `totals_by_value` does not search a model with more states
_DRIFT = 1e-9  # a relative drift larger than rounding can accumulate in any feasible run


def keeps_totals(system: System, method: str, denominator: str | None) -> bool:
    """Whether the method is sure to keep the totals, so that `drift_warning` can be skipped.

    On a large model, finding the totals takes longer than most runs. A step of pesn keeps each total up to the rounding
    error of its flows, and its default denominator bounds each flow by the flow's source. There is no such bound on a
    flow that continues when its source is empty, or on a flow to or from a signed state.
    """
    if method in ("pesn1", "pesn2", "pesn3") and denominator is None and len(system.y) > LARGE:
        return not (system.signed or system.empty_source_flows or system.unknown_sign_flows)
    return method == "auto"


def drift_warning(
    model: Model, method: str, events: Sequence[tuple[float, int]], t: Array, y: Array, steps: float, rtol: float = 0.0
) -> str | None:
    """A warning if a total that should stay constant has drifted by more than rounding and `rtol` explain.

    A total should stay constant if it is conserved between events, or if it starts at the value where its inflow equals
    its outflow. The second kind returns to that value after it strays, so times throughout the run are sampled.
    """
    system = model.system
    totals = system.cached("totals", lambda: _as_invariants(system, constant_totals(system)))
    general = totals
    if method == "auto":  # "auto" keeps linear invariants exactly, so look only for rounding in stiff steps
        rtol = 0.0
    elif not (events or has_mixed_orders(system)):
        general = totals + _steady_totals(model)
        totals = general + _as_invariants(system, totals_by_value(model, method))
    if not (totals and len(t)):
        return None
    stride = len(t) // _SAMPLES or 1
    columns = slice((len(t) - 1) % stride, None, stride)
    t, y = t[columns], y[:, columns]
    if events:  # skip outputs at an event's time, which rounding may place before or after the event
        moments = np.array([time for time, _ in events])
        clear = moments.searchsorted(t - 1e-9 * abs(t)) == moments.searchsorted(t + 1e-9 * abs(t), "right")
        t, y, totals = t[clear], y[:, clear], totals * bool(clear.any())
    for invariant in totals:
        sums, start = invariant.row.dot(y), invariant.at(model.y0)
        firsts: Any = _since_events(moments, t, sums, start) if events else start
        k = abs(sums - firsts).argmax()
        first, worst = float(firsts[k] if events else firsts), float(sums[k])
        share = _DRIFT + 2e-16 * steps + rtol
        # The cheap first test clears nearly every run, so that `_beyond` is seldom called.
        if abs(worst - first) > share * abs(first) and _beyond(abs(worst - first) / share, invariant, model.y0, y):
            keeper = "nsfd" if any(invariant is known for known in general) else "pesn1"
            remedy = f'The methods "auto" and "{keeper}" keep it.'
            remedy = "The cause is rounding error in the model's fastest rates." if method == "auto" else remedy
            return (
                f"the model conserves {system.sum_text(invariant.weights)}, but {method} does not: it goes from "
                f"{first:.9g} to {worst:.9g} by t = {t[k]:g}. {remedy}"
            )
    return None


def totals_of_run(model: Model, method: str) -> list[LinearInvariant]:
    """The linear combinations of states that stay constant in this model's solution, if no event occurs."""
    system = model.system
    if has_mixed_orders(system):
        return _as_invariants(system, constant_totals(system))
    return _as_invariants(system, [*system.conserved, *totals_by_value(model, method)]) + _steady_totals(model)


def _as_invariants(system: System, totals: Iterable[Weights]) -> list[LinearInvariant]:
    return [LinearInvariant(weights, system.y) for weights in totals]


def _beyond(amount: float, invariant: LinearInvariant, start: Sequence[float], y: Array) -> bool:
    """Whether `amount` exceeds the sum of the absolute values of the invariant's terms, at every time."""
    sizes = abs(invariant.row).dot(abs(y))
    return amount > max(invariant.size(start), sizes[sizes.argmax()])


def _since_events(events: Array, t: Array, sums: Array, start: float) -> Array:
    """For each time t, the total's first value since the latest event before t, or else its initial value."""
    era = np.searchsorted(events, t)
    return np.where(era, sums[np.searchsorted(era, era)], start)


def _steady_totals(model: Model) -> list[LinearInvariant]:
    """The totals that obey N' = inflow - rate*N and start at inflow/rate, so that they stay constant."""
    system = model.system

    def prepare() -> tuple[list[LinearInvariant], Callable[[Sequence[float]], list[float]]]:
        totals = system.changing_totals
        return totals, as_function([part for n in totals for part in (n.inflow, n.rate)], system.p)

    totals, coefficients = system.cached("inflows and rates", prepare)
    values = coefficients(model.p)
    found = zip(totals, values[::2], values[1::2], strict=True)
    return [n for n, inflow, rate in found if rate >= 0 and abs(inflow - rate * n.at(model.y0)) <= 1e-12 * inflow]


def totals_by_value(model: Model, method: str) -> list[Weights]:
    """The totals that stay constant only for this model's particular parameters and initial values.

    Finding them takes milliseconds, which can be longer than the run. Cheap tests therefore rule out most cases first.
    """
    system = model.system
    if system.events or system.lags or len(system.y) > _MOST_STATES:
        return []
    from nsfd_core.schemes.table import SCHEMES

    search = system.cached("invariant search", lambda: _InvariantSearch(system))
    if not search.unexplained and method in SCHEMES and SCHEMES[method].conservative:
        return []
    return search.totals(model.p, model.y0)


class _InvariantSearch:
    """The search for `totals_by_value` in one system, which remembers its latest results.

    `unexplained` lists the connected groups of states that the invariants for all parameter values do not cover.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        known = set().union(*system.conserved, *(invariant.weights for invariant in system.invariants))
        self.unexplained = [group for group in system.populations if not known.issuperset(group)]
        self.totals = functools.lru_cache(16)(self._totals)

    @lazy
    def _group_derivatives(self) -> Callable[[Sequence[float]], list[float]]:
        system = self.system
        return as_function([total(system.rhs[i] for i in g) for g in self.unexplained], (TIME, *system.y, *system.p))

    @lazy
    def _has_more(self) -> bool:
        """Whether generic parameter values, with no zeros and no two equal, also give further totals."""
        generic = tuple(round(math.sin(k * k + 1) ** 2, 7) for k in range(len(self.system.p)))
        invariants = Invariants(self.system, generic)
        more_conserved = len(invariants.conserved) > len(self.system.conserved)
        return more_conserved or not all(changing.for_all_parameters for changing in invariants.changing)

    def _totals(self, p: tuple[float, ...], y0: tuple[float, ...]) -> list[Weights]:
        system, found = self.system, []
        invariants, bindings = Invariants.of(system, p), dict(zip(system.p, p, strict=True))

        def starts_at(weights: Weights, level: float) -> bool:
            return math.isclose(sum(float(w) * y0[i] for i, w in weights.items()), level, rel_tol=1e-12)

        if len({0.0, *p}) <= len(p) or self._has_more:  # the first test finds a parameter of 0, or two equal ones
            found += [weights for weights in invariants.conserved if weights not in system.conserved]
            for changing in invariants.changing:
                attracts = not changing.for_all_parameters and changing.rate.value > 0
                if attracts and starts_at(changing.weights, changing.inflow.value / changing.rate.value):
                    found.append(changing.weights)
        size = 1e-9 * max(map(abs, y0)) * max([1.0, *map(abs, p)])
        if self.unexplained and min(map(abs, self._group_derivatives((0.0, *y0, *p)))) <= size:
            for manifold in invariants.manifolds(y0):
                if manifold.level is not None and starts_at(manifold.weights, evaluate([manifold.level], bindings)[0]):
                    found.append(manifold.weights)
        return found
