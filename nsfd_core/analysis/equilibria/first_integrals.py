"""What a model with memory conserves, and the ordinary equations whose zeros are its equilibria.

Let w·f = 0 at every constant state. Without memory the total w·y is then conserved. With delays, w·f is a sum of terms
g(t - tau) - g(t), and what is conserved is w·y plus the integral of each g over its delay. With Caputo derivatives of
several orders, the sum of w_i I^(1 - alpha_i) (y_i - y_i(0)) is 0. Its terms of the lowest order outgrow the others, so
in a solution that converges, their part of the total returns to where it started.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.analysis.equilibria.frozen_model import steady, with_system
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import TIME, ZERO, Expr, const, substitute, symbols_in, total, variation
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.expr.settling import put_in
from nsfd_core.model.algebra.shared_sums import expand_sides
from nsfd_core.model.algebra.terms import Expander, Terms, combine, to_expr
from nsfd_core.model.invariants.dependences import add_to
from nsfd_core.model.invariants.linear import Weights, conserved_totals, sum_text, weighted_sum
from nsfd_core.model.memory.without_memory import Separated, transits, without_memory
from nsfd_core.model.model import Model


class FirstIntegral(NamedTuple):
    """At an equilibrium, the sum of the `lasting` states and of each delay times its `stored` rate is `value`."""

    weights: Weights
    lasting: Weights
    stored: dict[Expr, Expr]  # by delay
    value: Expr
    frozen: frozenset[Expr] = frozenset()  # the parameters that `value` holds as numbers

    @property
    def is_linear(self) -> bool:
        return not self.stored and self.lasting == self.weights

    def at_rest(self, y: tuple[Expr, ...]) -> Expr:
        stored = total(delay * rate for delay, rate in self.stored.items())
        return to_expr(Expander(y)(weighted_sum(self.lasting, y) + stored))


def start_of(model: Model) -> list[Expr]:
    """In terms of the parameters, where it is given so."""
    return [model.starts.get(i, const(x)) for i, x in enumerate(model.y0)]


@functools.lru_cache(maxsize=64)
def first_integrals(model: Model, varied: Expr | None = None) -> dict[int, FirstIntegral]:
    """Each under a state that is in no other. They hold at the model's values, whatever the `varied` parameter is."""
    model = steady(model).model
    system, starts = model.system, start_of(model)
    values = {name: x for name, x in model.bindings.items() if name is not varied}
    orders = model.values_of(system.memory.orders or [ZERO] * len(starts))
    plain, infected = put_in(without_memory(system).rhs, values), set(system.infected)
    rows: dict[int, Weights] = {}
    for row in map(dict, conserved_totals(expand_sides(plain, system.y)[0])):
        for i in row.keys() & rows.keys():
            add_to(row, rows[i], -row[i])
        pivot = min(row, key=lambda i: (orders[i], i in infected, -abs(model.y0[i]), i))
        row = {i: Fraction(w) / row[pivot] for i, w in row.items()}
        for other in (other for other in rows.values() if pivot in other):
            add_to(other, row, -other[pivot])
        rows[pivot] = row
    found = {}
    for pivot, weights in rows.items():
        lasting = {i: w for i, w in weights.items() if orders[i] == orders[pivot]}
        own = FirstIntegral(weights, lasting, _stored(model, weights, values), weighted_sum(lasting, starts))
        found[pivot] = _with_history(model, own) if own.stored else own
    return found


def _stored(model: Model, weights: Weights, values: dict[Expr, float]) -> dict[Expr, Expr]:
    system, (sides, delays, old) = model.system, Separated.of(model.system)
    if not delays:
        return {}
    expand, n = Expander(), len(system.y)
    level = dict.fromkeys(system.y, -1) | {name: v // n for v, name in enumerate(old)}
    varies, parts = variation(level), dict[frozenset[int], Terms]()
    for product, number in combine((w, expand(sides[i])) for i, w in weights.items()).items():
        levels = frozenset(level[name] for name in symbols_in(*product.split(varies)[0].factors) if name in level)
        parts.setdefault(levels, {})[product] = number
    stored = {}
    for levels, terms in parts.items():
        if max(levels, default=-1) >= 0 and expand(*put_in([to_expr(terms)], values)):
            if len(levels) > 1:
                raise InputError(
                    f"the change in {quoted(sum_text(weights, system.states))} is 0 at every constant state, and has "
                    "a term that reads the states at two times. Which equilibria the solution can reach is then not "
                    "known. The analysis of such a model with delays is not supported."
                )
            now = dict(zip(old, system.y * len(delays), strict=True))
            stored[delays[min(levels)]] = substitute([to_expr(terms)], now)[0]
    return stored


def _with_history(model: Model, found: FirstIntegral) -> FirstIntegral:
    system = model.system
    before = {
        y: system.memory.history.get(i, x) for i, (y, x) in enumerate(zip(system.y, start_of(model), strict=True))
    }
    rates = dict(zip(found.stored, substitute(found.stored.values(), before), strict=True))
    if TIME not in symbols_in(*rates.values()):
        return found._replace(value=found.value + total(delay * rate for delay, rate in rates.items()))
    from scipy.integrate import quad

    parts = model.values_of([found.value])
    for delay, rate in zip(model.values_of(rates), put_in(rates.values(), model.bindings), strict=True):
        function = as_function([rate], [TIME])
        parts.append(quad(lambda t, f=function: f([t])[0], -delay, 0, (), 1, 0, 1e-12, 500)[0])
    value = float(f"{sum(parts):.12g}") if abs(sum(parts)) > 1e-9 * sum(map(abs, parts)) else 0
    return found._replace(value=const(value), frozen=frozenset(symbols_in(found.value, *rates, *rates.values())))


@functools.lru_cache(maxsize=64)
def _at_rest(model: Model, varied: Expr | None) -> Model:
    held, found = steady(model).model, first_integrals(model, varied)
    system = without_memory(held.system)
    if not all(own.is_linear for own in found.values()):
        rhs = list(system.rhs)
        for i, own in found.items():  # this equation follows from the others
            rhs[i] = own.value - own.at_rest(system.y)
        system = held.system.remembered(
            ("at rest", *rhs), lambda: dataclasses.replace(system, rhs=tuple(rhs), written_flows=None, transport=())
        )
    return with_system(held, system)


def at_rest(model: Model, varied: Expr | None = None) -> Model:
    """A steady model without memory that has the same equilibria for this start, but not their stability."""
    return _at_rest(model, varied) if model.system.has_memory else steady(model).model


def memory_notes(model: Model) -> Iterator[str]:
    """What the memory adds to the equations of an equilibrium."""
    system, found = model.system, [own for own in first_integrals(model).values() if not own.is_linear]
    values = [float(value) for value in model.values_of(own.value for own in found)]
    sums = (f"{to_text(own.at_rest(system.y))} = {x:.10g}" for own, x in zip(found, values, strict=True))
    if found and system.memory.orders:
        yield (
            "A total of states with different orders is not conserved. If a solution converges, the part of the total "
            f"with the lowest order returns to its initial value, so the equilibria listed have {listing(sums, 4)}."
        )
    elif found:
        yield (
            "The model conserves sums of states and of integrals over the past, whose values are fixed by the initial "
            f"values and the history. So the equilibria listed have {listing(sums, 4)}."
        )
    held = [{transit.state} for transit in transits(system)]
    for own, value in zip(found, values, strict=True):
        if own.stored and own.weights.keys() in held and abs(value) > 1e-12 * max(map(abs, model.y0)):
            name = system.states[min(own.weights)]
            yield (
                f"{name} starts {abs(value):.6g} {'above' if value > 0 else 'below'} the amount that the history "
                "implies, and that difference never decays. If this is not intended, change "
                f"the initial value of {name} or the [history]."
            )
