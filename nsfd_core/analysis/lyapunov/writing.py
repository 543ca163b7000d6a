"""A proof, written out so that a person can check it line by line, as text or as LaTeX."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.lyapunov.certificate import (
    Decay,
    Memory,
    Part,
    Square,
    Volterra,
    change,
    corrected,
    part_expr,
    states_of,
)
from nsfd_core.analysis.lyapunov.dynamics import Form
from nsfd_core.analysis.lyapunov.lasalle import Deduction
from nsfd_core.analysis.lyapunov.limit_sets import Reason
from nsfd_core.analysis.lyapunov.monomials import UNIT, Monomial, Sum, combined, times, variable
from nsfd_core.analysis.lyapunov.search import Proof
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.expr.graph import ONE, ZERO, Expr, call, const, substitute, symbol, total

_V, _G = symbol("proof.V"), symbol("proof.g")
_BOUNDED = {
    "total": "a total that is constant, or tends to a limit, bounds {}",
    "function": "{V} does not grow, so it bounds {}",
    "linear": "a stable linear equation with a bounded input then bounds {}",
}
_PERSISTENT = {
    "function": "{}, since {V} would grow without bound as one of them fell to 0",
    "inflow": "{}, by an inflow that stays above 0",
    "siphon": "{}, since states that are empty there get no inflow, and any such set of states holds a whole total",
}


def joined(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def number(value: float | Fraction) -> Expr:
    """Exactly if that is short, and else to 7 digits."""
    short = isinstance(value, Fraction) and value.denominator < 1000
    return const(value if short else float(f"{float(value):.7g}"))


class Writer:
    """`stars` are the symbols of the equilibrium's states, which `write` has names for."""

    def __init__(self, proof: Proof, write: Plain, stars: Sequence[Expr], numeric: bool) -> None:
        self.d, self.certificate, self.argument = d, _, _ = proof
        self.write, self.stars, self.numeric, self.rounded = write, stars, numeric, False
        self.y = write.system.y
        if _V not in write.names:
            write.name_letter(_V, "V", "L", "W", "U")
            write.name_letter(_G, "g", "G", "psi")
        self.V, self._divisors = write.inline(_V), dict[int, Expr]()
        self._phi = {own: symbol(f"proof.phi{k}") for k, own in enumerate(dict.fromkeys(d.equations.phi), 1)}
        for k, phi in enumerate(self._phi.values(), 1):
            if phi not in write.names:
                write.name_denominator(phi, str(k) if len(self._phi) > 1 else "")

    def constant(self, c: Scalar) -> Expr:
        if not self.numeric:
            return c.expr
        own = number(c.q.number if c.is_number else float(c))
        self.rounded |= not c.is_number or own.value != c.q.number
        return own

    def _scaled(self, c: Scalar, factor: Expr) -> Expr:
        own = self.constant(-c if float(c) < 0 else c)
        own = own * factor.args[0] / factor.args[1] if factor.op == "div" and factor.args[0] is ONE else own * factor
        return -own if float(c) < 0 else own

    def monomial(self, m: Monomial, level: int | None = None) -> Expr:
        """With a `level`, each state is as it is before a step."""
        d, sides, logs = self.d, [ONE, ONE], ONE
        for v, n in m:
            if v < 0:
                logs = logs * call("log", self.monomial(variable(~v), level))
            elif v in d.divisors and level is not None:
                sides[n < 0] = sides[n < 0] * total(self._scaled(c, self.monomial(k, level)) for k, c in d.divisors[v].items()) ** abs(n)
            elif v in d.divisors:
                sides[n < 0] = sides[n < 0] * self._divisor(v) ** abs(n)
            else:
                i = v % d.n
                state = (*d.equations.y, *d.equations.old)[v] if level is None else self.y[i]
                if d.present[i]:
                    sides[n > 0] = sides[n > 0] * self.stars[i] ** abs(n)
                sides[n < 0] = sides[n < 0] * (state - self.stars[i] if d.star[i] and not d.present[i] else state) ** abs(n)
        return sides[0] / sides[1] * logs

    def _divisor(self, u: int) -> Expr:
        if u not in self._divisors:
            self._divisors[u] = symbol(f"proof.u{u}")
            if self._divisors[u] not in self.write.names:
                self.write.name_letter(self._divisors[u], f"u{len(self._divisors)}", f"w{len(self._divisors)}")
        return self._divisors[u]

    def sum(self, p: Sum) -> Expr:
        """The gains first."""
        terms = sorted(p.items(), key=lambda term: (float(term[1]) < 0, len(term[0])))
        return total(self._scaled(c, self.monomial(m)) for m, c in terms)

    def _form(self, form: Form, states: Sequence[Expr]) -> Expr:
        gaps = {i: states[i] - (self.stars[i] if self.d.star[i] else ZERO) for i in sorted(form)}
        return total(self._scaled(form[i], gap) for i, gap in gaps.items())

    def _g(self, ratio: Expr) -> Expr:
        return Expr(self.write.names[_G], (ratio,))

    def part(self, part: Part, weight: Scalar) -> Expr:
        """In the model's own states."""
        d = self.d
        if isinstance(part, Volterra):
            own = self.stars[part.state] * self._g(self.y[part.state] / self.stars[part.state])
            return self.constant(weight) * own.args[0] * own.args[1]
        if isinstance(part, Square):
            return self.constant(weight / 2) * self._form(part.form, self.y) ** 2
        if isinstance(part, Memory):
            own = self.monomial(part.monomial, 0)
            return self.constant(weight) * (self._g(own) if d.survives(part.monomial) else own)
        (own,) = substitute([part_expr(d, part, self.stars)], dict(zip(d.equations.y, self.y, strict=True)))
        return self.constant(weight) * own

    def function(self) -> Expr:
        terms: dict[Expr, list[Expr]] = {}
        for part, weight in self.certificate.function.items():
            phi = ONE if isinstance(part, Memory) or not self.d.discrete else self._phi[self.d.equations.phi[states_of(part)[0]]]
            terms.setdefault(phi, []).append(self.part(part, weight))
        return total(total(own) if phi is ONE else 1 / phi * total(own) for phi, own in terms.items())

    def _decay(self, term: Decay, weight: Scalar) -> Expr:
        if isinstance(term, Square):
            return self.constant(weight) * self._form(term.form, self.d.equations.y) ** 2
        own = self._scaled(weight, self.monomial(term.factor))
        return own * self._g(self.monomial(term.ratio)) if term.ratio else own

    def fall(self) -> Expr:
        return total(-self._decay(term, weight) for term, weight in self.certificate.decay.items())

    def define_g(self) -> str:
        z = symbol("proof.z")
        if z not in self.write.names:
            self.write.name_letter(z, "z", "r", "zeta")
        return self._is(self._g(z), z - 1 - call("log", z))

    def _states(self, states: Iterable[int]) -> str:
        return joined(self.write.inline(self.y[i]) for i in states)

    def _total(self, form: Form) -> Expr:
        return total(self._scaled(c, self.y[i]) for i, c in sorted(form.items()))

    def _is(self, left: Expr, right: Expr) -> str:
        return self.write.inline(call("eq", left, right)).replace("==", "=")

    def parts(self) -> list[str]:
        """The paragraphs and the displays, in order."""
        write = self.write
        body = [*self._identity(), *self._limit_set()]
        opening = list(self._setting())
        rounded = ["Numbers are shown to 7 digits; the check was made with their exact values."] * self.rounded
        return [*opening, *body, *map(write.paragraph, rounded)]

    def _setting(self) -> Iterator[str]:
        write, d = self.write, self.d
        yield write.paragraph(f"Let {self.define_g()}, which is above 0 except at 1.")
        for form in d.totals:
            (star,) = substitute([own := self._total(form)], dict(zip(self.y, self._star_values(), strict=True)))
            yield write.paragraph(f"The total is conserved: {self._is(own, star)}.")
        for law in d.laws if d.limiting or any(r.source == "total" for r in self.argument.bounded) else ():
            (star,) = substitute([own := self._total(law.form)], dict(zip(self.y, self._star_values(), strict=True)))
            rate = write.inline(self.constant(law.rate))
            yield write.paragraph(f"By the sum of its equations, {write.inline(own)} tends to {write.inline(star)} exponentially, at the rate {rate}.")
        if d.limiting:
            yield write.paragraph(
                f"Below, each divisor that so tends to a limit is put at that limit. The error in the change of {self.V} "
                "is at most a quantity that decays exponentially, times bounded terms and ratios whose "
                f"{write.inline(_G)} is subtracted there. A ratio is at most 2 more than twice its {write.inline(_G)}, so "
                f"{self.V} stays bounded and its fall has a finite {'sum' if d.discrete else 'integral'}, which is all that is used."
            )
        if rows := self.definitions():
            yield from (write.paragraph("Write, for these positive quantities,"), *rows)

    def _star_values(self) -> list[Expr]:
        return [star if x else ZERO for star, x in zip(self.stars, self.d.star, strict=True)]

    def _rate(self, i: int) -> str:
        d = self.d
        if not d.discrete:
            return self.write.rate_of(self.y[i])
        return self.write.math((d.equations.y[i] - self.y[i]) / self._phi[d.equations.phi[i]])

    def _identity(self) -> Iterator[str]:
        write, d, certificate = self.write, self.d, self.certificate
        sides = corrected(d, certificate)
        why = "The right-hand sides are 0 at the equilibrium" + " and the totals are constant" * any(
            each.zero in d.of_totals for own in certificate.corrections for each in own
        )
        yield write.paragraph(f"{why}, so the equations can be written")
        yield write.equations((self._rate(i), self.sum(side)) for i, side in enumerate(sides))
        yield write.paragraph("Take")
        yield write.equations([(write.math(_V), self.function())])
        if d.discrete:
            yield write.paragraph(
                "A convex function rises in a step by at most its gradient at the new state times the step. So the "
                f"terms of {self.V}, in their order, rise by at most"
            )
        else:
            yield write.paragraph(f"Along a solution, the terms of {self.V}, in their order, change at the rates")
        changes = [combined([(weight, change(d, part, sides))]) for part, weight in certificate.function.items()]
        order = sorted(range(len(changes)), key=lambda k: self._group(list(certificate.function)[k]))
        yield write.equations((self._term(n), self.sum(changes[k])) for n, k in enumerate(order, 1))
        relations = [each for each in certificate.remainder if d.zeros[each.zero].keys() != {UNIT}]
        if relations:
            yield write.paragraph("Add these, each of which is 0 by a conserved total or by the meaning of a divisor:")
            gathered = {k: combined((1, e.times) for e in relations if e.zero == k) for k in {e.zero: 0 for e in relations}}
            rows = (self.sum(own) * self.sum(d.zeros[k]) for k, own in gathered.items() if times(own, d.zeros[k]))
            yield write.equations((self._term(n), row) for n, row in enumerate(rows, len(changes) + 1))
        yield write.paragraph("Their sum is the following, as the coefficients of each term and each logarithm show:")
        yield self._fall_display()
        signs = f"By the hypotheses, each coefficient here and in {self.V} is 0 or more. " * (not self.numeric)
        if conclusion := signs + f"So {self.V} does not grow." * (not d.limiting):
            yield write.paragraph(conclusion)

    def _fall_display(self) -> str:
        write, V = self.write, self.write.math(_V)
        if not self.d.discrete:
            return write.equations([(write.rate_of(_V), self.fall())])
        return write.equations([(f"{V}_next - {V}", self.fall())]).replace(" = ", " <= ", 1)  # only ever as text

    def displays(self) -> list[str]:
        """V and its fall, without the steps between."""
        return [self.write.equations([(self.write.math(_V), self.function())]), self._fall_display()]

    def definitions(self) -> list[str]:
        """Of the letters that the displays so far have used."""
        rows = [(self.write.math(name), self.sum(self.d.divisors[u])) for u, name in list(self._divisors.items())]
        rows += [(self.write.math(phi), own) for own, phi in self._phi.items()]
        return [self.write.equations(rows)] if rows else []

    def _group(self, part: Part) -> int:
        """Its place among the groups in which `function` gathers the terms."""
        d = self.d
        keys = [ONE if isinstance(p, Memory) or not d.discrete else d.equations.phi[states_of(p)[0]] for p in self.certificate.function]
        return list(dict.fromkeys(keys)).index(keys[list(self.certificate.function).index(part)])

    def _term(self, k: int) -> str:
        node = symbol(f"proof.term{k}")
        return self.write.names.get(node) or self.write.name_letter(node, f"T{k}", f"Theta{k}", f"term{k}")

    def _reasons(self, reasons: Sequence[Reason], texts: dict[str, str]) -> str:
        merged: list[Reason] = []
        for source, states in reasons:
            same = bool(merged) and merged[-1].source == source
            merged[len(merged) - same :] = [Reason(source, [*(merged[-1].states if same else ()), *states])]
        return "; ".join(texts[source].format(self._states(states), V=self.V) for source, states in merged)

    def _limit_set(self) -> Iterator[str]:
        write, d, argument = self.write, self.d, self.argument
        own = "its own new value" if d.discrete else "that state"
        positive = f"Each loss of a state is proportional to {own}, so positive states stay positive. "
        bounded = f"The solution is bounded: {self._reasons(argument.bounded, _BOUNDED)}."
        yield write.paragraph(positive * (len(d.signed) < d.n) + bounded)
        if argument.persistent:
            reasons = self._reasons(argument.persistent, _PERSISTENT)
            yield write.paragraph(f"These are above 0 throughout its limit set: {reasons}.")
        yield write.paragraph(
            f"By LaSalle's principle, the limit set consists of whole solutions on which {self.V} does not fall. There:"
        )
        yield write.steps(map(self._deduction, argument.deductions))
        yield write.paragraph("So the limit set is the equilibrium alone, and the solution tends to it.")

    def _deduction(self, deduction: Deduction) -> str:
        d, (equation, origin, subject), values = self.d, *deduction
        states = (*d.equations.y, *d.equations.old)
        found = joined(
            self._is(self.monomial(variable(v)), self.monomial(m)) if m else self._is(states[v], self._star_values()[v % d.n])
            for v, m in values.items()
        )
        if origin == "linear":
            return f"What is left of the equations of {self._states(values)} is linear and stable, so only {found} stays bounded for all times."
        if origin == "shift":
            return f"That holds at every step, so {found}."
        if origin == "convexity":
            return f"{self.V} is strictly convex in {self._states(v % d.n for v in values)}, so it stands still: {found}."
        zero = self._is(self.sum(equation), ZERO)
        if origin == "rate" and subject is not None:
            return f"{self.write.inline(self.sum({m: c for m, c in subject.items() if m}))} is constant, so {zero}, and {found}."
        if origin == "decay":
            return f"A term of the fall is 0, so {found}." if len(equation) <= 2 else f"A term of the fall is 0, so {zero}, and {found}."
        return f"{'By the total' if origin == 'total' else 'Together these give'} {zero}, so {found}."
