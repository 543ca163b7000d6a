"""`nsfd audit`."""

from __future__ import annotations

import argparse
import json

from nsfd_core.cli.common import add_model, chosen_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--method", required=True, metavar="M", help="a fixed-step method or a scheme file")
    parser.add_argument("--denominator", metavar="PHI", help="an expression in h that replaces the scheme's own")
    parser.add_argument("--for-all", action="store_true", help="over all positive values of the parameters")
    parser.add_argument(
        "--assume",
        action="extend",
        nargs="+",
        default=[],
        metavar="CONDITION",
        help='only where this holds, such as "b1 <= 1" or "h < 0.5"; repeatable',
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    from nsfd_core.analysis.audit.checks import audit

    result = audit(
        chosen_model(args), args.method, denominator=args.denominator, for_all=args.for_all, assume=args.assume
    )
    print(json.dumps(result.as_dict(), indent=2, allow_nan=False) if args.json else result)
    return 0 if result.passed else 1
