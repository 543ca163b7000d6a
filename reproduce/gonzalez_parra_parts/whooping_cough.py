"""Section 4.1: Figures 1 to 6."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error
from nsfd_core import Model
from reproduce.frame.figures import Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import (
    CLOSE,
    INFECTED_AXIS,
    MATRIX_SCHEMES,
    NAMES,
    STARTS,
    TIME_AXIS,
    Run,
    all_close,
    beats,
    curves,
    error_note,
)

CAPTIONED = {
    3: Run("matrix-1", 0.01, 1),
    4: Run("matrix-2", 0.005, 1),
    5: Run("matrix-3", 0.005, 10),
    6: Run("matrix-4", 0.005, 1),
}
_LATE, _NEAR = 500, 1e-6  # a lost total comes back only at the rate of births, 0.04 a year
_SETTLES = f"To converge is to be within {_NEAR:g} of the endemic point at t = {_LATE}."


def figure_1(report: Report) -> None:
    runs = [Run(method, 0.0005) for method in ("euler", *MATRIX_SCHEMES[1:])]
    _figure(report, 1, "Euler and scheme 4 at h = 0.0005.", [runs[0], runs[-1]])
    statement = "At h = 0.0005 all the schemes give similar solutions."
    report.depends("figure1-similar", "Figure 1", statement, all_close(STARTS, *runs), note=error_note(STARTS, *runs))


def figure_2(report: Report) -> None:
    euler, fourth = Run("euler", 0.01), Run("matrix-4", 0.01, 1)
    _figure(report, 2, "Euler, and scheme 4 with λ = 1, at h = 0.01.", [euler, fourth])
    report.depends(
        "figure2-euler-fails",
        "Figure 2",
        "At h = 0.01 Euler does not converge to the endemic point.",
        {name: not converges(euler, model) for name, model in STARTS.items()},
        note=f"{_SETTLES} {error_note(STARTS, euler, fourth)}",
    )
    report.depends(
        "figure2-scheme-4-converges",
        "Figure 2",
        "At h = 0.01 scheme 4 with λ = 1 converges to the endemic point.",
        {name: converges(fourth, model) for name, model in STARTS.items()},
        note=_SETTLES,
    )


def figures_3_to_6(report: Report) -> None:
    for number, run in CAPTIONED.items():
        plain, source, name = run._replace(rate=None), f"Figure {number}", NAMES[run.method]
        caption = f"{name.capitalize()} at h = {run.h:g}: φ = h on the left, λ = {run.rate:g} on the right."
        _figure(report, number, caption, [plain], [run])
        steps = sorted({run.h, 0.01})
        report.depends(
            f"figure{number}-converges",
            source,
            f"Despite the large step, {name} converges to the endemic point, with either denominator.",
            {
                start: all(converges(each._replace(h=h), model) for each in (plain, run) for h in steps)
                for start, model in STARTS.items()
            },
            note=_SETTLES + " Tried at the caption's h = 0.005 and at the text's h = 0.01." * (len(steps) > 1),
        )
        if number == 5:
            statement = "The nonstandard denominator makes scheme 3 more accurate."
            _more_accurate(report, "figure5-improves", source, statement, run, plain)
        else:
            _denominators_alike(report, number, plain, run)


def scheme_4_is_best(report: Report) -> None:
    *others, fourth = CAPTIONED.values()
    statement = "Of Figures 3 to 6, scheme 4 gives the best approximation."
    _more_accurate(report, "figure6-best", "Figure 6", statement, fourth, *others)


def converges(run: Run, model: Model) -> bool:
    solution = run.solve(model, np.array([float(_LATE)]))
    return not solution.failure and bool(abs(solution.y[:, -1] - endemic_point()).max() < _NEAR)


def _more_accurate(report: Report, id: str, source: str, statement: str, run: Run, *others: Run) -> None:
    """The first wave is so high that it hides the others' errors, and the paper may not have shown it."""
    windows = {"all waves": 0, "without the first wave": 1}
    outcomes = {
        f"{start}, {window}": won
        for window, since in windows.items()
        for start, won in beats(STARTS, run, *others, since=since).items()
    }
    note = " ".join(error_note(STARTS, *others, run, since=since) for since in windows.values())
    report.depends(id, source, statement, outcomes, note=note)


def _denominators_alike(report: Report, number: int, plain: Run, run: Run) -> None:
    gaps = {
        start: peak_error(run.on(model)["I"], plain.on(model)["I"])
        for start, model in STARTS.items()
        if not (run.on(model).failure and plain.on(model).failure)
    }
    sizes = ", ".join(f"{gap:.2g} from {start}" for start, gap in gaps.items())
    report.depends(
        f"figure{number}-alike",
        f"Figure {number}",
        f"The two denominators give {NAMES[run.method]} much the same solution.",
        {start: gap <= CLOSE for start, gap in gaps.items()},
        note=f"Here φ/h = {run.clock:.4f}. As a share of the peak, I differs by at most {sizes}."
        + "".join(f" From {start} both blow up." for start in STARTS if start not in gaps),
    )


def _figure(report: Report, number: int, caption: str, *columns: list[Run]) -> None:
    panels = [
        Panel(
            TIME_AXIS,
            INFECTED_AXIS,
            curves(model, runs),
            title=start + "".join(f": {NAMES[run.method]} blows up" for run in runs if run.on(model).failure),
            yscale="log",
            ylim=(1e-5, 2),
        )
        for start, model in STARTS.items()
        for runs in columns
    ]
    report.figure(number, caption, *panels)
