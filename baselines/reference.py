"""Reference solutions from SciPy's LSODA, each accepted only if SciPy's RK45 agrees with it.

A catalog model is solved from the equations in equations.py, which are independent of the library. Any other model is
solved from its own expressions.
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
AGREEMENT = 1e-7  # the two solvers may differ by this fraction of each state's peak


class UntrustedReference(RuntimeError):
    """A solver failed, or the two disagree."""


class _Problem(NamedTuple):
    name: str
    system: System
    parameters: tuple[tuple[str, float], ...]
    start: tuple[float, ...]


def reference(model: Model, times: ArrayLike) -> Array:
    """The solution from the model's initial values at t = 0, as an array of states × `times`."""
    times = np.array(times, dtype=float, ndmin=1)
    error = disagreement(model, float(times[-1]))
    if not error <= AGREEMENT:
        raise UntrustedReference(f"on {_problem(model).name}, RK45 and LSODA differ by {error:.2g} of a state's peak.")
    return _reference(_problem(model), times.tobytes()).copy(order="K")


def disagreement(model: Model, until: float) -> float:
    """The `peak_error` between LSODA and RK45.

    It depends on the machine, so test it against a bound and never store it.
    """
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
    return lambda t, y: rates(t, y.tolist())  # type: ignore[attr-defined]  # floats are faster than NumPy's scalars


def _interpreted(problem: _Problem) -> Rates:
    """The model's right-hand side, evaluated by the interpreter so that the library's compiler takes no part."""
    system, p = problem.system, [value for _, value in problem.parameters]
    rates = evaluator(system.rhs, (TIME, *system.y, *system.p))
    return lambda t, y: rates([t, *y, *p])


@functools.lru_cache(maxsize=8)  # a table of errors asks for the same times once for each method
def _reference(problem: _Problem, times: bytes) -> Array:
    return _lsoda(problem, np.frombuffer(times))


@functools.cache
def _disagreement(problem: _Problem, until: float) -> float:
    if until == 0:
        return 0.0
    run = solve_ivp(_rates(problem), (0, until), problem.start, "RK45", rtol=RK45_RTOL, atol=ATOL)
    if not run.success:
        raise UntrustedReference(f"on {problem.name}, RK45 failed: {run.message}")
    return peak_error(run.y, _lsoda(problem, run.t))


def _lsoda(problem: _Problem, times: Array) -> Array:
    # With h0 fixed, LSODA's steps do not depend on the output times, so one check against RK45 serves any times.
    step_control = {"rtol": LSODA_RTOL, "atol": ATOL, "h0": 1e-15, "mxstep": 10**7}
    from_zero = np.append(0.0, times)
    y, info = odeint(_rates(problem), problem.start, from_zero, tfirst=True, full_output=True, **step_control)
    if times[-1] > 0 and info["message"] != "Integration successful.":
        raise UntrustedReference(f"on {problem.name}, LSODA failed: {info['message']}")
    return y[1:].T
