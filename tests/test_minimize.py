import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc

rosenbrock = lambda x: 100 * (x[0] ** 2 - x[1]) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("method", [oc.Newton(), oc.Newton(modified=False), oc.SteepestDescent()])
def test_rosenbrocks_valley(method):
    assert_allclose(oc.minimize(rosenbrock, [-1.2, 1], method=method).x, 1, atol=1e-6)


@pytest.mark.parametrize("method", [oc.Newton(), oc.SteepestDescent(directions="steepest"), oc.DirectSearch()])
def test_an_equality_and_its_multiplier(method):
    """The least x + y on x**2 + y**2 = 2 + c is -sqrt(2 (2 + c))."""
    found = oc.minimize(lambda x: x[0] + x[1], [-0.3, -2.0], equalities=lambda x: x @ x - 2, method=method, tol=1e-7)
    assert_allclose([*found.x, found.cost, *found.multipliers], [-1, -1, -2, -0.5], atol=1e-3)


def test_the_minimum_is_differentiable():
    cost = lambda c: oc.minimize(lambda x: x[0] + x[1], [-0.3, -2.0], equalities=lambda x: x @ x - c).cost
    assert_allclose(jax.grad(cost)(2.0), -0.5, rtol=1e-8)


def test_a_maximum_is_no_success():
    with pytest.warns(oc.ConvergenceWarning, match="saddle or a maximum"):
        assert not oc.minimize(jnp.cos, 0.1, method=oc.Newton(modified=False)).success


def parcel_limits(x):
    return np.array([*x, 20 - x[0], 11 - x[1], 42 - x[2], 72 - x[0] - 2 * x[1] - 2 * x[2]]) >= 0


JACOB = {
    "valley": (rosenbrock, [-1.2, 1], 102, 2.006e-4),
    "ridge": (lambda x: 100 * (x[0] ** 3 + x[0] ** 2 - x[0] - x[1]) ** 2 + (x[0] ** 3 - 1) ** 2, [-2.2, 2], 368, 1.2237e-5),
    "corner": (lambda x: 3 * abs(x[0]) + abs(x[1]), [10, 10], 129, 4.8817e-4),
    "parcel": (lambda x: -np.prod(x), [10, 10, 10], 484, -3299.953),
    "quartic": (
        lambda x: (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4,
        [3, -1, 0, 1], 181, 1.8205e-8,
    ),
}


@pytest.mark.parametrize("name", JACOB)
def test_jacobs_functions_within_half_as_many_evaluations_again(name):
    fn, start, evaluations, reached = JACOB[name]
    inside, seen = parcel_limits if name == "parcel" else None, []

    def recorded(x):
        seen.append(np.array(x))
        return fn(seen[-1])

    found = oc.minimize(recorded, start, method=oc.DirectSearch(), inside=inside)
    assert min(map(fn, seen[: int(1.5 * evaluations)])) <= reached
    assert found.evaluations == len(seen)
    assert inside is None or all(inside(x).all() for x in seen)


@pytest.mark.parametrize("search", ["extrem", "cobyqa"])
def test_a_jax_function_by_direct_search(search):
    assert_allclose(oc.minimize(rosenbrock, [-1.2, 1], method=oc.DirectSearch(search=search)).x, 1, atol=1e-4)
