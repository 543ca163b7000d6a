"""Where a diffusion or a drift jumps, Taylor's expansion says nothing. The flux must be continuous there instead."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import mpmath

from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.pde.relation import DX, Relation
from nsfd_core.analysis.audit.pde.stencil import Stencil, X
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, H, is_stair, symbols_in, walk
from nsfd_core.expr.precise import evaluate_mp

_DIGITS = 60
_WIDTH = 1e-12  # of a cell, as a share of the range or of |x|: it must exceed the rounding error in a jump's position
_PLACES = (0.49, 0.2)  # of the jump, in cells from the centre before it
_LOST = 1e-3  # a share of the flux that is no error of rounding or of the cells' width
_MOST_EDGES = 20


def across_jumps(finding: Finding, stencil: Stencil, relation: Relation) -> Finding:
    """A `finding` of consistency where the solution is smooth, once the jumps in the fluxes are counted too."""
    jumps = (node for node in walk(stencil.fluxes) if node.op in (*CONDITIONS, "mod") or is_stair(node))
    if all(symbols_in(node).isdisjoint({X, *stencil.jets}) for node in jumps):
        return finding
    edges = [] if _is_a_sweep(stencil) else stencil.edges(stencil.fluxes)[:_MOST_EDGES]
    for edge in edges:
        with mpmath.workdps(_DIGITS):
            shares = zip(*(_lost_shares(stencil, relation, edge, place) for place in _PLACES), strict=True)
            leaking = [name for name, own in zip(stencil.fields, shares, strict=True) if all(x > _LOST for x in own)]
        if leaking:
            summary = (
                f"At x = {edge:.6g}, where the model's diffusion or drift jumps, the scheme creates or destroys "
                f"{leaking[0]} at a rate that does not shrink with dx. Write the scheme as a difference of fluxes, "
                "such as (F[x] - F[x - 1])/dx."
            )
            return Finding("fails", summary, details={"order": 0.0, "exact": False, "x": edge})
    tried = "The scheme kept the flux continuous at each jump that was tried" if edges else "The jumps were not judged"
    summary = f"{finding.summary} That holds between the jumps in the model's diffusion or drift. {tried}."
    return dataclasses.replace(finding, status="no-counterexample", summary=summary, assumptions=())


def _is_a_sweep(stencil: Stencil) -> bool:
    """Whether an update reads its own state's new values. What a cell gains then depends on all the cells before it."""
    later = {node: sample.field for node, sample in stencil.samples.items() if sample.later}
    lines = zip(stencil.fields, stencil.lines, strict=True)
    return stencil.is_update and any(later.get(node) == name for name, line in lines for node in symbols_in(line))


def _lost_shares(stencil: Stencil, relation: Relation, edge: float, place: float) -> Iterator[Any]:
    """For each state, what the cells around the edge gain in all, less what the model's fluxes bring them.

    Each state is linear on either side, with a kink that makes its flux continuous if there is diffusion.
    """
    length = mpmath.mpf(float(stencil.space.right - stencil.space.left))
    dx, fixed = _WIDTH * max(length, abs(edge)), stencil.model.bindings | {TIME: 0.0}
    fixed |= {DX: dx, H: evaluate_mp([relation.bound], fixed | {DX: dx})[0]}
    names = sorted({own.field for own in stencil.samples.values()} | {own.field for own in stencil.jets.values()})
    levels = {name: 0.3 + 0.4 / (k + 2) for k, name in enumerate(names)}
    left = {name: level / length for name, level in levels.items()}

    def fluxes(side: int, slopes: dict[str, Any]) -> list[Any]:
        jets = {node: (slopes if jet.x else levels)[jet.field] for node, jet in stencil.jets.items()}
        return evaluate_mp(stencil.fluxes, fixed | jets | {X: edge + side * dx})

    before, flat, sloped = fluxes(-1, left), fluxes(1, dict.fromkeys(names, 0.0)), fluxes(1, left)
    right = dict(left)
    for name, wanted, low, high in zip(stencil.fields, before, flat, sloped, strict=True):
        right[name] *= 1 if high == low else (wanted - low) / (high - low)

    def point(cell: int) -> dict[Expr, Any]:
        values = {X: edge + (cell - place) * dx}
        for node, (name, shift, _) in stencil.samples.items():
            distance = (cell + shift - place) * dx
            values[node] = levels[name] + distance * (right if distance > 0 else left)[name]
        return fixed | values

    rates = [
        (line - stencil.sample(name)) / H if stencil.is_update else line
        for name, line in zip(stencil.fields, stencil.lines, strict=True)
    ]
    reach = 1 + max(abs(own.shift) for own in stencil.samples.values())
    gains = zip(*(evaluate_mp(rates, point(cell)) for cell in range(-reach, reach + 2)), strict=True)
    for own, a, b, scale in zip(gains, before, fluxes(1, right), sloped, strict=True):
        yield abs(dx * sum(own) - (b - a)) / (abs(a) + abs(scale) or mpmath.inf)
