"""A model as the text of a model file, also one that was traced from a function or read from SBML."""

from __future__ import annotations

import collections
import itertools
import json
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import CONDITIONS, TIME, ZERO, Expr, Signed, Tabled, walk
from nsfd_core.expr.lookup import in_plain_terms
from nsfd_core.expr.parser import parse
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import shape_of
from nsfd_core.model.calendar import as_date
from nsfd_core.model.events import Event
from nsfd_core.model.files import FORMAT, MAX_BYTES
from nsfd_core.model.flows import Flow
from nsfd_core.model.model import Model
from nsfd_core.model.reading.keys import size_of, split_key
from nsfd_core.model.system import System
from nsfd_core.storage import PathLike, check_writable, write_atomic

_TOP = ("infected", "new_infections", "signed", "flows")
_TABLES = ("calendar", "strata", "space", "equations", "let", "series", "parameters", "initial", "history")
_WIDTH = 110


def save(model: Model, path: PathLike) -> None:
    check_writable(path)
    text = model_text(model)
    if len(text.encode()) > MAX_BYTES:
        raise InputError(
            f"cannot write {path}: the model would take {len(text.encode()):,} bytes, and a model file may take "
            f"{MAX_BYTES:,}. Keep its large arrays in files of their own, or pickle it."
        )
    write_atomic(path, text)


def model_tables(model: Model) -> dict[str, Any]:
    """Those of a model file with these values."""
    system, tables = model.system, model.tables
    series = {own.name: _series(own) for own in system.series}
    if tables is None or any(isinstance(side, Expr) for side in (tables["equations"] or {}).values()):
        tables = written_out(system)
        series |= tables["series"]
    tables = tables | {"series": _declared(series, model), "parameters": _parameters(model), "initial": _initial(model)}
    if system.calendar:
        tables["calendar"] = {"start": system.calendar.start, "unit": system.calendar.unit}
    return tables


def model_text(model: Model) -> str:
    tables = model_tables(model)
    lines = [*(f"# {remark}" for remark in remarks(model.system)), f"format = {FORMAT}", f"name = {_value(model.name)}"]
    lines += [
        _line(title, tables[title])
        for title in _TOP
        if tables.get(title) or tables.get(title) == [] and title == "flows"
    ]
    lines += [_line("caputo", tables["caputo"])] if tables.get("caputo") is not None else []
    for title in (title for title in _TABLES if tables.get(title)):
        lines += ["", f"[{title}]", *itertools.starmap(_line, tables[title].items())]
    for event in tables["events"]:
        lines += ["", "[[events]]", *(_line(key, value) for key, value in event.items() if value is not None)]
    return "\n".join(lines) + "\n"


def _series(series: Any) -> dict[str, Any]:
    return {"at": series.at, "values": series.values, "between": "linear" if series.linear else "step"}


def _key(name: str, model: Model, labels: Any = None, cells: bool = True) -> str:
    """For all members of a name, or for the one with those labels."""
    axes = [stratum for stratum in model.system.arrays.get(name, ()) if cells or not stratum.cells]
    parts = [s.name for s in axes] if labels is None else [f'"{x}"' if "'" in x else f"'{x}'" for x in labels]
    return f"{name}[{', '.join(parts)}]" if parts else name


def _declared(series: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """A family's first key names its strata."""
    found: dict[str, Any] = {}
    for name, members in itertools.groupby(series.items(), lambda pair: pair[0].partition("[")[0]):
        every = itertools.product(*(stratum.labels for stratum in model.system.arrays.get(plain(name), ())))
        for k, ((_, spec), labels) in enumerate(zip(members, every, strict=True)):
            found[_key(plain(name), model, labels if k else None) if labels else name] = spec
    return found


def _blocks(model: Model, kind: str) -> Iterator[tuple[str, Any]]:
    names, values = (model.states, model.y0) if kind == "state" else (model.system.parameters, model.p)
    for name, first in model.system.naming.blocks[kind].items():
        axes = model.system.arrays.get(name, ())
        yield name if axes else names[first], np.reshape(values[first : first + size_of(axes)], shape_of(axes))


def _parameters(model: Model) -> dict[str, Any]:
    return {_key(name, model): own.flat[0] if np.ptp(own) == 0 else own for name, own in _blocks(model, "parameter")}


def _initial(model: Model) -> dict[str, Any]:
    """As it was given, so that what follows the parameters still does."""
    given: dict[str, dict[str, Any]] = {}
    for key, value in model.given_starts.items():
        given.setdefault(plain(split_key(key)[0]), {})[key] = value
    found: dict[str, Any] = {}
    for name, values in _blocks(model, "state"):
        whole = _key(name, model, cells=len(given.get(plain(name), ())) > 1)
        own = {whole: model.starts.get(model.system.naming.blocks["state"][plain(name)], values)}
        own = own if plain(name) not in given else {whole: 0}
        for key, value in given.get(plain(name), {}).items():
            every = model.system.naming.locate(key, "state").places.size == values.size
            own = {whole: value} if every else own | {key: value}
        found |= own
    for key in (key for key, value in found.items() if isinstance(value, Expr)):
        try:
            parse(to_text(found[key]), model.system.scope)
        except InputError:
            raise InputError(
                f"the start of {key} is too long or too deeply nested for a model file. Simplify it, or go on with "
                "the model as it is."
            ) from None
    return found


def _line(key: str, value: Any) -> str:
    """A long list has one item to a line, or as many numbers as fit."""
    line = f"{_name(key)} = {_value(value)}"
    if len(line) <= _WIDTH or not line.endswith("]"):
        return line
    rows = [""]
    for item in map(_value, value):
        rows += [""] * (bool(rows[-1]) and (item[0] in '"[' or len(rows[-1] + item) > _WIDTH))
        rows[-1] += f" {item},"
    return "\n".join([f"{_name(key)} = [", *(" " + row for row in rows), "]"])


def _name(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z_]\w*", str(key), re.ASCII) else _value(str(key))


def _value(value: Any) -> str:
    if isinstance(value, str | Expr):
        text = to_text(value) if isinstance(value, Expr) else value
        return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
    if moment := as_date(value):
        return moment.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_name(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0:
        return f"[{', '.join(map(_value, value))}]"
    return str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value))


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
