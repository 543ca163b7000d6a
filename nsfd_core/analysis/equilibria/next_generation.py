"""R0 as the spectral radius of F V^-1, after van den Driessche and Watmough (2002). SymPy is not needed here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nsfd_core.analysis.equilibria.disease_free import DiseaseFree, NoR0, Rest, infects
from nsfd_core.analysis.equilibria.frozen_model import matrix_function, steady, with_system
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import ZERO, Expr, symbols_in, total
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.model.terms import Expander, Terms, combine, to_expr
from nsfd_core.model.totals import weighted_sum


@dataclass(frozen=True, eq=False)
class NextGeneration:
    r0: float
    F: Array  # rows and columns in the order of `infected`
    V: Array
    point: tuple[float, ...]
    notes: list[str]
    split: Split


class Split:
    """The equations of a steady system's infected states, as new infections less transitions."""

    def __init__(self, system: System) -> None:
        if not system.infected:
            raise NoR0('the model does not say which states are infected. Add a line such as infected = ["E", "I"].')
        self.system, self.disease_free = system, DiseaseFree(system)
        self.new, rest = _listed(system) if system.new_infections else _from_flows(system)
        infected = [system.y[i] for i in system.infected]
        self.F, self.V = jacobian(self.new, infected), jacobian([-side for side in rest], infected)
        self._matrices = matrix_function([*self.F, *self.V], len(infected), system.y, system.p)

    @staticmethod
    def of(system: System) -> Split:
        return system.remembered("next generation", lambda: Split(system))

    def evaluate(self, model: Model) -> tuple[float, Array, Array, Rest]:
        rest = self.disease_free.rest(model)
        if all(term is ZERO for term in self.new):
            raise NoR0(
                "no flow leads from an uninfected state to an infected one. "
                'List the terms that are new infections, such as new_infections = ["beta*S*I"].'
            )
        both = self._matrices([*rest.state, *model.p]) + 0.0
        F, V = both[: len(self.F)], both[len(self.F) :]
        if not np.isfinite(both).all():
            raise NoR0("a rate is undefined at the disease-free state, or has no finite slope there.")
        if F.min() < 0 or (V - np.diag(V.diagonal())).max() > 0:
            raise NoR0(
                "at the disease-free state a new infection or a transition between infected states has a "
                "negative rate. Check the signs of the parameters, and new_infections."
            )
        try:
            stay = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            stay = np.zeros_like(V)
        times = stay.sum(axis=1)
        if not (times.min() > 0 and (np.abs(V) @ times).max() < 1e13):
            raise NoR0(
                "even without new infections, the infected states do not empty, so V has no non-negative inverse. "
                "Check that each has a way out, and list any other source of infection under new_infections."
            )
        if not float(F.max()) * float(times.sum()) < 1e300:
            raise NoR0("it is too large to compute. Check the sizes of the parameters.")
        return float(np.abs(np.linalg.eigvals(F @ stay)).max()), F, V, rest


def r0(model: Model, t0: float = 0.0) -> float | None:
    """The number alone, or None. All that does not depend on the model's values is worked out once."""
    held = steady(model, t0).model
    try:
        return Split.of(held.system).evaluate(held)[0]
    except NoR0:
        return None


def next_generation(model: Model, t0: float = 0.0) -> NextGeneration:
    """R0 with what it was computed from, and all that its reader must be told. Raises NoR0."""
    held, how = steady(model, t0)
    system, split = held.system, Split.of(held.system)
    try:
        number, F, V, rest = split.evaluate(held)
    except NoR0 as reason:
        raise NoR0(f"{reason} This is said of {how}." if how else str(reason)) from None
    notes = list(rest.notes)
    if how:
        notes.append(f"This is the R0 of {how}. The threshold of the model itself can differ.")

    free = split.disease_free
    levels = Levels.of(with_system(held, free.system, rest.state.tolist()))
    chosen = [
        f"{weighted_sum(weights, system.y)} = {float(value):.10g}"
        for weights, value in zip(levels.totals, levels.values, strict=True)
        if value and weights.keys().isdisjoint(free.tallies)
    ]
    if chosen:
        notes.append(
            "The equations leave the disease-free state open, so it is taken from the start's totals, with all "
            f"who are or were infected counted as susceptible: {listing(chosen, 8)}."
        )
    kept = listing(system.states[i] for i in free.reinfected if held.y0[i] and rest.state[i])
    if chosen and kept:
        notes.append(
            f"Those who start in {kept} can be infected, so they are not moved. If they are recovered people, "
            f"start {kept} at 0 for the basic number."
        )
    if free.tallies:
        notes.append(f"Left out, as only counting: {listing(system.states[i] for i in free.tallies)}.")
    infected, used = {system.y[i] for i in system.infected}, symbols_in(*system.rhs)
    produced = [
        quoted(system.describe(flow))
        for flow in system.flows
        if not (infects(system, flow) or flow.gains.keys().isdisjoint(system.infected))
        and sum(n for i, n in flow.gains.items() if system.y[i] in used) > sum(flow.losses.values())
        and not infected.isdisjoint(symbols_in(flow.rate))
    ]
    if produced and not system.new_infections:
        notes.append(
            f"Counted in V, since no uninfected state loses them: {listing(produced, 8)}. "
            "To count them as new infections, list all such terms under new_infections."
        )
    return NextGeneration(number, F, V, tuple(rest.state.tolist()), notes, split)


def _from_flows(system: System) -> tuple[list[Expr], list[Expr]]:
    flows = list(_with_averted(system))
    infections = [flow for flow in flows if infects(system, flow)]
    others = right_hand_sides([flow for flow in flows if not infects(system, flow)], len(system.y))
    new = [total(f.gains[i] * f.rate for f in infections if i in f.gains) for i in system.infected]
    used_up = [total(f.losses[i] * f.rate for f in infections if i in f.losses) for i in system.infected]
    return new, [others[i] - lost for i, lost in zip(system.infected, used_up, strict=True)]


def _with_averted(system: System) -> Iterator[Flow]:
    """Pairing makes u*S*I in (1 - u)*S*I a flow from I to S. It stops with S: it is infection averted, not recovery."""
    arrows = {(flow.sources, flow.targets) for flow in system.flows if infects(system, flow)}
    for flow in system.flows:
        if system.written_flows is not None or (flow.targets, flow.sources) not in arrows:
            yield flow
            continue
        for product, number in Expander(system.y)(flow.rate).items():
            rate = product.expr(number)
            averted = all(vanishes(rate, system.y[i]) for i in flow.gains)
            yield Flow(flow.targets, flow.sources, -rate) if averted else Flow(flow.sources, flow.targets, rate)


def _listed(system: System) -> tuple[list[Expr], list[Expr]]:
    """Each term goes to the equations that have just it, or else to the only one that has it and more."""
    expand = Expander()
    left = [expand(system.rhs[i]) for i in system.infected]
    new = [ZERO] * len(left)
    for term in dict.fromkeys(system.new_infections or ()):
        wanted = expand(term)
        flows = [flow for flow in system.flows if wanted and expand(flow.rate) == wanted]
        counts = [sum(flow.gains.get(i, 0) for flow in flows) for i in system.infected]
        if not any(counts):
            counts = [int(all(side.get(p) == c for p, c in wanted.items())) for side in left]
        if not any(counts):
            counts = [int(_holds(side, wanted)) for side in left]
            if sum(counts) != 1:
                raise InputError(
                    f"new_infections: {quoted(to_text(term, system.names))} is not a gain of an infected state. "
                    "Write each term in full, as it stands in its flow or equation."
                )
        for k, count in enumerate(counts):
            new[k], left[k] = new[k] + count * term, combine([(1, left[k]), (-count, wanted)])
    return new, [to_expr(terms) for terms in left]


def _holds(side: Terms, part: Terms) -> bool:
    return all(side.get(product, 0) / number >= 1 for product, number in part.items())
