"""All that is computed for one paper, in the order of its page."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reproduce.frame.claims import Claim
from reproduce.frame.figures import Figure, Panel
from reproduce.frame.numbers import DIGITS, read_printed
from reproduce.frame.tables import Cell, Table

_PROOFS = {
    "proved": "Proved symbolically.",
    "no-counterexample": "Not proved: it survived a search for counterexamples.",
    "fails": "",
}


class Finding(NamedTuple):
    text: str
    claims: tuple[Claim, ...]

    @property
    def evidence(self) -> str:
        """Where its claims stand in the paper, with their verdicts."""
        sources: dict[str, dict[str, None]] = {}
        for claim in self.claims:
            sources.setdefault(claim.verdict, {})[claim.source] = None
        return "; ".join(f"{', '.join(places)}: {verdict}" for verdict, places in sources.items()) or "our comparison"


class PrintedTable(NamedTuple):
    """A paper's table: a claim for each printed number, None for an empty cell."""

    table: Table
    corner: str
    rows: Sequence[str]
    columns: Sequence[str]
    published: Sequence[Sequence[str | None]]
    claims: Sequence[Sequence[Claim | None]]


@dataclass
class Report:
    paper: str
    authors: str = ""
    title: str = ""
    subject: str = ""
    blocks: list[str | Claim | Figure | Table | PrintedTable] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    timings: list[Callable[[], Table]] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def about(self, authors: str, title: str, subject: str) -> None:
        self.authors, self.title, self.subject = authors, title, subject

    def section(self, title: str, text: str = "") -> None:
        self.text(f"## {title}\n\n{text}")

    def text(self, markdown: str) -> None:
        self.blocks.append(markdown.strip())

    def assume(self, text: str) -> None:
        """A setting that the paper omits, and what stands in for it."""
        self.assumptions.append(text)

    def finding(self, text: str, *claims: Claim) -> None:
        """A headline for the scoreboard, in plain words. It is shown with the verdicts of its `claims`."""
        self.findings.append(Finding(text, claims))

    def number(self, id: str, source: str, statement: str, published: str, computed: float, **more: Any) -> Claim:
        """A printed number, given as printed. It takes `tolerance`, `assuming`, `note` and `digits`."""
        return self._add(_number(id, source, statement, published, computed, **more))

    def holds(self, id: str, source: str, statement: str, holds: bool | np.bool_, *, note: str, **more: Any) -> Claim:
        """A statement that was tested as the `note` says. It takes `assuming`, `computed`, `published` and `digits`."""
        return self._add(_claim(id, source, statement, [holds], note=note, **more))

    def depends(
        self, id: str, source: str, statement: str, outcomes: Mapping[str, bool | np.bool_], **more: Any
    ) -> Claim:
        """A statement that needs a setting which the paper omits: whether it holds in each one tried."""
        if not outcomes:
            raise ValueError(f"claim {id}: try at least one setting.")
        sides = {
            "Holds": [setting for setting, holds in outcomes.items() if holds],
            "Fails": [setting for setting, holds in outcomes.items() if not holds],
        }
        tried = [f"{side} for: {'; '.join(settings)}." for side, settings in sides.items() if settings]
        note = _sentences(*tried, more.pop("note", ""))
        return self._add(_claim(id, source, statement, list(outcomes.values()), assumed=True, note=note, **more))

    def theorem(self, id: str, source: str, statement: str, status: str, *, note: str, **more: Any) -> Claim:
        """A theorem, with the audit's `status` for it: "proved", "no-counterexample" or "fails"."""
        return self.holds(id, source, statement, status != "fails", note=_sentences(_PROOFS[status], note), **more)

    def measured(self, id: str, source: str, statement: str, *, published: str | None = None, note: str = "") -> Claim:
        """A claim about speed. Our side of it is in the timing files, so that this record never changes."""
        value = None if published is None else read_printed(published)[0]
        note = _sentences(note, "Our timings are in timing.md.")
        return self._add(_claim(id, source, statement, [], published=value, note=note))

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
        **more: Any,
    ) -> list[list[Claim | None]]:
        """A table of the paper. The keywords of `number` apply to every cell, or by `options` to one."""
        name, source = f"table{number}", f"Table {number}"
        claims: list[list[Claim | None]] = [[None] * len(columns) for _ in rows]
        lines: list[list[Cell]] = []
        for i, (row, texts, values) in enumerate(zip(rows, published, np.asarray(computed, float), strict=True)):
            for j, (column, text, value) in enumerate(zip(columns, texts, values, strict=True)):
                if text is not None:
                    id, statement = slug(f"{name} {column} {row}"), f"{column} at {corner} = {row} is {text}."
                    claim = claims[i][j] = _number(id, source, statement, text, value, **{**more, **options(i, j)})
                    _register(self.claims, id, claim)
                    lines.append([row, column, text, claim.computed, claim.verdict])
        digits = min(claim.digits for line in claims for claim in line if claim)
        header = [corner, "column", "published", "computed", "verdict"]
        table = Table(name, f"**{source}.** {caption}", header, lines, digits)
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
        table = Table(stem, f"**{title}.** {caption}", header, rows, digits)
        _register(self.tables, stem, table)
        self.blocks.append(table)
        return table

    def figure(self, name: int | str, caption: str, *panels: Panel, columns: int | None = None) -> Figure:
        """The paper's figure, by its number, or one of ours, by a name."""
        stem, title = _names("Figure", name)
        figure = Figure(stem, title, caption, panels, columns or (2 if len(panels) == 4 else min(len(panels), 3)))
        _register(self.figures, stem, figure)
        self.blocks.append(figure)
        return figure

    def timing(self, measure: Callable[[], Table]) -> None:
        """A table that depends on the machine. It is measured only when results are written."""
        self.timings.append(measure)

    def _add(self, claim: Claim) -> Claim:
        _register(self.claims, claim.id, claim)
        self.blocks.append(claim)
        return claim


def weakest(statuses: Iterable[str]) -> str:
    """The audit's status for a theorem, from those of its parts."""
    return max(statuses, key=list(_PROOFS).index)


def slug(text: str) -> str:
    """Words as a claim's id."""
    spelled = text.lower().replace("<", " lt ").replace(">", " gt ")
    return "-".join(re.findall(r"[a-z0-9]+(?:\.[0-9]+)?", spelled))


def _claim(
    id: str,
    source: str,
    statement: str,
    outcomes: Sequence[bool | np.bool_],
    *,
    assumed: bool = False,
    assuming: str = "",
    note: str = "",
    computed: float | None = None,
    **more: Any,
) -> Claim:
    if not all(isinstance(outcome, bool | np.bool_) for outcome in outcomes):
        raise TypeError(f"claim {id}: an outcome is True or False, not {outcomes}.")
    return Claim(
        id,
        source,
        statement,
        tuple(map(bool, outcomes)),
        assumed=assumed or bool(assuming),
        computed=None if computed is None else float(computed),
        note=_sentences(assuming and f"Assuming {assuming}.", note),
        **more,
    )


def _number(
    id: str, source: str, statement: str, published: str, computed: float, tolerance: float | None = None, **more: Any
) -> Claim:
    value, half_unit = read_printed(published)
    if tolerance is None:
        tolerance = half_unit
    elif not more.get("note"):
        raise ValueError(f"claim {id}: a tolerance other than the printed digits' needs a note that argues it.")
    # The margin lets a value that lies exactly half way, such as 0.125 printed as 0.13, pass on every machine.
    holds = bool(abs(computed - value) <= tolerance * (1 + 1e-9))
    if not holds:
        more["note"] = _sentences(f"The right value is {computed:.{more.get('digits', 7)}g}.", more.get("note", ""))
    return _claim(id, source, statement, [holds], published=value, computed=computed, tolerance=tolerance, **more)


def _names(kind: str, name: int | str) -> tuple[str, str]:
    """The file's stem and the title."""
    return (f"{kind.lower()}{name}", f"{kind} {name}") if isinstance(name, int) else (name, f"Our {kind.lower()}")


def _register(known: dict[str, Any], name: str, item: object) -> None:
    if name in known:
        raise ValueError(f"{name!r} is used twice in one paper.")
    known[name] = item


def _sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))
