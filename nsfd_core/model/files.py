"""Loading a model from a file or the catalog, and reading TOML that people have typed or pasted."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from nsfd_core.errors import InputError, check_keys, located, quoted, unknown
from nsfd_core.model.model import Model
from nsfd_core.model.reading.keys import TOP_KEYS, items
from nsfd_core.storage import PathLike, read_text
from nsfd_core.tables import table

FORMAT = 1
MAX_BYTES = 2_000_000
CATALOG = Path(__file__).parent.parent / "catalog"
_TABLES = ("equations", "let", "parameters", "initial", "history", "events", "strata", "space", "series", "calendar")
_KEYS = (*TOP_KEYS, *_TABLES)

# The tokens that `_as_valid_toml` repairs. Strings and comments are matched first, so their contents stay unchanged.
_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"""' r"|'''.*?'''" r'|"(?:\\.|[^"\\\n])*+"' r"|'[^'\n]*+'|#[^\n]*"
    r'|[“„](?P<curly>[^“”"\n]*+)[”“]'
    r"|(?P<word>[\w\u0300-\u036f]++(?:\[[^\]\n\"\\]*+\](?=[^\S\n]*=))?)(?P<assigned>(?=[^\S\n]*=))?"
    r"|(?P<minus>[−–])|(?P<space>[^\S\n\t ]|[\u200b\ufeff])",
    re.DOTALL,
)  # fmt: skip


def load_model(source: PathLike, infected: Iterable[str] | None = None) -> Model:
    """Read a model from a TOML model file, an SBML file or the built-in catalog.

    Args:
        source: The path of a model file, the path of an SBML file (ending in .xml or .sbml), or a catalog name: "rsv",
            "whooping-cough", "michaelis-menten", "mm-sir", "mseir" or "covid-sir". Data files that a model file names
            are looked for relative to its folder. Reading SBML needs the package python-libsbml.
        infected: The names of the infected states, which R0 and Rt need. They replace any that the file lists.

    Returns:
        The model. Use its `replace` method to change parameters or initial values.

    Raises:
        InputError: If the file cannot be read or the model is not valid. The message names the place of the fault.

    Example:
        >>> from nsfd_core import load_model
        >>> load_model("rsv").states
        ('S', 'I', 'R')
        >>> load_model("examples/seir.toml").states
        ('S', 'E', 'I', 'R')
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{quoted(source)} is not a model. Give a Model, a catalog name or a file's path.")
    infected_names = None if infected is None else tuple(map(str, items(infected, "infected")))
    if isinstance(source, str) and source in catalog_names():
        return _catalog_model(source, infected_names)
    if is_sbml(source):
        from nsfd_core.model.sbml.building import load_sbml

        return load_sbml(str(source), infected_names or ())
    if not os.path.lexists(source) and re.fullmatch(r"[\w -]*", str(source)):
        raise InputError(f"{unknown('model', source, catalog_names())} Or give the path of a model file.")
    text = read_text(source, MAX_BYTES)
    if text.lstrip().startswith("<"):
        raise InputError(f"{source}: this is XML, not a model file. If it is SBML, end its name in .xml or .sbml.")
    return _model(text, str(source), _data_file_hashes(text, str(source)) if "file" in text else (), infected_names)


def is_sbml(path: PathLike) -> bool:
    return str(path).lower().endswith((".xml", ".sbml"))


def as_model(model: Model | PathLike) -> Model:
    return model if isinstance(model, Model) else load_model(model)


@functools.cache
def catalog_names() -> list[str]:
    return sorted(path.stem for path in CATALOG.glob("*.toml"))


@functools.cache
def _catalog_model(name: str, infected: tuple[str, ...] | None) -> Model:
    return _model(read_text(CATALOG / f"{name}.toml", MAX_BYTES), name, (), infected)


@functools.lru_cache(maxsize=32)
def _model(text: str, source: str, file_hashes: tuple[object, ...], infected: tuple[str, ...] | None) -> Model:
    """Parse a model file. The result is cached, so that loading an unchanged file again reuses its compiled code.

    `file_hashes` is only part of the cache's key: it makes a change in a data file count as a change of the model.
    """
    with located(source):
        tables = parse_toml(text, _KEYS)
        if infected is not None:
            tables["infected"] = infected
        tables.setdefault("name", Path(source).stem)
        for spec in _file_specs(tables):
            spec["file"] = os.path.join(os.path.dirname(source), spec["file"])
        model = Model(**tables)
    model.source, model.files = source, tuple(spec["file"] for spec in _file_specs(tables))
    return model


def _file_specs(tables: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The inline tables such as { file = "contacts.csv" }.

    Top-level tables are skipped: a state may be named "file".
    """
    outer = [item for item in tables.values() if isinstance(item, dict)]
    for inner in (item for section in outer for item in section.values() if isinstance(item, dict)):
        yield from [inner] if isinstance(inner.get("file"), str) else _file_specs({"": inner})


def _data_file_hashes(text: str, source: str) -> tuple[object, ...]:
    """The name and a hash of each data file that a model file refers to."""
    found: list[object] = []
    for name in _files_named(text, source):
        path = os.path.join(os.path.dirname(source), name)
        with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:  # Model() reports an unreadable file
            found += name, hashlib.sha256(file.read(min(os.path.getsize(path), table.MAX_BYTES + 1))).digest()
    return tuple(found)


@functools.lru_cache(maxsize=32)
def _files_named(text: str, source: str) -> list[str]:
    with located(source):
        return sorted({spec["file"] for spec in _file_specs(parse_toml(text, _KEYS))})


def parse_toml(text: str, keys: tuple[str, ...]) -> dict[str, Any]:
    """The tables of a model file or a scheme file. Only the top-level `keys` and the known format are accepted."""
    try:
        tables = tomllib.loads(_TOKEN.sub(_as_valid_toml, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_toml_error(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("a value is too long or too deeply nested to read. Is it the right file?") from None
    version = tables.pop("format", FORMAT)
    if type(version) is not int or version != FORMAT:
        raise InputError(f"format = {quoted(version)} is not known. This release reads format = {FORMAT}.")
    check_keys(tables, keys)
    return tables


def _as_valid_toml(token: re.Match[str]) -> str:
    """Repair one token: straighten curly quotes, quote a key such as S[age] or β, and replace odd dashes and spaces."""
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if token["assigned"] is not None and (token["word"].endswith("]") or not token["word"].isascii()):
        return f'"{token["word"]}"'
    return "-" if token["minus"] else " " if token["space"] else token[0]


def _toml_error(message: str, text: str) -> str:
    """tomllib's `message`, with the line at fault and a likely remedy."""
    problem, _, place = message.partition(" (at ")
    number = re.match(r"line (\d+)", place)
    lines = text.rstrip("\n").split("\n")
    k = min(int(number[1]), len(lines)) if number else len(lines)
    line = lines[k - 1].strip()
    if "overwrite" in problem or "twice" in problem:
        remedy = "That name is given twice: keep one."
    elif line.startswith("```"):
        remedy = "Delete the lines with ```: they belong to the page that this was copied from."
    elif comma := re.search(r"=\s*(-?\d+),(\d+)", line[:200]):
        remedy = f"Write a decimal point, not a comma: {comma[1]}.{comma[2]}."
    elif "array" in problem:
        remedy = "Put a comma after each item of a list, and close it with ]."
    elif "after a key" in problem or "declaration" in problem:
        remedy = 'Write each line as [table] or as name = value. The equation for dS/dt is written S = "...".'
    elif line.count('"') % 2:
        remedy = 'A " on this line has no partner. Close the quotes.'
    else:
        remedy = 'Write a number as x = 0.5, and an expression in quotes, as x = "1/14".'
    return f"line {k} ({quoted(line)}): {problem[:1].lower()}{problem[1:100]}. {remedy}"
