"""Section 4.2.2: Figures 12 and 13, where the contact rate is raised to make the model stiff."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.integrate import solve_ivp

from nsfd_core import Model
from nsfd_core.expr.numeric import Array
from reproduce.frame.experiments import Experiment
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.frame.spread import described
from reproduce.gonzalez_parra_parts.runs import AXES, PAPER_REFERENCE, UNBOUNDED, Run, error_text, grid, infected_error
from reproduce.gonzalez_parra_parts.settings import (
    CLOSE,
    RSV_NAMED,
    RSV_SETTINGS,
    SHORT_HORIZON,
    THRESHOLD_TEXT,
    model_of,
)

TIMES = grid(0.001, SHORT_HORIZON)
PLAIN = Run("matrix-2", 0.01)
RUNS = {12: PLAIN._replace(rate=4500), 13: PLAIN._replace(rate=250)}
VALUES: dict[int, Mapping[str, float]] = {12: {"b1": 1000}, 13: {"b0": 700, "b1": 100}}
_DRAWN = np.union1d(np.geomspace(1e-6, 0.01, 200), grid(0.0002, 1))  # log-spaced through the steep first wave
_READING = "read as β = b0 + b1·cos"


@functools.cache
def as_printed(model: Model, number: int) -> Model:
    """The model with the parameter values of Figure `number`.

    It is cached because `infected` and `_error` are slow, and their caches tell models apart by identity.
    """
    return model.replace(VALUES[number])


@functools.cache
def additive(model: Model, number: int) -> Model:
    """The model with β read as b0 + b1·cos, so that the figure's b1 is an amplitude.

    The paper prints b0(1 + b1·cos).
    """
    printed = as_printed(model, number)
    return printed.replace({"b1": printed.parameters["b1"] / printed.parameters["b0"]})


def figure_12(report: Report) -> None:
    run = RUNS[12]
    tests = {
        "figure12-plain-fails": lambda setting: not finite(PLAIN, as_printed(model_of(setting), 12)),
        "figure12-gives-solution": lambda setting: _error(run, as_printed(model_of(setting), 12)) <= CLOSE,
    }
    experiment = Experiment("Figure 12", RSV_SETTINGS, tests, varied=["b0"])
    model = model_of(experiment.best)
    printed = as_printed(model, 12)
    errors = [_error(run, as_printed(model_of(setting), 12)) for setting in RSV_SETTINGS]
    report.figure(
        12,
        f"Scheme 2 at h = 0.01 with b1 = 1000, for {experiment.best['region']} from {experiment.best['start']}. With "
        "φ = h it blows up in the first steps. With λ = 4500 it stays bounded, but it jumps from step to step and "
        "goes negative, so each step is drawn as a dot.",
        _panel(printed, [PLAIN, run], ".", 0.1, "as printed, the first steps"),
        _panel(printed, [run], ".", 1, "as printed, the first year"),
        _panel(additive(model, 12), [run], ".", 1, _READING),
    )
    report.depends(
        "figure12-plain-fails",
        "Figure 12",
        "With b1 = 1000, scheme 2 with φ = h overflows.",
        experiment,
        quote="the NSFD scheme 2 with traditional derivative fails to give a solution for a time step size h = 0.01",
    )
    report.depends(
        "figure12-gives-solution",
        "Figure 12",
        f"With b1 = 1000, scheme 2 with λ = {run.rate:g} approximates the solution.",
        experiment,
        quote="this same NSFD scheme with nontraditional derivative at least gives an approximate solution",
        threshold=THRESHOLD_TEXT,
        note=f"The run stays bounded in {sum(error < UNBOUNDED for error in errors)} of the settings, which may be all "
        f"that the paper means. Its error in I is never below {min(errors):.2g} of the peak.",
    )
    _remarks(report, 12)


def figure_13(report: Report) -> None:
    run, name = RUNS[13], "Gambia from start C"
    printed = as_printed(RSV_NAMED[name], 13)
    report.figure(
        13,
        f"Scheme 2 at h = 0.01 with b0 = 700 and b1 = 100, for {name}. As printed, the true wave peaks long before "
        "the first step ends, and both runs blow up. Under our reading of β only the run with φ = h does.",
        _panel(printed, [], "o-", 0.002, "as printed, the true peak"),
        _panel(printed, [PLAIN, run], "o-", 0.05, "as printed, the first steps"),
        _panel(additive(RSV_NAMED[name], 13), [PLAIN, run], "o-", 0.3, _READING),
    )
    report.comparison(
        "figure13-gives-solution",
        "Figure 13",
        "The text does not say how the runs of this figure end. As printed, our run with "
        f"λ = {run.rate:g} stays finite in {_finite_share(run, as_printed, 13)} settings.",
    )
    _remarks(report, 13)


def finite(run: Run, model: Model) -> bool:
    return not run.solve(model, np.array([float(SHORT_HORIZON)])).failure


@functools.cache
def infected(model: Model, method: str = "LSODA", drawn: bool = False) -> Array:
    """The reference values of I at TIMES, or at the times of the figures if `drawn`.

    The equations are solved for log I, because between waves I falls below exp(-4000).
    """
    b0, b1, phase, mu, nu, gamma = (model.parameters[name] for name in ("b0", "b1", "phase", "mu", "nu", "gamma"))

    def rates(t: float, y: Array) -> list[float]:
        S, I = float(y[0]), math.exp(min(y[1], 10))  # a trial step may overshoot; the solution has log I < 0
        beta = b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase)))
        return [mu - mu * S - beta * S * I + gamma * (1 - S - I), beta * S - nu - mu]

    times, start = _DRAWN if drawn else TIMES, [model.y0[0], math.log(model.y0[1])]
    run = solve_ivp(rates, (0, times[-1]), start, method, times, rtol=1e-12, atol=1e-14)
    if not run.success:
        raise RuntimeError(f"the reference for the stiff RSV model failed: {run.message}")
    return np.exp(run.y[1])


def _remarks(report: Report, number: int) -> None:
    source, run, values = f"Figure {number}", RUNS[number], described(VALUES[number]).replace(",", " and")
    models = {name: as_printed(model, number) for name, model in RSV_NAMED.items()}
    least = min(model.parameters["b0"] * (1 - model.parameters["b1"]) for model in models.values())
    report.note(
        f"figure{number}-contact-rate",
        source,
        f"With {values} the contact rate falls to {least:.6g} in Gambia, where Section 2.2 keeps it from turning "
        "negative by b1 ≤ 1.",
    )
    errors = [_error(run, additive(model, number)) for model in RSV_NAMED.values()]
    report.comparison(
        f"figure{number}-reread",
        source,
        f"We also read β as b0 + b1·cos, which is not what the paper prints, with {values}. Then the run with "
        f"λ = {run.rate:g} stays finite in {_finite_share(run, additive, number)} settings, and that with φ = h in "
        f"{_finite_share(PLAIN, additive, number)}. The denominator multiplies every rate by "
        f"φ/h = {run.phi_over_h:.3g}, so from starts A and C the largest error in I is still "
        f"{min(errors):.2g} to {max(errors):.2g} of the peak.",
    )
    missed = {name: _error(PAPER_REFERENCE, model) for name, model in models.items()}
    report.depends(
        f"figure{number}-reference",
        source,
        f"With {values}, RK4 at h = 0.0001 can still stand for the true solution.",
        {name: error < 0.01 for name, error in missed.items()},
        quote="with a very small time step size h = 0.0001 as the exact solution of the seasonal RSV model",
        threshold=f"an error in I of 0.01 of its peak, over {SHORT_HORIZON} years",
        note="From starts A and C, in Gambia and then in Valencia, the errors are "
        f"{', '.join(map(error_text, missed.values()))}. Between waves I is too small for floating point, so our "
        "reference integrates log I.",
    )


def _finite_share(run: Run, reading: Callable[[Model, int], Model], number: int) -> str:
    """The text "m of n": in how many distinct settings the run stays finite, with the values of Figure `number`."""
    models = (reading(model_of(setting), number) for setting in RSV_SETTINGS)
    distinct = {(model.p, model.y0): model for model in models}
    return f"{sum(finite(run, model) for model in distinct.values())} of {len(distinct)}"


@functools.cache
def _error(run: Run, model: Model) -> float:
    """The run's relative error in I. A run that overflows gets infinity, without the slow reference being computed."""
    every = max(1, round(run.h / TIMES[1]))
    solution = run.solve(model, TIMES[::every])
    return math.inf if solution.failure else infected_error(solution, infected(model), every)


def _panel(model: Model, runs: list[Run], style: str, until: float, title: str) -> Panel:
    """A panel of I with the reference and the runs. The run with the denominator (9) is drawn in the given `style`.

    Each run is drawn up to its first step outside the panel. Curves that magnify rounding errors are marked as noisy:
    the reference in its steep waves, and a long run that jumps about.
    """
    right = infected(model, drawn=True)[_DRAWN <= until]
    curves = [Curve(_DRAWN[_DRAWN <= until], right, "reference", "reference", noisy=True)]
    for run in runs:
        solution = run.solve(model, grid(run.h, until))
        visible = slice(np.append(np.flatnonzero(abs(solution["I"] - 0.5) > 1), len(solution.t))[0] + 1)
        look = (run.method, style) if run.rate else ("guide", ".--")
        curves.append(Curve(solution.t[visible], solution["I"][visible], str(run), *look, noisy=until > 0.1))
    return Panel(*AXES, curves, title, ylim=(-0.2, 1.2), zero=True)
