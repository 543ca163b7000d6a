"""The audit of the scheme for Caputo derivatives, whose step depends on all earlier steps.

The proofs follow from the form of the step: it takes a mean of the earlier values with positive weights, and then the
Patankar step of `nsfd`. This module checks that the model meets the conditions of those proofs. Runs at many step
sizes are searched for a counterexample all the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import NONNEGATIVE_RATES
from nsfd_core.analysis.audit.finding import Finding, Witness
from nsfd_core.analysis.audit.memory import RunChecks, as_audit, no_order
from nsfd_core.analysis.audit.positivity import a_state
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import H
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.integrate.memory import check_method
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.invariants.linear import LinearInvariant, each_conserves
from nsfd_core.model.memory.declaration import constant_totals, refuse_memory
from nsfd_core.schemes.conditions import SharedConditions
from nsfd_core.schemes.step import given_denominator

_STEPS, _SIZES = 50, 10.0 ** np.arange(-3, 7)  # the steps in a run; the step sizes, in units of the model's time scale
_COARSE, _FINE = 400, 800  # the numbers of steps in the two runs that measure the order


def fractional_audit(step: StepMap, for_all: bool, assume: Sequence[str], global_stability: bool) -> Audit:
    for asked, what in ((assume, "audit --assume"), (global_stability, "audit --global")):
        if asked:
            refuse_memory(step.model.system, what, "Leave it out.", delays=False)
    on_exact_total = "With Caputo derivatives, no denominator makes the scheme exact for a total that changes."
    return as_audit(step, findings(step), for_all, "all parameters and orders", on_exact_total)


def findings(step: StepMap) -> dict[str, Finding]:
    check_method(step.model.system, step.scheme.name, True)
    checks = _CaputoChecks(step)
    stability = Finding("not-applicable", "Stability is not judged for a model with Caputo derivatives.")
    return checks.findings() | {"fixed_points": checks.fixed_points(), "stability": stability}


class _CaputoChecks(RunChecks):
    """`scale` is the power of 10 nearest to the time in which the fastest state responds at the initial values."""

    negative_tolerance = 0.0

    def __init__(self, step: StepMap) -> None:
        super().__init__(step)
        self.assumptions = (NONNEGATIVE_RATES, *["the denominator is above 0"] * (step.denominator is not None))
        rates = zip(self.initial_rates(), self.model.values_of(self.system.memory.orders or ()), strict=True)
        fastest = max((math.log10(rate) / order for rate, order in rates if 0 < rate < math.inf), default=0)
        self.scale = 10.0 ** -round(min(max(fastest, -30), 30))

    def trials(self) -> Iterator[tuple[float, Sequence[float], int]]:
        for size in _SIZES[: 4 if self.has_breakpoints else None]:
            yield float(f"{size * self.scale:.1g}"), self.model.y0, _STEPS

    def consistency(self) -> Finding:
        """Check that a denominator given by the user tends to h, and measure the order against a reference."""
        step, end = self.step, self.scale
        if step.denominator is not None:
            phi, tiny = given_denominator(self.system, step.denominator), 1e-200
            with mpmath.workdps(1000):
                ratio = float(mpmath.re(evaluate_mp([phi / H], {**self.model.bindings, H: tiny})[0]))
            if not abs(ratio - 1) < 1e-9:
                summary = f"As h tends to 0 the denominator is {ratio:.6g}*h, so the scheme solves other equations."
                witness = Witness.at(step, step.point(self.model.y0, end / _FINE), _FINE)
                return Finding("fails", summary, (), witness, {"order": 0})
        times = np.array([end])
        right = run_with_costs(self.model, (0.0, end), times, rtol=1e-9).y[: len(step.y)]
        ends = [step.run(self.model.y0, (0.0, end), end / count, times).y for count in (_COARSE, _FINE)]
        if all(y.size for y in (right, *ends)):
            coarse, fine = (float(np.abs(y - right).max()) for y in ends)
            if min(coarse, fine) > 1e-8 * np.abs(right).max():
                order = math.log2(coarse / fine)
                summary = f"The observed order at t = {end:g} is {order:.2f}. It is lower near the initial time."
                if order > 0.1:
                    return Finding("no-counterexample", summary, details={"order": order})
        return no_order(end)

    def positivity_without_failure(self) -> Finding:
        summary = (
            f"No step makes {a_state(self.system)} negative. A step starts from a mean of the earlier values with "
            "positive weights, and no flow takes more than its source has."
        )
        return Finding("proved", summary, self.assumptions)

    def has_drifted(self, errors: Array, sizes: Array, initial_size: float, h: float) -> Any:
        return errors > 1e-11 * sizes

    def conservation_proof(self, totals: Sequence[LinearInvariant]) -> tuple[str, ...] | None:
        """A step conserves every total that each flow conserves, because the weights of the mean add up to 1."""
        conserved = constant_totals(self.system)
        proved = len(conserved) == len(totals) and each_conserves(self.system.piecewise.balanced_flows, conserved)
        return self.assumptions if proved else None

    def fixed_points(self) -> Finding:
        if not self.system.autonomous:
            return Finding("not-applicable", "The model depends on time, so its equilibria are not judged.")
        if any(term.kind in ("reaction", "capped") for term in SharedConditions(self.system.piecewise).terms):
            summary = (
                "The proof about fixed points does not cover this model: a flow has several sources, delivers more "
                "than it takes, or continues when its source is empty."
            )
            return Finding("not-applicable", summary)
        summary = (
            "A constant sequence solves the scheme if and only if it is an equilibrium of the model. The mean of the "
            "earlier values is then that constant, and the scheme leaves the rate of every flow unchanged."
        )
        return Finding("proved", summary, self.assumptions)
