"""R0 as the spectral radius of F V^-1, after van den Driessche and Watmough (2002). SymPy is not needed here."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nsfd_core.analysis.equilibria.disease_free import DiseaseFree, NoR0, Rest
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.frozen_model import steady, with_system
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.equilibria.matrices import LARGE, Matrix, entries_of, matrix_function, slopes_of, solver
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import ZERO, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.settling import put_in
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.infections import infects, split_infections, unlisted_infections
from nsfd_core.model.invariants.linear import sum_text, weighted_sum
from nsfd_core.model.memory.without_memory import by_generations, transits
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


@dataclass(frozen=True, eq=False)
class NextGeneration:
    r0: float
    F: Matrix  # rows and columns in the order of `infected`
    V: Matrix
    point: tuple[float, ...]
    notes: list[str]
    split: Split
    long_run: float | None  # if R0 is taken at the initial state: its value once the susceptible states have drained
    is_threshold: bool  # whether R0 is known to decide the stability of `point` in the original model


class Split:
    """The equations of a steady system's infected states, as new infections less transitions."""

    def __init__(self, system: System) -> None:
        if not system.infected:
            raise NoR0(
                "the model does not say which states are infected. "
                'Give --infected E,I, or infected = ["E", "I"] in the model.'
            )
        self.system, self.disease_free = system, DiseaseFree(system)
        self.new, rest = split_infections(system)
        infected = [system.y[i] for i in system.infected]
        self.F, self.V = slopes_of(self.new, infected), slopes_of([-side for side in rest], infected)
        self._matrices = matrix_function([*self.F, *self.V], len(infected), system.y, system.p, len(infected) > LARGE)
        self.entered = [k for k, row in enumerate(self.F) if row]

    @staticmethod
    def of(system: System) -> Split:
        return system.remembered("next generation", lambda: Split(system))

    def evaluate(self, model: Model) -> tuple[float, Matrix, Matrix, Rest]:
        rest = self.disease_free.rest(model)
        return (*self.at(rest.state, model.p), rest)

    def at(self, state: Array, p: Sequence[float]) -> tuple[float, Matrix, Matrix]:
        """The spectral radius, F and V at a disease-free state."""
        if all(term is ZERO for term in self.new):
            raise NoR0(
                "no flow leads from an uninfected state to an infected one. "
                'List the terms that are new infections, such as new_infections = ["beta*S*I"].'
            )
        both = self._matrices([*state, *p])
        entries_of(both)[...] += 0.0
        size = len(self.F)
        F, V = both[:size], both[size:]
        if not np.isfinite(entries_of(both)).all():
            raise NoR0("a rate is undefined at the disease-free state, or has no finite derivative there.")
        if F.min() < 0 or (V > 0).sum() > (V.diagonal() > 0).sum():
            raise NoR0(
                "at the disease-free state a new infection or a transition between infected states has a "
                "negative rate. Check the signs of the parameters, and new_infections."
            )
        stay = solver(V) or np.zeros_like
        times = stay(np.ones(size))
        if not (times.min() > 0 and (abs(V) @ times).max() < 1e13):
            raise NoR0(
                "even without new infections, the infected states do not empty, so the transition matrix V has no "
                "non-negative inverse. "
                "Check that each infected state has a way out, and list any other source of "
                "infection under new_infections."
            )
        if not float(F.max()) * float(times.sum()) < 1e300:
            raise NoR0("it is too large to compute. Check the sizes of the parameters.")
        return float(np.abs(np.linalg.eigvals(self.generations(F, stay)[0])).max(initial=0)), F, V

    def generations(self, F: Matrix, stay: Callable[[Array], Array]) -> tuple[Array, Array]:
        """F V^-1 among the states that new infections enter, and the columns of V^-1 for those."""
        entering = np.zeros((len(self.F), len(self.entered)))
        entering[self.entered, range(len(self.entered))] = 1
        times = stay(entering)
        return F[self.entered] @ times, times


def by_stages(model: Model) -> Model:
    """A model without memory that has the same R0."""
    return with_system(model, by_generations(model.system, model.bindings)) if model.system.has_memory else model


def _memory_notes(model: Model, staged: Model, point: Array) -> Iterator[str]:
    """Raises NoR0 where the disease-free state of the `staged` model need not be that of the model itself."""
    system, at_point = model.system, model.bindings | dict(zip(model.system.y, point.tolist(), strict=True))
    if system.lags and system.memory.orders:
        raise NoR0("it is not supported for a model with both delays and Caputo derivatives.")
    try:
        found = first_integrals(model).values()
    except InputError as error:
        raise NoR0(str(error)) from None
    for own in found:
        moved = len({i in own.lasting for i in own.weights if point[i]}) > 1 or any(
            evaluate([delay * rate for delay, rate in own.stored.items()], at_point)
        )
        if moved and not Expander()(*put_in([weighted_sum(own.weights, staged.system.rhs)], model.bindings)):
            raise NoR0(
                f"even without infection, the delays or fractional orders move {sum_text(own.weights, system.states)} "
                "away from its initial value. R0 is not supported for such a model."
            )
    pairs = (evaluate([own.at_rest(system.y), own.value], at_point) for own in found if not own.is_linear)
    if any(abs(here - kept) > 1e-9 * np.abs(point).max() for here, kept in pairs):
        yield (
            "Because of its delays or fractional orders, the model cannot converge to this disease-free state from its "
            "initial values. The equilibria that it can reach may have a different threshold."
        )
    if transits(system):
        yield "For a state that is left after a fixed delay, R0 uses the mean stay and the fraction that survives."
    if system.lags:
        yield "With delays, R0 < 1 need not make the disease-free state stable. Read its stability under Equilibria."


def r0(model: Model, t0: float = 0.0) -> float | None:
    """The number alone, or None. All that does not depend on the model's values is worked out once."""
    held = by_stages(steady(model, t0).model)
    try:
        if model.system.has_memory:
            return next_generation(model, t0).r0
        return Split.of(held.system).evaluate(held)[0]
    except NoR0:
        return None


def next_generation(model: Model, t0: float = 0.0) -> NextGeneration:
    """R0 with what it was computed from, and all that its reader must be told. Raises NoR0."""
    own, how = steady(model, t0)
    held = by_stages(own)
    system, split = held.system, Split.of(held.system)
    try:
        number, F, V, rest = split.evaluate(held)
    except NoR0 as reason:
        raise NoR0(f"{reason} This applies to {how}." if how else str(reason)) from None
    notes = [*rest.notes, *(_memory_notes(own, held, rest.state) if own.system.has_memory else ())]
    is_threshold = not (rest.notes or rest.emptied or how or model.system.has_memory and notes)
    if how:
        notes.append(f"This is the R0 of {how}. The original model can have a different threshold.")

    free = split.disease_free
    levels = InvariantManifold.of(with_system(held, free.system, rest.state.tolist()))
    chosen = [
        f"{sum_text(weights, system.states)} = {float(value):.10g}"
        for weights, value in zip(levels.totals, levels.values, strict=True)
        if value and weights.keys().isdisjoint(free.tallies)
    ]
    long_run = None
    if rest.emptied:
        if rest.in_the_end is not None:
            with contextlib.suppress(NoR0):
                long_run = split.at(rest.in_the_end, held.p)[0]
        pools = ("the susceptible pool of " * (i in system.infected) + system.states[i] for i in rest.emptied)
        notes.append(
            f"Even without infection, one-way flows empty {listing(pools, 8)}. So R0 is taken at the initial state, "
            "with everyone who is or was infected counted as susceptible."
            + ("" if long_run is None else f" In the long run, the reproduction number is {long_run:.10g}.")
        )
    elif chosen:
        notes.append(
            "The equations have many disease-free states. R0 uses the one with the initial totals, where everyone "
            f"who is or was infected counts as susceptible: {listing(chosen, 8)}."
        )
    kept = listing(system.states[i] for i in free.reinfected if held.y0[i] and rest.state[i])
    if (chosen or rest.emptied) and kept:
        notes.append(
            f"People in {kept} can be infected, so the disease-free state keeps them there. If they are recovered "
            f"people, give {kept} the initial value 0 to get the R0 of a fully susceptible population."
        )
    if free.tallies:
        notes.append(f"R0 ignores {listing(system.states[i] for i in free.tallies)}, on which no rate depends.")
    infected, used = {system.y[i] for i in system.infected}, symbols_in(*system.rhs)
    unlisted = {} if system.new_infections else unlisted_infections(system)
    if unlisted:
        terms = listing((quoted(to_text(term, system.names)) for term in unlisted.values()), 8)
        notes.append(
            f"Counted as new infections: {terms}. Such a term falls as its infected state grows, as if it drew on "
            "susceptibles who have no state in the model. To choose otherwise, list the terms under new_infections."
        )
    produced = [
        quoted(system.describe(flow))
        for flow in system.flows
        if not (infects(system, flow) or all(i in unlisted or system.y[i] not in infected for i in flow.given))
        and sum(n for i, n in flow.given.items() if system.y[i] in used) > sum(flow.taken.values())
        and not infected.isdisjoint(symbols_in(flow.rate))
    ]
    if produced and not system.new_infections:
        notes.append(
            f"Counted as transitions (in V), since they take from no uninfected state: {listing(produced, 8)}. "
            "To count them as new infections, list all such terms under new_infections."
        )
    return NextGeneration(number, F, V, tuple(rest.state.tolist()), notes, split, long_run, is_threshold)
