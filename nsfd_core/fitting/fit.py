"""`fit`: a model's parameters and initial values from data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, SolveError, located, quoted, unknown
from nsfd_core.expr.graph import symbol, symbols_in
from nsfd_core.expr.parser import parse_number, plain
from nsfd_core.fitting import checks
from nsfd_core.fitting.curves import Solving
from nsfd_core.fitting.data import read_data, running_totals
from nsfd_core.fitting.losses import LOSSES
from nsfd_core.fitting.observe import read_observed, with_parameters
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.result import Fit, check_count
from nsfd_core.fitting.search import search
from nsfd_core.fitting.space import MAX_FREE, Axis, Bounds, Space, make_axis, read_free
from nsfd_core.fitting.totals import undeclared
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.files import as_model
from nsfd_core.model.keys import split_key
from nsfd_core.model.model import Model, Values
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike
from nsfd_core.tables.columns import position

MAX_RESTARTS = 1000


def fit(
    model: Model | PathLike,
    data: Any,
    *,
    observe: Mapping[str, str],
    free: Iterable[str] | Mapping[str, Bounds | None],
    loss: str | Mapping[str, str] = "squares",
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
    from S to I since the previous row. `free` lists names, or maps them to (low, high); a name that only `observe`
    uses needs no place in the model. `loss` is "squares", "lognormal", "poisson" or "negbin", or maps each column
    to one. `parameters` and `initial` replace the model's values, which are the first guesses of the free ones.

    The times are in the column `time`, or the first, and the initial values hold at `start`: by default 0, or the
    first date. Dates count in `unit`, by default "days". `dates` ("dmy", "mdy", "ymd", "yw"), `decimal` ("point",
    "comma"), `repeats` ("sum", "keep") and `sheet` settle what the data leave open. `where` picks rows by their
    values, and `first` and `last` by their times. The `cumulative` columns are running totals. With
    `before_events`, a row at the time of an event sees the state before it.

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
    model, extras = _with_values(model, parameters, initial, bounds)
    space = Space([_axis(model, extras, name, pair) for name, pair in bounds.items()])
    own, model = model, with_parameters(model, {name: value or 0.0 for name, value in extras.items()})
    observed = read_observed(model.system, list(zip(columns, observe.values(), strict=True)))
    for name in extras:
        if not any(symbol(name) in symbols_in(expression) for expression in observed.expressions):
            raise unknown("parameter or state", name, [*own.parameters, *own.states])
    if len(set(space.names)) < len(bounds):
        raise InputError("free gives one name in two spellings. Keep one.")
    for c in running_totals(cumulative, columns):
        if not observed.per_row[c]:
            raise InputError(
                f"--cumulative fits the increases of {quoted(columns[c])}, so it has to observe a flow, such as "
                "flow(S, I). To fit the totals themselves to a state, leave out --cumulative."
            )

    table = read_data(
        data, columns, time=time, start=start, unit=unit, dates=dates, decimal=decimal, repeats=repeats, where=where,
        sheet=sheet, first=first, last=last, cumulative=cumulative, calendar=model.system.calendar,
        flows=any(observed.per_row),
    )  # fmt: skip
    notes = checks.prepare(table, observed, losses, len(bounds))
    check_rates(model, table.start)
    notes += filter(None, (series.overrun(table.start, table.t[-1]) for series in model.system.series))
    problem = Problem(model, space, table, observed, losses, Solving(method, h, rtol, bool(before_events)), progress)
    with np.errstate(all="ignore"), problem.progress.stage("fit", "searches", 0):
        minima = search(problem, restarts, seed)
        if not minima:
            raise _failure(problem)
        if cumulative is None or cumulative:
            notes += undeclared(problem, minima[0])
        if before_events is None:
            notes += checks.at_events(problem, minima[0])
    with np.errstate(all="ignore"):
        return Fit(problem, minima, notes)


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


def _by_member(model: Model, bounds: dict[str, Bounds]) -> dict[str, Bounds]:
    """A name with strata frees each of its members. A later key gives one of them other bounds."""
    found, names = dict[str, Bounds](), model.system.naming
    for name, pair in bounds.items():
        kind = names.kind(name)
        if kind and plain(split_key(name)[0]) in names.arrays:
            every = names.states if kind == "state" else names.parameters
            found |= {every[k]: pair for k in names.locate(name, kind).places.flat}
        else:
            found[name] = pair
    if len(found) > MAX_FREE:
        raise InputError(f"free stands for {len(found):,} values, and the limit is {MAX_FREE}. Free fewer.")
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


def _axis(model: Model, extras: Mapping[str, float | None], name: str, bounds: Bounds) -> Axis:
    if name in extras:
        return make_axis(name, bounds, extras[name], is_state=False)
    is_state = model.system.naming.kind(name) == "state"
    k = model.position(name, "state" if is_state else "parameter")
    names, values = (model.states, model.y0) if is_state else (model.system.parameters, model.p)
    if is_state and k in model.system.signed and bounds[0] is None:
        bounds = -math.inf, bounds[1]
    return make_axis(names[k], bounds, values[k], is_state and k not in model.system.signed)


def _failure(problem: Problem) -> Exception:
    """Why no search could begin."""
    problem.model_at(problem.space.guess)
    problem.predict(problem.space.guess[None])
    if isinstance(failure := problem.runs.failure, SolveError):
        reason = f"{failure.reason} No other values that were tried could be fitted either."
        return SolveError(reason, failure.t, failure.state)
    return failure or InputError(
        "what is observed is not a finite number, at the first guesses or at any others tried. "
        "Look for a division by zero, or the logarithm of an empty state."
    )
