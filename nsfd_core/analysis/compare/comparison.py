"""The function `compare`, and its result."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.compare import latex, notes, radius, tables
from nsfd_core.analysis.compare.reference import checked_auto
from nsfd_core.analysis.compare.refinement import Refinement
from nsfd_core.analysis.compare.rows import ComparisonRow, Trial
from nsfd_core.analysis.derive.notation import printable
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.parser import names_in
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import check_memory, check_rates, positive, time_span
from nsfd_core.integrate.integrator import Span
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values, as_ordinary
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike
from nsfd_core.tables.writing import csv_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("method", "h", "status", "error", "end_error", "order", "smallest", "drift", "radius", "seconds", "note")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. Print it to read the table.

    It can be pickled. A copy that is loaded again has everything but `plot`.

    Attributes:
        model: The model that was run, with any replaced values.
        span: The start time and the end time.
        rows: One row for each method and step size, in the order given, with attributes such as `error` and `order`.
        equilibrium: The state at which the spectral radii were taken, or None if none were.
        notes: The sentences below the table, which define its columns and give any caveats.

    Example:
        >>> from nsfd_core import compare
        >>> result = compare("examples/school.toml", (0, 10), "nsfd", [0.1, 0.05])
        >>> [row.h for row in result.rows]
        [0.1, 0.05]
    """

    model: Model
    span: Span
    rows: list[ComparisonRow]
    equilibrium: dict[str, float] | None
    notes: list[str]
    _labels: dict[str, str]
    _trials: Mapping[str, Trial]  # on the coarsest grid, if there are several

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trials": {}}  # they hold compiled functions, which cannot be pickled

    @property
    def _title(self) -> str:
        extrapolated = ", with Richardson's extrapolation" if self.rows[0].plain else ""
        return f"{self.model.name or 'The model'} from t = {self.span[0]:g} to {self.span[1]:g}{extrapolated}"

    @property
    def _shown(self) -> list[ComparisonRow]:
        """The rows with each method under its label."""
        rows = ((row, self._labels[row.method]) for row in self.rows)
        return [replace(row, method=name, note=row.note and row.note.replace(row.method, name)) for row, name in rows]

    def as_dict(self) -> dict[str, Any]:
        """Give the comparison as plain data.

        Returns:
            The dictionary that `nsfd compare --json` prints.

        Example:
            >>> from nsfd_core import compare
            >>> result = compare("examples/school.toml", (0, 10), "nsfd", [0.1, 0.05])
            >>> result.as_dict()["rows"][0]["status"]
            'ok'
        """
        rows = [{key: getattr(row, key) for key in _KEYS} for row in self.rows]
        for record, row in zip(rows, self.rows, strict=True):
            if row.cells:
                record["cells"] = row.cells
            if row.plain:
                record |= {f"plain_{key}": getattr(row.plain, key) for key in ("error", "end_error", "order")}
        return {
            "format": 1,
            "model": self.model.source or self.model.name or "the model",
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
        """Write the rows as CSV, at full precision.

        Returns:
            The text of the file, with a header line.

        Example:
            >>> from nsfd_core import compare
            >>> result = compare("examples/school.toml", (0, 10), "nsfd", [0.1, 0.05])
            >>> result.csv().split(",")[:4]
            ['method', 'h', 'status', 'error']
        """
        records = self.as_dict()["rows"]
        rows = ([printable(cell) if isinstance(cell, str) else cell for cell in record.values()] for record in records)
        return csv_text([records[0].keys(), *rows])

    def latex(self) -> str:
        """Write the table as LaTeX, without the timings.

        Returns:
            One or more `table` environments to include in a paper. They need no package.

        Example:
            >>> from nsfd_core import compare
            >>> result = compare("examples/school.toml", (0, 10), "nsfd", [0.1, 0.05])
            >>> "tabular" in result.latex()
            True
        """
        return latex.as_latex(self._title, self._shown, self.notes)

    def plot(self, phase: Sequence[str] | None = None) -> Figure:
        """Draw the error and the spectral radius against h, and the solutions at the largest h.

        Args:
            phase: Two states, such as `["S", "I"]`, to draw against each other in place of the solutions over time.

        Returns:
            A matplotlib figure. Call its `savefig` to write a file.

        Example:
            >>> from nsfd_core import compare
            >>> result = compare("examples/school.toml", (0, 10), "nsfd", [0.1, 0.05])
            >>> len(result.plot(["S", "I"]).axes)
            2
        """
        from nsfd_core.analysis.compare.figure import draw

        if not self._trials:
            raise InputError("a pickled comparison has only its table. Run compare again to plot it.")
        trials = dict(zip(self._labels.values(), self._trials.values(), strict=True))
        return draw(self._title, trials, self._shown, None if phase is None else phase_axes(self.model, phase))


def _labels(trials: Mapping[str, Trial]) -> dict[str, str]:
    """The name that a reader sees for each method. Schemes that share a name get their file's name, or a number."""
    names = {method: printable(trial.step.scheme.label) for method, trial in trials.items()}
    labels = {}
    for method, name in names.items():
        stems = {other: PurePath(other).stem for other in names if names[other] == name}
        mark = stems[method] if len(set(stems.values())) == len(stems) else list(stems).index(method) + 1
        labels[method] = name if len(stems) == 1 else f"{name} ({mark})"
    return labels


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
    """Run fixed-step methods at several step sizes, and measure each run against a reference solution.

    The reference is the method "auto" at a very tight tolerance. To test a scheme against a partial differential
    equation, give `cells` and write `h` in terms of `dx`, so that the grid and the step shrink together. Print the
    result to read the table.

    Args:
        model: A `Model`, the path of a model file, or the name of a model in the catalog.
        t_span: The start time and the end time.
        methods: One or more fixed-step methods, each a name or the path of a scheme file.
        h: One or more step sizes. With `cells` or `exact`, one expression in the cell width, such as `"dx^2/2"`.
        parameters: Parameter values that replace those of the model.
        initial: Initial values that replace those of the model.
        denominator: An expression in `h` that replaces the denominator function of each scheme.
        richardson: Whether to combine each run with one at h/2 by Richardson's extrapolation.
        cells: For a model with space, the number of cells of each grid.
        exact: For a model with space, each state's exact solution as an expression in `x` and `t`. Without it, the
            reference is computed on a much finer grid.

    Returns:
        A `Comparison`, with one row for each method and step size.

    Example:
        >>> from nsfd_core import compare
        >>> result = compare("examples/school.toml", (0, 10), ["nsfd", "rk4"], [0.1, 0.05])
        >>> [(row.method, round(row.order)) for row in result.rows if row.order]
        [('nsfd', 1), ('rk4', 4)]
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
        remarks = list(notes.on_columns(span, rows, study.notes(rows)))
        return Comparison(model, span, rows, None, remarks, _labels(trials), trials)
    numbers = sum(Grid(*span, size / (1 + richardson)).steps for size in sizes) * (len(model.states) + 1)
    check_memory(6 * numbers, "Every step is compared: use a larger h or a shorter span.")
    steps = [StepMap(model, method, denominator=denominator) for method in names]

    has_memory = model.system.has_memory or any(step.has_delays for step in steps)
    limit, reference = None if has_memory else radius.limit(model, span[1] - span[0]), checked_auto(model, span)
    trials = {step.scheme.name: Trial(step, span, reference, limit) for step in steps}
    rows = [row for trial in trials.values() for row in trial.rows(sizes, richardson)]
    on_reference = notes.on_reference(model, rows, reference(Grid(*span, max(sizes)).times()).warning)
    remarks = [*notes.on_columns(span, rows, on_reference), *notes.on_radius(model, steps, rows, limit)]
    equilibrium = None if limit is None else dict(zip(model.states, limit.tolist(), strict=True))
    return Comparison(model, span, rows, equilibrium, remarks, _labels(trials), trials)


def _distinct(title: str, given: Any) -> list[Any]:
    """`given`, which is one item or several, as a list. An empty list or a repeated item is refused."""
    one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    items = [given] if one else list(given)
    with located(title):
        if not items:
            raise InputError("the list is empty. Give one or more.")
        texts = list(map(str, items))
        for text in (text for k, text in enumerate(texts) if text in texts[:k]):
            raise InputError(f"{quoted(text)} is given twice. Keep one.")
    return items
