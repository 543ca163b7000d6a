"""`Model`: a `System` (the equations) together with numerical values for its parameters and initial values."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, listing, quoted
from nsfd_core.expr.graph import ONE, Expr, gc_paused
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import shape_of, usual_form
from nsfd_core.model.memory.declaration import check_values, simplify_memory
from nsfd_core.model.reading.assigning import assign_parameters, assign_starts, resolve_sbml_ids
from nsfd_core.model.reading.keys import items, split_key, table
from nsfd_core.model.reading.lets import check_complete
from nsfd_core.model.reading.tables import read_system
from nsfd_core.model.system import System
from nsfd_core.storage import PathLike

Values = Mapping[str, Any]


class Model:
    """A compartment model, with values for its parameters and its initial state.

    Give either `flows` or `equations`. The arguments are the keys and tables of a model file, which `load_model` reads.
    Expressions are text, such as "beta*S*I/N". They are parsed, and never run as Python. A model never changes:
    `replace` returns a copy with other values.

    Args:
        flows: The flows, each as "source -> target : rate". The rate is the total rate, not the per-capita rate. An
            empty side is the outside, so "-> S : mu*N" is an inflow. A reaction is written "2 A + B -> C : k*A^2*B",
            and a reversible one has "<->" and a net rate.
        equations: The right-hand side of each state's differential equation, by the state's name. The terms are paired
            into flows automatically.
        initial: The initial value of every state: a number, or an expression in the parameters. The order of these keys
            is the order of the states.
        parameters: The value of each parameter: a number, or a constant expression such as "1/7".
        let: Named expressions in t, the states, the parameters and each other, for use in other expressions.
        events: The events, each a dict such as `{"at": 30, "set": {"beta": 0.1}}` or `{"when": "I > 100", "stop":
            True}`.
        infected: The names of the infected states. R0 and Rt need them.
        new_infections: The terms that count as new infections in R0 and Rt, each written as in its flow or equation. By
            default these are the flows from an uninfected state to an infected one.
        name: A title for reports and plots.
        strata: The labels of each stratum, or their number, as in `{"age": ["child", "adult"], "patch": 10}`. A key
            such as "S[age]" then declares one state for each label.
        space: A one-dimensional grid and the transport on it, as in `{"x": [0, 10], "cells": 100, "diffusion": {"u":
            0.5}}`. The other keys are "drift" and "ends" (the boundary conditions).
        series: Functions of t that are given as data, by name. Each is like `{"at": [0, 30], "values": [0.4, 0.1]}` or
            `{"file": "mobility.csv", "column": "work"}`.
        calendar: The date of t = 0 and the unit of time, as in `{"start": "2020-03-01", "unit": "days"}`. With a
            calendar, a date may be used wherever a time is expected.
        signed: The names of the states and parameters that may be negative. Other states must start at 0 or more.
        history: For a model with delays, the value of a state before the start time, as an expression in t and the
            parameters. A state that is left out stays at its initial value before the start time.
        caputo: The order of the Caputo derivatives, above 0 and up to 1: a number or an expression in the parameters,
            or a dict that gives an order for each state. By default the derivatives are ordinary.

    Attributes:
        name: The model's title.
        states: The names of the states, in order. Each member of a stratified state is listed, as in "S[child]".
        parameters: The value of each parameter, by name. Changing this dict does not change the model.
        initial: The initial value of each state, by name. Changing this dict does not change the model.

    Raises:
        InputError: If the model is not valid. The message names the flow, equation or key that is at fault.

    Example:
        >>> from nsfd_core import Model, solve
        >>> sir = Model(
        ...     flows=["S -> I : beta*S*I/N", "I -> R : gamma*I"],
        ...     parameters={"beta": 0.4, "gamma": "1/10", "N": 1000},
        ...     initial={"S": "N - 1", "I": 1, "R": 0},
        ... )
        >>> sir.initial
        {'S': 999.0, 'I': 1.0, 'R': 0.0}
        >>> print(solve(sir, (0, 200)).y[:, -1].round())
        [ 20.   0. 980.]
    """

    system: System
    p: tuple[float, ...]
    y0: tuple[float, ...]
    starts: dict[int, Expr]  # the initial values that are expressions in the parameters, by state index
    source: str | None = None  # the catalog name or the path that the model was loaded from
    borrowed: tuple[str, ...] = ()  # the parameters that a scheme file has added
    files: tuple[str, ...] = ()  # the paths of the data files and submodels that the model's file refers to
    tables: dict[str, Any] | None = None  # the constructor's arguments, except [parameters], [initial] and [series]
    given_starts: Values = {}  # [initial] as the user gave it, with later keys overriding earlier ones, for `save`
    profiles: Values = {}  # the text of each parameter that was given as one expression for all cells, for regridding
    with_memory: System | None = None  # the system before `as_ordinary` removed its delays and Caputo derivatives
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
            if "caputo" in ((tables | values)[title] or ()):  # TOML puts a line added at the end in the last table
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
        """Build a model from a Python right-hand side that was written for SciPy.

        The function is called on symbols, through both branches of each `if`, to find its equations. These are then
        checked against the function on numbers. It may use arithmetic, arrays, `min`, `max`, `abs`, `np.interp`, and
        the usual functions of `math` and NumPy.

        Args:
            function: `function(t, y, *parameters)`, as for `solve_ivp`. If its second argument is named `t` or `time`,
                it is called as `function(y, t, *parameters)`, as for `odeint`.
            initial: The initial value of every state, by name, in the order of `y`.
            parameters: The value of each parameter, by name. A parameter is passed to the function's argument of the
                same name. If no names match, the parameters are passed in order.
            infected: The names of the infected states. R0 and Rt need them.
            events: The events, each a dict such as `{"at": 30, "set": {"beta": 0.1}}`.
            name: A title for reports and plots.
            calendar: The date of t = 0 and the unit of time, as for `Model`.
            signed: The names of the states and parameters that may be negative.
            caputo: The order of the Caputo derivatives, as for `Model`.

        Returns:
            The model, as if its equations had been written out.

        Raises:
            InputError: If the function cannot be called on symbols, as when it indexes by `int(t)`, or if it gives
                other values on numbers than on symbols.

        Example:
            >>> from nsfd_core import Model
            >>> def sir(t, y, beta, gamma):
            ...     S, I, R = y
            ...     return [-beta * S * I, beta * S * I - gamma * I, gamma * I]
            >>> Model.from_function(sir, parameters={"beta": 0.4, "gamma": 0.1}, initial={"S": 0.99, "I": 0.01, "R": 0})
            <Model: states S, I, R; parameters beta, gamma>
        """
        from nsfd_core.model.reading.tracing import trace

        common: dict[str, Any] = {"initial": initial, "parameters": parameters, "calendar": calendar}
        common["signed"] = items(signed, "signed")
        blank = cls(equations=dict.fromkeys(table(initial, "initial"), 0), **common)
        equations = dict(zip(blank.states, trace(function, blank), strict=True))
        return cls(equations=equations, infected=infected, events=events, name=name, caputo=caputo, **common)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self.system.states

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, by name, in a new dict."""
        return dict(zip(self.system.parameters, self.p, strict=True))

    @property
    def initial(self) -> dict[str, float]:
        """The initial value of each state, by name, in a new dict."""
        return dict(zip(self.system.states, self.y0, strict=True))

    @property
    def bindings(self) -> dict[Expr, float]:
        """Internal: the value of each parameter by its symbol, as `evaluate` takes them."""
        return dict(zip(self.system.p, self.p, strict=True))

    @property
    def values(self) -> Array:
        """Internal: the parameters and then the initial values in one array, as the solvers take them."""
        if self._packed[0] is not self.p or self._packed[1] is not self.y0:
            self._packed = self.p, self.y0, np.array(self.p + self.y0)
        return self._packed[2]

    def values_of(self, roots: Iterable[Expr]) -> list[Any]:
        """Internal: evaluate expressions in the parameters. A sum that is 0 to within rounding gives exactly 0."""
        return evaluate(exact_zeros(roots, self.system.p), self.bindings)

    def replace(self, parameters: Values | None = None, initial: Values | None = None) -> Model:
        """Return a copy of the model with some parameters or initial values changed.

        An initial value that was given as an expression, such as "N - 10", is evaluated again with the new parameters.

        Args:
            parameters: New values by name: numbers, or constant expressions such as "1/7". A stratified parameter takes
                one value for all its members, a list, or a dict by label. A key such as "N[child]" sets one member.
            initial: New initial values by name, in the same forms. An expression here may use the parameters.

        Returns:
            The model with the new values. The original is unchanged.

        Raises:
            InputError: If a name is unknown or a value is not valid.

        Example:
            >>> from nsfd_core import Model
            >>> sis = Model(
            ...     flows=["S -> I : beta*S*I/N", "I -> S : I/7"],
            ...     parameters={"beta": 0.4, "N": 1000},
            ...     initial={"S": "N - 10", "I": 10},
            ... )
            >>> sis.replace(parameters={"N": 500}).initial
            {'S': 490.0, 'I': 10.0}
        """
        if parameters is None and initial is None:
            return self
        changed = copy.copy(self)
        parameters, initial = resolve_sbml_ids(self.system, self.p, parameters, initial)
        changed._assign({} if parameters is None else parameters, {} if initial is None else initial)
        return changed

    def save(self, path: PathLike) -> None:
        """Write the model, with its current values, as a TOML model file that `load_model` reads.

        The file is self-contained: arrays and series that came from data files are written into it. A model from a
        Python function or from SBML can be saved too.

        Args:
            path: The file to write. An existing file is replaced.

        Raises:
            InputError: If the file cannot be written, or would exceed the 2 MB limit of a model file.

        Example:
            >>> import pathlib, tempfile
            >>> from nsfd_core import load_model
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "valencia.toml")
            ...     load_model("rsv").replace(parameters={"b0": 37}).save(path)
            ...     load_model(path).parameters["b0"]
            37.0
        """
        from nsfd_core.model.saving import save

        save(self, path)

    def position(self, name: object, kind: str) -> int:
        """Internal: the index of one parameter or one state. `kind` is "parameter" or "state"."""
        indices, places = self.system.naming.locate(name, kind)
        route = self.system.naming.routes.get(str(name))
        if route and route.factor is not ONE and (kind == "parameter" or name not in self.states):
            raise InputError(f"{quoted(name)} is stored in other units, as {route.target}. Name that instead.")
        if indices:
            first = (self.states if kind == "state" else self.system.parameters)[places.flat[0]]
            raise InputError(f"{quoted(name)} stands for {places.size:,} values. Name one, such as {first}.")
        return int(places)

    def __repr__(self) -> str:
        system, blocks = self.system, self.system.naming.blocks
        states, parameters = ([usual_form(n, system.arrays.get(n, ())) for n in block] for block in blocks.values())
        sizes = [f"{len(stratum):,} of {stratum.name}" for stratum in system.strata]
        sizes += [f"{len(system.space.cells):,} cells"] if system.space else []
        parts = {"states": states, "parameters": parameters, "over": sizes}
        shown = "; ".join(f"{title} {listing(names, 8)}" for title, names in parts.items() if names)
        return f"<Model{' ' + quoted(self.name, 40) if self.name else ''}: {shown}>"

    @gc_paused()
    def _assign(self, parameters: Values, initial: Values) -> None:
        """Check and store new values. Only a model that no caller holds yet may be changed in this way."""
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
        if math.isnan(self.y0[0]):  # the first assignment, which must give every value
            check_complete(system.parameters, map(math.isfinite, p), "parameters")
            check_complete(system.states, (i in starts or math.isfinite(v) for i, v in enumerate(y0)), "initial")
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
        if self.with_memory and simplify_memory(self.with_memory, p[: len(self.with_memory.p)]).has_memory:
            system = self.system = dataclasses.replace(self.with_memory, parameters=system.parameters)
            self.with_memory = None
        if system.has_memory:
            check_values(system, p)
        self.p, self.y0, self.starts = tuple(p), tuple(y0), starts


def as_ordinary(model: Model) -> Model:
    """The model without its delays and Caputo derivatives, if every delay is 0 and every order is 1.

    The original system is kept in `with_memory`, and `replace` restores it when a delay or an order changes.
    """
    if not model.system.has_memory or (system := simplify_memory(model.system, model.p)).has_memory:
        return model
    other = copy.copy(model)
    other.system, other.with_memory = system, model.system
    return other


def _copied(value: Any) -> Any:
    """A copy of nested dicts and lists, so that the caller's later changes to them do not reach the model."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if isinstance(value, list | tuple) else value
