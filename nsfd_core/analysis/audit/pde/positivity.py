"""Whether a scheme keeps its states at 0 or more on every grid, with the step that a relation gives for that grid."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import mpmath
import numpy as np

from nsfd_core.analysis.audit import positivity as on_one_grid
from nsfd_core.analysis.audit.counterexamples import DIGITS
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding, Witness, replay, state_text
from nsfd_core.analysis.audit.model_equilibria import variants
from nsfd_core.analysis.audit.pde.relation import DX, Relation, as_assumed
from nsfd_core.analysis.audit.pde.stencil import Stencil, X
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.compare.refinement import check_regridding
from nsfd_core.analysis.proof.proofs import prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import (
    CONDITIONS,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    const,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.graphs import has_cycle
from nsfd_core.model.spatial.regridding import on_cells
from nsfd_core.schemes.neighbours import ghost

_FINER, _MOST_STATES = (4, 16), 2000  # the last grid that is tried is the finest with at most so many states


def positivity(stencil: Stencil | None, relation: Relation, space: Space) -> Finding:
    if not space.unsigned.any():
        return on_one_grid.all_signed()
    if stencil and (finding := _proved(stencil, relation, space)):
        return finding
    tried, own = [], None
    for grid in _grids(space):
        cells = len(grid.model.system.space.cells)  # type: ignore[union-attr]
        for step in _at_several_values(grid, space):
            if (h := largest_step(step, relation)) is None:
                continue
            tried.append(f"{cells:,}")
            if finding := _from_a_spike(step, h, space):
                values = state_text(step.model.system.parameters, step.model.p)
                summary = f"On {cells:,} cells, {finding.summary}"
                summary += f" The parameters there are {values}." * bool(space.free)
                summary += f" Before the replay, set cells = {cells} under [space]." * (grid is not space.step)
                return dataclasses.replace(finding, summary=summary)
            if step is space.step:
                given = [*space.region.given, *substitute(relation.facts, {DX: _width(step)})]
                region = dataclasses.replace(space.region, free=(), tied={}, steered=(), given=given)
                own = on_one_grid.positivity(step, dataclasses.replace(region, h=(h * relation.exact, h)))
                if own.status == "fails":
                    return own
    if not tried:
        return Finding(
            "not-applicable", "Neither the model's grid nor a finer one that was tried meets the assumptions."
        )
    grids = listing(dict.fromkeys(tried))
    summary = f"No step was found that makes a state negative, with {relation} on {grids} cells."
    if own and own.status == "proved":
        summary += f" Positivity is proved on the model's grid{' at its parameter values' * bool(space.free)}."
    return Finding("no-counterexample", summary)


def _width(step: StepMap) -> Expr:
    assert step.model.system.space
    return const(step.model.system.space.width)


def largest_step(step: StepMap, relation: Relation) -> float | None:
    """On that step's grid, and a little less where the bound itself is ruled out or rounds up."""
    bound, *facts = substitute([relation.bound, *relation.facts], {DX: _width(step)})
    (h,) = step.model.values_of([bound])
    for own in (float(h), *([] if relation.exact else [float(h) * (1 - 1e-9)])):
        if 0 < own < np.inf and all(evaluate(facts, step.model.bindings | {H: own})):
            return own
    return None


def _grids(space: Space) -> Iterator[StepMap]:
    """The step on the model's grid, and on finer ones unless an assumption names the states of that grid."""
    step, model = space.step, space.model
    yield step
    assert model.system.space
    if not symbols_in(*space.region.given).isdisjoint(step.y):
        return
    most = _MOST_STATES // len(model.y0)
    for factor in sorted({min(factor, most) for factor in (*_FINER, most)} - {0, 1}):
        try:
            check_regridding(model, step.scheme)
            finer = on_cells(model, factor * len(model.system.space.cells), split=True)
            found = StepMap(finer, step.scheme, denominator=step.denominator)
        except InputError:  # it counts cells, or the method does not take so many states
            return
        yield found


def _at_several_values(step: StepMap, space: Space) -> Iterator[StepMap]:
    """At the model's own parameter values, and on its own grid at others too if they are free."""
    yield step
    if step is space.step:
        yield from (variant.step for variant in variants(space))


def _from_a_spike(step: StepMap, h: float, space: Space) -> Finding | None:
    """A step that is too long shows first beside a cell that is full among empty ones, or empty among full ones."""
    model, cells = step.model, len(step.model.system.space.cells)  # type: ignore[union-attr]
    given = [fact for fact in space.region.given if fact not in space.region.steered]
    region = Space(step, dataclasses.replace(space.region, free=(), tied={}, steered=(), given=given))
    for cell in (cells // 2, 0, cells - 1):
        spike = (np.arange(len(model.y0)) % cells == cell) * 1.0
        for state in (spike, 1 - spike):
            after = np.where(region.unsigned, step(state, h), 0)
            i, point = int(np.nan_to_num(after).argmin()), step.point(state.tolist(), h)
            if after[i] < -1e-9 and region.admits(point):
                with mpmath.workdps(DIGITS):
                    value = float(step.precise(state.tolist(), h)[i])
                if value < 0:
                    inside, outside = (1, 0) if state is spike else (0, 1)
                    summary = (
                        f"{model.states[i]} becomes {value:.6g} in one step of h = {h:.6g}, when the states are "
                        f"{inside} in cell {cell + 1} and {outside} in every other cell."
                    )
                    return Finding(
                        "fails", summary, (), _witness(step, point, cell), {"state": model.states[i], "value": value}
                    )
    return None


def _witness(step: StepMap, point: dict[Expr, float], cell: int) -> Witness:
    """Its replay sets each state as a whole, and then the one cell."""
    witness, system = Witness.at(step, point), step.model.system
    cells = len(system.space.cells)  # type: ignore[union-attr]
    values = dict.fromkeys(system.naming.blocks["state"], witness.state[system.states[cell - 1]])
    values |= {name: witness.state[name] for name in system.states[cell::cells]}
    words = ["--method", step.scheme.name, "--h", repr(witness.h)]
    words += [] if step.denominator is None else [f"--denominator={step.denominator}"]
    return dataclasses.replace(witness, replay=replay(step.model, words, witness.h, values | witness.parameters))


def _proved(stencil: Stencil, relation: Relation, space: Space) -> Finding | None:
    """For every grid, or else for the model's and each finer one."""
    claims = None if stencil.single_cells else _claims(stencil)
    if claims is None:
        return None
    region, own = space.region, space.model.bindings
    facts = [*relation.facts, *(fact for fact in region.given if symbols_in(fact) <= {H, *own})]
    assumed = [*facts, *(call("eq", *pair) for pair in region.tied.items())]
    assumed += (bounds := stencil.in_every_cell(region.given))
    for shift in sorted({sample.shift for sample in stencil.samples.values()}):
        facts += substitute(bounds, {stencil.jet(field): stencil.sample(field, shift) for field in stencil.fields})
    if X in symbols_in(*claims):
        facts += [X >= const(stencil.space.left) + DX / 2, X <= const(stencil.space.right) - DX / 2]
    tied = {H: substitute([relation.bound], region.tied)[0]} if relation.exact else {}
    if relation.equality:  # such as a denominator, which is simpler to replace whole than through its h
        sides = sorted(substitute(relation.equality.args, region.tied), key=lambda side: H not in symbols_in(side))
        tied |= {sides[0]: sides[1]} if H not in symbols_in(sides[1]) else {}
    width = const(stencil.space.width)
    for narrow in ([], [DX <= width]):
        wanted, given = (substitute(roots, tied | dict(region.tied)) for roots in (claims, [*facts, *narrow]))
        # The prover cannot use the sign of a sine's square, which many a denominator in space is.
        squares = [n for n in walk(wanted) if n.op == "pow" and n.args[0].op == "sin" and n.args[1] is const(2)]
        stand_ins = {node: symbol(f"square.{k}") for k, node in enumerate(squares) if DX in symbols_in(node)}
        wanted, given = substitute(wanted, stand_ins), substitute(given, stand_ins)
        names = symbols_in(*wanted, *given)
        real = {name for name in names if type(name.value) is not str} | {TIME} | {p for p in space.free if own[p] < 0}
        at_least_0 = (names - {H, DX, *own, *stand_ins.values()} | {p for p in space.free if own[p] == 0}) - real
        if proof := prove(wanted, values=space.fixed, nonnegative=at_least_0, real=real, given=given, unlisted=names):
            grids = f"on any grid with dx <= {to_text(width)}, the model's cell width" if narrow else "on any grid"
            grids += " that meets the assumptions" * any(H not in symbols_in(fact) for fact in relation.facts)
            stated = ["every state is 0 or more unless it is signed", *map(as_assumed, assumed)]
            stated += [*(f"{node} > 0" for node in stand_ins), *proof.conditions[len(given) :]]
            stated += [GIVEN_VALUES] * bool(own and not space.free)
            return Finding("proved", f"With {relation}, no step makes a state negative, {grids}.", tuple(stated))
    return None


def _claims(stencil: Stencil) -> list[Expr] | None:
    """Enough for positivity, state after state, given that the next values of the earlier ones are 0 or more.

    An update must be 0 or more. A difference must be linear in its state's next values, and give an M-matrix by rows
    with a right side that is 0 or more.
    """
    claims, needs = [], dict[str, set[str]]()
    for k, field in enumerate(stencil.fields):
        for line, phi in _in_each_place(stencil, k):
            later = [node for node in symbols_in(line) if node in stencil.samples and stencil.samples[node].later]
            needs.setdefault(field, set()).update({stencil.samples[node].field for node in later} - {field})
            unknowns = sorted((node for node in later if stencil.samples[node].field == field), key=str)
            if field in stencil.signed:
                continue
            if stencil.is_update:  # the lines are in the order of their use, and so are the cells
                claims.append(line >= 0)
                continue
            (slopes,) = jacobian([line], unknowns)
            conditions = [node for node in walk([line]) if node.op in CONDITIONS]
            if not symbols_in(*slopes.values(), *conditions).isdisjoint(unknowns):
                return None
            right = stencil.sample(field) + phi * substitute([line], dict.fromkeys(unknowns, ZERO))[0]
            claims += [phi >= 0, right >= 0, phi * total(slopes.values()) < 1]
            claims += [slope >= 0 for j, slope in slopes.items() if stencil.samples[unknowns[j]].shift]
    if not stencil.is_update and has_cycle(needs):
        return None
    return list(dict.fromkeys(claims))


def _in_each_place(stencil: Stencil, k: int) -> Iterator[list[Expr]]:
    """A state's line and denominator inside the grid, and in each cell from which they reach beyond an end."""
    own = [stencil.lines[k], stencil.phis[k]]
    yield own
    samples = {node: stencil.samples[node] for node in symbols_in(*own) if node in stencil.samples}
    reach = 0 if stencil.space.periodic else max((abs(sample.shift) for sample in samples.values()), default=0)
    for side, outward in enumerate((-1, 1)):
        for inside in range(reach):  # the cells between this one and the end
            ghosts = {}
            for node, (field, shift, later) in samples.items():
                if (depth := outward * shift - inside - 1) >= 0 and field in stencil.fields:
                    end = stencil.space.motions[stencil.fields.index(field)].ends[side]
                    image = stencil.sample(field, outward * (inside - depth), later)
                    ghosts[node] = ghost(end, image, (depth + 0.5) * DX, later)
            yield substitute(own, ghosts)
