"""The value of a stratified key: one expression for all members, a list, a table by label, or a data file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, check_keys, located, quoted, unknown
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.parser import Scope, template
from nsfd_core.expr.strata import Exprs, Index, Stratum, shape_of
from nsfd_core.expr.templates import expand, free_indices, if_defined
from nsfd_core.storage import read_text
from nsfd_core.tables.grid import order_of, read_grid
from nsfd_core.tables.numbers import MARKS
from nsfd_core.tables.table import MAX_BYTES


def is_single(value: object) -> bool:
    """Whether `value` is one number, date or text, and not a list, array or table."""
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def key_template(text: object, indices: Sequence[Index], scope: Scope) -> tuple[Expr, Sequence[Index]]:
    """The template of a key's value, and the indices over which to expand it.

    For a key such as C[age, age], the value may use other matrices of that shape without brackets, as in "M/2".
    """
    strata = [index.stratum for index in indices]
    if len(set(strata)) == len(strata):
        return template(text, scope), indices
    places = [Index(f"{index.name}.{k}", index.stratum) for k, index in enumerate(indices)]
    written = template(text, scope, alike=places)
    return written, places if set(free_indices(written)) <= set(places) else indices


def expanded(text: object, indices: Sequence[Index], scope: Scope) -> Exprs:
    """Parse a key's value, and give its expression for each member of the key."""
    return for_each(*key_template(text, indices, scope), scope)


def for_each(written: Expr, indices: Sequence[Index], scope: Scope) -> Exprs:
    """Expand a template into an array with an axis for each index. A member that is not valid raises InputError."""
    return np.asarray(np.frompyfunc(if_defined, 1, 1)(expand_unchecked(written, indices, scope)), object)


def expand_unchecked(written: Expr, indices: Sequence[Index], scope: Scope) -> Exprs:
    """As `for_each`, but an invalid member holds its InputError, unraised, since a later key may override it."""
    twice = [index.stratum for index in indices if index.name.endswith("'")]
    if twice and twice[0].index in free_indices(written):
        raise InputError(
            f"{twice[0].name} stands twice in the key, so it is no index here. "
            "Give one value, a list, a file, or an expression in whole matrices, such as C/2."
        )
    return expand(written, indices, scope)


def as_array(value: Any, axes: Sequence[Stratum]) -> Any:
    """A list, a table by label or a data file, as an array in the shape of `axes`.

    The array holds floats if all items are numbers, and otherwise the items as given. If the value has no axis for the
    cells, it is repeated in every cell.
    """
    if isinstance(value, Mapping) and "file" in value and not (axes and "file" in axes[0].places):
        array = _from_file(value, axes)
    else:
        array = _labelled(value, axes)
    shape = shape_of(axes)
    if axes and axes[-1].cells and array.shape == shape[:-1]:
        return np.broadcast_to(array[..., None], shape)
    if array.shape != shape:
        have = " × ".join(map(str, array.shape)) if array.shape else "1"
        want = f"{' × '.join(map(str, shape))}, for {' and '.join(s.name for s in axes)}" if axes else "one"
        raise InputError(f"it has {have} values. Give {want}.")
    return array


def by_member(value: Any, axes: Sequence[Stratum]) -> Any:
    """One value for each member of an ensemble, with the labels of each value matched to `axes`."""
    if hasattr(value, "iloc") and value.ndim == 2 and len(axes) == 1:
        return _in_order(value, 1, axes[0])
    plain_array = isinstance(value, np.ndarray) and value.dtype != object
    return value if plain_array or not axes else [as_array(member, axes) for member in value]


def _in_order(value: Any, axis: int, stratum: Stratum) -> Any:
    """A pandas object with one axis sorted into the stratum's order. A default index 0, 1, 2, ... is left as it is."""
    labels = list(value.axes[axis])
    if labels == list(range(len(labels))) and "0" not in stratum.places:
        return value
    return value.take(order_of(labels, stratum, ("the index", "the header")[axis]), axis=axis)


def _labelled(value: Any, axes: Sequence[Stratum]) -> Any:
    """`value` as an array. The labels of a dict, or of a pandas Series or DataFrame, are matched to those of `axes`."""
    if isinstance(value, Mapping) and axes:
        entries = list(value.values())
        value = [entries[k] for k in order_of(list(value), axes[0], "the table")]
    elif hasattr(value, "iloc") and value.ndim == len(axes):
        for k, stratum in enumerate(axes):
            value = _in_order(value, k, stratum)
    if isinstance(value, list | tuple) and len(axes) > 1:
        value = [row if is_single(row) else _labelled(row, axes[1:]) for row in value]
    if (kind := getattr(getattr(value, "dtype", None), "kind", "O")) in "fiu":
        return np.ma.filled(np.ma.asarray(value, float), np.nan)
    try:
        array = np.array(np.asarray(value, "M8[us]") if kind == "M" else value, object)
    except ValueError:
        array = np.array([value, ()], object)
    if set(map(type, array.flat)) <= {float}:
        return array.astype(float)
    if not all(map(is_single, array.flat)):
        raise InputError("its rows differ in length. Give each row the same number of values.")
    return array


def _from_file(spec: Mapping[str, Any], axes: Sequence[Stratum]) -> Any:
    check_keys(spec, ("file", "column", "decimal"))
    if not axes:
        raise InputError('a file is for a key with strata, such as "N[age]". For values in time, use [series].')
    text = read_text(file_of(spec), MAX_BYTES)
    with located(os.fspath(spec["file"])), keys_for_flags():
        return read_grid(text, axes, option(spec, "column"), option(spec, "decimal", MARKS))


def file_of(spec: Mapping[str, Any]) -> str:
    if not isinstance(spec["file"], str | os.PathLike):
        raise InputError(f'file is {quoted(spec["file"])}. Give a path in quotes, such as "contacts.csv".')
    return os.fspath(spec["file"])


def option(spec: Mapping[str, Any], key: str, choices: Any = None) -> str | None:
    """The text of an optional key in `spec`, or None. If `choices` are given, it must be one of them."""
    if choices and spec.get(key) not in (None, *choices):
        raise unknown(key, spec[key], choices)
    return None if spec.get(key) is None else str(spec[key])


def as_keys(message: str) -> str:
    """Reword a data reader's message for a model file: a flag of `nsfd fit` such as --sheet becomes sheet = "..."."""
    return re.sub(r"--(time|sheet)", r'\1 = "..."', re.sub(r"--(dates|decimal) (\w+)", r'\1 = "\2"', message))


@contextmanager
def keys_for_flags() -> Iterator[None]:
    """Apply `as_keys` to the message of any InputError that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(as_keys(str(error))) from None
