"""A system with further states, which count what passes along its flows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.graph import Expr, Signed, total
from nsfd_core.expr.numeric import Array
from nsfd_core.lazy import lazy
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.invariants.linear import LinearInvariant, Weights
from nsfd_core.model.system import System

Tally = tuple[tuple[int, Fraction], ...]  # (position of a flow in system.flows, how much one unit of it counts)


def tally(system: System, sources: Collection[int], targets: Collection[int]) -> Tally:
    """What passes from any of the `sources` to any of the `targets`; none is the outside. A reversible flow is net."""
    touching = system.remembered("touching", lambda: _touching(system))
    found = []
    for k in sorted({k for i in targets or sources for k in touching[i]}):
        flow = system.flows[k]
        ways = [(sign, _passed(flow, sign, sources, targets)) for sign in (1, -1)[: 1 + flow.reversible]]
        if count := sum(sign * amount for sign, amount in ways):
            found.append((k, Fraction(count)))
    return tuple(found)


def _touching(system: System) -> list[list[int]]:
    found: list[list[int]] = [[] for _ in system.y]
    for k, flow in enumerate(system.flows):
        for i in flow.change:
            found[i].append(k)
    return found


def _passed(flow: Flow, sign: int, sources: Collection[int], targets: Collection[int]) -> Fraction | int:
    taken, given = ({i: abs(n) for i, n in flow.change.items() if way * n.numerator > 0} for way in (-sign, sign))
    for own, asked in ((taken, sources), (given, targets)):
        if not any(i in asked for i in own) if asked else own:
            return 0
    return sum(n for i, n in (given if targets else taken).items() if i in (targets or sources))


def rate_of(system: System, counted: Tally) -> Expr:
    return total(count * system.flows[k].rate for k, count in counted)


class Windows:
    """Counts over the last so many units of time, from counters that restart at each output.

    A run has its outputs on the `grid`: the `times`, which are at its `places`, and where each window begins.
    Nothing flows before the `start`.
    """

    def __init__(self, times: Array, widths: Collection[float], start: float) -> None:
        self.times = times
        begins = (times - np.array([*widths])[:, None]).ravel()
        self.grid = np.union1d(times, begins[begins > start])
        self.places = self.grid.searchsorted(times)

    def since(self, counted: Array, begins: Array) -> Array:
        """What passed from each of the `begins` to its time. The last axis of `counted` is the grid."""
        return range_sums(counted, self.grid.searchsorted(begins, "right"), self.places)

    def over(self, counted: Array, width: float | None) -> Array:
        """Without a width, since the time before."""
        return self.since(counted, np.append(-np.inf, self.times)[:-1] if width is None else self.times - width)


def range_sums(values: Array, firsts: NDArray[np.intp], lasts: NDArray[np.intp]) -> Array:
    """Along the last axis, with both ends included. A difference of running sums would lose a small count's digits."""
    padded = np.concatenate([values, values[..., :1]], axis=-1)
    sums = np.add.reduceat(padded, np.column_stack([firsts, lasts + 1]).ravel(), axis=-1)[..., ::2]
    return np.where(firsts <= lasts, sums, 0 * sums)


@dataclass(frozen=True, eq=False)
class Counting(System):
    """What a scheme makes of the other states is what it makes of them in the `base`."""

    base: System = None  # type: ignore[assignment]

    @property
    def counters(self) -> int:
        return len(self.y) - len(self.base.y) + self.base.counters

    @property
    def _own_base(self) -> System:
        return self.base if len(self.parameters) == len(self.base.parameters) else self.base.piecewise

    def rewritten(self, change: Callable[[list[Expr]], list[Expr]]) -> System:
        other = super().rewritten(change)
        vars(other)["base"] = self.base.rewritten(change)
        return other

    def describe(self, flow: Flow) -> str:
        targets = tuple(target for target in flow.targets if target[0] < len(self.base.y))
        plain = dataclasses.replace(flow, targets=targets)
        return super().describe(plain) if self._stands_for else self.base.describe(plain)

    @lazy
    def conserved(self) -> list[Weights]:
        return self._own_base.conserved

    @lazy
    def invariants(self) -> list[LinearInvariant]:
        return [dataclasses.replace(invariant, y=self.y) for invariant in self._own_base.invariants]

    @lazy
    def balanced_flows(self) -> tuple[Flow, ...]:
        base = self._own_base
        if base.balanced_flows is base.flows:
            return self.flows
        counters = range(len(base.y), len(self.y))
        fed = (Flow((), ((i, ONE_UNIT),), self.rhs[i], self.signed & {i}) for i in counters)
        return (*base.balanced_flows, *fed)


def with_counters(system: System, tallies: Sequence[Tally], fixed: bool) -> System:
    """Each counter is one more target of its flows, so it gets what really passes when a source runs empty.

    With `fixed` steps, an output between two steps leaves its counter below 0 until the step is taken.
    """

    system = system.in_fixed_steps if fixed else system

    def make() -> System:
        flows, names = list(system.flows), list[str]()
        for i, counted in enumerate(tallies, len(system.y)):
            signed = fixed or any(count < 0 or system.flows[k].signed for k, count in counted)
            names.append((Signed if signed else str)(f"counter.{system.counters + len(names)}"))
            for k, count in counted:
                old = flows[k]
                flows[k] = dataclasses.replace(
                    old, targets=(*old.targets, (i, count)), signed=old.signed | {i} if signed else old.signed
                )
        fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}
        fields |= {"states": (*system.states, *names), "written_flows": tuple(flows), "base": system}
        fields["rhs"] = (*system.rhs, *(rate_of(system, counted) for counted in tallies))
        return Counting(**fields)

    return system.remembered(("counters", fixed, *tallies), make) if tallies else system
