"""Makes a `Claim` from the outcomes of a test. The claim's note states every setting and threshold that we chose."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from reproduce.frame.claims import Claim, Rival
from reproduce.frame.numbers import read_printed

Outcome = bool | np.bool_
# Patterns of the sentences that a page prints in a shorter form.
SHARE = r"Holds in (\d+) of the (\d+) settings tried\."
OUR_VALUE = r" ?(The right value is|We get) \S+\."
_MOST_NAMED = 6  # a note names every setting if there are at most this many
_FEWEST_CONFIRMING = 3  # this many printed numbers must be reproduced under a setting of ours to confirm it


def tested(
    id: str,
    source: str,
    statement: str,
    outcomes: Sequence[Outcome],
    *,
    assumed: bool = False,
    assuming: str = "",
    confirmed_by: Iterable[Claim | None] = (),
    threshold: str = "",
    any_threshold: str = "",
    rival: tuple[str, Outcome] | None = None,
    damaged: str = "",
    note: str = "",
    computed: float | None = None,
    **more: Any,
) -> Claim:
    """A claim whose statement was tested in one setting for each of the `outcomes`.

    `confirmed_by` holds the claims on printed numbers that were computed with the setting named in `assuming`. They
    confirm that setting if at least _FEWEST_CONFIRMING of the non-zero numbers, and most of them, are reproduced. The
    other arguments are attributes of `Claim`.
    """
    if not all(isinstance(outcome, Outcome) for outcome in outcomes):
        raise TypeError(f"claim {id}: an outcome is True or False, not {outcomes}.")
    others = [c.holds for c in confirmed_by if c and c.assumed and c.tolerance is not None and c.published]
    confirmed = sum(others) >= max(_FEWEST_CONFIRMING, (len(others) + 1) / 2)
    support = f", under which {sum(others)} non-zero printed numbers are reproduced"
    words = sentences(
        assuming and f"Assuming {assuming}{support if confirmed and not all(outcomes) else ''}.",
        threshold and f"Our threshold: {threshold}.",
        note,
        f"The same test {'also accepts' if rival[1] else 'rejects'} {rival[0]}." if rival else "",
        any_threshold and f"No other threshold would change this: {any_threshold}.",
        damaged and f"Our copy looks damaged: {damaged}.",
    )
    return Claim(
        id,
        source,
        statement,
        tuple(map(bool, outcomes)),
        assumed=assumed or bool(assuming),
        computed=None if computed is None else float(computed),
        note=words,
        assuming=assuming,
        confirmed=confirmed,
        threshold=threshold,
        any_threshold=any_threshold,
        rival=Rival(rival[0], bool(rival[1])) if rival else None,
        damaged=damaged,
        **more,
    )


def compared(
    id: str, source: str, statement: str, published: str, computed: float, tolerance: float | None = None, **more: Any
) -> Claim:
    """A claim that the `published` number equals the `computed` one, by default to half a unit of its last digit."""
    try:
        value, half_unit = read_printed(published)
    except (ArithmeticError, AttributeError, ValueError):
        raise InputError(f'claim {id}: give the number as printed, in quotes, such as "8.20".') from None
    if tolerance is None:
        tolerance = half_unit
    elif not more.get("note"):
        raise InputError(f"claim {id}: a tolerance other than the printed digits' needs a note that argues it.")
    # The factor lets a value that lies exactly half way, such as 0.125 printed as 0.13, pass on every machine.
    holds = bool(abs(computed - value) <= tolerance * (1 + 1e-9))
    more |= {"published": value, "computed": computed, "tolerance": tolerance}
    if not holds:
        refuted = tested(id, source, statement, [holds], **more).verdict == "refuted"
        ours = f"{'The right value is' if refuted else 'We get'} {computed:.{more.get('digits', 7)}g}."
        more["note"] = sentences(ours, more.get("note", ""))
    return tested(id, source, statement, [holds], **more)


def share(outcomes: Mapping[str, Outcome], examples: bool = True) -> str:
    """Sentences that say in which settings a claim holds.

    With `examples`, they name every setting if there are few, and otherwise one that holds and one that fails.
    """
    groups = {
        "Holds": [setting for setting, holds in outcomes.items() if holds],
        "Fails": [setting for setting, holds in outcomes.items() if not holds],
    }
    if examples and len(outcomes) <= _MOST_NAMED:
        return " ".join(f"{word} for: {'; '.join(settings)}." for word, settings in groups.items() if settings)
    held, failed = groups.values()
    example = f" It holds for {held[0]}, and fails for {failed[0]}." if examples and held and failed else ""
    return f"Holds in {len(held)} of the {len(outcomes)} settings tried.{example}"


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def split_sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) (?![a-z])", text) if text else []
