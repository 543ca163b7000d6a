"""Conte, Guarino, Pagano and Paternoster: a nonstandard scheme for a COVID-19 SIR model."""

from __future__ import annotations

from reproduce.conte_parts import experiments, model, positivity, stability
from reproduce.frame.command import run_alone
from reproduce.frame.global_stability import Problem, global_stability
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report
from reproduce.frame.shared import LIBRARY_SCHEMES, TRANSCRIPTION, accuracy, same_cost


def build(report: Report) -> None:
    report.about(
        "Conte and co-authors",
        "Positivity-preserving and elementary stable nonstandard method for a COVID-19 SIR model",
        "COVID-19 SIR",
        citation="D. Conte, N. Guarino, G. Pagano and B. Paternoster. Our copy names no journal or year.",
        read=TRANSCRIPTION,
        summary="Tables 2 and 3 and the runs for Bangladesh are reproduced, but the scheme can go negative or turn "
        "unstable at steps larger than those runs use, and it is no more accurate than the nonstandard scheme that it "
        "is said to beat.",
    )
    _equations(report)
    report.assume("The figures follow the captions and the text. They run to t = 2000, the time of Table 3.")
    report.assume("Table 3 names no norm. We tried four, and say which gives each column.")
    report.assume("Scheme (16) is given no denominator of its own. We use (11).")
    report.assume("Figures 6 and 7 start close to E\\*. Ours start 1% above it; we also test other starts within 10%.")
    report.assume("The paper prints one initial state, (164.7, 0.0078, 0.0003). For Pakistan we also try five others.")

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
    report.note(
        "abstract-aims",
        "Abstract",
        "Positivity and the stability of equilibria are named there as the aims of the scheme. The paper claims them "
        "in Theorems 4.2 and 4.3 and in Remark 1, where we judge them.",
    )
    stability.criterion(report)
    stability.theorem_4_3(report)
    stability.proof_of_4_3(report)
    stability.jacobian_at_endemic(report)
    stability.scheme_16(report)
    experiments.table_2(report)

    report.section("Experiments", "With the values for Bangladesh, unless said otherwise.")
    experiments.figure_1(report)
    experiments.explosion(report, 2, "euler", "the numerical solution and the global error explode")
    experiments.figure_3(report)
    quote = "the RK4 method provides an inaccurate and divergent solution setting h = 4"
    experiments.explosion(report, 4, "rk4", quote)
    experiments.figure_5(report)
    quote = "the numerical solution explodes rather than tends to the equilibrium point"
    experiments.explosion(report, 6, "rk4", quote, near=True)
    experiments.figure_7(report)
    experiments.table_3(report)
    experiments.large_steps(report)
    experiments.cost(report)

    global_stability(
        report,
        [Problem(name, values, ["conte-10", "conte-16"]) for name, values in model.SETS.items()],
        "The paper claims local stability only.",
    )

    problem, until = "the Bangladesh set", experiments.UNTIL
    methods = ["conte-10", "conte-16", "euler", "rk4", *LIBRARY_SCHEMES]
    steps, endemic = [2, 1, 0.5, 0.25, 0.125, 0.0625], endemic_point(model.BANGLADESH)
    errors = accuracy(report, model.BANGLADESH, until, methods, steps, problem=problem, rest=endemic)
    experiments.abstract(report, errors)
    same_cost(report, model.BANGLADESH, until, "conte-10", h=2, problem=problem)
    _findings(report)
    report.retire(
        "equation8-equilibrium",
        "The paper offers E0 as an approximation, not as an exact equilibrium. That is judged for each country.",
        "equation8-bangladesh",
    )


def _equations(report: Report) -> None:
    report.equations(
        "The model (6)",
        r"S' &= b - F - \mu S, \qquad I' = F - (d_0+\gamma+\mu)I, \qquad R' = \gamma I - \mu R",
        r"F &= k(1-\alpha SI) + \alpha k\beta SI",
    )
    report.equations(
        "Schemes (10) and (16), with the denominator (11)",
        r"(S_{n+1}-S_n)/\phi &= b - F_n - \mu S_{n+1}, \qquad \phi = (1-e^{-\alpha kh})/(\alpha k)",
        r"(I_{n+1}-I_n)/\phi &= F_n - (d_0+\gamma+\mu)I_{n+1}",
        r"(R_{n+1}-R_n)/\phi &= \gamma I_{n+1} - \mu R_{n+1}",
        r"F_n &= k - k\alpha S_nI_n + \alpha k\beta S_{n+1}I_n && (10)",
        r"F_n &= k - k\alpha S_{n+1}I_n + \alpha k\beta S_{n+1}I_n && (16)",
    )
    for equation in (10, 16):
        report.scheme(f"conte-{equation}", f"scheme ({equation})")


def _findings(report: Report) -> None:
    claims = report.claims
    report.finding(
        "The paper's scheme, (10), keeps the conservation law (Proposition 4.1). It is positive under the conditions "
        "of Theorem 4.2, which neither set of parameters meets, as the paper says. For Bangladesh, the set that the "
        "paper runs, it is elementary stable.",
        "proposition4.1",
        "theorem4.2",
        "theorem4.3-fixed-points",
        "theorem4.3-bangladesh",
        kind="theorem",
    )
    report.finding(
        "Table 2 is reproduced. Table 3 is reproduced only if its two columns use different norms.",
        *(claim for claim in claims.values() if claim.source in ("Table 2", "Table 3")),
        kind="number",
    )
    report.finding(
        "At h = 4 Euler and RK4 explode and scheme (10) does not, as the paper says of Figures 2 to 7. In that sense "
        "it performs better than both.",
        *(claim for claim in claims.values() if claim.source.startswith("Figure")),
        "abstract-best-standard",
        kind="figure",
    )
    report.finding(
        f"Theorem 4.3, on stability at every step, fails for Pakistan: the endemic point turns unstable at "
        f"h = {claims['theorem4.3-pakistan'].computed:.2f}. "
        f"The proof takes R0 as below 1, where its formula gives {claims['section3-r0-pakistan'].computed:.1f}.",
        "theorem4.3-pakistan",
        "theorem4.3-lambda2-pakistan",
        "section3-r0-pakistan",
        kind="theorem",
    )
    report.finding(
        "The criterion of Remark 1 has a wrong sign, and scheme (10) can go negative at steps that the remark calls "
        "safe.",
        "remark1-criterion",
        "remark1-positive-pakistan",
        "remark1-positive-bangladesh",
        kind="theorem",
    )
    report.finding(
        "Equation (9b) for the endemic I has no real solution for Pakistan, though it is close for Bangladesh.",
        "equation9b-endemic",
        kind="number",
    )
    report.finding(
        "The paper calls the disease-free point E0 a good approximation of an equilibrium, and gives no measure. For "
        f"Bangladesh E0 is {in_brackets(model.disease_free(model.BANGLADESH), 3)} million, and the only equilibrium is "
        f"{in_brackets(endemic_point(model.BANGLADESH), 3)} million.",
        "equation8-bangladesh",
        kind="number",
    )
    report.finding(
        "Scheme (10) is no more accurate than the other nonstandard scheme, (16), when both errors are measured in the "
        "same norm.",
        "section5-lower-error",
        "abstract-best-nonstandard",
        kind="number",
    )
    report.finding(
        'The paper says that scheme (16) stays positive at "very large" steps, and names none. For Pakistan it does '
        "at h = 20, and does not at h = 25.",
        "section5-16-positive-pakistan",
        kind="number",
    )
    report.finding(
        "Section 2 gives the condition for stability as |Re λ| ≤ 1, where Re λ < 0 is meant.",
        "section2-criterion",
        kind="misprint",
    )
    report.finding(
        "The proof of Theorem 4.3 has a5* where a9* is meant.", "theorem4.3-third-eigenvalue", kind="misprint"
    )
    report.finding("At h = 2 and at each smaller step that we tried, RK4 is more accurate than scheme (10).")


if __name__ == "__main__":
    run_alone(__file__)
