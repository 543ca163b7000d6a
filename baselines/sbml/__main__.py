"""Run the SBML Test Suite's cases in FOLDER, and count the outcomes.

If FOLDER has no such cases, compare nsfd with libRoadRunner on each SBML file in it.
"""

from __future__ import annotations

import argparse
import collections
import contextlib
import importlib.util
import math
import re
import statistics
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from tabulate import tabulate

from baselines.sbml.cases import case_files, judge_case
from baselines.sbml.isolation import Worker
from baselines.sbml.models import judge_model
from nsfd_core import InputError
from nsfd_core.cli.common import guarded
from nsfd_core.model.files import is_sbml

Outcomes = Mapping[str, Mapping[Path, str]]  # for each solver, the outcome on each file
_FEATURES = {  # the constructs of SBML by which the outcomes are counted, each with the pattern that finds it
    "reactions": r"<reaction\b",
    "assignment rules": r"<assignmentRule\b",
    "rate rules": r"<rateRule\b",
    "initial assignments": r"<initialAssignment\b",
    "function definitions": r"<functionDefinition\b",
    "changing compartments": r'<compartment\b[^>]*constant="false"',
    "conversion factors": r"conversionFactor=",
    "stoichiometries by id or math": r"<stoichiometryMath\b|<speciesReference\b[^>]*\sid=",
    "events": r"<event\b",
    "event delays": r"<delay\b",
    "event priorities": r"<priority\b",
    "rateOf": r"symbols/rateOf",
    "submodels": r":submodel\b",
    "algebraic rules": r"<algebraicRule\b",
    "delay()": r"symbols/delay",
    "fast reactions": r'fast="true"',
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m baselines.sbml", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="run only files whose names contain one of these")
    add("--level", default="", metavar="l2v4", help="the cases' SBML level (default: the newest of each)")
    add("--converted", action="store_true", help="also run each case after converting it to a TOML file")
    add("--alone", action="store_true", help="run the cases without libRoadRunner")
    add("--race", action="store_true", help="also time the models warm, at equal error")
    add("--seconds", type=float, default=120, help="the time limit for one file (default 120)")
    args = parser.parse_args(argv)
    cases = case_files(args.folder, args.level)
    files = [p for p in cases or sorted(filter(is_sbml, args.folder.glob("*"))) if any(s in p.name for s in args.only)]
    if not files:
        raise InputError(f"{args.folder} has no test case or SBML file to run. Check FOLDER, --only and --level.")
    peer = importlib.util.find_spec("roadrunner") is not None
    if not (cases or peer):
        raise InputError("models are compared with libRoadRunner. Install it, with: pip install libroadrunner")
    with contextlib.closing(Worker(args.seconds)) as worker:
        solvers = ["nsfd", *["converted"] * args.converted, *["libRoadRunner"] * (peer and not args.alone)]
        outcomes = _cases(worker, files, solvers) if cases else _models(worker, files, args.race)
    _tally(files, outcomes, "passed" if cases else "agrees")
    return int(any(outcome in ("wrong", "differs") for outcome in outcomes["nsfd"].values()))


def _cases(worker: Worker, files: Sequence[Path], solvers: Sequence[str]) -> Outcomes:
    outcomes: dict[str, dict[Path, str]] = {solver: {} for solver in solvers}
    for path in files:
        for solver in solvers:
            outcomes[solver][path], details = worker(judge_case, path, solver)
            if solver != "libRoadRunner" and outcomes[solver][path] != "passed":
                print(path.name, solver, f"{outcomes[solver][path]}:", details.removeprefix(f"{path}: "), flush=True)
    return outcomes


def _models(worker: Worker, files: Sequence[Path], race: bool) -> Outcomes:
    outcomes, first_answers, speeds = {}, {}, {}
    for path in files:
        outcomes[path], details = worker(judge_model, path, race)
        if not isinstance(details, str):
            error, first, warm = details
            first_answers[path.name] = first[0] / first[1]
            details = f"error {error:.1e}; first answer {first[0]:.3f} s against {first[1]:.3f}"
            if warm and math.isfinite(warm[0]):
                speeds[path.name] = warm[1] / warm[0]
                details += f"; warm {1e3 * warm[0]:.3f} ms against {1e3 * warm[1]:.3f}"
        print(path.name, f"{outcomes[path]}:", details, flush=True)
    for title, ratios in (("time to the first answer", first_answers), ("warm speed at equal error", speeds)):
        if ratios:
            least, most = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
            print(
                f"\nnsfd's {title}, over libRoadRunner's, on {len(ratios)} models: geometric mean "
                f"{statistics.geometric_mean(ratios.values()):.2f}, from {ratios[least]:.2f} ({least}) "
                f"to {ratios[most]:.2f} ({most})"
            )
    return {"nsfd": outcomes}


def _tally(files: Sequence[Path], outcomes: Outcomes, good: str) -> None:
    counts = [collections.Counter(each.values()) for each in outcomes.values()]
    kinds = sorted({kind for each in counts for kind in each}, key=lambda kind: (kind != good, kind))
    print("\n" + tabulate([[kind, *(each[kind] for each in counts)] for kind in kinds], ["outcome", *outcomes]))
    used = {path: _features_of(path) for path in files}
    groups = {name: [path for path in files if name in used[path]] for name in _FEATURES} | {"all": files}
    rows = [
        [name, len(group), *(sum(each[path] == good for path in group) for each in outcomes.values())]
        for name, group in groups.items()
        if group
    ]
    print("\n" + tabulate(rows, [f"{good}, by feature", "files", *outcomes]))


def _features_of(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8", errors="replace")
    return [name for name, pattern in _FEATURES.items() if re.search(pattern, text)]


if __name__ == "__main__":
    sys.exit(guarded("baselines.sbml", main))
