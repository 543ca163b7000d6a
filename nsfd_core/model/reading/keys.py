"""The [strata] table, and the keys of a model's other tables, such as S, S[age], S[adult] or C[age, age]."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Axes, Index, Stratum, read_items, shape_of, split_brackets

MAX_LABELS = 10_000
TOP_KEYS = ("format", "name", "infected", "new_infections", "signed", "flows", "caputo")
_KEY = re.compile(r"([^\[]*?)\s*(\[.*\])?", re.DOTALL)


class Key(NamedTuple):
    """The members that a key names.

    `places` is an array of their positions, with one axis for each of the `indices`.
    """

    indices: list[Index]
    places: Any


def split_key(key: object) -> tuple[str, str]:
    """The name in a key, as it is written, and its brackets: ("S", "[age]") for S[age]."""
    match = _KEY.fullmatch(str(key))
    return (match[1], plain(match[2] or "")) if match else (str(key), "")


def keys_by_name(keys: Iterable[str]) -> dict[str, list[str]]:
    """The keys grouped by their name, so that S[age] and S[child] are both listed under S."""
    found: dict[str, list[str]] = {}
    for key in keys:
        found.setdefault(split_key(key)[0], []).append(key)
    return found


def table(value: object, title: str) -> dict[str, Any]:
    """`value` as a dict, after checking that its keys are names, with or without brackets. None gives an empty dict."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"[{title}] must be a table of names and values, such as x = 1.")
    for name, entry in value.items():
        if not (isinstance(name, str) and (name.isidentifier() or plain(split_key(name)[0]).isidentifier())):
            hint = ' The equation for dS/dt is written S = "...".' * (title == "equations")
            raise InputError(f"[{title}]: {quoted(name)} is not a name. Use a letter, then letters, digits or _.{hint}")
        if name in TOP_KEYS and isinstance(entry, list):
            raise InputError(f"{quoted(name)} stands under [{title}]. Move it above the first [table].")
    return dict(value)


def items(value: object, title: str) -> list[Any]:
    """`value` as a list, after checking that it is one. None gives an empty list."""
    if value is not None and (isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable)):
        remedy = "Put the line [[events]] above each event." if title == "events" else 'Write it as ["...", "..."].'
        raise InputError(f"{title} must be a list. {remedy}")
    return [] if value is None else list(value)


def texts_in(value: Any) -> list[str]:
    """Every string in `value`, which may be a string, or nested tables, lists and arrays."""
    if isinstance(value, Mapping | list | tuple):
        return [text for item in (value.values() if isinstance(value, Mapping) else value) for text in texts_in(item)]
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "OU" and not isinstance(value, str):
        return [str(item) for item in np.asarray(value).flat if isinstance(item, str)]
    return [value] if isinstance(value, str) else []


def read_strata(given: object) -> dict[str, Stratum]:
    strata = {}
    for name, labels in table(given, "strata").items():
        with located(f"[strata] {name}"):
            if split_key(name)[1]:
                raise InputError("a stratum's name takes no brackets.")
            strata[plain(name)] = Stratum(name, _labels(labels))
    for stratum in strata.values():
        if clash := strata.keys() & stratum.places.keys():
            raise InputError(f"[strata] {stratum.name}: {quoted(min(clash))} is a label and a stratum. Rename one.")
    return strata


def _labels(given: Any) -> tuple[str, ...]:
    counted = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not counted and (isinstance(given, str | Mapping) or not hasattr(given, "__len__")):
        raise InputError('give its labels, such as ["child", "adult"], or the number of labels.')
    if not 1 <= (count := given if counted else len(given)) <= MAX_LABELS:
        raise InputError(f"the stratum has {count:,} labels. Give 1 to {MAX_LABELS:,}.")
    labels, seen = [], set()
    for label in range(1, count + 1) if counted else given:
        text = str(label).strip()
        if not (isinstance(label, str | numbers.Real) and text.isprintable() and 0 < len(text) <= 100):
            raise InputError(f"{quoted(label)} is no label. Give a number, or up to 100 characters on one line.")
        if "'" in text and '"' in text:
            raise InputError(f"the label {quoted(text)} holds both kinds of quote, so no key could name it. Drop one.")
        if plain(text) in seen:
            raise InputError(f"the label {quoted(text)} is given twice. Keep one.")
        labels.append(text)
        seen.add(plain(text))
    return tuple(labels)


def declared(keys: Iterable[str], strata: Mapping[str, Stratum], title: str) -> dict[str, Axes]:
    """The names that a table's keys declare, in order, each with its strata."""
    return {name: _axes(group, strata, title) if group != [name] else () for name, group in keys_by_name(keys).items()}


def _axes(keys: list[str], strata: Mapping[str, Stratum], title: str) -> Axes:
    """The strata of one name, inferred from all its keys. A bracket may hold a stratum's name or one of its labels."""
    bracketed = {key: brackets for key in keys if (brackets := split_key(key)[1])}
    whole = {brackets for brackets in bracketed.values() for s in strata.values() if brackets[1:-1] in s.places}
    rows = [[b[1:-1]] if b in whole else [text for text, _ in split_brackets(b)] for b in bracketed.values()]
    axes = []
    with located(f"[{title}] {quoted(next(iter(bracketed), keys[0]))}"):
        for k in range(depth := max(map(len, rows), default=0)):
            texts = [row[k] for row in rows if k < len(row)]
            may_be_a_cell = len(texts) < len(keys) and k == depth - 1  # as in u[3], if another key is just u
            labelled = [s for s in strata.values() if texts[0] in s.places and (may_be_a_cell or not s.cells)]
            fitting = [strata[text] for text in texts if text in strata][:1] or labelled
            if len(fitting) > 1:
                raise InputError(
                    f"{quoted(texts[0])} is a label of {listing(s.name for s in fitting)}. "
                    "Say which is meant by a first key with the stratum's name."
                )
            if not fitting:
                example = 'age = ["young", "old"]'
                hint = f"The strata are: {listing(strata)}." if strata else f"Add [strata], as in {example}."
                raise InputError(f"{quoted(texts[0])} is neither a stratum nor a label. {hint}")
            axes += fitting
        if any(stratum.cells for stratum in axes[:-1]):
            raise InputError("x comes last in the brackets, as in u[age, x].")
    return tuple(axes)


def size_of(axes: Axes) -> int:
    return math.prod(shape_of(axes))


def read_key(key: object, axes: Axes) -> Key:
    """The members that a key names, in a family with the strata `axes`.

    A stratum that the brackets leave out runs over all its labels. A stratum that occurs twice, as in C[age, age],
    gives the two indices age and age'.
    """
    name, brackets = split_key(key)
    if brackets and not axes:
        raise InputError(f"{quoted(name)} has no strata. Leave out the brackets.")
    given = read_items(name, axes, brackets, {}) if brackets else []
    indices, chosen = list[Index](), list[Any]()
    for k, stratum in enumerate(axes):
        if k < len(given) and given[k].of and given[k].shift:
            raise InputError("a key takes a stratum or a label, with nothing added. Remove the offset, such as + 1.")
        chosen.append(given[k].shift if k < len(given) and not given[k].of else slice(None))
        if type(chosen[-1]) is slice:
            primes = "'" * sum(index.stratum is stratum for index in indices)
            indices.append(Index(plain(stratum.name) + primes, stratum))
    return Key(indices, np.arange(size_of(axes)).reshape(shape_of(axes))[(*chosen, ...)])
