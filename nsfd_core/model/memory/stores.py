"""Caputo derivatives approximated by ordinary differential equations, with auxiliary states that are called *stores*.

If the Caputo kernel is approximated by a sum of exponentials w exp(-r t), then D^a y = m y' + sum of w (y - z). Each
store z obeys z' = r (y - z) and starts at the initial value of y. All weights w are positive, so the stores cannot make
a state negative.

For an order a, the kernel t^-a / Gamma(1 - a) is sin(pi a)/pi times the integral of exp(a x - t e^x) over all x. The
trapezoidal rule turns that integral into an infinite sum of w exp(-r t), whose rates r form a geometric sequence. Each
of the sum's two tails is then replaced by a short Gauss-Radau rule. The slow tail has its fixed node at r = 0. The fast
tail has its fixed node at r = infinity, which gives the term m y'.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ONE, Expr, Signed, gc_paused, symbol, total
from nsfd_core.expr.numeric import Array
from nsfd_core.lazy import lazy
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.invariants.linear import Weights
from nsfd_core.model.memory.declaration import constant_totals
from nsfd_core.model.system import System

SHORTEST_STEP = symbol("kernel.shortest")  # the stores do not resolve changes that need a shorter step than this
_MOST_STORES = 200_000  # each store takes about half a millisecond to compile
_SLOW = 3.0  # the slow tail has the rates below _SLOW / (the longest time)
_FAST = 2.0  # the fast tail has the rates above _FAST * digits / (the shortest time)


class KernelSymbols(NamedTuple):
    """The symbols of the sum of exponentials for one Caputo order: 1/m (`speed`), the weights w and the rates r."""

    speed: Expr
    weights: tuple[Expr, ...]
    rates: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class WithStores(System):
    """The ordinary system that approximates the fractional system `base`.

    Its states are those of `base` and then the stores. Its parameters are those of `base`, those of the `kernels`, and
    SHORTEST_STEP.

    Attributes:
        base: The system with Caputo derivatives.
        orders: The Caputo order of each state of `base`.
        kernels: The symbols of the sum of exponentials, by order.
        stores: The stores of each fractional state, slowest first. They are signed, so that a store which has decayed
            to about 0 does not cause a step to be rejected.
        origins: For each flow, the flow of `base` that it comes from. The flows that return from the stores come last,
            and have no entry.
    """

    base: System = None  # type: ignore[assignment]
    orders: tuple[Expr, ...] = ()
    kernels: dict[Expr, KernelSymbols] = dataclasses.field(default_factory=dict)
    stores: dict[int, tuple[Expr, ...]] = dataclasses.field(default_factory=dict)
    origins: tuple[Flow, ...] = ()

    @lazy
    def conserved(self) -> list[Weights]:
        return constant_totals(self.base, self.orders)

    @lazy
    def empty_source_flows(self) -> list[tuple[Flow, int]]:
        sources: dict[Flow, list[int]] = {}
        for flow, i in self.base.empty_source_flows:
            sources.setdefault(flow, []).append(i)
        pairs = zip(self.flows, self.origins, strict=False)
        return [(flow, i) for flow, origin in pairs for i in sources.get(origin, ())]

    @lazy
    def unknown_sign_flows(self) -> list[Flow]:
        unsure = set(self.base.unknown_sign_flows)
        return [flow for flow, origin in zip(self.flows, self.origins, strict=False) if origin in unsure]

    def returned(self, i: int) -> Expr:
        """The sum of w (z - y) for state i. Its stores enter the model's equations only through this term."""
        return _returned(self.kernels[self.orders[i]], self.stores[i], self.y[i])

    def describe(self, flow: Flow) -> str:
        return self.base.describe(self.origins[self.flows.index(flow)])


def with_stores(system: System, size: int) -> WithStores:
    """The system with `size` stores for each fractional state.

    Its counters become plain states, which never restart.
    """
    return system.cached(("stores", size), _with_stores, system, size)


@gc_paused()
def _with_stores(system: System, size: int) -> WithStores:
    orders = _orders_with_counters(system)
    kernels = {order: _kernel(k, size) for k, order in enumerate(dict.fromkeys(orders)) if order is not ONE}
    if (count := sum(order is not ONE for order in orders)) * size > _MOST_STORES:
        raise InputError(
            f"{count:,} states have Caputo derivatives, and the limit for this run is {_MOST_STORES // size:,}. "
            'Use fewer cells or strata, or the method "auto" with a larger rtol.'
        )
    flows, origins, rhs, stores = list[Flow](), list[Flow](), list(system.rhs), dict[int, tuple[Expr, ...]]()
    for flow in system.flows:
        for order in dict.fromkeys(orders[i] for i in flow.change):
            sources = tuple((i, count) for i, count in flow.sources if orders[i] is order)
            targets = tuple((i, count) for i, count in flow.targets if orders[i] is order)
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
        "states": (*system.states, *(z.value for row in stores.values() for z in row)),
        "parameters": (*system.parameters, *(name.value for name in added), SHORTEST_STEP.value),
        "rhs": tuple(rhs), "written_flows": tuple(flows), "transport": (),
        "memory": system.memory._replace(orders=None), "hidden": size * len(stores),
    }  # fmt: skip
    return WithStores(**fields, base=system, orders=orders, kernels=kernels, stores=stores, origins=tuple(origins))


def _returned(kernel: KernelSymbols, stores: Sequence[Expr], y: Expr) -> Expr:
    return total(w * (z - y) for w, z in zip(kernel.weights, stores, strict=True))


def _kernel(number: int, size: int) -> KernelSymbols:
    weights, rates = (tuple(symbol(f"kernel.{number}.{name}{j}") for j in range(size)) for name in ("weight", "rate"))
    return KernelSymbols(symbol(f"kernel.{number}.speed"), weights, rates)


def _orders_with_counters(system: System) -> tuple[Expr, ...]:
    """The order of each state and counter. A counter gets the order of the states that its flows change.

    Only with that order does the counter equal the amount that the flows have moved.
    """
    orders = system.memory.orders or ()
    counted: dict[int, Expr] = {}
    for flow in system.flows if system.counters else ():
        for counter in (i for i in flow.change if i >= len(orders)):
            for order in (orders[i] for i in flow.change if i < len(orders)):
                if counted.setdefault(counter, order) is not order:
                    raise InputError(
                        f"flow(...) counts {quoted(system.describe(flow))} among states of different Caputo orders, "
                        "so the amount that leaves is not the amount that arrives. Add a state to count it instead."
                    )
    return (*orders, *(counted[i] for i in sorted(counted)))


class Quadrature(NamedTuple):
    """A sum of exponentials that matches the kernel to `digits` digits, for `decades` below the longest time."""

    digits: int
    decades: int

    @property
    def _spacing(self) -> float:
        return math.pi**2 / (self.digits * math.log(10) + 2)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The numbers of free nodes in the slow tail, between the tails, and in the fast tail."""
        between = math.ceil(math.log(10.0**self.decades * _FAST * self.digits / _SLOW) / self._spacing) - 1
        return math.ceil(self.digits / 2.5) + 1, between, math.ceil(self.digits / 2.5)

    @property
    def size(self) -> int:
        """The number of exponentials, and so of stores for each state."""
        return 1 + sum(self._counts)

    def terms(self, orders: Array, longest: float) -> tuple[Array, Array, Array]:
        """For each of the `orders`: the coefficient m, a row of `size` weights, and a row of increasing rates."""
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
    """The Gauss-Radau rule for point masses scale * x^power at x = 1, q, q^2, ..., where q = exp(-spacing).

    Returns the weight of the fixed node 0, the `count` free nodes, and their weights. The free nodes are the Gauss
    nodes for the exponent power + 1, whose orthogonal polynomials are the little q-Jacobi polynomials with a = q^power
    and b = 1. The method of Golub and Welsch finds them from the three-term recurrence.
    """

    def gap(exponent: Any) -> Array:
        """1 - q^exponent, without cancellation."""
        return -np.expm1(-spacing * exponent)

    n, matrix = np.arange(count), np.zeros((len(power), count, count))
    up = np.exp(-spacing * n) * gap(power + n + 1) ** 2 / (gap(power + 2 * n + 1) * gap(power + 2 * n + 2))
    k = n[1:]
    down = np.exp(-spacing * (power + k)) * gap(k) ** 2 / (gap(power + 2 * k) * gap(power + 2 * k + 1))
    matrix[:, n, n] = up
    matrix[:, k, k] += down
    matrix[:, k, k - 1] = np.sqrt(up[:, :-1] * down)
    nodes, vectors = np.linalg.eigh(matrix)
    weights = scale * vectors[:, 0] ** 2 / (gap(power + 1) * nodes)
    whole = np.divide(scale, gap(power), out=np.ones_like(scale), where=power > 0)
    return whole - sum(weights.T[:, :, None]), nodes, weights
