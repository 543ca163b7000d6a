"""`Flow`: a transfer from source states to target states at a given rate, and the equations that flows add up to."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nsfd_core.expr.graph import ZERO, Expr, add, const, sub
from nsfd_core.expr.printing import to_text
from nsfd_core.lazy import lazy

Side = tuple[tuple[int, Fraction], ...]  # one side of a flow's arrow, as pairs (state index, coefficient)

ONE_UNIT, _MINUS_ONE = Fraction(1), Fraction(-1)  # compared by identity, since Fraction arithmetic slows large models


@dataclass(frozen=True, eq=False)
class Flow:
    """A flow such as "2 A + B -> C : rate".

    Attributes:
        sources: The states left of the arrow, with their coefficients. An inflow has none.
        targets: The states right of the arrow, with their coefficients. An outflow has none.
        rate: The total rate, not the per-capita rate.
        signed: The indices of the flow's states that may be negative.
        reversible: Whether the flow was written with "<->". It may have the net rate, or be one of the two directions.
    """

    sources: Side
    targets: Side
    rate: Expr
    signed: frozenset[int] = frozenset()
    reversible: bool = False

    def at_rate(self, rate: Expr) -> Flow:
        return Flow(self.sources, self.targets, rate, self.signed, self.reversible)

    @lazy
    def change(self) -> dict[int, Fraction]:
        """The net change of each state for one unit of the flow. A catalyst, whose net change is 0, is left out."""
        net = dict(self.targets)
        for i, count in self.sources:
            net[i] = net[i] - count if i in net else _MINUS_ONE if count is ONE_UNIT else -count
        return {i: count for i, count in net.items() if count.numerator}

    @property
    def unit_transfer(self) -> tuple[int, int] | None:
        """The pair (source, target) if the flow is a plain "A -> B" between non-negative states, and otherwise None."""
        if len(self.sources) == len(self.targets) == 1 and not self.signed:
            (i, taken), (j, given) = self.sources[0], self.targets[0]
            if i != j and (taken is given is ONE_UNIT or taken == given == 1):
                return i, j
        return None

    @lazy
    def losses(self) -> dict[int, Fraction]:
        """The amount that one unit of the flow takes from each state that must stay non-negative."""
        taken = ((i, count) for i, count in self.change.items() if count.numerator < 0 and i not in self.signed)
        return {i: ONE_UNIT if count is _MINUS_ONE else -count for i, count in taken}

    @lazy
    def gains(self) -> dict[int, Fraction]:
        """The entries of `change` that are not `losses`. An entry is negative only for a signed state."""
        return {i: count for i, count in self.change.items() if count.numerator > 0 or i in self.signed}

    @lazy
    def taken(self) -> dict[int, Fraction]:
        """The amount that one unit of the flow takes from each state, including signed states."""
        return {i: -count for i, count in self.change.items() if count < 0} if self.signed else self.losses

    @lazy
    def given(self) -> dict[int, Fraction]:
        """The amount that one unit of the flow adds to each state."""
        return {i: count for i, count in self.change.items() if count > 0} if self.signed else self.gains

    @property
    def only_signed(self) -> bool:
        """Whether the flow changes only signed states, so that its rate may have either sign."""
        return bool(self.signed) and self.signed.issuperset(self.change)

    def arrow(self, states: Sequence[str]) -> str:
        sources, targets = (
            " + ".join(states[i] if count == 1 else f"{const(count)} {states[i]}" for i, count in side)
            for side in (self.sources, self.targets)
        )
        return f"{sources} -> {targets}".strip()

    def text(self, states: Sequence[str], names: Mapping[Expr, str] | None = None) -> str:
        return f"{self.arrow(states)} : {to_text(self.rate, names)}"


def with_rates(flows: Sequence[Flow], change: Callable[[list[Expr]], list[Expr]]) -> tuple[Flow, ...]:
    """The flows with their rates rewritten by `change`, which takes and returns a list of all the rates."""
    return tuple(map(Flow.at_rate, flows, change([flow.rate for flow in flows])))


def right_hand_sides(flows: Iterable[Flow], size: int, besides: Sequence[Expr] | None = None) -> tuple[Expr, ...]:
    """The right-hand sides that the flows give to `size` states, added to the expressions `besides` if given."""
    rhs = [ZERO] * size if besides is None else list(besides)
    for flow in flows:
        for i, count in flow.change.items():
            rate = flow.rate if count is ONE_UNIT or count is _MINUS_ONE else abs(count) * flow.rate
            rhs[i] = add(rhs[i], rate) if count.numerator > 0 else sub(rhs[i], rate)
    return tuple(rhs)


def upstream_first(flows: Iterable[Flow]) -> list[list[Flow]] | None:
    """The flows sorted into stages, so that each flow comes after all that feed its sources.

    The result is None if the flows form a cycle.
    """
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
