import math

import pytest

from nsfd_core import InputError
from reproduce.frame import papers
from reproduce.frame.experiments import Experiment
from reproduce.frame.report import Report
from reproduce.frame.rules import breaches
from reproduce.frame.spread import spread

ABOUT = ("id", "Section 1", "A statement.")
WORDS = {"quote": "the paper's words", "note": "Why."}


@pytest.fixture
def report():
    report = Report("toy")
    report.about("Authors", "Title", "toys", read="a preprint")
    return report


@pytest.mark.parametrize("name", papers.names())
def test_each_paper_keeps_the_rules(paper, name):
    assert breaches(paper(name)) == []


@pytest.mark.parametrize(
    "holds, more, verdict",
    [
        (False, {}, "refuted"),
        (False, {"assuming": "a start"}, "undetermined"),
        (False, {"threshold": "10%"}, "undetermined"),
        (False, {"damaged": "a bracket is doubled"}, "undetermined"),
        (True, {"damaged": "a bracket is doubled"}, "reproduced"),
        (True, {"threshold": "10%", "rival": ("Euler", False)}, "inferred"),
        (True, {"threshold": "10%", "rival": ("Euler", True)}, "undetermined"),
    ],
)
def test_nothing_of_our_choosing_decides_against_a_paper(report, holds, more, verdict):
    assert report.holds(*ABOUT, holds, **WORDS, **more).verdict == verdict


@pytest.mark.parametrize(
    "printed, inputs, verdict",
    [
        ("1 2 3 9", [], "refuted"),
        ("1 2 3 9", [(0, 0)], "undetermined"),
        ("0 2 3 9", [], "undetermined"),
        ("1 2 3 9 9 9", [], "undetermined"),
    ],
    ids=["three cells", "one is an input", "one is a zero", "no majority"],
)
def test_a_setting_refutes_once_the_other_cells_confirm_it(report, printed, inputs, verdict):
    texts = printed.split()
    ours = [float(text) % 9 for text in texts]
    columns = list("abcdef"[: len(texts)])
    (row,) = report.printed_table(1, "", "t", ["1"], columns, [texts], [ours], assuming="a start", inputs=inputs)
    assert row[-1].verdict == verdict
    assert len(report.claims) == len(texts) - len(inputs)


def test_a_spread_reports_its_share(report):
    claim = report.depends(*ABOUT, {f"start {k}": k < 5 for k in range(8)})
    assert claim.note == "Holds in 5 of the 8 settings tried. It holds for start 0, and fails for start 5."


def test_a_spread_is_seeded_and_covers_each_range():
    values = spread({"a": (1, 1e6), "b": (2, 2)}, 6)
    assert values == spread({"a": (1, 1e6), "b": (2, 2)}, 6) != spread({"a": (1, 1e6), "b": (2, 2)}, 6, seed=1)
    assert sorted(int(math.log10(each["a"])) for each in values) == [0, 1, 2, 3, 4, 5]
    assert {each["b"] for each in values} == {2}


@pytest.mark.parametrize("ends, count, message", [((0, 1), 4, "0 < low"), ((2, 1), 4, "0 < low"), ((1, 2), 1, "2 or")])
def test_a_bad_spread_is_refused(ends, count, message):
    with pytest.raises(InputError, match=message):
        spread({"a": ends}, count)


def add_with_finding(report, holds, **more):
    report.finding("Text.", report.holds(*ABOUT, holds, **WORDS | more), kind="figure")


@pytest.mark.parametrize(
    "make, breach",
    [
        (lambda r: add_with_finding(r, True, quote=""), "none of the paper's words (rule 1)"),
        (lambda r: add_with_finding(r, True, quote="word " * 31), "more than 30 words (rule 1)"),
        (lambda r: add_with_finding(r, True, assuming="the start (1, 0)"), "one setting of ours (rule 2)"),
        (lambda r: r.depends(*ABOUT, {"one": True}, **WORDS), "one setting of ours (rule 2)"),
        (lambda r: add_with_finding(r, False, quote="the scheme fails"), 'refutes the word "fails" (rule 3)'),
        (lambda r: add_with_finding(r, True, quote="it is accurate"), 'confirms the word "accurate" (rule 3)'),
        (lambda r: add_with_finding(r, True, rival=("Euler", True)), "Euler passes too (rule 3)"),
        (lambda r: r.about("Authors", "Title", "toys"), "what was read (rule 4)"),
        (lambda r: r.holds(*ABOUT, False, **WORDS), "under 0 findings (rule 5)"),
        (lambda r: [add_with_finding(r, False), r.finding("Again.", "id", kind="number")], "under 2 findings (rule 5)"),
        (lambda r: r.finding("Text.", r.holds(*ABOUT, False, **WORDS)), "has no kind (rule 5)"),
    ],
)
def test_each_breach_is_found(report, make, breach):
    make(report)
    (found,) = breaches(report)
    assert breach in found


def test_a_finding_cannot_borrow_the_weight_of_another_claim(report):
    report.holds("wrong", "Section 1", "So.", False, **WORDS)
    report.holds("open", "Section 1", "So.", False, threshold="10%", **WORDS)
    report.finding("Text.", "wrong", "open", kind="theorem")
    (found,) = breaches(report)
    assert "mixes claims that are refuted and undetermined" in found


@pytest.mark.parametrize(
    "quote, there",
    [("positive for φ ≤ 1", True), ("The scheme … for all starts", True), ("for all starts … The scheme", False)],
)
def test_a_quotation_is_found_across_tex_and_line_ends(report, quote, there):
    add_with_finding(report, True, quote=quote)
    assert (breaches(report, "The *scheme* is positive\nfor $\\phi \\le 1$, for all starts.") == []) == there


SETTINGS = [{"b": b, "region": "north"} for b in (1, 2, 3)]


def tried_together(report, *holding, varied=()):
    """Makes one statement for each argument, which lists the values of b at which that statement holds."""
    tests = {f"c{k}": (lambda at, values=values: at["b"] in values) for k, values in enumerate(holding)}
    experiment = Experiment("Figures 1 and 2", SETTINGS, tests, varied)
    return experiment, [report.depends(id, "Figure 1", "So.", experiment, **WORDS).verdict for id in tests]


@pytest.mark.parametrize(
    "holding, verdicts, best",
    [
        ([{1, 2}, {2, 3}], ["inferred", "inferred"], 2),
        ([{1}, {2, 3}], ["undetermined", "undetermined"], 1),
        ([{1, 2, 3}, {3}, set()], ["inferred", "undetermined", "undetermined"], 3),
    ],
    ids=["one setting for all", "a setting for each", "one never holds"],
)
def test_only_a_setting_that_supports_every_statement_decides(report, holding, verdicts, best):
    experiment, found = tried_together(report, *holding)
    assert (found, experiment.best["b"]) == (verdicts, best)


def test_the_common_setting_comes_before_the_share(report):
    tried_together(report, {1, 2}, {2, 3})
    assert report.claims["c0"].note == (
        "All the statements on Figures 1 and 2 hold together with b = 2, region = north. "
        "Holds in 2 of the 3 settings tried. Why."
    )


def test_the_clearest_common_setting_is_drawn_and_named():
    tests = {"a": lambda at: at["b"] < 3, "b": lambda at: True}
    experiment = Experiment("Figure 1", SETTINGS, tests, margin=lambda at: at["b"])
    assert experiment.best["b"] == 2 and "with b = 2," in experiment.summary()


def unclaimed_test(report):
    experiment = Experiment("Figure 1", SETTINGS, {"lone": lambda at: at["b"] == 2, "filler": lambda at: True})
    report.depends("lone", "Figure 1", "So.", experiment, **WORDS)


def test_one_statement_cannot_choose_its_own_setting(report):
    with pytest.raises(InputError, match="two or more tests"):
        tried_together(report, {2})


def tried_apart(report):
    for id, outcomes in (("a", (True, True, False)), ("b", (False, True, True))):
        claim = report.depends(id, "Figure 1", "So.", dict(zip("xyz", outcomes, strict=True)), **WORDS)
        report.finding("Text.", claim, kind="figure")


@pytest.mark.parametrize(
    "make, breach",
    [
        (lambda r: tried_together(r, {1}, {1}, varied=["b", "region"]), "not vary region in Figures 1 and 2"),
        (unclaimed_test, "tests filler in Figure 1, but makes no such claim (rule 6)"),
        (tried_apart, "judges a, b apart, though all hold for y (rule 6)"),
        (lambda r: r.claims.clear(), "its abstract no verdict (rule 7)"),
    ],
)
def test_rules_6_and_7_bind_a_paper_with_a_summary(report, make, breach):
    report.holds("abstract", "Abstract", "So.", True, **WORDS)
    make(report)
    assert breaches(report) == []
    report.summary = "It holds."
    (found,) = breaches(report)
    assert breach in found


def test_a_test_that_no_threshold_could_tighten_is_left_open(report):
    add_with_finding(report, True, threshold="10%", rival=("Euler", True), any_threshold="Euler is the closer")
    assert report.claims["id"].verdict == "undetermined" and breaches(report) == []


@pytest.mark.parametrize(
    "parts", ["reproduced", "reproduced inferred", "undetermined inferred", "undetermined refuted reproduced"]
)
def test_a_summing_up_takes_the_weakest_verdict(report, parts):
    report.holds("reproduced", "Section 1", "So.", True, **WORDS)
    report.holds("inferred", "Section 1", "So.", True, threshold="10%", **WORDS)
    report.holds("undetermined", "Section 1", "So.", False, threshold="10%", **WORDS)
    report.number("refuted", "Table 1", "So.", "1.0", 2.0)
    claim = report.follows("sum", "Abstract", "So.", *parts.split(), quote="words")
    assert claim.verdict == next(v for v in ("refuted", "undetermined", "inferred", "reproduced") if v in parts)
    assert claim.published is None
