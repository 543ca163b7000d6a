"""A problem of the benchmark: as a Model, and written out separately for the other solvers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers import sbml
from nsfd_core import Model

# f(dy, t, y, p) writes the right-hand side into dy. It must accept floats, arrays, C pointers and symbolic values.
Equations = Callable[[Any, Any, Any, Any], None]


@dataclass(frozen=True, eq=False)
class Workload:
    """One problem of the benchmark.

    Attributes:
        key: the letter that names the workload.
        build: makes the Model. It is a function because making the model counts towards nsfd's time to a first
            solution.
        times: the output times.
        equations: returns the peers' right-hand side, given the module that supplies `cos`.
        varied: for an ensemble, each member's value of each parameter that varies.
        atol_ratios: the ratios atol/rtol from which each peer may choose.
        jacobian: the peers' Jacobian. It is given only if the problem is stiff.
        tridiagonal: whether `jacobian` returns the upper, main and lower diagonals, in LAPACK's banded storage.
        on_arrays: the right-hand side as a function of (y, p, numpy) on whole arrays, if that is faster in JAX and
            NumPy.
    """

    key: str
    title: str
    build: Callable[[], Model]
    times: Array
    equations: Callable[[Any], Equations]
    varied: dict[str, Array] = dataclasses.field(default_factory=dict)
    atol_ratios: tuple[float, ...] = (1e-3, 1e-6)
    jacobian: Callable[[float, Array, Array], Array] | None = None
    tridiagonal: bool = False
    on_arrays: Callable[[Any, Any, Any], Any] | None = None

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, float(self.times[-1])

    @property
    def max_steps(self) -> int:
        """A generous limit on the steps of one run, since some solvers diverge at loose tolerances."""
        return 500 if self.varied else 20_000

    @property
    def band(self) -> dict[str, int]:
        """The options that tell LSODA of the Jacobian's band."""
        return {"lband": 1, "uband": 1} if self.tridiagonal else {}

    @cached_property
    def model(self) -> Model:
        return self.build()

    @cached_property
    def y0(self) -> Array:
        return np.array(list(self.model.initial.values()), float)

    @cached_property
    def p(self) -> Array:
        """The parameter values, as an array of members × parameters."""
        columns = np.broadcast_arrays(*(self.model.parameters | self.varied).values())
        return np.column_stack(columns).astype(float)

    @cached_property
    def sbml(self) -> str:
        return sbml.document(self.equations, self.y0.tolist(), self.p[0].tolist())

    def rhs(self) -> Callable[[float, Array, Array], Array]:
        """One member's right-hand side in plain Python, on whole arrays or on floats, whichever is faster."""
        equations, on_arrays = self.equations(math), self.on_arrays

        def on_floats(t: float, y: Array, p: Array) -> Array:
            dy = np.empty(len(y))
            equations(dy, t, y.tolist(), p.tolist())
            return dy

        return (lambda t, y, p: on_arrays(y, p, np)) if on_arrays else on_floats

    def stacked(self) -> Callable[[float, Array], Array]:
        """The right-hand side of all ensemble members as one system for SciPy, ordered by state and then by member."""
        equations, rhs, p = self.equations(math), self.rhs(), self.p.T.copy()

        def on_rows(t: float, y: Array) -> Array:
            rows = y.reshape(len(self.y0), -1)
            dy = np.empty_like(rows)
            equations(dy, t, rows, p)
            return dy.ravel()

        return on_rows if self.varied else lambda t, y: rhs(t, y, self.p[0])

    def unstack(self, y: Array) -> Array:
        """A solution of the `stacked` system, as members × states × times."""
        return y.reshape(len(self.y0), len(self.p), -1).transpose(1, 0, 2)

    def from_rows(self, runs: list[Array]) -> Array:
        """Runs with a row for each time, as members × states × times. A row added for t = 0 is dropped."""
        return np.array(runs)[:, -len(self.times) :].transpose(0, 2, 1)

    @cached_property
    def reference(self) -> Array:
        """The solution as members × states × times, from SciPy at a tolerance far below the errors compared."""
        from scipy.integrate import solve_ivp

        options: dict[str, Any] = {"method": "DOP853", "rtol": 1e-13}
        if jacobian := self.jacobian:
            options = {"method": "LSODA", "rtol": 1e-12, "jac": lambda t, y: jacobian(t, y, self.p[0])} | self.band
        start = np.repeat(self.y0, len(self.p))
        run = solve_ivp(self.stacked(), self.span, start, t_eval=self.times, atol=1e-22, **options)
        return self.unstack(run.y).copy()

    @cached_property
    def _peaks(self) -> Array:
        return self.reference.max(axis=2)

    def error(self, y: Array) -> float:
        """The largest error of the first len(y) members, each state of each member scaled by its own peak."""
        with np.errstate(all="ignore"):
            differences = y - self.reference[: len(y)]
            error = (np.abs(differences, out=differences).max(axis=2) / self._peaks[: len(y)]).max()
        return float(error) if np.isfinite(error) else math.inf
