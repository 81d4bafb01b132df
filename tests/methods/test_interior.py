import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, cycloid_time, in_ci, regulator
from scipy.integrate import solve_ivp

import optctl as oc


def test_the_first_example_agrees_with_the_cycloid_and_with_scipy(slide):
    solution = oc.solve(slide)
    assert solution.success
    assert_allclose(solution.cost, cycloid_time(10, 5, 9.80665), rtol=1e-7)

    def rates(t, y):
        angle = float(solution.u(t)["theta"])
        return y[2] * np.sin(angle), -y[2] * np.cos(angle), 9.80665 * np.cos(angle)

    integrated = solve_ivp(rates, (0, float(solution.tf)), [0, 10, 0], rtol=1e-9, atol=1e-9)
    assert_allclose(integrated.y[:2, -1], [10, 5], atol=1e-5)
    assert_allclose(solution.hamiltonian(np.linspace(0, 1.8, 5)), -1, atol=1e-4)
    with pytest.raises(ValueError, match="outside the path"):
        solution.x(3.0)


def in_units(problem, x, u, time, cost, t0):
    """The same problem in other units, on another clock. A negative cost unit maximises."""

    def own(t, states, p):
        return (t - p["t0"]) / p["time"], {
            name: value / p["x"][name] for name, value in states.items()
        }

    def dynamics(t, states, controls, p):
        rates = problem.dynamics(*own(t, states, p), {"thrust": controls["thrust"] / p["u"]}, {})
        return {name: rate * p["x"][name] / p["time"] for name, rate in rates.items()}

    return oc.Problem(
        dynamics,
        initial={name: value * x[name] for name, value in problem.initial.items()},
        final={name: value * x[name] for name, value in problem.final.items()},
        controls={"thrust": oc.Free(0.6 * u, 0, 1.227 * u)},
        bounds={"mass": (0.01 * x["mass"], None)},
        t0=t0,
        tf=oc.Free(t0 + 1.5 * time),
        params={"x": x, "u": u, "time": time, "cost": cost, "t0": t0},
        running_cost=lambda t, states, controls, p: (
            p["cost"] * controls["thrust"] / p["u"] / p["time"]
        ),
        maximize=cost < 0,
    )


@pytest.mark.parametrize("seed", range(8))
def test_units_the_clock_and_the_sign_leave_the_answer_unchanged(seed):
    landing, random = oc.examples.moon_landing.problem, np.random.default_rng(seed)
    plain = oc.solve(in_units(landing, dict.fromkeys(landing.initial, 1), 1, 1, 1, 0), intervals=12)
    *x, u, time, cost = 10 ** random.uniform(-6, 6, 6)
    cost, t0 = cost * (-1) ** seed, time * random.uniform(-1e3, 1e3)
    other = oc.solve(
        in_units(landing, dict(zip(landing.initial, x, strict=True)), u, time, cost, t0),
        intervals=12,
    )
    assert other.iterations == plain.iterations
    assert_allclose(other.cost / cost, plain.cost, rtol=1e-9)
    assert_allclose(other.u(t0 + 0.1 * time)["thrust"] / u, plain.u(0.1)["thrust"], atol=1e-7)
    assert_allclose(other.costate(t0)["h"] * x[0] / cost, plain.costate(0)["h"], rtol=1e-6)


def test_the_order_is_five_at_the_mesh_points_and_the_estimate_follows_it():
    errors = []
    for intervals in (4, 8):
        solution = oc.solve(regulator(tf=3.0), intervals=intervals, tol=1e-12)
        times = np.linspace(0, 3, 5)
        state = solution.x(times)["x"] - np.cosh(3 - times) / np.cosh(3)
        costate = solution.costate(times)["x"] - np.sinh(3 - times) / np.cosh(3)
        errors.append(
            np.array([np.abs(e).max() for e in (solution.cost - np.tanh(3) / 2, state, costate)])
        )
        assert (
            errors[-1][0] / solution.cost < 2 * solution.error < 1e3 * errors[-1][0] / solution.cost
        )
    assert np.all(np.log2(errors[0] / errors[1]) > 4.6)


@pytest.mark.parametrize(("sign", "intervals"), [(1, 18), (1, 36), (-1, 18), (-1, 36)])
def test_costates_and_multipliers_follow_the_sign_rule(sign, intervals):
    """Bryson and Denham's problem, with the cost 4 / (9 l) and boundary arc from 3 l to 1 - 3 l."""
    limit = 1 / 9
    problem = cart(
        initial={"x": 0, "v": 1},
        final={"x": 0, "v": -1},
        bounds={"x": (None, limit)},
        params={"w": sign},
        maximize=sign < 0,
    )
    solution = oc.solve(problem, intervals=intervals, tol=1e-8)
    multipliers, times = solution.multipliers, np.linspace(0, 1, 7201)
    assert_allclose(solution.cost, 4 * sign, rtol=1e-6)
    assert_allclose(solution.costate(0.1)["x"], sign * 2 / (9 * limit**2), rtol=1e-3)
    assert_allclose(
        solution.costate(0.1)["v"], sign * 2 / (3 * limit) * (1 - 0.1 / (3 * limit)), rtol=1e-3
    )
    assert_allclose([multipliers["initial"]["x"], multipliers["final"]["x"]], sign * 18, rtol=1e-3)
    assert_allclose(
        np.mean(multipliers["bounds"]["x"]((times[1:] + times[:-1]) / 2)), -sign * 36, rtol=2e-3
    )


def test_inner_integral_and_terminal_constraints_with_a_free_start_and_a_design_parameter():
    """The path runs straight from -1 to 1 at t = 0.3, and on to 2; k ends at its bound."""
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": oc.Free(0.0, hi=-1)},
        controls={"u": oc.Free()},
        tf=1,
        params={"k": oc.Free(2.0, lo=1)},
        running_cost=lambda t, x, u, p: u["u"] ** 2 + p["k"] ** 2,
        constraints=[
            oc.At(0.3, lambda t, x, p: x["x"], 1, 1),
            oc.Terminal(lambda t, x, p: jnp.array([x["x"], -x["x"]]), lo=jnp.array([2, -9])),
            oc.Integral(lambda t, x, u, p: x["x"], hi=10),
        ],
    )
    solution = oc.solve(problem, intervals=7)
    at, terminal, integral = solution.multipliers["constraints"]
    assert_allclose(solution.cost, 4 / 0.3 + 1 / 0.7 + 1, rtol=1e-6)
    assert_allclose([at, *terminal, integral], [4 / 0.3 - 2 / 0.7, 2 / 0.7, 0, 0], atol=1e-4)
    assert_allclose([solution.params["k"], solution.multipliers["params"]["k"]], [1, 2], rtol=1e-5)
    assert_allclose(solution.costate(np.array([0.29, 0.31]))["x"], [-4 / 0.3, -2 / 0.7], rtol=1e-5)
    assert oc.verify(problem, solution).ok


def test_plain_arrays_and_a_matrix_control():
    target = jnp.arange(4.0).reshape(2, 2)
    problem = oc.Problem(
        lambda t, x, u, p: u,
        initial=jnp.zeros((2, 2)),
        final=target,
        controls=oc.Free(jnp.zeros((2, 2))),
        tf=2,
        running_cost=lambda t, x, u, p: jnp.sum(u**2),
    )
    solution = oc.solve(problem, intervals=2)
    assert_allclose(solution.u(np.array([0.5, 1.5])), np.stack([target / 2] * 2), atol=1e-6)


def test_a_stopping_condition_ends_the_path_at_its_first_zero():
    """Cost falls all the way down, and would fall further if the path dipped through the stop."""
    problem = regulator(
        tf=oc.Until(lambda t, x, p: x["x"], 1.0),
        running_cost=lambda t, x, u, p: 1 + 4 * x["x"] + u["u"] ** 2,
    )
    solution = oc.solve(problem, intervals=12)
    assert_allclose(solution.cost, (5**1.5 - 1) / 3, rtol=1e-5)


def test_a_singular_arc_does_not_ring_or_beat_the_optimum():
    goddard = oc.examples.goddard
    solution = oc.solve(goddard.problem, guess=goddard.guess)
    thrust = solution.u(np.linspace(15, 20.5, 200))["thrust"]
    assert solution.cost <= goddard.cost * (1 + 1e-7)
    assert np.abs(np.diff(thrust)).sum() < 1.5 * abs(thrust[-1] - thrust[0]) + 1


@pytest.mark.slow
def test_a_few_concave_points_do_not_slow_a_fine_mesh():
    """The thrust starts on the wrong side of its circle. One shift for all takes over 130 steps."""
    orbit = oc.examples.orbit_raising
    solution = oc.solve(
        orbit.problem, guess={"radial": (0.3, -0.5), "along": (1, 0.6)}, intervals=128
    )
    assert_allclose(solution.cost, orbit.cost, rtol=1e-5)
    assert solution.iterations < 70


def test_a_warm_start_takes_a_third_of_the_iterations(slide):
    cold = oc.solve(slide)
    warm = oc.solve(slide.replace(params={"g": 9.9}), guess=cold)
    assert warm.iterations <= cold.iterations / 3


def test_verify_rejects_the_solution_of_another_problem(slide):
    solution = oc.solve(slide)
    assert oc.verify(slide, solution).ok
    for changes in (
        {"params": {"g": 9.7}},
        {"final": {"x": 10.01}},
        {"initial": {"v": 0.1}},
        {"tf": 1.9},
    ):
        assert not oc.verify(slide.replace(**changes), solution).ok


def test_simulate_takes_each_form_of_control_and_finds_the_stop():
    assert_allclose(oc.simulate(cart(), {"a": (6, -6)}).cost, 6, rtol=1e-8)
    assert_allclose(oc.simulate(cart(), {"a": jnp.cos}).x(0.5)["v"], np.sin(0.5), rtol=1e-7)
    thrown = cart(initial={"x": 0, "v": 1}, tf=oc.Until(lambda t, x, p: x["x"], 0.3))
    assert_allclose(oc.simulate(thrown, {"a": -2}).tf, 1, rtol=1e-8)
    with pytest.warns(oc.ConvergenceWarning, match="never reached"):
        assert np.isnan(oc.simulate(thrown, {"a": 2}).cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    in_ci(
        [name for name, each in oc.examples.ALL.items() if each.cost is not None],
        *oc.examples.BENCHMARK,
        "sounding_rocket",
        "fed_batch",
    ),
)
def test_every_example_reaches_its_optimum_from_its_guess(name):
    example = oc.examples.ALL[name]
    solution = oc.solve(example.problem, guess=example.guess)
    assert_allclose(solution.cost, example.cost, rtol=example.rtol)
    assert oc.verify(example.problem, solution).ok
