import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reproduce.frame.figures import ANY_MARKER, COLOURS, Curve, Panel
from reproduce.frame.inline import toml_file
from reproduce.frame.markdown import escaped
from reproduce.frame.numbers import read_printed, same_number, same_text, shown
from reproduce.frame.pages import page
from reproduce.frame.report import Report, slug, weakest
from reproduce.frame.status import General

ABOUT = ("id", "Section 1", "A statement.")


@pytest.fixture
def report():
    return Report("toy")


@pytest.mark.parametrize(
    "text, value, tolerance",
    [("293.8048", 293.8048, 5e-5), ("0.0000", 0, 5e-5), ("12", 12, 0.5), ("−1.0412e-4", -1.0412e-4, 5e-9)],
)
def test_the_tolerance_is_half_the_last_printed_digit(text, value, tolerance):
    assert read_printed(text) == (value, tolerance)


@pytest.mark.parametrize(
    "computed, assuming, verdict",
    [
        (0.134, "", "reproduced"),
        (0.125, "", "reproduced"),
        (0.134, "x", "inferred"),
        (0.1351, "", "refuted"),
        (0.1351, "x", "undetermined"),
    ],
)
def test_a_number_is_judged_by_comparison(report, computed, assuming, verdict):
    claim = report.number(*ABOUT, "0.13", computed, assuming=assuming)
    assert claim.verdict == verdict
    assert ("The right value is 0.1351." in claim.note) == (verdict == "refuted")
    assert ("Assuming x." in claim.note) == bool(assuming)


@pytest.mark.parametrize(
    "a, b, verdict, note",
    [
        (True, True, "inferred", "Holds for: A; B."),
        (True, np.False_, "undetermined", "Holds for: A. Fails for: B."),
        (False, False, "undetermined", "Fails for: A; B."),
    ],
)
def test_an_unstated_setting(report, a, b, verdict, note):
    claim = report.depends(*ABOUT, {"A": a, "B": b})
    assert (claim.verdict, claim.note) == (verdict, note)


@pytest.mark.parametrize(
    "parts, verdict, note",
    [
        ([General("proved")] * 2, "reproduced", "Proved symbolically, with the parameters left free. Why."),
        ([General("proved"), "proved"], "reproduced", "Proved symbolically, for one set of parameters. Why."),
        (["proved", "no-counterexample"], "reproduced", "Not proved: it survived a search for counterexamples. Why."),
        (["no-counterexample", "fails", "proved"], "refuted", "Why."),
    ],
)
def test_a_search_is_never_called_a_proof(report, parts, verdict, note):
    claim = report.theorem(*ABOUT, weakest(parts), note="Why.")
    assert (claim.verdict, claim.note) == (verdict, note)


def test_a_timing_stores_nothing_of_ours(report):
    record = report.measured(*ABOUT, published="2.5").record()
    assert (record["verdict"], record["published"], record["computed"]) == ("measured", 2.5, None)


def test_a_printed_table_has_a_claim_for_each_number(report):
    published, computed = [["1.0", None], ["2.50", "0.30"]], [[1.04, math.nan], [2.5, 0.4]]
    rows, columns = ["1", "2"], ["R0 > 1", "R0 < 1"]
    report.printed_table(2, "Caption.", "t", rows, columns, published, computed, options=lambda i, j: {"note": "x" * j})
    assert {id: claim.verdict for id, claim in report.claims.items()} == {
        "table2-r0-gt-1-1": "reproduced",
        "table2-r0-gt-1-2": "reproduced",
        "table2-r0-lt-1-2": "refuted",
    }
    assert report.tables["table2"].csv().splitlines()[-1] == "2,R0 < 1,0.30,0.4,refuted"
    assert "| 2 | 2.50 / 2.5 | **0.30 / 0.4** |" in page(report)
    assert "R0 < 1 at t = 2 is 0.30. The right value is 0.4. x" in page(report)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda r: [r.measured(*ABOUT), r.measured(*ABOUT)], "used twice"),
        (lambda r: r.measured("Bad id", "Table 1", ""), "lower-case"),
        (lambda r: r.measured("id", "the abstract", ""), "not like"),
        (lambda r: r.number(*ABOUT, "1.0", math.nan), "finite"),
        (lambda r: r.number(*ABOUT, "1.0", 1.2, tolerance=0.3), "needs a note"),
        (lambda r: r.holds(*ABOUT, "fails", note=""), "True or False"),
        (lambda r: r.depends(*ABOUT, {}), "at least one"),
        (lambda r: [r.measured(*ABOUT), r.note(*ABOUT)], "used twice"),
        (lambda r: r.note("id", "Eq. 3", ""), "Write .Abstract., or one of Table"),
        (lambda r: r.number(*ABOUT, 1.0, 1.0), "as printed"),
        (lambda r: r.theorem(*ABOUT, "not-applicable", note=""), "decides no theorem"),
        (lambda r: r.finding("Text.", kind="typo"), "Choose from: theorem, number, figure, misprint"),
        (lambda r: r.finding("Text.", "absent"), "unknown claim"),
        (lambda r: r.feature(1, "Title"), "no Table 1 with printed numbers"),
        (lambda r: r.follows(*ABOUT, quote="words"), "name the claims"),
        (lambda r: [r.measured(*ABOUT), r.retire("id", "Why.")], "still made"),
        (lambda r: [r.retire("id", "Why."), r.measured(*ABOUT)], "used twice"),
        (lambda r: r.retire("old", "Why.", "absent"), "unknown successor"),
        (lambda r: toml_file("flows = []", "model"), "cannot name a file"),
        (lambda r: r.table("../t", "", ["a"], [[1.0]]), "cannot name"),
        (lambda r: r.printed_table(1, "", "t", ["1"], ["a"], [["1", "2"]], [[1.0]]), "1 rows of 1"),
        (lambda r: r.table("t", "", ["a", "b"], [[1.0]]), "needs 2 cells"),
    ],
)
def test_an_authors_mistake_is_refused(report, mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(report)


@given(st.floats(1e-200, 1e200), st.integers(2, 10), st.floats(-1e-10, 1e-10))
def test_rounding_is_forgiven_and_a_change_is_not(value, digits, noise):
    stored = float(shown(value * (1 + noise), digits))
    assert same_number(stored, value, digits)
    assert not same_number(stored * (1 + max(1e-7, 2 * 10 ** (1 - digits))), value, digits)
    assert not same_number(-stored, value, digits)


@pytest.mark.parametrize(
    "stored, fresh, same",
    [
        ("is 0.0715.", "is 0.0716.", True),
        ("is 1.1e-05", "is 1.09e-05", True),
        ("is 0.0715.", "is 0.0717.", False),
        ("is 0.0715", "is -0.0715", False),
        ("h = 0.001", "h = 0.002", False),
        ("Theorem 4.2", "Theorem 4.3", False),
        ("step 100", "step 101", False),
        ("1.25 holds", "1.25 fails", False),
    ],
)
def test_prose_may_differ_in_a_last_digit_alone(stored, fresh, same):
    assert same_text(stored, fresh) == same


def test_a_scheme_keeps_its_colour_and_others_take_free_ones():
    curves = [Curve([], [], "S"), Curve([], [], "matrix-2"), Curve([], [], "exact", "reference"), Curve([], [], "I")]
    colours = Panel("x", "y", curves).colours()
    assert colours[1:3] == [COLOURS["matrix-2"], "black"]
    assert len(set(colours)) == 4


@pytest.mark.parametrize("style, line", [("o", ""), (".-", "-"), ("s--", "--"), ("D-.", "-."), (f"{ANY_MARKER}:", ":")])
def test_a_scheme_keeps_its_marker_and_others_take_free_ones(report, style, line):
    curves = [Curve([], [], "mine", style=ANY_MARKER), Curve([], [], "euler", style=style)]
    curves += [Curve([], [], "conte-10", style="x"), Curve([], [], "euler", style="-.")]
    (panel,) = report.figure(1, "Caption.", Panel("x", "y", curves)).panels
    assert panel.styles() == [("s", ""), ("x", line), ("o", ""), ("", "-.")]


def test_what_claims_share_is_printed_once_and_nothing_is_lost(report):
    for k in range(3):
        note = f"The same reason. Reason {k}."
        report.theorem(f"c{k}", "Theorem 1", f"Part {k}.", General("proved"), note=note, quote="a b c d e f g")
    text = page(report)
    for words in ("The same reason.", "Proved symbolically", "a b c d e f g", "Reason 0.", "Reason 1.", "Reason 2."):
        assert text.count(words) == 1
    assert "| Theorem 1: the same words | Part 2. | reproduced, *proved* | Reason 2. (note 1) |" in text
    assert "- Note 1: The same reason." in text


def test_plain_text_stays_plain():
    assert escaped("E* and I* < 1, <b>, x_1") == r"E\* and I\* < 1, \<b>, x_1"
    assert slug("Table 2: h = 0.25, (51)") == "table-2-h-0.25-51"


def test_text_stays_text_in_a_page_and_in_a_csv_file(report):
    report.about("<script>", "[a](b)", "*toys*")
    report.holds(*ABOUT, True, note="a | b\nc", quote="<img src=x>")
    table = report.table("t", "Caption.", ["=a", "b"], [["@sum", -1.5e-7], ["-2+3", "-0.5"]])
    assert table.csv() == "'=a,b\n'@sum,-1.5e-07\n'-2+3,-0.5\n"
    assert not re.search(r"(?<!\\)(<script|<img|\]\(b|\*toys)", page(report))
    assert r"| a \| b c |" in page(report)


def test_the_order_of_a_page(report):
    report.about("Authors", "Title", "toys", citation="A journal.", read="a preprint")
    report.section("Runs")
    kinds = ("misprint", "figure", "theorem", "number")
    for kind in kinds:
        report.finding(f"A wrong {kind}.", report.holds(kind, "Section 1", "So.", False, note="No."), kind=kind)
    report.finding("A good one.", report.holds(*ABOUT, True, note="Yes."), kind="figure")
    report.figure(1, "Caption.", Panel("t", "y"))
    report.scheme("euler", "scheme (3)", "y_{n+1} = y_n")
    text = page(report)
    landmarks = ["A journal.", "We read a preprint. The authors have not been asked.", "1. A good one."]
    landmarks += ["2. A wrong theorem", "3. A wrong number", "4. A wrong figure", "Misprints in our copy"]
    landmarks += ["5. A wrong misprint", "y_{n+1} = y_n", "![Figure 1]", "## Claims", "### Finding 5", "| So. |"]
    places = [text.rindex(words) if words == "| So. |" else text.index(words) for words in landmarks]
    assert places == sorted(places)
    assert text.index("| So. |") > text.index("## Claims")
