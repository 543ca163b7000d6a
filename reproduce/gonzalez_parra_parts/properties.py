"""Section 5: whether the schemes "preserve essential properties", by the library's audit."""

from __future__ import annotations

import math

import numpy as np

from nsfd_core.analysis.audit.conservation import conservation
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.elementary import stability, stability_changes
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.equilibria.stability import stability as stability_of_model
from nsfd_core.analysis.stepmap import StepMap
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, Run
from reproduce.gonzalez_parra_parts.settings import COUGH_SETTINGS, STARTS, WHOOPING_COUGH, model_of

LARGE, USUAL = 0.01, 0.005  # the paper's large step, and that of its Figures 4 to 6
_USED = Region(h=(0, LARGE), total=1)  # the steps that the paper uses, with S + I + R = 1 as in eq. (5)
_ALLOWED = Region(h=(0, 1), total=1)  # the values of φ that condition (b) of the paper's Section 3 allows
_EXTREME = (0.01, 0.99, 0)  # an (S, I, R) from which one step makes S negative in all four schemes
_SHIFT = 0.01  # the epidemic's waves count as shifted if their period changes by more than this fraction
_ANSWERS = {"proved": "yes, proved", "no-counterexample": "no counterexample found", "fails": "no"}


def equilibria(report: Report) -> None:
    for method in MATRIX_SCHEMES:
        report.theorem(
            f"{method}-fixed-points",
            "Section 5",
            f"On whooping cough, the fixed points of {NAMES[method]} are just the model's equilibria, at steps up to "
            f"h = {LARGE:g}.",
            fixed_points(_step(method), _USED).status,
            quote="preserve essential properties of the continuous epidemic models",
            assuming="that the equilibria, which Section 4.1 asks a solution to reach, are among the properties meant",
        )


def unclaimed(report: Report) -> None:
    """Compare the schemes on positivity, conservation and stability at every step. The paper claims none of these."""
    rows: list[list[Cell]] = []
    for method in MATRIX_SCHEMES:
        runs = [Run(method, USUAL).on(model_of(setting)) for setting in COUGH_SETTINGS]
        positive = sum(not run.failure and run.y.min() >= 0 for run in runs)
        lowest = Run(method, USUAL).on(STARTS["start A"]).y.sum(axis=0).min()
        conserved, stable = conservation(_step(method), _USED).status, stability(_step(method), _ALLOWED).status
        after = _step(method)(_EXTREME, USUAL)[0]
        rows.append([NAMES[method], f"{positive} of {len(runs)}", after, _ANSWERS[conserved], lowest, _ANSWERS[stable]])
    header = ["scheme", "starts that stay positive", f"S one step from {_EXTREME}", "keeps S + I + R = 1"]
    header += ["least total from start A", "elementary stable for φ < 1"]
    report.table("properties", f"Whooping cough with Table 1's rates. The runs have h = {USUAL:g}.", header, rows, 3)
    report.comparison(
        "positivity",
        "Section 3",
        'The paper says that solutions "need to be positive", as an aim and with no theorem. The second and third '
        "columns show that it is met from most of our starts, and not from every state.",
    )
    report.comparison(
        "total",
        "Equation 5",
        "The paper states S + I + R = 1 of the model, and not of the schemes. The fourth column audits it from every "
        f"such state, at steps up to h = {LARGE:g}. Any population that a step loses is restored only by births.",
    )
    report.comparison(
        "stability",
        "Section 5",
        "The paper claims convergence at its own steps, and not stability at every step. The last column audits "
        "whether each equilibrium is stable just when it is in the model.",
    )


def first_order(report: Report) -> None:
    for method, equation in zip(MATRIX_SCHEMES, (12, 14, 16, 18), strict=True):
        found = consistency(StepMap(WHOOPING_COUGH, method, denominator="h*exprel(-h)"))
        report.theorem(
            f"{method}-consistency",
            "Equation 10",
            f"{NAMES[method].capitalize()}, which is ({equation}), with λ = 1, is consistent with the model.",
            found.status,
            quote="a generalized forward scheme of first order",
            note=found.summary,
        )


def single_steps(report: Report) -> None:
    rows: list[list[Cell]] = [
        [start[-1], phi, NAMES[method], *state.tolist(), float(state.sum())]
        for start, phi in (("start A", LARGE), ("start B", LARGE), ("start B", 0.05))
        for method in MATRIX_SCHEMES
        for state in [_step(method)(STARTS[start].y0, phi)]
    ]
    caption = "Single steps of whooping cough, which show a lost total or a negative S."
    report.table("single-steps", caption, ["start", "φ", "scheme", "S", "I", "R", "S + I + R"], rows)


def frequency(report: Report) -> None:
    point = endemic_point().tolist()
    right = 2 * math.pi / abs(stability_of_model(WHOOPING_COUGH, point).eigenvalues.imag).max()
    rows: list[list[Cell]] = []
    period_errors = []
    for method in (*MATRIX_SCHEMES, "rk4"):
        step = _step(method)
        period = 2 * math.pi * LARGE / abs(np.angle(np.linalg.eigvals(step.jacobian(point, LARGE)))).max()
        changes = stability_changes(step, point, h=(1e-6, 1))
        period_errors.append(period / right - 1)
        rows.append([NAMES[method], period, step.spectral_radius(point, LARGE), changes[0] if changes else "none"])
    report.table(
        "endemic-point",
        f"Each scheme near the endemic point of whooping cough, where the model's waves have a period of {right:.6g}.",
        ["scheme", f"period at h = {LARGE:g}", f"spectral radius at h = {LARGE:g}", "first unstable φ below 1"],
        rows,
        digits=6,
    )
    *shifts, of_rk4 = period_errors
    report.holds(
        "frequency",
        "Section 5",
        f"At h = {LARGE:g} some of the schemes shift the period of the waves.",
        max(map(abs, shifts)) > _SHIFT,
        quote="the frequency of the true solution is not reproduced exactly when large time step sizes are used with "
        "some matrix NSFD schemes",
        threshold=f"a shift of more than {_SHIFT:.0%}",
        rival=("RK4 at that step", abs(of_rk4) > _SHIFT),
        note="Near the endemic point the periods of schemes 1 to 4 are off by "
        f"{', '.join(f'{shift:+.2%}' for shift in shifts)}.",
    )


def _step(method: str) -> StepMap:
    return StepMap(WHOOPING_COUGH, method)
