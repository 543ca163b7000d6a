"""González-Parra, Villanueva and Arenas: four matrix schemes, on whooping cough and seasonal RSV."""

from __future__ import annotations

from reproduce.frame.command import run_alone
from reproduce.frame.global_stability import Problem, global_stability
from reproduce.frame.report import Report
from reproduce.frame.shared import LIBRARY_SCHEMES, TRANSCRIPTION, accuracy, same_cost
from reproduce.gonzalez_parra_parts import cost, fitting, models, other_models, properties, rsv, stiff, whooping_cough
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES
from reproduce.gonzalez_parra_parts.settings import HORIZON, RSV, WHOOPING_COUGH, list_assumptions

_COUGH, _GAMBIA = "whooping cough from start A", "RSV in Gambia"


def build(report: Report) -> None:
    report.about(
        "González-Parra, Villanueva and Arenas",
        "Matrix Nonstandard Numerical Schemes for Epidemic Models",
        "whooping cough and RSV",
        citation="G. González-Parra, R. J. Villanueva and A. J. Arenas. Our copy names no journal or year.",
        read=TRANSCRIPTION,
        summary="Nothing is refuted: the schemes cost less per step than RK4, and Figures 1 to 11 hold as described "
        "at a few settings that we searched for, but the advantage over Euler on whooping cough and the accuracy of "
        "the stiff runs are left open.",
    )
    _equations(report)
    list_assumptions(report)

    report.section("The models and the schemes")
    models.tables_1_and_2(report)
    models.matrix_form(report)
    models.equation_5(report)
    models.steady_states(report)
    models.equation_9(report)
    properties.first_order(report)
    cough, seasonal = whooping_cough.experiment(), rsv.experiment()
    models.the_reference(report, [cough, seasonal])

    report.section("Whooping cough", f"{cough.summary()} Figures 1 to 6 are drawn at that setting.")
    whooping_cough.figure_1(report)
    whooping_cough.figure_2(report)
    whooping_cough.figures_3_to_6(report)

    accepted, failed = rsv.thresholds(seasonal.best)
    report.section(
        "Seasonal RSV",
        f"{seasonal.summary()} Figures 7 to 11 are drawn there. The runs that the paper accepts then have errors of "
        f"at most {accepted:.3g}, and those that it says fail have {failed:.3g} or more, so any threshold between the "
        "two gives the same verdicts. Such a setting shows that the statements agree with one another, and need not "
        "be the one that the authors used.",
    )
    rsv.figures(report)
    rsv.claims(report)

    report.section("RSV made stiff")
    stiff.figure_12(report)
    stiff.figure_13(report)

    report.section(
        "What the schemes preserve",
        'The paper concludes that its schemes "preserve essential properties" of the models, and does not list them. '
        "We give a verdict on the equilibria, and only compare the schemes on the other properties.",
    )
    properties.equilibria(report)
    properties.unclaimed(report)
    properties.single_steps(report)
    properties.frequency(report)

    report.section("Other models")
    other_models.other_models(report)

    report.section("Cost")
    cost.timing_table(report, 3)
    cost.timing_table(report, 4)
    cost.less_effort(report)
    report.note(
        "abstract-ease",
        "Abstract",
        'It also says that the method "can be used easily" and can exploit "matrix operations advantages". The paper '
        "gives no measure of either, so there is nothing to test.",
    )
    report.feature(3, "computation times", "Table 4, for RSV, is just below it.")

    report.section("Fitting")
    bias = fitting.bias_against_cost(report)

    global_stability(
        report,
        [Problem("whooping cough", WHOOPING_COUGH, MATRIX_SCHEMES, for_all=True, starts="S + I + R < 1.001")],
        "The paper claims convergence at its own steps only. The schemes are run from starts whose total is at most "
        "about 1. The RSV model is seasonal, so the question does not arise for it.",
    )

    methods, steps = [*MATRIX_SCHEMES, "rk4", *LIBRARY_SCHEMES], [0.004, 0.002, 0.001, 0.0005, 0.00025, 0.000125]
    name, endemic = "accuracy-whooping-cough", models.endemic_point()
    accuracy(report, WHOOPING_COUGH, HORIZON, methods, steps, problem=_COUGH, name=name, h=0.005, rest=endemic)
    accuracy(report, RSV, HORIZON, methods, steps, problem=_GAMBIA, name="accuracy-rsv", h=0.001)
    same_cost(report, WHOOPING_COUGH, HORIZON, "matrix-4", h=0.005, problem=_COUGH, name="same-cost-whooping-cough")
    same_cost(report, RSV, HORIZON, "matrix-2", h=0.001, problem=_GAMBIA, name="same-cost-rsv")
    _findings(report, bias)
    _retired(report)


def _equations(report: Report) -> None:
    report.equations(
        "The models (4) and (6), as z′ = diag(z)Az + Bz + c",
        r"S' &= \mu - \mu S - \beta SI + \gamma R, \qquad I' = \beta SI - (\mu+\nu)I,"
        r" \qquad R' = \nu I - (\mu+\gamma)R",
        r"\beta &= b_0\big(1 + b_1\cos 2\pi(t + \text{phase})\big) \text{ for RSV; constant, with } \gamma = 0,"
        r" \text{ for whooping cough}",
    )
    report.equations(
        "Schemes 1 to 4, with φ = h or the denominator (9); scheme 1 with φ = h is Euler's method",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^n + Bz^n + c && (11)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^n + Bz^{n+1} + c && (13)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^{n+1} + Bz^n + c && (15)",
        r"(z^{n+1}-z^n)/\varphi &= \mathrm{diag}(z^n)Az^{n+1} + Bz^{n+1} + c && (17)",
        r"\varphi &= (1-e^{-\lambda h})/\lambda && (9)",
    )
    for method in MATRIX_SCHEMES:
        report.scheme(method, NAMES[method])


def _findings(report: Report, bias: float) -> None:
    def together(experiment: str) -> list[str]:
        return [id for id, claim in report.claims.items() if claim.experiment == experiment]

    report.finding(
        "On whooping cough all four schemes are consistent, and their fixed points are the model's equilibria. They "
        "also converge on other models of the form (3).",
        *(f"{method}-{name}" for name in ("consistency", "fixed-points") for method in MATRIX_SCHEMES),
        "other-models",
        kind="theorem",
    )
    report.finding("At equal steps the schemes take less effort than RK4.", "less-effort", kind="number")
    cough, seasonal = whooping_cough.experiment(), rsv.experiment()
    report.finding(
        "What the paper says of each whooping cough run, in Figures 1 to 6, holds from the start "
        f"{cough.best['start']}, though from few others. The paper gives no initial values.",
        *together(cough.name),
        kind="figure",
    )
    report.finding(
        f"What the paper says of the RSV runs, in Figures 7 to 11, holds for {seasonal.best['region']} from the "
        f"start {seasonal.best['start']} if the contact rate b0 is raised to {seasonal.best['b0']:g}. We found no "
        "such setting with the b0 of its Table 2. The paper says that it varied that rate, and gives no values.",
        *together(seasonal.name),
        kind="figure",
    )
    report.finding(
        "On the stiff problem of Figure 12, scheme 2 overflows with φ = h, as the paper says.",
        "figure12-plain-fails",
        kind="figure",
    )
    report.finding(
        'The "first advantage" over Euler is that scheme 4 reaches the endemic point at h = 0.01. From most of our '
        "starts Euler reaches it too.",
        "figure2-advantage",
        kind="figure",
    )
    report.finding(
        'With the nonstandard denominator, scheme 2 is said to give "an approximate solution" in Figure 12. From a few '
        "of our starts it stays bounded, but it is never close to the solution.",
        "figure12-gives-solution",
        kind="figure",
    )
    report.finding(
        "On the stiff problems of Figures 12 and 13 as printed, the paper's reference, RK4 at h = 0.0001, is far from "
        "the solution from the starts that we tried.",
        *(f"figure{number}-reference" for number in (12, 13)),
        kind="figure",
    )
    report.finding(
        "No scheme is positive from every start, and schemes 3 and 4 do not conserve S + I + R = 1. The paper "
        "claims neither property."
    )
    report.finding(
        "At equal cost RK4 is more accurate than all four schemes. In one fit of RSV at h = 0.01, each of them leaves "
        f"some estimate off by {bias:.0%} or more."
    )


def _retired(report: Report) -> None:
    for method in MATRIX_SCHEMES:
        report.retire(f"{method}-positivity", "The paper gives positivity as an aim, not as a claim.", "positivity")
        report.retire(f"{method}-conservation", "The paper states the total of the model only.", "total")
        report.retire(f"{method}-stability", "The paper does not claim stability at every step.", "stability")
    for number in (12, 13):
        id = f"figure{number}-contact-rate"
        report.retire(id, "The paper does not say that the stiff model still describes RSV.", id)
        id = f"figure{number}-reread"
        report.retire(id, "A reading of ours is no claim of the paper.", id)
    report.retire("figure13-gives-solution", "The text does not say how these runs end.", "figure13-gives-solution")
    report.retire("fitting-cheaper", 'One fit cannot refute that the effort "can" be reduced.', "fitting-cheaper")


if __name__ == "__main__":
    run_alone(__file__)
