"""DOP853, the method that "auto" uses where the problem is not stiff."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.language import Flag, Real, Reals, Rows, across, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.integrate.acceptance import tolerance
from nsfd_core.integrate.adaptive import Adaptive, hermite
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.methods.tableaux import DOP853
from nsfd_core.integrate.state import AdaptiveRun, Job
from nsfd_core.integrate.values import NOTHING

_STAGES, _RESULT = 16, 12


class Dop853(Adaptive):
    """Dormand and Prince's explicit method of order 8, with its dense output of order 7.

    The usual error estimate lets the dense output be wrong by a hundred times the tolerance where a state decays
    fast. So the last term of the dense output is held to the tolerance too, which also makes for steadier steps.
    """

    ORDER: ClassVar[int] = 8
    EVALUATIONS: ClassVar[int] = 15
    TERMS: ClassVar[int] = 7

    stage_forcing: Program  # computes the subexpressions in t for all stages at once, as vectors
    times: Reals
    forcing: Reals
    k: Rows
    last: Reals  # the state at the last stage before the result, for the stiffness test

    @classmethod
    def on(cls, equations: AdaptiveEquations) -> Callable[[int], Dop853]:
        n, parts = len(equations.system.y), equations.forcing.parts
        outputs = {_STAGES * j: part for j, part in enumerate(parts)}
        program = Program(outputs, equations.values.inputs, _STAGES) if parts else NOTHING
        return lambda lanes: cls(
            lanes, stage_forcing=program, times=_STAGES, forcing=_STAGES * len(parts), k=(_STAGES, n), last=n
        )

    def stage_dydt(self, run: AdaptiveRun, s: int) -> Reals:
        return run.dydt if s == 0 else run.dydt_new if s == _RESULT else self.k[s]

    def weighted(self, run: AdaptiveRun, weights: tuple[float, ...], i: int) -> Real:
        """The weighted sum of the stages' derivatives for state i. The newest is added last, to shorten the latency."""
        total, started = 0.0, False
        for s, weight in enumerate(weights):
            if weight:
                dydt = self.stage_dydt(run, s)[i]
                total = fma(dydt, weight, total) if started else dydt * weight
                started = True
        return total

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        if run.forcing.count:
            for s, c in enumerate(DOP853.c):
                self.times[s] = fma(h, c, run.t)
            self.stage_forcing(self.forcing, run.values, self.times, 0.0, 0.0)
        for s, row in tuple(enumerate(DOP853.a))[1:]:
            x = run.new if s == _RESULT else self.last if s == _RESULT - 1 else run.x
            for i in across(run.size):
                if s == 1 or s == _RESULT:  # round only once at the size of y, which conserves totals best
                    x[i] = fma(h, self.weighted(run, row, i), run.y[i])
                else:
                    earlier = fma(h, self.weighted(run, row[:-1], i), run.y[i])
                    x[i] = fma(h * row[-1], self.stage_dydt(run, s - 1)[i], earlier)
            for j in range(run.forcing.count):
                run.values[run.forcing.at + j] = self.forcing[_STAGES * j + s]
            run.rates(self.stage_dydt(run, s), run.values, x, fma(h, DOP853.c[s], run.t), 0.0)
        for i in across(run.size):
            fifth, third = abs(self.weighted(run, DOP853.error5, i)), abs(self.weighted(run, DOP853.error3, i))
            highest = run.terms[6][i] = h * self.weighted(run, DOP853.dense[3], i)
            of_dense = (1e-2 if run.history else 1e-3) * abs(highest)  # delays feed this error back
            run.error[i] = max(of_dense, h * fifth * (fifth / fma(third, 0.1, fifth + 1e-305)))
        return 0.0

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        hermite(run, h)
        for i in across(run.size):
            for j in range(3):
                run.terms[3 + j][i] = h * self.weighted(run, DOP853.dense[j], i)

    def favours_switch(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Hairer and Wanner's stiffness test: whether h times the dominant decay rate is near the stability limit.

        The last stage and the result are both at t + h, so their difference gives an estimate of that rate.
        """
        stiff = False
        if job.end - run.t > min(max(run.size, 400), 4000) * h:  # else too few steps remain for a switch to pay
            decay, size = 0.0, 0.0
            for i in range(run.size):
                weight = 1.0 / tolerance(run, job, i)
                difference = (run.new[i] - self.last[i]) * weight
                decay = fma((self.k[_RESULT - 1][i] - run.dydt_new[i]) * weight, difference, decay)
                size = fma(difference, difference, size)
            # At a tight tolerance a fast decay shortens the steps well before it makes them unstable.
            stiff = h * decay > (0.5 if job.end - run.t > 1e5 * h and job.rtol < 1e-9 else 3.0) * size
        return stiff
