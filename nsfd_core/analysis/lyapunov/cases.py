"""Splits the parameter space into cases, at R0 = 1 and at other thresholds, and seeks a proof for each case."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.equilibria.closed_forms import closed_forms
from nsfd_core.analysis.equilibria.formulas import r0_in_parameters, without_root
from nsfd_core.analysis.equilibria.listing import Equilibrium, equilibria
from nsfd_core.analysis.lyapunov.dynamics import EvolutionEquations, NoProof
from nsfd_core.analysis.lyapunov.problems import Scope, proof_at_values, proof_for_all
from nsfd_core.analysis.lyapunov.search import LyapunovProof
from nsfd_core.analysis.proof.field import RationalField
from nsfd_core.analysis.proof.inequalities import ANY, NONNEGATIVE, POSITIVE
from nsfd_core.analysis.proof.polynomials import Budget, OutOfWork, TooLarge
from nsfd_core.analysis.proof.proofs import WORK, prove
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import Expr, call, substitute, symbol, symbols_in, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model

R0 = symbol("R0")
_WORK = 20_000_000
_MOST_SPLITS, _MOST_STATES, _DRAWS, _SAMPLES = 3, 20, 4000, 6


class Threshold(NamedTuple):
    """An expression in the parameters that separates the cases `value` > 1 and `value` <= 1. It prints as `name`."""

    value: Expr
    name: Expr


class Case(NamedTuple):
    """A region of the parameter space, with its `proof`, or the `reason` why it is not proved.

    Attributes:
        thresholds: The thresholds that bound the region, each with whether it is above 1 there.
        sample: The model at some parameter values in the region.
        state: The equilibrium of `sample` that the claim is about.
        formulas: The closed forms that were found for the states of that equilibrium, by index.
        exists: Whether the equilibrium is proved to exist throughout the region. If not, `proof` shows only that it
            attracts every positive solution wherever it does exist.
    """

    thresholds: tuple[tuple[Threshold, bool], ...]
    sample: Model | None = None
    state: tuple[float, ...] | None = None
    formulas: dict[int, Expr] = {}
    proof: LyapunovProof | None = None
    exists: bool = True
    reason: str | None = None

    @property
    def proved(self) -> bool:
        return self.proof is not None and self.exists

    @property
    def conditions(self) -> list[Expr]:
        return [t.value > 1 if above else t.value <= 1 for t, above in self.thresholds]


def likely_attractor(model: Model) -> Equilibrium | None:
    """The equilibrium to attempt a proof for: of the stable ones, the one with the most non-zero states.

    If none is known to be stable, those of undecided stability are considered. Returns None if all are unstable, or if
    one of those considered lies on a continuum.
    """
    points = equilibria(model).points
    left = [point for point in points if point.stability.stable is not False]
    left = [point for point in left if point.stability.stable] or left
    if not left or any(point.dimension for point in left):
        return None
    return max(left, key=lambda point: np.count_nonzero(point.state))


def _is_multistable(model: Model) -> bool:
    return sum(bool(point.stability.stable) for point in equilibria(model, False, 0.2).points) > 1


def case_at_values(model: Model, scheme: EvolutionEquations | None) -> Case:
    """The single case of a proof at the model's given parameter values."""
    if (point := likely_attractor(model)) is None:
        return Case((), model, reason="no isolated equilibrium was found that may be stable")
    try:
        return Case((), model, point.state, proof=proof_at_values(model, point.state, scheme))
    except NoProof as reason:
        return Case((), model, point.state, reason=str(reason))


class CaseSplitter:
    """Finds `cases` that cover all the allowed parameter values. A case is omitted only if it is proved empty."""

    def __init__(self, space: AuditSpace, scheme: EvolutionEquations | None) -> None:
        self.space, self.model, self.scheme = space, space.model, scheme
        bindings, tied = self.model.bindings, space.region.tied
        self.domains = {name: NONNEGATIVE if x == 0 else ANY for name, x in bindings.items() if x <= 0}
        self.given = substitute((fact for fact in space.region.given if symbols_in(fact) <= bindings.keys()), tied)
        self.budget = Budget(_WORK)
        if len(self.model.states) > _MOST_STATES:
            self.cases = [Case((), reason=f"a proof for all parameters is limited to {_MOST_STATES} states")]
            return
        models = [self.model, *itertools.islice(self._samples(Case(())), 1)]
        r0 = next(filter(None, map(r0_in_parameters, models)), None)
        value = None if r0 is None else substitute([without_root(r0)], tied)[0]
        if value is not None and self._can_split(value, self.given):
            self.cases = list(self._split(Case(()), Threshold(value, R0)))
        else:
            self.cases = list(self._covered(Case(())))

    def _can_split(self, value: Expr, facts: Sequence[Expr]) -> bool:
        """Whether `value` is free of min and max, and is defined wherever the facts hold, so two cases cover them."""
        if any(node.op in ("min", "max") for node in walk([value])):
            return False
        try:
            return RationalField(self.model.bindings, Budget(WORK), self.domains, facts).of(value).has_value
        except (OutOfWork, TooLarge, ArithmeticError):
            return False

    def _holds(self, claim: Expr, given: Sequence[Expr]) -> bool:
        real = [name for name, signs in self.domains.items() if signs == ANY]
        zero = [name for name, signs in self.domains.items() if signs == NONNEGATIVE]
        return prove(claim, nonnegative=zero, real=real, given=given) is not None

    def _split(self, case: Case, threshold: Threshold) -> Iterator[Case]:
        """The cases on both sides of a threshold, except for a side that the assumptions rule out."""
        for above in (False, True):
            part = Case((*case.thresholds, (threshold, above)))
            condition = part.conditions[-1]
            opposite = call("le" if condition.op == "lt" else "lt", *condition.args[::-1])
            if not self._holds(opposite, [*self.given, *case.conditions]):
                yield from self._covered(part)

    def _covered(self, case: Case) -> Iterator[Case]:
        """The case with its proof or, if that fails and a further threshold helps, the cases that it splits into.

        A case is not split if its proof stopped at an unknown sign, since only the user can say which sign is meant. An
        unproved case gets a sample with several stable equilibria if one is found, for the search for a counterexample.
        Values close to the threshold are tried too, because that is where a backward bifurcation shows.
        """
        facts = [*self.given, *case.conditions]
        samples = list(itertools.islice(self._samples(case), _SAMPLES))
        if not samples:
            reason = "no parameter values were found that lie in one of the cases"
            yield self._on_threshold(case) or case._replace(reason=reason)
            return
        case = self._attempt(case, samples[0], facts)
        needs_assumption = "assumption" in (case.reason or "")
        may_split = self.budget.left > 0 and not needs_assumption and len(case.thresholds) < _MOST_SPLITS
        if not case.proved and may_split and (value := self._threshold(samples, facts)):
            parts = list(self._split(case, Threshold(value, value)))
            if any(part.proved for part in parts):
                yield from parts
                return
        if case.proof is None:
            others = itertools.chain(samples, itertools.islice(self._samples(case, by_threshold=True), _SAMPLES))
            case = case._replace(sample=next(filter(_is_multistable, others), case.sample))
        yield case

    def _on_threshold(self, case: Case) -> Case | None:
        """Prove a case that the assumptions confine to its threshold, where random samples never land.

        For example, under the assumption R0 >= 1 the case R0 <= 1 is just R0 = 1. A proof without that assumption
        covers it.
        """
        given = [fact for fact in self.given if call("le", *fact.args[::-1]) not in case.conditions]
        sample = next(self._samples(case, given=given), None)
        wider = None if sample is None else self._attempt(case, sample, [*given, *case.conditions])
        return wider if wider is not None and wider.proved else None

    def _attempt(self, case: Case, sample: Model, facts: Sequence[Expr]) -> Case:
        case, tied = case._replace(sample=sample), self.space.region.tied
        if (point := likely_attractor(sample)) is None:
            return case._replace(reason="for some parameters, no isolated equilibrium was found that may be stable")
        case = case._replace(state=point.state, formulas=closed_forms(sample, point.state, tied))
        try:
            scope = Scope(self.domains, facts, tied, self.budget)
            proof, exists = proof_for_all(sample, point.state, case.formulas, self.scheme, scope)
        except NoProof as error:
            return case._replace(reason=str(error))
        reason = None if exists else "the equilibrium is globally stable if it exists, but it is not shown to exist"
        return case._replace(proof=proof, exists=exists, reason=reason)

    def _threshold(self, samples: Sequence[Model], facts: Sequence[Expr]) -> Expr | None:
        """A new threshold: the ratio of the positive to the negative terms in a factor of an equilibrium's formula.

        The factor is one whose sign decides whether that equilibrium is positive.
        """
        for sample in samples:
            for point in (point for point in equilibria(sample).points if not point.dimension):
                try:
                    field = RationalField(sample.bindings, Budget(WORK), self.domains, facts, accuracy=1e-12)
                    formulas = closed_forms(sample, point.state, self.space.region.tied)
                    for i, x in ((i, field.of(formula)) for i, formula in formulas.items()):
                        doubtful = x and x.sign != POSITIVE and i not in sample.system.signed
                        if doubtful and (ratio := field.deciding_ratio(x)) and self._can_split(ratio, facts):
                            return ratio
                except (OutOfWork, TooLarge, ArithmeticError):
                    continue
        return None

    def _samples(self, case: Case, by_threshold: bool = False, given: Sequence[Expr] | None = None) -> Iterator[Model]:
        """The model at random parameter values that lie in the case and meet the assumptions, or `given` instead.

        The first samples are close to the model's given values or, with `by_threshold`, to the case's last threshold.
        """
        model, random = self.model, np.random.default_rng(0)
        spreads = np.append(np.geomspace(0.05, 3, _DRAWS), 0)
        drawn: dict[Expr, Any] = {}
        for name, x in model.bindings.items():
            values = (x or 0.1) * 10 ** (spreads * random.uniform(-1, 1, len(spreads)))
            drawn[name] = np.array([float(f"{value:.4g}") for value in values[:-1]] + [x])
        drawn = self.space.tie(drawn)
        inside = np.ones(len(spreads), dtype=bool)
        for holds in evaluate([*(self.given if given is None else given), *case.conditions], drawn):
            inside &= holds
        (found,) = np.nonzero(inside)
        if by_threshold and case.thresholds:
            (value,) = evaluate([case.thresholds[-1][0].value], drawn)
            found = found[np.argsort(np.abs(np.broadcast_to(value, len(spreads))[found] - 1))[: 2 * _SAMPLES - 1]]
        for k in found[:: 1 + len(found) // (2 * _SAMPLES)].tolist():
            try:
                parameters = {name.value: float(np.broadcast_to(x, len(spreads))[k]) for name, x in drawn.items()}
                sample = model.replace(parameters)
                check_rates(sample, 0.0)
            except InputError:  # these values make a rate or an initial value negative
                continue
            yield sample
