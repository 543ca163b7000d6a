"""Reads stored results. Each function returns None if the file is missing, and `read_claims` also if it is damaged."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from reproduce.frame.claims import VERDICTS
from reproduce.frame.findings import KINDS, STANDINGS

FORMAT = 1
CLAIMS, PAGE, TIMINGS = "claims.json", "README.md", "timing.md"
VECTOR_FORMATS = ("pdf", "svg")
PAGE_MARK = "` writes this page."
TIMINGS_INTRO = "These figures depend on the machine and change with every run."


def read_bytes(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def read_text(path: Path) -> str | None:
    """The file's text, with any Windows line ends (which git may have put in) turned into newlines."""
    data = read_bytes(path)
    return None if data is None else data.decode("utf-8-sig", "replace").replace("\r\n", "\n")


def read_claims(folder: Path) -> dict[str, Any] | None:
    return parse_claims(read_text(folder / CLAIMS) or "")


def parse_claims(text: str) -> dict[str, Any] | None:
    """The content of a claims.json, if it has the shape that its readers rely on.

    Keys are only ever added to the format. Release 74db6c2 wrote no "groups", "remarks" or "digests", and neither it
    nor feeadcc wrote "summary", "features" or "retired".
    """
    try:
        record = json.loads(text)
        words = [record[key] for key in ("paper", "authors", "title", "subject")] + record["findings"] + record["files"]
        words += [claim["id"] for claim in record["claims"]]
        known = all(claim["verdict"] in VERDICTS for claim in record["claims"])
        for group in record.get("groups", []):
            words += [group["text"], group["evidence"], *group["claims"]]
            known &= group["standing"] in STANDINGS and group["kind"] in (*KINDS, None)
        for feature in record.get("features", []):
            words += [feature["title"], feature["remark"]]
            known &= type(feature["number"]) is int
        words += [record.get("summary", ""), *record.get("digests", {}).values()]
        return record if record["format"] == FORMAT and known and all(type(word) is str for word in words) else None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
