"""Section 4.2.2: Figures 12 and 13, where the contact rate is raised to make the model stiff."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp

from nsfd_core import Model
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.runs import (
    HORIZON,
    INFECTED_AXIS,
    RSV_MODELS,
    RSV_NAMED,
    SHORT_HORIZON,
    TIME_AXIS,
    TRUE,
    Run,
    error_text,
    grid,
    infected_error,
    over,
)

TIMES = grid(0.001, SHORT_HORIZON)
_PLAIN = Run("matrix-2", 0.01)
_SHOWN = ("Gambia from start A", "Gambia from start C")
_OPENING = 0.08  # years, by when the runs that blow up at once have left the axis


def figure_12(report: Report) -> None:
    printed = {"b1": 1000}
    run = _PLAIN._replace(rate=4500)
    point = "With φ = h it blows up at once. With λ it stays finite from start A, whose longer run is in the middle."
    _experiment(report, 12, run, printed, point, reread={"b0": 1000})
    report.depends(
        "figure12-gives-solution",
        "Figure 12",
        f"With {_text(printed)}, scheme 2 with λ = {run.rate:g} stays finite.",
        _finite(run, printed),
        quote="this same NSFD scheme with nontraditional derivative at least gives an approximate solution",
        note=_fate(run, printed),
    )
    report.depends(
        "figure12-plain-fails",
        "Figure 12",
        f"With {_text(printed)}, scheme 2 with φ = h overflows.",
        {name: not finite for name, finite in _finite(_PLAIN, printed).items()},
        quote="the NSFD scheme 2 with traditional derivative fails to give a solution for a time step size h = 0.01",
        note=_fate(_PLAIN, printed),
    )


def figure_13(report: Report) -> None:
    run, printed = _PLAIN._replace(rate=250), {"b0": 700, "b1": 100}
    _experiment(report, 13, run, printed, "From these starts both runs blow up at once.", reread={"b0": 700})
    finite = _finite(run, printed)
    report.comparison(
        "figure13-gives-solution",
        "Figure 13",
        f"The text does not say how the runs of this figure end. With {_text(printed)}, our run with λ = {run.rate:g} "
        f"stays finite in {sum(finite.values())} of {len(finite)} settings. {_fate(run, printed)}",
    )


@functools.cache
def infected(model: Model, method: str = "LSODA") -> Array:
    """I at TIMES, by way of log I: between waves I falls below exp(-4000), which no float holds."""
    b0, b1, phase, mu, nu, gamma = (model.parameters[name] for name in ("b0", "b1", "phase", "mu", "nu", "gamma"))

    def rates(t: float, y: Array) -> list[float]:
        S, I = y[0], math.exp(min(y[1], 10))  # a trial step may overshoot; the solution has log I < 0
        beta = b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase)))
        return [mu - mu * S - beta * S * I + gamma * (1 - S - I), beta * S - nu - mu]

    run = solve_ivp(
        rates, (0, SHORT_HORIZON), [model.y0[0], math.log(model.y0[1])], method, TIMES, rtol=1e-12, atol=1e-14
    )
    if not run.success:
        raise RuntimeError(f"the reference for the stiff RSV model failed: {run.message}")
    return np.exp(run.y[1])


def _experiment(
    report: Report, number: int, run: Run, printed: Mapping[str, float], point: str, reread: Mapping[str, float]
) -> None:
    source = f"Figure {number}"
    stated, other = ({name: m.replace(values) for name, m in RSV_NAMED.items()} for values in (printed, reread))
    report.figure(
        number,
        f"Scheme 2 at h = 0.01, with φ = h and with λ = {run.rate:g}, for {_text(printed)}. {point} The first steps "
        "are on an axis that is linear from −1 to 1 and logarithmic beyond.",
        *(panel for name in _SHOWN for panel in _panels(stated[name], run, name)),
    )
    least = min(model.parameters["b0"] * (1 - model.parameters["b1"]) for model in stated.values())
    report.note(
        f"figure{number}-contact-rate",
        source,
        f"Section 2.2 has b1 ≤ 1, which keeps the contact rate from turning negative. With {_text(printed)} it falls "
        f"to {least:.6g}. The paper raises b1 to make the model stiff, and does not say that it still describes RSV.",
    )
    _reference_holds(report, number, stated)
    fates = [[not each.on(model).failure for model in other.values()] for each in (run, _PLAIN)]
    errors = [_error(run, model) for model in other.values()]
    report.comparison(
        f"figure{number}-reread",
        source,
        f"With {_text(reread)} alone and b1 as in Table 2, which is not what the paper prints, the run with "
        f"λ = {run.rate:g} stays finite in {sum(fates[0])} of {len(other)} settings, and that with φ = h in "
        f"{sum(fates[1])}. As φ/h = {run.clock:.3g} cuts every rate to that share, the error in I over "
        f"{SHORT_HORIZON} years is {error_text(min(errors))} to {error_text(max(errors))} of its peak.",
    )


def _reference_holds(report: Report, number: int, models: Mapping[str, Model]) -> None:
    errors = {name: _error(TRUE, model) for name, model in models.items()}
    report.depends(
        f"figure{number}-reference",
        f"Figure {number}",
        "RK4 at h = 0.0001 can stand for the true solution here too.",
        {name: error < 0.01 for name, error in errors.items()},
        quote="with a very small time step size h = 0.0001 as the exact solution of the seasonal RSV model",
        threshold=f"an error in I of 0.01 of its peak, over {SHORT_HORIZON} years",
        note=f"The errors: {' / '.join(map(error_text, errors.values()))}. Between waves I is too small for floating "
        "point, so our reference integrates log I.",
    )


def _error(run: Run, model: Model) -> float:
    every = max(1, round(run.h / TIMES[1]))
    return infected_error(run.solve(model, TIMES[::every]), infected(model), every, (0, SHORT_HORIZON))


def _end(run: Run, model: Model) -> float:
    """When the run overflows, if it does within the horizon."""
    failure = run.solve(model, np.array([float(HORIZON)])).failure
    return failure.t if failure else math.inf


def _finite(run: Run, values: Mapping[str, float]) -> dict[str, bool]:
    settings = over(RSV_MODELS, (0, SHORT_HORIZON))
    return {name: _end(run, model.replace(values)) > window[1] for name, (model, window) in settings.items()}


def _fate(run: Run, values: Mapping[str, float]) -> str:
    ends = {name: _end(run, RSV_MODELS[name].replace(values)) for name in _SHOWN}
    return " ".join(
        f"In {name} it {f'is finite at t = {HORIZON}' if math.isinf(end) else f'overflows at t = {end:.3g}'}."
        for name, end in ends.items()
    )


def _panels(model: Model, run: Run, title: str) -> list[Panel]:
    """The first steps; and the longer run, if there is one to show."""
    panels = []
    lasts = _end(run, model) > SHORT_HORIZON
    for until, largest in [(_OPENING, 1e12)] + [(SHORT_HORIZON, 1e3)] * lasts:
        # The steep waves magnify the reference's own error, and a run that stays finite jumps about erratically.
        curves = [Curve(TIMES[TIMES <= until], infected(model)[TIMES <= until], "reference", "reference", noisy=True)]
        for each, colour, style in ((_PLAIN, "euler", "x--"), (run, run.method, ".-")):
            solution = each.solve(model, grid(each.h, until))
            drawn = np.cumsum(abs(solution["I"]) > largest) == 0
            curves.append(
                Curve(solution.t[drawn], solution["I"][drawn], str(each), colour, style, noisy=until > _OPENING)
            )
        opening = until == _OPENING
        scale, limits = ("symlog", (-1e3, 1e3)) if opening else ("linear", (-0.3, 1.2))
        name = f"{title}: {'the first steps' if opening else f'{until} years'}"
        panels.append(Panel(TIME_AXIS, INFECTED_AXIS, curves, name, yscale=scale, ylim=limits, zero=True))
    return panels


def _text(values: Mapping[str, float]) -> str:
    return " and ".join(f"{name} = {value:g}" for name, value in values.items())
