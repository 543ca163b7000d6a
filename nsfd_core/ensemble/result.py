"""`Sweep`, the result of `sweep`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nsfd_core.ensemble.job import SweepJob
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
    """The result of `sweep`: the states of every ensemble member at the same times.

    Index a sweep by name, as you would a `Solution`. `result["I"]` is an array of members × times. A name with strata
    or cells has one more axis for each, before the time axis. Printing a sweep shows the median, least and largest
    final value of each state and output.

    Attributes:
        t: The output times.
        y: The states, as an array of members × states × times.
        states: The names of the states, in their order in `y`.
        x: The centres of the cells. Only a model with `[space]` has this attribute.
        parameters: For each parameter's name, a read-only array with its value in each member.
        initial: For each state's name, a read-only array with its initial value in each member.
        failures: For the index of each member that failed, the error that `solve` would raise for it. All outputs of
            such a member are NaN.
        events: For each member, the events that took effect, as in `Solution.events`. The members are run again to find
            them, when this attribute is first read.
        method: The name of the method.

    Example:
        >>> from nsfd_core import sweep
        >>> result = sweep("examples/seir.toml", (0, 20), t_eval=[10, 20], initial={"I": [1, 10]})
        >>> result.initial["I"].tolist(), result.failures
        ([1.0, 10.0], {})
        >>> result["I"].round(1).tolist()
        [[2.6, 11.1], [24.9, 91.5]]
    """

    t: Array
    y: Array
    failures: dict[int, InputError | SolveError]
    method: str
    _model: Model
    _members: Members
    _more: Array | None = None
    _outputs: Outputs | None = None
    _job: SweepJob | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the job out of a pickle, since it holds the scheme. Find the events first: they need the job."""
        if self._job and self._system.events:
            _ = self.events
        return vars(self) | {"_job": None}

    @lazy
    def events(self) -> list[list[tuple[float, int]]]:
        """For each member, the events that took effect, as (time, event number)."""
        if not self._system.events:
            return [[] for _ in self.y]
        if self._job is None:
            raise InputError("this sweep was saved by a release that did not keep its events. Run it again.")
        refused = {member for member, failure in self.failures.items() if isinstance(failure, InputError)}
        return [[] if member in refused else events for member, events in enumerate(self._job.events(self._members))]

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter's value in each member."""
        return self._by_name(self._model.parameters, self._members.p)

    @property
    def initial(self) -> dict[str, Array]:
        """Each state's initial value in each member."""
        return self._by_name(self._model.initial, self._members.y0)

    def _by_name(self, shared: dict[str, float], varied: dict[int, Array]) -> dict[str, Array]:
        """The arrays are read-only views, so that a value which all members share takes no memory."""
        return {name: np.broadcast_to(varied.get(k, shared[name]), len(self.y)) for k, name in enumerate(shared)}

    @property
    def _system(self) -> System:
        return self._model.system

    def _parameters(self) -> Mapping[Expr, Any]:
        return self._model.bindings | {self._system.p[k]: column[:, None] for k, column in self._members.p.items()}

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Plot the members against time, with a panel for each name and a curve for each member.

        The curves are coloured by the first value that differs between the members. Of a large sweep, 300 members are
        drawn, chosen at random with a fixed seed.

        Args:
            *names: The states or other names to draw. The default is the sweep's outputs if it has any, and otherwise
                all states. At most 12 panels are drawn.
            ax: The matplotlib axes to draw a single name on. The default is a new pyplot figure.

        Returns:
            The matplotlib axes of the first panel.

        Example:
            >>> from matplotlib.figure import Figure
            >>> from nsfd_core import sweep
            >>> result = sweep("examples/seir.toml", (0, 100), parameters={"gamma": [0.1, 0.2]})
            >>> result.plot("I", ax=Figure().add_subplot()).get_ylabel()
            'I'
        """
        from nsfd_core.ensemble.figure import draw

        return draw(self, self._members.by_name(self._model, "(0)"), names, ax)

    def to_frame(self) -> Any:
        """Convert the sweep to a table in long form. This needs pandas.

        Returns:
            A `pandas.DataFrame` with a row for each member and time. Its columns are the member's index, the values
                that were varied, t, the date if the model has a calendar, the states and the outputs. A varied initial
                value of I is in the column "I(0)".

        Example:
            >>> from nsfd_core import sweep
            >>> list(sweep("examples/seir.toml", (0, 100), parameters={"gamma": [0.1, 0.2]}).to_frame().columns)
            ['member', 'gamma', 't', 'S', 'E', 'I', 'R']
        """
        shape = self.y[:, 0].shape
        by_member = {"member": np.arange(len(self.y))} | self._members.by_name(self._model, "(0)")
        columns = {name: column[:, None] for name, column in by_member.items()} | self._columns()
        return data_frame({name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()})

    def __repr__(self) -> str:
        members, states, times = self.y.shape
        ending = f", {len(self.failures):,} failed" if self.failures else ""
        if stopped := int(np.isnan(self.y[:, 0, -1]).sum()) - len(self.failures):
            ending += f", {stopped:,} ended early by an event and left out below"
        extra_rows = None if self._more is None else self._more[..., -1:]
        last = dataclasses.replace(self, t=self.t[-1:], y=self.y[..., -1:], _more=extra_rows)
        table = last._summary([f"median at t = {self.t[-1]:g}", "least", "largest"], _spread)
        return f"<Sweep by {self.method}: {members:,} members, {states} states at {times} times{ending}>{table}"


def _spread(values: Array) -> Iterable[float]:
    """The median, least and largest of the values that are not NaN."""
    known = values[~np.isnan(values)]
    return (np.median(known), known.min(), known.max()) if known.size else (np.nan,) * 3
