"""Section 5: whether the schemes "preserve essential properties", by the library's audit."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from nsfd_core.analysis.audit.conservation import conservation
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.elementary import stability, stability_changes
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.equilibria.stability import stability as stability_of_model
from nsfd_core.analysis.stepmap import StepMap
from reproduce.frame.claims import Claim
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell
from reproduce.gonzalez_parra_parts.models import endemic_point
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, STARTS, WHOOPING_COUGH

LARGE = 0.01  # the paper's large step
_ALLOWED = Region(h=(0, 1), level=1)  # condition (b) of its Section 3, and eq. (5)
_PROPERTIES = {
    "positivity": (positivity, "keeps S, I and R from turning negative"),
    "conservation": (conservation, "keeps S + I + R = 1"),
    "fixed-points": (fixed_points, "has the model's equilibria, and no others"),
    "stability": (stability, "keeps the stability of each equilibrium"),
}


def essential_properties(report: Report) -> dict[str, Claim]:
    report.text(
        'The paper concludes that its schemes "preserve essential properties". Each is audited on whooping cough with '
        "Table 1's parameters, from every state with S + I + R = 1. The paper allows any denominator below 1, and a "
        "step of this model depends on h through φ alone; so below, h stands for φ and is at most 1."
    )
    claims = []
    for name, (check, keeps) in _PROPERTIES.items():
        for method in MATRIX_SCHEMES:
            statement = f"{NAMES[method].capitalize()} {keeps}, for every φ below 1."
            finding = check(_step(method), _ALLOWED)
            if check is positivity and finding.status == "fails":
                finding = dataclasses.replace(finding, summary=_at_the_peak(method))
            claims.append(_claim(report, f"{method}-{name}", "Section 5", statement, finding))
    return {claim.id: claim for claim in claims}


def first_order(report: Report) -> None:
    for method, equation in zip(MATRIX_SCHEMES, (12, 14, 16, 18), strict=True):
        step = StepMap(WHOOPING_COUGH, method, denominator="h*exprel(-h)")
        statement = f"{NAMES[method].capitalize()}, with λ = 1, is consistent with the model."
        _claim(report, f"{method}-consistency", f"Equation {equation}", statement, consistency(step))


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
    for method in MATRIX_SCHEMES:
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
    report.holds(
        "frequency",
        "Section 5",
        "At large steps the schemes do not reproduce the frequency of the waves exactly.",
        all(abs(gap) > 1e-9 for gap in gaps),
        note=f"At h = {LARGE:g} the periods of schemes 1 to 4 near the endemic point are off by "
        f"{', '.join(f'{gap:+.2%}' for gap in gaps)}.",
    )


def _at_the_peak(method: str) -> str:
    """One step that serves for all four schemes. The witness that a search ends on can turn on rounding."""
    state, h = (0.01, 0.99, 0), 0.005
    return f"At the paper's own h = {h:g}, one step from {state} gives S = {_step(method)(state, h)[0]:.6g}."


def _step(method: str) -> StepMap:
    return StepMap(WHOOPING_COUGH, method)


def _claim(report: Report, id: str, source: str, statement: str, finding: Finding) -> Claim:
    return report.theorem(id, source, statement, finding.status, note=finding.summary)
