"""The equilibria that a model's states allow, on the level set of its start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.balance import Balance, Point
from nsfd_core.analysis.equilibria.frozen_model import counters, steady
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.analysis.equilibria.search import distinct, search
from nsfd_core.analysis.equilibria.stability import Stability, stability
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import COMPARISONS, Expr, building, is_stair, symbols_in, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.settling import put_in
from nsfd_core.model.model import Model
from nsfd_core.model.terms import Expander

_MOST_EXACT = 30  # states; elimination hardly ever ends within its limit beyond that


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: tuple[float, ...]
    dimension: int  # 0 if isolated, else this is one point of a continuum
    stability: Stability  # in the steady model
    constant: bool  # at rest in the model itself too, at all times and through its events


@dataclass(frozen=True, eq=False)
class Equilibria:
    points: list[Equilibrium]
    complete: bool  # shown by exact algebra; else they were searched for
    notes: list[str]


class Found(NamedTuple):
    points: list[Point]
    complete: bool
    finished: bool  # whether a search tried all that it planned to


def usual_sizes(model: Model) -> dict[Expr, float]:
    """Of each signed state."""
    system = model.system
    largest = max((abs(model.y0[i]) for i in system.signed), default=0)
    return {
        system.y[i]: max(abs(model.y0[i]), 1e-3 * largest) if model.y0[i] else largest or 1.0 for i in system.signed
    }


def zeros(model: Model, equations: list[Expr], balance: Balance, exact: float, share: float) -> Found:
    """Those of a steady model's `equations`, of which `balance` is made.

    Algebra may do the share `exact` of its usual work, and then a search `share` of its own.
    """
    system, found, finished = model.system, None, True
    if exact and len(system.y) <= _MOST_EXACT:
        from nsfd_core.analysis.equilibria.elimination import all_solutions

        found = all_solutions(equations, system.y, model.y0, system.signed, exact)
    complete = found is not None
    if found is None:
        uninfected = ~np.isin(np.arange(len(system.y)), system.infected)
        found, finished = search(balance, model.y0, [uninfected, uninfected & np.greater(model.y0, 0)], share)
    holding = [point for point in found if balance.holds(point.state)]
    return Found(distinct(holding, balance, model.y0), complete, finished)


@building()
def equilibria(model: Model, exact: bool = True, share: float = 1.0) -> Equilibria:
    """Those of the steady model: all of them if `exact` algebra is within its limit, else what a search finds.

    `share` scales the work that either may do.
    """
    held, how = steady(model)
    system, levels = held.system, Levels.of(held)
    equations = levels.equations(system.y)
    balance = Balance(equations, system.y, usual_sizes(held))
    notes = [f"The model depends on time. These are the equilibria of {how}."] if how else []
    found, complete, finished = zeros(held, equations, balance, exact * share, share)
    notes += [] if finished else ["The search was cut short by its limit on work."]

    if not np.isfinite(balance(np.zeros(len(system.y)))).all() and not any(levels.values):
        notes.append("A rate is undefined where every state is empty, so that point is not counted.")
    if tallies := listing(system.states[i] for i in counters(system)):
        notes.append(
            f"No rate depends on {tallies}, which must stand still at an equilibrium too. "
            "Remove a state that only counts, to see where the others come to rest."
        )
    if model.system.overdrafts:
        notes.append(
            "The equations are taken as written. A run caps a flow that outlasts its source, and may rest there."
        )
    comparisons = [node for node in walk(system.rhs) if node.op in (*COMPARISONS, "mod") or is_stair(node)]
    if thresholds := listing(quoted(c) for c in comparisons if not symbols_in(c).isdisjoint(system.y)):
        notes.append(
            f"A run may also rest where {thresholds} changes, if the rates push it back from both sides. "
            "Such a point is not listed."
        )
    points = []
    for state, dimension in found:
        verdict = stability(held, state.tolist(), levels)
        if dimension and verdict.stable is not False:
            reason = "a disturbance along the continuum does not die out, and linearisation does not decide more"
            verdict = Stability(None, reason, verdict.eigenvalues)
        constant = not how or _always_at_rest(model, state, balance(state)[0])
        points.append(Equilibrium(tuple(state.tolist()), dimension, verdict, constant))
    return Equilibria(points, complete, notes)


def _always_at_rest(model: Model, state: Array, gains: Array) -> bool:
    """Whether the coefficient of each function of time is 0 there, and no event moves it."""
    system = model.system
    moves = [(change - system.y[i], abs(state[i])) for event in system.events for i, change in event.changes.items()]
    roots, sizes = zip(*zip(system.rhs, gains, strict=False), *moves, strict=True)
    changing = {system.p[k] for k in system.settable}
    values = {name: x for name, x in model.bindings.items() if name not in changing} | dict(
        zip(system.y, state.tolist(), strict=True)
    )
    expanded = map(Expander(), put_in(roots, values))
    return all(abs(c) <= 1e-10 * size for terms, size in zip(expanded, sizes, strict=True) for c in terms.values())
