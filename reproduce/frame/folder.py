"""Compares a paper's folder of stored results with a newly computed report, and says which files to rewrite."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from reproduce.frame import drawing
from reproduce.frame.claims import Claim
from reproduce.frame.findings import by_weight
from reproduce.frame.numbers import same_number, same_text
from reproduce.frame.ownership import digest, is_own, refuse_foreign
from reproduce.frame.pages import page, timing_file, timing_page
from reproduce.frame.report import Report
from reproduce.frame.stored import (
    CLAIMS,
    FORMAT,
    PAGE,
    TIMINGS,
    VECTOR_FORMATS,
    parse_claims,
    read_bytes,
    read_claims,
    read_text,
)
from reproduce.frame.tables import Cell, Table

_RESULT_FILE = re.compile(r"[\w-]+(\.[\w-]+)*\.(csv|png|pdf|svg)")


def differences(report: Report, folder: Path) -> list[str]:
    """A line for each difference between the stored results and the report that rounding cannot explain."""
    found = [*_text_differences(report, folder), *_figure_faults(report, folder).values()]
    if report.timings:
        linked = re.findall(r"\]\((timing_[^)]+)\)", read_text(folder / TIMINGS) or "")
        found += [] if linked else [f"{TIMINGS} is missing or damaged"]
        found += [f"{name} is missing or empty" for name in linked if not read_bytes(folder / name)]
    return found


def changes(report: Report, folder: Path, formats: Collection[str] = ()) -> dict[str, bytes | None]:
    """The new content of each file that must be written, and None for each file that must be removed.

    A file that differs from the report only by rounding is left as it is. Each figure is also drawn in the vector
    `formats`, and an existing PDF or SVG file is redrawn whenever its PNG file is. Raises InputError if a file that
    this program did not write would be replaced.
    """
    texts: dict[str, str] = {}
    if any(_text_differences(report, folder)):
        texts = {f"{name}.csv": table.csv() for name, table in report.tables.items()}
        texts[PAGE] = page(report)
        record = _record(report) | {"digests": {name: digest(text) for name, text in texts.items()}}
        texts[CLAIMS] = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    if timings := [measure() for measure in report.timings]:
        texts |= {timing_file(table): table.csv() for table in timings} | {TIMINGS: timing_page(report, timings)}
    dropped = [name for name in (read_claims(folder) or {}).get("files", []) if name not in _files(report)]
    dropped += [name.replace(".png", f".{kind}") for name in dropped for kind in VECTOR_FORMATS]
    stale = _figure_faults(report, folder)
    drawn = [(name, "png") for name in stale] + [
        (name, kind)
        for name in report.figures
        for kind in VECTOR_FORMATS
        if kind in formats or (name in stale and is_own(folder, f"{name}.{kind}"))
    ]
    files = {
        **{name: None for name in dropped if _RESULT_FILE.fullmatch(name) and is_own(folder, name)},
        **{f"{name}.{kind}": drawing.draw(report.figures[name], kind) for name, kind in drawn},
        **{name: text.encode() for name, text in texts.items()},
    }
    refuse_foreign(folder, files)
    return files


def _files(report: Report) -> list[str]:
    return [*(f"{name}.csv" for name in report.tables), *(f"{name}.png" for name in report.figures)]


def _record(report: Report) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "paper": report.paper,
        "authors": report.authors,
        "title": report.title,
        "subject": report.subject,
        "citation": report.citation,
        "read": report.read,
        "summary": report.summary,
        "features": [feature._asdict() for feature in report.features],
        "findings": [f"{finding.text} ({finding.evidence})" for finding in by_weight(report.findings)],
        "groups": [finding.record() for finding in by_weight(report.findings)],
        "remarks": [remark._asdict() for remark in report.remarks.values()],
        "retired": [retired._asdict() for retired in report.retired.values()],
        "files": _files(report),
        "claims": [claim.record() for claim in report.claims.values()],
    }


def _figure_faults(report: Report, folder: Path) -> dict[str, str]:
    faults = {}
    for name, figure in report.figures.items():
        stored = read_bytes(folder / f"{name}.png")
        if fault := "is missing" if stored is None else drawing.fault(figure, stored):
            faults[name] = f"{name}.png {fault}"
    return faults


def _text_differences(report: Report, folder: Path) -> Iterator[str]:
    for name in (CLAIMS, *(f"{name}.csv" for name in report.tables), PAGE):
        stored = read_text(folder / name)
        if stored is None:
            found = iter(["is missing"])
        elif name == CLAIMS:
            found = _in_claims(report, stored)
        elif name == PAGE:
            found = _in_page(page(_with_stored_cells(report, folder)), stored)
        else:
            found = _in_table(report.tables[name.removesuffix(".csv")], stored)
        yield from (f"{name} {difference}" for difference in found)


def _in_claims(report: Report, text: str) -> Iterator[str]:
    stored, fresh = parse_claims(text), _record(report)
    if stored is None:
        yield f"is damaged, or is not of format {FORMAT}"
        return
    ids = [entry["id"] for entry in stored["claims"]]
    yield from (f"lacks the claim {id}" for id in report.claims if id not in ids)
    yield from (f"has the claim {id}, which the code does not" for id in ids if id not in report.claims)
    if set(ids) == set(report.claims) and ids != list(report.claims):
        yield "has its claims twice, or in another order"
    for entry in stored["claims"]:
        if entry["id"] in report.claims:
            yield from _in_claim(report.claims[entry["id"]], entry)
    for key in fresh:
        if key != "claims" and not same_text(str(stored.get(key)), str(fresh[key])):
            yield f'has other "{key}"'


def _in_claim(claim: Claim, entry: dict[str, Any]) -> Iterator[str]:
    for key, ours in claim.record().items():
        theirs = entry.get(key, "(nothing)")
        if key == "computed" and claim.computed is not None and type(theirs) in (int, float):
            same = same_number(theirs, claim.computed, claim.digits)
        else:
            same = same_text(str(theirs), str(ours)) if key == "note" else theirs == ours
        if not same:
            yield f"has, for {claim.id}, the {key} {theirs!r}; the code gives {ours!r}"


def _in_table(table: Table, text: str) -> Iterator[str]:
    try:
        header, *rows = csv.reader(io.StringIO(text))
    except (csv.Error, ValueError):
        header, rows = [], []
    names, *fields = table.fields()
    if header != names or list(map(len, rows)) != list(map(len, table.rows)):
        yield "is damaged, or has other rows or columns"
        return
    for line, (row, cells, texts) in enumerate(zip(rows, table.rows, fields, strict=True), 2):
        for column, theirs, cell, ours, digits in zip(header, row, cells, texts, table.column_digits, strict=True):
            if theirs != ours and not _same_cell(cell, theirs, digits):
                yield f"has {theirs!r} in line {line}, column {column!r}; the code gives {ours!r}"


def _same_cell(cell: Cell, stored: str, digits: int) -> bool:
    try:
        return isinstance(cell, float) and same_number(float(stored), cell, digits)
    except ValueError:
        return False


def _with_stored_cells(report: Report, folder: Path) -> Report:
    """The report, with the numbers of the stored CSV files in its tables wherever the two agree to rounding.

    The page made from it can then be compared with the stored page, even on a machine that rounds differently.
    """

    def as_stored(table: Table) -> Table:
        text = read_text(folder / f"{table.name}.csv") or ""
        if any(_in_table(table, text)):
            return table
        pairs = zip(list(csv.reader(io.StringIO(text)))[1:], table.rows, strict=True)
        rows = [[float(a) if isinstance(b, float) else b for a, b in zip(*pair, strict=True)] for pair in pairs]
        return replace(table, rows=rows)

    tables = {name: as_stored(table) for name, table in report.tables.items()}
    blocks = [tables[block.name] if isinstance(block, Table) else block for block in report.blocks]
    return replace(report, blocks=blocks, tables=tables)


def _in_page(fresh: str, stored: str) -> Iterator[str]:
    pairs = zip([*stored.splitlines(), "\0"], [*fresh.splitlines(), "\0"], strict=False)
    if lines := [line for line, pair in enumerate(pairs, 1) if not same_text(*pair)]:
        yield f"differs, first in line {lines[0]}"
