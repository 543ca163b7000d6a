"""`nsfd fit`."""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Sequence
from typing import Any

from nsfd_core.cli.common import (
    add_model,
    assignments,
    check_outputs,
    chosen_outputs,
    deliver,
    files_of,
    listed,
    named_model,
    number,
    time,
)
from nsfd_core.errors import InputError, quoted
from nsfd_core.fitting.backtest import MAX_CUTS, Backtest, choose_cuts
from nsfd_core.fitting.data import REPEATS
from nsfd_core.fitting.fit import fit
from nsfd_core.fitting.forecast import as_columns, forecast_times, span_of_rows
from nsfd_core.fitting.losses import LEVEL, LOSSES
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser._negative_number_matcher = re.compile(r"-\.?\d|-=")  # or argparse takes the code -999=4 for a flag
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV or TSV file or a workbook, with a column of times or a row of dates")
    repeated: dict[str, Any] = {"action": "append", "required": True}
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--observe", **repeated, metavar="COLUMN=EXPRESSION", help="such as cases='rho*flow(S, I)'; repeatable")
    add("--free", **repeated, metavar="NAME[=LO:HI]", help="a parameter or initial value to estimate; repeatable")
    add("--loss", **many, metavar="[COLUMN=]NAME", help=f"how the data scatter: {', '.join(LOSSES)} (default squares)")
    add("--prior", **many, metavar="NAME=PRIOR", help="such as 'beta=lognormal(0.4, 0.5)'; repeatable")
    add("--random-walk", action="append", metavar="NAME", help="a parameter that takes a step at each row; repeatable")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", metavar="F.png", help="draw the fit and its residuals, or the forecast (.png, .pdf or .svg)")
    add = parser.add_argument_group("the forecast").add_argument
    add("--forecast", type=time, metavar="SPAN", help="95%% bands over the data and so much more time, or to a date")
    add("--show", **many, metavar="NAME[=EXPRESSION]", help="one more band, such as Rt; repeatable")
    add("--quantiles", metavar="Q,Q,...|hub", help="a long table of these quantiles, in place of the bands")
    add("--backtest", type=int, metavar="N", help="fit again at N earlier cuts, and score their forecasts")
    add("--out", metavar="F.csv", help="write the bands here (default standard output)")
    add = parser.add_argument_group("reading the data").add_argument
    add("--where", **many, metavar="COLUMN=VALUE", help="only the rows with that value; repeatable")
    add("--first", metavar="T", help="only the rows from this time or date")
    add("--last", metavar="T", help="only the rows up to this time or date")
    add("--cumulative", action="append", metavar="COLUMN", help="a running total: fit its increases; repeatable")
    add("--batched", action="append", metavar="COLUMN", help="its zeros were not reported, and join the next count")
    add("--censored", **many, metavar="CODE=LIMIT", help="a code for a value under that limit; repeatable")
    add("--before-events", action=argparse.BooleanOptionalAction, help="a row at an event sees the state before it")
    add("--sheet", metavar="NAME", help="the sheet of an .xlsx, .xls or .ods file")
    add("--encoding", metavar="NAME", help="of a file that is not UTF-8, UTF-16 or Windows-1252, such as shift_jis")
    add("--time", metavar="COLUMN", help="the column of times (default the first)")
    add("--start", metavar="T0", help="when the initial values hold (default 0, or the first date)")
    add("--unit", choices=UNITS, help="the model's unit of time, where the times are dates (default days)")
    add("--dates", choices=FORMS, help="the order in dates like 03/04/2020; or yw for ISO weeks, mmwr for the CDC's")
    add("--decimal", choices=MARKS, help="the decimal mark in numbers like 1,234")
    add("--repeats", choices=REPEATS, help="whether rows of one time are separate measurements or parts of a sum")
    add = parser.add_argument_group("the search").add_argument
    add("--restarts", type=int, metavar="N", help="the searches beyond the first (default as many as seem needed)")
    add("--seed", type=int, default=0, metavar="N", help="the seed of their starts, and of a forecast (default 0)")
    add("--method", default="auto", metavar="M", help="a method or a scheme file (default auto)")
    add("--h", type=number, metavar="H", help="the size of fixed steps")
    add("--rtol", type=number, metavar="R", help="the solver's relative tolerance (default 1e-8 for auto)")


def run(args: argparse.Namespace) -> int:
    model = named_model(args)
    check_outputs(args.out, args.plot, [*files_of(model), args.data, args.method])
    # `fit` checks these names, since one that only --observe uses need not be in the model.
    values = {name: listed(text) for name, text in assignments("--set", args.set, "beta=0.5").items()}
    initial = {name: values.pop(name) for name in list(values) if model.system.naming.kind(name) == "state"}
    observe, outputs = assignments("--observe", args.observe, "in_bed=I"), chosen_outputs(args)
    shares = None if args.quantiles is None else read_quantiles(args.quantiles)
    if shares and not args.forecast:
        raise InputError("--quantiles is for the rows to come. Give their span too, as in --forecast 28.")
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
        choose_cuts(problem, args.backtest, span)  # to refuse too many before any sample is drawn
    while True:  # a sample may come upon a better fit, which voids the intervals
        result._work_out_intervals()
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
        print(end="" if args.out else "\n")
        deliver(csv_pieces(list(table), list(table.values())), args.out)
    if args.plot:
        from nsfd_core.fitting.plot import draw_forecast
        from nsfd_core.plotting import new_figure, save_figure

        figure = result.plot(new_figure()) if times is None else draw_forecast(problem, times, bands, new_figure())
        save_figure(figure, args.plot)
    return 0


def _loss(words: Sequence[str], columns: Sequence[str]) -> str | dict[str, str]:
    """A name alone is for the columns that have none of their own."""
    usual = ["squares", *(word for word in words if "=" not in word)][-1]
    own = assignments("--loss", (word for word in words if "=" in word), "cases=negbin")
    return dict.fromkeys(columns, usual) | own if own else usual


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
            name: own.astype(str).tolist() if own.dtype.kind in "MU" else list(map(finite, own.tolist()))
            for name, own in table.items()
        }
    return json.dumps(report, indent=2, ensure_ascii=False, allow_nan=False)
