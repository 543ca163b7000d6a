"""The members of a sweep: reading and holding the values that differ between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import dependence_on
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.inputs import check_memory, check_rates, surely_forward
from nsfd_core.model.calendar import as_times
from nsfd_core.model.model import Model
from nsfd_core.model.reading.arrays import by_member, is_single
from nsfd_core.model.reading.assigning import resolve_sbml_ids

_TRIED = 64  # the most members that are tried in the search for a valid one


@dataclass(frozen=True, eq=False)
class Members:
    """The values that differ between `count` members.

    `p` maps the index of each varied parameter to its column of values, and `y0` does so for each varied initial value.
    """

    count: int
    p: dict[int, Array]
    y0: dict[int, Array]
    valid: bool = False  # True if every member is known to pass the input checks of `solve`

    def part(self, start: int, size: int) -> Members:
        """Up to `size` members, from the index `start` on."""
        end = min(start + size, self.count)
        p, y0 = ({k: column[start:end] for k, column in columns.items()} for columns in (self.p, self.y0))
        return Members(end - start, p, y0, self.valid)

    def tables(self, model: Model) -> tuple[Array, Array]:
        """All values, as an array of members × parameters and an array of members × initial values."""
        p, y0 = np.empty((self.count, len(model.p))), np.empty((self.count, len(model.y0)))
        for table, shared, varied in ((p, model.p, self.p), (y0, model.y0, self.y0)):
            table[:] = shared
            for k, column in varied.items():
                table[:, k] = column
        return p, y0

    def varied(self, model: Model) -> tuple[Any, Array]:
        """The indices of the varied values among the parameters and initial values, and a table of members × those."""
        columns = self.p | {len(model.p) + i: column for i, column in self.y0.items()}
        table = np.empty((self.count, len(columns)))
        for k, column in enumerate(columns.values()):
            table[:, k] = column
        return np.array(list(columns), np.int64), table

    def by_name(self, model: Model, suffix: str) -> dict[str, Array]:
        """The columns that the user gave, by name. The name of each initial value is its state's name plus `suffix`."""
        p = {model.system.parameters[k]: column for k, column in self.p.items()}
        return p | {model.states[i] + suffix: column for i, column in self.y0.items() if i not in model.starts}

    def describe(self, model: Model, member: int) -> str:
        values = [f"{name} = {column[member]:.6g}" for name, column in self.by_name(model, "").items()]
        return f"member {member} ({listing(values, 6)})" if values else f"member {member}"

    def one(self, model: Model, member: int) -> Model:
        """The model with one member's values. Raise InputError if those values are not valid."""
        parameters, initial = (
            {names[k]: float(column[member]) for k, column in columns.items()}
            for names, columns in ((model.system.parameters, self.p), (model.states, self.y0))
        )
        return model.replace(parameters, initial)


class Draws(dict[str, Array]):
    """A sample from a fit. It is passed to `sweep` as `parameters`, although some of its names may be states."""

    def __or__(self, other: Any) -> Any:
        return Draws({**self, **other})

    def __ror__(self, other: Any) -> Any:
        return Draws({**other, **self})


def read_members(model: Model, parameters: Any, initial: Any, span: tuple[float, float]) -> tuple[Model, Members]:
    """Read the arguments of `sweep` into a model with the shared values, and the `Members` with the varied ones."""
    if isinstance(parameters, Draws) and (initial is None or isinstance(initial, Mapping)):
        initial = {name: draws for name, draws in parameters.items() if name in model.states} | dict(initial or {})
        parameters = {name: draws for name, draws in parameters.items() if name not in model.states}
    parameters, initial = resolve_sbml_ids(model.system, model.p, parameters, initial)
    shared_p, p = _split(model, parameters, "parameter")
    shared_y0, y0 = _split(model, initial, "state")
    lengths = {name: len(column) for name, column in (p | y0).items()}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"the lists differ in length: {listing(f'{name} has {n:,}' for name, n in lengths.items())}. Give one "
            "value for each member, or one for all. For every combination, flatten the arrays of numpy.meshgrid."
        )
    count = max(lengths.values(), default=1)
    model = _first_valid(model, (shared_p, p), (shared_y0, y0), count, span)
    p_columns = {model.position(name, "parameter"): column for name, column in p.items()}
    members = Members(count, p_columns, {model.position(name, "state"): column for name, column in y0.items()})
    varied = {model.system.p[k]: column for k, column in members.p.items()}
    varies = dependence_on(varied)
    dependent = {i: start for i, start in model.starts.items() if varies(start)}
    if dependent:
        members.y0.update(zip(dependent, evaluate(dependent.values(), model.bindings | varied), strict=True))
    columns = *members.p.values(), *members.y0.values()
    ordinary = all(column.min() >= 0 and column.max() < np.inf for column in columns)
    return model, replace(members, valid=ordinary and surely_forward(model, span[0]))


def _split(model: Model, values: Any, kind: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Split the given values into those that all members share, which `Model` checks later, and columns by member."""
    if values is not None and not (isinstance(values, Mapping) or hasattr(values, "items")):
        raise InputError('parameters and initial map names to values, such as {"beta": [0.3, 0.4, 0.5]}.')
    shared, columns = dict[str, Any](), dict[str, Array]()
    system = model.system
    names = system.states if kind == "state" else system.parameters
    for name, value in () if values is None else values.items():
        indices, places = system.naming.locate(name, kind)
        replaced = [names[k] for k in places.ravel().tolist()] if columns or not indices else []
        for member in replaced:
            columns.pop(member, None)
        spatial = bool(indices) and indices[-1].stratum.cells
        with located(f"{'parameter' if kind == 'parameter' else 'initial value of'} {name}"):
            if is_single(value) or indices and not _has_members(value, places.shape, spatial):
                shared[name] = value
                continue
            value = by_member(value, [index.stratum for index in indices])
            table = _column(as_times(value, system.calendar), places.shape)
        if len(table) == 1:
            shared[name] = table[0] if indices else table.item()
        else:
            columns |= dict(zip((names[k] for k in places.flat), table.reshape(len(table), -1).T.copy(), strict=True))
    return shared, columns


def _has_members(value: Any, shape: tuple[int, ...], spatial: bool) -> bool:
    """Whether the value has an axis for the members, in addition to the axes of its strata, which have this `shape`."""
    if isinstance(value, list | tuple) and value and all(isinstance(row, Mapping) for row in value):
        return len(shape) == 1 or not is_single(next(iter(value[0].values()), 0))
    try:
        given: tuple[int, ...] = () if isinstance(value, Mapping) else np.shape(value)
    except ValueError:
        return False
    if len(given) == 1 and given != shape and not (spatial and given == shape[:-1]):
        wanted = " × ".join(map(str, shape))
        raise InputError(f"it has {given[0]} values. Give {wanted} for all members, or an array of members × {wanted}.")
    return len(given) > len(shape)


def _column(value: Any, shape: tuple[int, ...]) -> Array:
    check_memory(len(value) if getattr(value, "ndim", 1) else 1, "Sweep fewer members at a time.")
    try:
        column = np.asanyarray(value)
        if column.dtype.kind not in "iufO":
            raise TypeError
        column = np.ma.filled(column.astype(float), np.nan) if type(column) is not np.ndarray else column.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{quoted(value)} is not a list of real numbers. Give one number for each member.") from None
    if shape and column.shape[1:] != shape:
        raise InputError(f"the array has the shape {column.shape}. Give members × {' × '.join(map(str, shape))}.")
    if column.ndim > 1 + len(shape):
        raise InputError(f"the array has the shape {column.shape}. Give one number for each member: use .ravel().")
    if not column.size:
        raise InputError("the list is empty. Give one number for each member.")
    return column


def _first_valid(model: Model, parameters: Any, initial: Any, count: int, span: tuple[float, float]) -> Model:
    """The model with the values of the first valid member, among a sample from the whole sweep.

    An invalid member is normally just a failed member. But if every sampled member is invalid, the first error is
    raised.
    """
    errors = []
    for member in range(0, count, -(-count // _TRIED)):
        values = (
            shared | {name: float(column[member]) for name, column in columns.items()}
            for shared, columns in (parameters, initial)
        )
        try:
            valid = model.replace(*values)
            check_rates(valid, span[0])
            plan(valid.system, valid.p, *span)
            return valid
        except InputError as error:
            errors.append(error)
    raise errors[0]
