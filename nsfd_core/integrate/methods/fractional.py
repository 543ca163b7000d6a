"""The method that "auto" uses for a model with Caputo derivatives, whose stores make it stiff throughout.

The stores are the hidden states that approximate the memory: see integrate/memory.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from nsfd_core.compiler.language import Flag, Known, KnownInts, Real, Reals, fma, noinline
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, Signed, substitute, symbol, total
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.methods.jacobian import linearised
from nsfd_core.integrate.methods.rodas5p import Rodas5p
from nsfd_core.integrate.state import AdaptiveRun, Job, Status
from nsfd_core.model.memory.stores import SHORTEST_STEP, KernelSymbols, WithStores

TOO_FAST = (
    "near an output or an event, the solution changes within less than 1e-30 of the span. The approximation of the "
    "Caputo derivatives does not resolve so short a time, so the result there may be wrong. Shorten the span."
)

_NEGLIGIBLE = 0.02  # a store's tolerance is rtol times at least this fraction of the next slower store


class CaputoRodas(Rodas5p):
    """Rodas5P with the stores eliminated analytically. It never switches method, so it can run in SIMD batches.

    General elimination would compute each state's pivot as a small difference between the weights of its fastest
    stores. Here the stores' response is computed as a sum of positive terms, and added to the Jacobian. What the stores
    would return to a state that did not change is one auxiliary unknown.
    """

    FIRST: ClassVar[bool] = True

    shortest_at: Known  # the index of SHORTEST_STEP in `Run.values`
    too_fast: Known  # the number of the warning TOO_FAST
    states: Known
    owners: KnownInts  # the states that have stores
    owner_count: Known
    each: Known  # the number of stores of each owner
    factors_at: KnownInts  # for each owner, where the `factors` of its order begin
    factors_of_stores: Program
    factors: Reals  # for each order: its gain, then 1, w and r, each divided by (shift + r), for its stores

    @classmethod
    def linear_rows(cls, equations: AdaptiveEquations) -> tuple[int, list[dict[int, Expr]]]:
        system = cast(WithStores, equations.system)
        n, returned = len(system.orders), [system.returned(i) for i in system.stores]
        unknowns = [symbol(Signed(f"returned.{i}")) for i in system.stores]
        rhs = substitute(equations.modes.rhs[:n], dict(zip(returned, unknowns, strict=True)))
        rows, back = linearised(rhs, [*system.y[:n], *unknowns]), dict(zip(unknowns, returned, strict=True))
        entries = iter(substitute([entry for row in rows for entry in row.values()], back))
        rows = [{j: next(entries) for j in row} for row in rows]
        responses = {order: H * _response(kernel) for order, kernel in system.kernels.items()}
        owners = list(system.stores)
        for row in rows:
            for k in [k for k in row if n <= k < n + len(owners)]:
                i = owners[k - n]
                row[i] = row.get(i, ZERO) - row[k] * responses[system.orders[i]]
        return n, [*rows[:n], *({} for _ in owners), *rows[n:]]

    @classmethod
    def on(cls, equations: AdaptiveEquations, **more: Any) -> Callable[[int], Rodas5p]:
        system, factors, first = cast(WithStores, equations.system), list[Expr](), {}
        for order, kernel in system.kernels.items():
            first[order], inverses = len(factors), [ONE / (H + r) for r in kernel.rates]
            factors += [1 + kernel.speed * _response(kernel), *inverses]
            for numerators in (kernel.weights, kernel.rates):
                factors += [x * inverse for x, inverse in zip(numerators, inverses, strict=True)]
        equations.warnings.append(TOO_FAST)
        return super().on(
            equations, states=len(system.orders), owners=np.array([*system.stores], np.int64),
            owner_count=len(system.stores), each=system.hidden // len(system.stores),
            factors_at=np.array([first[system.orders[i]] for i in system.stores], np.int64),
            factors_of_stores=equations.values.program(factors), factors=len(factors),
            shortest_at=equations.values.inputs[SHORTEST_STEP][1], too_fast=len(equations.warnings),
        )  # fmt: skip

    def advance(self, run: AdaptiveRun, job: Job) -> None:  # type: ignore[override]
        """Attempt a step, and warn if an output or a stop is reached by steps too short for the stores to resolve."""
        live = run.status == Status.RUNNING and run.t < run.stop
        goal = min(run.next_output if run.next_output > run.t else math.inf, run.stop)
        Rodas5p.advance(self, run, job)
        if run.queue:  # the step may have found a root of a trigger, which is now the stop
            goal = min(goal, run.stop) if run.queue.has_triggers else goal
        short = run.control.step < run.values[self.shortest_at]
        run.warning = self.too_fast if live and short and run.t >= goal else run.warning

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """Set a floor under each store's tolerance, and attempt a Rodas5P step.

        Without the floors, next to a state that stays at 0, the steps would follow each store in turn down to the
        smallest float.
        """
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
        """Scale each equation's error by its order's gain before solving, since the stores damp a total's response."""
        for s in range(self.owner_count):
            self.right[self.owners[s]] *= self.factors[self.factors_at[s]]
        self.solve(self.correction)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        return max(self.error_at(run, job, h, 0.25), self.error_at(run, job, h, 0.7))

    def favours_switch(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        return False


@noinline
def _solve(lu: CaputoRodas, out: Reals) -> None:
    """Solve the linear system: eliminate the stores, solve for the states, and substitute back for the stores."""
    for s in range(lu.owner_count):
        first, weights, even, odd = lu.states + s * lu.each, lu.factors_at[s] + 1 + lu.each, 0.0, 0.0
        for j in range(lu.each):  # two independent sums halve the latency
            even, odd = odd, fma(lu.factors[weights + j], lu.right[first + j], even)
        lu.right[lu.further + s] += even + odd
    Rodas5p.solve(lu, out)
    for s in range(lu.owner_count):
        first, inverses, change = lu.states + s * lu.each, lu.factors_at[s] + 1, out[lu.owners[s]]
        for j in range(lu.each):
            forced = lu.factors[inverses + j] * lu.right[first + j]
            out[first + j] = fma(lu.factors[inverses + 2 * lu.each + j], change, forced)


def _response(kernel: KernelSymbols) -> Expr:
    return total(w * (ONE / (H + r)) for w, r in zip(kernel.weights, kernel.rates, strict=True))
