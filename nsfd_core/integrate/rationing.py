"""Flows that do not vanish with their source: while it is empty, they share what comes in, pro rata."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import ONE, ZERO, Expr, call, fold, maximum, minimum, rebuild, total, where
from nsfd_core.expr.signs import nonnegative
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System


def unguarded(flow: Flow, y: Sequence[Expr]) -> Expr:
    """The rate without its `if source > 0`: rationing does what that asks for, and does not chatter."""
    branches = {condition: k for i in flow.losses for condition, k in ((y[i] > 0, 1), (y[i] <= 0, 2))}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "where" and node.args[0] in branches and args[3 - branches[node.args[0]]] is ZERO:
            return args[branches[node.args[0]]]
        return rebuild(node, args)

    return fold([flow.rate], rule)[0]


class Rationing:
    """The `rhs` of each state that such flows touch, and the `gaps` that close when a source empties or recovers.

    `rates` are those of the system's flows; `mode` gives a symbol that holds its argument's value during a step.
    `alert` is the number of the warning that applies, from 1, or 0.
    """

    def __init__(self, system: System, rates: Sequence[Expr], mode: Callable[[Expr], Expr]) -> None:
        self.y = system.y
        self.rates = dict(zip(system.flows, rates, strict=True))
        self.claims: dict[int, list[Flow]] = {}
        self.limits: dict[Flow, list[int]] = {}
        for flow, i in system.overdrafts:
            self.claims.setdefault(i, []).append(flow)
            self.limits.setdefault(flow, []).append(i)
        self.touching: dict[int, list[Flow]] = {i: [] for flow in self.limits for i in flow.change}
        for flow in system.flows:
            for i in flow.change.keys() & self.touching.keys():
                self.touching[i].append(flow)

        self.met: dict[int, Expr] = {}  # the share of its claims that each source meets
        self.gaps: list[Expr] = []
        self.alert, self.warnings = ZERO, list[str]()
        self.circular = False
        balance = {}
        for i in self._upstream_first():
            supply, demand = self._supply(i), self._demand(i)
            short = mode(where(call("and", self.y[i] <= 0, call("and", demand >= supply, supply >= 0)), 1, 0)) > 0
            self.circular |= any(
                j not in self.met for f in self.touching[i] if i in f.gains for j in self.limits.get(f, ())
            )
            self.met[i] = where(short, supply / where(demand > 0, demand, 1), ONE)
            self.gaps += [where(short, demand - supply, ONE), where(short, -self.y[i], self.y[i])]
            balance[i] = short, supply
            unasked = [flow for flow in self.claims[i] if unguarded(flow, self.y) is flow.rate]
            if unasked:
                self.warnings.append(
                    f"the flow {quoted(system.describe(unasked[0]))} asks for more than its source holds, "
                    "so it takes only what is there. The equations as written would go negative."
                )
                spare = supply * (1 + 1e-9) - demand
                wanting = mode(where(call("and", short, spare < 0), 1, 0)) > 0
                self.gaps.append(where(call("and", short, call("not", wanting)), spare, ONE))
                self.alert = where(wanting, len(self.warnings), self.alert)

        self.rhs = {i: total(f.change[i] * self._taken(f) for f in flows) for i, flows in self.touching.items()}
        for i, (short, supply) in balance.items():
            # Written so that it is exactly 0, unless another source holds a flow back or a supply was not foreseen.
            spared = (f.losses[i] * self._asked(f) * (self.met[i] - self._share(f)) for f in self.claims[i])
            self.rhs[i] = where(short, total([self._supply(i) - supply, minimum(supply, 0), *spared]), self.rhs[i])

    def _upstream_first(self) -> list[int]:
        order: dict[int, None] = {}
        seen: set[int] = set()
        stack = [(i, False) for i in reversed(self.claims)]
        while stack:
            i, ready = stack.pop()
            if ready:
                order[i] = None
            elif i not in seen:
                seen.add(i)
                stack.append((i, True))
                stack += [(j, False) for f in self.touching[i] if i in f.gains for j in self.limits.get(f, ())]
        return list(order)

    def _share(self, flow: Flow) -> Expr:
        """In a cycle of such flows, an empty source whose turn has not come is taken to give nothing."""
        shares = (self.met.get(i) or where(self.y[i] > 0, ONE, ZERO) for i in self.limits[flow])
        return functools.reduce(minimum, shares)

    def _asked(self, flow: Flow) -> Expr:
        return self.rates[flow] if nonnegative(self.rates[flow]) else maximum(self.rates[flow], 0)

    def _taken(self, flow: Flow) -> Expr:
        rate = self.rates[flow]
        return rate - self._asked(flow) + self._asked(flow) * self._share(flow) if flow in self.limits else rate

    def _demand(self, i: int) -> Expr:
        return total(flow.losses[i] * self._asked(flow) for flow in self.claims[i])

    def _supply(self, i: int) -> Expr:
        """All else that changes the state, with any claim that runs backwards."""
        return total(
            flow.change[i] * (self.rates[flow] - self._asked(flow) if flow in self.claims[i] else self._taken(flow))
            for flow in self.touching[i]
        )
