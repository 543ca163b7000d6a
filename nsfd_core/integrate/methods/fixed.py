"""Fixed steps of any scheme, on the grid t0 + k*h.

A stop between two grid points splits that step in two. An output between two grid points is computed by a separate,
shorter step, which does not affect the run.
"""

from __future__ import annotations

from nsfd_core.compiler.language import Known, Real, Reals, Rows, across, any_lane, floor, noinline, one_by_one
from nsfd_core.compiler.programs import Program
from nsfd_core.integrate import history
from nsfd_core.integrate.events import locate, signs
from nsfd_core.integrate.events.poles import forget_divisors, passes_pole
from nsfd_core.integrate.events.queue import read_triggers
from nsfd_core.integrate.output import store, store_state
from nsfd_core.integrate.state import Job, Run, Status, Stepper, amount


class FixedStepper(Stepper):
    prepare: Program  # computes the entries of `Run.values` that depend only on h and the parameters
    scheme: Program  # computes `results`
    status_at: Known  # the index in `results` of the step's status, which is followed by its warning's number
    extra_statuses: Known  # the number of further statuses after those two. The first nonzero status counts
    warns: Known  # nonzero if the scheme has warnings
    results: Reals  # the next state, the statuses, and the amounts that delayed flows moved
    between: Reals  # a state between two grid points
    rates: Program  # the right-hand side, which is needed only to store the past as cubic polynomials
    dydt: Rows  # the right-hand side at the two ends of a step

    def advance(self, run: Run, job: Job) -> None:
        """Take whole steps towards the next stop, or one shorter step to or from a stop that is off the grid."""
        live = run.status == Status.RUNNING and run.t < run.stop
        _refresh(run)
        (here, past), (there, beyond) = _on_grid(job, run.t), _on_grid(job, run.stop)
        whole = past == 0.0 and here < there
        end = job.start + (here + 1.0) * job.h if here < there else run.stop
        origin, h = (job.start if whole else run.t), (job.h if whole else end - run.t)
        first = here if whole else 0.0
        last = there if whole else 1.0 if here < there or beyond > past else 0.0
        k = self.march(run, job, origin, h, first, last if live else first)
        if live:
            run.t = run.stop if k == last and here == there else end if k == last and not whole else origin + k * h
            run.steps += int(k - first)
            if run.status == Status.RUNNING and k < last:
                if run.history:
                    history.open_step(run, run.t)
                _store_between(self, run, job, h, origin + (k + 1.0) * h - job.slack)

    def step(self, run: Run, t: Real, h: Real) -> None:
        self.scheme(self.results, run.values, run.y, t, h)
        status = self.results[self.status_at]
        for k in range(self.status_at + 2, self.status_at + 2 + self.extra_statuses):
            status = status if status else self.results[k]
        self.results[self.status_at] = status

    def look_ahead(self, run: Run, job: Job) -> None:
        """Set the stop to the end of the next step, or to an earlier time at which an event is triggered."""
        if run.signs and run.signs.searched:
            _refresh(run)
            end = job.start + (_on_grid(job, run.t)[0] + 1.0) * job.h
            run.queue.idle_stop = int(end <= run.stop - job.slack)
            run.stop = end if run.queue.idle_stop else run.stop
            if run.stop - run.t > 8.0 * job.slack:
                _follow_roots(self, run, job, run.stop - run.t)

    def find_departure(self, run: Run, job: Job) -> None:
        """Measure the velocity by two very short steps, and use it where it differs from the right-hand side.

        Where the rates jump at the current point, a scheme's stages can move the state the opposite way.
        """
        locked, short = run.signs, 1e-4 * job.h
        run.constants(run.values, run.values, run.y, run.t, 0.0)
        locked.velocity_of(locked.velocity, run.values, run.y, run.t, 0.0)
        _try_step(self, run, 2.0 * short)
        for i in across(run.size):
            self.between[i] = (self.results[i] - run.y[i]) / (2.0 * short)
        _try_step(self, run, short)
        for k in range(locked.input_count):
            i = locked.inputs[k]
            speed = (self.results[i] - run.y[i]) / short
            if abs(speed - locked.velocity[k]) > 4.0 * abs(self.between[i] - speed) + 1e-13 * abs(run.y[i]) / short:
                locked.velocity[k] = speed
        locked.along_chord = 1

    def find_point(self, run: Run, h: float, share: float) -> None:
        if share > 0.0:
            _try_step(self, run, (run.t + h * share) - run.t)
        for i in range(run.size):
            run.signs.point[i] = self.results[i] if share > 0.0 else run.y[i]

    def march(self, run: Run, job: Job, origin: Real, h: Real, k: Real, last: Real) -> Real:
        """Take the steps from index k up to `last`, and return the index reached.

        The loop ends early when the budget is spent, when a step fails, or before a step that has an output inside it.
        """
        self.prepare(run.values, run.values, run.y, origin, h)
        budget, slack = job.budget - 1, job.slack
        while budget >= 0 and any_lane(k < last):
            budget -= 1
            t, limit = origin + k * h, origin + (k + 1.0) * h - slack
            if run.history and k < last:
                history.open_step(run, t)
            if k < last and run.next_output < limit:
                while run.next_output <= t + slack:
                    with one_by_one():
                        store_state(run, job)
                last = k if run.next_output < limit else last
            self.step(run, t, h)
            if run.poles and k < last and not self.results[self.status_at]:
                pole = passes_pole(run, t, origin + (k + 1.0) * h, self.results)
                self.results[self.status_at] = Status.POLE if pole else 0.0
            if run.history and run.history.degree > 1:
                self.rates(self.dydt[0], run.values, run.y, t, 0.0)
                self.rates(self.dydt[1], run.values, self.results, t + h, 0.0)
            if k < last:
                if self.results[self.status_at]:
                    run.status, last = int(self.results[self.status_at]), k
                else:
                    if run.history:
                        history.record_fixed(run, self.results, self.status_at + 2 + self.extra_statuses, self.dydt, h)
                    for i in across(run.size):
                        run.y[i] = self.results[i]
                    if run.history:
                        history.close_step(run, origin + (k + 1.0) * h)
                    if self.warns and run.warning == 0:
                        run.warning = int(self.results[self.status_at + 1])
                    k += 1.0
            if run.history and any_lane(run.history.full):
                break
        job.budget = budget
        return k


def _refresh(run: Run) -> None:
    """Recompute the constants if the run has restarted."""
    if run.history and run.status == Status.RUNNING:
        history.open_step(run, run.t)
    if any_lane(run.restarted):
        run.constants(run.values, run.values, run.y, run.t, 0.0)
        run.restarted = False
        if run.poles:
            forget_divisors(run)


@noinline
def _follow_roots(method: FixedStepper, run: Run, job: Job, h: float) -> None:
    """Process the roots within the next step in order, and move the stop to the first one that triggers an event.

    The states inside the step come from shorter steps with the same starting point.
    """
    locked, low = run.signs, 0.0
    locate.begin_piece(method, run, h, low)
    if locked.touching:
        locate.find_turns(method, run, h, low, 1.0)
    locate.evaluate(method, run, h, 1.0)
    while not method.results[method.status_at] and (locate.any_crossed(run, False) or locate.is_turning(run)):
        low = max(locate.bisect(method, run, h, low, 1.0), low + 4.0 * job.slack / h)
        locked.slack = 4.0 * job.slack
        if (1.0 - low) * h <= locked.slack:
            run.queue.idle_stop = 0
            return
        if _triggers_at(method, run, h, low):
            run.stop, run.queue.arrived = run.t + h * low, 1
            return
        locate.begin_piece(method, run, h, low)
        locate.find_chord(method, run, h, 0.0, 1.0)
    for j in range(locked.count):  # a step that ends on a root, to within rounding, needs an instant there
        if signs.signs_of(run)[j] != 0.0 and abs(locked.after[j]) <= signs.margin(run, j, locked.after):
            run.queue.idle_stop = 0


def _triggers_at(method: FixedStepper, run: Run, h: float, share: float) -> bool:
    """Process the root at this share of the step, and return whether an event is queued there.

    The run's time and state are restored afterwards, unless the run has failed.
    """
    queue, start, idle = run.queue, run.t, run.queue.idle_stop
    locate.find_chord(method, run, h, max(share - 1e-3, 0.0), min(share + 1e-3, 1.0))
    method.find_point(run, h, share)
    for i in range(run.size):
        method.between[i], run.y[i] = run.y[i], run.signs.point[i]
    run.t, queue.idle_stop, run.signs.along_chord = start + h * share, 1, 1
    signs.arrive(run)
    read_triggers(run)
    signs.find_headings(run)
    read_triggers(run)
    if queue.idle_stop:
        signs.leave(run)
        read_triggers(run)
    if run.status != Status.RUNNING:
        return True
    for i in range(run.size):
        run.y[i] = method.between[i]
    triggered = not queue.idle_stop
    run.t, queue.idle_stop, run.signs.along_chord = start, 0 if triggered else idle, 0
    return triggered


def _on_grid(job: Job, t: Real) -> tuple[Real, Real]:
    """The index of the grid point at or before t, and the time from that point to t, which is 0 if within rounding."""
    k = floor((t - job.start + job.slack) / job.h)
    offset = t - (job.start + k * job.h)
    return k, offset if offset > job.slack else 0.0


def _store_between(method: FixedStepper, run: Run, job: Job, h: Real, limit: Real) -> None:
    """Compute each output inside the next step by a shorter step of the scheme, which keeps the scheme's guarantees.

    A scheme that is not positive can give a negative output between two non-negative grid points. Such an output is
    replaced by linear interpolation.
    """
    while run.status == Status.RUNNING and run.t + job.slack < run.next_output < limit:
        offset = run.next_output - run.t
        lowest = _try_step(method, run, offset)
        run.status = int(method.results[method.status_at])
        before = 0.0
        for i in across(run.size):
            method.between[i] = method.results[i]
            before = min(before, amount(run, i, run.y[i]))
        if lowest < 0.0 and before == 0.0:
            non_negative = _try_step(method, run, h) == 0.0 and not method.results[method.status_at]
            for i in across(run.size):
                line = (1.0 - offset / h) * run.y[i] + offset / h * method.results[i]
                method.between[i] = line if non_negative else method.between[i]
        if run.status == Status.RUNNING:
            with one_by_one():
                store(run, job, method.between)
            for i in range(run.size - run.counters, run.size):
                run.y[i] -= method.between[i]


@noinline
def _try_step(method: FixedStepper, run: Run, h: Real) -> Real:
    """Compute a step of size h into `results` without taking it. Return the most negative new state, or 0."""
    method.prepare(run.values, run.values, run.y, run.t, h)
    method.step(run, run.t, h)
    lowest = 0.0
    for i in across(run.size):
        lowest = min(lowest, amount(run, i, method.results[i]))
    return lowest
