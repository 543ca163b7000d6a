"""The adaptive forms of "mprk22" and "mprk43", built from the definitions in schemes/."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.language import Known, Real, Reals, across
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import Expr, call
from nsfd_core.integrate.adaptive import Adaptive, rates_at
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.events.modes import Modes
from nsfd_core.integrate.state import AdaptiveRun, Job
from nsfd_core.model.flows import upstream_first
from nsfd_core.model.memory.declaration import refuse_memory
from nsfd_core.model.system import System
from nsfd_core.schemes.step import first_that_applies


class Patankar(Adaptive):
    """A modified Patankar–Runge–Kutta scheme with an embedded error estimate.

    It has no dense output. Its steps end at the output times, so that every output is positive and conservative.
    """

    NAME: ClassVar[str]
    DENSE: ClassVar[bool] = False
    IMPLICIT: ClassVar[bool] = True
    FLOOR: ClassVar[float] = 1e-30

    scheme: Program
    row: Known  # the length of a row of `results`
    results: Reals  # a row with the new state, a row with its errors, then the number of any failed check

    @classmethod
    def prepare(cls, system: System, most_modes: int) -> tuple[AdaptiveEquations, Callable[[int], Patankar]]:
        from nsfd_core.schemes.table import find_scheme  # imported late, since "auto" needs no scheme

        refuse_memory(system, f"{cls.NAME} with adaptive steps", 'Give h, or use the method "auto".', orders=False)
        messages = list[str]()

        def formulas_of(modes: Modes) -> list[Expr]:
            if upstream_first(flow for flow, _ in modes.system.empty_source_flows) is None:
                raise InputError(
                    "flows that do not stop when their source is empty form a cycle, and the Patankar schemes cannot "
                    'estimate their error there. Use the method "auto", or give h.'
                )
            step = find_scheme(cls.NAME).step(modes.locked_system())
            assert step.updates is not None and step.embedded is not None
            messages.extend(str(check.message) for check in step.errors)
            errors = (call("abs", a - b) for a, b in zip(step.updates, step.embedded, strict=True))
            return step.in_h([*step.updates, *errors, first_that_applies(step.errors)])

        equations, n = AdaptiveEquations(system, most_modes, formulas_of), len(system.y)
        equations.errors, row = messages, padded(n)
        outputs = {k // n * row + k % n: node for k, node in enumerate(equations.formulas)}
        scheme = equations.values.step_program(outputs)
        return equations, lambda lanes: cls(lanes, scheme=scheme, row=row, results=2 * row + 1)

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        self.scheme(self.results, run.values, run.y, run.t, h)
        for i in across(run.size):
            run.new[i], run.error[i] = self.results[i], self.results[self.row + i]
        rates_at(run, run.dydt_new, run.new, run.t + h)
        return self.results[2 * self.row]

    def propagate_noise(self, run: AdaptiveRun, h: Real) -> None:
        """Allow for noise only in a run with event functions, or in a step near the resolution of t.

        Elsewhere the noise is set to 0, since h times the noise of the rates overstates it in a very stiff step.
        """
        for i in across(run.size):
            run.noise[i] *= h if run.signs or h < 1e-9 * abs(run.t) else 0.0


class Mprk22(Patankar):
    NAME: ClassVar[str] = "mprk22"
    ORDER: ClassVar[int] = 2
    EVALUATIONS: ClassVar[int] = 3


class Mprk43(Patankar):
    NAME: ClassVar[str] = "mprk43"
    ORDER: ClassVar[int] = 3
    EVALUATIONS: ClassVar[int] = 4
