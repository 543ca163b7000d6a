"""Which further totals a run must keep, by its own parameter values and its start.

Finding them takes milliseconds, and a run may take less than one. So cheap tests first rule out nearly every case.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

from nsfd_core.expr.graph import TIME, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.python import as_function
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import Weights
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

_MOST_STATES = 50

Values = tuple[float, ...]


def totals_by_value(model: Model, method: str) -> list[Weights]:
    """Those beside the totals and the laws that hold whatever the parameters."""
    system = model.system
    if system.events or system.lags or len(system.y) > _MOST_STATES:
        return []
    from nsfd_core.schemes.table import SCHEMES

    watcher = system.remembered("watcher", lambda: _Watcher(system))
    if not watcher.lawless and method in SCHEMES and SCHEMES[method].conservative:
        return []
    return watcher.totals(model.p, model.y0)


class _Watcher:
    def __init__(self, system: System) -> None:
        self.system = system
        known = set().union(*system.conserved, *(invariant.weights for invariant in system.invariants))
        self.lawless = [group for group in system.groups if not known.issuperset(group)]
        self.totals = functools.lru_cache(16)(self._totals)

    @cached_property
    def _slopes(self) -> Callable[[Sequence[float]], list[float]]:
        system = self.system
        return as_function([total(system.rhs[i] for i in g) for g in self.lawless], (TIME, *system.y, *system.p))

    @cached_property
    def _has_more(self) -> bool:
        """Whether there are such totals at values of which none is related to another."""
        kept = Invariants(self.system, tuple(round(math.sin(k * k + 1) ** 2, 7) for k in range(len(self.system.p))))
        return len(kept.conserved) > len(self.system.conserved) or not all(
            law.for_all_parameters for law in kept.changing
        )

    def _totals(self, p: Values, y0: Values) -> list[Weights]:
        system, found = self.system, []
        kept, bindings = Invariants.of(system, p), dict(zip(system.p, p, strict=True))

        def starts_at(weights: Weights, level: float) -> bool:
            return math.isclose(sum(float(w) * y0[i] for i, w in weights.items()), level, rel_tol=1e-12)

        if len({0.0, *p}) <= len(p) or self._has_more:
            found += [weights for weights in kept.conserved if weights not in system.conserved]
            for law in kept.changing:
                attracts = not law.for_all_parameters and law.rate.value > 0
                if attracts and starts_at(law.weights, law.inflow.value / law.rate.value):
                    found.append(law.weights)
        size = 1e-9 * max(map(abs, y0)) * max([1.0, *map(abs, p)])
        if self.lawless and min(map(abs, self._slopes((0.0, *y0, *p)))) <= size:
            for manifold in kept.manifolds(y0):
                if manifold.level is not None and starts_at(manifold.weights, evaluate([manifold.level], bindings)[0]):
                    found.append(manifold.weights)
        return found
