"""Mickens and Washington: a scheme for seasonal RSV that is positive, and exact in the total, for every step."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np

from baselines.reference import reference
from nsfd_core import load_model, solve
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import ONE, PHI, TIME, Expr, H, exp, substitute, symbols_in, total, wrap
from nsfd_core.expr.numeric import evaluate
from reproduce.frame.claims import Claim
from reproduce.frame.command import run_alone
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.global_stability import Problem, global_stability
from reproduce.frame.report import Report, weakest
from reproduce.frame.shared import LIBRARY_SCHEMES, TRANSCRIPTION, accuracy, same_cost
from reproduce.frame.status import General, in_words
from reproduce.frame.theorems import audited, decide, quasi_positivity

METHOD = "mickens-washington"
YEARS = 25.0
PART_FILLED = {"S": 0.3, "I": 0.01, "R": 0.09}  # a total of 1 would stay 1 for any φ, and so would test nothing
PROBLEM = "seasonal RSV in Gambia"


def build(report: Report) -> None:
    report.about(
        "Mickens and Washington",
        "A note on an NSFD scheme for a mathematical model of respiratory virus transmission",
        "seasonal RSV",
        citation="R. E. Mickens and T. M. Washington. Our copy is a preprint, for the Journal of Difference Equations "
        "and Applications.",
        read=TRANSCRIPTION,
        summary="As claimed, the scheme is positive and bounded and gives the exact total population at every step "
        "size; the only slip is a > in (13) that should be ≥.",
    )
    report.scheme(
        METHOD,
        "scheme (9)",
        r"(S_{N+1}-S_N)/\phi &= \mu - \mu S_{N+1} - \beta_N S_{N+1}I_N + \gamma R_{N+1}",
        r"(I_{N+1}-I_N)/\phi &= \beta_N S_{N+1}I_N - (\nu+\mu)I_{N+1}",
        r"(R_{N+1}-R_N)/\phi &= \nu I_{N+1} - (\gamma+\mu)R_{N+1}",
        r"\phi &= (e^{\mu h}-1)/\mu && (8)",
    )
    report.assume(
        "The paper has no tables, figures or parameter values. Its claims are checked for all positive parameters "
        "with b₁ ≤ 1, and the figures are ours. Runs use González-Parra's values for Gambia, and start from "
        "(0.9988, 0.0012, 0) unless the caption gives another start."
    )
    report.assume(
        "The paper writes the season as cos(2πt + ϕ), and the catalog model `rsv` as cos(2π(t + phase)), so "
        "ϕ = 2π·phase. No proof depends on which."
    )
    step = StepMap(load_model("rsv"), METHOD)
    the_model(report, step)
    exact_total = the_total(report, step)
    closed, strict = the_closed_form(report, step)
    positive = the_closing_claims(report, step)
    abstract = the_abstract(report)
    global_stability(
        report,
        [Problem("RSV in Gambia without seasons", step.model.replace({"b1": 0}), [METHOD])],
        "The paper makes no claim about it. With seasons the question does not arise, so we set b1 = 0.",
    )
    methods, steps = [METHOD, "euler", *LIBRARY_SCHEMES], [0.01, 0.005, 0.0025, 0.00125, 0.000625, 0.0003125]
    order = accuracy(report, step.model, YEARS, methods, steps, problem=PROBLEM)[METHOD].order
    report.theorem(
        "eq9-consistent",
        "Equation 9",
        "Scheme (9) is consistent with the model (1).",
        audited(consistency, step),
        quote="the NSFD scheme for the three original differential equations, must take the form",
        note=f"In our runs its observed order is {order:.2f}.",
        computed=order,
        digits=3,
    )
    same_cost(report, step.model, YEARS, METHOD, 0.01, problem=PROBLEM)
    text = "The scheme is positive and bounded, and its total is exact, for every step."
    report.finding(text, positive, exact_total, closed, *abstract, kind="theorem")
    text = "In (13), > should be ≥ when nobody is infected. The paper's conclusions stand."
    report.finding(text, strict, kind="misprint")
    report.finding(
        "The paper claims no accuracy and gives no parameter values. With values borrowed from González-Parra, "
        f"the scheme's observed order is {order:.1f}."
    )
    report.retire("eq13-weak", "The weak inequalities are our correction, and no claim of the paper.", "eq13-weak")


def the_abstract(report: Report) -> list[Claim]:
    report.note(
        "abstract-methodology",
        "Abstract",
        'It also says that the scheme is "in full compliance with the NSFD methodology". The paper does not list those '
        "rules, so we judge the two properties that it draws from them: the exact total and positivity.",
    )
    return [
        report.follows(
            "abstract-conservation",
            "Abstract",
            "The conservation law determines the denominator, and the scheme keeps that law.",
            "eq8-necessary",
            "eq10-total",
            quote="we are able to determine the corresponding denominator function … the conservation laws are "
            "preserved",
        ),
        report.follows(
            "abstract-positive",
            "Abstract",
            "The scheme is positive for every step.",
            "closing-3-positive-bounded",
            quote="the scheme is shown to satisfy a positivity condition for its solutions for all values of the time "
            "step-size",
        ),
    ]


def everywhere(step: StepMap, *given: Expr) -> Region:
    """The region of all parameters that (2b) allows, every step size and every non-negative state."""
    return Region(free="all", given=(step.names.b1 <= 1, *given))


def exact_total_after(step: StepMap, start: Expr, time: Expr) -> Expr:
    """The total population after this `time`, from the initial total `start`: eq. (5)."""
    return 1 + (start - 1) * exp(-step.names.mu * time)


def the_model(report: Report, step: StepMap) -> None:
    n, rhs, P = step.names, step.model.system.rhs, total(step.y)
    solution = exact_total_after(step, P, TIME)
    report.section("The model")
    report.theorem(
        "eq3-positive",
        "Equation 3",
        "Solutions of (1) that start non-negative stay so.",
        decide(step, quasi_positivity(step), everywhere(step)),
        note="No compartment has a negative rate of change while it is empty.",
        quote="We call this the “positivity condition.”",
    )
    report.theorem(
        "eq4-law",
        "Equation 4",
        "The total P = S + I + R obeys P′ = μ(1 − P).",
        decide(step, [equal(total(rhs), n.mu * (1 - P))], everywhere(step)),
        note="The right-hand sides of (1) add up to μ(1 − P).",
        quote="Adding Equations (1a), (1b), and (1c) gives",
    )
    report.theorem(
        "eq5-solution",
        "Equation 5",
        "P(t) = 1 + (P₀ − 1)exp(−μt), which need not be constant.",
        decide(step, [equal(derivative(solution, TIME), n.mu * (1 - solution))], everywhere(step)),
        note="It satisfies (4a).",
        quote="The solution to Equation (4a) is",
    )
    report.theorem(
        "eq6-bounded",
        "Equation 6",
        "If P₀ ≤ 1, then S, I and R stay at most 1.",
        decide(step, [exact_total_after(step, P, H) <= 1], everywhere(step, P <= 1)),
        note="P(t) ≤ 1 by (5), and each compartment is at most P by (3).",
        quote="we not only have positivity, but also boundedness of the solutions",
    )


def the_total(report: Report, step: StepMap) -> Claim:
    mu, P = step.names.mu, total(step.y)
    after = exact_total_after(step, P, H)
    report.section("The total")
    report.theorem(
        "eq7-exact",
        "Equation 7",
        "With φ from (8), scheme (7) is exact for the total.",
        decide(step, [equal((after - P) / PHI, mu * (1 - after))], everywhere(step)),
        note="The solution (5) satisfies it.",
        quote="Equation (4a) has the following exact finite difference scheme",
    )
    model, h = step.model.replace(initial=PART_FILLED), 5.0
    exact_phi, plain_h = (solve(model, (0, 100), METHOD, h=h, denominator=phi) for phi in (None, "h"))
    right = evaluate([exact_total_after(step, wrap(sum(model.y0)), TIME)], model.bindings | {TIME: exact_phi.t})[0]
    error = float(np.abs(plain_h.y.sum(axis=0) - right).max())
    (phi,) = step.in_h([PHI])
    report.theorem(
        "eq8-necessary",
        "Equation 8",
        "No other denominator makes the total exact.",
        decide(step, [equal((after - P) / (mu * (1 - after)), phi)], everywhere(step, P < 1)),
        note=f"Solving (7) for φ gives (8). With φ = h = {h:g} the total in the figure is off by up to {error:.3g}.",
        quote="this denominator function must be used … otherwise, the exact NSFD scheme … will not hold",
    )
    exact = report.theorem(
        "eq10-total",
        "Equation 10",
        "The total of scheme (9) is 1 + (P₀ − 1)exp(−μhN).",
        decide(step, [equal(total(step.next), after)], everywhere(step)),
        note="Each step multiplies P − 1 by exp(−μh).",
        quote="which is the exact finite scheme for the conservation law",
    )
    curves = [
        Curve(exact_phi.t, right, "exact, from (5)", "reference"),
        Curve(exact_phi.t, exact_phi.y.sum(axis=0), "scheme (9), φ from (8)", METHOD, "o"),
        Curve(plain_h.t, plain_h.y.sum(axis=0), "scheme (9), φ = h", "guide", "s"),
    ]
    caption = f"The total from (0.3, 0.01, 0.09), in steps of {h:g} years."
    report.figure("total", caption, Panel("time (years)", "S + I + R", curves))
    return exact


def equation_12(step: StepMap) -> tuple[Expr, Expr, Expr, Expr]:
    """The terms A, B, C and D of the closed form (11), as (12) prints them."""
    S, I, R = step.y
    mu, nu, gamma, beta, phi = step.names.mu, step.names.nu, step.names.gamma, step.names.beta, PHI
    one, growth = 1 + mu * phi, exp(mu * H)
    A = (
        growth**3
        + phi * ((nu + gamma) + beta * I) * growth**2
        + phi**2 * (gamma * nu + (nu + gamma) * beta * I) * growth
    )
    B = (
        (mu * phi + S) * (one + nu * phi) * (one + gamma * phi)
        + gamma * nu * phi**2 * I
        + gamma * phi * (one + nu * phi) * R
    )
    C = (
        (one + phi * beta * I) * (one + gamma * phi)
        + phi**2 * gamma * beta * R
        + phi * beta * (mu * phi + S) * (one + gamma * phi)
    ) * I
    D = (
        (one + phi * beta * I) * (one + nu * phi) * R
        + phi**2 * nu * beta * (mu * phi + S) * I
        + nu * phi * (one + phi * beta * I) * I
    )
    return A, B, C, D


def printed_at(step: StepMap, state: Sequence[float], h: float) -> list[float]:
    """A, B, C and D in floating point, at t = 0."""
    values = step.model.bindings | dict(zip(step.y, state, strict=True)) | {H: h, TIME: 0.0}
    return [float(value) for value in evaluate(step.in_h(equation_12(step)), values)]


def the_closed_form(report: Report, step: StepMap) -> tuple[Claim, Claim]:
    A, B, C, D = equation_12(step)
    report.section("The closed form")
    # With exp(μh) written as 1 + μφ, the identity is between rational functions, which the prover can handle.
    growth, in_phi = exp(step.names.mu * H), 1 + step.names.mu * PHI
    (rational,) = substitute([A], {growth: in_phi})
    quotients = [equal(new, top / rational) for new, top in zip(step.next, (B, C, D), strict=True)]
    closed = report.theorem(
        "eq11-closed-form",
        "Equation 11",
        "The quotients (11), with (12), solve the equations (9).",
        weakest(decide(step, part, everywhere(step)) for part in ([equal(growth, in_phi)], quotients)),
        note="They equal the step that the library gets from (9) by elimination.",
        quote="a rather long but elementary calculation gives",
    )
    _, _, c, d = printed_at(step, (1.0, 0.0, 0.0), 1.0)
    strict = report.holds(
        "eq13-strict",
        "Equation 13",
        "A, B, C and D are above 0 for every step.",
        min(c, d) > 0,
        note=f"The start (1, 0, 0), which (1d) allows, gives C = {c:g} and D = {d:g}. No conclusion is affected.",
        computed=c,
        quote="Inspection of Equations (12) shows that … and for all step-sizes",
    )
    weak = decide(step, [A > 0, B >= 0, C >= 0, D >= 0], everywhere(step))
    outcome = {"proved": "We proved that for all parameters.", "fails": "That does not hold."}.get(weak, in_words(weak))
    text = f"Positivity needs only that A is above 0, and that B, C and D are not negative. {outcome}"
    report.note("eq13-weak", "Equation 13", text)
    limit = math.log(sys.float_info.max) / 3
    huge = [mu_h / step.model.parameters["mu"] for mu_h in (limit + 1, 1e3, 1e9)]
    ends = np.array([solve(step.model, (0, 3 * h), METHOD, h=h).y for h in huge])
    as_printed = printed_at(step, step.model.y0, huge[0])[0]
    report.holds(
        "eq12-any-step",
        "Equation 13",
        "The scheme places no limit on the step.",
        ends.min() >= 0 and np.abs(ends.sum(axis=1) - 1).max() < 1e-12,
        note="Solved by elimination, it stays non-negative and conserves the total up to μh = 1e9. The form (12a) is "
        f"not for such steps: exp(3μh) overflows a double for μh > {limit:.2f}, and A there evaluates to {as_printed}.",
        computed=limit,
        quote="places no limitation on the step-size",
    )
    return closed, strict


def the_closing_claims(report: Report, step: StepMap) -> Claim:
    n, system = step.names, step.model.system
    (phi,) = step.in_h([PHI])
    report.section("The three closing claims")
    with_beta_given = substitute(step.in_h(step.updates or ()), {n.beta: ONE})
    first, second = (solve(step.model, (t, t + 0.01), METHOD, h=0.01)["I"][-1] for t in (0, 0.5))
    report.holds(
        "closing-1-explicit",
        "Section 1",
        "(1) The scheme is an explicit one-step map: no earlier state enters, and nothing is left to solve.",
        step.updates is not None and symbols_in(*with_beta_given) <= {*step.y, n.mu, n.gamma, n.nu, H},
        assuming="that β at the present step counts as given, as it does in (9) and (12)",
        note="The solved step then holds only the present state, h, μ, γ and ν. Read literally, the list lacks the "
        f"time and the phase, which β needs: from one state, a step of 0.01 gives I = {first:.4g} at t = 0 and "
        f"I = {second:.4g} at t = 0.5.",
        quote="are determined only by … the step size h, and the non-negative parameters",
    )
    without_deaths = StepMap(step.model, METHOD, {"mu": 0})
    limit = evaluate([phi], without_deaths.model.bindings | {H: 0.5})[0]
    explicit = decide(step, [equal(n.mu * PHI, exp(n.mu * H) - 1), PHI > 0], everywhere(step))
    report.theorem(
        "closing-2-denominator",
        "Section 1",
        "(2) The denominator is explicitly determined.",
        explicit if limit == 0.5 else "fails",
        note="It is (8), a positive function of μ and h alone. At μ = 0 it has the limit h.",
        quote="The denominator function is explicitly determined",
    )
    P = total(step.y)
    bounded, others = [total(step.next) <= 1], [name for name in system.parameters if name != "mu"]
    statuses = [
        audited(positivity, step, everywhere(step)),
        decide(step, bounded, everywhere(step, P <= 1)),
        General(positivity(without_deaths, Region(free=others, given=[n.b1 <= 1])).status),
    ]
    positive = report.theorem(
        "closing-3-positive-bounded",
        "Section 1",
        "(3) For every h > 0 the solution stays non-negative, and at most 1 if P₀ ≤ 1.",
        weakest(statuses),
        note="One step keeps each compartment non-negative and the total at most 1. It stays non-negative at μ = 0.",
        quote="satisfies the positivity requirement, the appropriate boundedness conditions, "
        "and maintains these properties for all h > 0",
    )
    positive_figure(report, step)
    return positive


def positive_figure(report: Report, step: StepMap) -> None:
    t = np.linspace(0, YEARS, 2501)
    right = reference(step.model, t)[1]
    panels = []
    for h in (0.01, 0.1):
        runs = [solve(step.model, (0, 5), method, h=h, on_failure="keep") for method in (METHOD, "euler")]
        curves = [
            Curve(t[t <= 5], right[t <= 5], "reference"),
            *(Curve(r.t, r["I"], r.method, style=s) for r, s in zip(runs, ("-", "--"), strict=True)),
        ]
        if h == 0.1:  # mark Euler's steps, since its first peak is two nearly equal values and would look clipped
            curves.append(Curve(runs[1].t, runs[1]["I"], colour="euler", style="x"))
        panels.append(Panel("time (years)", "infected share I", curves, f"h = {h:g}", ylim=(-0.015, 0.1), zero=True))
    report.figure(
        "positive",
        "At h = 0.1 the scheme stays positive and Euler's method does not. Neither follows the epidemic. "
        "Crosses mark Euler's steps.",
        *panels,
    )


if __name__ == "__main__":
    run_alone(__file__)
