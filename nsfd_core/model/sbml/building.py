"""The Model of an SBML file."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, building, const, fold, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.events import MAX_EVENTS, Event
from nsfd_core.model.flows import ONE_UNIT, Flow, right_hand_sides
from nsfd_core.model.memory.declaration import Memory, check_delays
from nsfd_core.model.model import Model
from nsfd_core.model.reading.arrows import one_way
from nsfd_core.model.reading.tables import MAX_FLOWS, MAX_PARAMETERS, MAX_STATES
from nsfd_core.model.sbml.contents import Contents, Trigger, read_contents
from nsfd_core.model.sbml.document import flat_document
from nsfd_core.model.sbml.mathml import id_in, is_id, rate_of, reapplied
from nsfd_core.model.sbml.quantities import Quantities
from nsfd_core.model.sbml.reactions import Signs, reaction_flows
from nsfd_core.model.sbml.screening import File, screened
from nsfd_core.model.system import Imported, System

_FIRST = const(sys.float_info.max)


def load_sbml(path: str, infected: tuple[str, ...]) -> Model:
    return _model(screened(path), path, infected)


@functools.lru_cache(maxsize=8)
@building()
def _model(files: tuple[File, ...], source: str, infected: tuple[str, ...]) -> Model:
    """The same object for as long as the files say the same, so that its code is found again."""
    with located(source):
        document = flat_document(files)
        contents = read_contents(document.getModel())
        model = _built(contents, infected, contents.name or Path(source).stem)
    model.source, model.files = source, tuple(file.path for file in files[1:])
    return model


def _built(contents: Contents, infected: Sequence[str], title: str) -> Model:
    quantities = Quantities(contents, _renamed(contents))
    if not quantities.starts:
        quantities.starts[contents.fresh("nothing")] = ZERO  # a run needs a state
    triggers = _triggers(quantities)
    states, parameters = list(quantities.starts), quantities.parameters
    _check_sizes(len(states), len(parameters), len(contents.reactions), len(triggers))
    place = {name: i for i, name in enumerate(states)}
    by_reaction = [list(reaction_flows(quantities, name, place)) for name in contents.reactions]
    flows, rules = [flow for own in by_reaction for flow in own], quantities.rate_rules()
    ill = _infected(quantities, infected)
    # Where an infection is not one reaction, it can be found only by pairing the terms of the equations.
    scattered = {states[i] for own in by_reaction if own[1:] for flow in own for i in flow.change} | set(rules)
    scattered |= {states[i] for flow in flows if ill and _infects_from_outside(flow, states, ill) for i in flow.given}
    sides: dict[str, Expr] = {}
    if not flows or not scattered.isdisjoint(ill):
        besides = [rules.get(name, ZERO) for name in states]
        flows, sides = [], dict(zip(states, right_hand_sides(flows, len(states), besides), strict=True))
    else:
        flows += [Flow((), ((place[name], ONE_UNIT),), rate) for name, rate in rules.items()]

    assignments = [pair for trigger in triggers for pair in trigger.sets.items()]
    assignments += [(name, substitute([past], {TIME: -TIME})[0]) for name, past in quantities.history.items()]
    signs = Signs(states, parameters | _first_values(quantities), [name for name, _ in assignments])
    flows = signs.settle(flows, sides, assignments)
    marked, order = signs.marked, {name: k for k, name in enumerate(parameters)}
    species = [quantities.holders.get(name) for name, own in contents.variables.items() if own.kind == "species"]
    system = System(
        tuple(map(signs.name, states)), tuple(map(signs.name, parameters)),
        right_hand_sides(flows, len(states)) if flows else tuple(map(marked, sides.values())),
        tuple(way for flow in flows for way in one_way(flow)) or None,
        {name: marked(meaning) for name, meaning in quantities.lets().items()},
        tuple(_event(k, trigger, marked, place, order) for k, trigger in enumerate(triggers)),
        tuple(place[name] for name in ill),
        imported=Imported(
            tuple(flows), quantities.renamed,
            {name: route._replace(factor=marked(route.factor)) for name, route in quantities.routes.items()},
            [place[name] for name in species if name in place and name in signs.signed],
            tuple(marked(quantities.now(constraint)) for constraint in contents.constraints),
        ),
        memory=Memory({place[name]: marked(past) for name, past in quantities.history.items()}),
    )  # fmt: skip
    check_delays(system, system.lags)
    starts = {name: float(own.value) if own.op == "const" else marked(own) for name, own in quantities.starts.items()}
    return Model._of_system(system, parameters, starts, title)


def _renamed(contents: Contents) -> dict[str, str]:
    """New names for the ids that a model file needs for something else."""
    clashing = [name for name in contents.variables if name in OPERATORS or name == "lag"]
    if clashing:
        nodes = contents.nodes
        derived = any(is_id(node) and node is rate_of(id_in(node)) for node in nodes)  # that may bring in any function
        used = {node.op for node in nodes}.union(OPERATORS if derived else ())
        clashing = [name for name in clashing if name in used and OPERATORS[name].text.form.startswith(name)]
    return {name: contents.fresh(name) for name in [*clashing, "t"] if name in contents.variables}


def _check_sizes(*counts: int) -> None:
    limits = {"states": MAX_STATES, "parameters": MAX_PARAMETERS, "reactions": MAX_FLOWS, "events": MAX_EVENTS}
    for count, (what, limit) in zip(counts, limits.items(), strict=True):
        if count > limit:
            raise InputError(f"it has {count:,} {what}, and the limit is {limit:,}. Use a smaller model.")


def _first_values(quantities: Quantities) -> dict[str, float]:
    values = {symbol(name): value for name, value in quantities.parameters.items()}
    starts = evaluate(exact_zeros(quantities.starts.values(), values), values)
    for name, start in zip(quantities.starts, starts, strict=True):
        if not math.isfinite(start):
            raise InputError(
                f"{quoted(name)} starts at {start}. An infinite or undefined value (INF, NaN) is not supported in "
                "what changes: give it a finite one."
            )
    return dict(zip(quantities.starts, map(float, starts), strict=True))


def _infected(quantities: Quantities, ids: Sequence[str]) -> list[str]:
    states = {name: holder for name, holder in quantities.holders.items() if holder in quantities.starts}
    with located("infected"):
        for name in (name for name in ids if name not in states and name not in quantities.starts):
            raise unknown("state", name, states)
    return list(dict.fromkeys(states.get(name, name) for name in ids))


def _infects_from_outside(flow: Flow, states: Sequence[str], ill: Sequence[str]) -> bool:
    """As "-> I : beta*S*I" does, where another reaction takes as much from S."""
    if flow.taken:
        return False
    read = {own.value for own in symbols_in(flow.rate)}
    return not read.isdisjoint(ill) and any(vanishes(flow.rate, symbol(s)) for s in read.intersection(states) - {*ill})


def _triggers(quantities: Quantities) -> list[Trigger]:
    """The events, in the states and the parameters.

    An event that gives a concentration sets the amount, by the size that the compartment has just before the event
    takes effect. If its values were read at another size, they wait in parameters for one more event, which comes
    before any other.
    """
    events, variables, now = quantities.contents.events, quantities.variables, quantities.now

    def waits(event: Trigger) -> bool:
        rooms = [variables[variables[name].compartment] for name in event.sets if name in quantities.amounts]
        jumps = any(room.assigned or room.rule is not None for room in rooms)
        changes = jumps or any(room.rate is not None for room in rooms)
        return event.read_at_trigger and (jumps and len(events) > 1 or changes and event.delay is not ZERO)

    deferred = {k: quantities.defer(event.sets) for k, event in enumerate(events) if waits(event)}
    found, later = [], []
    for k, event in enumerate(events):
        if k in deferred:
            flag, held = deferred[k]
            sizes = fold(map(now, map(quantities.size, held)), reapplied, {symbol(flag): ZERO})
            sets = {quantities.holders[n]: symbol(held[n]) * size for n, size in zip(held, sizes, strict=True)}
            later.append(Trigger(symbol(flag) > 0, ZERO, _FIRST, sets | {flag: ZERO}, True, True, False))
            sets = {held[name]: now(value) for name, value in event.sets.items()} | {flag: ONE}
        else:
            sets = {quantities.holders[name]: now(value * quantities.size(name)) for name, value in event.sets.items()}
        priority = event.priority and now(event.priority)
        found.append(event._replace(when=now(event.when), delay=now(event.delay), priority=priority, sets=sets))
    return found + later


def _event(
    k: int, trigger: Trigger, marked: Callable[[Expr], Expr], states: Mapping[str, int], parameters: Mapping[str, int]
) -> Event:
    sets = {name: marked(value) for name, value in trigger.sets.items()}
    return Event(
        None, None, None, {states[name]: value for name, value in sets.items() if name in states},
        tuple((parameters[name], value) for name, value in sets.items() if name not in states),
        when=marked(trigger.when), delay=marked(trigger.delay), priority=marked(trigger.priority or ZERO),
        at_start=trigger.at_start, persistent=trigger.persistent, read_at_trigger=trigger.read_at_trigger,
        random_ties=trigger.priority not in (None, _FIRST), listed=k,
    )  # fmt: skip
