"""A scheme for a model with strata or cells, told once with its indices, in either notation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from nsfd_core.analysis.derive.balances import domain
from nsfd_core.analysis.derive.convex import Convex
from nsfd_core.analysis.derive.derivation import OWED, TWO_WAYS, linear_note, series_note, weighting_rules
from nsfd_core.analysis.derive.indexed_stages import Balance, IndexedStages
from nsfd_core.analysis.derive.indices import at_stage, name_of, read_at
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.transport import HARMONIC_MEAN
from nsfd_core.errors import listing
from nsfd_core.expr.graph import PHI, TIME, Expr, H, const, exprel, symbol, total, variation, walk
from nsfd_core.expr.strata import Family
from nsfd_core.model.model import Model
from nsfd_core.model.reading.arrows import Arrow

_ENDS = {
    "closed": "The ends are closed: nothing passes them.",
    "periodic": "The ends are periodic: the first cell follows the last.",
}


class Indexed:
    """What both kinds of scheme say of the model. It names the indices and the coefficients in `write`."""

    def __init__(self, balance: Balance, write: Plain) -> None:
        self.balance, self.outline, self.write = balance, balance.outline, write
        self.system = system = self.outline.system
        write.indexed = True
        write.name_strata([*system.strata, *([system.space.cells] if system.space else [])])
        for stage in ("next", "fed", "mid"):
            write.name_stage([symbol(f"{name}.{stage}") for name in self.outline.heads.states], stage)
        if transport := balance.transport:
            letters = [letter for letter, _ in transport.labels.values()]
            for name, (letter, state) in transport.labels.items():
                write.name_weight(symbol(name), letter, self.head(state) if state and letters.count(letter) > 1 else "")

    def head(self, state: Expr) -> str:
        return self.write.math(symbol(name_of(state)))

    def define(self, rows: Iterable[tuple[Expr, Expr]]) -> str:
        return self.write.equations((self.write.math(left), right) for left, right in rows)

    def arrows(self, arrows: Iterable[Arrow]) -> str:
        def sides(arrow: Arrow) -> Iterator[str]:
            for side in (arrow.sources, arrow.targets):
                yield self.write.math(total(count * state for state, count in side)) if side else ""

        return self.write.arrows((*sides(arrow), arrow.rate, domain(arrow)) for arrow in arrows)

    def start_step(self) -> None:
        outline, moves = self.outline, variation([TIME, *self.system.y])
        meanings = {name: self.system.scope[name] for name in outline.heads.parameters if name in self.system.scope}
        members = {name: own.members.flat if isinstance(own, Family) else [own] for name, own in meanings.items()}
        self.write.start_step(symbol(name) for name, own in members.items() if any(map(moves, own)))

    def indices(self) -> Iterator[str]:
        write, system = self.write, self.system
        yield write.heading("Indices")
        for stratum in system.strata:
            labels = stratum.labels if len(stratum) <= 4 else (*stratum.labels[:2], "...", stratum.labels[-1])
            yield write.item(f"{stratum.name} runs over {len(stratum):,} labels: {', '.join(labels)}.")
        if space := system.space:
            j, x = Expr("place", value=space.cells.index), self.outline.whole("x")
            yield write.paragraph(
                f"{write.inline(j)} numbers the {len(space.cells):,} equal cells from {write.inline(const(space.left))}"
                f" to {write.inline(const(space.right))}, and {write.inline(x)} is the centre of one. An "
                "inequality on it counts by the share of the cell in which it holds."
            )
        yield write.paragraph(
            "Each line holds for every value of its indices, and a later line overrides an earlier one. Labels "
            "compare and count by their order. A flow whose source or target would fall off an end is left out, as "
            "the conditions say."
        )

    def definitions(self) -> Iterator[str]:
        write, outline = self.write, self.outline
        if outline.lets:
            yield write.paragraph("Here")
            yield self.define(outline.lets)
        if outline.listed:
            yield write.paragraph(f"The model lists the values of {listing(map(write.inline, outline.listed))}.")
        yield from series_note(write, outline.series)

    def transport(self) -> Iterator[str]:
        write, transport = self.write, self.balance.transport
        if transport and transport.arrows:
            fixed = "A fixed end holds its value half a cell from the nearest centre, and only drift passes an outflow."
            yield write.heading("Transport")
            yield write.paragraph(
                "Diffusion and drift are flows between neighbours, after Scharfetter and Gummel. On the face after a "
                "cell, each coefficient is a mean of the two cells'. " + _ENDS.get(str(transport.ends), fixed)
            )
            yield self.arrows(transport.arrows)
            yield write.paragraph(f"Here{self._exprel(row.right for row in transport.rows)}")
            yield self.define(transport.rows)
            if any(node.op == HARMONIC_MEAN for node in walk(row.right for row in transport.rows)):
                yield write.paragraph("The function hmean is the harmonic mean, which is 0 if either argument is.")
            for c, face, end in transport.averaged:
                text = (
                    f"{write.inline(face)} is the harmonic mean of the formula for {write.inline(c)} from the centre "
                    "of the cell to that of the next."
                )
                if self.outline.holds_a_state(c):
                    text += " It is taken at the states of each of those two cells, and the two values are averaged."
                if isinstance(transport.ends, dict):
                    text += f" At an end, {write.inline(end)} is the harmonic mean over the outer half of the cell."
                yield write.paragraph(text)

    def _exprel(self, roots: Iterable[Expr]) -> str:
        if not any(node.op == "exprel" for node in walk(roots)):
            return ""
        z = symbol("step.z")
        if z not in self.write.names:
            self.write.name_weight(z, "z", "")
        quotient = (Expr("exp", (z,)) - 1) / z
        return f", with {self.write.inline(exprel(z))} for {self.write.inline(quotient)}, which is 1 at 0,"

    def equations(self) -> Iterator[str]:
        yield from self.indices()
        yield self.write.heading("The model")
        yield self.write.equations((self.write.rate_of(y), side) for y, side in self.balance.sides)
        yield from self.definitions()
        yield from self.transport()

    def flow_scheme(self, stages: IndexedStages, given: Expr | None) -> Iterator[str]:
        write, balance = self.write, self.balance
        for k, phi in enumerate(stages.denominators, 1):
            write.name_denominator(symbol(name_of(phi)), str(k) if len(stages.denominators) > 1 else "")
        for weight, (letter, index) in stages.weights.items():
            write.name_weight(weight, letter, index if index.isdigit() else write.math(symbol(index)))
        yield from self.indices()
        if self.outline.equations:
            yield write.heading("The model")
            more = " Transport adds to them." * bool(balance.moves)
            yield write.paragraph(f"The terms of these equations pair into flows.{more}")
            yield write.equations((write.rate_of(y), side) for y, side in balance.local)
        elif balance.flows:
            yield write.heading("Flows")
            again = " They keep a total only together, so their terms are paired afresh." * stages.paired
            two_ways = f" {TWO_WAYS}" * (len(balance.flows) > len(self.outline.arrows))
            yield write.paragraph(f"As the model gives them.{two_ways}{again}")
            yield self.arrows(balance.flows)
        yield from self.definitions()
        yield from self.transport()
        yield from self._totals(stages, given)
        yield from self._scheme(stages, given)

    def _totals(self, stages: IndexedStages, given: Expr | None) -> Iterator[str]:
        write, conserved = self.write, self.system.piecewise.conserved
        yield write.heading("Totals and denominators")
        if conserved:
            count = "one total" if len(conserved) == 1 else f"{len(conserved):,} totals"
            yield write.paragraph(f"The model conserves {count}, and so does the scheme.")
        if given is not None:
            yield write.paragraph("Every population has the denominator that was given.")
        else:
            yield write.paragraph(
                "A population whose total follows a linear law, with no inflow that depends on the state, has the "
                f"denominator that makes that total exact. Any other has the step itself, {write.inline(H)}. "
                f"So{self._exprel(stages.denominators.values())}"
            )
        yield self.define(stages.denominators.items())

    def _scheme(self, stages: IndexedStages, given: Expr | None) -> Iterator[str]:
        write = self.write
        kinds = {"reactions": stages.reactions, "flows that do not stop": stages.capped}
        yield write.heading("Difference equations")
        yield from weighting_rules(self.system, write, bool(stages.reactions), bool(stages.capped))
        for kind, routes in kinds.items():
            if routes:
                yield write.paragraph(f"In order, the {kind} are")
                yield self.arrows(stages.arrows[route] for route in routes)
        self.start_step()
        if stages.before:
            yield write.paragraph("A weight that bears the name of a state is the share that this source allows.")
            yield self.define(stages.before.items())
            yield write.paragraph("With these weights,")
        steps = zip(stages.solved, stages.y, stages.phi, strict=True)
        quotients = {name_of(y): ((new - y) / phi, y) for new, y, phi in steps}
        yield self.define((read_at(*quotients[name_of(left)], left), side) for left, side in stages.rows)
        if stages.after:
            yield write.paragraph(OWED)
            yield self.define(stages.after.items())
        yield write.paragraph(linear_note(self.system, given))

    def rules_only(self, given: Expr | None) -> Iterator[str]:
        """Where the flows differ from label to label, and are too many to list."""
        write = self.write
        yield from self.equations()
        yield write.heading("Difference equations")
        yield write.paragraph(
            "The scheme differs from label to label, or its terms pair into flows that have no indexed form here, so "
            "only its rules follow. The Python module has every equation. A model given as flows more often has one."
        )
        yield from weighting_rules(self.system, write, True, bool(self.system.overdrafts))
        yield write.paragraph(linear_note(self.system, given))


class IndexedConvex(Convex):
    def __init__(self, model: Model, told: Indexed, order: int, q: float, given: Expr | None) -> None:
        super().__init__(model, told.write, order, q, given and told.outline.with_picks(given, H))
        self.told = told

    def name_states(self) -> None:
        """`Indexed` has."""

    def equations(self) -> Iterator[str]:
        return self.told.equations()

    def slopes(self, slopes: dict[int, Expr]) -> Iterator[str]:
        yield self.write.paragraph("The diagonal has an entry for each member of each state.")

    def lasting_flows(self) -> list[str]:
        return ["At least one flow"] * bool(self.system.overdrafts)

    def euler_step(self) -> str:
        self.told.start_step()
        return self.told.define(((at_stage(y, "next") - y) / PHI, side) for y, side in self.told.balance.sides)
