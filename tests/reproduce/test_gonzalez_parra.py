import math

import numpy as np
import pytest
from scipy.optimize import least_squares

from baselines.loops import numpy_loop
from baselines.reference import reference
from nsfd_core import solve
from reproduce.gonzalez_parra_parts import fitting, rsv, stiff, whooping_cough
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import Run
from reproduce.gonzalez_parra_parts.settings import REGIONS, RSV, RSV_NAMED, RSV_SETTINGS, STARTS, model_of

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.errors.NsfdWarning")

VERDICTS = {
    "reproduced": """equation3 equation5 equation7 steady-states r0
        matrix-1-consistency matrix-2-consistency matrix-3-consistency matrix-4-consistency""",
    "inferred": """equation9 reference frequency other-models less-effort
        matrix-1-fixed-points matrix-2-fixed-points matrix-3-fixed-points matrix-4-fixed-points
        figure1-similar figure2-euler-fails figure2-scheme-4-converges figure3-alike figure3-converges figure4-converges
        figure4-alike figure5-converges figure5-improves figure6-converges figure6-alike figure6-best
        figure7-similar figure8-agree figure9-euler-fails figure9-scheme-2-fails figure9-scheme-2-better figure10-fail
        figure11-improves figure12-plain-fails""",
    "undetermined": "figure2-advantage figure12-gives-solution figure12-reference figure13-reference",
    "refuted": "",
}


@pytest.fixture
def report(paper):
    return paper("gonzalez_parra")


@pytest.mark.parametrize("verdict", VERDICTS)
def test_verdicts(report, verdict):
    assert {id for id, claim in report.claims.items() if claim.verdict == verdict} == set(VERDICTS[verdict].split())


def test_what_is_reproduced_is_proved(report):
    theorems = set(VERDICTS["reproduced"].split()) - {"r0"}
    assert [id for id in theorems if not report.claims[id].note.startswith("Proved symbolically")] == []


def test_every_figure_has_the_reference_and_both_runs(report):
    for number in range(1, 14):
        curves = report.figures[f"figure{number}"].panels[number == 13].curves
        assert curves[0].label == "reference" and len(curves) == 3
        assert all(np.isfinite(curve.y).sum() > 2 for curve in curves)


def looped_error(run, model, until, times):
    """Computed from the paper's matrix formulas and SciPy, independently of the code that searched for the setting."""
    h, phi = run.h, run.h * run.phi_over_h
    rates = {name: value * phi / h for name, value in model.parameters.items() if name not in ("b1", "phase")}
    method = "euler" if run.method == "matrix-1" else run.method
    with np.errstate(all="ignore"):
        I = numpy_loop(method, dict(model.parameters) | rates, model.y0, h, round(until / h))[1][1]
    right, every = reference(model, times)[1], h / times[1]
    errors = I[:: round(1 / every)] - right if every < 1 else I - right[:: round(every)]
    return np.nan_to_num(abs(errors).max(), nan=np.inf, posinf=np.inf) / right.max()


def test_the_setting_found_for_whooping_cough_supports_figures_2_to_6(report):
    at = whooping_cough.experiment().best
    assert (at["start"], at["error"]) == ((0.1, 0.1, 0.8), "maximum")
    runs = [whooping_cough.EULER, whooping_cough.CAPTIONED[5].plain, *whooping_cough.CAPTIONED.values()]
    errors = [looped_error(run, model_of(at), 25, np.linspace(0, 25, 50001)) for run in runs]
    assert errors == pytest.approx([run.error_at(at) for run in runs], rel=1e-5)
    euler, plain_third, first, second, third, fourth = errors
    assert euler > 0.1 and third < plain_third and fourth < min(first, second, third)
    assert report.figures["figure6"].panels[0].curves[0].y[0] == 0.1


def test_the_setting_found_for_rsv_supports_figures_8_to_11(report):
    at = rsv.experiment().best
    assert (at["region"], at["b0"], at["start"], at["error"]) == ("Valencia", 600, (0.5, 0.4, 0.1), "maximum")
    runs = [run for number in (8, 9, 10, 11) for run in rsv.RUNS[number]]
    errors = [looped_error(run, model_of(at), 3, np.linspace(0, 3, 6001)) for run in runs]
    assert errors == pytest.approx([run.error_at(at) for run in runs], rel=1e-5)
    assert max(errors[:2]) < 0.1 < min(errors[2:6]) and errors[7] < errors[6] / 2
    assert rsv.thresholds(at) == pytest.approx((errors[0], errors[2]), rel=1e-5) and errors[2] > 2.5 * errors[0]
    assert report.figures["figure11"].panels[0].curves[0].y[0] == 0.4


def test_scheme_2_beats_euler_at_each_larger_step_until_both_blow_up():
    model, times = model_of(rsv.experiment().best), np.linspace(0, 3, 6001)
    second, euler = (
        [looped_error(Run(method, h), model, 3, times) for h in (0.002, 0.005, 0.01)]
        for method in ("matrix-2", "euler")
    )
    assert second[0] < euler[0] and second[1] < 1 and np.isinf([euler[1], second[2], euler[2]]).all()


def test_a_finite_run_of_figure_12_is_not_yet_an_approximation(report):
    model = stiff.as_printed(RSV_NAMED["Gambia from start A"], 12)
    I = stiff.RUNS[12].on(model, 3)["I"]
    right = stiff.infected(model, "BDF")
    assert -1 < I.min() < 0 and abs(I - right[::10]).max() / right.max() == pytest.approx(0.6, abs=0.005)
    claim = report.claims["figure12-gives-solution"]
    assert not any(claim.outcomes) and "bounded in 18 of" in claim.note and "never below 0.6 " in claim.note


def test_figure_11_holds_only_with_a_raised_contact_rate(report):
    claim = report.claims["figure11-improves"]
    held = [setting for setting, holds in zip(claim.settings, claim.outcomes, strict=True) if holds]
    assert held and not any("b0 = 60," in setting or "b0 = 37," in setting for setting in held)


def test_euler_mostly_converges_too_so_the_advantage_is_open(report):
    assert sum(report.claims["figure2-advantage"].outcomes) == 4
    assert "Euler converges too from 25 of the 29" in report.claims["figure2-scheme-4-converges"].note


def test_the_true_peak_of_figure_13_is_resolved(report):
    y = report.figures["figure13"].panels[0].curves[0].y
    assert y.max() > 0.99 and np.abs(np.diff(y)).max() < 0.1


def test_what_the_paper_does_not_say_has_no_verdict(report):
    assert {report.remarks[f"figure{number}-contact-rate"].kind for number in (12, 13)} == {"note"}
    ours = "positivity total stability effort-at-equal-cost fitting-cheaper figure12-reread figure13-gives-solution"
    assert {report.remarks[id].kind for id in ours.split()} == {"comparison"}
    assert "all four schemes in 33 of 33 runs" in report.remarks["effort-at-equal-cost"].text


def test_the_additive_reading_keeps_the_runs_with_lambda_finite(report):
    assert stiff.additive(RSV, 13).parameters["b1"] == pytest.approx(100 / 700)
    assert "finite in 232 of 232" in report.remarks["figure12-reread"].text
    assert "finite in 58 of 58" in report.remarks["figure13-reread"].text


def test_every_start_of_rsv_is_one_that_the_paper_allows():
    starts = np.array([setting["start"] for setting in RSV_SETTINGS])
    assert starts.min() > 0 and starts.sum(axis=1) == pytest.approx(1)


def test_from_start_A_in_valencia_figure_9_is_as_the_paper_says():
    model = RSV_NAMED["Valencia from start A"]
    right = reference(model, np.linspace(0, 25, 12501))[1]
    looped = numpy_loop("euler", model.parameters, model.y0, 0.002, 12500)[1][1]
    assert abs(looped - right).max() / right.max() == pytest.approx(0.216, abs=5e-4)
    runs = Run("euler", 0.002), Run("matrix-2", 0.01), Run("euler", 0.01)
    assert [run.error(model) for run in runs] == pytest.approx([0.216, 0.534, 0.600], abs=5e-4)


@pytest.mark.parametrize(("number", "reading"), [(12, stiff.as_printed), (12, stiff.additive), (13, stiff.additive)])
def test_which_stiff_runs_stay_finite_does_not_depend_on_rounding(number, reading):
    models = [reading(model_of(setting), number) for setting in RSV_SETTINGS]
    for run in (stiff.PLAIN, stiff.RUNS[number]):
        nudged = ([m.replace({"b1": m.parameters["b1"] * (1 + nudge)}) for m in models] for nudge in (0, -1e-14, 1e-12))
        assert len({tuple(stiff.finite(run, model) for model in each) for each in nudged}) == 1


@pytest.mark.parametrize("number", [3, 4])
def test_the_total_falls_at_the_papers_own_step(report, number):
    model = STARTS["start A"]
    low = numpy_loop(f"matrix-{number}", model.parameters, model.y0, 0.005, 200)[1].sum(axis=0).min()
    _, positive, _, conserved, lowest, stable = report.tables["properties"].rows[number - 1]
    assert lowest == pytest.approx(low, rel=1e-9) and low == pytest.approx(0.96, abs=0.005)
    assert (positive, conserved, stable) == ("29 of 29", "no", "yes, proved")


def test_tables_1_and_2(report):
    assert report.tables["table1"].rows == [[370, 0.04, 24]]
    assert report.tables["table2"].rows == [
        ["Gambia", 60, 0.16, 0.15, 0.041, 36, 1.8],
        ["Valencia", 37, 0.31, 0.9, 0.009, 36, 1.8],
    ]


@pytest.mark.parametrize(
    ("source", "printed"),
    [
        ("Table 3", [16.87, 16.84, 16.12, 16.26, 54.32, 73.9, 74.0, 77.2, 74.7, 240.3]),
        ("Table 4", [37.9, 36.0, 40.5, 34.6, 93.9, 83.2, 100.4, 88.8, 88.9, 256.9]),
    ],
)
def test_each_printed_time_is_a_claim_without_our_timing(report, source, printed):
    found = [(c.published, c.computed, c.verdict) for c in report.claims.values() if c.source == source]
    assert found == [(seconds, None, "measured") for seconds in printed]


def test_the_timing_table_gives_each_method_its_error(report):
    table = report.timings[1]()
    errors = {row[1]: row[-1] for row in table.rows if row[0] == "[0, 25]"}
    assert table.name == "table4" and "NumPy loop, scaled" in table.header
    assert list(errors) == ["Euler", "scheme 2", "scheme 3", "scheme 4", "RK4", "RK45", "LSODA"]
    assert errors["Euler"] == pytest.approx(0.0019, rel=0.02)
    assert errors["RK4"] < 1e-9 and max(errors["RK45"], errors["LSODA"]) < 1e-4


def test_r0_and_the_endemic_point(report):
    assert report.claims["r0"].computed == pytest.approx(15.3910149750, abs=5e-11)
    assert endemic_point() == pytest.approx([0.0649729730, 0.0015557854, 0.9334712416], abs=5e-11)


def test_single_steps(report):
    steps = {tuple(row[:3]): row[3:] for row in report.tables["single-steps"].rows}
    from_A = [
        (0.234088, 0.0115332, 0.7543788),
        (0.2340903639, 0.01065462754, 0.7552550086),
        (0.2302859341, 0.01128160569, 0.7543788),
        (0.2310129218, 0.0104669741, 0.7552099898),
    ]
    for number, state in enumerate(from_A, 1):
        assert steps["A", 0.01, f"scheme {number}"][:3] == pytest.approx(state, abs=5e-11)
    assert steps["B", 0.01, "scheme 3"][3] == pytest.approx(0.497127548, abs=5e-10)
    assert steps["B", 0.01, "scheme 4"][3] == pytest.approx(0.5341567981, abs=5e-11)
    assert steps["B", 0.05, "scheme 1"][0] == pytest.approx(-0.7648, abs=1e-12)
    assert steps["B", 0.05, "scheme 2"][0] == pytest.approx(-0.761477, abs=5e-7)


@pytest.mark.parametrize(("number", "formula"), [(1, "euler"), (2, "matrix-2"), (3, "matrix-3"), (4, "matrix-4")])
def test_the_papers_own_formula_goes_negative_at_its_own_step(report, number, formula):
    S = numpy_loop(formula, dict(STARTS["start A"].parameters), (0.01, 0.99, 0), 0.005, 1)[1][0, 1]
    assert S < 0 and report.tables["properties"].rows[number - 1][2] == pytest.approx(S)


def test_scheme_1_turns_unstable_where_its_jacobian_says(report):
    """With a complex pair of eigenvalues, Euler's method is stable up to h = -trace/determinant of the Jacobian."""
    mu, nu, R0 = 0.04, 24, 370 / 24.04
    limits = [row[3] for row in report.tables["endemic-point"].rows[:4]]
    assert limits == [pytest.approx(R0 / ((mu + nu) * (R0 - 1)), rel=1e-6), "none", "none", "none"]


def test_euler_blows_up_from_B_and_not_from_A():
    assert [math.isinf(Run("euler", 0.01).error(model)) for model in STARTS.values()] == [False, True]


@pytest.mark.parametrize(
    ("run", "printed"),
    [
        (Run("euler", 0.001), ("0.019", "0.010")),
        (Run("euler", 0.002), ("0.040", "0.021")),
        (Run("matrix-2", 0.001), ("0.089", "0.076")),
        (Run("matrix-2", 0.01), ("0.58", "0.47")),
        (Run("euler", 0.005), ("0.11", "0.051")),
        (Run("matrix-1", 0.005, 100), ("0.58", "0.37")),
    ],
    ids=str,
)
def test_errors_on_rsv(run, printed):
    for model, text in zip(REGIONS.values(), printed, strict=True):
        assert f"{run.error(model):.{len(text) - 2}f}" == text


@pytest.mark.parametrize(("h", "rate", "share"), [(0.005, 100, 0.787), (0.01, 4500, 0.0222), (0.01, 250, 0.367)])
def test_the_denominator_slows_the_clock(h, rate, share):
    run, model = Run("matrix-2", h, rate), STARTS["start A"]
    assert run.phi_over_h == pytest.approx(share, rel=2e-3)
    slowed = solve(model, (0, 10 * h * run.phi_over_h), "matrix-2", h=h * run.phi_over_h)
    np.testing.assert_allclose(run.solve(model, np.array([10 * h])).y[:, 0], slowed.y[:, -1], rtol=1e-12)


def test_the_contact_rate_turns_negative(report):
    assert f"falls to {60 * -999} in" in report.remarks["figure12-contact-rate"].text
    assert f"falls to {700 * -99} in" in report.remarks["figure13-contact-rate"].text


def test_the_reference_in_log_I():
    mild, wild = RSV.replace({"b0": 700}), RSV.replace({"b1": 1000})
    np.testing.assert_allclose(stiff.infected(mild), reference(mild, stiff.TIMES)[1], atol=1e-8)
    np.testing.assert_allclose(stiff.infected(wild), stiff.infected(wild, "BDF"), atol=1e-4)


@pytest.mark.parametrize("name", ["accuracy-whooping-cough", "accuracy-rsv"])
def test_observed_orders(report, name, library_orders):
    orders = [float(row[-1]) for row in report.tables[name].rows]
    assert orders == pytest.approx([1, 1, 1, 1, 4, *library_orders.values()], abs=0.07)


def test_a_fit_agrees_with_scipy_over_the_numpy_loop(report):
    data = reference(RSV, fitting.TIMES)[1]

    def residuals(x):
        parameters = dict(RSV.parameters) | dict(zip(fitting.GUESS, x, strict=True))
        return numpy_loop("matrix-4", parameters, RSV.y0, 0.01, 500, every=10)[1][1, 1:] - data

    expected = least_squares(residuals, [70, 0.2, 0.15], x_scale="jac", xtol=1e-12, ftol=1e-12, gtol=1e-14).x
    rows = {row[0]: row[1:] for row in report.tables["fitting"].rows}
    assert rows["scheme 4, h = 0.01"] == pytest.approx([500, *expected, expected[1] / 0.16 - 1], rel=1e-4)
    assert rows["auto"][1:4] == pytest.approx([60, 0.16, 0.15], rel=1e-5)
