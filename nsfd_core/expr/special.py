"""The special functions, on floats. They are compiled and printed as they stand, so they use only `math`."""

import math


def exprel(x: float) -> float:
    if x > 709.0:
        return math.inf
    return math.expm1(x) / x if x != 0.0 else 1.0


def exprel_slope(x: float) -> float:
    if x > 709.0:
        return math.inf
    if abs(x) >= 0.5:
        return (math.exp(x) - math.expm1(x) / x) / x
    result, term = 0.0, 0.5  # the closed form cancels here, so sum the series
    for k in range(1, 17):
        result += k * term
        term *= x / (k + 2)
    return result


def lambert_log(x: float, s: float) -> float:
    if not (x > -1.0 and s >= 0.0):
        return math.nan
    v = max(s / (1.0 + x), s - x) if x >= 0.0 else s - x  # on the side from which Newton never overshoots
    for _ in range(800):
        change = (s - v + x * math.expm1(-v)) / (1.0 + x * math.exp(-v))
        v += change
        if not (change if x >= 0.0 else -change) > 1e-16 * v:
            break
    return v


def floor_factorial(x: float) -> float:
    if not x >= 0.0:
        return math.nan
    result, factor = 1.0, 2.0
    while factor <= x and result < math.inf:
        result, factor = result * factor, factor + 1.0
    return result


def round_down(x: float) -> float:
    return float(math.floor(x)) if math.isfinite(x) else x


def modulo(a: float, b: float) -> float:
    if b == 0.0 or not abs(a) < math.inf:
        return math.nan
    rest = math.fmod(a, b)
    return rest + b if rest != 0.0 and (rest < 0.0) != (b < 0.0) else rest


def blend(s: float, a: float, b: float) -> float:
    share = 0.0 if s < 0.0 else 1.0 if s > 1.0 else s
    return (1.0 - share) * a + share * b
