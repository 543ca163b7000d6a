"""What a check found, and the run that shows a failure."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shlex
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from nsfd_core.analysis.stepmap import Point, StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import TIME, H
from nsfd_core.model.files import load_model
from nsfd_core.model.model import Model

Status = Literal["proved", "no-counterexample", "fails", "not-applicable"]
GIVEN_VALUES = "the parameters have the values given"  # what a proof at fixed parameter values assumes


@dataclass(frozen=True)
class Witness:
    """A failure shows within `steps` steps of size `h` from `state` at time `t`. `replay` is that run's command."""

    h: float
    t: float
    state: dict[str, float]
    parameters: dict[str, float]
    steps: int
    replay: str

    @staticmethod
    def at(step: StepMap, point: Point, steps: int = 1) -> Witness:
        model, h, t = step.model, float(point[H]), float(point[TIME])
        state, parameters = ({x.value: float(point[x]) for x in names} for names in (step.y, model.system.p))
        words = ["--method", _path(step.scheme.name), "--h", _text(h)]
        if step.denominator is not None:
            words.append(f"--denominator={step.denominator}")
        words += ["--start", _text(t)] if t else []
        return Witness(h, t, state, parameters, steps, replay(model, words, t + steps * h, state | parameters))


def replay(model: Model, words: Sequence[str], until: float, values: dict[str, float]) -> str:
    """The `nsfd solve` line with those words, which sets each value that the model's file does not have."""
    stored: dict[str, float] = {}
    if model.source is not None:
        with contextlib.suppress(InputError):  # the file may be gone
            stored = load_model(model.source).parameters
    line = ["nsfd", "solve", _path(model.source or "MODEL"), *words, "--until", _text(until)]
    for name, value in values.items():
        line += ["--set", f"{name}={_text(value)}"] if stored.get(name) != value else []
    return _as_command(line)


@dataclass(frozen=True)
class Finding:
    """The result of one check. A proof lists its `assumptions`; a failure has a `witness`."""

    status: Status
    summary: str
    assumptions: tuple[str, ...] = ()
    witness: Witness | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        witness = None if self.witness is None else dataclasses.asdict(self.witness)
        common = {"status": self.status, "summary": self.summary, "assumptions": list(self.assumptions)}
        return common | {"witness": witness} | self.details


def state_text(names: Sequence[str], values: Iterable[float], digits: int = 6) -> str:
    return listing((f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=True)), 12)


def _text(number: float) -> str:
    return repr(number).removesuffix(".0")


def _path(name: str) -> str:
    return os.path.join(os.curdir, name) if name.startswith("-") else name


def _as_command(words: list[str]) -> str:
    """Quoted for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
