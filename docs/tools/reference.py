"""Writes the manual's pages on the commands and on the Python API, from their --help and their docstrings.

The pages are kept in the repository, so that they can be read there. `make pages` runs this module.
"""

from __future__ import annotations

import argparse
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nsfd_core
from nsfd_core.cli import COMMANDS
from nsfd_core.storage import write_atomic

FOLDER = Path(__file__).parent.parent / "reference"
_NOTICE = "<!-- Written by `make pages`. To change this page, change the {} in nsfd_core. -->"

# The public objects in the page's order, each function followed by the classes of its result.
API = """
    Model load_model solve Solution sweep ensemble.result:Sweep
    analyse analysis.equilibria.analysis:Analysis derive analysis.derive.result:Derivation
    audit analysis.audit.report:Audit analysis.audit.finding:Finding analysis.audit.finding:Witness
    compare analysis.compare.comparison:Comparison analysis.compare.rows:ComparisonRow
    fit fitting.result:Fit fitting.quantiles:Forecast fitting.backtest:Backtest
    InputError SolveError NsfdWarning
""".split()  # noqa: SIM905


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each function and class under its name, and after a class its public methods."""
    for entry in API:
        item = pkgutil.resolve_name(f"nsfd_core{'.' if ':' in entry else ':'}{entry}")
        yield item.__name__, item
        for name, member in inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else ():
            # Only the methods that are meant for users have an example in their docstrings.
            if name[0] != "_" and callable(member) and ">>>" in (member.__doc__ or ""):
                yield f"{item.__name__}.{name}", member


def sections(item: Any) -> dict[str, str]:
    """The parts of a Google-style docstring by their titles. The opening text has the title ""."""
    opening, *parts = re.split(
        r"^(Args|Attributes|Returns|Raises|Warns|Example):\n", inspect.getdoc(item) or "", flags=re.M
    )
    found = {"": opening} | dict(zip(parts[::2], parts[1::2], strict=True))
    return {title: textwrap.dedent(text).strip() for title, text in found.items()}


def parameters(item: Any) -> list[inspect.Parameter]:
    """The parameters that a user passes, without annotations. A result's class has none, since users never call it."""
    if inspect.isclass(item) and item is not nsfd_core.Model:
        return []
    every = inspect.signature(item).parameters.values()
    return [parameter.replace(annotation=parameter.empty) for parameter in every if parameter.name != "self"]


def _escaped(text: str) -> str:
    """Outside code spans, the characters that Markdown would take for markup get a backslash."""
    pieces = re.split("(`[^`]*`)", text)
    pieces[::2] = [re.sub(r"[*|]", r"\\\g<0>", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "".join(pieces)


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"{'###' if '.' in name else '##'} {name}"
    if not inspect.isclass(item) or parameters(item):
        call = textwrap.fill(f"{name}{inspect.Signature(parameters(item))}", 100, subsequent_indent="    ")
        yield f"```py\n{call}\n```"
    for title, text in sections(item).items():
        if title == "Example":
            yield f"```pycon\n{text}\n```"
        elif title in ("", "Returns"):
            yield ("**Returns.** " if title else "") + _escaped(text)
        else:
            yield f"**{'Arguments' if title == 'Args' else title}**"
            rows = (" ".join(row.split()).partition(": ") for row in re.split(r"\n(?=\S)", text))
            yield "\n".join(f"- `{key}`: {_escaped(meaning)}" for key, _, meaning in rows)


def python_page() -> Iterator[str]:
    yield from ("# Python API", _NOTICE.format("docstrings"))
    yield (
        f"These names are imported from `nsfd_core`: {', '.join(f'`{name}`' for name in API if ':' not in name)}. "
        "The other classes are the results of those functions. The examples run in a clone of the repository."
    )
    for name, item in public_objects():
        yield from _entry(name, item)


def _option(action: argparse.Action) -> str:
    """A list item for an argument of a command. In a table, GitHub would split the row at a | in the usage."""
    value = "|".join(map(str, action.choices)) if action.choices else action.metavar or action.dest.upper()
    values = "" if action.nargs == 0 else f" {value} ..." if action.nargs == "+" else f" {value}"
    usage = (", ".join(action.option_strings) + values).strip()
    return f"- `{usage}`{' (required)' * action.required}: {_escaped((action.help or '').replace('%%', '%'))}"


def commands_page() -> Iterator[str]:
    yield from ("# Commands", _NOTICE.format("--help texts"))
    yield (
        "`nsfd COMMAND --help` prints the options below. The exit status is 0 when the job is done, 1 when a check or "
        "a run failed, and 2 for bad input. `python -m reproduce` has [a page of its own](../reproduce.md)."
    )
    for name, summary in COMMANDS.items():
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"nsfd_core.cli.{name}").add_arguments(parser)
        yield from (f"## nsfd {name}", _escaped(f"{summary[0].upper()}{summary[1:]}."))
        yield "\n".join(map(_option, parser._actions))


def pages() -> dict[Path, str]:
    made = {"python.md": python_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join(paragraphs) + "\n" for name, paragraphs in made.items()}


if __name__ == "__main__":
    for path, page in pages().items():
        write_atomic(path, page)
