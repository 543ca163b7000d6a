"""A pesn scheme, told from its equations to its bound on phi, in either notation."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive.derivation import model_equations
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.expr.graph import PHI, TIME, Expr, H, maximum, symbol
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.routines import written_out
from nsfd_core.model.model import Model
from nsfd_core.schemes import pesn
from nsfd_core.schemes.spectral_bound import is_searched, shortfall
from nsfd_core.schemes.step import TUNED, next_state

_q, _Q, _LOSS, _SLOPE = TUNED, symbol("step.Q"), symbol("step.L"), symbol("step.D")
_METHODS = {2: "Heun's method", 3: "Shu and Osher's method"}


def bound_at_start(model: Model, q: float) -> float:
    """Q at the model's start."""
    values = model.bindings | dict(zip(model.system.y, model.y0, strict=True)) | {TIME: 0.0, TUNED: q}
    return float(evaluate(written_out([pesn.bounds(model.system)[1]]), values)[0])


class Convex:
    """`given` is a denominator that replaces the scheme's own."""

    def __init__(self, model: Model, write: Plain, order: int, q: float, given: Expr | None) -> None:
        self.model, self.system, self.write = model, model.system, write
        self.order, self.q, self.given = order, q, given
        write.name_denominator(PHI, "")
        for node, letter in ((_q, "q"), (_Q, "Q"), (_LOSS, "L"), (_SLOPE, "D")):
            write.name_weight(node, letter, "")
        self.name_states()

    def name_states(self) -> None:
        self.write.name_stage(next_state(self.system), "next")

    def named(self, letter: str, index: str = "") -> Expr:
        node = symbol(f"step.{letter}.{index}")
        if node not in self.write.names:
            self.write.name_weight(node, letter, index)
        return node

    def parts(self) -> list[str]:
        return [*self.equations(), *self.denominator(), *self.scheme(), *self.guarantees()]

    def equations(self) -> Iterator[str]:
        return model_equations(self.system, self.write)

    def denominator(self) -> Iterator[str]:
        write, inline = self.write, self.write.inline
        yield write.heading("The denominator and its bound")
        yield write.paragraph(f"All states share one denominator, which must stay below {inline(1 / _Q)}.")
        bound = maximum(maximum(_q, _SLOPE), pesn.MARGIN * _LOSS)
        phi = self.given or pesn.on_paper(self.order, _Q)
        yield write.equations([(write.math(PHI), phi), (write.math(_Q), bound)])
        signed = " A signed state has none." * (len(pesn.bounded(self.system)) < len(self.system.y))
        yield write.paragraph(
            f"{inline(_LOSS)} gives positivity. It is the largest net loss per head: the rate at which a state falls, "
            f"divided by that state, over those that are not empty.{signed}"
        )
        yield write.paragraph(
            f"{inline(_q)} gives stability. It comes from the eigenvalues at the equilibria, and is {self.q:.6g} for "
            "these parameters and this start. A run works it out for its own."
            if is_searched(self.system)
            else f"{inline(_q)} would give stability, but is taken as 0: see the guarantees."
        )
        slopes = pesn.diagonal(self.system)
        widest = f", but at most {pesn.WIDEST} times the largest" * (len(slopes) > pesn.WIDEST)
        yield write.paragraph(
            f"{inline(_SLOPE)} keeps a step from overshooting. It is the sum of the absolute values on the Jacobian's "
            f"diagonal{widest}. An entry that is infinite is left out."
        )
        if slopes:
            yield from self.slopes(slopes)
        if (start := bound_at_start(self.model, self.q)) > 0:
            yield write.paragraph(
                f"At the start {inline(_Q)} is {start:.6g}, so the bound on {inline(PHI)} is {1 / start:.6g}."
            )

    def slopes(self, slopes: dict[int, Expr]) -> Iterator[str]:
        write = self.write
        entries = {self.named("d", write.math(self.system.y[i])): slope for i, slope in slopes.items()}
        yield write.paragraph("The entries are")
        yield write.equations((write.math(entry), slope) for entry, slope in entries.items())

    def euler_step(self) -> str:
        write, system = self.write, self.system
        write.start_step()
        sides = zip(next_state(system), system.y, system.rhs, strict=True)
        return write.equations((write.math((new - y) / PHI), side) for new, y, side in sides)

    def scheme(self) -> Iterator[str]:
        write, inline = self.write, self.write.inline
        yield write.heading("Difference equations")
        if self.order == 1:
            yield write.paragraph(f"The rates and {inline(_Q)} are read at the start of the step.")
            yield self.euler_step()
            return
        stages = pesn.STAGES[self.order]
        y = [self.named("y", str(k)) for k in range(len(stages) + 1)]
        rows, times = [], []
        for k, (time, old, new) in enumerate(stages):
            f, phi = self.named("f", str(k)), symbol(f"step.phi.{k}")
            write.name_denominator(phi, str(k))
            rows.append((write.math(y[k + 1]), (old * y[0] + new * (y[k] + phi * f)) / (old + new)))
            when = TIME + time.numerator * H / time.denominator
            times.append(f"{inline(f)} and {inline(phi)} at {inline(y[k])} and the time {inline(when)}")
        yield write.paragraph(
            f"This is {_METHODS[self.order]}, as a convex combination of Euler steps. It takes the vector of states "
            f"from {inline(y[0])} to {inline(y[-1])}."
        )
        yield write.equations(rows)
        yield write.paragraph(f"Each stage reads the right-hand sides and the denominator afresh: {'; '.join(times)}.")

    def lasting_flows(self) -> list[str]:
        return [f"The flow {self.write.flow(flow)}" for flow in dict.fromkeys(f for f, _ in self.system.overdrafts)]

    def guarantees(self) -> Iterator[str]:
        write, inline = self.write, self.write.inline
        yield write.heading("Guarantees")
        if self.given is None:
            yield write.paragraph(f"The scheme is of order {self.order}. For every step {inline(H)}:")
        else:
            yield write.paragraph(
                f"The denominator given replaces the scheme's own, and nothing holds it below {inline(1 / _Q)}. "
                "It may also lower the order. Only while it keeps that bound:"
            )
        others = "it has no other" if self.order == 1 else "that it has no other is searched, not proved"
        unless = " unless it is signed" * bool(self.system.signed)
        stable = (
            " An equilibrium with no eigenvalue on the imaginary axis is stable just when it is in the model. "
            "A centre is not kept."
        )
        yield write.paragraph(
            f"No state goes negative{unless}, and every linear invariant is kept. Each equilibrium is a fixed point; "
            f"{others}.{stable * is_searched(self.system)}"
        )
        if gap := shortfall(self.system):
            yield write.item(f"However, {gap}")
        if not self.system.autonomous or self.system.events:
            yield write.paragraph("While the model changes with time or by events, the claims on equilibria lapse.")
        for flow in self.lasting_flows():
            yield write.paragraph(
                f"{flow} does not stop when its source is empty. A run stops with an error "
                "where it would drive the model negative."
            )
        yield write.paragraph(
            f"The price is a slow clock. A step covers the time {inline(PHI)}, not {inline(H)}, so once "
            f"{inline(_Q * H)} nears 1 a run lags behind the model."
        )
