"""The right values here were worked out from the paper's equations in 60-digit arithmetic."""

import numpy as np
import pytest
from pytest import approx

from reproduce.conte_parts.model import PAKISTAN
from reproduce.frame.points import endemic_point

REFUTED = {
    "abstract-best-nonstandard",
    "theorem4.3-third-eigenvalue",
    "equation9b-endemic",
    "remark1-criterion",
    "remark1-positive-bangladesh",
    "remark1-positive-pakistan",
    "section2-criterion",
    "section3-r0-pakistan",
    "section5-lower-error",
    "theorem4.3-lambda2-pakistan",
    "theorem4.3-pakistan",
}


@pytest.fixture
def report(paper):
    return paper("conte")


def claims_in(report, source):
    return [claim for claim in report.claims.values() if claim.source == source]


def test_these_claims_are_refuted_and_all_others_hold(report):
    assert {id for id, claim in report.claims.items() if claim.verdict == "refuted"} == REFUTED
    undetermined = {id for id, claim in report.claims.items() if claim.verdict == "undetermined"}
    assert undetermined == {"section5-16-positive-pakistan", "equation8-bangladesh"}
    assert "I′ = k = 0.00761." in report.remarks["equation8-equilibrium"].text


def test_every_published_number_is_within_its_tolerance(report):
    numbers = [claim for claim in report.claims.values() if claim.published is not None]
    assert len(numbers) == 16 + 8 + 3 + 2  # the tables, E* and the bounds of Remark 1
    for claim in numbers:
        assert abs(claim.computed - claim.published) <= claim.tolerance, claim.id


def test_table_2(report):
    claims = claims_in(report, "Table 2")
    assert [(claim.verdict, claim.tolerance) for claim in claims] == [("reproduced", 5e-5)] * 16
    last_two_rows = [2.68212243, 0.97886173, 6.36424486, 0.95860413]
    assert [claim.computed for claim in claims[-4:]] == approx(last_two_rows, abs=1e-8)


def test_table_3_needs_a_norm_for_each_column(report):
    claims = claims_in(report, "Table 3")
    assert [claim.verdict for claim in claims] == ["inferred"] * 8
    theirs, ours = np.reshape([claim.computed for claim in claims], (4, 2)).T
    assert theirs == approx([1.0412148e-4, 5.1485441e-5, 2.5599913e-5, 1.2764382e-5], rel=1e-6)
    assert ours == approx([6.0581593e-5, 2.9955987e-5, 1.4894884e-5, 7.4267383e-6], rel=1e-6)


def test_in_one_norm_scheme_10_has_no_lead(report):
    errors = {(norm, scheme): np.array(row) for norm, scheme, *row in report.tables["norms"].rows}
    right = [1.0414355e-4, 5.1496216e-5, 2.5605237e-5, 1.2767028e-5]
    assert errors["‖e‖∞/‖y‖∞", "scheme (10)"] == approx(right, rel=1e-6)
    for norm, _ in errors:
        assert errors[norm, "scheme (10)"] / errors[norm, "scheme (16)"] == approx(1.0005, abs=5e-4)


def test_a_better_denominator(report):
    assert report.tables["denominator"].rows[1][1] == approx(1.05e-8, abs=5e-11)


@pytest.mark.parametrize(
    ("id", "right", "rel"),
    [
        ("section5-endemic-s", 1.92427402361, 1e-10),
        ("section5-endemic-i", 0.0082669711783, 1e-10),
        ("section5-endemic-r", 1.37782852972, 1e-10),
        ("section3-r0-bangladesh", 0.04189728, 1e-6),
        ("section3-r0-pakistan", 18.89301283, 1e-9),
        ("section5-euler-unstable", 2.17265997, 1e-8),
        ("section5-rk4-unstable", 3.02574791, 1e-8),
        ("theorem4.3-pakistan", 22.0876, 1e-5),
        ("remark1-bound-pakistan", 261.058910543, 1e-10),
        ("remark1-bound-bangladesh", 119977.904573, 1e-10),
        ("remark1-positive-pakistan", -0.0272789085919, 1e-9),
        ("equation8-bangladesh", (0.018 / 0.0054 - 1.92427402361) / 3.31036952451, 1e-9),
        ("figure3-euler", 0.80, 0.01),
        ("figure3-nonstandard", 0.15, 0.03),
    ],
)
def test_the_evidence(report, id, right, rel):
    assert report.claims[id].computed == approx(right, rel=rel)


def test_pakistan(report):
    assert endemic_point(PAKISTAN) == approx([1725.57997677, 0.0529865666427, 0.00256386612787], rel=1e-10)
    assert "-1.158538" in report.claims["theorem4.3-pakistan"].note


def test_the_counterexample_for_bangladesh_is_negative(report):
    assert report.claims["remark1-positive-bangladesh"].computed < 0


@pytest.mark.parametrize(
    "id",
    ["proposition4.1", "theorem4.2", "theorem4.3-fixed-points", "theorem4.3-jacobian", "theorem4.3-jacobian-endemic"],
)
def test_proved(report, id):
    assert report.claims[id].note.startswith("Proved symbolically, with the parameters left free")


def test_the_causes_that_the_notes_name(report):
    assert "identically 4A + B²" in report.claims["remark1-criterion"].note
    assert "αββk in our copy as αbβk" in report.claims["remark1-criterion"].note
    note = report.claims["equation9b-endemic"].note
    assert "corrected it gives 0.0529866" in note and "corrected it gives 0.00826697" in note


def test_the_figures(report):
    assert {f"figure{number}" for number in range(1, 8)} <= set(report.figures)
    end = [panel.curves[0].y[-1] for panel in report.figures["figure1"].panels]
    assert end == approx([1.927598291286, 0.008266969140, 1.377796758799], rel=1e-9)


def test_the_observed_orders(report, library_orders):
    orders = {row[0]: float(row[-1]) for row in report.tables["accuracy"].rows}
    assert {name: orders.pop(name) for name in library_orders} == approx(library_orders, abs=0.05)
    assert orders == approx({"scheme (10)": 1, "scheme (16)": 1, "Euler": 1, "RK4": 4}, abs=0.3)


@pytest.mark.parametrize("id", ["theorem4.3-bangladesh", "section5-16-equilibria"])
def test_a_proof_for_bangladesh_alone_says_so(report, id):
    assert "Proved symbolically, for one set of parameters" in report.claims[id].note


def test_9b_has_no_real_root_for_pakistan(report):
    loss = 0.0062 + 0.02 + 0.0003
    a, b, c = 0.00761 * 0.009 * 0.991 * (loss - 10.7), 0.0062 * loss, -0.00761 * 0.0062
    assert np.iscomplex(np.roots([a, b, c])).all()
    assert report.claims["equation9b-endemic"].computed == approx(b * b - 4 * a * c, rel=1e-12)


def test_scheme_16_for_pakistan_as_the_paper_writes_it(report):
    def least(h):
        (S, I, _), rate = PAKISTAN.y0, 0.009 * 0.00761
        phi, contact, lowest = -np.expm1(-rate * h) / rate, rate * (0.009 - 1), 1
        for _ in range(200):
            S = (S + phi * (10.7 - 0.00761)) / (1 + phi * (0.0062 + contact * I))
            I = (I + phi * (contact * I * S + 0.00761)) / (1 + phi * 0.0265)
            lowest = min(lowest, S, I)
        return lowest

    assert [least(h) > 0 for h in (8, 20, 25)] == [True, True, False]
    assert "Every run is positive at h = 8, 20." in report.claims["section5-16-positive-pakistan"].note


def test_whether_e0_is_close_for_bangladesh_depends_on_the_population_that_it_is_set_against(report):
    distance, note = 0.018 / 0.0054 - 1.92427, report.claims["equation8-bangladesh"].note
    assert f"{distance / 3.31037:.0%} of the population at equilibrium" in note
    assert f"{distance / 164.7081:.1%} of the population at the paper's start" in note


def test_best_performance_is_stability_and_not_accuracy(report):
    assert report.claims["abstract-best-standard"].verdict == "inferred"
    rows = (row for row in report.tables["accuracy"].rows if row[0] in ("RK4", "scheme (10)"))
    errors = {row[0]: np.array([float(str(cell).removeprefix("< ")) for cell in row[1:-1]]) for row in rows}
    assert (errors["RK4"] < errors["scheme (10)"]).all() and "6 of the 6" in report.remarks["abstract-accuracy"].text


def test_an_explosion_has_one_kind_of_axis_and_the_decay_of_I_fills_its_panel(report):
    assert {panel.yscale for n in (2, 4, 6) for panel in report.figures[f"figure{n}"].panels} == {"linear"}
    right = report.figures["figure7"].panels[1].curves[0]
    assert np.mean(right.y - right.y[-1] > 0.05 * np.ptp(right.y)) > 0.1
