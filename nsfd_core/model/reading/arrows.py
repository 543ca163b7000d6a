"""Parsing the text of a flow, such as "S[age] -> I[age] : rate", and expanding it into one Flow for each label."""

from __future__ import annotations

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.graph import ZERO, Expr, maximum
from nsfd_core.expr.parser import rate_template, template
from nsfd_core.expr.signs import by_sign
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import BRACKETS, Index, Stratum
from nsfd_core.expr.templates import expand, free_indices, if_defined
from nsfd_core.model.flows import ONE_UNIT, Flow, Side
from nsfd_core.model.names import Names

_MEMBER = re.compile(r"(?:([0-9]{1,9}(?:\.[0-9]{1,17})?)\s*\*?\s*)?(([^\W\d][^\s\[]*)\s*(?:\[.*\])?)")
_BRACKETS = re.compile(BRACKETS)
_FORM = 'Write "S -> I : beta*S*I", leaving one side empty for an inflow or an outflow.'

Members = list[tuple[Expr, Fraction]]  # pairs (a state or an indexed state such as S[age], its coefficient)


class Arrow(NamedTuple):
    """A flow as it is written.

    Its states and rate are templates, and it stands for one Flow for each value of the `indices`.
    """

    sources: Members
    targets: Members
    rate: Expr
    reversible: bool
    indices: list[Index]


def read_arrow(text: object, names: Names) -> Arrow:
    """Parse the text of one flow."""
    if not isinstance(text, str):
        raise InputError(f"a flow is text. {_FORM}")
    sides, *rate_parts = _split(plain(text), ":")
    reversible = len(_split(sides, "<->")) > 1
    parts = _split(sides, "<->" if reversible else "->")
    if not rate_parts or len(parts) != 2 or any(len(_split(part, sign)) > 1 for part in parts for sign in "<>"):
        raise InputError(f'a flow has one "->", then ":" and its rate; or "<->" and a net rate. {_FORM}')
    rate, bound = rate_template(":".join(rate_parts), names.scope)
    sources, targets = (_read_side(part, names, bound) for part in parts)
    if not names.indexed:
        return Arrow(sources, targets, rate, reversible, [])
    indices = free_indices(*(state for state, _ in sources + targets), rate)
    indices += [Index(*pair) for pair in bound.items() if pair not in indices]
    return Arrow(sources, targets, rate, reversible, sorted(indices, key=lambda index: index.stratum.cells))


def _split(text: str, sign: str) -> list[str]:
    """Split the text at each `sign` that is outside square brackets."""
    if "[" not in text:
        return text.split(sign)
    parts, at = [], 0
    for piece in _BRACKETS.sub(lambda match: "_" * len(match[0]), text).split(sign):
        parts.append(text[at : at + len(piece)])
        at += len(piece) + len(sign)
    return parts


def _read_side(text: str, names: Names, bound: dict[str, Stratum]) -> Members:
    """Parse one side of an arrow, such as "2 A + B". An empty side, "0" or "∅" is the outside."""
    members = []
    for member in _split(text, "+") if text.strip() not in ("", "0", "∅") else ():
        match = _MEMBER.fullmatch(member.strip())
        if not match or not (count := Fraction(match[1]) if match[1] else ONE_UNIT):
            raise InputError(f'{quoted(member.strip())} is not a state. Write each side like "2 A + B".')
        if match[3] not in names.blocks["state"]:
            raise InputError(
                f"{unknown('state', match[3], names.blocks['state'])} A new state needs a value under [initial]."
            )
        single = match[2] == match[3] and match[3] not in names.arrays
        members.append((names.scope[match[3]] if single else template(match[2], names.scope, bound=bound), count))
    return members


def flows_of(arrow: Arrow, names: Names) -> Iterator[Flow]:
    """The flows that an arrow stands for. A reversible flow keeps its net rate.

    If the arrow has indices, a flow is left out if it changes nothing, has the rate 0, or refers to a label beyond the
    end of a stratum, as S[age + 1] does for the last age.
    """
    parts = [*(state for state, _ in arrow.sources + arrow.targets), arrow.rate]
    counts, middle = [count for _, count in arrow.sources + arrow.targets], len(arrow.sources)
    columns = (expand(part, arrow.indices, names.scope).flat for part in parts)
    rows = zip(*columns, strict=True) if names.indexed else [parts]
    changes, place = False, names.place
    for *states, rate in rows:
        if arrow.indices and not all(type(state) is Expr for state in states):
            continue
        members = [(place[if_defined(state)], count) for state, count in zip(states, counts, strict=True)]
        sources, targets = _side(members[:middle]), _side(members[middle:])
        if sources != targets and (len(members) <= 2 or sorted(sources) != sorted(targets)):
            changes, rate = True, if_defined(rate)
            if rate is not ZERO or not arrow.indices:
                yield Flow(sources, targets, rate, names.signed_among(i for i, _ in members), arrow.reversible)
    if not changes and not any(len(index.stratum) == 1 for index in arrow.indices):
        raise InputError(f"the flow changes nothing. {_FORM}")


def _side(members: list[tuple[int, Fraction]]) -> Side:
    """One side of a flow, with repeated states merged: A + A becomes 2 A."""
    if len(members) <= 1:
        return tuple(members)
    counts: dict[int, Fraction] = {}
    for i, count in members:
        counts[i] = counts.get(i, 0) + count
    return tuple(counts.items())


def one_way(flow: Flow) -> list[Flow]:
    """Split a reversible flow into one flow for each direction.

    If the sign of each term of the net rate is evident, the positive terms go forward and the negative terms go back.
    Otherwise the two rates are max(rate, 0) and max(-rate, 0).
    """
    if not flow.reversible or flow.only_signed:
        return [flow]
    forward, back = by_sign(flow.rate) or (maximum(flow.rate, 0), maximum(-flow.rate, 0))
    ways = flow.at_rate(forward), Flow(flow.targets, flow.sources, back, flow.signed, True)
    return [way for way in ways if way.rate is not ZERO] or [flow]
