"""Parameters that change during a run: the steps of a random walk, and a scenario after the last row of data.

Both are added to the model as events. So a run never has to be stopped and restarted, and the model's other events,
triggers and fixed steps work as usual.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import ONE, TIME, Expr, const, symbol, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import plain
from nsfd_core.fitting.observe import with_parameters
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.calendar import as_date
from nsfd_core.model.events import Event, read_events
from nsfd_core.model.memory.declaration import check_constant
from nsfd_core.model.model import Model
from nsfd_core.model.reading.keys import split_key
from nsfd_core.model.system import System


class Changes(NamedTuple):
    """How a model's parameters change during a run.

    The steps of the random walks are set by extra parameters at the end of the model's list, called factors. A factor
    is the walking parameter's value after a knot, divided by its first value.

    Attributes:
        walks: The indices of the parameters that follow a random walk.
        knots: The times at which they step.
        times: A scenario's new values for parameters that set the times of events, with their indices. An event cannot
            change such a parameter, so these values replace the run's inputs.
    """

    walks: tuple[int, ...] = ()
    knots: tuple[float, ...] = ()
    times: tuple[tuple[int, Expr], ...] = ()

    def retimed(self, system: System, inputs: Array) -> Array:
        values = evaluate([value for _, value in self.times], dict(zip(system.p, inputs.T.copy(), strict=False)))
        for (k, _), value in zip(self.times, values, strict=True):
            inputs[:, k] = value
        return inputs

    def undo_steps(self, system: System, inputs: Array, times: Array, outputs: Array) -> None:
        """Correct the walking parameters in `outputs` to their values before any step at the same time.

        The solver reports the value after the step, but a row of data belongs to the period that ends at its time.
        """
        _, at, knots = np.intersect1d(times, self.knots, assume_unique=True, return_indices=True)
        factors = inputs[:, len(system.p) - len(self.walks) * len(self.knots) : len(system.p)]
        for k, path in zip(self.walks, np.split(factors, len(self.walks), axis=1), strict=True):
            row = system.event_parameters.index(k) - len(system.event_parameters)
            outputs[:, row, at] *= np.where(knots > 0, path[:, knots - 1], 1) / path[:, knots]


NO_CHANGES = Changes()


def with_steps(model: Model, walks: Sequence[int], knots: Sequence[float]) -> Model:
    """The model with an event at each knot, and with factors as parameters named beta_factor_1 and so on."""
    system, names = model.system, list[list[str]]()
    for k in walks:
        stem = "".join(c if f"_{c}".isidentifier() else "_" for c in system.parameters[k]).rstrip("_") + "_factor_"
        while any(str(name).startswith(plain(stem)) for name in (*system.scope, *(row[0] for row in names if row))):
            stem += "_"
        names.append([f"{stem}{j + 1}" for j in range(len(knots))])

    def steps() -> list[Event]:
        factors = [[ONE, *map(symbol, row)] for row in names]
        sets = (
            tuple((k, system.p[k] * row[j + 1] / row[j]) for k, row in zip(walks, factors, strict=True))
            for j in range(len(knots))
        )
        return [Event(const(knot), None, None, {}, row) for knot, row in zip(knots, sets, strict=True)]

    wider = with_parameters(model, {name: 1.0 for row in names for name in row})
    return _with_events(wider, wider.system.cached(("steps", *walks, *knots), lambda: _extended(wider, steps())))


def _extended(model: Model, events: Sequence[Event]) -> System:
    return dataclasses.replace(model.system, events=(*model.system.events, *events))


def _with_events(model: Model, system: System) -> Model:
    changed = copy.copy(model)
    changed.system, changed.tables = system, None  # without the file's tables, saving writes the changed system
    return changed


def timing_symbols(system: System) -> set[Expr]:
    return symbols_in(*(moment for event in system.events for moment in event.moments))


def acts_later(system: System, k: int, shown: frozenset[Expr]) -> bool:
    """Whether a parameter is read after the start: by a rate, by an event, or by what is `shown`."""
    roots = [*system.rhs, *(formula for event in system.events for formula in event.formulas)]
    return system.p[k] in shown or system.p[k] in system.cached("read later", lambda: symbols_in(*roots))


def parameter_places(system: System, name: str) -> list[int]:
    """The index of the parameter `name`, or the indices of all its members if it has strata."""
    if system.naming.kind(name) == "state":
        raise InputError(f"{quoted(name)} is a state. Name a parameter.")
    if plain(split_key(name)[0]) not in system.scope or not system.naming.kind(name):
        raise unknown("parameter", name, system.naming.blocks["parameter"])
    return system.naming.locate(name, "parameter").places.ravel().tolist()


def with_scenario(
    model: Model, parameters: Any, start: float, time: float, shown: frozenset[Expr]
) -> tuple[Model, tuple[tuple[int, Expr], ...]]:
    """The model in which the `parameters` change just after `time`, and the value for `Changes.times`."""
    if not isinstance(parameters, Mapping):
        raise InputError('parameters maps names to their values from the last row on, such as {"beta": "0.7*beta"}.')
    system, values, timing = model.system, dict[int, Expr](), timing_symbols(model.system)
    for name, value in parameters.items():
        with located(f"the scenario's {quoted(name)}"):
            places = parameter_places(system, str(name))
            for k in places:
                check_constant(system, k)
            if not any(system.p[k] in timing or acts_later(system, k, shown) for k in places):
                raise InputError("no rate, event or output depends on it, so the forecast would not change.")
            if isinstance(value, str) and not as_date(value):
                values |= _formulas(system, str(name), value)
            else:
                check_rates(changed := model.replace({name: value}), start)
                values |= {k: const(changed.p[k]) for k in places}
            if any(system.p[k] in timing and not symbols_in(values[k]) <= set(system.p) for k in places):
                raise InputError("the time of an event depends on it, so its new value may depend only on parameters.")
            if TIME in symbols_in(*(values[k] for k in places)):
                raise InputError(
                    "it changes with t, and a scenario's value is read once, at the last row. Write the change into "
                    "the model's rate, with a parameter that turns it on, and give that parameter here."
                )
    times = tuple((k, value) for k, value in values.items() if system.p[k] in timing)
    if sets := tuple((k, value) for k, value in values.items() if system.p[k] not in timing):
        after = time + 1e-9 * max(abs(time), time - start)  # the last row of data must see the old values
        model = _with_events(model, _extended(model, [Event(const(after), None, None, {}, sets)]))
    return model, times


def _formulas(system: System, name: str, text: str) -> dict[int, Expr]:
    try:
        return dict(read_events([{"at": 0, "set": {name: text}}], system.naming, system.calendar)[0].sets)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"event 1: set {name}: ")) from None
