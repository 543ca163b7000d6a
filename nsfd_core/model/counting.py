"""Counters: extra states that add up what passes along a model's flows, for outputs such as flow(S, I)."""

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

Tally = tuple[tuple[int, Fraction], ...]  # a weighted sum of flows, as pairs (index in system.flows, weight)


def tally(system: System, sources: Collection[int], targets: Collection[int]) -> Tally:
    """The flows from any of the `sources` to any of the `targets`. An empty collection stands for the outside.

    A reversible flow is counted net: its reverse direction has a negative weight.
    """
    found = []
    for k in sorted({k for i in targets or sources for k in system.stoichiometry[i]}):
        flow = system.flows[k]
        ways = [(sign, _passed(flow, sign, sources, targets)) for sign in (1, -1)[: 1 + flow.reversible]]
        if count := sum(sign * amount for sign, amount in ways):
            found.append((k, Fraction(count)))
    return tuple(found)


def _passed(flow: Flow, sign: int, sources: Collection[int], targets: Collection[int]) -> Fraction | int:
    """How much one unit of the flow (reversed if `sign` is -1) moves from the `sources` to the `targets`."""
    taken, given = ({i: abs(n) for i, n in flow.change.items() if way * n.numerator > 0} for way in (-sign, sign))
    for changed, asked in ((taken, sources), (given, targets)):
        if not any(i in asked for i in changed) if asked else changed:
            return 0
    return sum(n for i, n in (given if targets else taken).items() if i in (targets or sources))


def rate_of(system: System, counted: Tally) -> Expr:
    return total(count * system.flows[k].rate for k, count in counted)


class Windows:
    """Amounts that flowed during a moving window, such as the last 7 days, from counters that restart at each output.

    The run must give output on `grid`, which holds the requested `times` and the beginning of each window. `places` are
    the indices of the `times` in `grid`. Nothing flows before the time `start`.
    """

    def __init__(self, times: Array, widths: Collection[float], start: float) -> None:
        self.times = times
        begins = (times - np.array([*widths])[:, None]).ravel()
        self.grid = np.union1d(times, begins[begins > start])
        self.places = self.grid.searchsorted(times)

    def since(self, counted: Array, begins: Array) -> Array:
        """The amount that flowed from each of the `begins` to the matching one of `times`.

        The last axis of `counted` runs over `grid`.
        """
        return range_sums(counted, self.grid.searchsorted(begins, "right"), self.places)

    def over(self, counted: Array, width: float | None) -> Array:
        """The amount that flowed in the window that ends at each time. If `width` is None, since the previous time."""
        return self.since(counted, np.append(-np.inf, self.times)[:-1] if width is None else self.times - width)


def range_sums(values: Array, firsts: NDArray[np.intp], lasts: NDArray[np.intp]) -> Array:
    """The sums of `values` along the last axis, from each of `firsts` to each of `lasts`, both included.

    A difference of cumulative sums would be simpler, but would lose the digits of a small count.
    """
    padded = np.concatenate([values, values[..., :1]], axis=-1)
    sums = np.add.reduceat(padded, np.column_stack([firsts, lasts + 1]).ravel(), axis=-1)[..., ::2]
    return np.where(firsts <= lasts, sums, 0 * sums)


@dataclass(frozen=True, eq=False)
class Counting(System):
    """The system `base` with counters as further states.

    A scheme must give the other states the same values as in `base`.
    """

    base: System = None  # type: ignore[assignment]

    @property
    def counters(self) -> int:
        return len(self.y) - len(self.base.y) + self.base.counters

    @property
    def _matching_base(self) -> System:
        """`base`, or `base.piecewise` if this system is itself the `piecewise` form, with its extra parameters."""
        return self.base if len(self.parameters) == len(self.base.parameters) else self.base.piecewise

    def rewritten(self, change: Callable[[list[Expr]], list[Expr]]) -> System:
        other = super().rewritten(change)
        vars(other)["base"] = self.base.rewritten(change)
        return other

    def describe(self, flow: Flow) -> str:
        targets = tuple(target for target in flow.targets if target[0] < len(self.base.y))
        plain = dataclasses.replace(flow, targets=targets)
        return super().describe(plain) if self._original else self.base.describe(plain)

    @lazy
    def conserved(self) -> list[Weights]:
        return self._matching_base.conserved

    @lazy
    def invariants(self) -> list[LinearInvariant]:
        return [dataclasses.replace(invariant, y=self.y) for invariant in self._matching_base.invariants]

    @lazy
    def balanced_flows(self) -> tuple[Flow, ...]:
        base = self._matching_base
        if base.balanced_flows is base.flows:
            return self.flows
        counters = range(len(base.y), len(self.y))
        fed = (Flow((), ((i, ONE_UNIT),), self.rhs[i], self.signed & {i}) for i in counters)
        return (*base.balanced_flows, *fed)


def with_counters(system: System, tallies: Sequence[Tally], fixed: bool) -> System:
    """The system with one counter for each of the `tallies`.

    A counter is one more target of its flows, so it receives what really passes when a solver limits a flow from an
    empty source. With `fixed` steps the counters are signed: an output between two steps subtracts its share, which
    leaves the counter below 0 until the step is complete.
    """
    system = system.in_fixed_steps if fixed else system

    def make() -> System:
        flows, names = list(system.flows), list[str]()
        for i, counted in enumerate(tallies, len(system.y)):
            signed = fixed or any(count < 0 or system.flows[k].signed for k, count in counted)
            names.append((Signed if signed else str)(f"counter.{system.counters + len(names)}"))
            for k, count in counted:
                signed_states = flows[k].signed | {i} if signed else flows[k].signed
                flows[k] = dataclasses.replace(flows[k], targets=(*flows[k].targets, (i, count)), signed=signed_states)
        fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}
        fields |= {"states": (*system.states, *names), "written_flows": tuple(flows), "base": system}
        fields["rhs"] = (*system.rhs, *(rate_of(system, counted) for counted in tallies))
        return Counting(**fields)

    return system.cached(("counters", fixed, *tallies), make) if tallies else system
