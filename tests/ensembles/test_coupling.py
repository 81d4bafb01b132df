import numpy as np
import pytest
from numpy.testing import assert_allclose

from optctl._numerics import coupled


@pytest.mark.parametrize("seed", range(8))
def test_the_complement_is_that_of_a_dense_elimination(seed):
    random, stages, own, size = np.random.default_rng(seed), 5, 3, 4
    count, of_b, of_s = seed % 6, np.array([0, 2]), np.array([1, 3][: seed % 3], int)
    roots = random.normal(size=(stages, own + size, 2 * (own + size)))
    forms, links = roots @ roots.mT, random.normal(size=(stages, size, own + size))
    b_factors = random.uniform(0.5, 2, (count, 2)) * (random.random((count, 1)) < 0.8)
    sharing = coupled.Sharing(of_b, of_s, b_factors, random.uniform(0.5, 2, len(of_s)))
    found = coupled.curvature(sharing, coupled.factor(sharing, forms, links, np.zeros(size, bool)))

    unit = np.eye(stages * own + size)
    s, whole = unit[stages * own :], 0
    for k in range(stages):
        v = np.vstack([unit[k * own :][:own], s])
        s, whole = links[k] @ v, whole + v.T @ forms[k] @ v
    places = np.append(np.add.outer(own * np.arange(count), of_b), stages * own + of_s)
    shared = unit[:, places] * np.append(b_factors, sharing.s_factors)
    free = unit[:, ~shared.any(axis=1)]
    cross = free.T @ whole @ shared
    dense = shared.T @ whole @ shared - cross.T @ np.linalg.solve(free.T @ whole @ free, cross)
    assert_allclose((found + found.T) / 2, dense, atol=1e-7 * np.abs(dense).max(initial=1))
