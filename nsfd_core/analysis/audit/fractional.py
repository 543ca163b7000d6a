"""The audit of a scheme for Caputo derivatives, whose step is no map of the state alone.

The proofs rest on the form of the step: a mean of the past with positive weights, and then the Patankar step of
`nsfd`. What they ask of the model is checked here. Runs at many step sizes then try to refute each claim.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import NONNEGATIVE_RATES
from nsfd_core.analysis.audit.conservation import NO_CONSERVED_TOTAL
from nsfd_core.analysis.audit.finding import Finding, Witness
from nsfd_core.analysis.audit.memory import as_audit, before_any_event, has_stops, no_order
from nsfd_core.analysis.audit.positivity import a_state, all_signed, unsigned_states
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import H
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.integrate.drift import held_totals
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.integrate.integrator import Outcome
from nsfd_core.integrate.memory import check_method
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.invariants.linear import each_keeps
from nsfd_core.model.memory.declaration import has_mixed_orders, kept_totals, refuse
from nsfd_core.schemes.guards import SharedGuards
from nsfd_core.schemes.step import given_denominator

_STEPS, _SIZES = 50, 10.0 ** np.arange(-3, 7)  # in a run; and their lengths, in the model's time scale
_COARSE, _FINE = 400, 800  # steps, between which the order is measured
_DRIFT = 1e-11


def fractional_audit(step: StepMap, for_all: bool, assume: Sequence[str], global_stability: bool) -> Audit:
    model = step.model
    for asked, what in ((assume, "audit --assume"), (global_stability, "audit --global")):
        if asked:
            refuse(model.system, what, "Leave it out.", delays=False)
    on_exact_total = "With Caputo derivatives, no denominator makes the scheme exact for a total that changes."
    return as_audit(step, findings(step), for_all, "all parameters and orders", on_exact_total)


def findings(step: StepMap) -> dict[str, Finding]:
    check_method(step.model.system, step.scheme.name, True)
    check_rates(step.model, 0.0)
    own = _Checks(step)
    return {
        "consistency": own.consistency(),
        "positivity": own.positivity(),
        "conservation": own.conservation(),
        "fixed_points": own.fixed_points(),
        "stability": Finding(
            "not-applicable",
            "With Caputo derivatives a step depends on all earlier ones, so its eigenvalues do not decide stability.",
        ),
    }


class _Checks:
    def __init__(self, step: StepMap) -> None:
        self.step, self.model, self.system = step, step.model, step.model.system
        self.routes = SharedGuards(self.system.piecewise).routes
        self.assumptions = (NONNEGATIVE_RATES, *["the denominator is above 0"] * (step.denominator is not None))

    @cached_property
    def scale(self) -> float:
        """A round time in which the fastest state responds, by the Jacobian at the start."""
        point, fastest = self.step.point(self.model.y0, 0.0), -math.inf
        for row, order in zip(self.system.jacobian, evaluate(self.system.memory.orders or (), point), strict=True):
            if 0 < (rate := float(np.abs(evaluate(row.values(), point)).sum())) < math.inf:
                fastest = max(fastest, math.log10(rate) / order)
        return 1.0 if fastest == -math.inf else 10.0 ** -round(min(max(fastest, -30), 30))

    @cached_property
    def runs(self) -> dict[float, Outcome]:
        """By step size, those that take a step."""
        found = {}
        for h in (float(f"{size * self.scale:.1g}") for size in _SIZES[: 4 if has_stops(self.system) else None]):
            if len((run := self.step.run(self.model.y0, (0.0, _STEPS * h), h)).t) > 1:
                found[h] = run
        if not found:
            raise InputError(f"{self.step.scheme.name} takes no step from the model's initial values: {run.failure}")
        return found

    def _witness(self, h: float, steps: int) -> Witness:
        return Witness.at(self.step, self.step.point(self.model.y0, h), steps)

    def consistency(self) -> Finding:
        step, end = self.step, self.scale
        if step.denominator is not None:
            phi, tiny = given_denominator(self.system, step.denominator), 1e-200
            with mpmath.workdps(1000):
                ratio = float(mpmath.re(evaluate_mp([phi / H], {**self.model.bindings, H: tiny})[0]))
            if not abs(ratio - 1) < 1e-9:
                summary = (
                    f"The denominator is {ratio:.6g} times h as h tends to 0, so the scheme solves other equations."
                )
                return Finding("fails", summary, (), self._witness(end / _FINE, _FINE), {"order": 0})
        times = np.array([end])
        right = run_with_costs(self.model, (0.0, end), times, rtol=1e-9).y[: len(step.y)]
        ends = [step.run(self.model.y0, (0.0, end), end / count, times).y for count in (_COARSE, _FINE)]
        if all(own.size for own in (right, *ends)):
            coarse, fine = (float(np.abs(own - right).max()) for own in ends)
            if min(coarse, fine) > 1e-8 * np.abs(right).max():
                order = math.log2(coarse / fine)
                summary = f"The observed order at t = {end:g} is {order:.2f}. It is lower near the initial time."
                if order > 0.1:
                    return Finding("no-counterexample", summary, details={"order": order})
        return no_order(end)

    def positivity(self) -> Finding:
        amounts = unsigned_states(self.system)
        if not amounts:
            return all_signed()
        for h, run in self.runs.items():
            for k, row in np.argwhere(run.y[amounts].T < 0)[:1].tolist():
                name, value = self.system.states[amounts[row]], float(run.y[amounts[row], k])
                summary = f"{name} becomes {value:.6g} after {k} steps of h = {h:g} from the model's initial values."
                return Finding("fails", summary, (), self._witness(h, k), {"state": name, "value": value})
        which = a_state(self.system)
        summary = (
            f"No step makes {which} negative. A step starts from a mean of the earlier values with positive weights, "
            "and no flow takes more than its source has."
        )
        return Finding("proved", summary, self.assumptions)

    def conservation(self) -> Finding:
        totals, start = held_totals(self.model, self.step.scheme.name), self.model.y0
        if not totals:
            mixed = " Only states of the same Caputo order can form one." * has_mixed_orders(self.system)
            return Finding("not-applicable", NO_CONSERVED_TOTAL + mixed)
        details = {"totals": [self.system.sum_text(total.weights) for total in totals]}
        for h, run in self.runs.items():
            y = before_any_event(run, h)
            for total in totals:
                sums, first = total.row @ y, total.at(start)
                for k in np.flatnonzero(abs(sums - first) > _DRIFT * (abs(total.row) @ abs(y)))[:1].tolist():
                    name = self.system.sum_text(total.weights)
                    summary = f"{name} is {sums[k]:.15g} instead of {first:.15g} after {k} steps of h = {h:g}."
                    found = {"total": name, "value": float(sums[k]), "expected": first}
                    return Finding("fails", summary, (), self._witness(h, k), details | found)
        names, kept = listing(details["totals"], 6), kept_totals(self.system)
        if len(kept) == len(totals) and each_keeps(self.system.piecewise.balanced_flows, kept):
            summary = (
                f"Every step conserves {names}, since each flow does, and a step starts from a weighted mean of the "
                "earlier values."
            )
            return Finding("proved", summary, self.assumptions, None, details)
        return Finding("no-counterexample", f"Every step that was tried conserves {names}.", details=details)

    def fixed_points(self) -> Finding:
        if not self.system.autonomous:
            return Finding("not-applicable", "The model depends on time, so its equilibria are not judged.")
        if any(route.kind in ("reaction", "capped") for route in self.routes):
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
