import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from problems import cart, central_difference, in_ci, regulator

import optctl as oc

slow = pytest.mark.slow


def cart_cost(z, method=None):
    """6 w d**2 / (tf - t0)**3, with w closed over."""
    problem = cart(
        final={"x": z[1], "v": 0},
        t0=z[2],
        tf=z[3],
        running_cost=lambda t, x, u, p: z[0] * u["a"] ** 2 / 2,
    )
    return oc.solve(problem, method, intervals=3, tol=1e-9 if method is None else None).cost


def closed_form(z):
    return 6 * z[0] * z[1] ** 2 / (z[3] - z[2]) ** 3


AT = jnp.array([2.0, 1.5, 0.5, 2.0])


def test_the_gradient_by_closures_ends_and_times():
    assert_allclose(jax.grad(cart_cost)(AT), jax.grad(closed_form)(AT), rtol=1e-7)


@slow
def test_the_hessian():
    assert_allclose(
        jax.jit(jax.hessian(cart_cost))(AT), jax.hessian(closed_form)(AT), rtol=1e-6, atol=1e-6
    )


@slow
@pytest.mark.parametrize("order", in_ci(["jvg", "jgv", "vjg", "vgj", "gjv", "gvj"], "jvg"))
@pytest.mark.xdist_group("nesting")
def test_jit_vmap_and_grad_nest_in_every_order(order):
    summed_grad = lambda fn: jax.grad(lambda z: jnp.sum(fn(z)))
    found, expected = cart_cost, closed_form
    for letter in reversed(order):
        transform = {"j": jax.jit, "v": jax.vmap, "g": summed_grad}[letter]
        found, expected = transform(found), transform(expected)
    batch = jnp.stack([AT, 1.1 * AT])
    assert_allclose(found(batch), expected(batch), rtol=1e-7)


CHANGES = {
    "brachistochrone": ([9.81, 10.0], lambda z: {"params": {"g": z[0]}, "final": {"x": z[1]}}),
    "bryson_denham": (
        [1 / 9, 1.0],
        lambda z: {"bounds": {"x": (None, z[0])}, "initial": {"v": z[1]}},
    ),
    "orbit_raising": ([0.1405, 3.32], lambda z: {"params": {"thrust": z[0]}, "tf": z[1]}),
    "cart_pole": ([0.3, 1.0], lambda z: {"params": {"pole": z[0]}, "final": {"x": z[1]}}),
}


@slow
@pytest.mark.parametrize("name", in_ci(CHANGES, "bryson_denham"))
def test_derivatives_of_cost_time_and_path_match_central_differences(name):
    example, (at, changes) = oc.examples.ALL[name], CHANGES[name]
    problem = example.problem

    def outputs(z):
        solution = oc.solve(
            problem.replace(**changes(z)), guess=example.guess, intervals=16, tol=1e-9
        )
        return jnp.array(
            [solution.cost, solution.tf, *solution.x(0.27).values(), *solution.u(0.27).values()]
        )

    both = jax.jit(jax.jacrev(lambda z: (outputs(z),) * 2, has_aux=True))
    found = both(jnp.array(at))[0]
    assert_allclose(found, central_difference(lambda z: both(z)[1], at), rtol=1e-5, atol=1e-5)
    assert_allclose(jax.jacrev(outputs)(jnp.array(at)), found, rtol=1e-5, atol=1e-5)
    if name == "brachistochrone":
        assert_allclose(found[0, 0], -both(jnp.array(at))[1][0] / (2 * 9.81), rtol=1e-5)


@slow
def test_derivatives_by_a_limit_a_table_and_a_network():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)

    def outputs(z):
        table = oc.Table([0.0, 1.0, 2.0], jnp.array([1.0, 2.0, 5.0]) * z[0])
        params = {
            "table": table,
            "net": eqx.combine(jax.tree.map(lambda w: w * z[1], weights), rest),
            "k": oc.Free(0.0),
        }
        problem = regulator(
            params=params,
            running_cost=lambda t, x, u, p: (
                p["table"](x["x"]) + p["net"](x["x"]) + u["u"] ** 2 + (p["k"] - x["x"]) ** 2
            ),
            constraints=[oc.Integral(lambda t, x, u, p: x["x"], z[2], z[2])],
        )
        solution = oc.solve(problem, intervals=6, tol=1e-10)
        return (jnp.array([solution.cost, solution.params["k"]]),) * 2

    both = jax.jit(jax.jacfwd(outputs, has_aux=True))
    at = jnp.array([1.0, 1.0, 0.5])
    assert_allclose(both(at)[0], central_difference(lambda z: both(z)[1], at), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_failed_member_gives_nan_and_leaves_the_others_alone():
    def costs(distances, w):
        one = lambda d: oc.solve(cart(final={"x": d, "v": 0}, params={"w": w}), intervals=3).cost
        return jax.vmap(one)(distances)

    distances = jnp.array([1.0, 1000.0, jnp.nan, 2.0])
    by_distance, by_weight = jax.jit(jax.jacrev(costs, (0, 1)))(distances, 1.0)
    assert_allclose(by_distance, np.diag([12, np.nan, np.nan, 24]), rtol=1e-5)
    assert_allclose(by_weight, [6, np.nan, np.nan, 24], rtol=1e-5)


def test_what_cannot_be_differentiated_raises():
    with pytest.raises(oc.ProblemError, match="DirectSearch"):
        jax.grad(cart_cost)(AT, oc.DirectSearch())


METHODS = {
    "interior": oc.InteriorPoint(),
    "steepest": oc.SteepestDescent(),
    "shooting": oc.Shooting(max_switches=1),
    "linearised": oc.Quasilinearization(max_switches=1),
    "switching": oc.SwitchingTimes(max_switches=1),
    "optax": oc.Optax(optax.lbfgs(), oc.bases.Legendre(3)),
    "search": oc.DirectSearch(oc.bases.Legendre(3)),
}


@slow
@pytest.mark.parametrize("name", in_ci(METHODS, *METHODS.keys() - {"linearised", "switching"}))
def test_each_method_has_the_right_gradient_and_lowers_for_cuda(name):
    single = jax.jit(lambda z: cart_cost(z, METHODS[name]))
    batch = lambda w: (
        oc.solve_batch(cart(), METHODS[name], params={"w": w}, intervals=3, vectorise=True).cost
    )
    functions = [single, jax.jit(batch)]
    if name != "search":
        functions.append(jax.jit(jax.grad(single)))
        assert_allclose(functions[-1](AT), jax.grad(closed_form)(AT), rtol=1e-5)
    for fn in functions:
        text = jax.export.export(fn, platforms=["cuda"])(AT).mlir_module()
        assert "lapack" not in text
        assert "callback" not in text


@slow
def test_a_step_that_is_only_just_on_its_bound_does_not_move():
    def controls(gain):
        problem = oc.Problem(
            oc.Discrete(lambda t, x, u, p: x + u, 1),
            initial=0.0,
            controls=oc.Free(0.0, -1, 1),
            tf=2,
            params={"gain": gain},
            running_cost=lambda t, x, u, p: 1 + (u - p["gain"] / (1 + t)) ** 2,
        )
        return oc.solve(problem).u(np.arange(2.0))

    assert_allclose(jax.jit(jax.jacfwd(controls))(1.002), [0, 0.5], atol=1e-4)
