"""The step of "auto" where the problem is stiff."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from nsfd_core.compiler.language import Flag, Floats, Known, KnownInts, Real, Reals, Rows, across, apart, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.integrate.adaptive import Adaptive, rates_at
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.judge import tolerance
from nsfd_core.integrate.methods.sparse import Factors, factorise, plan_factors, substitute
from nsfd_core.integrate.methods.sparsity import linearised
from nsfd_core.integrate.methods.tableaux import RODAS5P
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import AdaptiveRun, Job

_PROBE = 0.3  # the share of the step at which the interpolant is tried
_FEW = 6  # unknowns, for which each solve is written out


class Rodas5p(Adaptive, Factors):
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

    linearise: Program  # minus the Jacobian as the entries, and from `in_time` on the rates' derivatives in time
    in_time: Known
    timed: Known
    further: Known  # where in a right-hand side the unknowns beyond the states begin
    length: Known  # of a right-hand side
    shift: Real
    k: Rows
    right: Reals
    diagonal: Reals  # the size of each state's own entry in the Jacobian

    totals: Known  # the conserved ones, as a sparse matrix by rows
    total_starts: KnownInts
    members: KnownInts
    weights: Floats

    @classmethod
    def on(cls, equations: Equations) -> Callable[[int], Rodas5p]:
        system = equations.system.piecewise
        n, rows, totals = len(system.y), linearised(equations.modes.rhs, system.y), system.conserved
        size, further = len(rows), padded(len(system.y))
        places, length = [*range(n), *range(further, further + size - n)], further + size - n
        fields, entry = plan_factors([row.keys() - {size} for row in rows], places)
        in_time = padded(len(entry))
        outputs = {entry[i, j]: -slope for i, row in enumerate(rows) for j, slope in row.items() if j < size}
        timed = {in_time + places[i]: row[size] for i, row in enumerate(rows) if size in row}
        fields |= {
            "linearise": equations.values.program(outputs | timed), "in_time": in_time, "timed": int(bool(timed)),
            "further": further, "length": length, "entries": in_time + length, "k": (len(RODAS5P.c), length),
            "right": length, "diagonal": length, "totals": len(totals),
            "total_starts": np.array([0, *itertools.accumulate(map(len, totals))], np.int64),
            "members": np.array(list(itertools.chain(*totals)), np.int64),
            "weights": np.array([float(weight) for total in totals for weight in total.values()]),
        }  # fmt: skip
        return lambda lanes: cls(lanes, **fields)

    def weighted(self, weights: tuple[float, ...], i: int) -> Real:
        total = self.k[0][i] * weights[0]
        for s, weight in enumerate(weights[1:], 1):
            total = fma(self.k[s][i], weight, total)
        return total

    def solve(self, right: Reals) -> None:
        if self.unknowns <= _FEW:
            substitute(self, right)
        else:
            for i in across(self.length):
                self.right[i] = right[i]
            _solve_in_place(self)
            for i in across(self.length):
                right[i] = self.right[i]

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        pace = 1.0 / h
        self.set_up(run, pace * (1 / RODAS5P.gamma))
        for s, (c, d, row, coupling) in enumerate(zip(RODAS5P.c, RODAS5P.d, RODAS5P.a, RODAS5P.coupling)):  # noqa: B905
            k = self.k[s]
            if s:
                for i in across(run.size):
                    run.x[i] = run.y[i] + self.weighted(row, i)
                rates_at(run, run.new_slope, run.x, fma(h, c, run.t))
            for i in across(run.size):
                k[i] = fma(pace, self.weighted(coupling, i), run.new_slope[i]) if s else run.slope[i]
            for i in range(self.further, self.length):
                k[i] = 0.0
            if d and self.timed:
                for i in across(self.length if self.length > self.further else run.size):
                    k[i] = fma(d * h, self.entries[self.in_time + i], k[i])
            self.solve(k)
        for i in across(run.size):
            run.new[i], run.error[i] = run.x[i] + self.k[7][i], abs(self.k[7][i])
            first, second = self.weighted(RODAS5P.dense[1], i), self.weighted(RODAS5P.dense[2], i)
            run.terms[1][i] = self.weighted(RODAS5P.dense[0], i)
            run.terms[2][i], run.terms[3][i] = first + second, -second
        if self.totals:
            _restore_totals(self, run)
        rates_at(run, run.new_slope, run.new, run.t + h)
        if run.gaps:  # they are searched along it in every step
            self.interpolant(run, h)
            _find_defect(self, run, h)
            for i in across(run.size):
                run.error[i] = max(abs(self.k[0][i]), run.error[i])
        return 0.0

    def set_up(self, run: AdaptiveRun, shift: Real) -> None:
        for e in across(self.in_time):
            self.entries[e] = 0.0
        self.linearise(self.entries, run.values, run.y, run.t, 0.0)
        for e in range(self.in_time + (self.length if self.timed else 0)):
            # As for sqrt at 0. The error estimate still guards the step.
            self.entries[e] = self.entries[e] if abs(self.entries[e]) < math.inf else 0.0
        for r in range(self.unknowns):
            self.diagonal[self.places[r]] = abs(self.entries[self.pivots[r]])
            self.entries[self.pivots[r]] += shift if self.places[r] < run.size else 1.0
        self.shift = shift
        factorise(self)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        _find_defect(self, run, h)
        worst, finite = 0.0, True
        for i in across(run.size):
            worst = max(worst, abs(self.k[0][i]) / tolerance(run, job, i))
            finite &= abs(self.k[0][i]) < math.inf
        return worst if finite else math.inf

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        for i in across(run.size):
            run.terms[0][i] = run.new[i] - run.y[i]

    def spread(self, run: AdaptiveRun, h: Real) -> None:
        for i in range(self.length):
            self.right[i] = run.noise[i] if i < run.size else 0.0
        _solve_in_place(self)
        for i in range(run.size):
            run.noise[i] = 10.0 * self.right[i]

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Whether an explicit step would be stable, going by the rate that each pivot holds beside the shift."""
        stable = True
        for r in range(self.unknowns):
            inverse = self.entries[self.pivots[r]]
            stable &= self.places[r] >= run.size or wanted * abs(1.0 - self.shift * inverse) <= 1.5 * abs(inverse)
        return stable


def _find_defect(method: Rodas5p, run: AdaptiveRun, h: Real) -> None:
    """Set k[0] to the error of the interpolant: its slope less the rates there, passed through the step's matrix."""
    x, defect = _PROBE, method.k[0]
    for i in across(run.size):
        run.x[i] = interpolate(run, method.TERMS, i, x)
    rates_at(run, run.noise, run.x, fma(h, x, run.t))
    run.evaluations += 1
    for i in across(run.size):
        slope = fma(x * (2 - 3 * x), run.terms[2][i], fma(1 - 2 * x, run.terms[1][i], run.terms[0][i]))
        defect[i] = fma(1.0 / h, fma(2 * x * (1 - x) * (1 - 2 * x), run.terms[3][i], slope), -run.noise[i])
    for i in range(method.further, method.length):
        defect[i] = 0.0
    method.solve(defect)


@apart
def _solve_in_place(method: Rodas5p) -> None:
    substitute(method, method.right)


def _restore_totals(method: Rodas5p, run: AdaptiveRun) -> None:
    """Iterative refinement of the result and of the interpolant's terms, with the conserved totals as the residual.

    In exact arithmetic the step keeps them. In floating point the linear systems are nearly singular along them once
    h times the fastest rate is large, and lose that many digits. A total's drift shows how much rounding went into
    the equations of its states; it is put back in proportion to the size of their terms, and solved for.
    """
    drifted = False
    for j in range(method.totals):
        size, drift, wobble, bulge, ripple = 0.0, 0.0, 0.0, 0.0, 0.0
        for e in range(method.total_starts[j], method.total_starts[j + 1]):
            i, weight = method.members[e], method.weights[e]
            size, drift = size + abs(weight * run.y[i]), drift + weight * (run.new[i] - run.y[i])
            wobble, bulge = wobble + weight * run.terms[1][i], bulge + weight * run.terms[2][i]
            ripple += weight * run.terms[3][i]
        drifted |= max(abs(drift), 0.03 * (abs(wobble) + abs(bulge) + abs(ripple))) > 1e-15 * size
    if drifted:
        _refine(method, run)


@apart
def _refine(method: Rodas5p, run: AdaptiveRun) -> None:
    for i in range(run.size):
        run.terms[0][i] = run.new[i] - run.y[i]
        run.x[i] = (method.shift + method.diagonal[i]) * max(min(run.y[i], run.new[i]), 0.0)
    for attempt in range(4 * method.TERMS):
        term = run.terms[attempt >> 2]
        if _find_residual(method, run, term):
            _solve_in_place(method)
            for i in range(run.size):
                term[i] -= method.shift * method.right[i]
                run.new[i] -= method.shift * method.right[i] if attempt < 4 else 0.0


def _find_residual(method: Rodas5p, run: AdaptiveRun, change: Reals) -> bool:
    for i in range(method.length):
        method.right[i] = 0.0
    drifted = False
    for _ in range(8):  # totals that share states disturb each other's correction
        for j in range(method.totals):
            drift, size, terms = 0.0, 0.0, 0.0
            for e in range(method.total_starts[j], method.total_starts[j + 1]):
                i, weight = method.members[e], method.weights[e]
                drift += weight * (change[i] - method.right[i])
                size, terms = size + abs(weight * run.y[i]), terms + weight * weight * run.x[i]
            if abs(drift) > 1e-15 * size and terms > 0.0:
                drifted = True
                for e in range(method.total_starts[j], method.total_starts[j + 1]):
                    method.right[method.members[e]] += drift * (method.weights[e] * run.x[method.members[e]] / terms)
        if not drifted:
            break
    return drifted
