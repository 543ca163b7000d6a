"""The scheme nsfd, told from the flows to the difference equations, in either notation."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.errors import listing
from nsfd_core.expr.graph import ZERO, Expr, H, building, exp, total, walk
from nsfd_core.model.flows import Flow
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.model.reading.keys import split_key
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import exact_totals

OWED = "What such a flow is still owed, it then takes from what has arrived meanwhile."
TWO_WAYS = "A reversible flow is one flow in each direction."


@building()
def flow_scheme(system: System, write: Plain, given: Expr | None = None) -> list[str]:
    """`given` is a denominator that replaces the scheme's own."""
    told = _Derivation(system, write, given)
    return [*told.flows(), *told.totals(), *told.scheme()]


class _Derivation:
    """It follows `system.piecewise`, as `solve` does, and shows each switch as the user wrote it."""

    def __init__(self, system: System, write: Plain, given: Expr | None) -> None:
        self.system, self.piece, self.write = system, system.piecewise, write
        self.shown, self.given = system.shown, given
        self.stages = stages = Stages(self.piece, given)
        for k, phi in enumerate(stages.denominators, 1):
            write.name_denominator(phi, str(k) if len(stages.denominators) > 1 else "")
        for weight, (letter, index) in stages.weights.items():
            write.name_weight(weight, letter, index)
        for stage in ("next", "fed", "mid"):
            write.name_stage(getattr(stages, stage), stage)

    def shown_flow(self, flow: Flow) -> Flow:
        return Flow(flow.sources, flow.targets, self.shown(flow.rate))

    def named(self, flows: Iterable[Flow]) -> str:
        return listing(self.write.flow(self.shown_flow(flow)) for flow in flows)

    def define(self, values: dict[Expr, Expr]) -> str:
        return self.write.equations((self.write.math(left), self.shown(right)) for left, right in values.items())

    def flows(self) -> Iterator[str]:
        write, piece = self.write, self.piece
        flows = [self.shown_flow(flow) for flow in piece.balanced_flows]
        paired = piece.written_flows is None or piece.balanced_flows is not piece.flows
        yield write.heading("Flows")
        if piece.written_flows is None:
            origin = "The terms of the equations pair into these flows."
        elif paired:
            origin = (
                "The model conserves a total that its flows keep only together, as births that equal deaths do. "
                "So the terms are paired afresh, into flows with the same equations."
            )
        else:
            origin = "As the model gives them." + f" {TWO_WAYS}" * any(
                flow.reversible and not flow.either_way for flow in piece.flows
            )
        alone = dict.fromkeys(flow for flow in flows if paired and not (flow.sources and flow.targets))
        if len(alone) < len(flows):
            yield write.paragraph(origin)
            yield write.flows(flow for flow in flows if flow not in alone)
        if alone:
            yield write.paragraph("These terms pair with no other, and are inflows or outflows.")
            yield write.flows(alone)
        yield from definitions(self.system, write, [flow.rate for flow in flows])
        for route in self.stages.capped:
            sources = listing(write.inline(piece.y[i]) for i in route.flow.losses if i not in route.shares)
            yield write.paragraph(
                f"The flow {self.named([route.flow])} does not stop when {sources} is empty, so it can drive the "
                "model itself negative. The scheme takes only what is there."
            )

    def totals(self) -> Iterator[str]:
        write, piece, stages = self.write, self.piece, self.stages
        laws, exact = {tuple(law.weights): law for law in piece.invariants}, set(exact_totals(piece))
        yield write.heading("Totals and denominators")
        if piece.conserved:
            yield write.paragraph("The model conserves these totals, and so does the scheme.")
            yield write.equations((write.rate_of(weighted_sum(w, piece.y)), ZERO) for w in piece.conserved)
        if self.given is not None:
            yield write.paragraph("Every population has the denominator that was given.")
            yield self.define(stages.denominators)
            return
        for states in piece.groups:
            law, size, phi = laws.get(states), total(piece.y[i] for i in states), stages.phi[states[0]]
            step = f"its denominator is the step itself, {write.inline(H)}."
            if law is None or law.conserved:
                has = "is constant" if law else "follows no linear law with constant coefficients"
                yield write.paragraph(f"The population {write.inline(size)} {has}, so {step}")
                continue
            rate = self.shown(law.rate)
            rows = [(write.rate_of(size), self.shown(law.inflow) - rate * size)]
            if law in exact:
                yield write.paragraph(
                    "This population follows a linear law. Its denominator makes the total exact for every step "
                    f"{write.inline(H)}, and is {write.inline(H)} in the limit where {write.inline(rate)} is 0."
                )
                rows.append((write.math(phi), (exp(rate * H) - 1) / rate))
            elif law.rate is ZERO:
                yield write.paragraph(f"This population changes at a constant rate, so {step}")
            else:
                yield write.paragraph(
                    "This population follows a linear law, but an inflow depends on the state. A denominator that "
                    f"made the total exact would turn negative for large steps, so {step}"
                )
            yield write.equations(rows)
        if plain := {phi: value for phi, value in stages.denominators.items() if value is H}:
            yield self.define(plain)

    def scheme(self) -> Iterator[str]:
        write, stages = self.write, self.stages
        reactions, capped = (self.named(r.flow for r in chosen) for chosen in (stages.reactions, stages.capped))
        write.start_step()
        yield write.heading("Difference equations")
        yield from weighting_rules(self.system, write, bool(reactions), bool(capped))
        if reactions:
            yield write.paragraph(f"In order, the reactions are: {reactions}.")
        if capped:
            yield write.paragraph(f"In order, the flows that do not stop are: {capped}.")
        if stages.before:
            yield self.define(stages.before)
            yield write.paragraph("With these weights,")
        sides = zip(stages.solved, stages.y, stages.phi, stages.differences, strict=True)
        yield write.equations((write.math((new - y) / phi), self.shown(side)) for new, y, phi, side in sides)
        if stages.after:
            yield write.paragraph(OWED)
            yield self.define(stages.after)
        yield write.paragraph(linear_note(self.system, self.given))


def weighting_rules(system: System, write: Plain, reactions: bool, capped: bool) -> Iterator[str]:
    yield write.paragraph(
        "Rates are read at the start of the step. An inflow arrives in full, and a flow out of one state is "
        "weighted by the ratio of that state's new value to its old one."
    )
    if system.signed:
        names = dict.fromkeys(split_key(system.states[i])[0] for i in sorted(system.signed))
        yield write.item(
            f"A signed state may be negative, so no flow is weighted by it: it is stepped explicitly, and nothing "
            f"keeps it positive or stable. Signed here: {listing(names)}."
        )
    if reactions:
        yield write.paragraph(
            "A reaction drains several states or multiplies what it takes. It has one weight, the least that "
            "its reactants allow, which keeps every total."
        )
    if capped:
        yield write.paragraph(
            "A flow that does not stop takes at most what its source holds after reactions and inflows, shared "
            "pro rata. Its weight is 1 if it asks for nothing."
        )


def linear_note(system: System, given: Expr | None) -> str:
    positive = f" While no rate is negative, their solution is non-negative for every step{_but_signed(system)}."
    order = "." if given is None else ", if the denominator is the step to first order."
    positive *= len(system.signed) < len(system.y)
    return f"The equations are linear in the new values.{positive} The scheme is of first order{order}"


def _but_signed(system: System) -> str:
    return ", signed states aside" * bool(system.signed)


def series_note(write: Plain, series: Collection[Expr]) -> Iterator[str]:
    if series:
        yield write.paragraph(f"The model gives these as series in time: {listing(map(write.inline, series))}.")


def model_equations(system: System, write: Plain) -> Iterator[str]:
    yield write.heading("The model")
    yield write.equations((write.rate_of(y), side) for y, side in zip(system.y, system.rhs, strict=True))
    yield from definitions(system, write, system.rhs)


def definitions(system: System, write: Plain, roots: Iterable[Expr]) -> Iterator[str]:
    """Of the names that `roots` use. A series is data, and is only named."""
    series = dict.fromkeys(system.lets[own.name] for own in system.series)
    if used := [node for node in walk(roots, series) if node in system.names]:
        yield write.paragraph("Here")
        yield write.equations((write.math(node), node) for node in used)
    yield from series_note(write, series)


def breakpoints(system: System, write: Plain) -> Iterator[str]:
    if system.switches or system.corners or system.events:
        yield write.heading("Switches and events")
    if system.switches or system.corners:
        yield write.paragraph(
            "A step is cut where a condition on time changes or a rate has a corner in time. "
            "Each such condition is read inside the step."
        )
    if system.events:
        what = "states and parameters" if system.settable else "states"
        yield write.paragraph(f"A step is cut at each event, which then sets the {what} as the model says.")
    if numbers := sorted({system.number_of(k) + 1 for k, event in enumerate(system.events) if event.when}):
        yield write.paragraph(
            f"These events have a trigger: {listing(map(str, numbers))}. Where its condition turns true within a step, "
            "the scheme takes a shorter step that ends there."
        )
