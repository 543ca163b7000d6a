"""`nsfd convert`: write an SBML file, a catalog model or a model file as one self-contained TOML model file."""

from __future__ import annotations

import argparse
import warnings

from nsfd_core.cli.common import add_model, check_outputs, chosen_model, deliver, files_of
from nsfd_core.errors import InputError, NsfdWarning
from nsfd_core.model.files import is_sbml
from nsfd_core.model.saving import model_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Write MODEL as a TOML model file that you can read and edit. MODEL is usually an SBML file. The result "
        "includes any values given by --set, and needs no other file. "
        "Example: nsfd convert examples/influenza.xml --out influenza.toml"
    )
    add_model(parser)
    parser.add_argument("--out", metavar="FILE.toml", help="the model file to write (default: print it)")


def run(args: argparse.Namespace) -> int:
    if args.out is not None and is_sbml(args.out):
        raise InputError(f"cannot write {args.out}: a model file is TOML, not SBML. End its name in .toml.")
    model = chosen_model(args)
    check_outputs(args.out, None, files_of(model))
    if model.system.imported and model.system.imported.constraints:
        message = "a model file does not check constraints, so the SBML constraints are written only as comments."
        warnings.warn(message, NsfdWarning, stacklevel=1)
    if args.out is None:
        deliver([model_text(model)], None)
    else:
        model.save(args.out)
    return 0
