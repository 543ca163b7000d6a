"""What is done with one file. Each job gives an outcome and its details."""

from __future__ import annotations

import functools
import os
import tempfile
from pathlib import Path
from typing import Any

from baselines.sbml import cases
from baselines.sbml.models import AGREEMENT, Pair, gap


def judge_case(path: Path, solver: str) -> tuple[str, str]:
    case = cases.read_case(path)
    found = cases.by_roadrunner(case) if solver == "libRoadRunner" else cases.by_nsfd(case, solver == "converted")
    wrong = [name for k, name in enumerate(case.variables) if not case.passes(found[k], k)]
    return ("wrong", f"in {', '.join(wrong)}") if wrong else ("passed", "")


def judge_model(path: Path, race: bool) -> tuple[str, Any]:
    _import_both()
    with tempfile.TemporaryDirectory() as os.environ["NSFD_CACHE_DIR"]:
        pair = Pair(path)
        reference = pair.reference()
        error = gap(pair.by_nsfd(), reference)
        warm = pair.warm(reference) if race else None
    return "agrees" if error <= AGREEMENT else "differs", (error, pair.first, warm)


@functools.cache
def _import_both() -> None:
    """So that the first model is not charged for it."""
    import roadrunner

    from nsfd_core import Model, solve
    from nsfd_core.model.sbml.document import library

    library()
    roadrunner.Config.setValue(roadrunner.Config.ROADRUNNER_DISABLE_PYTHON_DYNAMIC_PROPERTIES, True)
    roadrunner.Config.setValue(roadrunner.Config.PYTHON_ENABLE_NAMED_MATRIX, False)
    with tempfile.TemporaryDirectory() as os.environ["NSFD_CACHE_DIR"]:
        solve(Model(["A -> : A"], initial={"A": 1}), (0, 1))
