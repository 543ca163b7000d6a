"""The six problems of the benchmark."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers import network
from baselines.peers.workload import Equations, Workload
from nsfd_core import Model, load_model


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

    return Workload("a", "seasonal RSV, 25 years", partial(load_model, "rsv"), np.linspace(0, 25, 1001), equations)


def sir_ensemble(members: int = 10_000) -> Workload:
    def f(dy: Any, t: Any, y: Any, p: Any) -> None:
        infections, recoveries = p[0] * y[0] * y[1], p[1] * y[1]
        dy[0] = -infections
        dy[1] = infections - recoveries
        dy[2] = recoveries

    model = partial(
        Model,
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

    model = partial(
        Model,
        ["A -> B : k1*A", "B -> A : k2*B*C", "B -> C : k3*B^2"],
        initial={"A": 1, "B": 0, "C": 0},
        parameters={"k1": 0.04, "k2": 1e4, "k3": 3e7},
    )
    times = np.logspace(-5, 11, 100)
    return Workload("c", "Robertson to 1e11", model, times, lambda _: f, atol_ratios=(1e-5, 1e-8), jacobian=jacobian)


def seir_by_age() -> Workload:
    """SEIR in 16 age groups.

    In its invented contact matrix, most contacts are of the same age or a generation apart.
    """
    n = 16
    age_gap = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    contacts = 0.2 + 3 * np.exp(-age_gap / 1.5) + np.exp(-((age_gap - 6.0) ** 2) / 2)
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
    model = partial(
        Model,
        [step.format(i) for step in steps for i in range(n)],
        initial={f"{kind}{i}": float(start[k, i]) for k, kind in enumerate("SEIR") for i in range(n)},
        parameters={"beta": 0.03, "sigma": 0.25, "gamma": 0.2},
        let={f"force{i}": " + ".join(f"{c!r}*I{j}" for j, c in enumerate(mixing[i].tolist())) for i in range(n)},
    )
    title, times = "SEIR in 16 age groups", np.arange(366.0)
    return Workload("d", title, model, times, lambda _: f, atol_ratios=(1e1, 1e-3), on_arrays=on_arrays)


def reaction_network() -> Workload:
    start, reactions = network.cascade()
    f, jacobian = network.written_out(list(start), reactions)
    flows = [
        f"{' + '.join(r.reactants)} -> {' + '.join(r.products)} : k{k}*{'*'.join(r.reactants)}"
        for k, r in enumerate(reactions)
    ]
    model = partial(Model, flows, initial=start, parameters={f"k{k}": r.constant for k, r in enumerate(reactions)})
    return Workload(
        "e", f"stiff network of {len(start)} species", model, np.linspace(0, 150, 301), lambda _: f,
        atol_ratios=(1e-1, 1e-3), jacobian=jacobian, on_arrays=network.on_arrays(list(start), reactions),
    )  # fmt: skip


def fisher_wave(n: int = 2000) -> Workload:
    """u_t = 0.005 u_xx + u(1 - u) on [0, 1] with closed ends, in n cells."""

    def f(dy: Any, t: Any, y: Any, p: Any) -> None:
        hop, growth = p[0], p[1]
        dy[0] = growth * y[0] * (1.0 - y[0]) - hop * (y[0] - y[1])
        for i in range(1, n - 1):
            dy[i] = growth * y[i] * (1.0 - y[i]) + hop * (y[i - 1] - y[i]) - hop * (y[i] - y[i + 1])
        dy[n - 1] = growth * y[n - 1] * (1.0 - y[n - 1]) + hop * (y[n - 2] - y[n - 1])

    def on_arrays(y: Any, p: Any, numpy: Any) -> Any:
        padded = numpy.concatenate([y[:1], y, y[-1:]])
        return p[1] * y * (1.0 - y) + p[0] * ((padded[:-2] - y) - (y - padded[2:]))

    def jacobian(t: float, y: Array, p: Array) -> Array:
        diagonals = np.full((3, n), p[0])
        diagonals[1] = p[1] * (1.0 - 2.0 * y) - 2.0 * p[0]
        diagonals[1, 0] += p[0]
        diagonals[1, n - 1] += p[0]
        return diagonals

    x = (np.arange(n) + 0.5) / n
    flows = [f"u{a} -> u{b} : hop*u{a}" for i in range(n - 1) for a, b in ((i, i + 1), (i + 1, i))]
    flows += [flow for i in range(n) for flow in (f"-> u{i} : growth*u{i}", f"u{i} -> : growth*u{i}^2")]
    start = {f"u{i}": u for i, u in enumerate((1e-4 + 0.9 * np.exp(-((x / 0.05) ** 2))).tolist())}
    model = partial(Model, flows, initial=start, parameters={"hop": 0.005 * n**2, "growth": 1})
    return Workload(
        "f", f"stiff diffusion on {n:,} cells", model, np.linspace(0, 10, 101), lambda _: f,
        atol_ratios=(1e-1, 1e-3), jacobian=jacobian, tridiagonal=True, on_arrays=on_arrays,
    )  # fmt: skip


WORKLOADS = {
    "a": seasonal_rsv,
    "b": sir_ensemble,
    "c": robertson,
    "d": seir_by_age,
    "e": reaction_network,
    "f": fisher_wave,
}
