"""Fits whose derivatives are spoilt by the solver's error at the default tolerance."""

import numpy as np
import pytest

from nsfd_core import Model, NsfdWarning, fit, solve


def test_a_seasonal_fit_in_calendar_years_is_the_fit_from_zero():
    t = np.arange(1, 49) / 12
    clean = solve("rsv", (0, 4), t_eval=t, parameters={"b0": 55, "b1": 0.2})["I"]
    seen = clean * np.exp(np.random.default_rng(1).normal(0, 0.1, 48))
    options = {"observe": {"ill": "I"}, "free": {"b0": (10, 100), "b1": (0, 1)}, "loss": "lognormal"}
    near, far = (fit("rsv", {"year": start + t, "ill": seen}, start=start, **options) for start in (0, 2001))
    assert far.converged and not far.warnings
    assert far.estimates == pytest.approx(near.estimates, rel=1e-5)


def test_a_start_that_is_best_at_zero_ends_on_its_bound():
    model = Model(
        ["S -> E : beta*S*I/1e5", "E -> I : 0.25*E", "I -> R : 0.2*I"],
        parameters={"beta": 0.5},
        initial={"S": 99995, "E": 0, "I": 5, "R": 0},
    )
    cases = [18, 21, 39, 95, None, 466, 929, 1729, 3706, 2926, 3633, 4389, 2055, 1220, 906, 522, 287, 81, 39, 31]
    data = {"day": 7 * np.arange(1, 21), "cases": cases}
    options = {"observe": {"cases": "0.3*flow(E, I)"}, "loss": "lognormal", "restarts": 0}
    with pytest.warns(NsfdWarning, match="I sits on its lower bound"):
        both = fit(model, data, free=["beta", "E", "I"], **options)
    held = fit(model, data, free=["beta", "E"], initial={"E": 20, "I": 0}, **options)
    assert both.converged and both.estimates == pytest.approx(held.estimates | {"I": 0}, rel=1e-4)
