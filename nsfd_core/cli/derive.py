"""`nsfd derive`."""

from __future__ import annotations

import argparse
import json

from nsfd_core.cli.common import add_model, chosen_model, deliver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--method",
        dest="scheme",
        default="nsfd",
        metavar="M",
        help="nsfd (the default), locally-exact, pesn1 to pesn3, or grunwald-letnikov",
    )
    parser.add_argument("--denominator", metavar="PHI", help="an expression in h that replaces the scheme's own")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="as LaTeX for a paper")
    form.add_argument("--python", action="store_true", help="as a Python function that needs only the standard library")
    form.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    from nsfd_core.analysis.derive.result import derive

    result = derive(chosen_model(args), args.scheme, denominator=args.denominator)
    if args.json:
        print(json.dumps(result.as_dict(), indent=2, allow_nan=False))
    else:
        deliver([result.python() if args.python else result.latex() if args.latex else f"{result}\n"], None)
    return 0
