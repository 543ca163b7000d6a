"""Checking the tables of a model, as a user gives them, and turning them into a System."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import Expr, Signed, gc_paused, symbol
from nsfd_core.expr.parser import DATES, template
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Axes, Stratum, member_names
from nsfd_core.expr.templates import SPACE, TERMS, check_size, free_indices, if_defined
from nsfd_core.model.calendar import Calendar, date_marker, misread_date_error, misread_dates, read_calendar
from nsfd_core.model.events import read_events
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.memory.declaration import check_form, read_memory
from nsfd_core.model.names import Names, constants_only
from nsfd_core.model.reading.arrays import expand_unchecked, for_each
from nsfd_core.model.reading.arrows import flows_of, one_way
from nsfd_core.model.reading.indexed_form import IndexedForm, read_indexed_form
from nsfd_core.model.reading.keys import declared, read_key, read_strata, size_of, split_key
from nsfd_core.model.reading.lets import check_complete, define_lets
from nsfd_core.model.series import Series, read_series
from nsfd_core.model.spatial.grid import read_space
from nsfd_core.model.spatial.transport import transport
from nsfd_core.model.system import System

MAX_STATES, MAX_PARAMETERS, MAX_FLOWS = 10_000, 250_000, 250_000
_NAMING = ("initial", "parameters", "series", "let")  # the tables whose keys declare names


@gc_paused()
def read_system(tables: Mapping[str, Any]) -> System:
    """The System of a model. `tables` has every table of a model file, each as a dict, a list or None."""
    with located("[calendar]"):
        calendar = read_calendar(tables["calendar"])
    system = _read(tables, calendar, calendar and calendar.time_in_text)
    texts = [tables[title] for title in ("flows", "equations", "let", "events", "space")]
    if dates := misread_dates(texts, calendar):  # each is an error only if the model uses it as a time
        marked = _read(tables, calendar, date_marker(calendar))
        for text in (text for text in dates if marked.is_a_time(symbol(text))):
            place = next(_places_of(text, tables))
            raise InputError(f"{place}: {misread_date_error(text)}")
    check_form(system)
    return system


def _places_of(date: str, tables: Mapping[str, Any]) -> Iterator[str]:
    """The places where a date occurs in the tables, as an error message names them."""
    for title, word in (("let", "[let] "), ("equations", "equation of "), ("space", "[space] ")):
        yield from (word + key for key, value in (tables[title] or {}).items() if date in misread_dates(value, None))
    for title in ("events", "flows"):
        numbered = enumerate(tables[title] or (), 1)
        yield from (f"{title[:-1]} {k}" for k, value in numbered if date in misread_dates(value, None))


def _read(tables: Mapping[str, Any], calendar: Calendar | None, time_in_text: Any) -> System:
    """Build the System. `time_in_text` tells the parser what a date in an expression means."""
    strata = read_strata(tables["strata"])
    with located("[space]"):
        space = read_space(tables["space"])
    cells = (space.cells,) if space else ()
    axes = {title: declared(tables[title], strata | {c.name: c for c in cells}, title) for title in _NAMING}
    axes["initial"] = {name: given if cells == given[-1:] else given + cells for name, given in axes["initial"].items()}
    _check_distinct({"space": ["x"] * len(cells), "strata": tables["strata"] or (), **axes})
    names = _names(axes, strata, tables["signed"])
    names.scope |= {DATES: time_in_text, TERMS: [0]}
    if space:
        names.define_array("x", cells, space.centres)
        space.variables.update(names.y)
        names.scope[SPACE] = space.averaged
    series = _define_series(tables["series"], axes["series"], names, calendar)
    define_lets(tables["let"], axes["let"], names, space)

    if (tables["flows"] is None) == (tables["equations"] is None):
        raise InputError('give either flows, such as ["S -> I : beta*S*I"], or [equations], and not both.')
    with located("[space]"):
        moves = tuple(transport(space, tables["space"], names)) if space else ()
    form = read_indexed_form(tables, names)
    flows = [*_flows(tables["flows"] or [], form, names), *moves]
    if tables["flows"] == [] and not (flows or tables["events"]):
        raise InputError('flows is empty. Add one, such as "S -> I : beta*S*I".')
    equations = None if tables["equations"] is None else _equations(tables["equations"], form, names)
    with located("infected"):
        infected = [i for key in tables["infected"] for i in names.locate_state(key).places.ravel().tolist()]
    with located("new_infections"):
        written = [template(text, names.scope) for text in tables["new_infections"]]
        terms = tuple(term for one in written for term in for_each(one, free_indices(one), names.scope).flat)
    memory = read_memory(tables["history"], tables["caputo"], names)
    return System(
        tuple(names.states), tuple(names.parameters), right_hand_sides(flows, len(names.y), equations),
        tuple(way for flow in flows for way in one_way(flow)) if equations is None else None,
        names.lets, read_events(tables["events"], names, calendar), tuple(dict.fromkeys(infected)), terms or None,
        names.arrays, tuple(strata.values()), space, calendar, series, transport=moves,
        memory=memory, indexed_form=form if names.arrays else None,
    )  # fmt: skip


def _check_distinct(tables: Mapping[str, Iterable[str]]) -> None:
    """Refuse a name that is declared twice, or that is reserved for the time t or the position x."""
    seen: dict[str, str] = {}
    for title, names in tables.items():
        for name in names:
            if plain(name) == "t":
                raise InputError(f'[{title}]: "t" is the time. Choose another name.')
            if seen.get(plain(name)) == "space":
                raise InputError(f'[{title}]: "x" is the position in [space]. Choose another name.')
            if plain(name) in seen:
                raise InputError(f"{quoted(name)} is in [{seen[plain(name)]}] and again in [{title}]. Keep one.")
            seen[plain(name)] = title


def _names(axes: Mapping[str, Mapping[str, Axes]], strata: Mapping[str, Stratum], signed: list[Any]) -> Names:
    """The Names of the states and parameters, after checking their numbers and marking the `signed` ones."""
    counts = {title: sum(map(size_of, table.values())) for title, table in axes.items()}
    if not counts["initial"]:
        raise InputError("the model has no states. List each under [initial] with its initial value, as in S = 990.")
    if counts["initial"] > MAX_STATES:
        made = "expands to" if any(axes["initial"].values()) else "lists"
        raise InputError(f"[initial] {made} {counts['initial']:,} states. List 1 to {MAX_STATES:,}.")
    for title in _NAMING[1:]:
        with located(f"[{title}]"):
            check_size(counts[title], MAX_STATES if title == "series" else MAX_PARAMETERS, "values")
    states, parameters = ([m for pair in axes[title].items() for m in member_names(*pair)] for title in _NAMING[:2])
    if len({*map(plain, states + parameters)}) < len(states) + len(parameters):
        raise InputError("[strata]: commas in the labels give two members one name. Change those labels.")
    arrays = {name: over for title in _NAMING[:2] for name, over in axes[title].items() if over}
    names = Names(states, parameters, arrays, strata.values())
    if not signed:
        return names
    with located("signed"):
        for key in signed:
            is_parameter = isinstance(key, str) and names.kind(key) == "parameter"
            members = parameters if is_parameter else states
            for i in (names.locate(key, "parameter") if is_parameter else names.locate_state(key)).places.flat:
                members[i] = Signed(members[i])
    return Names(states, parameters, arrays, strata.values())


def _define_series(
    specs: Mapping[str, Any], axes_of: Mapping[str, Axes], names: Names, calendar: Calendar | None
) -> tuple[Series, ...]:
    """Read [series], and add each series to `names` as a function of t."""
    scope = constants_only(names.scope, names.blocks["parameter"], "a series depends on parameters alone.")
    found = {name: np.full(size_of(axes), None, object) for name, axes in axes_of.items()}
    for key, spec in specs.items():
        name = split_key(key)[0]
        with located(f"[series] {key}"):
            members = member_names(name, axes_of[name])
            indices, places = read_key(key, axes_of[name])
            for k in places.ravel().tolist():
                column = members[k][len(name) + 1 : -1] if indices else name
                found[name][k] = read_series(members[k], column, spec, scope, calendar)
    for name, family in found.items():
        check_complete(member_names(name, axes_of[name]), family, "series")
        with located(f"[series] {name}"):
            names.define_array(name, axes_of[name], [series.function() for series in family])
    return tuple(series for family in found.values() for series in family)


def _flows(texts: list[Any], form: IndexedForm, names: Names) -> list[Flow]:
    flows: list[Flow] = []
    for k, (text, arrow) in enumerate(zip(texts, form.arrows, strict=True), 1):
        with located(f"flow {k} ({quoted(text)})"):
            check_size(len(flows) + size_of(tuple(index.stratum for index in arrow.indices)), MAX_FLOWS, "flows")
            flows += flows_of(arrow._replace(rate=form.with_lets_expanded(arrow.rate)), names)
    return flows


def _equations(texts: Mapping[str, Any], form: IndexedForm, names: Names) -> list[Expr]:
    """The right-hand side of each state.

    A later key overrides an earlier one, whose overridden members need not be valid.
    """
    _check_distinct({"equations": texts})
    rhs: dict[int, Expr] = {}
    for key, text in reversed([*texts.items()]):
        with located(f"equation of {key} ({quoted(text)})"):
            indices, places = names.locate(key, "state")
            written = form.with_lets_expanded(form.equations[key])
            # Expanding walks through every name under [let] again, so it is skipped if there are no strata or cells.
            members = expand_unchecked(written, indices, names.scope).flat if names.indexed else [written]
            found = zip(places.ravel().tolist(), members, strict=True)
            rhs.update({i: if_defined(member) for i, member in found if i not in rhs})
    if missing := [name for i, name in enumerate(names.states) if i not in rhs]:
        raise InputError(f'[equations] has no equation for {listing(missing)}. Add one; "0" keeps a state constant.')
    return [rhs[i] for i in range(len(rhs))]
