"""The writers for a model with strata or cells, which give each equation once, with its indices."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from nsfd_core.analysis.derive import derivation
from nsfd_core.analysis.derive.derivation import ModelWriter, NsfdWriter
from nsfd_core.analysis.derive.indexed_stages import IndexedFlows, IndexedStages
from nsfd_core.analysis.derive.indices import domain, name_of, read_at
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.transport import HARMONIC_MEAN, MEANINGS
from nsfd_core.errors import listing
from nsfd_core.expr.graph import TIME, Expr, H, const, dependence_on, exp, exprel, symbol, total, walk
from nsfd_core.expr.strata import Family
from nsfd_core.model.reading.arrows import Arrow
from nsfd_core.schemes.patankar import FlowTerm

_ENDS = {
    "closed": "Both ends of the interval are closed: nothing passes through them.",
    "periodic": "The interval is periodic: the first cell follows the last.",
}
_OPEN_ENDS = "A fixed boundary value lies half a cell from the last centre. Only drift crosses an outflow boundary."
_DENOMINATORS = (
    f"{derivation.POPULATION} If the population's total obeys a linear equation with constant coefficients, and no "
    "inflow depends on the states and no state is signed, then the denominator is chosen so that the scheme solves "
    "that equation exactly. Otherwise the denominator is the step size."
)


class IndexedModelWriter(ModelWriter):
    """Writes the indices, the equations and the transport. It also gives `write` a name for each coefficient."""

    def __init__(self, flows: IndexedFlows, write: Plain) -> None:
        self.flows, self.model, system = flows, flows.model, flows.model.system
        write.indexed = True
        write.name_strata([*system.strata, *([system.space.cells] if system.space else [])])
        super().__init__(system, write, flows.rhs)
        if transport := flows.transport:
            letters = [letter for letter, _ in transport.labels.values()]
            for name, (letter, state) in transport.labels.items():
                subscript = write.math(symbol(name_of(state))) if state and letters.count(letter) > 1 else ""
                write.name_weight(symbol(name), letter, subscript)

    def arrows(self, arrows: Iterable[Arrow]) -> str:
        def ends(arrow: Arrow) -> Iterator[str]:
            for members in (arrow.sources, arrow.targets):
                yield self.write.math(total(count * state for state, count in members)) if members else ""

        return self.write.arrows((*ends(arrow), arrow.rate, domain(arrow)) for arrow in arrows)

    def start_step(self) -> None:
        """Tell the notation which names change during a run, so that LaTeX can mark them with the step's number."""
        scope, varies = self.system.scope, dependence_on([TIME, *self.system.y])
        meanings = {name: scope[name] for name in self.model.heads.parameters if name in scope}
        members = {name: x.members.flat if isinstance(x, Family) else [x] for name, x in meanings.items()}
        self.write.start_step(symbol(name) for name, values in members.items() if any(map(varies, values)))

    def indices(self) -> Iterator[str]:
        write, system = self.write, self.system
        yield write.heading("Indices")
        for stratum in system.strata:
            labels = stratum.labels if len(stratum) <= 4 else (*stratum.labels[:2], "...", stratum.labels[-1])
            yield write.item(f"{stratum.name} runs over {len(stratum):,} labels: {', '.join(labels)}.")
        if space := system.space:
            j, x = Expr("place", value=space.cells.index), self.model.named("x")
            yield write.paragraph(
                f"{write.inline(j)} numbers the {len(space.cells):,} equal cells from {write.inline(const(space.left))}"
                f" to {write.inline(const(space.right))}, and {write.inline(x)} is the centre of a cell. A formula "
                "that jumps at a position inside a cell stands for its mean over the cell."
            )
        order = " Labels are compared in the order above, and adding 1 to a label gives the next." * bool(system.strata)
        yield write.paragraph(
            "Each line holds for every value of its indices that meets its condition, if it has one. If two lines "
            f"define the same quantity, the later line applies.{order}"
        )

    def definitions(self) -> Iterator[str]:
        """Define the names that the equations use, and then write the section on transport."""
        write, model = self.write, self.model
        if model.lets:
            yield write.paragraph("where")
            yield write.define(model.lets)
        if model.listed:
            yield write.paragraph(f"The model lists the values of {listing(map(write.inline, model.listed))}.")
        yield from derivation.series_note(write, model.series)
        yield from self.transport()

    def transport(self) -> Iterator[str]:
        write, transport = self.write, self.flows.transport
        if not (transport and transport.arrows):
            return
        yield write.heading("Transport")
        yield write.paragraph(
            "Diffusion and drift become flows between neighbouring cells, by the method of Scharfetter and Gummel. "
            + _ENDS.get(str(transport.ends), _OPEN_ENDS)
        )
        yield self.arrows(transport.arrows)
        legend = (f"{write.inline(symbol(name))} is {MEANINGS[kind]}" for name, (kind, _) in transport.labels.items())
        formulas = [formula for _, formula in transport.rows]
        harmonic = " The function hmean is the harmonic mean, which is 0 if either argument is 0."
        harmonic *= any(node.op == HARMONIC_MEAN for node in walk(formulas))
        yield write.paragraph(f"Here {'; '.join(legend)}.{harmonic}{self.exprel_note(formulas)}")
        yield write.define(transport.rows)
        for c, face, end in transport.averaged:
            text = (
                f"{write.inline(face)} is the harmonic mean of the formula for {write.inline(c)} from the centre "
                "of the cell to the centre of the next."
            )
            if self.model.depends_on_states(c):
                text += " It is evaluated with the states of each of those two cells, and the two values are averaged."
            if isinstance(transport.ends, dict):
                text += f" At a boundary, {write.inline(end)} is the harmonic mean over the outer half of the cell."
            yield write.paragraph(text)

    def exprel_note(self, roots: Iterable[Expr]) -> str:
        """A sentence that defines the function exprel, if `roots` use it."""
        if not any(node.op == "exprel" for node in walk(roots)):
            return ""
        z = self.write.new_symbol("z")
        return f" The function {self.write.equality(exprel(z), (exp(z) - 1) / z)} has the value 1 at 0."

    def equations(self) -> Iterator[str]:
        yield from self.indices()
        yield self.write.heading("The model")
        yield self.write.equations((self.write.rate_of(y), rhs) for y, rhs in self.rows)
        yield from self.definitions()


class IndexedNsfdWriter(NsfdWriter):
    """Writes the scheme nsfd with one equation for each state name, in place of one for each member."""

    common: IndexedModelWriter
    stages: IndexedStages

    def denominators(self) -> str:
        formulas = (self.write.equality(*row) for row in self.stages.denominators.items())
        note = self.common.exprel_note(self.stages.denominators.values())
        return f"{listing(formulas, 3)}, where {self.write.inline(H)} is the step size.{note}"

    def sections(self) -> Iterator[str]:
        """The difference equations come last, since they use the indices and the coefficients of transport."""
        return itertools.chain(self.flows(), self.totals(), self.difference_equations())

    def define(self, rows: Iterable[tuple[Expr, Expr]]) -> str:
        return self.write.define(rows)

    def listed(self, terms: Iterable[FlowTerm]) -> str:
        return self.common.arrows(self.stages.arrows[term] for term in terms)

    def flows(self) -> Iterator[str]:
        write, flows = self.write, self.common.flows
        origin = self.origin(len(flows.local_flows) > len(flows.model.arrows))
        yield from self.common.indices()
        if flows.model.equations:
            yield write.heading("The model")
            yield write.paragraph(origin + " The next section adds diffusion and drift." * bool(flows.transport_flows))
            yield write.equations((write.rate_of(y), rhs) for y, rhs in flows.local_rhs)
        elif flows.local_flows:
            yield write.heading("Flows")
            original = " The original flows are listed." * self.stages.paired
            yield write.paragraph(f"{origin}{original} {derivation.FLOW_LINES}")
            yield self.common.arrows(flows.local_flows)
        yield from self.common.definitions()

    def totals(self) -> Iterator[str]:
        yield self.write.heading("Totals and denominators")
        yield self.write.paragraph(_DENOMINATORS if self.given is None else derivation.ALL_GIVEN)
        yield self.define(self.stages.denominators.items())

    def quotients(self) -> Iterable[tuple[Expr, Expr]]:
        steps = zip(self.stages.solved, self.stages.y, self.stages.phi, strict=True)
        by_name = {name_of(y): ((new - y) / phi, y) for new, y, phi in steps}
        return ((read_at(*by_name[name_of(left)], left), rhs) for left, rhs in self.stages.rows)


class NsfdRulesWriter:
    """Writes only the rules of nsfd, for a model whose scheme has no indexed form and too many equations to list."""

    def __init__(self, common: IndexedModelWriter, given: Expr | None) -> None:
        self.common, self.system, self.write, self.given = common, common.system, common.write, given

    def summary(self) -> dict[str, str]:
        guarantee = derivation.flow_guarantee(self.system, self.write, self.given, self.system.piecewise.conserved)
        denominator = "one for each population, by the rule below." if self.given is None else "as given."
        return {"Denominator": denominator, derivation.GUARANTEE: guarantee}

    def sections(self) -> Iterator[str]:
        write = self.write
        yield from self.common.equations()
        yield write.heading("Difference equations")
        yield write.paragraph(
            "The scheme cannot be written once for all labels, so only its rules follow. The Python form of this "
            "report has every equation. Writing the model as flows, if it is not, often gives an indexed form."
        )
        yield from derivation.weighting_rule(self.system, write)
        rules = [derivation.REACTIONS, *[derivation.CAPPED] * bool(self.system.empty_source_flows)]
        yield from map(write.paragraph, rules + [_DENOMINATORS] * (self.given is None))
