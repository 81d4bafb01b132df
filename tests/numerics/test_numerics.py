import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc
from optctl._engine.arrays import in_one_pass
from optctl._methods.interior import newton
from optctl._model.model import Model
from optctl._model.translate import translate
from optctl._nonsmooth.sharing import shared
from optctl._numerics import dense
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import Radau
from optctl._numerics.stages import Stages
from optctl._scaling.scales import scales_of
from optctl._solve.starts.guess import make_start
from optctl._transcription import mesh
from optctl._transcription.program import StageProgram


@pytest.mark.parametrize("count", [3, 4])
def test_radau_quadrature_has_its_degree(count):
    rule = Radau.of(count)
    errors = [rule.weights @ rule.nodes**k - 1 / (k + 1) for k in range(2 * count)]
    assert_allclose(errors[:-1], 0, atol=1e-13)
    assert abs(errors[-1]) > 1e-6


ENGINES = pytest.mark.parametrize("engine", [lambda fn: fn, jax.jit], ids=["numpy", "xla"])


@ENGINES
@pytest.mark.parametrize(("size", "count"), [(5, 3), (50, 3), (52, 50)])
def test_elimination_is_the_schur_complement_and_the_inertia_test(size, count, engine):
    root = np.random.default_rng(size).normal(size=(size, size))
    matrix, eliminate = root @ root.T + np.eye(size), engine(lambda m: dense.eliminate(m, count))
    (inverse, gain, rest), whole = eliminate(matrix), np.linalg.inv(matrix)
    assert_allclose(inverse, np.linalg.inv(matrix[:count, :count]), atol=1e-10)
    assert_allclose(matrix[:count, :count] @ gain, matrix[:count, count:], atol=1e-9)
    assert_allclose(rest, np.linalg.inv(whole[count:, count:]), atol=1e-9)
    assert_allclose(engine(dense.inverse)(matrix[None])[0], whole, atol=1e-10)
    matrix[2, 2] = -1
    assert np.isnan(eliminate(matrix).rest).all()


@ENGINES
@pytest.mark.parametrize("seed", range(3))
def test_elimination_keeps_the_curvature_beside_a_stiff_limit(seed, engine):
    """A product with the explicit inverse would lose all of it."""
    row = np.random.default_rng(seed).normal(size=6)
    found = engine(lambda m: dense.eliminate(m, 3).rest)(np.eye(6) + 1e10 * np.outer(row, row))
    assert_allclose(found, np.eye(3) + np.outer(row[3:], row[3:]) / (row[:3] @ row[:3]), atol=1e-3)


@ENGINES
def test_sums_and_peaks_in_one_pass(engine):
    a, b = np.random.default_rng(0).normal(size=(2, 2, 9, 3))
    both = engine(lambda a, b: in_one_pass(sums=(a, b), peaks=(b, -(a**2))))
    assert_allclose(both(a, b), [a.sum(), b.sum(), b.max(), 0])
    b[1, 4, 0] = np.nan
    assert np.isnan(both(a, b)).tolist() == [False, True, True, False]


@pytest.mark.parametrize("shape", [(3, 4, 5), (101, 9, 7), (2, 60, 60)])
def test_products_of_every_size_match_numpy(shape):
    matrix, other = np.random.default_rng(0).normal(size=(2, *shape))
    left, right = other[..., 0], other[:, 0]
    assert_allclose(jax.jit(dense.matmul)(matrix, other.mT), matrix @ other.mT, atol=1e-12)
    assert_allclose(jax.jit(dense.vecmat)(left, matrix), (left[:, None] @ matrix)[:, 0], atol=1e-12)
    assert_allclose(
        jax.jit(dense.matvec)(matrix, right), (matrix * right[:, None]).sum(2), atol=1e-12
    )


def test_a_curve_is_exact_on_a_cubic():
    edges, nodes, times = np.array([0, 0.1, 0.7, 1]), np.linspace(0, 1, 4), np.linspace(0, 1, 23)
    curve = Curve.through(edges, nodes, spread(edges, nodes)[..., None] ** 3)
    assert_allclose(
        curve.resampled(np.array([0, 0.4, 1]), nodes)(times)[:, 0], times**3, atol=1e-12
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_mesh_passes_through_its_knots(seed):
    random = np.random.default_rng(seed)
    knots = np.sort(np.r_[0, 1, random.choice([1e-4, 0.3, 0.301, 0.999, 1.0], 4)])
    edges = mesh.through_knots(np.linspace(0, 1, random.integers(6, 30)) ** 2, knots)
    assert np.all(np.diff(edges) > 0)
    assert set(knots) <= set(edges)


def test_the_structured_solve_matches_a_dense_solve_of_the_same_system():
    problem = oc.Problem(
        lambda t, x, u, p: jnp.array([x[1] * u[0] + p["k"], jnp.sin(x[0]) + u[1] * t]),
        initial=jnp.array([1.0, 2.0]),
        controls=oc.Free(jnp.ones(2)),
        tf=oc.Free(1.5),
        params={"k": oc.Free(0.5)},
        running_cost=lambda t, x, u, p: u @ u * (1 + x[0] ** 2),
        constraints=[oc.Path(lambda t, x, u, p: x[0] * u[1], hi=3)],
    )
    model, start = make_start(translate(problem), None, 3, np.array([0, 0.2, 0.7, 1]))
    model, random = model.scaled(jax.jit(scales_of)(model, start)), np.random.default_rng(0)
    begun = jax.jit(lambda: oc.InteriorPoint().begin(Model((model,)), [start.scaled(model)], 0))()
    program = StageProgram(Model((model,)), begun.grid)
    at, shape = begun.iterate.variables, begun.iterate.variables.shape
    costates = 0.1 * random.normal(size=(4, 3, 2)) * (np.arange(4) > 0)[:, None, None]
    prices, pull = random.normal(size=(2, 4, 3, 7)) * (np.arange(4) > 0)[:, None, None] / 10
    stiffness = 5 + random.random((4, 3, 7))

    @jax.jit
    def structured():
        values, derivatives = program.differentiate(at, costates, prices)
        condensed = newton.condense(program, derivatives)
        factors = newton.factor(program, condensed, derivatives, stiffness, 0.0)
        return newton.solve(program, condensed, factors, derivatives.gradient, pull, values.defects)

    # The independent unknowns: the copies of theta, and of the state in the leading interval, go.
    index = np.arange(at.size).reshape(shape)
    index[..., 4:], index[0, :, :2] = index[0, 2, 4:], index[0, 2, :2]
    kept, index = np.unique(index, return_inverse=True)

    def outputs(change):
        values = program.evaluate(at + change[index.reshape(shape)])
        lagrangian = (
            values.cost + jnp.sum(costates * values.defects) - jnp.sum(prices * values.columns)
        )
        return lagrangian, values.defects[1:].ravel(), values.columns.ravel()

    zero = jnp.zeros(len(kept))
    gradient, dynamics, columns = jax.jit(jax.jacfwd(outputs))(zero)
    hessian = jax.jit(jax.hessian(lambda change: outputs(change)[0]))(zero)
    hessian += columns.T @ (stiffness.reshape(-1, 1) * columns)
    hessian += 1e-2 * np.diag(np.isin(kept, np.arange(at.size).reshape(shape)[0, :, 2:4]))
    matrix = np.block([[hessian, dynamics.T], [dynamics, np.zeros((18, 18))]])
    answer = np.linalg.solve(
        matrix, -np.r_[gradient + pull.ravel() @ columns, jax.jit(outputs)(zero)[1]]
    )
    step = structured()
    assert_allclose(step.variables.ravel(), answer[index.ravel()], atol=1e-9)
    assert_allclose(step.costates[1:].ravel(), answer[len(kept) :], atol=1e-9)


@pytest.mark.parametrize(("nodes", "n"), [(3, 2), (3, 4), (3, 7), (4, 9)])
@ENGINES
def test_stages_eliminated_by_blocks_match_a_dense_solve(nodes, n, engine):
    random, rule = np.random.default_rng(n), Radau.of(nodes)
    jacobians = 0.1 * random.normal(size=(2, nodes, n, n)) - np.diag(np.logspace(-2, 6, n))
    right, matrix = random.normal(size=(2, nodes * n, 3)), rule.stage_matrix(jacobians)

    def both(jacobians, right):
        stages = Stages.of(rule, jacobians)
        return stages.solve(right), stages.solve_transposed([part[..., :1] for part in right])

    parts = engine(both)(jacobians, np.split(right, nodes, axis=1))
    found, transposed = (np.concatenate(each, axis=1) for each in parts)
    assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-7, atol=1e-13)
    assert_allclose(transposed, np.linalg.solve(matrix.mT, right[..., :1]), rtol=1e-7, atol=1e-13)


def test_sharing_keeps_values_and_derivatives():
    def deep(x):
        for k in range(4):
            x = jnp.where(x > 0, jnp.sin(x) * x, -0.0 * x) + jnp.sin(x) / (k + 1) + x.sum()
        return x

    at = np.array([0.3, -0.7])
    assert "optimization_barrier" in str(jax.make_jaxpr(lambda x: shared(deep, x))(at))
    assert_allclose(shared(deep, at), deep(at))
    assert_allclose(jax.hessian(lambda x: shared(deep, x))(at), jax.hessian(deep)(at))
