"""The right values here were worked out from the paper's equations in 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from pytest import approx

from baselines.reference import reference
from nsfd_core.analysis.audit.claims import refute
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import H
from nsfd_core.expr.numeric import evaluate
from nsfd_core.schemes import advection as advection_code
from reproduce.chapwanya_parts import advection, enzyme, space
from reproduce.chapwanya_parts.sir import ENDEMIC
from reproduce.chapwanya_parts.sir_model import r0_formula
from reproduce.chapwanya_parts.theorem_5 import jacobian_in_plane
from reproduce.frame.report import Report

OVERFLOWED = {"60": (0.0627, 0.07525016078), "80": (0.0006, 0.004269189489), "100": (0.0, 0.0002401543892)}
LAST_COLUMN = "table2-i-by-scheme-51-r0-lt-1-"
REFUTED = {
    *(LAST_COLUMN + t for t in OVERFLOWED),
    "section4-endemic-point",
    "abstract-consistent-51",
    "equation27-bracket",
    "equation37-bracket",
    *(f"theorem5-{part}-scheme-51" for part in ("3", "3.1", "3.2")),
    "equation31-sign",
    "equation40-exact",
    "equation44-display",
    "equation48-mean-value",
}
OPEN = {"equation9-high-enzyme", "figure2-close"}


@pytest.fixture
def report(paper):
    return paper("chapwanya")


def claims_in(report, source):
    return [claim for claim in report.claims.values() if claim.source == source]


def test_these_claims_are_refuted_and_all_others_hold(report):
    assert {id for id, claim in report.claims.items() if claim.verdict == "refuted"} == REFUTED
    assert {id for id, claim in report.claims.items() if claim.verdict == "undetermined"} == OPEN
    assert report.remarks["section3-large-step"].kind == "note"


def test_every_other_published_number_is_within_its_tolerance(report):
    for id, claim in report.claims.items():
        if claim.tolerance is not None and id not in REFUTED:
            assert abs(claim.computed - claim.published) <= claim.tolerance, id


def test_table_1(report):
    claims = claims_in(report, "Table 1")
    assert len(claims) == 36
    assert {(claim.verdict, claim.tolerance) for claim in claims} == {("reproduced", 0.005)}
    decay, kinetics, _ = np.reshape([claim.computed for claim in claims], (12, 3)).T
    assert decay == approx(np.repeat([10, 5, 1, 0.5], 3) * np.exp(-2), rel=1e-12)
    assert kinetics == approx(np.repeat([8.19861932759, 3.38892511619, 0.278464542761, 0.100861345142], 3), rel=1e-10)


def test_table_2(report):
    verdicts = [claim.verdict for claim in claims_in(report, "Table 2")]
    assert (len(verdicts), verdicts.count("inferred"), verdicts.count("refuted")) == (39, 36, 3)
    assert report.claims[LAST_COLUMN + "200"].computed == approx(1.348817698e-10, rel=1e-8, abs=0)


@pytest.mark.parametrize("t", OVERFLOWED)
def test_the_three_wrong_cells(report, t):
    claim, (printed, right) = report.claims[LAST_COLUMN + t], OVERFLOWED[t]
    assert claim.published == printed
    assert claim.computed == approx(right, rel=1e-9)
    assert abs(claim.computed - printed) > claim.tolerance == 5e-5
    assert "overflows, as it does from t = 58" in claim.note


def test_the_overflow_gives_back_the_whole_printed_column(report):
    rows = report.tables["overflow"].rows
    assert [row[2] for row in rows] == approx([float(row[1]) for row in rows], abs=5e-5)


def test_one_cell_finds_the_start_and_its_neighbours_fail(report):
    cells_met = {S0: count for S0, _, count in report.tables["start"].rows}
    assert list(cells_met) == [299, 300, 301]
    assert cells_met[300] > 35 and cells_met[299] < 20 and cells_met[301] < 20


def test_the_reference_stands_beside_table_2(report):
    t, endemic, _, _, fading, _, _ = report.tables["table2-reference"].rows[1]
    assert (t, endemic, fading) == approx((20, 276.334585, 6.133781), abs=1e-6)


def test_the_endemic_point_is_one_claim(report):
    claim = report.claims["section4-endemic-point"]
    assert claim.computed == approx(700.77 - 700.7, rel=1e-8)
    assert "is (700.7, 171.029, 128.271)" in claim.note and "gives (700.77, 170.97, 128.26)" in claim.note


def test_the_test_of_equal_efficiency_rejects_euler(report):
    claim = report.claims["section5-as-efficient"]
    assert (claim.verdict, claim.rival) == ("inferred", ("Euler", False))
    assert report.claims["abstract-power"].verdict == "inferred"


def test_euler_is_the_closer_in_figure_2_unless_b_is_0(report):
    u, worst = 10.0, 0.0
    for k in range(1, 101):
        u -= 0.2 * u / (1 + u)
        worst = max(worst, abs(u - float(mpmath.lambertw(10 * mpmath.exp(10 - k / 5)).real)))
    close, exact = report.claims["figure2-close"], report.claims["figure2-exact-for-decay"]
    assert 10 * close.computed / worst == approx(18.5, abs=0.1) and "13 to 18 times closer" in close.note
    assert (close.rival, exact.rival.passes, exact.verdict) == (("Euler", True), False, "inferred")


@pytest.mark.parametrize(
    ("id", "right"),
    [
        ("theorem5-3-scheme-42", 171.028571429),
        ("theorem5-3-scheme-51", 190.544459836),
        ("figure7-endemic-42", 171.028571429),
        ("theorem5-3.2-scheme-51", 190.544459836),
        ("theorem5-3.1-scheme-51", 10.5294560225),
        ("equation40-exact", 623.969663896),
        ("equation31-sign", 10 * np.exp(-0.2)),
        ("section3-euler", 20),
    ],
)
def test_the_evidence(report, id, right):
    assert report.claims[id].computed == approx(right, rel=1e-7)


def test_equation_40_is_exact_with_the_other_denominator(report):
    assert report.claims["equation40-exact"].note.count("664.839977") == 2


def test_each_theorem_that_holds_is_proved(report):
    for number in range(1, 6):
        claims = [claim for claim in claims_in(report, f"Theorem {number}") if claim.id not in REFUTED]
        assert claims
        assert all(claim.note.startswith("Proved symbolically") for claim in claims)


@pytest.mark.parametrize(("scheme", "falls"), [("chapwanya-42", True), ("chapwanya-51", False)])
def test_a_search_on_the_step_itself_agrees_with_the_argument_for_part_3_1(scheme, falls):
    step = StepMap("mm-sir", scheme)
    p = step.names
    space = AuditSpace(step, Region(free="all", given=[r0_formula(p) <= 1, p.N <= p.K]))
    assert (refute(space, [step.next[1] <= p.I]) is None) == falls


def test_the_jacobian_in_the_proof_of_part_3_2_is_that_of_the_step():
    step, point = StepMap("mm-sir", "chapwanya-42"), [700.7, 171.028571429, 128.271428571]
    values = step.model.bindings | dict(zip(step.y, point, strict=True)) | {H: 2.0}
    in_plane = [evaluate(step.in_h(row), values) for row in jacobian_in_plane(step, "chapwanya-42")]
    whole = step.jacobian(point, 2.0)
    assert in_plane == approx(whole[:2, :2] - whole[:2, 2:], rel=1e-8)


def test_the_figures(report):
    assert {f"figure{number}" for number in range(1, 9)} <= set(report.figures)
    at_20 = [curve.y[curve.x == 20].item() for curve in report.figures["figure2"].panels[0].curves[:4]]
    assert at_20 == approx([8.19861932759, 8.04830146306, 8.01031495218, 8.36432769246], rel=1e-10)


@pytest.mark.parametrize("name", ["kinetics", "endemic", "fading"])
def test_the_papers_schemes_are_of_first_order_and_ours_follow(report, name, library_orders):
    orders = [float(row[-1]) for row in report.tables[f"accuracy-{name}"].rows if row[0] != "scheme (23)"]
    assert orders == approx([1] * (len(orders) - len(library_orders)) + [*library_orders.values()], abs=0.1)


@pytest.mark.parametrize(
    "fault", [lambda u: np.array([np.roll(row, -k) for k, row in enumerate(u)]), lambda u: u**1.01]
)
def test_theorem_3_fails_with_the_advection_code(monkeypatch, fault):
    def faulty(*args, advect=advection_code.advect, **more):
        x, u = advect(*args, **more)
        return x, fault(u)

    monkeypatch.setattr(advection_code, "advect", faulty)
    report = Report("changed")
    advection.theorem_3(report)
    assert [claim.verdict for claim in report.claims.values()] == ["refuted"] * 3


@pytest.mark.parametrize("ratio", [enzyme.LITTLE, enzyme.MUCH])
def test_the_enzyme_system_and_its_reduction(ratio):
    model = enzyme.with_enzyme_ratio(ratio)
    t, whole, reduced = enzyme.substrate(model)
    assert whole == approx(reference(model, t)[0], abs=1e-7)
    exact = [float(mpmath.lambertw(10 * mpmath.exp(10 - 0.5 * 10 * ratio * time)).real) for time in t[::50]]
    assert reduced[::50] == approx(exact, rel=1e-10)


def test_with_little_enzyme_the_error_is_the_substrate_that_the_complex_holds():
    """At first, [ES] = [E]0·[S]0/([S]0 + Km)."""
    assert enzyme.reduction_error(enzyme.with_enzyme_ratio(1e-3)) == approx(1e-3 * 10 / 11, rel=0.05)


def test_eulers_permissible_step_is_two_over_the_fastest_rate(report):
    limits = {(row[0], row[1]): row[-1] for row in report.tables["efficiency"].rows}
    assert [limits[problem, "Euler"] for problem in ("the kinetics", "SIR with R0 < 1")] == approx([20, 10], rel=1e-3)
    assert limits["SIR with R0 > 1", "scheme (51)"] == "has a different fixed point"


@pytest.mark.parametrize("id", ["equation7-quasi-steady", "equation10-reduced", "equation49-sign"])
def test_proved_for_all_parameters(report, id):
    assert "Proved symbolically, with the parameters left free" in report.claims[id].note


def test_the_reference_for_52():
    x = np.arange(-20, 20, 0.25)
    I = space.fourier(x, space.DIFFUSION)[1]
    assert (I[x == 5][0], I.sum() * 0.25) == approx((124.292684, 935.990384), rel=1e-7)


def test_the_recipe_for_52_is_41_from_the_upwind_point():
    start = np.array([[300, 0, 900], [500, 1000, 0], [200, 0, 50.0]])
    (S, I, R), (S0, I0, R0) = space.recipe("chapwanya-42", ENDEMIC, start, 2, 1)[1], start[:, [2, 0, 1]]
    phi, F = -np.expm1(-0.04 * 2) / 0.04, 0.1 * S * I0 / (1 + I0 + R0 + S)
    changes = np.array([S - S0, I - I0, R - R0]) / phi
    assert changes == approx(np.array([40 - F - 0.04 * S, F - 0.07 * I, 0.03 * I - 0.04 * R]), abs=1e-10)


def test_the_schemes_for_52_converge_and_keep_their_bounds(report):
    assert report.claims["equation52-recipe"].verdict == "inferred"
    assert "24 of 24" in report.remarks["equation52-recipe-bounds"].text
    assert "3 of 3" in report.remarks["equation52-derived"].text
    errors = [float(row[-1]) for row in report.tables["space-derived"].rows]
    assert errors[-2] / errors[-1] == approx(4, rel=0.15)
