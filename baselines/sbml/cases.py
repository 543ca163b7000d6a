"""Reads and runs a case of the SBML Test Suite, which gives the expected results and their tolerances."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from baselines.loops import Array
from nsfd_core import load_model, solve
from nsfd_core.model.sbml.contents import read_contents
from nsfd_core.model.sbml.document import flat_document
from nsfd_core.model.sbml.screening import screened


class Case(NamedTuple):
    path: Path
    times: Array
    variables: list[str]
    amounts: list[str]
    concentrations: list[str]
    expected: Array  # variables × times
    absolute: float
    relative: float

    def passes(self, found: Array, k: int) -> bool:
        return bool(np.isclose(found, self.expected[k], self.relative, self.absolute, equal_nan=True).all())


def case_files(folder: Path, level: str = "") -> list[Path]:
    """One SBML file for each time-course case: the file of this `level`, such as "l2v4", or else the newest."""
    settings = [path for path in sorted(folder.glob("**/*-settings.txt")) if _settings(path).get("duration")]
    found = (sorted(path.parent.glob(f"*-sbml-{level or 'l?v?'}.xml")) for path in settings)
    return [versions[-1] for versions in found if versions]


def _settings(path: Path) -> dict[str, str]:
    return {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in path.read_text().splitlines())}


def read_case(path: Path) -> Case:
    number = path.name.partition("-")[0]
    given = _settings(path.with_name(f"{number}-settings.txt"))
    names = (given[key].replace(",", " ").split() for key in ("variables", "amount", "concentration"))
    rows = [line.split(",") for line in path.with_name(f"{number}-results.csv").read_text().strip().splitlines()[1:]]
    times = float(given["start"]) + np.linspace(0, float(given["duration"]), int(given["steps"]) + 1)
    variables, amounts, concentrations = names
    expected = np.array([[float(cell) for cell in row[1 : len(variables) + 1]] for row in rows]).T
    tolerances = float(given["absolute"]), float(given["relative"])
    return Case(path, times, variables, amounts, concentrations, expected, *tolerances)


def by_nsfd(case: Case, converted: bool = False) -> Array:
    """nsfd's values of the case's variables, at default settings.

    If `converted`, the model is saved as TOML and reloaded.
    """
    model = load_model(case.path)
    renamed = model.system.imported.renamed if converted and model.system.imported else {}
    if converted:
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder, "model.toml"))
            model = load_model(Path(folder, "model.toml"))
    run = solve(model, (0, case.times[-1]), t_eval=case.times)
    document = flat_document(screened(str(case.path)))
    variables = read_contents(document.getModel()).variables

    def column(name: str) -> Array:
        variable, values = variables[name], run[renamed.get(name, name)]
        if variable.kind != "species" or variable.per_size == (name in case.concentrations):
            return values
        size = run[renamed.get(variable.compartment, variable.compartment)]
        return values * size if variable.per_size else values / size

    return np.array([column(name) for name in case.variables])


def by_roadrunner(case: Case) -> Array:
    import roadrunner

    runner = roadrunner.RoadRunner(str(case.path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.timeCourseSelections = [f"[{name}]" if name in case.concentrations else name for name in case.variables]
    if case.times[0] > 0:
        runner.simulate(0, case.times[0], 2)
    return np.array(runner.simulate(case.times[0], case.times[-1], len(case.times))).T


def judge_case(path: Path, solver: str) -> tuple[str, str]:
    """Run one case. Returns "passed", or "wrong" with the variables that miss the tolerance."""
    case = read_case(path)
    found = by_roadrunner(case) if solver == "libRoadRunner" else by_nsfd(case, solver == "converted")
    wrong = [name for k, name in enumerate(case.variables) if not case.passes(found[k], k)]
    return ("wrong", f"in {', '.join(wrong)}") if wrong else ("passed", "")
