"""The scoreboard. It is made from the stored claims of all papers, so that a run of one leaves it whole."""

from __future__ import annotations

import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

from tabulate import tabulate

from reproduce.frame import papers
from reproduce.frame.claims import VERDICTS
from reproduce.frame.markdown import escaped, markdown_table
from reproduce.frame.stored import PAGE, read_claims

TITLE = "# Scoreboard"


class Scoreboard:
    def __init__(self, out: Path) -> None:
        self.out = out
        found = {paper: read_claims(out / paper) for paper in papers.names()}
        self.records = {paper: record for paper, record in found.items() if record}
        self.absent = [paper for paper in found if paper not in self.records]

    def page(self) -> str:
        links = {paper: f"[{record['authors']}]({paper}/{PAGE})" for paper, record in self.records.items()}
        labels = [f"{links[paper]}: {record['subject']}" for paper, record in self.records.items()]
        parts = [
            TITLE,
            "Papers on nonstandard finite difference schemes, rebuilt from their printed equations by "
            "`python -m reproduce all`. Each printed number, figure and theorem is a claim, and each verdict is "
            "computed. The findings concern the texts that we read, some of them preprints.",
            markdown_table(["paper", "claims", *VERDICTS], self._rows(labels)),
            *self._absences(),
            "## Main findings",
        ]
        for paper, record in self.records.items():
            parts += [f"**{links[paper]}**", "\n".join(f"- {escaped(finding)}" for finding in record["findings"])]
        parts += ["## Verdicts", "\n".join(f"- **{verdict}**: {meaning}." for verdict, meaning in VERDICTS.items())]
        if (self.out / "benchmark" / PAGE).is_file():
            parts += ["## Speed", f"[The benchmark](benchmark/{PAGE}) sets the library's solvers beside others."]
        return "\n\n".join(filter(None, parts)) + "\n"

    def terminal(self) -> str:
        parts = [tabulate(self._rows(list(self.records)), ["paper", "claims", *VERDICTS]), *self._absences()]
        for record in self.records.values():
            lines = [
                textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in record["findings"]
            ]
            parts.append("\n".join([f"{record['authors']}: {record['subject']}", *lines]))
        return "\n\n".join(parts)

    def _rows(self, labels: list[str]) -> list[list[Any]]:
        counts = [Counter(claim["verdict"] for claim in record["claims"]) for record in self.records.values()]
        pairs = zip([*labels, "all"], [*counts, sum(counts, Counter())], strict=True)
        return [[label, count.total(), *(count[verdict] for verdict in VERDICTS)] for label, count in pairs]

    def _absences(self) -> list[str]:
        return [f"No results yet for: {', '.join(self.absent)}."] if self.absent else []
