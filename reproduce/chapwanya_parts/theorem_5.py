"""Theorem 5, part by part, for each of the two SIR schemes.

The prover cannot handle the square root in (42) directly. So parts (3) to (3.2) are proved for the implicit form (41),
together with a proof that (42) solves (41).
"""

from __future__ import annotations

import numpy as np

from baselines.reference import reference
from nsfd_core import solve
from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.fixed_points import fixed_points, fixed_points_at
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.audit.schur import schur_conditions
from nsfd_core.analysis.equilibria.next_generation import next_generation
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import PHI, ZERO, Expr, substitute, total
from reproduce.chapwanya_parts.sir import ENDEMIC, SCHEMES, STEP, final_state
from reproduce.chapwanya_parts.sir_model import at, endemic_formula, extinction_claims, r0_formula
from reproduce.chapwanya_parts.sir_schemes import solves_stated_form, stated_form
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report, weakest
from reproduce.frame.theorems import ALL_PARAMETERS, decide

NEAR_THRESHOLD = ENDEMIC.replace({"gamma": 0.061})
_QUOTES = {
    "1": "The first scheme satisfies the discrete conservation law (40) and the second scheme satisfies a similar law",
    "2": "are both dynamically consistent with the properties of the SIR model stated in Theorem 4",
    "3": "The NSFD schemes have no ghost fixed points",
    "3.1": "is the only fixed point of the discrete system and this fixed-point is globally asymptotically stable",
    "3.2": "is the only additional fixed-point of the discrete scheme and … is locally asymptotically stable",
}


def theorem_5(report: Report) -> None:
    for scheme in SCHEMES:
        parts = _Parts(report, scheme)
        bounded = parts.total_and_bounds()
        parts.ghosts()
        parts.below_threshold(bounded)
        parts.above_threshold()


def ghost_figure(report: Report) -> None:
    t, steps = np.arange(0, 4001, 20.0), np.linspace(0.5, 4, 8)
    fading = [Curve(t, reference(NEAR_THRESHOLD, t)[1], "reference")]
    fixed = [Curve([0, steps[-1]], [endemic_point(ENDEMIC)[1]] * 2, "endemic point", "reference")]
    for scheme, name in SCHEMES.items():
        fading.append(Curve(t, solve(NEAR_THRESHOLD, (0, t[-1]), scheme, h=STEP, t_eval=t)["I"], name, scheme, "--"))
        fixed.append(Curve(steps, [final_state(ENDEMIC, scheme, h)[1] for h in steps], name, scheme, "o"))
    report.figure(
        "ghosts",
        "The spurious fixed points of (51), which the paper calls ghosts. Left: the fixed point of each scheme for "
        "R0 > 1. Right: with γ = 0.061, so that R0 < 1, the disease persists under (51).",
        Panel("step Δt", "I at the fixed point (individuals)", fixed, title="R0 > 1"),
        Panel("time t", "I (individuals)", fading, title="R0 < 1, Δt = 2", yscale="log"),
    )


def jacobian_in_plane(step: StepMap, scheme: str) -> list[list[Expr]]:
    """The Jacobian of (S₊, I₊) at a fixed point in the plane N = K, by implicit differentiation."""
    p, (S, I, _) = step.names, step.next
    first, second = substitute(stated_form(step, scheme)[:2], {p.R: p.K - p.S - p.I})
    of_S = [(int(x is p.S) + PHI * derivative(first, x)) / (1 - PHI * derivative(first, S)) for x in (p.S, p.I)]
    of_I = [
        (int(x is p.I) + PHI * (derivative(second, x) + derivative(second, S) * dS)) / (1 - PHI * derivative(second, I))
        for x, dS in zip((p.S, p.I), of_S, strict=True)
    ]
    return [_at_fixed_point(step, of_S), _at_fixed_point(step, of_I)]


def _at_fixed_point(step: StepMap, expressions: list[Expr]) -> list[Expr]:
    """The expressions with the new state set equal to the old one."""
    return substitute(expressions, dict(zip(step.next, step.y, strict=True)))


class _Parts:
    """Adds the claims for the parts of Theorem 5, for one scheme."""

    def __init__(self, report: Report, scheme: str) -> None:
        self.report, self.scheme, self.step = report, scheme, StepMap(ENDEMIC, scheme)
        self.p, self.stated_rhs = self.step.names, stated_form(self.step, scheme)

    def total_and_bounds(self) -> str:
        """Add parts (1) and (2). Returns the status of part (2), on which part (3.1) depends."""
        p, N = self.p, total(self.step.y)
        by_40 = (N + p.mu * PHI * p.K) / (1 + p.mu * PHI)
        obeys_40 = decide(self.step, [equal(total(self.step.next), by_40)], ALL_PARAMETERS)
        self._add("1", "satisfies the discrete law (40), with its own φ", obeys_40, "")
        bounds = [*(new >= 0 for new in self.step.next), by_40 <= p.K]
        bounded = weakest([obeys_40, decide(self.step, bounds, Region(free="all", given=[N <= p.K]))])
        self._add("2", "keeps S, I, R ≥ 0 and N ≤ K, for every Δt", bounded, "")
        return bounded

    def ghosts(self) -> None:
        """Add part (3): the scheme has no spurious fixed points, which the paper calls ghosts."""
        found = max(fixed_points_at(self.step, STEP), key=lambda point: point[1])
        note = (
            f"For R0 > 1 and Δt = 2 it has the fixed point {in_brackets(found, 9)}, "
            f"and the model's endemic point is {in_brackets(endemic_point(ENDEMIC), 9)}."
        )
        status: str = fixed_points(self.step).status
        if status != "fails":
            rhs_at_fixed_point = _at_fixed_point(self.step, self.stated_rhs)
            status = self._by_stated_form(list(map(equal, rhs_at_fixed_point, ENDEMIC.system.rhs)))
            note = f"At a fixed point its right-hand sides are the model's. {note}"
        self._add("3", "has no ghost fixed points", status, note, computed=found[1])

    def below_threshold(self, bounded: str) -> None:
        """Add part (3.1): if R0 ≤ 1, the disease-free point attracts every solution.

        The proof writes (I₊ − I)/φ as the model's I′ at (S₊, I, R), minus (μ + γ)(I₊ − I). It then applies
        `extinction_claims`, with S standing for S₊ ≤ K.
        """
        p, statement = self.p, "has only the disease-free fixed point if R0 ≤ 1, and it attracts every start"
        ghosts = sorted(y[1] for y in fixed_points_at(StepMap(NEAR_THRESHOLD, self.scheme), STEP) if y[1] > 0)
        if ghosts:
            end = final_state(NEAR_THRESHOLD, self.scheme, until=10_000)[1]
            note = (
                f"With μ = 0.04 and γ = 0.061, R0 = {next_generation(NEAR_THRESHOLD).r0:.4f}. Yet at Δt = 2 there are "
                f"fixed points with I = {' and '.join(f'{I:.6g}' for I in ghosts)}. "
                f"From {in_brackets(ENDEMIC.y0)} the scheme settles on I = {end:.9g}, while the model's I dies out."
            )
            self._add("3.1", statement, "fails", note, computed=end)
            return
        S, I, _ = self.step.next
        (rate,) = at((S, p.I, p.R), ENDEMIC.system.rhs[1])
        identity = equal(self.stated_rhs[1], rate - (p.mu + p.gamma) * (I - p.I))
        falls = self._by_stated_form([identity, *extinction_claims(p)], p.I > 0, p.S <= p.K)
        note = "For all parameters with R0 ≤ 1, I falls in every step while I > 0 and N ≤ K. Then R → 0 and S → K."
        self._add("3.1", statement, weakest([bounded, falls]), note)

    def above_threshold(self) -> None:
        """Add part (3.2): if R0 > 1, the endemic point is a stable fixed point."""
        p, point = self.p, endemic_point(ENDEMIC)
        statement = "has, if R0 > 1, an unstable disease-free point and the endemic point as a stable fixed point"
        if not np.allclose(moved := self.step(point, STEP), point, rtol=1e-10):
            end = final_state(ENDEMIC, self.scheme)
            note = (
                f"The endemic point is not fixed: one step with Δt = 2 takes it to {in_brackets(moved)}. From "
                f"{in_brackets(ENDEMIC.y0)} the scheme settles on {in_brackets(end)}, as in our Figures 7 and 8; the "
                f"point is {in_brackets(point)}."
            )
            self._add("3.2", statement, "fails", note, computed=end[1])
            return
        R0, jacobian = r0_formula(p), jacobian_in_plane(self.step, self.scheme)
        endemic = [at(endemic_formula(p, R0), *row) for row in jacobian]
        (growth,) = at((p.K, ZERO, ZERO), jacobian[1][1])
        status: str = stability(self.step).status
        if status != "fails":
            status = self._by_stated_form([growth > 1, *schur_conditions(endemic)], R0 > 1)
        note = (
            "For all parameters with R0 > 1 and every Δt, I grows near the disease-free point, and the Schur "
            "conditions hold at the endemic point in the plane N = K, which attracts by (40)."
        )
        self._add("3.2", statement, status, note)

    def _by_stated_form(self, claims: list[Expr], *given: Expr) -> str:
        """The status of claims about (41) or (50), which pass to (42) or (51) once that is shown to solve it."""
        return weakest([solves_stated_form(self.scheme), decide(self.step, claims, Region(free="all", given=given))])

    def _add(self, part: str, statement: str, status: str, note: str, **more: float) -> None:
        id = f"theorem5-{part}-scheme-{self.scheme[-2:]}"
        statement = f"({part}) {SCHEMES[self.scheme].capitalize()} {statement}."
        self.report.theorem(id, "Theorem 5", statement, status, note=note, quote=_QUOTES[part], **more)
