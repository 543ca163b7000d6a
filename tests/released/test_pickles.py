import math
import pickle
from pathlib import Path

import pytest

from nsfd_core import solve


def test_results_that_the_release_pickled_still_load():
    saved = pickle.loads(Path(__file__).with_name("results.pickle").read_bytes())
    assert saved["solution"]["rate"] == pytest.approx([0.5 / math.e])
    assert solve(saved["solution"].model, (0, 6), parameters={"k": 1})["B"][-1] == pytest.approx(
        2 * (math.exp(-5) - math.exp(-6)), rel=1e-5
    )
    assert saved["sweep"]["A"][:, 0] == pytest.approx([1 / math.e, 2 / math.e**2], rel=1e-5)
    assert saved["sweep"].initial["A"].tolist() == [1, 2]
    assert str(saved["audit"]) == saved["text"] and not saved["audit"].passed
