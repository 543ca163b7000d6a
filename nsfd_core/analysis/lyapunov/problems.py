"""Sets up the exact problem for the certificate search: the equations in exact numbers, and an exact equilibrium."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.analysis.equilibria.first_integrals import first_integrals, initial_formulas
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, EvolutionEquations, NoProof
from nsfd_core.analysis.lyapunov.search import LyapunovProof, find_proof
from nsfd_core.analysis.lyapunov.sparse import combined, echelon
from nsfd_core.analysis.proof.enclosures import unique_root
from nsfd_core.analysis.proof.field import RationalField, Scalar
from nsfd_core.analysis.proof.inequalities import ANY, POSITIVE, Signs
from nsfd_core.analysis.proof.numbers import with_numbers
from nsfd_core.analysis.proof.polynomials import Budget, OutOfWork, TooLarge
from nsfd_core.errors import InputError
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME, ZERO, Expr, const, substitute, symbol, symbols_in, total
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import LinearInvariant, Weights, weighted_sum
from nsfd_core.model.memory.without_memory import Separated, finite_stages, with_lagged_states, without_memory
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

WORK = 12_000_000  # the budget of exact arithmetic for one proof, which lasts several seconds
_MOST_STATES = 600


class Scope(NamedTuple):
    """The parameter values that a proof for all parameters covers.

    Attributes:
        domains: The possible signs of each parameter that is not simply positive.
        given: The inequalities that are assumed.
        tied: The parameters that an assumed equality fixes, each with its expression.
        budget: The limit on exact arithmetic, which all the cases share.
    """

    domains: Mapping[Expr, Signs]
    given: Sequence[Expr]
    tied: Mapping[Expr, Expr]
    budget: Budget


def equilibrium_symbols(model: Model) -> list[Expr]:
    return [symbol(f"{name}*") for name in model.states]


@contextlib.contextmanager
def _within_limits(model: Model) -> Iterator[None]:
    """Raise NoProof if the model is too large, or if the exact arithmetic in the block fails."""
    if len(model.states) > _MOST_STATES:
        raise NoProof(f"a proof is attempted only for models with up to {_MOST_STATES} states")
    try:
        yield
    except (OutOfWork, TooLarge, OverflowError, RecursionError):
        raise NoProof("the exact arithmetic exceeded its limit on work") from None
    except (ZeroDivisionError, InputError):
        raise NoProof("a rate is undefined at the equilibrium") from None


def _exact_value(value: float) -> Expr:
    """The simple fraction that rounds to `value`, such as 1/7, or else the decimal that `value` prints as."""
    fraction = Fraction(value).limit_denominator(10**6)
    return const(fraction if float(fraction) == value else value)


def proof_at_values(
    model: Model, state: Sequence[float], scheme: EvolutionEquations | None, use_limits: bool = True
) -> LyapunovProof:
    """Prove that the equilibrium near `state` is globally stable at the model's given values. Raises NoProof.

    `scheme` holds the equations of a scheme or of a model with memory; None means the model's differential equations.
    `use_limits` is explained in `Dynamics`.
    """
    with _within_limits(model):
        values = {name: _exact_value(x) for name, x in model.bindings.items()}
        invariants = Invariants.of(model.system, model.p)
        problem = _Problem(model, values, RationalField({}, Budget(WORK)), invariants.conserved, invariants.changing)
        problem.use_limits &= use_limits
        return problem.proved(problem.exact_point(state), scheme)


def proof_for_all(
    model: Model, state: Sequence[float], formulas: Mapping[int, Expr], scheme: EvolutionEquations | None, scope: Scope
) -> tuple[LyapunovProof, bool]:
    """A proof for all parameter values in `scope`, and whether the equilibrium is shown to exist. Raises NoProof.

    `model` has sample values from the scope, and `state` is its equilibrium. Existence needs `formulas` for all the
    states. Without them, the proof covers any equilibrium that has the same zero states as `state`.

    Symbols such as S* for the equilibrium are tried first, because they give the proof that a paper would print. The
    explicit formulas are tried next, because they determine more signs.
    """
    system, y_stars, lagged = model.system, equilibrium_symbols(model), with_lagged_states(model.system)

    def fresh(work: int) -> _Problem:
        sample = model.bindings | {y_star: x for y_star, x in zip(y_stars, state, strict=True) if x}
        domains = {**scope.domains, **{y_stars[i]: ANY for i in any_sign(system) - system.signed}}
        field = RationalField(sample, Budget(work, scope.budget), domains, scope.given, accuracy=1e-12)
        return _Problem(model, scope.tied, field, lagged.conserved, lagged.changing_totals)

    with _within_limits(model):
        explicit, point = fresh(WORK // 2), None
        if len(formulas) == len(state):
            point = [explicit.field.of(formulas[i]) for i in range(len(state))]
            point = point if explicit.is_equilibrium(point) else None
        if not system.signed and (point is None or any(state[i] for i in system.infected or range(len(state)))):
            with contextlib.suppress(*([NoProof, OutOfWork, TooLarge] if point else [])):
                general = fresh(WORK // (12 if point else 2))
                symbolic = [general.field.of(y_star if x else ZERO) for y_star, x in zip(y_stars, state, strict=True)]
                return general.proved(symbolic, scheme, 2 if point else None), point is not None
        if point is None:
            raise NoProof("no formula was found for the equilibrium")
        return explicit.proved(point, scheme), True


def memory_equations(model: Model, tied: Mapping[Expr, Expr] | None) -> EvolutionEquations | None:
    """The equations of a model with delays or Caputo derivatives, or None for any other model. Raises NoProof.

    `tied` is None for a proof at the model's given values. Otherwise it is as in `Scope`.
    """
    system = model.system
    if not system.has_memory:
        return None
    if orders := system.memory.orders:
        if len(set(model.values_of(orders) if tied is None else substitute(orders, tied))) > 1:
            raise NoProof("a proof for Caputo derivatives of different orders is not supported")
        return EvolutionEquations(system.y, system.rhs, order=orders[0])
    if not all(each.is_linear for each in first_integrals(model).values()):
        raise NoProof("a proof is not supported for a model that conserves an integral of its past")
    rhs, delays, old = Separated.of(system)
    return EvolutionEquations(system.y, rhs, old, delays=delays)


def any_sign(system: System) -> frozenset[int]:
    """The states that a proof must allow to be negative.

    These are the signed states, and those that are left after a fixed delay, which become negative if their initial
    value does not match the history.
    """
    return system.signed | {transit.state for transit in finite_stages(system)} if system.lags else system.signed


class _Problem:
    """A model whose parameters are replaced by the exact `values`, with arithmetic in `field`."""

    def __init__(
        self,
        model: Model,
        values: Mapping[Expr, Expr],
        field: RationalField,
        totals: list[Weights],
        changing_totals: list[LinearInvariant],
    ) -> None:
        self.model, self.values, self.field = model, values, field
        self.totals, self.changing_totals = totals, changing_totals
        self.y, self.signed = model.system.y, any_sign(model.system)
        # `check_limit` needs totals that converge exponentially, which they do not under a Caputo derivative.
        self.use_limits = not model.system.memory.orders
        self.rhs = self._read(without_memory(model.system).rhs)
        self.starts = self._read(initial_formulas(model))
        self.levels = [weighted_sum(w, self.y) - weighted_sum(w, self.starts) for w in totals]

    def _read(self, roots: Sequence[Expr]) -> list[Expr]:
        found = with_numbers(roots, self.values)
        if TIME in symbols_in(*found):
            raise NoProof("a rate is written in terms of t")
        return found

    def _at(self, roots: Sequence[Expr], point: Sequence[Expr]) -> list[Expr]:
        return with_numbers(roots, dict(zip(self.y, point, strict=True)))

    def _dynamics(self, point: Sequence[Scalar], equations: EvolutionEquations | None = None) -> Dynamics:
        changing_totals = [invariant.weights for invariant in self.changing_totals]
        equations = equations or EvolutionEquations(self.y, self.rhs)
        return Dynamics(self.field, equations, point, self.signed, self.totals, changing_totals, self.use_limits)

    def is_equilibrium(self, point: Sequence[Scalar], solved: Sequence[int] = (), sums: Sequence[Weights] = ()) -> bool:
        """Whether `point` is an equilibrium with the model's conserved totals, and no negative unsigned state.

        The equations numbered in `solved` are taken to hold. Each other equation must hold identically, or follow from
        those of the weighted `sums` of equations that are identically 0.
        """
        if not all(x.has_value and (not x or i in self.signed or x.sign == POSITIVE) for i, x in enumerate(point)):
            return False
        if any(map(self.field.of, self._at(self.levels, [x.plain for x in point]))):
            return False
        zeros = self._dynamics(point).identities
        open_ = {i for i in range(len(point)) if zeros[i] and i not in solved}
        relations = (weights for weights in sums if not combined((w, zeros[i]) for i, w in weights.items()))
        rows = ({i: self.field.number(w) for i, w in weights.items() if i in open_} for weights in relations)
        return len(echelon(rows, min)[0]) == len(open_)

    def exact_point(self, state: Sequence[float]) -> list[Scalar]:
        """The exact equilibrium near `state`: fractions if possible, or else roots enclosed in verified intervals.

        Each conserved or converging total gives one state in terms of the others. The equation of that state then
        follows from the other equations, and is left out of the system that is solved.
        """
        field, y_stars = self.field, equilibrium_symbols(self.model)
        field.sample |= {y_star: Fraction(x) for y_star, x in zip(y_stars, state, strict=True)}
        near = [field.number(Fraction(x).limit_denominator(10**6) or const(x).value) for x in state]
        if self.is_equilibrium(near):
            return near
        known = [(w, weighted_sum(w, self.starts)) for w in self.totals]
        converging = [invariant for invariant in self.changing_totals if float(field.of(*self._read([invariant.rate])))]
        known += [(invariant.weights, self._read([invariant.inflow / invariant.rate])[0]) for invariant in converging]
        rows = [{i: field.number(w) for i, w in ws.items() if state[i]} | {-1: -field.of(value)} for ws, value in known]
        rows = [combined([(1, row)]) for row in rows]
        used = symbols_in(*(entry for row in jacobian(self.rhs, self.y) for entry in row.values()))

        def pivot_of(row: dict[int, Scalar]) -> int | None:
            return max((i for i in row if i >= 0), key=lambda i: (self.y[i] not in used, i), default=None)

        reduced = echelon(rows, pivot_of)[0]
        free = [i for i, x in enumerate(state) if x and i not in reduced]
        point = [y_stars[i] if i in free else ZERO for i in range(len(state))]
        for k, row in reduced.items():
            point[k] = -total(c.plain * (y_stars[i] if i >= 0 else 1) for i, c in row.items() if i != k)
        equations, guesses = self._at([self.rhs[i] for i in free], point), {y_stars[i]: float(state[i]) for i in free}
        root = unique_root(equations, guesses, {}) if free else {}
        if root is not None:
            fractions = {name: const(middle.limit_denominator(10**32)) for name, (_, middle) in root.items()}
            if self.is_equilibrium(exact := [field.of(x) for x in substitute(point, fractions)]):
                return exact
        if not (free and field.define(guesses, equations)):
            raise NoProof("the equilibrium is not a simple root, and its states are not fractions")
        exact = [field.of(x) for x in point]
        if not self.is_equilibrium(exact, free, [weights for weights, _ in known]):
            raise NoProof("the equilibrium was not confirmed in exact arithmetic")
        return exact

    def proved(
        self, point: Sequence[Scalar], scheme: EvolutionEquations | None, max_programs: int | None = None
    ) -> LyapunovProof:
        """Find a proof for the equilibrium `point`, after checking that a scheme has it as a fixed point."""
        dyn = model = self._dynamics(point)
        if any(not x and model.identities[i] for i, x in enumerate(point)):
            raise NoProof("a state that is 0 at the equilibrium has an inflow there")
        if scheme is not None:
            dyn = self._dynamics(point, scheme._replace(rhs=self._read(scheme.rhs)))
            pairs = zip(dyn.rhs, model.rhs, strict=True)
            if any(dyn.at_equilibrium(a) - model.at_equilibrium(b) for a, b in pairs):
                raise NoProof("the equilibrium is not shown to be a fixed point of the scheme")
        proof = find_proof(dyn, self.model.system.populations, max_programs)
        # Writing the proof out takes arithmetic too, and this search or that of another case may use up the budget.
        self.field.ring.budget.left, self.field.ring.budget.part_of = WORK, None
        return proof
