"""The papers: every plain module of `reproduce`, so that adding one is adding a file."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import reproduce

if TYPE_CHECKING:
    from reproduce.frame.report import Report


def names() -> list[str]:
    modules = pkgutil.iter_modules(reproduce.__path__)
    return sorted(module.name for module in modules if not module.ispkg and not module.name.startswith("_"))


def longest_first(papers: Iterable[str]) -> list[str]:
    """The order that keeps the workers evenly busy. The size of a paper's source stands in for its time."""
    home = Path(reproduce.__path__[0])

    def size(paper: str) -> int:
        return sum(file.stat().st_size for file in [home / f"{paper}.py", *home.glob(f"{paper}_parts/*.py")])

    return sorted(papers, key=size, reverse=True)


def compute(paper: str) -> Report:
    """Its claims, tables and figures. Nothing is drawn, timed or written."""
    from reproduce.frame.report import Report

    report = Report(paper)
    importlib.import_module(f"reproduce.{paper}").build(report)
    return report
