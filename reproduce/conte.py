"""Conte, Guarino, Pagano and Paternoster: a nonstandard scheme for a COVID-19 SIR model."""

from __future__ import annotations

from reproduce.conte_parts import experiments, model, positivity, stability
from reproduce.frame.command import run_alone
from reproduce.frame.report import Report
from reproduce.frame.shared import accuracy, same_cost


def build(report: Report) -> None:
    report.about(
        "Conte and co-authors",
        "Positivity-preserving and elementary stable nonstandard method for a COVID-19 SIR model",
        "COVID-19 SIR",
    )
    report.assume("The figures follow the captions and the text. They run to t = 2000, the time of Table 3.")
    report.assume("Table 3 names no norm. We tried four, and say which gives each column.")
    report.assume("Scheme (16) is given no denominator of its own. We use (11).")
    report.assume("Figures 6 and 7 start close to E*. We start 1% above it in each state.")
    report.assume("The paper gives one start, (164.7, 0.0078, 0.0003). We use it for Pakistan too.")

    report.section("The model")
    model.table_1(report)
    model.properties(report)
    model.equilibria(report)
    model.reproduction_number(report)

    report.section("Conservation and positivity of scheme (10)")
    positivity.equations_11_and_12(report)
    positivity.proposition_4_1(report)
    positivity.theorem_4_2(report)
    positivity.remark_1(report)

    report.section("Stability")
    stability.criterion(report)
    stability.theorem_4_3(report)
    stability.proof_of_4_3(report)
    experiments.table_2(report)

    report.section("Experiments", "With the values for Bangladesh, unless said otherwise.")
    experiments.figure_1(report)
    experiments.figure_2(report)
    experiments.figure_3(report)
    experiments.figure_4(report)
    experiments.figure_5(report)
    experiments.figure_6(report)
    experiments.figure_7(report)
    experiments.table_3(report)
    experiments.large_steps(report)
    experiments.cost(report)

    problem, until = "the Bangladesh set", experiments.UNTIL
    methods = ["conte-10", "conte-16", "euler", "rk4"]
    accuracy(report, model.BANGLADESH, until, methods, [2, 1, 0.5, 0.25, 0.125], problem=problem)
    same_cost(report, model.BANGLADESH, until, "conte-10", h=2, problem=problem)

    claims = report.claims
    report.finding(
        "The lead of scheme (10) in Table 3 is a change of norm. In one norm its error is no lower than that of (16).",
        claims["section5-lower-error"],
    )
    report.finding(
        f"For Pakistan, scheme (10) turns unstable at h = {claims['theorem4.3-pakistan'].computed:.2f}, and goes "
        "negative at steps that Remark 1 calls safe.",
        claims["theorem4.3-pakistan"],
        claims["remark1-positive-pakistan"],
    )
    report.finding(
        f"The paper's R0 is {claims['section3-r0-pakistan'].computed:.1f} for Pakistan. Its proof takes it as below 1.",
        claims["section3-r0-pakistan"],
    )


if __name__ == "__main__":
    run_alone(__file__)
