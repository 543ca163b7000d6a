"""The text of an audit: its summary, its assumptions and its symbols."""

import pytest

from nsfd_core import Model, audit
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.report import Audit

OPEN_SIR = Model(
    ["-> S : mu", "S -> I : S*I", "I -> : mu*I", "S -> : mu*S"], parameters={"mu": 0.05}, initial={"S": 0.7, "I": 0.1}
)


def paragraph(result, start):
    found = [part for part in str(result).split("\n\n") if part.startswith(start)]
    return " ".join(" ".join(found).split())


def made_up(*statuses, details=None, **fields):
    names = ["consistency", "positivity", "stability"]
    checks = {n: Finding(s, "Text.", details=details or {"order": 1}) for n, s in zip(names, statuses, strict=True)}
    return Audit("m", "s", {}, checks, Finding("fails", "Text."), **fields)


def test_the_summary_comes_first_and_says_what_fails_and_at_which_step_size():
    result = audit("michaelis-menten", "euler")
    assert str(result).split("\n\n")[1].splitlines() == [
        "The scheme fails 2 checks: positivity, stability.",
        "  The positivity check fails, for example at the step size h = 200. Smaller steps may fail too.",
        "  The stability check fails: in the scheme, an equilibrium turns unstable at the step size h = 20.",
        "  Observed order: 1.",
        "  Proved, under the assumptions below: consistency, fixed points.",
        "  Does not apply to this model: conservation.",
        "  Parameters: a = 0.1, b = 1.",
    ]


@pytest.mark.parametrize(
    ("statuses", "fields", "verdict"),
    [
        (["proved"] * 3, {}, "The scheme passes every check."),
        (["proved", "proved", "no-counterexample"], {}, "The scheme passes every check, but not all are proved."),
        (["proved", "proved", "not-applicable"], {}, "The scheme passes the checks that were judged."),
        (["proved"] * 3, {"not_judged": ("stability at (u = 0)",)}, "The scheme passes the checks that were judged."),
        (["not-applicable"] * 3, {}, "No check could be judged."),
        (["proved", "fails", "not-applicable"], {}, "The scheme fails 1 check: positivity."),
    ],
)
def test_the_verdict_claims_no_more_than_the_findings(statuses, fields, verdict):
    assert str(made_up(*statuses, **fields)).splitlines()[2] == verdict


def test_a_search_is_never_listed_as_a_proof():
    summary = paragraph(made_up("proved", "no-counterexample", "no-counterexample"), "The scheme")
    assert "Proved, under the assumptions below: consistency. " in summary
    assert summary.endswith("Not proved, but a search found no counterexample: positivity, stability.")


@pytest.mark.parametrize(
    ("details", "line"),
    [
        ({"order": 0.9612}, "Observed order: 0.96."),
        ({"order": None}, "Observed order: not measured."),
        ({"order": None, "exact": True}, "The scheme is exact at the states tried, so it has no order to measure."),
        ({"order": 1, "h": 0.0}, "The stability check fails even at the smallest step size judged."),
    ],
)
def test_the_summary_gives_the_order_and_a_failure_at_every_step_size(details, line):
    assert line in str(made_up("proved", "proved", "fails", details=details))


def test_each_assumption_is_stated_once_with_the_proofs_that_need_it():
    result = audit("rsv", "mickens-washington", assume="b1 <= 1")
    assumed = paragraph(result, "Assumptions")
    assert str(result).count("b1 <= 1") == 1 and assumed.count("I, R, S >= 0") == assumed.count("gamma") == 1
    assert "For consistency: I, R, S > 0." in assumed and "For conservation: S + I + R = 1" in assumed
    assert "Parameters: all positive values of b0, b1" in paragraph(result, "The scheme")


def test_a_check_with_nothing_to_check_does_not_qualify_a_pass():
    summary = paragraph(audit("michaelis-menten", "euler", assume="a*h <= 1"), "The scheme")
    assert summary.startswith("The scheme passes every check that applies. ") and "Not judged" not in summary


def test_a_total_that_is_constant_only_on_a_level_set_is_stated_with_its_condition():
    result = audit(OPEN_SIR, "euler", assume="h <= 1")
    assert result.checks["conservation"].summary == "If S + I = 1 initially, every step keeps it there."
    assert 'never exceeds 1. To leave out larger totals, add --assume "S + I <= 1".' in paragraph(result, "The scheme")
    assert audit(OPEN_SIR, "euler", assume=["h <= 0.9", "S + I <= 1"]).passed


def test_a_failure_for_some_parameters_is_not_stated_for_all():
    summary = paragraph(audit("rsv", "mickens-washington", for_all=True), "The scheme")
    assert "For some parameter values, the positivity check fails" in summary and "--assume" not in summary


def test_the_symbols_that_are_printed_are_defined_and_no_others():
    symbols = paragraph(audit("examples/seir.toml", "nsfd"), "Symbols")
    assert all(f" {name}: " in symbols for name in ("h", "phi", "X_next", "X'")) and "dx" not in symbols
    clash = audit(Model(flows=["A -> : h*A"], parameters={"h": 2}, initial={"A": 1}), "euler")
    assert "h: the step size, except where it names the model's own h." in paragraph(clash, "Symbols")
