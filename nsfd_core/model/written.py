"""The tables of a system without strata that was not read from text, but traced, or read from SBML."""

from __future__ import annotations

import collections
from typing import Any

from nsfd_core.expr.graph import CONDITIONS, TIME, ZERO, Expr, Signed, Tabled, walk
from nsfd_core.expr.lookup import in_plain_terms
from nsfd_core.expr.printing import to_text
from nsfd_core.model.events import Event
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System

_LONGEST, _DEEPEST = 300, 30  # nodes and levels in one line, well within what the parser takes
_LONGEST_CONDITION = 600


def written_out(system: System) -> dict[str, Any]:
    """All but the values. Parts that are long, or long enough and shared, get names under [let]."""
    formulas = [formula for event in system.events for formula in event.formulas]
    flows = system.imported.flows if system.imported else system.written_flows
    roots = [*system.lets.values(), *([flow.rate for flow in flows] if flows else system.rhs), *formulas]
    lets, series, names = dict(system.lets), dict[str, Any](), dict(system.names)
    nodes = walk(roots)
    spelled = {node: in_plain_terms(node) for node in nodes if node.op == "blend" and not _is_series(node)}
    nodes = walk([*(part for pair in spelled.items() for part in pair[::-1]), *roots]) if spelled else nodes
    uses = collections.Counter(argument for node in nodes for argument in node.args)
    sizes: dict[Expr, tuple[int, int]] = {}

    def fresh(stem: str) -> str:
        return next(name for k in range(len(names) + 1, 10**9) if (name := f"{stem}{k}") not in system.scope)

    for node in nodes:
        inner = [sizes[argument] for argument in node.args]
        size = 1 + sum(own for own, _ in inner)
        depth = max(
            (own + (k > 0 or node.args[0].op != node.op or len(inner) == 1) for k, (_, own) in enumerate(inner)),
            default=0,
        )
        long = size > _LONGEST or depth > _DEEPEST or size > 20 and uses[node] > 1
        if node in spelled:
            lets[names.setdefault(node, fresh("part"))] = spelled[node]
        elif node not in names and node.op == "blend":
            names[node] = fresh("series")
            series[names[node]] = _as_series(node)
        elif node not in names and long and node.op not in CONDITIONS and not _in_a_series(node):
            names[node] = fresh("part")
            lets[names[node]] = node
        elif node not in names and node.op in CONDITIONS and size > _LONGEST_CONDITION:  # a name holds only a number
            lets[name := fresh("part")] = node
            names[node] = f"({name} > 0)"
        sizes[node] = (1, 0) if node in names else (size, depth)

    def text(root: Expr) -> str:
        return to_text(root, names)

    def body(root: Expr) -> str:
        own = to_text(root, {node: name for node, name in names.items() if node is not root})
        return f"1 if {own} else 0" if root.op in CONDITIONS else own

    def line(flow: Flow) -> str:
        own = flow.text(system.states, names)
        return own.replace("->", "<->", 1) if flow.reversible and system.imported else own

    return {
        "flows": [*map(line, flows)] if flows else None,
        "equations": None if flows else dict(zip(system.states, map(text, system.rhs), strict=True)),
        "let": {name: body(root) for name, root in lets.items()},
        "series": series,
        "infected": [system.states[i] for i in system.infected],
        "new_infections": list(map(text, system.new_infections or ())),
        "signed": [name for name in (*system.states, *system.parameters) if type(name) is Signed],
        "history": {system.states[i]: to_text(own) for i, own in system.memory.history.items()},
        "caputo": system.memory.orders and dict(zip(system.states, map(to_text, system.memory.orders), strict=True)),
        "events": [_event(event, system, text) for event in system.events],
    }


def remarks(system: System) -> list[str]:
    """What an SBML file has that a model file has no place for."""
    if not system.imported:
        return []
    found = [f"The id {old} of the SBML file is {new} here." for old, new in system.imported.renamed.items()]
    return found + [f"A constraint, not checked: {to_text(own, system.names)}" for own in system.imported.constraints]


def _in_a_series(node: Expr) -> bool:
    return any(type(part.op) is Tabled for part in (node, *node.args, *(b for a in node.args for b in a.args)))


def _is_series(blend: Expr) -> bool:
    return type(blend.args[1].op) is Tabled and blend.args[1].args[0].args == (TIME,)


def _as_series(blend: Expr) -> dict[str, Any]:
    left: Any = blend.args[1]
    return {"at": left.args[0].op.numbers, "values": left.op.numbers[1:], "between": "linear"}


def _event(event: Event, system: System, text: Any) -> dict[str, Any]:
    parts = {"every": event.every, "until": event.until, "when": event.when}
    parts |= {key: part for key, part in (("delay", event.delay), ("priority", event.priority)) if part is not ZERO}
    found: dict[str, Any] = {
        "at": [*map(text, (event.at, *event.also_at))] if event.also_at else event.at and text(event.at)
    }
    found |= {key: part and text(part) for key, part in parts.items()}
    found["set"] = {system.states[i]: text(value) for i, value in event.changes.items()}
    found["set"] |= {system.parameters[k]: text(value) for k, value in event.sets}
    found |= {key: True for key in ("once", "stop", "random_ties") if getattr(event, key)}
    found |= {key: False for key in ("at_start", "persistent") if not getattr(event, key)}
    return found | ({"read_at": "trigger"} if event.read_at_trigger else {})
