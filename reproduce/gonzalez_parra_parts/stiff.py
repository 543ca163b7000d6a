"""Section 4.2.2: Figures 12 and 13, where the contact rate is raised to make the model stiff."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp

from nsfd_core import Model
from nsfd_core.expr.numeric import Array
from reproduce.frame.claims import Claim
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.runs import (
    HORIZON,
    INFECTED_AXIS,
    REGIONS,
    TIME_AXIS,
    Run,
    error_text,
    grid,
    infected_error,
)

SHOWN = 3  # years: the shorter span of Table 4
TIMES = grid(0.001, SHOWN)
_PLAIN = Run("matrix-2", 0.01)


def figure_12(report: Report) -> Claim:
    printed = {"b1": 1000}
    claim = _figure(report, 12, _PLAIN._replace(rate=4500), printed, reread={"b0": 1000})
    models = {region: model.replace(printed) for region, model in REGIONS.items()}
    report.depends(
        "figure12-plain-fails",
        "Figure 12",
        f"With {_text(printed)}, scheme 2 with φ = h gives no solution.",
        {region: _PLAIN.on(model).failure is not None for region, model in models.items()},
        note=_fate(_PLAIN, models),
    )
    return claim


def figure_13(report: Report) -> Claim:
    return _figure(report, 13, _PLAIN._replace(rate=250), printed={"b0": 700, "b1": 100}, reread={"b0": 700})


@functools.cache
def infected(model: Model, method: str = "LSODA") -> Array:
    """I at TIMES, by way of log I: between waves I falls below exp(-4000), which no float holds."""
    b0, b1, phase, mu, nu, gamma = (model.parameters[name] for name in ("b0", "b1", "phase", "mu", "nu", "gamma"))

    def rates(t: float, y: Array) -> list[float]:
        S, I = y[0], math.exp(min(y[1], 10))  # a trial step may overshoot; the solution has log I < 0
        beta = b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase)))
        return [mu - mu * S - beta * S * I + gamma * (1 - S - I), beta * S - nu - mu]

    run = solve_ivp(rates, (0, SHOWN), [model.y0[0], math.log(model.y0[1])], method, TIMES, rtol=1e-12, atol=1e-14)
    if not run.success:
        raise RuntimeError(f"the reference for the stiff RSV model failed: {run.message}")
    return np.exp(run.y[1])


def _figure(report: Report, number: int, run: Run, printed: Mapping[str, float], reread: Mapping[str, float]) -> Claim:
    source = f"Figure {number}"
    stated, other = ({region: m.replace(values) for region, m in REGIONS.items()} for values in (printed, reread))
    report.figure(
        number,
        f"Scheme 2 at h = 0.01, with φ = h and with λ = {run.rate:g}. Left: {_text(printed)}, as printed. "
        f"Right: {_text(reread)} alone. A curve ends where its run blows up.",
        *(
            _panel(models[region], run, f"{region}, {_text(values)}")
            for region in REGIONS
            for models, values in ((stated, printed), (other, reread))
        ),
    )
    least = min(model.parameters["b0"] * (1 - model.parameters["b1"]) for model in stated.values())
    report.holds(
        f"figure{number}-contact-rate",
        source,
        f"With {_text(printed)} the model is still the RSV model (6).",
        least >= 0,
        note=f"Section 2.2 asks for b1 ≤ 1, which keeps the contact rate from turning negative. Here it falls to "
        f"{least:.6g}.",
        computed=least,
    )
    _reference_holds(report, number, stated)
    claim = report.depends(
        f"figure{number}-gives-solution",
        source,
        f"With {_text(printed)}, scheme 2 with λ = {run.rate:g} gives a solution.",
        {region: run.on(model).failure is None for region, model in stated.items()},
        note=f"We ask only that the run stay finite. {_fate(run, stated)}",
    )
    errors = " / ".join(error_text(_error(run, model)) for model in other.values())
    report.holds(
        f"figure{number}-reread",
        source,
        f"Scheme 2 gives a solution with λ = {run.rate:g}, and none with φ = h.",
        all(_PLAIN.on(model).failure and not run.on(model).failure for model in other.values()),
        assuming=f"that {_text(reread)} alone is meant, with b1 as in Table 2",
        note=f"It is finite, not accurate: φ/h = {run.clock:.3g} cuts every rate to that share, and the error in I "
        f"over {SHOWN} years is {errors} of its peak ({' / '.join(other)}).",
    )
    return claim


def _reference_holds(report: Report, number: int, models: Mapping[str, Model]) -> None:
    rk4 = Run("rk4", 0.0001)
    errors = {region: _error(rk4, model) for region, model in models.items()}
    found = " / ".join(map(error_text, errors.values()))
    report.depends(
        f"figure{number}-reference",
        f"Figure {number}",
        "RK4 at h = 0.0001 can stand for the true solution here too.",
        {region: error < 0.01 for region, error in errors.items()},
        note=f"Its error in I over {SHOWN} years, as a share of the peak: {found}. We allow 0.01. Between waves "
        "I is too small for floating point, so our reference integrates log I.",
    )


def _error(run: Run, model: Model) -> float:
    every = max(1, round(run.h / TIMES[1]))
    return infected_error(run.solve(model, TIMES[::every]), infected(model), every)


def _fate(run: Run, models: Mapping[str, Model]) -> str:
    failures = {region: run.on(model).failure for region, model in models.items()}
    return " ".join(
        f"In {region} it {'overflows' if failure else 'is finite'} at t = {failure.t if failure else HORIZON:.3g}."
        for region, failure in failures.items()
    )


def _panel(model: Model, run: Run, title: str) -> Panel:
    # The waves are so steep that their samples magnify the solver's own error.
    curves = [Curve(TIMES, infected(model), "reference", "reference", noisy=True)]
    for each, colour in ((_PLAIN, "guide"), (run, run.method)):
        solution = each.solve(model, grid(each.h, SHOWN))
        drawn = np.cumsum(abs(solution["I"]) > 1e3) == 0
        curves.append(Curve(solution.t[drawn], solution["I"][drawn], str(each), colour, "--"))
    return Panel(TIME_AXIS, INFECTED_AXIS, curves, title=title, ylim=(-0.2, 1.2))


def _text(values: Mapping[str, float]) -> str:
    return " and ".join(f"{name} = {value:g}" for name, value in values.items())
