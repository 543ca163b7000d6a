import numpy as np

from nsfd_core.schemes.pivots import elimination


def test_the_factors_have_just_the_pattern_given():
    random = np.random.default_rng(0)
    for _ in range(20):
        matrix = np.where(random.random((15, 15)) < 0.15, random.uniform(1, 2, (15, 15)), 0) + 50 * np.eye(15)
        order, rows = elimination([set(np.flatnonzero(row).tolist()) for row in matrix])
        factors = matrix[np.ix_(order, order)]
        for k in range(15):
            factors[k + 1 :, k + 1 :] -= np.outer(factors[k + 1 :, k], factors[k, k + 1 :]) / factors[k, k]
        assert rows == [np.flatnonzero(row).tolist() for row in factors]


def test_a_hub_is_kept_to_the_end_and_fills_nothing():
    star = [set(range(50)), *({0} for _ in range(49))]
    assert sum(map(len, elimination(star)[1])) == 50 + 2 * 49
