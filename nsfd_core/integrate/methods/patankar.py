"""The step of adaptive "mprk22" and "mprk43", from the schemes' own definitions."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.language import Known, Real, Reals, across
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import Expr, call
from nsfd_core.integrate.adaptive import Adaptive, rates_at
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.events.modes import Modes
from nsfd_core.integrate.state import AdaptiveRun, Job
from nsfd_core.model.flows import upstream_first
from nsfd_core.model.memory.declaration import refuse
from nsfd_core.model.system import System
from nsfd_core.schemes.step import first_that_applies


class Patankar(Adaptive):
    """A scheme with an embedded result. Its steps end on the outputs, which so keep all its guarantees."""

    NAME: ClassVar[str]
    DENSE: ClassVar[bool] = False
    IMPLICIT: ClassVar[bool] = True
    FLOOR: ClassVar[float] = 1e-30

    scheme: Program
    row: Known
    results: Reals  # a row of the new state, a row of its errors, and the number of the check that fails

    @classmethod
    def prepare(cls, system: System, most_modes: int) -> tuple[Equations, Callable[[int], Patankar]]:
        from nsfd_core.schemes.table import find_scheme  # not before, since "auto" needs none of the schemes

        refuse(system, f"{cls.NAME} with steps of its own", 'Give h, or use the method "auto".', orders=False)
        messages = list[str]()

        def formulas_of(modes: Modes) -> list[Expr]:
            if upstream_first(flow for flow, _ in modes.system.overdrafts) is None:
                raise InputError(
                    "flows that do not stop when their source is empty form a cycle, and the Patankar schemes cannot "
                    'estimate their error there. Use the method "auto", or give h.'
                )
            step = find_scheme(cls.NAME).step(modes.locked_system())
            assert step.updates is not None and step.embedded is not None
            messages.extend(str(check.message) for check in step.errors)
            errors = (call("abs", a - b) for a, b in zip(step.updates, step.embedded, strict=True))
            return step.in_h([*step.updates, *errors, first_that_applies(step.errors)])

        equations, n = Equations(system, most_modes, formulas_of), len(system.y)
        equations.errors, row = messages, padded(n)
        scheme = equations.values.step_program({k // n * row + k % n: own for k, own in enumerate(equations.formulas)})
        return equations, lambda lanes: cls(lanes, scheme=scheme, row=row, results=2 * row + 1)

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        self.scheme(self.results, run.values, run.y, run.t, h)
        for i in across(run.size):
            run.new[i], run.error[i] = self.results[i], self.results[self.row + i]
        rates_at(run, run.new_slope, run.new, run.t + h)
        return self.results[2 * self.row]

    def spread(self, run: AdaptiveRun, h: Real) -> None:
        """In a very stiff step this overstates the noise in the result, so it is kept for where there is no choice."""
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
