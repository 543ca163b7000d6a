"""The writer of the report on the scheme locally-exact."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive.derivation import GUARANTEE, ModelWriter, equilibria, invariant_guarantee
from nsfd_core.expr.graph import PHI, TIME, H, exp


class LocallyExactWriter:
    """Writes the model, its Jacobian, and the step whose denominator is a function of that matrix."""

    def __init__(self, common: ModelWriter) -> None:
        self.common, self.system, self.write = common, common.system, common.write
        self.write.name_denominators([PHI])
        self.J = self.write.new_symbol("J")
        self.phi = (exp(H * self.J) - 1) / self.J

    def summary(self) -> dict[str, str]:
        formula, h, J = self.write.equality(PHI, self.phi), self.write.inline(H), self.write.inline(self.J)
        return {
            "Denominator": f"the matrix {formula}, where {h} is the step size and {J} is the model's Jacobian.",
            GUARANTEE: invariant_guarantee(self.system),
        }

    def sections(self) -> Iterator[str]:
        write, inline, system, J = self.write, self.write.inline, self.system, self.J
        f, before, after = write.new_symbol("f"), write.new_symbol("y", "0"), write.new_symbol("y", "1")
        yield from self.common.equations()
        yield write.heading("The Jacobian")
        meaning = f"{inline(J)} holds the derivative of each right-hand side (a row) with respect to each state."
        if write.indexed or not any(system.jacobian):
            yield write.paragraph(meaning if write.indexed else f"{meaning} In this model they are all 0.")
        else:
            yield write.paragraph(f"{meaning} With the states numbered in the order above, its nonzero entries are")
            entries = ((f"{i + 1},{j + 1}", x) for i, row in enumerate(system.jacobian) for j, x in row.items())
            yield write.define((write.new_symbol("J", place), x) for place, x in entries)
        yield write.heading("Difference equations")
        time = "" if system.autonomous else f" and the middle of the step in time, {inline(TIME + H / 2)}"
        yield write.paragraph(
            f"A step takes the vector of states from {inline(before)} to {inline(after)}. The vector of right-hand "
            f"sides {inline(f)} and the Jacobian {inline(J)} are evaluated at {inline(before)}{time}."
        )
        yield write.define([(after, before + PHI * f), (PHI, self.phi)])
        yield write.paragraph(
            f"The quotient stands for its power series, so {inline(J)} may be singular. This step solves the "
            "linearised model exactly. If it would make a state negative, or overshoot far beyond the range in which "
            "the linearisation holds, the scheme takes a weighted mean of it and a short, safe step."
        )
        claims = (
            "It is locally stable in the scheme exactly when it is in the model. A step that spans much of an "
            "oscillation can have other fixed points too."
        )
        yield from equilibria(system, write, claims)
