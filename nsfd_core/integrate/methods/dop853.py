"""The step of "auto" where the problem is not stiff."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.language import Flag, Real, Reals, Rows, across, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.integrate.adaptive import Adaptive, hermite
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.judge import tolerance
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

    stage_forcing: Program  # for all stages at once, as one vector
    times: Reals
    forcing: Reals
    k: Rows
    last: Reals  # the state of the last stage before the result

    @classmethod
    def on(cls, equations: Equations) -> Callable[[int], Dop853]:
        n, parts = len(equations.system.y), equations.forcing.parts
        outputs = {_STAGES * j: part for j, part in enumerate(parts)}
        program = Program(outputs, equations.values.inputs, _STAGES) if parts else NOTHING
        return lambda lanes: cls(
            lanes, stage_forcing=program, times=_STAGES, forcing=_STAGES * len(parts), k=(_STAGES, n), last=n
        )

    def slope(self, run: AdaptiveRun, s: int) -> Reals:
        return run.slope if s == 0 else run.new_slope if s == _RESULT else self.k[s]

    def weighted(self, run: AdaptiveRun, weights: tuple[float, ...], i: int) -> Real:
        """The newest slope comes last, so that the rest of the sum need not wait for it."""
        total, started = 0.0, False
        for s, weight in enumerate(weights):
            if weight:
                total = fma(self.slope(run, s)[i], weight, total) if started else self.slope(run, s)[i] * weight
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
                if s == 1 or s == _RESULT:  # one rounding at the size of y, which keeps the totals best
                    x[i] = fma(h, self.weighted(run, row, i), run.y[i])
                else:
                    earlier = fma(h, self.weighted(run, row[:-1], i), run.y[i])
                    x[i] = fma(h * row[-1], self.slope(run, s - 1)[i], earlier)
            for j in range(run.forcing.count):
                run.values[run.forcing.at + j] = self.forcing[_STAGES * j + s]
            run.rates(self.slope(run, s), run.values, x, fma(h, DOP853.c[s], run.t), 0.0)
        for i in across(run.size):
            fifth, third = abs(self.weighted(run, DOP853.error5, i)), abs(self.weighted(run, DOP853.error3, i))
            highest = run.terms[6][i] = h * self.weighted(run, DOP853.dense[3], i)
            of_dense = (1e-2 if run.history else 1e-3) * abs(highest)  # with delays its error enters the rates
            run.error[i] = max(of_dense, h * fifth * (fifth / fma(third, 0.1, fifth + 1e-305)))
        return 0.0

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        hermite(run, h)
        for i in across(run.size):
            for j in range(3):
                run.terms[3 + j][i] = h * self.weighted(run, DOP853.dense[j], i)

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """The last stage and the result are both at t + h, so their difference shows the decay rate that limits h."""
        stiff = False
        if (
            job.end - run.t > min(max(run.size, 400), 4000) * h
        ):  # the other method takes long to prepare for a large model
            decay, size = 0.0, 0.0
            for i in range(run.size):
                weight = 1.0 / tolerance(run, job, i)
                apart = (run.new[i] - self.last[i]) * weight
                decay = fma((self.k[_RESULT - 1][i] - run.new_slope[i]) * weight, apart, decay)
                size = fma(apart, apart, size)
            # At a tight tolerance a fast decay shortens the steps well before it makes them unstable.
            stiff = h * decay > (0.5 if job.end - run.t > 1e5 * h and job.rtol < 1e-9 else 3.0) * size
        return stiff
