"""The statement of the theorem on global stability, and the LaTeX fragment that `analyse --latex` writes.

The fragment gives the model, R0, the equilibria, the theorem and its proof, in the order that a paper would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from nsfd_core.analysis.derive.derivation import definitions
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.closed_forms import LONGEST, closed_forms, length
from nsfd_core.analysis.equilibria.formulas import r0_formulas, r0_in_parameters
from nsfd_core.analysis.equilibria.listing import Equilibria
from nsfd_core.analysis.equilibria.next_generation import NextGeneration
from nsfd_core.analysis.lyapunov.cases import R0, Case
from nsfd_core.analysis.lyapunov.problems import equilibrium_symbols
from nsfd_core.analysis.lyapunov.proof_text import ProofWriter, joined, number
from nsfd_core.analysis.lyapunov.theorem import Theorem
from nsfd_core.expr.graph import ONE, Expr, call, symbol, symbols_in
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

_MOST_STATES = 60  # a model with more states gets only a summary
_STABILITY = {True: "locally stable", False: "unstable", None: "not decided by linearisation"}


class TheoremWriter:
    """Writes the claim of each case, and its proof in full or in outline, with the plain or LaTeX printer `write`."""

    def __init__(self, theorem: Theorem, write: Plain) -> None:
        self.theorem, self.write, self.model = theorem, write, theorem.model
        self.y_stars = equilibrium_symbols(self.model)
        write.name_stars(self.y_stars)
        write.name_letter(R0, "R0", "Rzero")
        if theorem.of_scheme:
            write.name_stage(theorem.space.step.next, "next")

    def writer(self, case: Case) -> ProofWriter:
        assert case.proof is not None
        return ProofWriter(case.proof, self.write, self.y_stars)

    def condition(self, case: Case) -> str:
        return joined(self.write.against_one(t.name, above) for t, above in case.thresholds)

    def equilibrium(self, case: Case) -> str:
        """The equilibrium of a case: formulas in a theorem for all parameters, and numbers otherwise."""
        free, state = self.theorem.space.free, case.state or ()
        known = case.formulas if free else dict(enumerate(map(number, state)))
        return self.write.equations((self.write.math(self.y_stars[i]), value) for i, value in known.items())

    def claim(self, case: Case) -> Iterator[str]:
        write, system = self.write, self.model.system
        subject = f"every run, at {self.theorem.steps}," if self.theorem.of_scheme else "every solution"
        signed = joined(write.inline(system.y[i]) for i in sorted(system.signed)) if system.signed else ""
        start = " that starts with all states positive" + f" except {signed}" * bool(signed)
        start = "" if len(system.signed) == len(system.y) else start
        forms = case.proof.dynamics.totals if case.proof else []
        sums = (weighted_sum({i: c.q.number for i, c in form.items()}, system.y) for form in forms)
        start += ", and has a continuous history with the same signs," * bool(system.lags and start)
        level = f", with {joined(map(write.inline, sums))} at the same value as at the equilibrium," if forms else ""
        start = start.removesuffix(",") if level else start
        opening = f"If {self.condition(case)}, then {subject}" if case.thresholds else subject.capitalize()
        if case.exists:
            yield write.paragraph(f"{opening}{start}{level} tends to the equilibrium")
            yield self.equilibrium(case)
        else:
            present = joined(write.inline(y) for y, x in zip(system.y, case.state or (), strict=True) if x)
            yield write.paragraph(
                f"{opening}{start}{level} tends to any equilibrium that is positive in {present}, and 0 in every other "
                "state. It is not proved that such an equilibrium exists."
            )

    def outline(self) -> Iterator[str]:
        """For each case: its claim, V and the derivative of V. Then the definitions of the symbols in them."""
        write, g, memory = self.write, "", []
        for case in self.theorem.cases:
            if case.proof is None:
                yield write.item(f"If {self.condition(case)}, no proof was found: {case.reason}.")
                continue
            writer = self.writer(case)
            if self.theorem.space.free:
                yield from self.claim(case)
            limit = ", which decreases once the totals have converged" * bool(case.proof.dynamics.limiting)
            yield write.paragraph(f"The Lyapunov function{'al' * bool(self.model.system.lags)}{limit}:")
            yield from (writer.function(), writer.derivative_display())
            yield from writer.definitions()
            g, memory = writer.define_g(), list(writer.define_memory())
        yield write.paragraph(f"Here {g}, and a name that ends in _eq is that state at the equilibrium.")
        yield from memory


def as_latex(
    model: Model, generation: NextGeneration | str, listed: Equilibria, theorem: Theorem, changes: Sequence[Any] = ()
) -> str:
    autonomous, how = as_autonomous(model)
    write = Latex(model.system)
    statements = TheoremWriter(theorem, write)
    parts = [write.title(model.name, "Equilibria and global stability")]
    if len(model.states) > _MOST_STATES:
        summary = f"The model has {len(model.states):,} states, too many to write out. {theorem.summary}"
        return "\n".join([*parts, write.item(summary), ""])
    parts += _model(model, write)
    if how:
        parts.append(write.item(f"The model depends on time. What follows is about {how}."))
    parts += _r0(autonomous, generation, write)
    parts += _equilibria(autonomous, listed, write)
    parts += _changes(changes, write)
    return "\n".join([*parts, *_theorems(statements), ""])


def _model(model: Model, write: Latex) -> Iterator[str]:
    system = model.system
    yield write.heading("The model")
    rates = [
        write.rate_of(y) if order is ONE else rf"{{}}^{{C}}D^{{{write.math(order)}}} {write.math(y)}"
        for y, order in zip(system.y, system.memory.orders or [ONE] * len(system.y), strict=True)
    ]
    yield write.equations(zip(rates, system.rhs, strict=True))
    yield from definitions(system, write, system.rhs)
    if model.p:
        values = (write.inline(call("eq", name, number(x))) for name, x in model.bindings.items())
        yield write.paragraph(f"Numbers below are for {joined(values)}.")


def _with_value(write: Latex, name: str, formula: Expr | None, value: float) -> list[tuple[str, Expr]]:
    """The rows of the display "name = formula = value". A formula that is missing or too long is left out."""
    if formula is None or not symbols_in(formula) or length(formula) > LONGEST:
        return [(name, number(value))]
    if length(formula) > 40:
        return [(name, formula), ("", number(value))]
    return [(name, call("eq", formula, number(value)))]


def _r0(model: Model, found: NextGeneration | str, write: Latex) -> Iterator[str]:
    if isinstance(found, str):
        if model.system.infected:
            yield from (write.heading("The basic reproduction number"), write.item(f"There is no R0: {found}"))
        return
    formula = r0_in_parameters(model) or r0_formulas(model, found).r0
    yield write.heading("The basic reproduction number")
    yield write.paragraph("It is the spectral radius of the next-generation matrix at the disease-free state:")
    yield write.equations(_with_value(write, write.math(R0), formula, found.r0))
    if formula is not None and not symbols_in(formula).isdisjoint(model.system.y):
        yield write.paragraph("A state in the formula stands for its disease-free value.")


def _equilibria(model: Model, listed: Equilibria, write: Latex) -> Iterator[str]:
    yield write.heading("The equilibria")
    level = ", with the conserved totals at their initial values" * bool(model.system.conserved)
    how = "exact algebra shows that the list below is complete"
    how = how if listed.complete else "a search found the equilibria below, and may have missed others"
    yield write.paragraph(f"At the values above{level}, {how}." if listed.points else "No equilibrium was found.")
    for k, point in enumerate(listed.points, 1):
        formulas = {} if point.dimension else closed_forms(model, point.state)
        what = "one point of a continuum, and " * bool(point.dimension) + _STABILITY[point.stability.stable]
        yield write.paragraph(f"Equilibrium {k} is {what}:")
        pairs = enumerate(zip(model.system.y, point.state, strict=True))
        rows = (_with_value(write, write.math(y), formulas.get(i), x) for i, (y, x) in pairs)
        yield write.equations(row for group in rows for row in group)


def _changes(searches: Sequence[Any], write: Latex) -> Iterator[str]:
    """A sentence for each search for changes of stability along a delay or a Caputo order."""
    for search in searches:
        name = write.inline(symbol(search["parameter"])) if search["parameter"] else search["label"]
        low, high = search["range"]
        phrases = [
            f"at {change['value']:.7g}"
            + (f", where oscillations of period {change['period']:.7g} set in" if change["period"] else "")
            for change in search["changes"]
        ]
        found = f"that stability changes {'; and '.join(phrases)}" if phrases else "no change of stability"
        yield write.paragraph(f"A search along {name}, from {low:.3g} to {high:.3g}, found {found}.")


def memory_limits(system: System, inline: Callable[[Expr], str]) -> list[str]:
    """The restrictions on delays and Caputo orders that a theorem for all parameters takes for granted."""
    orders = (order for order in dict.fromkeys(system.memory.orders or ()) if symbols_in(order))
    delays = (delay for delay in system.delays if symbols_in(delay) and delay not in system.p)
    return [
        *(f"the order {inline(order)} is above 0 and at most 1" for order in orders),
        *(f"the delay {inline(delay)} is 0 or more" for delay in delays),
    ]


def _theorems(statements: TheoremWriter) -> Iterator[str]:
    theorem, write = statements.theorem, statements.write
    space, proved = theorem.space, [case for case in theorem.cases if case.proof and theorem.refutation is None]
    yield write.heading("Global stability")
    if theorem.status != "proved":
        opening = {"fails": "No equilibrium is globally stable. ", "not-applicable": "The question does not apply. "}
        yield write.item(opening.get(theorem.status, "") + theorem.summary)
    elif not space.free:
        yield write.paragraph("What follows holds at the parameter values above.")
    if space.free and proved:
        bindings = space.model.bindings
        facts = [write.inline(fact) for fact in space.region.given]
        facts += [write.inline(call("eq", name, value)) for name, value in space.region.tied.items()]
        zero = (name for name, x in bindings.items() if x == 0 and name not in space.region.tied)
        facts += [f"{write.inline(name)} may be 0" for name in zero]
        facts += [f"{write.inline(name)} may have either sign" for name, x in bindings.items() if x < 0]
        facts += memory_limits(space.model.system, write.inline)
        provisos = f", where {joined(facts)}" if facts else ""
        yield write.paragraph(f"Let the parameters be any positive numbers{provisos}.")
    for k, case in enumerate(proved, 1):
        yield write.heading(f"Theorem {k}" if proved[1:] else "Theorem")
        yield from statements.claim(case)
        yield write.heading("Proof")
        yield from statements.writer(case).parts()
