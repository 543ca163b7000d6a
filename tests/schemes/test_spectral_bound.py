"""The number q of the pesn schemes on large models, and where it cannot be trusted."""

import numpy as np
import pytest

from nsfd_core import Model, derive, solve, sweep
from nsfd_core.schemes import spectral_bound


def ring(cells):
    space = {"x": [0, cells], "cells": cells, "ends": "periodic", "diffusion": {"u": 1}}
    return Model(["-> u : r*u", "u -> : u^2"], space=space, parameters={"r": 3}, initial={"u": "1 + cos(x)"})


def test_the_sparse_search_finds_the_fastest_mode():
    """At u = r the eigenvalues are -r - 4 sin^2(k/2)."""
    model = ring(120)
    assert spectral_bound.spectral_bound(1, model.system, np.array([model.values]))[0] == pytest.approx(7)


def test_past_the_limit_stability_is_not_claimed(monkeypatch):
    monkeypatch.setattr(spectral_bound, "MOST_STATES", 30)
    model = ring(32)
    with pytest.warns(match="more than 30 states are not searched"):
        solve(model, (0, 0.01), "pesn2", h=0.001)
    with pytest.warns(match="runs slow.*not searched"):
        assert solve(model, (0, 100), "pesn2", h=10).y.min() >= 0
    with pytest.warns(match="not searched"):
        sweep(model, (0, 0.01), "pesn2", h=0.001, parameters={"r": [1, 2]})
    text = " ".join(str(derive(model, "pesn2")).split())
    assert "not guaranteed" in text
    assert "locally stable in the scheme" not in text


def test_an_event_that_sets_a_parameter_is_warned_of():
    events = [{"at": 0.005, "set": {"r": 5}}]
    model = Model(["-> u : r*u", "u -> : u^2"], parameters={"r": 3}, initial={"u": 1}, events=events)
    with pytest.warns(match="events set r"):
        solve(model, (0, 0.01), "pesn1", h=0.001)
