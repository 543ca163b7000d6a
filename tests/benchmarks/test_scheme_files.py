"""The speed of a scheme file given as implicit differences, against the same scheme given as explicit updates."""

from pathlib import Path

import numpy as np

from nsfd_core import solve

MODELS = Path(__file__).parents[1] / "schemes" / "models"


def test_triangular_differences_against_updates(race, tmp_path):
    updates = tmp_path / "updates.toml"
    updates.write_text('[updates]\nx = "x*(1 + 2*h)/(1 + h + h*y)"\ny = "y*(1 + 2*h*x_next)/(1 + h + h*x_next)"')

    def run(method):
        return lambda: solve(MODELS / "lotka.toml", (0, 1e4), method, h=0.01, t_eval=[10, 1e4]).y

    seconds = race.run({"differences": run(MODELS / "lotka_mickens_scheme.toml"), "updates": run(updates)}, repeats=15)
    np.testing.assert_allclose(*race.results.values(), rtol=1e-6)
    race.ratio("differences / updates", seconds["differences"] / seconds["updates"], at_most=1.5)
