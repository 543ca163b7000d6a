"""The advection equation of Section 3: Figures 3 and 4, and Theorem 3."""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import lambertw

from nsfd_core.expr.numeric import Array
from nsfd_core.schemes import advection
from reproduce.chapwanya_parts.kinetics import KINETICS, STEP, step_bounds_status
from reproduce.frame.figures import Curve, Field, Panel
from reproduce.frame.report import Report
from reproduce.frame.spread import spread

_SPEED, _STEPS, _CELLS = 0.1, 25, range(-15, 36)
_TIMES = STEP * np.arange(_STEPS + 1)
_TRIALS = spread({"a": (0.01, 1), "b": (0.1, 10), "d": (0.1, 10), "h": (0.1, 10), "M": (0.1, 10)}, 6)
_ORIGIN = _CELLS.index(0)


def figure_3(report: Report) -> None:
    (x, u), (_, exact) = _run(35), _run(37)
    curves = [
        Curve(_TIMES, exact[:, _ORIGIN], "exact scheme (37)", "reference"),
        Curve(_TIMES, u[:, _ORIGIN], "scheme (35)", advection.KINETICS[35], "o"),
    ]
    report.figure(
        3,
        "Scheme (35) with Δt = 2 and Δx = 0.2: (a) at x = 0, beside the exact scheme (37), and (b) over all x.",
        Panel("time t", "u at x = 0", curves, title="(a)"),
        Panel("position x", "time t", field=Field(x, _TIMES, u, "u"), title="(b)"),
    )
    peaks = u.max(axis=1)
    report.holds(
        "figure3-bounded",
        "Figure 3",
        "Scheme (35) stays between 0 and 1, and its peak falls.",
        u.min() >= 0 and peaks[0] <= 1 and np.all(np.diff(peaks) < 0),
        computed=peaks[-1],
        note=f"Over {_STEPS} steps the peak goes from {peaks[0]:g} to {peaks[-1]:.4g}.",
        quote="Figure 3 illustrates the positivity and boundedness properties in Theorem 3",
    )


def figure_4(report: Report) -> None:
    x, exact = _run(37)
    errors = {equation: np.abs(_run(equation)[1] - exact) for equation in (35, 36)}
    curves = [
        Curve(_TIMES, error.max(axis=1), f"scheme ({equation})", advection.KINETICS[equation], ".-")
        for equation, error in errors.items()
    ]
    # In the far tails the difference is rounding noise, which would make the figure depend on the machine.
    field = Field(x, _TIMES, errors[35].round(12), "error of (35)")
    report.figure(
        4,
        "The difference from the exact scheme (37). Left: that of (35) over all x. Right: the largest at each time.",
        Panel("position x", "time t", field=field),
        Panel("time t", "largest error in u", curves),
    )
    report.holds(
        "figure4-close",
        "Figure 4",
        "Scheme (35) agrees well with (37).",
        errors[35].max() < 0.05,
        computed=errors[35].max(),
        threshold="within 5% of the initial peak",
        rival=("decay in place of the kinetics", np.abs(_run(37, b=0)[1] - exact).max() < 0.05),
        note=f"The largest difference is {errors[35].max():.1%}.",
        quote="The results compare nicely with the exact scheme-related method (37)",
    )


def theorem_3(report: Report) -> None:
    for equation, method in advection.KINETICS.items():
        report.theorem(
            f"theorem3-scheme-{equation}",
            "Theorem 3",
            f"Scheme ({equation}) keeps 0 ≤ u ≤ M, and the supremum of u falls to 0.",
            step_bounds_status(method) if all(runs_as_printed(equation, **values) for values in _TRIALS) else "fails",
            quote="All these NSFD schemes preserve the positivity and boundedness properties",
            note=f"Each new value is one step of ({method[-2:]}) from the upwind neighbour. Such a step is continuous "
            "and maps every u > 0 into (0, u), so it maps [0, M] into intervals that shrink to 0. "
            f"In {len(_TRIALS)} runs from a rough profile, with a spread of a, b, d, Δt and M, the advection code "
            "meets the scheme's equation at every point, and its supremum falls in every step.",
        )


def runs_as_printed(equation: int, a: float, b: float, d: float, h: float, M: float) -> bool:
    """Whether a run from a jagged profile satisfies the paper's `equation`, stays in [0, M] and has a falling peak.

    Equation (37) is taken with its misprint corrected, so that −bu stands outside W.
    """

    def rough(x: Array) -> Array:
        cell = np.rint(x / (d * h))
        return np.where(abs(cell) <= 10, M * (cell * 7 % 5) / 4, 0)

    _, u = advection.advect(equation, KINETICS.replace({"a": a, "b": b}), rough, _CELLS, d=d, h=h, steps=10)
    new, upwind = u[1:, 1:], u[:-1, :-1]
    change = {
        35: -np.expm1(a * h) * new / (1 + b * upwind),
        36: np.expm1(-a * h) * upwind / (1 + b * upwind),
        37: (lambertw(b * upwind * np.exp(b * upwind - a * h)).real - b * upwind) / b,
    }[equation]
    peaks = u.max(axis=1)
    bounded = u.min() >= 0 and peaks[0] <= M and np.all(np.diff(peaks) < 0)
    return bool(bounded and np.allclose(new - upwind, change, rtol=1e-9, atol=1e-12 * M))


@functools.cache
def _run(equation: int, b: float = KINETICS.parameters["b"]) -> tuple[Array, Array]:
    model = KINETICS.replace({"b": b})
    return advection.advect(equation, model, lambda x: np.exp(-(x**2)), _CELLS, d=_SPEED, h=STEP, steps=_STEPS)
