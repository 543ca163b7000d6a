"""Templates: expressions with indices, and their expansion into one expression for each combination of labels.

A template has four more kinds of node. A "pick" is a stratified name with its brackets. An "index" is the current label
of an index, read as a number. A "place" is that label's position in its stratum, by which labels are compared. A "sum"
adds its argument over an index.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import COMPARISONS, LONG, ONE, Expr, add, call, const, fold, rebuild, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.strata import Exprs, Family, Index, Item, Pick

MAX_TERMS = 1_000_000
TERMS = "terms."  # the key, in a scope, of a one-element list that counts the terms expanded so far
SPACE = "space."  # the key, in a scope, of a function that rewrites a template and its scope as a mean over each cell
_MOST_INDICES = 16
INDEXED = ("pick", "index", "place", "sum")


def free_indices(*templates: Expr) -> list[Index]:
    """The indices that no sum binds, in the order of their first appearance."""
    return list({index: None for found in fold(templates, _free) for index in found})


def _free(node: Expr, inner: list[tuple[Index, ...]]) -> tuple[Index, ...]:
    if node.op in INDEXED and not inner:
        return tuple(node.value.indices) if node.op == "pick" else (node.value,)
    joined = dict.fromkeys(index for indices in inner for index in indices)
    return tuple(index for index in joined if node.op != "sum" or index != node.value)


def terms_in(template: Expr) -> int:
    """Roughly how many operations the template expands to."""
    free: dict[Expr, tuple[Index, ...]] = {}
    fold([_factored(template)], _free, free)
    repeated = (node for node in free if node.args and (free[node] or node.op == "sum"))
    spans = (free[node.args[0] if node.op == "sum" else node] for node in repeated)
    return sum(math.prod(len(index.stratum) for index in span) for span in spans)


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the strata and cells expand to {count:,} {what}, and the limit is {limit:,}. Use fewer.")


def expand(template: Expr, over: Sequence[Index], scope: Mapping[str, Any]) -> Exprs:
    """An array of expressions with an axis for each of the indices `over`.

    An entry that is undefined, such as S[age + 1] at the last age, holds an InputError for `if_defined` to raise.
    """
    if not over and not any(node.op in INDEXED for node in walk([template])):
        return np.array(template, object)
    for index in free_indices(template):
        if index not in over:
            raise InputError(_unbound(index, template))
    made = scope.get(TERMS) or [0]
    made[0] += terms_in(template)
    check_size(made[0], MAX_TERMS, "terms")
    if scope.get(SPACE):
        template, scope = scope[SPACE](template, scope)
    template = _factored(template)
    order = list(dict.fromkeys([*over, *(node.value for node in walk([template]) if node.op == "sum")]))
    check_size(len(order), _MOST_INDICES, "indices in one expression")

    def along(index: Index) -> Any:
        return np.arange(len(index.stratum)).reshape([-1 if other == index else 1 for other in order])

    def rule(node: Expr, args: list[Exprs]) -> Exprs:
        if node.op == "pick":
            return _picked(node.value, scope[node.value.name], along, len(order))
        if node.op in ("index", "place"):
            numbers = [Fraction(label) for label in node.value.stratum.labels] if node.op == "index" else None
            return np.frompyfunc(lambda k: const(numbers[k] if numbers else k), 1, 1)(along(node.value))
        if node.op == "sum":
            axis = order.index(node.value)
            terms = np.broadcast_arrays(args[0], along(node.value))[0]
            # A long row of a matrix is added in four partial sums, which the processor can compute in parallel.
            blocks = np.array_split(terms, 4 if terms.size > terms.shape[axis] > LONG else 1, axis)
            return functools.reduce(_each("add", 2), [_each("add", 2).reduce(b, axis, keepdims=True) for b in blocks])
        return _each(node.op, len(args))(*args) if args else np.full([1] * len(order), node, object)

    plain_parts = {node: np.full([1] * len(order), node, object) for node in _without_indices(template)}
    found = np.asarray(fold([template], rule, plain_parts)[0], object)
    return np.broadcast_to(found.reshape(found.shape[: len(over)]), [len(index.stratum) for index in over])


def if_defined(entry: Any) -> Expr:
    """An entry of an expansion as an expression. Raises the entry's error if it is undefined."""
    if isinstance(entry, InputError):
        raise InputError(*entry.args)
    return entry if type(entry) is Expr else call("lt" if entry else "le", -ONE if entry else ONE + ONE, ONE)


def rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    """`rebuild`, for the nodes of a template."""
    return Expr("sum", tuple(args), node.value) if node.op == "sum" else rebuild(node, list(args))


def replaced(template: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return fold([template], rebuilt, dict(replacements))[0]


def _without_indices(template: Expr) -> list[Expr]:
    indexed: dict[Expr, bool] = {}
    fold([template], lambda node, inner: node.op in INDEXED or any(inner), indexed)
    return [node for node, holds in indexed.items() if not holds]


def _unbound(index: Index, template: Expr) -> str:
    picks = [node.value for node in walk([template]) if node.op == "pick" and index in node.value.indices]
    name = picks[0].name if picks else "I"
    if index.stratum.cells:
        return (
            f"{name} has a value in each cell, and one value is needed here. "
            f"Write sum({name}) for all cells, or put a cell's number in its brackets."
        )
    return (
        f"the index {quoted(index.name)} is not bound here. Put it in the key's brackets too, pick a label such as "
        f"{index.stratum.labels[0]}, or add over it, as in sum({name})."
    )


def _picked(pick: Pick, family: Family, along: Any, dimensions: int) -> Exprs:
    index, shift = pick.items[-1]
    if family.beyond and index and shift and (further := family.beyond(shift)) is not None:
        family, pick = Family(family.name, family.axes, further), pick._replace(items=(*pick.items[:-1], Item(index)))
    places = [along(index) + shift if index else np.full([1] * dimensions, shift) for index, shift in pick.items]
    inside = functools.reduce(np.logical_and, [(k >= 0) & (k < len(s)) for k, s in zip(places, pick.axes, strict=True)])
    found = np.asarray(family.members[tuple(k % len(s) for k, s in zip(places, pick.axes, strict=True))], object)
    if not np.all(inside):
        found[~inside] = InputError(
            f"{pick} falls off the end of its stratum. Only a flow's source or target may. "
            "Give the end its own line, or guard the term with a condition on the index."
        )
    return found


@functools.cache
def _each(op: str, arity: int) -> np.ufunc:
    def apply(*args: Any) -> Any:
        for arg in args:
            if type(arg) is not Expr:
                return _with_decided(op, args)
        if op in COMPARISONS and args[0].op == args[1].op == "const":
            return bool(evaluate([Expr(op, args)], {})[0])
        try:
            return add(*args) if op == "add" else call(op, *args)
        except InputError as error:
            return error

    return np.frompyfunc(apply, arity, 1)


def _with_decided(op: str, args: Sequence[Any]) -> Any:
    """Apply an operator of which an argument is an error, or a condition that the indices alone have decided.

    An error in a branch that is not taken is dropped.
    """
    if op == "where" and type(args[0]) is bool:
        return args[1] if args[0] else args[2]
    if op in ("and", "or") and any(arg is (op == "or") for arg in args):
        return op == "or"
    if errors := [arg for arg in args if isinstance(arg, InputError)]:
        return errors[0]
    return not args[0] if op == "not" else args[type(args[0]) is bool]


@functools.lru_cache(maxsize=8)
def _factored(template: Expr) -> Expr:
    """Regroup the product in each sum, so that what all rows share is computed once.

    For example, C[a, b]*I[b]/N[b] becomes C[a, b]*(I[b]/N[b]).
    """

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "sum":
            return rebuild(node, args)
        outside, of_all_rows, of_this_row = parts = [list[tuple[Expr, bool]]() for _ in range(3)]
        rows = [index for index in free_indices(args[0]) if index != node.value and not index.stratum.cells]
        for factor in factors(args[0]):
            indices = free_indices(factor[0])
            parts[(node.value in indices) * (1 + any(index in rows for index in indices))].append(factor)
        body = product(of_this_row) * product(of_all_rows) if rows else args[0]
        return product([(Expr("sum", (body,), node.value), True), *(outside if rows else ())])

    return fold([template], rule)[0]


def factors(node: Expr) -> Iterator[tuple[Expr, bool]]:
    """Each factor of a product, with True if it multiplies and False if it divides."""
    later = []
    while node.op in ("mul", "div"):
        later.append((node.args[1], node.op == "mul"))
        node = node.args[0]
    yield from [(node, True), *later[::-1]]


def product(parts: Sequence[tuple[Expr, bool]]) -> Expr:
    result = ONE
    for factor, multiplies in sorted(parts, key=lambda pair: not pair[1]):
        result = result * factor if multiplies else result / factor
    return result
