"""The notation of a written proof: polynomials and terms of V as expressions that a reader can follow.

The equilibrium's states appear by name, and the Volterra function g(z) = z - 1 - ln z is not expanded.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.lyapunov.certificate import Decay, Memory, Part, Square, Volterra, part_expr, states_of
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, Form
from nsfd_core.analysis.lyapunov.monomials import Monomial, Sum, variable
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.numbers import summed
from nsfd_core.expr.graph import ONE, ZERO, Expr, call, const, substitute, symbol


def number(value: float | Fraction) -> Expr:
    """A constant for display: a fraction if its denominator is small, and otherwise a decimal of 7 digits."""
    return const(value if isinstance(value, Fraction) and value.denominator < 1000 else float(f"{float(value):.7g}"))


class Symbols:
    """Builds the expressions of one proof, and registers each new letter with the printer `write`.

    Attributes:
        y_stars: The symbols of the equilibrium's states, for which `write` already has names.
        equilibrium: The same symbols, but with 0 for each state that is 0 at the equilibrium.
        divisors: The letters of the divisors that have appeared so far, which the proof must define.
        rounded: Whether any number has been rounded for display.
    """

    def __init__(self, d: Dynamics, write: Plain, stars: Sequence[Expr]) -> None:
        self.d, self.write, self.stars, self.y, self.rounded = d, write, stars, write.system.y, False
        self.at_rest = [star if x else ZERO for star, x in zip(stars, d.star, strict=True)]
        self.divisors: dict[int, Expr] = {}
        self.phi = {own: symbol(f"proof.phi{k}") for k, own in enumerate(dict.fromkeys(d.equations.phi), 1)}
        for k, phi in enumerate(self.phi.values(), 1):
            write.name_denominator(phi, str(k) if len(self.phi) > 1 else "")
        for v, old in enumerate(d.equations.old if d.equations.delays else ()):
            write.names[old] = write.math(call("lag", self.y[v % d.n], d.equations.delays[v // d.n]))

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
        if not self.d.field.definite:
            return c.expr
        own = number(c.q.number if c.is_number else float(c))
        self.rounded |= not c.is_number or own.value != c.q.number
        return own

    def scaled(self, c: Scalar, factor: Expr) -> Expr:
        own = self.constant(-c if float(c) < 0 else c) * factor
        return -own if float(c) < 0 else own

    def monomial(self, m: Monomial, in_states: bool = False) -> Expr:
        """A monomial as a quotient of states. With `in_states`, time levels are dropped and divisors written out."""
        d, sides, logs = self.d, [ONE, ONE], ONE
        for v, n in m:
            if v < 0:
                logs = logs * call("log", self.monomial(variable(~v), in_states))
                continue
            if v in d.divisors:
                own = self.sum(d.divisors[v], True) if in_states else self._divisor(v)
            else:
                i = v % d.n
                own = self.y[i] if in_states else d.variables[v]
                if d.present[i]:
                    sides[n > 0] = sides[n > 0] * self.stars[i] ** abs(n)
                else:
                    own = own - self.at_rest[i]
            sides[n < 0] = sides[n < 0] * own ** abs(n)
        return sides[0] / sides[1] * logs

    def _divisor(self, u: int) -> Expr:
        k = sorted(self.d.divisors).index(u) + 1
        return self.divisors.setdefault(u, self.letter(f"u{k}", f"w{k}", f"divisor{k}"))

    def sum(self, p: Sum, in_states: bool = False) -> Expr:
        """A polynomial as an expression, with its positive terms first."""
        terms = sorted(p.items(), key=lambda term: (float(term[1]) < 0, len(term[0])))
        return summed(self.scaled(c, self.monomial(m, in_states)) for m, c in terms)

    def total(self, form: Form, states: Sequence[Expr]) -> Expr:
        return summed(self.scaled(c, states[i]) for i, c in sorted(form.items()))

    def _square(self, form: Form, states: Sequence[Expr]) -> Expr:
        sign = -1 if float(form[min(form)]) < 0 else 1
        gaps = [state - star for state, star in zip(states, self.at_rest, strict=True)]
        return self.total({i: c * sign for i, c in form.items()}, gaps) ** 2

    def phi_of(self, part: Part) -> Expr:
        """The denominator function that divides this term in the V of a scheme; 1 if there is none."""
        states = states_of(part)
        return self.phi[self.d.equations.phi[states[0]]] if states and self.d.discrete else ONE

    def part(self, part: Part, weight: Scalar) -> Expr:
        """A weighted term of V, written in the model's states."""
        d = self.d
        if isinstance(part, Volterra):
            star = self.stars[part.state]
            return self.constant(weight) * star * self.g(self.y[part.state] / star)
        if isinstance(part, Square):
            return self.constant(weight / 2) * self._square(part.form, self.y)
        if isinstance(part, Memory):
            own = self.monomial(part.monomial, True)
            own = self.g(own) if d.survives(part.monomial) else own
            return self.constant(weight) * (
                own if d.discrete else self.integral(own, d.equations.delays[part.level - 1])
            )
        (own,) = substitute([part_expr(d, part, self.stars)], dict(zip(d.equations.y, self.y, strict=True)))
        return self.constant(weight) * own

    def decay(self, term: Decay, weight: Scalar) -> Expr:
        """A weighted term of -V'."""
        if isinstance(term, Square):
            return self.constant(weight) * self._square(term.form, self.d.equations.y)
        own = self.scaled(weight, self.monomial(term.factor))
        return own * self.g(self.monomial(term.ratio)) if term.ratio else own
