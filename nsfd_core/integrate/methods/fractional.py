"""The step of "auto" for a model with Caputo derivatives, whose stores make it stiff from start to end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, cast

from nsfd_core.compiler.language import Flag, Known, Real, Reals
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import ONE, H, total
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.methods.rodas5p import Rodas5p
from nsfd_core.integrate.state import AdaptiveRun, Job
from nsfd_core.model.stores import WithStores


class Fractional(Rodas5p):
    """It never hands a run over, so it can run in packs."""

    FIRST: ClassVar[bool] = True

    count: Known
    gains_of: Program
    gains: Reals  # by how much the stores weaken a state's response to its own equation

    @classmethod
    def on(cls, equations: Equations, **more: Any) -> Callable[[int], Rodas5p]:
        system = cast(WithStores, equations.system)
        gains = {
            order: 1 + own.speed * total(w / (H + r) for w, r in zip(own.weights, own.rates, strict=True))
            for order, own in system.kernels.items()
        }
        program, n = equations.values.program([gains.get(order, ONE) for order in system.orders]), len(system.orders)
        return super().on(equations, count=n, gains_of=program, gains=n)

    def keep_totals(self, run: AdaptiveRun, values: Reals, level: float) -> None:
        self.gains_of(self.gains, run.values, run.y, run.t, self.shift)
        Rodas5p.keep_totals(self, run, values, level)

    def correct(self) -> None:
        for i in range(self.count):
            self.right[i] *= self.gains[i]
        self.solve(self.correction)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        return max(self.error_at(run, job, h, 0.25), self.error_at(run, job, h, 0.7))

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        return False
