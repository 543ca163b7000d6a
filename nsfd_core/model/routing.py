"""Values given by the ids of an SBML file, under the names and in the units that the model has for them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import ONE, Expr, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import parse_number
from nsfd_core.model.arrays import is_single
from nsfd_core.model.names import followed
from nsfd_core.model.system import System


def routed(system: System, p: tuple[float, ...], parameters: Any, initial: Any) -> tuple[Any, Any]:
    """An id may stand in either table. A value may be a list, with one for each member of a sweep."""
    given: list[Any] = [{} if table is None else table for table in (parameters, initial)]
    if not system.imported or not all(hasattr(table, "items") for table in given):
        return parameters, initial
    routes, names = system.imported.routes, system.naming
    tables: dict[Any, dict[str, Any]] = {"parameter": {}, "state": {}}
    scaled = []
    for kind, table in zip(tables, given, strict=True):
        for name, value in table.items():
            target = followed(name, routes)
            own = (names.kind(target) or kind) if name in routes else kind
            if target in tables[own]:
                raise InputError(f"{quoted(target)} is given twice, by way of {quoted(name)}. Keep one.")
            tables[own][target] = value
            if name in routes and routes[name].factor is not ONE:
                scaled.append((name, own, target))
    for name, kind, target in sorted(scaled, key=lambda own: own[1]):
        with located(f"initial value of {name}"):
            value, factor = _numbers(tables[kind][target]), routes[name].factor
            if kind == "state" and is_single(value):
                tables[kind][target] = value * factor  # so that it follows the size
            else:
                sizes = _values(factor, tables["parameter"])
                try:
                    tables[kind][target] = value * evaluate([factor], dict(zip(system.p, p, strict=True)) | sizes)[0]
                except ValueError:
                    raise InputError("the lists differ in length. Give one value for each member.") from None
    return tables["parameter"], tables["state"]


def _values(factor: Expr, parameters: Mapping[str, Any]) -> dict[Expr, Any]:
    return {own: _numbers(parameters[own.value]) for own in symbols_in(factor) if own.value in parameters}


def _numbers(value: Any) -> Any:
    if is_single(value):
        return parse_number(value, {})
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{quoted(value)} is not a list of real numbers. Give one number for each member.") from None
