"""The Model: a system with values for its parameters and its start."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.expr.graph import TIME, Expr, fold
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import Scope, as_number, parse, parse_number, plain
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.reading import constants_only, read_system, table
from nsfd_core.model.system import System

Values = Mapping[str, float | str]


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
    ) -> None:
        if not isinstance(name, str):
            raise InputError('name must be text, such as name = "SIR".')
        self.name = name
        initial, parameters = table(initial, "initial"), table(parameters, "parameters")
        self.system = read_system(
            list(initial),
            list(parameters),
            table(let, "let"),
            flows,
            equations,
            events,
            infected,
            new_infections,
        )
        self.p, self.y0, self.starts = (0.0,) * len(parameters), (0.0,) * len(initial), {}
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
    ) -> Model:
        """The model of `function(t, y, *parameters)`, as for SciPy's `solve_ivp`, or with (y, t) as for `odeint`.

        `initial` is in the order of y. Parameters go to the arguments of their names, or else in order.
        The function is called on symbols, and the equations found are then checked against it on numbers.
        """
        from nsfd_core.model.tracing import trace

        blank = cls(equations=dict.fromkeys(table(initial, "initial"), 0), initial=initial, parameters=parameters)
        equations = dict(zip(blank.states, trace(function, blank.system, blank.y0, blank.p), strict=True))
        return cls(
            equations=equations,
            initial=initial,
            parameters=parameters,
            infected=infected,
            events=events,
            name=name,
        )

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

    def values_of(self, roots: Iterable[Expr]) -> list[Any]:
        """The values of expressions in the parameters, with a sum such as 1 - p - q at 0 where it is so on paper."""
        return evaluate(exact_zeros(roots, self.system.p), self.bindings)

    def replace(self, parameters: Values | None = None, initial: Values | None = None) -> Model:
        """This model with some values changed. A start given in terms of parameters follows them."""
        if parameters is None and initial is None:
            return self
        changed = copy.copy(self)
        changed._assign({} if parameters is None else parameters, {} if initial is None else initial)
        return changed

    def position(self, name: object, kind: str) -> int:
        """Where a "parameter" or a "state" stands in its list."""
        system = self.system
        names, others = (system.states, system.parameters) if kind == "state" else (system.parameters, system.states)
        places = system.remembered(("places", kind), lambda: {plain(known): k for k, known in enumerate(names)})
        if (k := places.get(str(name))) is not None or (k := places.get(plain(str(name)))) is not None:
            return k
        if name in others:
            remedy = "parameters" if kind == "state" else "initial"
            raise InputError(f"{quoted(name)} is not a {kind}. Give its value under {remedy}.")
        if name in system.lets:
            raise InputError(f"{quoted(name)} is worked out under [let]. Set one of: {listing(names)}.")
        raise unknown(kind, name, names)

    def __repr__(self) -> str:
        return f"<Model {quoted(self.name)}: states {listing(self.states)}; parameters {listing(self.parameters)}>"

    def _assign(self, parameters: Values, initial: Values) -> None:
        if not (isinstance(parameters, Mapping) and isinstance(initial, Mapping)):
            raise InputError('parameters and initial map names to values, such as {"beta": 0.5}.')
        p, y0, starts = list(self.p), list(self.y0), dict(self.starts)
        for name, value in parameters.items():
            k = self.position(name, "parameter")
            p[k] = value if type(value) is float and math.isfinite(value) else self._parameter(name, value)
        written: dict[int, Expr] = {}
        for name, value in initial.items():
            i = self.position(name, "state")
            starts.pop(i, None)
            written.pop(i, None)
            with located(f"initial value of {name}"):
                if isinstance(value, str):
                    scope = self.system.remembered("scope of starts", self._scope_of_starts)
                    written[i] = parse(value, scope)
                else:
                    y0[i] = as_number(value)
        if written:
            starts.update(zip(written, exact_zeros(written.values(), self.system.p), strict=True))
        if starts:
            values = evaluate(starts.values(), dict(zip(self.system.p, p, strict=True)))
            for i, start in zip(starts, values, strict=True):
                y0[i] = float(start)
        _check_starts(self.states, y0)
        self.p, self.y0, self.starts = tuple(p), tuple(y0), starts

    def _scope_of_starts(self) -> Scope:
        system = self.system
        moving = fold(system.lets.values(), lambda _, inner: any(inner), dict.fromkeys((*system.y, TIME), True))
        fixed = [name for name, moves in zip(system.lets, moving, strict=True) if not moves]
        return constants_only(system.scope, [*system.parameters, *fixed], "a start depends on parameters alone.")

    def _parameter(self, name: str, value: object) -> float:
        with located(f"parameter {name}"):
            if not isinstance(value, str):
                return as_number(value)
            reason = "a parameter is a constant. Define what depends on other names under [let]."
            scope = self.system.remembered("scope of parameters", lambda: constants_only(self.system.scope, (), reason))
            return parse_number(value, scope)


def _check_starts(states: Sequence[str], y0: Sequence[float]) -> None:
    for name, start in zip(states, y0, strict=True):
        if not 0 <= start < math.inf:
            raise InputError(f"initial value of {name} is {start:g}. A state starts at a finite value, 0 or more.")
