"""Asking for many output times must not slow down the solution of a stiff model."""

import dataclasses

import numpy as np

from baselines.peers.timing import settle
from baselines.peers.workloads import reaction_network
from nsfd_core import solve


def test_ten_thousand_outputs_against_ten(race):
    work = dataclasses.replace(reaction_network(), times=np.linspace(0, 150, 10_001)[1:])
    entrants = {
        "many": lambda: solve(work.model, work.span, t_eval=work.times).y,
        "few": lambda: solve(work.model, work.span, t_eval=work.times[999::1000]).y,
    }
    settle(entrants["few"]), settle(entrants["many"])
    best = race.run(entrants, repeats=25)
    assert work.error(race.results["many"][None]) < 1e-5
    np.testing.assert_allclose(race.results["few"], race.results["many"][:, 999::1000], rtol=1e-4)
    race.ratio("10 outputs (ms)", 1e3 * best["few"])
    race.ratio("10,000 outputs / 10", best["many"] / best["few"], at_most=3)
