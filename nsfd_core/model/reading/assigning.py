"""Assigning parameters and initial values from numbers, expressions, dates, arrays or files.

A value that is given for an SBML id is first converted to the name and the units under which the model stores it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import ONE, TIME, Expr, fold, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import Scope, as_number, parse, parse_number
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.templates import if_defined
from nsfd_core.model.calendar import as_time, misread_date_error, misread_dates
from nsfd_core.model.names import constants_only, route_target
from nsfd_core.model.reading.arrays import as_array, expand_unchecked, is_single, key_template
from nsfd_core.model.reading.keys import Key
from nsfd_core.model.system import System


def assign_parameters(system: System, given: Mapping[str, Any], p: list[float]) -> None:
    """Write the `given` values into the list `p` of all parameter values."""
    names = system.naming
    for name, value in given.items():
        if type(value) is float and math.isfinite(value) and (k := names.members["parameter"].get(name)) is not None:
            p[k] = value
            continue
        key, written = names.locate(name, "parameter"), dict[int, Expr]()
        with located(f"parameter {name}"):
            value = _resolved(value, key)
            for text in misread_dates(value, system.calendar)[:1]:
                if any(system.is_a_time(system.p[k]) for k in key.places.ravel()[:20].tolist()):
                    raise misread_date_error(text)
            for k, entry in _entries(system, key, value, _scope_of_parameters):
                if isinstance(entry, InputError):
                    raise entry
                if type(entry) is Expr:
                    written[k] = entry
                else:
                    p[k] = entry
            for k, number in zip(written, evaluate(exact_zeros(written.values(), ()), {}), strict=True):
                p[k] = as_number(number)


def assign_starts(system: System, given: Mapping[str, Any], y0: list[float], starts: dict[int, Expr]) -> dict[str, Any]:
    """Write the `given` initial values into `y0`, or into `starts` if they are expressions in the parameters.

    Returns `given` with its files read and its labelled values put in order, as `Model.save` needs it.
    """
    written: dict[int, Any] = {}
    resolved = {}
    for name, value in given.items():
        key = system.naming.locate(name, "state")
        with located(f"initial value of {name}"):
            resolved[name] = _resolved(value, key)
            for i, entry in _entries(system, key, resolved[name], _scope_of_starts):
                starts.pop(i, None)
                written.pop(i, None)
                if isinstance(entry, InputError):  # raised below, unless a later key overrides this member
                    entry = InputError(f"initial value of {name}: {entry}")
                if isinstance(entry, Expr | InputError):
                    written[i] = entry
                else:
                    y0[i] = entry
    if written:
        starts.update(zip(written, exact_zeros(map(if_defined, written.values()), system.p), strict=True))
    return resolved


def _resolved(value: Any, key: Key) -> Any:
    """A list, a table by label or a file as an array in the shape of the key. A single value is returned unchanged."""
    if is_single(value) or not (key.indices or isinstance(value, Mapping)):
        return value
    return np.array(as_array(value, [index.stratum for index in key.indices]))


def _entries(system: System, key: Key, value: Any, make_scope: Any) -> Iterator[tuple[int, Any]]:
    """Pairs (index, value) for the members that a key names.

    A value is a float, an expression or a deferred InputError.
    """

    def entry(item: Any) -> Any:
        if isinstance(item, Expr):
            return item
        if isinstance(item, str):
            return parse(item, system.cached(make_scope, make_scope, system))
        return as_time(item, system.calendar) if isinstance(item, date | np.datetime64) else as_number(item)

    places = key.places.ravel().tolist()
    if not key.indices or not isinstance(value, str | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return zip(places, [entry(value)] * len(places), strict=True)
    if isinstance(value, str):
        scope = system.cached(make_scope, make_scope, system)
        return zip(places, expand_unchecked(*key_template(value, key.indices, scope), scope).flat, strict=True)
    ready = value.dtype == float and np.isfinite(value).all()
    return zip(places, value.ravel().tolist() if ready else map(entry, value.flat), strict=True)


def _scope_of_starts(system: System) -> Scope:
    """The names that an initial value may use: the parameters, and the names under [let] that are constant."""
    moving = fold(system.lets.values(), lambda _, inner: any(inner), dict.fromkeys((*system.y, TIME), True))
    families = [name.partition("[")[0] for name in system.lets]
    fixed = set(families) - {name for name, moves in zip(families, moving, strict=True) if moves}
    allowed = [*system.naming.blocks["parameter"], *fixed]
    return constants_only(system.scope, allowed, "an initial value depends on parameters alone.")


def _scope_of_parameters(system: System) -> Scope:
    reason = "a parameter is a constant. Define what depends on other names under [let]."
    return constants_only(system.scope, ["x"] * bool(system.space), reason)


def resolve_sbml_ids(system: System, p: tuple[float, ...], parameters: Any, initial: Any) -> tuple[Any, Any]:
    """The tables `parameters` and `initial`, with values for SBML ids converted to the model's names and units.

    An id may be given in either table. A value may be a list, with one item for each member of an ensemble.
    """
    given: list[Any] = [{} if table is None else table for table in (parameters, initial)]
    if not system.imported or not all(hasattr(table, "items") for table in given):
        return parameters, initial
    routes, names = system.imported.routes, system.naming
    tables: dict[Any, dict[str, Any]] = {"parameter": {}, "state": {}}
    scaled = []
    for kind, table in zip(tables, given, strict=True):
        for name, value in table.items():
            target = route_target(name, routes)
            target_kind = (names.kind(target) or kind) if name in routes else kind
            if target in tables[target_kind]:
                raise InputError(f"{quoted(target)} is given twice, by way of {quoted(name)}. Keep one.")
            tables[target_kind][target] = value
            if name in routes and routes[name].factor is not ONE:
                scaled.append((name, target_kind, target))
    for name, kind, target in sorted(scaled, key=lambda entry: entry[1]):  # parameters first: a factor may use them
        with located(f"initial value of {name}"):
            value, factor = _numbers(tables[kind][target]), routes[name].factor
            if kind == "state" and is_single(value):
                tables[kind][target] = value * factor  # kept symbolic, so it follows the compartment's size
            else:
                new = tables["parameter"]
                sizes = {size: _numbers(new[size.value]) for size in symbols_in(factor) if size.value in new}
                try:
                    tables[kind][target] = value * evaluate([factor], dict(zip(system.p, p, strict=True)) | sizes)[0]
                except ValueError:
                    raise InputError("the lists differ in length. Give one value for each member.") from None
    return tables["parameter"], tables["state"]


def _numbers(value: Any) -> Any:
    if is_single(value):
        return parse_number(value, {})
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{quoted(value)} is not a list of real numbers. Give one number for each member.") from None
