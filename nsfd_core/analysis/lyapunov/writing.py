"""Writes out a proof as text or as LaTeX, so that a person can check it line by line."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.lyapunov.certificate import change, corrected
from nsfd_core.analysis.lyapunov.lasalle import Deduction
from nsfd_core.analysis.lyapunov.limit_sets import Reason
from nsfd_core.analysis.lyapunov.monomials import UNIT, combined, variable
from nsfd_core.analysis.lyapunov.search import Proof
from nsfd_core.analysis.lyapunov.symbols import Symbols
from nsfd_core.analysis.proof.numbers import summed
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, call, substitute
from nsfd_core.model.memory.without_memory import without_lags

_BOUNDED = {
    "total": "a total that is constant or has a limit bounds {}",
    "function": "{V} {keeps}, and so bounds {}",
    "linear": "a stable linear equation with a bounded input bounds {}",
}
_PERSISTENT = {
    "function": "{}, since {V} is bounded",
    "inflow": "{}, by an inflow that stays above 0",
    "siphon": "{}, since the states that are empty at a point of it get no inflow, and any such set holds a total",
}
_FRACTIONAL = (
    "For the order 1, LaSalle's principle gives a solution on which the steps below can be taken. For a lower order "
    "{V} need not fall, and a maximum principle takes its place. Let the solution keep its first value at all earlier "
    "times. Its Caputo derivative is then Marchaud's derivative, which for the order {order} is a positive multiple of",
    "The solution and its Caputo derivative are bounded, so it is uniformly continuous. By Ascoli's theorem, through "
    "each point of its compact limit set passes a limit of its shifts in time, which lies in that set at all times, "
    "past and future. Such a limit solves the same equations with Marchaud's derivative. The right-hand sides are "
    "smooth on the limit set, so the limit is smooth too, and the integral converges absolutely. By convexity, the "
    "inequality for {V} holds along it.",
    "Take a limit and a time at which {V} has its largest value on the limit set. There the integrand for {V} is 0 or "
    "more, while the inequality makes its integral 0 or less. So {V} has had that value throughout the past, and the "
    "same argument at each earlier time shows that every term of its fall has been 0. Whatever is constant on that "
    "past has the derivative 0 there, so on that past:",
)
_FRACTIONAL_END = (
    "So that point is the equilibrium, and the largest value of {V} on the limit set is 0. Then every point of the "
    "limit set has the largest value, and is the equilibrium by the same steps. So the solution tends to it."
)


def joined(items: Iterable[str]) -> str:
    """The items as an English list, "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


class Writer:
    """Writes one proof with the printer `write`, which must already have names for the symbols `y_stars`."""

    def __init__(self, proof: Proof, write: Plain, stars: Sequence[Expr]) -> None:
        self.d, self.certificate, self.argument = proof
        self.write, self.symbols = write, Symbols(proof.dynamics, write, stars)
        self._function = self.symbols.letter("V", "L", "W", "U")
        self.V, phis = write.inline(self._function), list(map(self.symbols.phi_of, self.certificate.function))
        self._keeps = "never exceeds its first value" if self.d.fractional else "does not grow"
        self._parts = sorted(self.certificate.function, key=lambda part: phis.index(self.symbols.phi_of(part)))

    def _is(self, left: Expr, right: Expr) -> str:
        return self.write.inline(call("eq", left, right)).replace("==", "=")

    def _states(self, states: Iterable[int]) -> str:
        return joined(self.write.inline(self.symbols.y[i]) for i in states)

    def define_g(self) -> str:
        z = self.symbols.letter("z", "r", "zeta")
        return self._is(self.symbols.g(z), z - 1 - call("log", z))

    def define_memory(self) -> Iterator[str]:
        """Sentences that define the notation for delays or for the Caputo derivative, if the model has either."""
        write, d, z = self.write, self.d, self.symbols.letter("z", "r", "zeta")
        if d.equations.delays:
            delay = self.symbols.letter("d", "theta", "delay")
            parts = map(write.inline, (call("lag", z, delay), z, delay, self.symbols.integral(z, delay)))
            yield write.paragraph("{} is {} a time {} ago, and {} is its integral since then.".format(*parts))
        if d.equations.order is not None:
            rate, order = write.inline(self._derivative(z)), write.inline(d.equations.order)
            yield write.paragraph(f"{rate} is the Caputo derivative of {write.inline(z)}, of order {order}.")

    def _derivative(self, root: Expr) -> Expr:
        return Expr(self.write.names[self.symbols.letter("D", "Delta", "caputo")], (root,))

    def function(self) -> str:
        symbols, groups = self.symbols, []
        for phi, parts in itertools.groupby(self._parts, symbols.phi_of):
            terms = [symbols.part(part, self.certificate.function[part]) for part in parts]
            groups += terms if phi is ONE else [1 / phi * summed(terms)]
        return self.write.equations([(self.write.math(self._function), summed(groups))])

    def fall(self) -> str:
        """The display of V', or of its upper bound for a Caputo derivative or for one step of a scheme.

        The proof for a scheme is never written as LaTeX.
        """
        write, V = self.write, self.write.math(self._function)
        own = summed(-self.symbols.decay(term, weight) for term, weight in self.certificate.decay.items())
        if self.d.fractional:
            text = write.equations([(write.math(self._derivative(self._function)), own)])
            return text.replace("&=", r"&\le", 1) if "&=" in text else text.replace(" = ", " <= ", 1)
        if not self.d.discrete:
            return write.equations([(write.rate_of(self._function), own)])
        return write.equations([(f"{V}_next - {V}", own)]).replace(" = ", " <= ", 1)

    def definitions(self) -> list[str]:
        """The display that defines each phi, and each divisor's letter that has been used so far."""
        write, symbols = self.write, self.symbols
        rows = [(write.math(name), symbols.sum(self.d.divisors[u])) for u, name in sorted(symbols.divisors.items())]
        rows += [(write.math(phi), own) for own, phi in symbols.phi.items()]
        return [write.equations(rows)] if rows else []

    def parts(self) -> list[str]:
        """The paragraphs and displays of the whole proof. The opening is built last, to define the letters used."""
        body = [*self._identity(), "", *self._bounds(), "", *self._limit_set()]
        opening = list(self._setting())
        rounded = "Numbers are shown to 7 digits. The check was made with their exact values."
        return [*opening, *body, *[self.write.paragraph(rounded)] * self.symbols.rounded]

    def _setting(self) -> Iterator[str]:
        write, d, symbols = self.write, self.d, self.symbols
        yield write.paragraph(f"Let {self.define_g()}, which is above 0 except at 1.")
        yield from self.define_memory()
        for form in d.totals:
            kept = self._is(symbols.total(form, symbols.y), symbols.total(form, symbols.at_rest))
            yield write.paragraph(f"The equations show that {kept} at all times.")
        for form in d.decaying:
            rate = d.rate_of(form)
            now, end = (write.inline(symbols.total(form, states)) for states in (symbols.y, symbols.at_rest))
            how = (
                "geometrically" if d.discrete else f"exponentially, at the rate {write.inline(symbols.constant(rate))}"
            )
            how = "as a Mittag-Leffler function does" if d.fractional else how
            yield write.paragraph(f"The equations show that {now} tends to {end} {how}.")
        if d.limiting:
            g, amount = write.inline(symbols.letter("g")), "sum" if d.discrete else "integral"
            yield write.paragraph(
                "Below, each divisor that tends to a limit in this way is put at that limit. The error in the change "
                f"of {self.V} is then a factor that dies away as fast, times terms that are either bounded or ratios "
                f"whose {g} is subtracted there. A ratio is at most 2 more than twice its {g}. So {self.V} stays "
                f"bounded and its fall has a finite {amount}, which is all that is used."
            )
        if rows := self.definitions():
            yield from (write.paragraph("Write, for these positive quantities,"), *rows)

    def _rate(self, i: int) -> str:
        d, y = self.d, self.symbols.y[i]
        if not d.discrete:
            return self.write.math(self._derivative(y)) if d.fractional else self.write.rate_of(y)
        return self.write.math((d.equations.y[i] - y) / self.symbols.phi[d.equations.phi[i]])

    def _identity(self) -> Iterator[str]:
        """The computation of V'. The equilibrium relations are shown only in symbols; in numbers they are obvious."""
        write, d, certificate, symbols = self.write, self.d, self.certificate, self.symbols
        sides = corrected(d, certificate)
        totals = " and the totals are constant" * bool(d.totals)
        if not d.field.definite and (balances := [write.system.rhs[i] for i in range(d.n) if d.zeros[i]]):
            balances = without_lags(balances)
            stars = dict(zip(symbols.y, symbols.at_rest, strict=True))
            yield write.paragraph("The equilibrium satisfies")
            yield write.equations((write.math(ZERO), balance) for balance in substitute(balances, stars))
        yield write.paragraph(f"The right-hand sides are 0 at the equilibrium{totals}, so the equations can be written")
        yield write.equations((self._rate(i), symbols.sum(side)) for i, side in enumerate(sides))
        yield from (write.paragraph("Take"), self.function())
        yield write.paragraph(
            "In one step, a convex function rises by at most its gradient at the new state times the change in the "
            f"state. So the terms of {self.V}, in their order, rise by at most"
            if d.discrete
            else "The Caputo derivative of a convex function of the states is at most its gradient times their "
            f"derivatives. So the derivatives of the terms of {self.V}, in their order, are at most"
            if d.fractional
            else f"Along a solution, the terms of {self.V}, in their order, change at the rates"
        )
        names = (write.math(symbols.letter(f"T{k}", f"Theta{k}", f"term{k}")) for k in itertools.count(1))
        changes = (combined([(certificate.function[part], change(d, part, sides))]) for part in self._parts)
        yield write.equations((next(names), symbols.sum(own)) for own in changes)
        places = dict.fromkeys(each.zero for each in certificate.remainder if d.zeros[each.zero].keys() != {UNIT})
        factors = {k: combined((1, each.times) for each in certificate.remainder if each.zero == k) for k in places}
        if rows := [(next(names), symbols.sum(own) * symbols.sum(d.zeros[k])) for k, own in factors.items() if own]:
            yield write.paragraph("Add these, each of which is 0 by a conserved total or by the meaning of a divisor:")
            yield write.equations(rows)
        yield write.paragraph(
            "Collecting the coefficient of each term, and of each logarithm, shows that the sum gives"
        )
        yield self.fall()
        signs = f"By the hypotheses, each coefficient here and in {self.V} is 0 or more. " * (not d.field.definite)
        if conclusion := signs + f"So {self.V} {self._keeps}." * (not d.limiting):
            yield write.paragraph(conclusion)

    def _reasons(self, reasons: Sequence[Reason], texts: dict[str, str]) -> str:
        runs = itertools.groupby(reasons, lambda reason: reason.source)
        merged = ((source, [i for reason in run for i in reason.states]) for source, run in runs)
        return "; ".join(
            texts[source].format(self._states(states), V=self.V, keeps=self._keeps) for source, states in merged
        )

    def _bounds(self) -> Iterator[str]:
        write, d, argument = self.write, self.d, self.argument
        if len(d.signed) < d.n:
            own = "its own new value" if d.discrete else "that state"
            yield write.paragraph(f"Each loss of a state is proportional to {own}, so positive states stay positive.")
        if held := sorted(d.signed - write.system.signed):
            yield write.paragraph(
                f"That is not claimed of {self._states(held)}, and the proof allows either sign there."
            )
        yield write.paragraph(f"The solution is bounded: {self._reasons(argument.bounded, _BOUNDED)}.")
        if argument.persistent:
            reasons = self._reasons(argument.persistent, _PERSISTENT)
            yield write.paragraph(f"These states are above 0 throughout its limit set: {reasons}.")

    def _limit_set(self) -> Iterator[str]:
        write, steps = self.write, list[Deduction]()
        for known, values in self.argument.deductions:
            if steps and known.origin == steps[-1].known.origin and known.origin in ("decay", "convexity", "shift"):
                steps[-1].values.update(values)
            else:
                steps.append(Deduction(known, dict(values)))
        if self.d.fractional:
            yield from self._maximum_principle()
            yield write.steps(map(self._deduction, steps))
            yield write.paragraph(_FRACTIONAL_END.format(V=self.V))
            return
        yield write.paragraph(
            f"By LaSalle's principle, the limit set consists of solutions that exist for all times, past and future, "
            f"and along which {self.V} does not fall. On that set:"
        )
        yield write.steps(map(self._deduction, steps))
        yield write.paragraph("So the limit set is the equilibrium alone, and the solution tends to it.")

    def _maximum_principle(self) -> Iterator[str]:
        write, letter, order = self.write, self.symbols.letter, self.d.equations.order
        assert order is not None
        z, ago = letter("z", "r", "zeta"), letter("s", "sigma", "age")
        now, then = (Expr(write.names[z], (time,)) for time in (TIME, TIME - ago))
        opening, *others = (text.format(V=self.V, order=write.inline(order)) for text in _FRACTIONAL)
        integrand = write.inline((now - then) / ago ** (1 + order))
        yield write.paragraph(f"{opening} the integral of {integrand} over all {write.inline(ago)} above 0.")
        yield from map(write.paragraph, others)

    def _deduction(self, deduction: Deduction) -> str:
        d, symbols, ((equation, origin, subject), values) = self.d, self.symbols, deduction
        states = d.variables
        found = joined(
            self._is(*map(symbols.monomial, (variable(v), m))) if m else self._is(states[v], symbols.at_rest[v % d.n])
            for v, m in values.items()
        )
        names = self._states(v % d.n for v in values)
        match origin:
            case "decay":
                return f"Each term in the fall of {self.V} is 0, so {found}."
            case "convexity":
                return f"{self.V} is strictly convex in {names}, so it would fall further unless {found}."
            case "shift":
                return f"The same holds at every {'step' if d.discrete else 'time'}: {found}."
            case "linear":
                return (
                    f"The equations that remain for {names} are linear and stable, so their only solution that is "
                    f"bounded in the past is {found}."
                )
            case "total":
                return f"The total then gives {found}."
        zero, own = self._is(symbols.sum(equation), ZERO), {m: c for m, c in (subject or {}).items() if m}
        if not own:
            return f"Together, the equations so far give {zero}. Hence {found}."
        what = (
            self._states([next(iter(own))[0][0]]) if list(map(len, own)) == [1] else self.write.inline(symbols.sum(own))
        )
        return f"{what} is constant, so its rate of change is 0. That gives {zero}, and hence {found}."
