"""How a user's right-hand side is called. Its own names say what it expects, and a clash with them is never ignored."""

from __future__ import annotations

import dis
import inspect
import itertools
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.parser import plain
from nsfd_core.model.system import System

Caller = Callable[[Callable[..., Any], Any, Any, Sequence[Any]], Any]  # of the function, t, y and the parameters

_TIME_NAMES = ("t", "time")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def caller(function: Callable[..., Any], system: System) -> Caller:
    """Time and state go in the order of `solve_ivp` or of `odeint`, and parameters by name or else in order."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = []
    leading = [argument.name for argument in arguments[:2] if argument.kind in _POSITIONAL]
    time_second = False
    keywords = None
    if len(leading) == 2:
        time_second = leading[1] in _TIME_NAMES and leading[0] not in _TIME_NAMES
        _check_unpacking(function, leading[0 if time_second else 1], system.states)
        keywords = _by_name(arguments[2:], system.parameters)

    def call(f: Callable[..., Any], t: Any, y: Any, p: Sequence[Any]) -> Any:
        first = (y, t) if time_second else (t, y)
        return f(*first, *p) if keywords is None else f(*first, **{name: p[k] for name, k in keywords.items()})

    return call


def _by_name(arguments: list[Parameter], parameters: Sequence[str]) -> dict[str, int] | None:
    """Which parameter each argument takes; None if passing them in order contradicts no name."""
    places = {plain(name): k for k, name in enumerate(parameters)}
    named = [a for a in arguments if a.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)]
    matched = {a.name: places[plain(a.name)] for a in named if plain(a.name) in places}
    in_order = {a.name: k for k, a in enumerate(arguments) if a.kind in _POSITIONAL}
    fits = len(parameters) <= len(in_order) or any(a.kind is Parameter.VAR_POSITIONAL for a in arguments)
    if not matched or (fits and matched.items() <= in_order.items()):
        return None
    spare = len(matched) < len(parameters)  # for the starts or the events, unless it is a misspelt argument
    for argument in named:
        if argument.name not in matched and (spare or argument.default is Parameter.empty):
            raise InputError(
                f"the function takes {listing(a.name for a in named)}, but parameters has {listing(parameters)}. "
                f"Give a parameter named {quoted(argument.name)}."
            )
    return matched


def _check_unpacking(function: Callable[..., Any], state: str, states: Sequence[str]) -> None:
    """Refuse `I, S = y` where the states are S and I."""
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    steps = list(dis.get_instructions(code)) if code else []
    places = {plain(name): i for i, name in enumerate(states)}
    for k, (load, unpack) in enumerate(itertools.pairwise(steps)):
        if unpack.opname == "UNPACK_SEQUENCE" and load.opname.startswith("LOAD") and load.argval == state:
            stores = itertools.takewhile(lambda step: step.opname.startswith("STORE"), steps[k + 2 :])
            # Later Pythons join two stores into one instruction.
            names = [n for s in stores for n in (s.argval if isinstance(s.argval, tuple) else [s.argval])][: unpack.arg]
            if any(places.get(plain(str(name)), i) != i for i, name in enumerate(names)):
                raise InputError(
                    f"the function reads its state as {listing(names)}, but initial lists {listing(states)}. "
                    "Put initial in the function's order."
                )
