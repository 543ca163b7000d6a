"""The Model: a system with values for its parameters and its start."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, listing, quoted
from nsfd_core.expr.graph import ONE, Expr, building
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import shape_of, usual_form
from nsfd_core.model.memory.declaration import at_values, check_values
from nsfd_core.model.reading.assigning import assign_parameters, assign_starts, routed
from nsfd_core.model.reading.keys import items, split_key, table
from nsfd_core.model.reading.lets import check_whole
from nsfd_core.model.reading.tables import read_system
from nsfd_core.model.system import System
from nsfd_core.storage import PathLike

Values = Mapping[str, Any]


class Model:
    """A compartment model, from `flows` or from `equations`. The arguments are the tables of a model file.

    `initial` lists the states, in order. A model never changes: `replace` gives one with other values.
    Its `name`, `states`, `parameters` and `initial` are public; its other attributes are the library's own.
    """

    system: System
    p: tuple[float, ...]
    y0: tuple[float, ...]
    starts: dict[int, Expr]  # the initial values that follow the parameters
    source: str | None = None  # the catalog name or the path that it was loaded from
    borrowed: tuple[str, ...] = ()  # the parameters that a scheme file has added
    files: tuple[str, ...] = ()  # that its file names
    tables: dict[str, Any] | None = None  # as they were given, but for the values
    given_starts: Values = {}  # the keys of [initial] that still count, with their values, in order
    profiles: Values = {}  # the parameters with a value in each cell that were last given as one expression
    with_memory: System | None = None  # see `as_ordinary`
    _packed: tuple[Any, ...] = (None, None, None)

    def __init__(
        self,
        flows: Iterable[str] | None = None,
        *,
        equations: Mapping[str, Any] | None = None,
        initial: Values | None = None,
        parameters: Values | None = None,
        let: Values | None = None,
        events: Iterable[Mapping[str, Any]] | None = None,
        infected: Iterable[str] | None = None,
        new_infections: Iterable[str] | None = None,
        name: str = "",
        strata: Mapping[str, Any] | None = None,
        space: Mapping[str, Any] | None = None,
        series: Mapping[str, Mapping[str, Any]] | None = None,
        calendar: Mapping[str, Any] | None = None,
        signed: Iterable[str] | None = None,
        history: Values | None = None,
        caputo: float | str | Values | None = None,
    ) -> None:
        if not isinstance(name, str):
            raise InputError('name must be text, such as name = "SIR".')
        self.name = name
        values = {"initial": table(initial, "initial"), "parameters": table(parameters, "parameters")}
        lists = {"events": events, "infected": infected, "new_infections": new_infections, "signed": signed}
        tables = {title: items(value, title) for title, value in lists.items()} | {
            "flows": None if flows is None else items(flows, "flows"),
            "equations": None if equations is None else table(equations, "equations"),
            "let": table(let, "let"), "strata": strata, "space": _copied(space), "calendar": calendar,
            "history": table(history, "history"), "caputo": _copied(caputo),
        }  # fmt: skip
        self._begin(read_system(tables | values | {"series": table(series, "series")}), **values)
        self.tables = _copied(tables)
        for title in ("parameters", "initial", "equations", "let") if caputo is None else ():
            if "caputo" in ((tables | values)[title] or ()):  # as when the line is added at the end of a file
                warnings.warn(
                    f'"caputo" stands under [{title}], so it is a name like any other, and the derivatives are '
                    "ordinary ones. For Caputo derivatives, move it above the first [table].",
                    NsfdWarning,
                    stacklevel=2,
                )

    @classmethod
    def _of_system(cls, system: System, parameters: Values, initial: Values, name: str) -> Model:
        model = cls.__new__(cls)
        model.name = name
        model._begin(system, parameters, initial)
        return model

    def _begin(self, system: System, parameters: Values, initial: Values) -> None:
        self.system = system
        self.p, self.y0, self.starts = (math.nan,) * len(system.p), (math.nan,) * len(system.y), {}
        self._assign(parameters, initial)

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Any],
        *,
        initial: Values,
        parameters: Values | None = None,
        infected: Iterable[str] | None = None,
        events: Iterable[Mapping[str, Any]] | None = None,
        name: str = "",
        calendar: Mapping[str, Any] | None = None,
        signed: Iterable[str] | None = None,
        caputo: float | str | Values | None = None,
    ) -> Model:
        """The model of `function(t, y, *parameters)`, as for SciPy's `solve_ivp`, or with (y, t) as for `odeint`.

        `initial` is in the order of y. Parameters go to the arguments of their names, or else in order.
        The function is called on symbols, and the equations found are then checked against it on numbers.
        """
        from nsfd_core.model.reading.tracing import trace

        own: dict[str, Any] = {"initial": initial, "parameters": parameters, "calendar": calendar}
        own["signed"] = items(signed, "signed")
        blank = cls(equations=dict.fromkeys(table(initial, "initial"), 0), **own)
        equations = dict(zip(blank.states, trace(function, blank.system, blank.y0, blank.p), strict=True))
        return cls(equations=equations, infected=infected, events=events, name=name, caputo=caputo, **own)

    @property
    def states(self) -> tuple[str, ...]:
        return self.system.states

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.system.parameters, self.p, strict=True))

    @property
    def initial(self) -> dict[str, float]:
        return dict(zip(self.system.states, self.y0, strict=True))

    @property
    def bindings(self) -> dict[Expr, float]:
        """The parameters' values by symbol, for `evaluate`."""
        return dict(zip(self.system.p, self.p, strict=True))

    @property
    def values(self) -> Array:
        """The parameters and then the start, as a run takes them."""
        if self._packed[0] is not self.p or self._packed[1] is not self.y0:
            self._packed = self.p, self.y0, np.array(self.p + self.y0)
        return self._packed[2]

    def values_of(self, roots: Iterable[Expr]) -> list[Any]:
        """The values of expressions in the parameters, with a sum such as 1 - p - q at 0 where it is so on paper."""
        return evaluate(exact_zeros(roots, self.system.p), self.bindings)

    def replace(self, parameters: Values | None = None, initial: Values | None = None) -> Model:
        """This model with some values changed. A start given in terms of parameters follows them."""
        if parameters is None and initial is None:
            return self
        changed = copy.copy(self)
        parameters, initial = routed(self.system, self.p, parameters, initial)
        changed._assign({} if parameters is None else parameters, {} if initial is None else initial)
        return changed

    def save(self, path: PathLike) -> None:
        """Write a model file with these values. It needs no other file."""
        from nsfd_core.model.saving import save

        save(self, path)

    def position(self, name: object, kind: str) -> int:
        """Where one "parameter" or one "state" stands in its list."""
        indices, places = self.system.naming.locate(name, kind)
        route = self.system.naming.routes.get(str(name))
        if route and route.factor is not ONE and (kind == "parameter" or name not in self.states):
            raise InputError(f"{quoted(name)} is held in other units, as {route.target}. Name that instead.")
        if indices:
            first = (self.states if kind == "state" else self.system.parameters)[places.flat[0]]
            raise InputError(f"{quoted(name)} stands for {places.size:,} values. Name one, such as {first}.")
        return int(places)

    def __repr__(self) -> str:
        system, blocks = self.system, self.system.naming.blocks
        states, parameters = ([usual_form(n, system.arrays.get(n, ())) for n in own] for own in blocks.values())
        sizes = [f"{len(stratum):,} of {stratum.name}" for stratum in system.strata]
        sizes += [f"{len(system.space.cells):,} cells"] if system.space else []
        parts = {"states": states, "parameters": parameters, "over": sizes}
        shown = "; ".join(f"{title} {listing(names, 8)}" for title, names in parts.items() if names)
        return f"<Model{' ' + quoted(self.name, 40) if self.name else ''}: {shown}>"

    @building()
    def _assign(self, parameters: Values, initial: Values) -> None:
        if not (isinstance(parameters, Mapping) and isinstance(initial, Mapping)):
            raise InputError('parameters and initial map names to values, such as {"beta": 0.5}.')
        system, p, y0, starts = self.system, list(self.p), list(self.y0), self.starts
        assign_parameters(system, parameters, p)
        for key, value in parameters.items() if system.space else ():
            axes = system.arrays.get(name := plain(split_key(key)[0]), ())
            if axes and axes[-1].cells:
                whole = isinstance(value, str) and system.naming.locate(key, "parameter").places.shape == shape_of(axes)
                others = {other: text for other, text in self.profiles.items() if other != name}
                self.profiles = others | ({name: value} if whole else {})
        if initial:
            starts = dict(starts)
            given = assign_starts(system, initial, y0, starts)
            self.given_starts = {key: v for key, v in self.given_starts.items() if key not in given} | given
        if math.isnan(self.y0[0]):  # it is new
            check_whole(system.parameters, map(math.isfinite, p), "parameters")
            check_whole(system.states, (i in starts or math.isfinite(v) for i, v in enumerate(y0)), "initial")
        if starts:
            for i, start in zip(starts, evaluate(starts.values(), dict(zip(system.p, p, strict=True))), strict=True):
                y0[i] = float(start)
        for i, start in enumerate(y0):
            if not 0 <= start < math.inf and not (i in system.signed and math.isfinite(start)):
                remedy = " If it may be negative, list it under signed." if -math.inf < start < 0 else ""
                raise InputError(
                    f"initial value of {system.states[i]} is {start:g}. "
                    f"A state starts at a finite value, 0 or more.{remedy}"
                )
        if self.with_memory and at_values(self.with_memory, p[: len(self.with_memory.p)]).has_memory:
            system = self.system = dataclasses.replace(self.with_memory, parameters=system.parameters)
            self.with_memory = None
        if system.has_memory:
            check_values(system, p)
        self.p, self.y0, self.starts = tuple(p), tuple(y0), starts


def as_ordinary(model: Model) -> Model:
    """The model without its memory, if every delay is 0 and every order 1. That comes back if one is changed."""
    if not model.system.has_memory or (system := at_values(model.system, model.p)).has_memory:
        return model
    other = copy.copy(model)
    other.system, other.with_memory = system, model.system
    return other


def _copied(value: Any) -> Any:
    """So that the caller may go on changing its own."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if isinstance(value, list | tuple) else value
