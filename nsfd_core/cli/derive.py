"""`nsfd derive`."""

from __future__ import annotations

import argparse

from nsfd_core.analysis.derive.derivation import derivation
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.cli.common import add_model, chosen_model, deliver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="as LaTeX for a paper")
    form.add_argument("--python", action="store_true", help="as a Python function that needs only the standard library")


def run(args: argparse.Namespace) -> int:
    model = chosen_model(args)
    if args.python:
        deliver([python_source(model)], None)
    else:
        deliver([derivation(model.system, Latex if args.latex else Plain, model.name)], None)
    return 0
