"""Far origins, loose limits, and states that span many decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, exhaustive, move
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import optctl as oc


def cost_of(problem, **options):
    solution = oc.solve(problem, throw=True, **options)
    return float(solution.cost)


@pytest.mark.parametrize("start", [3e4, -5e6, 1.5e11])
def test_a_small_move_far_from_zero(start):
    far = cart(initial={"x": start, "v": 0}, final={"x": start + 1, "v": 0})
    assert_allclose(cost_of(far), 6, rtol=1e-6)


@pytest.mark.parametrize("line", [350.0, 5.4e6, 2.0**30])
def test_a_regulator_whose_only_hint_of_a_size_is_its_cost(line):
    problem = move(
        initial={"x": line + 0.125},
        final={},
        params={"line": line},
        running_cost=lambda t, x, u, p: (x["x"] - p["line"]) ** 2 + u["u"] ** 2,
    )
    assert_allclose(cost_of(problem), np.tanh(1) / 64, rtol=1e-6)


def test_a_control_and_a_parameter_far_from_zero():
    problem = move(
        lambda x, u, p: (u - 101325) + (p["bias"] - 1e7),
        controls={"u": oc.Free(101325.0)},
        params={"bias": oc.Free(1e7)},
        running_cost=lambda t, x, u, p: (u["u"] - 101325) ** 2 + 3 * (p["bias"] - 1e7) ** 2,
    )
    solution = oc.solve(problem, throw=True)
    assert_allclose([solution.cost, solution.params["bias"] - 1e7], [0.75, 0.25], rtol=1e-6)


def test_a_fit_on_a_far_baseline():
    times = np.linspace(0, 10, 21)
    problem = oc.Problem(
        lambda t, x, u, p: {"x": -p["k"] * (x["x"] - 5.4e6)},
        initial={"x": 5.4e6 + 5},
        tf=10,
        params={"k": oc.Free(1.0)},
        samples=oc.Samples(times, {"x": 5.4e6 + 5 * np.exp(-0.3 * times)}, std=0.01),
    )
    assert_allclose(oc.solve(problem, throw=True).params["k"], 0.3, rtol=1e-5)


def test_verify_judges_a_miss_by_the_move_and_not_by_the_place_or_the_solver():
    to = lambda end: move(initial={"x": 6.4e6}, final={"x": 6.4e6 + end})
    solution = oc.solve(to(400), scales={"x": 1e7}, throw=True)
    assert oc.verify(to(400), solution).ok
    assert_allclose(oc.verify(to(401), solution).violation, 1 / 400, rtol=1e-3)


@pytest.mark.slow
def test_the_gain_at_a_far_set_point_under_jit():
    def first_flow(pressure):
        problem = move(
            initial={"x": pressure},
            final={},
            controls={"u": oc.Free(0.0, -5, 5)},
            bounds={"x": (101_315, 101_335)},
            running_cost=lambda t, x, u, p: (x["x"] - 101_325) ** 2 + u["u"] ** 2,
        )
        return oc.solve(problem, intervals=8).u(0.0)["u"]

    assert_allclose(jax.jit(jax.jacfwd(first_flow))(101_325.0), -np.tanh(1), rtol=1e-3)


@pytest.mark.parametrize("most", [1e5, 9e7, 1e9, 1e20])
def test_a_large_number_for_no_limit_on_the_time(most):
    trip = move(tf=oc.Free(lo=0, hi=most), running_cost=lambda t, x, u, p: 1 + u["u"] ** 2)
    assert_allclose(cost_of(trip), 2, rtol=1e-6)


@pytest.mark.parametrize("limits", [(-7, 1e6), (-1e9, 7), (-3e5, 1e6)])
def test_a_large_number_for_no_limit_on_a_control(limits):
    assert_allclose(cost_of(cart(controls={"a": oc.Free(None, *limits)})), 6, rtol=1e-6)


def test_a_cost_that_is_far_smaller_than_on_the_guess():
    problem = move(
        final={},
        controls={"u": oc.Free(20.0)},
        running_cost=lambda t, x, u, p: jnp.exp(u["u"]) - 5 * u["u"],
    )
    assert_allclose(cost_of(problem), 5 - 5 * np.log(5), rtol=1e-6)


def test_a_stiff_penalty_does_not_hide_the_rest_of_the_cost():
    problem = cart(
        final={"x": None, "v": None},
        params={"w": 1e12},
        running_cost=lambda t, x, u, p: u["a"] ** 2 * jnp.exp(3 * t),
        terminal_cost=lambda t, x, p: p["w"] * (x["x"] - 1) ** 2,
    )
    assert_allclose(cost_of(problem), 27 / (5 - 2 * np.exp(-3)), rtol=2e-6)


@pytest.mark.parametrize("seed", [1e-8, exhaustive(1e-12)])
def test_an_epidemic_from_one_case(seed):
    rates = lambda s, i: (-0.4 * s * i, (0.4 * s - 0.1) * i)
    problem = oc.Problem(
        lambda t, x, u, p: dict(zip("si", rates(x["s"], x["i"]), strict=True)),
        initial={"s": 1 - seed, "i": seed},
        tf=200,
        running_cost=lambda t, x, u, p: x["i"],
    )
    times = [20.0, 60.0, 200.0]
    flown = solve_ivp(
        lambda t, y: rates(*y), (0, 200), [1 - seed, seed], "DOP853", times, rtol=1e-11, atol=1e-30
    )
    assert_allclose(oc.solve(problem, throw=True).x(times)["i"], flown.y[1], rtol=1e-3)


def test_robertsons_reactions():
    def rates(a, b, c):
        first, second = 0.04 * a - 1e4 * b * c, 3e7 * b**2
        return -first, first - second, second

    problem = oc.Problem(
        lambda t, x, u, p: dict(zip("abc", rates(x["a"], x["b"], x["c"]), strict=True)),
        initial={"a": 1, "b": 0, "c": 0},
        tf=1e5,
        terminal_cost=lambda t, x, p: x["a"],
    )
    flown = solve_ivp(lambda t, y: rates(*y), (0, 1e5), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-16)
    assert_allclose(cost_of(problem), flown.y[0, -1], rtol=1e-5)


@pytest.mark.parametrize(("first", "last"), [(1e6, 1e-6), (1e-9, 1.0)])
def test_the_gentlest_way_through_many_decades(first, last):
    """The logarithm then moves at a constant rate."""
    side = {"hi" if last < first else "lo": last}
    problem = move(
        lambda x, u, p: u * x,
        initial={"x": first},
        final={},
        controls={"u": oc.Free(np.sign(last - first), -5, 5)},
        tf=10,
        constraints=[oc.Terminal(lambda t, x, p: x["x"], **side)],
    )
    assert_allclose(cost_of(problem), np.log(last / first) ** 2 / 10, rtol=1e-5)


def test_a_fit_with_relative_errors_over_eight_decades():
    times = np.arange(1.0, 21)
    load = 1e7 * np.exp(-0.9 * times + 0.1 * np.sin(2.3 * times))
    problem = oc.Problem(
        lambda t, x, u, p: {"load": -p["k"] * x["load"]},
        initial={"load": 1e7},
        tf=20,
        params={"k": oc.Free(0.5, 0)},
        samples=oc.Samples(times, {"load": load}, std=0.1 * load),
    )
    best = least_squares(lambda k: 10 * (1e7 * np.exp(-k * times) / load - 1), 0.5, ftol=1e-14)
    solution = oc.solve(problem, throw=True)
    assert_allclose([solution.params["k"], solution.cost], [*best.x, 2 * best.cost], rtol=1e-5)


def test_a_path_limit_that_closes_on_a_bound():
    sun = lambda t: jnp.maximum(0, jnp.sin(np.pi * (t - 6) / 12))
    problem = oc.Problem(
        lambda t, x, u, p: {"stored": u["solar"] + u["grid"]},
        initial={"stored": 0},
        final={"stored": 12},
        controls={"solar": oc.Free(lo=0), "grid": oc.Free(lo=0)},
        tf=24,
        constraints=[oc.Path(lambda t, x, u, p: u["solar"] - sun(t), hi=0)],
        running_cost=lambda t, x, u, p: u["grid"] ** 2,
    )
    assert_allclose(cost_of(problem), (12 - 24 / np.pi) ** 2 / 24, rtol=1e-5)


@pytest.mark.parametrize("intervals", [None, 8])
def test_a_start_outside_a_path_limit_is_infeasible(intervals):
    problem = move(constraints=[oc.Path(lambda t, x, u, p: x["x"], lo=0.01)])
    with pytest.warns(oc.ConvergenceWarning, match=r"constraints\[0\]") as caught:
        assert oc.solve(problem, intervals=intervals).status == oc.Status.INFEASIBLE
    assert caught[0].filename == __file__


def test_a_discrete_end_outside_a_path_limit_is_infeasible():
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: x + u, 1),
        initial=0.0,
        final=4.0,
        controls=oc.Free(),
        tf=4,
        constraints=[oc.Path(lambda t, x, u, p: x, hi=3.5)],
    )
    with pytest.warns(oc.ConvergenceWarning):
        assert oc.solve(problem).status == oc.Status.INFEASIBLE
