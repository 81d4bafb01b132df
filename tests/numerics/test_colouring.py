import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc
from optctl._model import kernel
from optctl._numerics.colouring import Sparsity


@pytest.mark.parametrize("seed", range(5))
def test_a_band_with_a_full_column_takes_few_directions_even_as_it_changes(seed):
    random, size, counts = np.random.default_rng(seed), 60, []
    sparsity, offsets = Sparsity(size, size, size), np.subtract.outer(*[np.arange(size)] * 2)

    def along(points, seeds):
        found = matrices[points] if seeds is None else seeds @ matrices[points]
        counts.append(found.shape[0] * found.shape[1])
        return found

    for width in (0, 2, 2):
        counts.clear()
        matrices = random.normal(size=(30, size, size)) * (np.abs(offsets) <= width)
        matrices[:, :, 7] = random.normal(size=(30, size))
        matrices[random.integers(30), 40, random.integers(10, 30)] = 1e-6
        assert_allclose(
            sparsity.derivatives(along, lambda k, m=matrices: m[..., k]), matrices, atol=1e-14
        )
    assert sum(counts) < 30 * size / 2


def test_a_large_sparse_model_has_the_answer_of_a_dense_one(monkeypatch):
    def rod(t, x, u, p):
        padded = jnp.concatenate([u[None], x, x[-1:]])
        return 50 * jnp.diff(padded, 2) - jnp.where(x > 0.3, (x - 0.3) ** 3, 0)

    cost = lambda t, x, u, p: jnp.mean((x - 0.5) ** 2) + 0.01 * u**2
    problem = oc.Problem(rod, initial=np.zeros(50), controls=oc.Free(), tf=5, running_cost=cost)
    sparse = oc.solve(problem, intervals=4)
    monkeypatch.setattr(kernel, "_MANY_DIRECTIONS", np.inf)
    dense = oc.solve(problem, intervals=4)
    assert sparse.iterations == dense.iterations
    assert_allclose(sparse.u(sparse.t), dense.u(dense.t), rtol=1e-8)
