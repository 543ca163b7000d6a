import math

import pytest

from nsfd_core import InputError
from reproduce.frame import papers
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
def test_a_setting_refutes_once_the_other_cells_bear_it_out(report, printed, inputs, verdict):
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


def placed(report, holds, **more):
    report.finding("Text.", report.holds(*ABOUT, holds, **WORDS | more), kind="figure")


@pytest.mark.parametrize(
    "make, breach",
    [
        (lambda r: placed(r, True, quote=""), "none of the paper's words (rule 1)"),
        (lambda r: placed(r, True, quote="word " * 31), "more than 30 words (rule 1)"),
        (lambda r: placed(r, True, assuming="the start (1, 0)"), "one setting of ours (rule 2)"),
        (lambda r: r.depends(*ABOUT, {"one": True}, **WORDS), "one setting of ours (rule 2)"),
        (lambda r: placed(r, False, quote="the scheme fails"), 'refutes the word "fails" (rule 3)'),
        (lambda r: placed(r, True, quote="it is accurate"), 'confirms the word "accurate" (rule 3)'),
        (lambda r: placed(r, True, rival=("Euler", True)), "Euler passes too (rule 3)"),
        (lambda r: r.about("Authors", "Title", "toys"), "what was read (rule 4)"),
        (lambda r: r.holds(*ABOUT, False, **WORDS), "under 0 findings (rule 5)"),
        (lambda r: [placed(r, False), r.finding("Again.", "id", kind="number")], "under 2 findings (rule 5)"),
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
    placed(report, True, quote=quote)
    assert (breaches(report, "The *scheme* is positive\nfor $\\phi \\le 1$, for all starts.") == []) == there
