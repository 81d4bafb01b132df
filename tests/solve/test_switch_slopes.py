"""Derivatives of a path through a jump of its control, which a mesh would hold in place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import central_difference

import optctl as oc
from tests.solve.test_sliding import purchase


def push(price, **parts):
    """It pushes until the time that is left equals the price, and so goes 2 - price**2 / 2."""
    return oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["u"]},
        initial={"x": 0, "v": 0},
        controls={"u": oc.Free(0.5, 0, 1)},
        tf=2,
        params={"price": price},
        running_cost=lambda t, x, u, p: p["price"] * u["u"],
        terminal_cost=lambda t, x, p: -x["x"],
    ).replace(**parts)


def reach(price, intervals=None, **parts):
    return oc.solve(push(price, **parts), intervals=intervals).x(2.0)["x"]


def test_two_derivatives_through_a_switch():
    assert_allclose(jax.jvp(jax.grad(reach), (0.57,), (1.0,)), (-0.57, -1), rtol=1e-5)


def test_a_pulse_whose_time_hardly_matters_follows_its_best_time():
    stock = lambda best: oc.solve(purchase(30, 0.02, best)).x(6.0)["s"]
    assert_allclose(jax.grad(stock)(6.0), -30, rtol=1e-5)


@pytest.mark.slow
def test_a_jump_onto_a_kink():
    fuel = lambda t, x, u, p: p["price"] * jnp.abs(u["u"])
    slope = jax.grad(reach)(0.57, controls={"u": oc.Free(0.5, -1, 1)}, running_cost=fuel)
    assert_allclose(slope, -0.57, rtol=1e-5)


@pytest.mark.slow
def test_members_with_a_switch_without_one_and_with_no_answer():
    slopes = jax.vmap(jax.grad(reach))(jnp.array([0.57, 3.0, 1.2, np.nan]))
    assert_allclose(slopes, [-0.57, 0, -1.2, np.nan], atol=1e-5)


@pytest.mark.slow
def test_by_the_time_of_a_gate_between_two_switches():
    gated = lambda t: reach(0.5, constraints=[oc.At(t, lambda t, x, p: x["v"], hi=0.4)])
    assert_allclose(jax.grad(gated)(0.8), 0.8 - 2, rtol=1e-5)


def test_a_fixed_mesh_has_the_slope_wherever_the_switch_falls():
    prices = np.linspace(0.5, 0.54, 5)
    assert_allclose([jax.grad(reach)(price, 50) for price in prices], -prices, rtol=0.02)


@pytest.mark.slow
def test_a_switch_between_the_limits_of_a_path_under_jit():
    """A firm reinvests all until 1 / growth before the end."""

    def capital(growth):
        problem = oc.Problem(
            lambda t, x, u, p: {"k": growth * u["share"] * x["k"]},
            initial={"k": 1},
            controls={"share": oc.Free(0.5)},
            tf=3,
            running_cost=lambda t, x, u, p: (u["share"] - 1) * x["k"],
            constraints=[oc.Path(lambda t, x, u, p: u["share"], 0, 1)],
        )
        return oc.solve(problem, intervals=50).x(3.0)["k"]

    assert_allclose(jax.jit(jax.grad(capital))(0.83), 3 * np.exp(3 * 0.83 - 1), rtol=0.01)


@pytest.mark.slow
def test_a_coast_between_two_burns_changes_its_length():
    """The angle does not act in the coast. A mesh may leave it astray there, and has no slope."""
    problem, guess = oc.examples.rocket.problem, oc.examples.rocket.guess

    def duration(x, intervals=None):
        moved = problem.replace(initial=dict(problem.initial) | {"x": x})
        return oc.solve(moved, guess=guess, intervals=intervals).tf

    expected = (duration(0.03) - duration(-0.03)) / 0.06
    assert_allclose(jax.grad(duration)(0.0), expected, rtol=5e-3)
    slopes = np.array([jax.grad(duration)(0.0, count) for count in (25, 50, 70, 100)])
    assert np.isnan(slopes).sum() <= 1
    assert_allclose(slopes[~np.isnan(slopes)], expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("intervals", "atol"), [(None, 1e-4), (50, 1e-2)])
def test_a_landing_by_its_height_and_the_limit_of_its_thrust(intervals, atol):
    def outputs(z, intervals=None, tol=None):
        parts = {"initial": {"h": z[0]}, "controls": {"thrust": oc.Free(0.6, 0, z[1])}}
        problem = oc.examples.moon_landing.problem.replace(**parts)
        solution = oc.solve(problem, intervals=intervals, tol=tol)
        return jnp.array([solution.cost, solution.tf, *solution.x(0.8).values()])

    at = jnp.array([1.0, 1.227])
    expected = central_difference(lambda z: outputs(z, tol=1e-9), at, 1e-3)
    assert_allclose(jax.jacfwd(outputs)(at, intervals), expected, atol=atol)
    if intervals:
        slopes = jax.jacrev(lambda z: outputs(z, intervals, 1e-9))
        assert_allclose(slopes(at), jax.jit(slopes)(at), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_jump_onto_a_singular_arc():
    """On that arc v = -y, so y falls as exp(-t) from where the braking meets it."""

    def height(limit):
        problem = oc.examples.singular_integrator.problem
        braking = {"a": oc.Free(lo=-limit, hi=1)}
        return oc.solve(problem.replace(controls=braking, tf=12)).x(3.0)["y"]

    def exact(limit):
        meets = (1 - limit + jnp.sqrt(1 + limit**2)) / limit
        return (limit * meets - 1) * jnp.exp(meets - 3)

    assert_allclose(jax.grad(height)(1.0), jax.grad(exact)(1.0), rtol=1e-2)
