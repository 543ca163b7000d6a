"""A paper's page, and its page of timings, in Markdown."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from reproduce.frame.claims import VERDICTS, Claim
from reproduce.frame.figures import Figure
from reproduce.frame.findings import STANDINGS, Finding, Remark, by_weight
from reproduce.frame.markdown import counted, escaped, markdown_table, verdict_word
from reproduce.frame.numbers import shown
from reproduce.frame.report import PrintedTable, Report, Section
from reproduce.frame.stored import PAGE_MARK, TIMINGS_INTRO
from reproduce.frame.tables import Table

CARD = "card"  # the name of the table that opens a page


def page(report: Report) -> str:
    """The opening, the equations, the figures and tables, and last the claims."""
    findings = by_weight(report.findings)
    parts = [
        f"# {escaped(report.authors)}: {escaped(report.subject)}",
        f"*{escaped(report.title)}.* {escaped(report.citation)}".strip(),
        (f"We read {escaped(report.read)}. " if report.read else "")
        + "The authors have not been asked. The [scoreboard](../README.md) explains the verdicts.",
        *_headed("Findings", _findings(findings)),
        *_headed("At a glance", _card(report)),
        *_headed("Equations", report.formulas),
        *_headed("What we supplied", ["\n".join(f"- {text}" for text in report.assumptions)]),
        *(part for section, blocks in _sections(report) for part in _body(section, blocks)),
        *_headed("Claims", _all_claims(report, findings)),
    ]
    return "\n\n".join(parts) + "\n"


def timing_page(report: Report, tables: Sequence[Table]) -> str:
    parts = [
        f"# {escaped(report.authors)}: timings",
        f"{TIMINGS_INTRO} [The paper's page](README.md) has the rest.",
        *(part for table in tables for part in _table(table, timing_file(table))),
    ]
    return "\n\n".join(parts) + "\n"


def timing_file(table: Table) -> str:
    return f"timing_{table.name}.csv"


def _headed(title: str, parts: Iterable[str], level: int = 2) -> list[str]:
    content = list(filter(None, parts))
    return [f"{'#' * level} {title}", *content] if content and title else content


def _findings(findings: Sequence[Finding]) -> Iterator[str]:
    for standing, group in itertools.groupby(enumerate(findings, 1), lambda pair: pair[1].standing):
        yield f"**{STANDINGS[standing]}**"
        yield "\n".join(f"{number}. {escaped(finding.text)}{_link(number, finding)}" for number, finding in group)


def _link(number: int, finding: Finding) -> str:
    words = f"{finding.kind or 'evidence'}, {counted(len(finding.claims), 'claim')}"
    return f" ([{words}](#finding-{number}))" if finding.claims else ""


def _card(report: Report) -> Iterator[str]:
    tallies = []
    for block in report.blocks:
        if isinstance(block, PrintedTable) and (cells := _cells(block)):
            back = sum(all(claim.outcomes) for claim in cells)
            tallies.append(f"[{cells[0].source}]({block.table.name}.csv): {back} of {len(cells)} numbers come back.")
    yield " ".join([*tallies, *["Our timings are in [timing.md](timing.md)."] * bool(report.timings)])
    if CARD in report.tables:
        yield from reversed(_table(report.tables[CARD], f"{CARD}.csv"))


def _cells(block: PrintedTable) -> list[Claim]:
    return list(filter(None, itertools.chain(*block.claims)))


def _sections(report: Report) -> list[tuple[Section, list[object]]]:
    sections: list[tuple[Section, list[object]]] = [(Section("", ""), [])]
    for block in report.blocks:
        if isinstance(block, Section):
            sections.append((block, []))
        else:
            sections[-1][1].append(block)
    return sections


def _body(section: Section, blocks: Sequence[object]) -> list[str]:
    parts = [part for block in blocks for part in _block(block)]
    return _headed(section.title, [section.text, *parts])


def _block(block: object) -> Iterable[str]:
    if isinstance(block, Figure):
        return f"![{block.title}]({block.name}.png)", f"**{block.title}.** {block.caption}"
    if isinstance(block, Table):
        return _table(block, f"{block.name}.csv")
    if isinstance(block, Remark):
        lead = "Note on" if block.kind == "note" else "Our comparison, for"
        return [f"> **{lead} {block.source}.** {escaped(block.text)}"]
    return _printed(block) if isinstance(block, PrintedTable) else [block] if isinstance(block, str) else []


def _table(table: Table, file: str) -> tuple[str, str]:
    return f"{table.caption} ([CSV]({file}))", table.markdown()


def _all_claims(report: Report, findings: Sequence[Finding]) -> Iterator[str]:
    """Under their findings, and the others by section. A cell that comes back is left to its table."""
    counts = Counter(claim.verdict for claim in report.claims.values())
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])
    yield (
        f"{counted(len(report.claims), 'claim')}: {tally or 'none'}. [claims.json](claims.json) holds each. "
        f"`python -m reproduce {report.paper}{PAGE_MARK}"
    )
    cells = {claim.id for block in report.blocks if isinstance(block, PrintedTable) for claim in _cells(block)}
    for number, finding in enumerate(findings, 1):
        listed = [claim for claim in finding.claims if claim.id not in cells or not all(claim.outcomes)]
        left = len(finding.claims) - len(listed)
        rest = f" The tables above show the {counted(left, 'cell')} that came back." if left else ""
        if finding.claims:
            yield from _headed(f"Finding {number}", [escaped(finding.text) + rest, _claims(listed)], 3)
    placed = {claim.id for finding in findings for claim in finding.claims}
    for section, blocks in _sections(report):
        others = [block for block in blocks if isinstance(block, Claim) and block.id not in placed]
        yield from _headed(f"Other claims: {section.title}".removesuffix(": "), [_claims(others)], 3)


def _claims(claims: Sequence[Claim]) -> str:
    rows = [
        [f"{c.source}: “{escaped(c.quote)}”" if c.quote else c.source, escaped(c.statement)]
        + [verdict_word(c.verdict), escaped(_evidence(c))]
        for c in claims
    ]
    return markdown_table(["the paper's words", "what we tested", "verdict", "evidence"], rows) if rows else ""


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
    for claim in _cells(block):
        groups.setdefault((claim.verdict, claim.note), []).append(claim)
    yield "\n".join(
        f"- {verdict_word(verdict)}: "
        + escaped(f"{claims[0].statement if len(claims) == 1 else f'{len(claims)} numbers.'} {note}".strip())
        for (verdict, note), claims in groups.items()
    )


def _cell(text: str | None, claim: Claim | None) -> str:
    if text is None or claim is None or claim.computed is None:
        return f"{escaped(text)} (input)" if text else ""
    printed = len(text.lower().partition("e")[0].replace(".", "").lstrip("-−0"))
    both = f"{text} / {shown(claim.computed, min(claim.digits, max(printed + 2, 4)))}"
    return f"**{both}**" if claim.verdict == "refuted" else both
