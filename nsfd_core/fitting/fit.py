"""`fit`: a model's parameters and initial values from data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, SolveError, located, quoted, unknown
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.parser import parse_number, plain
from nsfd_core.fitting import checks
from nsfd_core.fitting.data import read_data
from nsfd_core.fitting.losses import LOSSES
from nsfd_core.fitting.observe import read_observed
from nsfd_core.fitting.problem import Problem, Solving
from nsfd_core.fitting.result import Fit
from nsfd_core.fitting.search import polish, search
from nsfd_core.fitting.space import MAX_FREE, Axis, Bounds, Space, make_axis, read_free
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.files import as_model
from nsfd_core.model.keys import split_key
from nsfd_core.model.model import Model, Values
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike

MAX_RESTARTS = 1000


def fit(
    model: Model | PathLike,
    data: Any,
    *,
    observe: Mapping[str, str],
    free: Iterable[str] | Mapping[str, Bounds | None],
    loss: str = "squares",
    parameters: Values | None = None,
    initial: Values | None = None,
    time: str | None = None,
    start: Any = None,
    unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    method: PathLike = "auto",
    h: float | None = None,
    rtol: float | None = None,
    restarts: int | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate the `free` parameters and initial values of `model` from `data`: a path, a mapping or a data frame.

    `observe` maps a column to an expression such as "I" or "rho*flow(S, I)", where flow(S, I) is all that passed
    from S to I since the previous row. `free` lists names, or maps them to (low, high); a name that only `observe`
    uses needs no place in the model. `loss` is "squares", "lognormal", "poisson" or "negbin". `parameters` and
    `initial` replace the model's values, which are the first guesses of the free ones.

    The times are in the column `time`, or the first, and the initial values hold at `start`: by default 0, or the
    first date. Dates count in `unit`, by default "days". `dates` ("dmy", "mdy", "ymd"), `decimal` ("point",
    "comma") and `repeats` ("sum", "keep") settle what the data leave open. `method`, `h` and `rtol` are as in
    `solve`. `restarts` is the number of searches beyond the first, from points drawn with `seed`.
    """
    if loss not in tuple(LOSSES):
        raise unknown("loss", loss, LOSSES)
    if not (isinstance(observe, Mapping) and observe and all(isinstance(text, str) for text in observe.values())):
        raise InputError('observe maps each column to an expression, such as {"cases": "flow(S, I)"}.')
    _check_count("restarts", restarts or 0, MAX_RESTARTS)
    _check_count("seed", seed, 2**63)
    model = with_own_parameters(as_model(model), method)
    bounds = _by_member(model, read_free(free, model.system.calendar))
    model, extras = _with_values(model, parameters, initial, bounds)
    texts = [(str(column), text) for column, text in observe.items()]
    observed = read_observed(model.system, texts, list(extras))
    for name in extras:
        if symbol(name) not in observed.symbols:
            raise unknown("parameter or state", name, [*model.parameters, *model.states])
    space = Space([_axis(model, extras, name, pair) for name, pair in bounds.items()])
    if len(set(space.names)) < len(bounds):
        raise InputError("free gives one name in two spellings. Keep one.")

    reading = {"time": time, "start": start, "unit": unit, "dates": dates, "decimal": decimal, "repeats": repeats}
    table = read_data(data, [column for column, _ in texts], calendar=model.system.calendar, **reading)
    notes = checks.prepare(table, observed, loss, len(bounds))
    check_rates(model, table.start)
    notes += filter(None, (series.overrun(table.start, table.t[-1]) for series in model.system.series))
    known = {name: value or 0.0 for name, value in extras.items()}
    problem = Problem(model, known, space, table, observed, LOSSES[loss], Solving(method, h, rtol))
    with np.errstate(all="ignore"):
        minima = search(problem, restarts, seed)
        if not minima:
            raise _failure(problem)
        if stalled := checks.convergence(problem, minima[0]):
            minima[0] = polish(problem, minima[0])
            stalled = checks.convergence(problem, minima[0])
        best = minima[0]
        notes += filter(None, [stalled, *checks.caveats(problem, *minima), problem.solver_warning(best.x)])
    for note in notes:
        warnings.warn(note, NsfdWarning, stacklevel=2)
    return Fit(problem, minima, not stalled, notes)


def _check_count(name: str, value: Any, most: int) -> None:
    if not (isinstance(value, Integral) and 0 <= int(value) <= most):
        raise InputError(f"{name} is {quoted(value)}. Give a whole number from 0 to {most:,}.")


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
