import random
from fractions import Fraction

import mpmath
import pytest

from nsfd_core.analysis.proof.polynomials import Budget
from nsfd_core.analysis.proof.proofs import DEFINED, AlgebraicProof, equal, prove, same_zeros
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import (
    call,
    const,
    exp,
    exprel,
    lambert_log,
    maximum,
    minimum,
    sqrt,
    symbol,
    total,
    walk,
    where,
)
from nsfd_core.expr.precise import evaluate_mp

a, b, c, x, y = map(symbol, "abcxy")
cos = call("cos", x)


@pytest.mark.parametrize(
    ("claim", "keywords"),
    [
        (equal((a + b) ** 3, a**3 + 3 * a * b * (a + b) + b**3), {}),
        (equal(1 / a - 1 / (a + b), b / (a * (a + b))), {}),
        (equal(exp(a * x) * exp(-a * x), 1), {"real": [x]}),
        (equal(1 + a * x * exprel(a * x), exp(a * x)), {"nonnegative": [a]}),
        (equal((sqrt(a + b) - sqrt(a)) * (sqrt(a + b) + sqrt(a)), b), {}),
        (equal(sqrt((a - b) ** 2 + 4 * a * b), a + b), {}),
        (equal(minimum(a, b) + maximum(a, b), a + b), {}),
        (equal(0.1 * a + 0.2 * a, 0.3 * a), {}),
        (a * x * exprel(-a * x) < 1, {}),
        (1 + b * cos >= 0, {"given": [b <= 1], "real": [x]}),
        (1 - b * cos > 0, {"values": {b: 0.9}, "real": [x]}),
        (1 - a * x * exprel(-maximum(a, b) * x) > 0, {}),
        (where(a > b, a - b, b - a) >= 0, {}),
        (c * (1 - a * x) + b >= 0, {"given": [x * (a + b) <= 1]}),
        (same_zeros((x + a * b) / (1 + a * c) - x, b - c * x), {}),
    ],
)
def test_true_claims_are_proved(claim, keywords):
    assert prove(claim, **keywords)


@pytest.mark.parametrize(
    ("claim", "keywords"),
    [
        (a + b > 0, {"nonnegative": [a, b]}),
        (a * x >= 0, {"real": [x]}),
        (1 + b * cos >= 0, {}),
        (1 + cos > 0, {}),
        (equal(sqrt((a - b) ** 2), a - b), {}),
        (equal(exp(2 * a), exp(a)), {}),
        (equal(a + 1e-300, a), {}),
        (a * x < 1, {"given": [a * x <= 1]}),
        (equal(x / a, x / a), {"values": {a: 0}}),
        (same_zeros(x * (1 - x), 1 - x), {"nonnegative": [x]}),
        (same_zeros(1 - x, x * (1 - x)), {"nonnegative": [x]}),
        (equal(((x**60) ** 60 + 1) * y, (x**16) ** 33 * y + y), {}),
    ],
)
def test_false_claims_are_not(claim, keywords):
    assert prove(claim, **keywords) is None


def test_a_proof_lists_what_it_assumes():
    proof = prove(c * x / (x + y) * (1 - a) >= 0, values={c: 2.5}, nonnegative=[x, y], given=[a <= 1])
    assert proof == AlgebraicProof(("c = 2.5",), ("a > 0", "x, y >= 0"), ("a <= 1", DEFINED))
    assert prove(x / (1 + y) >= 0, nonnegative=[x, y]) == AlgebraicProof((), ("x, y >= 0",), ())


def test_work_is_bounded_and_the_same_every_time():
    terms = [symbol(f"x{k}") for k in range(30)]
    claim = equal((total(terms) + 1) ** 2 * (total(terms) - 1) ** 2, (total(terms) ** 2 - 1) ** 2)
    budgets = [Budget(10_000), Budget(10_000)]
    assert [prove(claim, budget=budget) for budget in budgets] == [None, None]
    assert -5000 < budgets[0].left == budgets[1].left < 0


def test_a_claim_must_be_a_comparison():
    with pytest.raises(TypeError, match="equal"):
        prove([a == b])


def random_expression(chance, depth):
    if depth == 0:
        return chance.choice([a, b, x, y, const(1), const(2), const(Fraction(1, 2))])
    u, v, w = (random_expression(chance, chance.randrange(depth)) for _ in range(3))
    forms = [lambda op=op: call(op, u, v) for op in ("add", "sub", "sub", "mul", "mul", "div", "min", "max")]
    forms += [lambda op=op: call(op, u) for op in ("neg", "exp", "exprel", "sqrt", "abs", "cos", "tanh", "log")]
    forms += [lambda: where(u < v, w, u), lambda: where(u <= v, u - v, w), lambda: u**2, lambda: u**v]
    forms += [lambda: lambert_log(u, v), lambda: (u + v) * (u - v) + v * v, lambda: sqrt(u * u) - u]
    return chance.choice(forms)()


def false_proofs(seeds):
    """How many random claims were proved, and those of them that mpmath finds false."""
    proved, false = 0, []
    for seed in seeds:
        chance = random.Random(seed)
        try:
            e, f, g = (random_expression(chance, depth) for depth in (4, 1, 1))
            given = chance.choice([[], [], [f <= g], [f < g]])
        except InputError:
            continue
        for claim in (e >= 0, e > 0, e <= 0, e < 0, equal(e, 0)):
            if not (proof := prove(claim, nonnegative=[x], real=[y], given=given)):
                continue
            proved += 1
            for _ in range(12):
                point = {name: chance.choice([0.25, 0.5, 1.0, 2.0, 3.0]) for name in (a, b, x, y)}
                point |= {x: point[x] * chance.choice([0, 1]), y: point[y] * chance.choice([-1, 0, 1])}
                with mpmath.workdps(60):
                    left, right, *rest = evaluate_mp([*claim.args, *given, *walk([claim, *given])], point)
                with mpmath.workdps(200):
                    (finer,) = evaluate_mp([claim.args[1] - claim.args[0]], point)
                gap = right - left
                if not all(rest[: len(given)]):
                    continue
                if not all(map(mpmath.isfinite, rest)):
                    wrong = DEFINED not in proof.conditions and not mpmath.isfinite(finer) and not given
                else:
                    clear = abs(gap) > 1e-20 and abs(gap - finer) < 1e-25
                    wrong = clear and (gap < 0 or claim.op == "eq") or claim.op == "lt" and gap == finer == 0
                if wrong:
                    false.append((seed, claim, given, point))
    return proved, false


def test_no_random_claim_is_proved_falsely():
    proved, false = false_proofs(range(300))
    assert proved > 200 and false == []
