"""What a run returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nsfd_core.errors import SolveError
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.results import Results, data_frame
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import Outputs
from nsfd_core.model.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Solution(Results):
    """The times `t`, and `y` as states × times. `solution["I"]` is a state, an output, or another name of the model.

    `model` holds the values that were used. `failure` is None unless a failed run was kept.
    """

    t: Array
    y: Array
    model: Model
    method: str
    failure: SolveError | None = None
    _more: Array | None = None
    _outputs: Outputs | None = None
    _events: tuple[tuple[float, int], ...] = ()

    def __init__(
        self,
        t: Array,
        y: Array,
        model: Model,
        method: str,
        failure: SolveError | None = None,
        _more: Array | None = None,
        _outputs: Outputs | None = None,
        _events: tuple[tuple[float, int], ...] = (),
    ) -> None:
        own = self.__dict__  # the usual way to set a frozen record's fields takes as long as ten steps
        own["t"], own["y"], own["model"], own["method"], own["failure"] = t, y, model, method, failure
        own["_more"], own["_outputs"], own["_events"] = _more, _outputs, _events

    @property
    def _system(self) -> System:
        return self.model.system

    def _parameters(self) -> Mapping[Expr, Any]:
        return self.model.bindings

    @property
    def events(self) -> list[tuple[float, int]]:
        """The time at which each took effect, and its number in the model, from 0."""
        return list(self._events)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each time."""
        return data_frame(self._columns())

    def __repr__(self) -> str:
        span = f", {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        events = f"; {len(self._events):,} event{'s' * (len(self._events) > 1)}" if self._events else ""
        ending = ", stopped early" if self.failure else ""
        size = f"{len(self.states):,} states at {len(self.t):,} times"

        def numbers(y: Array) -> tuple[float, ...]:
            top = np.where(np.isnan(y), -np.inf, y).argmax()
            return y[0], y[-1], y[top], self.t[top]

        table = self._summary(["first", "last", "largest output", "at t"], numbers)
        return f"<Solution by {self.method}: {size}{span}{events}{ending}>{table}"

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Draw the `names`, or else the outputs, or else all states, against time: on `ax`, or in a new pyplot figure.

        In space each has its profiles and a map of x against t; `ax` takes the map of one name.
        """
        from nsfd_core.integrate.figure import draw

        return draw(self, names, ax)
