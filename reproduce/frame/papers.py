"""Finds the papers and runs them.

Every plain module of `reproduce` is a paper, so a new paper needs no registration.
"""

from __future__ import annotations

import contextlib
import importlib
import pkgutil
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import reproduce
from nsfd_core.errors import InputError, SolveError
from reproduce.frame.inline import without_folder

if TYPE_CHECKING:
    from reproduce.frame.report import Report


def names() -> list[str]:
    modules = pkgutil.iter_modules(reproduce.__path__)
    return sorted(module.name for module in modules if not module.ispkg and not module.name.startswith("_"))


def longest_first(papers: Iterable[str]) -> list[str]:
    """The papers with the slowest first, which keeps the workers evenly busy. Source size estimates the time."""
    home = Path(reproduce.__path__[0])

    def size(paper: str) -> int:
        return sum(file.stat().st_size for file in [home / f"{paper}.py", *home.glob(f"{paper}_parts/*.py")])

    return sorted(papers, key=size, reverse=True)


def compute(paper: str) -> Report:
    """Run the paper's `build`, and return its report. Nothing is drawn, timed or written."""
    from reproduce.frame.report import Report

    report = Report(paper)
    with blamed(paper):
        build = getattr(importlib.import_module(f"reproduce.{paper}"), "build", None)
        if not callable(build):
            raise InputError(
                "it has no function build(report). Add one, or start the file's name with _ if it is not a paper."
            )
        build(report)
        if not (report.authors and report.title):
            raise InputError("it does not say which paper it is. Call report.about(authors, title, subject).")
    return report


@contextlib.contextmanager
def blamed(paper: str, unless: type[Exception] = SolveError) -> Iterator[None]:
    """Turn an exception in a paper's code into a one-line InputError that names the file and line.

    SolveError, MemoryError and exceptions of the type `unless` pass through unchanged.
    """
    try:
        yield
    except (unless, SolveError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{_place(paper, error)}: {without_folder(_fault(paper, error))}") from error


def _place(paper: str, error: Exception) -> str:
    """The last line of the paper's own files that the error passed through."""
    home = Path(reproduce.__path__[0])
    places = [(Path(frame.filename), frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((Path(error.filename), error.lineno))
    for file, line in reversed(places):
        if file.is_relative_to(home) and not file.is_relative_to(home / "frame"):
            return f"{file.relative_to(home.parent).as_posix()}, line {line}"
    return f"reproduce/{paper}.py"


def _fault(paper: str, error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    words = error.msg if isinstance(error, SyntaxError) else str(error)
    remedy = f'For the full traceback, call reproduce.frame.papers.compute("{paper}") in Python.'
    return f"{type(error).__name__}: {words.rstrip('.')}. {remedy}"
