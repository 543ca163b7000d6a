import pytest

from nsfd_core import load_model, solve
from reproduce.khalsaraei_parts.open_questions import stability_limit

NAMES = ["scheme (8)", "Euler", "RK2 (midpoint)", "RK2 (Heun)"]
PROVED = [
    "eq9-solves-8",
    "theorem1-paper-parameters",
    "theorem1-right-bound",
    "proposition1",
    "section4-positive",
]


@pytest.fixture
def report(paper):
    return paper("khalsaraei")


def test_the_verdicts(report):
    assert {id: claim.verdict for id, claim in report.claims.items()} == {
        **dict.fromkeys([*PROVED, "eq6-denominator", "figure1", "figure4-euler"], "reproduced"),
        **dict.fromkeys(["eq2-shares", "proposition2", "abstract", "figure5-midpoint", "figure5-heun"], "inferred"),
        "theorem1": "refuted",
    }


@pytest.mark.parametrize("id", [*PROVED, "eq2-shares", "proposition2"])
def test_it_is_proved_not_searched(report, id):
    assert "Proved symbolically" in report.claims[id].note


@pytest.mark.parametrize(
    "id, value, words",
    [
        ("eq6-denominator", 5.32104017967, "φ(10) = 5.32104"),
        ("theorem1", -0.015543647556, "1/max(δ/2, ε + d + q, γ + d + q)"),
        ("figure4-euler", -3.4246575342e-5, "i = -3.424658e-05, at step 1."),
        ("figure5-midpoint", -0.002170551222, "e = -0.002170551, at step 6."),
        ("figure5-heun", -0.002589481440, "e = -0.002589481, at step 8."),
    ],
)
def test_values_known_to_sixty_digits(report, id, value, words):
    assert report.claims[id].computed == pytest.approx(value, rel=1e-9)
    assert words in report.claims[id].note


def test_accuracy_depends_on_the_measure(report):
    errors = {method: error for method, error, *_ in report.tables["errors"].rows}
    assert errors == pytest.approx(dict(zip(NAMES, [0.0715, 0.0437, 0.0326, 0.0320], strict=True)), abs=5e-5)
    text = report.remarks["section4-accuracy"].text
    assert "beats 0 of the 3" in text and "it beats 3." in text


def test_proposition_2_needs_a_bound_on_the_denominator():
    assert abs(solve("mseir", (0, 200), "khalsaraei", h=20, denominator="h", on_failure="keep").y).max() > 1


def test_figures_1_to_3_show_the_scheme(report):
    assert {f"figure{n}" for n in range(1, 6)} <= set(report.figures)
    first_step = [panel.curves[1].y[1] for n in (1, 2, 3) for panel in report.figures[f"figure{n}"].panels]
    right = [0.0485721935992, 0.84016316893, 0.0498806312548, 0.0233765763613, 0.0380074298548, 1]
    assert first_step == pytest.approx(right, rel=1e-11)


def test_observed_orders(report, library_orders):
    orders = {row[0]: row[-1] for row in report.tables["accuracy"].rows}
    assert {name: orders.pop(name) for name in library_orders} == pytest.approx(library_orders, abs=0.06)
    assert orders == pytest.approx(dict(zip(NAMES, [1, 1, 2, 2], strict=True)), abs=0.06)


@pytest.mark.parametrize("state, rate, bound", [("m", "delta", 2), ("e", "epsilon", 1), ("i", "gamma", 1)])
def test_each_part_of_the_right_bound_is_needed(state, rate, bound):
    def after(phi):
        start = dict.fromkeys("mseir", 0) | {state: 1}
        values = {"parameters": {rate: 1, "d": 0}, "initial": start}
        return solve("mseir", (0, phi), "khalsaraei", h=phi, denominator="h", **values)[state][1]

    assert after(1.01 * bound) < 0 < after(0.99 * bound)


def test_theorem_1_for_the_papers_parameters_says_so(report):
    assert "for one set of parameters" in report.claims["theorem1-paper-parameters"].note


def test_the_open_questions_are_answered_without_a_verdict(report):
    assert all("We proved" in report.remarks[id].text for id in ("bound-necessary", "stable-disease-free"))
    assert "100 of 100" in report.remarks["stable-endemic"].text
    assert report.findings[-1].standing == "ours"


@pytest.mark.parametrize("factor, grows", [(0.99, False), (1.01, True)])
def test_runs_leave_the_disease_free_point_past_the_limit(factor, grows):
    phi = factor * stability_limit(load_model("mseir"))
    start = {"m": 0, "s": 1 - 1e-9, "e": 0, "i": 1e-9, "r": 0}
    run = solve("mseir", (0, 400 * phi), "khalsaraei", h=phi, denominator="h", initial=start)
    assert (abs(run["i"][-1]) > 1e-9) == grows
