"""`nsfd fit`."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from nsfd_core.cli.common import add_model, assignments, check_outputs, files_of, listed, named_model, number, time
from nsfd_core.errors import InputError, quoted
from nsfd_core.fitting.data import REPEATS
from nsfd_core.fitting.fit import fit
from nsfd_core.fitting.losses import LOSSES
from nsfd_core.fitting.result import Fit
from nsfd_core.fitting.space import Bounds
from nsfd_core.tables.dates import ORDERS, UNITS
from nsfd_core.tables.numbers import MARKS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV or TSV file, with a column of times")
    repeated: dict[str, Any] = {"action": "append", "required": True}
    add("--observe", **repeated, metavar="COLUMN=EXPRESSION", help="such as cases='rho*flow(S, I)'; repeatable")
    add("--free", **repeated, metavar="NAME[=LO:HI]", help="a parameter or initial value to estimate; repeatable")
    add("--loss", choices=LOSSES, default="squares", help="how the data scatter (default squares)")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", metavar="F.png", help="draw the data, the fit and the residuals (.png, .pdf or .svg)")
    add = parser.add_argument_group("reading the data").add_argument
    add("--time", metavar="COLUMN", help="the column of times (default the first)")
    add("--start", metavar="T0", help="when the initial values hold (default 0, or the first date)")
    add("--unit", choices=UNITS, help="the model's unit of time, where the times are dates (default days)")
    add("--dates", choices=ORDERS, help="the order of day, month and year in dates like 03/04/2020")
    add("--decimal", choices=MARKS, help="the decimal mark in numbers like 1,234")
    add("--repeats", choices=REPEATS, help="whether rows of one time are separate measurements or parts of a sum")
    add = parser.add_argument_group("the search").add_argument
    add("--restarts", type=int, metavar="N", help="the searches beyond the first (default as many as seem needed)")
    add("--seed", type=int, default=0, metavar="N", help="the seed of their starting points (default 0)")
    add("--method", default="auto", metavar="M", help="a method or a scheme file (default auto)")
    add("--h", type=number, metavar="H", help="the size of fixed steps")
    add("--rtol", type=number, metavar="R", help="the solver's relative tolerance (default 1e-6)")


def run(args: argparse.Namespace) -> int:
    model = named_model(args)
    check_outputs(None, args.plot, [*files_of(model), args.data, args.method])
    # `fit` checks these names, since one that only --observe uses need not be in the model.
    values = {name: listed(text) for name, text in assignments("--set", args.set, "beta=0.5").items()}
    initial = {name: values.pop(name) for name in list(values) if model.system.naming.kind(name) == "state"}
    passed = ("loss", "time", "start", "unit", "dates", "decimal", "repeats", "method", "h", "rtol", "restarts", "seed")
    result = fit(
        model,
        args.data,
        observe=assignments("--observe", args.observe, "in_bed=I"),
        free=_free(args.free),
        parameters=values,
        initial=initial,
        **{name: getattr(args, name) for name in passed},
    )
    print(_as_json(result) if args.json else "\n".join(_as_text(result, args.loss)))
    if args.plot:
        from nsfd_core.plotting import new_figure, save_figure

        save_figure(result.plot(new_figure()), args.plot)
    return 0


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


def _as_json(result: Fit) -> str:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    report = {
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
    return json.dumps(report, indent=2, ensure_ascii=False, allow_nan=False)


def _as_text(result: Fit, loss: str) -> Iterator[str]:
    rows = [(name, value, result.intervals[name]) for name, value in result.estimates.items()]
    if result.r0 is not None and result.r0_interval:
        rows.append(("R0", result.r0, result.r0_interval))
    width = max(len(name) for name, _, _ in rows)
    yield f"{'':{width}}  {'estimate':12}  95% interval"
    for name, value, (low, high) in rows:
        yield f"{name:{width}}  {value:<12.6g}  {low:.5g} to {high:.5g}"
    yield ""
    yield f"{LOSSES[loss].title}: {result.loss:.6g}"
    if result.sigma is not None:
        yield f"standard deviation of the {'logarithm' if loss == 'lognormal' else 'data'}: {result.sigma:.4g}"
    for column, k in (result.dispersion or {}).items():
        yield f"dispersion k of {quoted(column)}: {k:.4g}"
    yield from (f"R0: {note}" for note in result.r0_notes)
