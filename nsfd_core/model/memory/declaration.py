"""Reading and checking what gives a model memory: its delays, its [history], and its Caputo orders."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, H, fold, maximum, rebuild, symbols_in, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.model.invariants.dependences import combination, dependences
from nsfd_core.model.invariants.linear import Weights, simplest_basis
from nsfd_core.model.names import Names, constants_only
from nsfd_core.model.reading.arrays import as_array, expanded, is_single

if TYPE_CHECKING:
    from nsfd_core.model.system import System


class ModelMemory(NamedTuple):
    """A model's history and Caputo orders. Its delays are part of its expressions (see `System.lags`)."""

    history: dict[int, Expr] = {}  # by state index, the value before the start time
    orders: tuple[Expr, ...] | None = None  # the Caputo order of each state, or None for ordinary derivatives
    vanished: frozenset[Expr] = frozenset()  # the delays that are 0 at the model's parameter values


def read_memory(history: Mapping[str, Any], caputo: Any, names: Names) -> ModelMemory:
    parameters = names.blocks["parameter"]
    allowed = [*parameters, "t"] + ["x"] * (names.kind("x") is None)  # x is the position, unless the model declares it
    scope = constants_only(names.scope, allowed, "a history depends on t and the parameters alone.")
    before, orders = _by_state(history, "history", names, scope), None
    if caputo is not None:
        scope = constants_only(names.scope, parameters, "an order depends on the parameters alone.")
        by_state = caputo if isinstance(caputo, Mapping) else dict.fromkeys(names.blocks["state"], caputo)
        given = _by_state(by_state, "caputo", names, scope)
        orders = tuple(given.get(i, ONE) for i in range(len(names.y)))
    return ModelMemory(before, orders)


def _by_state(table: Mapping[str, Any], title: str, names: Names, scope: Mapping[str, Any]) -> dict[int, Expr]:
    """The expressions in a table whose keys are states, such as [history], by state index."""
    found: dict[int, Expr] = {}
    for key, value in table.items():
        with located(f"[{title}] {key}" if title == "history" else title):
            indices, places = names.locate_state(key)
            if is_single(value):
                members = list(expanded(value, indices, scope).flat)
            else:
                listed = as_array(value, [index.stratum for index in indices])
                members = [expanded(item, (), scope)[()] for item in listed.flat]
            found.update(zip(places.ravel().tolist(), members, strict=True))
    return found


def lags_in(roots: Iterable[Expr]) -> list[Expr]:
    return [node for node in walk(roots) if node.op == "lag"]


def check_delays(system: System, lags: Iterable[Expr]) -> None:
    """Refuse a delay that is not constant: one that depends on anything but parameters that no event sets."""
    constants = set(system.p).difference(system.p_set_by_events)
    for lag in lags:
        if lags_in(lag.args[1:]):
            raise InputError(f"the delay in {quoted(lag)} holds a lag itself. Write it in numbers and parameters.")
        if H in symbols_in(lag.args[1]):
            raise InputError("a delay that depends on h is not supported. Write it in numbers and parameters.")
        for name in sorted(symbols_in(lag.args[1]) - constants, key=str):
            what = "the state " if name in system.y else "" if name is TIME else "the changing value "
            raise InputError(
                f"the delay in {quoted(lag)} depends on {what}{name}. Only constant delays "
                "are supported: write it in numbers, and in parameters that no event sets."
            )


def check_form(system: System) -> None:
    """Refuse the uses of delays, histories and Caputo derivatives that are unsupported at any parameter values."""
    check_delays(system, system.lags)
    if lags_in([*system.memory.history.values(), *(system.memory.orders or ())]):
        raise InputError("a history or an order cannot hold a lag. Write it without one.")
    if system.memory.history and not system.lags:
        raise InputError(
            "[history] gives the past, but nothing reads it. Add a delay, as in lag(I, tau), or remove it."
        )
    if system.memory.orders:
        if not symbols_in(*system.memory.orders).isdisjoint(system.p_set_by_events):
            raise InputError("caputo: an event sets a parameter of the order. Only constant orders are supported.")
        for k, event in enumerate(system.events):
            for i in (i for i in event.changes if system.memory.orders[i] is not ONE):
                raise InputError(
                    f"event {system.number_of(k) + 1} sets {system.states[i]}, which has a Caputo derivative. A jump "
                    "in such a state is not supported. Set a parameter instead, or add a brief flow."
                )


def memory_values(system: System, p: Sequence[Any]) -> list[tuple[Expr, Any, Any]]:
    """A triple (expression, value, is valid) for each delay and then each Caputo order.

    The parameters may be arrays.
    """
    orders, values = dict.fromkeys(system.memory.orders or ()), dict(zip(system.p, p, strict=True))
    delays = zip(system.delays, evaluate(system.delays, values), strict=True)
    found = [(delay, x, (x >= 0) & (x < math.inf)) for delay, x in delays]
    return found + [(o, x, (x > 0) & (x <= 1)) for o, x in zip(orders, evaluate(orders, values), strict=True)]


def check_values(system: System, p: Sequence[float]) -> None:
    """Refuse parameter values that make a delay negative, or put a Caputo order outside (0, 1]."""
    for k, (part, value, valid) in enumerate(memory_values(system, p)):
        if not valid:
            name = "" if part.op == "const" else f" {quoted(to_text(part, system.names))}"
            if k < len(system.delays):
                raise InputError(f"the delay{name} is {value:g}. Give a delay of 0 or more.")
            raise InputError(f"caputo: the order{name} is {value:g}. Give an order above 0, and up to 1.")


def _histories(system: System, p: Sequence[Any], t0: float) -> Iterator[tuple[int, Any, Any, Any]]:
    """Sample each history at 40 times within the longest delay before t0.

    Yields the state's index, the times, the values, and a mask of the values that are negative or undefined.
    """
    if not system.memory.history:
        return
    values: dict[Expr, Any] = {name: np.asarray(x)[..., None] for name, x in zip(system.p, p, strict=True)}
    ages = fold(system.lags, lambda n, inner: inner[0] + n.args[1] if n.op == "lag" else _longest(inner))
    longest = functools.reduce(np.maximum, evaluate(ages, values), 0.0)
    values[TIME] = t0 - longest * np.linspace(1, 0, 40, endpoint=False)
    for i, found in zip(system.memory.history, evaluate(system.memory.history.values(), values), strict=True):
        times, past = np.broadcast_arrays(values[TIME], found)
        yield i, times, past, ~(np.isfinite(past) & ((past >= 0) | (i in system.signed))) & (longest > 0)


def _longest(ages: list[Expr]) -> Expr:
    return functools.reduce(maximum, dict.fromkeys(ages)) if ages else ZERO


def has_bad_history(system: System, p: Sequence[Any], t0: float) -> Any:
    """Whether `check_history` would refuse these parameters, which may be arrays."""
    return functools.reduce(np.logical_or, (refused.any(axis=-1) for *_, refused in _histories(system, p, t0)), False)


def check_history(system: System, p: Sequence[float], t0: float) -> None:
    """Refuse a history that is undefined, or negative for a state that is not signed, at any of the sampled times."""
    for i, times, past, refused in _histories(system, p, t0):
        for k in np.flatnonzero(refused)[:1]:
            remedy = "If it may be negative, list it under signed." if past[k] < 0 else "Give a finite value."
            raise InputError(f"[history] {system.states[i]} is {past[k]:g} at t = {times[k]:g}. {remedy}")


def simplify_memory(system: System, p: Sequence[float]) -> System:
    """The system simplified for the parameter values `p`: no delays that are 0, and no orders if all are 1."""
    found, count = memory_values(system, p), len(system.delays)
    vanished = frozenset(delay for delay, value, _ in found[:count] if value == 0)
    ordinary = all(value == 1 for _, value, _ in found[count:])
    if not (vanished or ordinary and system.memory.orders):
        return system

    def without(roots: Iterable[Expr]) -> list[Expr]:
        return fold(roots, lambda n, args: args[0] if n.op == "lag" and n.args[1] in vanished else rebuild(n, args))

    def make() -> System:
        memory = system.memory._replace(orders=None if ordinary else system.memory.orders, vanished=vanished)
        other = dataclasses.replace(system.rewritten(without) if vanished else system, memory=memory)
        if other.lags:  # keep the original system's output rows, which callers expect
            vars(other)["recorded"] = system.recorded
        return other

    return system.cached(("at values", vanished, ordinary), make)


def has_mixed_orders(system: System) -> bool:
    return len(set(system.memory.orders or ())) > 1


def constant_totals(system: System, orders: Sequence[Hashable] | None = None) -> list[Weights]:
    """The totals that stay constant. With Caputo derivatives, all the states in such a total must have the same order.

    `orders` replaces the system's symbolic orders, for example by their numerical values.
    """
    orders = orders or system.memory.orders or ()
    if all(len({orders[i] for i in weights}) == 1 for weights in system.conserved if orders):
        return system.conserved
    # For each order, find the combinations of conserved totals that give no weight to states of other orders.
    found, basis = list[Weights](), system.conserved
    for order in dict.fromkeys(orders):
        others = [{i: w for i, w in weights.items() if orders[i] != order} for weights in basis]
        found += [combination(shares, basis) for shares in dependences(others)]
    return simplest_basis(found)


def check_constant(system: System, k: int) -> None:
    """Refuse to change parameter k during a run if a delay or a Caputo order depends on it."""
    parts = {"an order": system.memory.orders or (), "a delay": system.delays}
    for what in (what for what, formulas in parts.items() if system.p[k] in symbols_in(*formulas)):
        raise InputError(f"{what} depends on {system.parameters[k]}, so it cannot change during a run.")


def refuse_memory(system: System, what: str, remedy: str = "", delays: bool = True, orders: bool = True) -> None:
    """Raise InputError if the system has delays or Caputo derivatives, which the feature `what` does not support.

    Pass `delays=False` or `orders=False` if the feature does support that kind of memory.
    """
    for applies, kind in ((delays and system.lags, "delays"), (orders and system.memory.orders, "Caputo derivatives")):
        if applies:
            raise InputError(f"{what} is not supported for a model with {kind}. {remedy}".strip())
