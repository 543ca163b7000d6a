import itertools
import json
import pickle
import time
from pathlib import Path

import pytest

from nsfd_core import Model, analyse
from nsfd_core.analysis.equilibria import elimination
from nsfd_core.equilibria import search
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import parse
from nsfd_core.model.files import catalog_names

EXAMPLES = Path(__file__).parents[2] / "examples"
VACCINATION = Path(__file__).parents[1] / "schemes" / "models" / "vaccination.toml"
SHIPPED = [*catalog_names(), *sorted(p for p in EXAMPLES.glob("*.toml") if "[initial]" in p.read_text("utf-8"))]


@pytest.fixture
def report(nsfd):
    def run(*words):
        done = nsfd("analyse", *words, "--json")
        assert done.status == 0, done.err
        return json.loads(done.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    return run


@pytest.fixture
def text(nsfd):
    return lambda *words: " ".join(nsfd("analyse", *words).out.split())


@pytest.mark.parametrize("source", SHIPPED, ids=lambda source: Path(source).stem)
def test_the_printed_formula_gives_the_printed_number(source):
    result = analyse(source)  # once for both forms, since a large model takes seconds
    found, model = json.loads(json.dumps(result.as_dict(), allow_nan=False)), result.model
    text = " ".join(str(result).split())
    assert all(list(point["state"]) == list(model.states) for point in found["equilibria"])
    if found["r0"] is None:
        assert found["r0_notes"][0] in text
    elif found["r0_formula"] is None:
        assert f"R0 = {found['r0']:.12g}" in text and "No short formula" in text
    else:
        values = model.bindings | {symbol(name): x for name, x in found["next_generation"]["point"].items()}
        assert evaluate([parse(found["r0_formula"], model.system.scope)], values)[0] == pytest.approx(found["r0"])
        assert f"R0 = {found['r0_formula']} = {found['r0']:.12g}" in text


def test_seair(report):
    found = report(EXAMPLES / "seair.toml")
    free, endemic = found["equilibria"]
    assert found["r0"] == pytest.approx(3.426573426573, abs=1e-12) and found["equilibria_complete"]
    assert (free["stable"], endemic["stable"], free["disease_free"]) == (False, True, True)
    right = (291.836734694, 64.378478664, 42.918985776, 59.426287998, 511.726368869)
    assert list(endemic["state"].values()) == pytest.approx(right, abs=1e-9)
    assert found["next_generation"]["F"][0] == pytest.approx([0, 0.3, 0.6])
    assert [row[0] for row in found["next_generation"]["V"]] == pytest.approx([0.22, -0.08, -0.12])
    assert "-> S : Lambda" in found["unpaired"]
    assert report(EXAMPLES / "seair.toml", "--set", "beta=0.0001")["equilibria"][0]["stable"] is True


def test_conserved_totals_and_limits(report):
    totals = report(EXAMPLES / "enzyme.toml")["conserved"]
    assert {entry["total"]: entry["value"] for entry in totals} == {"E + C": 100, "S + C + P": 301}
    assert [law["limit"] for law in report(EXAMPLES / "vector_host.toml")["laws"]] == pytest.approx([1e7, 1e8])
    (total,) = report("whooping-cough", "--set", "mu=0")["conserved"]
    assert total["value"] == 1 and not total["for_all_parameters"]


def test_a_seasonal_model_claims_no_stability(report, text):
    found = report("rsv")
    assert found["depends_on_time"] and found["r0"] == pytest.approx(60 / 36.041)
    verdicts = [(p["stable"], p["stable_in_steady_model"], p["at_all_times"]) for p in found["equilibria"]]
    assert verdicts == [(None, False, True), (None, True, False)]
    assert text("rsv").count("the model with cos(2*pi*(t + phase)) replaced by its mean") == 1
    assert "This is the R0 of the simplified model" in text("rsv")


def test_caveats_are_printed(text):
    closed, covid = text(EXAMPLES / "school.toml"), text("covid-sir")
    assert "continuum of dimension 1" in closed and "depends on the initial totals" in closed
    assert "no disease-free state" in covid and '"S -> I : k" does not stop when S is empty' in covid
    assert "the number is R0^2 = 39.0163." in text(EXAMPLES / "vector_host.toml") and "R0^2" not in closed
    assert "linearisation does not decide" in text(EXAMPLES / "robertson.toml")


def test_running_out_of_work_is_said_and_r0_stands(report, monkeypatch):
    for module in (elimination, search):
        monkeypatch.setattr(module, "WORK", 1)
    found = report("mm-sir")
    assert not found["equilibria_complete"] and len(found["equilibria"]) == 2  # the likeliest starts are always tried
    assert "cut short" in found["equilibria_notes"][0] and found["r0"] == pytest.approx(100 / 1001 / 0.07)


def test_r0_does_not_wait_for_the_equilibria(nsfd, monkeypatch):
    def interrupted(model):
        raise KeyboardInterrupt

    monkeypatch.setattr("nsfd_core.analysis.equilibria.analysis.equilibria", interrupted)
    assert analyse("mm-sir").r0 == pytest.approx(100 / 1001 / 0.07)
    done = nsfd("analyse", "mm-sir")
    assert done.status == 130 and "R0 = " in done.out


def test_the_equilibria_do_not_depend_on_the_clock(monkeypatch):
    model = Model(equations={"x": "8*x*exp(-x/3) - 2*x"}, initial={"x": 1})
    before = [analyse(source).equilibria for source in (model, "mm-sir")]
    for name in ("process_time", "monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, itertools.count(step=1000).__next__)
    assert [analyse(source).equilibria for source in (model, "mm-sir")] == before


def test_an_analysis_can_be_pickled():
    result = analyse("whooping-cough", sensitivity=True)
    assert pickle.loads(pickle.dumps(result)).as_dict() == result.as_dict()


def test_vaccination_for_life(report, text):
    found, words = report(VACCINATION), text(VACCINATION)
    assert (found["r0"], found["r0_long_run"]) == (pytest.approx(3), 0)
    assert "taken at the initial state" in words and "the reproduction number is 0" in words


@pytest.mark.parametrize(
    ("setting", "words"),
    [("N=0", "divides by zero"), ("gamma=-1", "negative rate"), ("R=1e308", "larger units"), ("gama=1", '"gamma"')],
)
def test_bad_values(nsfd, setting, words):
    done = nsfd("analyse", EXAMPLES / "school.toml", "--set", setting)
    assert (done.status, done.out) == (2, "") and words in done.err


def summary(source, **options):
    title, lines, *_ = str(analyse(source, **options)).split("\n\n")
    assert "\n" not in title and lines.startswith("Summary\n") and lines.count("\n") <= 12
    return " ".join(lines.split())


def test_the_report_opens_with_its_answers():
    assert summary(EXAMPLES / "seair.toml") == (
        "Summary R0 = 3.42657, which is above 1: near the disease-free state, an infection grows. "
        "Equilibria: exactly 2 (non-negative). No. 1 (disease-free) is unstable. No. 2 (endemic) is locally stable. "
        "Totals: none is conserved. "
        "Positivity: no flow can make a state negative, provided that no flow has a negative rate."
    )


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("school", {"parameters": {"beta": 0.1}}, "below 1: near the disease-free state, an infection dies out"),
        ("school", {"parameters": {"beta": 0.5, "gamma": 0.5}}, "R0 = 1, which is at or very near the threshold"),
        ("school", {}, "infinitely many (non-negative, with the conserved totals at their initial values)"),
        ("school", {}, "Totals: S + I + R = 763 is conserved."),
        ("seir", {"initial": {"S": 1}}, "Totals: S + E + I + R tends to 1000."),
        ("lockdown", {}, "the simplified model, which is the model without its events. R0: not computed"),
        ("lockdown", {}, "= 1000000 is conserved, between events."),
        ("reinfection", {"parameters": {"beta": 8}}, "So an infection can persist although R0 is below 1."),
        ("reinfection", {}, "Totals: S + E + I + T stays at 25000, because it starts at that value."),
        ("incubation", {}, "With delays, R0 alone may not decide"),
        ("doses", {}, "Positivity: not guaranteed, as a flow continues when its source is empty (S)."),
        ("neuron", {}, "Positivity: does not apply"),
        ("robertson", {}, "No. 1 is of undecided stability."),
        ("fisher", {}, "a search found 2 (non-negative), and may have missed some"),
        ("mackey_glass", {}, "a search found tau = 4.7082 (Hopf point)."),
        ("reinfection", {"sensitivity": True}, "elasticities are +1 for beta, -0.992 for r, -0.77 for mu."),
        ("reinfection", {"vary": {"beta": (6, 10, 5)}}, "a fold at 7.50117, a backward transcritical point at 8.4672."),
        ("reinfection", {"global_stability": True}, "Global stability: not proved, and no counterexample"),
        ("reinfection", {"global_stability": True, "parameters": {"beta": 8}}, "Global stability: refuted"),
        ("seir", {"global_stability": True}, "Global stability: proved"),
    ],
)
def test_the_summary_keeps_the_caveats_of_the_details(source, options, words):
    assert words in summary(EXAMPLES / f"{source}.toml", **options)


@pytest.mark.parametrize("source", ["rsv", VACCINATION])
def test_the_summary_draws_no_conclusion_from_an_r0_that_is_no_threshold(source):
    assert "which is above 1. It may not decide whether an infection dies out" in summary(source)


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        ("S -> I : S*max(I/2, 2*I)", "R0 = 0.5, which is below 1. It may not decide"),
        ("S -> I : (2 if I > 0 else 0.5)*S*I", "R0 = 0.5, which is below 1. It may not decide"),
        ("S -> I : S*min(I/2, 3)", "an infection dies out. Equilibria"),
        ("S -> V : t*S", "with the simplified model's conserved totals at their initial values"),
    ],
)
def test_the_summary_allows_for_rates_that_switch_or_start_at_zero(flow, words):
    flows = ["-> S : 1", "S -> : S", "I -> : I", flow]
    assert words in summary(Model(flows, initial={"S": 1, "I": 1, "V": 0}, infected=["I"]))


def test_the_summary_of_a_stratified_model_is_short():
    flows = ["S[a] -> I[a] : S[a]*sum(I)/100", "I[a] -> R[a] : I[a]"]
    model = Model(flows=flows, strata={"a": 60}, initial={"S[a]": 10, "I[a]": 1, "R[a]": 0}, infected=["I"])
    assert "R0 = 6.6," in summary(model) and "Totals: 60 are constant" in summary(model)
