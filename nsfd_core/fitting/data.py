"""Observations on the model's clock: in order of time, with the start at which the initial values hold."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.strata import Axes
from nsfd_core.fitting import periods
from nsfd_core.fitting.clock import by_calendar, limit, numeric_start, numeric_times, on_calendar
from nsfd_core.fitting.experiments import merged, rows_by_label
from nsfd_core.fitting.repeats import absent_parts, dose_rows, has_weeks, repeated, timed_by_half, total_among_parts
from nsfd_core.model.calendar import Calendar
from nsfd_core.tables.cells import check_values
from nsfd_core.tables.columns import Column, Table, place, position, read_where
from nsfd_core.tables.dates import (
    FORMS,
    UNITS,
    WEEKS,
    holds_dates,
    is_time,
)
from nsfd_core.tables.notes import drop_blank_rows, hidden_rows
from nsfd_core.tables.numbers import MARKS, all_plain, read_numbers
from nsfd_core.tables.table import may_need_encoding, read_table
from nsfd_core.tables.withheld import read_codes, refuse_words, take_limits

REPEATS = ("keep", "sum")


class Wanted(NamedTuple):
    """A column, and as much of what it observes as the reading of its rows depends on."""

    name: str
    per_row: bool = False  # whether it counts a flow since the row before
    window: float = 0.0  # the longest over which it counts a flow
    axes: Axes = ()  # the strata of which each row observes one label


@dataclass
class Data:
    """`values` is columns × rows, NaN where blank. With dates, the model's t = 0 is at the start of the `calendar`.

    `since` is like `values`: the time from which an increase or a batch counts, and otherwise NaN. So is `below`,
    which marks the values that are only limits. `earlier` has the times of rows before the first, from which a flow
    or an increase counts.

    In a long table of several experiments each label has a column, such as conc[low], with the title of the file's
    column among the `titles`. `own` marks its rows, and its grid among the `grids` has their times and earlier ones.
    """

    source: str
    columns: list[str]
    rows: list[int]
    t: Array
    values: Array
    start: float
    calendar: Calendar | None
    time_label: str
    notes: list[str]
    across: bool = False
    since: Array | None = None
    earlier: Array = field(default_factory=lambda: np.empty(0))
    below: NDArray[np.bool_] | None = None
    titles: list[str] | None = None
    own: NDArray[np.bool_] | None = None
    grids: list[Array] | None = None
    totals: tuple[str, ...] = ()  # the titles of the running totals
    left_out: tuple[tuple[int, float], ...] = ()  # the column and value of each first count that is not fitted

    def title(self, column: int) -> str:
        return (self.titles or self.columns)[column]

    def place(self, column: int, row: int) -> str:
        return f"{self.source}: {place(self.rows[row], self.title(column), self.across)}"

    def keep(self, rows: Any) -> None:
        """Those that a mask or a list of places picks."""
        self.t, self.rows, self.values = self.t[rows], np.array(self.rows)[rows].tolist(), self.values[:, rows]
        for name in ("since", "below", "own"):
            if (table := getattr(self, name)) is not None:
                setattr(self, name, table[:, rows])

    def until(self, time: float) -> Data:
        earlier = copy.copy(self)
        earlier.keep(self.t <= time)
        return earlier


class _Handling(NamedTuple):
    """What is done with the rows of each series, once their times are known."""

    decimal: str | None
    repeats: str | None
    codes: dict[object, float]
    totals: list[int]
    batched: list[int]
    first: float
    dated: bool
    start: Callable[[], float]  # called late: rows that repeat a time explain more than a start that is missing


def read_data(
    data: Any,
    columns: Sequence[str | Wanted],
    *,
    time: str | None = None,
    start: Any = None,
    unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    where: Any = None,
    sheet: str | None = None,
    first: Any = None,
    last: Any = None,
    cumulative: Any = None,
    batched: Any = None,
    censored: Any = None,
    encoding: str | None = None,
    calendar: Calendar | None = None,
) -> Data:
    choices = (("--unit", unit, UNITS), ("--dates", dates, FORMS), ("--decimal", decimal, MARKS))
    for flag, choice, known in (*choices, ("--repeats", repeats, REPEATS)):
        if choice is not None and choice not in tuple(known):
            raise unknown(flag, choice, known)
    wanted = [Wanted(own) if isinstance(own, str) else own for own in columns]
    names, codes = [own.name for own in wanted], read_codes(censored)
    totals, batches = named_columns("cumulative", cumulative, names), named_columns("batched", batched, names)
    if calendar:
        start, unit = by_calendar(calendar, start, unit)
    strata = list(dict.fromkeys(stratum.name for own in wanted for stratum in own.axes))
    try:
        table = read_table(data, names, time, read_where(where), sheet, dates, encoding, strata)
        with located(table.source):
            drop_blank_rows(table)
            label, dated = table.time.name, dates in WEEKS or holds_dates(table.time)
            if dated and dates not in WEEKS and not any(map(is_time, table.time.cells[:20])) and has_weeks(table):
                raise InputError(
                    f"the column {quoted(table.time.name)} holds no times. For those of the year and the week, give "
                    "--dates yw if they are ISO's weeks, or --dates mmwr if they are the CDC's."
                )
            if dated:
                flows = any(own.per_row or own.window for own in wanted)
                t, window, calendar = on_calendar(table, dates, start, unit or "days", (first, last), flows)
                label = f"{calendar.unit} since {calendar.start.isoformat(' ')[:19].removesuffix(' 00:00:00')}"
            elif unit is not None and not calendar:
                raise InputError(f"--unit is for dates, and {quoted(label)} holds numbers: the model's own times.")
            else:
                t = numeric_times(table, decimal)
                window = (limit("--first", first, calendar, -math.inf), limit("--last", last, calendar, math.inf))
    except InputError as error:
        garbled = not f"{error}{names}".isascii() or "not a text file" in str(error)
        if garbled and encoding is None and may_need_encoding(data):
            hint = "The file is not in UTF-8. If it is not in Windows-1252 either, give --encoding, such as shift_jis."
            raise InputError(f"{error} {hint}") from None
        raise
    with located(table.source):
        if not any(window[0] <= time <= window[1] for time in t):
            ends = (quoted(table.time.cells[t.index(end(t))]) for end in (min, max))
            raise InputError(f"no row lies between --first and --last. The times run from {' to '.join(ends)}.")
        blank = Data(table.source, [], [], np.empty(0), np.empty(0), 0.0, calendar, label, table.notes)
        blank.across, blank.totals = table.time.across, tuple(table.observed[c].name for c in totals)
        begin = float if calendar else functools.partial(numeric_start, start, t, table.time)
        handling = _Handling(decimal, repeats, codes, totals, batches, window[0], dated, begin)
        found = _assemble(table, t, window[1], wanted, blank, handling)
        filled = {found.title(c) for c, own in enumerate(found.values.tolist()) if not all(map(math.isnan, own))}
        for name in (column.name for column in table.observed if column.name not in filled):
            raise InputError(f"the column {quoted(name)} holds no values. Fill it, or observe another.")
    found.notes += hidden_rows(table.source, found.rows if repeats != "sum" else table.time.rows, table.hidden)
    return found


def named_columns(argument: str, given: Any, columns: Sequence[str]) -> list[int]:
    """Where those that an argument of `fit` names stand among the observed columns."""
    if given is None:
        return []
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise InputError(f'{argument} lists observed columns, such as ["cases"].')
    with located(f"--{argument} names an observed column"):
        return sorted({position(str(name), columns) for name in names})


def _assemble(table: Table, t: list[float], last: float, wanted: list[Wanted], blank: Data, how: _Handling) -> Data:
    """The rows up to the `last`, as one series or as one for each label."""
    if last < math.inf:
        table.keep(kept := [k for k, time in enumerate(t) if time <= last])
        t = [t[k] for k in kept]
    if not table.labels and not any(own.axes for own in wanted):
        return _series(table, t, dict(enumerate(wanted)), blank, how)
    parts = []
    for axes in dict.fromkeys(own.axes for own in wanted):
        chosen = {c: own for c, own in enumerate(wanted) if own.axes == axes}
        groups = rows_by_label(table, wanted[min(chosen)].name, axes) if axes else [("", list(range(len(t))))]
        for brackets, rows in groups:
            own = copy.copy(table)
            own.keep(rows)
            if max(times := [t[k] for k in rows]) >= how.first:
                parts.append(part := _series(own, times, chosen, blank, how))
                part.titles, part.columns = part.columns, [name + brackets for name in part.columns]
    return merged(parts, [column.name for column in table.observed])


def _series(table: Table, t: list[float], wanted: dict[int, Wanted], blank: Data, how: _Handling) -> Data:
    """The columns at the places `wanted`, from rows that are one series in time."""
    table, before = Table(**vars(table)), max((time for time in t if time < how.first), default=-math.inf)
    table.observed, table.notes = [table.observed[c] for c in wanted], list(blank.notes)
    if before > -math.inf and not (how.totals or how.batched):
        table.keep(kept := [k for k, time in enumerate(t) if time >= how.first])
        t = [t[k] for k in kept]
    clock, in_order = table.time, t == sorted(set(t))
    if how.repeats is None and len(set(t)) < len(t):
        raise repeated(table, t)
    data = Data(**vars(blank))
    data.values, data.below = _numbers(table, how)
    data.start = how.start()
    if (earliest := min(time for time in t if time >= how.first)) < data.start:
        k = t.index(earliest)
        raise InputError(
            f"{clock.place(k)}: {quoted(clock.cells[k])} is before the start, when the initial values hold. "
            "Give an earlier --start, or start in the model's calendar, or leave the row out with --first."
        )
    data.columns, data.rows, data.t = [column.name for column in table.observed], [*clock.rows], np.array(t)
    data.notes = [*table.notes, *dose_rows(table)]
    if not (how.dated or in_order) and timed_by_half(table):
        data.notes.append(
            f"{table.source}: the times are {quoted(clock.name)} alone. For a year and a week, give --dates yw, or "
            "--dates mmwr for the CDC's weeks."
        )
    if how.repeats == "sum":
        data.notes += [*total_among_parts(table, t, data.values), *absent_parts(table, t)]
    if not in_order:
        _put_in_order(data, clock, how.repeats)
    for c, place_in_table in enumerate(wanted):
        if place_in_table in how.totals:
            data.notes += periods.take_increases(data, c, how.first, place_in_table in how.batched)
        elif place_in_table in how.batched:
            data.notes += periods.join_batches(data, c, how.first)
    if before > -math.inf:
        periods.drop_before(data, how.first, before)
    for c, own in enumerate(wanted.values()):
        data.notes += periods.check_periods(data, c) if own.per_row else ()
        data.notes += periods.check_window(data, c, own.window) if own.window else ()
    return data


def _numbers(table: Table, how: _Handling) -> tuple[Array, NDArray[np.bool_] | None]:
    """The values, and which of them are only limits."""
    limits = [take_limits(column, how.codes) for column in table.observed]
    table.notes += check_values(table)
    try:
        numbers = read_numbers(
            [*table.observed, *[table.time] * (not (how.dated or all_plain(table.time.cells)))],
            how.decimal,
            table.separator,
        )
    except InputError:
        refuse_words(table.observed)
        raise
    values = np.array(numbers[: len(limits)])
    for c, own in enumerate(limits) if how.codes else ():
        for k, value in enumerate(values[c].tolist()):
            if value in how.codes and k not in own:
                values[c, k], own[k] = how.codes[value], False
    if not any(limits):
        return values, None
    below = np.zeros(values.shape, bool)
    for c, own in enumerate(limits):
        for k, inclusive in own.items():
            values[c, k], below[c, k] = np.nextafter(values[c, k], math.inf) if inclusive else values[c, k], True
    return values, below


def _put_in_order(data: Data, clock: Column, repeats: str | None) -> None:
    steps = np.diff(data.t)
    if steps.min() < 0 < steps.max() and repeats is None:
        k = int(np.argmax(steps < 0 if np.median(steps) > 0 else steps > 0)) + 1
        data.notes.append(
            f"{data.source}: {clock.place(k)}: {quoted(clock.cells[k])} is out of order, so the rows were sorted. "
            "If the times begin again, as the weeks of a new year do, number them on or write dates. "
            "If the rows are of several subjects or places, pick one with --where."
        )
    data.keep(np.argsort(data.t, kind="stable"))
    if repeats == "sum":  # a sum with a blank part is not known, and stays blank
        _, firsts, sizes = np.unique(data.t, return_index=True, return_counts=True)
        if data.below is not None and (withheld := np.argwhere(data.below & (sizes.repeat(sizes) > 1))).size:
            c, k = withheld[0]
            raise InputError(
                f"{place(data.rows[k], data.title(c), data.across)} is known only to be under a limit, so --repeats "
                "sum cannot add it. Pick the row of the total with --where, or fit each part to a label of a stratum."
            )
        sums = np.add.reduceat(data.values, firsts, axis=1)
        data.keep(firsts)
        data.values = sums
