"""Reference solutions: SciPy's LSODA, accepted only where its RK45 agrees.

A catalog model's equations are those of `equations.py`, written apart from the library. Any other model's are its own.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import odeint, solve_ivp

from baselines.equations import EQUATIONS, Rates
from nsfd_core.analysis.compare.reference import peak_error as peak_error
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

LSODA_RTOL, RK45_RTOL = 1e-13, 1e-10
ATOL = 1e-30  # an epidemic's troughs decide when its next wave comes, so they need relative accuracy
AGREEMENT = 1e-7  # of each state's peak


class UntrustedReference(RuntimeError):
    """A solver failed, or the two disagree."""


class _Problem(NamedTuple):
    name: str
    system: System
    parameters: tuple[tuple[str, float], ...]
    start: tuple[float, ...]


def reference(model: Model, times: ArrayLike) -> Array:
    """The solution from the model's start at t = 0, as states × `times`."""
    times = np.array(times, dtype=float, ndmin=1)
    gap = disagreement(model, float(times[-1]))
    if not gap <= AGREEMENT:
        raise UntrustedReference(f"on {_problem(model).name}, RK45 and LSODA differ by {gap:.2g} of a state's peak.")
    return _lsoda(_problem(model), times)


def disagreement(model: Model, until: float) -> float:
    """The `peak_error` between the two solvers over RK45's steps. Solver noise: compare it, never store it."""
    return _disagreement(_problem(model), until)


def right_hand_side(model: Model) -> Rates:
    """f(t, y) as SciPy wants it, for an array y."""
    return _rates(_problem(model))


def _problem(model: Model) -> _Problem:
    name = model.source if model.source in EQUATIONS else f'"{model.name or "the model"}"'
    if model.system.events or model.system.switches:
        raise InputError(
            f"{name} has events or conditions on t, which SciPy's solvers would step over. "
            "Take a reference for each smooth piece, as a model of its own."
        )
    return _Problem(str(name), model.system, tuple(model.parameters.items()), model.y0)


def _rates(problem: _Problem) -> Rates:
    rates = EQUATIONS[problem.name](**dict(problem.parameters)) if problem.name in EQUATIONS else _interpreted(problem)
    return lambda t, y: rates(t, y.tolist())  # type: ignore[attr-defined]  # Python's floats are the faster here


def _interpreted(problem: _Problem) -> Rates:
    """The model's own expressions, one operation at a time, so that no generated code of the library takes part."""
    system, p = problem.system, [value for _, value in problem.parameters]
    rates = evaluator(system.rhs, (TIME, *system.y, *system.p))
    return lambda t, y: rates([t, *y, *p])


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
