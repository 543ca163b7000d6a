"""What a sweep returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsfd_core.ensemble.members import Members
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.results import Results, data_frame
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import Outputs
from nsfd_core.model.system import System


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

    def to_frame(self) -> Any:
        """A pandas frame with a row for each member and time: its number, what was varied, t and the results."""
        model, shape = self._model, self.y[:, 0].shape
        varied = {model.system.parameters[k]: column for k, column in self._members.p.items()}
        varied |= {f"{model.states[i]}(0)": own for i, own in self._members.y0.items() if i not in model.starts}
        columns = {name: own[:, None] for name, own in ({"member": np.arange(len(self.y))} | varied).items()}
        return data_frame({n: np.broadcast_to(own, shape).ravel() for n, own in (columns | self._columns()).items()})

    def __repr__(self) -> str:
        members, states, times = self.y.shape
        ending = f", {len(self.failures):,} failed" if self.failures else ""
        return f"<Sweep by {self.method}: {members:,} members, {states} states at {times} times{ending}>"
