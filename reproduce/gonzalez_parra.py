"""González-Parra, Villanueva and Arenas: four matrix schemes, on whooping cough and seasonal RSV."""

from __future__ import annotations

from reproduce.frame.command import run_alone
from reproduce.frame.points import in_brackets
from reproduce.frame.report import Report
from reproduce.frame.shared import PESN, TRANSCRIPTION, accuracy, same_cost
from reproduce.gonzalez_parra_parts import cost, fitting, models, other_models, properties, rsv, stiff, whooping_cough
from reproduce.gonzalez_parra_parts.runs import (
    CLOSE,
    HORIZON,
    MATRIX_SCHEMES,
    NAMED,
    NAMES,
    RSV,
    SHORT_HORIZON,
    WHOOPING_COUGH,
)

_COUGH, _GAMBIA = "whooping cough from start A", "RSV in Gambia"


def build(report: Report) -> None:
    report.about(
        "González-Parra, Villanueva and Arenas",
        "Matrix Nonstandard Numerical Schemes for Epidemic Models",
        "Whooping cough and RSV",
        citation="G. González-Parra, R. J. Villanueva and A. J. Arenas. Our copy names no journal or year.",
        read=TRANSCRIPTION,
    )
    _equations(report)
    A, B, C = map(in_brackets, NAMED.values())
    report.assume(
        f"The paper gives no start. We try 18 for each model: A = {A}; B = {B} for whooping cough and C = {C} for "
        "RSV; and a seeded spread of 16 with S from 0.05 to 0.9, I from 0.0001 to 0.09, and a total of 1."
    )
    report.assume(
        "It does not say which region its RSV runs use. We run both, with a period of one year. The timings, the fit "
        f"and our tables of errors are for Gambia from {in_brackets(RSV.y0)}."
    )
    report.assume(
        f"Its text gives no horizon for the figures. We take {HORIZON} years, and for RSV also {SHORT_HORIZON}, as "
        "Tables 3 and 4 do."
    )
    report.assume(
        "It judges runs by eye. We take the error in I to be the largest over the horizon, as a share of the true "
        f"peak. Up to {CLOSE:g} a run is similar to the solution, and above that it fails. Each note gives the errors."
    )
    report.assume("The schemes take β(t) at the start of each step. Euler is scheme 1 with φ = h.")

    report.section("The models and the schemes")
    models.tables_1_and_2(report)
    models.matrix_form(report)
    models.equation_5(report)
    models.steady_states(report)
    models.equation_9(report)
    properties.first_order(report)
    models.the_reference(report)

    report.section("Whooping cough", "The figures show two of our starts. The claims are tried from all of them.")
    whooping_cough.figure_1(report)
    whooping_cough.figure_2(report)
    whooping_cough.figures_3_to_6(report)
    whooping_cough.scheme_4_is_best(report)

    report.section("Seasonal RSV")
    rsv.figure_7(report)
    rsv.figure_8(report)
    rsv.figure_9(report)
    rsv.figure_10(report)
    rsv.figure_11(report)
    stiff.figure_12(report)
    stiff.figure_13(report)

    report.section("What the schemes preserve")
    properties.essential_properties(report)
    properties.single_steps(report)
    properties.frequency(report)
    properties.stability_beyond(report)

    report.section("Other models")
    other_models.other_models(report)

    report.section("Cost", "The paper's times stand beside ours in [timing.md](timing.md).")
    cost.timing_table(report, 3)
    cost.timing_table(report, 4)
    cost.less_effort(report)

    report.section("Fitting")
    bias = fitting.bias_against_cost(report)

    methods, steps = [*MATRIX_SCHEMES, "rk4", *PESN], [0.004, 0.002, 0.001, 0.0005, 0.00025, 0.000125]
    accuracy(
        report,
        WHOOPING_COUGH,
        HORIZON,
        methods,
        steps,
        problem=_COUGH,
        name="accuracy-whooping-cough",
        h=0.005,
        rest=models.endemic_point(),
    )
    accuracy(report, RSV, HORIZON, methods, steps, problem=_GAMBIA, name="accuracy-rsv", h=0.001)
    same_cost(report, WHOOPING_COUGH, HORIZON, "matrix-4", h=0.005, problem=_COUGH, name="same-cost-whooping-cough")
    same_cost(report, RSV, HORIZON, "matrix-2", h=0.001, problem=_GAMBIA, name="same-cost-rsv")
    _findings(report, bias)


def _equations(report: Report) -> None:
    report.equations(
        "The models (4) and (6), as z′ = diag(z)Az + Bz + c",
        r"S' &= \mu - \mu S - \beta SI + \gamma R, \qquad I' = \beta SI - (\mu+\nu)I,"
        r" \qquad R' = \nu I - (\mu+\gamma)R",
        r"\beta &= b_0\big(1 + b_1\cos 2\pi(t + \text{phase})\big) \text{ for RSV; constant, with } \gamma = 0,"
        r" \text{ for whooping cough}",
    )
    report.equations(
        "Schemes 1 to 4, with φ = h or the denominator (9)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^n + Bz^n + c && (11)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^n + Bz^{n+1} + c && (13)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^{n+1} + Bz^n + c && (15)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^{n+1} + Bz^{n+1} + c && (17)",
        r"\varphi &= (1-e^{-\lambda h})/\lambda && (9)",
    )
    for method in MATRIX_SCHEMES:
        report.scheme(method, NAMES[method])


def _findings(report: Report, bias: float) -> None:
    def held(id: str) -> str:
        outcomes = report.claims[id].outcomes
        return f"{sum(outcomes)} of {len(outcomes)}"

    report.finding(
        "On whooping cough all four schemes are consistent and have just the model's equilibria. They serve other "
        "models of the form (3) too.",
        *(f"{method}-{name}" for name in ("consistency", "fixed-points") for method in MATRIX_SCHEMES),
        "other-models",
        kind="theorem",
    )
    report.finding(
        "At the paper's large steps, schemes 2 to 4 reach the endemic point of whooping cough from all our starts.",
        "figure2-scheme-4-converges",
        *(f"figure{number}-converges" for number in (4, 5, 6)),
        kind="figure",
    )
    report.finding(
        "Positivity, which the paper gives as an aim, turns on the start. At h = 0.005 schemes 3 and 4 stay positive "
        "from all our usual starts, and schemes 1 and 2 from most. From an extreme state of ours, none does.",
        *(f"{method}-positivity" for method in MATRIX_SCHEMES),
        kind="theorem",
    )
    report.finding(
        "Schemes 3 and 4 do not keep the total S + I + R = 1. The paper does not say whether that is among the "
        '"essential properties" that they preserve.',
        *(f"{method}-conservation" for method in MATRIX_SCHEMES[2:]),
        kind="theorem",
    )
    report.finding(
        "The schemes take less effort than RK4 at equal steps, as the paper shows, and more at equal accuracy.",
        "less-effort",
        kind="number",
    )
    report.finding(
        "Which runs agree, fail or do best on whooping cough (Figures 1 to 6) turns on the unstated start and, for "
        "Figures 5 and 6, on whether the time window takes in the first wave.",
        *("figure1-similar", "figure2-euler-fails", "figure3-converges", "figure5-improves", "figure6-best"),
        kind="figure",
    )
    report.finding(
        "Which runs agree or fail on RSV (Figures 8 to 10) turns on the unstated start, region and horizon.",
        *("figure8-agree", "figure9-euler-fails", "figure9-scheme-2-fails", "figure9-scheme-2-better", "figure10-fail"),
        kind="figure",
    )
    report.finding(
        f"The denominator of Figure 11 improves on Euler in {held('figure11-improves')} settings that we tried. "
        "The paper's start and region are not stated.",
        "figure11-improves",
        kind="figure",
    )
    report.finding(
        f"The stiff run of Figure 12 with the nonstandard denominator stays finite in "
        f"{held('figure12-gives-solution')} settings that we tried. The paper's start and region are not stated.",
        "figure12-gives-solution",
        kind="figure",
    )
    report.finding(
        "On those stiff problems RK4 at h = 0.0001 is far from the solution, from the starts that we tried.",
        *(f"figure{number}-reference" for number in (12, 13)),
        kind="figure",
    )
    report.finding(f"In one fit of RSV at h = 0.01, each scheme leaves some estimate off by {bias:.0%} or more.")


if __name__ == "__main__":
    run_alone(__file__)
