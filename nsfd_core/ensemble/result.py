"""What a sweep returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nsfd_core.ensemble.members import Members
from nsfd_core.errors import InputError, SolveError, unknown
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import plain
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.integrate.solution import UnknownName
from nsfd_core.model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The times `t`, and `y` as members × states × times. `result["I"]` is members × times; [let] names work too.

    `parameters` and `initial` hold each member's value of every name. `failures` maps the number of each member
    that failed to the error that `solve` raises for it; all its outputs are NaN.
    """

    t: Array
    y: Array
    failures: dict[int, InputError | SolveError]
    method: str
    _model: Model
    _members: Members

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
    def states(self) -> tuple[str, ...]:
        return self._model.states

    def __getitem__(self, name: str) -> Array:
        system = self._model.system
        if name in system.states:
            return self.y[:, system.states.index(name)]
        if plain(str(name)) not in system.scope:
            raise UnknownName(str(unknown("name", name, [*system.states, *system.lets])))
        values = {p: column[:, None] for p, column in zip(system.p, self.parameters.values(), strict=True)}
        values |= dict(zip(system.y, self.y.swapaxes(0, 1), strict=True)) | {TIME: self.t}
        (found,) = evaluate(exact_zeros([system.scope[plain(name)]], system.p), values)
        result = np.array(np.broadcast_to(found, self.y[:, 0].shape), float)
        result[list(self.failures)] = np.nan
        return result

    def __repr__(self) -> str:
        members, states, times = self.y.shape
        ending = f", {len(self.failures):,} failed" if self.failures else ""
        return f"<Sweep by {self.method}: {members:,} members, {states} states at {times} times{ending}>"
