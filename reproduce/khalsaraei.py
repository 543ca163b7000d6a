"""Mehdizadeh Khalsaraei, Davari Algoo and Shokri Jahandizi: an explicit positive scheme for the MSEIR model."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Solution, load_model, solve
from nsfd_core.analysis.audit.conservation import conservation
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, Expr, H, maximum
from nsfd_core.expr.numeric import evaluate
from reproduce.frame.claims import Claim
from reproduce.frame.command import run_alone
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.global_stability import Problem, global_stability
from reproduce.frame.report import Report, weakest
from reproduce.frame.shared import LIBRARY_SCHEMES, TRANSCRIPTION, accuracy, same_cost
from reproduce.frame.theorems import ALL_PARAMETERS, audited, decide
from reproduce.khalsaraei_parts import open_questions

METHOD = "khalsaraei"
STEP, DAYS = 10.0, 1000.0
RK2 = ("midpoint", "heun")
STANDARD = ("euler", *RK2)
NAMES = {"euler": "Euler's method", "midpoint": "the midpoint method", "heun": "Heun's method"}
PROBLEM = "the paper's MSEIR problem"
TIME_AXIS = "time (days)"


def build(report: Report) -> None:
    report.about(
        "Mehdizadeh Khalsaraei and co-authors",
        "An Explicit Positivity Preserving Scheme: Application to Biological Model",
        "an explicit scheme for MSEIR",
        citation="M. Mehdizadeh Khalsaraei, L. Davari Algoo and R. Shokri Jahandizi. "
        "Our copy names no journal or year.",
        read=TRANSCRIPTION,
        summary="With the paper's denominator the scheme is positive and bounded and conserves the total, but the "
        "bound in Theorem 1 is not sufficient for all parameters.",
    )
    report.scheme(
        METHOD,
        "scheme (8)",
        r"(m^{k+1}-m^k)/\phi &= (d+q)(e^k+i^k+r^k) - \tfrac{\delta}{2}(m^{k+1}+m^k)",
        r"(s^{k+1}-s^k)/\phi &= \tfrac{\delta}{2}(m^{k+1}+m^k) - \beta s^{k+1}i^k",
        r"(e^{k+1}-e^k)/\phi &= \beta s^{k+1}i^k - (\varepsilon+d+q)e^k",
        r"(i^{k+1}-i^k)/\phi &= \varepsilon e^k - (\gamma+d+q)i^k",
        r"(r^{k+1}-r^k)/\phi &= \gamma i^k - (d+q)r^k",
        r"\phi &= (1-e^{-Qh})/Q, \qquad Q = \max\{\delta,\ \varepsilon+d+q,\ \gamma+d+q\}",
    )
    report.scheme("midpoint", "RK2 (midpoint)")
    report.scheme("heun", "RK2 (Heun)")
    report.assume(f"The text gives no final time. We run to t = {DAYS:g} days.")
    report.assume('"RK2" is not specified. We run both the midpoint method and Heun\'s.')
    report.assume("Figures 1–3 have one caption. We show m and s, then e and i, then r and the total.")
    model = load_model("mseir")
    step = StepMap(model, METHOD)
    runs = {method: solve(model, (0, DAYS), method, h=STEP) for method in (METHOD, *STANDARD)}
    the_scheme(report, step)
    general, sufficient = theorem_1(report, step)
    sound = propositions(report, step, sufficient)
    report.section("The simulations")
    figures_1_to_3(report, runs[METHOD])
    negative = figures_4_and_5(report, runs)
    errors_at_the_step(report, step, runs)
    report.section("The paper's two open questions", "Section 5 leaves them for future work, so they have no verdict.")
    needed = open_questions.necessity(report, model)
    stable = open_questions.stability(report, model)
    global_stability(report, [Problem(PROBLEM, model, [METHOD])], "The paper makes no claim about it.")
    steps = [STEP, 5, 2.5, 1.25, 0.625, 0.3125, 0.15625]
    accuracy(report, model, DAYS, [*runs, *LIBRARY_SCHEMES], steps, problem=PROBLEM, rest=open_questions.DISEASE_FREE)
    same_cost(report, model, DAYS, METHOD, STEP, problem=PROBLEM)
    report.finding(
        "With its own denominator the scheme is positive and bounded, and conserves the total, for all parameters.",
        sound,
        "proposition1",
        "proposition2",
        "abstract",
        kind="theorem",
    )
    report.finding(
        "At h = 10 the scheme stays positive where Euler and RK2 go negative.", "figure1", *negative, kind="figure"
    )
    report.finding(
        "Theorem 1 holds for the paper's parameters, but not for all: its bound on φ leaves out two rates.",
        general,
        kind="theorem",
    )
    report.finding("Whether the scheme is more accurate than Euler and RK2 at h = 10 depends on the measure of error.")
    report.finding(f"The paper leaves two questions open. We find that {needed}, and that {stable}.")
    for number in (2, 3):
        report.retire(f"figure{number}", "Figures 1 to 3 show one run, which is one claim.", "figure1")
    report.retire("section4-accuracy", "The paper does not say how accurate its scheme is.", "section4-accuracy")


def phi_at(step: StepMap, h: float) -> float:
    return float(evaluate(step.in_h([PHI]), step.model.bindings | {H: h})[0])


def the_scheme(report: Report, step: StepMap) -> None:
    p, (m, s, e, i, r) = step.names, step.y
    report.section("The model and the scheme")
    b = p.d + p.q
    equation_1 = [  # with the population N set to 1
        b * (1 - s) - (p.delta + p.d) * m,
        b * s + p.delta * m - p.beta * s * i - p.d * s,
        p.beta * s * i - (p.epsilon + p.d) * e,
        p.epsilon * e - (p.gamma + p.d) * i,
        p.gamma * i - p.d * r,
    ]
    shares = [rate - (b - p.d) * share for rate, share in zip(equation_1, step.y, strict=True)]
    reduced = [equal(ours, printed) for ours, printed in zip(shares, step.model.system.rhs, strict=True)]
    report.theorem(
        "eq2-shares",
        "Equation 2",
        "Dividing (1) by N gives (2).",
        decide(step, reduced, Region(free="all", total=1)),
        assuming="q = b − d, which the paper does not define",
        note="The quotient rule on each line of (1) gives the line of (2).",
        quote="This reduces to the following equivalent system for the MSEIR",
    )
    Q = maximum(p.delta, maximum(p.epsilon, p.gamma) + b)
    remainders = [(h - phi_at(step, h)) / h**2 for h in (1e-3, 1e-4)]
    half_q = float(evaluate([Q / 2], step.model.bindings)[0])
    report.holds(
        "eq6-denominator",
        "Equation 6",
        "The denominator of Section 4 is h + O(h²).",
        np.allclose(remainders, half_q, rtol=1e-3),
        note=f"(h − φ)/h² tends to Q/2 = {half_q:.4g}. At the paper's step, φ({STEP:g}) = {phi_at(step, STEP):.7g}.",
        computed=phi_at(step, STEP),
        quote="complex analytic function of Δt in the denominator with the condition that",
    )
    m1, s1 = step.next[:2]
    equation_8 = [
        b * (e + i + r) - p.delta / 2 * (m1 + m),
        p.delta / 2 * (m1 + m) - p.beta * s1 * i,
        p.beta * s1 * i - (p.epsilon + b) * e,
        p.epsilon * e - (p.gamma + b) * i,
        p.gamma * i - b * r,
    ]
    solved = [equal(new - old, PHI * rate) for new, old, rate in zip(step.next, step.y, equation_8, strict=True)]
    report.theorem(
        "eq9-solves-8",
        "Equation 9",
        "The explicit formulas (9) solve the equations (8).",
        decide(step, solved, ALL_PARAMETERS),
        note="Substituted into (8), they satisfy it identically.",
        quote="after simplifying the equations we have",
    )


def conditions(step: StepMap, phi: Expr) -> tuple[Expr, ...]:
    """The three conditions on φ in the proof of Theorem 1. The theorem itself states only the first."""
    p = step.names
    return phi * (p.gamma + p.d + p.q) <= 1, phi * (p.epsilon + p.d + p.q) <= 1, phi * p.delta <= 2


def theorem_1(report: Report, step: StepMap) -> tuple[Claim, str]:
    """Add the claims on Theorem 1.

    Returns the claim as the paper states it, and the status of the corrected theorem.
    """
    p = step.names
    any_phi = StepMap(step.model, METHOD, denominator="h")  # the theorem is about any φ, so let h stand for it
    printed = conditions(step, H)[0]
    sufficient = audited(positivity, any_phi, Region(free="all", given=conditions(step, H)))
    statement = "Scheme (8) is positive if 0 ≤ φ ≤ 1/(γ + d + q)"
    report.section("Theorem 1 and the propositions")
    report.theorem(
        "theorem1-paper-parameters",
        "Theorem 1",
        f"{statement}, for the parameters of Section 4.",
        positivity(any_phi, Region(given=(printed,))).status,
        note="There γ + d + q is the largest of the rates in the proof.",
        quote="Sufficient condition for scheme (8) to be positive is",
    )
    e1 = solve(step.model, (0, 5), METHOD, h=5, denominator="h", parameters={"epsilon": 0.5})["e"][1]
    bound = float(evaluate([1 / (p.gamma + p.d + p.q)], step.model.bindings)[0])
    general = report.theorem(
        "theorem1",
        "Theorem 1",
        f"{statement}, for all parameters.",
        positivity(any_phi, Region(free="all", given=(printed,))).status,
        note=f"With ε = 1/2 and the paper's other values, φ = 5 is below the bound of {bound:.4g}, and the first step "
        f"gives e = {e1:.7g}. The proof keeps only one of its four conditions, as if γ were the largest rate. "
        "The right bound is 1/max(δ/2, ε + d + q, γ + d + q). The theorem puts no condition on the parameters.",
        computed=e1,
        quote="Sufficient condition for scheme (8) to be positive is",
    )
    report.theorem(
        "theorem1-right-bound",
        "Theorem 1",
        "The conditions in the proof suffice: φ ≤ 1/max(δ/2, ε + d + q, γ + d + q).",
        sufficient,
        quote="for positivity of scheme it is enough to show that",
    )
    return general, sufficient


def propositions(report: Report, step: StepMap, sufficient: str) -> Claim:
    positive = weakest([sufficient, decide(step, conditions(step, PHI), ALL_PARAMETERS)])
    conserved = audited(conservation, step, ALL_PARAMETERS)
    report.theorem(
        "proposition1",
        "Proposition 1",
        "The scheme conserves m + s + e + i + r at every step.",
        conserved,
        quote="The new scheme preserves the conservation law",
    )
    report.theorem(
        "proposition2",
        "Proposition 2",
        "The scheme is bounded: each share stays between 0 and 1.",
        weakest([positive, conserved]),
        assuming="the denominator of Section 4, since the proposition names none",
        note="The shares are then non-negative and add up to 1. The proof rests on positivity, which a larger φ loses.",
        quote="The scheme (8) is boundedness",
    )
    sound = report.theorem(
        "section4-positive",
        "Section 5",
        "With φ = (1 − exp(−Qh))/Q the scheme is positive.",
        positive,
        note="That φ is below the right bound for all parameters and every step.",
        quote="We show that the proposed scheme is boundedness and positivity preserving",
    )
    report.follows(
        "abstract",
        "Abstract",
        "The scheme is positive, conserves the total and is bounded.",
        sound,
        "proposition1",
        "proposition2",
        quote="The proposed scheme preserves the positivity property as well as the requirement of conservation law "
        "and boundedness",
    )
    return sound


def panel(name: str, runs: list[Solution], until: float = DAYS) -> Panel:
    """A panel with the runs and the reference solution, for the compartment `name` or for "total"."""
    model = runs[0].model

    def part(y: np.ndarray) -> np.ndarray:
        return y.sum(axis=0) if name == "total" else y[model.states.index(name)]

    t, styled = np.linspace(0, DAYS, 1001), zip(runs, ("--",) if until == DAYS else ("o-", "o--"), strict=False)
    curves = [Curve(t[t <= until], part(reference(model, t))[t <= until], "reference")]
    curves += [
        Curve(run.t[run.t <= until], part(run.y)[run.t <= until], run.method, style=style) for run, style in styled
    ]
    if name == "total":
        return Panel(TIME_AXIS, "m + s + e + i + r", curves, ylim=(0.99, 1.01))
    return Panel(TIME_AXIS, f"share {name}", curves, zero=name in "eir")


def figures_1_to_3(report: Report, run: Solution) -> None:
    for number, names in enumerate([("m", "s"), ("e", "i"), ("r", "total")], 1):
        caption = f"The share {names[0]} and the {'' if 'total' in names else 'share '}{names[1]}, at h = {STEP:g}."
        report.figure(number, caption, *(panel(name, [run]) for name in names))
    report.holds(
        "figure1",
        "Figure 1",
        f"At h = {STEP:g} the new scheme gives no negative value (Figures 1 to 3).",
        run.y.min() >= 0,
        note=f"The three figures show one run. None of its five shares is negative in {len(run.t) - 1} steps.",
        quote="we see the new scheme preserves the positivity property",
    )


def first_negative(run: Solution) -> tuple[float | None, str]:
    """The run's first negative value, or None, and a sentence that reports it."""
    steps, states = np.nonzero(run.y.T < 0)
    if not steps.size:
        return None, "No value is negative."
    value = float(run.y[states[0], steps[0]])
    return value, f"The first is {run.states[states[0]]} = {value:.7g}, at step {steps[0]}."


def figures_4_and_5(report: Report, runs: dict[str, Solution]) -> list[Claim]:
    claims = []
    for number, name, methods in [(4, "Euler's method", ["euler"]), (5, "RK2", RK2)]:
        panels = [panel(state, [runs[method] for method in methods], until=200) for state in "ei"]
        report.figure(number, f"{name} at h = {STEP:g}: e and i over the first 200 days.", *panels)
        for method in methods:
            value, words = first_negative(runs[method])
            claim = report.holds(
                f"figure{number}-{method}",
                f"Figure {number}",
                f"At h = {STEP:g}, {NAMES[method]} gives negative values.",
                value is not None,
                assuming=f"that RK2 is {NAMES[method]}" if method in RK2 else "",
                note=words,
                computed=value,
                quote="the Euler method and the second-order Runge-Kutta method (RK2) give negative values",
            )
            claims.append(claim)
    return claims


def errors_at_the_step(report: Report, step: StepMap, runs: dict[str, Solution]) -> None:
    right = reference(step.model, runs[METHOD].t)
    largest = {method: float(np.abs(run.y - right).max()) for method, run in runs.items()}
    scaled = {method: peak_error(run.y, right) for method, run in runs.items()}

    report.table(
        "errors",
        f"Errors on [0, {DAYS:g}] at h = {STEP:g}.",
        ["method", "largest absolute error", "largest error relative to each peak", "smallest value"],
        [[report.label(method), largest[method], scaled[method], float(run.y.min())] for method, run in runs.items()],
        digits=4,
    )
    absolute, relative = (sum(errors[METHOD] < errors[m] for m in STANDARD) for errors in (largest, scaled))
    report.comparison(
        "section4-accuracy",
        "Abstract",
        'The paper sets out "to illustrate the accuracy" of its scheme, but names no measure and claims no result. In '
        f"absolute error the scheme beats {absolute} of the {len(STANDARD)} standard methods. Relative to each share's "
        f"peak, which gives weight to e and i, it beats {relative}. A step of {STEP:g} days advances it by only "
        f"φ = {phi_at(step, STEP):.3g} days, so it lags behind the solution.",
    )


if __name__ == "__main__":
    run_alone(__file__)
