"""Chapwanya, Lubuma and Mickens: from Michaelis–Menten kinetics to an SIR model with saturating contact."""

from __future__ import annotations

from reproduce.chapwanya_parts import (
    advection,
    efficiency,
    enzyme,
    kinetics,
    sir,
    sir_model,
    sir_schemes,
    space,
    theorem_5,
)
from reproduce.frame.command import run_alone
from reproduce.frame.global_stability import Problem, global_stability
from reproduce.frame.points import sorted_equilibria
from reproduce.frame.report import Report
from reproduce.frame.shared import LIBRARY_SCHEMES, TRANSCRIPTION, accuracy, same_cost


def build(report: Report) -> None:
    report.about(
        "Chapwanya, Lubuma and Mickens",
        "From Enzyme Kinetics to Epidemiological Models with Michaelis-Menten Contact Rate: "
        "Design of Nonstandard Finite Difference Schemes",
        "Michaelis–Menten kinetics and SIR",
        citation="M. Chapwanya, J. M-S Lubuma and R. E. Mickens. Our copy names no journal or year, and thanks the "
        "BIOMATH 2011 conference.",
        read=TRANSCRIPTION,
        summary="Theorems 1 to 4, Table 1 and all but three numbers of Table 2 are reproduced, but Theorem 5 fails "
        "for one of the two SIR schemes, the one built on Lambert's W, which has spurious fixed points.",
    )
    _equations(report)
    report.assume("The figures follow the captions and the text. Their time spans and layouts are ours.")
    report.assume(
        "The initial values of the SIR runs are not stated. We use (S, I, R) = (300, 500, 200), found from one cell "
        "of Table 2 and confirmed by the others. That cell and the first row are inputs, so they are not evidence."
    )
    report.assume(
        "Where a theorem concerns the limit of large t, we prove symbolically only the identity or inequality in the "
        "claim's note. The note gives the standard argument that leads from there to the theorem."
    )

    report.section("The enzyme system", "The paper gives no values for (1)–(4), so all values here are ours.")
    enzyme.reductions(report)
    enzyme.when_it_holds(report)

    report.section("Michaelis–Menten kinetics", "u′ = −au/(1 + bu), with a = 0.1 and b = 1. For b = 0 it is decay.")
    kinetics.table_1(report)
    kinetics.figure_1(report)
    kinetics.figure_2(report)
    kinetics.exact_schemes(report)
    kinetics.misprints(report)
    kinetics.theorem_1(report)
    kinetics.theorem_2(report)
    kinetics.standard_scheme(report)

    report.section("Advection", "The same kinetics, carried at the speed d = 0.1 from u = exp(−x²), with Δx = dΔt.")
    advection.figure_3(report)
    advection.figure_4(report)
    advection.theorem_3(report)

    report.section(
        "The SIR model",
        "a = 0.1, b = 1, K = 1000 and Δt = 2. The set with R0 < 1 has μ = 0.2 and γ = 0.1; "
        "the set with R0 > 1 has μ = 0.04 and γ = 0.03.",
    )
    sir_model.equilibria_table(report)
    sir.start(report)
    sir.table_2(report)
    sir.figures_5_and_6(report)
    sir.figures_7_and_8(report)

    report.section("Theory of the SIR schemes")
    sir_model.theorem_4(report)
    sir_schemes.equation_40(report)
    sir_schemes.working_forms(report)
    sir_schemes.misprints(report)
    sir_schemes.equation_49(report)
    theorem_5.theorem_5(report)
    theorem_5.ghost_figure(report)

    report.section(
        "Spread in space",
        "The paper closes with (52) as future work, and gives no values for it. Ours are the set with R0 > 1, d = 0.1, "
        "and a ring −20 ≤ x < 20 that starts from I = 100 exp(−x²/4), S = K − I and R = 0. The reference is Fourier's "
        "method with 256 modes, integrated by SciPy's DOP853.",
    )
    space.without_diffusion(report)
    space.with_diffusion(report)

    report.section("Efficiency")
    efficiency.closing_claims(report)
    _abstract(report)
    sir.run_time(report)

    global_stability(
        report,
        [
            Problem("the kinetics", kinetics.KINETICS, [kinetics.EXACT, *kinetics.NONSTANDARD]),
            Problem("SIR with R0 > 1", sir.ENDEMIC, list(sir.SCHEMES), for_all=True),
            Problem("SIR with R0 < 1", sir.SUBCRITICAL),
        ],
        "For R0 > 1 the paper claims only local stability. Its schemes for R0 ≤ 1 are judged under Theorem 5.",
    )

    steps = [2, 1, 0.5, 0.25, 0.125]
    problems = {
        "kinetics": ("the kinetics from u = 10", kinetics.KINETICS, [kinetics.EXACT, *kinetics.NONSTANDARD]),
        "endemic": ("SIR with R0 > 1", sir.ENDEMIC, list(sir.SCHEMES)),
        "fading": ("SIR with R0 < 1", sir.SUBCRITICAL, list(sir.SCHEMES)),
    }
    for name, (problem, model, methods) in problems.items():
        equilibrium, shown = sorted_equilibria(model)[-1], [*methods, "euler", *LIBRARY_SCHEMES]
        accuracy(report, model, 200, shown, steps, problem=problem, name=f"accuracy-{name}", rest=equilibrium)
    same_cost(report, sir.ENDEMIC, 200, "chapwanya-42", h=2, problem="SIR with R0 > 1")
    _findings(report)
    _retired(report)


def _abstract(report: Report) -> None:
    for equation in (42, 51):
        report.follows(
            f"abstract-consistent-{equation}",
            "Abstract",
            f"Scheme ({equation}) is dynamically consistent with the SIR model, in the sense of Theorem 5.",
            *(id for id in report.claims if id.startswith("theorem5") and id.endswith(f"scheme-{equation}")),
            quote="showing that they are dynamically consistent with the continuous model",
        )
    report.follows(
        "abstract-power",
        "Abstract",
        'The schemes have the "power" that Section 5 describes: they match the exact-related ones and allow large '
        "steps.",
        "section5-as-efficient",
        "section5-permissible-step",
        quote="demonstrate computationally the power of NSFD schemes",
        note='That the simulations "support the theory" is judged figure by figure, and for (51) with Theorem 5.',
    )


def _equations(report: Report) -> None:
    report.equations(
        "The kinetics (12), and its schemes",
        r"u' &= -\frac{au}{1+bu}",
        r"\phi_1 &= \frac{e^{a\Delta t}-1}{a}, \qquad \phi_2 = \frac{1-e^{-a\Delta t}}{a}",
        r"u^{k+1} &= \tfrac1b W\big(bu^k e^{bu^k - a\Delta t}\big) && (23)",
        r"(u^{k+1}-u^k)/\phi_1 &= -au^{k+1}/(1+bu^k) && (28)",
        r"(u^{k+1}-u^k)/\phi_1 &= -au^{k+1}/(1+bu^{k+1}) && (29)",
        r"(u^{k+1}-u^k)/\phi_2 &= -au^k/(1+bu^k) && (30)",
    )
    report.equations(
        "The SIR model (38)",
        r"S' &= \mu K - F - \mu S, \qquad I' = F - (\mu+\gamma)I, \qquad R' = \gamma I - \mu R",
        r"F &= aSI/(D + bS), \qquad D = 1 + bI + bR",
    )
    report.equations(
        "Its schemes (41) and (50), which (42) and (51) solve",
        r"(S_{k+1}-S_k)/\phi &= \mu K - F_k - \mu S_{k+1}",
        r"(I_{k+1}-I_k)/\phi &= F_k - (\mu+\gamma)I_{k+1}",
        r"(R_{k+1}-R_k)/\phi &= \gamma I_{k+1} - \mu R_{k+1}",
        r"F_k &= \frac{aS_{k+1}I_k}{D_k + bS_{k+1}}, \qquad \phi = \frac{1-e^{-\mu\Delta t}}{\mu} && (41)",
        r"F_k &= \frac{D_k}{b\phi}\Big(x - W\big(xe^{x-c\Delta t}\big)\Big), \qquad \phi = \frac{1-e^{-c\Delta t}}{c},"
        r" \qquad x = \frac{bS_k}{D_k}, \qquad c = \frac{aI_k}{D_k} && (50)",
    )
    report.equations(
        "The system (52) for u = (S, I, R), with f from (38); and our reading of its recipe for c = 0, with G one step "
        "of (42) or (51)",
        r"u_t + d\,u_x &= f(u) + c\,u_{xx} && (52)",
        r"u_m^{k+1} &= G(u_{m-1}^k), \qquad \Delta x = d\,\Delta t",
    )
    for equation in (22, 23, 28, 29, 30, 42, 51):
        report.scheme(f"chapwanya-{equation}", f"scheme ({equation})")


def _findings(report: Report) -> None:
    def claims_in(*sources: str, holding: bool = True) -> list[str]:
        return [id for id, c in report.claims.items() if c.source in sources and c.holds == holding]

    report.finding(
        "Theorems 1 to 4 hold, and so does all of Theorem 5 for scheme (42).",
        *(id for id in report.claims if id.startswith("theorem") and not id.endswith("scheme-51")),
        "abstract-consistent-42",
        kind="theorem",
    )
    cells, missed = claims_in("Table 2"), claims_in("Table 2", holding=False)
    report.finding(
        f"Table 1 is reproduced, and so are {len(cells)} of the {len(cells) + len(missed)} numbers of Table 2.",
        *claims_in("Table 1"),
        *cells,
        kind="number",
    )
    report.finding(
        "Schemes (28) to (30) and (42) stay stable at far larger steps than Euler and RK4, which is the paper's "
        "measure of efficiency.",
        "section5-permissible-step",
        "section5-efficient",
        "section5-as-efficient",
        "abstract-power",
        kind="number",
    )
    report.finding(
        "Part (3) of Theorem 5 fails for scheme (51). It has a fixed point that is not an equilibrium of the model, "
        "and it can keep a disease alive with R0 < 1.",
        *(f"theorem5-{part}-scheme-51" for part in ("3", "3.1", "3.2")),
        "abstract-consistent-51",
        kind="theorem",
    )
    report.finding(
        "Scheme (40) for the total is not exact with the φ that the paper prints and uses. It is exact with "
        "φ = (exp(μΔt) − 1)/μ.",
        "equation40-exact",
        kind="theorem",
    )
    report.finding(
        "The mean-value relation (48) does not hold as printed: S* lacks a factor, and φ should be Δt.",
        "equation48-mean-value",
        kind="theorem",
    )
    report.finding(
        f"In Table 2, {len(missed)} numbers are too small. We reproduce them if we let a term overflow and then "
        "drop the infection, which are guesses of ours.",
        *missed,
        kind="number",
    )
    report.finding(
        f"The printed endemic point is off by at most {report.claims['section4-endemic-point'].computed:.2f} in a "
        "population of 1000. A rounded R0 accounts for two of its three states.",
        "section4-endemic-point",
        kind="number",
    )
    report.finding(
        "The paper says that the reduction (7) is not valid at high enzyme concentration. That holds in most of our "
        "settings, but not where the Michaelis constant is larger still.",
        "equation9-high-enzyme",
        kind="theorem",
    )
    report.finding(
        "In Figure 2, for b = 1, the schemes follow the exact one. That shows no advantage, since Euler follows it "
        "more closely at the same step.",
        "figure2-close",
        kind="figure",
    )
    report.finding(
        "In (27) and (37) a bracket is out of place, which (44) prints correctly.",
        "equation27-bracket",
        "equation37-bracket",
        kind="misprint",
    )
    report.finding("In (31), for b = 0, the exponent lacks its minus sign.", "equation31-sign", kind="misprint")
    report.finding("The display before (44) has a stray φ.", "equation44-display", kind="misprint")


def _retired(report: Report) -> None:
    for column in ("42-r0-gt-1", "51-r0-gt-1", "42-r0-lt-1", "51-r0-lt-1"):
        report.retire(f"table2-i-by-scheme-{column}-0", "This cell is the start of the run, so it is no evidence.")
    report.retire("table2-i-by-scheme-42-r0-gt-1-20", "The start is found from this cell, so it is no evidence.")
    report.retire("figure7-endemic-51", "It repeated part (3.2) of Theorem 5.", "theorem5-3.2-scheme-51")
    report.retire("section3-large-step", "The paper says this in passing, and claims nothing.", "section3-large-step")
    for state in "sir":
        report.retire(f"section4-endemic-{state}", "The three states now make one claim.", "section4-endemic-point")


if __name__ == "__main__":
    run_alone(__file__)
