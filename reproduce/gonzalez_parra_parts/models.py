"""Sections 2 and 3: the two models, their parameters, the denominator and the paper's reference."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from types import SimpleNamespace

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model
from nsfd_core.analysis.equilibria.next_generation import r0
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, exp, substitute, symbol, total
from nsfd_core.expr.numeric import Array, evaluate
from reproduce.frame.experiments import Experiment
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell
from reproduce.frame.theorems import for_positive_symbols
from reproduce.gonzalez_parra_parts.runs import PAPER_REFERENCE, grid
from reproduce.gonzalez_parra_parts.settings import REGIONS, RSV, RSV_NAMED, STARTS, WHOOPING_COUGH, model_of

_REFERENCE_ERROR = 1e-6


def tables_1_and_2(report: Report) -> None:
    rates = [WHOOPING_COUGH.parameters[name] for name in ("beta", "mu", "nu")]
    report.table(1, "The rates for whooping cough, per year.", ["Nβ", "μ", "ν"], [rates])
    names = ("b0", "b1", "phase", "mu", "nu", "gamma")
    rows: list[list[Cell]] = [
        [region, *(model.parameters[name] for name in names)] for region, model in REGIONS.items()
    ]
    header = ["region", "b0", "b1", "phase", "μ", "ν", "γ"]
    report.table(2, "The parameters for RSV, with rates per year.", header, rows)


def matrix_form(report: Report) -> None:
    for number, name, model in ((3, "whooping cough", WHOOPING_COUGH), (7, "RSV", RSV)):
        v, z = _names(model), model.system.y
        gamma = getattr(v, "gamma", ZERO)
        A = [[0, -v.beta, 0], [v.beta, 0, 0], [0, 0, 0]]
        B = [[-v.mu, 0, gamma], [0, -v.mu - v.nu, 0], [0, v.nu, -v.mu - gamma]]
        c = [v.mu, 0, 0]
        rhs = [total((z[i] * A[i][j] + B[i][j]) * z[j] for j in range(3)) + c[i] for i in range(3)]
        quote = (
            "can be written in the following general matrix form" if number == 7 else "in the general matrix form (3)"
        )
        statement = f"With the matrices printed, diag(z)Az + Bz + c is the {name} model."
        status = _all_equal(rhs, model.system.rhs)
        report.theorem(f"equation{number}", f"Equation {number}", statement, status, quote=quote)


def equation_5(report: Report) -> None:
    changes = []
    for model in (WHOOPING_COUGH, RSV):
        S, I, R = model.system.y
        changes += substitute([total(model.system.rhs)], {R: 1 - S - I})
    quote = "the population is assumed constant and have been normalized to unit"
    status = _all_equal(changes, [ZERO, ZERO])
    report.theorem("equation5", "Equation 5", "In both models S + I + R stays at 1.", status, quote=quote)


def steady_states(report: Report) -> None:
    system = WHOOPING_COUGH.system
    ratio, endemic = _printed_equilibrium()
    rates = []
    for point in ((ONE, ZERO, ZERO), endemic):
        rates += substitute(system.rhs, dict(zip(system.y, point, strict=True)))
    statement = "The equilibria of whooping cough include (1, 0, 0) and the printed endemic point."
    note = f"With Table 1 the endemic point is ({', '.join(f'{x:.10f}' for x in endemic_point())})."
    quote = "the steady state of (4) is given by the following points"
    status = _all_equal(rates, [ZERO] * len(rates))
    report.theorem("steady-states", "Section 2", statement, status, quote=quote, note=note)
    printed, found = float(evaluate([ratio], WHOOPING_COUGH.bindings)[0]), r0(WHOOPING_COUGH)
    report.holds(
        "r0",
        "Section 2",
        "R0 = Nβ/(μ + ν), and it is above 1.",
        found is not None and found > 1 and abs(found - printed) < 1e-12 * printed,
        note="The formula is compared with the spectral radius of the next-generation matrix.",
        computed=printed,
        quote="is the basic reproductive number associated with the model",
    )


def equation_9(report: Report) -> None:
    rates = ONE, 1 + symbol("excess")
    phis = [(1 - exp(-rate * H)) / rate for rate in rates]
    report.theorem(
        "equation9",
        "Equation 9",
        "The denominator (1 − exp(−λh))/λ lies between 0 and 1 for every h > 0.",
        for_positive_symbols([claim for phi in phis for claim in (phi > 0, phi < 1)]),
        assuming="λ ≥ 1, as in all the paper's runs",
        note="It tends to 1/λ as h grows, so a smaller λ will not do.",
        quote="called denominator function that satisfies the following properties",
    )


def the_reference(report: Report, experiments: Iterable[Experiment]) -> None:
    times = grid(0.025)
    models = STARTS | {name: RSV_NAMED[name] for name in ("Gambia from start C", "Valencia from start A")}
    models |= {f"the setting of {each.name}": model_of(each.best) for each in experiments}
    errors = {name: peak_error(PAPER_REFERENCE.solve(m, times).y, reference(m, times)) for name, m in models.items()}
    report.depends(
        "reference",
        "Section 4",
        "RK4 at h = 0.0001 can stand for the true solution.",
        {name: error < _REFERENCE_ERROR for name, error in errors.items()},
        quote="as the true solution the computational expensive 4-th order Runge-Kutta scheme",
        threshold=f"each state within {_REFERENCE_ERROR:g} of its peak from SciPy's LSODA, which RK45 checks",
        note="So it is the reference in our searches too, where it must agree with RK4 at h = 0.00025.",
    )


@functools.cache
def endemic_point() -> Array:
    return np.array(evaluate(_printed_equilibrium()[1], WHOOPING_COUGH.bindings), dtype=float)


def _printed_equilibrium() -> tuple[Expr, list[Expr]]:
    v = _names(WHOOPING_COUGH)
    R0 = v.beta / (v.mu + v.nu)
    return R0, [1 / R0, v.mu / (v.mu + v.nu) * (1 - 1 / R0), v.nu / (v.mu + v.nu) * (1 - 1 / R0)]


def _names(model: Model) -> SimpleNamespace:
    return SimpleNamespace(**model.system.scope)


def _all_equal(left: Sequence[Expr], right: Sequence[Expr]) -> str:
    """The status of the claim that `left` equals `right`, term by term, for all positive values of the symbols."""
    return for_positive_symbols([equal(a, b) for a, b in zip(left, right, strict=True)])
