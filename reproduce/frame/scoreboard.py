"""The scoreboard. It is made from the stored claims of all papers, so that a run of one leaves it whole."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from reproduce.frame import papers
from reproduce.frame.claims import VERDICTS
from reproduce.frame.findings import KINDS, STANDINGS
from reproduce.frame.markdown import escaped, markdown_table
from reproduce.frame.ownership import sealed
from reproduce.frame.stored import PAGE, read_claims

TITLE = "# Scoreboard"
_COLUMNS = {
    "holds": "hold",
    "theorem": "theorem or property fails",
    "number": "number differs",
    "figure": "figure differs",
    "open": "left open",
    "misprint": "misprint in our copy",
}
_RULES = (
    "A claim carries the paper's words, and its test is of what they say. What we add has no verdict.",
    "A setting that we supply cannot refute. We try a spread, and give the share in which the claim holds.",
    'A threshold that we choose cannot refute a word such as "fails" or "accurate".',
    'A slip of one symbol is a misprint "in our copy", which says where we saw it and not where it arose. '
    "Where the copy looks damaged, the claim is undetermined.",
    "One cause is one finding, however many claims it decides.",
)
Record = dict[str, Any]


class Scoreboard:
    def __init__(self, out: Path) -> None:
        self.out = out
        found = {paper: read_claims(out / paper) for paper in papers.names()}
        self.records = {paper: record for paper, record in found.items() if record}
        self.absent = [paper for paper in found if paper not in self.records]

    def page(self) -> str:
        links = {paper: f"[{escaped(record['authors'])}]({paper}/{PAGE})" for paper, record in self.records.items()}
        labels = [f"{links[paper]}: {escaped(record['subject'])}" for paper, record in self.records.items()]
        readings = dict.fromkeys(escaped(str(r["read"])) for r in self.records.values() if r.get("read"))
        parts = [
            TITLE,
            "Papers on nonstandard finite difference schemes, rebuilt from their printed equations by "
            f"`python -m reproduce all`. {self._summary()}",
            "**The authors have not been asked.** The findings concern our copies, which may differ from the "
            "published versions." + (f" We read {'; or '.join(readings)}." if readings else ""),
            markdown_table(["findings", *_COLUMNS.values()], _rows(labels, self.records, _findings, _COLUMNS)),
            *self._absences(),
        ]
        for standing, title in STANDINGS.items():
            lists = {links[paper]: _lines(record, standing) for paper, record in self.records.items()}
            parts += _grouped(title, lists)
        earlier = {links[paper]: r["findings"] for paper, r in self.records.items() if "groups" not in r}
        parts += [
            *_grouped("Stored before the rules below, and not counted above", earlier),
            "## The claims under the findings",
            markdown_table(["paper", "claims", *VERDICTS], self._claim_rows(labels, self.records)),
            "\n".join(f"- **{verdict}**: {meaning}." for verdict, meaning in VERDICTS.items()),
            "## Rules",
            "\n".join(f"{number}. {rule}" for number, rule in enumerate(_RULES, 1)),
        ]
        if (self.out / "benchmark" / PAGE).is_file():
            parts += ["## Speed", f"[The benchmark](benchmark/{PAGE}) sets the library's solvers beside others."]
        return sealed("\n\n".join(filter(None, parts)) + "\n")

    def terminal(self, chosen: Collection[str] | None = None) -> str:
        """The counts of all papers, and the findings of the `chosen` ones."""
        names = list(self.records)
        parts = [
            tabulate(_rows(names, self.records, _findings, _COLUMNS), ["findings", *_COLUMNS]),
            tabulate(self._claim_rows(names, self.records), ["paper", "claims", *VERDICTS]),
            *self._absences(),
        ]
        for paper, record in self.records.items():
            lines = [
                textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in record["findings"]
            ]
            if chosen is None or paper in chosen:
                parts.append("\n".join([f"{record['authors']}: {record['subject']}", *lines]))
        return "\n\n".join(parts)

    def _summary(self) -> str:
        judged = [c for record in self.records.values() for c in record["claims"] if c["verdict"] != "measured"]
        cells = [c for c in judged if str(c.get("source")).startswith("Table") and c.get("published") is not None]
        return (
            f"Of the {len(judged)} claims that can be judged apart from a machine's speed, {_tally(judged)}. "
            f"Table cells make up {len(cells)} of these claims: {_tally(cells)}."
        )

    @staticmethod
    def _claim_rows(labels: Sequence[str], records: dict[str, Record]) -> list[list[Any]]:
        return [[label, sum(counts), *counts] for label, *counts in _rows(labels, records, _verdicts, VERDICTS)]

    def _absences(self) -> list[str]:
        return [f"No results yet for: {', '.join(self.absent)}."] if self.absent else []


def _tally(claims: Sequence[Record]) -> str:
    count = Counter(claim["verdict"] for claim in claims)
    held = count["reproduced"] + count["inferred"]
    return f"{held} hold, {count['refuted']} are refuted and {count['undetermined']} are undetermined"


def _verdicts(record: Record) -> Iterator[str]:
    return (claim["verdict"] for claim in record["claims"])


def _findings(record: Record) -> Iterator[str]:
    """The column of each. A failure of no stated kind counts as the weightiest."""
    return ((g["kind"] or KINDS[0]) if g["standing"] == "fails" else g["standing"] for g in record.get("groups", []))


def _rows(
    labels: Sequence[str], records: dict[str, Record], keys: Callable[[Record], Iterator[str]], columns: Collection[str]
) -> list[list[Any]]:
    counts = [Counter(keys(record)) for record in records.values()]
    pairs = zip([*labels, "all"], [*counts, sum(counts, Counter())], strict=True)
    return [[label, *(count[column] for column in columns)] for label, count in pairs]


def _lines(record: Record, standing: str) -> list[str]:
    groups = [group for group in record.get("groups", []) if group["standing"] == standing]
    return [group["text"] + (f" ({group['evidence']})" if group["claims"] else "") for group in groups]


def _grouped(title: str, lists: dict[str, list[str]]) -> list[str]:
    parts = [f"**{link}**\n\n" + "\n".join(f"- {escaped(x)}" for x in lines) for link, lines in lists.items() if lines]
    return [f"## {title}", *parts] if parts else []
