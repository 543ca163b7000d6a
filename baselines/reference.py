"""Reference solutions of the catalog models: SciPy's LSODA, accepted only where its RK45 agrees."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import odeint, solve_ivp

from baselines.equations import EQUATIONS, Rates
from nsfd_core.errors import unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model

LSODA_RTOL, RK45_RTOL = 1e-13, 1e-10
ATOL = 1e-30  # an epidemic's troughs decide when its next wave comes, so they need relative accuracy
AGREEMENT = 1e-7  # of each state's peak


class UntrustedReference(RuntimeError):
    """A solver failed, or the two disagree."""


class _Problem(NamedTuple):
    name: str
    parameters: tuple[tuple[str, float], ...]
    start: tuple[float, ...]


def reference(model: Model, times: ArrayLike) -> Array:
    """The solution from the model's start at t = 0, as states × `times`."""
    times = np.array(times, dtype=float, ndmin=1)
    gap = disagreement(model, float(times[-1]))
    if not gap <= AGREEMENT:
        raise UntrustedReference(f"on {model.source}, RK45 and LSODA differ by {gap:.2g} of a state's peak.")
    return _lsoda(_problem(model), times)


def disagreement(model: Model, until: float) -> float:
    """The `peak_error` between the two solvers over RK45's steps. Solver noise: compare it, never store it."""
    return _disagreement(_problem(model), until)


def peak_error(y: Array, right: Array) -> float:
    """The largest error over states and times, each state scaled by its peak."""
    peaks = np.abs(right).max(axis=-1, keepdims=True)
    return float((np.abs(y - right) / np.where(peaks > 0, peaks, 1.0)).max())


def _problem(model: Model) -> _Problem:
    if model.source not in EQUATIONS:
        raise unknown("model in baselines/equations.py", model.source, EQUATIONS)
    return _Problem(model.source, tuple(model.parameters.items()), model.y0)


def _rates(problem: _Problem) -> Rates:
    rates = EQUATIONS[problem.name](**dict(problem.parameters))
    return lambda t, y: rates(t, y.tolist())  # type: ignore[attr-defined]  # Python's floats are the faster here


@functools.cache
def _disagreement(problem: _Problem, until: float) -> float:
    if until == 0:
        return 0.0
    run = solve_ivp(_rates(problem), (0, until), problem.start, "RK45", rtol=RK45_RTOL, atol=ATOL)
    if not run.success:
        raise UntrustedReference(f"on {problem.name}, RK45 failed: {run.message}")
    return peak_error(run.y, _lsoda(problem, run.t))


def _lsoda(problem: _Problem, times: Array) -> Array:
    # A fixed first step makes the steps the same whichever times are asked for, so one check covers them all.
    y, info = odeint(
        _rates(problem),
        problem.start,
        np.append(0.0, times),
        tfirst=True,
        rtol=LSODA_RTOL,
        atol=ATOL,
        h0=1e-15,
        mxstep=10**7,
        full_output=True,
    )
    if times[-1] > 0 and info["message"] != "Integration successful.":
        raise UntrustedReference(f"on {problem.name}, LSODA failed: {info['message']}")
    return y[1:].T
