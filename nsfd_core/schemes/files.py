"""Scheme files: a user's own scheme, as differences or as updates."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.expr.graph import PAST, PHI, Expr, H, const, substitute, symbols_in
from nsfd_core.expr.parser import Scope, as_number, parse, parse_number, plain, template
from nsfd_core.expr.templates import free_indices, meant
from nsfd_core.model.files import MAX_BYTES, parse_toml
from nsfd_core.model.memory.declaration import check_delays, lags_in
from nsfd_core.model.memory.delays import distributed
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.arrays import keyed, unchecked
from nsfd_core.model.reading.keys import table
from nsfd_core.model.reading.lets import resolve_lets
from nsfd_core.model.system import System
from nsfd_core.schemes.differences import from_differences
from nsfd_core.schemes.neighbours import add_ghosts, in_each_cell
from nsfd_core.schemes.step import Scheme, Step, denominator_symbols, next_state, step_scope
from nsfd_core.storage import PathLike, read_text

_KEYS = ("format", "name", "denominator", "parameters", "let", "differences", "updates")


def load_scheme(path: PathLike) -> Scheme:
    return _scheme(read_text(path, MAX_BYTES), str(path))


@functools.lru_cache(maxsize=32)
def _scheme(text: str, name: str) -> Scheme:
    """Remembered by the file's text, as models are."""
    with located(name):
        tables = parse_toml(text, _KEYS)
        if ("differences" in tables) == ("updates" in tables):
            raise InputError("a scheme file has either [differences] or [updates], and not both. Give one.")
        written = table(tables.get("parameters"), "parameters")
        own = {key: _value(key, value, map(plain, written)) for key, value in written.items()}
    return Scheme(name, functools.partial(_step, tables, own), parameters=own, tables=tables)


def _value(name: str, value: object, others: Iterable[str]) -> float:
    with located(f"[parameters] {name}"):
        if not plain(name).isidentifier():
            raise InputError("a scheme's own parameter is one number. Leave out the brackets.")
        if plain(name) in ("t", "h", "phi") or plain(name).endswith("_next"):
            raise InputError("that name already has a meaning in a scheme. Choose another.")
        if not isinstance(value, str):
            return as_number(value)
        reason = "a scheme's parameter is a constant. Define what depends on other names under [let]."
        return parse_number(value, constants_only(dict.fromkeys(others, H), (), reason))


def has_own_dx(system: System, scheme: Scheme) -> bool:
    """Whether the model or the scheme gives that name another meaning than the width of a cell."""
    return "dx" in (*system.scope, *map(plain, (*scheme.parameters, *(scheme.tables or {}).get("let", ()))))


def scheme_scope(
    tables: dict[str, Any], own: dict[str, float], system: System, dx: Expr | None = None
) -> tuple[dict[str, Any], dict[str, Expr]]:
    """What names mean in a scheme file; and the formulas of those under its [let] that depend on the cell."""
    scope, space, formulas = step_scope(system), system.space, dict[str, Expr]()
    width = scope.pop("dx") if space and "dx" not in system.scope else None
    scope = {plain(name): const(value) for name, value in own.items()} | scope
    texts = table(tables.get("let"), "let")
    for name in texts:
        if plain(name) in scope and name not in system.lets:
            raise InputError(f"[let]: {quoted(name)} already has a meaning here. Choose another name.")
    if width:
        scope.setdefault("dx", dx or width)
    add_ghosts(scope, system)

    def read(name: str, text: object) -> Any:
        if space and free_indices(written := template(text, scope)) == [space.cells.index]:
            formulas[name] = written
            return in_each_cell(name, written, space, scope)
        return parse(text, scope)

    resolve_lets(texts, scope, read)
    return scope, formulas


def _step(tables: dict[str, Any], own: dict[str, float], system: System) -> Step:
    step = _build(tables, own, system)
    parts = symbols_in(*(step.updates or step.differences or ()), *step.denominators.values())
    return dataclasses.replace(step, reads_past=PAST in parts)


def _build(tables: dict[str, Any], own: dict[str, float], system: System) -> Step:
    scope = scheme_scope(tables, own, system)[0]
    following = next_state(system)
    denominators = _in_past(system, _denominators(tables.get("denominator", "step.h"), system, scope))

    if "differences" in tables:
        differences = _sides(tables, "differences", system, scope)
        return from_differences(system, [differences[i] for i in range(len(following))], denominators)
    phi, meanings = denominator_symbols(denominators)
    known: dict[Expr, Expr] = {}
    for i, update in _sides(tables, "updates", system, scope).items():
        used = symbols_in(update)
        if early := [name for name, x in zip(system.states, following, strict=True) if x in used and x not in known]:
            raise InputError(
                f"[updates] {system.states[i]} uses {early[0]}_next before it is known. "
                "Put the lines in the order of their use, or write an implicit scheme under [differences]."
            )
        known[following[i]] = substitute([update], known | {PHI: phi[i]})[0]
    updates = tuple(known[x] for x in following)
    used = symbols_in(*updates)
    return Step(updates, {name: value for name, value in meanings.items() if name in used})


def _denominators(written: object, system: System, scope: Scope) -> list[Expr]:
    """One for all states, or a table by state, in which a state that is left out gets h."""
    if isinstance(written, dict):
        lines = _lines(written, "denominator", system, scope)
        found = [lines.get(i, H) for i in range(len(system.y))]
    else:
        with located(f"denominator {quoted(written)}"):
            found = [parse(written, scope)] * len(system.y)
    forbidden = {PHI, *next_state(system)}
    for value in dict.fromkeys(found):
        if not symbols_in(value).isdisjoint(forbidden):
            which = f"of {system.states[found.index(value)]}" if isinstance(written, dict) else quoted(written)
            raise InputError(
                f"denominator {which}: it cannot use phi or the next state. Write it in h and the model's names."
            )
    return found


def _sides(tables: dict[str, Any], title: str, system: System, scope: Scope) -> dict[int, Expr]:
    sides = _lines(tables[title], title, system, scope)
    if missing := [name for i, name in enumerate(system.states) if i not in sides]:
        raise InputError(f"[{title}] has no line for {listing(missing)}. Give one for each state of the model.")
    return dict(zip(sides, _in_past(system, list(sides.values())), strict=True))


def _in_past(system: System, roots: list[Expr]) -> list[Expr]:
    """As written, since a condition on t that a run holds fixed has another value under a lag."""
    if not (lags := lags_in(roots)):
        return roots
    check_delays(system, lags)
    return distributed(system, map(system.shown, roots), next_state(system))


def _lines(written: object, title: str, system: System, scope: Scope) -> dict[int, Expr]:
    """By state, in the order written. A key with strata stands for all its members, unless a later one is given."""
    lines: dict[int, Any] = {}
    for key, text in table(written, title).items():
        with located(f"[{title}] {key} = {quoted(text)}"):
            if system.naming.kind(key) != "state":
                raise unknown("state", key, system.naming.blocks["state"])
            indices, places = system.naming.locate(key, "state")
            members = unchecked(*keyed(text, indices, scope), scope)
        for i, member in zip(places.ravel().tolist(), members.flat, strict=True):
            lines[i] = key, text, member
    for i, (key, text, member) in lines.items():  # only now, since a later key may override what has no meaning
        with located(f"[{title}] {key} = {quoted(text)}") if type(member) is not Expr else contextlib.nullcontext():
            lines[i] = meant(member)
    return lines
