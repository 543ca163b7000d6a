"""`compare`, and its result."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.compare import latex, radius, tables
from nsfd_core.analysis.compare.fractional import fractional_notes
from nsfd_core.analysis.compare.reference import RTOL, checked_auto
from nsfd_core.analysis.compare.refinement import Refinement
from nsfd_core.analysis.compare.rows import UNTRUSTED, Row, Trial
from nsfd_core.analysis.derive.notation import printable
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import names_in
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import check_memory, check_rates, positive, time_span
from nsfd_core.integrate.integrator import Span
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values, as_ordinary
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("method", "h", "status", "error", "end_error", "order", "smallest", "drift", "radius", "seconds", "note")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`rows` has one for each method and h, with the keys of `as_dict()["rows"]` as its attributes."""

    model: Model
    span: Span
    rows: list[Row]
    equilibrium: dict[str, float] | None
    notes: list[str]
    _trials: Mapping[str, Trial]  # on the coarsest grid, if there are several

    @property
    def _name(self) -> str:
        return self.model.source or self.model.name or "the model"

    @property
    def _title(self) -> str:
        extrapolated = ", with Richardson's extrapolation" if self.rows[0].plain else ""
        return f"{self.model.name or 'The model'} from t = {self.span[0]:g} to {self.span[1]:g}{extrapolated}"

    @property
    def _labels(self) -> dict[str, str]:
        """For each method, the name that a reader sees: a scheme file's own, or else that of the file."""
        own = {method: printable(trial.step.scheme.label) for method, trial in self._trials.items()}
        names = list(own.values())
        return {method: name if names.count(name) == 1 else _told_apart(method, own) for method, name in own.items()}

    @property
    def _shown(self) -> list[Row]:
        labels = self._labels
        notes = (row.note and row.note.replace(row.method, labels[row.method]) for row in self.rows)
        return [replace(row, method=labels[row.method], note=note) for row, note in zip(self.rows, notes, strict=True)]

    def as_dict(self) -> dict[str, Any]:
        rows = [{key: getattr(row, key) for key in _KEYS} for row in self.rows]
        for record, row in zip(rows, self.rows, strict=True):
            if row.cells:
                record["cells"] = row.cells
            if row.plain:
                record |= {f"plain_{key}": getattr(row.plain, key) for key in ("error", "end_error", "order")}
        return {
            "format": 1,
            "model": self._name,
            "parameters": self.model.parameters,
            "t_span": list(self.span),
            "richardson": self.rows[0].plain is not None,
            "resolution": max(row.resolution for row in self.rows),
            "equilibrium": self.equilibrium,
            "rows": rows,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return tables.as_text(self._title, self._shown, self.notes)

    def csv(self) -> str:
        return tables.as_csv(self.as_dict()["rows"])

    def latex(self) -> str:
        """A table for \\input, which needs no package."""
        return latex.as_latex(self._title, self._shown, self.notes)

    def plot(self, phase: Sequence[str] | None = None) -> Figure:
        """Error and radius against h; then the solutions, or with `phase` one state against another."""
        from nsfd_core.analysis.compare.figure import draw

        trials = dict(zip(self._labels.values(), self._trials.values(), strict=True))
        return draw(self._title, trials, self._shown, None if phase is None else phase_axes(self.model, phase))


def _told_apart(method: str, labels: Mapping[str, str]) -> str:
    """One of several with the same name, by its file's name or else by its number among them."""
    alike = [other for other, name in labels.items() if name == labels[method]]
    stems = [PurePath(other).stem for other in alike]
    return f"{labels[method]} ({PurePath(method).stem if len(set(stems)) == len(stems) else alike.index(method) + 1})"


def phase_axes(model: Model, names: Sequence[str]) -> list[int]:
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise InputError(f"a phase portrait takes two different states, from: {', '.join(model.states[:12])}.")
    return [model.position(name, "state") for name in names]


def compare(
    model: Model | PathLike,
    t_span: Sequence[Any],
    methods: PathLike | Iterable[PathLike],
    h: float | str | Iterable[float | str],
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
    richardson: bool = False,
    cells: int | Iterable[int] | None = None,
    exact: Mapping[str, str] | None = None,
) -> Comparison:
    """Run each of the fixed-step `methods`, named or in scheme files, at each step size `h`, against a reference.

    With `richardson`, each run is extrapolated with one at h/2. The other keywords are those of `solve`.
    With `cells`, a model with space is run on each of those grids, and `h` is one expression in dx. `exact` then
    gives each state as an expression in x and t; without it the reference is a much finer grid.
    Print the result to read it.
    """
    names = _distinct("methods", methods)
    given = _distinct("h", h)
    refined = cells is not None or exact is not None or any("dx" in names_in(size) for size in given)
    sizes = [] if refined else [positive("h", size) for size in given]
    model = as_model(model)
    span = time_span(t_span, model.system.calendar)
    if any(event.stop for event in model.system.events):
        raise InputError(
            "an event of this model stops the run, so the schemes would end at different times. "
            "Remove stop = true, and end the span before that event."
        )
    for method in names:
        model = with_own_parameters(model, method, parameters if isinstance(parameters, Mapping) else ())
    model = as_ordinary(model.replace(parameters, initial))
    if span[0] == span[1]:
        raise InputError(f"the span begins and ends at {span[0]:g}, so there is nothing to compare. Give a later end.")
    check_rates(model, span[0])
    if refined:
        counts = None if cells is None else _distinct("cells", cells)
        study = Refinement(model, span, names, given, counts, exact)
        rows, trials = study.rows(denominator, richardson)
        return Comparison(model, span, rows, None, _notes(span, rows, study.notes), trials)
    numbers = sum(Grid(*span, size / (1 + richardson)).steps for size in sizes) * (len(model.states) + 1)
    check_memory(6 * numbers, "Every step is compared: use a larger h or a shorter span.")
    steps = [StepMap(model, method, denominator=denominator) for method in names]

    delayed = any(step.has_delays for step in steps)
    small = len(model.states) <= radius.MOST_STATES and not (model.system.has_memory or delayed)
    rest, reference = radius.limit(model, span[1] - span[0]) if small else None, checked_auto(model, span)
    trials = {step.scheme.name: Trial(step, span, reference, rest) for step in steps}
    rows = [row for trial in trials.values() for row in trial.rows(sizes, richardson)]
    notes = _notes(span, rows, _on_reference(rows, reference(Grid(*span, max(sizes)).times()).warning))
    if model.system.space:
        notes.append(
            "The reference is on the model's own grid, so the grid's error is not measured. To compare with the "
            "partial differential equation, give cells, and h as an expression in dx."
        )
    if model.system.memory.orders:
        notes += fractional_notes(rows)
    else:
        notes += _on_delays(model, sizes) if delayed else [_on_radius(model, rest)]
    if any(row.rests_elsewhere for row in rows):
        notes.append("Not a fixed point: a step from the model's equilibrium moves away from it, so it has no radius.")
    for step in (step for step in steps if rest is not None and step.has_costly_jacobian):
        notes.append(f"No radius is given for {step.scheme.name}, whose Jacobian is too costly on so many states.")
    equilibrium = None if rest is None else dict(zip(model.states, rest.tolist(), strict=True))
    return Comparison(model, span, rows, equilibrium, notes, trials)


def _distinct(title: str, given: Any) -> list[Any]:
    one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    items = [given] if one else list(given)
    with located(title):
        if not items:
            raise InputError("the list is empty. Give one or more.")
        texts = list(map(str, items))
        for text in (text for k, text in enumerate(texts) if text in texts[:k]):
            raise InputError(f"{quoted(text)} is given twice. Keep one.")
    return items


def _notes(span: Span, rows: Sequence[Row], on_reference: Iterable[str]) -> list[str]:
    over, order = ("steps, cells and states", " in dx") if rows[0].cells else ("steps and states", "")
    notes = [
        f"The error is the largest over all {over}, with each state's error divided by that state's peak. The end "
        f"error is the largest absolute error at t = {span[1]:g}. The order is the observed order of convergence"
        f"{order}, from the errors in this row and the row above. The smallest is the lowest value of any state."
    ]
    if rows[0].plain:
        notes.append(
            "Each run is extrapolated with one at h/2. The plain errors and the radius are before extrapolation."
        )
    steps = {row.h: (span[1] - span[0]) / row.h for row in rows}
    if uneven := [f"{h:g}" for h, count in steps.items() if not math.isclose(count, round(count))]:
        notes.append(
            f"The span is not a whole number of steps of h = {listing(uneven)}. The last step is shorter"
            + (", and not halved for the extrapolation" if rows[0].plain else "")
            + ", which can distort the order."
        )
    notes += on_reference
    if any(row.drift is not None for row in rows):
        notes.append("The drift is the largest relative change in a conserved total.")
    return notes


def _on_delays(model: Model, sizes: Sequence[float]) -> Iterator[str]:
    delays = model.values_of(model.system.delays)
    if uneven := [f"{h:g}" for h in sizes if not all(math.isclose(d / h, round(d / h)) for d in delays)]:
        yield f"A delay is not a whole number of steps of h = {listing(uneven)}, which can lower the order."
    yield "No spectral radius is given: with a delay, a step depends on earlier ones."


def _on_reference(rows: Sequence[Row], warning: str | None) -> Iterator[str]:
    if (resolution := max(row.resolution for row in rows)) > UNTRUSTED:
        yield (
            "The reference cannot be trusted over this span, so errors are left out: two runs of auto at tight "
            "tolerances diverge. Use a shorter span."
        )
    elif resolution:
        yield (
            f"The reference is the method auto at rtol = {RTOL:g}. A run at a looser tolerance shows that errors "
            f"above {resolution:.0e} can be measured."
        )
    if warning:
        yield f"In the reference, {warning}"


def _on_radius(model: Model, rest: Array | None) -> str:
    if rest is not None:
        return (
            "The radius is the spectral radius of the Jacobian of one step, at the equilibrium to which the model "
            f"converges: {state_text(model.states, rest)}. Below 1, the scheme is stable there."
        )
    if len(model.states) > radius.MOST_STATES:
        return f"No spectral radius is given for more than {radius.MOST_STATES} states."
    return "No spectral radius is given: the model was not seen to settle on an isolated stable equilibrium."
