"""A paper's page, and its page of timings, in Markdown."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from reproduce.frame.claims import VERDICTS, Claim
from reproduce.frame.figures import Figure
from reproduce.frame.markdown import escaped, markdown_table, verdict_word
from reproduce.frame.numbers import shown
from reproduce.frame.report import PrintedTable, Report
from reproduce.frame.tables import Table


def page(report: Report) -> str:
    counts = Counter(claim.verdict for claim in report.claims.values())
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])
    parts = [
        f"# {report.authors}: {report.subject}",
        f"*{report.title}*",
        f"{len(report.claims)} claims: {tally}. The [scoreboard](../README.md) explains the verdicts, and "
        f"[claims.json](claims.json) holds each claim. `python -m reproduce {report.paper}` writes this page."
        + (" What depends on the machine is in [timing.md](timing.md)." if report.timings else ""),
        *_listed("Main findings", [f"{escaped(f.text)} ({f.evidence})" for f in report.findings]),
        *_listed("Assumptions", report.assumptions),
    ]
    for is_claim, run in itertools.groupby(report.blocks, lambda block: isinstance(block, Claim)):
        if is_claim:
            parts.append(_claims(claim for claim in run if isinstance(claim, Claim)))
        else:
            parts += [part for block in run if not isinstance(block, Claim) for part in _block(block)]
    return "\n\n".join(parts) + "\n"


def timing_page(report: Report, tables: Sequence[Table]) -> str:
    parts = [
        f"# {report.authors}: timings",
        "These figures depend on the machine and change with every run. [The paper's page](README.md) has the rest.",
        *(part for table in tables for part in _table(table, timing_file(table))),
    ]
    return "\n\n".join(parts) + "\n"


def timing_file(table: Table) -> str:
    return f"timing_{table.name}.csv"


def _listed(title: str, items: Sequence[str]) -> list[str]:
    return [f"## {title}", "\n".join(f"- {item}" for item in items)] if items else []


def _block(block: str | Figure | Table | PrintedTable) -> Iterable[str]:
    if isinstance(block, Figure):
        return f"![{block.title}]({block.name}.png)", f"**{block.title}.** {block.caption}"
    if isinstance(block, Table):
        return _table(block, f"{block.name}.csv")
    return _printed(block) if isinstance(block, PrintedTable) else [block]


def _table(table: Table, file: str) -> tuple[str, str]:
    return f"{table.caption} ([CSV]({file}))", table.markdown()


def _claims(claims: Iterable[Claim]) -> str:
    rows = [[c.source, escaped(c.statement), verdict_word(c.verdict), escaped(_evidence(c))] for c in claims]
    return markdown_table(["source", "claim", "verdict", "evidence"], rows)


def _evidence(claim: Claim) -> str:
    if claim.published is None or claim.computed is None:
        return claim.note
    ours = shown(claim.computed, min(claim.digits, 9))
    return f"Printed {shown(claim.published, 15)}, ours {ours}. {claim.note}".strip()


def _printed(block: PrintedTable) -> Iterator[str]:
    """The paper's layout with our number beside each of its own, then each note once."""
    yield f"{block.table.caption} Each cell is the printed number, then ours. ([CSV]({block.table.name}.csv))"
    rows = [
        [escaped(row), *map(_cell, texts, claims)]
        for row, texts, claims in zip(block.rows, block.published, block.claims, strict=True)
    ]
    yield markdown_table([escaped(name) for name in (block.corner, *block.columns)], rows)
    groups: dict[tuple[str, str], list[Claim]] = {}
    for claim in filter(None, itertools.chain(*block.claims)):
        groups.setdefault((claim.verdict, claim.note), []).append(claim)
    yield "\n".join(
        f"- {verdict_word(verdict)}: "
        + escaped(f"{claims[0].statement if len(claims) == 1 else f'{len(claims)} numbers.'} {note}".strip())
        for (verdict, note), claims in groups.items()
    )


def _cell(text: str | None, claim: Claim | None) -> str:
    if text is None or claim is None or claim.computed is None:
        return ""
    printed = len(text.lower().partition("e")[0].replace(".", "").lstrip("-−0"))
    both = f"{text} / {shown(claim.computed, min(claim.digits, max(printed + 2, 4)))}"
    return f"**{both}**" if claim.verdict == "refuted" else both
