"""Fits whose best time for a switch is the time of a row, where the loss has a kink."""

import numpy as np
import pytest
from scipy import optimize, stats

from nsfd_core import Model, NsfdWarning, fit

DAYS = np.arange(41)
FORMS = {
    "condition": {"let": {"r": "b if t < T else c"}},
    "series": {"series": {"r": {"at": [0, "T"], "values": ["b", "c"]}}},
    "delay": {"let": {"r": "c if shut > 0 else b"}, "events": [{"at": 0, "delay": "T", "set": {"shut": 1}}]},
}


def means(b, c, T, start=20):
    """The exact new cases of each day."""
    edges = np.minimum(DAYS, T), np.maximum(DAYS - T, 0)
    before = start * b / (b - 0.2) * np.expm1((b - 0.2) * edges[0])
    return np.diff(before + start * np.exp((b - 0.2) * T) * c / (c - 0.2) * np.expm1((c - 0.2) * edges[1]))


def fitted(form, counts):
    model = Model(
        ["-> I : r*I", "I -> : 0.2*I"],
        parameters={"b": 0.4, "c": 0.1, "T": 18.5, "shut": 0},
        initial={"I": 20},
        **FORMS[form],
    )
    data, free = {"t": DAYS[1:], "n": counts}, {"b": None, "c": None, "I": None, "T": (5, 35)}
    return fit(model, data, observe={"n": "flow(0, I)"}, free=free, loss="poisson", restarts=0, progress=False)


@pytest.mark.parametrize("form", FORMS)
def test_the_estimates_and_intervals_are_those_of_a_search_without_derivatives(form):
    counts = means(0.45, 0.15, 20).round()
    counts[19:21] += 150, -50

    def least(loss, start):
        def nll(x):
            return -stats.poisson.logpmf(counts, loss(x)).sum()

        return optimize.minimize(nll, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-7}).fun

    found = fitted(form, counts)
    assert found.estimates["T"] == pytest.approx(20, abs=1e-3)
    assert found.loss == pytest.approx(least(lambda x: means(x[0], x[1], 20, x[2]), [0.45, 0.15, 20]), abs=2e-3)
    for b in found.intervals["b"]:
        rise = least(lambda x, b=b: means(b, *x), [0.15, 20.01, 20]) - found.loss
        assert 2 * rise == pytest.approx(3.841, abs=0.03)
    assert found.converged and not found.warnings


def test_a_series_ends_at_its_estimated_time():
    with pytest.warns(NsfdWarning, match=r"series r, at t = 20\.[45]"):
        fitted("series", means(0.45, 0.15, 20.5).round()).predict([45])
