"""flow(a, b), against exact integrals."""

import numpy as np
import pytest

from nsfd_core import InputError, Model, load_model
from nsfd_core.fitting.observe import read_columns
from nsfd_core.fitting.runs import choose_runs


def counting(model, text, method="auto", h=None):
    return choose_runs(model, read_columns(model.system, [("x", text)]).every.tallies, 0.0, method, h, None)


def passed(model, text, times, method="auto", h=None):
    runs = counting(model, text, method, h)
    return runs.outputs(model.values[None], np.array(times, dtype=float), rough=False)[0, -1]


@pytest.mark.parametrize(("method", "h"), [("auto", None), ("rk4", 0.02)])
@pytest.mark.parametrize("form", [{"flows": ["A -> B : A"]}, {"equations": {"A": "-A", "B": "A"}}])
def test_small_counts_after_a_large_total_keep_their_digits(form, method, h):
    times = np.array([0, 0.7, 30, 100, 100.001, 200])
    exact = -1e9 * np.exp(-times[:-1]) * np.expm1(-np.diff(times))
    counts = passed(Model(**form, initial={"A": 1e9, "B": 0}), "flow(A, B)", times, method, h)
    np.testing.assert_allclose(counts, [0, *exact], rtol=1e-4)


@pytest.mark.parametrize(("method", "h"), [("mprk43", None), ("rk4", 0.05)])
@pytest.mark.parametrize(("text", "rate"), [("flow(0, A)", 13), ("flow(A, B)", 3 + 2 / 2), ("flow(A, 0)", 8)])
def test_inflows_outflows_and_coefficients(text, rate, method, h):
    flows = ["-> A : 13", "A -> B : 3*A", "2 A -> B : A^2", "A -> : 8*A"]  # A stays at 1
    assert passed(Model(flows, initial={"A": 1, "B": 0}), text, [1, 3], method, h) == pytest.approx([rate, 2 * rate])


def test_a_flow_that_empties_its_source_counts_only_what_was_there(examples):
    doses = load_model(examples / "doses.toml")
    assert passed(doses, "flow(S, V)", [20, 40, 50]) == pytest.approx([600, 400, 0], abs=1e-3)
    assert passed(doses, "flow(S, V)", [20, 40, 50], "nsfd", 0.1) == pytest.approx([600, 400, 0], abs=1e-9)
    with pytest.raises(InputError, match="does not stop when its source is empty"):
        passed(doses, "flow(S, V)", [20], "matrix-1", 0.1)


@pytest.mark.parametrize("method", ["matrix-3", "mickens-washington"])
def test_schemes_that_take_no_counter_converge_to_the_adaptive_count(method):
    rsv, times = load_model("rsv"), [0.25, 0.5]
    errors = [passed(rsv, "flow(S, I)", times, method, h) / passed(rsv, "flow(S, I)", times) - 1 for h in (2e-4, 1e-4)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_a_repeated_batch_gives_the_bits_of_single_runs(school):
    runs, times = counting(school, "flow(S, I)"), np.arange(1.0, 9)
    for inputs in school.values * np.random.default_rng(0).uniform(0.5, 2, (3, 5, 6)):
        alone = [runs.outputs(row[None], times, rough=False)[0] for row in inputs]
        np.testing.assert_array_equal(runs.outputs(inputs, times, rough=False), alone)
    assert runs.repeats


def test_a_member_that_fails_leaves_the_others():
    event = {"at": 0, "every": "gap", "set": {"X": "X"}}
    model = Model(["-> X : k*X^2"], initial={"X": 1}, parameters={"k": 0, "gap": 5}, events=[event])
    runs = choose_runs(model, (), 0.0, "auto", None, None)
    found = runs.outputs(np.array([[0.25, 5, 1], [1, 5, 1], [0.25, 0, 1]]), np.array([0.5, 2]), rough=False)
    np.testing.assert_allclose(found[:, 0], [[8 / 7, 2], [np.nan] * 2, [np.nan] * 2], rtol=1e-5)
