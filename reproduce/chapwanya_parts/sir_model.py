"""The SIR model (38) itself: the table of its equilibria, and Theorem 4."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.equilibria.next_generation import next_generation
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import ZERO, Expr, substitute, total
from nsfd_core.schemes.published import Parameters
from reproduce.chapwanya_parts.sir import ENDEMIC, SETS
from reproduce.frame.numbers import rounds_to
from reproduce.frame.points import endemic_point, in_brackets, sorted_equilibria
from reproduce.frame.report import Report, slug
from reproduce.frame.tables import Cell
from reproduce.frame.theorems import decide, quasi_positivity

_DATA = "together with the following set of data"
_THEOREM_4 = {
    "1": "is a dynamical system on the following biologically feasible compact set",
    "2": "The basic reproduction number and the disease-free equilibrium of the model are",
    "3": "is globally asymptotically stable (GAS)",
    "4": "there exists a unique endemic equilibrium … which is locally asymptotically stable",
}
_R0 = {"R0 < 1": "0.333", "R0 > 1": "1.427"}
_DISEASE_FREE, _ENDEMIC = (1000, 0, 0), ("700.77", "170.97", "128.33")


def r0_formula(p: Parameters) -> Expr:
    """R0 as Theorem 4 gives it."""
    return p.a * p.K / ((1 + p.b * p.K) * (p.mu + p.gamma))


def endemic_formula(p: Parameters, R0: Expr | float) -> tuple[Expr, Expr, Expr]:
    """The endemic point as Theorem 4 gives it."""
    S, I = p.K / R0, p.mu * (1 + p.b * p.K) / p.a * (R0 - 1)
    return S, I, p.K - S - I


def equilibria_table(report: Report) -> None:
    rows: list[list[Cell]] = []
    for label, printed in _R0.items():
        model, points = SETS[label], sorted_equilibria(SETS[label])
        R0 = next_generation(model).r0
        statement = f"The set with {label} has R0 = {printed}."
        report.number(slug(f"section4 {label}"), "Section 4", statement, printed, R0, quote=_DATA)
        report.holds(
            slug(f"section4 equilibria {label}"),
            "Section 4",
            f"With {label} the equilibria are {_DISEASE_FREE} and {'one endemic point' if R0 > 1 else 'no other'}.",
            len(points) == 1 + (R0 > 1) and np.allclose(points[0], _DISEASE_FREE),
            note=f"Found: {', '.join(map(in_brackets, points))}.",
            quote=_DATA,
        )
        endemic = in_brackets(points[1], 9) if points[1:] else "none"
        rows.append([model.parameters["mu"], model.parameters["gamma"], R0, in_brackets(points[0]), endemic])
    header = ["μ", "γ", "R0", "disease-free", "endemic"]
    report.table("equilibria", "R0 and the equilibria of both sets, as computed.", header, rows)

    rounded = endemic_formula(Parameters(**ENDEMIC.parameters), float(_R0["R0 > 1"]))
    point, printed_point = endemic_point(ENDEMIC), np.array(_ENDEMIC, dtype=float)
    report.holds(
        "section4-endemic-point",
        "Section 4",
        f"The endemic point is ({', '.join(_ENDEMIC)}).",
        all(map(rounds_to, point, _ENDEMIC)),
        note=f"The right point is {in_brackets(point)}. With R0 rounded to {_R0['R0 > 1']}, Theorem 4 gives "
        f"{in_brackets(np.array(rounded, dtype=float), 5)}, which accounts for the printed S and I. The printed states "
        f"add up to {printed_point.sum():.2f}.",
        computed=abs(printed_point - point).max(),
        quote=_DATA,
    )


def extinction_claims(p: Parameters) -> list[Expr]:
    """Claims, for I > 0 and S ≤ K, that together give I′ < (μ + γ)(R0 − 1)I, so that I dies out if R0 ≤ 1."""
    margin = p.a * p.b * p.K * p.I / ((1 + p.b * p.K) * (1 + p.b * p.N))
    return [margin > 0, ENDEMIC.system.rhs[1] <= ((p.mu + p.gamma) * (r0_formula(p) - 1) - margin) * p.I]


def at(point: Sequence[Expr], *expressions: Expr) -> list[Expr]:
    """The expressions with (S, I, R) replaced by the `point`."""
    return substitute(expressions, dict(zip(ENDEMIC.system.y, point, strict=True)))


def theorem_4(report: Report) -> None:
    euler_step = StepMap(ENDEMIC, "euler")  # supplies the symbols; these claims concern the model, not a scheme
    p, y, rhs = euler_step.names, euler_step.y, ENDEMIC.system.rhs
    R0, N = r0_formula(p), total(y)

    def theorem(part: str, statement: str, claims: list[Expr], note: str, *given: Expr) -> None:
        status = decide(euler_step, claims, Region(free="all", given=given))
        report.theorem(f"theorem4-{part}", "Theorem 4", statement, status, note=note, quote=_THEOREM_4[part])

    theorem(
        "1",
        "(1) Solutions stay in the set where S, I, R ≥ 0 and S + I + R ≤ K.",
        [*quasi_positivity(euler_step), equal(total(rhs), p.mu * (p.K - N))],
        "No compartment decreases while it is empty, and N′ = μ(K − N), which is (39).",
    )
    free, growth = (p.K, ZERO, ZERO), derivative(rhs[1], p.I)
    theorem(
        "2",
        "(2) R0 = aK/((1 + bK)(μ + γ)), and the disease-free equilibrium is (K, 0, 0).",
        [equal(rate, ZERO) for rate in at(free, *rhs)] + [equal(at(free, growth)[0], (p.mu + p.gamma) * (R0 - 1))],
        "There all rates vanish and I grows at the rate (μ + γ)(R0 − 1), so the point is unstable for R0 > 1.",
    )
    theorem(
        "3",
        "(3) If R0 ≤ 1, the disease-free equilibrium is globally asymptotically stable.",
        extinction_claims(p),
        "For I > 0 and S ≤ K, I′ < (μ + γ)(R0 − 1)I. So I falls to 0, and then R → 0 and S → K.",
        p.I > 0,
        p.S <= p.K,
    )
    endemic = endemic_formula(p, R0)
    # Every solution tends to the plane N = K, so the Jacobian of (S, I) within that plane decides stability.
    plane = substitute(rhs[:2], {p.R: p.K - p.S - p.I})
    A, B, C, D = at(endemic, *(derivative(rate, state) for rate in plane for state in y[:2]))
    theorem(
        "4",
        "(4) If R0 > 1, the point given is the one endemic equilibrium, and is locally asymptotically stable.",
        [equal(rate, ZERO) for rate in at(endemic, *rhs)]
        + [equal(plane[1], (p.mu + p.gamma) * (p.S / endemic[0] - 1) * p.I)]
        + [equal(A + D, -p.mu * R0), equal(A * D - B * C, p.mu * (p.mu + p.gamma) * (R0 - 1))],
        "All rates vanish there. Equilibria have N = K, where I′ = 0 with I > 0 forces S = K/R0. In that plane the "
        "Jacobian has the trace −μR0 and the determinant μ(μ + γ)(R0 − 1); across it the eigenvalue is −μ.",
    )
