"""Rebuilding a spatial model on a different number of cells, for grid refinement."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import Expr, walk
from nsfd_core.expr.parser import condition_template, template
from nsfd_core.expr.spelling import plain
from nsfd_core.model.model import Model
from nsfd_core.model.reading.arrays import as_array, is_single
from nsfd_core.model.reading.arrows import read_arrow
from nsfd_core.model.reading.keys import MAX_LABELS, read_key, split_key, texts_in
from nsfd_core.model.reading.tables import MAX_STATES
from nsfd_core.model.saving import model_tables, value_arrays
from nsfd_core.model.system import System


def most_cells(system: System) -> int:
    """The largest number of cells that keeps the model within the limits on states and labels."""
    assert system.space
    return min(MAX_LABELS, MAX_STATES // (len(system.y) // len(system.space.cells)))


def templates_of(model: Model) -> Iterator[tuple[str, Expr]]:
    """Pairs (text, template) for each expression in the model's flows, equations, [let], [space] and events."""
    tables, naming = model.tables or {}, model.system.naming
    for text in tables.get("flows") or ():
        arrow = read_arrow(text, naming)
        yield from ((text, part) for part in (arrow.rate, *(state for state, _ in arrow.sources + arrow.targets)))
    for text in texts_in([tables.get(title) for title in ("equations", "let", "space", "events")]):
        for read in (template, condition_template):
            with contextlib.suppress(InputError):  # a text may be a value, a condition, or a word such as "closed"
                yield text, read(text, naming.scope)


def names_a_cell(system: System, key: str) -> bool:
    """Whether a key picks one cell by its number, as u[3] does."""
    axes = system.arrays.get(plain(split_key(key)[0]), ())
    return bool(axes) and axes[-1].cells and axes[-1].index not in read_key(key, axes).indices


def counts_cells(written: Expr, neighbours: bool = True) -> bool:
    """Whether a template sums over cells, picks a cell by its number or (if `neighbours`) reads a neighbouring cell."""
    for node in walk([written]):
        if node.op == "sum" and node.value.stratum.cells:
            return True
        item = node.value.items[-1] if node.op == "pick" and node.value.axes[-1].cells else None
        if item and (item.of is None or item.shift and neighbours):
            return True
    return False


def tied_to_grid(model: Model) -> str | None:
    """A key or an expression of the model whose meaning would change with the number of cells, or None."""

    def find() -> str | None:
        tables = model.tables or {}
        assignments = [event.get("set") for event in tables["events"]]
        keyed = [tables["equations"], tables["let"], *tables["space"].values(), *assignments]
        keys = (key for one in keyed if isinstance(one, Mapping) for key in one if names_a_cell(model.system, key))
        return next(keys, None) or next((text for text, parsed in templates_of(model) if counts_cells(parsed)), None)

    return model.system.cached("tied to its grid", find)


def on_cells(model: Model, cells: int, split: bool = False) -> Model:
    """The same model on a grid of `cells` cells.

    A value that is given cell by cell is an error, unless `split` is true. Then `cells` must be a multiple of the
    model's number of cells, and each cell's value is repeated in its parts.
    """
    system = model.system
    assert system.space
    if cells == len(system.space.cells):
        return model
    if text := tied_to_grid(model):
        raise InputError(
            f"{quoted(text)} counts cells, so it would mean something else on another grid. Write it in terms of x."
        )

    def resized(key: str, value: Any) -> Any:
        axes = system.arrays.get(plain(split_key(key)[0]), ())
        if is_single(value) or not (axes and axes[-1].cells):
            return value
        array = as_array(value, [index.stratum for index in read_key(key, axes).indices])
        if (array == array[..., :1]).all():
            return np.repeat(array[..., :1], cells, -1)
        if not split:
            raise InputError(
                f"{split_key(key)[0]} is given cell by cell, so it has no values on another grid. "
                "Give it as an expression in x."
            )
        return np.repeat(array, cells // len(axes[-1]), -1)

    def each(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: resized(key, value) for key, value in table.items()}

    tables = model_tables(model)
    given = {key: model.profiles.get(split_key(key)[0], value) for key, value in tables["parameters"].items()}
    space = {key: each(v) if key in ("diffusion", "drift") and v else v for key, v in tables["space"].items()}
    tables |= {"parameters": each(given), "initial": each(_initial_table(model, tables["initial"]))}
    tables |= {"let": each(tables["let"]), "space": space | {"cells": cells}}
    other = Model(name=model.name, **tables)
    other.source, other.files, other.borrowed = model.source, model.files, model.borrowed
    return other


def _initial_table(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The table [initial] as it was `given`, but a state with an entry that depends on the grid gets its numbers."""
    system, found = model.system, dict[str, Any]()
    for name, values in value_arrays(model, "state"):
        entries = {key: value for key, value in given.items() if plain(split_key(key)[0]) == name}
        written = [template(value, system.scope) for value in entries.values() if isinstance(value, str)]
        tied = any(names_a_cell(system, key) for key in entries) or any(map(counts_cells, written))
        found |= {next(iter(entries)): values} if tied else entries
    return found
