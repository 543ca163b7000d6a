"""The command `nsfd analyse`."""

from __future__ import annotations

import argparse
import json

from nsfd_core.analysis.equilibria.analysis import Analysis
from nsfd_core.analysis.equilibria.diagram import Range
from nsfd_core.cli.audit import add_scope
from nsfd_core.cli.common import add_model, assignments, check_outputs, chosen_model, deliver, number
from nsfd_core.errors import InputError, located, quoted
from nsfd_core.model.model import Model

_EXAMPLE = "beta=0.2:0.6:100"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--sensitivity", action="store_true", help="add the elasticity of R0 to each parameter")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LO:HI:N",
        help="add the equilibria at N evenly spaced values of a parameter from LO to HI, and the bifurcations",
    )
    add_scope(parser, "one equilibrium attracts every positive initial state", '"p < 1" or "R0 > 1"')
    parser.add_argument(
        "--plot", metavar="F.png", help="draw the diagram of --vary, or the solutions of --global (.png, .pdf, .svg)"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="print R0, the equilibria and global stability as LaTeX")
    form.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    model = chosen_model(args)
    varied, is_global = _range(model, args.vary), args.global_stability or args.for_all or args.assume or args.latex
    if args.plot is not None and varied is None and not is_global:
        raise InputError(f"--plot draws a bifurcation diagram. Add a range, like --vary {_EXAMPLE}, or --global.")
    if args.latex and (varied or args.sensitivity):
        raise InputError("--latex does not cover --vary or --sensitivity. Ask for those apart, in a second command.")
    check_outputs(None, args.plot, [args.model])
    result = Analysis(model, args.sensitivity, varied, (args.for_all, tuple(args.assume)) if is_global else None)
    if args.latex:
        deliver([result.latex()], None)
    else:
        for text in [json.dumps(result.as_dict(), indent=2, allow_nan=False)] if args.json else result.sections():
            print(text, flush=True)
    if args.plot is not None:
        result.plot(args.plot)
    return 0


def _range(model: Model, words: list[str]) -> Range | None:
    if words[1:]:
        raise InputError("--vary takes one parameter here. Give the others their values with --set.")
    for name, text in assignments("--vary", words, _EXAMPLE).items():
        with located(f"--vary {quoted(f'{name}={text}')}"):
            if text.count(":") != 2:
                raise InputError(f"give the lowest value, the highest and how many, like --vary {_EXAMPLE}.")
            try:
                return Range.of(model, name, *map(number, text.split(":")))
            except argparse.ArgumentTypeError as error:
                raise InputError(str(error)) from None
    return None
