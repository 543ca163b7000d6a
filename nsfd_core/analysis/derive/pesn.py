"""The writer of the report on pesn1, pesn2 or pesn3."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive.derivation import GUARANTEE, ModelWriter, equilibria, invariant_guarantee
from nsfd_core.expr.graph import PHI, TIME, Expr, H, maximum, symbol
from nsfd_core.schemes import pesn
from nsfd_core.schemes.spectral_bound import q_is_computed, stability_caveat


class PesnWriter:
    """Writes the model, the bound Q on the denominator, and the stages of the scheme of that `order`.

    `q` and `initial_Q` are the values of q and Q at the start of a run. `given` replaces the standard denominator.
    """

    def __init__(self, common: ModelWriter, order: int, q: float, initial_Q: float, given: Expr | None) -> None:
        self.common, self.system, self.write = common, common.system, common.write
        self.order, self.q, self.initial_Q, self.given = order, q, initial_Q, given
        self.write.name_denominators([PHI])
        self.Q = self.write.new_symbol("Q")
        self.phi = given or pesn.denominator_formula(order, self.Q)

    def summary(self) -> dict[str, str]:
        write, (h, Q, Qh) = self.write, map(self.write.inline, (H, self.Q, self.Q * H))
        formula = f"{write.equality(PHI, self.phi)}, where {h} is the step size"
        if self.given is not None:
            return {"Denominator": f"{formula}. Since it was given, positivity and stability are not guaranteed."}
        return {
            "Denominator": f"{formula} and {Q} is a rate that each step computes from the states. At the initial "
            f"values, {Q} is {self.initial_Q:.6g}.",
            GUARANTEE: invariant_guarantee(self.system),
            "Stability": "not guaranteed, as the section on equilibria explains." * bool(stability_caveat(self.system)),
            "Accuracy": f"a step advances the solution by the time {write.inline(PHI)}, which is at most {h}. So a "
            f"run lags behind the model unless {Qh} is well below 1.",
        }

    def sections(self) -> Iterator[str]:
        yield from self.common.equations()
        yield from self.denominator()
        yield self.write.heading("Difference equations")
        yield from self.common.euler_step() if self.order == 1 else self.stages()
        claims = "The scheme has no other fixed point." if self.order == 1 else "Other fixed points are not ruled out."
        if q_is_computed(self.system):
            claims += (
                f" While {self.write.inline(PHI)} is below {self.write.inline(1 / self.Q)}, an equilibrium with no "
                "eigenvalue on the imaginary axis is locally stable in the scheme exactly when it is in the model. "
                "The closed orbits around a centre are not preserved."
            )
        yield from equilibria(self.system, self.write, claims)
        if reason := stability_caveat(self.system):
            yield self.write.item(f"Note that {reason}")

    def denominator(self) -> Iterator[str]:
        write, inline, (q, L, D) = self.write, self.write.inline, map(self.write.new_symbol, "qLD")
        skipped = "Empty and signed" if self.system.signed else "Empty"
        yield write.heading("The denominator and its bound")
        yield write.paragraph(f"All states share one denominator, which must stay below {inline(1 / self.Q)}.")
        yield write.define([(PHI, self.phi), (self.Q, maximum(maximum(q, D), pesn.MARGIN * L))])
        yield write.paragraph(
            f"{inline(L)} keeps the states non-negative. It is the largest per-capita rate of decline: minus a state's "
            f"right-hand side, divided by the state. {skipped} states are left out."
        )
        yield write.paragraph(
            f"{inline(q)} preserves the stability of the equilibria. It is computed before each run from the "
            f"Jacobian's eigenvalues at the equilibria that a short search finds, and is {self.q:.6g} for these "
            "parameters and initial values."
            if q_is_computed(self.system)
            else f"{inline(q)} would preserve the stability of the equilibria, but is set to 0 for so large a model."
        )
        diagonal = pesn.diagonal(self.system)
        capped = f", but at most {pesn.DIAGONAL_CAP} times the largest of them" * (len(diagonal) > pesn.DIAGONAL_CAP)
        listed = bool(diagonal) and not write.indexed
        yield write.paragraph(
            f"{inline(D)} keeps a step from overshooting an equilibrium. It is the sum of the absolute values of the "
            f"finite entries on the Jacobian's diagonal{capped}.{' Those entries are' * listed}"
        )
        if listed:
            yield write.define((write.new_symbol("d", write.math(self.system.y[i])), x) for i, x in diagonal.items())
        if self.initial_Q > 0:
            yield write.paragraph(f"At the initial values, the bound on {inline(PHI)} is {1 / self.initial_Q:.6g}.")

    def stages(self) -> Iterator[str]:
        write, inline, stages = self.write, self.write.inline, pesn.STAGES[self.order]
        y = [write.new_symbol("y", str(k)) for k in range(len(stages) + 1)]
        rows, places = [], []
        for k, stage in enumerate(stages):
            f, phi = write.new_symbol("f", str(k)), symbol(f"step.phi.{k}")
            write.name_denominator(phi, str(k))
            rows.append((y[k + 1], stage.result(phi, y[0], y[k], f)))
            time = TIME + stage.time.numerator * H / stage.time.denominator
            places.append(f"{inline(f)} and {inline(phi)} at {inline(y[k])} and the time {inline(time)}")
        yield write.paragraph(
            f"A step is a convex combination of Euler steps. It takes the vector of states from {inline(y[0])}, at "
            f"the time {inline(TIME)}, to {inline(y[-1])}."
        )
        yield write.define(rows)
        yield write.paragraph(f"Each stage evaluates the right-hand sides and the denominator: {'; '.join(places)}.")
