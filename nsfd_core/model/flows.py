"""A flow: what leaves which states, what arrives where, and how fast."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nsfd_core.expr.graph import ZERO, Expr, add, const, sub
from nsfd_core.expr.printing import to_text
from nsfd_core.lazy import lazy

Side = tuple[tuple[int, Fraction], ...]  # (position of a state, its coefficient)

ONE_UNIT, _LESS_ONE = Fraction(1), Fraction(-1)  # the usual counts, which a large model must not work out each time


@dataclass(frozen=True, eq=False)
class Flow:
    """`signed` are those of its states that may be negative. A `reversible` one is all or half of a net rate."""

    sources: Side
    targets: Side
    rate: Expr
    signed: frozenset[int] = frozenset()
    reversible: bool = False

    def at_rate(self, rate: Expr) -> Flow:
        return Flow(self.sources, self.targets, rate, self.signed, self.reversible)

    @lazy
    def change(self) -> dict[int, Fraction]:
        """What one unit of the flow does to each state; a catalyst does not appear."""
        net = dict(self.targets)
        for i, count in self.sources:
            net[i] = net[i] - count if i in net else _LESS_ONE if count is ONE_UNIT else -count
        return {i: count for i, count in net.items() if count.numerator}

    @property
    def unit_transfer(self) -> tuple[int, int] | None:
        """Its source and its target, if it moves units from one state to another and does nothing else."""
        if len(self.sources) == len(self.targets) == 1 and not self.signed:
            (i, taken), (j, given) = self.sources[0], self.targets[0]
            if i != j and (taken is given is ONE_UNIT or taken == given == 1):
                return i, j
        return None

    @lazy
    def losses(self) -> dict[int, Fraction]:
        """Of the states that can run empty."""
        taken = ((i, count) for i, count in self.change.items() if count.numerator < 0 and i not in self.signed)
        return {i: ONE_UNIT if count is _LESS_ONE else -count for i, count in taken}

    @lazy
    def gains(self) -> dict[int, Fraction]:
        """All other changes. Only that of a signed state can be negative."""
        return {i: count for i, count in self.change.items() if count.numerator > 0 or i in self.signed}

    @lazy
    def taken(self) -> dict[int, Fraction]:
        """What it uses up, of signed states too."""
        return {i: -count for i, count in self.change.items() if count < 0} if self.signed else self.losses

    @lazy
    def given(self) -> dict[int, Fraction]:
        return {i: count for i, count in self.change.items() if count > 0} if self.signed else self.gains

    @property
    def either_way(self) -> bool:
        """Whether it changes signed states alone, so that its rate may have any sign."""
        return bool(self.signed) and self.signed.issuperset(self.change)

    def arrow(self, states: Sequence[str]) -> str:
        sources, targets = (
            " + ".join(states[i] if count == 1 else f"{const(count)} {states[i]}" for i, count in side)
            for side in (self.sources, self.targets)
        )
        return f"{sources} -> {targets}".strip()

    def text(self, states: Sequence[str], names: Mapping[Expr, str] | None = None) -> str:
        return f"{self.arrow(states)} : {to_text(self.rate, names)}"


def right_hand_sides(flows: Iterable[Flow], size: int, besides: Sequence[Expr] | None = None) -> tuple[Expr, ...]:
    sides = [ZERO] * size if besides is None else list(besides)
    for flow in flows:
        for i, count in flow.change.items():
            rate = flow.rate if count is ONE_UNIT or count is _LESS_ONE else abs(count) * flow.rate
            sides[i] = add(sides[i], rate) if count.numerator > 0 else sub(sides[i], rate)
    return tuple(sides)


def upstream_first(flows: Iterable[Flow]) -> list[list[Flow]] | None:
    """The flows in stages, each after all that feed its sources; None if they form a cycle."""
    order = graphlib.TopologicalSorter[Flow | int]()
    for flow in flows:
        order.add(flow, *flow.losses)
        for i in flow.gains:
            order.add(i, flow)
    try:
        order.prepare()
    except graphlib.CycleError:
        return None
    stages = []
    while ready := order.get_ready():
        order.done(*ready)
        stages.append([flow for flow in ready if isinstance(flow, Flow)])
    return [stage for stage in stages if stage]
