"""What makes a model depend on its past: delays with their [history], and Caputo derivatives."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, H, fold, maximum, rebuild, symbols_in, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.model.invariants.dependences import add_to, dependences
from nsfd_core.model.invariants.linear import Weights, plainest
from nsfd_core.model.names import Names, constants_only
from nsfd_core.model.reading.arrays import as_array, expanded, is_single

if TYPE_CHECKING:
    from nsfd_core.model.system import System


class Memory(NamedTuple):
    history: dict[int, Expr] = {}  # by state, its value before the start
    orders: tuple[Expr, ...] | None = None  # of each state's derivative
    vanished: frozenset[Expr] = frozenset()  # the delays that are 0 at the model's values


def read_memory(history: Mapping[str, Any], caputo: Any, names: Names) -> Memory:
    parameters = names.blocks["parameter"]
    position = ["x"] * (names.kind("x") is None)  # in space
    scope = constants_only(
        names.scope, [*parameters, "t", *position], "a history depends on t and the parameters alone."
    )
    before, orders = _by_state(history, "history", names, scope), None
    if caputo is not None:
        scope = constants_only(names.scope, parameters, "an order depends on the parameters alone.")
        by_state = caputo if isinstance(caputo, Mapping) else dict.fromkeys(names.blocks["state"], caputo)
        given = _by_state(by_state, "caputo", names, scope)
        orders = tuple(given.get(i, ONE) for i in range(len(names.y)))
    return Memory(before, orders)


def _by_state(table: Mapping[str, Any], title: str, names: Names, scope: Mapping[str, Any]) -> dict[int, Expr]:
    found: dict[int, Expr] = {}
    for key, value in table.items():
        with located(f"[{title}] {key}" if title == "history" else title):
            if not isinstance(key, str) or names.kind(key) != "state":
                raise unknown("state", key, names.blocks["state"])
            indices, places = names.locate(key, "state")
            if is_single(value):
                members = list(expanded(value, indices, scope).flat)
            else:
                listed = as_array(value, [index.stratum for index in indices])
                members = [expanded(own, (), scope)[()] for own in listed.flat]
            found.update(zip(places.ravel().tolist(), members, strict=True))
    return found


def lags_in(roots: Iterable[Expr]) -> list[Expr]:
    return [node for node in walk(roots) if node.op == "lag"]


def check_delays(system: System, lags: Iterable[Expr]) -> None:
    """Refuse a delay that is not an expression of parameters that stay as they are."""
    constants = set(system.p) - {system.p[k] for k in system.settable}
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
    check_delays(system, system.lags)
    if lags_in([*system.memory.history.values(), *(system.memory.orders or ())]):
        raise InputError("a history or an order cannot hold a lag. Write it without one.")
    if system.memory.history and not system.lags:
        raise InputError(
            "[history] gives the past, but nothing reads it. Add a delay, as in lag(I, tau), or remove it."
        )
    if system.memory.orders:
        if not symbols_in(*system.memory.orders).isdisjoint(system.p[k] for k in system.settable):
            raise InputError("caputo: an event sets a parameter of the order. Only constant orders are supported.")
        for k, event in enumerate(system.events):
            for i in (i for i in event.changes if system.memory.orders[i] is not ONE):
                raise InputError(
                    f"event {system.number_of(k) + 1} sets {system.states[i]}, which has a Caputo derivative. A jump "
                    "in such a state is not supported. Set a parameter instead, or add a brief flow."
                )


def limits(system: System, p: Sequence[Any]) -> list[tuple[Expr, Any, Any]]:
    """Each delay and each order, with its value and whether that is valid. The parameters may be arrays."""
    orders, values = dict.fromkeys(system.memory.orders or ()), dict(zip(system.p, p, strict=True))
    delays = zip(system.delays, evaluate(system.delays, values), strict=True)
    found = [(delay, own, (own >= 0) & (own < math.inf)) for delay, own in delays]
    return found + [(o, own, (own > 0) & (own <= 1)) for o, own in zip(orders, evaluate(orders, values), strict=True)]


def check_values(system: System, p: Sequence[float]) -> None:
    for k, (part, value, valid) in enumerate(limits(system, p)):
        if not valid:
            name = "" if part.op == "const" else f" {quoted(to_text(part, system.names))}"
            if k < len(system.delays):
                raise InputError(f"the delay{name} is {value:g}. Give a delay of 0 or more.")
            raise InputError(f"caputo: the order{name} is {value:g}. Give an order above 0, and up to 1.")


def _histories(system: System, p: Sequence[Any], t0: float) -> Iterator[tuple[int, Any, Any, Any]]:
    """For each state with a history: some times before the start, its values then, and which of those are refused."""
    if not system.memory.history:
        return
    values: dict[Expr, Any] = {name: np.asarray(own)[..., None] for name, own in zip(system.p, p, strict=True)}
    ages = fold(system.lags, lambda n, inner: inner[0] + n.args[1] if n.op == "lag" else _longest(inner))
    longest = functools.reduce(np.maximum, evaluate(ages, values), 0.0)
    values[TIME] = t0 - longest * np.linspace(1, 0, 40, endpoint=False)
    for i, found in zip(system.memory.history, evaluate(system.memory.history.values(), values), strict=True):
        times, own = np.broadcast_arrays(values[TIME], found)
        yield i, times, own, ~(np.isfinite(own) & ((own >= 0) | (i in system.signed))) & (longest > 0)


def _longest(ages: list[Expr]) -> Expr:
    return functools.reduce(maximum, dict.fromkeys(ages)) if ages else ZERO


def has_bad_history(system: System, p: Sequence[Any], t0: float) -> Any:
    """Whether `check_history` would refuse these parameters, which may be arrays."""
    return functools.reduce(np.logical_or, (refused.any(axis=-1) for *_, refused in _histories(system, p, t0)), False)


def check_history(system: System, p: Sequence[float], t0: float) -> None:
    """Refuse a history that is negative or undefined at one of some times before the start."""
    for i, times, own, refused in _histories(system, p, t0):
        for k in np.flatnonzero(refused)[:1]:
            remedy = "If it may be negative, list it under signed." if own[k] < 0 else "Give a finite value."
            raise InputError(f"[history] {system.states[i]} is {own[k]:g} at t = {times[k]:g}. {remedy}")


def at_values(system: System, p: Sequence[float]) -> System:
    """The system without the delays that are 0, and without Caputo derivatives if all are of order 1."""
    found, count = limits(system, p), len(system.delays)
    vanished = frozenset(delay for delay, value, _ in found[:count] if value == 0)
    ordinary = all(value == 1 for _, value, _ in found[count:])
    if not (vanished or ordinary and system.memory.orders):
        return system

    def without(roots: Iterable[Expr]) -> list[Expr]:
        return fold(roots, lambda n, args: args[0] if n.op == "lag" and n.args[1] in vanished else rebuild(n, args))

    def make() -> System:
        memory = system.memory._replace(orders=None if ordinary else system.memory.orders, vanished=vanished)
        other = dataclasses.replace(system.rewritten(without) if vanished else system, memory=memory)
        if other.lags:  # its outputs have the same rows
            vars(other)["recorded"] = system.recorded
        return other

    return system.remembered(("at values", vanished, ordinary), make)


def has_mixed_orders(system: System) -> bool:
    return len(set(system.memory.orders or ())) > 1


def kept_totals(system: System, orders: Sequence[Hashable] | None = None) -> list[Weights]:
    """The totals that stay constant. With Caputo derivatives, the states of each must have one order."""
    orders = orders or system.memory.orders or ()
    if all(len({orders[i] for i in weights}) == 1 for weights in system.conserved if orders):
        return system.conserved
    # A total of the flows is kept if it also gives no weight to a state of another order.
    found, basis = list[Weights](), system.conserved
    for order in dict.fromkeys(orders):
        others = [{i: w for i, w in weights.items() if orders[i] != order} for weights in basis]
        for shares in dependences(others):
            found.append({})
            for k, share in shares.items():
                add_to(found[-1], basis[k], share)
    return plainest(found)


def check_constant(system: System, k: int) -> None:
    """Refuse to change a parameter during a run, if it says how the model remembers."""
    parts = {"an order": system.memory.orders or (), "a delay": system.delays}
    for what in (what for what, own in parts.items() if system.p[k] in symbols_in(*own)):
        raise InputError(f"{what} depends on {system.parameters[k]}, so it cannot change during a run.")


def refuse(system: System, what: str, remedy: str = "", delays: bool = True, orders: bool = True) -> None:
    """Raise an error if the system has a kind of memory for which `what` is not built."""
    for applies, kind in ((delays and system.lags, "delays"), (orders and system.memory.orders, "Caputo derivatives")):
        if applies:
            raise InputError(f"{what} is not supported for a model with {kind}. {remedy}".strip())
