"""The tables of claims at the end of a paper's page. A quotation or note that claims share is printed once."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from reproduce.frame.claims import Claim
from reproduce.frame.evidence import SHARE, split_sentences
from reproduce.frame.markdown import escaped, markdown_table, verdict_word
from reproduce.frame.numbers import shown
from reproduce.frame.status import LABELS

_SHORT_QUOTE = 8  # a quotation of more words than this is printed in full only once on a page


class ClaimTables:
    """Formats all the `claims` of one page as tables.

    Call `table` in the order of the page, since shared notes are numbered as they first appear. A long quotation that
    several claims share is printed in full beside the first of them that fails, where a reader most needs it.
    """

    def __init__(self, claims: Sequence[Claim]) -> None:
        self._claims = claims
        self._notes: dict[str, int] = {}
        self._claims_with: dict[str, set[str]] = {}
        for claim in claims:
            for sentence in _sentences(claim):
                self._claims_with.setdefault(sentence, set()).add(claim.id)
        self._quoted_beside: dict[str, Claim] = {}
        for claim in sorted(claims, key=lambda claim: claim.holds):
            self._quoted_beside.setdefault(claim.quote, claim)

    def legend(self) -> str:
        """The meaning of each label in the column of verdicts."""
        notes = " ".join(claim.note for claim in self._claims)
        lines = [f"- *{label}*: {sentence}" for sentence, label in LABELS.items() if sentence in notes]
        if re.search(SHARE, notes):
            lines.append("- *in m of n*: The statement holds in m of the n settings that we tried.")
        return "\n".join(lines)

    def table(self, claims: Sequence[Claim]) -> list[str]:
        """A Markdown table of these claims, and a list of the shared notes that no earlier table has printed."""
        earlier = len(self._notes)
        rows = [
            [self._quotation(claim, above), escaped(claim.statement), _verdict(claim), self._evidence(claim)]
            for claim, above in zip(claims, [None, *claims], strict=False)
        ]
        notes = [f"- Note {number}: {escaped(text)}" for text, number in self._notes.items() if number > earlier]
        header = ["the paper's words", "what we tested", "verdict", "evidence"]
        return [markdown_table(header, rows), "\n".join(notes)] if rows else []

    def _quotation(self, claim: Claim, above: Claim | None) -> str:
        words = claim.quote.split()
        if not words:
            return claim.source
        if self._quoted_beside[claim.quote] is not claim:
            if above and above.quote == claim.quote:
                return f"{claim.source}: the same words"
            if len(words) > _SHORT_QUOTE:
                words[_SHORT_QUOTE - 1 :] = ["…"]
        return f"{claim.source}: “{escaped(' '.join(words))}”"

    def _evidence(self, claim: Claim) -> str:
        parts, notes = [], []
        if claim.published is not None and claim.computed is not None:
            parts.append(f"Printed {shown(claim.published, 15)}, ours {shown(claim.computed, min(claim.digits, 9))}.")
        for ids, run in itertools.groupby(_sentences(claim), self._claims_with.get):
            if ids == {claim.id}:
                parts.append(escaped(" ".join(run)))
            else:
                notes.append(self._notes.setdefault(" ".join(run), len(self._notes) + 1))
        if notes:
            parts.append(f"(note{'s' * (len(notes) > 1)} {', '.join(map(str, sorted(notes)))})")
        return " ".join(parts)


def _verdict(claim: Claim) -> str:
    labels = [label for sentence, label in LABELS.items() if sentence in claim.note]
    labels += [f"in {held} of {tried}" for held, tried in re.findall(SHARE, claim.note)]
    return ", ".join([verdict_word(claim.verdict), *(f"*{label}*" for label in labels)])


def _sentences(claim: Claim) -> list[str]:
    """The sentences of the claim's note, except those that the column of verdicts shows as a short label."""
    return [each for each in split_sentences(claim.note) if each not in LABELS and not re.fullmatch(SHARE, each)]
