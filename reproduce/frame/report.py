"""The `Report`, in which a paper's `build` function records its claims, tables, figures and findings."""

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
_LONGEST_FILE = 20_000  # in bytes, the largest model or scheme file that a page may show


class Section(NamedTuple):
    title: str
    text: str


class PrintedTable(NamedTuple):
    """A table that the paper prints. `claims` has a claim for each number, and None for an empty cell or an input."""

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
    """All that is computed for one paper. `blocks` holds the parts of its page, in order.

    The methods that make a claim return the `Claim`. Each takes an `id`, a `source` such as "Table 2", the `statement`
    that was tested, and a `quote` of the paper's words. Except for `follows` and `measured`, they also take the
    keywords of `evidence.tested`. docs/reproduce.md has an example.
    """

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
        """Say which paper this is.

        `read` describes our copy, and completes the sentence "We read ...". `summary` says in one sentence what holds
        and what does not.
        """
        self.authors, self.title, self.subject = authors, title, subject
        self.citation, self.read, self.summary = citation, read, summary

    def equations(self, title: str, *lines: str | Path) -> None:
        """Add to the page's section of equations.

        A string is a line of TeX, aligned at &, and a Path is a TOML file.
        """
        tex = " \\\\\n".join(line for line in lines if isinstance(line, str))
        files = [fenced("toml", read_text(line, _LONGEST_FILE)) for line in lines if isinstance(line, Path)]
        aligned = [fenced("math", f"\\begin{{aligned}}\n{tex}\n\\end{{aligned}}")] if tex else []
        self.formulas += [f"**{escaped(title)}**", *aligned, *files]

    def scheme(self, method: PathLike, name: str, *lines: str) -> None:
        """Give a method the name that tables and legends use for it.

        The `lines` of TeX are added to the page's equations. Without any, a scheme file is shown as it is.
        """
        self.names[str(method)] = name
        if written := lines or ([Path(method)] if _is_file(str(method)) else []):
            self.equations(name[:1].upper() + name[1:], *written)

    def label(self, method: PathLike) -> str:
        """The name that `scheme` gave to a method. Failing that, the method's usual name or the stem of its file."""
        fallback = Path(method).stem if _is_file(str(method)) else str(method)
        return (_STANDARD | self.names).get(str(method)) or fallback

    def section(self, title: str, text: str = "") -> None:
        """Start a section of the page, with an optional first paragraph in Markdown."""
        self.blocks.append(Section(title, text.strip()))

    def text(self, markdown: str) -> None:
        self.blocks.append(markdown.strip())

    def assume(self, text: str) -> None:
        """List on the page a setting that the paper omits, and what we use in its place."""
        self.assumptions.append(text)

    def finding(self, text: str, *claims: Claim | str, kind: str | None = None) -> None:
        """Record one cause, with the claims (or their ids) whose verdicts it decides.

        `kind` is one of KINDS. A finding without claims is listed as a comparison of ours.
        """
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
        """Record why a claim of an earlier release is no longer made.

        `successor` is the id of the claim or remark that replaces it. A remark may have the retired id itself.
        """
        if id in self.claims:
            raise InputError(f"claim {id} is still made, so it cannot be retired. Remove one of the two.")
        if successor is not None and successor not in self.claims | self.remarks:
            raise unknown("successor", successor, self.claims | self.remarks)
        _register(self.retired, id, Retired(id, successor, reason))

    def note(self, id: str, source: str, text: str) -> None:
        """Add a remark on a passage in which the paper makes no claim. A note has no verdict."""
        self._remark(Remark(id, "note", source, text))

    def comparison(self, id: str, source: str, text: str) -> None:
        """Add an experiment or a proof of ours. A comparison has no verdict."""
        self._remark(Remark(id, "comparison", source, text))

    def number(self, id: str, source: str, statement: str, published: str, computed: float, **more: Any) -> Claim:
        """Claim that a number, given as a string exactly as printed, equals ours.

        Also takes `tolerance` and `digits`.
        """
        return self._add(compared(id, source, statement, published, computed, **more))

    def holds(self, id: str, source: str, statement: str, holds: Outcome, *, note: str, **more: Any) -> Claim:
        """Claim a statement that was tested once, as `note` describes.

        Also takes `computed`, `published` and `digits`.
        """
        return self._add(tested(id, source, statement, [holds], note=note, **more))

    def depends(
        self, id: str, source: str, statement: str, outcomes: Mapping[str, Outcome] | Experiment, **more: Any
    ) -> Claim:
        """Claim a statement whose truth depends on a setting that the paper omits.

        `outcomes` maps the name of each setting that we tried to whether the statement holds there. If it is an
        `Experiment`, the claim holds when some setting supports all of that experiment's statements.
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
        """Claim a statement that sums up other claims, as an abstract does. It takes the weakest of their verdicts."""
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

    def theorem(self, id: str, source: str, statement: str, status: str, *, note: str = "", **more: Any) -> Claim:
        """Claim a theorem, given the audit's `status` for it: "proved", "no-counterexample" or "fails"."""
        return self.holds(id, source, statement, status != "fails", note=sentences(in_words(status), note), **more)

    def measured(
        self, id: str, source: str, statement: str, *, published: str | None = None, note: str = "", quote: str = ""
    ) -> Claim:
        """Record a claim about speed.

        Our times go only into the timing files, so claims.json is the same on every machine.
        """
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
        """Add a table of the paper, with a claim for each printed number, and return those claims by row and column.

        Args:
            number: the table's number in the paper.
            caption: our caption, in Markdown.
            corner: the heading of the column of row labels.
            rows: the row labels.
            columns: the column labels.
            published: the cells as printed, with None for an empty cell.
            computed: our values, in the same layout.
            options: a function of (row, column) that gives keywords of `Report.number` for that cell alone.
            inputs: the (row, column) of each cell that was used to set up our run. Such a cell makes no claim.
            **more: keywords of `Report.number` for every cell.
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

        # Each cell is judged twice: first alone, and then with the other cells as evidence for the setting assumed.
        alone = {cell: judged(*cell) for cell in printed}
        claims: list[list[Claim | None]] = [[None] * len(columns) for _ in rows]
        lines: list[list[Cell]] = []
        for (i, j), first in alone.items():
            same_setting = [claim for claim in alone.values() if claim.assuming == first.assuming]
            claim = claims[i][j] = judged(i, j, confirmed_by=same_setting)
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
        """Add a table without claims. `name` is its number if it is the paper's, and a word if it is ours."""
        stem, title = _names("Table", name)
        table = Table(stem, _titled(title, caption), header, rows, digits)
        _register(self.tables, stem, table)
        self.blocks.append(table)
        return table

    def figure(self, name: int | str, caption: str, *panels: Panel, columns: int | None = None) -> Figure:
        """Add a figure. `name` is its number if it is the paper's, and a word if it is ours."""
        stem, title = _names("Figure", name)
        panels = tuple(replace(panel, curves=[*map(self._named, panel.curves)]) for panel in panels)
        columns = columns or (2 if len(panels) == 4 else min(len(panels), 3))
        figure = Figure(stem, title, _titled(title, caption), panels, columns)
        _register(self.figures, stem, figure)
        self.blocks.append(figure)
        return figure

    def timing(self, measure: Callable[[], Table]) -> None:
        """Add a function that returns a table of timings. It is called only when the results are written."""
        self.timings.append(measure)

    def _named(self, curve: Curve) -> Curve:
        """The curve, with a method's id in its label replaced by the paper's name, and with that method's colour."""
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
    """The text as a valid claim id: "Section4 R0 < 1" gives "section4-r0-lt-1"."""
    spelled = text.lower().replace("<", " lt ").replace(">", " gt ")
    return "-".join(re.findall(r"[a-z0-9]+(?:\.[0-9]+)?", spelled))


def _is_file(method: str) -> bool:
    return method.endswith(".toml") or os.path.isabs(method) and os.path.isfile(method)


def _names(kind: str, name: int | str) -> tuple[str, str]:
    """The file stem and the title of a table or figure, such as ("table2", "Table 2")."""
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
