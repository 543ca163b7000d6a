"""The first integrals of a model with delays or fractional orders, and an ODE with the same equilibria.

Suppose that w·f = 0 at every constant state. In an ODE, the total w·y is then conserved. With delays, w·f is a sum of
terms g(t - tau) - g(t), and the conserved quantity is w·y plus the integral of each g over its delay. With Caputo
derivatives of several orders, the sum of w_i I^(1 - alpha_i) (y_i - y_i(0)) is 0, where I is the fractional integral.
The terms of lowest order outgrow the others, so in a solution that converges, their part of the total returns to its
initial value.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.analysis.equilibria.autonomous import as_autonomous, with_system
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import TIME, ZERO, Expr, const, dependence_on, substitute, symbols_in, total
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.model.algebra.shared_sums import expand_rhs
from nsfd_core.model.algebra.terms import Expander, Terms, combine, to_expr
from nsfd_core.model.invariants.dependences import add_to
from nsfd_core.model.invariants.linear import Weights, conserved_totals, sum_text, weighted_sum
from nsfd_core.model.memory.without_memory import Separated, finite_stages, without_memory
from nsfd_core.model.model import Model


class FirstIntegral(NamedTuple):
    """A conserved quantity that belongs to the total with these `weights`.

    At an equilibrium, `value` equals the weighted sum of the `lowest_order` states, plus each delay times its entry in
    `integrands`. If `value` was found by quadrature, `inlined` holds the parameters that it contains only as numbers.
    """

    weights: Weights
    lowest_order: Weights
    integrands: dict[Expr, Expr]
    value: Expr
    inlined: frozenset[Expr] = frozenset()

    @property
    def is_linear(self) -> bool:
        return not self.integrands and self.lowest_order == self.weights

    def at_equilibrium(self, y: tuple[Expr, ...]) -> Expr:
        """The conserved quantity at a constant state `y`."""
        integrands = total(delay * rate for delay, rate in self.integrands.items())
        return to_expr(Expander(y)(weighted_sum(self.lowest_order, y) + integrands))


def initial_formulas(model: Model) -> list[Expr]:
    """The initial values as expressions, in terms of the parameters where the model gives them so."""
    return [model.starts.get(i, const(x)) for i, x in enumerate(model.y0)]


@functools.lru_cache(maxsize=64)
def first_integrals(model: Model, varied: Expr | None = None) -> dict[int, FirstIntegral]:
    """The first integrals, each keyed by a state that occurs in no other.

    They hold at the model's parameter values, and for every value of the `varied` parameter.
    """
    model = as_autonomous(model).model
    system, initial = model.system, initial_formulas(model)
    values = {name: x for name, x in model.bindings.items() if name is not varied}
    orders = model.values_of(system.memory.orders or [ZERO] * len(initial))
    plain, infected = fold_constants(without_memory(system).rhs, values), set(system.infected)
    rows: dict[int, Weights] = {}
    for row in map(dict, conserved_totals(expand_rhs(plain, system.y)[0])):
        for i in row.keys() & rows.keys():
            add_to(row, rows[i], -row[i])
        pivot = min(row, key=lambda i: (orders[i], i in infected, -abs(model.y0[i]), i))
        row = {i: Fraction(w) / row[pivot] for i, w in row.items()}
        for other in (other for other in rows.values() if pivot in other):
            add_to(other, row, -other[pivot])
        rows[pivot] = row
    found = {}
    for pivot, weights in rows.items():
        lowest = {i: w for i, w in weights.items() if orders[i] == orders[pivot]}
        integral = FirstIntegral(weights, lowest, _integrands(model, weights, values), weighted_sum(lowest, initial))
        found[pivot] = _with_history(model, integral) if integral.integrands else integral
    return found


def _integrands(model: Model, weights: Weights, values: dict[Expr, float]) -> dict[Expr, Expr]:
    """For each delay, the function g whose integral over that delay belongs to the conserved quantity."""
    system, (rhs, delays, delayed) = model.system, Separated.of(model.system)
    if not delays:
        return {}
    expand, n = Expander(), len(system.y)
    lag_of = dict.fromkeys(system.y, -1) | {name: v // n for v, name in enumerate(delayed)}
    varies, parts = dependence_on(lag_of), dict[frozenset[int], Terms]()
    for product, number in combine((w, expand(rhs[i])) for i, w in weights.items()).items():
        indices = frozenset(lag_of[name] for name in symbols_in(*product.split(varies)[0].factors) if name in lag_of)
        parts.setdefault(indices, {})[product] = number
    integrands = {}
    for indices, terms in parts.items():
        if max(indices, default=-1) >= 0 and expand(*fold_constants([to_expr(terms)], values)):
            if len(indices) > 1:
                raise InputError(
                    f"the change in {quoted(sum_text(weights, system.states))} is 0 at every constant state, and has "
                    "a term that reads the states at two times. Which equilibria the solution can reach is then not "
                    "known. The analysis of such a model with delays is not supported."
                )
            now = dict(zip(delayed, system.y * len(delays), strict=True))
            integrands[delays[min(indices)]] = substitute([to_expr(terms)], now)[0]
    return integrands


def _with_history(model: Model, found: FirstIntegral) -> FirstIntegral:
    """Add the integrals over the model's history to the value of `found`."""
    system = model.system
    before = {system.y[i]: system.memory.history.get(i, x) for i, x in enumerate(initial_formulas(model))}
    rates = dict(zip(found.integrands, substitute(found.integrands.values(), before), strict=True))
    if TIME not in symbols_in(*rates.values()):
        return found._replace(value=found.value + total(delay * rate for delay, rate in rates.items()))
    from scipy.integrate import quad

    parts = model.values_of([found.value])
    for delay, rate in zip(model.values_of(rates), fold_constants(rates.values(), model.bindings), strict=True):
        function = as_function([rate], [TIME])
        parts.append(quad(lambda t, f=function: f([t])[0], -delay, 0, (), 1, 0, 1e-12, 500)[0])
    value = float(f"{sum(parts):.12g}") if abs(sum(parts)) > 1e-9 * sum(map(abs, parts)) else 0
    return found._replace(value=const(value), inlined=frozenset(symbols_in(found.value, *rates, *rates.values())))


@functools.lru_cache(maxsize=64)
def _equivalent_ode(model: Model, varied: Expr | None) -> Model:
    autonomous, found = as_autonomous(model).model, first_integrals(model, varied)
    system = without_memory(autonomous.system)
    if not all(integral.is_linear for integral in found.values()):
        rhs = list(system.rhs)
        for i, integral in found.items():  # equation i follows from the others, so the first integral replaces it
            rhs[i] = integral.value - integral.at_equilibrium(system.y)
        changed = functools.partial(dataclasses.replace, system, rhs=tuple(rhs), written_flows=None, transport=())
        system = autonomous.system.cached(("equivalent ODE", *rhs), changed)
    return with_system(autonomous, system)


def equivalent_ode(model: Model, varied: Expr | None = None) -> Model:
    """An autonomous ODE model with the same equilibria for these initial values. Their stability may differ."""
    return _equivalent_ode(model, varied) if model.system.has_memory else as_autonomous(model).model


def memory_notes(model: Model) -> Iterator[str]:
    """Notes for the report on the extra conditions that delays or fractional orders put on an equilibrium."""
    system = model.system
    integrals = [integral for integral in first_integrals(model).values() if not integral.is_linear]
    values = [float(value) for value in model.values_of(integral.value for integral in integrals)]
    sums = (f"{to_text(i.at_equilibrium(system.y))} = {x:.10g}" for i, x in zip(integrals, values, strict=True))
    if integrals and system.memory.orders:
        yield (
            "A total of states with different orders is not conserved. If a solution converges, the part of the total "
            f"with the lowest order returns to its initial value, so the equilibria listed have {listing(sums, 4)}."
        )
    elif integrals:
        yield (
            "The model conserves sums of states and of integrals over the past, whose values are fixed by the initial "
            f"values and the history. So the equilibria listed have {listing(sums, 4)}."
        )
    in_transit, tolerance = [{transit.state} for transit in finite_stages(system)], 1e-12 * max(map(abs, model.y0))
    for integral, value in zip(integrals, values, strict=True):
        if integral.integrands and integral.weights.keys() in in_transit and abs(value) > tolerance:
            name = system.states[min(integral.weights)]
            yield (
                f"{name} starts {abs(value):.6g} {'above' if value > 0 else 'below'} the amount that the history "
                "implies, and that difference never decays. If this is not intended, change "
                f"the initial value of {name} or the [history]."
            )
