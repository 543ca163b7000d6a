"""The interface through which the benchmark runs a solver."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.timing import Job
from baselines.peers.workload import Workload

SAMPLE = 50  # a solver that needs a Python call for each ensemble member runs only this many members


@dataclass(frozen=True, eq=False)
class Entry:
    """One setting of a solver, such as its choice of method.

    `prepare(tolerance)` returns the job to time. `arrange` turns the job's result into an array of members × states ×
    times, and is not timed.
    """

    setting: str
    prepare: Callable[[float], Job]
    arrange: Callable[[Any], Array] = np.asarray


@dataclass(frozen=True)
class Solver:
    """A solver of the benchmark.

    Attributes:
        packages: the modules to import before any timing.
        entries: gives the settings to try on a workload. An explicit solver gives none for a stiff workload.
        plain: gives the same settings with a right-hand side in plain Python, which is slower but needs no compiling.
        tiered: whether the solver optimises its compiled code after some use, as nsfd does.
    """

    packages: tuple[str, ...]
    entries: Callable[[Workload], Iterator[Entry]]
    plain: Callable[[Workload], Iterator[Entry]] | None = None
    tiered: bool = False

    def load(self) -> None:
        for package in self.packages:
            importlib.import_module(package)


def atol_text(ratio: float) -> str:
    return f"atol = {ratio:g} rtol"
