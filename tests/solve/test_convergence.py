"""The default method on problems that it was not tuned on."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, regulator

import optctl as oc
from benchmarks.generator import generated
from benchmarks.outside_cases import CASES

slow = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:Keep a guess")
@pytest.mark.parametrize("seed", range(1000, 1018))
def test_a_generated_problem_reaches_its_known_optimum(seed):
    example = generated(seed)
    solution = oc.solve(example.problem, guess=example.guess)
    assert_allclose(solution.cost, example.cost, rtol=example.rtol)


@slow
@pytest.mark.filterwarnings("ignore:Keep a guess")
@pytest.mark.parametrize("name", CASES)
def test_a_problem_from_another_suite(name):
    case = CASES[name]
    solution = oc.solve(case.problem, guess=case.guess)
    assert_allclose(solution.cost, case.cost, rtol=case.rtol)
    assert oc.verify(case.problem, solution).ok


@slow
@pytest.mark.parametrize(("name", "intervals"), [("hypersensitive", 400), ("overshoot", 64)])
def test_recovery_works_under_jit(name, intervals):
    example = oc.examples.ALL[name]
    solve = jax.jit(partial(oc.solve, guess=example.guess, intervals=intervals))
    solution = solve(example.problem)
    assert solution.success
    assert solution.error > 0.1 or abs(solution.cost / example.cost - 1) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_a_peak_is_minimised_in_any_units(seed):
    """Full push and then full brake need a force of 4 m d / T**2."""
    mass, distance, tf = 10 ** np.random.default_rng(seed).uniform([-4, -3, -2], [7, 5, 4])
    problem = oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["force"] / p["mass"]},
        initial={"x": 0, "v": 0},
        final={"x": distance, "v": 0},
        controls={"force": oc.Free(0.0)},
        tf=tf,
        params={"peak": oc.Free(1.0, 0), "mass": mass},
        terminal_cost=lambda t, x, p: p["peak"],
        constraints=[
            oc.Path(lambda t, x, u, p: p["peak"] - u["force"], lo=0),
            oc.Path(lambda t, x, u, p: p["peak"] + u["force"], lo=0),
        ],
    )
    assert_allclose(oc.solve(problem).cost, 4 * mass * distance / tf**2, rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_any_feasible_path_solves_a_problem_with_no_cost(seed):
    distance, tf, room = 10 ** np.random.default_rng(seed).uniform([-3, -2, 0.05], [4, 3, 3])
    limit = room * 4 * distance / tf**2
    problem = cart(
        final={"x": distance, "v": 0},
        controls={"a": oc.Free(0.0, -limit, limit)},
        tf=tf,
        running_cost=lambda t, x, u, p: 0.0,
    )
    solution, (nodes, weights) = oc.solve(problem), np.polynomial.legendre.leggauss(3)
    halves = np.diff(solution.t)[:, None] / 2
    times = (solution.t[:-1, None] + halves * (1 + nodes)).ravel()
    push = solution.u(times)["a"]
    assert np.abs(push).max() <= limit
    reached = np.array([push * (tf - times), push * tf]) @ (halves * weights).ravel()
    assert_allclose(reached / distance, [1, 0], atol=1e-5)


def test_an_optimum_that_is_not_isolated():
    """Only the sum of two controls matters, and a third does nothing."""
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["a"] + u["b"]},
        initial={"x": 0},
        final={"x": 3},
        controls={"a": oc.Free(0.1), "b": oc.Free(), "idle": oc.Free(0.0, -1, 1)},
        tf=2,
        running_cost=lambda t, x, u, p: (u["a"] + u["b"]) ** 2,
    )
    assert_allclose(oc.solve(problem).cost, 4.5, rtol=1e-6)


@pytest.mark.parametrize("guess", [0.0, 0.1, 300.0])
def test_a_state_that_stays_at_zero_keeps_a_usable_scale(guess):
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["ahead"], "y": x["drift"], "drift": u["aside"] - x["y"]},
        initial={"x": 0, "y": 0, "drift": 0},
        final={"x": 1e4},
        controls={"ahead": oc.Free(1.0), "aside": oc.Free(guess)},
        tf=1,
        running_cost=lambda t, x, u, p: u["ahead"] ** 2 + u["aside"] ** 2 + x["y"] ** 2,
    )
    solution = oc.solve(problem, guess={"y": guess, "drift": guess})
    assert_allclose(solution.cost, 1e8, rtol=1e-6)
    assert solution.scales["y"] > 1e-12


@pytest.mark.parametrize(("price", "bonus"), [(0.7, 0.1), (0.31, 0.5), (1.57, 2.0), (0.5, 2.0)])
def test_a_switch_moves_where_the_hamiltonian_is_concave(price, bonus):
    """Both bounds are local minima. The push is worth the time that is left, less its price."""
    problem = cart(
        controls={"a": oc.Free(0.3, -1, 1)},
        tf=2,
        final={},
        params={"price": price, "bonus": bonus},
        running_cost=lambda t, x, u, p: p["price"] * u["a"] - p["bonus"] * u["a"] ** 2,
        terminal_cost=lambda t, x, p: -x["x"],
    )
    best = -((2 - price) ** 2 + price**2) / 2 - 2 * bonus
    assert_allclose(oc.solve(problem).cost, best, rtol=2e-6)


def test_an_angle_with_two_bounds_finds_the_best_heading():
    """From its guess the heading slides to a bound, which is only a local optimum."""
    problem = oc.Problem(
        lambda t, x, u, p: {"x": jnp.cos(u["heading"]), "y": jnp.sin(u["heading"])},
        initial={"x": 0, "y": 0},
        controls={"heading": oc.Free(-2.5, -3, 3)},
        tf=2,
        terminal_cost=lambda t, x, p: 0.8 * x["x"] - 0.6 * x["y"],
    )
    assert_allclose(oc.solve(problem).cost, -2, rtol=1e-6)


def test_stated_scales_are_used_and_reported():
    found = oc.solve(cart(), scales={"v": 7.0, "cost": 30.0})
    assert_allclose([found.scales["v"], found.scales["cost"], found.cost], [7, 30, 6], rtol=1e-6)
    assert_allclose(oc.solve(cart(), scales=found.scales).cost, 6, rtol=1e-6)


@pytest.mark.parametrize(
    ("scales", "words"), [({"w": 1}, "'w'"), ({"x": 0}, "'x'"), ({"x": [1, 2]}, "'x'")]
)
def test_a_bad_scale_is_named(scales, words):
    with pytest.raises(oc.ProblemError, match=words):
        oc.solve(regulator(), scales=scales)


@pytest.mark.parametrize("drag", [1e-9, 1e-15])
def test_a_constant_state_that_hardly_matters_keeps_its_size(drag):
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"] - drag * x["x"] / x["mass"], "mass": 0.0},
        initial={"x": 0, "mass": 200},
        final={"x": 1},
        controls={"u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
    )
    solution = oc.solve(problem)
    assert_allclose([solution.cost, solution.scales["mass"]], [1, 200], rtol=1e-6)
