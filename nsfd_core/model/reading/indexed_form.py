"""A model in indexed form: each flow, equation and name once, as it is written, before strata are expanded."""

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
    """The templates of a model's expressions, from which reports print one equation for a whole stratified state.

    Attributes:
        meanings: The expression of each name under [let] or [series] that has no strata, by its symbol. The templates
            below contain those symbols.
        arrows: The flows.
        equations: The right-hand sides, by key.
        lets: The entries of [let], by key. An entry is None if it is a list of values or an expression in whole
            matrices.
        coefficients: For "diffusion" and "drift", a template or a list of values, by key.
        ends: The boundary conditions: one word for all states, or the left and the right condition by key.
    """

    meanings: dict[Expr, Expr]
    arrows: list[Arrow]
    equations: dict[str, Expr]
    lets: dict[str, Expr | None]
    coefficients: dict[str, dict[str, Any]]
    ends: str | dict[str, list[Expr | str]]

    def with_lets_expanded(self, root: Expr) -> Expr:
        """`root` with the `meanings` substituted for their symbols."""
        used = {node: self.meanings[node] for node in walk([root]) if node in self.meanings} if self.meanings else {}
        return fold([root], _rebuilt, used)[0] if used else root


def _rebuilt(node: Expr, args: list[Expr]) -> Expr:
    """Rebuild a node after substitution. This refuses a % b where the name b is 0, as the parser refuses a % 0."""
    return checked_call("mod", *args) if node.op == "mod" else rebuilt(node, args)


def read_indexed_form(tables: Mapping[str, Any], names: Names) -> IndexedForm:
    """Parse a model's tables into templates. [let] and [space] must already have been checked.

    In a model without strata or space, `meanings` is empty, and every name is substituted as it is parsed.
    """
    meanings = {symbol(plain(name)): expr for name, expr in names.lets.items() if names.indexed and "[" not in name}
    named = copy.copy(names)
    scope = named.scope = names.scope | {node.value: node for node in meanings}
    arrows, equations, space = [], {}, tables["space"] or {}
    for k, text in enumerate(tables["flows"] or (), 1):
        with located(f"flow {k} ({quoted(text)})"):
            arrows.append(read_arrow(text, named))
    for key, text in (tables["equations"] or {}).items():
        if names.kind(key) != "state":
            raise InputError(f"{quoted(key)} has an equation but no initial value. Add {key} = ... under [initial].")
        with located(f"equation of {key} ({quoted(text)})"):
            equations[key] = template(text, scope)

    def coefficient(value: Any) -> Any:
        return template(value, scope) if is_single(value) else value

    def let(value: Any) -> Expr | None:
        try:
            return template(value, scope) if is_single(value) else None
        except InputError:  # an expression in whole matrices, such as C/2, has no template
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
