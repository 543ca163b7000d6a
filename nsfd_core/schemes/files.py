"""Reads a scheme file, in which a user states a scheme as difference equations or as explicit updates."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.expr.graph import PAST, PHI, Expr, H, const, substitute, symbols_in
from nsfd_core.expr.parser import Scope, as_number, parse, parse_number, plain, template
from nsfd_core.expr.templates import free_indices, if_defined
from nsfd_core.model.files import MAX_BYTES, parse_toml
from nsfd_core.model.memory.declaration import check_delays, lags_in
from nsfd_core.model.memory.delays import lags_to_past
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.arrays import expand_unchecked, key_template
from nsfd_core.model.reading.keys import table
from nsfd_core.model.reading.lets import resolve_lets
from nsfd_core.model.system import System
from nsfd_core.schemes.differences import from_differences
from nsfd_core.schemes.ghost_cells import add_ghosts, in_each_cell
from nsfd_core.schemes.step import Scheme, Step, denominator_symbols, next_state, step_scope
from nsfd_core.storage import PathLike, read_text

_KEYS = ("format", "name", "denominator", "parameters", "let", "differences", "updates")


def load_scheme(path: PathLike) -> Scheme:
    return _scheme(read_text(path, MAX_BYTES), str(path))


@functools.lru_cache(maxsize=32)
def _scheme(text: str, name: str) -> Scheme:
    """Parse a scheme file. The cache is keyed by the file's text, so an edited file is parsed again."""
    with located(name):
        tables = parse_toml(text, _KEYS)
        if ("differences" in tables) == ("updates" in tables):
            raise InputError("a scheme file has either [differences] or [updates], and not both. Give one.")
        written = table(tables.get("parameters"), "parameters")
        parameters = {key: _parameter_value(key, value, map(plain, written)) for key, value in written.items()}
    return Scheme(name, functools.partial(_step, tables, parameters), parameters=parameters, tables=tables)


def _parameter_value(name: str, value: object, others: Iterable[str]) -> float:
    with located(f"[parameters] {name}"):
        if not plain(name).isidentifier():
            raise InputError("a parameter of a scheme is a single number. Leave out the brackets.")
        if plain(name) in ("t", "h", "phi") or plain(name).endswith("_next"):
            raise InputError("that name already has a meaning in a scheme. Choose another.")
        if not isinstance(value, str):
            return as_number(value)
        reason = "a scheme's parameter is a constant. Define what depends on other names under [let]."
        return parse_number(value, constants_only(dict.fromkeys(others, H), (), reason))


def has_own_dx(system: System, scheme: Scheme) -> bool:
    """Whether the model or the scheme defines the name dx, which then does not mean the width of a cell."""
    return "dx" in (*system.scope, *map(plain, (*scheme.parameters, *(scheme.tables or {}).get("let", ()))))


def scheme_scope(
    tables: dict[str, Any], parameters: dict[str, float], system: System, dx: Expr | None = None
) -> tuple[dict[str, Any], dict[str, Expr]]:
    """The meaning of each name in a scheme file, and the formulas of the [let] names that vary from cell to cell.

    `parameters` are the scheme's, and `dx` replaces the width of a cell if it is given.
    """
    scope, space, formulas = step_scope(system), system.space, dict[str, Expr]()
    width = scope.pop("dx") if space and "dx" not in system.scope else None
    scope = {plain(name): const(value) for name, value in parameters.items()} | scope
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


def _step(tables: dict[str, Any], parameters: dict[str, float], system: System) -> Step:
    """The step of a scheme file, marked if it reads earlier steps."""
    step = _build(tables, parameters, system)
    parts = symbols_in(*(step.updates or step.differences or ()), *step.denominators.values())
    return dataclasses.replace(step, reads_past=PAST in parts)


def _build(tables: dict[str, Any], parameters: dict[str, float], system: System) -> Step:
    scope = scheme_scope(tables, parameters, system)[0]
    following = next_state(system)
    denominators = _with_lags_resolved(system, _denominators(tables.get("denominator", "step.h"), system, scope))

    if "differences" in tables:
        differences = _complete_lines(tables, "differences", system, scope)
        return from_differences(system, [differences[i] for i in range(len(following))], denominators)
    phi, meanings = denominator_symbols(denominators)
    known: dict[Expr, Expr] = {}
    for i, update in _complete_lines(tables, "updates", system, scope).items():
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
    """Each state's denominator, from one expression for all or from a table in which a missing state gets h."""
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
            remedy = "Write it in h and the model's names."
            raise InputError(f"denominator {which}: it cannot use phi or the next state. {remedy}")
    return found


def _complete_lines(tables: dict[str, Any], title: str, system: System, scope: Scope) -> dict[int, Expr]:
    """The expression for each state in the table `title`, which must cover every state."""
    lines = _lines(tables[title], title, system, scope)
    if missing := [name for i, name in enumerate(system.states) if i not in lines]:
        raise InputError(f"[{title}] has no line for {listing(missing)}. Give one for each state of the model.")
    return dict(zip(lines, _with_lags_resolved(system, list(lines.values())), strict=True))


def _with_lags_resolved(system: System, roots: list[Expr]) -> list[Expr]:
    """`roots` with each lag turned into a look-up of earlier steps.

    Conditions on t are first restored to their written form. A run holds such a condition fixed during a step, but
    under a lag it must be evaluated at the earlier time.
    """
    if not (lags := lags_in(roots)):
        return roots
    check_delays(system, lags)
    return lags_to_past(system, map(system.as_written, roots), next_state(system))


def _lines(written: object, title: str, system: System, scope: Scope) -> dict[int, Expr]:
    """The lines of a table by the number of their state, in the order written.

    A key with strata stands for all its members, except those that a later key overrides.
    """
    lines: dict[int, Any] = {}
    for key, text in table(written, title).items():
        with located(f"[{title}] {key} = {quoted(text)}"):
            if system.naming.kind(key) != "state":
                raise unknown("state", key, system.naming.blocks["state"])
            indices, places = system.naming.locate(key, "state")
            members = expand_unchecked(*key_template(text, indices, scope), scope)
        for i, member in zip(places.ravel().tolist(), members.flat, strict=True):
            lines[i] = key, text, member
    for i, (key, text, member) in lines.items():  # Errors wait until here, since a later key may override a bad line.
        with located(f"[{title}] {key} = {quoted(text)}") if type(member) is not Expr else contextlib.nullcontext():
            lines[i] = if_defined(member)
    return lines
