"""A model as it is written: each flow, equation and name once, with its indices left in."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import Expr, symbol, walk
from nsfd_core.expr.parser import parse, template
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Exprs
from nsfd_core.expr.templates import replaced
from nsfd_core.model.arrays import is_single
from nsfd_core.model.arrows import Arrow, read_arrow
from nsfd_core.model.names import Names


class IndexedForm(NamedTuple):
    """Templates by their keys. In them, a name under [let] or [series] that has no strata is a symbol in `meanings`."""

    meanings: dict[Expr, Expr]
    arrows: list[Arrow]
    equations: dict[str, Expr]
    lets: dict[str, Expr | None]  # None where the model lists the values
    coefficients: dict[str, dict[str, Expr | Exprs]]  # of "diffusion" and "drift"; an array where they are listed
    ends: str | dict[str, list[Expr | str]]

    def put_in(self, root: Expr) -> Expr:
        """With the `meanings` in place of their symbols."""
        used = [node for node in walk([root]) if node in self.meanings] if self.meanings else []
        return replaced(root, {node: self.meanings[node] for node in used}) if used else root


def read_indexed_form(tables: Mapping[str, Any], names: Names) -> IndexedForm:
    """[let] and [space] must have been checked. In a model without indices, every name is put in at once."""
    meanings = {symbol(plain(name)): own for name, own in names.lets.items() if names.indexed and "[" not in name}
    named = copy.copy(names)
    scope = named.scope = names.scope | {node.value: node for node in meanings}
    arrows, equations, space = [], {}, tables["space"] or {}
    for k, text in enumerate(tables["flows"] or (), 1):
        with located(f"flow {k} ({quoted(text)})"):
            arrows.append(read_arrow(text, named))
    for key, text in (tables["equations"] or {}).items():
        if names.kind(key) != "state":
            raise InputError(f"{quoted(key)} has an equation but no start. Add {key} = ... under [initial].")
        with located(f"equation of {key} ({quoted(text)})"):
            equations[key] = template(text, scope)

    listed = np.frompyfunc(lambda item: parse(item, names.scope), 1, 1)

    def coefficient(value: Any) -> Expr | Exprs:
        return template(value, scope) if is_single(value) else listed(value)

    def end(value: Any) -> Expr | str:
        return value if value == "closed" or value == "outflow" and value not in scope else template(value, scope)

    lets, ends = tables["let"] if names.indexed else {}, space.get("ends", "closed")
    return IndexedForm(
        meanings, arrows, equations,
        {key: template(value, scope) if is_single(value) else None for key, value in lets.items()},
        {title: {k: coefficient(v) for k, v in (space.get(title) or {}).items()} for title in ("diffusion", "drift")},
        ends if isinstance(ends, str) else {key: list(map(end, pair)) for key, pair in ends.items()},
    )  # fmt: skip
