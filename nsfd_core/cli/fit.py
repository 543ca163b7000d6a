"""`nsfd fit`: estimate parameters and initial values from data, and forecast."""

from __future__ import annotations

import argparse
import json
import math
import re
import sys
from collections.abc import Sequence
from typing import Any

from nsfd_core.cli import common
from nsfd_core.cli.common import assignments, number, time
from nsfd_core.errors import InputError, quoted
from nsfd_core.fitting.backtest import MAX_CUTS, Backtest, choose_cuts
from nsfd_core.fitting.data import REPEATS
from nsfd_core.fitting.fit import fit
from nsfd_core.fitting.forecast import as_columns, forecast_times, span_of_rows
from nsfd_core.fitting.losses import LEVEL
from nsfd_core.fitting.quantiles import read_quantiles
from nsfd_core.fitting.result import Fit, central, check_count
from nsfd_core.fitting.space import Bounds
from nsfd_core.tables.dates import FORMS, UNITS
from nsfd_core.tables.numbers import MARKS
from nsfd_core.tables.writing import csv_pieces

_PASSED = (
    "time", "start", "unit", "dates", "decimal", "repeats", "sheet", "first", "last", "cumulative", "batched",
    "encoding", "before_events", "random_walk", "method", "h", "rtol", "restarts", "seed",
)  # fmt: skip
_BANDS_LEGEND = (
    "nsfd: in the forecast table, NAME is the model's median, not the data. NAME_low to NAME_high is the 95% band: "
    "of a new observation for an observed column, and of the curve for --show."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser._negative_number_matcher = re.compile(r"-\.?\d|-=")  # so that -999=4 is not taken for a flag
    add = parser.add_argument
    repeated: dict[str, Any] = {"action": "append", "required": True}
    many: dict[str, Any] = {"action": "append", "default": []}
    # fmt: off
    add("data", metavar="DATA", help="a CSV file, TSV file or workbook, with a column of times or a row of dates")
    add("--observe", **repeated, metavar="COLUMN=EXPRESSION", help="what a column of data measures, such as "
        "in_bed=I, or 'cases=flow(S, I)' for all that passed from S to I since the previous row; repeatable")
    add("--free", **repeated, metavar="NAME[=LO:HI]", help="a parameter or initial value to estimate, with "
        "optional bounds (--set gives its first guess); repeatable")
    add("--loss", **many, metavar="[COLUMN=]NAME", help="how the data scatter about the model, in all columns or "
        "in one: squares (normal errors, the default), lognormal, poisson or negbin (negative binomial)")
    add("--prior", **many, metavar="NAME=PRIOR", help="a free value's prior: lognormal(MEDIAN, SD), "
        "normal(MEAN, SD), uniform(LOW, HIGH) or loguniform(LOW, HIGH); repeatable")
    add("--random-walk", action="append", metavar="NAME", help="let this parameter vary in time, by a random "
        "step in its logarithm after each row; repeatable")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", metavar="F.png", help="draw the fit and its residuals, or the forecast (.png, .pdf or .svg)")
    add = parser.add_argument_group("the forecast").add_argument
    add("--forecast", type=time, metavar="SPAN", help="give 95%% prediction bands at the times of the data, and "
        "for this much more time or up to this date")
    add("--show", **many, metavar="NAME[=EXPRESSION]", help="also give a band for this, such as Rt; repeatable")
    add("--quantiles", metavar="Q,Q,...|hub", help="give the forecast as a table of these quantiles, such as "
        "0.1,0.5,0.9, in place of the bands; hub means the 23 that FluSight collects")
    add("--backtest", type=int, metavar="N", help="cut the data off at N earlier times, fit again at each, and "
        "score those forecasts against the rows that followed")
    add("--out", metavar="F.csv", help="write the bands or quantiles to this file (default standard output)")
    add = parser.add_argument_group("reading the data").add_argument
    add("--where", **many, metavar="COLUMN=VALUE", help="use only the rows with this value; repeatable")
    add("--first", metavar="T", help="use only the rows from this time or date on")
    add("--last", metavar="T", help="use only the rows up to this time or date")
    add("--cumulative", action="append", metavar="COLUMN", help="this column is a running total, so fit its "
        "increases; repeatable")
    add("--batched", action="append", metavar="COLUMN", help="in this column 0 means not reported, so the next "
        "count covers that period too; repeatable")
    add("--censored", **many, metavar="CODE=LIMIT", help="a cell that holds CODE means a value below LIMIT, as "
        "in -999=5; repeatable")
    add("--before-events", action=argparse.BooleanOptionalAction, help="compare a row at the very time of an "
        "event with the state before the event (by default, with the state after it)")
    add("--sheet", metavar="NAME", help="the sheet to read from an .xlsx, .xls or .ods file")
    add("--encoding", metavar="NAME", help="the file's encoding, such as shift_jis, if it is not UTF-8, UTF-16 "
        "or Windows-1252")
    add("--time", metavar="COLUMN", help="the column of times (default the first column)")
    add("--start", metavar="T0", help="when the initial values hold (default 0, or the first date in the data)")
    add("--unit", choices=UNITS, help="the model's unit of time, if the data have dates: hours, days (the default), "
        "weeks or years")
    add("--dates", choices=FORMS, help="the order of day, month and year in dates like 03/04/2020: dmy, mdy or "
        "ymd; or, for a year and a week, yw (ISO weeks) or mmwr (the CDC's weeks)")
    add("--decimal", choices=MARKS, help="the decimal mark in ambiguous numbers like 1,234: point or comma")
    add("--repeats", choices=REPEATS, help="for rows with the same time: keep (as separate measurements) or sum")
    add = parser.add_argument_group("the search").add_argument
    add("--restarts", type=int, metavar="N", help="the number of further searches, from random starting points "
        "(default as many as seem needed)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed of restarts and forecasts (default 0)")
    add("--method", default="auto", metavar="M", help="the method or scheme file to solve with (default auto)")
    add("--h", type=number, metavar="H", help="solve with fixed steps of this size")
    add("--rtol", type=number, metavar="R", help="the solver's relative tolerance (default 1e-8 for auto)")
    # fmt: on


def run(args: argparse.Namespace) -> int:
    model = common.named_model(args)
    common.check_outputs(args.out, args.plot, [*common.files_of(model), args.data, args.method])
    # The names are left for `fit` to check, since a name that only --observe uses need not be in the model.
    values = {name: common.listed(text) for name, text in assignments("--set", args.set, "beta=0.5").items()}
    initial = {name: values.pop(name) for name in list(values) if model.system.naming.kind(name) == "state"}
    observe, outputs = assignments("--observe", args.observe, "in_bed=I"), common.chosen_outputs(args)
    shares = None if args.quantiles is None else read_quantiles(args.quantiles)
    if shares and not args.forecast:
        raise InputError("--quantiles is for a forecast. Say how far to forecast, as in --forecast 28.")
    if args.backtest is not None:
        check_count("--backtest", args.backtest, 1, MAX_CUTS)
    result = fit(
        model,
        args.data,
        observe=observe,
        free=_free(args.free),
        loss=_loss(args.loss, list(observe)),
        priors=assignments("--prior", args.prior, '"beta=lognormal(0.4, 0.5)"'),
        censored=assignments("--censored", args.censored, "-999999=4"),
        where=_where(args.where),
        parameters=values,
        initial=initial,
        **{name: getattr(args, name) for name in _PASSED},
    )
    problem, table, backtest = result._problem, None, None
    banded = args.forecast is not None or outputs or args.out
    times = forecast_times(problem.data, args.forecast or 0) if banded else None
    span = args.forecast or span_of_rows(problem.data, 4)
    if args.backtest is not None:
        choose_cuts(problem, args.backtest, span)  # refuses too many cuts now, before the slow sampling
    while True:  # sampling may find a better fit, and the intervals must then be computed again
        result._compute_intervals()
        estimates, bands = result.estimates, {}
        if times is not None and (args.plot or not shares):
            bands = result._bands(times, central(LEVEL), outputs, None, args.seed)
        if shares:
            table = result.forecast(args.forecast, shares, outputs=outputs, seed=args.seed)._table
        if result.estimates is estimates:
            break
    if times is not None and not shares:
        table = as_columns(problem.data, times, bands)
    if args.backtest is not None:
        backtest = result.backtest(args.backtest, span, seed=args.seed)
    print(_as_json(result, table, backtest) if args.json else f"{result}\n\n{backtest}" if backtest else result)
    if table and (args.out or not args.json):
        print(end="" if args.out else "\n", flush=True)
        if not shares:
            print(_BANDS_LEGEND, file=sys.stderr)
        common.deliver(csv_pieces(list(table), list(table.values())), args.out)
    if args.plot:
        from nsfd_core.fitting.plot import draw_forecast
        from nsfd_core.plotting import new_figure, save_figure

        figure = result.plot(new_figure()) if times is None else draw_forecast(problem, times, bands, new_figure())
        save_figure(figure, args.plot)
    return 0


def _loss(words: Sequence[str], columns: Sequence[str]) -> str | dict[str, str]:
    """The `loss` argument of `fit`. A loss given without a column applies to the columns that are not named."""
    usual = ["squares", *(word for word in words if "=" not in word)][-1]
    by_column = assignments("--loss", (word for word in words if "=" in word), "cases=negbin")
    return dict.fromkeys(columns, usual) | by_column if by_column else usual


def _where(words: Sequence[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for word in words:
        column, equals, value = word.partition("=")
        if not (equals and column.strip()):
            raise InputError(f"--where {quoted(word)} is not a column and a value. Write it like --where region=North.")
        found.setdefault(column.strip(), []).append(value)
    return found


def _free(words: Sequence[str]) -> dict[str, Bounds]:
    free: dict[str, Bounds] = {}
    for name, text in assignments("--free", (w if "=" in w else f"{w}=:" for w in words), "beta=0:5").items():
        try:
            lower, upper = map(_bound, text.split(":"))
        except (ValueError, argparse.ArgumentTypeError):
            raise InputError(
                f"--free {quoted(f'{name}={text}')} does not give two bounds. Write it like --free beta=0:5, "
                "leaving out an end that is open. A first guess is given with --set."
            ) from None
        free[name] = (lower, upper)
    return free


def _bound(text: str) -> Any:
    if not text.strip():
        return None
    return float(text) if text.strip().lstrip("+-") == "inf" else time(text)


def _as_json(result: Fit, table: dict[str, Any] | None, backtest: Backtest | None) -> str:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    report: dict[str, Any] = {
        "format": 1,
        "estimates": result.estimates,
        "intervals": {name: [finite(end) for end in ends] for name, ends in result.intervals.items()},
        "loss": finite(result.loss),
        "sigma": result.sigma,
        "dispersion": result.dispersion,
        "r0": None if result.r0 is None else finite(result.r0),
        "r0_interval": result.r0_interval and [finite(end) for end in result.r0_interval],
        "r0_notes": result.r0_notes,
        "converged": result.converged,
        "warnings": result.warnings,
    }
    if result.random_walk:
        report["random_walk"] = result.random_walk
    if backtest:
        report["backtest"] = backtest.as_dict()
    if table:
        report["forecast"] = {
            name: column.astype(str).tolist() if column.dtype.kind in "MU" else list(map(finite, column.tolist()))
            for name, column in table.items()
        }
    return json.dumps(report, indent=2, ensure_ascii=False, allow_nan=False)
