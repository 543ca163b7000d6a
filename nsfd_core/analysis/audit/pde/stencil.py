"""A scheme file's formulas at a general cell of a general grid, and the model's partial differential equations."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.audit.pde.relation import DX
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import ONE, PHI, TIME, ZERO, Expr, H, Signed, const, substitute, symbol, symbols_in, walk
from nsfd_core.expr.parser import template
from nsfd_core.expr.strata import Family, Index, Item, Pick
from nsfd_core.expr.templates import SPACE, TERMS, expand, if_defined, replaced
from nsfd_core.model.reading.arrays import is_single
from nsfd_core.model.reading.arrows import read_arrow
from nsfd_core.model.spatial.cell_averages import POSITION, cut_positions
from nsfd_core.model.spatial.grid import formula_at, without_cell
from nsfd_core.model.spatial.regridding import names_a_cell, tied_to_grid
from nsfd_core.schemes.files import scheme_scope

X = symbol(Signed("x"))


class NoStencil(Exception):
    """The scheme has no formula for a general cell. The argument is the reason, worded to follow "since"."""


class GridValue(NamedTuple):
    """The value of a field `shift` cells away: at the start of the step or, if `later`, at its end."""

    field: str
    shift: int = 0
    later: bool = False


class PartialDerivative(NamedTuple):
    """A partial derivative of a field: `t` times with respect to time, and `x` times with respect to position."""

    field: str
    t: int = 0
    x: int = 0


class SchemeStencil:
    """The scheme and the model at a general cell. A *field* is a state, or a parameter with a value in each cell.

    Attributes:
        fields: The names of the states, in the model's order.
        grid_values: The symbols that stand for a field's value in a nearby cell.
        partials: The symbols that stand for a field or one of its partial derivatives.
        lines: For each state, the scheme's formula in `grid_values`: X_next if `is_update`, else (X_next - X)/phi.
        phis: For each state, its denominator function.
        rates: For each state, the right-hand side of its partial differential equation, in `partials`.
        fluxes: For each state, the part of its right-hand side that is differentiated with respect to x.
        single_cells: The keys of the scheme's formulas that are for one cell only.
    """

    def __init__(self, step: StepMap) -> None:
        self.model, self.system, tables = step.model, step.model.system, step.scheme.tables
        space = self.system.space
        assert space
        if not tables:
            raise NoStencil(f"{step.scheme.name} is built in, and so has no formula in dx")
        if text := tied_to_grid(self.model):
            raise NoStencil(f"the model's {quoted(text)} refers to cells by their numbers")
        self.space, self.count = space, len(space.cells)
        scope, formulas = scheme_scope(tables, step.scheme.parameters, self.system, DX)
        self._scope, self._formulas = scope | {SPACE: None, TERMS: None}, space.formulas | formulas
        self.grid_values: dict[Expr, GridValue] = {}
        self.partials: dict[Expr, PartialDerivative] = {}
        self.signed = {without_cell(name) for name in self.system.states[:: self.count] if type(name) is Signed}
        self.fields = [without_cell(name) for name in self.system.states[:: self.count]]

        self.is_update = "updates" in tables
        written = tables["updates" if self.is_update else "differences"]
        given = tables.get("denominator", "step.h") if step.denominator is None else step.denominator
        keys = [*written, *(given if isinstance(given, dict) else ())]
        self.single_cells = list(dict.fromkeys(key for key in keys if names_a_cell(self.system, key)))
        by_state = given if isinstance(given, dict) else dict.fromkeys(self.system.naming.blocks["state"], given)
        phis = self._by_field(by_state, scope)
        self.phis = [phis.get(k, H) for k in range(len(self.fields))]
        lines = self._by_field(written, scope)
        if len(lines) < len(self.fields):
            raise NoStencil("the scheme has no single formula for all cells")
        self.lines = [substitute([lines[k]], {PHI: phi})[0] for k, phi in enumerate(self.phis)]
        self.rates, self.fluxes = self._equations()

    def value(self, field: str, shift: int = 0, later: bool = False) -> Expr:
        """The symbol for a value of a field, which is recorded in `grid_values`."""
        name = f"{field}{'_next' * later}[x{f'{shift:+}' * bool(shift)}]"
        found = symbol(Signed(name) if field in self.signed else name)
        self.grid_values[found] = GridValue(field, shift, later)
        return found

    def grid_values_in(self, *roots: Expr) -> dict[Expr, GridValue]:
        return {node: self.grid_values[node] for node in symbols_in(*roots) if node in self.grid_values}

    def partial(self, field: str, t: int = 0, x: int = 0) -> Expr:
        """The symbol for a derivative of a field, which is recorded in `partials`. A parameter is constant in t."""
        if t and field not in self.fields:
            return ZERO
        name = f"{field}.{'t' * t}{'x' * x}".rstrip(".")
        found = symbol(Signed(name) if t or x or field in self.signed else name)
        self.partials[found] = PartialDerivative(field, t, x)
        return found

    def derivative(self, root: Expr, t: int = 0, x: int = 0) -> Expr:
        """The total derivative of `root` with respect to t, for t=1, or to x, for x=1."""
        partials = {node: self.partials[node] for node in symbols_in(root) if node in self.partials}
        rates = {node: self.partial(partial.field, partial.t + t, partial.x + x) for node, partial in partials.items()}
        return along([root], rates | {TIME if t else X: ONE})[0]

    def edges(self, roots: Sequence[Expr]) -> list[float]:
        """The positions at which an inequality on x in `roots` changes its truth, from left to right."""
        values = {name: const(value) for name, value in self.model.bindings.items()}
        faces, found = np.linspace(float(self.space.left), float(self.space.right), self.count + 1), set()
        for node in walk(roots):
            if node.op in ("lt", "le") and symbols_in(node) - {DX, *values} == {X}:
                with contextlib.suppress(InputError):  # The inequality may divide by a parameter that is 0.
                    found.update(cut_positions(substitute([node], values | {X: POSITION, DX: ZERO})[0], faces).tolist())
        margin = 1e-9 * (faces[1] - faces[0])
        return sorted(x for x in found if faces[0] + margin < x < faces[-1] - margin)

    def in_every_cell(self, facts: Sequence[Expr]) -> list[Expr]:
        """The assumptions, such as u <= 1, that are made of the states in every cell alike, written in `partials`."""
        places, cells = {y: divmod(i, self.count) for i, y in enumerate(self.system.y)}, dict[Expr, set[int]]()
        for fact in facts:
            states = symbols_in(fact) & places.keys()
            if len(used := {places[y][1] for y in states}) == 1:
                (general,) = substitute([fact], {y: self.partial(self.fields[places[y][0]]) for y in states})
                cells.setdefault(general, set()).update(used)
        return [fact for fact, used in cells.items() if len(used) == self.count and H not in symbols_in(fact)]

    def _by_field(self, texts: Mapping[str, Any], scope: Mapping[str, Any]) -> dict[int, Expr]:
        """From a table with states as keys, each state's formula for a general cell, by its index in `fields`."""
        found: dict[int, Any] = {}
        for key, text in texts.items():
            if not is_single(text):
                raise NoStencil(f"the model gives the diffusion or the drift of {key} as a list")
            if not names_a_cell(self.system, key):
                indices, places = self.system.naming.locate(key, "state")
                members = self._members(template(text, scope), indices[:-1])
                found.update(zip((places[..., 0] // self.count).ravel().tolist(), members, strict=True))
        return {k: if_defined(member) for k, member in found.items()}

    def _members(self, written: Expr, indices: Sequence[Index]) -> Iterator[Any]:
        """The formula at a general cell, for each combination of labels of the other strata."""
        return iter(expand(self._at_a_point(written), indices, self._scope).flat)

    def _at_a_point(self, written: Expr) -> Expr:
        picks = [node for node in walk([written]) if node.op == "pick" and node.value.axes[-1].cells]
        return replaced(written, {node: self._read(node.value) for node in picks})

    def _read(self, pick: Pick) -> Expr:
        """What an indexed name such as u[x + 1] stands for at a general cell."""
        index, shift = pick.items[-1]
        if index != self.space.cells.index:
            raise NoStencil(f"the scheme reads {pick.name} by a cell's number, or sums it over the cells")
        if pick.name == "x":
            return X + shift * DX
        if pick.name in self._formulas and (formula := formula_at(self._formulas[pick.name], pick)) is not None:
            return self._at_a_point(formula)
        later = pick.name not in self.system.scope
        name = pick.name.removesuffix("_next") if later else pick.name
        if self.system.naming.kind(name) is None:
            raise NoStencil(f"{name} has no single formula for all cells")
        names = [member.value for member in self.system.scope[name].members[..., 0].flat]
        negative = {p.partition("[")[0] for p, value in self.model.parameters.items() if value < 0}
        self.signed.update(without_cell(member) for member in names if type(member) is Signed or name in negative)
        members = [self.value(without_cell(member), shift, later) for member in names]
        if len(pick.axes) == 1:
            return members[0]
        key = f"{pick.name}.{shift}"
        self._scope[key] = Family.of(key, pick.axes[:-1], members)
        return Expr("pick", value=Pick(key, pick.axes[:-1], tuple(Item(*item) for item in pick.items[:-1])))

    def _equations(self) -> tuple[list[Expr], list[Expr]]:
        """`rates` and `fluxes`, from the model's equations, flows, diffusion and drift."""
        tables, scope = self.model.tables or {}, self.system.scope
        local = self._by_field(tables["equations"] or {}, scope)
        place = {field: k for k, field in enumerate(self.fields)}
        for text in tables["flows"] or ():
            arrow = read_arrow(text, self.system.naming)
            indices = [index for index in arrow.indices if not index.stratum.cells]
            counts = [-count for _, count in arrow.sources] + [count for _, count in arrow.targets]
            parts = [arrow.rate, *(state for state, _ in arrow.sources + arrow.targets)]
            for rate, *states in zip(*(self._members(part, indices) for part in parts), strict=True):
                if not all(type(state) is Expr for state in states):
                    continue  # The flow refers to a label beyond a stratum's end.
                changes = dict.fromkeys(states, Fraction(0))
                for state, count in zip(states, counts, strict=True):
                    changes[state] += count
                for state in filter(changes.get, changes):
                    k = place[self.grid_values[state].field]
                    local[k] = local.get(k, ZERO) + changes[state] * if_defined(rate)
        diffusions, drifts = (self._by_field(tables["space"].get(key) or {}, scope) for key in ("diffusion", "drift"))
        partials = {node: self.partial(value.field) for node, value in self.grid_values.items()}
        rates, fluxes = [], []
        for k, field in enumerate(self.fields):
            reaction, diffusion, drift = substitute([x.get(k, ZERO) for x in (local, diffusions, drifts)], partials)
            fluxes.append(diffusion * self.partial(field, x=1) - drift * self.partial(field))
            rates.append(self.derivative(fluxes[-1], x=1) + reaction)
        return rates, fluxes
