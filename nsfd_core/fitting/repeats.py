"""Rows that share a time: finding the columns that tell them apart, for errors and warnings that say what to do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.tables.columns import Column, Table, key, label, where_flag
from nsfd_core.tables.dates import holds_dates, year_and_week_among
from nsfd_core.tables.numbers import is_missing, readings
from nsfd_core.tables.table import is_time_title

_DOSES = ("evid", "mdv", "amt")  # NONMEM's columns that mark a dose row; the first two are explicit flags


def repeated(table: Table, t: Sequence[float]) -> InputError:
    """The error for repeated times, with the remedy that the table's other columns suggest."""
    clock, seen = table.time, dict[float, int]()
    second = next(k for k, time in enumerate(t) if seen.setdefault(time, k) != k)
    first = seen[t[second]]
    what = f"rows {clock.rows[first]} and {clock.rows[second]}" if not clock.across else "several rows"
    advice, separating = "Give", _distinguishing_columns(table, t)
    if (timed_by_half(table) or has_weeks(table) and not is_time_title(clock.name)) and not holds_dates(clock):
        advice = "If the times are a year and a week, give --dates yw or --dates mmwr. Otherwise give"
    elif dated := [c for c in table.others() if is_time_title(c.name) and _times_better(c, clock, separating)]:
        flag = where_flag(clock.name, label(clock.cells[0]))
        advice = f"If the times are in {quoted(dated[0].name)}, name it with --time, and pick rows as with {flag}."
        advice += " Otherwise give"
    elif separating:
        values = [list(dict.fromkeys(map(label, column.cells))) for column in separating]
        flags = " ".join(where_flag(c.name, _example(c, names)) for c, names in zip(separating, values, strict=True))
        described = " and ".join(
            f"{quoted(c.name)} ({listing(map(quoted, names), 8)})" for c, names in zip(separating, values, strict=True)
        )
        advice = f"The rows are told apart by {described}: pick some, as with {flags}."
        if (name := separating[0].name).isidentifier() and len(separating) == 1 and key(name) not in _DOSES:
            advice += f" If the model has a stratum {name}, observe each label, as in X[{name}]."
        advice += " To use them all as one series, give"
    return InputError(
        f"{what} repeat the time {quoted(clock.cells[second])}. {advice} --repeats sum if they are parts of one "
        "count, or --repeats keep if they are separate measurements."
    )


def has_weeks(table: Table) -> bool:
    """Whether the unused columns include a year and a week."""
    return year_and_week_among([column.name for column in table.others()]) is not None


def timed_by_half(table: Table) -> bool:
    """Whether the time column is only half of a year and a week: the year, or the week in data of several years."""
    columns = [table.time, *table.others()]
    year, week = year_and_week_among([column.name for column in columns]) or (-1, -1)
    return year == 0 or week == 0 and len(set(map(label, columns[year].cells))) > 1


def _times_better(column: Column, clock: Column, separating: Sequence[Column]) -> bool:
    """Whether `column` is likely to hold the real times, and the `clock` column only a code such as a district's."""
    return column.name in (other.name for other in separating) and not (is_time_title(clock.name) or holds_dates(clock))


def _example(column: Column, values: list[str]) -> str:
    """A value to suggest for --where. In a column that marks doses, it is one that selects the measurements."""
    plain = [value for value in values if not _is_set(value)] if key(column.name) in _DOSES else []
    return (plain or values)[0]


def _distinguishing_columns(table: Table, t: Sequence[float]) -> list[Column]:
    """Up to three columns that tell apart the rows of one time, chosen greedily.

    Only columns with few distinct values are considered, since the others are measurements and not labels.
    """
    others = [(column, list(map(label, column.cells))) for column in table.others() if column.name]
    others = [(column, labels) for column, labels in others if len(set(labels)) <= max(2, len(t) // 2)]
    chosen: list[Column] = []
    groups: list[object] = list(t)
    while others and len(chosen) < 3 and (count := len(set(groups))) < len(t):
        gains = [len(set(zip(groups, labels, strict=True))) for _, labels in others]
        most = max(gains)
        if most == count:
            break
        # Among columns that separate the rows about equally well, prefer dose flags, and then names to numbers.
        best = min(
            (k for k, gain in enumerate(gains) if gain - count >= 0.9 * (most - count)),
            key=lambda k: (key(others[k][0].name) not in _DOSES[:2], _numeric(others[k][1]), -gains[k]),
        )
        column, labels = others.pop(best)
        chosen.append(column)
        groups = list(zip(groups, labels, strict=True))
    return chosen


def _numeric(labels: Sequence[str]) -> bool:
    return all(map(readings, set(labels)))


def total_among_parts(table: Table, t: Sequence[float], values: Array) -> Iterator[str]:
    """A warning for --repeats sum if, at each time, one row is already the total of the others."""
    _, group, sizes = np.unique(t, return_inverse=True, return_counts=True)
    for column in _distinguishing_columns(table, t)[:1] if sizes.max() > 2 else ():
        counts, labels = np.nan_to_num(values[0]), np.array(list(map(label, column.cells)))
        sums = np.bincount(group, counts)[group]
        halves = (abs(2 * counts - sums) <= 0.02 * sums) & (sums > 0)
        for name in dict.fromkeys(labels[halves].tolist()):
            if halves[(labels == name) & (sums > 0)].mean() > 0.8:
                yield (
                    f"{table.source}: the rows of {quoted(name)} hold the sum of the others, so --repeats sum counts "
                    f"everything twice. Pick them alone, with {where_flag(column.name, name)}."
                )


def absent_parts(table: Table, t: Sequence[float]) -> Iterator[str]:
    """A warning for --repeats sum if a part, such as a region, begins to report and then lacks a row."""
    times, places = np.unique(t, return_inverse=True)
    separating, seen = _distinguishing_columns(table, t), dict[tuple[str, ...], set[int]]()
    for place, *labels in zip(places.tolist(), *(map(label, column.cells) for column in separating), strict=True):
        seen.setdefault(tuple(labels), set()).add(place)
    if gapped := [(part, present) for part, present in seen.items() if len(present) < len(times) - min(present)]:
        part, present = gapped[0]
        k = t.index(times[next(place for place in range(min(present), len(times)) if place not in present)])
        more = f", and {len(gapped) - 1} more parts lack rows too" * (len(gapped) > 1)
        yield (
            f"{table.source}: {listing(map(quoted, part))} has no row at {quoted(table.time.cells[k])}{more}. "
            "--repeats sum takes that for 0. If it is not known, add a row with an empty cell, or end with --last."
        )


def dose_rows(table: Table) -> Iterator[str]:
    """A warning if rows that record a dose have a value, which would be taken for a measurement."""
    marks = {key(column.name): column for column in table.others()}
    for column in [marks[name] for name in _DOSES if name in marks][:1]:
        doses = [k for k, cell in enumerate(column.cells) if _is_set(cell)]
        valued = [k for k in doses if not all(is_missing(observed.cells[k]) for observed in table.observed)]
        if valued and len(doses) < len(column.cells):
            flag = where_flag(column.name, _example(column, list(map(label, column.cells))))
            yield (
                f"{table.source}: {column.place(valued[0])} marks a dose, and the row is fitted as a measurement. "
                f"Leave such rows out, with {flag}."
            )


def _is_set(cell: object) -> bool:
    return not is_missing(cell) and 0 not in readings(cell).values()
