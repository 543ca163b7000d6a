"""The step of "auto" for a model with Caputo derivatives, whose stores make it stiff from start to end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from nsfd_core.compiler.language import Flag, Known, KnownInts, Real, Reals, apart, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import ONE, Expr, H, Signed, substitute, symbol, total
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.methods.rodas5p import Rodas5p
from nsfd_core.integrate.methods.sparsity import linearised
from nsfd_core.integrate.state import AdaptiveRun, Job
from nsfd_core.model.stores import Kernel, WithStores


class Fractional(Rodas5p):
    """Rodas5P with the stores eliminated by hand. It never hands a run over, so it can run in packs.

    A general elimination would leave each state's pivot as a small difference between the weights of its fastest
    stores. Here what the stores return to a state is one further unknown, and no pivot holds a difference.
    """

    FIRST: ClassVar[bool] = True

    states: Known
    owners: KnownInts  # the states that have stores
    owner_count: Known
    each: Known  # the stores of one state
    factors_at: KnownInts  # for each owner, where the `factors` of its order begin
    factors_of_stores: Program
    factors: Reals  # the gain of each order, and then 1, w and r over (shift + r) for each of its stores

    @classmethod
    def linear_rows(cls, equations: Equations) -> tuple[int, list[dict[int, Expr]]]:
        system = cast(WithStores, equations.system)
        n, returned = len(system.orders), [system.returned(i) for i in system.stores]
        unknowns = [symbol(Signed(f"returned.{i}")) for i in system.stores]
        rhs = substitute(equations.modes.rhs[:n], dict(zip(returned, unknowns, strict=True)))
        rows, back = linearised(rhs, [*system.y[:n], *unknowns]), dict(zip(unknowns, returned, strict=True))
        slopes = iter(substitute([slope for row in rows for slope in row.values()], back))
        rows = [{j: next(slopes) for j in row} for row in rows]
        responses = {order: -H * _response(kernel) for order, kernel in system.kernels.items()}
        return n, [*rows[:n], *({i: responses[system.orders[i]]} for i in system.stores), *rows[n:]]

    @classmethod
    def on(cls, equations: Equations, **more: Any) -> Callable[[int], Rodas5p]:
        system, factors, first = cast(WithStores, equations.system), list[Expr](), {}
        for order, kernel in system.kernels.items():
            first[order], inverses = len(factors), [ONE / (H + r) for r in kernel.rates]
            factors += [1 + kernel.speed * _response(kernel), *inverses]
            factors += [
                x * own for tops in (kernel.weights, kernel.rates) for x, own in zip(tops, inverses, strict=True)
            ]
        return super().on(
            equations, states=len(system.orders), owners=np.array([*system.stores], np.int64),
            owner_count=len(system.stores), each=system.hidden // len(system.stores),
            factors_at=np.array([first[system.orders[i]] for i in system.stores], np.int64),
            factors_of_stores=equations.values.program(factors), factors=len(factors),
        )  # fmt: skip

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        self.factors_of_stores(self.factors, run.values, run.y, run.t, self.shift_for(h))
        return Rodas5p.attempt(self, run, job, h)

    def solve(self, out: Reals) -> None:
        _solve(self, out)

    def correct(self) -> None:
        """The stores weaken the response of a total to an error in its equations, by the gain of its order."""
        for s in range(self.owner_count):
            self.right[self.owners[s]] *= self.factors[self.factors_at[s]]
        self.solve(self.correction)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        return max(self.error_at(run, job, h, 0.25), self.error_at(run, job, h, 0.7))

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        return False


@apart
def _solve(lu: Fractional, out: Reals) -> None:
    for s in range(lu.owner_count):
        first, weights, even, odd = lu.states + s * lu.each, lu.factors_at[s] + 1 + lu.each, 0.0, 0.0
        for j in range(lu.each):  # two sums, so that neither waits for the other
            even, odd = odd, fma(lu.factors[weights + j], lu.right[first + j], even)
        lu.right[lu.further + s] += even + odd
    Rodas5p.solve(lu, out)
    for s in range(lu.owner_count):
        first, inverses, change = lu.states + s * lu.each, lu.factors_at[s] + 1, out[lu.owners[s]]
        for j in range(lu.each):
            own = lu.factors[inverses + j] * lu.right[first + j]
            out[first + j] = fma(lu.factors[inverses + 2 * lu.each + j], change, own)


def _response(kernel: Kernel) -> Expr:
    return total(w * (ONE / (H + r)) for w, r in zip(kernel.weights, kernel.rates, strict=True))
