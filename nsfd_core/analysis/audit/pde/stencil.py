"""A scheme file at one point of any grid, and the partial differential equations of its model."""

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
from nsfd_core.expr.templates import SPACE, TERMS, expand, meant, replaced
from nsfd_core.model.reading.arrays import is_single
from nsfd_core.model.reading.arrows import read_arrow
from nsfd_core.model.spatial.cuts import POSITION, changes
from nsfd_core.model.spatial.grid import formula_at, without_cell
from nsfd_core.model.spatial.regridding import names_a_cell, tied_to_grid
from nsfd_core.schemes.files import scheme_scope

X = symbol(Signed("x"))


class NoStencil(Exception):
    """The argument says why, as the rest of a sentence."""


class Sample(NamedTuple):
    """The value of a field so many cells away, at the start of the step or `later`, at its end."""

    field: str
    shift: int = 0
    later: bool = False


class Jet(NamedTuple):
    """A field, differentiated so many times by t and by x."""

    field: str
    t: int = 0
    x: int = 0


class Stencil:
    """A field is a state, or a parameter with a value in each cell. `fields` lists the states, in the model's order.

    For each state, `lines` has its difference, or else its update, in the symbols of `samples`. `rates` has the right
    side of its equation, in those of `jets`, and `fluxes` the part of that whose derivative by x is taken.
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
        self.samples: dict[Expr, Sample] = {}
        self.jets: dict[Expr, Jet] = {}
        self.signed = {without_cell(name) for name in self.system.states[:: self.count] if type(name) is Signed}
        self.fields = [without_cell(name) for name in self.system.states[:: self.count]]

        self.is_update = "updates" in tables
        written = tables["updates" if self.is_update else "differences"]
        given = tables.get("denominator", "step.h") if step.denominator is None else step.denominator
        keys = [*written, *(given if isinstance(given, dict) else ())]
        self.single_cells = list(dict.fromkeys(key for key in keys if names_a_cell(self.system, key)))
        phis = self._by_field(given if isinstance(given, dict) else dict.fromkeys(self._states, given), scope)
        self.phis = [phis.get(k, H) for k in range(len(self.fields))]
        lines = self._by_field(written, scope)
        if len(lines) < len(self.fields):
            raise NoStencil("the scheme has no single formula for all cells")
        self.lines = [substitute([lines[k]], {PHI: phi})[0] for k, phi in enumerate(self.phis)]
        self.rates, self.fluxes = self._equations()

    @property
    def _states(self) -> Mapping[str, int]:
        return self.system.naming.blocks["state"]

    def sample(self, field: str, shift: int = 0, later: bool = False) -> Expr:
        name = f"{field}{'_next' * later}[x{f'{shift:+}' * bool(shift)}]"
        self.samples[found := symbol(Signed(name) if field in self.signed else name)] = Sample(field, shift, later)
        return found

    def jet(self, field: str, t: int = 0, x: int = 0) -> Expr:
        if t and field not in self.fields:
            return ZERO
        name = f"{field}.{'t' * t}{'x' * x}".rstrip(".")
        self.jets[found := symbol(Signed(name) if t or x or field in self.signed else name)] = Jet(field, t, x)
        return found

    def derivative(self, root: Expr, t: int = 0, x: int = 0) -> Expr:
        """The total derivative by one of the two."""
        jets = {node: self.jets[node] for node in symbols_in(root) if node in self.jets}
        rates = {node: self.jet(jet.field, jet.t + t, jet.x + x) for node, jet in jets.items()}
        return along([root], rates | {TIME if t else X: ONE})[0]

    def edges(self, roots: Sequence[Expr]) -> list[float]:
        """The positions at which an inequality on x in them changes, from left to right."""
        values = {name: const(value) for name, value in self.model.bindings.items()}
        faces, found = np.linspace(float(self.space.left), float(self.space.right), self.count + 1), set()
        for node in walk(roots):
            if node.op in ("lt", "le") and symbols_in(node) - {DX, *values} == {X}:
                with contextlib.suppress(InputError):  # it divides by a parameter that is 0
                    found.update(changes(substitute([node], values | {X: POSITION, DX: ZERO})[0], faces).tolist())
        margin = 1e-9 * (faces[1] - faces[0])
        return sorted(x for x in found if faces[0] + margin < x < faces[-1] - margin)

    def in_every_cell(self, facts: Sequence[Expr]) -> list[Expr]:
        """Those that are assumed alike of the states in each cell, written in `jets`."""
        places, cells = {y: divmod(i, self.count) for i, y in enumerate(self.system.y)}, dict[Expr, set[int]]()
        for fact in facts:
            states = symbols_in(fact) & places.keys()
            if len(own := {places[y][1] for y in states}) == 1:
                (general,) = substitute([fact], {y: self.jet(self.fields[places[y][0]]) for y in states})
                cells.setdefault(general, set()).update(own)
        return [fact for fact, own in cells.items() if len(own) == self.count and H not in symbols_in(fact)]

    def _by_field(self, texts: Mapping[str, Any], scope: Mapping[str, Any]) -> dict[int, Expr]:
        """What a table with states for keys gives for all cells alike."""
        found: dict[int, Any] = {}
        for key, text in texts.items():
            if not is_single(text):
                raise NoStencil(f"the model gives the diffusion or the drift of {key} as a list")
            if not names_a_cell(self.system, key):
                indices, places = self.system.naming.locate(key, "state")
                members = self._members(template(text, scope), indices[:-1])
                found.update(zip((places[..., 0] // self.count).ravel().tolist(), members, strict=True))
        return {k: meant(member) for k, member in found.items()}

    def _members(self, written: Expr, indices: Sequence[Index]) -> Iterator[Any]:
        return iter(expand(self._at_a_point(written), indices, self._scope).flat)

    def _at_a_point(self, written: Expr) -> Expr:
        picks = [node for node in walk([written]) if node.op == "pick" and node.value.axes[-1].cells]
        return replaced(written, {node: self._read(node.value) for node in picks})

    def _read(self, pick: Pick) -> Expr:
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
        own = [member.value for member in self.system.scope[name].members[..., 0].flat]
        negative = {p.partition("[")[0] for p, value in self.model.parameters.items() if value < 0}
        self.signed.update(without_cell(member) for member in own if type(member) is Signed or name in negative)
        members = [self.sample(without_cell(member), shift, later) for member in own]
        if len(pick.axes) == 1:
            return members[0]
        key = f"{pick.name}.{shift}"
        self._scope[key] = Family.of(key, pick.axes[:-1], members)
        return Expr("pick", value=Pick(key, pick.axes[:-1], tuple(Item(*item) for item in pick.items[:-1])))

    def _equations(self) -> tuple[list[Expr], list[Expr]]:
        tables, scope = self.model.tables or {}, self.system.scope
        local = self._by_field(tables["equations"] or {}, scope)
        place = {field: k for k, field in enumerate(self.fields)}
        for text in tables["flows"] or ():
            arrow = read_arrow(text, self.system.naming)
            indices = [index for index in arrow.indices if not index.stratum.cells]
            counts = [-count for _, count in arrow.sources] + [count for _, count in arrow.targets]
            parts = [arrow.rate, *(state for state, _ in arrow.sources + arrow.targets)]
            for rate, *states in zip(*(self._members(part, indices) for part in parts), strict=True):
                if not all(type(state) is Expr for state in states):  # it falls off the end of a stratum
                    continue
                changes = dict.fromkeys(states, Fraction(0))
                for state, count in zip(states, counts, strict=True):
                    changes[state] += count
                for state in filter(changes.get, changes):
                    k = place[self.samples[state].field]
                    local[k] = local.get(k, ZERO) + changes[state] * meant(rate)
        c, d = (self._by_field(tables["space"].get(title) or {}, scope) for title in ("diffusion", "drift"))
        jets = {node: self.jet(sample.field) for node, sample in self.samples.items()}
        rates, fluxes = [], []
        for k, field in enumerate(self.fields):
            reaction, diffusion, drift = substitute([own.get(k, ZERO) for own in (local, c, d)], jets)
            fluxes.append(diffusion * self.jet(field, x=1) - drift * self.jet(field))
            rates.append(self.derivative(fluxes[-1], x=1) + reaction)
        return rates, fluxes
