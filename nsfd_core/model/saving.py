"""Writing a model as the text of a model file.

A model that was given as tables is written from those tables. One that was traced from a Python function or read from
SBML has none, so its tables are generated from its System.
"""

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
_MAX_NODES, _MAX_DEPTH = 300, 30  # a larger expression is split up under [let], to stay within the parser's limits
_MAX_CONDITION_NODES = 600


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
    """The tables of a model file that reproduces the model, with its current values."""
    system, tables = model.system, model.tables
    series = {one.name: _series(one) for one in system.series}
    if tables is None or any(isinstance(rhs, Expr) for rhs in (tables["equations"] or {}).values()):
        tables = _generated_tables(system)
        series |= tables["series"]
    values = {"series": _series_table(series, model), "parameters": _parameters(model), "initial": _initial(model)}
    tables = tables | values
    if system.calendar:
        tables["calendar"] = {"start": system.calendar.start, "unit": system.calendar.unit}
    return tables


def model_text(model: Model) -> str:
    tables = model_tables(model)
    lines = [f"# {remark}" for remark in _sbml_comments(model.system)]
    lines += [f"format = {FORMAT}", f"name = {_toml_value(model.name)}"]
    listed = [title for title in _TOP if tables.get(title) or title == "flows" and tables.get(title) == []]
    lines += [_toml_line(title, tables[title]) for title in listed]
    lines += [_toml_line("caputo", tables["caputo"])] if tables.get("caputo") is not None else []
    for title in (title for title in _TABLES if tables.get(title)):
        lines += ["", f"[{title}]", *itertools.starmap(_toml_line, tables[title].items())]
    for event in tables["events"]:
        lines += ["", "[[events]]", *(_toml_line(key, value) for key, value in event.items() if value is not None)]
    return "\n".join(lines) + "\n"


def _series(series: Any) -> dict[str, Any]:
    return {"at": series.at, "values": series.values, "between": "linear" if series.linear else "step"}


def _key(name: str, model: Model, labels: Any = None, cells: bool = True) -> str:
    """The key for all members of a name, such as S[age], or for the one member with the given `labels`."""
    axes = [stratum for stratum in model.system.arrays.get(name, ()) if cells or not stratum.cells]
    parts = [s.name for s in axes] if labels is None else [f'"{x}"' if "'" in x else f"'{x}'" for x in labels]
    return f"{name}[{', '.join(parts)}]" if parts else name


def _series_table(series: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """The [series] table.

    The first key of a stratified series names its strata, and later keys override single members.
    """
    found: dict[str, Any] = {}
    for name, members in itertools.groupby(series.items(), lambda pair: pair[0].partition("[")[0]):
        every = itertools.product(*(stratum.labels for stratum in model.system.arrays.get(plain(name), ())))
        for k, ((_, spec), labels) in enumerate(zip(members, every, strict=True)):
            found[_key(plain(name), model, labels if k else None) if labels else name] = spec
    return found


def value_arrays(model: Model, kind: str) -> Iterator[tuple[str, Any]]:
    """Each name of a "state" or a "parameter", with the array of its members' values."""
    names, values = (model.states, model.y0) if kind == "state" else (model.system.parameters, model.p)
    for name, first in model.system.naming.blocks[kind].items():
        axes = model.system.arrays.get(name, ())
        yield name if axes else names[first], np.reshape(values[first : first + size_of(axes)], shape_of(axes))


def _parameters(model: Model) -> dict[str, Any]:
    return {_key(name, model): x.flat[0] if np.ptp(x) == 0 else x for name, x in value_arrays(model, "parameter")}


def _initial(model: Model) -> dict[str, Any]:
    """The [initial] table as the user gave it, so that a value such as "N - 10" still depends on the parameters."""
    given: dict[str, dict[str, Any]] = {}
    for key, value in model.given_starts.items():
        given.setdefault(plain(split_key(key)[0]), {})[key] = value
    found: dict[str, Any] = {}
    for name, values in value_arrays(model, "state"):
        whole = _key(name, model, cells=len(given.get(plain(name), ())) > 1)
        first = model.system.naming.blocks["state"][plain(name)]
        entries = {whole: 0 if plain(name) in given else model.starts.get(first, values)}
        for key, value in given.get(plain(name), {}).items():
            every = model.system.naming.locate(key, "state").places.size == values.size
            entries = {whole: value} if every else entries | {key: value}
        found |= entries
    for key in (key for key, value in found.items() if isinstance(value, Expr)):
        try:
            parse(to_text(found[key]), model.system.scope)
        except InputError:
            raise InputError(
                f"the initial value of {key} is too long or too deeply nested for a model file. Simplify it, or use "
                "the model without saving it."
            ) from None
    return found


def _generated_tables(system: System) -> dict[str, Any]:
    """Every table but [parameters] and [initial], generated from the System.

    A subexpression gets a name under [let] if it is very large, or if it is fairly large and used more than once.
    """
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
        size = 1 + sum(count for count, _ in inner)
        # A chain such as a + b + c is printed without brackets, so its first argument adds no nesting.
        nested = (d + (k > 0 or node.args[0].op != node.op or len(inner) == 1) for k, (_, d) in enumerate(inner))
        depth = max(nested, default=0)
        long = size > _MAX_NODES or depth > _MAX_DEPTH or size > 20 and uses[node] > 1
        if node in spelled:
            lets[names.setdefault(node, fresh("part"))] = spelled[node]
        elif node not in names and node.op == "blend":
            names[node] = fresh("series")
            series[names[node]] = _as_series(node)
        elif node not in names and long and node.op not in CONDITIONS and not _in_a_series(node):
            names[node] = fresh("part")
            lets[names[node]] = node
        elif node not in names and node.op in CONDITIONS and size > _MAX_CONDITION_NODES:
            lets[name := fresh("part")] = node  # written as 1 or 0, since a name cannot stand for a condition
            names[node] = f"({name} > 0)"
        sizes[node] = (1, 0) if node in names else (size, depth)

    def text(root: Expr) -> str:
        return to_text(root, names)

    def body(root: Expr) -> str:
        written = to_text(root, {node: name for node, name in names.items() if node is not root})
        return f"1 if {written} else 0" if root.op in CONDITIONS else written

    def line(flow: Flow) -> str:
        written = flow.text(system.states, names)
        return written.replace("->", "<->", 1) if flow.reversible and system.imported else written

    return {
        "flows": [*map(line, flows)] if flows else None,
        "equations": None if flows else dict(zip(system.states, map(text, system.rhs), strict=True)),
        "let": {name: body(root) for name, root in lets.items()},
        "series": series,
        "infected": [system.states[i] for i in system.infected],
        "new_infections": list(map(text, system.new_infections or ())),
        "signed": [name for name in (*system.states, *system.parameters) if type(name) is Signed],
        "history": {system.states[i]: to_text(past) for i, past in system.memory.history.items()},
        "caputo": system.memory.orders and dict(zip(system.states, map(to_text, system.memory.orders), strict=True)),
        "events": [_event(event, system, text) for event in system.events],
    }


def _sbml_comments(system: System) -> list[str]:
    """Comments on what an SBML file has that a model file cannot hold: ids that were renamed, and constraints."""
    if not system.imported:
        return []
    found = [f"The id {old} of the SBML file is {new} here." for old, new in system.imported.renamed.items()]
    return found + [f"A constraint, not checked: {to_text(rule, system.names)}" for rule in system.imported.constraints]


def _in_a_series(node: Expr) -> bool:
    """Whether the node is a table lookup, or has one within two levels. Such a node must not get a name under [let]."""
    return any(type(part.op) is Tabled for part in (node, *node.args, *(b for a in node.args for b in a.args)))


def _is_series(blend: Expr) -> bool:
    """Whether an interpolation is in t over a table of numbers, so that it can be written under [series]."""
    return type(blend.args[1].op) is Tabled and blend.args[1].args[0].args == (TIME,)


def _as_series(blend: Expr) -> dict[str, Any]:
    left: Any = blend.args[1]
    return {"at": left.args[0].op.numbers, "values": left.op.numbers[1:], "between": "linear"}


def _event(event: Event, system: System, text: Any) -> dict[str, Any]:
    """One entry of [[events]], without the keys that have their default values. `text` prints an expression."""
    parts = {"at": event.at, "every": event.every, "until": event.until, "when": event.when}
    parts |= {key: part for key, part in (("delay", event.delay), ("priority", event.priority)) if part is not ZERO}
    found: dict[str, Any] = {key: part and text(part) for key, part in parts.items()}
    if event.also_at:
        found["at"] = [*map(text, (event.at, *event.also_at))]
    found["set"] = {system.states[i]: text(value) for i, value in event.changes.items()}
    found["set"] |= {system.parameters[k]: text(value) for k, value in event.sets}
    found |= {key: True for key in ("once", "stop", "random_ties") if getattr(event, key)}
    found |= {key: False for key in ("at_start", "persistent") if not getattr(event, key)}
    return found | ({"read_at": "trigger"} if event.read_at_trigger else {})


def _toml_line(key: str, value: Any) -> str:
    """The text key = value. A long list is wrapped, with one string or row to a line, or as many numbers as fit."""
    line = f"{_toml_key(key)} = {_toml_value(value)}"
    if len(line) <= _WIDTH or not line.endswith("]"):
        return line
    rows = [""]
    for item in map(_toml_value, value):
        rows += [""] * (bool(rows[-1]) and (item[0] in '"[' or len(rows[-1] + item) > _WIDTH))
        rows[-1] += f" {item},"
    return "\n".join([f"{_toml_key(key)} = [", *(" " + row for row in rows), "]"])


def _toml_key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z_]\w*", str(key), re.ASCII) else _toml_value(str(key))


def _toml_value(value: Any) -> str:
    if isinstance(value, str | Expr):
        text = to_text(value) if isinstance(value, Expr) else value
        return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")
    if moment := as_date(value):
        return moment.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml_value(item)}" for key, item in value.items()) + " }"
    if hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0:
        return f"[{', '.join(map(_toml_value, value))}]"
    return str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value))
