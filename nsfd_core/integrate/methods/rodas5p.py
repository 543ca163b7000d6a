"""The step of "auto" where the problem is stiff."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

from nsfd_core.compiler.language import Flag, Known, Real, Reals, Rows, across, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import INF, ONE, ZERO, Expr, H, building, call, fold, where
from nsfd_core.integrate.adaptive import Adaptive, rates_at, reads_interpolant
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.judge import tolerance
from nsfd_core.integrate.methods.refinement import Refined, refine, refinement_fields, set_levels
from nsfd_core.integrate.methods.sparse import Pattern
from nsfd_core.integrate.methods.sparsity import linearised
from nsfd_core.integrate.methods.tableaux import RODAS5P
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import AdaptiveRun, Job, amount

_PROBES = 3  # the most points of a step at which the interpolant is tried
_STAGES = tuple(zip(range(8), RODAS5P.c, RODAS5P.d, RODAS5P.a, RODAS5P.coupling, strict=True))


class Rodas5p(Adaptive, Refined):
    """Steinebach's L-stable Rosenbrock method of order 5, with its dense output of order 4.

    A stiff state is right at the end of a step however long that is, so the usual estimate says nothing of the
    outputs between. The interpolant's own error is found from how far it misses the equations.
    """

    ORDER: ClassVar[int] = 5
    EVALUATIONS: ClassVar[int] = 8
    TERMS: ClassVar[int] = 4
    PROBED: ClassVar[bool] = True
    IMPLICIT: ClassVar[bool] = True
    FIRST: ClassVar[bool] = False

    linearise: Program  # the matrix, h less the Jacobian; and after it the next two
    diagonal: Known  # where the size of each state's own entry in the Jacobian is
    in_time: Known  # where the rates' derivatives in time are, or 0
    further: Known  # where in a right-hand side the unknowns beyond the states begin
    probes: int
    shift: Real
    k: Rows

    @classmethod
    def linear_rows(cls, equations: Equations) -> tuple[int, list[dict[int, Expr]]]:
        """How many of the states are unknowns of the linear system, and its rows as `linearised` gives them."""
        return len(equations.system.y), linearised(equations.modes.rhs, equations.system.y)

    @classmethod
    @building()
    def on(cls, equations: Equations, **more: Any) -> Callable[[int], Rodas5p]:
        system = equations.system.piecewise
        n, rows = cls.linear_rows(equations)
        size, further = len(rows), padded(len(system.y))
        places = [*range(n), *range(further, further + size - n)]
        pattern, length = Pattern([row.keys() - {size} for row in rows], places), places[-1] + 1
        diagonal = padded(len(pattern.entry))
        in_time = (diagonal + further) * any(size in row for row in rows)
        outputs, polynomial = dict[int, Expr](), dict.fromkeys(equations.values.inputs, True)
        for i, row in enumerate(rows):
            slopes = {j: _finite(slope, polynomial) for j, slope in row.items()}
            outputs |= {pattern.entry[i, j]: -slope for j, slope in slopes.items() if j < size}
            outputs[pattern.entry[i, i]] = (H if i < n else ONE) - slopes.get(i, ZERO)
            outputs |= {diagonal + i: call("abs", slopes[i])} if i in slopes and i < n else {}
            outputs |= {in_time + places[i]: slopes[size]} if size in slopes else {}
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
        pace = 1.0 / h
        self.shift = self.shift_for(h)
        self.linearise(self.matrix, run.values, run.y, run.t, self.shift)
        self.factorise()
        for s, c, d, row, coupling in _STAGES:
            if s:
                for i in across(run.size):
                    run.x[i] = run.y[i] + self.weighted(row, i)
                rates_at(run, run.new_slope, run.x, fma(h, c, run.t))
            for i in across(run.size):
                right = fma(pace, self.weighted(coupling, i), run.new_slope[i]) if s else run.slope[i]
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
        rates_at(run, run.new_slope, run.new, run.t + h)
        if reads_interpolant(run):
            self.interpolant(run, h)
            for k in range(self.probes):
                self.find_defect(run, h, _spread(k))
                for i in across(run.size):
                    run.error[i] = max(abs(self.correction[i]), run.error[i])
        return 0.0

    def keep_totals(self, run: AdaptiveRun, values: Reals, level: float) -> None:
        for i in across(run.size):
            self.work[i] = values[i]
        refine(self, run.size, self.shift, level)
        for i in across(run.size):
            values[i] = self.work[i]

    def restart(self, run: AdaptiveRun) -> None:
        set_levels(self, run.y)

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        for i in across(run.size):
            first, second = self.weighted(RODAS5P.dense[1], i), self.weighted(RODAS5P.dense[2], i)
            run.terms[0][i], run.terms[1][i] = run.new[i] - run.y[i], self.weighted(RODAS5P.dense[0], i)
            run.terms[2][i], run.terms[3][i] = first + second, -second
        for k in range(1, self.TERMS if self.totals else 0):
            self.keep_totals(run, run.terms[k], 0.0)

    def find_defect(self, run: AdaptiveRun, h: Real, x: Real) -> None:
        """Set `correction` to the interpolant's error: its slope less the rates there, through the step's matrix."""
        for i in across(run.size):
            run.x[i] = interpolate(run, self.TERMS, i, x)
        rates_at(run, run.noise, run.x, fma(h, x, run.t))
        run.evaluations += 1
        for i in across(run.size):
            slope = fma(x * (2 - 3 * x), run.terms[2][i], fma(1 - 2 * x, run.terms[1][i], run.terms[0][i]))
            run.noise[i] = fma(1.0 / h, fma(2 * x * (1 - x) * (1 - 2 * x), run.terms[3][i], slope), -run.noise[i])
        self.solve_for_noise(run)

    def solve_for_noise(self, run: AdaptiveRun) -> None:
        for i in across(run.size):
            self.right[i] = run.noise[i]
        for i in range(self.further, self.length):
            self.right[i] = 0.0
        self.solve(self.correction)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """At the outputs themselves, if they are few. One other point would not do: the error may be 0 just there."""
        outputs = 1
        while outputs < _PROBES and run.done + outputs < job.columns and job.times[run.done + outputs] < run.t + h:
            outputs += 1
        worst = 0.0
        for k in range(outputs):
            x = _spread(k) if outputs == _PROBES else (job.times[run.done + k] - run.t) / h
            worst = max(worst, self.error_at(run, job, h, x))
        return worst

    def error_at(self, run: AdaptiveRun, job: Job, h: Real, x: Real) -> Real:
        self.find_defect(run, h, x)
        worst, finite = 0.0, True
        for i in across(run.size):
            worst = max(worst, abs(self.correction[i]) / tolerance(run, job, i))
            finite &= abs(self.correction[i]) < math.inf
        return worst if finite else math.inf

    def spread(self, run: AdaptiveRun, h: Real) -> None:
        self.solve_for_noise(run)
        for i in across(run.size):
            run.noise[i] = 10.0 * self.correction[i]

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Whether an explicit step would be stable, going by the rate that each pivot holds beside the shift."""
        for r in range(self.unknowns):
            inverse = self.entries[self.pivots[r]]
            if self.places[r] < run.size and wanted * abs(1.0 - self.shift * inverse) > 1.5 * abs(inverse):
                return False
        return True


def _spread(k: int) -> float:
    return 0.2 + 0.3 * k


def _finite(slope: Expr, polynomial: dict[Expr, bool]) -> Expr:
    """0 for a slope such as that of sqrt at 0. The error estimate still guards the step."""
    (plain,) = fold([slope], lambda n, inner: all(inner) and n.op in ("const", "add", "sub", "neg", "mul"), polynomial)
    return slope if plain else where(call("abs", slope) < INF, slope, 0)
