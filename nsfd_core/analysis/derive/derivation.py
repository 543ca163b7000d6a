"""The writer of the report on the scheme nsfd, and the sections that the reports on all schemes share.

A `write` argument is the notation, `Plain` or `Latex`, so each sentence is written once for both.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Protocol

from nsfd_core.analysis.derive.indices import at_stage, name_of
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.errors import listing
from nsfd_core.expr.graph import PHI, ZERO, Expr, H, exp, symbol, total, walk
from nsfd_core.model.flows import Flow
from nsfd_core.model.invariants.linear import Weights, weighted_sum
from nsfd_core.model.memory.declaration import lags_in
from nsfd_core.model.memory.transits import find_arrivals
from nsfd_core.model.reading.keys import split_key
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import exact_totals
from nsfd_core.schemes.patankar import FlowTerm

_MOST_LISTED = 4  # The section on delays names at most this many repeating flows, and counts the others.
GUARANTEE = "Guaranteed for every step size"
FLOW_LINES = "Each line gives a flow's source, its target and its rate. An inflow has no source, an outflow no target."
POPULATION = "A population is a set of states that flows connect. Its states share one denominator."
ALL_GIVEN = "All states have the denominator that was given."
REACTIONS = (
    "A reaction is a flow that drains several states, or that yields more than it takes, not counting products that "
    "no flow drains. It is multiplied by one weight, the smallest that any of its sources allows, so that it preserves "
    "the conserved totals."
)
CAPPED = (
    "A flow that continues when its source is empty could drive the model itself negative. So it is multiplied by a "
    "weight, which is below 1 only if the source cannot supply all such flows in full. They then share, pro rata, "
    "what the source holds after reactions and inflows."
)


class SchemeWriter(Protocol):
    """Writes the report on one scheme: the lines of its summary by their labels, and then the derivation."""

    write: Plain

    def summary(self) -> dict[str, str]: ...

    def sections(self) -> Iterator[str]: ...


class ModelWriter:
    """Writes what is common to the reports on all schemes: the model's equations, and the notation for a step.

    `rows` pairs each state with its right-hand side. `IndexedModelWriter` writes these with indices.
    """

    def __init__(self, system: System, write: Plain, rows: Sequence[tuple[Expr, Expr]] | None = None) -> None:
        self.system, self.write, self.rows = system, write, rows or list(zip(system.y, system.rhs, strict=True))
        for stage in ("next", "fed", "mid"):
            write.name_stage([symbol(f"{name}.{stage}") for name in write.system.states], stage)

    def equations(self) -> Iterator[str]:
        yield self.write.heading("The model")
        yield self.write.equations((self.write.rate_of(y), rhs) for y, rhs in self.rows)
        yield from definitions(self.system, self.write, self.system.rhs)

    def start_step(self) -> None:
        self.write.start_step()

    def euler_step(self) -> Iterator[str]:
        """The difference equations (X_next - X)/phi = right-hand side."""
        self.start_step()
        yield self.write.paragraph(step_notation(self.write, self.rows[0][0]))
        yield self.write.define(((at_stage(y, "next") - y) / PHI, rhs) for y, rhs in self.rows)


class NsfdWriter:
    """Writes the scheme nsfd state by state. `given` is a denominator that replaces the standard one.

    The scheme is derived from `system.piecewise`, as in `solve`, but each switch is shown as the user wrote it.
    """

    def __init__(self, common: ModelWriter, given: Expr | None, stages: Stages) -> None:
        self.common, self.system, self.write, self.piece = common, common.system, common.write, common.system.piecewise
        self.given, self.stages = given, stages
        self.write.name_denominators([symbol(name_of(phi)) for phi in stages.denominators])
        for weight, (letter, index) in stages.weights.items():
            self.write.name_weight(weight, letter, index if index.isdigit() else self.write.math(symbol(index)))

    def summary(self) -> dict[str, str]:
        guarantee = flow_guarantee(self.system, self.write, self.given, self.piece.conserved)
        return {"Denominator": self.denominators(), GUARANTEE: guarantee}

    def denominators(self) -> str:
        """The summary's sentence on the denominators, with h*exprel(r*h) written as papers do: (exp(r*h) - 1)/r."""
        values = dict(self.stages.denominators)
        for invariant in exact_totals(self.piece) if self.given is None else ():
            values[self.stages.phi[min(invariant.weights)]] = (exp(invariant.rate * H) - 1) / invariant.rate
        formulas = (self.write.equality(phi, self.system.as_written(x)) for phi, x in values.items())
        return f"{listing(formulas, 3)}, where {self.write.inline(H)} is the step size."

    def sections(self) -> Iterator[str]:
        """The difference equations come first. They are written last, as they make LaTeX mark each state's step."""
        origins = [*self.flows(), *self.totals()]
        yield from self.difference_equations()
        yield from definitions(self.system, self.write, [self.shown(flow).rate for flow in self.piece.balanced_flows])
        yield from origins

    def define(self, rows: Iterable[tuple[Expr, Expr]]) -> str:
        return self.write.define((left, self.system.as_written(right)) for left, right in rows)

    def shown(self, flow: Flow) -> Flow:
        """The flow with its rate as the user wrote it."""
        return Flow(flow.sources, flow.targets, self.system.as_written(flow.rate))

    def listed(self, terms: Iterable[FlowTerm]) -> str:
        return self.write.flows(self.shown(term.flow) for term in terms)

    def origin(self, two_ways: bool) -> str:
        """Say where the scheme's flows come from. `two_ways` is whether a reversible flow has been split."""
        if self.piece.written_flows is None:
            return "The terms of the equations are paired into flows."
        if self.stages.paired:
            return (
                "The model's flows conserve a total only together, as births that equal deaths do. So the scheme "
                "pairs their terms into new flows, which give the same equations and each conserve that total."
            )
        return "These are the model's flows." + " A reversible flow is split into one for each direction." * two_ways

    def flows(self) -> Iterator[str]:
        write, flows = self.write, [self.shown(flow) for flow in self.piece.balanced_flows]
        unpaired = dict.fromkeys(flow for flow in flows if self.stages.paired and not (flow.sources and flow.targets))
        paired = [flow for flow in flows if flow not in unpaired]
        origin = self.origin(any(flow.reversible and not flow.only_signed for flow in self.piece.flows))
        yield write.heading("Flows")
        yield write.paragraph(f"{origin if paired else 'No two terms pair into one flow.'} {FLOW_LINES}")
        if flows:
            yield write.flows(paired or unpaired)
        if paired and unpaired:
            yield write.paragraph("These terms pair with no other term, so they are inflows or outflows.")
            yield write.flows(unpaired)

    def totals(self) -> Iterator[str]:
        """The conserved totals, and each population's denominator with the reason for it."""
        write, piece, stages = self.write, self.piece, self.stages
        invariants, exact = {tuple(x.weights): x for x in piece.invariants}, set(exact_totals(piece))
        yield write.heading("Totals and denominators")
        if piece.conserved:
            yield write.paragraph("The model conserves each total below, and so does the scheme.")
            yield write.equations((write.rate_of(weighted_sum(w, piece.y)), ZERO) for w in piece.conserved)
        yield write.paragraph(POPULATION if self.given is None else ALL_GIVEN)
        for states in piece.populations if self.given is None else ():
            invariant, size, phi = invariants.get(states), total(piece.y[i] for i in states), stages.phi[states[0]]
            subject = ("The total of the population " if states[1:] else "The state ") + write.inline(size)
            plain = "so its denominator is the step size."
            if invariant is None or invariant.conserved:
                behaviour = "is constant" if invariant else "obeys no linear equation with constant coefficients"
                yield write.paragraph(f"{subject} {behaviour}, {plain}")
                continue
            rate = self.system.as_written(invariant.rate)
            rows = [(write.rate_of(size), self.system.as_written(invariant.inflow) - rate * size)]
            if invariant in exact:
                exactly = "obeys a linear equation, which the scheme solves exactly with the denominator below."
                limit = f" Where {write.inline(rate)} is 0, that denominator is its limit, {write.inline(H)}."
                yield write.paragraph(f"{subject} {exactly}" + limit * (rate.op != "const"))
                rows.append((write.math(phi), (exp(rate * H) - 1) / rate))
            elif invariant.rate is ZERO:
                yield write.paragraph(f"{subject} changes at a constant rate, {plain}")
            else:
                signed = not self.system.signed.isdisjoint(states)
                reason = "a signed state is involved" if signed else "an inflow depends on the states"
                yield write.paragraph(f"{subject} obeys a linear equation, but {reason}, {plain}")
            yield write.equations(rows)
        if remaining := [(phi, x) for phi, x in stages.denominators.items() if self.given is not None or x is H]:
            yield self.define(remaining)

    def quotients(self) -> Iterable[tuple[Expr, Expr]]:
        """The two sides of each difference equation."""
        stages = self.stages
        rows = zip(stages.solved, stages.y, stages.phi, stages.differences, strict=True)
        return (((new - y) / phi, rhs) for new, y, phi, rhs in rows)

    def difference_equations(self) -> Iterator[str]:
        write, stages = self.write, self.stages
        self.common.start_step()
        yield write.heading("Difference equations")
        yield write.paragraph(step_notation(write, stages.y[0]))
        yield from weighting_rule(self.system, write)
        if stages.reactions:
            yield write.paragraph(f"{REACTIONS} The reactions, in the order in which their weights are numbered, are")
            yield self.listed(stages.reactions)
        if stages.capped:
            held = next((amount for amount in stages.fed if amount in stages.before), stages.fed[0])
            yield write.paragraph(
                f"{CAPPED} That amount is written like {write.inline(held)}. The flows of this kind, in the "
                "order in which their weights are numbered, are"
            )
            yield self.listed(stages.capped)
        if stages.before:
            by_state = " A weight that is named after a state is the fraction that this state allows." * stages.indexed
            yield write.paragraph(f"The weights are defined as follows.{by_state}")
            yield self.define(stages.before.items())
            middle = f"intermediate values such as {write.inline(stages.mid[0])}" if stages.after else "the new values"
            yield write.paragraph(f"With these weights, {middle} solve the linear equations")
        yield self.define(self.quotients())
        if stages.after:
            yield write.paragraph(
                "Last, a flow that was cut short takes the remainder from what its source now holds. Its second "
                "weight is the fraction of that remainder which the source can supply."
            )
            yield self.define(stages.after.items())


def step_notation(write: Plain, state: Expr) -> str:
    """The sentence that defines the notation for old and new values, with one state as its example."""
    old, new = write.inline(state), write.inline(at_stage(state, "next"))
    return f"{old} is a state at the start of a step and {new} is that state at the end, and likewise for every state."


def weighting_rule(system: System, write: Plain) -> Iterator[str]:
    """The paragraphs that say how nsfd weights inflows and flows out of one state."""
    yield write.paragraph(
        "Rates are evaluated at the start of the step. An inflow is added in full. A flow out of one state is "
        "multiplied by the ratio of that state's new value to its old value, so the equations are linear in the "
        "new values."
    )
    if system.signed:
        names = dict.fromkeys(split_key(system.states[i])[0] for i in sorted(system.signed))
        yield write.item(
            "A signed state is one that may be negative. No flow is multiplied by its ratio, so it is stepped "
            f"explicitly and can be unstable at a large step size. Signed in this model: {listing(names)}."
        )


def positivity(system: System) -> str:
    """The claim that a positive scheme makes, or an empty string if every state is signed."""
    unless = ", unless it is declared as signed" * bool(system.signed)
    return f"no state goes negative{unless}" * (len(system.signed) < len(system.y))


def flow_guarantee(system: System, write: Plain, given: Expr | None, totals: Sequence[Weights]) -> str:
    """What holds by construction of a scheme that weights each flow. `totals` are those that it conserves."""
    condition = "no rate is negative" + " and the denominator is positive" * (given is not None)
    claims = [f"{positive}, provided that {condition}"] if (positive := positivity(system)) else []
    noun = "total" + "s" * (len(totals) > 1)
    if totals and (write.indexed or sum(map(len, totals)) > 12):  # Long sums would swamp the summary.
        claims.append(f"each step preserves {len(totals):,} conserved {noun}")
    elif totals:
        sums = (write.inline(weighted_sum(weights, system.y)) for weights in totals)
        claims.append(f"each step preserves the {noun} {listing(sums)}")
    return "; ".join(claims) + "." * bool(claims) + _events_caveat(system) * bool(totals)


def _events_caveat(system: System) -> str:
    return " An event that sets a state can change a total." * any(event.changes for event in system.events)


def invariant_guarantee(system: System) -> str:
    """What holds by construction of a positive scheme that steps along the right-hand sides."""
    condition = "none does in the model itself"
    claims = [f"{positive}, provided that {condition}"] if (positive := positivity(system)) else []
    stop = " This model has a flow that continues when its source is empty: a run stops with an error where that flow "
    stop += "would make a state negative."
    claims.append("each step preserves every linear invariant.")
    return "; ".join(claims) + _events_caveat(system) + stop * bool(system.empty_source_flows)


def equilibria(system: System, write: Plain, claims: str) -> Iterator[str]:
    """The section with a scheme's `claims` about equilibria, which need a model that does not change with time."""
    yield write.heading("Equilibria")
    if system.autonomous and not system.events:
        yield write.paragraph(f"Each equilibrium of the model is a fixed point of the scheme. {claims}")
    else:
        yield write.paragraph("The model depends on time or has events, so nothing is claimed about equilibria.")


def series_note(write: Plain, series: Collection[Expr]) -> Iterator[str]:
    if series:
        yield write.paragraph(f"The model gives these quantities as time series: {listing(map(write.inline, series))}.")


def definitions(system: System, write: Plain, roots: Iterable[Expr]) -> Iterator[str]:
    """Define each name of the model's [let] table that `roots` use. A time series is data, so it is only named."""
    series = dict.fromkeys(system.lets[entry.name] for entry in system.series)
    if used := [node for node in walk(roots, series) if node in system.names]:
        yield write.paragraph("where")
        yield write.define((node, node) for node in used)
    yield from series_note(write, series)


def delays(system: System, write: Plain) -> Iterator[str]:
    """The section that says how nsfd evaluates delayed terms."""
    yield write.heading("Delays")
    for lag in lags_in(system.rhs)[:1]:
        value, delay = map(write.inline, lag.args)
        yield write.paragraph(f"A delayed term such as {write.inline(lag)} is {value} a time {delay} earlier.")
    yield write.paragraph(
        f"If a delay is a multiple of {write.inline(H)}, a delayed state is taken from an earlier step. Otherwise "
        "it is interpolated linearly between two steps, which cannot make it negative. Before the initial time "
        "it is taken from the model's history."
    )
    arrivals = find_arrivals(system)
    for k, arrival in list(arrivals.items())[:_MOST_LISTED]:
        earlier = listing(write.flow(system.flows[j]) for j, _ in arrival.earlier)
        yield write.paragraph(f"The flow {write.flow(system.flows[k])} repeats {earlier} after a delay.")
    if len(arrivals) > _MOST_LISTED:
        yield write.paragraph(f"{len(arrivals) - _MOST_LISTED:,} more flows repeat earlier flows.")
    if arrivals:
        yield write.paragraph(
            "The scheme does not recompute the rate of a repeating flow from the delayed states. It uses the "
            "amount that it actually moved along the earlier flow, so that what leaves a state matches what "
            "entered it. If a step is longer than the delay, the amount is passed on in the next step."
        )


def breakpoints(system: System, write: Plain) -> Iterator[str]:
    """The section that says where a run shortens a step."""
    if system.switches or system.corners or system.events:
        yield write.heading("Switches and events")
    if system.switches or system.corners:
        yield write.paragraph(
            "A step is shortened to end wherever a rate jumps or has a corner as a function of time. So a condition "
            "on time has one value throughout a step, and is evaluated inside the step."
        )
    if system.events:
        what = "states and parameters" if system.event_parameters else "states"
        yield write.paragraph(f"A step is shortened to end at each event, which then sets the {what} that it names.")
    if numbers := sorted({system.number_of(k) + 1 for k, event in enumerate(system.events) if event.when}):
        yield write.paragraph(
            f"The events with these numbers happen when their condition turns true: {listing(map(str, numbers))}. "
            "The time of such an event is located within the step."
        )
