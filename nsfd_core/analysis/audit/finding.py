"""The result of one check, and the counterexample that shows a failure."""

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
    """A counterexample: a run in which the failure of a check can be seen.

    Attributes:
        h: The step size.
        t: The time at which the run starts.
        state: The initial value of each state.
        parameters: The value of each parameter.
        steps: The number of steps within which the failure shows.
        replay: The shell command that makes this run.

    Example:
        >>> from nsfd_core import audit
        >>> witness = audit("michaelis-menten", "euler").checks["positivity"].witness
        >>> witness.h, witness.state, witness.steps
        (200.0, {'u': 10.0}, 1)
        >>> witness.replay
        'nsfd solve michaelis-menten --method euler --h 200 --until 200 --set u=10'
    """

    h: float
    t: float
    state: dict[str, float]
    parameters: dict[str, float]
    steps: int
    replay: str

    @staticmethod
    def at(step: StepMap, point: Point, steps: int = 1) -> Witness:
        """The run of `steps` steps from `point`."""
        model, h, t = step.model, float(point[H]), float(point[TIME])
        state, parameters = ({x.value: float(point[x]) for x in names} for names in (step.y, model.system.p))
        words = [*scheme_options(step, _text(h)), *(["--start", _text(t)] if t else [])]
        return Witness(h, t, state, parameters, steps, replay(model, words, t + steps * h, state | parameters))


def scheme_options(step: StepMap, h: str) -> list[str]:
    """The command-line options that select the step's scheme, with the step size `h`."""
    denominator = [] if step.denominator is None else [f"--denominator={step.denominator}"]
    return ["--method", _path(step.scheme.name), "--h", h, *denominator]


def replay(model: Model, words: Sequence[str], until: float, values: dict[str, float]) -> str:
    """An `nsfd solve` command with the options in `words`, and a --set for each value that the model's file lacks."""
    stored: dict[str, float] = {}
    if model.source is not None:
        with contextlib.suppress(InputError):  # The file may have been deleted since the model was loaded.
            stored = load_model(model.source).parameters
    line = ["nsfd", "solve", _path(model.source or "MODEL"), *words, "--until", _text(until)]
    for name, value in values.items():
        line += ["--set", f"{name}={_text(value)}"] if stored.get(name) != value else []
    return subprocess.list2cmdline(line) if os.name == "nt" else shlex.join(line)


@dataclass(frozen=True)
class Finding:
    """The result of one check of an audit.

    Attributes:
        status: "proved" (in exact arithmetic), "fails" (there is a counterexample), "no-counterexample" (a search
            found none, but there is no proof) or "not-applicable" (the check was not judged).
        summary: The result in words.
        assumptions: What the proof assumes. It is empty unless the status is "proved".
        witness: The counterexample, a `Witness`. It is None unless the status is "fails".
        details: Results that belong to this check alone, such as "order" for consistency, "totals" for conservation,
            and "h", the step size at which a failure begins, for stability.

    Example:
        >>> from nsfd_core import audit
        >>> finding = audit("michaelis-menten", "euler").checks["stability"]
        >>> finding.status, round(finding.details["h"], 3)
        ('fails', 20.0)
    """

    status: Status
    summary: str
    assumptions: tuple[str, ...] = ()
    witness: Witness | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """Return the finding as plain data, as `nsfd audit --json` prints it.

        Returns:
            A dict with "status", "summary", "assumptions" and "witness", and with each key of `details`.
        """
        witness = None if self.witness is None else dataclasses.asdict(self.witness)
        common = {"status": self.status, "summary": self.summary, "assumptions": list(self.assumptions)}
        return common | {"witness": witness} | self.details


def failed_run(step: StepMap, what: str, h: float, start: Sequence[float], steps: int, **details: Any) -> Finding:
    """The failure in which `what` happens after `steps` steps of size `h` from the initial values `start`."""
    origin = "the model's initial values" if start is step.model.y0 else state_text(step.model.states, start)
    summary = f"{what} after {steps} step{'s' * (steps != 1)} of h = {h:g} from {origin}."
    return Finding("fails", summary, (), Witness.at(step, step.point(start, h), steps), details)


def with_parameter_values(finding: Finding) -> Finding:
    """`finding`, with a sentence that gives the parameter values of its counterexample, if it has one."""
    if finding.witness is None:
        return finding
    values = state_text(list(finding.witness.parameters), finding.witness.parameters.values())
    return dataclasses.replace(finding, summary=f"{finding.summary} The parameters there are {values}.")


def state_text(names: Sequence[str], values: Iterable[float], digits: int = 6) -> str:
    """Text such as "S = 990, I = 10", cut short after 12 names."""
    return listing((f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=True)), 12)


def _text(number: float) -> str:
    return repr(number).removesuffix(".0")


def _path(name: str) -> str:
    """`name`, written so that a command cannot mistake it for an option."""
    return os.path.join(os.curdir, name) if name.startswith("-") else name
