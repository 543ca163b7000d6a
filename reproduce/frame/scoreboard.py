"""The scoreboard, results/README.md, which sums up all the papers.

It is made from each paper's stored claims.json, so that running one paper leaves the others' entries in place.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tabulate import tabulate

from reproduce.frame import papers
from reproduce.frame.claims import VERDICTS
from reproduce.frame.findings import STANDINGS
from reproduce.frame.markdown import counted, escaped, markdown_table
from reproduce.frame.ownership import sealed
from reproduce.frame.stored import PAGE, TIMINGS, read_claims

TITLE = "# Scoreboard: what holds in each paper"
_COLUMNS = {"holds": "hold", "fails": "do not hold", "open": "left open", "misprint": "misprints"}
_RULES = (
    "A claim quotes the paper's words, and we test what those words say. An experiment that we add has no verdict.",
    "A setting that we supply cannot refute a claim. We try many, and say in how many of them the claim holds.",
    'A threshold that we choose cannot refute a word such as "fails" or "accurate".',
    'A slip of one symbol is listed as a misprint "in our copy", since we cannot tell where it arose. '
    "Where the copy looks damaged and the paper's other formulas do not show what was meant, the claim is "
    "undetermined.",
    "One cause is one finding: claims that fail for the same reason are counted once, however many they are.",
    "We vary all that the paper says it varied. Where several statements concern one experiment, we look for one "
    "setting in which they all hold. If there is one, their verdict is inferred, however rare that setting is.",
    "We are not lenient either. A test shows nothing if a method that the paper calls inaccurate also passes it, and "
    "a claim in the abstract gets a verdict too.",
)
Record = dict[str, Any]


class Scoreboard:
    def __init__(self, out: Path) -> None:
        found = {paper: read_claims(out / paper) for paper in papers.names()}
        self.out = out
        self.records = {paper: record for paper, record in found.items() if record}
        self.absent = [paper for paper in found if paper not in self.records]

    def page(self) -> str:
        links = {paper: f"[{escaped(record['authors'])}]({paper}/{PAGE})" for paper, record in self.records.items()}
        readings = dict.fromkeys(escaped(str(r["read"])) for r in self.records.values() if r.get("read"))
        tables = [row for paper, record in self.records.items() for row in _table_rows(paper, record)]
        parts = [
            TITLE,
            "\n".join(
                f"- **{links[paper]}** ({escaped(record['subject'])}): {escaped(_summary(record))}"
                for paper, record in self.records.items()
            ),
            *self._absences(),
            markdown_table(["the main tables", "result"], tables) if tables else "",
            "These papers on nonstandard finite difference schemes are rebuilt from their printed equations by "
            "`python -m reproduce all`. **The authors have not been asked.** The findings concern our copies, which "
            "may differ from the published versions." + (f" We read {'; or '.join(readings)}." if readings else ""),
            "## Findings",
            "A finding is one cause, with all the claims that it decides. The counts do not rank the papers: one "
            "finding may cover several theorems and another a rounded digit.",
            markdown_table(["findings", *_COLUMNS.values()], self._counts(links)),
            *(part for paper, record in self.records.items() for part in _findings(paper, record)),
            "## Verdicts",
            "On a paper's page, each claim has one of five verdicts.",
            "\n".join(f"- **{verdict}**: {meaning}." for verdict, meaning in VERDICTS.items()),
            "## Rules",
            "\n".join(f"{number}. {rule}" for number, rule in enumerate(_RULES, 1)),
        ]
        if (self.out / "benchmark" / PAGE).is_file():
            parts += ["## Speed", f"[The benchmark](benchmark/{PAGE}) sets the library's solvers beside others."]
        return sealed("\n\n".join(filter(None, parts)) + "\n")

    def terminal(self, chosen: Collection[str]) -> str:
        """The summary and the findings of the `chosen` papers, and the counts of all."""
        parts = []
        for paper, record in self.records.items():
            if paper in chosen:
                lines = [textwrap.fill(f"{record['authors']}: {_summary(record)}", 100)]
                for title, findings in _lists(record).items():
                    lines += [f"  {title}", *(_item(text) for text, _ in findings)]
                parts.append("\n".join(lines))
        counts = self._counts({paper: paper for paper in self.records})
        return "\n\n".join([*parts, tabulate(counts, ["findings", *_COLUMNS.values()]), *self._absences()])

    def _counts(self, labels: Mapping[str, str]) -> list[list[Any]]:
        counts = [(labels[paper], _standings(record)) for paper, record in self.records.items() if "groups" in record]
        counts.append(("all", sum((count for _, count in counts), Counter())))
        return [[label, *(count[standing] for standing in _COLUMNS)] for label, count in counts]

    def _absences(self) -> list[str]:
        return [f"No results yet for: {', '.join(self.absent)}."] if self.absent else []


def _standings(record: Record) -> Counter[str]:
    return Counter(group["standing"] for group in record["groups"])


def _summary(record: Record) -> str:
    """The paper's summary. If it has none, a sentence that lists the verdicts of its claims."""
    if record.get("summary"):
        return record["summary"]
    found = [verdict for verdict in VERDICTS if any(claim["verdict"] == verdict for claim in record["claims"])]
    if len(found) > 1:
        return f"Some of its claims are {', some '.join(found[:-1])} and some {found[-1]}."
    return f"All its claims are {found[0]}." if found else "It has no claims yet."


def _table_rows(paper: str, record: Record) -> Iterator[list[str]]:
    for feature in record.get("features", []):
        source, anchor = f"Table {feature['number']}", f"#table-{feature['number']}"
        cells = [c["verdict"] for c in record["claims"] if c.get("source") == source and c.get("published") is not None]
        held = cells.count("reproduced") + cells.count("inferred")
        result = f"{held} of its {counted(len(cells), 'number')} {'is' if held == 1 else 'are'} reproduced."
        if held == len(cells) > 1:
            result = f"All {held} numbers are reproduced."
        if "measured" in cells:
            result = f"Times depend on the machine, so [ours stand beside the paper's]({paper}/{TIMINGS}{anchor})."
        name = f"{escaped(record['authors'])}, [{source}: {escaped(feature['title'])}]({paper}/{PAGE}{anchor})"
        yield [name, f"{result} {escaped(feature['remark'])}".strip()]


def _lists(record: Record) -> dict[str, list[tuple[str, int | None]]]:
    """The findings under each heading. A finding with claims comes with its number, for a link to the paper's page."""
    if "groups" not in record:
        return {"Stored by an earlier release, and not counted": [(text, None) for text in record["findings"]]}
    lists: dict[str, list[tuple[str, int | None]]] = {}
    for number, group in enumerate(record["groups"], 1):
        lists.setdefault(STANDINGS[group["standing"]], []).append((group["text"], number if group["claims"] else None))
    return lists


def _findings(paper: str, record: Record) -> Iterator[str]:
    yield f"### {escaped(record['authors'])}"
    for title, findings in _lists(record).items():
        yield f"**{title}**"
        yield "\n".join(
            f"- {escaped(text)}" + f" ([evidence]({paper}/{PAGE}#finding-{number}))" * bool(number)
            for text, number in findings
        )


def _item(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ")
