"""`nsfd solve`."""

from __future__ import annotations

import argparse

from nsfd_core.cli.common import (
    add_model,
    add_run,
    check_outputs,
    chosen_model,
    csv_lines,
    deliver,
    number,
    spaced_times,
)
from nsfd_core.integrate.solve import solve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_run(parser)
    parser.add_argument("--every", type=number, metavar="DT", help="the time between rows (default every step)")
    parser.add_argument("--out", metavar="F.csv", help="write the table here instead of printing it")
    parser.add_argument("--plot", metavar="F.png", help="draw the states against time (.png, .pdf or .svg)")


def run(args: argparse.Namespace) -> int:
    model = chosen_model(args)
    check_outputs(args.out, args.plot, [args.model, args.method])
    solution = solve(
        model,
        (args.start, args.until),
        args.method,
        h=args.h,
        t_eval=None if args.every is None else spaced_times(args.start, args.until, args.every),
        denominator=args.denominator,
        rtol=args.rtol,
        atol=args.atol,
    )
    if args.plot:
        from nsfd_core.plotting import new_figure, save_figure

        figure = new_figure()
        solution.plot(ax=figure.add_subplot())
        save_figure(figure, args.plot)
    deliver(csv_lines(["t", *model.states], [solution.t, *solution.y]), args.out)
    return 0
