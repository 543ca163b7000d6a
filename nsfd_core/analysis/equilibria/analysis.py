"""The function `analyse`, and its result."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.derive.notation import printable, wrapped
from nsfd_core.analysis.equilibria import headlines, json_parts, report
from nsfd_core.analysis.equilibria.diagram import Diagram, Range, diagram
from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode, first_integrals
from nsfd_core.analysis.equilibria.json_parts import Part
from nsfd_core.analysis.equilibria.listing import Equilibria, equilibria
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.next_generation import NextGeneration, next_generation
from nsfd_core.analysis.equilibria.sensitivity import elasticities
from nsfd_core.analysis.equilibria.stability_changes import stability_changes
from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.folding import INFINITY
from nsfd_core.expr.graph import gc_paused, walk
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.files import as_model
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.memory.declaration import check_history
from nsfd_core.model.model import Model, Values
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nsfd_core.analysis.lyapunov.report import GlobalStability

_LARGEST = 1e290  # the largest sum of initial values; it leaves room below overflow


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
    """Find a model's R0, its equilibria and their stability, and its conserved totals.

    Print the result for a report that opens with a summary. A model with events or time-dependent rates is analysed
    without its events, and with its rates averaged over time or frozen at t = 0; the report says which.

    Args:
        model: A `Model`, the path of a model file, or the name of a model in the catalog.
        parameters: Parameter values that replace those of the model.
        initial: Initial values that replace those of the model. They fix the values of the conserved totals.
        sensitivity: Whether the report and `as_dict()` include the elasticity of R0 to each parameter.
        vary: One parameter with its range, as in `{"beta": (low, high, count)}`. It adds the equilibria at `count`
            evenly spaced values, and the bifurcations in the range.
        global_stability: Whether to try to prove or refute that one equilibrium attracts every positive initial state.
        for_all: Whether to decide global stability for all positive parameter values, and not only the given ones.
        assume: Conditions on the parameters under which global stability is decided, such as `"R0 > 1"`.

    Returns:
        An `Analysis`.

    Example:
        >>> from nsfd_core import analyse
        >>> result = analyse("examples/seair.toml")
        >>> round(result.r0, 4)
        3.4266
        >>> [(round(point["state"]["I"], 2), point["stable"]) for point in result.equilibria]
        [(0.0, False), (59.43, True)]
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
            'vary takes one parameter with its lowest value, highest value and count: {"beta": (1, 9, 100)}.'
        ) from None
    with located(f"vary {quoted(name)}"):
        return Range.of(model, name, low, high, size)


class Analysis:
    """The result of `analyse`. Print it to read the report.

    Each part is computed when it is first read, so reading `r0` does not wait for the equilibria.

    Attributes:
        model: The model that was analysed, with any replaced values.
        r0: The basic reproduction number, or None if the model has none; the report then gives the reason.
        r0_sensitivity: For each parameter p, the elasticity (p/R0) dR0/dp, or None where R0 has no derivative.
            The whole attribute is None if there is no R0.
        equilibria: A dictionary for each equilibrium. Its keys include `state`, `stable` (True, False, or None if
            undecided), `reason`, `eigenvalues` (pairs of real and imaginary parts), `formulas`, `disease_free` and
            `dimension` (0 unless the point is one of a continuum).
        bifurcations: A dictionary for each bifurcation, with the keys `kind`, `value`, `state`, `direction` and
            `period`. None unless `vary` was given.
        stability_changes: For each delay or fractional order, the values at which an equilibrium gains or loses
            stability. None for a model without delays or fractional orders.
        global_stability: A dictionary whose `status` is "proved", "fails", "no-counterexample" or "not-applicable",
            with the Lyapunov function or the counterexample. None unless it was asked for.

    Example:
        >>> from nsfd_core import analyse
        >>> result = analyse("examples/reinfection.toml", vary={"beta": (6, 10, 20)})
        >>> [(point["kind"], round(point["value"], 3)) for point in result.bifurcations]
        [('fold', 7.501), ('transcritical', 8.467)]
        >>> round(result.r0_sensitivity["k"], 3)
        0.762
    """

    def __init__(
        self, model: Model, sensitivity: bool, varied: Range | None, scope: tuple[bool, tuple[str, ...]] | None = None
    ) -> None:
        """`scope` asks for global stability. It holds `for_all` and the assumptions."""
        self.model, self._sensitivity, self._varied, self._scope = model, sensitivity, varied, scope
        with gc_paused():
            check_rates(model, 0.0)
            with located(model.source or "the model"):
                _check_defined(model)
                if model.system.has_memory:
                    _check_memory(model)
                try:
                    self._next_generation: NextGeneration | str = next_generation(model)
                except NoR0 as reason:
                    self._next_generation = str(reason)
        if scope:
            _ = self._global  # so that a bad assumption is refused before anything is printed

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, (self.model, self._sensitivity, self._varied, self._scope)

    @property
    def r0(self) -> float | None:
        """The basic reproduction number, or None if the model has none."""
        return None if isinstance(self._next_generation, str) else self._next_generation.r0

    @property
    def r0_sensitivity(self) -> dict[str, float | None] | None:
        """The elasticity of R0 to each parameter, or None if there is no R0."""
        return copy.copy(self._elasticities["r0_sensitivity"])

    @property
    def equilibria(self) -> list[Part]:
        """A dictionary for each equilibrium, with its state and its stability."""
        return copy.deepcopy(self._equilibria["equilibria"])

    @property
    def bifurcations(self) -> list[Part] | None:
        """A dictionary for each bifurcation, or None unless `vary` was given."""
        return self._bifurcations["bifurcations"]

    @property
    def stability_changes(self) -> list[Part] | None:
        """Where stability changes along each delay or fractional order, or None if the model has neither."""
        return copy.deepcopy(self._changes["stability_changes"])

    @property
    def global_stability(self) -> Part | None:
        """The verdict on global stability with its evidence, or None unless it was asked for."""
        return self._global.as_dict() if self._scope else None

    def latex(self) -> str:
        """Write R0, the equilibria, and global stability with its proof as LaTeX.

        Returns:
            A fragment to include in a paper. It needs the package amsmath.

        Example:
            >>> from nsfd_core import analyse
            >>> "equilibrium" in analyse("examples/seir.toml").latex()
            True
        """
        from nsfd_core.analysis.lyapunov.theorem_text import as_latex

        changes = self.stability_changes or ()
        return as_latex(self.model, self._next_generation, self._listed, self._global.theorem, changes)

    def as_dict(self) -> Part:
        """Give the whole analysis as plain data.

        Returns:
            The dictionary that `nsfd analyse --json` prints. What is unknown or was not asked for is None.

        Example:
            >>> from nsfd_core import analyse
            >>> analyse("examples/school.toml").as_dict()["conserved"][0]["total"]
            'S + I + R'
        """
        indices = self._elasticities if self._sensitivity else {"r0_sensitivity": None, "r0_sensitivity_notes": []}
        parts = self._equilibria | self._changes | self._reproduction | indices | self._bifurcations
        return copy.deepcopy(self._facts | parts) | {"global_stability": self.global_stability}

    def plot(self, path: PathLike | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the bifurcation diagram of `vary`, or else the solutions that illustrate `global_stability`.

        Args:
            path: A .png, .pdf or .svg file to write.
            ax: Matplotlib axes to draw on, in place of a new figure. A bifurcation diagram then shows one state: the
                last infected state, or the first state if none is marked infected.

        Returns:
            None if `path` is given; otherwise `ax`, or the new figure.

        Example:
            >>> from nsfd_core import analyse
            >>> figure = analyse("examples/reinfection.toml", vary={"beta": (6, 10, 20)}).plot()
            >>> [panel.get_ylabel() for panel in figure.axes]
            ['S', 'E', 'I', 'T']
        """
        from nsfd_core.analysis.equilibria.figure import draw
        from nsfd_core.plotting import check_figure_path, save_figure

        if path is not None:
            check_figure_path(path)
            if ax is not None:
                raise InputError("a plot goes either to a file or on ax. Give only one of them.")
        if self._diagram is not None:
            figure = draw(self._diagram, self.model.states, self.model.system.infected, printable(self.model.name), ax)
        elif self._scope:
            figure = self._global.portrait().figure(ax)
        else:
            raise InputError('the plot is a bifurcation diagram. Give a parameter to vary: vary={"beta": (1, 9, 100)}.')
        return (ax or figure) if path is None else save_figure(figure, path)

    def sections(self) -> Iterator[str]:
        """Yield the text report in pieces, each as soon as it is computed.

        Returns:
            An iterator over the lines of the summary, and then over the paragraphs of the details.

        Example:
            >>> from nsfd_core import analyse
            >>> title, r0, *others = analyse("examples/school.toml").sections()
            >>> r0.strip()
            'R0 = 2, which is above 1: near the disease-free state, an infection grows.'
        """
        yield printable(self.model.name or self.model.source or "the model") + "\n\nSummary"
        yield from (wrapped(line, hang="  ") for line in self._headlines())
        data = self._facts | self._reproduction | self._equilibria | self._changes | self._bifurcations
        yield from report.reproduction(data)
        yield from report.sensitivity(data | self._elasticities) if self._sensitivity else ()
        yield from report.equilibria(data, self._has_totals)
        yield from report.stability_changes(data) if self.model.system.has_memory else ()
        yield from [self._global.text()] if self._scope else ()
        yield from report.bifurcations(data) if self._varied else ()
        yield from (*report.totals(data), *report.positivity(data))

    def _headlines(self) -> Iterator[str]:
        if simplified := (facts := self._facts)["steady_model"]:
            yield f"R0, equilibria and local stability refer to {report.SIMPLIFIED}, which is {simplified}."
        yield headlines.r0(facts, self._next_generation, bool(self.model.system.infected))
        if self._sensitivity:
            yield headlines.sensitivity(facts | self._elasticities)
        yield headlines.equilibria(facts | self._equilibria, self._has_totals, self.r0)
        if self.model.system.has_memory:
            yield headlines.stability_changes(facts | self._changes)
        if self._scope:
            yield f"Global stability: {headlines.GLOBAL[self._global.theorem.status]}"
        if self._varied:
            yield headlines.bifurcations(facts | self._bifurcations)
        yield from (headlines.totals(facts), headlines.positivity(facts))

    def __repr__(self) -> str:
        return "\n".join(self.sections())

    @cached_property
    def _facts(self) -> Part:
        return json_parts.of_model(self.model) | json_parts.of_totals(self.model) | json_parts.of_positivity(self.model)

    @cached_property
    def _has_totals(self) -> bool:
        """Whether conserved totals restrict the equilibria. The simplified model can have more than the original."""
        return bool(self._facts["conserved"] or InvariantManifold.of(equivalent_ode(self.model)).totals)

    @property
    def _bifurcations(self) -> Part:
        return json_parts.of_diagram(self.model, self._diagram)

    @cached_property
    def _reproduction(self) -> Part:
        return json_parts.of_r0(self.model, self._next_generation)

    @cached_property
    def _elasticities(self) -> Part:
        found = self._next_generation
        if isinstance(found, str):
            return {"r0_sensitivity": None, "r0_sensitivity_notes": ["Without an R0, there are no elasticities."]}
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
    def _global(self) -> GlobalStability:
        from nsfd_core.analysis.lyapunov.report import GlobalStability

        return GlobalStability(self.model, *(self._scope or (False, ())))

    @cached_property
    def _diagram(self) -> Diagram | None:
        return None if self._varied is None else diagram(self.model, self._varied, lambda: self._listed)


def _check_memory(model: Model) -> None:
    system = model.system
    if system.lags and system.memory.orders:
        raise InputError("analyse is not supported for a model with both delays and Caputo derivatives.")
    check_history(system, model.p, 0.0)
    first_integrals(model)  # may raise InputError, which must happen before anything is printed


def _check_defined(model: Model) -> None:
    """Refuse parameters that make a rate undefined in every state, and initial values too large to add up."""
    if sum(map(abs, model.y0)) > _LARGEST:
        raise InputError(f"the initial values add up to more than {_LARGEST:g}. Use larger units.")
    rhs = Invariants.of(model.system, model.p).rhs
    if INFINITY in walk(rhs):
        name = next(name for name, f in zip(model.states, rhs, strict=True) if INFINITY in walk([f]))
        raise InputError(f"the equation of {name} divides by zero with these parameters. Change the divisor.")
