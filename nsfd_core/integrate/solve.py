"""`solve`: integrate a model once, and warn of anything that makes the result doubtful."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.errors import NsfdWarning, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import choose_method, counting
from nsfd_core.integrate.drift import drift_warning, keeps_totals
from nsfd_core.integrate.inputs import check_rates, output_times, time_span
from nsfd_core.integrate.integrator import Integrator, Outcome, Span
from nsfd_core.integrate.sbml_warnings import sbml_warnings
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
    """Integrate a model over a time span.

    The default method, "auto", chooses its step sizes to meet `rtol`, switches to an implicit method where the problem
    is stiff, and keeps the states non-negative. For fixed steps, name a scheme such as "nsfd" and give `h`. If the
    model has a calendar, a date can stand for any time.

    Args:
        model: A `Model`, the path of a model file or SBML file, or a catalog name such as "rsv".
        t_span: The start time and the end time.
        method: The name of a method, or the path of a scheme file. "auto" always chooses its step sizes. "mprk22" and
            "mprk43" do so unless `h` is given. Every other method needs `h`.
        h: The size of fixed steps.
        t_eval: The times at which to return the solution, in increasing order and within `t_span`. By default the
            solution is returned at every step.
        parameters: Parameter values that replace the model's, by name.
        initial: Initial values that replace the model's, by name.
        denominator: For fixed steps, an expression in h and the parameters that replaces the scheme's denominator
            function, such as "1 - exp(-h)".
        rtol: For adaptive steps, the relative tolerance on each state's local error, from 1e-13 to 0.1. The default is
            1e-6.
        atol: For adaptive steps, the absolute tolerance. The default is 0, so that small states are as accurate,
            relative to their size, as large ones.
        on_failure: "raise" raises the error of a run that cannot reach the end time. "keep" returns the solution as far
            as it was computed, with the error as its `failure`.
        outputs: Further quantities to compute, as a mapping from a new name to an expression. For example, `{"cases":
            "flow(S, I)"}` counts what moved from S to I since the previous output time.

    Returns:
        A `Solution`, with the times `t` and the states `y`.

    Raises:
        InputError: The model or an argument is not valid.
        SolveError: The run cannot reach the end time, and `on_failure` is "raise".

    Example:
        >>> from nsfd_core import solve
        >>> run = solve("examples/seir.toml", (0, 100), t_eval=[0, 50, 100], parameters={"beta": 0.0006})
        >>> run["I"].round(1).tolist()
        [10.0, 186.5, 110.0]
        >>> fixed = solve("examples/seir.toml", (0, 100), "nsfd", h=10)
        >>> fixed.y.shape, bool(fixed.y.min() >= 0)
        ((4, 11), True)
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
    requested, running, values = None, system if h is None else system.in_fixed_steps, model.values
    if outputs is not None:
        requested = Outputs(system, outputs)
        running, values = counting(system, requested.tallies, method, h), np.pad(values, (0, len(requested.tallies)))
    chosen = choose_method(running, method, h, denominator, rtol, atol)
    integrator = Integrator.of(running, chosen)
    if requested and requested.windows:
        run_at = functools.partial(integrator.run, chosen, values, (t0, t1))
        run = _with_windows(run_at, requested, times, t0, n)
    else:
        run = integrator.run(chosen, values, (t0, t1), times)
    y, extra_rows = (run.y, None) if len(run.y) == n else (run.y[:n], run.y[n:])
    messages = [run.warning, chosen.note]
    if run.may_drift or not keeps_totals(system, chosen.name, denominator):
        messages.append(drift_warning(model, chosen.name, run.events, run.t, y, run.steps, chosen.rtol))
    if system.series and len(run.t):
        messages += [series.overrun(t0, run.t[-1]) for series in system.series]
    events = tuple((t, system.number_of(k)) for t, k in run.events) if run.events else ()
    solution = Solution(run.t, y, model, chosen.name, run.failure, extra_rows, requested, events)
    if system.imported:
        messages += sbml_warnings(system, run.t, y, solution._evaluate)
    if system.space and not run.failure:
        from nsfd_core.integrate.resolution import too_coarse

        messages.append(too_coarse(model, method, t0, run.t, y))
    for message in filter(None, messages):
        warnings.warn(message, NsfdWarning, stacklevel=2)
    if run.failure and on_failure == "raise":
        raise run.failure
    return solution


def _with_windows(
    run_at: Callable[[Array | None], Outcome], outputs: Outputs, times: Array | None, start: float, states: int
) -> Outcome:
    """Run a model whose outputs count a flow over a moving window, such as the last 7 days.

    The run needs an extra output time wherever a window begins. Without `times`, the output times are the steps,
    so a first run finds the steps and a second counts the flows. The second run may end a little sooner, at an event
    or a failure. The first run's counts then fill the gap.
    """
    steps = run_at(None) if times is None else None
    windows = outputs.windows_at(steps.t if steps else cast(Array, times), start)
    run = run_at(windows.grid)
    rows = np.pad(run.y, [(0, 0), (0, len(windows.grid) - len(run.t))])
    reached = np.count_nonzero(windows.places < len(run.t))
    if steps is None:
        return run._replace(t=windows.times[:reached], y=outputs.summed(windows, rows, states)[:, :reached])
    for k in range(reached, len(steps.t)):
        since = windows.places[k - 1] + 1 if k else 0
        rows[:, windows.places[k]] = steps.y[:, k] - rows[:, since : windows.places[k]].sum(axis=1)
    return steps._replace(y=np.vstack([steps.y, outputs.summed(windows, rows, states)[len(rows) :]]))


def run_with_costs(
    model: Model, span: Span, times: Array | None = None, method: str = "auto", rtol: float | None = None
) -> Outcome:
    """Run an adaptive method, and return the raw `Outcome` with its counts of steps and evaluations."""
    chosen = choose_method(model.system, method, None, None, rtol, None)
    return Integrator.of(model.system, chosen).run(chosen, model.values, span, times)
