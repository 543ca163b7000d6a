"""Schemes for a model with space, compared as the cells and the step shrink together."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.analysis.compare.reference import Truth
from nsfd_core.analysis.compare.rows import UNTRUSTED, Row, Trial, with_orders
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, SolveError, listing, located, quoted
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import CONDITIONS, ONE, TIME, Expr, const, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import names_in, parse, template
from nsfd_core.expr.templates import SPACE
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import positive
from nsfd_core.integrate.integrator import Span
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.model import Model
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.arrays import for_each
from nsfd_core.model.reading.keys import table
from nsfd_core.model.spatial.regridding import counts_cells, most_cells, names_a_cell, on_cells
from nsfd_core.schemes.files import has_own_dx, scheme_scope
from nsfd_core.schemes.step import Scheme
from nsfd_core.schemes.table import find_scheme
from nsfd_core.storage import PathLike

_MOST_TIMES = 200  # at which the error of one run is taken
_FINER, _FEWEST_FINE, _RTOL = 8, 1000, 1e-9  # the reference's grid against the finest, and its least cells
_SAFETY = 3  # at order 1 or more, the finer of two grids is no further from the truth than from the other
_ROUNDING = 1e-14
_CHECKED_CELLS, _MISTAKEN = 200, 1e-3  # the grid on which an exact solution is checked; and a share of its peak


class Refinement:
    """The arguments are those of `compare`. All that can be refused is refused before any run."""

    def __init__(
        self,
        model: Model,
        span: Span,
        methods: Sequence[PathLike],
        h: Sequence[Any],
        cells: Sequence[Any] | None,
        exact: Mapping[str, str] | None,
    ) -> None:
        if not (space := model.system.space):
            raise InputError("cells, exact and an h in dx are for a model with [space]. Add that, or leave them out.")
        self.model, self.span, self.exact = model, span, None if exact is None else table(exact, "exact")
        self.schemes, self.counts = list(map(find_scheme, methods)), list(cells or [len(space.cells)])
        most = most_cells(model.system)
        for count in self.counts:
            if not (isinstance(count, numbers.Integral) and 2 <= int(count) <= most):
                raise InputError(f"cells is {quoted(count)}. For this model, give whole numbers from 2 to {most:,}.")
        self.counts = list(map(int, self.counts))
        for scheme in self.schemes:
            if has_own_dx(model.system, scheme):
                owner = "the model" if "dx" in model.system.scope and "dx" not in model.borrowed else scheme.name
                raise InputError(
                    f'{owner} has its own "dx", which would not shrink with the cells. '
                    "Rename it, or remove it to use the width of a cell."
                )
            if self.counts != [len(space.cells)]:
                check_regridding(model, scheme)
        if len(h) != 1 or "dx" not in names_in(h[0]):
            raise InputError(
                f"h is {listing(map(quoted, h), 4)}. With cells or exact, h is one expression in the cell's width dx, "
                'such as "dx^2/2", so that the two shrink together.'
            )
        self.sizes = [self._step_size(h[0], (space.right - space.left) / count) for count in self.counts]
        self.grids = [Grid(*span, size) for size in self.sizes]
        self.finest = min(max(_FINER * max(self.counts), _FEWEST_FINE), most)
        if self.exact is not None:
            self._exact_states(model)
        elif self.finest < 4 * max(self.counts):
            raise InputError(
                f"the reference needs four times the {max(self.counts):,} cells of the finest grid, and this model may "
                f"have {most:,}. Use at most {most // 4:,} cells, or give the exact solution."
            )
        self.notes: list[str] = []
        self._fine: list[Model] = []

    def _step_size(self, text: str, width: Any) -> float:
        system = self.model.system
        scope = constants_only(system.scope, system.parameters, "h depends on dx and the parameters alone.")
        with located(f"h {quoted(text)}"):
            (size,) = self.model.values_of([parse(text, scope | {"dx": const(width)})])
            return positive(f"at dx = {float(width):g} it", float(size))

    def rows(self, denominator: str | None, richardson: bool) -> tuple[list[Row], dict[str, Trial]]:
        """And the trials on the coarsest grid."""
        if richardson:
            raise InputError("Richardson's extrapolation halves h alone, so it cannot be used where dx shrinks too.")
        found: dict[str, list[Row]] = {scheme.name: [] for scheme in self.schemes}
        coarsest = {}
        for count, grid in zip(self.counts, self.grids, strict=True):
            model = self._on_cells(count)
            chosen = np.unique(np.linspace(0, grid.steps, _MOST_TIMES + 1).round())
            times = np.append(grid.t0 + grid.h * chosen[:-1], grid.t1)
            reference = _remembering(self._by_formula(model) if self.exact is not None else self._by_finer(model))
            for scheme in self.schemes:
                trial = Trial(StepMap(model, scheme, denominator=denominator), self.span, reference, None, times)
                found[scheme.name].append(dataclasses.replace(trial.rows([grid.h])[0], cells=count))
                if count == min(self.counts):
                    coarsest[scheme.name] = trial
        rows = [row for own in found.values() for row in with_orders(own)]
        self._explain(max(row.resolution for row in rows))
        return rows, coarsest

    def _on_cells(self, count: int) -> Model:
        """A jump in the start counts by its share of a cell. A jump in the exact solution does not, so the run then
        starts from that solution, or even an exact scheme would seem wrong in that cell.
        """
        model = on_cells(self.model, count)
        if self.exact is None or not any(node.op in CONDITIONS for node in walk(self._exact_states(model))):
            return model
        start, wrong = self._against_the_start(model)
        if not wrong.any() or (wrong[1:] & wrong[:-1]).any():
            return model
        return model.replace(initial={model.states[i]: float(start[i]) for i in np.flatnonzero(wrong)})

    def _against_the_start(self, model: Model) -> tuple[Array, Any]:
        """The exact solution at the first time, and where that is not the model's start."""
        start = self._by_formula(model)(np.array([self.span[0]])).y[:, 0]
        return start, np.abs(start - model.y0) > _MISTAKEN * np.abs(np.append(start, model.y0)).max()

    def _doubts(self) -> Iterator[str]:
        """A slip in the exact solution would be laid to the schemes."""
        try:
            models = [on_cells(self.model, k * _CHECKED_CELLS) for k in (1, 2)]
        except InputError:
            return
        wrong = self._against_the_start(models[0])[1]
        if (wrong[1:] & wrong[:-1]).any():
            yield "That solution does not begin at the initial values, so the errors are not those of the schemes."
        coarse, fine = (self._residual(model) for model in models)
        if not self.model.system.events and ((fine > _MISTAKEN) & (fine > 0.8 * coarse)).any():
            yield "That solution does not seem to solve the model's equations: check its formula."

    def _residual(self, model: Model) -> Array:
        """For each state, the residual of the exact solution at one time, times the span, as a share of the peak."""
        t0, t1 = self.span
        states, values = self._exact_states(model), model.bindings | {TIME: t0 + 0.37 * (t1 - t0)}
        y, slopes = np.array(evaluate(states, values)), np.array(evaluate(along(states, {TIME: ONE}), values))
        rates = evaluate(model.system.rhs, values | dict(zip(model.system.y, y, strict=True)))
        with np.errstate(all="ignore"):
            left = np.abs(slopes - rates).reshape(-1, len(_centres(model))) * (t1 - t0) / np.abs(y).max()
            return np.quantile(left, 0.95, axis=1)  # which leaves out the cells at an end, a kink or a jump

    def _explain(self, resolution: float) -> None:
        if max(grid.steps for grid in self.grids) > _MOST_TIMES:
            self.notes.append(
                f"In a run of more than {_MOST_TIMES} steps, errors are taken at {_MOST_TIMES} evenly spaced steps."
            )
        if self.exact is not None:
            self.notes.append("The reference is the exact solution that was given, at the centres of the cells.")
            self.notes += self._doubts()
        elif resolution > UNTRUSTED:
            self.notes.append(
                f"The reference cannot be trusted, so errors are left out: auto gives different solutions on "
                f"{self.finest // 2:,} and on {self.finest:,} cells. Give the exact solution, or a smoother problem."
            )
        elif resolution:
            self.notes.append(
                f"The reference is the method auto on {self.finest:,} cells. A run on half as many shows that errors "
                f"above {resolution:.0e} can be measured."
            )

    def _exact_states(self, model: Model) -> list[Expr]:
        system, found = model.system, dict[int, Expr]()
        reason = "an exact solution depends on x, t and the parameters alone."
        allowed = [name for name in system.scope if name not in system.naming.blocks["state"]]
        scope = constants_only(system.scope, allowed, reason) | {SPACE: None}
        for key, text in (self.exact or {}).items():
            with located(f"exact {key} = {quoted(text)}"):
                indices, places = system.naming.locate(key, "state")
                members = for_each(template(text, scope), indices, scope)
                try:
                    evaluate(members.flat, model.bindings | {TIME: self.span[0]})
                except KeyError:
                    raise InputError(f"it reads a state, but {reason}") from None
                found.update(zip(places.ravel().tolist(), members.flat, strict=True))
        if missing := {name.partition("[")[0]: None for i, name in enumerate(system.states) if i not in found}:
            raise InputError(f"exact has nothing for {listing(missing)}. Give every state.")
        return [found[i] for i in range(len(found))]

    def _by_formula(self, model: Model) -> Callable[[Array], Truth]:
        states = self._exact_states(model)

        def truth(times: Array) -> Truth:
            y = np.array(
                [np.broadcast_to(own, times.shape) for own in evaluate(states, model.bindings | {TIME: times})]
            )
            for i, k in np.argwhere(~np.isfinite(y))[:1].tolist():
                raise InputError(
                    f"exact: {model.states[i]} has no finite value at t = {times[k]:g}. Check its formula."
                )
            return Truth(y, _ROUNDING, None, len(_centres(model)))

        return truth

    def _by_finer(self, model: Model) -> Callable[[Array], Truth]:
        self._fine = self._fine or [on_cells(self.model, count) for count in (self.finest, self.finest // 2)]

        def truth(times: Array) -> Truth:
            right, other = (_read_at(fine, self.span, times, _centres(model)) for fine in self._fine)
            # The start is known on every grid, and a jump in it could not be interpolated.
            right[:, times == self.span[0]] = other[:, times == self.span[0]] = np.array(model.y0)[:, None]
            found = Truth(right, 0.0, None, len(_centres(model)))
            return found._replace(resolution=max(_SAFETY * found.error(other), 10 * _RTOL))

        return truth


def check_regridding(model: Model, scheme: Scheme) -> None:
    """Refuse a scheme file whose lines would mean something else on another grid."""
    tables, system = scheme.tables or {}, model.system
    if not tables:
        return
    with located(scheme.name):
        scope = scheme_scope(tables, scheme.parameters, system)[0]
        for title in ("differences", "updates", "let"):
            for key, text in table(tables.get(title), title).items():
                with located(f"[{title}] {key}"):
                    if names_a_cell(system, key) or counts_cells(template(text, scope), neighbours=False):
                        raise InputError(
                            "it counts cells, so it would mean something else on another grid. Give one line for all "
                            "cells: beyond an end, u[x - 1] and u[x + 1] follow the model's ends."
                        )


def _centres(model: Model) -> Array:
    assert model.system.space
    return model.system.space.x


def _read_at(fine: Model, span: Span, times: Array, x: Array) -> Array:
    """The solution on the fine grid, interpolated to those positions."""
    from scipy.interpolate import CubicSpline

    run = run_with_costs(fine, span, times, rtol=_RTOL)
    if failure := run.failure:
        raise SolveError(
            f"there is no reference to compare with from here, since {failure.reason}", failure.t, failure.state
        )
    centres = _centres(fine)
    fields = run.y[: len(fine.y0)].reshape(-1, len(centres), len(times))
    return CubicSpline(centres, fields, axis=1)(x).reshape(-1, len(times))


def _remembering(reference: Callable[[Array], Truth]) -> Callable[[Array], Truth]:
    known: dict[bytes, Truth] = {}
    return lambda times: known.get(times.tobytes()) or known.setdefault(times.tobytes(), reference(times))
