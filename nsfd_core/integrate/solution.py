"""`Solution`, the result of `solve`."""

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
    """The result of `solve`: the states at a sequence of times.

    Index a solution by name to get an array over time. `solution["I"]` is a state. The name can also be one of the
    run's `outputs`, a parameter, a name under the model's `[let]`, "Rt", or "date" if the model has a calendar. A name
    with strata or cells has one axis for each, before the time axis. Printing a solution shows the first, last and
    largest value of each state and output.

    Attributes:
        t: The output times.
        y: The states, as an array of states × times, as in SciPy's `solve_ivp`.
        states: The names of the states, in the order of the rows of `y`.
        x: The centres of the cells. Only a model with `[space]` has this attribute.
        events: The events that took effect, as a list of (time, event number). The model's events are numbered from 0.
        model: The model, with the parameters and initial values that this run used.
        method: The name of the method.
        failure: The `SolveError` that ended the run early, if `on_failure="keep"` was given. Otherwise None.

    Example:
        >>> from nsfd_core import solve
        >>> run = solve("examples/seir.toml", (0, 20), t_eval=[0, 10, 20], outputs={"cases": "flow(S, E)"})
        >>> run.states, run.y.shape
        (('S', 'E', 'I', 'R'), (4, 3))
        >>> run["cases"].round().tolist()
        [0.0, 67.0, 217.0]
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
        fields = self.__dict__  # a frozen dataclass's usual __init__ takes as long as ten steps
        fields["t"], fields["y"], fields["model"], fields["method"], fields["failure"] = t, y, model, method, failure
        fields["_more"], fields["_outputs"], fields["_events"] = _more, _outputs, _events

    @property
    def _system(self) -> System:
        return self.model.system

    def _parameters(self) -> Mapping[Expr, Any]:
        return self.model.bindings

    @property
    def events(self) -> list[tuple[float, int]]:
        """The events that took effect, as (time, event number). The model's events are numbered from 0."""
        return list(self._events)

    def to_frame(self) -> Any:
        """Convert the solution to a table. This needs pandas.

        Returns:
            A `pandas.DataFrame` with a row for each time. Its columns are t, the date if the model has a calendar, the
                states and the outputs.

        Example:
            >>> from nsfd_core import solve
            >>> list(solve("examples/seir.toml", (0, 100)).to_frame().columns)
            ['t', 'S', 'E', 'I', 'R']
        """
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
        """Plot the solution against time.

        For a model with `[space]`, each name gets two panels: its profiles in x at a few times, and a colour map over t
        and x.

        Args:
            *names: The states or other names to draw. The default is the run's outputs if it has any, and otherwise all
                states.
            ax: The matplotlib axes to draw on. The default is a new pyplot figure. For a model with `[space]`, `ax`
                takes the colour map of a single name.

        Returns:
            The matplotlib axes, or the first of them if there are several panels.

        Example:
            >>> from matplotlib.figure import Figure
            >>> from nsfd_core import solve
            >>> ax = solve("examples/seir.toml", (0, 100)).plot("E", "I", ax=Figure().add_subplot())
            >>> ax.get_ylabel()
            'E, I'
        """
        from nsfd_core.integrate.figure import draw

        return draw(self, names, ax)
