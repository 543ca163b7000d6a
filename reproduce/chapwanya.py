"""Chapwanya, Lubuma and Mickens: from Michaelis–Menten kinetics to an SIR model with saturating contact."""

from __future__ import annotations

from reproduce.chapwanya_parts import advection, kinetics, sir, sir_model, sir_schemes, theorem_5
from reproduce.frame.command import run_alone
from reproduce.frame.report import Report
from reproduce.frame.shared import accuracy, same_cost


def build(report: Report) -> None:
    report.about(
        "Chapwanya, Lubuma and Mickens",
        "From Enzyme Kinetics to Epidemiological Models with Michaelis-Menten Contact Rate: "
        "Design of Nonstandard Finite Difference Schemes",
        "Michaelis–Menten kinetics and SIR",
    )
    report.assume("The figures follow the captions and the text. Their time spans and layouts are ours.")
    report.assume(
        "The start of the SIR runs is not stated. We use (S, I, R) = (300, 500, 200), found from one cell of Table 2."
    )
    report.assume(
        "Where a theorem speaks of the long run, what is proved symbolically is the identity or inequality in its "
        "note. The note gives the standard argument from there."
    )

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
    sir.run_time(report)

    report.section("Theory of the SIR schemes")
    sir_model.theorem_4(report)
    sir_schemes.equation_40(report)
    sir_schemes.working_forms(report)
    sir_schemes.misprints(report)
    theorem_5.theorem_5(report)
    theorem_5.ghost_figure(report)

    steps = [2, 1, 0.5, 0.25, 0.125]
    scalar = ["chapwanya-23", *kinetics.NONSTANDARD, "euler"]
    accuracy(
        report, kinetics.KINETICS, 200, scalar, steps, problem="the kinetics from u = 10", name="accuracy-kinetics"
    )
    for name, label in (("endemic", "R0 > 1"), ("fading", "R0 < 1")):
        problem = f"the SIR model with {label}"
        accuracy(report, sir.SETS[label], 200, [*sir.SCHEMES, "euler"], steps, problem=problem, name=f"accuracy-{name}")
    same_cost(report, sir.ENDEMIC, 200, "chapwanya-42", h=2, problem="the SIR model with R0 > 1")

    claims = report.claims
    report.finding(
        "Theorem 5 fails for scheme (51): it settles on a point that is no equilibrium, and can keep a disease "
        "alive with R0 < 1.",
        claims["theorem5-3-scheme-51"],
        claims["theorem5-3.1-scheme-51"],
    )
    report.finding(
        "Three numbers of Table 2 are too small. They come back when an overflow drops the infection term.",
        *(claim for claim in claims.values() if claim.source == "Table 2" and claim.verdict == "refuted"),
    )
    report.finding("Scheme (40) for the total is not exact with the denominator printed.", claims["equation40-exact"])


if __name__ == "__main__":
    run_alone(__file__)
