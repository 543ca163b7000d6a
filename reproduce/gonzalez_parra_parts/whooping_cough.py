"""Section 4.1: Figures 1 to 6, as one experiment."""

from __future__ import annotations

import functools

import numpy as np

from nsfd_core import Model
from reproduce.frame.experiments import Experiment, Setting
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, Run, Test, beats, close, error_note, fail, panel
from reproduce.gonzalez_parra_parts.settings import CLOSE, COUGH_SETTINGS, THRESHOLD_TEXT, in_each_measure, model_of

SMALL = [Run(method, 0.0005) for method in ("euler", *MATRIX_SCHEMES[1:])]  # Figure 1
EULER, FOURTH = Run("euler", 0.01), Run("matrix-4", 0.01, 1)  # Figure 2
CAPTIONED = {
    3: Run("matrix-1", 0.01, 1),
    4: Run("matrix-2", 0.005, 1),
    5: Run("matrix-3", 0.005, 10),
    6: Run("matrix-4", 0.005, 1),
}
_ALIKE = (3, 4, 6)  # the figures in which the paper says that the two denominators "do not differ greatly"
_LATE, _NEAR = 500, 1e-6  # so many years, since births replace what a scheme has lost at only 4% a year
_SETTLES = f"to converge is to be within {_NEAR:g} of the endemic point at t = {_LATE}"
_PANELS = {"the first wave": (0, 0.3), "the later waves": (1, 12)}  # years


@functools.cache
def experiment() -> Experiment:
    *others, fourth = CAPTIONED.values()
    tests: dict[str, Test] = {
        "figure1-similar": close(*SMALL),
        "figure2-euler-fails": fail(EULER),
        "figure2-scheme-4-converges": lambda setting: converges(FOURTH, model_of(setting)),
        **{f"figure{n}-converges": functools.partial(_both_converge, run) for n, run in CAPTIONED.items()},
        **{f"figure{n}-alike": functools.partial(_alike, CAPTIONED[n]) for n in _ALIKE},
        "figure5-improves": beats(CAPTIONED[5], CAPTIONED[5].plain),
        "figure6-best": beats(fourth, *others),
    }
    return Experiment("Figures 1 to 6", in_each_measure(COUGH_SETTINGS), tests)


def figure_1(report: Report) -> None:
    at = experiment().best
    _figure(report, 1, "Euler and scheme 4 at h = 0.0005.", SMALL[0], SMALL[-1])
    report.depends(
        "figure1-similar",
        "Figure 1",
        "At h = 0.0005 all the schemes give similar solutions.",
        experiment(),
        quote="these results show that they are similar for a time step size h = 0.0005",
        threshold=THRESHOLD_TEXT,
        rival=(f"Euler at h = {EULER.h:g}", close(EULER)(at)),
        note=error_note(at, *SMALL),
    )


def figure_2(report: Report) -> None:
    at = experiment().best
    _figure(report, 2, "Euler, and scheme 4 with λ = 1, at h = 0.01.", EULER, FOURTH)
    report.depends(
        "figure2-euler-fails",
        "Figure 2",
        "At h = 0.01 Euler does not follow the solution.",
        experiment(),
        quote="the Euler classical scheme solution fails to represent the infected I(t) population",
        threshold=THRESHOLD_TEXT,
        note=error_note(at, EULER),
    )
    models = {f"the start {setting['start']}": model_of(setting) for setting in COUGH_SETTINGS}
    euler = sum(converges(EULER, model) for model in models.values())
    report.depends(
        "figure2-scheme-4-converges",
        "Figure 2",
        "At h = 0.01 scheme 4 with λ = 1 converges to the endemic point.",
        experiment(),
        quote="the NSFD scheme 4 with λ = 1 converges to the correct endemic equilibrium point",
        threshold=_SETTLES,
        note=f"This alone shows no advantage, since Euler converges too from {euler} of the {len(models)} starts.",
    )
    nearer = [beats(FOURTH, EULER)(setting) for setting in experiment().settings.values()]
    report.depends(
        "figure2-advantage",
        "Figure 2",
        "At h = 0.01 scheme 4 converges to the endemic point where Euler does not.",
        {name: converges(FOURTH, model) and not converges(EULER, model) for name, model in models.items()},
        quote="Thus, a first advantage of the NSFD is obtained",
        note="Scheme 1 with φ = h is Euler, and the paper's Figure 3 has it converge at this step. So no single "
        "start supports both figures. Judged by the error instead, scheme 4 is the nearer to the solution in "
        f"{sum(nearer)} of {len(nearer)} settings. At the setting of our figures its error is "
        f"{FOURTH.error_at(at):.3g}, and Euler's is {EULER.error_at(at):.3g}.",
    )


def figures_3_to_6(report: Report) -> None:
    at = experiment().best
    for number, run in CAPTIONED.items():
        source, name = f"Figure {number}", NAMES[run.method]
        caption = f"{name.capitalize()} at h = {run.h:g}, with φ = h and with λ = {run.rate:g}."
        _figure(report, number, caption, run.plain, run)
        captioned = f" and at the caption's h = {run.h:g}" * (run.h != 0.01)
        report.depends(
            f"figure{number}-converges",
            source,
            f"With either denominator, {name} converges to the endemic point at h = 0.01{captioned}.",
            experiment(),
            quote="despite the use of a large time step size h = 0.01, the NSFD schemes converge to the correct "
            "equilibrium point",
            threshold=_SETTLES,
        )
        if number in _ALIKE:
            report.depends(
                f"figure{number}-alike",
                source,
                f"The two denominators give {name} much the same solution.",
                experiment(),
                quote="obtained using nontraditional derivative do not differ greatly from the ones of the left hand "
                "side",
                threshold=f"a relative difference in I of {CLOSE:g}",
                note=f"Here φ/h = {run.phi_over_h:.4f}, and the difference is {run.difference_from_plain(at):.2g}.",
            )
    report.depends(
        "figure5-improves",
        "Figure 5",
        "The nonstandard denominator makes scheme 3 more accurate.",
        experiment(),
        quote="the accuracy of NSFD scheme 3 improves with the nonstandard derivative",
        note=error_note(at, CAPTIONED[5].plain, CAPTIONED[5]),
    )
    report.depends(
        "figure6-best",
        "Figure 6",
        "Of the runs in Figures 3 to 6, that of scheme 4 is the most accurate.",
        experiment(),
        quote="the NSFD scheme 4 produces the best approximation",
        note=error_note(at, *CAPTIONED.values()),
    )


@functools.cache
def converges(run: Run, model: Model) -> bool:
    solution = run.solve(model, np.array([float(_LATE)]))
    return not solution.failure and bool(abs(solution.y[:, -1] - endemic_point()).max() < _NEAR)


def _both_converge(run: Run, setting: Setting) -> bool:
    return all(converges(each._replace(h=h), model_of(setting)) for each in (run.plain, run) for h in (run.h, 0.01))


def _alike(run: Run, setting: Setting) -> bool:
    return run.difference_from_plain(setting) <= CLOSE


def _figure(report: Report, number: int, caption: str, first: Run, second: Run) -> None:
    panels = [panel(experiment().best, (first, second), span, title) for title, span in _PANELS.items()]
    report.figure(number, caption, *panels)
