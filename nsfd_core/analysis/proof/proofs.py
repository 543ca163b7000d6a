"""Proofs of identities and signs, in exact arithmetic and within a fixed amount of work."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.analysis.proof.algebra import HOLDS, Algebra, gap
from nsfd_core.analysis.proof.inequalities import ANY, NONNEGATIVE, NONPOSITIVE, NULL, Signs, unsettled
from nsfd_core.analysis.proof.polynomials import Budget, OutOfWork
from nsfd_core.errors import listing
from nsfd_core.expr.graph import COMPARISONS, Expr, Operand, call, const, symbols_in
from nsfd_core.expr.printing import to_text

WORK = 2_000_000  # the budget of one proof, which takes about a second to spend
DEFINED = "the formulas have a value: no divisor is 0, and no function is outside its domain"
_MOST_SPLITS = 10
_SAME_ZEROS = "same_zeros"

Facts = tuple[tuple[Expr, Signs], ...]


class AlgebraicProof(NamedTuple):
    """What a proof assumed, as text: the `values` of some symbols, the signs (`ranges`) of others, and `conditions`."""

    values: tuple[str, ...]
    ranges: tuple[str, ...]
    conditions: tuple[str, ...]


def equal(a: Operand, b: Operand) -> Expr:
    return call("eq", a, b)


def same_zeros(a: Expr, b: Expr) -> Expr:
    """The claim that a = 0 if and only if b = 0. It can be proved, but not searched for a counterexample."""
    return Expr(_SAME_ZEROS, (a, b))


def as_assumed(fact: Expr) -> str:
    """A comparison as a user would write it in an assumption, with h for step.h."""
    return to_text(fact).replace("step.", "")


def as_claims(claims: Expr | Iterable[Expr]) -> list[Expr]:
    listed = [claims] if isinstance(claims, Expr) else list(claims)
    if not all(isinstance(claim, Expr) and claim.op in (*COMPARISONS, _SAME_ZEROS) for claim in listed):
        raise TypeError("a claim is a comparison of expressions: a <= b, a < b or equal(a, b)")
    return listed


def prove(
    claims: Expr | Iterable[Expr],
    *,
    values: Mapping[Expr, float | Fraction] | None = None,
    nonnegative: Iterable[Expr] = (),
    real: Iterable[Expr] = (),
    given: Iterable[Expr] = (),
    budget: Budget | None = None,
    unlisted: Collection[Expr] = (),
) -> AlgebraicProof | None:
    """A proof of all the `claims`, or None, which says nothing about their truth.

    Every symbol is positive, unless it is among `nonnegative` or `real`, or has one of the `values`.
    The comparisons in `given` are taken as true. A float counts as the decimal that it prints as.
    The signs of the `unlisted` symbols are the caller's to justify, and are not named as assumptions.
    """
    claims, given = as_claims(claims), as_claims(given)
    exact = {name: const(value).value for name, value in (values or {}).items()}
    domains = dict.fromkeys(nonnegative, NONNEGATIVE) | dict.fromkeys(real, ANY)
    prover = _Prover(exact, domains, tuple((gap(fact), HOLDS[fact.op]) for fact in given), Budget(WORK, budget))
    try:
        if not prover.holds(claims, ()):
            return None
    except (OutOfWork, RecursionError):
        return None
    used = sorted(symbols_in(*claims, *given), key=lambda name: name.value)
    ranges: dict[str, list[str]] = {}
    for name in used:
        if name not in exact and name not in unlisted and domains.get(name) != ANY:
            ranges.setdefault(" >= 0" if name in domains else " > 0", []).append(name.value.replace("step.", ""))
    return AlgebraicProof(
        tuple(f"{name.value} = {float(exact[name]):.12g}" for name in used if name in exact),
        tuple(listing(names, 30 if len(names) <= 30 else 6) + bound for bound, names in ranges.items()),
        (*map(as_assumed, given), *([] if prover.always_defined else [DEFINED])),
    )


class _Prover:
    """`always_defined` stays true while every formula in the proved claims is known to have a value."""

    def __init__(self, values: dict[Expr, Fraction], domains: dict[Expr, Signs], given: Facts, budget: Budget) -> None:
        self.values, self.domains, self.given, self.budget = values, domains, given, budget
        self.always_defined = True

    def holds(self, claims: Sequence[Expr], case: Facts) -> bool:
        """Whether the claims hold given the facts in `case`. An undecided branch splits the case in two."""
        algebra = Algebra(self.values, self.domains, self.budget)
        algebra.assume(self.given)
        for fact in case:
            algebra.assume([fact])
        settled = []
        for claim in claims:
            if _evident(algebra, claim):
                settled.append(claim)
                continue
            splits = claim.op != _SAME_ZEROS and len(case) < _MOST_SPLITS
            parts = _split(algebra, gap(claim), claim.op == "le") if splits else ()
            if not (parts and all(self.holds([claim], (*case, part)) for part in parts)):
                return False
        algebra.ring.budget = Budget(WORK // 20)  # Running out of work below must not lose the proof.
        try:
            self.always_defined = self.always_defined and all(algebra.has_value(x) for c in settled for x in c.args)
        except OutOfWork:
            self.always_defined = False
        return True


def _evident(algebra: Algebra, claim: Expr) -> bool:
    """Whether the claim follows without splitting into cases."""
    if claim.op == _SAME_ZEROS:
        return algebra.vanish_together(*claim.args)
    # The sides are checked too, because a - a is simplified to 0 even where a has no value.
    if claim.op == "eq":
        return algebra.exact_sign(gap(claim)) == NULL and algebra.quotient(claim.args[0]) is not None
    found = algebra.sign(gap(claim))
    if not found <= HOLDS[claim.op]:
        found &= algebra.exact_sign(gap(claim))
    return bool(found and found <= HOLDS[claim.op] and all(map(algebra.sign, claim.args)))


def _split(algebra: Algebra, root: Expr, signs_suffice: bool) -> Facts:
    """The two cases of the outermost undecided comparison, min, max or abs that `root` depends on."""
    for skip_settled in (True, False) if signs_suffice else (False,):
        stack, seen, corners = [root], set(), []
        while stack:
            node = stack.pop()
            if node in seen:
                continue
            seen.add(node)
            algebra.ring.budget.spend(2)
            if node.op in COMPARISONS:
                if len(algebra.sign(node)) > 1:
                    return (gap(node), HOLDS[node.op]), (gap(node), ANY - HOLDS[node.op])
            elif node.op in ("and", "or", "not"):
                stack += reversed(node.args)
            elif skip_settled and not unsettled(algebra.sign(node)):
                continue
            elif node.op not in ("where", "min", "max", "abs"):
                stack += reversed(node.args)
            elif (branch := algebra.chosen(node)) is not None:
                stack.append(branch)
            elif node.op == "where":
                stack.append(node.args[0])
            else:
                corners.append(gap(node))
                stack += reversed(node.args)
        if corners:  # Comparisons are split first: their cases are disjoint, and may decide a min or max too.
            return (corners[0], NONNEGATIVE), (corners[0], NONPOSITIVE)
    return ()
