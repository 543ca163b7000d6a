"""Section 4.2: Figures 7 to 11."""

from __future__ import annotations

from reproduce.frame.claims import Claim
from reproduce.frame.figures import Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.runs import (
    HORIZON,
    INFECTED_AXIS,
    MATRIX_SCHEMES,
    REGIONS,
    TIME_AXIS,
    Run,
    all_close,
    all_fail,
    beats,
    curves,
    error_note,
)

_SHOWN = 4  # years


def figure_7(report: Report) -> None:
    runs = [Run(method, 0.0001) for method in ("euler", *MATRIX_SCHEMES[1:])]
    _figure(report, 7, "Euler and scheme 4 at h = 0.0001.", runs[0], runs[-1])
    statement = "At h = 0.0001 all the schemes give similar solutions."
    report.depends("figure7-similar", "Figure 7", statement, all_close(REGIONS, *runs), note=error_note(REGIONS, *runs))


def figure_8(report: Report) -> None:
    runs = Run("euler", 0.001), Run("matrix-2", 0.001)
    _figure(report, 8, "Euler and scheme 2 at h = 0.001.", *runs)
    statement = "At h = 0.001 Euler and scheme 2 agree closely with the solution."
    report.depends("figure8-agree", "Figure 8", statement, all_close(REGIONS, *runs), note=error_note(REGIONS, *runs))


def figure_9(report: Report) -> Claim:
    euler, second = Run("euler", 0.002), Run("matrix-2", 0.01)
    _figure(report, 9, "Euler at h = 0.002 and scheme 2 at h = 0.01.", euler, second)
    for id, statement, run in (
        ("figure9-euler-fails", "Euler loses the solution at h = 0.002.", euler),
        ("figure9-scheme-2-fails", "Scheme 2 loses the solution at h = 0.01.", second),
    ):
        report.depends(id, "Figure 9", statement, all_fail(REGIONS, run), note=error_note(REGIONS, run))
    pairs = [(second._replace(h=h), euler._replace(h=h)) for h in (euler.h, second.h)]
    return report.depends(
        "figure9-scheme-2-better",
        "Figure 9",
        "At larger steps scheme 2 does better than Euler.",
        {f"{region}, h = {pair[0].h:g}": won for pair in pairs for region, won in beats(REGIONS, *pair).items()},
        note=error_note(REGIONS, *pairs[0], *pairs[1]),
    )


def figure_10(report: Report) -> None:
    runs = Run("matrix-3", 0.001), Run("matrix-4", 0.001)
    _figure(report, 10, "Schemes 3 and 4 at h = 0.001.", *runs)
    note = f'The text says "schemes 2 and 3"; we follow the caption. {error_note(REGIONS, *runs)}'
    statement = "Schemes 3 and 4 lose the solution already at h = 0.001."
    report.depends("figure10-fail", "Figure 10", statement, all_fail(REGIONS, *runs), note=note)


def figure_11(report: Report) -> Claim:
    euler, first = Run("euler", 0.005), Run("matrix-1", 0.005, 100)
    _figure(report, 11, "Euler, and scheme 1 with λ = 100, at h = 0.005.", euler, first)
    return report.depends(
        "figure11-improves",
        "Figure 11",
        "The denominator (9) with λ = 100 makes Euler more accurate.",
        beats(REGIONS, first, euler),
        note=f"{error_note(REGIONS, euler, first)} Here φ/h = {first.clock:.3f}: every rate is cut to that share, "
        "while the seasons keep their pace.",
    )


def _figure(report: Report, number: int, caption: str, *runs: Run) -> None:
    panels = [
        Panel(TIME_AXIS, INFECTED_AXIS, curves(model, runs, span), title=f"{region}, the {which} {_SHOWN} years")
        for region, model in REGIONS.items()
        for which, span in (("first", (0, _SHOWN)), ("last", (HORIZON - _SHOWN, HORIZON)))
    ]
    report.figure(number, caption, *panels)
