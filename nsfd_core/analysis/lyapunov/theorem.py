"""Decides whether one equilibrium attracts every positive solution: by a proof, by a counterexample, or not at all."""

from __future__ import annotations

import itertools
from typing import Any

from nsfd_core.analysis.audit.finding import Status, state_text
from nsfd_core.analysis.audit.model_equilibria import parameter_samples, why_not_steady
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.lyapunov.cases import Case, CaseSplitter, case_at_values
from nsfd_core.analysis.lyapunov.certificate import MemoryTerm, part_expr, states_of
from nsfd_core.analysis.lyapunov.difference_form import difference_form, lasting_assumptions
from nsfd_core.analysis.lyapunov.dynamics import EvolutionEquations, NoProof
from nsfd_core.analysis.lyapunov.problems import equilibrium_symbols, memory_equations, proof_at_values
from nsfd_core.analysis.lyapunov.proof_text import joined
from nsfd_core.analysis.lyapunov.refutation import Refutation, Refuter
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.numbers import with_numbers
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.equilibria.search import cumulative_states
from nsfd_core.errors import listing
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, const, substitute, symbols_in, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.lazy import lazy
from nsfd_core.model.invariants.linear import sum_text
from nsfd_core.model.memory.declaration import constant_totals
from nsfd_core.model.memory.without_memory import with_lagged_states, without_memory
from nsfd_core.schemes.classical import euler
from nsfd_core.schemes.step import Scheme

_MOST_LISTED = 9  # the most conditions on the initial values that a summary lists
# The audit's classes need a scheme even when the claim is about the model. This one is never stepped.
PLACEHOLDER_SCHEME = Scheme("euler", lambda system: euler(without_memory(system)))


class Theorem:
    """The verdict on the model in `space` or, with `of_scheme`, on its scheme at every allowed step size.

    Attributes:
        cases: The regions of the parameter space for which a proof was attempted.
        refutation: The counterexample, if one was found.
        refuter: The search that found the counterexample, or else the search at the model's given values.
        reason: Why there is no proof, or why the question does not apply. None if the claim is proved or refuted.
    """

    def __init__(self, space: AuditSpace, of_scheme: bool) -> None:
        self.space, self.model, self.of_scheme = space, space.model, of_scheme
        self.cases: list[Case] = []
        self.refutation: Refutation | None = None
        self.refuter: Refuter | None = None
        self.status: Status = "not-applicable"
        self.reason = why_not_steady(self.model) or self._reads_time() or self._decide()

    def _reads_time(self) -> str | None:
        """Why the question does not apply, if the scheme, or the model at other parameter values, depends on t."""
        space = self.space
        values = {name: const(x) for name, x in space.fixed.items()} | dict(space.region.tied)
        if space.free and TIME in symbols_in(*with_numbers(self.model.system.rhs, values)):
            return (
                "At other values of the parameters the model depends on time. "
                'Rule those values out with an assumption, such as "b1 == 0".'
            )
        if self.of_scheme and TIME in symbols_in(*with_numbers(space.step.formulas, values)):
            return "The scheme is written in terms of t, so its update may change from one step to the next."
        return None

    @lazy
    def _scheme(self) -> EvolutionEquations | None:
        """The equations of the scheme or of a model with memory; None for ordinary differential equations."""
        if self.of_scheme:
            return difference_form(self.space)
        return memory_equations(self.model, self.space.region.tied if self.space.free else None)

    def _decide(self) -> str | None:
        """Seek a proof and then a counterexample. Set `status`, and return the value for `reason`.

        Counterexamples are sought first at parameter values where the equilibria already refute the claim, then at the
        model's given values, and then at a sample from each case that has no proof.
        """
        space = self.space
        at_given = self.refuter = Refuter(_at(space, self.model))
        if not at_given.equilibria:
            return "No equilibrium was found."
        if not at_given.starts and InvariantManifold.of(self.model).constraints[0]:
            return "A conserved total is initially 0, so no solution with that total has all its states positive."
        where = "at some parameter values " if space.free else ""
        reason = f"{where}the model has several equilibria that a positive solution can tend to, or an unstable one"
        variants = (variant for variant in parameter_samples(space) if not why_not_steady(variant.model))
        others = (Refuter(variant, quickly=True) for variant in variants)
        refuting = next((refuter for refuter in itertools.chain([at_given], others) if refuter.equilibria_refute), None)
        try:
            if refuting is None:
                scheme = self._scheme
                self.cases = CaseSplitter(space, scheme).cases if space.free else [case_at_values(self.model, scheme)]
                reason = next((case.reason or "" for case in self.cases if not case.proved), "")
        except NoProof as error:
            reason = str(error)
        if self.cases and all(case.proved for case in self.cases):
            self.status = "proved"
            return None
        samples = (case.sample for case in self.cases if space.free and case.sample and not case.proof)
        elsewhere = (Refuter(_at(space, sample), quickly=True) for sample in samples)
        for refuter in itertools.chain(dict.fromkeys([refuting or at_given, at_given]), elsewhere):
            if found := refuter.of_scheme() if self.of_scheme else refuter.of_model():
                self.status, self.refutation, self.refuter = "fails", found, refuter
                return None
        self.status = "no-counterexample"
        return reason

    @lazy
    def given_case(self) -> Case | None:
        """The case that contains the model's given parameter values."""
        holding = (case for case in self.cases if all(evaluate(case.conditions, self.model.bindings)))
        return next(holding, None)

    @lazy
    def equilibrium(self) -> dict[str, float] | None:
        """The equilibrium that the claim is about. If the claim fails, one that the counterexample does not reach."""
        state: Any = None
        if self.refutation is not None:
            state = self.refutation.target
        elif (case := self.given_case) and not self.space.free:
            state = case.state
        elif case and len(case.formulas) == len(self.model.states):
            values = enumerate(self.model.values_of(case.formulas.values()))
            state = [x if i in self.model.system.signed else max(0.0, x) for i, x in values]
        elif self.refuter and self.refuter.limits:
            state = self.refuter.limits[0].state
        return None if state is None else dict(zip(self.model.states, map(float, state), strict=True))

    @property
    def region(self) -> str:
        """The initial values that the claim covers, in words."""
        system, manifold = self.model.system, InvariantManifold.of(self.model)
        conditions = []
        if len(system.signed) < len(system.y):
            signed = listing(system.states[i] for i in sorted(system.signed))
            conditions.append(f"all states but {signed} positive" if signed else "all states positive")
        if self.space.free:
            conserved = constant_totals(with_lagged_states(system))
            conditions += [f"{sum_text(w, system.states)} at its initial value in the model" for w in conserved]
        else:
            totals = zip(manifold.totals, manifold.values, strict=True)
            conditions += [f"{sum_text(w, system.states)} = {float(x):.10g}" for w, x in totals]
        if len(conditions) > _MOST_LISTED:
            conditions[_MOST_LISTED - 1 :] = [f"{len(conditions) - _MOST_LISTED + 1} more totals"]
        start = "every start and history" if system.lags else "every start"
        return f"{start} with {joined(conditions)}" if conditions else start

    @property
    def steps(self) -> str:
        """The step sizes that the claim covers, in words."""
        limited = any(not symbols_in(fact) <= self.model.bindings.keys() for fact in lasting_assumptions(self.space))
        return "every h that meets the assumptions" if limited else "every h"

    @lazy
    def function(self) -> Expr | None:
        """A Lyapunov function that never increases along a solution in the region, at the model's given values.

        If the proof replaced a divisor by its limit, its V may increase at first, so another V is sought without that
        replacement.
        """
        case = self.given_case
        if self.status != "proved" or case is None or case.proof is None:
            return None
        if case.proof.dynamics.limiting:
            try:
                state = list((self.equilibrium or {}).values())
                case = Case((), self.model, tuple(state), proof=proof_at_values(self.model, state, self._scheme, False))
            except NoProof:
                return None
        return function_of(case)

    @property
    def summary(self) -> str:
        if self.refutation is not None and self.refuter is not None:
            there = self.refuter.space.model
            values = f" The parameters there are {state_text(list(there.parameters), there.p)}." * bool(self.space.free)
            itself = " The model itself is not globally stable." * (self.of_scheme and self.refuter.equilibria_refute)
            return self.refutation.summary + values + itself
        if self.status == "not-applicable" or self.refuter is None:
            return self.reason or ""
        subject = f"at {self.steps}, the run" if self.of_scheme else "the solution"
        if self.status == "proved" and self.space.free:
            narrowed = " that meet the assumptions" * bool(self.space.region.given or self.space.region.tied)
            return f"For all values of the parameters{narrowed}, {subject} from {self.region} tends to one equilibrium."
        if self.status == "proved" and self.equilibrium:
            place = state_text(self.model.states, self.equilibrium.values())
            return f"{subject.capitalize()} from {self.region} tends to {place}."
        refuter = self.refuter
        runs = f"{refuter.tried} trial runs"
        if self.of_scheme and refuter.tried:
            steps = refuter.step_sizes()
            runs += f" with h from {steps[0]:g} to {steps[-1]:g}"
        seen = f"Of {runs}, {refuter.reached} converged to an equilibrium, and none gave a counterexample."
        seen = seen if refuter.tried else f"No run was made: {refuter.why_no_runs}."
        if counts := listing(self.model.states[i] for i in cumulative_states(self.model.system)):
            seen += f" No rate depends on {counts}. Remove such cumulative counts to study the other states."
        return f"Not proved: {self.reason}. {seen}"


def _at(space: AuditSpace, model: Any) -> AuditSpace:
    """The space with its parameters fixed at the values in `model`, keeping the assumptions on h and the states."""
    if not space.free:
        return space
    step, region = space.step, space.region
    given = [fact for fact in region.given if not symbols_in(fact) <= model.bindings.keys()]
    return AuditSpace(StepMap(model, step.scheme, None, None, step.denominator), Region(h=region.h, given=given))


def function_of(case: Case) -> Expr | None:
    """V in the states and parameters, and in h for a scheme. None if V contains an integral or has no formula."""
    parts = functional_of(case)
    return parts[ZERO] if parts and len(parts) == 1 else None


def functional_of(case: Case) -> dict[Expr, Expr] | None:
    """V as a map from each delay to the integrand over that delay, with the other terms under the key 0.

    Returns None if the equilibrium has no formula.
    """
    assert case.proof is not None and case.sample is not None
    dyn, system = case.proof.dynamics, case.sample.system
    numeric = dyn.field.definite

    def constant(c: Scalar) -> Expr:
        return const(c.q.number if c.is_number and c.q.number.denominator < 10**9 else float(c)) if numeric else c.expr

    y_stars, phis, terms = equilibrium_symbols(case.sample), set(dyn.equations.phi), list[Expr]()
    parts = {ZERO: terms}
    formulas = dict(enumerate(map(constant, dyn.equilibrium))) if numeric else case.formulas
    values = {y_stars[i]: x for i, x in formulas.items()}
    if len(values) < len(y_stars):
        return None
    for part, weight in case.proof.certificate.function.items():
        term = constant(weight) * part_expr(dyn, part, y_stars)
        if isinstance(part, MemoryTerm) and not dyn.discrete:
            parts.setdefault(dyn.equations.delays[part.level - 1], []).append(term)
        elif isinstance(part, MemoryTerm):
            terms.append(term * (next(iter(phis)) if len(phis) == 1 else ONE))
        else:
            terms.append(term / dyn.equations.phi[states_of(part)[0]] if len(phis) > 1 else term)
    known = {name: const(float(dyn.field.sample[name])) for name in dyn.field.box if numeric and not name.args}
    known |= values | dict(zip(dyn.equations.y, system.y, strict=True))
    return dict(zip(parts, substitute(map(total, parts.values()), known), strict=True))
