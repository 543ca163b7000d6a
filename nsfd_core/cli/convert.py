"""`nsfd convert`."""

from __future__ import annotations

import argparse
import warnings

from nsfd_core.cli.common import add_model, check_outputs, chosen_model, deliver, files_of
from nsfd_core.errors import InputError, NsfdWarning
from nsfd_core.model.files import is_sbml
from nsfd_core.model.saving import model_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--out", metavar="F.toml", help="write the model file here instead of printing it")


def run(args: argparse.Namespace) -> int:
    if args.out is not None and is_sbml(args.out):
        raise InputError(f"cannot write {args.out}: a model file is TOML, not SBML. End its name in .toml.")
    model = chosen_model(args)
    check_outputs(args.out, None, files_of(model))
    if model.system.imported and model.system.imported.constraints:
        message = "a model file does not check constraints. Those of this model stand in it as comments."
        warnings.warn(message, NsfdWarning, stacklevel=1)
    if args.out is None:
        deliver([model_text(model)], None)
    else:
        model.save(args.out)
    return 0
