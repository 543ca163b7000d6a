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
from reproduce.frame.status import in_words
from reproduce.frame.tables import Cell
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import COUGH_MODELS, MATRIX_SCHEMES, NAMES, STARTS, WHOOPING_COUGH, Run

LARGE, USUAL = 0.01, 0.005  # the paper's large step, and that of its Figures 4 to 6
_USED = Region(h=(0, LARGE), level=1)  # eq. (5)
_ALLOWED = Region(h=(0, 1), level=1)  # condition (b) of its Section 3
_PRESERVE = "preserve essential properties of the continuous epidemic models"
_POSITIVE = "The approximated solution of the variables representing the subpopulations … need to be positive"
_EXTREME = (0.01, 0.99, 0)  # one step from it turns S negative in all four schemes
_SHIFT = 0.01  # of the period


def essential_properties(report: Report) -> None:
    report.text(
        'The paper concludes that its schemes "preserve essential properties" of the models, and does not list them. '
        "Section 3 gives positivity as an aim, with no theorem and no range of starts. The total (5) and the "
        "equilibria are our choice, from what Section 2 says of the models. These two are audited on whooping cough "
        f"with Table 1's parameters, from every state with S + I + R = 1, at steps up to the paper's own h = {LARGE:g}."
    )
    for method in MATRIX_SCHEMES:
        _stays_positive(report, method)
    properties = {
        "conservation": (conservation, "keeps S + I + R = 1", "the total (5) is", _loses_total),
        "fixed-points": (fixed_points, "has the model's equilibria, and no others", "the equilibria are", None),
    }
    for name, (check, keeps, meant, witness) in properties.items():
        for method in MATRIX_SCHEMES:
            found = check(_step(method), _USED)
            report.theorem(
                f"{method}-{name}",
                "Section 5",
                f"{NAMES[method].capitalize()} {keeps}, at steps up to h = {LARGE:g}.",
                found.status,
                quote=_PRESERVE,
                assuming=f"that {meant} among the properties meant",
                note=witness(method) if witness and found.status == "fails" else found.summary,
            )


def stability_beyond(report: Report) -> None:
    """The paper claims convergence at its own steps, and not stability at every step."""
    first, *others = ((method, stability(_step(method), _ALLOWED)) for method in MATRIX_SCHEMES)
    text = f"The paper does not say that scheme 1 is stable at every step. {first[1].summary}"
    report.note("matrix-1-stability", "Section 5", text)
    for method, found in others:
        text = f"{NAMES[method].capitalize()}, for every φ below 1: {found.summary} {in_words(found.status)}"
        report.comparison(f"{method}-stability", "Section 5", text)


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
    caption = "One step of whooping cough: the total, and the sign of S."
    report.table("single-steps", caption, ["start", "φ", "scheme", "S", "I", "R", "S + I + R"], rows)


def frequency(report: Report) -> None:
    point = endemic_point().tolist()
    right = 2 * math.pi / abs(stability_of_model(WHOOPING_COUGH, point).eigenvalues.imag).max()
    rows: list[list[Cell]] = []
    gaps = []
    for method in (*MATRIX_SCHEMES, "rk4"):
        step = _step(method)
        period = 2 * math.pi * LARGE / abs(np.angle(np.linalg.eigvals(step.jacobian(point, LARGE)))).max()
        changes = stability_changes(step, point, h=(1e-6, 1))
        gaps.append(period / right - 1)
        rows.append([NAMES[method], period, step.spectral_radius(point, LARGE), changes[0] if changes else "none"])
    report.table(
        "endemic-point",
        f"Each scheme near the endemic point of whooping cough, where the model's waves have a period of {right:.6g}.",
        ["scheme", f"period at h = {LARGE:g}", f"spectral radius at h = {LARGE:g}", "least unstable φ below 1"],
        rows,
        digits=6,
    )
    *shifts, of_rk4 = gaps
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
        f"{', '.join(f'{gap:+.2%}' for gap in shifts)}.",
    )


def _stays_positive(report: Report, method: str) -> None:
    runs = {name: Run(method, USUAL).on(model) for name, model in COUGH_MODELS.items()}
    positive = {name: not run.failure and bool(run.y.min() >= 0) for name, run in runs.items()}
    after = _step(method)(_EXTREME, USUAL)
    report.depends(
        f"{method}-positivity",
        "Section 3",
        f"{NAMES[method].capitalize()} keeps S, I and R from turning negative, at the paper's h = {USUAL:g}.",
        positive | {f"the extreme state {_EXTREME}": after.min() >= 0},
        quote=_POSITIVE,
        note=f"It stays positive from {sum(positive.values())} of our {len(runs)} starts. The last setting is an "
        f"extreme state of ours, {_EXTREME}, from which one step gives S = {after[0]:.6g}. The paper states an aim, "
        "and does not say that it is met from every start.",
    )


def _loses_total(method: str) -> str:
    lows = {name: Run(method, USUAL).on(model).y.sum(axis=0).min() for name, model in STARTS.items()}
    return (
        f"At the paper's own h = {USUAL:g}, the total falls from 1 to "
        f"{' and '.join(f'{low:.3g} from {name}' for name, low in lows.items())}, and comes back only by births. "
        "The paper states (5) of the model, and does not say that the schemes keep it."
    )


def _step(method: str) -> StepMap:
    return StepMap(WHOOPING_COUGH, method)
