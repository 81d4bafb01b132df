"""Held and rate-limited controls, and dynamics in steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, move, stepped, stepped_optimum
from scipy.optimize import minimize

import optctl as oc


def held_cost(steps):
    return 6 * steps**2 / (steps**2 - 1)


@pytest.mark.parametrize("steps", [2, 7, 10, 50])
def test_a_held_cart_has_its_closed_form(steps):
    solution = oc.solve(cart(controls={"a": oc.Control(hold=1 / steps)}))
    assert_allclose(solution.cost, held_cost(steps), rtol=1e-6)
    levels = solution.u((np.arange(steps)[:, None] + [0.01, 0.5, 0.99]) / steps)["a"]
    assert_allclose(np.ptp(levels, axis=1), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_holds_rates_and_pins_agree_with_a_dense_program(seed):
    random = np.random.default_rng(seed)
    hold, rate, first = random.uniform(0.09, 0.17), random.uniform(28, 40), random.uniform(3, 5)
    edges = np.append(np.arange(0, 1, hold), 1)
    widths, arms = np.diff(edges), 1 - (edges[1:] + edges[:-1]) / 2
    reference = minimize(
        lambda a: widths @ a**2 / 2,
        np.zeros(len(widths)),
        constraints=[
            {"type": "eq", "fun": lambda a: [widths @ a, widths * arms @ a - 1, a[0] - first]},
            {"type": "eq", "fun": lambda a: a[-1] + 2},
            {"type": "ineq", "fun": lambda a: rate * hold - np.r_[np.diff(a), -np.diff(a)]},
        ],
        tol=1e-12,
    )
    problem = cart(controls={"a": oc.Control(hold=hold, rate=rate, initial=first, final=-2)})
    solution = oc.solve(problem)
    assert_allclose(solution.cost, reference.fun, rtol=2e-6)
    assert_allclose(solution.u(1 - arms)["a"], reference.x, atol=1e-3)


def jerk_limited(rate=2.0):
    return cart(
        controls={"a": oc.Control(0.0, -1, 1, rate=rate, initial=0, final=0)},
        tf=oc.Free(3.0),
        running_cost=None,
        terminal_cost=lambda t, x, p: t,
    )


def test_a_rate_limit_holds_at_all_times():
    solution = oc.solve(jerk_limited())
    assert_allclose(solution.cost, (1 + 17**0.5) / 2, rtol=1e-5)
    times = np.linspace(0, solution.tf, 5001)
    assert np.abs(np.diff(solution.u(times)["a"]) / np.diff(times)).max() < 2 + 1e-4
    assert oc.verify(jerk_limited(), solution).ok
    assert not oc.verify(jerk_limited(1.5), solution).ok


def test_verify_sees_a_control_that_is_not_held_and_simulate_samples_it():
    held = cart(controls={"a": oc.Control(hold=0.25)})
    assert oc.verify(held, oc.solve(held)).ok
    assert not oc.verify(held, oc.solve(cart())).ok
    assert_allclose(oc.simulate(held, {"a": lambda t: t}).x(1.0)["v"], 0.375, rtol=1e-6)


def test_each_phase_holds_from_its_own_start():
    phase = lambda hold, **parts: oc.Phase(
        lambda t, x, u, p: {"x": t * u["u"]},
        controls={"u": oc.Control(hold=hold)},
        running_cost=lambda t, x, u, p: u["u"] ** 2,
        **parts,
    )
    both = {"a": phase(0.3, initial={"x": 0}, tf=0.5), "b": phase(0.4, final={"x": 1}, tf=1.5)}
    edges = np.array([0, 0.3, 0.5, 0.9, 1.3, 1.5])
    expected = 1 / np.sum(np.diff(edges**2 / 2) ** 2 / np.diff(edges))
    assert_allclose(oc.solve(oc.MultiPhase(both)).cost, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_steps_agree_with_the_discrete_riccati_equation(seed):
    problem = stepped(seed)
    solution, (to_go, gain) = oc.solve(problem), stepped_optimum(problem)
    start = np.asarray(problem.initial)
    assert_allclose(solution.cost, start @ to_go @ start, rtol=1e-6)
    assert_allclose(solution.u(0.05), -gain @ start, atol=1e-5)
    assert_allclose(solution.costate(0.0), 2 * to_go @ start, atol=1e-4)
    assert_allclose(oc.simulate(problem, solution).cost, solution.cost, rtol=1e-6)
    assert oc.verify(problem, solution).ok
    assert not oc.verify(problem.replace(params={"A": 0.9 * problem.params["A"]}), solution).ok


def stock(**changes):
    """With sales of t in step t, and orders that cost their square."""
    statement = {
        "initial": {"stock": 0},
        "controls": {"order": oc.Free(lo=0)},
        "bounds": {"stock": (0, None)},
        "tf": 5,
        "running_cost": lambda t, x, u, p: u["order"] ** 2,
    }
    step = lambda t, x, u, p: {"stock": x["stock"] + u["order"] - jnp.arange(5)[t.astype(int)]}
    return oc.Problem(oc.Discrete(step, 1), **statement | changes)


@pytest.mark.parametrize(
    ("changes", "orders"),
    [
        ({}, [2, 2, 2, 2, 2]),
        ({"bounds": {"stock": (0, 2)}}, [1.5, 1.5, 2, 2.5, 2.5]),
        ({"controls": {"order": oc.Control(rate=1, initial=0)}}, [0, 1, 2, 3, 4]),
        ({"controls": {"order": oc.Control(hold=2, final=4)}}, [1.5, 1.5, 1.5, 1.5, 4]),
        (
            {"constraints": [oc.Path(lambda t, x, u, p: u["order"] - t, hi=1)]},
            [1] + [2] + [7 / 3] * 3,
        ),
        ({"constraints": [oc.At(2, lambda t, x, p: x["stock"], lo=5)]}, [3, 3] + [4 / 3] * 3),
    ],
)
def test_limits_hold_at_each_step(changes, orders):
    solution = oc.solve(stock(**changes))
    assert_allclose(solution.u(np.arange(5) + 0.5)["order"], orders, atol=5e-3)
    assert_allclose(solution.cost, np.sum(np.square(orders)), rtol=1e-5)


@pytest.mark.parametrize("problem", [stock, jerk_limited])
def test_plots_and_files(problem, tmp_path):
    solution = oc.solve(problem())
    solution.save(tmp_path / "plan")
    loaded = oc.load(tmp_path / "plan")
    assert loaded.to_pandas().equals(solution.to_pandas())
    assert all(axes.lines for axes in loaded.plot().ravel() if axes.get_visible())
    assert_allclose(oc.solve(problem(), guess=loaded).cost, solution.cost, rtol=1e-5)


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (lambda: move(controls={"u": oc.Control(initial=0)}), "a hold or a rate"),
        (lambda: move(controls={"u": oc.Control(hold=0.1)}, tf=oc.Free(1.0)), "fixed end"),
        (lambda: move(controls={"u": oc.Control(rate=-1)}), "rate of controls.*positive"),
        (lambda: move(controls={"u": oc.Control(0, -1, 1, rate=1, final=2)}), "outside its bounds"),
        (lambda: stock(tf=4.5), "whole number of steps"),
        (lambda: stock(controls={"order": oc.Control(hold=1.5)}), "multiple of dt"),
        (lambda: oc.solve(stock(), intervals=7), "intervals"),
        (lambda: oc.solve(stock(), oc.SteepestDescent()), "InteriorPoint"),
        (lambda: oc.solve(jerk_limited(), oc.Shooting()), "InteriorPoint"),
    ],
)
def test_what_cannot_be_right_is_refused(state, words):
    with pytest.raises(oc.ProblemError, match=words):
        state()


@pytest.mark.slow
def test_derivatives_and_batches_of_steps():
    problem = stepped(0)
    to_go, starts = stepped_optimum(problem)[0], np.random.default_rng(0).normal(size=(3, 3))
    cost = lambda start: oc.solve(problem.replace(initial=start)).cost
    assert_allclose(jax.hessian(cost)(starts[0]), 2 * to_go, rtol=1e-5)
    batch = oc.solve_batch(problem, initial=starts)
    assert_allclose(batch.cost, np.sum(starts @ to_go * starts, axis=1), rtol=1e-6)


@pytest.mark.slow
def test_derivatives_and_batches_of_holds_and_rates():
    def cost(z):
        """The first step is pinned, and the second may rise only so far above it."""
        control = oc.Control(hold=0.5, rate=z[0], initial=z[1])
        problem = move(controls={"u": control}, final={}, terminal_cost=lambda t, x, p: -9 * x["x"])
        return oc.solve(problem, intervals=4).cost

    exact = lambda z: sum(u**2 - 9 * u for u in (z[1], z[1] + z[0] / 2)) / 2
    at = jnp.array([2.0, 0.5])
    assert_allclose(jax.grad(cost)(at), jax.grad(exact)(at), rtol=1e-5)
    held = cart(controls={"a": oc.Control(hold=0.25)})
    batch = oc.solve_batch(held, params={"w": jnp.array([1.0, 2.0])}, intervals=8)
    assert_allclose(batch.cost, held_cost(4) * np.array([1, 2]), rtol=1e-6)
