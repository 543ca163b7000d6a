"""The command `nsfd derive`, which writes out a scheme for a model and says what it preserves."""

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
        help="the scheme to write out: nsfd (the default), locally-exact, pesn1, pesn2, pesn3, or, for a model with "
        "Caputo derivatives, grunwald-letnikov",
    )
    replaced = 'replace the denominator of the scheme by an expression in h and the parameters, such as "1 - exp(-h)"'
    parser.add_argument("--denominator", metavar="PHI", help=replaced)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--latex", action="store_true", help="print the report as a LaTeX fragment, which needs amsmath")
    form.add_argument("--python", action="store_true", help="print the scheme as a standalone Python module")
    form.add_argument("--json", action="store_true", help="print the report and the results of its checks as JSON")


def run(args: argparse.Namespace) -> int:
    from nsfd_core.analysis.derive.result import derive

    result = derive(chosen_model(args), args.scheme, denominator=args.denominator)
    if args.json:
        print(json.dumps(result.as_dict(), indent=2, allow_nan=False))
    else:
        deliver([result.python() if args.python else result.latex() if args.latex else f"{result}\n"], None)
    return 0
