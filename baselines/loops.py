"""González-Parra's schemes as plain loops: one with NumPy's matrices, and one with scalars for numba.

The library is timed and tested against these loops, so they share no code with it. Both take the parameters of
"whooping-cough" or "rsv" by name, start at t = 0 and use φ = h. They return the times and the states (states × times)
after every `every` steps.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
SCHEMES = ("euler", "matrix-2", "matrix-3", "matrix-4", "rk4")  # the columns of the paper's Tables 3 and 4


def matrix_form(p: Mapping[str, float]) -> tuple[Callable[[float], Array], Array, Array]:
    """A(t), B and c of z' = diag(z)Az + Bz + c: eqs. (3) and (7)."""
    mu, nu, gamma = p["mu"], p["nu"], p.get("gamma", 0.0)
    B = np.array([[-mu, 0, gamma], [0, -mu - nu, 0], [0, nu, -mu - gamma]])
    c = np.array([mu, 0, 0])
    contact = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
    if "beta" in p:
        A = p["beta"] * contact
        return lambda t: A, B, c
    b0, b1, phase = p["b0"], p["b1"], p["phase"]
    return lambda t: b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase))) * contact, B, c


def numpy_loop(
    scheme: str, p: Mapping[str, float], start: Sequence[float], h: float, steps: int, every: int = 1
) -> tuple[Array, Array]:
    """The paper's method: the matrix formulas (12), (14), (16) and (18), and RK4 on (3)."""
    A, B, c = matrix_form(p)
    identity = np.eye(3)
    inverse = np.linalg.inv(identity - h * B)

    def f(t: float, z: Array) -> Array:
        return np.diag(z) @ A(t) @ z + B @ z + c

    def rk4(t: float, z: Array) -> Array:
        k1 = f(t, z)
        k2 = f(t + h / 2, z + h / 2 * k1)
        k3 = f(t + h / 2, z + h / 2 * k2)
        k4 = f(t + h, z + h * k3)
        return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    formulas: dict[str, Callable[[float, Array], Any]] = {
        "euler": lambda t, z: z + h * f(t, z),
        "matrix-2": lambda t, z: inverse @ (z + h * (np.diag(z) @ A(t) @ z + c)),
        "matrix-3": lambda t, z: np.linalg.solve(identity - h * np.diag(z) @ A(t), z + h * (B @ z + c)),
        "matrix-4": lambda t, z: np.linalg.solve(identity - h * (np.diag(z) @ A(t) + B), z + h * c),
        "rk4": rk4,
    }
    step = formulas[scheme]
    y = np.empty((3, steps // every + 1))
    y[:, 0] = z = np.array(start, dtype=float)
    for column in range(1, y.shape[1]):
        for k in range((column - 1) * every, column * every):
            z = step(k * h, z)
        y[:, column] = z
    return np.linspace(0, (y.shape[1] - 1) * every * h, y.shape[1]), y


def numba_loop(
    scheme: str, p: Mapping[str, float], start: Sequence[float], h: float, steps: int, every: int = 1
) -> tuple[Array, Array]:
    """The same schemes as `numpy_loop`, with the matrix algebra worked out in scalars.

    No value is checked in the loop.
    """
    contact = (p["beta"], 0, 0) if "beta" in p else (p["b0"], p["b1"], p["phase"])
    rates = *contact, p["mu"], p["nu"], p.get("gamma", 0)
    # NumPy allocates the arrays, as it does for the library: it asks the system for huge pages, and numba does not.
    t, y = np.empty(steps // every + 1), np.empty((3, steps // every + 1))
    _compiled(scheme, "beta" not in p)(t, y, *map(float, (*start, *rates, h)), every)
    return t, y


@functools.cache
def _compiled(scheme: str, rsv: bool) -> Callable[..., None]:
    """The loop compiled by numba. `which` and `rsv` are compile-time constants, so the other branches cost nothing."""
    import numba

    which = SCHEMES.index(scheme)
    jit = numba.njit(error_model="numpy")

    @jit
    def contact(t: float, b0: float, b1: float, phase: float) -> float:
        return b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase))) if rsv else b0

    @jit
    def f(S: float, I: float, R: float, beta: float, mu: float, nu: float, gamma: float) -> tuple[float, float, float]:
        new = beta * S * I
        supply = mu - mu * S + gamma * R if rsv else mu - mu * S
        return supply - new, new - (mu + nu) * I, nu * I - (mu + gamma) * R

    @jit
    def loop(
        times: Array, y: Array, S: float, I: float, R: float,
        b0: float, b1: float, phase: float, mu: float, nu: float, gamma: float, h: float, every: int,
    ) -> None:  # fmt: skip
        out_S, out_I, out_R = 1 + h * mu, 1 + h * (mu + nu), 1 + h * (mu + gamma)
        keep_S, keep_I, keep_R = 1 / out_S, 1 / out_I, 1 / out_R
        times[0], y[0, 0], y[1, 0], y[2, 0] = 0.0, S, I, R
        for column in range(1, len(times)):
            for k in range((column - 1) * every, column * every):
                t = k * h
                beta = contact(t, b0, b1, phase)
                if which == 0:
                    dS, dI, dR = f(S, I, R, beta, mu, nu, gamma)
                    S, I, R = S + h * dS, I + h * dI, R + h * dR
                elif which == 1:
                    new = h * beta * S * I
                    S, I = S + h * mu - new, (I + new) * keep_I
                    R = (R + h * nu * I) * keep_R
                    S = (S + h * gamma * R if rsv else S) * keep_S
                elif which == 2:
                    dS, dI, dR = f(S, I, R, 0.0, mu, nu, gamma)
                    a, b, u, v = h * beta * S, h * beta * I, S + h * dS, I + h * dI
                    scale = 1 / (1 + a * b)
                    S, I, R = (u - a * v) * scale, (v + b * u) * scale, R + h * dR
                elif which == 3:
                    a, b, u = h * beta * S, h * beta * I, S + h * mu
                    if rsv:
                        a, u = a - h * gamma * keep_R * h * nu, u + h * gamma * keep_R * R
                    scale = 1 / (out_S * out_I + a * b)
                    S, I = (out_I * u - a * I) * scale, (out_S * I + b * u) * scale
                    R = (R + h * nu * I) * keep_R
                else:
                    middle, end = contact(t + h / 2, b0, b1, phase), contact(t + h, b0, b1, phase)
                    S1, I1, R1 = f(S, I, R, beta, mu, nu, gamma)
                    S2, I2, R2 = f(S + h / 2 * S1, I + h / 2 * I1, R + h / 2 * R1, middle, mu, nu, gamma)
                    S3, I3, R3 = f(S + h / 2 * S2, I + h / 2 * I2, R + h / 2 * R2, middle, mu, nu, gamma)
                    S4, I4, R4 = f(S + h * S3, I + h * I3, R + h * R3, end, mu, nu, gamma)
                    S += h / 6 * (S1 + 2 * (S2 + S3) + S4)
                    I += h / 6 * (I1 + 2 * (I2 + I3) + I4)
                    R += h / 6 * (R1 + 2 * (R2 + R3) + R4)
            times[column], y[0, column], y[1, column], y[2, column] = column * every * h, S, I, R

    return loop
