"""The section on global stability that each paper's page has."""

import numpy as np
import pytest

from nsfd_core import load_model, solve

PROVED, FAILS, OPEN = "proved", "does not hold", "left open"
OUTCOMES = {
    "chapwanya": [PROVED, OPEN, PROVED, OPEN, OPEN, PROVED, PROVED, OPEN, FAILS, PROVED],
    "conte": [PROVED, FAILS, FAILS, PROVED, OPEN, OPEN],
    "gonzalez_parra": [PROVED, PROVED, FAILS, FAILS, FAILS, FAILS],
    "khalsaraei": [PROVED, OPEN],
    "mickens_washington": [PROVED, OPEN],
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_each_model_is_proved_and_each_scheme_is_tried(paper, name):
    assert [row[2] for row in paper(name).tables["global-stability"].rows] == OUTCOMES[name]


def test_the_cycle_of_the_fourth_matrix_scheme_shows_in_a_plain_run(paper):
    assert "At h = 10" in paper("gonzalez_parra").tables["global-stability"].rows[-1][3]
    late = solve(load_model("whooping-cough"), (0, 100_000), "matrix-4", h=10)["S"][-4:]
    assert late[:2] == pytest.approx(late[2:]) and np.ptp(late) > 0.1
