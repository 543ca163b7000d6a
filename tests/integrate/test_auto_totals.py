"""The warning for a conserved total that a method does not keep."""

import math

import pytest

from nsfd_core import NsfdWarning, solve

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")


def test_a_total_that_only_a_reaction_keeps(examples):
    with pytest.warns(NsfdWarning, match="conserves .* but mprk22 does not"):
        solve(examples / "enzyme.toml", (0, 100), "mprk22", h=10)
    S, E, C, P = solve(examples / "enzyme.toml", (0, 100)).y
    assert S + C + P == pytest.approx(301, rel=1e-14) and E + C == pytest.approx(100, rel=1e-14)


def test_a_population_that_starts_at_its_equilibrium_size():
    with pytest.warns(NsfdWarning, match=r"conserves S \+ I \+ R, but matrix-3 does not: it goes from 1 to 0.9"):
        solve("whooping-cough", (0, 50), "matrix-3", h=0.01)
    for method, h in (("nsfd", 0.01), ("auto", None), ("mprk43", None)):
        assert solve("whooping-cough", (0, 2), method, h=h).y.sum(axis=0) == pytest.approx(1, rel=1e-6)


def test_a_population_away_from_its_equilibrium_size_is_not_checked():
    total = solve("whooping-cough", (0, 5), "rk4", h=0.001, initial={"R": 0.5}).y[:, -1].sum()
    assert total == pytest.approx(1 - 0.253 * math.exp(-0.04 * 5))
