"""Section 4.2: Figures 7 to 11."""

from __future__ import annotations

import numpy as np

from reproduce.frame.figures import Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.runs import (
    HORIZON,
    INFECTED_AXIS,
    LINE,
    MATRIX_SCHEMES,
    RSV_MODELS,
    SEASONAL,
    TIME_AXIS,
    Run,
    all_close,
    all_fail,
    beats,
    curves,
    error_note,
)

_SHOWN = ("Gambia from start C", "Valencia from start A")
_LAST = (HORIZON - 3, HORIZON)
_FAILING = Run("matrix-2", 0.01)  # by the paper's account


def figure_7(report: Report) -> None:
    runs = [Run(method, 0.0001) for method in ("euler", *MATRIX_SCHEMES[1:])]
    _figure(report, 7, "Euler and scheme 4 at h = 0.0001.", runs[0], runs[-1])
    statement = "At h = 0.0001 all the schemes give similar solutions."
    quote = "these results show that they are similar for a time step size h = 0.0001"
    _agree(report, "figure7-similar", "Figure 7", statement, quote, *runs)


def figure_8(report: Report) -> None:
    runs = Run("euler", 0.001), Run("matrix-2", 0.001)
    _figure(report, 8, "Euler and scheme 2 at h = 0.001.", *runs)
    statement = "At h = 0.001 Euler and scheme 2 agree closely with the solution."
    quote = "an excellent agreement exists between the solution, the Euler scheme and the NSFD scheme 2"
    _agree(report, "figure8-agree", "Figure 8", statement, quote, *runs)


def figure_9(report: Report) -> None:
    euler, second = Run("euler", 0.002), _FAILING
    point = "Scheme 2 flattens the waves in both settings. Euler is close in Gambia, and too low at first in Valencia."
    _figure(report, 9, f"Euler at h = 0.002 and scheme 2 at h = 0.01. {point}", euler, second)
    quote = "these schemes fails when the time step size is increased to h = 0.002 for the Euler scheme and h = 0.01"
    for id, statement, run in (
        ("figure9-euler-fails", "Euler loses the solution at h = 0.002.", euler),
        ("figure9-scheme-2-fails", "Scheme 2 loses the solution at h = 0.01.", second),
    ):
        note = error_note(SEASONAL, run)
        report.depends(id, "Figure 9", statement, all_fail(SEASONAL, run), quote=quote, threshold=LINE, note=note)
    pairs = [(second._replace(h=h), euler._replace(h=h)) for h in (euler.h, second.h)]
    report.depends(
        "figure9-scheme-2-better",
        "Figure 9",
        "At the larger steps of Figure 9, scheme 2 has a smaller error than Euler.",
        {f"{name}, h = {pair[0].h:g}": won for pair in pairs for name, won in beats(SEASONAL, *pair).items()},
        quote="NSFD scheme 2 achieves better results for larger time step sizes than Euler scheme",
        note=error_note(SEASONAL, *pairs[0], *pairs[1]),
    )


def figure_10(report: Report) -> None:
    runs = Run("matrix-3", 0.001), Run("matrix-4", 0.001)
    _figure(report, 10, "Schemes 3 and 4 at h = 0.001.", *runs)
    report.depends(
        "figure10-fail",
        "Figure 10",
        "Schemes 3 and 4 lose the solution already at h = 0.001.",
        all_fail(SEASONAL, *runs),
        quote="these schemes fail with smaller time step sizes as it can be seen in Fig. 10",
        threshold=LINE,
        note=f'The text says "schemes 2 and 3"; we follow the caption. {error_note(SEASONAL, *runs)}',
    )


def figure_11(report: Report) -> None:
    euler, first = Run("euler", 0.005), Run("matrix-1", 0.005, 100)
    _figure(report, 11, "Euler, and scheme 1 with λ = 100, at h = 0.005.", euler, first)
    report.depends(
        "figure11-improves",
        "Figure 11",
        "The denominator (9) with λ = 100 makes Euler more accurate.",
        beats(SEASONAL, first, euler),
        quote="the nonstandard Euler scheme (12) improves … the accuracy of the traditional Euler scheme",
        note=f"{error_note(SEASONAL, euler, first)} Here φ/h = {first.clock:.3f}: every rate is cut to that share, "
        "while the seasons keep their pace.",
    )


def _agree(report: Report, id: str, source: str, statement: str, quote: str, *runs: Run) -> None:
    """A setting in which even the run that the paper says fails is close to the solution tests nothing."""
    telling = {name: SEASONAL[name] for name, fails in all_fail(SEASONAL, _FAILING).items() if fails}
    settings = telling or SEASONAL
    report.depends(
        id,
        source,
        statement,
        all_close(settings, *runs),
        quote=quote,
        threshold=LINE,
        rival=(f"{_FAILING}, in those settings", not telling),
        note=f"That share leaves out {len(SEASONAL) - len(settings)} settings in which even the run that fails in "
        f"Figure 9 passes. With them it is {sum(all_close(SEASONAL, *runs).values())} of {len(SEASONAL)}. "
        + error_note(settings, *runs),
    )


def _figure(report: Report, number: int, caption: str, *runs: Run) -> None:
    panels = []
    for name in _SHOWN:
        model = RSV_MODELS[name]
        (right,) = curves(model, [])
        t, infected = np.asarray(right.x), np.asarray(right.y)
        rising = infected[1:] * (np.diff(infected) > 0)  # the start itself is no wave
        year = int(t[np.argmax(rising > rising.max() / 4)])
        waves = (year, year + 3)
        gaps = [run.curve(model, style, waves, True) for run, style in zip(runs, ("--", "-."), strict=True)]
        panels += [
            Panel(TIME_AXIS, INFECTED_AXIS, curves(model, runs, waves), name),
            Panel(TIME_AXIS, "I less the reference", gaps, "its error", zero=True),
            Panel(TIME_AXIS, INFECTED_AXIS, curves(model, runs, _LAST), "the last years"),
        ]
    report.figure(number, f"{caption} Left: the three years from the first large wave on.", *panels)
