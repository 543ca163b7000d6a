"""A theorem for all values of the parameters, split into cases at R0 = 1 and at the model's other thresholds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.equilibria.closed_forms import closed_forms
from nsfd_core.analysis.equilibria.formulas import r0_in_parameters, without_root
from nsfd_core.analysis.equilibria.listing import Equilibrium, equilibria
from nsfd_core.analysis.lyapunov.dynamics import Equations, NoProof
from nsfd_core.analysis.lyapunov.problems import Scope, proof_at_values, proof_for_all
from nsfd_core.analysis.lyapunov.search import Proof
from nsfd_core.analysis.proof.field import Field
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
    """A case lies where `value` is above 1, or where it is not. `name` stands for it in text."""

    value: Expr
    name: Expr


class Case(NamedTuple):
    """A part of the parameters' values, with its `proof`, or the `reason` why it has none."""

    sides: tuple[tuple[Threshold, bool], ...]  # and whether it is above 1
    sample: Model | None = None  # values that lie in it
    state: tuple[float, ...] | None = None  # the equilibrium at those
    formulas: dict[int, Expr] = {}
    proof: Proof | None = None
    exists: bool = True  # if not, the proof is of such an equilibrium wherever there is one
    reason: str | None = None

    @property
    def proved(self) -> bool:
        return self.proof is not None and self.exists

    @property
    def conditions(self) -> list[Expr]:
        return [t.value > 1 if above else t.value <= 1 for t, above in self.sides]


def attractor(model: Model) -> Equilibrium | None:
    """The only equilibrium that may attract every start, if the list leaves just one."""
    points = equilibria(model).points
    left = [point for point in points if point.stability.stable is not False]
    left = [point for point in left if point.stability.stable] or left
    return (
        max(left, key=lambda point: np.count_nonzero(point.state))
        if left and not any(p.dimension for p in left)
        else None
    )


def _is_multistable(model: Model) -> bool:
    return sum(bool(point.stability.stable) for point in equilibria(model, False, 0.2).points) > 1


def at_values(model: Model, scheme: Equations | None) -> Case:
    """At the model's own values."""
    if (point := attractor(model)) is None:
        return Case((), model, reason="no isolated equilibrium was found that may be stable")
    try:
        return Case((), model, point.state, proof=proof_at_values(model, point.state, scheme))
    except NoProof as reason:
        return Case((), model, point.state, reason=str(reason))


class Splitter:
    """The `cases` cover every value of the parameters in the space: one is left out only if it is proved empty."""

    def __init__(self, space: Space, scheme: Equations | None) -> None:
        self.space, self.model, self.scheme = space, space.model, scheme
        own, tied = self.model.bindings, space.region.tied
        self.domains = {name: NONNEGATIVE if x == 0 else ANY for name, x in own.items() if x <= 0}
        self.given = substitute((fact for fact in space.region.given if symbols_in(fact) <= own.keys()), tied)
        self.budget = Budget(_WORK)
        if len(self.model.states) > _MOST_STATES:
            self.cases = [Case((), reason=f"a proof for all parameters is sought for up to {_MOST_STATES} states")]
            return
        r0 = next(
            filter(None, map(r0_in_parameters, [self.model, *itertools.islice(self._samples(Case(())), 1)])), None
        )
        value = None if r0 is None else substitute([without_root(r0)], tied)[0]
        if value is not None and self._can_split(value, self.given):
            self.cases = list(self._split(Case(()), Threshold(value, R0)))
        else:
            self.cases = list(self._covered(Case(())))

    def _can_split(self, value: Expr, facts: Sequence[Expr]) -> bool:
        """Whether it is a plain quotient that has a value wherever the facts hold, so that two cases cover them."""
        if any(node.op in ("min", "max") for node in walk([value])):
            return False
        try:
            return Field(self.model.bindings, Budget(WORK), self.domains, facts).of(value).has_value
        except (OutOfWork, TooLarge, ArithmeticError):
            return False

    def _holds(self, claim: Expr, given: Sequence[Expr]) -> bool:
        real, zero = ([name for name, signs in self.domains.items() if signs == own] for own in (ANY, NONNEGATIVE))
        return prove(claim, nonnegative=zero, real=real, given=given) is not None

    def _split(self, case: Case, threshold: Threshold) -> Iterator[Case]:
        for above in (False, True):
            part = Case((*case.sides, (threshold, above)))
            own = part.conditions[-1]
            opposite = call("le" if own.op == "lt" else "lt", *own.args[::-1])
            if not self._holds(opposite, [*self.given, *case.conditions]):
                yield from self._covered(part)

    def _covered(self, case: Case) -> Iterator[Case]:
        facts = [*self.given, *case.conditions]
        samples = list(itertools.islice(self._samples(case), _SAMPLES))
        if not samples:
            yield self._on_threshold(case) or case._replace(reason="no parameter values were found for one case")
            return
        case = self._attempt(case, samples[0], facts)
        settled = "assumption" in (case.reason or "")  # only the user can say which sign is meant
        if (
            not case.proved
            and self.budget.left > 0
            and not settled
            and len(case.sides) < _MOST_SPLITS
            and (value := self._threshold(samples, facts))
        ):
            parts = list(self._split(case, Threshold(value, value)))
            if any(part.proved for part in parts):
                yield from parts
                return
        if case.proof is None:  # a backward bifurcation shows just beside the threshold
            others = itertools.chain(samples, itertools.islice(self._samples(case, by_threshold=True), _SAMPLES))
            case = case._replace(sample=next(filter(_is_multistable, others), case.sample))
        yield case

    def _on_threshold(self, case: Case) -> Case | None:
        """Under R0 >= 1 the case R0 <= 1 is too thin to sample. A proof without that assumption covers it."""
        given = [fact for fact in self.given if call("le", *fact.args[::-1]) not in case.conditions]
        sample = next(self._samples(case, given=given), None)
        wider = None if sample is None else self._attempt(case, sample, [*given, *case.conditions])
        return wider if wider is not None and wider.proved else None

    def _attempt(self, case: Case, sample: Model, facts: Sequence[Expr]) -> Case:
        case, tied = case._replace(sample=sample), self.space.region.tied
        if (point := attractor(sample)) is None:
            return case._replace(reason="at some values no isolated equilibrium was found that may be stable")
        case = case._replace(state=point.state, formulas=closed_forms(sample, point.state, tied))
        try:
            proof, exists = proof_for_all(
                sample, point.state, case.formulas, self.scheme, Scope(self.domains, facts, tied, self.budget)
            )
        except NoProof as error:
            return case._replace(reason=str(error))
        reason = None if exists else "it is proved wherever such an equilibrium exists, but not that one does"
        return case._replace(proof=proof, exists=exists, reason=reason)

    def _threshold(self, samples: Sequence[Model], facts: Sequence[Expr]) -> Expr | None:
        """The gains over the losses of a factor whose sign decides whether some equilibrium exists."""
        for sample in samples:
            for point in (point for point in equilibria(sample).points if not point.dimension):
                try:
                    field = Field(sample.bindings, Budget(WORK), self.domains, facts, accuracy=1e-12)
                    formulas = closed_forms(sample, point.state, self.space.region.tied)
                    for i, x in ((i, field.of(formula)) for i, formula in formulas.items()):
                        doubtful = x and x.sign != POSITIVE and i not in sample.system.signed
                        if doubtful and (ratio := field.deciding_ratio(x)) and self._can_split(ratio, facts):
                            return ratio
                except (OutOfWork, TooLarge, ArithmeticError):
                    continue
        return None

    def _samples(self, case: Case, by_threshold: bool = False, given: Sequence[Expr] | None = None) -> Iterator[Model]:
        """Random values that lie in the case and meet the assumptions, or else what is `given` in their place.

        The first are near the model's own values or, `by_threshold`, near the case's last threshold.
        """
        model, random = self.model, np.random.default_rng(0)
        spreads = np.append(np.geomspace(0.05, 3, _DRAWS), 0)
        drawn = {
            name: (x or 0.1) * 10 ** (spreads * random.uniform(-1, 1, len(spreads)))
            for name, x in model.bindings.items()
        }
        drawn = {
            name: np.array([float(f"{x:.4g}") for x in own[:-1]] + [model.bindings[name]])
            for name, own in drawn.items()
        }
        drawn = self.space.tie(drawn)
        inside = np.ones(len(spreads), dtype=bool)
        for holds in evaluate([*(self.given if given is None else given), *case.conditions], drawn):
            inside &= holds
        (found,) = np.nonzero(inside)
        if by_threshold and case.sides:
            (value,) = evaluate([case.sides[-1][0].value], drawn)
            found = found[np.argsort(np.abs(np.broadcast_to(value, len(spreads))[found] - 1))[: 2 * _SAMPLES - 1]]
        for k in found[:: 1 + len(found) // (2 * _SAMPLES)].tolist():
            try:
                sample = model.replace(
                    {name.value: float(np.broadcast_to(x, len(spreads))[k]) for name, x in drawn.items()}
                )
                check_rates(sample, 0.0)
            except InputError:  # a start that follows the parameters, or a rate, is negative
                continue
            yield sample
