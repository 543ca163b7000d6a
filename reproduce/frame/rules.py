"""Checks a report against the seven rules of a fair verdict, which docs/reproduce.md lists.

`Claim.verdict` already ensures that a setting or threshold of ours refutes nothing. This module looks for what a
paper's code should have declared and did not, such as a quotation or a threshold.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from reproduce.frame.claims import Claim
from reproduce.frame.experiments import common_settings
from reproduce.frame.findings import KINDS
from reproduce.frame.report import Report

MOST_WORDS = 30  # the longest quotation allowed
_ACCURATE = re.compile(r"\b(accurate|accurately|excellent|excellently|very well)\b", re.IGNORECASE)
_DEGREE = re.compile(
    r"\b(fails?|inaccurate|very|similar|good|poor|totally|greatly|nicely|efficient|competitive)\b", re.IGNORECASE
)
_SETTING = re.compile(r"\b(start|initial|horizon|region)", re.IGNORECASE)


def breaches(report: Report, text: str | None = None) -> list[str]:
    """A message for each breach, with its rule and remedy.

    Given the paper's `text`, each quotation is looked up in it.
    """
    letters = None if text is None else _letters(text)
    found = [f"claim {id} {breach}" for id, claim in report.claims.items() for breach in _of_claim(claim, letters)]
    if not report.read:
        found.append("does not say what was read (rule 4). Pass read= to report.about.")
    found += _of_findings(report)
    if report.summary:  # a paper without a summary was written before rules 6 and 7, and is exempt from them
        found += _of_experiments(report)
        if not any(claim.source == "Abstract" and claim.outcomes for claim in report.claims.values()):
            found.append('gives its abstract no verdict (rule 7). Add a claim with the source "Abstract".')
    return found


def _of_claim(claim: Claim, letters: str | None) -> Iterator[str]:
    if not _letters(claim.quote):
        yield "has none of the paper's words (rule 1). Pass quote=, or make it a note or a comparison."
    elif len(claim.quote.split()) > MOST_WORDS:
        yield f"quotes more than {MOST_WORDS} words (rule 1). Leave some out, with … in their place."
    elif letters is not None and not _occurs(claim.quote, letters):
        yield "quotes words that the paper's text does not have (rule 1). Copy them as they stand."
    single = claim.assumed and len(claim.outcomes) == 1 and not claim.confirmed
    if single and (not claim.assuming or _SETTING.search(claim.assuming)):
        yield "is tested in only one setting of ours (rule 2). Try several settings, with report.depends."
    word = _DEGREE.search(claim.quote) or _ACCURATE.search(claim.quote)
    if word and claim.verdict == "refuted" and not claim.any_threshold:
        yield f'refutes the word "{word[0]}" (rule 3). Pass threshold=, or any_threshold= if none matters.'
    if claim.rival and claim.rival.passes and claim.holds and not claim.any_threshold:
        yield (
            f"has a test that {claim.rival.name} passes too (rule 3). That shows nothing (rule 7): tighten it, "
            "or say by any_threshold= why no test tells them apart."
        )
    if (word := _ACCURATE.search(claim.quote)) and claim.verdict in ("reproduced", "inferred") and not claim.rival:
        yield f'confirms the word "{word[0]}" (rule 3). Show by rival= that the test can fail.'


def _of_findings(report: Report) -> Iterator[str]:
    finding_counts = Counter(claim.id for finding in report.findings for claim in finding.claims)
    for id, claim in report.claims.items():
        if claim.verdict in ("refuted", "undetermined") and finding_counts[id] != 1:
            yield f"claim {id} is {claim.verdict}, and under {finding_counts[id]} findings (rule 5). Put it under one."
    for finding in report.findings:
        name, verdicts = f'the finding "{finding.text[:40]}…"', {claim.verdict for claim in finding.claims}
        if finding.claims and finding.kind is None:
            yield f"{name} has no kind (rule 5). Pass kind=, one of {', '.join(KINDS)}."
        if len(verdicts) > 1 and verdicts & {"refuted", "undetermined"}:
            yield f"{name} mixes claims that are {' and '.join(sorted(verdicts))} (rule 5). Split it."


def _of_experiments(report: Report) -> Iterator[str]:
    for name, experiment in report.experiments.items():
        for key in experiment.unvaried:
            yield f"does not vary {key} in {name}, though the paper did (rule 6). Add settings with other values."
        for id in experiment.ids:
            if id not in report.claims:
                yield f"tests {id} in {name}, but makes no such claim (rule 6). Give it to report.depends, or drop it."
    by_settings: dict[tuple[str, ...], list[Claim]] = {}
    for claim in report.claims.values():
        if claim.settings and not claim.experiment and claim.source.startswith(("Figure", "Table")):
            by_settings.setdefault(claim.settings, []).append(claim)
    for settings, claims in by_settings.items():
        common = common_settings([dict(zip(settings, claim.outcomes, strict=True)) for claim in claims])
        if claims[1:] and common and not all(claim.holds for claim in claims):
            ids = ", ".join(claim.id for claim in claims)
            yield f"judges {ids} apart, though all hold for {common[0]} (rule 6). Try them as one Experiment."


def _occurs(quote: str, letters: str) -> bool:
    """Whether the quotation is in the text. Each … in it may stand for up to 400 letters."""
    return bool(re.search(".{0,400}?".join(map(_letters, quote.split("…"))), letters))


def _letters(text: str) -> str:
    """Only the text's letters and digits, since copies of a paper differ in spacing, punctuation and TeX commands."""
    return re.sub(r"\\[a-zA-Z]+|[^a-zA-Z0-9]", "", text).lower()
