"""Rodas5P, the method that "auto" uses where the problem is stiff."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

from nsfd_core.compiler.language import Flag, Known, Real, Reals, Rows, across, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import INF, ONE, ZERO, Expr, H, call, fold, gc_paused, where
from nsfd_core.integrate.acceptance import tolerance
from nsfd_core.integrate.adaptive import Adaptive, rates_at, reads_interpolant
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.methods.jacobian import linearised
from nsfd_core.integrate.methods.refinement import RefinedLU, record_totals, refine, refinement_fields
from nsfd_core.integrate.methods.sparse import LUPattern
from nsfd_core.integrate.methods.tableaux import RODAS5P
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import AdaptiveRun, Job, amount

_PROBES = 3  # the interpolant's error is estimated at up to this many points of a step
_STAGES = tuple(zip(range(8), RODAS5P.c, RODAS5P.d, RODAS5P.a, RODAS5P.coupling, strict=True))


class Rodas5p(Adaptive, RefinedLU):
    """Steinebach's L-stable Rosenbrock method of order 5, with its dense output of order 4.

    A stiff component is accurate at the end of a step of any length, so the usual error estimate says nothing about
    outputs inside the step. The interpolant's error is estimated separately, from its defect in the differential
    equation.
    """

    ORDER: ClassVar[int] = 5
    EVALUATIONS: ClassVar[int] = 8
    TERMS: ClassVar[int] = 4
    CHECK_DENSE: ClassVar[bool] = True
    IMPLICIT: ClassVar[bool] = True
    FIRST: ClassVar[bool] = False

    linearise: Program  # fills `matrix` with shift*I - J, then |J[i, i]|, then df/dt. The shift is passed as h
    diagonal: Known  # the index in `matrix` of the absolute values of the Jacobian's diagonal
    in_time: Known  # the index in `matrix` of df/dt, or 0 if the system is autonomous
    further: Known  # the index in `right` of the auxiliary unknowns, which follow the states
    probes: int
    shift: Real  # 1/(gamma*h)
    k: Rows

    @classmethod
    def linear_rows(cls, equations: AdaptiveEquations) -> tuple[int, list[dict[int, Expr]]]:
        """The number of states that are unknowns of the linear system, and the rows in the form of `linearised`."""
        return len(equations.system.y), linearised(equations.modes.rhs, equations.system.y)

    @classmethod
    @gc_paused()
    def on(cls, equations: AdaptiveEquations, **more: Any) -> Callable[[int], Rodas5p]:
        system = equations.system.piecewise
        n, rows = cls.linear_rows(equations)
        size, further = len(rows), padded(len(system.y))
        places = [*range(n), *range(further, further + size - n)]
        pattern, length = LUPattern([row.keys() - {size} for row in rows], places), places[-1] + 1
        diagonal = padded(len(pattern.entry))
        in_time = (diagonal + further) * any(size in row for row in rows)
        outputs, polynomial = dict[int, Expr](), dict.fromkeys(equations.values.inputs, True)
        for i, row in enumerate(rows):
            entries = {j: _finite(entry, polynomial) for j, entry in row.items()}
            outputs |= {pattern.entry[i, j]: -entry for j, entry in entries.items() if j < size}
            outputs[pattern.entry[i, i]] = (H if i < n else ONE) - entries.get(i, ZERO)
            outputs |= {diagonal + i: call("abs", entries[i])} if i in entries and i < n else {}
            outputs |= {in_time + places[i]: entries[size]} if size in entries else {}
        fields = pattern.fields(8 + further + padded(length))
        fields |= refinement_fields(system.conserved, len(system.y), length)
        fields |= {"linearise": equations.values.program(outputs), "diagonal": diagonal, "in_time": in_time}
        return lambda lanes: cls(lanes, probes=_PROBES, further=further, k=(len(_STAGES), length), **fields, **more)

    def weighted(self, weights: tuple[float, ...], i: int) -> Real:
        total = self.k[0][i] * weights[0]
        for s, weight in enumerate(weights[1:], 1):
            total = fma(self.k[s][i], weight, total)
        return total

    def shift_for(self, h: Real) -> Real:
        return 1.0 / h * (1 / RODAS5P.gamma)

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        inverse_h = 1.0 / h
        self.shift = self.shift_for(h)
        self.linearise(self.matrix, run.values, run.y, run.t, self.shift)
        self.factorise()
        for s, c, d, row, coupling in _STAGES:
            if s:
                for i in across(run.size):
                    run.x[i] = run.y[i] + self.weighted(row, i)
                rates_at(run, run.dydt_new, run.x, fma(h, c, run.t))
            for i in across(run.size):
                right = fma(inverse_h, self.weighted(coupling, i), run.dydt_new[i]) if s else run.dydt[i]
                self.right[i] = fma(d * h, self.matrix[self.in_time + i], right) if d and self.in_time else right
            for i in range(self.further, self.length):
                self.right[i] = d * h * self.matrix[self.in_time + i] if d and self.in_time else 0.0
            self.solve(self.k[s])
        for i in across(run.size):
            run.new[i], run.error[i] = run.x[i] + self.k[7][i], abs(self.k[7][i])
        if self.totals:
            for i in across(run.size):
                size = max(min(abs(run.y[i]), amount(run, i, run.new[i])), 0.0)
                self.work[self.pitch + i] = abs(run.y[i])
                self.work[2 * self.pitch + i] = (self.shift + self.matrix[self.diagonal + i]) * size
            self.keep_totals(run, run.new, 1.0)
        rates_at(run, run.dydt_new, run.new, run.t + h)
        if reads_interpolant(run):
            self.interpolant(run, h)
            for k in range(self.probes):
                self.find_defect(run, h, _probe_point(k))
                for i in across(run.size):
                    run.error[i] = max(abs(self.correction[i]), run.error[i])
        return 0.0

    def keep_totals(self, run: AdaptiveRun, values: Reals, scale: float) -> None:
        """Refine `values` so that each conserved total equals `scale` times its target.

        `scale` is 1 for a state, and 0 for a coefficient of the interpolant.
        """
        for i in across(run.size):
            self.work[i] = values[i]
        refine(self, run.size, self.shift, scale)
        for i in across(run.size):
            values[i] = self.work[i]

    def restart(self, run: AdaptiveRun) -> None:
        record_totals(self, run.y)

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        for i in across(run.size):
            first, second = self.weighted(RODAS5P.dense[1], i), self.weighted(RODAS5P.dense[2], i)
            run.terms[0][i], run.terms[1][i] = run.new[i] - run.y[i], self.weighted(RODAS5P.dense[0], i)
            run.terms[2][i], run.terms[3][i] = first + second, -second
        for k in range(1, self.TERMS if self.totals else 0):
            self.keep_totals(run, run.terms[k], 0.0)

    def find_defect(self, run: AdaptiveRun, h: Real, x: Real) -> None:
        """Set `correction` to the interpolant's estimated error at the fraction x of the step.

        The estimate solves the step's linear system for the defect: the interpolant's derivative minus the right-hand
        side.
        """
        for i in across(run.size):
            run.x[i] = interpolate(run, self.TERMS, i, x)
        rates_at(run, run.noise, run.x, fma(h, x, run.t))
        run.evaluations += 1
        for i in across(run.size):
            dydx = fma(x * (2 - 3 * x), run.terms[2][i], fma(1 - 2 * x, run.terms[1][i], run.terms[0][i]))
            run.noise[i] = fma(1.0 / h, fma(2 * x * (1 - x) * (1 - 2 * x), run.terms[3][i], dydx), -run.noise[i])
        self.solve_for_noise(run)

    def solve_for_noise(self, run: AdaptiveRun) -> None:
        for i in across(run.size):
            self.right[i] = run.noise[i]
        for i in range(self.further, self.length):
            self.right[i] = 0.0
        self.solve(self.correction)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """The largest scaled error at the outputs inside the step, or at _PROBES fixed points if there are that many.

        A single fixed point would not do, since the error may happen to be 0 there.
        """
        outputs = 1
        while outputs < _PROBES and run.done + outputs < job.columns and job.times[run.done + outputs] < run.t + h:
            outputs += 1
        worst = 0.0
        for k in range(outputs):
            x = _probe_point(k) if outputs == _PROBES else (job.times[run.done + k] - run.t) / h
            worst = max(worst, self.error_at(run, job, h, x))
        return worst

    def error_at(self, run: AdaptiveRun, job: Job, h: Real, x: Real) -> Real:
        self.find_defect(run, h, x)
        worst, finite = 0.0, True
        for i in across(run.size):
            worst = max(worst, abs(self.correction[i]) / tolerance(run, job, i))
            finite &= abs(self.correction[i]) < math.inf
        return worst if finite else math.inf

    def propagate_noise(self, run: AdaptiveRun, h: Real) -> None:
        self.solve_for_noise(run)
        for i in across(run.size):
            run.noise[i] = 10.0 * self.correction[i]

    def favours_switch(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Whether an explicit step would be stable, with each pivot minus the shift taken as a decay rate."""
        for r in range(self.unknowns):
            inverse = self.entries[self.pivots[r]]
            if self.places[r] < run.size and wanted * abs(1.0 - self.shift * inverse) > 1.5 * abs(inverse):
                return False
        return True


def _probe_point(k: int) -> float:
    return 0.2 + 0.3 * k


def _finite(entry: Expr, polynomial: dict[Expr, bool]) -> Expr:
    """A Jacobian entry, replaced by 0 where it is not finite, as for sqrt at 0.

    The error estimate still guards the step. `polynomial` caches which subexpressions are polynomials, and so finite.
    """
    (plain,) = fold([entry], lambda n, inner: all(inner) and n.op in ("const", "add", "sub", "neg", "mul"), polynomial)
    return entry if plain else where(call("abs", entry) < INF, entry, 0)
