"""The step of "auto" for a model with Caputo derivatives, whose stores make it stiff from start to end."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from nsfd_core.compiler.language import Flag, Known, KnownInts, Real, Reals, apart, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, Signed, substitute, symbol, total
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.methods.rodas5p import Rodas5p
from nsfd_core.integrate.methods.sparsity import linearised
from nsfd_core.integrate.state import RUNNING, AdaptiveRun, Job
from nsfd_core.model.memory.stores import SHORTEST_STEP, Kernel, WithStores

TOO_FAST = (
    "near an output or an event, the solution changes within less than 1e-30 of the span. The approximation of the "
    "Caputo derivatives does not resolve so short a time, so the result there may be wrong. Shorten the span."
)

# A store's error is held to rtol of its value, but of no less than this share of the next slower store. Otherwise,
# beside a state that stays empty, the steps would follow each store in turn down to the smallest float.
_NEGLIGIBLE = 0.02


class Fractional(Rodas5p):
    """Rodas5P with the stores eliminated by hand. It never hands a run over, so it can run in packs.

    A general elimination would leave each state's pivot as a small difference between the weights of its fastest
    stores. Here their response is worked out as a sum of positive terms, and put into the Jacobian. What they would
    return to a state that did not change is one further unknown.
    """

    FIRST: ClassVar[bool] = True

    shortest_at: Known  # where among the run's values SHORTEST_STEP is
    too_fast: Known  # the number of that warning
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
        responses = {order: H * _response(kernel) for order, kernel in system.kernels.items()}
        owners = list(system.stores)
        for row in rows:
            for k in [k for k in row if n <= k < n + len(owners)]:
                i = owners[k - n]
                row[i] = row.get(i, ZERO) - row[k] * responses[system.orders[i]]
        return n, [*rows[:n], *({} for _ in owners), *rows[n:]]

    @classmethod
    def on(cls, equations: Equations, **more: Any) -> Callable[[int], Rodas5p]:
        system, factors, first = cast(WithStores, equations.system), list[Expr](), {}
        for order, kernel in system.kernels.items():
            first[order], inverses = len(factors), [ONE / (H + r) for r in kernel.rates]
            factors += [1 + kernel.speed * _response(kernel), *inverses]
            factors += [
                x * own for tops in (kernel.weights, kernel.rates) for x, own in zip(tops, inverses, strict=True)
            ]
        equations.warnings.append(TOO_FAST)
        return super().on(
            equations, states=len(system.orders), owners=np.array([*system.stores], np.int64),
            owner_count=len(system.stores), each=system.hidden // len(system.stores),
            factors_at=np.array([first[system.orders[i]] for i in system.stores], np.int64),
            factors_of_stores=equations.values.program(factors), factors=len(factors),
            shortest_at=equations.values.inputs[SHORTEST_STEP][1], too_fast=len(equations.warnings),
        )  # fmt: skip

    def advance(self, run: AdaptiveRun, job: Job) -> None:  # type: ignore[override]
        """Warn if an output, a breakpoint or an event is reached while the steps are too short for the stores."""
        live = run.status == RUNNING and run.t < run.stop
        goal = min(run.next_output if run.next_output > run.t else math.inf, run.stop)
        Rodas5p.advance(self, run, job)
        if run.queue:  # a root has now become the stop, and may be a trigger's
            goal = min(goal, run.stop) if run.queue.has_triggers else goal
        short = run.control.step < run.values[self.shortest_at]
        run.warning = self.too_fast if live and short and run.t >= goal else run.warning

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        self.factors_of_stores(self.factors, run.values, run.y, run.t, self.shift_for(h))
        for s in range(self.owner_count):
            floor = run.near_zero.least
            for k in range(self.states + s * self.each, self.states + (s + 1) * self.each):
                run.near_zero.floor[k] = floor
                floor = max(_NEGLIGIBLE * max(floor, abs(run.y[k])), run.near_zero.least)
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
