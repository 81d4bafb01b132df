import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jacob import FUNCTIONS, parcel_limits, rosenbrock
from numpy.testing import assert_allclose

import optctl as oc


@pytest.mark.parametrize("method", [oc.Newton(), oc.Newton(modified=False), oc.SteepestDescent()])
def test_rosenbrocks_valley(method):
    assert_allclose(oc.minimize(rosenbrock, [-1.2, 1], method=method).x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "method", [oc.Newton(), oc.SteepestDescent(directions="steepest"), oc.DirectSearch()]
)
def test_an_equality_and_its_multiplier(method):
    """The least x + y on x**2 + y**2 = 2 + c is -sqrt(2 (2 + c))."""
    found = oc.minimize(
        lambda x: x[0] + x[1], [-0.3, -2.0], equalities=lambda x: x @ x - 2, method=method, tol=1e-7
    )
    assert_allclose([*found.x, found.cost, *found.multipliers], [-1, -1, -2, -0.5], atol=1e-3)


def test_the_minimum_is_differentiable():
    cost = lambda c: (
        oc.minimize(lambda x: x[0] + x[1], [-0.3, -2.0], equalities=lambda x: x @ x - c).cost
    )
    assert_allclose(jax.grad(cost)(2.0), -0.5, rtol=1e-8)


def test_a_maximum_is_no_success():
    with pytest.warns(oc.ConvergenceWarning, match="saddle or a maximum"):
        assert not oc.minimize(jnp.cos, 0.1, method=oc.Newton(modified=False)).success


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jacobs_functions_within_half_as_many_evaluations_again(name):
    fn, start, evaluations, reached = FUNCTIONS[name]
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
    assert_allclose(
        oc.minimize(rosenbrock, [-1.2, 1], method=oc.DirectSearch(search=search)).x, 1, atol=1e-4
    )
