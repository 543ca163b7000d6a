"""Builds a `Scheme` for one catalog model from formulas that are written as the scheme's paper prints them."""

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

State = SimpleNamespace  # The states by name, as in y.S.
Parameters = SimpleNamespace  # Every name of the model, including those under [let], as in p.mu.
Denominator = Callable[[Parameters, Expr], Expr]
Update = Callable[[State, Parameters, Expr], Sequence[Expr]]
Differences = Callable[[State, State, Parameters], Sequence[Expr]]


def explicit(name: str, model: str, formula: Update, denominator: Denominator | None, **declared: Any) -> Scheme:
    """A scheme whose `formula(y, p, phi)` gives the next state. If `denominator` is None, phi is h."""

    def build(system: System) -> Step:
        y, p = _namespaces(system, model)
        if denominator is None:
            return Step(tuple(formula(y, p, H)), {})
        return Step(tuple(formula(y, p, PHI)), {PHI: denominator(p, H)})

    return Scheme(name, build, model=model, **declared)


def implicit(name: str, model: str, formula: Differences, denominator: Denominator, **declared: Any) -> Scheme:
    """A scheme whose `formula(y, y_next, p)` gives the right-hand side of (X_next - X)/phi for each state X."""

    def build(system: System) -> Step:
        y, p = _namespaces(system, model)
        following = State(**dict(zip(system.states, next_state(system), strict=True)))
        return from_differences(system, formula(y, following, p), [denominator(p, H)] * len(system.y))

    return Scheme(name, build, model=model, **declared)


def _namespaces(system: System, model: str) -> tuple[State, Parameters]:
    """The states and parameters of the catalog `model` by name. A system with other equations is refused."""
    paper = load_model(model).system
    expand = Expander()
    if system.states != paper.states or any(expand(a) != expand(b) for a, b in zip(system.rhs, paper.rhs, strict=True)):
        raise InputError(
            f'the scheme is written for the equations of the catalog model "{model}", and this model has others. '
            f'Use it on "{model}" with your own values, or use "nsfd", which takes any model.'
        )
    return State(**dict(zip(paper.states, paper.y, strict=True))), Parameters(**paper.scope)
