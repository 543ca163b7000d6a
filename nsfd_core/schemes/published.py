"""The frame that lets a scheme published for one model read as its paper prints it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import PHI, Expr, H
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.files import load_model
from nsfd_core.model.system import System
from nsfd_core.schemes.differences import from_differences
from nsfd_core.schemes.step import Scheme, Step, next_state

State = SimpleNamespace  # the states by name: y.S
Parameters = SimpleNamespace  # all the model's names, those under [let] too: p.mu
Denominator = Callable[[Parameters, Expr], Expr]


def explicit(
    name: str,
    model: str,
    formula: Callable[[State, Parameters, Expr], Sequence[Expr]],
    denominator: Denominator | None,
    **declared: Any,
) -> Scheme:
    """A scheme whose `formula(y, p, phi)` gives the next state; with no denominator, it is given h."""

    def build(system: System) -> Step:
        y, p = _named(system, model)
        if denominator is None:
            return Step(tuple(formula(y, p, H)), {})
        return Step(tuple(formula(y, p, PHI)), {PHI: denominator(p, H)})

    return Scheme(name, build, model=model, **declared)


def implicit(
    name: str,
    model: str,
    formula: Callable[[State, State, Parameters], Sequence[Expr]],
    denominator: Denominator,
    **declared: Any,
) -> Scheme:
    """A scheme whose `formula(y, next y, p)` gives each (X_next - X)/phi."""

    def build(system: System) -> Step:
        y, p = _named(system, model)
        following = State(**dict(zip(system.states, next_state(system), strict=True)))
        return from_differences(system, formula(y, following, p), [denominator(p, H)] * len(system.y))

    return Scheme(name, build, model=model, **declared)


def _named(system: System, model: str) -> tuple[State, Parameters]:
    own = load_model(model).system
    expand = Expander()
    if system.states != own.states or any(expand(a) != expand(b) for a, b in zip(system.rhs, own.rhs, strict=True)):
        raise InputError(
            f'the scheme is written for the equations of the catalog model "{model}", and this model has others. '
            f'Use it on "{model}" with your own values, or use "nsfd", which takes any model.'
        )
    return State(**dict(zip(own.states, own.y, strict=True))), Parameters(**own.scope)
