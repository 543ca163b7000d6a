"""Adds a scheme file's parameters to the model's, so that they can be set, swept and fitted in the same way."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Collection

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.parser import plain
from nsfd_core.model.model import Model
from nsfd_core.schemes.step import Scheme
from nsfd_core.storage import PathLike


def with_own_parameters(model: Model, method: PathLike | Scheme, only: Collection[str] | None = None) -> Model:
    """`model` with the scheme's parameters appended to its parameters, or `only` the named ones.

    A parameter that an earlier call has already added keeps its value.
    """
    if isinstance(method, str) and method == "auto":
        return model
    from nsfd_core.schemes.table import SCHEMES, find_scheme  # Imported late, so that "auto" loads no scheme.

    if isinstance(method, str) and method in SCHEMES:
        return model
    scheme, system = method if isinstance(method, Scheme) else find_scheme(method), model.system
    added = {name: value for name, value in scheme.parameters.items() if name not in model.borrowed}
    for name in added:
        if plain(name) in system.scope:
            raise InputError(
                f"{scheme.name}: [parameters]: the model has its own {quoted(name)}. Choose another name, "
                "or leave it out to use the model's."
            )
    names = tuple(name for name in added if only is None or name in only)
    if not names:
        return model
    wider = copy.copy(model)
    wider.system = system.cached(
        ("with parameters", names), lambda: dataclasses.replace(system, parameters=(*system.parameters, *names))
    )
    wider.p, wider.borrowed = (*model.p, *(added[name] for name in names)), (*model.borrowed, *names)
    return wider
