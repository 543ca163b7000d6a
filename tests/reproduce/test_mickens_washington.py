import math
from fractions import Fraction

import pytest

from nsfd_core import solve
from nsfd_core.analysis.stepmap import StepMap
from reproduce import mickens_washington as module
from reproduce.frame.report import Report

PROVED = [
    "eq3-positive",
    "eq4-law",
    "eq5-solution",
    "eq6-bounded",
    "eq7-exact",
    "eq8-necessary",
    "eq10-total",
    "eq11-closed-form",
    "closing-2-denominator",
    "closing-3-positive-bounded",
]
ONES = {"mu": 1, "nu": 1, "gamma": 1, "b0": 1, "b1": 0}


@pytest.fixture
def claims(paper):
    return paper("mickens_washington").claims


def test_all_holds_but_the_strict_inequality(claims):
    assert {id: claim.verdict for id, claim in claims.items()} == {
        **dict.fromkeys([*PROVED, "eq12-any-step", "eq9-consistent"], "reproduced"),
        **dict.fromkeys(["abstract-conservation", "abstract-positive"], "reproduced"),
        "closing-1-explicit": "inferred",
        "eq13-strict": "refuted",
    }
    assert claims["eq13-strict"].computed == 0


@pytest.mark.parametrize("id", PROVED)
def test_it_is_proved_not_searched(claims, id):
    assert claims[id].note.startswith("Proved symbolically, with the parameters left free")


def test_the_weak_inequalities_are_a_note(paper):
    assert "We proved that" in paper("mickens_washington").remarks["eq13-weak"].text


def test_the_order_and_the_overflow(claims):
    assert claims["eq9-consistent"].computed == pytest.approx(1, abs=0.05)
    assert claims["eq12-any-step"].computed == pytest.approx(236.59, abs=0.005)
    assert "evaluates to inf" in claims["eq12-any-step"].note


def test_a_step_worked_in_fractions():
    start, right = (0.5, 0.25, 0.25), [float(Fraction(top, 160)) for top in (116, 23, 21)]
    step = StepMap("rsv", module.METHOD, ONES, dict(zip("SIR", start, strict=True)))
    A, *tops = module.printed_at(step, start, math.log(2))
    assert [top / A for top in tops] == pytest.approx(right, rel=1e-14)
    assert solve(step.model, (0, math.log(2)), module.METHOD, h=math.log(2)).y[:, 1] == pytest.approx(right, rel=1e-14)


def test_the_figures_show_what_their_captions_say(paper):
    figures = paper("mickens_washington").figures
    _, exact_phi, plain = figures["total"].panels[0].curves
    exact = [1 - 0.6 * math.exp(-0.041 * t) for t in exact_phi.x]
    assert exact_phi.y == pytest.approx(exact, rel=1e-13)
    assert plain.y != pytest.approx(exact, rel=1e-2)
    _, scheme, euler, _ = figures["positive"].panels[1].curves
    assert min(euler.y) < 0 < min(scheme.y)
    assert all(max(curve.y) < panel.ylim[1] for panel in figures["positive"].panels for curve in panel.curves)


def test_the_checks_fail_on_another_denominator():
    report, step = Report("changed"), StepMap("rsv", module.METHOD, denominator="h")
    module.the_total(report, step)
    module.the_closed_form(report, step)
    for id in ("eq7-exact", "eq8-necessary", "eq10-total", "eq11-closed-form"):
        assert report.claims[id].verdict == "refuted"
