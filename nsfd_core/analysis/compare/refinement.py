"""Compares schemes for a model with space, as the cell width and the time step shrink together."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsfd_core.analysis.compare.reference import Reference, ReferenceRun, by_auto, cached
from nsfd_core.analysis.compare.rows import UNTRUSTED, ComparisonRow, Trial, with_orders
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import CONDITIONS, ONE, TIME, Expr, const, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import names_in, parse, template
from nsfd_core.expr.templates import SPACE
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import positive
from nsfd_core.integrate.integrator import Span
from nsfd_core.model.model import Model
from nsfd_core.model.names import constants_only
from nsfd_core.model.reading.arrays import for_each
from nsfd_core.model.reading.keys import table
from nsfd_core.model.spatial.regridding import counts_cells, most_cells, names_a_cell, on_cells
from nsfd_core.schemes.files import has_own_dx, scheme_scope
from nsfd_core.schemes.step import Scheme
from nsfd_core.schemes.table import find_scheme
from nsfd_core.storage import PathLike

_MOST_TIMES = 200  # the most times at which the error of one run is measured
_FINER, _FEWEST_FINE, _RTOL = 8, 1000, 1e-9  # the reference's cells per finest cell, fewest cells, and tolerance
_SAFETY = 3  # at order 1 or more, the finer grid's error is at most its difference from the coarser grid
_ROUNDING = 1e-14
_CHECKED_CELLS, _MISMATCH = 200, 1e-3  # the cells on which a given exact solution is checked, and the tolerance


class Refinement:
    """A study on several grids. The arguments are those of `compare`, and are all checked before any run."""

    def __init__(
        self, model: Model, span: Span, methods: list[PathLike], h: list[Any], cells: list[Any] | None, exact: Any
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
        self._fine: list[Model] = []

    def _step_size(self, text: str, width: Any) -> float:
        system = self.model.system
        scope = constants_only(system.scope, system.parameters, "h depends on dx and the parameters alone.")
        with located(f"h {quoted(text)}"):
            (size,) = self.model.values_of([parse(text, scope | {"dx": const(width)})])
            return positive(f"at dx = {float(width):g} it", float(size))

    def rows(self, denominator: str | None, richardson: bool) -> tuple[list[ComparisonRow], dict[str, Trial]]:
        """The rows of the comparison, and each scheme's trial on the coarsest grid."""
        if richardson:
            raise InputError("Richardson's extrapolation halves h alone, so it cannot be used where dx shrinks too.")
        found: dict[str, list[ComparisonRow]] = {scheme.name: [] for scheme in self.schemes}
        coarsest = {}
        for count, grid in zip(self.counts, self.grids, strict=True):
            model = self._on_cells(count)
            chosen = np.unique(np.linspace(0, grid.steps, _MOST_TIMES + 1).round())
            times = np.append(grid.t0 + grid.h * chosen[:-1], grid.t1)
            reference = cached(self._by_formula(model) if self.exact is not None else self._by_finer(model))
            for scheme in self.schemes:
                trial = Trial(StepMap(model, scheme, denominator=denominator), self.span, reference, None, times)
                found[scheme.name].append(replace(trial.rows([grid.h])[0], cells=count))
                if count == min(self.counts):
                    coarsest[scheme.name] = trial
        return [row for group in found.values() for row in with_orders(group)], coarsest

    def _on_cells(self, count: int) -> Model:
        """The model on `count` cells.

        A cell that contains a jump in the initial profile holds the average across the jump, whereas the exact solution
        is read at the cell's centre. Such a cell is given the exact value, or even an exact scheme would seem wrong.
        """
        model = on_cells(self.model, count)
        if self.exact is None or not any(node.op in CONDITIONS for node in walk(self._exact_states(model))):
            return model
        start, wrong = self._initial_mismatch(model)
        if not wrong.any() or (wrong[1:] & wrong[:-1]).any():
            return model
        return model.replace(initial={model.states[i]: float(start[i]) for i in np.flatnonzero(wrong)})

    def _initial_mismatch(self, model: Model) -> tuple[Array, Any]:
        """The exact solution at the start time, and a mask of where it differs from the model's initial values."""
        start = self._by_formula(model)(np.array([self.span[0]])).y[:, 0]
        return start, np.abs(start - model.y0) > _MISMATCH * np.abs(np.append(start, model.y0)).max()

    def _exact_warnings(self) -> Iterator[str]:
        """Warn if the given exact solution seems wrong, since its error would be blamed on the schemes."""
        try:
            models = [on_cells(self.model, k * _CHECKED_CELLS) for k in (1, 2)]
        except InputError:
            return
        wrong = self._initial_mismatch(models[0])[1]
        if (wrong[1:] & wrong[:-1]).any():
            yield "The given solution does not begin at the initial values, so the errors do not measure the schemes."
        coarse, fine = (self._residual(model) for model in models)
        if not self.model.system.events and ((fine > _MISMATCH) & (fine > 0.8 * coarse)).any():
            yield "The given solution does not seem to solve the model's equations: check its formula."

    def _residual(self, model: Model) -> Array:
        """For each compartment, the exact solution's residual at one time, times the span, relative to the peak."""
        t0, t1 = self.span
        states, values = self._exact_states(model), model.bindings | {TIME: t0 + 0.37 * (t1 - t0)}
        y, derivatives = np.array(evaluate(states, values)), np.array(evaluate(along(states, {TIME: ONE}), values))
        rates = evaluate(model.system.rhs, values | dict(zip(model.system.y, y, strict=True)))
        with np.errstate(all="ignore"):
            residual = np.abs(derivatives - rates).reshape(-1, len(_centres(model))) * (t1 - t0) / np.abs(y).max()
            return np.quantile(residual, 0.95, axis=1)  # ignores the few cells at an end, a kink or a jump

    def notes(self, rows: Sequence[ComparisonRow]) -> Iterator[str]:
        """The notes on the reference, for the foot of the table."""
        if max(grid.steps for grid in self.grids) > _MOST_TIMES:
            yield f"In a run of more than {_MOST_TIMES} steps, errors are taken at {_MOST_TIMES} evenly spaced steps."
        if self.exact is not None:
            yield "The reference is the exact solution that was given, at the centres of the cells."
            yield from self._exact_warnings()
        elif (resolution := max(row.resolution for row in rows)) > UNTRUSTED:
            yield (
                f"The reference cannot be trusted, so errors are left out: auto gives different solutions on "
                f"{self.finest // 2:,} and on {self.finest:,} cells. Give the exact solution, or a smoother problem."
            )
        elif resolution:
            yield (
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

    def _by_formula(self, model: Model) -> Reference:
        states = self._exact_states(model)

        def truth(times: Array) -> ReferenceRun:
            y = np.array([np.broadcast_to(u, times.shape) for u in evaluate(states, model.bindings | {TIME: times})])
            for i, k in np.argwhere(~np.isfinite(y))[:1].tolist():
                raise InputError(f"exact: {model.states[i]} is not finite at t = {times[k]:g}. Check its formula.")
            return ReferenceRun(y, _ROUNDING, None, len(_centres(model)))

        return truth

    def _by_finer(self, model: Model) -> Reference:
        self._fine = self._fine or [on_cells(self.model, count) for count in (self.finest, self.finest // 2)]

        def truth(times: Array) -> ReferenceRun:
            fine_y, coarse_y = (_interpolated(fine, self.span, times, _centres(model)) for fine in self._fine)
            # The initial values are known on every grid, and a jump in them cannot be interpolated.
            fine_y[:, times == self.span[0]] = coarse_y[:, times == self.span[0]] = np.array(model.y0)[:, None]
            found = ReferenceRun(fine_y, 0.0, None, len(_centres(model)))
            return found._replace(resolution=max(_SAFETY * found.error(coarse_y), 10 * _RTOL))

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


def _interpolated(fine: Model, span: Span, times: Array, x: Array) -> Array:
    """The solution of the `fine` model, interpolated to the positions `x`."""
    from scipy.interpolate import CubicSpline

    fields = by_auto(fine, span, times, _RTOL).y.reshape(-1, len(_centres(fine)), len(times))
    return CubicSpline(_centres(fine), fields, axis=1)(x).reshape(-1, len(times))
