"""python -m baselines.sbml FOLDER: a tally of its cases of the SBML Test Suite, or else of its models."""

from __future__ import annotations

import argparse
import collections
import contextlib
import importlib.util
import math
import statistics
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from tabulate import tabulate

from baselines.sbml.cases import case_files
from baselines.sbml.features import FEATURES, features_of
from baselines.sbml.isolation import Worker
from baselines.sbml.jobs import judge_case, judge_model
from nsfd_core import InputError
from nsfd_core.cli.common import guarded
from nsfd_core.model.files import is_sbml

Outcomes = Mapping[str, Mapping[Path, str]]  # by solver


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m baselines.sbml", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="the files whose names hold one of these")
    add("--level", default="", metavar="l2v4", help="of the cases (default the newest of each)")
    add("--converted", action="store_true", help="also run each case by way of a model file")
    add("--alone", action="store_true", help="run the cases without libRoadRunner")
    add("--race", action="store_true", help="also time the models warm, at equal error")
    add("--seconds", type=float, default=120, help="the limit for one file (default 120)")
    args = parser.parse_args(argv)
    cases = case_files(args.folder, args.level)
    files = [p for p in cases or sorted(filter(is_sbml, args.folder.glob("*"))) if any(s in p.name for s in args.only)]
    if not files:
        raise InputError(f"{args.folder} holds no such cases or SBML files. Give the folder that does.")
    peer = importlib.util.find_spec("roadrunner") is not None
    if not (cases or peer):
        raise InputError("models are compared with libRoadRunner. Install it, with: pip install libroadrunner")
    with contextlib.closing(Worker(args.seconds)) as worker:
        solvers = ["nsfd", *["converted"] * args.converted, *["libRoadRunner"] * (peer and not args.alone)]
        outcomes = _cases(worker, files, solvers) if cases else _models(worker, files, args.race)
    _tally(files, outcomes, "passed" if cases else "agrees")
    return int(any(own in ("wrong", "differs") for own in outcomes["nsfd"].values()))


def _cases(worker: Worker, files: Sequence[Path], solvers: Sequence[str]) -> Outcomes:
    outcomes: dict[str, dict[Path, str]] = {solver: {} for solver in solvers}
    for path in files:
        for solver in solvers:
            outcomes[solver][path], details = worker(judge_case, path, solver)
            if solver != "libRoadRunner" and outcomes[solver][path] != "passed":
                print(path.name, solver, f"{outcomes[solver][path]}:", details.removeprefix(f"{path}: "), flush=True)
    return outcomes


def _models(worker: Worker, files: Sequence[Path], race: bool) -> Outcomes:
    outcomes, waits, speeds = {}, {}, {}
    for path in files:
        outcomes[path], details = worker(judge_model, path, race)
        if not isinstance(details, str):
            error, first, warm = details
            waits[path.name] = first[0] / first[1]
            details = f"error {error:.1e}; first answer {first[0]:.3f} s against {first[1]:.3f}"
            if warm and math.isfinite(warm[0]):
                speeds[path.name] = warm[1] / warm[0]
                details += f"; warm {1e3 * warm[0]:.3f} ms against {1e3 * warm[1]:.3f}"
        print(path.name, f"{outcomes[path]}:", details, flush=True)
    for title, ratios in (("time to the first answer", waits), ("warm speed at equal error", speeds)):
        if ratios:
            least, most = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
            print(
                f"\nnsfd's {title}, over libRoadRunner's, on {len(ratios)} models: geometric mean "
                f"{statistics.geometric_mean(ratios.values()):.2f}, from {ratios[least]:.2f} ({least}) "
                f"to {ratios[most]:.2f} ({most})"
            )
    return {"nsfd": outcomes}


def _tally(files: Sequence[Path], outcomes: Outcomes, good: str) -> None:
    counts = [collections.Counter(own.values()) for own in outcomes.values()]
    kinds = sorted({kind for own in counts for kind in own}, key=lambda kind: (kind != good, kind))
    print("\n" + tabulate([[kind, *(own[kind] for own in counts)] for kind in kinds], ["outcome", *outcomes]))
    used = {path: features_of(path) for path in files}
    groups = {name: [path for path in files if name in used[path]] for name in FEATURES} | {"all": files}
    rows = [
        [name, len(group), *(sum(own[path] == good for path in group) for own in outcomes.values())]
        for name, group in groups.items()
        if group
    ]
    print("\n" + tabulate(rows, [f"{good}, by feature", "files", *outcomes]))


if __name__ == "__main__":
    sys.exit(guarded("baselines.sbml", main))
