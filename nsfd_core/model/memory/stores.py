"""Caputo derivatives as ordinary ones, by an exchange between each state and some hidden stores.

With the kernel as a sum of exponentials, D^a y = m y' + sum of w (y - z), where each store z follows z' = r (y - z)
and starts at the start of y. All weights are positive, so no store makes a state negative.

For an order a, the kernel t^-a / Gamma(1 - a) is sin(pi a)/pi times the integral of exp(a x - t e^x) over all x. The
trapezoidal rule turns that into an endless sum of w exp(-r t), whose rates r form a geometric sequence. Each of its
two tails is then replaced by a short Gauss-Radau rule. The slow tail has its fixed node at r = 0. The fast tail has
it at r = infinity, where it acts as a multiple of the ordinary derivative.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ONE, Expr, Signed, building, symbol, total
from nsfd_core.expr.numeric import Array
from nsfd_core.lazy import lazy
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.invariants.linear import Weights
from nsfd_core.model.memory.declaration import kept_totals
from nsfd_core.model.system import System

_MOST_STORES = 200_000  # each takes about half a millisecond to compile
SHORTEST_STEP = symbol("kernel.shortest")  # steps shorter than this follow a change that the stores do not resolve


class Kernel(NamedTuple):
    """The parameters that stand for the terms of one order. `speed` is 1/m."""

    speed: Expr
    weights: tuple[Expr, ...]
    rates: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class WithStores(System):
    """The stores follow the states of the `base`. The parameters of the `kernels` and SHORTEST_STEP follow its own.

    `stores` has those of each state that has any, the slowest first. They are signed, so that one which has
    decayed to nothing rejects no step. `origins` gives the flow of the base that each flow is part of.
    """

    base: System = None  # type: ignore[assignment]
    orders: tuple[Expr, ...] = ()
    kernels: dict[Expr, Kernel] = dataclasses.field(default_factory=dict)
    stores: dict[int, tuple[Expr, ...]] = dataclasses.field(default_factory=dict)
    origins: tuple[Flow, ...] = ()

    @lazy
    def conserved(self) -> list[Weights]:
        return kept_totals(self.base, self.orders)

    @lazy
    def overdrafts(self) -> list[tuple[Flow, int]]:
        sources: dict[Flow, list[int]] = {}
        for flow, i in self.base.overdrafts:
            sources.setdefault(flow, []).append(i)
        return [(flow, i) for flow, own in zip(self.flows, self.origins, strict=False) for i in sources.get(own, ())]

    @lazy
    def unsure(self) -> list[Flow]:
        unsure = set(self.base.unsure)
        return [flow for flow, own in zip(self.flows, self.origins, strict=False) if own in unsure]

    def returned(self, i: int) -> Expr:
        """The one term through which the stores of that state enter any rate of the model."""
        return _returned(self.kernels[self.orders[i]], self.stores[i], self.y[i])

    def describe(self, flow: Flow) -> str:
        return self.base.describe(self.origins[self.flows.index(flow)])


def with_stores(system: System, size: int) -> WithStores:
    """With so many stores for each state. Counters become states like any other: they never restart."""
    return system.remembered(("stores", size), _with_stores, system, size)


@building()
def _with_stores(system: System, size: int) -> WithStores:
    orders = _with_counters(system)
    kernels = {order: _kernel(k, size) for k, order in enumerate(dict.fromkeys(orders)) if order is not ONE}
    if (count := sum(order is not ONE for order in orders)) * size > _MOST_STORES:
        raise InputError(
            f"{count:,} states have Caputo derivatives, and the limit for this run is {_MOST_STORES // size:,}. "
            'Use fewer cells or strata, or the method "auto" with a larger rtol.'
        )
    flows, origins, rhs, stores = list[Flow](), list[Flow](), list(system.rhs), dict[int, tuple[Expr, ...]]()
    for flow in system.flows:
        for order in dict.fromkeys(orders[i] for i in flow.change):
            sources, targets = (
                tuple(end for end in side if orders[end[0]] is order) for side in (flow.sources, flow.targets)
            )
            rate = flow.rate if order is ONE else flow.rate * kernels[order].speed
            flows.append(dataclasses.replace(flow, sources=sources, targets=targets, rate=rate))
            origins.append(flow)
    for i, (y, order) in enumerate(zip(system.y, orders, strict=True)):
        if kernel := kernels.get(order):
            stores[i] = tuple(symbol(Signed(f"store.{i}.{j}")) for j in range(size))
            returned = _returned(kernel, stores[i], y)
            rhs[i] = (rhs[i] + returned) * kernel.speed
            rhs += [-r * (z - y) for r, z in zip(kernel.rates, stores[i], strict=True)]
            flows.append(Flow((), ((i, ONE_UNIT),), returned * kernel.speed, system.signed & {i}))
    added = [name for kernel in kernels.values() for name in (kernel.speed, *kernel.weights, *kernel.rates)]
    fields: dict[str, Any] = {field.name: getattr(system, field.name) for field in dataclasses.fields(System)} | {
        "states": (*system.states, *(z.value for own in stores.values() for z in own)),
        "parameters": (*system.parameters, *(name.value for name in added), SHORTEST_STEP.value),
        "rhs": tuple(rhs), "written_flows": tuple(flows), "transport": (),
        "memory": system.memory._replace(orders=None), "hidden": size * len(stores),
    }  # fmt: skip
    return WithStores(**fields, base=system, orders=orders, kernels=kernels, stores=stores, origins=tuple(origins))


def _returned(kernel: Kernel, stores: Sequence[Expr], y: Expr) -> Expr:
    return total(w * (z - y) for w, z in zip(kernel.weights, stores, strict=True))


def _kernel(number: int, size: int) -> Kernel:
    weights, rates = (tuple(symbol(f"kernel.{number}.{name}{j}") for j in range(size)) for name in ("weight", "rate"))
    return Kernel(symbol(f"kernel.{number}.speed"), weights, rates)


def _with_counters(system: System) -> tuple[Expr, ...]:
    """The orders. A counter has that of the states which its flows change, so that it holds what they have moved."""
    orders = system.memory.orders or ()
    counted: dict[int, Expr] = {}
    for flow in system.flows if system.counters else ():
        for counter in (i for i in flow.change if i >= len(orders)):
            for order in (orders[i] for i in flow.change if i < len(orders)):
                if counted.setdefault(counter, order) is not order:
                    raise InputError(
                        f"flow(...) counts {quoted(system.describe(flow))} among states of different Caputo orders, "
                        "where what leaves is not what arrives. Count with a state of the model, of the order you mean."
                    )
    return (*orders, *(counted[i] for i in sorted(counted)))


_SLOW = 3.0  # the slow tail begins at this rate, times the longest time
_FAST = 2.0  # and the fast tail at this rate for each digit, times the shortest time


class Quadrature(NamedTuple):
    """A sum that has so many correct `digits` at times from the longest down by so many `decades`."""

    digits: int
    decades: int

    @property
    def _spacing(self) -> float:
        return math.pi**2 / (self.digits * math.log(10) + 2)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """Of the free nodes in the slow tail, between the tails, and in the fast tail."""
        between = math.ceil(math.log(10.0**self.decades * _FAST * self.digits / _SLOW) / self._spacing) - 1
        return math.ceil(self.digits / 2.5) + 1, between, math.ceil(self.digits / 2.5)

    @property
    def size(self) -> int:
        return 1 + sum(self._counts)

    def terms(self, orders: Array, longest: float) -> tuple[Array, Array, Array]:
        """For each order, the multiple of the ordinary derivative; and orders × `size` weights, and rising rates."""
        a, spacing, (slow, between, fast) = orders[:, None], self._spacing, self._counts
        grid = _SLOW / longest * np.exp(spacing * np.arange(between + 2))
        scale = spacing * np.sin(np.pi * np.minimum(a, 1 - a)) / np.pi
        weights = np.exp(a * np.log(grid))
        at_zero, slow_nodes, slow_weights = _radau(a, scale, spacing, slow)
        at_infinity, fast_nodes, fast_weights = _radau(1 - a, scale, spacing, fast)
        fast_nodes, fast_weights = fast_nodes[:, ::-1], fast_weights[:, ::-1]
        first, last = weights[:, :1], weights[:, -1:]
        every = [first * at_zero, first * slow_weights, scale * weights[:, 1:-1], last * fast_weights / fast_nodes]
        rates = [0 * a, grid[0] * slow_nodes, grid[1:-1] + 0 * a, grid[-1] / fast_nodes]
        return (last * at_infinity / grid[-1])[:, 0], np.hstack(every), np.hstack(rates)


def _radau(power: Array, scale: Array, spacing: float, count: int) -> tuple[Array, Array, Array]:
    """The rule for the masses scale * x^power at x = 1, q, q^2, ...: its weight at 0, its other nodes, their weights.

    Those nodes are Gauss's for one power more, whose orthogonal polynomials are the little q-Jacobi polynomials with
    a = q^power and b = 1. Golub and Welsch's method finds them from the recurrence.
    """

    def rest(exponent: Any) -> Array:
        return -np.expm1(-spacing * exponent)

    n, matrix = np.arange(count), np.zeros((len(power), count, count))
    up = np.exp(-spacing * n) * rest(power + n + 1) ** 2 / (rest(power + 2 * n + 1) * rest(power + 2 * n + 2))
    k = n[1:]
    down = np.exp(-spacing * (power + k)) * rest(k) ** 2 / (rest(power + 2 * k) * rest(power + 2 * k + 1))
    matrix[:, n, n] = up
    matrix[:, k, k] += down
    matrix[:, k, k - 1] = np.sqrt(up[:, :-1] * down)
    nodes, vectors = np.linalg.eigh(matrix)
    weights = scale * vectors[:, 0] ** 2 / (rest(power + 1) * nodes)
    whole = np.divide(scale, rest(power), out=np.ones_like(scale), where=power > 0)
    return whole - sum(weights.T[:, :, None]), nodes, weights
