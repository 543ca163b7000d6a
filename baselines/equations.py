"""The catalog models' right-hand sides, written out as the papers print them, without the library's parser."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

Rates = Callable[[float, Sequence[float]], list[float]]


def rsv(b0: float, b1: float, phase: float, mu: float, nu: float, gamma: float) -> Rates:
    def rates(t: float, y: Sequence[float]) -> list[float]:
        S, I, R = y
        beta = b0 * (1 + b1 * math.cos(2 * math.pi * (t + phase)))
        return [mu - mu * S - beta * S * I + gamma * R, beta * S * I - nu * I - mu * I, nu * I - gamma * R - mu * R]

    return rates


def whooping_cough(beta: float, mu: float, nu: float) -> Rates:
    def rates(t: float, y: Sequence[float]) -> list[float]:
        S, I, R = y
        return [mu - mu * S - beta * S * I, beta * S * I - (mu + nu) * I, nu * I - mu * R]

    return rates


def michaelis_menten(a: float, b: float) -> Rates:
    return lambda t, y: [-a * y[0] / (1 + b * y[0])]


def mm_sir(a: float, b: float, K: float, mu: float, gamma: float) -> Rates:
    def rates(t: float, y: Sequence[float]) -> list[float]:
        S, I, R = y
        infection = a * S * I / (1 + b * (S + I + R))
        return [mu * K - infection - mu * S, infection - (mu + gamma) * I, gamma * I - mu * R]

    return rates


def mseir(d: float, q: float, beta: float, delta: float, epsilon: float, gamma: float) -> Rates:
    def rates(t: float, y: Sequence[float]) -> list[float]:
        m, s, e, i, r = y
        return [
            (d + q) * (e + i + r) - delta * m,
            delta * m - beta * s * i,
            beta * s * i - (epsilon + d + q) * e,
            epsilon * e - (gamma + d + q) * i,
            gamma * i - (d + q) * r,
        ]

    return rates


def covid_sir(d0: float, mu: float, b: float, beta: float, k: float, alpha: float, gamma: float) -> Rates:
    def rates(t: float, y: Sequence[float]) -> list[float]:
        S, I, R = y
        infection = k * (1 - alpha * S * I) + alpha * k * beta * S * I
        return [b - infection - mu * S, infection - (d0 + gamma + mu) * I, gamma * I - mu * R]

    return rates


# For each catalog model, a function that takes its parameters as keywords and returns f(t, y) for SciPy.
EQUATIONS: dict[str, Callable[..., Rates]] = {
    "rsv": rsv,
    "whooping-cough": whooping_cough,
    "michaelis-menten": michaelis_menten,
    "mm-sir": mm_sir,
    "mseir": mseir,
    "covid-sir": covid_sir,
}
