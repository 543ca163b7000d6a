"""`fit`: a model's parameters and initial values from data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import symbol, symbols_in
from nsfd_core.expr.parser import parse_number, plain
from nsfd_core.fitting import checks, undeclared
from nsfd_core.fitting.curves import Solving
from nsfd_core.fitting.data import Wanted, named_columns, read_data
from nsfd_core.fitting.losses import LOSSES
from nsfd_core.fitting.observe import read_columns, with_parameters
from nsfd_core.fitting.priors import Prior, read_priors
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.result import Fit, check_count
from nsfd_core.fitting.runs import check_rates
from nsfd_core.fitting.search import find_minima
from nsfd_core.fitting.space import MAX_FREE, Axis, Bounds, Space, axis_with_prior, make_axis, read_free
from nsfd_core.fitting.walk_result import WalkFit
from nsfd_core.fitting.walks import PathProblem, read_walks, without_walks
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
    """Estimate the `free` parameters and initial values of `model` from `data`: a path, a mapping or a data frame.

    `observe` maps a column to an expression such as "I" or "rho*flow(S, I)", where flow(S, I) is all that passed
    from S to I since the previous row, and flow(S, I, 7) all in the last 7 units of time. `free` lists names, or maps
    them to (low, high); a name that only `observe` uses needs no place in the model. `loss` is "squares", "lognormal",
    "poisson" or "negbin", or maps each column to one. `parameters` and `initial` replace the model's values, which
    are the first guesses of the free ones.

    `priors` maps free names to "lognormal(MEDIAN, SD)", "normal(MEAN, SD)", "uniform(LOW, HIGH)",
    "loguniform(LOW, HIGH)" or a frozen SciPy distribution. The logarithm of each parameter in `random_walk` takes a
    normal step at each row, of an estimated size.

    The times are in the column `time`, or the first, and the initial values hold at `start`: by default 0, or the
    first date. Dates count in `unit`, by default "days". `dates` ("dmy", "mdy", "ymd", "yw", "mmwr"), `decimal`
    ("point", "comma"), `repeats` ("sum", "keep"), `sheet` and `encoding` settle what the data leave open. `where`
    picks rows by their values, and `first` and `last` by their times. The `cumulative` columns are running totals. In
    the `batched` columns a count of 0 was not reported, and joins the next. `censored` maps a code to the limit that
    its values are under. With `before_events`, a row at the time of an event sees the state before it.

    `method`, `h` and `rtol` are as in `solve`. `restarts` is the number of searches beyond the first, from points
    drawn with `seed`. Long work shows its `progress` on standard error.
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
        raise InputError(f"free stands for {len(bounds):,} values, and the limit is {MAX_FREE}. Free fewer.")
    model, extras = _with_values(model, parameters, initial, bounds)
    space = _space(model, extras, bounds, read_priors(priors, model.system.calendar))
    own, model = model, with_parameters(model, {name: value or 0.0 for name, value in extras.items()})
    read = read_columns(model.system, list(zip(columns, observe.values(), strict=True)))
    for name in extras:
        if symbol(name) not in symbols_in(*read.every.expressions):
            raise unknown("parameter or state", name, [*own.parameters, *own.states])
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
                notes += undeclared.totals(problem, minima[0])
            if batched is None or batched:
                notes += undeclared.batches(problem)
            notes += undeclared.windows(problem, minima[0])
            if before_events is None:
                notes += checks.at_events(problem, minima[0])
        if walks:
            return WalkFit(PathProblem(problem, walks), minima, notes, (restarts, seed))
        return Fit(problem, minima, notes, (restarts, seed))


def _check_counted(wanted: list[Wanted], cumulative: Any, batched: Any) -> None:
    names = [own.name for own in wanted]
    for argument, given, effect, otherwise in (
        ("cumulative", cumulative, "fits the increases", "To fit the totals themselves to a state"),
        ("batched", batched, "joins the periods", "To fit a state, empty the cells that were not reported and"),
    ):
        for own in (wanted[c] for c in named_columns(argument, given, names)):
            if own.window or not own.per_row:
                raise InputError(
                    f"--{argument} {effect} of {quoted(own.name)}, so it has to observe a flow with no window, such "
                    f"as flow(S, I). {otherwise}{',' * (argument == 'cumulative')} leave out --{argument}."
                )


def _losses(loss: Any, columns: list[str]) -> list[str]:
    """One for all the columns, or one for each."""
    names = [loss]
    if isinstance(loss, Mapping):
        with located("--loss names an observed column"):
            given = {position(str(column), columns): name for column, name in loss.items()}
        names = [given.get(c, "squares") for c in range(len(columns))]
    for name in names:
        if not (isinstance(name, str) and name in LOSSES):
            raise unknown("loss", name, LOSSES)
    return names


def _by_member(model: Model, given: dict[str, T]) -> dict[str, T]:
    """A name with strata stands for each of its members. A later key gives one of them something else."""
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
    """The model with its own values put in, and the names that it lacks, each with its value if it has one."""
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
) -> Space:
    by_name = {plain(name): (name, prior) for name, prior in _by_member(model, priors).items()}
    space = Space([_axis(model, extras, n, pair, by_name.pop(plain(n), (n, None))[1]) for n, pair in bounds.items()])
    if len(set(space.names)) < len(bounds):
        raise InputError("free gives one name in two spellings. Keep one.")
    for name, _ in by_name.values():
        if not model.system.naming.kind(name) and name not in extras:
            raise InputError(f"--prior: {unknown('free name', name, space.names)}")
        raise InputError(f"--prior is given for {quoted(name)}, which is not free. Name it with --free too.")
    return space


def _valid_bounds(model: Model, k: int, bounds: Bounds) -> Bounds:
    """Those of a parameter that is itself an order or a delay. Where it is only part of one, a bad value fails."""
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
