from fractions import Fraction

import numpy as np
import pytest

from nsfd_core.expr.graph import symbol, total, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import parse
from nsfd_core.expr.rounding import exact_zeros, magnitudes

SCOPE = {name: symbol(name) for name in "pqrS"}
p, q, r, S = SCOPE.values()


def values(text, *numbers):
    root = parse(text, SCOPE)
    return evaluate([root, *exact_zeros([root], {p, q, r})], dict(zip((p, q, r), numbers, strict=False)) | {S: 2.0})


@pytest.mark.parametrize("text", ["1 - p - q", "-(p + q - 1)*S", "S + (1 - q - p)*S - 2*S/2", "sqrt(1 - p - q)"])
def test_shares_that_sum_to_one_on_paper_leave_nothing(text):
    shares = [Fraction(k, 1000) for k in range(1001)]
    assert not values(text, np.array(shares, dtype=float), np.array([1 - x for x in shares], dtype=float))[1].any()


@pytest.mark.parametrize(
    ("text", "numbers"), [("0.3 - 3*p", [0.1]), ("(1 - p)/r - q", [0.999, 0.01, 0.1]), ("p*q - r", [0.1, 0.7, 0.07])]
)
def test_products_cancel_too(text, numbers):
    before, after = values(text, *numbers)
    assert before != 0 and after == 0


@pytest.mark.parametrize(
    "numbers",
    [(0.8, 0.2 - 1e-14, 0), (0.8, 0.2 + 1e-14, 0), (1, 0, 1e-30), (np.inf, 1, 1), (1e308, 0, 1.5e308), (np.nan, 0, 0)],
)
def test_any_other_value_is_unchanged(numbers):
    np.testing.assert_array_equal(*values("1 - p - q + r", *numbers))


@pytest.mark.parametrize("text", ["p - q", "(1 - p)*S", "-p + 1", "p + 2*q + exp(r)", "-p - q - 1", "1 - S - p - q"])
def test_what_cannot_cancel_inexactly_is_the_same_node(text):
    root = parse(text, SCOPE)
    assert exact_zeros([root], {p, q, r})[0] is root


def test_the_graph_grows_in_proportion_and_only_once():
    shares = [symbol(f"p{k}") for k in range(3000)]
    root = (1 - total(shares)) * S
    once = exact_zeros([root], shares)
    assert len(walk(once)) < 4 * len(walk([root])) and exact_zeros(once, shares) == once


def test_magnitude_adds_what_the_value_subtracts():
    assert evaluate(magnitudes([-(p - 2 * q) * (r - 3)]), {p: 1.0, q: -2.0, r: 3.0}) == [30]
