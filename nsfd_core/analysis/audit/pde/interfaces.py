"""Consistency where a diffusion or drift coefficient jumps.

A Taylor expansion is not valid at such an interface. The scheme must keep the flux continuous there instead.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import mpmath

from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.pde.relation import DX, Relation
from nsfd_core.analysis.audit.pde.stencil import SchemeStencil, X
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, H, is_staircase, symbols_in, walk
from nsfd_core.expr.precise import evaluate_mp

_DIGITS = 60
_WIDTH = 1e-12  # dx relative to the domain or to |x|. It must exceed the rounding error in a jump's position.
_PLACES = (0.49, 0.2)  # the distances tried from a jump to the cell centre on its left, in cells
_LOST = 1e-3  # Rounding and the cell width cannot explain the loss of a larger fraction of the flux.
_MOST_EDGES = 20


def across_jumps(finding: Finding, stencil: SchemeStencil, relation: Relation) -> Finding:
    """Extend a `finding` of consistency for smooth solutions to any jumps in the model's coefficients."""
    jumps = (node for node in walk(stencil.fluxes) if node.op in (*CONDITIONS, "mod") or is_staircase(node))
    if all(symbols_in(node).isdisjoint({X, *stencil.partials}) for node in jumps):
        return finding
    edges = [] if _is_a_sweep(stencil) else stencil.edges(stencil.fluxes)[:_MOST_EDGES]
    for edge in edges:
        with mpmath.workdps(_DIGITS):
            shares = zip(*(_lost_shares(stencil, relation, edge, place) for place in _PLACES), strict=True)
            leaking = [name for name, lost in zip(stencil.fields, shares, strict=True) if all(x > _LOST for x in lost)]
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


def _is_a_sweep(stencil: SchemeStencil) -> bool:
    """Whether an update reads its own state's new values. What a cell gains then depends on all the cells before it."""
    later = {node: value.field for node, value in stencil.grid_values.items() if value.later}
    lines = zip(stencil.fields, stencil.lines, strict=True)
    return stencil.is_update and any(later.get(node) == name for name, line in lines for node in symbols_in(line))


def _lost_shares(stencil: SchemeStencil, relation: Relation, edge: float, place: float) -> Iterator[Any]:
    """For each state, the fraction of the flux that the scheme creates or destroys at the jump at x = `edge`.

    That is the total gain of the cells around the jump, minus what the model's fluxes bring them. The test profile of
    each state is linear on either side, with a kink that makes its flux continuous if there is diffusion.
    """
    length = mpmath.mpf(float(stencil.space.right - stencil.space.left))
    dx, fixed = _WIDTH * max(length, abs(edge)), stencil.model.bindings | {TIME: 0.0}
    fixed |= {DX: dx, H: evaluate_mp([relation.bound], fixed | {DX: dx})[0]}
    names = sorted({field for field, *_ in (*stencil.grid_values.values(), *stencil.partials.values())})
    heights = {name: 0.3 + 0.4 / (k + 2) for k, name in enumerate(names)}
    left = {name: height / length for name, height in heights.items()}

    def fluxes(side: int, slopes: dict[str, Any]) -> list[Any]:
        partials = {node: (slopes if x else heights)[field] for node, (field, _, x) in stencil.partials.items()}
        return evaluate_mp(stencil.fluxes, fixed | partials | {X: edge + side * dx})

    before, flat, sloped = fluxes(-1, left), fluxes(1, dict.fromkeys(names, 0.0)), fluxes(1, left)
    right = dict(left)
    for name, wanted, low, high in zip(stencil.fields, before, flat, sloped, strict=True):
        right[name] *= 1 if high == low else (wanted - low) / (high - low)

    def point(cell: int) -> dict[Expr, Any]:
        values = {X: edge + (cell - place) * dx}
        for node, (name, shift, _) in stencil.grid_values.items():
            distance = (cell + shift - place) * dx
            values[node] = heights[name] + distance * (right if distance > 0 else left)[name]
        return fixed | values

    rates = [
        (line - stencil.value(name)) / H if stencil.is_update else line
        for name, line in zip(stencil.fields, stencil.lines, strict=True)
    ]
    reach = 1 + max(abs(value.shift) for value in stencil.grid_values.values())
    gains = zip(*(evaluate_mp(rates, point(cell)) for cell in range(-reach, reach + 2)), strict=True)
    for gain, a, b, scale in zip(gains, before, fluxes(1, right), sloped, strict=True):
        yield abs(dx * sum(gain) - (b - a)) / (abs(a) + abs(scale) or mpmath.inf)
