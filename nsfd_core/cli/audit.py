"""`nsfd audit`: check which properties of a model a scheme preserves."""

from __future__ import annotations

import argparse
import json

from nsfd_core.cli.common import add_model, check_outputs, chosen_model, files_of
from nsfd_core.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--method", required=True, metavar="M", help="the name of a fixed-step method, or a scheme file"
    )
    parser.add_argument("--denominator", metavar="PHI", help="a formula in h that replaces the scheme's denominator")
    add_scope(
        parser,
        "at every step size h, all runs from positive initial values tend to one equilibrium",
        '"b1 <= 1" or "h < 0.5"',
    )
    parser.add_argument(
        "--plot", metavar="F.png", help="with --global, plot where long runs end for each h (.png, .pdf or .svg)"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_scope(parser: argparse.ArgumentParser, claim: str, examples: str) -> None:
    """Add --global, --for-all and --assume, which `analyse` has too. `claim` is what --global decides."""
    parser.add_argument("--global", dest="global_stability", action="store_true", help=f"prove or refute that {claim}")
    parser.add_argument("--for-all", action="store_true", help="check all positive values of the parameters")
    parser.add_argument(
        "--assume",
        action="extend",
        nargs="+",
        default=[],
        metavar="CONDITION",
        help=f"check only where this comparison holds, such as {examples}; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from nsfd_core.analysis.audit.checks import audit

    model = chosen_model(args)
    if args.plot is not None and not args.global_stability:
        raise InputError("--plot draws the long runs that --global searches. Add --global.")
    check_outputs(None, args.plot, [*files_of(model), args.method])
    scope = {"for_all": args.for_all, "assume": args.assume, "global_stability": args.global_stability}
    result = audit(model, args.method, denominator=args.denominator, **scope)
    print(json.dumps(result.as_dict(), indent=2, allow_nan=False) if args.json else result, flush=True)
    if args.plot is not None:
        result.plot(args.plot)
    return 0 if result.passed else 1
