"""Kinks and jumps in states and controls, and limits between the points, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import optctl as oc
from optctl import Free


def scalar(rate, cost, start=0, control=Free(0.0), **parts):  # noqa: B008
    return oc.Problem(
        lambda t, x, u, p: {"depth": rate(x["depth"], u["pump"])},
        initial={"depth": start},
        controls={"pump": control},
        running_cost=lambda t, x, u, p: cost(x["depth"], u["pump"]),
        **parts,
    )


def failed(problem, **options):
    with pytest.warns(oc.ConvergenceWarning):
        return oc.solve(problem, **options)


@pytest.mark.parametrize(
    "fuel",
    [
        jnp.abs,
        lambda u: jnp.where(u > 0, u, -3 * u),
        lambda u: u * jnp.sign(u),
        lambda u: jax.nn.relu(u) + jax.nn.relu(-u),
        oc.Table([-1.0, 0, 1], [2.0, 0, 1], "linear"),
    ],
)
def test_least_fuel_coasts_on_the_kink(fuel):
    problem = scalar(
        lambda x, u: u - x, lambda x, u: fuel(u), 0, Free(0.0, -1, 1), final={"depth": 0.5}, tf=3
    )
    assert oc.solve(problem).cost == pytest.approx(np.log(2), rel=1e-6)


@pytest.mark.parametrize(
    "limited",
    [
        lambda u: jnp.clip(u, -1, 1),
        jax.nn.hard_tanh,
        lambda u: jnp.interp(u, jnp.array([-1.0, 1]), jnp.array([-1.0, 1])),
    ],
)
def test_a_saturating_command(limited):
    problem = scalar(lambda x, u: limited(u), lambda x, u: (x - 5) ** 2 + u**2, tf=10)
    assert oc.solve(problem).cost == pytest.approx(124 / 3 + 4 + np.tanh(6), rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (lambda: scalar(lambda x, u: u, lambda x, u: abs(x) + u**2, 1, tf=4), 4 / 3),
        (
            lambda: scalar(lambda x, u: u, lambda x, u: jnp.maximum(abs(x) - 2, 0) + u**2, 3, tf=6),
            4 / 3,
        ),
        (
            lambda: scalar(
                lambda x, u: u,
                lambda x, u: u**2,
                1,
                tf=4,
                terminal_cost=lambda t, x, p: abs(x["depth"]),
            ),
            1 / 4,
        ),
        (
            lambda: scalar(
                lambda x, u: jnp.clip(u, -1, 1), lambda x, u: (x - 5) ** 2, 0, Free(-4.0), tf=10
            ),
            125 / 3,
        ),
        (
            lambda: scalar(
                lambda x, u: jax.nn.relu(u - 1),
                lambda x, u: u**2,
                0,
                Free(0.0, 0, 5),
                final={"depth": 2},
                tf=1,
            ),
            9,
        ),
    ],
    ids=["a state rests on it", "a dead band", "at the end", "from a plateau", "from a dead zone"],
)
def test_other_kinks(problem, cost):
    assert oc.solve(problem()).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_of_an_optimum_that_rests_on_a_kink():
    def least(start):
        problem = scalar(lambda x, u: u, lambda x, u: abs(x) + u**2, start, tf=4)
        return oc.solve(problem, intervals=64).cost

    assert jax.value_and_grad(least)(0.81) == pytest.approx((4 / 3 * 0.729, 1.8), rel=1e-4)


@pytest.mark.parametrize(
    "drain", [lambda x: jnp.where(x > 1, 0.6, 0.0), lambda x: 0.6 * jnp.floor(x / 1.0001)]
)
def test_a_tank_fills_past_its_relief_valve(drain):
    problem = scalar(
        lambda x, u: u - drain(x), lambda x, u: u, 0, Free(0.5, 0, 1), final={"depth": 2}, tf=5
    )
    solution = oc.solve(problem)
    assert solution.cost == pytest.approx(3.5, rel=1e-4)
    assert solution.params == {} and oc.verify(problem, solution).ok


def test_a_ray_bends_at_a_change_of_speed():
    def dynamics(t, x, u, p):
        speed = jnp.where(x["y"] < 4, 3.0, 4.0)
        return {"x": speed * jnp.sin(u["angle"]), "y": speed * jnp.cos(u["angle"])}

    problem = oc.Problem(
        dynamics,
        initial={"x": 0, "y": 0},
        final={"x": 7, "y": 7},
        controls={"angle": Free(0.5)},
        tf=Free(3.0),
        terminal_cost=lambda t, x, p: t,
    )
    # Snell's law holds for sides of 3, 4 and 5 in both layers.
    assert oc.solve(problem).cost == pytest.approx(5 / 3 + 5 / 4, rel=1e-5)


def test_a_path_that_slides_along_a_jump_is_no_success():
    problem = scalar(lambda x, u: u, lambda x, u: (x - 2) ** 2 + u**2 + 9.0 * (x > 1), tf=10)
    solution = failed(problem)
    assert solution.status == oc.Status.JUMP
    assert "'depth'" in solution.message and "test_kinks_and_jumps.py, line" in solution.message


@pytest.mark.parametrize("valve", [jnp.round, lambda u: 1.0 * (u > 0.8)])
@pytest.mark.parametrize("final", [None, {"depth": 6}])
def test_an_on_off_control_is_named_and_never_called_infeasible(valve, final):
    problem = scalar(
        lambda x, u: valve(u), lambda x, u: (x - 6) ** 2, 0, Free(0.3, 0, 1), tf=10, final=final
    )
    solution = failed(problem)
    assert solution.status == oc.Status.JUMP and "'pump'" in solution.message


def test_a_rounded_parameter_is_named():
    problem = scalar(lambda x, u: u, lambda x, u: u**2, tf=1, params={"pumps": Free(1.2, 0, 5)})
    problem = problem.replace(terminal_cost=lambda t, x, p: (jnp.round(p["pumps"]) - 3) ** 2)
    assert "'pumps'" in failed(problem).message


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: u**2 + jnp.where(x < -1, 50.0, 0.0),
        lambda x, u: jnp.where(x > 0.5, u**2 + (x - 0.5) ** 3, u**2) - jax.nn.relu(x - 0.5) ** 3,
        lambda x, u: u**2 + jnp.where(u > 3, 1.0, 0.0),
    ],
    ids=["a guard", "a smooth join", "a fee that is not worth paying"],
)
def test_a_harmless_branch_blocks_nothing(cost):
    assert oc.solve(scalar(lambda x, u: u, cost, final={"depth": 1}, tf=1)).cost == pytest.approx(
        1, rel=1e-6
    )


@pytest.mark.slow
def test_a_jump_is_named_under_jit():
    problem = scalar(lambda x, u: u - 0.6 * (x > 1), lambda x, u: u**2, tf=4, final={"depth": 2})
    solve = jax.jit(lambda end: oc.solve(problem.replace(final={"depth": end}), intervals=16))
    assert solve(0.5).success and "jump" not in solve(0.5).message
    assert solve(2.0).status == oc.Status.JUMP and "a comparison" in solve(2.0).message


@pytest.mark.parametrize(
    ("clearance", "place"),
    [(lambda x, y: x**2 + y**2 - 4, 431.7), (lambda x, y: jnp.hypot(x, y) - 2, 97.3)],
)
def test_an_obstacle_far_smaller_than_an_interval_is_cleared(clearance, place):
    field = oc.Problem(
        lambda t, x, u, p: {"x": 10 * jnp.cos(u["heading"]), "y": 10 * jnp.sin(u["heading"])},
        initial={"x": 0, "y": 0},
        final={"x": 3000, "y": 0},
        controls={"heading": Free(0.0, -1.5, 1.5)},
        tf=Free(300.0),
        terminal_cost=lambda t, x, p: t,
    )
    post = oc.Path(lambda t, x, u, p: clearance(x["x"] - place, x["y"] - 0.5), lo=0)
    problem = field.replace(constraints=[post])
    solution = oc.solve(problem)
    path = solution.x(np.linspace(0, float(solution.tf), 600_001))
    assert np.hypot(path["x"] - place, path["y"] - 0.5).min() > 2 * (1 - 1e-3)
    assert not oc.verify(problem, oc.solve(field)).ok


@pytest.mark.parametrize(
    ("length", "place", "radius"), [(1000, 430, 2), (500, 120, 1), (80, 61, 0.6)]
)
def test_a_guess_that_just_clips_an_obstacle(length, place, radius):
    """The shortest way is two tangents and an arc."""
    field = oc.Problem(
        lambda t, x, u, p: {"x": 10 * jnp.cos(u["heading"]), "y": 10 * jnp.sin(u["heading"])},
        initial={"x": 0, "y": 0},
        final={"x": length, "y": 0},
        controls={"heading": Free(0.0, -1.5, 1.5)},
        tf=Free(length / 10),
        params={"place": place},
        terminal_cost=lambda t, x, p: t,
        constraints=[
            oc.Path(lambda t, x, u, p: (x["x"] - p["place"]) ** 2 + (x["y"] - 0.5) ** 2, radius**2)
        ],
    )
    along = np.array([place, length - place])
    reach = np.hypot(along, 0.5)
    arcs = radius * (np.arcsin(radius / reach) - np.arctan(0.5 / along))
    assert_allclose(oc.solve(field).cost, np.sum(np.sqrt(reach**2 - radius**2) + arcs) / 10, 1e-6)


@pytest.mark.parametrize(
    "charging",
    [
        lambda u: jnp.where(u > 0, 0.9 * u, u / 0.9),
        lambda u: jnp.where(u < 0, 1 / 0.9, 0.9) * u,
        lambda u: u / jnp.where(u >= 0, 1 / 0.9, 0.9),
    ],
)
def test_a_store_with_losses_agrees_with_its_linear_program(charging):
    prices, one = np.random.default_rng(0).uniform(30, 70, 24), np.eye(24)
    problem = oc.Problem(
        lambda t, x, u, p: {"stored": charging(u["power"])},
        initial={"stored": 0},
        controls={"power": Free(lo=-1, hi=1)},
        bounds={"stored": (0, 2)},
        tf=24,
        params={"price": oc.Table(np.arange(24), prices, "step")},
        running_cost=lambda t, x, u, p: p["price"](t) * u["power"],
    )
    expected = linprog(
        np.r_[prices, -prices, 0 * prices],
        A_eq=np.hstack([-0.9 * one, one / 0.9, one - np.eye(24, k=-1)]),
        b_eq=0 * prices,
        bounds=[(0, 1)] * 48 + [(0, 2)] * 24,
    )
    assert oc.solve(problem).cost == pytest.approx(expected.fun, rel=2e-6)
