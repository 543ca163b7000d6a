"""Classifies where a simulation ends up: at an equilibrium, on a cycle, at infinity, or with a state exhausted.

Slow convergence can resemble each of these for a while, so each is confirmed by a further test before it counts. A run
that passes none of the tests is left undecided.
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
from nsfd_core.analysis.audit.model_equilibria import ModelEquilibrium, classified
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.compare.radius import is_fixed_point, radius
from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode, first_integrals
from nsfd_core.analysis.equilibria.listing import EquilibriumSolver
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.equilibria.balance import LogBalance
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator, Outcome
from nsfd_core.model.memory.declaration import ModelMemory

WORK = 4e9  # the most arithmetic operations for all the runs of a scheme; about ten seconds
_TIME_CONSTANTS = 50  # a run may be a cycle if it still moves after this many time constants of the stable equilibria
_LEGS, _LONGER = 14, 5  # a model is run over at most this many intervals, each this many times longer than the last
_ATTEMPTS = 2e5  # the most steps that the integrator may attempt in one interval
_STEPS = (400, 4000, 40_000, 400_000, 2_000_000)  # the lengths of successive runs of a scheme
_SMALL_ORBIT = 0.2  # an orbit is small if it spans less than this fraction of each state's typical size
_SAMPLES, _LONGEST_PERIOD, _ITERATED_COST = 1500, 16, 300_000


class Fate(NamedTuple):
    """The long-run behaviour of one simulation.

    Attributes:
        kind: "escape" is growth without bound. "empty" means that the run holds a state at 0 which the equations would
            make negative. "open" means that no behaviour was confirmed.
        end: The time by which the behaviour shows.
        y: The limit as one column, or many points on the cycle as one column each.
        period: The period of a cycle, if it has one: a time for a model, and a number of steps for a scheme.
    """

    kind: Literal["equilibrium", "cycle", "escape", "empty", "open"]
    end: float = 0.0
    y: Array = np.empty((0, 0))
    period: float | None = None


def step_cost(step: StepMap) -> int:
    """The cost of one step in compiled operations. An implicit step is iterated in Python, and costs far more."""
    return step.size + 50 if step.updates is not None else _ITERATED_COST


class LongRuns:
    """Long simulations of the model in `space`, whose `equilibria` are given, and of its scheme.

    Attributes:
        can_run: False for a model with memory that conserves a quantity which is not linear in the states. Every run
            has a constant history, which could change that quantity, so a different limit would refute nothing.
        sizes: The typical size of each state.
        work: The number of operations that remain for runs of the scheme.
    """

    def __init__(self, space: AuditSpace, equilibria: list[ModelEquilibrium]) -> None:
        self.space, self.model, self.equilibria, self.work = space, space.model, equilibria, WORK
        self._steady, self._attempts = equivalent_ode(self.model), _ATTEMPTS
        self._manifold, self._system = InvariantManifold.of(self._steady), as_autonomous(self.model).model.system
        self._has_memory = self._system.has_memory
        self.can_run = not self._has_memory or all(each.is_linear for each in first_integrals(self.model).values())
        if (system := self._system).memory.history:
            self._system = system.cached("constant past", lambda: dataclasses.replace(system, memory=ModelMemory()))
        self._attracting: dict[tuple[int, float], bool] = {}  # whether equilibrium k is a stable fixed point at step h
        self._undecided = any(point.isolated and point.stable is None for point in equilibria)
        self._neutral = max((point.neutral for point in equilibria), default=len(self._manifold.totals))
        largest = np.max([0 * space.scales, *(np.abs(point.state) for point in equilibria)], axis=0)
        self.sizes = np.where(largest > 0, largest, space.scales / len(largest))

    def is_positive(self, state: Array) -> bool:
        return bool((state[self.space.unsigned] > 0).all())

    def has_rates(self, state: Array) -> bool:
        return EquilibriumSolver(self._steady, self._manifold).has_rates(state)

    def differ(self, a: Array, b: Array) -> bool:
        """Whether two states differ by more than a run's error could explain."""
        return bool((np.abs(a - b) > 1e-4 * (np.abs(a) + np.abs(b)) + 1e-7 * self.space.scales).any())

    def with_totals(self, guess: Array) -> Array | None:
        """Initial values near `guess` that have the model's conserved totals and are positive unless signed."""
        if not self._manifold.totals:
            return np.array([float(f"{x:.3g}") for x in guess]) if self.is_positive(guess) else None
        return self._totals.solve(guess, np.ones(len(guess), dtype=bool))

    @functools.cached_property
    def _totals(self) -> LogBalance:
        y, space = self.model.system.y, self.space
        signed = {y[i]: float(space.scales[i]) for i in self.model.system.signed}
        return LogBalance(self._manifold.equations(y)[len(y) :], y, signed)

    def starts(self, count: int) -> list[Array]:
        """Up to `count` initial values: the model's, with zeros made slightly positive, and then random ones.

        The random values lie within a factor of 100 of the typical sizes, before they are adjusted to the totals.
        """
        space, random, initial = self.space, np.random.default_rng(0), np.array(self.model.y0)
        guesses = [np.where(initial != 0, initial, 1e-3 * self.sizes * space.unsigned)]
        for spread in np.resize([0.5, 1, 2], count - 1):
            signs = np.where(space.unsigned, 1, random.choice([-1, 1], len(initial)))
            guesses.append(signs * self.sizes * 10 ** (spread * random.uniform(-1, 1, len(initial))))
        first = initial if self.is_positive(initial) else self.with_totals(guesses[0])
        return [start for start in (first, *map(self.with_totals, guesses[1:])) if start is not None]

    def beside(self, state: Array, start: Array) -> Array:
        """Initial values close to `state`, displaced toward the positive point `start`."""
        return state + 1e-3 * (start - state) / max(1, np.abs((start - state) / self.space.scales).max())

    @np.errstate(all="ignore")  # a run may grow without bound
    def run(self, start: Array, times: Array, rtol: float = 1e-10, attempts: float = _ATTEMPTS) -> Outcome:
        """Integrate the model from `start` at t = 0, with output at `times`."""
        system = self._system
        method = choose_method(system, "auto", None, None, rtol, None)
        inputs = np.append(self.model.p, start)
        return Integrator.of(system, method).run(method, inputs, (0.0, times[-1]), times, attempts)

    def _continuation(self, start: Array, state: Array, elapsed: float) -> Callable[..., Outcome]:
        """A function that continues a run from `state`. A model with memory has to be rerun from `start`."""
        if self._has_memory:
            return lambda times, *args, **options: self.run(start, elapsed + times, *args, **options)
        return functools.partial(self.run, state)

    @functools.cached_property
    def _slowest(self) -> float:
        """The time constant of the stable equilibrium that attracts most slowly, or 0 if none is stable."""
        stable = (point.state.tolist() for point in self.equilibria if point.stable and point.isolated)
        spectra = (stability(self.model, state).eigenvalues for state in stable)
        return max((-1 / values.real.max() for values in spectra if len(values)), default=0.0)

    def of_model(self, start: Array) -> Fate:
        """Integrate the model over ever longer intervals, until its behaviour is confirmed or the limits are met."""
        state, elapsed, before = start, 0.0, None
        for length in 20 / self.space.rates[1] * float(_LONGER) ** np.arange(_LEGS):
            run = self._continuation(start, state, elapsed)(length * _late_fractions(), attempts=self._attempts)
            if run.failure:
                self._attempts = max(self._attempts / 2, _ATTEMPTS / 10)  # later runs will probably fail too
                if self._has_memory:
                    break
                last = np.array(list(run.failure.state.values()))
                end = float(elapsed + run.failure.t)
                rates = evaluate_mp(self._manifold.rhs, dict(zip(self.model.system.y, last.tolist(), strict=True)))
                escaped = self._has_escaped(last.tolist(), [rate * end for rate in rates])
                return Fate("escape", end, last[:, None]) if escaped else Fate("open")
            state, elapsed = run.y[:, -1], float(f"{elapsed + length:.2g}")
            if self._is_stationary(run.y) and (limit := self._limit(state)) is not None:
                return Fate("equilibrium", elapsed, limit[:, None])
            if self._is_stationary(run.y) and self._drains_empty_state(state):
                return Fate("empty", elapsed, state[:, None])
            suspect = self._recurs(before, run.y) and elapsed > _TIME_CONSTANTS * self._slowest
            suspect &= not self._system.memory.orders  # a Caputo equation has no periodic solution
            continuation = self._continuation(start, state, elapsed)
            if suspect and (period := self._period(continuation, length * min(1, 2000 / run.steps))):
                return Fate("cycle", elapsed, run.y, period)
            before = run.y
        return Fate("open")

    def _has_escaped(self, state: list[Any], changes: list[Any]) -> bool:
        """Whether some state is huge and will keep growing. `changes` are the rates times the length of the run.

        Growth that is merely exponential could still reverse, so it counts only if all the other states have stopped
        moving.
        """
        huge, moving = list[Any](), list[Any]()
        for x, change, scale in zip(state, changes, self.space.scales.tolist(), strict=True):
            (moving if abs(x) < 1e30 * scale else huge).append(abs(change) / (abs(x) + scale))
        return bool(huge) and (any(share > 1e6 for share in huge) or all(share < 1e-6 for share in moving))

    def _drains_empty_state(self, state: Array) -> bool:
        """Whether a run holds a state at 0 that the equations would take below it."""
        rates = np.array(evaluate(self._manifold.rhs, dict(zip(self.model.system.y, state, strict=True))))
        draining = (state == 0) & (rates < -1e-6 * self.space.rates[0] * self.space.scales)
        return bool(draining[self.space.unsigned].any())

    def _is_stationary(self, y: Array) -> bool:
        return bool((np.ptp(y, axis=1) <= 1e-6 * np.abs(y[:, -1]) + 1e-9 * self.space.scales).all())

    def _guesses_from(self, state: Array) -> list[Array]:
        """Two guesses for an equilibrium: the state with its tiny components set to 0, and the state unchanged."""
        return [np.where(np.abs(state) < 1e-8 * self.space.scales, 0, state), state]

    def _limit(self, state: Array) -> Array | None:
        """The equilibrium close to `state` if it is stable, or else None.

        A point on a continuum of equilibria counts if nearby solutions tend to the continuum.
        """
        for point in self.equilibria:
            if point.isolated and not self.differ(point.state, state):
                return point.state if point.stable else None
        solver = EquilibriumSolver(self._steady, self._manifold)
        for guess in () if self._has_memory else self._guesses_from(state):
            for root in solver.roots_from(guess[None], (guess != 0) | ~self.space.unsigned):
                if not self.differ(root, state):
                    totals, flat = len(self._manifold.totals), max(self._neutral - len(self._manifold.totals), 0)
                    stable = None if flat else stability(self.model, root.tolist()).stable
                    return root if classified(self.space, root, totals, flat, stable).stable else None
        return None

    def _recurs(self, before: Array | None, y: Array) -> bool:
        """Whether the samples `y` oscillate as widely as the samples `before`, from a much shorter run, did.

        A small orbit never counts if linearisation leaves the stability of an equilibrium undecided. A spiral that only
        nonlinear terms damp would look closed over any affordable run.
        """
        if before is None:
            return False
        if self._undecided and (np.ptp(y, axis=1) < _SMALL_ORBIT * self.sizes).all():
            return False
        spreads = [np.abs(x - x.mean(axis=1, keepdims=True)).mean(axis=1) for x in (before, y)]
        k = int(np.argmax(spreads[1] / (np.abs(y).mean(axis=1) + 1e-6 * self.space.scales)))
        turns = np.count_nonzero(np.diff(y[k] > y[k].mean()))
        wide = spreads[1][k] > 1e-5 * (np.abs(y[k]).mean() + 1e-3 * self.space.scales[k])
        return bool(wide and turns >= 12 and abs(spreads[1][k] - spreads[0][k]) < 0.1 * spreads[1][k])

    def _period(self, continuation: Callable[..., Outcome], length: float) -> float | None:
        """The period of the continued run, or None if it is not periodic.

        The run must cross a Poincare section four times at the same point, to 7 digits of its amplitude (9 digits if
        the stability of an equilibrium is undecided).
        """
        from scipy.interpolate import CubicSpline

        run = continuation(np.linspace(0, length, 40_000)[1:], 1e-12)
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
        """Run the scheme for ever more steps of size h, until its behaviour is confirmed or the limits are met."""
        step, before, recurred = self.space.step, None, 0
        cost = step_cost(step)
        for count in _STEPS:
            # The longest runs are made only if they are cheap, or if the last run seemed to cycle.
            if count * cost > self.work or count > _STEPS[2] and not recurred and count * cost > self.work / 100:
                break
            self.work -= count * cost
            marks = np.union1d(np.round(count * _late_fractions()), count - np.arange(2 * _LONGEST_PERIOD + 1))
            run = step.run(start.tolist(), (0.0, count * h), h, marks * h)
            if run.failure:
                return self._escape(start, h, round(run.failure.t / h))
            if self._is_stationary(run.y) and (limit := self._fixed_point(run.y[:, -1], h)) is not None:
                return Fate("equilibrium", count * h, limit[:, None])
            recurred = recurred + 1 if self._recurs(before, run.y) else 0
            if recurred and (cycle := self._cycle(before, run.y, h, count, recurred)):
                return cycle._replace(end=_STEPS[_STEPS.index(count) - recurred] * h)  # when the cycle first showed
            before = run.y
        return Fate("open")

    def _fixed_point(self, state: Array, h: float) -> Array | None:
        """The scheme's fixed point close to `state` if it is stable, or else None."""
        for k, point in enumerate(self.equilibria):
            if point.isolated and not self.differ(point.state, state):
                if (k, h) not in self._attracting and is_fixed_point(self.space.step, point.state, h):
                    self._attracting[k, h] = self._attracts(point.state, h)
                if (k, h) in self._attracting:
                    return point.state if self._attracting[k, h] else None
        for guess in self._guesses_from(state):
            if (root := fixed_point_near(self.space, guess, h)) is not None:
                return root if self._attracts(root, h) else None
        return None

    def _attracts(self, root: Array, h: float) -> bool:
        """Whether a fixed point is linearly stable, apart from its neutral directions such as conserved totals.

        The Jacobian is taken just inside the positive orthant, because a Patankar step has a special case for a state
        that is exactly 0.
        """
        step, inside = self.space.step, np.where(root != 0, root, 1e-40 * self.space.scales)
        gaps = np.sort(np.abs(np.abs(eigenvalues(step.jacobian(inside, h))) - 1))
        return bool((gaps[self._neutral :] > 1e-9).all() and radius(step, root, h) < 1 + 1e-9)

    def _cycle(self, before: Any, y: Array, h: float, count: int, recurred: int) -> Fate | None:
        """Confirm that a scheme's oscillation is permanent, or return None.

        A cycle with a short period must be found again in high precision. Any other oscillation must last much longer
        than convergence to a stable equilibrium would take, and must not be due to rounding.
        """
        step, swings = self.space.step, np.ptp(y, axis=1) + 1e-9 * self.space.scales
        for period in range(2, _LONGEST_PERIOD + 1):
            if (np.abs(y[:, -1] - y[:, -1 - period]) < 1e-4 * swings).all():
                root = fixed_point_near(self.space, self._guesses_from(y[:, -1])[0], h, period)
                moves = root is not None and self.differ(root, step(root, h))
                return Fate("cycle", count * h, y[:, -period:], period) if moves else None
        stable = [r.state for r in self.equilibria if r.stable and r.isolated and is_fixed_point(step, r.state, h)]
        with np.errstate(all="ignore"):
            past_transients = all(count * abs(np.log(radius(step, state, h))) > _TIME_CONSTANTS for state in stable)
        if not (past_transients and (recurred >= 3 or recurred and count == _STEPS[-1])):
            return None
        # An oscillation that is still shrinking may be a spiral into an equilibrium of undecided stability.
        if self._undecided and (np.ptp(y, axis=1) < (1 - 1e-3) * np.ptp(before, axis=1)).all():
            return None
        with mpmath.workdps(60):
            exact = np.array(step.precise(y[:, -1].tolist(), h), dtype=float)
        real = np.abs((exact - step(y[:, -1], h)) / swings).max() < 1e-6 * np.abs((exact - y[:, -1]) / swings).max()
        return Fate("cycle", count * h, y) if real else None

    def _escape(self, start: Array, h: float, count: int) -> Fate:
        """Repeat a failed run in high precision, where nothing overflows, to see whether it grows without bound."""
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
def _late_fractions() -> Array:
    """Sampling times in the second half of a run, as fractions of its length. They are random to avoid aliasing."""
    return np.append(np.sort(np.random.default_rng(0).uniform(0.5, 1, _SAMPLES)), 1.0)
