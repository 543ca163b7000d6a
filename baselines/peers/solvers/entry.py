"""How a solver enters the benchmark."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.timing import Job
from baselines.peers.workload import Workload

SAMPLE = 50  # the members run by a solver that needs a Python call for each


@dataclass(frozen=True, eq=False)
class Entry:
    """`prepare(tolerance)` gives the job to time; `arrange` makes its result members × states × times, untimed."""

    setting: str
    prepare: Callable[[float], Job]
    arrange: Callable[[Any], Array] = np.asarray


@dataclass(frozen=True)
class Solver:
    """One with no method for a stiff problem has no `entries` there.

    `plain` gives the same settings on a right-hand side in plain Python: slower runs, but nothing to compile.
    A `tiered` solver gets faster as it is used.
    """

    packages: tuple[str, ...]
    entries: Callable[[Workload], Iterator[Entry]]
    plain: Callable[[Workload], Iterator[Entry]] | None = None
    tiered: bool = False

    def load(self) -> None:
        for package in self.packages:
            importlib.import_module(package)


def atol_text(floor: float) -> str:
    return f"atol = {floor:g} rtol"
