"""Fixed steps of any scheme: the grid t0 + k h, cut at the stops, with outputs on it or between its points."""

from __future__ import annotations

from nsfd_core.compiler.language import Known, Real, Reals, Rows, across, any_lane, apart, floor, one_by_one
from nsfd_core.compiler.programs import Program
from nsfd_core.integrate import history
from nsfd_core.integrate.events import locate, signs
from nsfd_core.integrate.events.poles import forget_divisors, passes_pole
from nsfd_core.integrate.events.queue import read_triggers
from nsfd_core.integrate.output import store, store_state
from nsfd_core.integrate.state import POLE, RUNNING, Job, Run, Stepper, amount


class Fixed(Stepper):
    prepare: Program  # works out the values that depend on h and the parameters alone
    scheme: Program
    verdict: Known  # where `results` holds the status after the step, and next the number of its warning
    further: Known  # statuses after those two, of which the first that is not 0 counts
    warns: Known
    results: Reals
    between: Reals
    rates: Program  # for a past that is cubic between the steps
    slopes: Rows  # at the two ends of a step

    def advance(self, run: Run, job: Job) -> None:
        """Whole steps towards the stop, or the one shorter step that leads from or to a stop off the grid."""
        live = run.status == RUNNING and run.t < run.stop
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
            if run.status == RUNNING and k < last:
                if run.history:
                    history.open_step(run, run.t)
                _store_between(self, run, job, h, origin + (k + 1.0) * h - job.slack)

    def step(self, run: Run, t: Real, h: Real) -> None:
        self.scheme(self.results, run.values, run.y, t, h)
        status = self.results[self.verdict]
        for k in range(self.verdict + 2, self.verdict + 2 + self.further):
            status = status if status else self.results[k]
        self.results[self.verdict] = status

    def look_ahead(self, run: Run, job: Job) -> None:
        """Stop at the end of the next step, or before that if an event is triggered on the way."""
        if run.signs and run.signs.searched:
            _refresh(run)
            end = job.start + (_on_grid(job, run.t)[0] + 1.0) * job.h
            run.queue.idle_stop = int(end <= run.stop - job.slack)
            run.stop = end if run.queue.idle_stop else run.stop
            if run.stop - run.t > 8.0 * job.slack:
                _follow_roots(self, run, job, run.stop - run.t)

    def set_off(self, run: Run, job: Job) -> None:
        """Where the rates jump at this very point, the stages of a step may take it the other way."""
        own, short = run.signs, 1e-4 * job.h
        run.constants(run.values, run.values, run.y, run.t, 0.0)
        own.velocity_of(own.velocity, run.values, run.y, run.t, 0.0)
        _try_step(self, run, 2.0 * short)
        for i in across(run.size):
            self.between[i] = (self.results[i] - run.y[i]) / (2.0 * short)
        _try_step(self, run, short)
        for k in range(own.watched_count):
            i = own.watched[k]
            speed = (self.results[i] - run.y[i]) / short
            if abs(speed - own.velocity[k]) > 4.0 * abs(self.between[i] - speed) + 1e-13 * abs(run.y[i]) / short:
                own.velocity[k] = speed
        own.along_chord = 1

    def find_point(self, run: Run, h: float, share: float) -> None:
        if share > 0.0:
            _try_step(self, run, (run.t + h * share) - run.t)
        for i in range(run.size):
            run.signs.point[i] = self.results[i] if share > 0.0 else run.y[i]

    def march(self, run: Run, job: Job, origin: Real, h: Real, k: Real, last: Real) -> Real:
        """Steps k to `last`, as far as the budget goes, and up to one that has an output inside it."""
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
            if run.poles and k < last and not self.results[self.verdict]:
                self.results[self.verdict] = POLE if passes_pole(run, t, origin + (k + 1.0) * h, self.results) else 0.0
            if run.history and run.history.degree > 1:
                self.rates(self.slopes[0], run.values, run.y, t, 0.0)
                self.rates(self.slopes[1], run.values, self.results, t + h, 0.0)
            if k < last:
                if self.results[self.verdict]:
                    run.status, last = int(self.results[self.verdict]), k
                else:
                    if run.history:
                        history.record_fixed(run, self.results, self.verdict + 2 + self.further, self.slopes, h)
                    for i in across(run.size):
                        run.y[i] = self.results[i]
                    if run.history:
                        history.close_step(run, origin + (k + 1.0) * h)
                    if self.warns and run.warning == 0:
                        run.warning = int(self.results[self.verdict + 1])
                    k += 1.0
            if run.history and any_lane(run.history.full):
                break
        job.budget = budget
        return k


def _refresh(run: Run) -> None:
    if run.history and run.status == RUNNING:
        history.open_step(run, run.t)
    if any_lane(run.restarted):
        run.constants(run.values, run.values, run.y, run.t, 0.0)
        run.restarted = False
        if run.poles:
            forget_divisors(run)


@apart
def _follow_roots(method: Fixed, run: Run, job: Job, h: float) -> None:
    """Pass the roots in the next step, along shorter steps from the same start, up to one that triggers an event."""
    own, low = run.signs, 0.0
    locate.begin_piece(method, run, h, low)
    if own.touching:
        locate.find_turns(method, run, h, low, 1.0)
    locate.evaluate(method, run, h, 1.0)
    while not method.results[method.verdict] and (locate.any_crossed(run, False) or locate.is_turning(run)):
        low = max(locate.bisect(method, run, h, low, 1.0), low + 4.0 * job.slack / h)
        own.slack = 4.0 * job.slack
        if (1.0 - low) * h <= own.slack:
            run.queue.idle_stop = 0
            return
        if _triggers_at(method, run, h, low):
            run.stop, run.queue.arrived = run.t + h * low, 1
            return
        locate.begin_piece(method, run, h, low)
        locate.find_chord(method, run, h, 0.0, 1.0)
    for j in range(own.count):  # the step may end on a root, to rounding
        if signs.signs_of(run)[j] != 0.0 and abs(own.after[j]) <= signs.margin(run, j, own.after):
            run.queue.idle_stop = 0


def _triggers_at(method: Fixed, run: Run, h: float, share: float) -> bool:
    """Arrive at a root as the run would, and say whether an event is queued there. The run itself stays behind."""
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
    if run.status != RUNNING:
        return True
    for i in range(run.size):
        run.y[i] = method.between[i]
    triggered = not queue.idle_stop
    run.t, queue.idle_stop, run.signs.along_chord = start, 0 if triggered else idle, 0
    return triggered


def _on_grid(job: Job, t: Real) -> tuple[Real, Real]:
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
