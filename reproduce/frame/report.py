"""All that is computed for one paper, in the order of its page."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.storage import PathLike, read_text
from reproduce.frame.claims import Claim, check_label
from reproduce.frame.evidence import Outcome, compared, sentences, share, tested
from reproduce.frame.experiments import Experiment
from reproduce.frame.figures import COLOURS, Curve, Figure, Panel
from reproduce.frame.findings import KINDS, Feature, Finding, Remark, Retired
from reproduce.frame.markdown import escaped, fenced
from reproduce.frame.numbers import DIGITS, read_printed
from reproduce.frame.status import in_words, weakest
from reproduce.frame.tables import Cell, Table

__all__ = ["PrintedTable", "Report", "Section", "slug", "weakest"]

_STANDARD = {"euler": "Euler", "rk4": "RK4", "heun": "Heun"}
_WEAKEST_FIRST = ("refuted", "undetermined", "measured", "inferred", "reproduced")
_LONGEST_FILE = 20_000  # bytes of a model or scheme file that a page shows


class Section(NamedTuple):
    title: str
    text: str


class PrintedTable(NamedTuple):
    """A paper's table: a claim for each printed number, None for a cell that is empty or an input."""

    table: Table
    corner: str
    rows: Sequence[str]
    columns: Sequence[str]
    published: Sequence[Sequence[str | None]]
    claims: Sequence[Sequence[Claim | None]]

    @property
    def cells(self) -> list[Claim]:
        return list(filter(None, itertools.chain(*self.claims)))


@dataclass
class Report:
    """Every method that makes a claim takes `quote`, and the keywords of `evidence.tested`."""

    paper: str
    authors: str = ""
    title: str = ""
    subject: str = ""
    blocks: list[str | Section | Claim | Remark | Figure | Table | PrintedTable] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    timings: list[Callable[[], Table]] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    citation: str = ""
    read: str = ""
    remarks: dict[str, Remark] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # what the paper calls each method
    formulas: list[str] = field(default_factory=list)
    summary: str = ""
    features: list[Feature] = field(default_factory=list)
    experiments: dict[str, Experiment] = field(default_factory=dict)
    retired: dict[str, Retired] = field(default_factory=dict)

    def about(
        self, authors: str, title: str, subject: str, *, citation: str = "", read: str = "", summary: str = ""
    ) -> None:
        """`read` completes "We read ...". `summary` says in one sentence what holds and what does not."""
        self.authors, self.title, self.subject = authors, title, subject
        self.citation, self.read, self.summary = citation, read, summary

    def equations(self, title: str, *lines: str | Path) -> None:
        """For the page's section of equations: lines of TeX, aligned at &, or a model or scheme file as it is."""
        tex = " \\\\\n".join(line for line in lines if isinstance(line, str))
        files = [fenced("toml", read_text(line, _LONGEST_FILE)) for line in lines if isinstance(line, Path)]
        aligned = [fenced("math", f"\\begin{{aligned}}\n{tex}\n\\end{{aligned}}")] if tex else []
        self.formulas += [f"**{escaped(title)}**", *aligned, *files]

    def scheme(self, method: PathLike, name: str, *lines: str) -> None:
        """The paper's name for a method, for tables and legends; and its equations, which a scheme file has itself."""
        self.names[str(method)] = name
        if written := lines or ([Path(method)] if _is_file(str(method)) else []):
            self.equations(name[:1].upper() + name[1:], *written)

    def label(self, method: PathLike) -> str:
        """The paper's name for a method; else its own, and for a scheme file without its folder."""
        return (_STANDARD | self.names).get(str(method)) or (
            Path(method).stem if _is_file(str(method)) else str(method)
        )

    def section(self, title: str, text: str = "") -> None:
        self.blocks.append(Section(title, text.strip()))

    def text(self, markdown: str) -> None:
        self.blocks.append(markdown.strip())

    def assume(self, text: str) -> None:
        """A setting that the paper omits, and what stands in for it."""
        self.assumptions.append(text)

    def finding(self, text: str, *claims: Claim | str, kind: str | None = None) -> None:
        """One cause, in plain words, with the claims that it decides or their ids. Without any it is our comparison."""
        if kind not in (None, *KINDS):
            raise unknown("kind of finding", kind, KINDS)
        self.findings.append(Finding(text, self._found(claims), kind))

    def feature(self, number: int, title: str, remark: str = "") -> None:
        """Name a table of the paper on the scoreboard, which says how many of its numbers are reproduced."""
        numbers = [c for c in self.claims.values() if c.source == f"Table {number}" and c.published is not None]
        if not (isinstance(number, int) and numbers and f"table{number}" in self.tables):
            raise InputError(f"there is no Table {number} with printed numbers. Call report.printed_table first.")
        self.features.append(Feature(number, title, remark))

    def retire(self, id: str, reason: str, successor: str | None = None) -> None:
        """An id that a release had, and why it is gone. A claim that became a remark may be its own successor."""
        if id in self.claims:
            raise InputError(f"claim {id} is still made, so it cannot be retired. Remove one of the two.")
        if successor is not None and successor not in self.claims | self.remarks:
            raise unknown("successor", successor, self.claims | self.remarks)
        _register(self.retired, id, Retired(id, successor, reason))

    def note(self, id: str, source: str, text: str) -> None:
        """What a reader should know of a place in the paper, where the paper makes no claim."""
        self._remark(Remark(id, "note", source, text))

    def comparison(self, id: str, source: str, text: str) -> None:
        """An experiment or a proof that we add. It has no verdict."""
        self._remark(Remark(id, "comparison", source, text))

    def number(self, id: str, source: str, statement: str, published: str, computed: float, **more: Any) -> Claim:
        """A printed number, given as printed. It also takes `tolerance` and `digits`."""
        return self._add(compared(id, source, statement, published, computed, **more))

    def holds(self, id: str, source: str, statement: str, holds: Outcome, *, note: str, **more: Any) -> Claim:
        """A statement that was tested as the `note` says. It also takes `computed`, `published` and `digits`."""
        return self._add(tested(id, source, statement, [holds], note=note, **more))

    def depends(
        self, id: str, source: str, statement: str, outcomes: Mapping[str, Outcome] | Experiment, **more: Any
    ) -> Claim:
        """A statement that needs a setting which the paper omits: whether it holds in each one tried.

        Given an experiment, it holds if one setting bears it out together with that experiment's other statements.
        """
        together = ""
        if isinstance(outcomes, Experiment):
            experiment, outcomes = outcomes, outcomes.outcomes(id)
            self.experiments[experiment.name] = experiment
            more |= {"experiment": experiment.name, "common": bool(experiment.common)}
            if experiment.common:
                together = f"All the statements on {experiment.name} hold together with {experiment.common[0]}."
        if not outcomes:
            raise InputError(f"claim {id}: try at least one setting.")
        note = sentences(together, share(outcomes, examples=not together), more.pop("note", ""))
        more |= {"assumed": True, "note": note, "settings": tuple(outcomes)}
        return self._add(tested(id, source, statement, list(outcomes.values()), **more))

    def follows(self, id: str, source: str, statement: str, *claims: Claim | str, quote: str, note: str = "") -> Claim:
        """A statement that sums up other claims, as an abstract does. It takes the weakest of their verdicts."""
        parts = self._found(claims)
        if not parts:
            raise InputError(f"claim {id}: name the claims that it follows from.")
        deciding = min(parts, key=lambda claim: _WEAKEST_FIRST.index(claim.verdict))
        places = ", ".join(dict.fromkeys(claim.source for claim in parts))
        several = f"It sums up claims from {places}, and takes the weakest of their verdicts."
        one = f"It restates {'another' if places == source else 'a'} claim from {places}, and takes its verdict."
        note = sentences(several if parts[1:] else one, note)
        words: dict[str, Any] = {"id": id, "source": source, "statement": statement, "quote": quote, "note": note}
        return self._add(replace(deciding, **words, published=None, computed=None, tolerance=None, settings=()))

    def theorem(self, id: str, source: str, statement: str, status: str, *, note: str, **more: Any) -> Claim:
        """A theorem, with the audit's `status` for it: "proved", "no-counterexample" or "fails"."""
        return self.holds(id, source, statement, status != "fails", note=sentences(in_words(status), note), **more)

    def measured(
        self, id: str, source: str, statement: str, *, published: str | None = None, note: str = "", quote: str = ""
    ) -> Claim:
        """A claim about speed. Our side of it is in the timing files, so that this record never changes."""
        value = None if published is None else read_printed(published)[0]
        note = sentences(note, "Our timings are in timing.md.")
        return self._add(tested(id, source, statement, [], published=value, note=note, quote=quote))

    def printed_table(
        self,
        number: int,
        caption: str,
        corner: str,
        rows: Sequence[str],
        columns: Sequence[str],
        published: Sequence[Sequence[str | None]],
        computed: ArrayLike,
        *,
        options: Callable[[int, int], Mapping[str, Any]] = lambda row, column: {},
        inputs: Collection[tuple[int, int]] = (),
        **more: Any,
    ) -> list[list[Claim | None]]:
        """A table of the paper. The keywords of `number` apply to every cell, or by `options` to one.

        The cells in `inputs`, as (row, column), went into our run, so they are no evidence and make no claim.
        """
        name, source, values = f"table{number}", f"Table {number}", np.asarray(computed, float)
        shape = len(rows), len(columns)
        if values.shape != shape or [len(line) for line in published] != [shape[1]] * shape[0]:
            raise InputError(f"{source}: the printed and the computed cells each need {shape[0]} rows of {shape[1]}.")
        printed = {(i, j): text for i, j in np.ndindex(shape) if (text := published[i][j]) and (i, j) not in inputs}

        def judged(i: int, j: int, **support: Any) -> Claim:
            id, text = slug(f"{name} {columns[j]} {rows[i]}"), printed[i, j]
            statement = f"{columns[j]} at {corner} = {rows[i]} is {text}."
            return compared(id, source, statement, text, values[i, j], **{**support, **more, **options(i, j)})

        alone = {cell: judged(*cell) for cell in printed}
        claims: list[list[Claim | None]] = [[None] * len(columns) for _ in rows]
        lines: list[list[Cell]] = []
        for (i, j), first in alone.items():
            claim = claims[i][j] = judged(
                i, j, confirmed_by=[c for c in alone.values() if c.assuming == first.assuming]
            )
            self._enter(claim)
            lines.append([rows[i], columns[j], printed[i, j], claim.computed, claim.verdict])
        digits = min((claim.digits for claim in alone.values()), default=DIGITS)
        header = [corner, "column", "published", "computed", "verdict"]
        table = Table(name, _titled(source, caption), header, lines, digits)
        _register(self.tables, name, table)
        self.blocks.append(PrintedTable(table, corner, rows, columns, published, claims))
        return claims

    def table(
        self,
        name: int | str,
        caption: str,
        header: Sequence[str],
        rows: Sequence[Sequence[Cell]],
        digits: int | Sequence[int] = DIGITS,
    ) -> Table:
        """A table without claims: the paper's, by its number, or one of ours, by a name."""
        stem, title = _names("Table", name)
        table = Table(stem, _titled(title, caption), header, rows, digits)
        _register(self.tables, stem, table)
        self.blocks.append(table)
        return table

    def figure(self, name: int | str, caption: str, *panels: Panel, columns: int | None = None) -> Figure:
        """The paper's figure, by its number, or one of ours, by a name."""
        stem, title = _names("Figure", name)
        panels = tuple(replace(panel, curves=[*map(self._named, panel.curves)]) for panel in panels)
        columns = columns or (2 if len(panels) == 4 else min(len(panels), 3))
        figure = Figure(stem, title, _titled(title, caption), panels, columns)
        _register(self.figures, stem, figure)
        self.blocks.append(figure)
        return figure

    def timing(self, measure: Callable[[], Table]) -> None:
        """A table that depends on the machine. It is measured only when results are written."""
        self.timings.append(measure)

    def _named(self, curve: Curve) -> Curve:
        """A curve that is labelled with a method keeps that method's colour and marker."""
        colour = curve.label if curve.colour is None and curve.label in COLOURS else curve.colour
        return replace(curve, label=self.label(curve.label), colour=colour)

    def _found(self, claims: Sequence[Claim | str]) -> tuple[Claim, ...]:
        ids = [claim if isinstance(claim, str) else claim.id for claim in claims]
        if missing := [id for id in ids if id not in self.claims]:
            raise unknown("claim", missing[0], self.claims)
        return tuple(self.claims[id] for id in ids)

    def _add(self, claim: Claim) -> Claim:
        self._enter(claim)
        self.blocks.append(claim)
        return claim

    def _enter(self, claim: Claim) -> None:
        _register(self.claims, claim.id, claim, taken={*self.remarks, *self.retired})

    def _remark(self, remark: Remark) -> None:
        check_label(remark.id, remark.source)
        _register(self.remarks, remark.id, remark, taken=self.claims)
        self.blocks.append(remark)


def slug(text: str) -> str:
    """Words as a claim's id."""
    spelled = text.lower().replace("<", " lt ").replace(">", " gt ")
    return "-".join(re.findall(r"[a-z0-9]+(?:\.[0-9]+)?", spelled))


def _is_file(method: str) -> bool:
    return method.endswith(".toml") or os.path.isabs(method) and os.path.isfile(method)


def _names(kind: str, name: int | str) -> tuple[str, str]:
    """The file's stem and the title."""
    if isinstance(name, int):
        return f"{kind.lower()}{name}", f"{kind} {name}"
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name):
        raise InputError(f"{quoted(name)} cannot name a {kind.lower()}'s file. Use letters, digits and hyphens.")
    return name, f"Our {kind.lower()}"


def _titled(title: str, caption: str) -> str:
    return f"**{title}{':' if title.startswith('Our') else '.'}** {caption}"


def _register(known: dict[str, Any], name: str, item: object, taken: Collection[str] = ()) -> None:
    if name in known or name in taken:
        raise InputError(f"{quoted(name)} is used twice in one paper. Give one of them another name.")
    known[name] = item
