"""What `Solution` and `Sweep` share: access to the results by name, and as a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, unknown
from nsfd_core.expr.graph import TIME, Expr
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Family, member_names
from nsfd_core.model.outputs import OutputReader, Outputs, evaluate_outputs
from nsfd_core.model.reading.keys import read_key, split_key
from nsfd_core.model.system import System

_MOST_PRINTED = 12


class UnknownName(InputError, KeyError):
    """The error for indexing a result by a name that it does not have."""

    __str__ = InputError.__str__


class Results:
    """The base class of `Solution` and `Sweep`. The last two axes of `y` are the states and the time."""

    t: Array
    y: Array
    _more: Array | None  # further rows like those of y: the counters, `System.further_rows`, then any windows
    _outputs: Outputs | None

    @property
    def _system(self) -> System:
        raise NotImplementedError

    def _parameters(self) -> Mapping[Expr, Any]:
        raise NotImplementedError

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._system.states

    @property
    def x(self) -> Array:
        """The centres of the cells."""
        if not self._system.space:
            raise AttributeError("the model has no [space], so its results have no x.")
        return self._system.space.x

    def __contains__(self, name: object) -> bool:
        try:
            return self._is_date(name) or self._family(name) is not None
        except InputError:
            return False

    def __iter__(self) -> Iterator[str]:
        return iter([*self.states, *(self._outputs.named if self._outputs else ())])

    def __getitem__(self, name: str) -> Array:
        """The values of a name at every time. Each of its strata has an axis before the time axis."""
        if self._is_date(name):
            return self._system.calendar.dates(self.t)  # type: ignore[union-attr]
        members, place = self._family(name).members, self._system.naming.place
        rows = [place.get(member, -1) for member in members.flat]
        if min(rows) < 0:
            found = self._evaluate(members.ravel().tolist())
        else:
            found = self.y[..., slice(rows[0], rows[-1] + 1) if rows == [*range(rows[0], rows[-1] + 1)] else rows, :]
        return found.reshape(*self.y.shape[:-2], *members.shape, len(self.t))

    def _is_date(self, name: object) -> bool:
        return name == "date" and self._system.calendar is not None and "date" not in self._system.scope

    def _family(self, key: object) -> Family:
        """The expressions that a key stands for, one for each of its strata."""
        system, named = self._system, self._outputs.named if self._outputs else {}
        if system.imported:
            key = system.imported.renamed.get(str(key), key)
        name = split_key(key)[0]
        try:
            if str(key) in named:
                return named[str(key)]
            if name in named:
                indices, places = read_key(key, named[name].axes)
                return Family(name, tuple(i.stratum for i in indices), named[name].members.ravel()[places, ...])
            if (i := system.naming.members["state"].get(plain(str(key)))) is not None:
                return Family.of(name, (), [system.y[i]])
            if name == "Rt" or isinstance(system.scope.get(plain(name)), Expr | Family):
                return OutputReader(system).read(key)
        except InputError as error:
            raise UnknownName(str(error)) from None
        lets = (let.partition("[")[0] for let in system.lets)
        raise UnknownName(str(unknown("name", key, dict.fromkeys([*system.naming.blocks["state"], *lets, *named]))))

    def _evaluate(self, roots: list[Expr]) -> Array:
        """Evaluate expressions at every output. The result is NaN wherever the states are NaN."""
        system, shape = self._system, (*self.y.shape[:-2], len(self.t))
        values = {**self._parameters(), TIME: self.t} | dict(zip(system.y, np.moveaxis(self.y, -2, 0), strict=True))
        if self._more is not None:
            counters, windows = (self._outputs.counters, self._outputs.windows) if self._outputs else ((), ())
            more = [*counters, *system.further_rows, *windows]
            values |= dict(zip(more, np.moveaxis(self._more, -2, 0), strict=True))
        rows = [np.broadcast_to(row, shape) for row in evaluate_outputs(system, roots, values)]
        return np.where(np.isnan(self.y[..., :1, :]), np.nan, np.stack(rows, -2, dtype=float))

    def _columns(self) -> dict[str, Array]:
        """The columns of the result's table by name: t, the date if there is a calendar, the states and the outputs."""
        found = {"t": self.t} | ({"date": self["date"]} if self._is_date("date") else {})
        found |= dict(zip(self.states, np.moveaxis(self.y, -2, 0), strict=True))
        for name, family in self._outputs.named.items() if self._outputs else ():
            rows = np.moveaxis(self[name].reshape(*self.y.shape[:-2], family.members.size, len(self.t)), -2, 0)
            found |= dict(zip(member_names(name, family.axes), rows, strict=True))
        return found

    def _summary(self, headings: Sequence[str], numbers: Callable[[Array], Iterable[float]]) -> str:
        """A table with a row of `numbers` for each state and output. A long table omits the later states."""
        from tabulate import tabulate  # imported late, since most runs are never printed

        if not len(self.t):
            return ""
        columns = {name: column for name, column in self._columns().items() if name != "t" and column.dtype == float}
        outputs = list(columns)[len(self.states) :][:_MOST_PRINTED]
        names = [*self.states[: _MOST_PRINTED - len(outputs)], *outputs]
        rows = [[name, *(f"{x:.6g}" for x in numbers(columns[name]))] for name in names]
        table = tabulate([["", *headings], *rows], tablefmt="plain", disable_numparse=True)
        return f"\n{table}" + f"\nand {len(columns) - len(names):,} more" * (len(columns) > len(names))


def data_frame(columns: Mapping[str, Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas. Install it, with: pip install pandas") from None
    return pandas.DataFrame(columns)
