"""`SweepJob`: all that is needed to run any chunk of a sweep, in this process or in another."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsfd_core.ensemble.members import Members
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.inputs import TRACE, check_rates, one_way_flows
from nsfd_core.integrate.integrator import Indices, Integrator
from nsfd_core.model.memory.declaration import constant_totals
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

Failure = InputError | SolveError
_DRIFTED = "a total that the model conserves drifts, because of rounding error in the model's fastest rates."


class ChunkReport(NamedTuple):
    """The error of each failed member, and for each warning the first member that has it and how many do."""

    failures: dict[int, Failure]
    warnings: dict[str, tuple[int, int]]

    def fail(self, member: int, error: Failure) -> None:
        self.failures[member] = type(error)(*error.args)  # a copy, so that the traceback's frames can be freed

    def warn(self, message: str, first: int, count: int = 1) -> None:
        earliest, others = self.warnings.get(message, (first, 0))
        self.warnings[message] = min(first, earliest), count + others

    def absorb(self, other: ChunkReport, offset: int) -> None:
        self.failures.update({offset + member: error for member, error in other.failures.items()})
        for message, (first, count) in other.warnings.items():
            self.warn(message, offset + first, count)


@dataclass(frozen=True, eq=False)
class SweepJob:
    model: Model
    span: tuple[float, float]
    times: Array
    method: Method
    count: int  # the number of members in the whole sweep
    system: System  # the model's system, with any counters added

    @property
    def rows(self) -> int:
        return len(self.system.y) + len(self.system.further_rows)

    def run(self, members: Members, out: Array, halt: threading.Event | None = None) -> ChunkReport:
        """Run these members, and write their outputs into `out`. A member's result does not depend on the others."""
        model, method, report = self.model, self.method, ChunkReport({}, {})
        doubtful = [] if members.valid else _possibly_invalid(model.system, self.span[0], *members.tables(model))
        for member in doubtful:
            try:
                check_rates(members.one(model, member), self.span[0])
            except InputError as error:
                report.fail(member, error)
        left = np.delete(np.arange(members.count), list(report.failures)) if report.failures else None
        values = np.append(model.values, [0.0] * self.system.counters)
        batch = Integrator.of(self.system, method).run_many(
            method, values, *members.varied(model), self.span, self.times, out,
            members=left, total=self.count, halt=halt,
        )  # fmt: skip
        if report.failures:
            out[list(report.failures)] = np.nan
        for member, failure in batch.failures.items():
            report.fail(member, failure)
        for message, warned in batch.warnings.items():
            report.warn(message, int(warned[0]), warned.size)
        if batch.may_drift and (drifted := _drifted(model.system, members.tables(model)[1], out[:, :, -1])).size:
            report.warn(_DRIFTED, int(drifted[0]), drifted.size)
        return report

    def events(self, members: Members) -> list[list[tuple[float, int]]]:
        """The events of each member. A sweep stores only its outputs, so each member is run again."""
        integrator, found = Integrator.of(self.system, self.method), []
        for values in np.hstack([*members.tables(self.model), np.zeros((members.count, self.system.counters))]):
            try:
                events = integrator.run(self.method, values, self.span, self.times).events
            except InputError:
                events = []
            found.append([(t, self.model.system.number_of(k)) for t, k in events])
        return found


def _drifted(system: System, start: Array, end: Array) -> Indices:
    """The members in which a conserved total has changed by more than 1e-9 times the size of its terms."""
    drifted = np.zeros(len(start), bool)
    for weights in () if system.events else constant_totals(system):
        change = sum(float(weight) * (end[:, i] - start[:, i]) for i, weight in weights.items())
        size = sum(abs(float(weight)) * (abs(start[:, i]) + abs(end[:, i])) for i, weight in weights.items())
        drifted |= np.abs(change) > 1e-9 * size
    return np.flatnonzero(drifted)


def _possibly_invalid(system: System, t0: float, p: Array, y0: Array) -> list[int]:
    """The members whose values `solve` might reject. Only those need its slower checks."""
    p, y0 = p.T.copy(), y0.T.copy()
    y0[sorted(system.signed)] = abs(y0[sorted(system.signed)])
    bad = ~(np.isfinite(p).all(axis=0) & ((y0 >= 0) & (y0 < np.inf)).all(axis=0))
    if system.written_flows is not None or (p < 0).any():
        largest = y0.max(axis=0)
        traces = np.where(y0 == 0, TRACE * np.where(largest > 0, largest, 1.0), y0)
        values = dict(zip((TIME, *system.p, *system.y), (t0, *p, *traces), strict=True))
        for rate in evaluate([flow.rate for flow in one_way_flows(system)], values):
            bad |= rate < 0
    return np.flatnonzero(bad).tolist()
