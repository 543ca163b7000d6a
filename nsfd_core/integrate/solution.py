"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nsfd_core.errors import InputError, SolveError, unknown
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import plain
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 18


class UnknownName(InputError, KeyError):
    """A name that a result does not have."""

    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The times `t`, and `y` as states × times. `solution["I"]` is a state, or a name under [let].

    `model` holds the values that were used. `failure` is None unless a failed run was kept.
    """

    t: Array
    y: Array
    model: Model
    method: str
    failure: SolveError | None = None

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    def __getitem__(self, name: str) -> Array:
        system = self.model.system
        if name in system.states:
            return self.y[system.states.index(name)]
        if plain(str(name)) not in system.scope:
            raise UnknownName(str(unknown("name", name, [*system.states, *system.lets])))
        values = self.model.bindings | dict(zip(system.y, self.y, strict=True)) | {TIME: self.t}
        return np.array(np.broadcast_to(evaluate(exact_zeros([system.scope[plain(name)]], system.p), values)[0], self.t.shape))

    def __repr__(self) -> str:
        ending = ", stopped early" if self.failure else ""
        return f"<Solution by {self.method}: {len(self.states)} states at {len(self.t)} times{ending}>"

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Draw the `names`, or all states, against time: on `ax`, or in a new pyplot figure."""
        from nsfd_core.plotting import PALETTE, literal

        curves = {name: self[name] for name in names or self.states}
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=(7, 4.2), layout="constrained").add_subplot()
        for k, (name, values) in enumerate(curves.items()):
            style = ("-", "--", ":")[k // len(PALETTE) % 3]
            ax.plot(self.t, values, style, color=PALETTE[k % len(PALETTE)], label=literal(name))
        title = f"{self.model.name} ({self.method})" if self.model.name else self.method
        ax.set(xlabel="time t", ylabel=literal(next(iter(curves))) if len(curves) == 1 else "amount")
        ax.set_title(literal(title), wrap=True)
        if 1 < len(curves) <= _MOST_LABELS:
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return ax
