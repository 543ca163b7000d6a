"""González-Parra, Villanueva and Arenas: four matrix schemes, on whooping cough and seasonal RSV."""

from __future__ import annotations

from reproduce.frame.command import run_alone
from reproduce.frame.report import Report
from reproduce.frame.shared import accuracy, same_cost
from reproduce.gonzalez_parra_parts import cost, fitting, models, properties, rsv, stiff, whooping_cough
from reproduce.gonzalez_parra_parts.runs import CLOSE, HORIZON, MATRIX_SCHEMES, RSV, WHOOPING_COUGH

_COUGH, _GAMBIA = "whooping cough from start A", "RSV in Gambia"


def build(report: Report) -> None:
    report.about(
        "González-Parra, Villanueva and Arenas",
        "Matrix Nonstandard Numerical Schemes for Epidemic Models",
        "Whooping cough and RSV",
    )
    report.assume(
        "The paper gives no start. For whooping cough we run both A = (0.24, 0.007, 0.753) and B = (0.9, 0.1, 0); "
        "for RSV, (0.9988, 0.0012, 0)."
    )
    report.assume("It does not say which region its RSV runs use. We run both, with a period of one year.")
    report.assume(f"Its text gives no horizon for the figures. We take {HORIZON} years, as Tables 3 and 4 do.")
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

    report.section("Whooping cough", "I is drawn on a logarithmic axis, which shows the first wave and the late ones.")
    whooping_cough.figure_1(report)
    whooping_cough.figure_2(report)
    whooping_cough.figures_3_to_6(report)
    whooping_cough.scheme_4_is_best(report)

    report.section("Seasonal RSV")
    rsv.figure_7(report)
    rsv.figure_8(report)
    better = rsv.figure_9(report)
    rsv.figure_10(report)
    improves = rsv.figure_11(report)
    blown = stiff.figure_12(report), stiff.figure_13(report)

    report.section("What the schemes preserve")
    kept = properties.essential_properties(report)
    properties.single_steps(report)
    properties.frequency(report)

    report.section("Cost")
    cost.timing_table(report, 3)
    cost.timing_table(report, 4)
    effort = cost.less_effort(report)

    report.section("Fitting")
    cheaper = fitting.bias_against_cost(report)

    methods, steps = [*MATRIX_SCHEMES, "rk4"], [0.004, 0.002, 0.001, 0.0005, 0.00025, 0.000125]
    accuracy(report, WHOOPING_COUGH, HORIZON, methods, steps, problem=_COUGH, name="accuracy-whooping-cough")
    accuracy(report, RSV, HORIZON, methods, steps, problem=_GAMBIA, name="accuracy-rsv")
    same_cost(report, WHOOPING_COUGH, HORIZON, "matrix-4", h=0.005, problem=_COUGH, name="same-cost-whooping-cough")
    same_cost(report, RSV, HORIZON, "matrix-2", h=0.001, problem=_GAMBIA, name="same-cost-rsv")

    report.finding(
        "None of the four schemes keeps the compartments from going negative, and schemes 3 and 4 do not keep the "
        "population's total.",
        *(kept[f"{method}-positivity"] for method in MATRIX_SCHEMES),
        *(kept[f"{method}-conservation"] for method in MATRIX_SCHEMES[2:]),
    )
    report.finding(
        f"Large steps are no saving in a fit: at h = 0.01 an estimate is off by {cheaper.computed:.0%} or more, "
        "and RK4 is far more accurate for less work.",
        cheaper,
        effort,
    )
    report.finding(
        "On RSV, plain Euler is more accurate than scheme 2, and the nonstandard denominator of Figure 11 makes it "
        "worse.",
        better,
        improves,
    )
    report.finding(
        "With the parameters printed for Figures 12 and 13, scheme 2 blows up with either denominator.", *blown
    )


if __name__ == "__main__":
    run_alone(__file__)
