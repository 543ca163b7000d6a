"""Section 4.2: Figures 7 to 11, as one experiment."""

from __future__ import annotations

import functools

from reproduce.frame.experiments import Experiment, Setting
from reproduce.frame.report import Report
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, UNBOUNDED, Run, beats, close, error_note, fail, panel
from reproduce.gonzalez_parra_parts.settings import RSV_SETTINGS, SHORT_HORIZON, THRESHOLD_TEXT, in_each_measure

RUNS = {
    7: [Run(method, 0.0001) for method in ("euler", *MATRIX_SCHEMES[1:])],
    8: [Run("euler", 0.001), Run("matrix-2", 0.001)],
    9: [Run("euler", 0.002), Run("matrix-2", 0.01)],
    10: [Run("matrix-3", 0.001), Run("matrix-4", 0.001)],
    11: [Run("euler", 0.005), Run("matrix-1", 0.005, 100)],
}
_CAPTIONS = {
    7: "Euler and scheme 4 at h = 0.0001.",
    8: "Euler and scheme 2 at h = 0.001.",
    9: "Euler at h = 0.002, and scheme 2 at h = 0.01. Scheme 2 blows up in the first wave. Euler's failure is "
    "mild: it overshoots that wave, and then follows the solution.",
    10: "Schemes 3 and 4 at h = 0.001. Both lose part of the population in the first wave, and stay too low.",
    11: "Euler, and scheme 1 with λ = 100, at h = 0.005. Euler blows up in the first wave, and scheme 1 does not.",
}
_EULER, _SECOND = RUNS[9]
_LARGER_STEPS = (0.002, 0.005, 0.01)  # the paper's step sizes above the h = 0.001 of Figure 8
_PAIRS = [(_SECOND._replace(h=h), _EULER._replace(h=h)) for h in _LARGER_STEPS]
_FIRST_WAVE, _SEASONS = (0, 0.05), (0.25, SHORT_HORIZON)  # years


@functools.cache
def experiment() -> Experiment:
    tests = {
        "figure7-similar": close(*RUNS[7]),
        "figure8-agree": close(*RUNS[8]),
        "figure9-euler-fails": fail(_EULER),
        "figure9-scheme-2-fails": fail(_SECOND),
        "figure9-scheme-2-better": _second_is_better,
        "figure10-fail": fail(*RUNS[10]),
        "figure11-improves": beats(RUNS[11][1], RUNS[11][0]),
    }
    return Experiment("Figures 7 to 11", in_each_measure(RSV_SETTINGS), tests, varied=["b0"], margin=_margin)


def thresholds(setting: Setting) -> tuple[float, float]:
    """The greatest error of the runs that the paper accepts, and the least of those that it says fail."""
    accepted, failed = ([run.error_at(setting) for run in RUNS[n] + RUNS[n + 1]] for n in (7, 9))
    return max(accepted), min(failed)


def _margin(setting: Setting) -> float:
    accepted, failed = thresholds(setting)
    return failed / accepted


def _second_is_better(setting: Setting) -> bool:
    """Whether scheme 2 beats Euler at each of _LARGER_STEPS. A step at which both blow up is not counted."""
    errors = [[run.error_at(setting) for run in pair] for pair in _PAIRS]
    wins = [second < euler for second, euler in errors if min(second, euler) < UNBOUNDED]
    return bool(wins) and all(wins)


def figures(report: Report) -> None:
    for number, (first, *_, last) in RUNS.items():
        early = panel(experiment().best, (first, last), _FIRST_WAVE, "the first wave", ylim=(0, 1.4))
        late = panel(experiment().best, (first, last), _SEASONS, "the seasons that follow", ylim=(0.028, 0.053))
        report.figure(number, _CAPTIONS[number], early, late)


def claims(report: Report) -> None:
    at = experiment().best
    rival = f"Euler at h = {_EULER.h:g}", close(_EULER)(at)
    report.depends(
        "figure7-similar",
        "Figure 7",
        "At h = 0.0001 all the schemes give similar solutions.",
        experiment(),
        quote="these results show that they are similar for a time step size h = 0.0001",
        threshold=THRESHOLD_TEXT,
        rival=rival,
        note=error_note(at, *RUNS[7]),
    )
    report.depends(
        "figure8-agree",
        "Figure 8",
        "At h = 0.001 Euler and scheme 2 agree closely with the solution.",
        experiment(),
        quote="an excellent agreement exists between the solution, the Euler scheme and the NSFD scheme 2",
        threshold=THRESHOLD_TEXT,
        rival=rival,
        note=error_note(at, *RUNS[8]),
    )
    for id, name, run in (("figure9-euler-fails", "Euler", _EULER), ("figure9-scheme-2-fails", "scheme 2", _SECOND)):
        report.depends(
            id,
            "Figure 9",
            f"At h = {run.h:g} {name} does not follow the solution.",
            experiment(),
            quote="these schemes fails when the time step size is increased to h = 0.002 for the Euler scheme and "
            "h = 0.01",
            threshold=THRESHOLD_TEXT,
            note=error_note(at, run),
        )
    report.depends(
        "figure9-scheme-2-better",
        "Figure 9",
        "At h = 0.002, 0.005 and 0.01, scheme 2 is more accurate than Euler, unless both blow up.",
        experiment(),
        quote="NSFD scheme 2 achieves better results for larger time step sizes than Euler scheme",
        note=error_note(at, *(run for pair in _PAIRS for run in pair)),
    )
    report.depends(
        "figure10-fail",
        "Figure 10",
        "Already at h = 0.001 schemes 3 and 4 do not follow the solution.",
        experiment(),
        quote="these schemes fail with smaller time step sizes as it can be seen in Fig. 10",
        threshold=THRESHOLD_TEXT,
        note=f'The text says "schemes 2 and 3", and we follow the caption. {error_note(at, *RUNS[10])}',
    )
    report.depends(
        "figure11-improves",
        "Figure 11",
        "The denominator (9) with λ = 100 makes Euler more accurate.",
        experiment(),
        quote="the nonstandard Euler scheme (12) improves … the accuracy of the traditional Euler scheme",
        note=f"{error_note(at, *RUNS[11])} The denominator multiplies every rate by "
        f"φ/h = {RUNS[11][1].phi_over_h:.3f}, which offsets Euler's overshoot in a steep wave.",
    )
