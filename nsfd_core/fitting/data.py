"""Reading a table into `Data`: the observations of a fit, sorted by the model's time."""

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
from nsfd_core.tables.cells import check_values, read_codes, refuse_words, take_limits
from nsfd_core.tables.columns import Column, Table, place, position, read_where
from nsfd_core.tables.dates import FORMS, UNITS, WEEKS, holds_dates, is_time
from nsfd_core.tables.notes import drop_blank_rows, hidden_rows
from nsfd_core.tables.numbers import MARKS, all_plain, read_numbers
from nsfd_core.tables.table import may_need_encoding, read_table

REPEATS = ("keep", "sum")


class ColumnRequest(NamedTuple):
    """The name of an observed column, and the facts about its expression that affect how its rows are read."""

    name: str
    per_row: bool = False  # whether it counts a flow since the previous row
    window: float = 0.0  # the length of its longest trailing window, as in flow(S, I, 7)
    axes: Axes = ()  # the strata that it leaves open, for which each row gives a label


@dataclass
class Data:
    """The observations of a fit, with the rows in order of time.

    A long table of several experiments is split into a column for each label, such as conc[low]. The name of the file's
    column, conc, is then called that column's title.

    Attributes:
        source: The file's name, for messages.
        columns: The name of each column.
        rows: Each row's number in the file, for messages.
        t: Each row's time, in the model's units.
        values: An array of columns × rows, with NaN where a value is missing.
        start: The time at which the initial values hold.
        calendar: The link between dates and the model's time, if there is one.
        time_label: The label of a plot's time axis.
        notes: The warnings about the data.
        across: Whether the file's dates run along a row.
        since: For each value that is an increase or a batch, the start of the period that it covers; otherwise NaN.
        earlier: The times of rows before --first from which a flow or an increase is counted.
        below: For each value, whether it is only an upper limit (is censored).
        titles: With several experiments, the title of each column.
        own: With several experiments, an array of columns × rows that marks the rows of each column's experiment.
        grids: With several experiments, the times of each column's rows, including those in `earlier`.
        totals: The titles of the columns that were running totals.
        left_out: The column index and value of each first count that was dropped because it began before the start.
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
    totals: tuple[str, ...] = ()
    left_out: tuple[tuple[int, float], ...] = ()

    def title(self, column: int) -> str:
        return (self.titles or self.columns)[column]

    def place(self, column: int, row: int) -> str:
        """The file, row and column of a value, for a message."""
        return f"{self.source}: {place(self.rows[row], self.title(column), self.across)}"

    def keep(self, rows: Any) -> None:
        """Keep only the rows that a mask or a list of indices selects."""
        self.t, self.rows, self.values = self.t[rows], np.array(self.rows)[rows].tolist(), self.values[:, rows]
        for name in ("since", "below", "own"):
            if (table := getattr(self, name)) is not None:
                setattr(self, name, table[:, rows])

    def until(self, time: float) -> Data:
        earlier = copy.copy(self)
        earlier.keep(self.t <= time)
        return earlier


class _Options(NamedTuple):
    """The options for turning rows into observations. `totals` and `batched` hold indices of observed columns."""

    decimal: str | None
    repeats: str | None
    codes: dict[object, float]
    totals: list[int]
    batched: list[int]
    first: float
    dated: bool
    start: Callable[[], float]  # called late, so that repeated times are reported before a missing --start


def read_data(
    data: Any,
    columns: Sequence[str | ColumnRequest],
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
    """Read the observed `columns` of a file, a mapping or a data frame. The options are those of `fit`."""
    choices = (("--unit", unit, UNITS), ("--dates", dates, FORMS), ("--decimal", decimal, MARKS))
    for flag, choice, known in (*choices, ("--repeats", repeats, REPEATS)):
        if choice is not None and choice not in tuple(known):
            raise unknown(flag, choice, known)
    wanted = [ColumnRequest(column) if isinstance(column, str) else column for column in columns]
    names, codes = [column.name for column in wanted], read_codes(censored)
    totals, batches = named_columns("cumulative", cumulative, names), named_columns("batched", batched, names)
    if calendar:
        start, unit = by_calendar(calendar, start, unit)
    strata = list(dict.fromkeys(stratum.name for column in wanted for stratum in column.axes))
    try:
        table = read_table(data, names, time, read_where(where), sheet, dates, encoding, strata)
        with located(table.source):
            drop_blank_rows(table)
            label, dated = table.time.name, dates in WEEKS or holds_dates(table.time)
            if dated and dates not in WEEKS and not any(map(is_time, table.time.cells[:20])) and has_weeks(table):
                raise InputError(
                    f"the column {quoted(table.time.name)} holds no times. To take them from the year and week "
                    "columns, give --dates yw if they are ISO's weeks, or --dates mmwr if they are the CDC's."
                )
            if dated:
                flows = any(column.per_row or column.window for column in wanted)
                t, window, calendar = on_calendar(table, dates, start, unit or "days", (first, last), flows)
                label = f"{calendar.unit} since {calendar.start.isoformat(' ')[:19].removesuffix(' 00:00:00')}"
            elif unit is not None and not calendar:
                raise InputError(
                    f"--unit is for dates, and {quoted(label)} holds numbers, which are used as the model's times. "
                    "Leave --unit out."
                )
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
        handling = _Options(decimal, repeats, codes, totals, batches, window[0], dated, begin)
        found = _assemble(table, t, window[1], wanted, blank, handling)
        filled = {found.title(c) for c, row in enumerate(found.values.tolist()) if not all(map(math.isnan, row))}
        for name in (column.name for column in table.observed if column.name not in filled):
            raise InputError(f"the column {quoted(name)} holds no values. Fill it, or observe another.")
    found.notes += hidden_rows(table.source, found.rows if repeats != "sum" else table.time.rows, table.hidden)
    return found


def named_columns(argument: str, given: Any, columns: Sequence[str]) -> list[int]:
    """The indices, among the observed `columns`, of the names in `fit`'s argument `cumulative` or `batched`."""
    if given is None:
        return []
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise InputError(f'{argument} lists observed columns, such as ["cases"].')
    with located(f"--{argument} must name an observed column"):
        return sorted({position(str(name), columns) for name in names})


def _assemble(
    table: Table, t: list[float], last: float, wanted: list[ColumnRequest], blank: Data, how: _Options
) -> Data:
    """The rows up to the time `last`, as one series, or as a series for each label of the strata."""
    if last < math.inf:
        table.keep(kept := [k for k, time in enumerate(t) if time <= last])
        t = [t[k] for k in kept]
    if not table.labels and not any(request.axes for request in wanted):
        return _series(table, t, dict(enumerate(wanted)), blank, how)
    parts = []
    for axes in dict.fromkeys(request.axes for request in wanted):
        chosen = {c: request for c, request in enumerate(wanted) if request.axes == axes}
        groups = rows_by_label(table, wanted[min(chosen)].name, axes) if axes else [("", list(range(len(t))))]
        for brackets, rows in groups:
            subset = copy.copy(table)
            subset.keep(rows)
            if max(times := [t[k] for k in rows]) >= how.first:
                parts.append(part := _series(subset, times, chosen, blank, how))
                part.titles, part.columns = part.columns, [name + brackets for name in part.columns]
    return merged(parts, [column.name for column in table.observed])


def _series(table: Table, t: list[float], wanted: dict[int, ColumnRequest], blank: Data, how: _Options) -> Data:
    """Read rows that form one series in time. `wanted` maps the index of each observed column to its request."""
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
    for c, request in enumerate(wanted.values()):
        data.notes += periods.check_periods(data, c) if request.per_row else ()
        data.notes += periods.check_window(data, c, request.window) if request.window else ()
    return data


def _numbers(table: Table, how: _Options) -> tuple[Array, NDArray[np.bool_] | None]:
    """The values as an array of columns × rows, and a mask of those that are only upper limits, if any are."""
    limits = [take_limits(column, how.codes) for column in table.observed]
    table.notes += check_values(table)
    times = [] if how.dated or all_plain(table.time.cells) else [table.time]  # they may settle the decimal mark
    try:
        numbers = read_numbers([*table.observed, *times], how.decimal, table.separator)
    except InputError:
        refuse_words(table.observed)
        raise
    values = np.array(numbers[: len(limits)])
    for c, censored in enumerate(limits) if how.codes else ():
        for k, value in enumerate(values[c].tolist()):
            if value in how.codes and k not in censored:
                values[c, k], censored[k] = how.codes[value], False
    if not any(limits):
        return values, None
    below = np.zeros(values.shape, bool)
    for c, censored in enumerate(limits):
        for k, inclusive in censored.items():
            values[c, k], below[c, k] = np.nextafter(values[c, k], math.inf) if inclusive else values[c, k], True
    return values, below


def _put_in_order(data: Data, clock: Column, repeats: str | None) -> None:
    """Sort the rows by time, with a warning if they were shuffled, and add rows of one time for --repeats sum."""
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
