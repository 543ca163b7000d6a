"""The four problems of the benchmark: each as a Model, and written out separately for the other solvers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nsfd_core import Model, load_model
from nsfd_core.expr.numeric import Array

# f(dy, t, y, p) fills dy. It runs on numbers, rows of members, pointers, and heyoka's and JAX's symbols.
Equations = Callable[[Any, Any, Any, Any], None]


@dataclass(frozen=True, eq=False)
class Workload:
    key: str
    title: str
    model: Model
    times: Array
    equations: Callable[[Any], Equations]  # given the module that supplies `cos`
    varied: dict[str, Array] = dataclasses.field(default_factory=dict)
    floors: tuple[float, ...] = (1e-3, 1e-6)  # the ratios atol/rtol that each peer may choose from
    jacobian: Callable[[float, Array, Array], Array] | None = None  # given if the problem is stiff
    on_arrays: Callable[[Any, Any, Any], Any] | None = None  # (y, p, numpy) to dy, where that suits JAX better

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, float(self.times[-1])

    @property
    def most_steps(self) -> int:
        """Many times what a member needs. At loose tolerances some solvers diverge, and would crawl on."""
        return 500 if self.varied else 20_000

    @cached_property
    def y0(self) -> Array:
        return np.array(self.model.y0)

    @cached_property
    def p(self) -> Array:
        """Members × parameters."""
        columns = np.broadcast_arrays(*(self.model.parameters | self.varied).values())
        return np.column_stack(columns).astype(float)

    def stacked(self) -> Callable[[float, Array], Array]:
        """All members as one system for SciPy, state by state."""
        equations, p = self.equations(math), self.p.T.copy()

        def slope(t: float, y: Array) -> Array:
            rows = y.reshape(len(self.y0), -1)
            dy = np.empty_like(rows)
            equations(*((dy, t, rows, p) if self.varied else (dy[:, 0], t, y.tolist(), p[:, 0].tolist())))
            return dy.ravel()

        return slope

    @cached_property
    def reference(self) -> Array:
        """Members × states × times, by SciPy at a tolerance far below the errors compared."""
        from scipy.integrate import solve_ivp

        method, rtol = ("Radau", 1e-11) if self.jacobian else ("DOP853", 1e-13)
        start = np.repeat(self.y0, len(self.p))
        run = solve_ivp(self.stacked(), self.span, start, method, self.times, rtol=rtol, atol=1e-22)
        return run.y.reshape(len(self.y0), len(self.p), -1).transpose(1, 0, 2).copy()

    @cached_property
    def _peaks(self) -> Array:
        return self.reference.max(axis=2)

    def error(self, y: Array) -> float:
        """The largest error of the first len(y) members, each state of each member scaled by its own peak."""
        with np.errstate(all="ignore"):
            gaps = y - self.reference[: len(y)]
            error = (np.abs(gaps, out=gaps).max(axis=2) / self._peaks[: len(y)]).max()
        return float(error) if np.isfinite(error) else math.inf


def seasonal_rsv() -> Workload:
    def equations(library: Any) -> Equations:
        cos = library.cos

        def f(dy: Any, t: Any, y: Any, p: Any) -> None:
            b0, b1, phase, mu, nu, gamma = p[0], p[1], p[2], p[3], p[4], p[5]
            infections = b0 * (1.0 + b1 * cos(2 * math.pi * (t + phase))) * y[0] * y[1]
            dy[0] = mu - mu * y[0] - infections + gamma * y[2]
            dy[1] = infections - (nu + mu) * y[1]
            dy[2] = nu * y[1] - (mu + gamma) * y[2]

        return f

    return Workload("a", "seasonal RSV, 25 years", load_model("rsv"), np.linspace(0, 25, 1001), equations)


def sir_ensemble(members: int = 10_000) -> Workload:
    def f(dy: Any, t: Any, y: Any, p: Any) -> None:
        infections, recoveries = p[0] * y[0] * y[1], p[1] * y[1]
        dy[0] = -infections
        dy[1] = infections - recoveries
        dy[2] = recoveries

    model = Model(
        ["S -> I : beta*S*I", "I -> R : gamma*I"],
        initial={"S": 0.999, "I": 0.001, "R": 0},
        parameters={"beta": 0.4, "gamma": 0.1},
    )
    random = np.random.default_rng(0)
    varied = {"beta": random.uniform(0.2, 0.6, members), "gamma": random.uniform(0.05, 0.2, members)}
    return Workload("b", f"SIR, {members:,} members", model, np.arange(1.0, 181), lambda _: f, varied, (1e-1, 1e-3))


def robertson() -> Workload:
    def f(dy: Any, t: Any, y: Any, p: Any) -> None:
        forward, back, onward = p[0] * y[0], p[1] * y[1] * y[2], p[2] * y[1] * y[1]
        dy[0] = back - forward
        dy[1] = forward - back - onward
        dy[2] = onward

    def jacobian(t: float, y: Array, p: Array) -> Array:
        by_b, by_c, onward = p[1] * y[2], p[1] * y[1], 2 * p[2] * y[1]
        return np.array(((-p[0], by_b, by_c), (p[0], -by_b - onward, -by_c), (0.0, onward, 0.0)))

    model = Model(
        ["A -> B : k1*A", "B -> A : k2*B*C", "B -> C : k3*B^2"],
        initial={"A": 1, "B": 0, "C": 0},
        parameters={"k1": 0.04, "k2": 1e4, "k3": 3e7},
    )
    times = np.logspace(-5, 11, 100)
    return Workload("c", "Robertson to 1e11", model, times, lambda _: f, floors=(1e-5, 1e-8), jacobian=jacobian)


def seir_by_age() -> Workload:
    """An invented contact matrix: most contacts are with one's own age, and some a generation away."""
    n = 16
    apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    contacts = 0.2 + 3 * np.exp(-apart / 1.5) + np.exp(-((apart - 6.0) ** 2) / 2)
    sizes = np.round(np.linspace(80_000, 35_000, n))
    mixing = np.round(contacts / sizes, 12)

    def f(dy: Any, t: Any, y: Any, p: Any) -> None:
        for i in range(n):
            force = mixing[i, 0] * y[2 * n]
            for j in range(1, n):
                force = force + mixing[i, j] * y[2 * n + j]
            infections, onsets, recoveries = p[0] * force * y[i], p[1] * y[n + i], p[2] * y[2 * n + i]
            dy[i] = -infections
            dy[n + i] = infections - onsets
            dy[2 * n + i] = onsets - recoveries
            dy[3 * n + i] = recoveries

    def on_arrays(y: Any, p: Any, numpy: Any) -> Any:
        S, E, I, _ = y.reshape(4, n)
        infections, onsets, recoveries = p[0] * (mixing @ I) * S, p[1] * E, p[2] * I
        return numpy.concatenate([-infections, infections - onsets, onsets - recoveries, recoveries])

    start = np.zeros((4, n))
    start[2, 5] = 10
    start[0] = sizes - start[2]
    steps = ("S{0} -> E{0} : beta*force{0}*S{0}", "E{0} -> I{0} : sigma*E{0}", "I{0} -> R{0} : gamma*I{0}")
    model = Model(
        [step.format(i) for step in steps for i in range(n)],
        initial={f"{kind}{i}": float(start[k, i]) for k, kind in enumerate("SEIR") for i in range(n)},
        parameters={"beta": 0.03, "sigma": 0.25, "gamma": 0.2},
        let={f"force{i}": " + ".join(f"{c!r}*I{j}" for j, c in enumerate(mixing[i].tolist())) for i in range(n)},
    )
    times = np.arange(366.0)
    return Workload("d", "SEIR in 16 age groups", model, times, lambda _: f, floors=(1e1, 1e-3), on_arrays=on_arrays)


WORKLOADS = {"a": seasonal_rsv, "b": sir_ensemble, "c": robertson, "d": seir_by_age}
