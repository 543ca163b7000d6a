"""A model as it is written: each flow, equation and name once, with its indices left in."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import Expr, fold, symbol, walk
from nsfd_core.expr.parser import checked_call, template
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.templates import rebuilt
from nsfd_core.model.names import Names
from nsfd_core.model.reading.arrays import is_single
from nsfd_core.model.reading.arrows import Arrow, read_arrow


class IndexedForm(NamedTuple):
    """Templates by their keys. In them, a name under [let] or [series] that has no strata is a symbol in `meanings`."""

    meanings: dict[Expr, Expr]
    arrows: list[Arrow]
    equations: dict[str, Expr]
    lets: dict[str, Expr | None]  # None where the model lists the values, or gives a whole matrix
    coefficients: dict[str, dict[str, Any]]  # of "diffusion" and "drift": a template, or the values as listed
    ends: str | dict[str, list[Expr | str]]

    def put_in(self, root: Expr) -> Expr:
        """With the `meanings` in place of their symbols."""
        used = {node: self.meanings[node] for node in walk([root]) if node in self.meanings} if self.meanings else {}
        return fold([root], _rebuilt, used)[0] if used else root


def _rebuilt(node: Expr, args: list[Expr]) -> Expr:
    """A remainder by a name that is 0 is refused, as the parser refuses one by the number."""
    return checked_call("mod", *args) if node.op == "mod" else rebuilt(node, args)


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

    def coefficient(value: Any) -> Any:
        return template(value, scope) if is_single(value) else value

    def let(value: Any) -> Expr | None:
        try:
            return template(value, scope) if is_single(value) else None
        except InputError:  # it is in whole matrices, such as C/2, which have no indices
            return None

    def end(value: Any) -> Expr | str:
        return value if value == "closed" or value == "outflow" and value not in scope else template(value, scope)

    lets, ends = tables["let"] if names.indexed else {}, space.get("ends", "closed")
    return IndexedForm(
        meanings, arrows, equations,
        {key: let(value) for key, value in lets.items()},
        {title: {k: coefficient(v) for k, v in (space.get(title) or {}).items()} for title in ("diffusion", "drift")},
        ends if isinstance(ends, str) else {key: list(map(end, pair)) for key, pair in ends.items()},
    )  # fmt: skip
