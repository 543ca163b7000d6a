"""`Scheme`, a recipe for a time step, and `Step`, the formulas that the recipe gives for one model."""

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
    const,
    gc_paused,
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
from nsfd_core.expr.signs import per_capita
from nsfd_core.expr.strata import Family
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.keys import size_of
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import LARGE

LARGEST_PHI = 1e200  # A cap against overflow. A step with this phi equals its limit for large phi, to rounding.
_AS_TEXT = 'the denominator is an expression in h, as text, such as "h*exprel(mu*h)".'
TUNED = symbol("step.q")  # The number that `Step.tuning` computes before a run: q in a pesn scheme.


class LazyMessage:
    """A message that is formatted only when it is read. A grid has thousands of checks, and at most one is reported."""

    def __init__(self, write: Callable[[], str]) -> None:
        self.write = write

    def __str__(self) -> str:
        return self.write()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.write(),)


@dataclass(frozen=True, eq=False)
class Check:
    """A condition on one step, and the error or warning to show if it holds."""

    condition: Expr
    message: str | LazyMessage


def first_that_applies(checks: Sequence[Check], first: int = 1, otherwise: Expr = ZERO) -> Expr:
    """An expression for the number of the first check that holds, counting from `first`, or else `otherwise`."""
    for number, check in reversed(list(enumerate(checks, first))):
        otherwise = where(check.condition, number, otherwise)
    return otherwise


@dataclass(frozen=True, eq=False)
class Step:
    """The formulas of one time step, in terms of t, h, the state, the parameters and the denominators' symbols.

    Attributes:
        updates: The next state, or None if `differences` are nonlinear in it and must be solved by iteration.
        denominators: The formula for each denominator's symbol. A formula may use the symbols before it.
        differences: The right-hand sides of (X_next - X)/phi, in the symbols of `next_state`, if there are such.
        embedded: A next state of one order lower, from which the error can be estimated.
        errors: Conditions under which a run stops.
        warnings: Conditions under which a run warns.
        tuning: Computes the value of TUNED before a run, from the model's system and a table whose rows hold the
            parameters followed by the initial values.
        caveat: A warning for every run that has no other warning.
        phi: The symbol of each state's denominator, if the states can have different ones.
        moved: Amounts to record for later steps, which pass them on after a delay.
        reads_past: Whether the formulas use earlier steps.
    """

    updates: tuple[Expr, ...] | None
    denominators: dict[Expr, Expr] = field(default_factory=lambda: {PHI: H})
    differences: tuple[Expr, ...] | None = None
    embedded: tuple[Expr, ...] | None = None
    errors: tuple[Check, ...] = ()
    warnings: tuple[Check, ...] = ()
    tuning: Callable[[System, Array], Array] | None = None
    caveat: str | None = None
    phi: tuple[Expr, ...] | None = None
    moved: tuple[Expr, ...] = ()
    reads_past: bool = False

    @property
    def past(self) -> list[Expr]:
        """The subexpressions that read earlier steps or the initial time, which only a run with delays can evaluate."""
        if not self.reads_past:
            return []
        checks = [check.condition for check in (*self.errors, *self.warnings)]
        roots = self.in_h([*(self.updates or self.differences or ()), *self.denominators, *checks, *self.moved])
        return [node for node in walk(roots) if node.op in ("past", "past_mean") or node is START]

    def in_h(self, roots: Iterable[Expr], bounded: bool = True) -> list[Expr]:
        """`roots` with each denominator's symbol replaced by its formula.

        With `bounded`, the formulas are protected against overflow and rounding, which a run needs and a proof does
        not.
        """
        written: dict[Expr, Expr] = {}
        for phi, value in self.denominators.items():
            (value,) = substitute([value], written)
            written[phi] = _bounded(value) if bounded else value
        return substitute(roots, written)


def _bounded(phi: Expr) -> Expr:
    """Cap `phi` so that it is finite. Also keep h exprel(-a h) from rounding above its limit 1/a, or 1 - a phi < 0."""
    if phi is H:
        return phi
    if phi.op == "mul" and phi.args[0] is H and phi.args[1].op == "exprel":
        factor = per_capita(phi.args[1].args[0], H)
        if factor is not None and factor.op == "neg" and H not in symbols_in(factor):
            return minimum(phi, where(-factor > 0, 1 / -factor, LARGEST_PHI))
    return minimum(phi, LARGEST_PHI)


@dataclass(frozen=True, eq=False)
class Scheme:
    """A recipe for a `Step`, and the properties that it claims. The tests verify each claim of a built-in scheme.

    Attributes:
        name: The method's name, or the path of its scheme file.
        build: Gives the step for a system.
        order: The order of accuracy, if it is known.
        positive: Whether no state goes negative, for every h.
        conservative: Whether it preserves the totals that transfers between states conserve.
        exact: Whether it solves its model without error.
        model: The catalog model for which it was published, if it takes no other.
        parameters: The parameters of a scheme file, with their default values.
        tables: The contents of its scheme file.
    """

    name: str
    build: Callable[[System], Step]
    order: int | None = None
    positive: bool = False
    conservative: bool = False
    exact: bool = False
    model: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Any] | None = None

    @property
    def label(self) -> str:
        """The name to show in a table or a legend: for a scheme file, its `name` key or else the file's stem."""
        title = (self.tables or {}).get("name")
        return isinstance(title, str) and title.strip() or (PurePath(self.name).stem if self.tables else self.name)

    def step(self, system: System, denominator: str | None = None) -> Step:
        """The step for `system`. The expression `denominator`, if given, replaces each of its denominators."""

        def make() -> Step:
            if denominator is None:
                with located(self.name), gc_paused():
                    return self.build(system)
            step = self.step(system)
            if not step.denominators:
                raise InputError(f"{self.name} has no denominator to replace. Leave the denominator out.")
            phi = given_denominator(system, denominator)
            return dataclasses.replace(step, denominators=dict.fromkeys(step.denominators, phi))

        if not isinstance(denominator, str | None):
            raise InputError(_AS_TEXT)
        return system.cached(("step", self, denominator), make)


def given_denominator(system: System, text: str) -> Expr:
    """Parse a user's denominator, which may use only h, dx and the parameters."""
    if not isinstance(text, str):
        raise InputError(_AS_TEXT)
    with located(f"denominator {quoted(text)}"):
        scope = step_scope(system, with_phi=False)
        allowed = [*system.parameters, "h", "step.h", *({"dx"} - system.scope.keys())]
        reason = "a denominator depends on h and the parameters alone."
        return parse(text, {**constants_only(scope, allowed, reason), "h": scope["h"]})


def at_stages(system: System, roots: Sequence[Expr]) -> Callable[[Sequence[Expr], Operand], list[Expr]]:
    """A function of a state and a fraction c that evaluates `roots` at that state and the time t + c h.

    On a large system it calls a subroutine, so that the stages share one copy of the formulas.
    """
    variables = (*system.y, TIME)
    if len(system.y) > LARGE:
        call = as_subroutine(roots, variables)
        return lambda state, c: call([*state, TIME + c * H])
    return lambda state, c: substitute(roots, dict(zip(variables, (*state, TIME + c * H), strict=True)))


def next_state(system: System) -> tuple[Expr, ...]:
    """A symbol for each state's value at the end of a step."""
    return tuple(symbol(f"{name}.next") for name in system.states)


def denominator_symbols(values: Sequence[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """A symbol for each denominator in `values`, shared between equal ones, and the formula of each symbol."""
    distinct = list(dict.fromkeys(values))
    symbols = {value: symbol(f"step.phi{k}") if distinct[1:] else PHI for k, value in enumerate(distinct, 1)}
    return [symbols[value] for value in values], {phi: value for value, phi in symbols.items()}


def step_scope(system: System, with_phi: bool = True) -> dict[str, Any]:
    """The names that a scheme may use: the model's, h and dx, and `with_phi` also phi and X_next for each state X.

    If the model defines one of these names too, the name maps to the text of an error, which using it raises.
    """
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
            value = Family.of(key, axes, following[first : first + size_of(axes)]) if axes else following[first]
            scope[key] = value if key not in scope else f"the model has its own {quoted(key)}. Rename that."
    return scope
