"""`fit`, which checks the user's arguments, builds the problem and runs the search."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import symbol, symbols_in
from nsfd_core.expr.parser import parse_number, plain
from nsfd_core.fitting import checks, reporting_checks
from nsfd_core.fitting.curves import Solving
from nsfd_core.fitting.data import ColumnRequest, named_columns, read_data
from nsfd_core.fitting.losses import LOSSES
from nsfd_core.fitting.observe import read_columns, with_parameters
from nsfd_core.fitting.priors import Prior, read_priors
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.result import Fit, check_count
from nsfd_core.fitting.search import find_minima
from nsfd_core.fitting.space import MAX_FREE, Axis, Bounds, SearchSpace, axis_with_prior, make_axis, read_free
from nsfd_core.fitting.walk_result import WalkFit
from nsfd_core.fitting.walks import PathProblem, read_walks, without_walks
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values
from nsfd_core.model.reading.keys import split_key
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike
from nsfd_core.tables.columns import position

T = TypeVar("T")

MAX_RESTARTS = 1000
_LEAST_ORDER = 1e-6


def fit(
    model: Model | PathLike,
    data: Any,
    *,
    observe: Mapping[str, str],
    free: Iterable[str] | Mapping[str, Bounds | None],
    loss: str | Mapping[str, str] = "squares",
    priors: Mapping[str, Any] | None = None,
    random_walk: Iterable[str] | None = None,
    parameters: Values | None = None,
    initial: Values | None = None,
    time: str | None = None,
    start: Any = None,
    unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    first: Any = None,
    last: Any = None,
    cumulative: Iterable[str] | None = None,
    batched: Iterable[str] | None = None,
    censored: Mapping[Any, Any] | None = None,
    encoding: str | None = None,
    before_events: bool | None = None,
    method: PathLike = "auto",
    h: float | None = None,
    rtol: float | None = None,
    restarts: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Estimate a model's parameters and initial values from data.

    It minimises the loss by the Levenberg-Marquardt method, from the first guesses and from further starting points.
    The first guesses are the model's values, unless `parameters` or `initial` replace them. Anything doubtful about the
    data or the fit raises an `NsfdWarning`, and is also kept in the result's `warnings`.

    Args:
        model: A `Model`, the path of a model file, or a name from the catalog.
        data: The path of a CSV file, a TSV file or a workbook; a mapping from column names to lists; or a data frame.
        observe: Maps each column of data to the expression that it measures, such as `"I"` or `"rho*flow(S, I)"`.
            `flow(S, I)` is the amount that passed from S to I since the previous row, and `flow(S, I, 7)` is the amount
            in the last 7 units of time. A name that is used only here, such as `rho`, need not be in the model.
        free: The parameters to estimate, and the states whose initial values are to be estimated. Give a list of names,
            or map each name to its bounds `(low, high)` or to None. Without a lower bound a value stays at 0 or more,
            unless its first guess is negative.
        loss: How the data scatter about the model: `"squares"` (normal errors), `"lognormal"`, `"poisson"` or
            `"negbin"` (negative binomial). A mapping gives each column a loss.
        priors: Maps free names to `"lognormal(MEDIAN, SD)"`, `"normal(MEAN, SD)"`, `"uniform(LOW, HIGH)"`,
            `"loguniform(LOW, HIGH)"` or a frozen SciPy distribution.
        random_walk: Parameters that vary in time. The logarithm of each takes a normally distributed step after each
            row of data, and the standard deviation of the steps is estimated.
        parameters: Values that replace the model's parameters. For a free parameter this is the first guess.
        initial: Values that replace the model's initial values. For a free initial value this is the first guess.
        time: The name of the column of times. The default is the first column.
        start: The time or date at which the initial values hold. The default is 0, or the first date in the data.
        unit: The model's unit of time, if the data have dates: `"hours"`, `"days"` (the default), `"weeks"` or
            `"years"`.
        dates: How to read ambiguous dates: in the order `"dmy"`, `"mdy"` or `"ymd"`, or as a year and a week, with
            `"yw"` for ISO weeks and `"mmwr"` for the CDC's.
        decimal: The decimal mark, `"point"` or `"comma"`, for ambiguous numbers such as 1,234.
        repeats: What to do with rows that have the same time: `"sum"` adds them, and `"keep"` fits them as separate
            measurements. By default such rows are refused.
        where: Maps a column to a value or a list of values. Only the rows that match are used.
        sheet: The name of the sheet to read from a workbook.
        first: The earliest time or date to use.
        last: The latest time or date to use.
        cumulative: Observed columns that hold running totals. Their increases are fitted.
        batched: Observed columns in which 0 means that nothing was reported, so the next count covers that period too.
        censored: Maps a code in the data to a limit. With `{-999: 5}`, a cell of -999 means a value below 5.
        encoding: The encoding of a text file that is not in UTF-8, UTF-16 or Windows-1252, such as `"shift_jis"`.
        before_events: Whether a row at the very time of an event is compared with the state before the event. By
            default it is compared with the state after, with a warning if that makes a difference.
        method: The method or scheme file that solves the model, as in `solve`.
        h: The size of fixed steps, as in `solve`.
        rtol: The solver's relative tolerance. The default for `"auto"` is 1e-8.
        restarts: The number of searches after the first. By default it depends on how hard the fit proves to be.
        seed: The seed from which the restarts' starting points, and a random walk's sample, are drawn.
        progress: Whether to show a progress bar on standard error when the work takes over two seconds.

    Returns:
        A `Fit`, with the estimates and their intervals, and methods to sample, forecast and plot.

    Example:
        >>> from nsfd_core import fit
        >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
        >>> print(f"{f.estimates['beta']:.2f} {f.estimates['gamma']:.2f} {f.r0:.1f}")
        1.67 0.44 3.8
    """
    if not (isinstance(observe, Mapping) and observe and all(isinstance(text, str) for text in observe.values())):
        raise InputError('observe maps each column to an expression, such as {"cases": "flow(S, I)"}.')
    check_count("restarts", restarts or 0, 0, MAX_RESTARTS)
    check_count("seed", seed, 0, 2**63)
    if before_events not in (None, True, False):
        raise InputError(f"before_events is {quoted(before_events)}. Give True or False.")
    columns = list(map(str, observe))
    losses = _losses(loss, columns)
    model = with_own_parameters(as_model(model), method)
    bounds = _by_member(model, read_free(free, model.system.calendar))
    if len(bounds) > MAX_FREE:
        raise InputError(f"free stands for {len(bounds):,} values, and the limit is {MAX_FREE}. Free fewer values.")
    model, extras = _with_values(model, parameters, initial, bounds)
    space = _space(model, extras, bounds, read_priors(priors, model.system.calendar))
    given_model, model = model, with_parameters(model, {name: value or 0.0 for name, value in extras.items()})
    read = read_columns(model.system, list(zip(columns, observe.values(), strict=True)))
    for name in extras:
        if symbol(name) not in symbols_in(*read.every.expressions):
            raise unknown("parameter or state", name, [*given_model.parameters, *given_model.states])
    _check_counted(read.wanted, cumulative, batched)

    table = read_data(
        data, read.wanted, time=time, start=start, unit=unit, dates=dates, decimal=decimal, repeats=repeats,
        where=where, sheet=sheet, first=first, last=last, cumulative=cumulative, batched=batched, censored=censored,
        encoding=encoding, calendar=model.system.calendar,
    )  # fmt: skip
    observed = read.of(table)
    notes = checks.check_data(table, observed, losses, space.unknowns)
    check_rates(model, table.start)
    notes += filter(None, (series.overrun(table.start, table.t[-1]) for series in model.system.series))
    problem = Problem(model, space, table, observed, losses, Solving(method, h, rtol, bool(before_events)), progress)
    walks = read_walks(random_walk, problem)
    with np.errstate(all="ignore"):
        with problem.progress.stage("fit", "searches", 0):
            minima = (without_walks if walks else find_minima)(problem, restarts, seed)
            if cumulative is None or cumulative:
                notes += reporting_checks.totals(problem, minima[0])
            if batched is None or batched:
                notes += reporting_checks.batches(problem)
            notes += reporting_checks.windows(problem, minima[0])
            if before_events is None:
                notes += checks.at_events(problem, minima[0])
        if walks:
            return WalkFit(PathProblem(problem, walks), minima, notes, (restarts, seed))
        return Fit(problem, minima, notes, (restarts, seed))


def _check_counted(wanted: list[ColumnRequest], cumulative: Any, batched: Any) -> None:
    """Refuse a cumulative or batched column that does not observe a flow since the previous row."""
    names = [column.name for column in wanted]
    for argument, given, effect, otherwise in (
        ("cumulative", cumulative, "fits the increases", "To fit the totals themselves to a state"),
        ("batched", batched, "joins the periods", "To fit a state, empty the cells that were not reported and"),
    ):
        for column in (wanted[c] for c in named_columns(argument, given, names)):
            if column.window or not column.per_row:
                raise InputError(
                    f"--{argument} {effect} of {quoted(column.name)}, so it has to observe a flow with no window, such "
                    f"as flow(S, I). {otherwise}{',' * (argument == 'cumulative')} leave out --{argument}."
                )


def _losses(loss: Any, columns: list[str]) -> list[str]:
    """The name of one loss for all the columns, or of a loss for each."""
    names = [loss]
    if isinstance(loss, Mapping):
        with located("--loss must name an observed column"):
            given = {position(str(column), columns): name for column, name in loss.items()}
        names = [given.get(c, "squares") for c in range(len(columns))]
    for name in names:
        if not (isinstance(name, str) and name in LOSSES):
            raise unknown("loss", name, LOSSES)
    return names


def _by_member(model: Model, given: dict[str, T]) -> dict[str, T]:
    """Expand each name with strata into its members. A later key overrides an earlier one for the same member."""
    found, names = dict[str, T](), model.system.naming
    for name, value in given.items():
        kind = names.kind(name)
        if kind and plain(split_key(name)[0]) in names.arrays:
            every = names.states if kind == "state" else names.parameters
            found |= {every[k]: value for k in names.locate(name, kind).places.flat}
        else:
            found[name] = value
    return found


def _with_values(
    model: Model, parameters: Values | None, initial: Values | None, free: Iterable[str]
) -> tuple[Model, dict[str, float | None]]:
    """The model with the user's values put in, and the extra names that are not in the model.

    An extra name, such as a reporting rate, is used only in `observe`. It maps to its value, or to None if it has none.
    """
    scope = model.system.scope
    extras: dict[str, float | None] = {name: None for name in free if plain(split_key(name)[0]) not in scope}
    if isinstance(parameters, Mapping):
        for name in (name for name in parameters if plain(split_key(name)[0]) not in scope):
            with located(f"parameter {name}"):
                extras[str(name)] = parse_number(parameters[name], {})
        parameters = {name: value for name, value in parameters.items() if str(name) not in extras}
    for name in extras:
        if not plain(name).isidentifier():
            raise unknown("parameter or state", name, [*model.parameters, *model.states])
    return model.replace(parameters, initial), extras


def _space(
    model: Model, extras: Mapping[str, float | None], bounds: dict[str, Bounds], priors: dict[str, Prior]
) -> SearchSpace:
    by_name = {plain(name): (name, prior) for name, prior in _by_member(model, priors).items()}
    axes = [_axis(model, extras, n, pair, by_name.pop(plain(n), (n, None))[1]) for n, pair in bounds.items()]
    space = SearchSpace(axes)
    if len(set(space.names)) < len(bounds):
        raise InputError("free gives one name in two spellings. Keep one.")
    for name, _ in by_name.values():
        if not model.system.naming.kind(name) and name not in extras:
            raise InputError(f"--prior: {unknown('free name', name, space.names)}")
        raise InputError(f"--prior is given for {quoted(name)}, which is not free. Name it with --free too.")
    return space


def _valid_bounds(model: Model, k: int, bounds: Bounds) -> Bounds:
    """Narrow the bounds of parameter `k` to the valid range, if it is a fractional order or a delay.

    A parameter that is only part of such an expression is not narrowed, and a run with an invalid value simply fails.
    """
    system, (low, high) = model.system, bounds
    if system.p[k] in (system.memory.orders or ()):
        low, high, valid = max(low or 0, _LEAST_ORDER), 1.0 if high is None else min(high, 1.0), "an order, in (0, 1]"
    elif system.p[k] in system.delays:
        low, valid = max(low or 0, 0.0), "a delay, 0 or more"
    else:
        return bounds
    if high is not None and low >= high:
        raise InputError(f"free {quoted(system.parameters[k])} is {valid}. Give bounds in that range, with low < high.")
    return low, high


def _axis(model: Model, extras: Mapping[str, float | None], name: str, bounds: Bounds, prior: Prior | None) -> Axis:
    guess, unsigned = extras.get(name), False
    if name not in extras:
        is_state = model.system.naming.kind(name) == "state"
        k = model.position(name, "state" if is_state else "parameter")
        name, guess = (model.states[k], model.y0[k]) if is_state else (model.system.parameters[k], model.p[k])
        unsigned = is_state and k not in model.system.signed
        if is_state and not unsigned and bounds[0] is None:
            bounds = -math.inf, bounds[1]
        if not is_state and model.system.has_memory:
            bounds = _valid_bounds(model, k, bounds)
    return axis_with_prior(name, bounds, guess, unsigned, prior) if prior else make_axis(name, bounds, guess, unsigned)
