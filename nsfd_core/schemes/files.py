"""Scheme files: a user's own scheme, as differences or as updates."""

from __future__ import annotations

import functools
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.expr.graph import PHI, Expr, substitute, symbols_in
from nsfd_core.expr.parser import Scope, parse, plain
from nsfd_core.model.files import MAX_BYTES, parse_toml
from nsfd_core.model.keys import table
from nsfd_core.model.lets import resolve_lets
from nsfd_core.model.system import System
from nsfd_core.schemes.linear import from_differences
from nsfd_core.schemes.step import Scheme, Step, next_state, step_scope
from nsfd_core.storage import PathLike, read_text

_KEYS = ("format", "name", "denominator", "let", "differences", "updates")


def load_scheme(path: PathLike) -> Scheme:
    return _scheme(read_text(path, MAX_BYTES), str(path))


@functools.lru_cache(maxsize=32)
def _scheme(text: str, name: str) -> Scheme:
    """Remembered by the file's text, as models are."""
    with located(name):
        tables = parse_toml(text, _KEYS)
        if ("differences" in tables) == ("updates" in tables):
            raise InputError("a scheme file has either [differences] or [updates], and not both. Give one.")
    return Scheme(name, functools.partial(_build, tables))


def _build(tables: dict[str, Any], system: System) -> Step:
    scope = step_scope(system)
    texts = table(tables.get("let"), "let")
    for name in texts:
        if plain(name) in scope and name not in system.lets:
            raise InputError(f"[let]: {quoted(name)} already has a meaning here. Choose another name.")
    scope |= {plain(name): meaning for name, meaning in resolve_lets(texts, scope).items()}
    following = next_state(system)

    text = tables.get("denominator", "step.h")
    with located(f"denominator {quoted(text)}"):
        denominator = parse(text, scope)
        if not symbols_in(denominator).isdisjoint((PHI, *following)):
            raise InputError("it cannot use phi or the next state. Write it in h and the model's names.")

    if "differences" in tables:
        differences = _sides(tables, "differences", system, scope)
        return from_differences(system, [differences[i] for i in range(len(following))], denominator)
    known: dict[Expr, Expr] = {}
    for i, update in _sides(tables, "updates", system, scope).items():
        used = symbols_in(update)
        if early := [name for name, x in zip(system.states, following, strict=True) if x in used and x not in known]:
            raise InputError(
                f"[updates] {system.states[i]} uses {early[0]}_next before it is known. "
                "Put the lines in the order of their use, or write an implicit scheme under [differences]."
            )
        known[following[i]] = substitute([update], known)[0]
    updates = tuple(known[x] for x in following)
    return Step(updates, {PHI: denominator} if PHI in symbols_in(*updates) else {})


def _sides(tables: dict[str, Any], title: str, system: System, scope: Scope) -> dict[int, Expr]:
    place = {plain(name): i for i, name in enumerate(system.states)}
    sides = {}
    for name, text in table(tables[title], title).items():
        with located(f"[{title}] {name} = {quoted(text)}"):
            if plain(name) not in place:
                raise unknown("state", name, place)
            sides[place[plain(name)]] = parse(text, scope)
    if missing := [name for name, i in place.items() if i not in sides]:
        raise InputError(f"[{title}] has no line for {listing(missing)}. Give one for each state of the model.")
    return sides
