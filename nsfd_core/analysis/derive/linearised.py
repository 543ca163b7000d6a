"""The scheme locally-exact, told from its Jacobian to its guarantees, in either notation."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.expr.graph import PHI, TIME, Expr, H, exp, symbol
from nsfd_core.model.system import System


def linearised_scheme(system: System, write: Plain) -> Iterator[str]:
    """What follows the model's equations."""

    def named(letter: str, index: str = "") -> Expr:
        write.name_weight(node := symbol(f"step.{letter}.{index}"), letter, index)
        return node

    inline, (J, f, before, after) = write.inline, (named("J"), named("f"), named("y", "0"), named("y", "1"))
    write.name_denominator(PHI, "")
    yield write.heading("The Jacobian")
    if write.indexed:
        yield write.paragraph(f"{inline(J)} holds the derivative of each right-hand side by each member of each state.")
    elif entries := {
        named("J", f"{i + 1},{j + 1}"): x for i, row in enumerate(system.jacobian) for j, x in row.items()
    }:
        yield write.paragraph(
            f"With the states in the order above, these are the entries of {inline(J)} that are not 0."
        )
        yield write.equations((write.math(entry), slope) for entry, slope in entries.items())
    else:
        yield write.paragraph(f"No right-hand side depends on a state, so {inline(J)} is 0.")

    yield write.heading("Difference equations")
    when = "" if system.autonomous else f" and the time {inline(TIME + H / 2)}"
    yield write.paragraph(
        f"The step takes the vector of states from {inline(before)} to {inline(after)}. The right-hand sides "
        f"{inline(f)} and their Jacobian {inline(J)} are read at {inline(before)}{when}. The denominator is a matrix:"
    )
    yield write.equations([(write.math(after), before + PHI * f), (write.math(PHI), (exp(H * J) - 1) / J)])
    yield write.paragraph(
        f"The quotient stands for its power series, so {inline(J)} may be singular. This is the exponential "
        "Rosenbrock-Euler step, which is exact on the linearised model. Where it would take a state below 0, or far "
        "past the level at which the true rates turn it back, it is mixed with a short step that does neither."
    )

    yield write.heading("Guarantees")
    yield write.paragraph(
        f"The scheme is of order 2. For every step {inline(H)}, no state goes negative"
        f"{' unless it is signed' * bool(system.signed)}, and every linear invariant is kept. Each equilibrium is a "
        "fixed point, and is locally stable just when it is in the model. A step that spans much of an oscillation "
        "can have other fixed points too."
    )
    if not system.autonomous or system.events:
        yield write.paragraph("While the model changes with time or by events, the claims on equilibria lapse.")
    if system.overdrafts:
        yield write.paragraph(
            "A flow does not stop when its source is empty. A run stops with an error where that flow would drive the "
            "model negative."
        )
