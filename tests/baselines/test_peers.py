import math
import sys

import numpy as np
import pytest
from scipy.integrate import odeint

from baselines.peers import race, report, solvers
from baselines.peers.workloads import WORKLOADS, robertson, sir_ensemble
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import evaluate


@pytest.mark.parametrize("key", WORKLOADS)
def test_the_peers_get_the_equations_of_the_model(key):
    work = WORKLOADS[key]()
    system, y, p = work.model.system, np.random.default_rng(0).uniform(0.1, 1, len(work.y0)), work.p[-1]
    right = evaluate(system.rhs, dict(zip((TIME, *system.y, *system.p), (0.3, *y, *p), strict=True)))
    dy = np.empty_like(y)
    work.equations(math)(dy, 0.3, y, p)
    np.testing.assert_allclose(dy, right, rtol=1e-12)
    if work.on_arrays:
        np.testing.assert_allclose(work.on_arrays(y, p, np), right, rtol=1e-12)
    if work.jacobian:
        f = work.stacked()
        columns = [(f(0, y + step) - f(0, y - step)) / 0.02 for step in 0.01 * np.eye(len(y))]
        np.testing.assert_allclose(work.jacobian(0, y, p), np.transpose(columns), rtol=1e-6, atol=1e-6)


def test_the_references_agree_with_other_sources():
    published = [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505]
    np.testing.assert_allclose(robertson().reference[0, :, -1], published, rtol=1e-8)
    work = sir_ensemble(5)
    y = odeint(work.stacked(), np.repeat(work.y0, 5), [0, *work.times], rtol=1e-12, atol=1e-16, tfirst=True)
    assert work.error(y[1:].reshape(-1, 3, 5).T) < 1e-9
    assert work.error(work.reference * 1.01) == pytest.approx(0.01) and work.error(np.nan * work.reference) == np.inf


def test_the_report_shows_a_loss_and_a_missing_peer(monkeypatch, tmp_path):
    work, clock = sir_ensemble(2), [0.0]

    def solver(cost):
        """Its error is 0.99 of its tolerance, and each run advances the clock by cost / tolerance."""

        def prepare(tolerance):
            def job():
                clock[0] += cost / tolerance
                return work.reference * (1 + 0.99 * tolerance)

            return job

        return "math", lambda _: iter([solvers.Entry("only", prepare)])

    def timed(job):
        start = clock[0]
        return job(), clock[0] - start

    monkeypatch.setattr(race, "_timed", timed)
    monkeypatch.setitem(solvers.SOLVERS, "nsfd", solver(4e-6))
    monkeypatch.setitem(solvers.SOLVERS, "CyRK", solver(1e-6))
    monkeypatch.setitem(sys.modules, "heyoka", None)
    standings = race.race(work, ["nsfd", "CyRK", "heyoka"], rounds=1)
    assert standings[0].seconds(1e-3) == pytest.approx(4e-3)
    report.write({work: standings}, tmp_path)
    page = (tmp_path / "README.md").read_text()
    assert "**slower**, at 0.25 of the speed of CyRK at an error of 1e-6" in page and "not compared: heyoka" in page
    assert "b,CyRK,only,0.001,0.00099,0.001," in (tmp_path / "trials.csv").read_text()
