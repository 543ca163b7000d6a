"""Whether a scheme keeps its states at 0 or more on every grid, with the step that a relation gives for that grid."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from nsfd_core.analysis.audit import positivity as on_one_grid
from nsfd_core.analysis.audit.finding import (
    GIVEN_VALUES,
    Finding,
    Witness,
    replay,
    scheme_options,
    with_parameter_values,
)
from nsfd_core.analysis.audit.model_equilibria import parameter_samples
from nsfd_core.analysis.audit.pde.relation import DX, Relation
from nsfd_core.analysis.audit.pde.stencil import SchemeStencil, X
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.compare.refinement import check_regridding
from nsfd_core.analysis.proof.proofs import as_assumed, equal, prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, TIME, ZERO, Expr, H, const, substitute, symbol, symbols_in, total, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.printing import to_text
from nsfd_core.graphs import has_cycle
from nsfd_core.model.spatial.regridding import on_cells
from nsfd_core.schemes.ghost_cells import ghost

_FINER, _MOST_STATES = (4, 16), 2000  # the factors by which the grid is refined, and the most states that it may have


def positivity(stencil: SchemeStencil | None, relation: Relation, space: AuditSpace) -> Finding:
    """Try a proof for every grid, and otherwise search for a negative state on the model's grid and finer ones."""
    if not space.unsigned.any():
        return on_one_grid.ALL_SIGNED
    if stencil and (finding := _proved(stencil, relation, space)):
        return finding
    tried, on_model_grid = [], None
    for grid in _grids(space):
        cells = cell_count(grid)
        samples = parameter_samples(space) if grid is space.step else ()
        for step in itertools.chain([grid], (sample.step for sample in samples)):
            if (h := largest_step(step, relation)) is None:
                continue
            tried.append(f"{cells:,}")
            if finding := _from_a_spike(step, h, space):
                summary = f"On {cells:,} cells, {(with_parameter_values(finding) if space.free else finding).summary}"
                summary += f" Before the replay, set cells = {cells} under [space]." * (grid is not space.step)
                return dataclasses.replace(finding, summary=summary)
            if step is space.step:
                given = [*space.region.given, *substitute(relation.facts, {DX: _width(step)})]
                on_model_grid = on_one_grid.positivity(step, Region(h=(h * relation.exact, h), given=given))
                if on_model_grid.status == "fails":
                    return on_model_grid
    if not tried:
        return Finding("not-applicable", "Neither the model's grid nor any finer one tried meets the assumptions.")
    grids = listing(dict.fromkeys(tried))
    summary = f"No step was found that makes a state negative, with {relation} on {grids} cells."
    if on_model_grid and on_model_grid.status == "proved":
        summary += f" Positivity is proved on the model's grid{' at its parameter values' * bool(space.free)}."
    return Finding("no-counterexample", summary)


def cell_count(step: StepMap) -> int:
    assert step.model.system.space
    return len(step.model.system.space.cells)


def _width(step: StepMap) -> Expr:
    assert step.model.system.space
    return const(step.model.system.space.width)


def largest_step(step: StepMap, relation: Relation) -> float | None:
    """The largest h that the relation allows on the step's grid, or None if it allows none.

    That is the bound, or slightly less where the inequality is strict or the bound has been rounded up.
    """
    bound, *facts = substitute([relation.bound, *relation.facts], {DX: _width(step)})
    (h,) = step.model.values_of([bound])
    for size in (float(h), *([] if relation.exact else [float(h) * (1 - 1e-9)])):
        if 0 < size < np.inf and all(evaluate(facts, step.model.bindings | {H: size})):
            return size
    return None


def _grids(space: AuditSpace) -> Iterator[StepMap]:
    """The step on the model's grid, and then on finer grids.

    Those are skipped if an assumption mentions a state, since it then refers to the cells of the model's grid.
    """
    step, model = space.step, space.model
    yield step
    if not symbols_in(*space.region.given).isdisjoint(step.y):
        return
    most = _MOST_STATES // len(model.y0)
    for factor in sorted({min(factor, most) for factor in (*_FINER, most)} - {0, 1}):
        try:
            check_regridding(model, step.scheme)
            finer = on_cells(model, factor * cell_count(step), split=True)
            found = StepMap(finer, step.scheme, denominator=step.denominator)
        except InputError:  # The model refers to cells by number, or the method cannot take so many states.
            return
        yield found


def _from_a_spike(step: StepMap, h: float, space: AuditSpace) -> Finding | None:
    """Try the steps from 1 in one cell and 0 in all others, and the reverse. Too large an h fails there first."""
    model, cells = step.model, cell_count(step)
    given = [fact for fact in space.region.given if fact not in space.region.parameter_conditions]
    on_grid = AuditSpace(step, Region(h=space.region.h, given=given))
    for cell in (cells // 2, 0, cells - 1):
        spike = (np.arange(len(model.y0)) % cells == cell) * 1.0
        for inside, state in ((1, spike), (0, 1 - spike)):
            after = np.where(on_grid.unsigned, step(state, h), 0)
            i, point = int(np.nan_to_num(after).argmin()), step.point(state.tolist(), h)
            if after[i] < -1e-9 and on_grid.admits(point):
                value = float(on_grid.precise_step(state.tolist(), h)[i])
                if value < 0:
                    summary = (
                        f"{model.states[i]} becomes {value:.6g} in one step of h = {h:.6g}, when the states are "
                        f"{inside} in cell {cell + 1} and {1 - inside} in every other cell."
                    )
                    details = {"state": model.states[i], "value": value}
                    return Finding("fails", summary, (), _witness(step, point, cell), details)
    return None


def _witness(step: StepMap, point: dict[Expr, float], cell: int) -> Witness:
    """The counterexample, with a short replay command that sets each state in all cells and then the one cell."""
    witness, system, cells = Witness.at(step, point), step.model.system, cell_count(step)
    values = dict.fromkeys(system.naming.blocks["state"], witness.state[system.states[cell - 1]])
    values |= {name: witness.state[name] for name in system.states[cell::cells]}
    words = scheme_options(step, repr(witness.h))
    return dataclasses.replace(witness, replay=replay(step.model, words, witness.h, values | witness.parameters))


def _proved(stencil: SchemeStencil, relation: Relation, space: AuditSpace) -> Finding | None:
    """Try to prove positivity on every grid, or failing that on the model's grid and every finer one."""
    claims = None if stencil.single_cells else _claims(stencil)
    if claims is None:
        return None
    region, values = space.region, space.model.bindings
    facts = [*relation.facts, *(fact for fact in region.given if symbols_in(fact) <= {H, *values})]
    assumed = [*facts, *(equal(*pair) for pair in region.tied.items())]
    assumed += (bounds := stencil.in_every_cell(region.given))
    for shift in sorted({value.shift for value in stencil.grid_values.values()}):
        facts += substitute(bounds, {stencil.partial(field): stencil.value(field, shift) for field in stencil.fields})
    if X in symbols_in(*claims):
        facts += [X >= const(stencil.space.left) + DX / 2, X <= const(stencil.space.right) - DX / 2]
    tied = {H: substitute([relation.bound], region.tied)[0]} if relation.exact else {}
    if relation.equality:  # Replacing its whole side, such as phi, gives simpler formulas than replacing h.
        sides = sorted(substitute(relation.equality.args, region.tied), key=lambda side: H not in symbols_in(side))
        tied |= {sides[0]: sides[1]} if H not in symbols_in(sides[1]) else {}
    width = const(stencil.space.width)
    for narrow in ([], [DX <= width]):
        wanted, given = (substitute(roots, tied | dict(region.tied)) for roots in (claims, [*facts, *narrow]))
        # Many denominators in space are squares of sines. Each becomes a positive symbol for the prover.
        squares = [n for n in walk(wanted) if n.op == "pow" and n.args[0].op == "sin" and n.args[1] is const(2)]
        stand_ins = {node: symbol(f"square.{k}") for k, node in enumerate(squares) if DX in symbols_in(node)}
        wanted, given = substitute(wanted, stand_ins), substitute(given, stand_ins)
        names = symbols_in(*wanted, *given)
        real = {name for name in names if type(name.value) is not str} | {TIME, *space.negative}
        at_least_0 = (names - {H, DX, *values, *stand_ins.values()} | set(space.zero)) - real
        if proof := prove(wanted, values=space.fixed, nonnegative=at_least_0, real=real, given=given, unlisted=names):
            grids = f"on any grid with dx <= {to_text(width)}, the model's cell width" if narrow else "on any grid"
            grids += " that meets the assumptions" * any(H not in symbols_in(fact) for fact in relation.facts)
            stated = ["every state is 0 or more unless it is signed", *map(as_assumed, assumed)]
            stated += [*(f"{node} > 0" for node in stand_ins), *proof.conditions[len(given) :]]
            stated += [GIVEN_VALUES] * bool(values and not space.free)
            return Finding("proved", f"With {relation}, no step makes a state negative, {grids}.", tuple(stated))
    return None


def _claims(stencil: SchemeStencil) -> list[Expr] | None:
    """Claims that together imply positivity, or None if the scheme has no such form.

    The states are taken in turn, so each may rely on the next values of earlier states being 0 or more. An update must
    be 0 or more. A difference must be linear in its own state's next values, and the linear system must have a row
    diagonally dominant M-matrix and a right-hand side that is 0 or more.
    """
    claims, needs = [], dict[str, set[str]]()
    for k, field in enumerate(stencil.fields):
        for line, phi in _in_each_place(stencil, k):
            later = {node: value.field for node, value in stencil.grid_values_in(line).items() if value.later}
            needs.setdefault(field, set()).update(set(later.values()) - {field})
            unknowns = sorted((node for node in later if later[node] == field), key=str)
            if field in stencil.signed:
                continue
            if stencil.is_update:  # An update reads only next values that have already been computed.
                claims.append(line >= 0)
                continue
            (row,) = jacobian([line], unknowns)
            conditions = [node for node in walk([line]) if node.op in CONDITIONS]
            if not symbols_in(*row.values(), *conditions).isdisjoint(unknowns):
                return None
            right = stencil.value(field) + phi * substitute([line], dict.fromkeys(unknowns, ZERO))[0]
            claims += [phi >= 0, right >= 0, phi * total(row.values()) < 1]
            claims += [entry >= 0 for j, entry in row.items() if stencil.grid_values[unknowns[j]].shift]
    if not stencil.is_update and has_cycle(needs):
        return None
    return list(dict.fromkeys(claims))


def _in_each_place(stencil: SchemeStencil, k: int) -> Iterator[list[Expr]]:
    """The k-th state's formula and denominator: in the interior, and in each cell that reads beyond a boundary."""
    formulas = [stencil.lines[k], stencil.phis[k]]
    yield formulas
    values = stencil.grid_values_in(*formulas)
    reach = 0 if stencil.space.periodic else max((abs(value.shift) for value in values.values()), default=0)
    for side, outward in enumerate((-1, 1)):
        for inside in range(reach):  # the number of cells between this one and the boundary
            ghosts = {}
            for node, (field, shift, later) in values.items():
                if (depth := outward * shift - inside - 1) >= 0 and field in stencil.fields:
                    end = stencil.space.motions[stencil.fields.index(field)].ends[side]
                    image = stencil.value(field, outward * (inside - depth), later)
                    ghosts[node] = ghost(end, image, (depth + 0.5) * DX, later)
            yield substitute(formulas, ghosts)
