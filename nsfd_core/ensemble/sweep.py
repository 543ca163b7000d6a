"""`sweep`: integrate one model for many sets of parameters or initial values."""

from __future__ import annotations

import contextlib
import functools
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.ensemble.dispatch import Finished, on_executor, on_threads
from nsfd_core.ensemble.job import ChunkReport, SweepJob
from nsfd_core.ensemble.members import Members, read_members
from nsfd_core.ensemble.output_buffer import new_output
from nsfd_core.ensemble.result import Sweep
from nsfd_core.errors import InputError, NsfdWarning, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import choose_method, counting
from nsfd_core.integrate.drift import drift_warning
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import check_memory, output_times, time_span
from nsfd_core.integrate.sbml_warnings import sbml_warnings
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import Outputs
from nsfd_core.model.system import System
from nsfd_core.progress import Progress
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.storage import PathLike

MOST_WORKERS = 1024
_DEFAULT_TIMES = 101
_QUIET_SECONDS = 0.5  # the wait before the progress bar appears
_CHECKED = 8  # the number of members whose conserved totals and spatial grid are checked


def sweep(
    model: Model | PathLike,
    t_span: Sequence[Any],
    method: PathLike = "auto",
    *,
    h: float | None = None,
    t_eval: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    denominator: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    outputs: Mapping[str, str] | None = None,
) -> Sweep:
    """Integrate a model for many sets of parameters or initial values, in parallel.

    Each set of values is one member of the ensemble. A member's result is what `solve` gives for its values at the
    same output times, to the last bit, however the work is divided. A member that fails does not stop the others: its
    outputs are NaN, its error is in the result's `failures`, and one warning reports all failures. If an event ends a
    member's run early, its later outputs are NaN too.

    Args:
        model: A `Model`, the path of a model file or SBML file, or a catalog name such as "rsv".
        t_span: The start time and the end time.
        method: The name of a method or the path of a scheme file, as in `solve`.
        h: The size of fixed steps.
        t_eval: The output times, which all members share. The default is every step if `h` is given, and otherwise 101
            evenly spaced times.
        parameters: Parameter values by name. Give a list with one value for each member, or a single value for all
            members. All lists must have the same length. For every combination of two lists, flatten the arrays of
            `numpy.meshgrid`.
        initial: Initial values by name, in the same form as `parameters`.
        denominator: For fixed steps, an expression in h and the parameters that replaces the scheme's denominator
            function.
        rtol: For adaptive steps, the relative tolerance. The default is 1e-6.
        atol: For adaptive steps, the absolute tolerance. The default is 0.
        workers: The number of threads, from 1 to 1024. The default is one for each core.
        executor: A `concurrent.futures.Executor` that runs the members in place of those threads, such as a process
            pool or a Dask client's `get_executor()`.
        progress: Whether to show a progress bar once the sweep has taken half a second.
        outputs: Further quantities to compute, as a mapping from a new name to an expression, as in `solve`.

    Returns:
        A `Sweep`, whose `y` is an array of members × states × times.

    Raises:
        InputError: The model or an argument is not valid, or the result would take more than half of the memory.

    Example:
        >>> from nsfd_core import sweep
        >>> result = sweep("examples/seir.toml", (0, 100), parameters={"beta": [0.0003, 0.0005, 0.0007]})
        >>> result.y.shape
        (3, 4, 101)
        >>> result["I"].max(axis=1).round().tolist()
        [161.0, 269.0, 328.0]
    """
    model = with_own_parameters(as_model(model), method)
    span, n = time_span(t_span, model.system.calendar), len(model.y0)
    model, members = read_members(model, parameters, initial, span)
    threads = _threads(workers)
    if not (executor is None or callable(getattr(executor, "submit", None))):
        raise InputError(f"executor is {quoted(executor)}. Give a concurrent.futures executor, or leave it out.")
    if hasattr(executor, "get_executor"):
        raise InputError("executor is a Dask client. Give client.get_executor().")
    requested = None if outputs is None else Outputs(model.system, outputs)
    system = counting(model.system, requested.tallies if requested else (), method, h)
    chosen = choose_method(system, method, h, denominator, rtol, atol)
    times = None if t_eval is None else output_times(t_eval, *span, system.calendar)
    grid = Grid(*span, chosen.h) if chosen.step else None
    count = len(times) if times is not None else grid.steps + 1 if grid else _DEFAULT_TIMES
    check_output_size(system, members.count, count)
    if times is None:
        times = grid.times() if grid else np.linspace(*span, count if span[1] > span[0] else 1)
    windows = requested.windows_at(times, span[0]) if requested and requested.windows else None
    if windows:
        check_output_size(system, members.count, count + len(windows.grid))

    job = SweepJob(model, span, windows.grid if windows else times, chosen, members.count, system)
    y = new_output(members.count, job.rows, len(job.times))
    dispatch = on_threads if executor is None else functools.partial(on_executor, executor)
    with contextlib.closing(dispatch(job, members, y, threads)) as chunks:
        report = _gather(chunks, members.count, progress)
    notes = _notes(job, members, y[:, :n], report)
    if system.space:
        notes.append(_too_coarse(job, members, method, y[:, :n]))
    y = requested.summed(windows, y, n) if requested and windows else y
    y, extra_rows = (y, None) if job.rows == n else (y[:, :n], y[:, n:])
    overruns = [series.overrun(*span) for series in system.series]
    failures = dict(sorted(report.failures.items()))
    result = Sweep(times, y, failures, chosen.name, model, members, extra_rows, requested, job)
    sbml = sbml_warnings(model.system, times, y, result._evaluate)
    for note in filter(None, [*notes, chosen.note, *overruns, *sbml]):
        warnings.warn(note, NsfdWarning, stacklevel=2)
    return result


def check_output_size(system: System, members: int, times: int) -> None:
    """Raise InputError if the outputs of this many members and times would not fit in memory."""
    remedy = "Ask for fewer times, with t_eval or --every, or sweep the members in several parts."
    check_memory(float(members) * (len(system.y) + len(system.further_rows)) * times, remedy)


def _threads(workers: object) -> int:
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MOST_WORKERS:
        raise InputError(
            f"workers is {quoted(workers)}. Give a whole number from 1 to {MOST_WORKERS}, or leave it out."
        )
    return int(workers)


def _gather(chunks: Iterable[Finished | None], count: int, progress: bool) -> ChunkReport:
    """Merge the reports of all chunks, and show a progress bar if they take long enough."""
    report = ChunkReport({}, {})
    with Progress(progress, _QUIET_SECONDS).stage("sweep", "members", count) as bar:
        for chunk in chunks:
            if chunk:
                start, size, part = chunk
                report.absorb(part, start)
                bar.done += size
            bar.refresh()
    return report


def _notes(job: SweepJob, members: Members, y: Array, report: ChunkReport) -> list[str | None]:
    """The warnings about members' runs: their own warnings, their failures and any drift of a conserved total."""
    name = functools.partial(members.describe, job.model)
    notes: list[str | None] = [
        f"for {count:,} of {members.count:,} members, of which the first is {name(first)}: {message}"
        for message, (first, count) in sorted(report.warnings.items(), key=lambda item: item[1])
    ]
    if report.failures:
        first = min(report.failures)
        notes.append(
            f"{len(report.failures):,} of {members.count:,} members failed, and their outputs are NaN. "
            f"The first is {name(first)}: {report.failures[first]}"
        )
    return [*notes, None if job.method.name == "auto" else _drift_warning(job, members, y, report)]


def _too_coarse(job: SweepJob, members: Members, method: PathLike, y: Array) -> str | None:
    """The warning for a spatial grid that is too coarse, or None.

    Only a few members are checked, starting with those that have the least and the largest of each varied value.
    """
    from nsfd_core.integrate.resolution import too_coarse

    columns = *members.p.values(), *members.y0.values()
    ends = (int(pick(column)) for column in columns for pick in (np.argmin, np.argmax))
    for member in list(dict.fromkeys([*ends, 0, members.count // 2, members.count - 1]))[:_CHECKED]:
        reached = np.isfinite(y[member, 0])
        if reached.any():
            model = members.one(job.model, member)
            if note := too_coarse(model, method, job.span[0], job.times[reached], y[member][:, reached]):
                return f"in {members.describe(job.model, member)}, {note}"
    return None


def _drift_warning(job: SweepJob, members: Members, y: Array, report: ChunkReport) -> str | None:
    """The warning for a scheme that does not keep a conserved total, or None.

    That depends on the form of the scheme, so checking a few members is enough.
    """
    method, (t0, t1) = job.method, job.span
    if not all(event.is_plain for event in job.system.events):  # a sweep does not record when triggered events occur
        return None
    steps = (t1 - t0) / method.h if method.step else 1e6
    for member in np.unique(np.linspace(0, members.count - 1, _CHECKED).astype(int)).tolist():
        if member not in report.failures:
            model = members.one(job.model, member)
            events = plan(model.system, model.p, t0, t1).timed_events
            if lost := drift_warning(model, method.name, events, job.times, y[member], steps, method.rtol):
                return f"in {members.describe(job.model, member)}, {lost}"
    return None
