"""`solve`: one run of a model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.errors import NsfdWarning, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.caveats import caveats
from nsfd_core.integrate.choice import choose_method, counting
from nsfd_core.integrate.drift import keeps_totals, lost_total
from nsfd_core.integrate.inputs import check_rates, output_times, time_span
from nsfd_core.integrate.integrator import Integrator, Outcome, Span
from nsfd_core.integrate.solution import Solution
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values
from nsfd_core.model.outputs import Outputs
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike


def solve(
    model: Model | PathLike,
    t_span: Sequence[Any],
    method: PathLike = "auto",
    *,
    h: float | None = None,
    t_eval: ArrayLike | None = None,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    on_failure: str = "raise",
    outputs: Mapping[str, str] | None = None,
) -> Solution:
    """Run `model` over `t_span` with a named `method`, or the scheme file at that path.

    With `h` the steps are fixed, and `denominator`, an expression in h and the parameters, may replace
    the scheme's own. Without it, "auto", "mprk22" and "mprk43" choose steps to meet `rtol` (1e-6 unless
    given) in each state. Every step is returned, or only the times `t_eval`. `parameters` and `initial`
    replace the model's values. A run that fails raises SolveError; with `on_failure="keep"` the part
    computed is returned, with the error as its `failure`. `outputs` names further results, such as
    {"cases": "flow(S, I)"}. If the model has a calendar, a date may stand for any time.
    """
    model = with_own_parameters(as_model(model), method)
    if parameters is not None or initial is not None:
        model = model.replace(parameters, initial)
    system, n = model.system, len(model.y0)
    t0, t1 = time_span(t_span, system.calendar)
    times = None if t_eval is None else output_times(t_eval, t0, t1, system.calendar)
    if on_failure not in ("raise", "keep"):
        raise unknown("on_failure", on_failure, ("raise", "keep"))
    check_rates(model, t0)
    shown, running, values = None, system if h is None else system.in_fixed_steps, model.values
    if outputs is not None:
        shown = Outputs(system, outputs)
        running, values = counting(system, shown.tallies, method, h), np.pad(values, (0, len(shown.tallies)))
    chosen = choose_method(running, method, h, denominator, rtol, atol)
    integrator = Integrator.of(running, chosen)
    if shown and shown.windows:
        run = _with_windows(lambda own: integrator.run(chosen, values, (t0, t1), own), shown, times, t0, n)
    else:
        run = integrator.run(chosen, values, (t0, t1), times)
    y, more = (run.y, None) if len(run.y) == n else (run.y[:n], run.y[n:])
    notes = [run.warning, chosen.note]
    if run.suspect or not keeps_totals(system, chosen.name, denominator):
        notes.append(lost_total(model, chosen.name, run.events, run.t, y, run.steps, chosen.rtol))
    if system.series and len(run.t):
        notes += [series.overrun(t0, run.t[-1]) for series in system.series]
    events = tuple((t, system.number_of(k)) for t, k in run.events) if run.events else ()
    solution = Solution(run.t, y, model, chosen.name, run.failure, more, shown, events)
    if system.imported:
        notes += caveats(system, run.t, y, solution._worked_out)
    if system.space and not run.failure:
        from nsfd_core.integrate.resolution import too_coarse

        notes.append(too_coarse(model, method, t0, run.t, y))
    for note in filter(None, notes):
        warnings.warn(note, NsfdWarning, stacklevel=2)
    if run.failure and on_failure == "raise":
        raise run.failure
    return solution


def _with_windows(
    run_at: Callable[[Array | None], Outcome], shown: Outputs, times: Array | None, start: float, states: int
) -> Outcome:
    """A run that also has an output where each window begins."""
    if times is None:
        return _at_every_step(run_at, shown, start, states)
    windows = shown.windows_at(times, start)
    run = run_at(windows.grid)
    reached = windows.places < len(run.t)
    windows.times, windows.places = times[reached], windows.places[reached]
    return run._replace(t=windows.times, y=shown.summed(windows, run.y, states))


def _at_every_step(run_at: Callable[[Array | None], Outcome], shown: Outputs, start: float, states: int) -> Outcome:
    """Run once to find the steps, and again to count the flows in each window.

    The second run may end a little sooner, at an event or a failure. The first run's counts then fill the gap.
    """
    steps = run_at(None)
    windows = shown.windows_at(steps.t, start)
    again, rows = run_at(windows.grid).y, np.zeros((len(steps.y), len(windows.grid)))
    rows[:, : again.shape[1]] = again
    for k in np.flatnonzero(windows.places >= again.shape[1]):
        since = windows.places[k - 1] + 1 if k else 0
        rows[:, windows.places[k]] = steps.y[:, k] - rows[:, since : windows.places[k]].sum(axis=1)
    return steps._replace(y=np.vstack([steps.y, shown.summed(windows, rows, states)[len(rows) :]]))


def run_with_costs(
    model: Model, span: Span, times: Array | None = None, method: str = "auto", rtol: float | None = None
) -> Outcome:
    """An adaptive run with its counts of steps and evaluations, for those who compare methods."""
    chosen = choose_method(model.system, method, None, None, rtol, None)
    return Integrator.of(model.system, chosen).run(chosen, model.values, span, times)
