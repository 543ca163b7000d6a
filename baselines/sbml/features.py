"""Which of SBML's constructs a file uses."""

from __future__ import annotations

import re
from pathlib import Path

_PATTERNS = {
    "reactions": r"<reaction\b",
    "assignment rules": r"<assignmentRule\b",
    "rate rules": r"<rateRule\b",
    "initial assignments": r"<initialAssignment\b",
    "function definitions": r"<functionDefinition\b",
    "changing compartments": r'<compartment\b[^>]*constant="false"',
    "conversion factors": r"conversionFactor=",
    "stoichiometries by id or math": r"<stoichiometryMath\b|<speciesReference\b[^>]*\sid=",
    "events": r"<event\b",
    "event delays": r"<delay\b",
    "event priorities": r"<priority\b",
    "rateOf": r"symbols/rateOf",
    "submodels": r":submodel\b",
    "algebraic rules": r"<algebraicRule\b",
    "delay()": r"symbols/delay",
    "fast reactions": r'fast="true"',
}
FEATURES = tuple(_PATTERNS)


def features_of(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8", errors="replace")
    return [name for name, pattern in _PATTERNS.items() if re.search(pattern, text)]
