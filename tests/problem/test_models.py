"""Models as JAX users write them. Each rate is k u, so the least effort to move by one is k**-2."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import move

import optctl as oc


def assert_gain(problem, gain, rtol=1e-5):
    assert_allclose(oc.solve(problem, intervals=4, throw=True).cost, gain**-2, rtol)


def test_in_single_precision_each_problem_runs_its_own_function():
    with jax.enable_x64(False):
        for gain in (1.0, 2.0):
            k, params = np.array([gain]), {"n": np.array([1], np.int64)}
            rate = lambda x, u, p, k=k: (jnp.asarray(k) @ p["n"]) * u
            assert_gain(move(rate, params=params), gain, 1e-2)


class Geared(eqx.Module):
    ratio: int = eqx.field(static=True)
    efficiency: jax.Array


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda k: Geared(k, jnp.ones(())), lambda p: p.ratio * p.efficiency),
        (lambda k: {k: 1.0}, lambda p: sum(key * value for key, value in p.items())),
        (lambda k: "x" * k, len),
    ],
    ids=["static field", "key", "string"],
)
def test_static_data_in_a_parameter_is_part_of_the_model(make, read):
    problem = move(lambda x, u, p: read(p["gear"]) * u, params={"gear": make(2)})
    assert_gain(problem, 2)
    assert_gain(move(lambda x, u, p: read(p["gear"]) * u, params={"gear": make(3)}), 3)


def test_a_problem_keeps_its_own_numbers():
    gains, closed_over, end, limit = (np.array([value]) for value in (2.0, 1.0, 1.0, 5.0))
    problem = move(
        lambda x, u, p: p["k"] * closed_over * u,
        params={"k": gains},
        initial={"x": np.zeros(1)},
        final={"x": end},
        controls={"u": oc.Free(0.0, -limit, limit)},
        running_cost=lambda t, x, u, p: u["u"][0] ** 2,
    )
    for array in (gains, closed_over, end, limit):
        array *= 0.01
    assert_gain(problem, 2)


def test_a_model_stated_again_compiles_nothing(compilations):
    for _ in range(3):
        compilations.clear()
        assert_gain(move(lambda x, u, p: u + jax.nn.relu(x - 5) + jax.nn.softplus(x - 50)), 1)
    assert not compilations


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        (lambda x, u, p: 2 * u + 0 * jax.random.normal(p["w"]), lambda: jax.random.key(0)),
        (lambda x, u, p: p["w"] * u, lambda: jnp.asarray(2, jnp.bfloat16)),
        (lambda x, u, p: p["w"] * u, lambda: np.float16(2)),
        (lambda x, u, p: jnp.where(p["w"], 2, 3) * u, lambda: np.True_),
    ],
    ids=["key", "bfloat16", "float16", "bool"],
)
def test_parameters_of_other_types(rate, value):
    assert_gain(move(rate, params={"w": value()}), 2)


def by_custom_vjp(k, u):
    product = jax.custom_vjp(lambda k, u: k * u)
    product.defvjp(lambda k, u: (k * u, (k, u)), lambda saved, g: (saved[1] * g, saved[0] * g))
    return product(k, u)


def by_while_loop(k, u):
    halve = lambda carry: (carry[0] + 1, (k * u + carry[1]) / 2)
    return jax.lax.while_loop(lambda carry: carry[0] < 60, halve, (0, k * u))[1]


def by_newtons_method(k, u):
    """The root of y + y**3 = k u + (k u)**3."""
    miss = lambda y: y + y**3 - k * u - (k * u) ** 3
    step = lambda carry: (carry[0] + 1, carry[1] - miss(carry[1]) / (1 + 3 * carry[1] ** 2))
    return jax.lax.while_loop(lambda carry: carry[0] < 30, step, (0, 0 * u))[1]


def by_diffeqsolve(k, u, **options):
    term = diffrax.ODETerm(lambda s, y, _: k * u + 0 * y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.5, 0.0, **options).ys[0]


def by_forward_diffeqsolve(k, u):
    return by_diffeqsolve(k, u, adjoint=diffrax.ForwardMode())


@pytest.mark.parametrize(
    "product", [by_custom_vjp, by_while_loop, by_newtons_method, by_forward_diffeqsolve]
)
def test_a_model_is_differentiated_in_the_mode_that_it_allows(product):
    assert_gain(move(lambda x, u, p: product(p["k"], u), params={"k": 2.0}), 2)


@pytest.mark.slow
@pytest.mark.parametrize("product", [by_custom_vjp, by_while_loop])
def test_the_optimum_of_such_a_model_has_a_gradient(product):
    rate = lambda x, u, p: product(p["k"], u)
    cost = lambda k: oc.solve(move(rate, params={"k": k}), intervals=2).cost
    assert_allclose(jax.grad(cost)(2.0), -2 / 2.0**3, rtol=1e-5)


def by_callback(k, u):
    return jax.pure_callback(np.multiply, jax.ShapeDtypeStruct((), u.dtype), k, u)


def by_closure_in_a_rule(k, u):
    scaled = jax.custom_jvp(lambda u: k * u)
    scaled.defjvp(lambda primal, tangent: (k * primal[0], k * tangent[0]))
    return scaled(u)


def by_both_modes(k, u):
    return by_custom_vjp(k, by_while_loop(1.0, u))


@pytest.mark.parametrize(
    ("product", "way_out"),
    [
        (by_callback, "BlackBox"),
        (by_diffeqsolve, "adjoint"),
        (by_closure_in_a_rule, "custom_jvp"),
        (by_both_modes, "while_loop"),
    ],
)
@pytest.mark.slow
def test_a_model_that_no_mode_will_do_is_refused_when_it_is_stated(product, way_out):
    with pytest.raises(oc.ProblemError, match=f"dynamics.*{way_out}"):
        move(lambda x, u, p: product(p["k"], u), params={"k": oc.Free(2.0)})
    with pytest.raises(oc.ProblemError, match=f"running_cost.*{way_out}"):
        move(running_cost=lambda t, x, u, p: product(x["x"], u["u"]))


def test_an_equinox_network():
    network = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(1))
    problem = move(lambda x, u, p: u * (2 + p["network"](x)), params={"network": network})
    # With y the integral of 1 / gain, the best path has a constant rate of y.
    x = np.linspace(0, 1, 2001)
    distance = np.trapezoid(1 / (2 + jax.vmap(network)(x)), x)
    assert_gain(problem, 1 / distance)
