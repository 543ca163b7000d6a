"""R0 as the spectral radius of F V^-1, after van den Driessche and Watmough (2002). It does not load SymPy."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous, with_system
from nsfd_core.analysis.equilibria.disease_free import DiseaseFree, DiseaseFreeState, NoR0
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.equilibria.matrices import LARGE, Matrix, entries_of, jacobian_rows, matrix_function, solver
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import COMPARISONS, ZERO, Expr, symbols_in, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.infections import infects, split_infections, unlisted_infections
from nsfd_core.model.invariants.linear import sum_text, weighted_sum
from nsfd_core.model.memory.without_memory import finite_stages, with_same_r0
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """R0 with the matrices F and V, the disease-free `point` at which they were taken, and `notes` for the report."""

    r0: float
    F: Matrix  # rows and columns are in the order of the system's `infected`
    V: Matrix
    point: tuple[float, ...]
    notes: list[str]
    split: Split
    long_run: float | None  # if R0 is taken at the initial state: its value once the susceptible states have drained
    is_threshold: bool  # whether R0 is known to decide the stability of `point` in the original model

    def generations(self) -> tuple[Array, Array]:
        """`Split.generations` at the disease-free state."""
        return self.split.generations(self.F, solver(self.V) or np.zeros_like)


class Split:
    """The equations of an autonomous system's infected states, split into new infections and other transitions.

    `F` and `V` are the symbolic Jacobians of the two parts, and `entered` lists the rows that receive new infections.
    """

    def __init__(self, system: System) -> None:
        if not system.infected:
            raise NoR0(
                "the model does not say which states are infected. "
                'List them in the model, as in infected = ["E", "I"], or give the command --infected E,I.'
            )
        self.system, self.disease_free = system, DiseaseFree(system)
        self.new, transitions = split_infections(system)
        infected = [system.y[i] for i in system.infected]
        self.F, self.V = jacobian_rows(self.new, infected), jacobian_rows([-f for f in transitions], infected)
        self._matrices = matrix_function([*self.F, *self.V], len(infected), system.y, system.p, len(infected) > LARGE)
        self.entered = [k for k, row in enumerate(self.F) if row]

    @staticmethod
    def of(system: System) -> Split:
        return system.cached("next generation", lambda: Split(system))

    def evaluate(self, model: Model) -> tuple[float, Matrix, Matrix, DiseaseFreeState]:
        found = self.disease_free.state_of(model)
        return (*self.at(found.state, model.p), found)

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
        solve_V = solver(V) or np.zeros_like
        residence = solve_V(np.ones(size))
        if not (residence.min() > 0 and (abs(V) @ residence).max() < 1e13):
            raise NoR0(
                "even without new infections, the infected states do not empty, so the transition matrix V has no "
                "non-negative inverse. Check that each infected state has a way out, and list any other source of "
                "infection under new_infections."
            )
        if not float(F.max()) * float(residence.sum()) < 1e300:
            raise NoR0("R0 is too large to compute. Check the sizes of the parameters.")
        return float(np.abs(np.linalg.eigvals(self.generations(F, solve_V)[0])).max(initial=0)), F, V

    def generations(self, F: Matrix, solve_V: Callable[[Array], Array]) -> tuple[Array, Array]:
        """F V^-1 restricted to the states that new infections enter, and the columns of V^-1 for those states."""
        entering = np.zeros((len(self.F), len(self.entered)))
        entering[self.entered, range(len(self.entered))] = 1
        residence = solve_V(entering)
        return F[self.entered] @ residence, residence


def by_stages(model: Model) -> Model:
    """An ODE model that has the same R0 as `model`, which may have delays or fractional orders."""
    return with_system(model, with_same_r0(model.system, model.bindings)) if model.system.has_memory else model


def at_switches(roots: Sequence[Expr], point: dict[Expr, float]) -> list[Expr]:
    """The switching function of each comparison, min, max, floor or ceil in `roots` that switches at `point`."""
    nodes = walk(roots)
    choices = [node for node in nodes if node.op in (*COMPARISONS, "min", "max")]
    operands = evaluate([arg for node in choices for arg in node.args], point)
    pairs = zip(choices, operands[::2], operands[1::2], strict=True)
    tied = [node.args[0] - node.args[1] for node, a, b in pairs if a == b]
    steps = [node.args[0] for node in nodes if node.op in ("floor", "ceil")]
    return tied + [inner for inner, value in zip(steps, evaluate(steps, point), strict=True) if not value % 1]


def _memory_notes(model: Model, staged: Model, point: Array) -> Iterator[str]:
    """Caveats for a model with memory. Raises NoR0 if the `staged` model may have a different disease-free state."""
    system, at_point = model.system, model.bindings | dict(zip(model.system.y, point.tolist(), strict=True))
    if system.lags and system.memory.orders:
        raise NoR0("R0 is not supported for a model with both delays and Caputo derivatives.")
    try:
        integrals = first_integrals(model).values()
    except InputError as error:
        raise NoR0(str(error)) from None
    for integral in integrals:
        mixed = len({i in integral.lowest_order for i in integral.weights if point[i]}) > 1
        moved = mixed or any(evaluate([delay * rate for delay, rate in integral.integrands.items()], at_point))
        change = weighted_sum(integral.weights, staged.system.rhs)
        if moved and not Expander()(*fold_constants([change], model.bindings)):
            raise NoR0(
                f"even without infection, {sum_text(integral.weights, system.states)} moves away from its initial "
                "value, because of the delays or fractional orders. R0 is not supported for such a model."
            )
    pairs = (evaluate([i.at_equilibrium(system.y), i.value], at_point) for i in integrals if not i.is_linear)
    if any(abs(here - conserved) > 1e-9 * np.abs(point).max() for here, conserved in pairs):
        yield (
            "Because of its delays or fractional orders, the model cannot converge to this disease-free state from its "
            "initial values. The equilibria that it can reach may have a different threshold."
        )
    if finite_stages(system):
        yield "For a state that is left after a fixed delay, R0 uses the mean stay and the fraction that survives."
    if system.lags:
        yield "With delays, R0 < 1 need not make the disease-free state stable. Read its stability under Equilibria."


def r0(model: Model, t0: float = 0.0) -> float | None:
    """R0 as a number, or None. The symbolic work is cached with the system, so repeated calls are fast."""
    staged = by_stages(as_autonomous(model, t0).model)
    try:
        return next_generation(model, t0).r0 if model.system.has_memory else Split.of(staged.system).evaluate(staged)[0]
    except NoR0:
        return None


def next_generation(model: Model, t0: float = 0.0) -> NextGeneration:
    """R0 with what it was computed from, and its caveats. Raises NoR0 if there is none."""
    autonomous, simplified = as_autonomous(model, t0)
    staged = by_stages(autonomous)
    system, split = staged.system, Split.of(staged.system)
    try:
        number, F, V, found = split.evaluate(staged)
    except NoR0 as reason:
        raise NoR0(f"{reason} This applies to {simplified}." if simplified else str(reason)) from None
    notes = [*found.notes, *(_memory_notes(autonomous, staged, found.state) if autonomous.system.has_memory else ())]
    point = staged.bindings | dict(zip(system.y, found.state.tolist(), strict=True))
    if not symbols_in(*at_switches([system.rhs[i] for i in system.infected], point)).isdisjoint(system.y):
        notes.append(
            "A rate switches between two formulas exactly at the disease-free state. R0 uses only one of them, and "
            "a small infection may follow the other."
        )
    is_threshold = not (notes or found.emptied or simplified)
    if simplified:
        notes.append(f"This is the R0 of {simplified}. The original model can have a different threshold.")

    free = split.disease_free
    manifold = InvariantManifold.of(with_system(staged, free.system, found.state.tolist()))
    totals = zip(manifold.totals, manifold.values, strict=True)
    depends_on_totals = any(value and weights.keys().isdisjoint(free.cumulative) for weights, value in totals)
    long_run = None
    if found.emptied:
        if found.in_the_end is not None:
            with contextlib.suppress(NoR0):
                long_run = split.at(found.in_the_end, staged.p)[0]
        pools = ("the susceptible pool of " * (i in system.infected) + system.states[i] for i in found.emptied)
        notes.append(
            f"Even without infection, one-way flows empty {listing(pools, 8)}. So R0 is taken at the initial state, "
            "with everyone who is or was infected counted as susceptible."
            + ("" if long_run is None else f" In the long run, the reproduction number is {long_run:.10g}.")
        )
    elif depends_on_totals:
        notes.append(
            "R0 depends on the initial totals: it is computed for a population of the initial size, in which everyone "
            "who is or was infected at the start is counted as susceptible."
        )
    immune = listing(system.states[i] for i in free.reinfected if staged.y0[i] and found.state[i])
    if (depends_on_totals or found.emptied) and immune:
        notes.append(
            f"People in {immune} can be infected, so the disease-free state keeps them there. If they are recovered "
            f"people, give {immune} the initial value 0 to get the R0 of a fully susceptible population."
        )
    if free.cumulative:
        notes.append(f"R0 ignores {listing(system.states[i] for i in free.cumulative)}, on which no rate depends.")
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
    return NextGeneration(number, F, V, tuple(found.state.tolist()), notes, split, long_run, is_threshold)
