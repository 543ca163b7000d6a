"""The [let] table: named expressions, which may use each other and be listed in any order."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.parser import names_in, template
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Axes, member_names
from nsfd_core.expr.templates import free_indices, if_defined
from nsfd_core.model.names import Names
from nsfd_core.model.reading.arrays import as_array, expand_unchecked, is_single, key_template
from nsfd_core.model.reading.keys import keys_by_name, read_key, size_of, texts_in
from nsfd_core.model.spatial.grid import Space


def _in_order(texts: Mapping[str, Any]) -> Iterator[tuple[str, list[str]]]:
    """Each name with its keys, sorted so that a name comes after all the names that it uses."""
    keys = keys_by_name(texts)
    written = {plain(name): name for name in keys}

    def used(name: str) -> list[str]:
        expressions = (text for key in keys[name] for text in texts_in(texts[key]))
        return [written[word] for text in expressions for word in names_in(text) if word in written]

    try:
        order = list(graphlib.TopologicalSorter({name: used(name) for name in keys}).static_order())
    except graphlib.CycleError as error:
        cycle = " needs ".join(error.args[1][::-1][:12])
        raise InputError(f"[let] has a cycle: {cycle}. Define one of them without the others.") from None
    return ((name, keys[name]) for name in order)


def resolve_lets(texts: Mapping[str, Any], scope: dict[str, Any], read: Callable[[str, Any], Any]) -> None:
    """Add names without strata to `scope`, in order of dependence. `read(name, text)` gives the meaning of each."""
    scope |= {plain(name): symbol(name) for name in texts}
    for name, keys in _in_order(texts):
        with located(f"[let] {keys[0]} = {quoted(texts[keys[0]])}"):
            if keys != [name]:
                raise InputError("a name takes no brackets here. Write the expression where it is used.")
            scope[plain(name)] = read(plain(name), texts[name])


def define_lets(texts: dict[str, Any], axes_of: Mapping[str, Axes], names: Names, space: Space | None) -> None:
    """Add the entries of a model's [let] to `names`. A name that depends on the cell gets a member for each cell.

    An entry of `texts` that is given by label or by a file is replaced, in place, by its array.
    """
    names.scope |= {plain(name): symbol(name) for name in axes_of}  # so that "Did you mean" can suggest any of them
    cells = space and space.cells
    for name, keys in _in_order(texts):
        axes, written, over = axes_of[name], {}, {}
        for key in keys:
            with located(f"[let] {key} = {quoted(texts[key])}"):
                given, indices = texts[key], read_key(key, axes).indices
                if is_single(given):
                    given, over[key] = key_template(given, indices, names.scope)
                else:
                    given = texts[key] = as_array(given, [index.stratum for index in indices])
                written[key] = np.asarray(np.frompyfunc(lambda text: template(text, names.scope), 1, 1)(given), object)
        all_templates = [one for templates in written.values() for one in templates.flat]
        if cells and cells not in axes and cells.index in free_indices(*all_templates):
            axes = (*axes, cells)
        members = np.full(size_of(axes), None, object)
        for key, templates in written.items():
            with located(f"[let] {key} = {quoted(texts[key])}"):
                indices, places = read_key(key, axes)
                indices[: len(over.get(key, ()))] = over.get(key, ())
                for at, entry in np.ndenumerate(templates):
                    members[places[at]] = expand_unchecked(entry, indices[len(at) :], names.scope)[()]
        check_complete(member_names(name, axes), (member is not None for member in members), "let")
        with located(f"[let] {name}"):
            names.define_array(name, axes, list(map(if_defined, members)))
        if space and cells in axes and len(all_templates) == 1 and len(set(axes)) == len(axes):
            space.formulas[plain(name)] = all_templates[0]
    rank = {name: k for k, name in enumerate(axes_of)}
    names.lets = dict(sorted(names.lets.items(), key=lambda pair: rank.get(pair[0].partition("[")[0], -1)))


def check_complete(names: Sequence[str], given: Iterable[object], title: str) -> None:
    """Refuse a table that leaves some members of a stratified name without a value.

    `given` has a flag for each member.
    """
    if missing := [name for name, has in zip(names, given, strict=True) if not has]:
        raise InputError(
            f"[{title}] has nothing for {listing(missing, 8)}. Add a key for all labels, above the others."
        )
