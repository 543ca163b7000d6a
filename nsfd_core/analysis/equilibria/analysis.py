"""`analyse`: a model's totals, R0, equilibria and bifurcations."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.derive.notation import printable
from nsfd_core.analysis.equilibria import headlines, json_parts, report
from nsfd_core.analysis.equilibria.diagram import Diagram, Range, diagram
from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.json_parts import Part
from nsfd_core.analysis.equilibria.listing import Equilibria, equilibria
from nsfd_core.analysis.equilibria.next_generation import NextGeneration, next_generation
from nsfd_core.analysis.equilibria.sensitivity import elasticities
from nsfd_core.analysis.equilibria.stability_changes import stability_changes
from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import building, walk
from nsfd_core.expr.settling import INFINITY
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.files import as_model
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.memory.declaration import check_history
from nsfd_core.model.model import Model, Values
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nsfd_core.analysis.lyapunov.report import OfModel

_LARGEST = 1e290


def analyse(
    model: Model | PathLike,
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    sensitivity: bool = False,
    vary: Mapping[str, Sequence[float]] | None = None,
    global_stability: bool = False,
    for_all: bool = False,
    assume: str | Iterable[str] = (),
) -> Analysis:
    """The totals, R0 and equilibria of `model`. Print the result to read it.

    `sensitivity` adds the elasticities of R0. `vary={"beta": (low, high, count)}` adds the equilibria at that many
    values of one parameter, and the bifurcations between. `global_stability` proves or refutes that one equilibrium
    attracts every positive start; `for_all` does so for all positive parameters, and `assume` narrows those.
    """
    model, scope = as_model(model).replace(parameters, initial), None
    if global_stability or for_all or assume:
        from nsfd_core.analysis.audit.assumptions import as_texts

        scope = bool(for_all), as_texts(assume)
    return Analysis(model, sensitivity, None if vary is None else _range(model, vary), scope)


def _range(model: Model, vary: Mapping[str, Sequence[float]]) -> Range:
    try:
        ((name, (low, high, size)),) = vary.items()
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            'vary gives one parameter its low end, its high end and a count: {"beta": (1, 9, 100)}.'
        ) from None
    with located(f"vary {quoted(name)}"):
        return Range.of(model, name, low, high, size)


class Analysis:
    """Each part is worked out when it is first read, so that `r0` does not wait for the equilibria."""

    def __init__(
        self, model: Model, sensitivity: bool, varied: Range | None, scope: tuple[bool, tuple[str, ...]] | None = None
    ) -> None:
        """`scope` asks for global stability: whether for all parameters, and under which assumptions."""
        self.model, self._sensitivity, self._varied, self._scope = model, sensitivity, varied, scope
        with building():
            check_rates(model, 0.0)
            with located(model.source or "the model"):
                _check_defined(model)
                if model.system.has_memory:
                    _check_memory(model)
                self._next_generation = _next_generation(model)
        if scope:
            _ = self._global  # so that a bad assumption is refused before anything is printed

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, (self.model, self._sensitivity, self._varied, self._scope)

    @property
    def r0(self) -> float | None:
        return None if isinstance(self._next_generation, str) else self._next_generation.r0

    @property
    def r0_sensitivity(self) -> dict[str, float | None] | None:
        """Each parameter's elasticity; None if there is no R0."""
        return copy.copy(self._elasticities["r0_sensitivity"])

    @property
    def equilibria(self) -> list[Part]:
        return copy.deepcopy(self._equilibria["equilibria"])

    @property
    def bifurcations(self) -> list[Part] | None:
        """None unless a parameter was varied."""
        return json_parts.of_diagram(self.model, self._diagram)["bifurcations"]

    @property
    def stability_changes(self) -> list[Part] | None:
        """Along each delay or order; None for a model without memory."""
        return copy.deepcopy(self._changes["stability_changes"])

    @property
    def global_stability(self) -> Part | None:
        """None unless it was asked for."""
        return self._global.as_dict() if self._scope else None

    def latex(self) -> str:
        """R0, the equilibria and global stability with its proof: a fragment for \\input, which needs amsmath."""
        from nsfd_core.analysis.lyapunov.paper import as_latex

        return as_latex(
            self.model, self._next_generation, self._listed, self._global.theorem, self.stability_changes or ()
        )

    def as_dict(self) -> Part:
        """What `nsfd analyse --json` prints."""
        indices = self._elasticities if self._sensitivity else {"r0_sensitivity": None, "r0_sensitivity_notes": []}
        kept = copy.deepcopy(self._equilibria | self._changes | self._reproduction | indices)
        model = self.model
        return (
            json_parts.of_model(model)
            | json_parts.of_totals(model)
            | kept
            | json_parts.of_diagram(model, self._diagram)
            | json_parts.of_positivity(model.system)
            | {"global_stability": self.global_stability}
        )

    def plot(self, path: PathLike | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the bifurcation diagram, or else the paths from several starts.

        With `path` it writes a .png, .pdf or .svg file. Otherwise it returns the figure, or `ax`. On `ax` the
        diagram is that of the last infected state, or else of the first state.
        """
        from nsfd_core.analysis.equilibria.figure import draw
        from nsfd_core.plotting import check_figure_path, save_figure

        if path is not None:
            check_figure_path(path)
            if ax is not None:
                raise InputError("a plot goes to a file or on ax. Give one of them.")
        if self._diagram is not None:
            figure = draw(self._diagram, self.model.states, self.model.system.infected, printable(self.model.name), ax)
        elif self._scope:
            figure = self._global.portrait().figure(ax)
        else:
            raise InputError('the plot is a bifurcation diagram. Give a parameter to vary: vary={"beta": (1, 9, 100)}.')
        return (ax or figure) if path is None else save_figure(figure, path)

    def sections(self) -> Iterator[str]:
        """The text report in pieces, each yielded as soon as it is computed: the summary by lines, then the details."""
        model = self.model
        facts = json_parts.of_model(model) | json_parts.of_totals(model) | json_parts.of_positivity(model.system)
        yield printable(model.name or model.source or "the model") + "\n\nSummary"
        yield from (report.paragraph(line, hang="  ") for line in self._headlines(facts))
        sections = [report.reproduction(facts | self._reproduction)]
        if self._sensitivity:
            sections.append(report.sensitivity(facts | self._elasticities))
        sections.append(report.equilibria(facts | self._equilibria))
        if model.system.has_memory:
            sections.append(report.stability_changes(facts | self._changes))
        yield from map("\n".join, sections)
        if self._scope:
            yield self._global.text()
        if self._varied:
            yield "\n".join(report.bifurcations(facts | json_parts.of_diagram(model, self._diagram)))
        yield "\n".join([*report.totals(facts), *report.positivity(facts)])

    def _headlines(self, facts: Part) -> Iterator[str]:
        if how := facts["steady_model"]:
            yield f"R0 and the equilibria are those of {report.SIMPLIFIED}, which is {how}."
        yield headlines.r0(facts, self._next_generation, bool(self.model.system.infected))
        if self._sensitivity:
            yield headlines.sensitivity(facts | self._elasticities)
        yield headlines.equilibria(facts | self._equilibria)
        if self.model.system.has_memory:
            yield headlines.stability_changes(facts | self._changes)
        if self._scope:
            yield headlines.global_stability(self._global.theorem.status)
        if self._varied:
            yield headlines.bifurcations(facts | json_parts.of_diagram(self.model, self._diagram))
        yield headlines.totals(facts)
        yield headlines.positivity(facts)

    def __repr__(self) -> str:
        return "\n".join(self.sections())

    @cached_property
    def _reproduction(self) -> Part:
        return json_parts.of_r0(self.model, self._next_generation)

    @cached_property
    def _elasticities(self) -> Part:
        found = self._next_generation
        if isinstance(found, str):
            return {
                "r0_sensitivity": None,
                "r0_sensitivity_notes": ["The model has no R0, so there are no elasticities."],
            }
        values, notes = elasticities(self.model, found)
        notes += [] if values else ["The model has no parameters. Give its numbers names under [parameters]."]
        return {"r0_sensitivity": values, "r0_sensitivity_notes": notes}

    @cached_property
    def _listed(self) -> Equilibria:
        return equilibria(self.model)

    @cached_property
    def _equilibria(self) -> Part:
        return json_parts.of_equilibria(self.model, self._listed)

    @cached_property
    def _changes(self) -> Part:
        if not self.model.system.has_memory:
            return {"stability_changes": None, "stability_changes_notes": []}
        return stability_changes(self.model, self._listed)

    @cached_property
    def _global(self) -> OfModel:
        from nsfd_core.analysis.lyapunov.report import OfModel

        return OfModel(self.model, *(self._scope or (False, ())))

    @cached_property
    def _diagram(self) -> Diagram | None:
        return None if self._varied is None else diagram(self.model, self._varied, lambda: self._listed)


def _next_generation(model: Model) -> NextGeneration | str:
    try:
        return next_generation(model)
    except NoR0 as reason:
        return str(reason)


def _check_memory(model: Model) -> None:
    system = model.system
    if system.lags and system.memory.orders:
        raise InputError("analyse is not supported for a model with both delays and Caputo derivatives.")
    check_history(system, model.p, 0.0)
    first_integrals(model)  # it may refuse, which must come before anything is printed


def _check_defined(model: Model) -> None:
    """Refuse values that leave a rate undefined in every state, and a start too large to add up."""
    if sum(map(abs, model.y0)) > _LARGEST:
        raise InputError(f"the initial values add up to more than {_LARGEST:g}. Use larger units.")
    sides = Invariants.of(model.system, model.p).rhs
    if INFINITY in walk(sides):
        name = next(name for name, side in zip(model.states, sides, strict=True) if INFINITY in walk([side]))
        raise InputError(f"the equation of {name} divides by zero with these parameters. Change the divisor.")
