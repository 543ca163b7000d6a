"""Equation (52), the SIR model with drift and diffusion: the paper's scheme for c = 0, and our `nsfd` for c > 0."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.integrate import solve_ivp

from nsfd_core import Model, solve
from nsfd_core.expr.graph import H
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.schemes.table import SCHEMES as METHODS
from reproduce.chapwanya_parts.sir import ENDEMIC, SCHEMES
from reproduce.frame.figures import Curve, Field, Panel
from reproduce.frame.report import Report
from reproduce.frame.spread import spread

SPEED, DIFFUSION, LENGTH, UNTIL = 0.1, 0.05, 40, 50
_STEPS, _GRIDS, _LARGE_STEPS = (2, 1, 0.5, 0.25), ((25, 2), (50, 0.5), (100, 0.125)), (2, 50, 1e4)
_TRIALS = spread({"a": (0.01, 1), "b": (0.1, 10), "mu": (0.01, 1), "gamma": (0.01, 1), "h": (0.1, 50)}, 12)
_ROUNDING = 1e-12
_K = ENDEMIC.parameters["K"]


def recipe(method: str, model: Model, start: Array, h: float, steps: int) -> Array:
    """Run the scheme that the paper outlines for c = 0, and return the states as times × states × grid points.

    The grid is periodic, with Δx = dΔt. Each point's new value is one step of `method` from its upwind neighbour.
    """
    step = METHODS[method].step(model.system)
    updates, rows = step.in_h(step.updates or ()), [start]
    for _ in range(steps):
        upwind = dict(zip(model.system.y, np.roll(rows[-1], 1, axis=1), strict=True))
        rows.append(np.array(evaluate(updates, model.bindings | {H: h} | upwind)))
    return np.array(rows)


def on_cells(cells: int) -> Model:
    """Equation (52) as a model on a periodic grid with this many cells."""
    flows = ["-> S : mu*K", "S -> I : a*S*I/(1 + b*(S + I + R))", "I -> R : gamma*I"]
    space = {"x": [-LENGTH / 2, LENGTH / 2], "cells": cells, "ends": "periodic"}
    return Model(
        flows + [f"{state} -> : mu*{state}" for state in "SIR"],
        space=space | {"diffusion": dict.fromkeys("SIR", "c"), "drift": dict.fromkeys("SIR", "d")},
        parameters=ENDEMIC.parameters | {"c": DIFFUSION, "d": SPEED},
        initial={"S": "K - 100*exp(-x^2/4)", "I": "100*exp(-x^2/4)", "R": 0},
    )


def fourier(x: Array, c: float, modes: int = 256) -> Array:
    """The reference solution: S, I and R at the points x and the time UNTIL.

    It uses a Fourier spectral method, in coordinates that move with the drift.
    """
    a, b, mu, gamma = (ENDEMIC.parameters[name] for name in ("a", "b", "mu", "gamma"))
    k = 2 * np.pi * np.fft.fftfreq(modes, LENGTH / modes)

    def rhs(_: float, flat: Array) -> Array:
        S, I, R = y = flat.reshape(3, modes)
        F = a * S * I / (1 + b * (S + I + R))
        local = np.array([mu * _K - F - mu * S, F - (mu + gamma) * I, gamma * I - mu * R])
        return (local - c * np.fft.ifft(k**2 * np.fft.fft(y)).real).ravel()

    start = _outbreak(LENGTH * (np.arange(modes) / modes - 0.5)).ravel()
    end = solve_ivp(rhs, (0, UNTIL), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1].reshape(3, modes)
    return (np.fft.fft(end) @ np.exp(1j * np.outer(k, x - SPEED * UNTIL + LENGTH / 2))).real / modes


def _outbreak(x: Array) -> Array:
    I = 100 * np.exp(-(x**2) / 4)
    return np.array([_K - I, I, 0 * I])


def _rough(points: int) -> Array:
    """Jagged initial values that test the bounds: some states are 0, and the total runs from 0 to K."""
    j = np.arange(points)
    shares = np.array([j * 7 % 5, j * 3 % 4, j % 3 + (j % 5 == 0)])
    return _K * (j * 5 % 7) / 6 * shares / shares.sum(axis=0)


def _bounded(y: Array) -> bool:
    """Whether no state is negative and S + I + R ≤ K, to rounding.

    The second axis from the end runs over the states.
    """
    return bool(y.min() >= 0 and y.sum(axis=-2).max() <= _K * (1 + _ROUNDING))


def without_diffusion(report: Report) -> None:
    errors, curves = {method: list[float]() for method in SCHEMES}, list[Curve]()
    for h in _STEPS:
        x = np.linspace(-LENGTH / 2, LENGTH / 2, round(LENGTH / (SPEED * h)), endpoint=False)
        right = fourier(x, 0)[1]
        ends = {method: recipe(method, ENDEMIC, _outbreak(x), h, round(UNTIL / h))[-1, 1] for method in SCHEMES}
        for method, I in ends.items():
            errors[method].append(float(np.abs(I - right).max()))
        curves = curves or [
            Curve(x, right, "reference"),
            *(Curve(x, I, SCHEMES[method], method, "--") for method, I in ends.items()),
        ]
    report.figure(
        "space-recipe",
        f"The recipe for c = 0 at t = {UNTIL}, with Δt = {_STEPS[0]} and Δx = dΔt.",
        Panel("position x", "infected I", curves, xlim=(-5, 15)),
    )
    report.table(
        "space-recipe",
        f"The recipe for c = 0: the largest error in I at t = {UNTIL}.",
        ["Δt", "Δx", *(f"with {name}" for name in SCHEMES.values())],
        [[h, SPEED * h, *row] for h, *row in zip(_STEPS, *errors.values(), strict=True)],
        digits=3,
    )
    orders = [float(np.log2(each[-2] / each[-1])) for each in errors.values()]
    report.holds(
        "equation52-recipe",
        "Equation 52",
        "For c = 0, the advection schemes and those of Section 4 combine into schemes for (52).",
        all(abs(order - 1) < 0.1 for order in orders),
        threshold="an observed order within 0.1 of 1",
        assuming="that the recipe is a step of (42) or (51) from the upwind neighbour, with Δx = dΔt",
        quote="NSFD schemes can be obtained from the discrete advection schemes (35)-(37) combined with the approach "
        "in Section 4",
        note="The paper writes no scheme out. Both of ours converge to the solution of (52): the last halving of Δt "
        f"shows the orders {orders[0]:.2f} and {orders[1]:.2f}.",
    )
    trials = [(ENDEMIC.replace({k: v for k, v in each.items() if k != "h"}), each["h"]) for each in _TRIALS]
    bounded = [_bounded(recipe(method, model, _rough(60), h, 20)) for method in SCHEMES for model, h in trials]
    report.comparison(
        "equation52-recipe-bounds",
        "Equation 52",
        "The paper states no theorem for (52). In our reading each new value is one step of (42) or (51), so part (2) "
        "of Theorem 5 carries over to every point: no state is negative, and S + I + R ≤ K. From a rough profile of "
        f"ours, with a spread of a, b, μ, γ and Δt, that holds in {sum(bounded)} of {len(bounded)} runs of 20 steps, "
        f"the bound to {_ROUNDING:g} of K.",
    )


def with_diffusion(report: Report) -> None:
    rows = []
    for cells, h in _GRIDS:
        model = on_cells(cells)
        with warnings.catch_warnings():  # the first grids are coarse on purpose
            warnings.filterwarnings("ignore", ".*too coarse")
            run = solve(model, (0, UNTIL), "nsfd", h=h)
        x = LENGTH * ((np.arange(cells) + 0.5) / cells - 0.5)
        right = fourier(x, DIFFUSION)[1]
        rows.append([cells, LENGTH / cells, h, float(np.abs(run["I"][:, -1] - right).max())])
    curves = [Curve(x, right, "reference"), Curve(x, run["I"][:, -1], "nsfd", style="--")]
    report.figure(
        "space-derived",
        f"The derived scheme for c = {DIFFUSION}, on {cells} cells with Δt = {h}, at t = {UNTIL} and over all times.",
        Panel("position x", "infected I", curves),
        Panel("position x", "time t", field=Field(x, run.t[::8], run["I"].T[::8].round(6), "infected I")),
    )
    report.table(
        "space-derived",
        f"The derived scheme for c = {DIFFUSION}: the largest error in I at t = {UNTIL}, with Δt proportional to Δx².",
        ["cells", "Δx", "Δt", "error"],
        rows,
        digits=3,
    )
    rough = model.replace(initial=dict(zip("SIR", _rough(cells), strict=True)))
    runs = (solve(rough, (0, 20 * h), "nsfd", h=h) for h in _LARGE_STEPS)
    bounded = [_bounded(np.stack([run[state] for state in "SIR"], axis=1)) for run in runs]
    steps = ", ".join(f"{h:g}" for h in _LARGE_STEPS)
    report.comparison(
        "equation52-derived",
        "Equation 52",
        "For c > 0 the paper gives no scheme. Ours is the one that this library derives, nsfd, with the fluxes of "
        "Scharfetter and Gummel between cells, for any Δx and Δt. The last halving of Δx, with a quarter of Δt, "
        f"divides its error by {rows[-2][-1] / rows[-1][-1]:.1f}. From the rough profile, at Δt = {steps}, no state is "
        f"negative and S + I + R ≤ K in every cell in {sum(bounded)} of {len(bounded)} runs of 20 steps.",
    )
