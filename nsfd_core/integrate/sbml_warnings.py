"""Warnings for a run of an SBML model that makes a species negative or violates one of the file's constraints."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import Expr, where
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.printing import to_text
from nsfd_core.model.system import System

_NOISE = 1e-6  # a negative value within this fraction of a species' peak is ignored


def sbml_warnings(system: System, t: Array, y: Array, evaluate: Callable[[list[Expr]], Array]) -> Iterator[str]:
    """The warnings for the outputs `y` of one run or of a sweep. `evaluate` computes expressions at those outputs."""
    if not system.imported or not y.size:
        return
    species, constraints = system.imported.signed_species, system.imported.constraints
    if species and not y.min() >= 0:
        amounts = y.take(species, -2)
        below = amounts < -_NOISE * np.fmax.reduce(amounts, -1, initial=0.0, keepdims=True)
        rows = np.logical_or.reduce(below.reshape(-1, len(species), len(t)), (0, 2)).tolist()
        if any(rows):
            names = listing((system.states[i] for i in itertools.compress(species, rows)), 8)
            yield (
                f"the species {names} went below 0, "
                f"by t = {_first(t, below):.6g}. The file's equations are followed as written: check its rates."
            )
    if constraints:
        broken = evaluate([where(constraint, 0, 1) for constraint in constraints]) > 0
        for k, constraint in enumerate(constraints):
            if broken[..., k, :].any():
                yield (
                    f"constraint {k + 1} of the file, {quoted(to_text(constraint, system.names))}, fails by "
                    f"t = {_first(t, broken[..., k, :]):.6g}. By SBML's rules the results are not valid from there."
                )


def _first(t: Array, found: NDArray[np.bool_]) -> float:
    return t[found.reshape(-1, len(t)).any(0).argmax()]
