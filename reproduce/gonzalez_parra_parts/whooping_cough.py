"""Section 4.1: Figures 1 to 6."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from baselines.reference import peak_error
from nsfd_core import Model
from reproduce.frame.figures import Panel
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import (
    CLOSE,
    COUGH,
    COUGH_MODELS,
    HORIZON,
    INFECTED_AXIS,
    LINE,
    MATRIX_SCHEMES,
    NAMES,
    STARTS,
    TIME_AXIS,
    Run,
    all_close,
    beats,
    curves,
    error_note,
    over,
)

CAPTIONED = {
    3: Run("matrix-1", 0.01, 1),
    4: Run("matrix-2", 0.005, 1),
    5: Run("matrix-3", 0.005, 10),
    6: Run("matrix-4", 0.005, 1),
}
_POINTS = {
    1: "Both follow the reference, but for scheme 4 in the first wave from start B, which is too low.",
    2: "Euler's waves are late and too high from start A, and it blows up from start B. Scheme 4 stays finite, with "
    "a first wave that is too low.",
    3: "The two denominators give nearly the same run: late waves from start A, and a blow-up from start B.",
    4: "The two denominators give nearly the same run, whose waves come a little late.",
    5: "With either denominator the first wave is too low. The two differ mainly in the timing of the later waves.",
    6: "The two denominators give nearly the same run. Its first wave is too low, and its later waves keep time well.",
}
_LATE, _NEAR = 500, 1e-6  # a lost total comes back only at the rate of births, 0.04 a year
_SETTLES = f"to converge is to be within {_NEAR:g} of the endemic point at t = {_LATE}"
_FIRST_WAVE = {"start A": 0.3, "start B": 0.12}  # years
_LATER = (2, 14)


def figure_1(report: Report) -> None:
    runs = [Run(method, 0.0005) for method in ("euler", *MATRIX_SCHEMES[1:])]
    _figure(report, 1, "Euler and scheme 4 at h = 0.0005.", runs[0], runs[-1])
    report.depends(
        "figure1-similar",
        "Figure 1",
        "At h = 0.0005 all the schemes give similar solutions.",
        all_close(COUGH, *runs),
        quote="these results show that they are similar for a time step size h = 0.0005",
        threshold=LINE,
        note=error_note(COUGH, *runs),
    )


def figure_2(report: Report) -> None:
    euler, fourth = Run("euler", 0.01), Run("matrix-4", 0.01, 1)
    _figure(report, 2, "Euler, and scheme 4 with λ = 1, at h = 0.01.", euler, fourth)
    report.depends(
        "figure2-euler-fails",
        "Figure 2",
        "At h = 0.01 Euler loses the solution.",
        {name: euler.error(*setting) > CLOSE for name, setting in COUGH.items()},
        quote="the Euler classical scheme solution fails to represent the infected I(t) population",
        threshold=LINE,
        note=f"{error_note(COUGH, euler, fourth)} From {sum(converges(euler, m) for m in COUGH_MODELS.values())} of "
        "the starts Euler still converges to the endemic point.",
    )
    report.depends(
        "figure2-scheme-4-converges",
        "Figure 2",
        "At h = 0.01 scheme 4 with λ = 1 converges to the endemic point.",
        {name: converges(fourth, model) for name, model in COUGH_MODELS.items()},
        quote="the NSFD scheme 4 with λ = 1 converges to the correct endemic equilibrium point",
        threshold=_SETTLES,
    )


def figures_3_to_6(report: Report) -> None:
    for number, run in CAPTIONED.items():
        plain, source, name = run._replace(rate=None), f"Figure {number}", NAMES[run.method]
        _figure(
            report, number, f"{name.capitalize()} at h = {run.h:g}, with φ = h and with λ = {run.rate:g}.", plain, run
        )
        steps = sorted({run.h, 0.01})
        report.depends(
            f"figure{number}-converges",
            source,
            f"Despite the large step, {name} converges to the endemic point, with either denominator.",
            {
                start: all(converges(each._replace(h=h), model) for each in (plain, run) for h in steps)
                for start, model in COUGH_MODELS.items()
            },
            quote="despite the use of a large time step size h = 0.01, the NSFD schemes converge to the correct "
            "equilibrium point",
            threshold=_SETTLES,
            note="Tried at the caption's h = 0.005 and at the text's h = 0.01." * (len(steps) > 1),
        )
        if number == 5:
            statement = "The nonstandard denominator makes scheme 3 more accurate."
            quote = "the accuracy of NSFD scheme 3 improves with the nonstandard derivative"
            _more_accurate(report, "figure5-improves", source, statement, quote, run, plain)
        else:
            _denominators_alike(report, number, plain, run)


def scheme_4_is_best(report: Report) -> None:
    *others, fourth = CAPTIONED.values()
    statement = "Of Figures 3 to 6, scheme 4 gives the best approximation."
    quote = "the NSFD scheme 4 produces the best approximation"
    _more_accurate(report, "figure6-best", "Figure 6", statement, quote, fourth, *others)


@functools.cache
def converges(run: Run, model: Model) -> bool:
    solution = run.solve(model, np.array([float(_LATE)]))
    return not solution.failure and bool(abs(solution.y[:, -1] - endemic_point()).max() < _NEAR)


def _more_accurate(report: Report, id: str, source: str, statement: str, quote: str, run: Run, *others: Run) -> None:
    """The first wave is so high that it hides the others' errors, and the paper may not have shown it."""
    settings = over(COUGH_MODELS, (1, HORIZON))
    note = error_note(settings, *others, run)
    report.depends(id, source, statement, beats(settings, run, *others), quote=quote, note=note)


def _denominators_alike(report: Report, number: int, plain: Run, run: Run) -> None:
    pairs = {start: (run.on(model), plain.on(model)) for start, model in COUGH_MODELS.items()}
    gaps = {
        start: np.inf if first.failure or second.failure else peak_error(first["I"], second["I"])
        for start, (first, second) in pairs.items()
        if not (first.failure and second.failure)
    }
    lost = len(pairs) - len(gaps)
    report.depends(
        f"figure{number}-alike",
        f"Figure {number}",
        f"The two denominators give {NAMES[run.method]} much the same solution.",
        {start: gap <= CLOSE for start, gap in gaps.items()},
        quote="obtained using nontraditional derivative do not differ greatly from the ones of the left hand side",
        threshold=f"a difference in I of {CLOSE:g} of its peak",
        note=f"Here φ/h = {run.clock:.4f}, and the largest difference is {max(gaps.values()):.2g}."
        + f" From {lost} further starts both blow up." * bool(lost),
    )


def _figure(report: Report, number: int, caption: str, first: Run, second: Run) -> None:
    panels = []
    for start, model in STARTS.items():
        blown = any(run.on(model).failure for run in (first, second))
        for title, span in (("the first wave", (0, _FIRST_WAVE[start])), ("later waves", _LATER)):
            early = span != _LATER
            right, one, other = curves(model, (first, second), span, ("--", "-."))
            if first.method == second.method:
                one = replace(one, style="-", pale=True)
            limits = (-0.6, 1.6) if blown and early else None
            title = f"{start}: {title}" + f" ({NAMES[first.method]} has blown up)" * (blown and not early)
            panels.append(
                Panel(TIME_AXIS, INFECTED_AXIS, [right, one, other], title, ylim=limits, zero=blown and early)
            )
    report.figure(number, f"{caption} {_POINTS[number]}", *panels)
