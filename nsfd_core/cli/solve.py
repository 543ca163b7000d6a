"""`nsfd solve`: integrate a model, and write its states as a CSV table."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from nsfd_core.cli.common import (
    add_model,
    add_run,
    check_outputs,
    chosen_model,
    chosen_outputs,
    chosen_span,
    deliver,
    files_of,
    number,
    spaced_times,
)
from nsfd_core.integrate.solve import solve
from nsfd_core.tables.writing import csv_pieces


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_run(parser)
    parser.add_argument(
        "--every", type=number, metavar="DT", help="write a row every DT units of time (default every step)"
    )
    parser.add_argument("--out", metavar="F.csv", help="write the table to this CSV file instead of printing it")
    add_plot(parser)


def add_plot(parser: argparse.ArgumentParser) -> None:
    text = "plot the --show columns, or the states if there are none (.png, .pdf or .svg)"
    parser.add_argument("--plot", metavar="F.png", help=text)


def shared_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Check the flags that `nsfd solve` and `nsfd sweep` share, and return them as arguments of `solve` or `sweep`."""
    model = chosen_model(args)
    check_outputs(args.out, args.plot, [*files_of(model), args.method])
    span, outputs = chosen_span(args, model), chosen_outputs(args)
    times = None if args.every is None else spaced_times(*span, args.every)
    as_given = {name: getattr(args, name) for name in ("method", "h", "denominator", "rtol", "atol")}
    return {"model": model, "t_span": span, "t_eval": times, "outputs": outputs, **as_given}


def run(args: argparse.Namespace) -> int:
    solution = solve(**shared_arguments(args))
    system = solution.model.system
    stopping = {system.number_of(k) for k, event in enumerate(system.events) if event.stop}
    for t, k in [event for event in solution.events if event[1] in stopping][:1]:
        print(f"nsfd: event {k + 1} ended the run at t = {t:.10g}.", file=sys.stderr)
    if args.plot:
        from nsfd_core.integrate.figure import draw
        from nsfd_core.plotting import new_figure, save_figure

        draw(solution, [], None, figure := new_figure())
        save_figure(figure, args.plot)
    columns = solution._columns()
    deliver(csv_pieces(list(columns), list(columns.values())), args.out)
    return 0
