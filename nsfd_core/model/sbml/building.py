"""Assembling the Model of an SBML file."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, const, fold, gc_paused, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.events import MAX_EVENTS, Event
from nsfd_core.model.flows import ONE_UNIT, Flow, right_hand_sides
from nsfd_core.model.memory.declaration import ModelMemory, check_delays
from nsfd_core.model.model import Model
from nsfd_core.model.reading.arrows import one_way
from nsfd_core.model.reading.tables import MAX_FLOWS, MAX_PARAMETERS, MAX_STATES
from nsfd_core.model.sbml.contents import Contents, SbmlEvent, read_contents
from nsfd_core.model.sbml.document import flat_document
from nsfd_core.model.sbml.mathml import id_in, is_id, rate_of, reapplied
from nsfd_core.model.sbml.quantities import Quantities
from nsfd_core.model.sbml.reactions import Signs, reaction_flows
from nsfd_core.model.sbml.screening import File, screened
from nsfd_core.model.system import Imported, System

_FIRST = const(sys.float_info.max)  # the priority of an event that must take effect before any other


def load_sbml(path: str, infected: tuple[str, ...]) -> Model:
    return _model(screened(path), path, infected)


@functools.lru_cache(maxsize=8)
@gc_paused()
def _model(files: tuple[File, ...], source: str, infected: tuple[str, ...]) -> Model:
    """Build the model. The result is cached, so that loading unchanged files again reuses the compiled code."""
    with located(source):
        document = flat_document(files)
        contents = read_contents(document.getModel())
        model = _built(contents, infected, contents.name or Path(source).stem)
    model.source, model.files = source, tuple(file.path for file in files[1:])
    return model


def _built(contents: Contents, infected_ids: Sequence[str], title: str) -> Model:
    quantities = Quantities(contents, _renamed(contents))
    if not quantities.starts:
        quantities.starts[contents.fresh("nothing")] = ZERO  # a dummy state, since the solvers need at least one
    events = _translated_events(quantities)
    states, parameters = list(quantities.starts), quantities.parameters
    _check_sizes(len(states), len(parameters), len(contents.reactions), len(events))
    place = {name: i for i, name in enumerate(states)}
    by_reaction = [list(reaction_flows(quantities, name, place)) for name in contents.reactions]
    flows, rules = [flow for parts in by_reaction for flow in parts], quantities.rate_rules()
    infected = _infected(quantities, infected_ids)
    # R0 needs each infection as one flow. If the file splits one up, build equations, whose terms are paired later.
    scattered = {states[i] for parts in by_reaction if parts[1:] for flow in parts for i in flow.change} | set(rules)
    inflows = (flow for flow in flows if infected and _infects_from_outside(flow, states, infected))
    scattered |= {states[i] for flow in inflows for i in flow.given}
    equations: dict[str, Expr] = {}
    if not flows or not scattered.isdisjoint(infected):
        besides = [rules.get(name, ZERO) for name in states]
        flows, equations = [], dict(zip(states, right_hand_sides(flows, len(states), besides), strict=True))
    else:
        flows += [Flow((), ((place[name], ONE_UNIT),), rate) for name, rate in rules.items()]

    assignments = [pair for event in events for pair in event.sets.items()]
    assignments += [(name, substitute([past], {TIME: -TIME})[0]) for name, past in quantities.history.items()]
    signs = Signs(states, parameters | _initial_values(quantities), [name for name, _ in assignments])
    flows = signs.settle(flows, equations, assignments)
    marked, order = signs.marked, {name: k for k, name in enumerate(parameters)}
    species = [quantities.holders.get(name) for name, v in contents.variables.items() if v.kind == "species"]
    system = System(
        tuple(map(signs.name, states)), tuple(map(signs.name, parameters)),
        right_hand_sides(flows, len(states)) if flows else tuple(map(marked, equations.values())),
        tuple(way for flow in flows for way in one_way(flow)) or None,
        {name: marked(meaning) for name, meaning in quantities.lets().items()},
        tuple(_event(k, event, marked, place, order) for k, event in enumerate(events)),
        tuple(place[name] for name in infected),
        imported=Imported(
            tuple(flows), quantities.renamed,
            {name: route._replace(factor=marked(route.factor)) for name, route in quantities.routes.items()},
            [place[name] for name in species if name in place and name in signs.signed],
            tuple(marked(quantities.now(constraint)) for constraint in contents.constraints),
        ),
        memory=ModelMemory({place[name]: marked(past) for name, past in quantities.history.items()}),
    )  # fmt: skip
    check_delays(system, system.lags)
    starts = {name: float(y0.value) if y0.op == "const" else marked(y0) for name, y0 in quantities.starts.items()}
    return Model._of_system(system, parameters, starts, title)


def _renamed(contents: Contents) -> dict[str, str]:
    """New names for the ids that would clash in a model file: t, and any function that the formulas may call."""
    clashing = [name for name in contents.variables if name in OPERATORS or name == "lag"]
    if clashing:
        nodes = contents.nodes
        has_rate_of = any(is_id(node) and node is rate_of(id_in(node)) for node in nodes)
        used = {node.op for node in nodes}.union(OPERATORS if has_rate_of else ())  # a derivative may call anything
        clashing = [name for name in clashing if name in used and OPERATORS[name].text.form.startswith(name)]
    return {name: contents.fresh(name) for name in [*clashing, "t"] if name in contents.variables}


def _check_sizes(*counts: int) -> None:
    limits = {"states": MAX_STATES, "parameters": MAX_PARAMETERS, "reactions": MAX_FLOWS, "events": MAX_EVENTS}
    for count, (what, limit) in zip(counts, limits.items(), strict=True):
        if count > limit:
            raise InputError(f"the model has {count:,} {what}, and the limit is {limit:,}. Use a smaller model.")


def _initial_values(quantities: Quantities) -> dict[str, float]:
    """The numerical initial value of each state, which must be finite."""
    values = {symbol(name): value for name, value in quantities.parameters.items()}
    starts = evaluate(exact_zeros(quantities.starts.values(), values), values)
    for name, start in zip(quantities.starts, starts, strict=True):
        if not math.isfinite(start):
            raise InputError(
                f"{quoted(name)} starts at {start}. An infinite or undefined value (INF, NaN) is not supported in "
                "a quantity that changes. Give it a finite initial value."
            )
    return dict(zip(quantities.starts, map(float, starts), strict=True))


def _infected(quantities: Quantities, ids: Sequence[str]) -> list[str]:
    states = {name: holder for name, holder in quantities.holders.items() if holder in quantities.starts}
    with located("infected"):
        for name in (name for name in ids if name not in states and name not in quantities.starts):
            raise unknown("state", name, states)
    return list(dict.fromkeys(states.get(name, name) for name in ids))


def _infects_from_outside(flow: Flow, states: Sequence[str], infected: Sequence[str]) -> bool:
    """Whether the flow is an infection written as an inflow, like "-> I : beta*S*I", which takes nothing from S."""
    if flow.taken:
        return False
    read = {node.value for node in symbols_in(flow.rate)}
    uninfected = read.intersection(states).difference(infected)
    return not read.isdisjoint(infected) and any(vanishes(flow.rate, symbol(name)) for name in uninfected)


def _translated_events(quantities: Quantities) -> list[SbmlEvent]:
    """The file's events, rewritten in the model's states and parameters.

    An event that assigns a concentration must set the stored amount, using the compartment's size just before the event
    takes effect. If the event's values are computed at its trigger, the size may change in between. Such an event
    stores its concentrations in extra parameters. A second event, with the highest priority, converts them to amounts.
    """
    events, variables, now = quantities.contents.events, quantities.variables, quantities.now

    def needs_second_event(event: SbmlEvent) -> bool:
        compartments = [variables[variables[name].compartment] for name in event.sets if name in quantities.amounts]
        jumps = any(c.assigned or c.rule is not None for c in compartments)
        changes = jumps or any(c.rate is not None for c in compartments)
        return event.read_at_trigger and (jumps and len(events) > 1 or changes and event.delay is not ZERO)

    deferred = {k: quantities.defer(event.sets) for k, event in enumerate(events) if needs_second_event(event)}
    found, later = [], []
    for k, event in enumerate(events):
        if k in deferred:
            flag, stored = deferred[k]
            sizes = fold(map(now, map(quantities.size, stored)), reapplied, {symbol(flag): ZERO})
            sets = {quantities.holders[n]: symbol(stored[n]) * size for n, size in zip(stored, sizes, strict=True)}
            later.append(SbmlEvent(symbol(flag) > 0, ZERO, _FIRST, sets | {flag: ZERO}, True, True, False))
            sets = {stored[name]: now(value) for name, value in event.sets.items()} | {flag: ONE}
        else:
            sets = {quantities.holders[name]: now(value * quantities.size(name)) for name, value in event.sets.items()}
        priority = event.priority and now(event.priority)
        found.append(event._replace(when=now(event.when), delay=now(event.delay), priority=priority, sets=sets))
    return found + later


def _event(
    k: int, event: SbmlEvent, marked: Callable[[Expr], Expr], states: Mapping[str, int], parameters: Mapping[str, int]
) -> Event:
    sets = {name: marked(value) for name, value in event.sets.items()}
    return Event(
        None, None, None, {states[name]: value for name, value in sets.items() if name in states},
        tuple((parameters[name], value) for name, value in sets.items() if name not in states),
        when=marked(event.when), delay=marked(event.delay), priority=marked(event.priority or ZERO),
        at_start=event.at_start, persistent=event.persistent, read_at_trigger=event.read_at_trigger,
        random_ties=event.priority not in (None, _FIRST), listed=k,
    )  # fmt: skip
