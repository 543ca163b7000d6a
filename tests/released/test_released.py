"""Today's results against those that release 74db6c2 gave. `record.py` made the data."""

from pathlib import Path

import numpy as np
import pytest

from tests.released import runs

HERE = Path(__file__).parent
ROUNDING = 1e-10


@pytest.fixture(scope="module")
def released():
    with np.load(HERE / "trajectories.npz") as arrays:
        return dict(arrays)


def gap(y, right):
    """The largest difference, as a share of each state's peak."""
    assert y.shape == right.shape
    return (np.abs(y - right) / np.abs(right).max(axis=-1, keepdims=True)).max()


@pytest.mark.parametrize(("name", "scheme"), runs.FIXED)
def test_fixed_steps_agree_to_rounding(released, name, scheme):
    assert gap(runs.fixed(name, scheme), released[f"fixed {name} {scheme}"]) < ROUNDING


@pytest.mark.parametrize("method", runs.ADAPTIVE)
@pytest.mark.parametrize("name", runs.ENDS)
def test_chosen_steps_are_as_accurate(released, name, method):
    """The steps may differ, so both runs are compared with the release's at rtol 1e-11."""
    rtol, right = runs.ADAPTIVE[method], released[f"tight {name}"]
    then = gap(released[f"adaptive {name} {method}"], right)
    assert gap(runs.run(name, method, rtol=rtol), right) < 3 * then + 10 * rtol


@pytest.mark.parametrize(("method", "bound"), [("auto", 1e-7), ("nsfd", ROUNDING)])
def test_a_sweep_agrees(released, method, bound):
    assert gap(runs.swept(method), released[f"sweep {method}"]) < bound


def test_a_fit_agrees(released):
    found = runs.fitted()
    np.testing.assert_allclose(found["estimates"], released["fit estimates"], rtol=1e-4)
    np.testing.assert_allclose(found["intervals"], released["fit intervals"], rtol=1e-3)


def test_the_file_of_a_sweep_keeps_its_form_and_values(nsfd, tmp_path):
    assert nsfd(*runs.SWEEP_COMMAND.split(), "--out", tmp_path / "sweep.npz").status == 0
    with np.load(tmp_path / "sweep.npz") as now, np.load(HERE / "sweep.npz") as then:
        forms = [{key: (array.shape, array.dtype) for key, array in file.items()} for file in (now, then)]
        assert forms[0] == forms[1]
        assert gap(now["y"], then["y"]) < 1e-7
        for key in set(then) - {"y"}:
            np.testing.assert_array_equal(now[key], then[key], err_msg=key)
