"""A model without known results: whether nsfd and libRoadRunner agree on it, and how long each takes."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.timing import settle, timed
from nsfd_core import Model, SolveError, load_model, solve
from nsfd_core.model.sbml.contents import read_contents
from nsfd_core.model.sbml.document import flat_document, library
from nsfd_core.model.sbml.screening import screened

TIMES = np.linspace(0, 100, 101)
AGREEMENT, TIMED_AT_ERROR = 1e-3, 1e-5  # both are errors relative to each variable's peak
_NEGLIGIBLE = 1e-12  # a variable's peak is negligible below this fraction of min(1, the model's largest peak)
_TOLERANCES = [10.0**-k for k in range(3, 11)]


def relative_error(found: Array, reference: Array) -> float:
    """The largest error relative to each variable's peak.

    A negligible peak is replaced by a small floor, since libRoadRunner gives such a variable no correct digits.
    """
    peaks = abs(reference).max(1, keepdims=True)
    scale = np.maximum(peaks, _NEGLIGIBLE * min(1.0, peaks.max() or 1.0))
    return float(np.nan_to_num(abs(found - reference) / scale, nan=math.inf).max())


class Pair:
    """One SBML file, loaded by nsfd and by libRoadRunner.

    `first` holds their seconds from the file to a first solution.
    """

    def __init__(self, path: Path) -> None:
        import roadrunner

        def ours() -> None:
            self.model = load_model(path)
            solve(self.model, (0, TIMES[-1]), t_eval=TIMES)

        def theirs() -> None:
            self.runner = roadrunner.RoadRunner(str(path))
            self.runner.integrator.maximum_num_steps = 1_000_000
            with contextlib.suppress(RuntimeError):  # tighter tolerances may still succeed
                self.runner.simulate(0, TIMES[-1], len(TIMES))

        self.first = timed(ours)[1], timed(theirs)[1]
        document = flat_document(screened(str(path)))
        variables = read_contents(document.getModel()).variables
        moving = {n: v for n, v in variables.items() if v.kind == "species" or v.rate or v.assigned}
        moving = moving or {name: variable for name, variable in variables.items() if variable.rule}
        self.names = list(moving)
        self.selections = [f"[{name}]" if variable.per_size else name for name, variable in moving.items()]

    def by_nsfd(self, rtol: float | None = None) -> Array:
        run = solve(self.model, (0, TIMES[-1]), t_eval=TIMES, rtol=rtol)
        return np.array([run[name] for name in self.names])

    def by_roadrunner(self, rtol: float = 1e-11, atol: float = 1e-20) -> Array:
        self.runner.resetAll()
        self.runner.integrator.relative_tolerance, self.runner.integrator.absolute_tolerance = rtol, atol
        self.runner.timeCourseSelections = self.selections
        return np.array(self.runner.simulate(0, TIMES[-1], len(TIMES))).T

    def reference(self) -> Array:
        for atol in (1e-20, 1e-16):
            with contextlib.suppress(RuntimeError):
                return self.by_roadrunner(atol=atol)
        return self.by_roadrunner(atol=1e-12)

    def warm(self, reference: Array) -> tuple[float, float]:
        """The seconds of a warm run of nsfd and of libRoadRunner.

        Each runs at its loosest tolerance that reaches the error TIMED_AT_ERROR. Both times are NaN if either solver
        does not reach that error.
        """

        def loosest(run: Callable[[float], Array]) -> list[float]:
            for rtol in _TOLERANCES:
                with contextlib.suppress(RuntimeError, SolveError):
                    if relative_error(run(rtol), reference) <= TIMED_AT_ERROR:
                        return [rtol]
            return []

        def theirs(rtol: float, atol_ratio: float) -> float:
            self.by_roadrunner(rtol, rtol * atol_ratio)
            return min(self._rerun() for _ in range(5))

        settings = [(r, f) for f in (1, 1e-3, 1e-6) for r in loosest(lambda r, f=f: self.by_roadrunner(r, r * f))]  # type: ignore[misc]
        if not settings or not (our_rtol := loosest(self.by_nsfd)):
            return math.nan, math.nan
        best = min(settings, key=lambda pair: theirs(*pair))

        def ours() -> Any:
            return solve(self.model, (0, TIMES[-1]), t_eval=TIMES, rtol=our_rtol[0])

        settle(ours)
        rounds = [(min(timed(ours)[1] for _ in range(5)), theirs(*best)) for _ in range(3)]
        return min(a for a, _ in rounds), min(b for _, b in rounds)

    def _rerun(self) -> float:
        self.runner.resetAll()
        return timed(lambda: self.runner.simulate(0, TIMES[-1], len(TIMES)))[1]


def judge_model(path: Path, race: bool) -> tuple[str, Any]:
    """Run one model in both solvers. Returns "agrees" or "differs", with the error and the times."""
    _import_both()
    with tempfile.TemporaryDirectory() as os.environ["NSFD_CACHE_DIR"]:
        pair = Pair(path)
        reference = pair.reference()
        error = relative_error(pair.by_nsfd(), reference)
        warm = pair.warm(reference) if race else None
    return "agrees" if error <= AGREEMENT else "differs", (error, pair.first, warm)


@functools.cache
def _import_both() -> None:
    """Load libRoadRunner, libSBML and nsfd's compiler, so that loading them is not timed with the first model."""
    import roadrunner

    library()
    roadrunner.Config.setValue(roadrunner.Config.ROADRUNNER_DISABLE_PYTHON_DYNAMIC_PROPERTIES, True)
    roadrunner.Config.setValue(roadrunner.Config.PYTHON_ENABLE_NAMED_MATRIX, False)
    with tempfile.TemporaryDirectory() as os.environ["NSFD_CACHE_DIR"]:
        solve(Model(["A -> : A"], initial={"A": 1}), (0, 1))
