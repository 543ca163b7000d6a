"""The hypotheses of LaSalle's principle: positivity, boundedness, and persistence of the states with y* > 0.

Each is deduced from the terms of V, from conserved or converging totals, and from the form of the equations.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from nsfd_core.analysis.lyapunov.certificate import Decay, Entropy, FallTerm, Memory, Part, Square, Volterra, states_of
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, Form, NoProof
from nsfd_core.analysis.lyapunov.monomials import UNIT, Monomial, Sum, combined, echelon, product, variable
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NEGATIVE, NONNEGATIVE, NONPOSITIVE, POSITIVE, unsettled
from nsfd_core.errors import quoted

_MOST_SIPHONS = 20_000  # the most sets of states to examine in the search for siphons

Source = Literal["total", "function", "linear", "inflow", "siphon"]


class Reason(NamedTuple):
    """One step in a proof of boundedness or persistence: the kind of argument, and the states that it covers."""

    source: Source
    states: list[int]


class Unsettled(NoProof):
    """The argument cannot be completed for the given `states`. A V with more terms in those states may succeed."""

    def __init__(self, message: str, states: Iterable[int]) -> None:
        super().__init__(message)
        self.states = set(states)


def check_positive(d: Dynamics) -> None:
    """Raise NoProof unless the form of the equations keeps positive states positive.

    Every loss from a state must be that state times a factor that is bounded wherever the states are. Then no state
    reaches 0 while all are bounded. In a scheme the loss must be proportional to the state's new value, and the claim
    is about the solution of the implicit equations that tends to the old state as phi tends to 0.
    """
    names = [y.value for y in (d.equations.old if d.discrete else d.equations.y)]
    for i, side in enumerate(d.written):
        for m, c in side.items():
            loss = i not in d.signed and not (c.sign <= NONNEGATIVE and d.is_nonnegative(m))
            if loss and dict(m).get(i, 0) < 1:
                if unsettled(c.sign):
                    for v, n in m:
                        c = c if v in d.divisors else c / d.scales[v % d.n] ** n
                    raise NoProof(f"the sign of {quoted(c.expr)} is not known. Settle it with an assumption")
                how = "is not proportional to its new value" if d.discrete else "goes on when it is empty"
                raise NoProof(f"a loss of {names[i]} {how}, so it is not shown to stay positive")
            if _above(d, product(m, variable(i), -loss), ()) is None:
                raise NoProof(f"a rate in the equation of {names[i]} is not bounded where its divisor nears 0")


def _above(d: Dynamics, m: Monomial, bounded: Collection[int]) -> Monomial | None:
    """A monomial in the states alone, some constant multiple of which is at least `m`; or None.

    A divisor is at least as large as any one of its terms, so it is replaced by a term that cancels against the
    numerator. The term chosen leaves the fewest states that are not yet known to be `bounded`.
    """
    rest = tuple((v, n) for v, n in m if v not in d.divisors)
    for u, n in m:
        for _ in range(-n if u in d.of_divisors else 0):
            options = (product(rest, key, -1) for key, c in d.divisors[u].items() if c.sign == POSITIVE)
            allowed = [own for own in options if all(power > 0 for _, power in own)]
            if not allowed:
                return None
            rest = min(allowed, key=lambda own: sum(v % d.n not in bounded for v, _ in own))
    return rest


def bounded_states(d: Dynamics, parts: Sequence[Part]) -> list[Reason]:
    """The reasons, in order, why every state is bounded. Raises Inconclusive.

    A state is bounded by a total, by a term of V (since V does not increase), or by comparison with a stable linear
    system. V is not used if a divisor was replaced by its limit, because V may then increase for a while.
    """
    reasons, bounded = list[Reason](), set[int]()
    forms: list[tuple[Source, Form]] = [("total", form) for form in (*d.totals, *d.decaying)]
    for part in () if d.limiting else parts:
        if not isinstance(part, Memory):
            forms.append(("function", part.form if isinstance(part, Square) else {part.state: d.field.one}))

    def majorant(i: int) -> dict[int, Scalar] | None:
        """A linear form that, with a constant added, is an upper bound on the derivative of state i; or None."""
        row: list[tuple[int, dict[int, Scalar]]] = []
        for m, c in d.written[i].items():
            above, sign = _above(d, m, bounded), c.sign
            if above is not None and all(v % d.n in bounded for v, _ in above):
                continue
            if len(m) == 1 and m[0][1] == 1 and m[0][0] % d.n not in d.signed and (m[0][0] == i or sign <= NONNEGATIVE):
                row.append((1, {m[0][0] % d.n: c}))
            elif i in d.signed and m == variable(i):
                row.append((1, {i: c}))
            elif i in d.signed or not (sign <= NONPOSITIVE and d.is_nonnegative(m)):
                return None
        own = combined(row)
        return own if i not in d.signed or own.keys() <= {i} else None

    def next_reason() -> Reason | None:
        for source, form in forms:
            signs = {form[i].sign for i in form if i not in bounded}
            left = [i for i in form if i not in bounded]
            if signs in ({POSITIVE}, {NEGATIVE}) and (len(left) == 1 or d.signed.isdisjoint(left)):
                return Reason(source, left)
        block = decaying_block(d, [i for i in range(d.n) if i not in bounded], majorant)
        return Reason("linear", block) if block else None

    while len(bounded) < d.n:
        if (reason := next_reason()) is None:
            raise Unsettled("the solutions are not shown to be bounded", set(range(d.n)) - bounded)
        reasons.append(reason)
        bounded.update(reason.states)
    return reasons


def decaying_block(
    d: Dynamics, states: Sequence[int], row_of: Callable[[int], dict[int, Scalar] | None]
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


def check_limit(d: Dynamics, parts: Sequence[Part], decays: Sequence[Decay]) -> None:
    """Raise Inconclusive unless it was harmless to replace the `limiting` divisors by their limit, 1.

    Such a divisor tends to 1 exponentially. The error in V' is at most its distance from 1, times a sum of bounded
    terms and of ratios r. If -V' has the term g(r) for each such ratio, then r <= 2 g(r) + 2 shows that the error has a
    finite integral. So V stays bounded, and the terms of -V' have finite integrals too.
    """
    ratios = [UNIT, *(term.ratio for term in decays if isinstance(term, FallTerm) and term.ratio and not term.factor)]
    for part in parts:
        for i in states_of(part) if isinstance(part, Volterra | Entropy) else ():
            for m in (m for m in d.written[i] if d.limiting.intersection(dict(m))):
                (own,) = d.without({product(m, variable(i), -1): d.field.one}, d.limiting | d.constant)
                rests = (_above(d, product(own, ratio, -1), ()) for ratio in ratios)
                if isinstance(part, Entropy) or not any(
                    rest is not None and all(n > 0 for _, n in rest) for rest in rests
                ):
                    raise Unsettled("a total that only tends to its limit may raise V without bound", [i])


def persistent_states(d: Dynamics, parts: Sequence[Part]) -> list[Reason]:
    """The reasons why each state with y* > 0 is positive throughout the limit set. Raises Inconclusive.

    A state persists if V has a Volterra term for it, or if it has an inflow from states that persist. For the other
    states, the argument is by siphons. The states that are 0 at a point of the limit set receive no inflow there, so
    they form a siphon. That is impossible if every siphon that contains the state also contains all the states of a
    non-zero total.
    """
    kept = {part.state for part in parts if isinstance(part, Volterra)}
    reasons = [Reason("function", sorted(kept))] * bool(kept)
    gains = [_sure_gains(d, i, side) for i, side in enumerate(d.sides)]
    while fed := [
        i for i in range(d.n) if i not in kept and i not in d.signed and any(own <= kept for own in gains[i])
    ]:
        reasons.append(Reason("inflow", fed))
        kept.update(fed)
    for u in d.of_divisors:
        if not any(c.sign == POSITIVE and {v % d.n for v, _ in m} <= kept for m, c in d.divisors[u].items()):
            raise Unsettled(
                "a divisor is not shown to stay away from 0", (v % d.n for m in d.divisors[u] for v, _ in m)
            )

    forms = (*d.totals, *d.decaying)
    positive = (set(form) for form in forms if all(c.sign == POSITIVE for c in form.values()))
    filled = [states for states in positive if d.signed.isdisjoint(states) and any(d.present[i] for i in states)]
    if others := [i for i in range(d.n) if d.present[i] and i not in kept]:
        waiting, seen = [frozenset([i]) for i in others], set[frozenset[int]]()
        while waiting:
            if (empty := waiting.pop()) in seen or any(states <= empty for states in filled):
                continue
            seen.add(empty)
            flowing = next((own for i in empty for own in gains[i] if empty.isdisjoint(own)), None)
            if flowing is None and _holds_a_total(d, forms, empty):
                continue
            if flowing is None or len(seen) > _MOST_SIPHONS:
                raise Unsettled("a state is not shown to stay away from 0", others)
            waiting += [empty | {j} for j in flowing - kept]
        reasons.append(Reason("siphon", others))
    return reasons


def _holds_a_total(d: Dynamics, forms: Sequence[Form], states: Collection[int]) -> bool:
    """Whether a combination of the totals involves only these states and is not 0, so that they cannot all be 0."""
    empty = set(map(variable, states))
    rows = ({m: c for m, c in d.linear(form).items() if m not in empty} for form in forms)
    _, others = echelon(rows, lambda row: next((m for m, c in row.items() if m and 0 not in c.sign), None))
    return any(row.keys() == {UNIT} and 0 not in row[UNIT].sign for row in others)


def _sure_gains(d: Dynamics, i: int, side: Sum) -> list[set[int]]:
    """For each inflow to state i with a positive coefficient, the states that must be positive for it to flow."""
    states = ({v % d.n for v, _ in m if v not in d.divisors} for m, c in side.items() if c.sign == POSITIVE)
    return [own for own in states if i not in own and d.signed.isdisjoint(own)]
