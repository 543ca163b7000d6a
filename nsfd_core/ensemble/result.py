"""What a sweep returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nsfd_core.ensemble.job import Job
from nsfd_core.ensemble.members import Members
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.results import Results, data_frame
from nsfd_core.lazy import lazy
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import Outputs
from nsfd_core.model.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Results):
    """The times `t`, and `y` as members × states × times. `result["I"]` is members × times; other names work too.

    `parameters` and `initial` hold each member's value of every name. `failures` maps the number of each member
    that failed to the error that `solve` raises for it; all its outputs are NaN.
    """

    t: Array
    y: Array
    failures: dict[int, InputError | SolveError]
    method: str
    _model: Model
    _members: Members
    _more: Array | None = None
    _outputs: Outputs | None = None
    _job: Job | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the job, which holds the scheme. The events need the job, so they are found first."""
        if self._job and self._system.events:
            _ = self.events
        return vars(self) | {"_job": None}

    @lazy
    def events(self) -> list[list[tuple[float, int]]]:
        """For each member, what `solve` gives as its events: the time of each, and its number in the model, from 0."""
        if not self._system.events:
            return [[] for _ in self.y]
        if self._job is None:
            raise InputError("this sweep was saved by a release that did not keep its events. Run it again.")
        refused = {member for member, failure in self.failures.items() if isinstance(failure, InputError)}
        return [[] if member in refused else own for member, own in enumerate(self._job.events(self._members))]

    @property
    def parameters(self) -> dict[str, Array]:
        return self._by_name(self._model.parameters, self._members.p)

    @property
    def initial(self) -> dict[str, Array]:
        return self._by_name(self._model.initial, self._members.y0)

    def _by_name(self, shared: dict[str, float], own: dict[int, Array]) -> dict[str, Array]:
        """Read-only views, so that a shared value takes no memory."""
        return {name: np.broadcast_to(own.get(k, shared[name]), len(self.y)) for k, name in enumerate(shared)}

    @property
    def _system(self) -> System:
        return self._model.system

    def _parameters(self) -> Mapping[Expr, Any]:
        return self._model.bindings | {self._system.p[k]: column[:, None] for k, column in self._members.p.items()}

    def _varied(self) -> dict[str, Array]:
        model = self._model
        varied = {model.system.parameters[k]: column for k, column in self._members.p.items()}
        return varied | {f"{model.states[i]}(0)": own for i, own in self._members.y0.items() if i not in model.starts}

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Draw a panel for each of the `names`, or else the outputs, or else the states, with a curve for each member.

        The first value that varies sets the colours. It draws in a new pyplot figure, or one panel on `ax`.
        """
        from nsfd_core.ensemble.figure import draw

        return draw(self, self._varied(), names, ax)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each member and time: its number, what was varied, t and the results."""
        shape = self.y[:, 0].shape
        columns = {name: own[:, None] for name, own in ({"member": np.arange(len(self.y))} | self._varied()).items()}
        return data_frame({n: np.broadcast_to(own, shape).ravel() for n, own in (columns | self._columns()).items()})

    def __repr__(self) -> str:
        members, states, times = self.y.shape
        ending = f", {len(self.failures):,} failed" if self.failures else ""
        if stopped := int(np.isnan(self.y[:, 0, -1]).sum()) - len(self.failures):
            ending += f", {stopped:,} ended early by an event and left out below"
        last = dataclasses.replace(
            self, t=self.t[-1:], y=self.y[..., -1:], _more=None if self._more is None else self._more[..., -1:]
        )
        table = last._summary([f"median at t = {self.t[-1]:g}", "least", "largest"], _spread)
        return f"<Sweep by {self.method}: {members:,} members, {states} states at {times} times{ending}>{table}"


def _spread(values: Array) -> Iterable[float]:
    """Over the members that have a value."""
    known = values[~np.isnan(values)]
    return (np.median(known), known.min(), known.max()) if known.size else (np.nan,) * 3
