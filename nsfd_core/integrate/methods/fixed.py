"""Fixed steps of any scheme: the grid t0 + k h, cut at the stops, with outputs on it or between its points."""

from __future__ import annotations

from nsfd_core.compiler.language import Known, Real, Reals, across, any_lane, apart, floor, one_by_one
from nsfd_core.compiler.programs import Program
from nsfd_core.integrate.agenda import Agenda, turns
from nsfd_core.integrate.output import store, store_state
from nsfd_core.integrate.state import RUNNING, Job, Run, Stepper, amount


class Fixed(Stepper):
    prepare: Program  # works out the values that depend on h and the parameters alone
    scheme: Program
    verdict: Known  # where `results` holds the status after the step, and next the number of its warning
    further: Known  # statuses after those two, of which the first that is not 0 counts
    warns: Known
    results: Reals
    between: Reals

    def advance(self, run: Run, job: Job) -> None:
        """Whole steps towards the stop, or the one shorter step that leads from or to a stop off the grid."""
        live = run.status == RUNNING and run.t < run.stop
        if any_lane(run.restarted):
            run.constants(run.values, run.values, run.y, run.t, 0.0)
            run.restarted = False
        (here, past), (there, beyond) = _locate(job, run.t), _locate(job, run.stop)
        whole = past == 0.0 and here < there
        end = job.start + (here + 1.0) * job.h if here < there else run.stop
        origin, h = (job.start if whole else run.t), (job.h if whole else end - run.t)
        first = here if whole else 0.0
        last = there if whole else 1.0 if here < there or beyond > past else 0.0
        k = self.march(run, job, origin, h, first, last if live else first)
        if live:
            run.t = run.stop if k == last and here == there else end if k == last and not whole else origin + k * h
            run.steps += int(k - first)
            if run.status == RUNNING and k < last:
                _store_between(self, run, job, h, origin + (k + 1.0) * h - job.slack)

    def step(self, run: Run, t: Real, h: Real) -> None:
        self.scheme(self.results, run.values, run.y, t, h)
        status = self.results[self.verdict]
        for k in range(self.verdict + 2, self.verdict + 2 + self.further):
            status = status if status else self.results[k]
        self.results[self.verdict] = status

    def foresee(self, run: Run, job: Agenda) -> float:
        """The end of the next step; or if a condition has turned true by then, of the shortest in which it has."""
        if run.restarted:
            run.constants(run.values, run.values, run.y, run.t, 0.0)
            run.restarted = False
        end = job.start + (_locate(job, run.t)[0] + 1.0) * job.h
        end = run.stop if end > run.stop - job.slack else end
        low, high, trial = run.t + 4.0 * job.slack, end, end
        while high - low > job.slack:
            _try_step(self, run, trial - run.t)
            turned = not self.results[self.verdict] and turns(run, job, self.results, trial)
            low, high = (low if turned else trial), (trial if turned else high)
            trial = 0.5 * (low + high)
        return high

    def march(self, run: Run, job: Job, origin: Real, h: Real, k: Real, last: Real) -> Real:
        """Steps k to `last`, as far as the budget goes, and up to one that has an output inside it."""
        self.prepare(run.values, run.values, run.y, origin, h)
        budget, slack = job.budget - 1, job.slack
        while budget >= 0 and any_lane(k < last):
            budget -= 1
            t, limit = origin + k * h, origin + (k + 1.0) * h - slack
            if k < last and run.next_output < limit:
                while run.next_output <= t + slack:
                    with one_by_one():
                        store_state(run, job)
                last = k if run.next_output < limit else last
            self.step(run, t, h)
            if k < last:
                if self.results[self.verdict]:
                    run.status, last = int(self.results[self.verdict]), k
                else:
                    for i in across(run.size):
                        run.y[i] = self.results[i]
                    if self.warns and run.warning == 0:
                        run.warning = int(self.results[self.verdict + 1])
                    k += 1.0
        job.budget = budget
        return k


def _locate(job: Job, t: Real) -> tuple[Real, Real]:
    """The grid point at or before the time, and how far past it the time is: 0 if by rounding alone."""
    k = floor((t - job.start + job.slack) / job.h)
    rest = t - (job.start + k * job.h)
    return k, rest if rest > job.slack else 0.0


def _store_between(method: Fixed, run: Run, job: Job, h: Real, limit: Real) -> None:
    """Reach each output inside the next step by a shorter step of the scheme, which keeps its guarantees."""
    while run.status == RUNNING and run.t + job.slack < run.next_output < limit:
        rest = run.next_output - run.t
        lowest = _try_step(method, run, rest)
        run.status = int(method.results[method.verdict])
        before = 0.0
        for i in across(run.size):
            method.between[i] = method.results[i]
            before = min(before, amount(run, i, run.y[i]))
        # A scheme that is not positive can dip between two non-negative steps: a straight line cannot.
        if lowest < 0.0 and before == 0.0:
            sound = _try_step(method, run, h) == 0.0 and not method.results[method.verdict]
            for i in across(run.size):
                line = (1.0 - rest / h) * run.y[i] + rest / h * method.results[i]
                method.between[i] = line if sound else method.between[i]
        if run.status == RUNNING:
            with one_by_one():
                store(run, job, method.between)
            for i in range(run.size - run.tallies, run.size):
                run.y[i] -= method.between[i]


@apart
def _try_step(method: Fixed, run: Run, h: Real) -> Real:
    """The lowest of the results, or 0."""
    method.prepare(run.values, run.values, run.y, run.t, h)
    method.step(run, run.t, h)
    lowest = 0.0
    for i in across(run.size):
        lowest = min(lowest, amount(run, i, method.results[i]))
    return lowest
