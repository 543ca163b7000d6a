import bisect
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nsfd_core import load_model


@pytest.fixture(scope="session")
def models(examples):
    paths = [*(Path(__file__).parent / "models").glob("*.toml"), examples / "incubation.toml"]
    return {path.stem: load_model(path) for path in paths}


@pytest.fixture(scope="session")
def by_steps():
    """The method of steps with SciPy. `rates(t, y, past)` reads `past(delay)`; `stride` divides every breakpoint."""

    def solution(rates, start, history, stride, times, method="DOP853"):
        edges, pieces, y = stride * np.arange(np.ceil(times[-1] / stride) + 1), [], start
        tolerances = {"rtol": 1e-12, "atol": 1e-60 if method == "DOP853" else 1e-14}

        def at(time, middle):
            return history(time) if middle < 0 else pieces[bisect.bisect(edges, middle) - 1](time)

        for low, high in zip(edges, edges[1:], strict=False):
            middle = (low + high) / 2

            def right(t, y, middle=middle):
                return rates(t, y, lambda delay: at(t - delay, middle - delay))

            run = solve_ivp(right, (low, high), y, method, dense_output=True, first_step=1e-4 * stride, **tolerances)
            pieces.append(run.sol)
            y = run.y[:, -1]
        return np.array([at(t, min(t, edges[-1] - stride / 2)) for t in times]).T

    return solution
