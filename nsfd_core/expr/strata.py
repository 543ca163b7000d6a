"""Strata such as age, and the stratified names that have a member for each label, such as S[child] and S[adult]."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import InputError, listing, quoted, unknown
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.spelling import plain
from nsfd_core.lazy import lazy

Exprs = NDArray[Any]

BRACKETS = r"""\[(?:[^\]'"]|'[^']*'|"[^"]*")*+\]|\[[^\]]*+\]"""
_ITEM = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)")\s*(?:,|$)|([^,]*)(?:,|$)""")
_SHIFTED = re.compile(r"([^\W\d]\w*)\s*(?:([-+])\s*([0-9]{1,6}))?")
_NUMBER = re.compile(r"-?[0-9]{1,15}(?:\.[0-9]{1,15})?")


@dataclass(frozen=True, eq=False)
class Stratum:
    """A named list of labels. The `cells` of space are a stratum too: the last one, whose index need not be written."""

    name: str
    labels: tuple[str, ...]
    cells: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @lazy
    def places(self) -> dict[str, int]:
        return {plain(label): k for k, label in enumerate(self.labels)}

    @lazy
    def numbered(self) -> bool:
        return all(map(_NUMBER.fullmatch, self.labels))

    @property
    def index(self) -> Index:
        return Index(plain(self.name), self)


Axes = tuple[Stratum, ...]


class Index(NamedTuple):
    name: str
    stratum: Stratum


class Item(NamedTuple):
    """One of the entries between square brackets.

    With an index `of`, it is that index plus `shift`, as in S[age + 1]. Without, it is the label number `shift`.
    """

    of: Index | None
    shift: int = 0


class Pick(NamedTuple):
    """A stratified name with its brackets, such as C[age, b], before the indices are expanded."""

    name: str
    axes: Axes
    items: tuple[Item, ...]

    @property
    def indices(self) -> list[Index]:
        return list(dict.fromkeys(item.of for item in self.items if item.of))

    def __str__(self) -> str:
        texts = []
        for (index, shift), stratum in zip(self.items, self.axes, strict=True):
            step = f" {'+' if shift > 0 else '-'} {abs(shift)}" if shift else ""
            texts.append(index.name + step if index else stratum.labels[shift])
        return f"{self.name}[{', '.join(texts)}]"


@dataclass(frozen=True, eq=False)
class Family:
    """A stratified name, with the array of its members.

    For a state in space, `beyond(k)` gives the members k cells further on, by the boundary conditions at the ends.
    """

    name: str
    axes: Axes
    members: Exprs
    beyond: Callable[[int], Exprs | None] | None = None

    @staticmethod
    def of(name: str, axes: Axes, members: Sequence[Expr]) -> Family:
        array = np.empty(len(members), object)
        array[:] = members
        return Family(name, axes, array.reshape(shape_of(axes)))


def shape_of(axes: Sequence[Stratum]) -> tuple[int, ...]:
    return tuple(map(len, axes))


def member_names(name: str, axes: Axes) -> list[str]:
    """The name of each member, such as S[child,north], with the label of the last stratum changing fastest."""
    if not axes:
        return [name]
    return [f"{name}[{','.join(labels)}]" for labels in itertools.product(*(stratum.labels for stratum in axes))]


def usual_form(name: str, axes: Axes) -> str:
    written = [stratum.name for stratum in axes if not stratum.cells]
    return f"{name}[{', '.join(written)}]" if written else name


def split_brackets(brackets: str) -> list[tuple[str, bool]]:
    """Each item between the brackets, and whether it is in quotes."""
    items, text, at = [], brackets[1:-1], 0
    while (match := _ITEM.match(text, at)) is not None:
        items.append((match[3].strip(), False) if match[3] is not None else (match[1] or match[2] or "", True))
        at = match.end()
        if not match[0].endswith(",") or at > len(text):
            break
    return items


def read_items(name: str, axes: Axes, brackets: str, bound: Mapping[str, Stratum]) -> list[Item]:
    """Parse the brackets after a name with those `axes`. `bound` are the indices that a `for` has named."""
    texts = split_brackets(brackets)
    if len(texts) > len(axes) == 1 and brackets[1:-1].strip() in axes[0].places:
        texts = [(brackets[1:-1].strip(), True)]
    if len(texts) not in (len(axes), len(axes) - axes[-1].cells):
        raise InputError(
            f"{quoted(name + brackets)} has {len(texts)} in its brackets, and {name} is {usual_form(name, axes)}. "
            "Give a stratum, an index or a label for each."
        )
    for (text, literal), axis in zip(texts, axes, strict=False):
        other_strata = {other.name for other in axes} - {axis.name}
        if text in other_strata and not (literal or text in bound or text in axis.places):
            raise InputError(f"{quoted(name + brackets)} has {text} out of place. Write {usual_form(name, axes)}.")
    return [_item(name, text, literal, axis, bound) for (text, literal), axis in zip(texts, axes, strict=False)]


def _item(name: str, text: str, literal: bool, stratum: Stratum, bound: Mapping[str, Stratum]) -> Item:
    if text in stratum.places:
        return Item(None, stratum.places[text])
    match = None if literal else _SHIFTED.fullmatch(text)
    if match and (over := bound.get(match[1], stratum if match[1] == plain(stratum.name) else None)):
        if over is not stratum:
            raise InputError(f"the index {match[1]} runs over {over.name}, but there {name} takes {stratum.name}.")
        return Item(Index(match[1], stratum), int(match[2] + match[3]) if match[2] else 0)
    if match and len(match[1]) > 2 and not match[2]:
        remedy = f'Or write {stratum.name}, or bind it as an index with "for {text} in {stratum.name}".'
        raise InputError(f"in {name}[...]: {unknown(f'label of {stratum.name}', text, stratum.labels)} {remedy}")
    if match:
        raise InputError(
            f'in {name}[...]: the index {quoted(match[1])} is not bound. Add "for {match[1]} in {stratum.name}" at '
            f"the end of its sum or flow, or write {stratum.name} or one of: {listing(stratum.labels, 12)}."
        )
    raise InputError(f"in {name}[...]: {unknown(f'label of {stratum.name}', text, stratum.labels)}")
