"""All that it takes to run any chunk of a sweep, here or on another machine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsfd_core.engine.adaptive import Solver
from nsfd_core.engine.batch.adaptive import AdaptiveLanes
from nsfd_core.engine.batch.fixed import FixedLanes
from nsfd_core.engine.batch.lanes import HANDED_BACK, Chunk, Driver, Indices, follow
from nsfd_core.engine.batch.members import Members
from nsfd_core.engine.fixed import Grid, run_fixed
from nsfd_core.engine.inputs import TRACE, check_rates, one_way_flows
from nsfd_core.engine.kernel import forced
from nsfd_core.engine.method import Method
from nsfd_core.engine.stepper import Stepper
from nsfd_core.engine.timeline import plan
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Step

Failure = InputError | SolveError
_MOST_PACKED = 500  # states and parameters; their packs lie on a thread's stack
_DRIFTED = "a total that the model conserves drifts, through rounding in its fastest rates."
_AT_ONCE = 250_000  # outputs of the scalar driver


class Report(NamedTuple):
    """Why each failed member failed, and for each warning the first member that has it and how many do."""

    failures: dict[int, Failure]
    warnings: dict[str, tuple[int, int]]

    def fail(self, member: int, error: Failure) -> None:
        self.failures[member] = type(error)(*error.args)  # without the frames that its traceback holds

    def warn(self, message: str, first: int, count: int = 1) -> None:
        earliest, others = self.warnings.get(message, (first, 0))
        self.warnings[message] = min(first, earliest), count + others

    def absorb(self, other: Report, offset: int) -> None:
        self.failures.update({offset + member: error for member, error in other.failures.items()})
        for message, (first, count) in other.warnings.items():
            self.warn(message, offset + first, count)


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    span: tuple[float, float]
    times: Array
    method: Method

    def run(self, members: Members, out: Array, stop: Indices) -> Report:
        """Fill `out`. Which way a member takes, and what it gets there, depends on its own values alone."""
        system, report = self.model.system, Report({}, {})
        p, y0 = members.tables(self.model)
        for member in () if members.valid else _suspects(system, self.span[0], p, y0).tolist():
            try:
                check_rates(members.one(self.model, member), self.span[0])
            except InputError as error:
                report.fail(member, error)
        left = np.arange(members.count)
        left = np.delete(left, list(report.failures)) if report.failures else left
        if left.size and (driver := self._driver()):
            status = self._run_together(driver, left, p, y0, out, stop)
            for number, check in enumerate(self.method.step.warnings if self.method.step else (), 1):
                if (warned := np.flatnonzero(status == number)).size:
                    report.warn(check.message, int(warned[0]), warned.size)
            left = np.flatnonzero(status == HANDED_BACK)
        # Always compiled: plain Python may round otherwise, and the choice between them depends on what ran before.
        if left.size and not stop[0]:
            if self.method.step:
                self._run_fixed(self.method.step, members, left, out, report)
            else:
                self._run_adaptive(left, *members.tables(self.model), out, report)
        if report.failures:
            out[list(report.failures)] = np.nan
        return report

    def _driver(self) -> Driver | None:
        system, method = self.model.system, self.method
        if len(system.y) + len(system.p) > _MOST_PACKED:
            return None
        if method.step and method.step.updates:
            return FixedLanes(system, Stepper.of_step(system, method.step), Grid(*self.span, method.h), self.times)
        if not method.step and method.name == "auto" and AdaptiveLanes.suits(system):
            return AdaptiveLanes(system, self.span[1], self.times, method.rtol, method.atol)
        return None

    def _run_together(
        self, driver: Driver, members: Indices, p: Array, y0: Array, out: Array, stop: Indices
    ) -> Indices:
        """The status of every member of the chunk. `y0` is overwritten."""
        system, count = self.model.system, len(y0)
        held = np.hstack([p, np.zeros((count, len(system.switches)))]) if system.switches else p
        chunk = Chunk(held, y0, np.zeros(count), np.zeros(count, np.int64), out, stop)
        for group in _by_timing(system, driver.timing, p, members):
            try:
                timeline = plan(system, tuple(p[group[0]].tolist()), *self.span)
            except InputError:
                chunk.status[group] = HANDED_BACK
            else:
                follow(driver, system, timeline, chunk, group)
        return chunk.status

    def _run_fixed(self, step: Step, members: Members, chosen: Indices, out: Array, report: Report) -> None:
        stepper = Stepper.of_step(self.model.system, step)
        for member in chosen.tolist():
            model = members.one(self.model, member)
            try:
                with forced("compiled"):
                    run = run_fixed(model, stepper, plan(model.system, model.p, *self.span), self.method.h, self.times)
                if run.failure:
                    raise run.failure
            except (InputError, SolveError) as error:
                report.fail(member, error)
                continue
            out[member] = run.y
            if run.warning:
                report.warn(run.warning, member)

    def _run_adaptive(self, chosen: Indices, p: Array, y0: Array, out: Array, report: Report) -> None:
        solver, method = Solver.of(self.model.system, self.method.name), self.method
        size = max(1, _AT_ONCE // out[0].size)
        waiting = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        while waiting:
            rows = waiting.pop()
            try:
                batch = solver.run_many(
                    p[rows], y0[rows], *self.span, self.times, method.rtol, method.atol, compiled=True
                )
            except InputError as error:
                if len(rows) > 1:
                    waiting += np.split(rows, len(rows))
                else:
                    report.fail(int(rows[0]), error)
                continue
            out[rows] = batch.y
            for k, failure in batch.failures.items():
                report.fail(int(rows[k]), failure)
            for k in batch.warnings.keys() - batch.failures.keys():
                report.warn(batch.warnings[k], int(rows[k]))
            if method.name == "auto" and (drifted := _drifted(solver.system, y0[rows], batch.y[:, :, -1])).size:
                report.warn(_DRIFTED, int(rows[drifted[0]]), drifted.size)


def _drifted(system: System, start: Array, end: Array) -> Indices:
    """The members in which a conserved total has changed by more than 1e-9 of its terms."""
    drifted = np.zeros(len(start), bool)
    for weights in () if system.events else system.conserved:
        change = sum(float(weight) * (end[:, i] - start[:, i]) for i, weight in weights.items())
        drifted |= np.abs(change) > 1e-9 * sum(abs(float(w)) * (start[:, i] + end[:, i]) for i, w in weights.items())
    return np.flatnonzero(drifted)


def _suspects(system: System, t0: float, p: Array, y0: Array) -> Indices:
    """The members whose values `solve` might refuse, so that only those need its slow checks."""
    p, y0 = p.T.copy(), y0.T.copy()
    bad = ~(np.isfinite(p).all(axis=0) & ((y0 >= 0) & (y0 < np.inf)).all(axis=0))
    if system.written_flows is not None or (p < 0).any():
        largest = y0.max(axis=0)
        traces = np.where(y0 == 0, TRACE * np.where(largest > 0, largest, 1.0), y0)
        values = dict(zip((TIME, *system.p, *system.y), (t0, *p, *traces), strict=True))
        for rate in evaluate([flow.rate for flow in one_way_flows(system)], values):
            bad |= rate < 0
    return np.flatnonzero(bad)


def _by_timing(system: System, others: set[Expr], p: Array, members: Indices) -> list[Indices]:
    """The members in groups that agree on every parameter on which the time of a breakpoint depends."""
    moments = [e for event in system.events for e in (event.at, event.every, event.until) if e is not None]
    timing = symbols_in(*system.switches, *system.corners, *moments) | others
    columns = [k for k, symbol in enumerate(system.p) if symbol in timing]
    if not columns:
        return [members]
    keys = p[members][:, columns]
    order = np.lexsort(keys.T)
    return np.split(members[order], 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)))
