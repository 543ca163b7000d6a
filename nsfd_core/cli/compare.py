"""The command `nsfd compare`."""

from __future__ import annotations

import argparse
import json
import re
from typing import Any

from nsfd_core.cli.common import add_model, assignments, check_outputs, chosen_model, deliver, files_of, number, time
from nsfd_core.errors import InputError, located


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--until", type=time, required=True, metavar="T", help="the end time, or the end date")
    parser.add_argument("--start", type=time, default=0.0, metavar="T0", help="the start time (default 0)")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    parser.add_argument("--method", dest="methods", metavar="M", help="fixed-step methods, or scheme files", **several)
    parser.add_argument("--h", type=_step, metavar="H", help="step sizes, or one expression in dx", **several)
    several["required"] = False
    parser.add_argument("--cells", type=int, metavar="N", help="each grid's number of cells, for [space]", **several)
    parser.add_argument("--exact", metavar="U=EXPRESSION", help="a state's exact solution, in x and t", **several)
    parser.add_argument("--denominator", metavar="PHI", help="a denominator function in h, for every scheme")
    parser.add_argument("--richardson", action="store_true", help="apply Richardson's extrapolation, from h and h/2")
    parser.add_argument("--plot", metavar="F.png", help="draw errors, spectral radii and solutions (.png, .pdf, .svg)")
    parser.add_argument("--phase", metavar="X,Y", help="with --plot, draw a phase portrait of the states X and Y")
    parser.add_argument("--out", metavar="F.csv", help="also write the rows to this CSV file, at full precision")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="print the table as LaTeX")
    form.add_argument("--json", action="store_true", help="print the result as JSON")


def _step(text: str) -> float | str:
    from nsfd_core.expr.parser import names_in

    return text if "dx" in names_in(text) else number(text)


def run(args: argparse.Namespace) -> int:
    from nsfd_core.analysis.compare.comparison import compare, phase_axes

    model, phase = chosen_model(args), None
    check_outputs(args.out, args.plot, [*files_of(model), *args.methods])
    if args.phase is not None:
        with located("--phase"):
            if args.plot is None:
                raise InputError("a phase portrait needs a file. Add --plot, such as --plot phase.png.")
            phase = [name.strip() for name in re.split(r",(?![^\[]*\])", args.phase)]  # a state may be S[child,north]
            phase_axes(model, phase)
    span = args.start, args.until
    exact = assignments("--exact", args.exact, '"u=exp(-t)*sin(x)"') if args.exact else None
    more = {"denominator": args.denominator, "richardson": args.richardson, "cells": args.cells, "exact": exact}
    result = compare(model, span, args.methods, args.h, **more)
    if args.plot:
        from nsfd_core.plotting import save_figure

        save_figure(result.plot(phase), args.plot)
    if args.out:
        deliver([result.csv()], args.out)
    if args.json:
        print(json.dumps(result.as_dict(), indent=2, allow_nan=False))
    else:
        deliver([result.latex() if args.latex else f"{result}\n"], None)
    return 0
