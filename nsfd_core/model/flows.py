"""A flow: what leaves which states, what arrives where, and how fast."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.graph import ZERO, Expr, const
from nsfd_core.expr.parser import Scope, parse, plain
from nsfd_core.expr.printing import to_text
from nsfd_core.lazy import lazy

Side = tuple[tuple[int, Fraction], ...]  # (position of a state, its coefficient)

_MEMBER = re.compile(r"(?:([0-9]{1,9}(?:\.[0-9]{1,17})?)\s*\*?\s*)?([^\W\d]\S*)")
_FORM = 'Write "S -> I : beta*S*I", leaving one side empty for an inflow or an outflow.'


@dataclass(frozen=True, eq=False)
class Flow:
    sources: Side
    targets: Side
    rate: Expr

    @lazy
    def change(self) -> dict[int, Fraction]:
        """What one unit of the flow does to each state; a catalyst does not appear."""
        net = dict(self.targets)
        for i, count in self.sources:
            net[i] = net.get(i, Fraction(0)) - count
        return {i: count for i, count in net.items() if count}

    @lazy
    def losses(self) -> dict[int, Fraction]:
        return {i: -count for i, count in self.change.items() if count < 0}

    @lazy
    def gains(self) -> dict[int, Fraction]:
        return {i: count for i, count in self.change.items() if count > 0}

    def arrow(self, states: Sequence[str]) -> str:
        sources, targets = (
            " + ".join(states[i] if count == 1 else f"{const(count)} {states[i]}" for i, count in side)
            for side in (self.sources, self.targets)
        )
        return f"{sources} -> {targets}".strip()

    def text(self, states: Sequence[str], names: Mapping[Expr, str] | None = None) -> str:
        return f"{self.arrow(states)} : {to_text(self.rate, names)}"


def parse_flow(text: object, states: Mapping[str, int], scope: Scope) -> Flow:
    if not isinstance(text, str):
        raise InputError(f"a flow is text. {_FORM}")
    sides, colon, rate = plain(text).partition(":")
    if not colon or sides.count("->") != 1 or "<" in sides:
        raise InputError(f'a flow has one "->", then ":" and its rate. {_FORM}')
    sources, targets = (_parse_side(side, states) for side in sides.split("->"))
    flow = Flow(sources, targets, parse(rate, scope))
    if not flow.change:
        raise InputError(f"the flow changes nothing. {_FORM}")
    return flow


def _parse_side(text: str, states: Mapping[str, int]) -> Side:
    counts: dict[int, Fraction] = {}
    for member in text.split("+") if text.strip() not in ("", "0", "∅") else ():
        match = _MEMBER.fullmatch(member.strip())
        if not match or not (count := Fraction(match[1] or 1)):
            raise InputError(f'{quoted(member.strip())} is not a state. Write each side like "2 A + B".')
        if match[2] not in states:
            raise InputError(f"{unknown('state', match[2], states)} A new state needs a start under [initial].")
        counts[states[match[2]]] = counts.get(states[match[2]], 0) + count
    return tuple(counts.items())


def right_hand_sides(flows: Iterable[Flow], size: int) -> tuple[Expr, ...]:
    sides = [ZERO] * size
    for flow in flows:
        for i, count in flow.change.items():
            sides[i] = sides[i] + count * flow.rate if count > 0 else sides[i] - -count * flow.rate
    return tuple(sides)


def groups(flows: Iterable[Flow], size: int) -> list[tuple[int, ...]]:
    """The states, parted into populations that no flow joins."""
    group = [[i] for i in range(size)]
    for flow in flows:
        first, *others = flow.change
        for i in others:
            small, large = sorted((group[first], group[i]), key=len)
            if small is not large:
                large += small
                for member in small:
                    group[member] = large
    return sorted(tuple(sorted(members)) for members in {id(g): g for g in group}.values())
