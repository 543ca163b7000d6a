"""A paper's page, and its page of timings, in Markdown."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from reproduce.frame.claim_tables import ClaimTables
from reproduce.frame.claims import Claim
from reproduce.frame.evidence import OUR_VALUE
from reproduce.frame.figures import Figure
from reproduce.frame.findings import STANDINGS, Finding, Remark, by_weight
from reproduce.frame.machine import machine
from reproduce.frame.markdown import counted, escaped, markdown_table, verdict_word
from reproduce.frame.numbers import shown
from reproduce.frame.report import PrintedTable, Report, Section
from reproduce.frame.stored import PAGE_MARK, TIMINGS_INTRO
from reproduce.frame.tables import Table

CARD = "card"  # the name of the table that sets a paper's schemes side by side


def page(report: Report) -> str:
    """The paper's README.md: the summary, tables and findings, then the equations and runs, then the claims."""
    findings, tables = by_weight(report.findings), _tables_of_results(report)
    card = [report.tables[CARD]] if CARD in report.tables else []
    parts = [
        f"# {escaped(report.authors)}: {escaped(report.subject)}",
        escaped(report.summary),
        f"*{escaped(report.title)}.* {escaped(report.citation)}".strip(),
        (f"We read {escaped(report.read)}. " if report.read else "")
        + "The authors have not been asked. The [scoreboard](../README.md#verdicts) explains the verdicts."
        + " Our timings are in [timing.md](timing.md)." * bool(report.timings),
        *_headed("The paper's tables", _papers_tables(tables)),
        *_headed("Findings", _findings(findings)),
        *_headed("The schemes side by side", itertools.chain(*map(_block, card))),
        *_headed("Equations", report.formulas),
        *_headed("What we supplied", ["\n".join(f"- {text}" for text in report.assumptions)]),
        *(part for section, blocks in _sections(report) for part in _body(section, blocks, tables)),
        *_headed("Claims", _all_claims(report, findings, tables)),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def timing_page(report: Report, tables: Sequence[Table]) -> str:
    parts = [
        f"# {escaped(report.authors)}: timings",
        f"{TIMINGS_INTRO} They were taken on {escaped(machine())}. [The paper's page](README.md) has the rest.",
    ]
    for table in tables:
        parts += _headed(_source(table) or table.name.replace("-", " ").capitalize(), _table(table, timing_file(table)))
    return "\n\n".join(parts) + "\n"


def timing_file(table: Table) -> str:
    return f"timing_{table.name}.csv"


def _headed(title: str, parts: Iterable[str], level: int = 2) -> list[str]:
    """The non-empty parts under a heading. If there are no such parts, the heading is left out too."""
    content = list(filter(None, parts))
    return [f"{'#' * level} {title}", *content] if content and title else content


def _source(table: Table) -> str:
    """The table's name in the paper, such as "Table 2", or "" for a table of ours."""
    number = re.fullmatch(r"table(\d+)", table.name)
    return f"Table {number[1]}" if number else ""


def _tables_of_results(report: Report) -> dict[str, Table | PrintedTable]:
    """The paper's tables that have claims, keyed by names such as "Table 2". Those on the scoreboard come first."""
    blocks = [block for block in report.blocks if isinstance(block, Table | PrintedTable)]
    tables = {_source(block if isinstance(block, Table) else block.table): block for block in blocks}
    claimed = {claim.source for claim in report.claims.values()}
    order = [*(f"Table {feature.number}" for feature in report.features), *tables]
    return {source: tables[source] for source in order if source in claimed}


def _papers_tables(tables: dict[str, Table | PrintedTable]) -> Iterator[str]:
    if any(isinstance(block, PrintedTable) for block in tables.values()):
        yield "Each cell gives the printed number, then ours. A cell is in bold where the printed number is refuted."
    for source, block in tables.items():
        first, *rest = _printed(block) if isinstance(block, PrintedTable) else _block(block)
        yield from _headed(source, [first.removeprefix(f"**{source}.** "), *rest], 3)


def _findings(findings: Sequence[Finding]) -> Iterator[str]:
    for standing, group in itertools.groupby(enumerate(findings, 1), lambda pair: pair[1].standing):
        yield f"**{STANDINGS[standing]}**"
        yield "\n".join(
            f"{number}. {escaped(finding.text)}" + f" ([evidence](#finding-{number}))" * bool(finding.claims)
            for number, finding in group
        )


def _sections(report: Report) -> list[tuple[Section, list[object]]]:
    sections: list[tuple[Section, list[object]]] = [(Section("", ""), [])]
    for block in report.blocks:
        if isinstance(block, Section):
            sections.append((block, []))
        else:
            sections[-1][1].append(block)
    return sections


def _body(section: Section, blocks: Sequence[object], above: dict[str, Table | PrintedTable]) -> list[str]:
    """A section of the page, without the tables that were already printed `above` it."""
    parts = [part for block in blocks if block not in above.values() for part in _block(block)]
    return _headed(section.title, [section.text, *parts])


def _block(block: object) -> Iterable[str]:
    if isinstance(block, Figure):
        return f"![{block.title}]({block.name}.png)", block.caption
    if isinstance(block, Table):
        return _table(block, f"{block.name}.csv")
    if isinstance(block, Remark):
        lead = "Note on" if block.kind == "note" else "Our comparison for"
        return [f"> **{lead} {'the abstract' if block.source == 'Abstract' else block.source}:** {escaped(block.text)}"]
    return _printed(block) if isinstance(block, PrintedTable) else [block] if isinstance(block, str) else []


def _table(table: Table, file: str) -> tuple[str, str]:
    return f"{table.caption} ([CSV]({file}))", table.markdown()


def _all_claims(report: Report, findings: Sequence[Finding], tables: dict[str, Table | PrintedTable]) -> Iterator[str]:
    """The tables of claims: one for each finding, then one for the remaining claims of each section.

    A claim on a cell of a paper's table is not listed again; a link leads to that table.
    """
    cells = {claim.id for block in tables.values() if isinstance(block, PrintedTable) for claim in block.cells}
    cells |= {id for id, c in report.claims.items() if c.source in tables and not c.outcomes and c.published}
    groups = {f"Finding {number}": list(finding.claims) for number, finding in enumerate(findings, 1)}
    placed = cells | {claim.id for finding in findings for claim in finding.claims}
    for section, blocks in _sections(report):
        others = [block for block in blocks if isinstance(block, Claim) and block.id not in placed]
        groups.setdefault(f"Other claims: {section.title}".removesuffix(": "), []).extend(others)
    listed = ClaimTables([claim for claims in groups.values() for claim in claims if claim.id not in cells])
    yield f"[claims.json](claims.json) holds every claim in full. `python -m reproduce {report.paper}{PAGE_MARK}"
    yield listed.legend()
    for title, claims in groups.items():
        sources = dict.fromkeys(claim.source for claim in claims if claim.id in cells)
        links = " and ".join(f"[{source}](#{source.lower().replace(' ', '-')})" for source in sources)
        pointer = f"The numbers of {title.lower()} stand in {links}." if links else ""
        yield from _headed(title, [pointer, *listed.table([claim for claim in claims if claim.id not in cells])], 3)


def _printed(block: PrintedTable) -> Iterator[str]:
    """A table in the paper's layout, with our number beside each printed one, followed by the verdicts and notes."""
    yield f"{block.table.caption} ([CSV]({block.table.name}.csv))"
    rows = [
        [escaped(row), *map(_cell, texts, claims)]
        for row, texts, claims in zip(block.rows, block.published, block.claims, strict=True)
    ]
    yield markdown_table([escaped(name) for name in (block.corner, *block.columns)], rows)
    groups: dict[tuple[str, str], list[Claim]] = {}
    for claim in block.cells:
        groups.setdefault((claim.verdict, re.sub(OUR_VALUE, "", claim.note).strip()), []).append(claim)
    lines = []
    for (verdict, note), claims in groups.items():
        which = f"{counted(len(claims), 'number')} of {claims[0].source}. {note}".replace(". Assum", ", assum", 1)
        text = which if claims[1:] else f"{claims[0].statement} {claims[0].note}"
        lines.append(f"- {verdict_word(verdict)}: {escaped(text.strip())}")
    yield "\n".join(lines)


def _cell(text: str | None, claim: Claim | None) -> str:
    if text is None or claim is None or claim.computed is None:
        return f"{escaped(text)} (input)" if text else ""
    printed = len(text.lower().partition("e")[0].replace(".", "").lstrip("-−0"))
    both = f"{text} / {shown(claim.computed, min(claim.digits, max(printed + 2, 4)))}"
    return f"**{both}**" if claim.verdict == "refuted" else both
