"""The `nsfd` command. Each subcommand is a module here, with `add_arguments(parser)` and `run(args)`."""

from __future__ import annotations

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence

from nsfd_core import __version__
from nsfd_core.cli.common import guarded
from nsfd_core.expr.graph import gc_paused

COMMANDS = {
    "solve": "run a model, and print or save the result",
    "analyse": "find a model's R0, its equilibria and their stability, and its conserved totals",
    "derive": "write out the positive scheme for a model, as text, LaTeX or Python",
    "audit": "check a scheme on a model: order, positivity, conservation, fixed points, stability",
    "compare": "measure the errors, orders and spectral radii of schemes on a model",
    "sweep": "run a model for many parameter values or initial values",
    "fit": "estimate parameters from data, and forecast",
    "convert": "write an SBML file as a model file",
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is not None:
        return guarded("nsfd", lambda: _run(list(argv)))
    try:
        return guarded("nsfd", lambda: _run(sys.argv[1:]))
    finally:
        gc.freeze()  # the process is about to end, so it can skip a last garbage collection


def _run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="nsfd",
        description="Positive, conservative time-stepping for compartment models.",
        epilog="Exit status: 0 done, 1 a check or a run failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"nsfd {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # Without abbreviations, a new flag can never break a script.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:  # only the chosen command pays for its imports
            with gc_paused():
                module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words)
    return args.run(args)
