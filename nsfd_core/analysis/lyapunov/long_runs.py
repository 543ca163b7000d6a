"""Where a run ends up: at an equilibrium, on a cycle, at infinity, or with a state used up.

A slow approach looks like each of these for a while, so each must be confirmed before it counts. Anything
else is left open.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import mpmath
import numpy as np

from nsfd_core.analysis.audit.fixed_points import fixed_point_near
from nsfd_core.analysis.audit.model_equilibria import Rest, judged
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.compare.radius import radius, rests_at
from nsfd_core.analysis.equilibria.first_integrals import at_rest, first_integrals
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.listing import sieve
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.equilibria.balance import Balance
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator, Outcome
from nsfd_core.model.memory.declaration import Memory

WORK = 4e9  # operations in all the steps of a scheme; about ten seconds
_FORGOTTEN = 50  # time constants of the slowest stable equilibrium, after which a run that still moves is suspect
_LEGS, _LONGER, _ATTEMPTS = 14, 5, 2e5  # of the model's run, each so many times the last, with at most so many steps
_STEPS = (400, 4000, 40_000, 400_000, 2_000_000)  # of a scheme's run
_SMALL_ORBIT = 0.2  # as a share of the states' usual sizes
_SAMPLES, _LONGEST_PERIOD, _ITERATED_COST = 1500, 16, 300_000


class Fate(NamedTuple):
    """What a run shows by the time `end`. `y` has a column for the limit, or for each of many points on the cycle."""

    kind: Literal["rest", "cycle", "escape", "empty", "open"]
    end: float = 0.0
    y: Array = np.empty((0, 0))
    period: float | None = None  # in time; in steps for a scheme


def step_cost(step: StepMap) -> int:
    """In operations of compiled code. An iterated step runs in Python."""
    return step.size + 50 if step.updates is not None else _ITERATED_COST


class LongRuns:
    """Of the model in `space`, whose equilibria are `rests`, and of its scheme."""

    def __init__(self, space: Space, rests: list[Rest]) -> None:
        self.space, self.model, self.rests, self.work = space, space.model, rests, WORK
        self._steady, self._attempts = at_rest(self.model), _ATTEMPTS
        self._levels, self._system = InvariantManifold.of(self._steady), steady(self.model).model.system
        self._remembers = self._system.has_memory
        # Under memory the starts have constant histories. One with another value of an invariant would show nothing.
        self.can_run = not self._remembers or all(own.is_linear for own in first_integrals(self.model).values())
        if (own := self._system).memory.history:
            self._system = own.remembered("constant past", lambda: dataclasses.replace(own, memory=Memory()))
        self._attracting: dict[tuple[int, float], bool] = {}  # for each of the `rests` that is a fixed point at an h
        self._undecided = any(rest.isolated and rest.stable is None for rest in rests)
        largest = np.max([0 * space.scales, *(np.abs(rest.state) for rest in rests)], axis=0)
        self.sizes = np.where(largest > 0, largest, space.scales / len(largest))  # that the states usually have

    def is_positive(self, state: Array) -> bool:
        return bool((state[self.space.unsigned] > 0).all())

    def has_rates(self, state: Array) -> bool:
        return sieve(self._steady, self._levels).has_rates(state)

    def differ(self, a: Array, b: Array) -> bool:
        """Whether two states differ by more than a run's error could explain."""
        return bool((np.abs(a - b) > 1e-4 * (np.abs(a) + np.abs(b)) + 1e-7 * self.space.scales).any())

    def with_totals(self, guess: Array) -> Array | None:
        """A start near the guess with the model's totals, and with every state positive unless it is signed."""
        if not self._levels.totals:
            return np.array([float(f"{x:.3g}") for x in guess]) if self.is_positive(guess) else None
        return self._totals.solve(guess, np.ones(len(guess), dtype=bool))

    @functools.cached_property
    def _totals(self) -> Balance:
        y, space = self.model.system.y, self.space
        signed = {y[i]: float(space.scales[i]) for i in self.model.system.signed}
        return Balance(self._levels.equations(y)[len(y) :], y, signed)

    def starts(self, count: int) -> list[Array]:
        """The model's own, with its empty states filled; then others from near its size to 100 times away."""
        space, random, own = self.space, np.random.default_rng(0), np.array(self.model.y0)
        sizes = self.sizes
        guesses = [np.where(own != 0, own, 1e-3 * sizes * space.unsigned)]
        for spread in np.resize([0.5, 1, 2], count - 1):
            signs = np.where(space.unsigned, 1, random.choice([-1, 1], len(own)))
            guesses.append(signs * sizes * 10 ** (spread * random.uniform(-1, 1, len(own))))
        found = [
            own if k == 0 and self.is_positive(own) else self.with_totals(guess) for k, guess in enumerate(guesses)
        ]
        return [start for start in found if start is not None]

    def beside(self, state: Array, start: Array) -> Array:
        """A positive start a little way from a state, toward another start."""
        return state + 1e-3 * (start - state) / max(1, np.abs((start - state) / self.space.scales).max())

    @np.errstate(all="ignore")  # a run may grow without bound
    def run(self, start: Array, times: Array, rtol: float = 1e-10, attempts: float = _ATTEMPTS) -> Outcome:
        """Of the model, from t = 0."""
        system = self._system
        method = choose_method(system, "auto", None, None, rtol, None)
        return Integrator.of(system, method).run(
            method, np.append(self.model.p, start), (0.0, times[-1]), times, attempts
        )

    def _onward(self, start: Array, state: Array, elapsed: float) -> Callable[..., Outcome]:
        """Goes on from the `state` that a run has reached. With memory that takes the whole run again."""
        if self._remembers:
            return lambda times, *args, **options: self.run(start, elapsed + times, *args, **options)
        return functools.partial(self.run, state)

    @functools.cached_property
    def _slowest(self) -> float:
        """The time constant of the slowest stable equilibrium; 0 if there is none."""
        spectra = (
            stability(self.model, rest.state.tolist()).eigenvalues
            for rest in self.rests
            if rest.stable and rest.isolated
        )
        return max((-1 / values.real.max() for values in spectra if len(values)), default=0.0)

    def of_model(self, start: Array) -> Fate:
        state, elapsed, before = start, 0.0, None
        for length in 20 / self.space.rates[1] * float(_LONGER) ** np.arange(_LEGS):
            run = self._onward(start, state, elapsed)(length * _late_shares(), attempts=self._attempts)
            if run.failure:
                self._attempts = max(self._attempts / 2, _ATTEMPTS / 10)  # the next start is likely to do the same
                if self._remembers:
                    break
                last = np.array(list(run.failure.state.values()))
                end = float(elapsed + run.failure.t)
                rates = evaluate_mp(self._levels.rhs, dict(zip(self.model.system.y, last.tolist(), strict=True)))
                escaped = self._has_escaped(last.tolist(), [rate * end for rate in rates])
                return Fate("escape", end, last[:, None]) if escaped else Fate("open")
            state, elapsed = run.y[:, -1], float(f"{elapsed + length:.2g}")
            if self._is_still(run.y) and (limit := self._limit(state)) is not None:
                return Fate("rest", elapsed, limit[:, None])
            if self._is_still(run.y) and self._is_overdrawn(state):
                return Fate("empty", elapsed, state[:, None])
            suspect = self._recurs(before, run.y) and elapsed > _FORGOTTEN * self._slowest
            suspect &= not self._system.memory.orders  # with those no solution is periodic
            onward = self._onward(start, state, elapsed)
            if suspect and (period := self._period(onward, length * min(1, 2000 / run.steps))):
                return Fate("cycle", elapsed, run.y, period)
            before = run.y
        return Fate("open")

    def _has_escaped(self, state: list[Any], changes: list[Any]) -> bool:
        """Whether a huge state will go on growing. `changes` are the present rates times the length of the run.

        Growth that is only exponential may turn back, as long as a state that is not huge still moves.
        """
        huge, moving = list[Any](), list[Any]()
        for x, change, scale in zip(state, changes, self.space.scales.tolist(), strict=True):
            (moving if abs(x) < 1e30 * scale else huge).append(abs(change) / (abs(x) + scale))
        return bool(huge) and (any(share > 1e6 for share in huge) or all(share < 1e-6 for share in moving))

    def _is_overdrawn(self, state: Array) -> bool:
        """Whether a run holds a state at 0 that the equations would take below it."""
        rates = np.array(evaluate(self._levels.rhs, dict(zip(self.model.system.y, state, strict=True))))
        return bool(
            ((state == 0) & (rates < -1e-6 * self.space.rates[0] * self.space.scales))[self.space.unsigned].any()
        )

    def _is_still(self, y: Array) -> bool:
        return bool((np.ptp(y, axis=1) <= 1e-6 * np.abs(y[:, -1]) + 1e-9 * self.space.scales).all())

    def _emptied(self, state: Array) -> list[Array]:
        """With its tiny states at 0, and as it is."""
        return [np.where(np.abs(state) < 1e-8 * self.space.scales, 0, state), state]

    def _limit(self, state: Array) -> Array | None:
        """The equilibrium beside the state, if it attracts what is near; along a continuum, a neighbour does."""
        for rest in self.rests:
            if rest.isolated and not self.differ(rest.state, state):
                return rest.state if rest.stable else None
        sift = sieve(self._steady, self._levels)
        for guess in () if self._remembers else self._emptied(state):
            for root in sift.settled(guess[None], (guess != 0) | ~self.space.unsigned):
                if not self.differ(root, state):
                    totals, flat = len(self._levels.totals), max(self._neutral - len(self._levels.totals), 0)
                    stable = None if flat else stability(self.model, root.tolist()).stable
                    return root if judged(self.space, root, totals, flat, stable).stable else None
        return None

    @property
    def _neutral(self) -> int:
        return max((rest.neutral for rest in self.rests), default=len(self._levels.totals))

    def _recurs(self, before: Array | None, y: Array) -> bool:
        """Whether the states go up and down as widely as they did in a run a fraction as long."""
        if before is None:
            return False
        # Near an equilibrium that attracts only by its higher terms, a spiral looks closed for as long as any run.
        if self._undecided and (np.ptp(y, axis=1) < _SMALL_ORBIT * self.sizes).all():
            return False
        spreads = [np.abs(x - x.mean(axis=1, keepdims=True)).mean(axis=1) for x in (before, y)]
        k = int(np.argmax(spreads[1] / (np.abs(y).mean(axis=1) + 1e-6 * self.space.scales)))
        turns = np.count_nonzero(np.diff(y[k] > y[k].mean()))
        wide = spreads[1][k] > 1e-5 * (np.abs(y[k]).mean() + 1e-3 * self.space.scales[k])
        return bool(wide and turns >= 12 and abs(spreads[1][k] - spreads[0][k]) < 0.1 * spreads[1][k])

    def _period(self, onward: Callable[..., Outcome], length: float) -> float | None:
        """That of a solution which returns to where it was, to 7 or 9 digits of its swing, after several turns."""
        from scipy.interpolate import CubicSpline

        run = onward(np.linspace(0, length, 40_000)[1:], 1e-12)
        if run.failure:
            return None
        swings = np.ptp(run.y, axis=1) + 1e-6 * np.abs(run.y).max(axis=1) + 1e-9 * self.space.scales
        k = int(np.argmax(swings / (np.abs(run.y).max(axis=1) + 1e-3 * self.space.scales)))
        (rising,) = np.nonzero(np.diff((run.y[k] > run.y[k].mean()).astype(int))[3:-3] > 0)
        returns = []
        for j in rising[-40:] + 3:
            piece = CubicSpline(run.t[j - 2 : j + 4], run.y[:, j - 2 : j + 4], axis=1)
            times = CubicSpline(piece.x, run.y[k, j - 2 : j + 4]).solve(run.y[k].mean(), extrapolate=False)
            returns += [(t, piece(t)) for t in times[:1]]
        gaps = (1e-9 if self._undecided else 1e-7) * swings
        same = [t for t, point in returns if (np.abs(point - returns[-1][1]) < gaps).all()]
        return float(same[-1] - same[-2]) if len(same) >= 4 else None

    def of_scheme(self, start: Array, h: float) -> Fate:
        step, before, recurred = self.space.step, None, 0
        cost = step_cost(step)
        for count in _STEPS:
            # Only a run that seems to cycle is worth the longest legs.
            if count * cost > self.work or count > _STEPS[2] and not recurred and count * cost > self.work / 100:
                break
            self.work -= count * cost
            marks = np.union1d(np.round(count * _late_shares()), count - np.arange(2 * _LONGEST_PERIOD + 1))
            run = step.run(start.tolist(), (0.0, count * h), h, marks * h)
            if run.failure:
                return self._escape(start, h, round(run.failure.t / h))
            if self._is_still(run.y):
                limit = self._fixed_point(run.y[:, -1], h)
                if limit is not None:
                    return Fate("rest", count * h, limit[:, None])
            recurred = recurred + 1 if self._recurs(before, run.y) else 0
            if recurred and (cycle := self._cycle(before, run.y, h, count, recurred)):
                return cycle._replace(end=_STEPS[_STEPS.index(count) - recurred] * h)  # it showed by then
            before = run.y
        return Fate("open")

    def _fixed_point(self, state: Array, h: float) -> Array | None:
        """The one beside the state, if it attracts what is near."""
        for k, rest in enumerate(self.rests):
            if rest.isolated and not self.differ(rest.state, state):
                if (k, h) not in self._attracting and rests_at(self.space.step, rest.state, h):
                    self._attracting[k, h] = self._attracts(rest.state, h)
                if (k, h) in self._attracting:
                    return rest.state if self._attracting[k, h] else None
        for guess in self._emptied(state):
            if (root := fixed_point_near(self.space, guess, h)) is not None:
                return root if self._attracts(root, h) else None
        return None

    def _attracts(self, root: Array, h: float) -> bool:
        step = self.space.step
        gaps = np.sort(np.abs(np.abs(eigenvalues(step.jacobian(self._inside(root), h))) - 1))
        return bool((gaps[self._neutral :] > 1e-9).all() and radius(step, root, h) < 1 + 1e-9)

    def _inside(self, state: Array) -> Array:
        """A Patankar step treats an empty state apart, and what counts is the slope just inside."""
        return np.where(state != 0, state, 1e-40 * self.space.scales)

    def _cycle(self, before: Any, y: Array, h: float, count: int, recurred: int) -> Fate | None:
        """A short cycle must be found in high precision. Any other must outlast all that stable equilibria explain."""
        step, swings = self.space.step, np.ptp(y, axis=1) + 1e-9 * self.space.scales
        for period in range(2, _LONGEST_PERIOD + 1):
            if (np.abs(y[:, -1] - y[:, -1 - period]) < 1e-4 * swings).all():
                root = fixed_point_near(self.space, self._emptied(y[:, -1])[0], h, period)
                moves = root is not None and self.differ(root, step(root, h))
                return Fate("cycle", count * h, y[:, -period:], period) if moves else None
        stable = [r.state for r in self.rests if r.stable and r.isolated and rests_at(step, r.state, h)]
        with np.errstate(all="ignore"):
            forgotten = all(count * abs(np.log(radius(step, state, h))) > _FORGOTTEN for state in stable)
        if not (forgotten and (recurred >= 3 or recurred and count == _STEPS[-1])):
            return None
        if self._undecided and (np.ptp(y, axis=1) < (1 - 1e-3) * np.ptp(before, axis=1)).all():  # it may die out
            return None
        with mpmath.workdps(60):  # the motion is not rounding
            exact = np.array(step.precise(y[:, -1].tolist(), h), dtype=float)
        real = np.abs((exact - step(y[:, -1], h)) / swings).max() < 1e-6 * np.abs((exact - y[:, -1]) / swings).max()
        return Fate("cycle", count * h, y) if real else None

    def _escape(self, start: Array, h: float, count: int) -> Fate:
        """Whether the run also grows without bound in high precision, where nothing overflows."""
        step = self.space.step
        if step.updates is None or count * step.size > 200_000:
            return Fate("open")
        state, before, sizes = start.tolist(), [], []
        with mpmath.workdps(60):
            for _ in range(count + 6):
                before, state = state, step.precise(state, h)
                sizes.append(mpmath.fsum(state, absolute=True))
            growing = all(a < b for a, b in itertools.pairwise(sizes[-5:])) and sizes[-1] > mpmath.mpf(10) ** 300
            changes = [(new - old) * (count + 6) for new, old in zip(state, before, strict=True)]
            escaped = growing and self._has_escaped(before, changes)
        return Fate("escape", max(count, 1) * h) if escaped else Fate("open")


@functools.cache
def _late_shares() -> Array:
    """Of a span, in its second half. They are uneven, so that no period can hide between them."""
    return np.append(np.sort(np.random.default_rng(0).uniform(0.5, 1, _SAMPLES)), 1.0)
