"""The hypotheses of LaSalle's principle: positivity, boundedness, and persistence of the states with y* > 0.

Each is deduced from the terms of V, from conserved or converging totals, and from the form of the equations.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from nsfd_core.analysis.lyapunov.certificate import (
    AmGmTerm,
    DecayTerm,
    Entropy,
    LyapunovTerm,
    MemoryTerm,
    Square,
    Volterra,
    states_of,
)
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, LinearForm, NoProof
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, product, variable
from nsfd_core.analysis.lyapunov.sparse import combined, echelon
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NEGATIVE, NONNEGATIVE, NONPOSITIVE, POSITIVE, unsettled
from nsfd_core.errors import quoted

_MOST_SIPHONS = 20_000  # the most sets of states to examine in the search for siphons

Source = Literal["total", "function", "linear", "inflow", "siphon"]


class Reason(NamedTuple):
    """One step in a proof of boundedness or persistence: the kind of argument, and the states that it covers."""

    source: Source
    states: list[int]


class Inconclusive(NoProof):
    """The argument cannot be completed for the given `states`. A V with more terms in those states may succeed."""

    def __init__(self, message: str, states: Iterable[int]) -> None:
        super().__init__(message)
        self.states = set(states)


def check_positive(dyn: Dynamics) -> None:
    """Raise NoProof unless the form of the equations keeps positive states positive.

    Every loss from a state must be that state times a factor that is bounded wherever the states are. Then no state
    reaches 0 while all are bounded. In a scheme the loss must be proportional to the state's new value, and the claim
    is about the solution of the implicit equations that tends to the old state as phi tends to 0.
    """
    names = [y.value for y in (dyn.equations.old if dyn.discrete else dyn.equations.y)]
    for i, f in enumerate(dyn.full_rhs):
        for m, c in f.items():
            loss = i not in dyn.signed and not (c.sign <= NONNEGATIVE and dyn.is_nonnegative(m))
            if loss and dict(m).get(i, 0) < 1:
                if unsettled(c.sign):
                    for v, n in m:
                        c = c if v in dyn.divisors else c / dyn.scales[v % dyn.n] ** n
                    raise NoProof(f"the sign of {quoted(c.expr)} is not known. State it with an assumption (--assume)")
                how = "is not proportional to its new value" if dyn.discrete else "continues when that state is 0"
                raise NoProof(f"a loss of {names[i]} {how}, so it is not shown to stay positive")
            if _upper_bound(dyn, product(m, variable(i), -loss), ()) is None:
                raise NoProof(f"a rate in the equation of {names[i]} is unbounded as its denominator nears 0")


def _upper_bound(dyn: Dynamics, m: Monomial, bounded: Collection[int]) -> Monomial | None:
    """A monomial in the states alone, some constant multiple of which is at least `m`; or None.

    A divisor is at least as large as any one of its terms, so it is replaced by a term that cancels against the
    numerator. The term chosen leaves the fewest states that are not yet known to be `bounded`.
    """
    bound = tuple((v, n) for v, n in m if v not in dyn.divisors)
    for u, n in m:
        for _ in range(-n if u in dyn.divisor_identities else 0):
            options = (product(bound, key, -1) for key, c in dyn.divisors[u].items() if c.sign == POSITIVE)
            allowed = [option for option in options if all(power > 0 for _, power in option)]
            if not allowed:
                return None
            bound = min(allowed, key=lambda option: sum(v % dyn.n not in bounded for v, _ in option))
    return bound


def bounded_states(dyn: Dynamics, parts: Sequence[LyapunovTerm]) -> list[Reason]:
    """The reasons, in order, why every state is bounded. Raises Inconclusive.

    A state is bounded by a total, by a term of V (since V does not increase), or by comparison with a stable linear
    system. V is not used if a divisor was replaced by its limit, because V may then increase for a while.
    """
    reasons, bounded = list[Reason](), set[int]()
    forms: list[tuple[Source, LinearForm]] = [("total", form) for form in (*dyn.totals, *dyn.converging)]
    for part in () if dyn.limiting else parts:
        if not isinstance(part, MemoryTerm):
            forms.append(("function", part.form if isinstance(part, Square) else {part.state: dyn.field.one}))

    def majorant(i: int) -> dict[int, Scalar] | None:
        """A linear form that, with a constant added, is an upper bound on the derivative of state i; or None."""
        row: list[tuple[int, dict[int, Scalar]]] = []
        for m, c in dyn.full_rhs[i].items():
            above, sign = _upper_bound(dyn, m, bounded), c.sign
            if above is not None and all(v % dyn.n in bounded for v, _ in above):
                continue
            is_state = len(m) == 1 and m[0][1] == 1
            if is_state and m[0][0] % dyn.n not in dyn.signed and (m[0][0] == i or sign <= NONNEGATIVE):
                row.append((1, {m[0][0] % dyn.n: c}))
            elif i in dyn.signed and m == variable(i):
                row.append((1, {i: c}))
            elif i in dyn.signed or not (sign <= NONPOSITIVE and dyn.is_nonnegative(m)):
                return None
        bound = combined(row)
        return bound if i not in dyn.signed or bound.keys() <= {i} else None

    def next_reason() -> Reason | None:
        for source, form in forms:
            left = [i for i in form if i not in bounded]
            signs = {form[i].sign for i in left}
            if signs in ({POSITIVE}, {NEGATIVE}) and (len(left) == 1 or dyn.signed.isdisjoint(left)):
                return Reason(source, left)
        block = decaying_block(dyn, [i for i in range(dyn.n) if i not in bounded], majorant)
        return Reason("linear", block) if block else None

    while len(bounded) < dyn.n:
        if (reason := next_reason()) is None:
            raise Inconclusive("the solutions are not shown to be bounded", set(range(dyn.n)) - bounded)
        reasons.append(reason)
        bounded.update(reason.states)
    return reasons


def decaying_block(
    dyn: Dynamics, states: Sequence[int], row_of: Callable[[int], dict[int, Scalar] | None]
) -> list[int] | None:
    """A subset of the states whose rows involve no other states and form a stable Metzler matrix; or None.

    A Metzler matrix has no negative entry off its diagonal. It is stable if and only if Gaussian elimination meets only
    negative pivots.
    """
    rows = {i: row for i in states if (row := row_of(i)) is not None}
    tried = []
    for first in rows:
        block = [first]
        for i in block:
            block += [j for j in rows.get(i, ()) if j not in block]
        if set(block) in tried or not rows.keys() >= set(block):
            continue
        tried.append(set(block))
        left = {i: rows[i] for i in block}
        if all(c.sign <= NONNEGATIVE for i, row in left.items() for j, c in row.items() if j != i):
            for k in sorted(block):
                if k not in left[k] or left[k][k].sign != NEGATIVE:
                    break
                pivot = left.pop(k)
                left |= {i: combined([(1, row), (-row[k] / pivot[k], pivot)]) for i, row in left.items() if k in row}
            else:
                return sorted(block)
    return None


def check_limit(dyn: Dynamics, parts: Sequence[LyapunovTerm], decays: Sequence[DecayTerm]) -> None:
    """Raise Inconclusive unless it was harmless to replace the `limiting` divisors by their limit, 1.

    Such a divisor tends to 1 exponentially. The error in V' is at most its distance from 1, times a sum of bounded
    terms and of ratios r. If -V' has the term g(r) for each such ratio, then r <= 2 g(r) + 2 shows that the error has a
    finite integral. So V stays bounded, and the terms of -V' have finite integrals too.
    """
    ratios = [UNIT, *(term.ratio for term in decays if isinstance(term, AmGmTerm) and term.ratio and not term.factor)]
    for part in parts:
        for i in states_of(part) if isinstance(part, Volterra | Entropy) else ():
            for m in (m for m in dyn.full_rhs[i] if dyn.limiting.intersection(dict(m))):
                (error,) = dyn.without({product(m, variable(i), -1): dyn.field.one}, dyn.limiting | dyn.constant)
                quotients = (_upper_bound(dyn, product(error, ratio, -1), ()) for ratio in ratios)
                controlled = any(q is not None and all(n > 0 for _, n in q) for q in quotients)
                if isinstance(part, Entropy) or not controlled:
                    raise Inconclusive("it is not shown to stay bounded while a total converges", [i])


def persistent_states(dyn: Dynamics, parts: Sequence[LyapunovTerm]) -> list[Reason]:
    """The reasons why each state with y* > 0 is positive throughout the limit set. Raises Inconclusive.

    A state persists if V has a Volterra term for it, or if it has an inflow from states that persist. For the other
    states, the argument is by siphons. The states that are 0 at a point of the limit set receive no inflow there, so
    they form a siphon. That is impossible if every siphon that contains the state also contains all the states of a
    non-zero total.
    """
    persistent = {part.state for part in parts if isinstance(part, Volterra)}
    reasons = [Reason("function", sorted(persistent))] * bool(persistent)
    gains = [_sure_gains(dyn, i, f) for i, f in enumerate(dyn.rhs)]
    unsigned = [i for i in range(dyn.n) if i not in dyn.signed]
    while fed := [i for i in unsigned if i not in persistent and any(sources <= persistent for sources in gains[i])]:
        reasons.append(Reason("inflow", fed))
        persistent.update(fed)
    for u in dyn.divisor_identities:
        if not any(c.sign == POSITIVE and {v % dyn.n for v, _ in m} <= persistent for m, c in dyn.divisors[u].items()):
            states = (v % dyn.n for m in dyn.divisors[u] for v, _ in m)
            raise Inconclusive("the denominator of a rate is not shown to stay away from 0", states)

    forms = (*dyn.totals, *dyn.converging)
    positive = (set(form) for form in forms if all(c.sign == POSITIVE for c in form.values()))
    filled = [states for states in positive if dyn.signed.isdisjoint(states) and any(dyn.present[i] for i in states)]
    if others := [i for i in range(dyn.n) if dyn.present[i] and i not in persistent]:
        pending, seen = [frozenset([i]) for i in others], set[frozenset[int]]()
        while pending:
            if (empty := pending.pop()) in seen or any(states <= empty for states in filled):
                continue
            seen.add(empty)
            flowing = next((sources for i in empty for sources in gains[i] if empty.isdisjoint(sources)), None)
            if flowing is None and _contains_a_total(dyn, forms, empty):
                continue
            if flowing is None or len(seen) > _MOST_SIPHONS:
                raise Inconclusive("a state is not shown to stay away from 0", others)
            pending += [empty | {j} for j in flowing - persistent]
        reasons.append(Reason("siphon", others))
    return reasons


def _contains_a_total(dyn: Dynamics, forms: Sequence[LinearForm], states: Collection[int]) -> bool:
    """Whether a combination of the totals involves only these states and is not 0, so that they cannot all be 0."""
    empty = set(map(variable, states))
    rows = ({m: c for m, c in dyn.linear(form).items() if m not in empty} for form in forms)
    _, others = echelon(rows, lambda row: next((m for m, c in row.items() if m and 0 not in c.sign), None))
    return any(row.keys() == {UNIT} and 0 not in row[UNIT].sign for row in others)


def _sure_gains(dyn: Dynamics, i: int, f: Laurent) -> list[set[int]]:
    """For each inflow to state i with a positive coefficient, the states that must be positive for it to flow."""
    states = ({v % dyn.n for v, _ in m if v not in dyn.divisors} for m, c in f.items() if c.sign == POSITIVE)
    return [sources for sources in states if i not in sources and dyn.signed.isdisjoint(sources)]
