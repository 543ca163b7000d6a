"""A model's rates made smooth within a step: whatever could switch is held, and a gap shows when it should not be.

Three kinds of mode are held. The side of each surface on which a condition, min, max or abs of the state changes.
Whether an empty state is short of what its flows ask. And whether the state slides along a surface that the rates
on both sides push it back to, as under a threshold policy; then they are mixed so that it stays there (Filippov).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from nsfd_core.errors import InputError
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    Tabled,
    call,
    const,
    fold,
    is_stair,
    maximum,
    minimum,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    total,
    variation,
    where,
)  # fmt: skip
from nsfd_core.expr.rounding import magnitude
from nsfd_core.integrate.rationing import Rationing, unguarded
from nsfd_core.integrate.state import FADED
from nsfd_core.integrate.values import TOLERANCE
from nsfd_core.model.flows import right_hand_sides
from nsfd_core.model.system import System
from nsfd_core.model.terms import Expander, Product, Terms

_SWITCHING = {*COMPARISONS, "min", "max", "abs", "floor", "ceil", "mod"}
_MOST_NESTED = 3  # slides mixed into one rate as a product, each of which triples it. The effects of more are added
SLIDING = maximum(1e-2 * TOLERANCE, 1e-12)  # of its terms: how near a surface a state must be to slide along it
GRAZED = (
    "a condition changed while its two sides stayed equal to within the tolerance, so the solver's error may have "
    "decided when, or whether. Move the threshold off the value that is approached, or compare with a smaller rtol."
)
Surface = tuple[Expr, Expr]  # where the two are equal


class Gap(NamedTuple):
    """It is 0 or more for as long as the modes are right. `size` is that of its terms."""

    value: Expr
    size: Expr
    searched: bool = True  # inside a step, and not only looked at where that ends
    jumps: bool = False  # whether a rate jumps there, or a trigger changes


class Modes:
    """`rhs` in terms of the modes, how to find each mode, and the gaps. Those show where the `triggers` change, too."""

    def __init__(self, system: System, with_flows: bool = False, triggers: Sequence[Expr] = ()) -> None:
        self.system, self.y = system, system.y
        self.modes: dict[Expr, Expr] = {}  # each is defined in terms of earlier ones
        self.gaps: list[Gap] = []
        self._sides: dict[Surface, Expr] = {}
        self._nearest: dict[Expr, Expr] = {}
        self._jumps: dict[Surface, None] = {}
        self._slides = Counter[int]()  # how many have been mixed into each rate
        self._expand, self._multiples = Expander(), dict[frozenset[Product], list[tuple[Surface, Terms]]]()
        self._held: dict[Expr, Expr] = {y: y for y in system.y}
        self._moving = set(system.y)
        self._timed, self._set = {TIME}, {system.p[k] for k in system.settable}
        self._place = {state: i for i, state in enumerate(system.y)}

        rhs = list(system.rhs)
        self.alert, self.warnings = ZERO, list[str]()
        if system.overdrafts:
            rates = fold([unguarded(flow, system.y) for flow in system.flows], self._hold, self._held)
            rationing = Rationing(system, rates, self._mode)
            if with_flows and rationing.circular:
                raise InputError(
                    "flows that do not stop when their source is empty form a cycle, and the Patankar schemes cannot "
                    'estimate their error there. Use the method "auto", or give h.'
                )
            self.alert, self.warnings = rationing.alert, rationing.warnings
            self.gaps += [Gap(gap, magnitude(gap)) for gap in rationing.gaps]
            rhs = [rationing.rhs.get(i) or fold([side], self._hold, self._held)[0] for i, side in enumerate(rhs)]
        elif with_flows or self._switching(system.nodes):
            rhs = fold(rhs, self._hold, self._held)
        fold(triggers, self._hold, self._held)
        # A Patankar scheme finds its way round a corner, and rations for itself. It needs only the jumps held.
        flows = system.balanced_flows if with_flows else ()
        jumps = {node: held for node, held in self._held.items() if self._jumps_there(node)}
        unmixed = rhs + substitute([unguarded(flow, system.y) for flow in flows], jumps)
        self._mixed = unmixed.copy()
        reached: dict[Expr, list[int]] = {self._sides[surface]: [] for surface in self._jumps}
        sides = {side: frozenset([side]) for side in reached}
        for k, inside in enumerate(fold(unmixed, lambda _, inner: frozenset().union(*inner), sides) if sides else ()):
            for side in inside:
                reached[side].append(k)
        for surface, side in self._sides.items():
            gap, size = surface[0] - surface[1], magnitude(surface[0]) + magnitude(surface[1])
            level = minimum(FADED - call("abs", gap), 0)  # sides that part by less may be put back to 0
            signed = where(call("eq", side, 0), level, side * gap)
            sliding = self._slide(unmixed, reached[side], gap, size, side) if side in reached else None
            self.gaps.append(
                Gap(signed if sliding is None else where(sliding, ONE, signed), size, jumps=side in reached)
            )
        if reached:
            self.warnings = [*self.warnings, GRAZED]
        self.rhs = self._mixed[: len(rhs)]

    def _switching(self, nodes: Sequence[Expr]) -> bool:
        """Whether any of them may have to be held."""
        moves = variation([*self.y, *self._set])
        return any(moves(node) for node in nodes if node.op in _SWITCHING or type(node.op) is Tabled)

    def _jumps_there(self, node: Expr) -> bool:
        stepped = node.op == "mod" or is_stair(node)
        return node in self._moving if stepped else node.op == "where" and node.args[0] in self._moving

    def held_system(self) -> System:
        """The system with the modes in its flows, as further parameters. It needs `with_flows`."""
        system = self.system
        pairs = zip(system.balanced_flows, self._mixed[len(self.rhs) :], strict=True)
        flows = tuple(flow.at_rate(rate) for flow, rate in pairs)
        if all(new.rate is old.rate for new, old in zip(flows, system.balanced_flows, strict=True)):
            return system
        parameters = (*system.parameters, *(mode.value for mode in self.modes))
        return System(system.states, parameters, right_hand_sides(flows, len(self.y)), flows)

    def settled(self, roots: Sequence[Expr]) -> list[Expr]:
        """`roots` with each mode as the state now has it, rather than as it is held."""
        known: dict[Expr, Expr] = {}
        for mode, definition in self.modes.items():
            known[mode] = fold([definition], rebuild, known)[0]
        return fold(roots, rebuild, known)

    def _mode(self, definition: Expr) -> Expr:
        mode = symbol(f"mode.{len(self.modes)}")
        self.modes[mode] = definition
        return mode

    def _side(self, a: Expr, b: Expr, jumps: bool = False) -> Expr:
        """The sign of a - b, held."""
        surface, same_way = ((b, a), False) if (b, a) in self._sides else ((a, b), True)
        if jumps and surface not in self._sides:
            surface, same_way = self._written_before(a, b)
        if surface not in self._sides:
            self._sides[surface] = self._mode(where(a < b, -1, where(a > b, 1, 0)))
        if jumps:
            self._jumps[surface] = None
        return self._sides[surface] if same_way else -self._sides[surface]

    def _written_before(self, a: Expr, b: Expr) -> tuple[Surface, bool]:
        """The first surface of which a - b is a multiple, and whether a positive one. Two could not share a slide."""
        terms = self._expand(a - b)
        alike = self._multiples.setdefault(frozenset(terms), [])
        for surface, other in alike:
            if len(ratios := {number / other[product] for product, number in terms.items()}) == 1:
                return surface, ratios.pop() > 0
        alike.append(((a, b), terms))
        return (a, b), True

    def _stair(self, op: Any, x: Expr) -> Expr:
        """In terms of the side of each jump: for floor and ceil, of the nearest whole number, which is held too."""
        if op not in ("floor", "ceil"):
            return total(where(self._side(x, const(knot), True) < 0, 0, 1) for knot in op.numbers.tolist())
        if x not in self._nearest:
            self._nearest[x] = self._mode(call("floor", x + 0.5))
            self.gaps.append(Gap(0.75 - call("abs", x - self._nearest[x]), magnitude(x) + 1))
        side = self._side(x, self._nearest[x], jumps=True)
        return self._nearest[x] + (where(side < 0, -1, 0) if op == "floor" else where(side > 0, 1, 0))

    def _hold(self, node: Expr, args: list[Expr]) -> Expr:
        for group in (self._timed, self._set) if self._set else ():
            if not group.isdisjoint(node.args):
                group.add(node)
        if self._moving.isdisjoint(node.args) and not (node in self._set and node in self._timed):
            return node
        self._moving.add(node)
        if node.op == "mod":
            return args[0] - args[1] * self._stair("floor", args[0] / args[1])
        if is_stair(node):
            return self._stair(node.op, args[0])
        if node.op in COMPARISONS:
            return call(node.op, self._side(args[0], args[1], jumps=True), 0)
        if node.op == "abs":
            return where(self._side(args[0], ZERO) < 0, -args[0], args[0])
        if node.op in ("min", "max"):
            lower = self._side(args[0], args[1]) < 0
            both = args[0] + args[1]  # NaN in either must not be lost
            return where(call("eq", both, both), where(lower, *(args if node.op == "min" else args[::-1])), both)
        held = rebuild(node, args)
        if node.op == "where" and node.args[0] in self._moving:
            # A branch may be undefined just past its own condition, where a step has to end.
            return where(call("eq", held, held), held, where(node.args[0], args[1], args[2]))
        return held

    def _slide(self, rhs: Sequence[Expr], reached: Sequence[int], gap: Expr, size: Expr, side: Expr) -> Expr | None:
        """Let the rates slide along gap = 0, and give the condition that they do; None if they never can.

        `reached` are the places in `rhs` that depend on the side.
        """
        above, below = (dict(zip(reached, own, strict=True)) for own in _on_both_sides([rhs[k] for k in reached], side))
        speeds = {self._place[s]: s for s in symbols_in(gap) if s in self._place}
        from_above, from_below = (
            along([gap], {TIME: ONE} | {state: rates.get(i, rhs[i]) for i, state in speeds.items()})[0]
            for rates in (above, below)
        )
        if from_above is from_below:
            return None
        band = SLIDING * size
        attracts = call("and", from_above < 0, from_below > 0)
        sliding = self._mode(where(call("and", call("abs", gap) <= band, attracts), 1, 0)) > 0
        share = from_below / where(sliding, from_below - from_above, 1)
        bases = [self._mixed[k] if self._slides[k] < _MOST_NESTED else rhs[k] for k in reached]
        for k, base, up, down in zip(reached, bases, *_on_both_sides(bases, side), strict=True):
            now = self._mixed[k]
            self._mixed[k] = where(sliding, share * up + (1 - share) * down + (now - base), now)
        self._slides.update(reached)
        pull = from_below - from_above
        self.gaps += [Gap(where(sliding, push, ONE), call("abs", pull)) for push in (from_below, -from_above)]
        self.gaps.append(Gap(where(sliding, 2 * band - call("abs", gap), ONE), size, searched=False))
        return sliding


def _on_both_sides(roots: Sequence[Expr], side: Expr) -> list[list[Expr]]:
    return [substitute(roots, {side: sign}) for sign in (ONE, -ONE)]
