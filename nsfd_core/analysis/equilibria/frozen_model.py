"""A model with something held fixed: its parameters, some states, or the time."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nsfd_core.errors import listing
from nsfd_core.expr.calculus import derivative, jacobian
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, symbols_in, walk
from nsfd_core.expr.settling import put_in
from nsfd_core.model.flows import Flow
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


def with_system(model: Model, system: System, y0: Iterable[float] | None = None) -> Model:
    """`model`'s values on other equations in the same states."""
    changed = copy.copy(model)
    changed.system = system
    if y0 is not None:
        changed.y0, changed.starts = tuple(y0), {}
    return changed


class Steady(NamedTuple):
    model: Model
    note: str | None  # what was done, as the end of a sentence; None if the model was steady already


def steady(model: Model, t0: float = 0.0) -> Steady:
    """The model without events or time: averaged over its seasons where that is exact, else as it is at `t0`."""
    system = model.system
    if system.autonomous and not system.events:
        return Steady(model, None)
    waves = system.remembered("waves", lambda: _waves(system))
    turning = tuple(w for w, speed in zip(waves, model.values_of(waves.values()), strict=True) if speed)
    held, note = system.remembered(("steady", turning, t0), lambda: _hold(system, turning, t0))
    return Steady(with_system(model, held), note)


def _waves(system: System) -> dict[Expr, Expr]:
    """Each sine or cosine of time with its frequency, if the equations are linear in them all."""
    found = {n: derivative(n.args[0], TIME) for n in system.of_time_alone(system.rhs) if n.op in ("sin", "cos")}
    found = {wave: speed for wave, speed in found.items() if TIME not in symbols_in(speed)}
    slopes = [slope for row in jacobian(system.rhs, list(found)) for slope in row.values()]
    conditions = [node for node in walk(system.rhs) if node.op in CONDITIONS]
    return found if found.keys().isdisjoint(walk(slopes + conditions)) else {}


def _hold(system: System, waves: Sequence[Expr], t0: float) -> tuple[System, str]:
    means = dict.fromkeys(waves, 0.0)
    done = [f"with {listing(map(repr, waves), 4)} replaced by its mean over time, 0"] if waves else []
    if TIME in symbols_in(*put_in(system.rhs, means)):
        done.append(f"with its rates held as they are at t = {t0:g}")
    if system.events:
        done.append("without its events")

    def hold(roots: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(put_in(roots, means | {TIME: t0}))

    flows = system.written_flows
    if flows is not None:
        rates = hold(flow.rate for flow in flows)
        flows = tuple(Flow(f.sources, f.targets, rate) for f, rate in zip(flows, rates, strict=True))
    held = dataclasses.replace(
        system,
        transport=(),
        rhs=hold(system.rhs),
        written_flows=flows,
        lets={name: body for name, body in system.lets.items() if TIME not in symbols_in(body)},
        events=(),
        new_infections=system.new_infections and hold(system.new_infections),
    )
    return held, "the model " + " and ".join(done)
