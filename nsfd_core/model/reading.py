"""The tables of a model, as a user gives them, checked and turned into a System."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.expr.graph import TIME, Expr, building, fold, rebuild, symbol, walk
from nsfd_core.expr.parser import Scope, parse, plain
from nsfd_core.model.flows import parse_flow, right_hand_sides
from nsfd_core.model.system import Event, System

MAX_STATES = 2000
TOP_KEYS = ("format", "name", "infected", "new_infections", "flows")
_EVENT_KEYS = ("at", "every", "until", "set")


def table(value: object, title: str) -> dict[str, Any]:
    """A table whose keys are names."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"[{title}] must be a table of names and values, such as x = 1.")
    for name, entry in value.items():
        if not (isinstance(name, str) and plain(name).isidentifier()):
            raise InputError(
                f"[{title}]: {quoted(name)} is not a name. Use letters, digits and _, beginning with a letter."
            )
        if name in TOP_KEYS and isinstance(entry, list):
            raise InputError(f"{quoted(name)} stands under [{title}]. Move it above the first [table].")
    return dict(value)


def check_keys(given: Iterable[object], known: Sequence[str]) -> None:
    for key in given:
        if key not in known:
            raise unknown("key", key, known)


def constants_only(scope: Scope, allowed: Iterable[str], reason: str) -> dict[str, Expr | str]:
    """`scope` with every name but the `allowed` ones refused for that `reason`."""
    kept = set(map(plain, allowed))
    return {name: scope[name] if name in kept else f"{quoted(name)} cannot be used here: {reason}" for name in scope}


def resolve_lets(texts: Mapping[str, Any], scope: Scope) -> dict[str, Expr]:
    """Named expressions that may use each other, in any order, with those uses put in."""
    marks = {name: symbol(f"let.{name}") for name in texts}
    inner = {**scope, **{plain(name): mark for name, mark in marks.items()}}
    written = {}
    for name, text in texts.items():
        with located(f"[let] {name} = {quoted(text)}"):
            written[name] = parse(text, inner)
    named = {mark: name for name, mark in marks.items()}
    needs = {name: [named[node] for node in walk([body]) if node in named] for name, body in written.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = " needs ".join(error.args[1][::-1][:12])
        raise InputError(f"[let] has a cycle: {cycle}. Define one of them without the others.") from None
    done: dict[Expr, Expr] = {}
    for name in order:
        with located(f"[let] {name}"):
            done[marks[name]] = fold([written[name]], rebuild, done)[0]
    return {name: done[mark] for name, mark in marks.items()}


@building()
def read_system(
    states: Sequence[str],
    parameters: Sequence[str],
    lets: Mapping[str, Any],
    flows: object,
    equations: object,
    events: object,
    infected: object,
    new_infections: object,
) -> System:
    if not 1 <= len(states) <= MAX_STATES:
        raise InputError(
            f"[initial] lists {len(states)} states. List 1 to {MAX_STATES}, each with its start, such as S = 990."
        )
    _check_distinct({"initial": states, "parameters": parameters, "let": lets})
    scope = {plain(name): symbol(name) for name in (*states, *parameters)} | {"t": TIME}
    resolved = resolve_lets(lets, scope)
    scope |= {plain(name): meaning for name, meaning in resolved.items()}
    place = {plain(name): i for i, name in enumerate(states)}

    if (flows is None) == (equations is None):
        raise InputError('give either flows, such as ["S -> I : beta*S*I"], or [equations], and not both.')
    written = None
    if flows is None:
        rhs = _equations(table(equations, "equations"), place, scope)
    else:
        parsed = []
        for k, text in enumerate(_items(flows, "flows"), 1):
            with located(f"flow {k} ({quoted(text)})"):
                parsed.append(parse_flow(text, place, scope))
        if not parsed:
            raise InputError('flows is empty. Add one, such as "S -> I : beta*S*I".')
        written, rhs = tuple(parsed), right_hand_sides(parsed, len(states))

    entries, happenings = _items(events, "events"), []
    timing = constants_only(scope, parameters, "the times of an event depend on parameters alone.") if entries else {}
    for k, entry in enumerate(entries, 1):
        with located(f"event {k}"):
            happenings.append(_event(entry, place, scope, timing))
    with located("infected"):
        ill = tuple(dict.fromkeys(_position(name, place) for name in _items(infected, "it")))
    with located("new_infections"):
        terms = tuple(parse(text, scope) for text in _items(new_infections, "it")) or None
    return System(tuple(states), tuple(parameters), rhs, written, resolved, tuple(happenings), ill, terms)


def _check_distinct(tables: Mapping[str, Iterable[str]]) -> None:
    seen: dict[str, str] = {}
    for title, names in tables.items():
        for name in names:
            if plain(name) == "t":
                raise InputError(f'[{title}]: "t" is the time. Choose another name.')
            if plain(name) in seen:
                raise InputError(f"{quoted(name)} is in [{seen[plain(name)]}] and again in [{title}]. Keep one.")
            seen[plain(name)] = title


def _items(value: object, title: str) -> list[Any]:
    if value is not None and (isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable)):
        remedy = "Head each one [[events]]." if title == "events" else 'Write it as ["...", "..."].'
        raise InputError(f"{title} must be a list. {remedy}")
    return list(value or ())


def _position(name: object, place: Mapping[str, int]) -> int:
    if not isinstance(name, str) or plain(name) not in place:
        raise unknown("state", name, place)
    return place[plain(name)]


def _equations(texts: Mapping[str, Any], place: Mapping[str, int], scope: Scope) -> tuple[Expr, ...]:
    for name in texts:
        if plain(name) not in place:
            raise InputError(f"{quoted(name)} has an equation but no start. Add {name} = ... under [initial].")
    _check_distinct({"equations": texts})
    sides = {}
    for name, text in texts.items():
        with located(f"equation of {name} ({quoted(text)})"):
            sides[plain(name)] = parse(text, scope)
    if missing := [name for name in place if name not in sides]:
        raise InputError(f'[equations] has none for {listing(missing)}. Add one; "0" keeps a state constant.')
    return tuple(sides[name] for name in place)


def _event(entry: object, place: Mapping[str, int], scope: Scope, timing: Scope) -> Event:
    if not isinstance(entry, Mapping):
        raise InputError('an event is a table, with at = 5 and set = { S = "0.8*S" }.')
    check_keys(entry, _EVENT_KEYS)
    if entry.get("at") is None or not entry.get("set"):
        raise InputError('an event needs its time and its effect, such as at = 5 and set = { S = "0.8*S" }.')
    if "until" in entry and "every" not in entry:
        raise InputError('"until" ends a repeated event. Add "every", or remove "until".')
    times = {}
    for key in _EVENT_KEYS[:3]:
        if entry.get(key) is not None:
            with located(key):
                times[key] = parse(entry[key], timing)
    changes = {}
    for name, text in table(entry["set"], "set").items():
        with located(f"set {name}"):
            changes[_position(name, place)] = parse(text, scope)
    return Event(times["at"], times.get("every"), times.get("until"), changes)
