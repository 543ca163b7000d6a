"""What a scheme is, and what it yields for a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import (
    PHI,
    START,
    TIME,
    ZERO,
    Expr,
    H,
    Operand,
    building,
    const,
    minimum,
    substitute,
    symbol,
    symbols_in,
    walk,
    where,
)
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import parse
from nsfd_core.expr.routines import as_subroutine
from nsfd_core.expr.signs import per_head
from nsfd_core.expr.strata import Family
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.keys import size_of
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import LARGE

# exp(mu*h) overflows long after a step has reached its limit for large phi. At this size the
# limit is reached to rounding, and products with rates are still finite.
LARGEST_PHI = 1e200
_AS_TEXT = 'the denominator is an expression in h, as text, such as "h*exprel(mu*h)".'
TUNED = symbol("step.q")  # a number that no formula gives: see `Step.tuning`


class Later:
    """A message that is written when it is first read. A grid has thousands, of which a run needs at most one."""

    def __init__(self, write: Callable[[], str]) -> None:
        self.write = write

    def __str__(self) -> str:
        return self.write()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.write(),)


@dataclass(frozen=True, eq=False)
class Check:
    """A condition on one step, and what to tell the user when it holds."""

    condition: Expr
    message: str | Later


def first_that_applies(checks: Sequence[Check], first: int = 1, otherwise: Expr = ZERO) -> Expr:
    """Its number, counting from `first`."""
    for number, check in reversed(list(enumerate(checks, first))):
        otherwise = where(check.condition, number, otherwise)
    return otherwise


@dataclass(frozen=True, eq=False)
class Step:
    """The next state, from t, h, the state, the parameters and the symbols that `denominators` defines.

    `differences`, where the scheme is stated so, are the right sides of (X_next - X)/phi = ..., in the
    symbols of `next_state`. If they are not linear in those, `updates` is None and the step is iterated.
    A denominator may use those before it. `tuning` gives the value of TUNED for the model's own system and each row
    of a table of parameters and then starts; it is called before a run.
    """

    updates: tuple[Expr, ...] | None
    denominators: dict[Expr, Expr] = field(default_factory=lambda: {PHI: H})
    differences: tuple[Expr, ...] | None = None
    embedded: tuple[Expr, ...] | None = None  # a result of one order less, to estimate the error
    errors: tuple[Check, ...] = ()
    warnings: tuple[Check, ...] = ()
    tuning: Callable[[System, Array], Array] | None = None
    caveat: str | None = None  # the warning of a run that has no other
    phi: tuple[Expr, ...] | None = None  # of each of the `differences`, where there are several denominators
    moved: tuple[Expr, ...] = ()  # amounts that later steps read, as what arrives after a delay
    reads_past: bool = False

    @property
    def past(self) -> list[Expr]:
        """The parts that only a run with delays can work out."""
        if not self.reads_past:
            return []
        checks = [check.condition for check in (*self.errors, *self.warnings)]
        roots = self.in_h([*(self.updates or self.differences or ()), *self.denominators, *checks, *self.moved])
        return [node for node in walk(roots) if node.op in ("past", "past_mean") or node is START]

    def in_h(self, roots: Iterable[Expr], bounded: bool = True) -> list[Expr]:
        """`roots` with each denominator written out; `bounded` for floating point, not for proofs."""
        written: dict[Expr, Expr] = {}
        for phi, value in self.denominators.items():
            (value,) = substitute([value], written)
            written[phi] = _bounded(value) if bounded else value
        return substitute(roots, written)


def _bounded(phi: Expr) -> Expr:
    """`phi` kept finite; and h exprel(-a h) kept from rounding past its limit 1/a, which would make 1 - a phi < 0."""
    if phi is H:
        return phi
    if phi.op == "mul" and phi.args[0] is H and phi.args[1].op == "exprel":
        slope = per_head(phi.args[1].args[0], H)
        if slope is not None and slope.op == "neg" and H not in symbols_in(slope):
            return minimum(phi, where(-slope > 0, 1 / -slope, LARGEST_PHI))
    return minimum(phi, LARGEST_PHI)


@dataclass(frozen=True, eq=False)
class Scheme:
    """A recipe for a Step, with what it declares of itself; the tests try each declaration."""

    name: str
    build: Callable[[System], Step]
    order: int | None = None
    positive: bool = False  # for every h
    conservative: bool = False  # keeps the totals that transfers keep
    exact: bool = False
    model: str | None = None  # the catalog model that it was published for
    parameters: dict[str, float] = field(default_factory=dict)  # its own, with their values unless the model sets them
    tables: dict[str, Any] | None = None  # of its scheme file

    @property
    def label(self) -> str:
        """What a table or a legend calls it. The `name` of a scheme file is its path."""
        own = (self.tables or {}).get("name")
        return isinstance(own, str) and own.strip() or (PurePath(self.name).stem if self.tables else self.name)

    def step(self, system: System, denominator: str | None = None) -> Step:
        """The scheme applied to `system`, with its own denominator or the one given."""

        def make() -> Step:
            if denominator is None:
                with located(self.name), building():
                    return self.build(system)
            step = self.step(system)
            if not step.denominators:
                raise InputError(f"{self.name} has no denominator to replace. Leave the denominator out.")
            phi = given_denominator(system, denominator)
            return dataclasses.replace(step, denominators=dict.fromkeys(step.denominators, phi))

        if not isinstance(denominator, str | None):
            raise InputError(_AS_TEXT)
        return system.remembered(("step", self, denominator), make)


def given_denominator(system: System, text: str) -> Expr:
    if not isinstance(text, str):
        raise InputError(_AS_TEXT)
    with located(f"denominator {quoted(text)}"):
        scope = step_scope(system, with_phi=False)
        allowed = [*system.parameters, "h", "step.h", *({"dx"} - system.scope.keys())]
        reason = "a denominator depends on h and the parameters alone."
        return parse(text, {**constants_only(scope, allowed, reason), "h": scope["h"]})


def at_stages(system: System, roots: Sequence[Expr]) -> Callable[[Sequence[Expr], Operand], list[Expr]]:
    """A function that gives `roots` at a state and a share of the step. On a large system it calls a subroutine."""
    variables = (*system.y, TIME)
    if len(system.y) > LARGE:
        call = as_subroutine(roots, variables)
        return lambda state, share: call([*state, TIME + share * H])
    return lambda state, share: substitute(roots, dict(zip(variables, (*state, TIME + share * H), strict=True)))


def next_state(system: System) -> tuple[Expr, ...]:
    return tuple(symbol(f"{name}.next") for name in system.states)


def denominator_symbols(values: Sequence[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """A symbol for each of those denominators, shared by equal ones, and what each symbol stands for."""
    distinct = list(dict.fromkeys(values))
    symbols = {value: symbol(f"step.phi{k}") if distinct[1:] else PHI for k, value in enumerate(distinct, 1)}
    return [symbols[value] for value in values], {phi: value for value, phi in symbols.items()}


def step_scope(system: System, with_phi: bool = True) -> dict[str, Any]:
    """The model's names, with h and phi; where the model has its own of those, the bare name is refused."""
    scope: dict[str, Any] = dict(system.scope)
    for name, meaning in (("h", H), ("phi", PHI))[: 1 + with_phi]:
        scope[f"step.{name}"] = meaning
        scope[name] = meaning if name not in scope else (
            f"the model has its own {quoted(name)}, so that name is ambiguous here. Write step.{name} for the "
            "scheme's; for the model's, give it a second name under the model's [let]."
        )  # fmt: skip
    if system.space:
        scope.setdefault("dx", const(system.space.width))
    if with_phi:
        following = next_state(system)
        for name, first in system.naming.blocks["state"].items():
            key, axes = f"{name}_next", system.naming.arrays.get(name, ())
            own = Family.of(key, axes, following[first : first + size_of(axes)]) if axes else following[first]
            scope[key] = own if key not in scope else f"the model has its own {quoted(key)}. Rename that."
    return scope
