"""The autonomous model that the analysis studies in place of one with events or time-dependent rates."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nsfd_core.errors import listing
from nsfd_core.expr.calculus import derivative, jacobian
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, symbols_in, walk
from nsfd_core.model.flows import Flow
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


def with_system(model: Model, system: System, y0: Iterable[float] | None = None) -> Model:
    """A copy of `model` with other equations in the same states, and optionally other initial values."""
    changed = copy.copy(model)
    changed.system = system
    if y0 is not None:
        changed.y0, changed.starts = tuple(y0), {}
    return changed


class Autonomous(NamedTuple):
    """`note` names the simplified model, as in "the model without its events". It is None if nothing was changed."""

    model: Model
    note: str | None


def as_autonomous(model: Model, t0: float = 0.0) -> Autonomous:
    """`model` without events or time dependence.

    A sine or cosine of time is replaced by its mean if the equations are linear in it. Any other function of time is
    frozen at `t0`.
    """
    system = model.system
    if system.autonomous and not system.events:
        return Autonomous(model, None)
    waves = system.cached("waves", lambda: _waves(system))
    oscillating = tuple(w for w, frequency in zip(waves, model.values_of(waves.values()), strict=True) if frequency)
    frozen, note = system.cached(("steady", oscillating, t0), lambda: _frozen(system, oscillating, t0))
    return Autonomous(with_system(model, frozen), note)


def _waves(system: System) -> dict[Expr, Expr]:
    """Each sine or cosine of time with its angular frequency; empty unless the equations are linear in all of them."""
    found = {n: derivative(n.args[0], TIME) for n in system.of_time_alone(system.rhs) if n.op in ("sin", "cos")}
    found = {wave: frequency for wave, frequency in found.items() if TIME not in symbols_in(frequency)}
    derivatives = [entry for row in jacobian(system.rhs, list(found)) for entry in row.values()]
    conditions = [node for node in walk(system.rhs) if node.op in CONDITIONS]
    return found if found.keys().isdisjoint(walk(derivatives + conditions)) else {}


def _frozen(system: System, waves: Sequence[Expr], t0: float) -> tuple[System, str]:
    means = dict.fromkeys(waves, 0.0)
    done = [f"with {listing(map(repr, waves), 4)} replaced by its mean over time, 0"] if waves else []
    if TIME in symbols_in(*fold_constants(system.rhs, means)):
        done.append(f"with its rates held as they are at t = {t0:g}")
    if system.events:
        done.append("without its events")

    def freeze(roots: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(fold_constants(roots, means | {TIME: t0}))

    flows = system.written_flows
    if flows is not None:
        rates = freeze(flow.rate for flow in flows)
        flows = tuple(Flow(f.sources, f.targets, rate) for f, rate in zip(flows, rates, strict=True))
    frozen = dataclasses.replace(
        system,
        transport=(),
        rhs=freeze(system.rhs),
        written_flows=flows,
        lets={name: body for name, body in system.lets.items() if TIME not in symbols_in(body)},
        events=(),
        new_infections=system.new_infections and freeze(system.new_infections),
    )
    return frozen, "the model " + " and ".join(done)
