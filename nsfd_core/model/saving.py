"""A model as the text of a model file."""

from __future__ import annotations

import itertools
import json
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.parser import parse
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import shape_of
from nsfd_core.model.calendar import as_date
from nsfd_core.model.files import FORMAT, MAX_BYTES
from nsfd_core.model.keys import size_of, split_key
from nsfd_core.model.model import Model
from nsfd_core.model.written import remarks, written_out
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
