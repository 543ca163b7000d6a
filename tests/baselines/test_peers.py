import math
import os
import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp

from baselines import release
from baselines.peers import race, report, solvers, timing
from baselines.peers.fresh import in_fresh_process
from baselines.peers.solvers.entry import Entry, Solver
from baselines.peers.timing import Series
from baselines.peers.workloads import WORKLOADS, fisher_wave, reaction_network, robertson, sir_ensemble
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import evaluate

SMALL = WORKLOADS | {"f": lambda: fisher_wave(40)}


def sbml_rhs(text, values):
    """Each species' rate of change, read from the document."""

    def value(node):
        kind = node.tag.partition("}")[2]
        if kind != "apply":
            return float(node.text) if kind == "cn" else values[node.text]
        operator = {"plus": sum, "times": math.prod, "cos": lambda x: math.cos(*x)}[node[0].tag.partition("}")[2]]
        return operator([value(operand) for operand in node[1:]])

    model = ElementTree.fromstring(text)
    derivatives = {species.get("id"): 0.0 for species in model.iterfind(".//{*}species")}
    for reaction in model.iterfind(".//{*}reaction"):
        rate = value(reaction.find(".//{*}math")[0])
        for side, sign in (("Reactants", -1), ("Products", 1)):
            for part in reaction.iterfind(f"{{*}}listOf{side}/*"):
                derivatives[part.get("species")] += sign * float(part.get("stoichiometry")) * rate
    return list(derivatives.values())


@pytest.mark.parametrize("key", SMALL)
def test_the_peers_get_the_equations_of_the_model(key):
    work = SMALL[key]()
    system, y, p = work.model.system, np.random.default_rng(0).uniform(0.1, 1, len(work.y0)), work.p[-1]
    right = evaluate(system.rhs, dict(zip((TIME, *system.y, *system.p), (0.3, *y, *p), strict=True)))
    dy = np.empty_like(y)
    work.equations(math)(dy, 0.3, y, p)
    values = {"t": 0.3} | {f"{letter}{k}": x for letter, xs in (("y", y), ("p", p)) for k, x in enumerate(xs)}
    for derivatives in (dy, work.rhs()(0.3, y, p), sbml_rhs(work.sbml, values)):
        np.testing.assert_allclose(derivatives, right, rtol=1e-11)
    if work.jacobian:
        f, matrix = work.stacked(), work.jacobian(0, y, p)
        if work.tridiagonal:
            matrix = np.diag(matrix[0, 1:], 1) + np.diag(matrix[1]) + np.diag(matrix[2, :-1], -1)
        columns = [(f(0, y + step) - f(0, y - step)) / 0.02 for step in 0.01 * np.eye(len(y))]
        np.testing.assert_allclose(matrix, np.transpose(columns), rtol=1e-6, atol=1e-6)


def test_the_network_is_as_the_page_describes_it():
    work = reaction_network()
    rates = np.abs(np.linalg.eigvals(work.jacobian(0, work.reference[0, :, 100], work.p[0])))
    assert (len(work.y0), work.p.size, sum(rates < 1e-8)) == (50, 68, 16) and rates.max() > 1e5


def test_the_references_agree_with_other_sources():
    published = [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505]
    np.testing.assert_allclose(robertson().reference[0, :, -1], published, rtol=1e-8)
    for work in (reaction_network(), fisher_wave(40)):
        run = solve_ivp(work.stacked(), work.span, work.y0, "Radau", work.times, rtol=1e-8, atol=1e-10)
        assert work.error(run.y[None]) < 1e-7
    work = sir_ensemble(5)
    y = odeint(work.stacked(), np.repeat(work.y0, 5), [0, *work.times], rtol=1e-12, atol=1e-16, tfirst=True)
    assert work.error(y[1:].reshape(-1, 3, 5).T) < 1e-9
    assert work.error(work.reference * 1.01) == pytest.approx(0.01) and work.error(np.nan * work.reference) == np.inf


def test_a_late_compile_is_told_from_slow_runs_and_jitter():
    series = Series([0.05, *[0.01] * 20, 0.4, *[0.001] * 10, 0.004, *[0.001] * 68], build_seconds=0.02)
    assert series.compiling_calls == {0: 0.05, 21: 0.4} and series.warm == 0.001
    assert series.setup == pytest.approx(0.02 + 0.049 + 0.399)
    assert [series.total(count) for count in (1, 10, 1000)] == pytest.approx([0.07, 0.16, 0.67 + 0.003 + 0.978])
    assert series.measured(100) and not series.measured(1000)
    assert Series([0.1, 5, 3, *[0.001] * 5]).compile_seconds == 8.1
    sampled = Series([1.1, 0.1, 0.1, 0.1, 0.1], scale=200)
    assert sampled.total(1) == pytest.approx(21) and not sampled.measured(1)


def test_compiling_calls_do_not_count_towards_settling(monkeypatch):
    calls = iter([0.25, 8.0, *[0.125] * 100])
    monkeypatch.setattr(timing, "timed", lambda job: (None, next(calls)))
    assert timing.settle(lambda: None, 1.5) == [0.25, 8.0, *[0.125] * 12]


def test_a_fresh_process_has_its_own_cache_and_the_library_asked_for(tmp_path):
    assert in_fresh_process(os.getenv, "NSFD_CACHE_DIR") not in (None, os.environ["NSFD_CACHE_DIR"])
    with pytest.raises(RuntimeError, match="not the library in"):
        in_fresh_process(os.getpid, library=tmp_path)


def test_a_release_that_git_lacks_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(release, "COMMIT", "no-such-commit")
    with pytest.raises(LookupError, match="release no-such-commit"):
        release.extract(tmp_path)


def test_the_report_shows_a_loss_and_a_missing_peer(monkeypatch, tmp_path):
    work, clock = sir_ensemble(2), [0.0]

    def solver(cost):
        """Its error is 0.99 of its tolerance, and each run advances the clock by cost / tolerance."""

        def prepare(tolerance):
            def job():
                clock[0] += cost / tolerance
                return work.reference * (1 + 0.99 * tolerance)

            return job

        return Solver(("math",), lambda _: iter([Entry("only", prepare)]))

    def timed(job):
        start = clock[0]
        return job(), clock[0] - start

    def new_model(work, name, *_):
        return Series({"nsfd": [0.5, *[0.004] * 20], "CyRK": [2, *[0.001] * 20]}[name]), work.reference

    monkeypatch.setattr(race, "timed", timed)
    monkeypatch.setattr(race, "new_model", new_model)
    monkeypatch.setitem(solvers.SOLVERS, "nsfd", solver(4e-6))
    monkeypatch.setitem(solvers.SOLVERS, "CyRK", solver(1e-6))
    monkeypatch.setitem(sys.modules, "heyoka", None)
    by_solver = race.race(work, ["nsfd", "CyRK", "heyoka"], rounds=1)
    assert by_solver[0].seconds(1e-3) == pytest.approx(4e-3)
    report.write({work: pickle.loads(pickle.dumps(by_solver))}, tmp_path)
    page = (tmp_path / "README.md").read_text()
    assert "**slower**, at 0.25 of the speed of CyRK at an error of 1e-6" in page and "not compared: heyoka" in page
    assert "b,CyRK,only,0.001,0.00099,0.001," in (tmp_path / "trials.csv").read_text()
    rows = [[cell.strip() for cell in line.split("|")[2:-1]] for line in page.splitlines()]
    assert ["nsfd", "**0.5**", "**0.536**", "***0.896***", "*4.5*", "*40.5*", "*400*"] in rows
    assert ["CyRK", "2", "2.01", "*2.1*", "***3***", "***12***", "***102***"] in rows
