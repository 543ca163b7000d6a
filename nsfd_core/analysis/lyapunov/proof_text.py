"""Writes out a proof as text or as LaTeX, so that a person can check it line by line.

The equilibrium's states appear by name, and the Volterra function g(z) = z - 1 - ln z is not expanded.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.lyapunov.certificate import (
    DecayTerm,
    LyapunovTerm,
    MemoryTerm,
    Square,
    Volterra,
    change,
    corrected,
    part_expr,
    states_of,
)
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, LinearForm
from nsfd_core.analysis.lyapunov.lasalle import Deduction
from nsfd_core.analysis.lyapunov.limit_sets import Reason
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, variable
from nsfd_core.analysis.lyapunov.search import LyapunovProof
from nsfd_core.analysis.lyapunov.sparse import combined
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.numbers import summed
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, call, const, substitute, symbol
from nsfd_core.model.memory.without_memory import without_lags

_BOUNDED = {
    "total": "a total that is conserved or converges bounds {}",
    "function": "{V} {keeps}, and so bounds {}",
    "linear": "comparison with a stable linear system with a bounded input bounds {}",
}
_PERSISTENT = {
    "function": "{}, since {V} is bounded",
    "inflow": "{}, because of an inflow that is bounded away from 0",
    "siphon": "{}, since the states that are 0 at a point of the limit set receive no inflow there (they form a "
    "siphon), and each such set of states would contain all the states of a total that is not 0",
}
_LASALLE = (
    "By LaSalle's principle, the limit set consists of solutions that exist for all times, past and future, and along "
    "which {V} does not decrease. On that set:"
)
_LASALLE_END = "So the limit set is the equilibrium alone, and the solution tends to it."
_FRACTIONAL = (
    "For the order 1, LaSalle's principle gives a solution to which the steps below apply. For a lower order {V} need "
    "not decrease, and a maximum principle is used instead. Extend the solution to all earlier times by its initial "
    "value. Its Caputo derivative is then Marchaud's derivative, which for the order {order} is a positive multiple of",
    "The solution and its Caputo derivative are bounded, so the solution is uniformly continuous. By Ascoli's theorem, "
    "through each point of its compact limit set passes a limit of its shifts in time, which lies in that set at all "
    "times, past and future. Such a limit solves the same equations with Marchaud's derivative. The right-hand sides "
    "are smooth on the limit set, so the limit is smooth too, and the integral converges absolutely. By convexity, the "
    "inequality for {V} holds along the limit.",
    "Take such a limit, and a time at which {V} has its largest value on the limit set. There the integrand for {V} is "
    "non-negative, while the inequality makes its integral non-positive. So {V} has had that value throughout the "
    "past, and the same argument at each earlier time shows that every term on the right of the inequality has been 0. "
    "A quantity that is constant throughout the past has the derivative 0 there. So, throughout that past:",
)
_FRACTIONAL_END = (
    "So that point is the equilibrium, and the largest value of {V} on the limit set is 0. Then {V} is largest at "
    "every point of the limit set, so the same steps show that each is the equilibrium, to which the solution tends."
)


def joined(items: Iterable[str]) -> str:
    """The items as an English list, "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def number(value: float | Fraction) -> Expr:
    """A constant for display: a fraction if its denominator is small, and otherwise a decimal of 7 digits."""
    return const(value if isinstance(value, Fraction) and value.denominator < 1000 else float(f"{float(value):.7g}"))


class ProofNotation:
    """Builds the expressions of one proof, and registers each new letter with the printer `write`.

    Attributes:
        y_stars: The symbols of the equilibrium's states, for which `write` already has names.
        equilibrium: The same symbols, but with 0 for each state that is 0 at the equilibrium.
        divisors: The letters of the divisors that have appeared so far, which the proof must define.
        rounded: Whether any number has been rounded for display.
    """

    def __init__(self, dyn: Dynamics, write: Plain, y_stars: Sequence[Expr]) -> None:
        self.dyn, self.write, self.y_stars, self.y, self.rounded = dyn, write, y_stars, write.system.y, False
        self.equilibrium = [y_star if x else ZERO for y_star, x in zip(y_stars, dyn.equilibrium, strict=True)]
        self.divisors: dict[int, Expr] = {}
        distinct = dict.fromkeys(dyn.equations.phi)
        self.phi = {formula: symbol(f"proof.phi{k}") for k, formula in enumerate(distinct, 1)}
        for k, phi in enumerate(self.phi.values(), 1):
            write.name_denominator(phi, str(k) if len(self.phi) > 1 else "")
        for v, old in enumerate(dyn.equations.old if dyn.equations.delays else ()):
            write.names[old] = write.math(call("lag", self.y[v % dyn.n], dyn.equations.delays[v // dyn.n]))

    def letter(self, *choices: str) -> Expr:
        """A symbol that is printed as the first of `choices` that is not yet in use."""
        node = symbol(f"proof.{choices[0]}")
        if node not in self.write.names:
            self.write.name_letter(node, *choices)
        return node

    def g(self, ratio: Expr) -> Expr:
        return Expr(self.write.names[self.letter("g", "G", "psi")], (ratio,))

    def integral(self, root: Expr, delay: Expr) -> Expr:
        """The integral of `root` over time, from t - delay to t."""
        return Expr(self.write.names[self.letter("P", "Q", "integral")], (root, delay))

    def constant(self, c: Scalar) -> Expr:
        if not self.dyn.field.definite:
            return c.expr
        shown = number(c.q.number if c.is_number else float(c))
        self.rounded |= not c.is_number or shown.value != c.q.number
        return shown

    def scaled(self, c: Scalar, factor: Expr) -> Expr:
        term = self.constant(-c if float(c) < 0 else c) * factor
        return -term if float(c) < 0 else term

    def monomial(self, m: Monomial, in_states: bool = False) -> Expr:
        """A monomial as a quotient of states. With `in_states`, time levels are dropped and divisors written out."""
        dyn, fraction, logs = self.dyn, [ONE, ONE], ONE
        for v, n in m:
            if v < 0:
                logs = logs * call("log", self.monomial(variable(~v), in_states))
                continue
            if v in dyn.divisors:
                base = self.sum(dyn.divisors[v], True) if in_states else self._divisor(v)
            else:
                i = v % dyn.n
                base = self.y[i] if in_states else dyn.variables[v]
                if dyn.present[i]:
                    fraction[n > 0] = fraction[n > 0] * self.y_stars[i] ** abs(n)
                else:
                    base = base - self.equilibrium[i]
            fraction[n < 0] = fraction[n < 0] * base ** abs(n)
        return fraction[0] / fraction[1] * logs

    def _divisor(self, u: int) -> Expr:
        k = sorted(self.dyn.divisors).index(u) + 1
        return self.divisors.setdefault(u, self.letter(f"u{k}", f"w{k}", f"divisor{k}"))

    def sum(self, p: Laurent, in_states: bool = False) -> Expr:
        """A polynomial as an expression, with its positive terms first."""
        terms = sorted(p.items(), key=lambda term: (float(term[1]) < 0, len(term[0])))
        return summed(self.scaled(c, self.monomial(m, in_states)) for m, c in terms)

    def total(self, form: LinearForm, states: Sequence[Expr]) -> Expr:
        return summed(self.scaled(c, states[i]) for i, c in sorted(form.items()))

    def _square(self, form: LinearForm, states: Sequence[Expr]) -> Expr:
        sign = -1 if float(form[min(form)]) < 0 else 1
        gaps = [state - y_star for state, y_star in zip(states, self.equilibrium, strict=True)]
        return self.total({i: c * sign for i, c in form.items()}, gaps) ** 2

    def phi_of(self, part: LyapunovTerm) -> Expr:
        """The denominator function that divides this term in the V of a scheme; 1 if there is none."""
        states = states_of(part)
        return self.phi[self.dyn.equations.phi[states[0]]] if states and self.dyn.discrete else ONE

    def part(self, part: LyapunovTerm, weight: Scalar) -> Expr:
        """A weighted term of V, written in the model's states."""
        dyn = self.dyn
        if isinstance(part, Volterra):
            y_star = self.y_stars[part.state]
            return self.constant(weight) * y_star * self.g(self.y[part.state] / y_star)
        if isinstance(part, Square):
            return self.constant(weight / 2) * self._square(part.form, self.y)
        if isinstance(part, MemoryTerm):
            term = self.monomial(part.monomial, True)
            term = self.g(term) if dyn.is_nonzero(part.monomial) else term
            term = term if dyn.discrete else self.integral(term, dyn.equations.delays[part.level - 1])
            return self.constant(weight) * term
        (term,) = substitute([part_expr(dyn, part, self.y_stars)], dict(zip(dyn.equations.y, self.y, strict=True)))
        return self.constant(weight) * term

    def decay(self, term: DecayTerm, weight: Scalar) -> Expr:
        """A weighted term of -V'."""
        if isinstance(term, Square):
            return self.constant(weight) * self._square(term.form, self.dyn.equations.y)
        factor = self.scaled(weight, self.monomial(term.factor))
        return factor * self.g(self.monomial(term.ratio)) if term.ratio else factor


class ProofWriter:
    """Writes one proof with the printer `write`, which must already have names for the symbols `y_stars`."""

    def __init__(self, proof: LyapunovProof, write: Plain, y_stars: Sequence[Expr]) -> None:
        self.dyn, self.certificate, self.argument = proof
        self.write, self.notation = write, ProofNotation(proof.dynamics, write, y_stars)
        self._function = self.notation.letter("V", "L", "W", "U")
        self.V, phis = write.inline(self._function), list(map(self.notation.phi_of, self.certificate.function))
        self._keeps = "never exceeds its initial value" if self.dyn.fractional else "does not increase"
        self._parts = sorted(self.certificate.function, key=lambda part: phis.index(self.notation.phi_of(part)))

    def _is(self, left: Expr, right: Expr) -> str:
        return self.write.inline(call("eq", left, right)).replace("==", "=")

    def _states(self, states: Iterable[int]) -> str:
        return joined(self.write.inline(self.notation.y[i]) for i in states)

    def define_g(self) -> str:
        z = self.notation.letter("z", "r", "zeta")
        return self._is(self.notation.g(z), z - 1 - call("log", z))

    def define_memory(self) -> Iterator[str]:
        """Sentences that define the notation for delays or for the Caputo derivative, if the model has either."""
        write, dyn, z = self.write, self.dyn, self.notation.letter("z", "r", "zeta")
        if dyn.equations.delays:
            delay = self.notation.letter("d", "theta", "delay")
            parts = map(write.inline, (call("lag", z, delay), z, delay, self.notation.integral(z, delay)))
            yield write.paragraph("{} is {} delayed by {}, and {} is its integral over that delay.".format(*parts))
        if dyn.equations.order is not None:
            rate, order = write.inline(self._derivative(z)), write.inline(dyn.equations.order)
            yield write.paragraph(f"{rate} is the Caputo derivative of {write.inline(z)}, of order {order}.")

    def _derivative(self, root: Expr) -> Expr:
        return Expr(self.write.names[self.notation.letter("D", "Delta", "caputo")], (root,))

    def function(self) -> str:
        notation, groups = self.notation, []
        for phi, parts in itertools.groupby(self._parts, notation.phi_of):
            terms = [notation.part(part, self.certificate.function[part]) for part in parts]
            groups += terms if phi is ONE else [1 / phi * summed(terms)]
        return self.write.equations([(self.write.math(self._function), summed(groups))])

    def derivative_display(self) -> str:
        """The display of V', or of its upper bound for a Caputo derivative or for one step of a scheme.

        The proof for a scheme is never written as LaTeX.
        """
        write, V = self.write, self.write.math(self._function)
        bound = summed(-self.notation.decay(term, weight) for term, weight in self.certificate.decay.items())
        if self.dyn.fractional:
            text = write.equations([(write.math(self._derivative(self._function)), bound)])
            return text.replace("&=", r"&\le", 1) if "&=" in text else text.replace(" = ", " <= ", 1)
        if not self.dyn.discrete:
            return write.equations([(write.rate_of(self._function), bound)])
        return write.equations([(f"{V}_next - {V}", bound)]).replace(" = ", " <= ", 1)

    def definitions(self) -> list[str]:
        """The display that defines each phi, and each divisor's letter that has been used so far."""
        write, notation = self.write, self.notation
        rows = [(write.math(name), notation.sum(self.dyn.divisors[u])) for u, name in sorted(notation.divisors.items())]
        rows += [(write.math(phi), formula) for formula, phi in notation.phi.items()]
        return [write.equations(rows)] if rows else []

    def parts(self) -> list[str]:
        """The paragraphs and displays of the whole proof. The opening is built last, to define the letters used."""
        body = [*self._identity(), "", *self._bounds(), "", *self._limit_set()]
        opening = list(self._setting())
        rounded = "Numbers are shown to 7 digits. The proof was checked with their exact values."
        return [*opening, *body, *[self.write.paragraph(rounded)] * self.notation.rounded]

    def _setting(self) -> Iterator[str]:
        write, dyn, notation = self.write, self.dyn, self.notation
        yield write.paragraph(f"Let {self.define_g()}, which is positive except at 1.")
        yield from self.define_memory()
        for form in dyn.totals:
            equation = self._is(notation.total(form, notation.y), notation.total(form, notation.equilibrium))
            yield write.paragraph(f"The equations show that {equation} at all times.")
        for form in dyn.converging:
            now, end = (write.inline(notation.total(form, states)) for states in (notation.y, notation.equilibrium))
            if dyn.discrete or dyn.fractional:
                how = "geometrically" if dyn.discrete else "like a Mittag-Leffler function"
            else:
                how = f"exponentially, at the rate {write.inline(notation.constant(dyn.rate_of(form)))}"
            yield write.paragraph(f"The equations show that {now} tends to {end} {how}.")
        if dyn.limiting:
            g, amount = write.inline(notation.letter("g")), "sum" if dyn.discrete else "integral"
            yield write.paragraph(
                "Below, each denominator of a rate that converges in this way is replaced by its limit. The resulting "
                f"error in the change of {self.V} is a factor that decays equally fast, times terms that are either "
                f"bounded or are ratios whose {g} is subtracted in that change. Each ratio is at most 2 plus twice its "
                f"{g}. So {self.V} stays bounded, and the subtracted terms have a finite {amount}, which is all that "
                "the proof needs."
            )
        if rows := self.definitions():
            yield from (write.paragraph("Define the positive quantities"), *rows)

    def _rate(self, i: int) -> str:
        dyn, y = self.dyn, self.notation.y[i]
        if not dyn.discrete:
            return self.write.math(self._derivative(y)) if dyn.fractional else self.write.rate_of(y)
        return self.write.math((dyn.equations.y[i] - y) / self.notation.phi[dyn.equations.phi[i]])

    def _identity(self) -> Iterator[str]:
        """The computation of V'. The equilibrium relations are shown only in symbols; in numbers they are obvious."""
        write, dyn, certificate, notation = self.write, self.dyn, self.certificate, self.notation
        rhs = [corrected(dyn, f, taken) for f, taken in zip(dyn.rhs, certificate.corrections, strict=True)]
        totals = " and the totals are constant" * bool(dyn.totals)
        balances = [write.system.rhs[i] for i in range(dyn.n) if dyn.identities[i]]
        if balances and not dyn.field.definite:
            balances = without_lags(balances)
            y_stars = dict(zip(notation.y, notation.equilibrium, strict=True))
            yield write.paragraph("The equilibrium satisfies")
            yield write.equations((write.math(ZERO), balance) for balance in substitute(balances, y_stars))
        yield write.paragraph(f"The right-hand sides are 0 at the equilibrium{totals}, so the equations can be written")
        yield write.equations((self._rate(i), notation.sum(f)) for i, f in enumerate(rhs))
        yield from (write.paragraph("Take"), self.function())
        yield write.paragraph(
            "In one step, a convex function rises by at most its gradient at the new state times the change in the "
            f"state. So the terms of {self.V}, in their order, rise by at most"
            if dyn.discrete
            else "The Caputo derivative of a convex function of the states is at most its gradient times their "
            f"derivatives. So the derivatives of the terms of {self.V}, in their order, are at most"
            if dyn.fractional
            else f"Along a solution, the terms of {self.V}, in their order, change at the rates"
        )
        names = (write.math(notation.letter(f"T{k}", f"Theta{k}", f"term{k}")) for k in itertools.count(1))
        changes = (combined([(certificate.function[part], change(dyn, part, rhs))]) for part in self._parts)
        yield write.equations((next(names), notation.sum(p)) for p in changes)
        places = dict.fromkeys(k for _, k in certificate.remainder if dyn.identities[k].keys() != {UNIT})
        factors = {k: combined((1, p) for p, index in certificate.remainder if index == k) for k in places}
        if rows := [(next(names), notation.sum(p) * notation.sum(dyn.identities[k])) for k, p in factors.items() if p]:
            yield write.paragraph("Add these terms, which are 0 by a conserved total or by a definition above:")
            yield write.equations(rows)
        yield write.paragraph("Summing, and collecting the coefficients of each monomial and each logarithm, gives")
        yield self.derivative_display()
        signs = "" if dyn.field.definite else f"By the hypotheses, no coefficient here or in {self.V} is negative. "
        if conclusion := signs + f"So {self.V} {self._keeps}." * (not dyn.limiting):
            yield write.paragraph(conclusion)

    def _reasons(self, reasons: Sequence[Reason], texts: dict[str, str]) -> str:
        runs = itertools.groupby(reasons, lambda reason: reason.source)
        merged = ((source, [i for reason in run for i in reason.states]) for source, run in runs)
        return "; ".join(texts[why].format(self._states(states), V=self.V, keeps=self._keeps) for why, states in merged)

    def _bounds(self) -> Iterator[str]:
        write, dyn, argument = self.write, self.dyn, self.argument
        if len(dyn.signed) < dyn.n:
            factor = "its own new value" if dyn.discrete else "that state"
            yield write.paragraph(f"Each loss from a state is proportional to {factor}, so positivity is preserved.")
        if either_sign := sorted(dyn.signed - write.system.signed):
            yield write.paragraph(f"That is not claimed of {self._states(either_sign)}, which may have either sign.")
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
        if self.dyn.fractional:
            yield from self._maximum_principle()
        else:
            yield write.paragraph(_LASALLE.format(V=self.V))
        yield write.steps(map(self._deduction, steps))
        yield write.paragraph(_FRACTIONAL_END.format(V=self.V) if self.dyn.fractional else _LASALLE_END)

    def _maximum_principle(self) -> Iterator[str]:
        write, letter, order = self.write, self.notation.letter, self.dyn.equations.order
        assert order is not None
        z, ago = letter("z", "r", "zeta"), letter("s", "sigma", "age")
        now, then = (Expr(write.names[z], (time,)) for time in (TIME, TIME - ago))
        opening, *others = (text.format(V=self.V, order=write.inline(order)) for text in _FRACTIONAL)
        integrand = write.inline((now - then) / ago ** (1 + order))
        yield write.paragraph(f"{opening} the integral of {integrand} over all {write.inline(ago)} above 0.")
        yield from map(write.paragraph, others)

    def _value(self, v: int, m: Monomial | None) -> str:
        """The conclusion that variable `v` equals the monomial `m`, or else has its equilibrium value."""
        if m:
            return self._is(self.notation.monomial(variable(v)), self.notation.monomial(m))
        return self._is(self.dyn.variables[v], self.notation.equilibrium[v % self.dyn.n])

    def _deduction(self, deduction: Deduction) -> str:
        dyn, notation, ((equation, origin, subject), values) = self.dyn, self.notation, deduction
        found = joined(itertools.starmap(self._value, values.items()))
        names = self._states(v % dyn.n for v in values)
        match origin:
            case "decay":
                return f"Each term subtracted in the change of {self.V} is 0, so {found}."
            case "convexity":
                return f"{self.V} is strictly convex in {names}, so it would decrease unless {found}."
            case "shift":
                return f"The same holds at every {'step' if dyn.discrete else 'time'}: {found}."
            case "linear":
                return (
                    f"The equations that remain for {names} are linear and stable, so their only solution that is "
                    f"bounded in the past is {found}."
                )
            case "total":
                return f"The value of the total then gives {found}."
        zero, varying = self._is(notation.sum(equation), ZERO), {m: c for m, c in (subject or {}).items() if m}
        if not varying:
            return f"Together, the equations so far give {zero}. Hence {found}."
        single = list(map(len, varying)) == [1]
        what = self._states([next(iter(varying))[0][0]]) if single else self.write.inline(notation.sum(varying))
        return f"{what} is constant, so its rate of change is 0. That gives {zero}, and hence {found}."
