"""libRoadRunner: CVODE on rates that it compiles from SBML."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.solvers.entry import SAMPLE, Entry, atol_text
from baselines.peers.timing import Job
from baselines.peers.workload import Workload

# The values of CVODE's options `stiff`, `jacobian` and `linear_solver` for each method.
_METHODS = {
    "Adams": (False, "difference_quotient", "dense"),
    "BDF, dense": (True, "sparse_difference_quotient", "dense"),
    "BDF, KLU": (True, "sparse_difference_quotient", "klu"),
}


def roadrunner(work: Workload) -> Iterator[Entry]:
    import roadrunner as rr

    rr.Logger.disableLogging()  # CVODE warns at loose tolerances, where the measured error rules it out
    # These features are turned off because they cost time at every load or run.
    rr.Config.setValue(rr.Config.ROADRUNNER_DISABLE_PYTHON_DYNAMIC_PROPERTIES, True)
    rr.Config.setValue(rr.Config.PYTHON_ENABLE_NAMED_MATRIX, False)
    rr.Config.setValue(rr.Config.LOADSBMLOPTIONS_MUTABLE_INITIAL_CONDITIONS, False)
    times = np.union1d(0.0, work.times)
    even = np.allclose(times, np.linspace(*work.span, len(times)), rtol=1e-14, atol=0)
    outputs = {"start": 0.0, "end": times[-1], "points": len(times)} if even else {"times": times.tolist()}

    runner: Any = rr.RoadRunner(work.sbml)
    model = runner.model
    runner.timeCourseSelections = model.getFloatingSpeciesIds()

    @functools.lru_cache(maxsize=1)  # all jobs share one runner, which is reconfigured only when the job changes
    def configure(method: str, ratio: float, rtol: float) -> None:
        settings: dict[str, Any] = dict(zip(("stiff", "jacobian", "linear_solver"), _METHODS[method], strict=True))
        # libRoadRunner scales a scalar atol by each initial value. A list is used as given, as in the other solvers.
        settings |= {"relative_tolerance": rtol, "absolute_tolerance": [ratio * rtol] * len(work.y0)}
        for name, value in (settings | {"maximum_num_steps": work.max_steps}).items():
            runner.integrator.setValue(name, value)

    def run(p: Array) -> Array:
        model.setGlobalParameterValues(p)
        model.setFloatingSpeciesAmounts(work.y0)
        return runner.simulate(**outputs)

    def prepare(method: str, ratio: float, rtol: float) -> Job:
        def job() -> list[Array]:
            configure(method, ratio, rtol)
            return [run(p) for p in work.p[:SAMPLE]]

        return job

    methods = ["BDF, KLU"] if work.tridiagonal else ["BDF, KLU" if work.jacobian else "Adams", "BDF, dense"]
    for method in methods:
        for ratio in work.atol_ratios:
            yield Entry(f"{method}, {atol_text(ratio)}", functools.partial(prepare, method, ratio), work.from_rows)
