"""Series: functions of t that are given as values at a list of times, in the model or in a data file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nsfd_core.errors import InputError, NsfdWarning, check_keys, located, quoted
from nsfd_core.expr.graph import TIME, Expr, wrap
from nsfd_core.expr.lookup import interpolated
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import Scope, as_number, parse
from nsfd_core.model.calendar import Calendar, as_date, as_time, misread_date_error, misread_dates, no_calendar
from nsfd_core.model.reading.arrays import as_keys, file_of, is_single, keys_for_flags, option
from nsfd_core.tables.cells import check_values
from nsfd_core.tables.dates import FORMS, WEEKS, holds_dates, month_or_week, read_dates
from nsfd_core.tables.notes import drop_blank_rows
from nsfd_core.tables.numbers import MARKS, read_numbers
from nsfd_core.tables.table import read_table

_FORM = 'Write { file = "f.csv", column = "name" }, or { at = [0, 30], values = [0.4, 0.1] }.'


class Series(NamedTuple):
    """One entry of [series].

    `at` has the times and `values` the values, each a float or an expression in the parameters. Between the times the
    function is `linear`, or else piecewise constant. `file` is the data file, if there is one.
    """

    name: str
    at: tuple[Any, ...]
    values: tuple[Any, ...]
    linear: bool
    file: str | None

    def function(self) -> Expr:
        return interpolated(TIME, self.at, self.values, self.linear)

    def check_order(self, parameters: Mapping[Expr, float]) -> None:
        """Refuse times that depend on the parameters and are not increasing at these parameter values."""
        if not self.file and Expr in map(type, self.at):
            times = evaluate(map(wrap, self.at), parameters)
            if (k := out_of_order(times)) is not None:
                raise InputError(f"[series] {self.name}: at: {_disorder(f'{times[k - 1]:g}', f'{times[k]:g}')}")

    def overrun(self, t0: float, t1: float, margin: float | None = None) -> str | None:
        """A warning if a run from t0 to t1 goes more than `margin` beyond the data file's times, or else None.

        The default margin is twice the mean spacing of the times or a tenth of their range, whichever is larger.
        """
        if self.file is None or len(self.at) < 2:
            return None
        first, last = self.at[0], self.at[-1]
        if margin is None:
            margin = max(2 * (last - first) / (len(self.at) - 1), 0.1 * (last - first))
        if first - margin <= t0 and t1 <= last + margin:
            return None
        return (
            f"the series {self.name} has values in {self.file} from t = {first:g} to {last:g}, and the run goes from "
            f"{t0:g} to {t1:g}. Its end values are held beyond those times."
        )


def read_series(name: str, column: str, spec: Any, scope: Scope, calendar: Calendar | None) -> Series:
    """Read one entry of [series]. From a data file it takes the given `column`, unless `spec` names another."""
    if not isinstance(spec, Mapping) or ("file" in spec) == ("at" in spec or "values" in spec):
        raise InputError(f"a series needs either a file, or its times and values. {_FORM}")
    check_keys(spec, ("file", "column", "sheet", "time", "dates", "decimal", "between", "at", "values"))
    linear = option(spec, "between", ("step", "linear")) == "linear"
    if "file" in spec:
        with keys_for_flags():
            return Series(name, *_from_file(spec, column, calendar), linear, file_of(spec))
    if is_single(spec.get("at")) or is_single(spec.get("values")) or not len(spec["at"]):
        raise InputError(f"at and values are lists, with at least one item each. {_FORM}")
    if len(spec["at"]) != len(spec["values"]):
        raise InputError(f"at has {len(spec['at'])} times and values has {len(spec['values'])}. Give as many of each.")
    with located("at"):
        written = list(spec["at"])
        for text in misread_dates(written, calendar):
            raise misread_date_error(text)
        at = [_entry(as_time(t, calendar) if as_date(t) else t, scope) for t in written]
        if (k := out_of_order([t for t in at if type(t) is float])) is not None:
            raise _disorder(*[w for w, t in zip(written, at, strict=True) if type(t) is float][k - 1 : k + 1])
    with located("values"):
        return Series(name, tuple(at), tuple(_entry(value, scope) for value in spec["values"]), linear, None)


def out_of_order(times: Sequence[float]) -> int | None:
    """The index of the first time that is not later than the time before it, or None."""
    return next((k for k in range(1, len(times)) if not times[k - 1] < times[k]), None)


def _disorder(before: object, time: object) -> InputError:
    return InputError(f"{quoted(time)} follows {quoted(before)}, out of order. Each time must be later than the last.")


def _entry(value: object, scope: Scope) -> Any:
    if not isinstance(value, str):
        return as_number(value)
    return float(found.value) if (found := parse(value, scope)).op == "const" else found


def _from_file(spec: Mapping[str, Any], column: str, calendar: Calendar | None) -> tuple[Any, Any]:
    """The times and the values of a series in a CSV file or a workbook."""
    sheet, form = option(spec, "sheet"), option(spec, "dates", FORMS)
    table = read_table(file_of(spec), [option(spec, "column") or column], option(spec, "time"), None, sheet, form)
    with located(table.source):
        drop_blank_rows(table)
        check_values(table)
        clock, decimal = table.time, option(spec, "decimal", MARKS)
        if form not in WEEKS and not holds_dates(clock):
            at, values = read_numbers([clock, *table.observed], decimal, table.separator)
            if at[0] > max(10_000, at[-1] - at[0]) and (calendar or "date" in clock.name.lower()):
                raise InputError(
                    f"{clock.place(0)}: {quoted(clock.cells[0])} looks like a spreadsheet's number for a date. "
                    "Write dates such as 2020-01-31, or times that count from the model's t = 0."
                )
        else:
            days = read_dates(clock, form)[0]
            table.notes += [f"{table.source}: {note}" for note in month_or_week(clock, form)]
            if calendar is None:
                raise InputError(f"{clock.place(0)}: {no_calendar(clock.cells[0])}")
            at, (values,) = list(map(calendar.time, days)), read_numbers(table.observed, decimal, table.separator)
        if (k := out_of_order(at)) is not None:
            raise InputError(f"{clock.place(k)}: {_disorder(*clock.cells[k - 1 : k + 1])}")
        for k in [k for k, value in enumerate(values) if math.isnan(value)][:1]:
            raise InputError(f"{table.observed[0].place(k)} holds no value. Fill it, or remove the row.")
    for note in table.notes:
        if (reworded := as_keys(note)) != note:  # warn only of a doubt that the user can settle with a key
            warnings.warn(reworded, NsfdWarning, stacklevel=2)
    return tuple(at), tuple(values)
