"""Algebraic equations, against the same systems written without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import regulator

import optctl as oc

G, LENGTH, ANGLE = 9.81, 2.0, 1.2


def pendulum(index, **changes):
    """From hanging to rest at an angle, with all four ends given though two would do."""

    def dynamics(t, x, u, p):
        a, b, va, vb, pull = (x[name] for name in ("a", "b", "va", "vb", "pull"))
        residuals = {
            3: a**2 + b**2 - LENGTH**2,
            2: a * va + b * vb,
            1: va**2 + vb**2 - pull * (a**2 + b**2) - G * b,
        }
        rates = {"va": -pull * a - u["u"] * b, "vb": -pull * b + u["u"] * a - G}
        return {"a": va, "b": vb, "pull": residuals[index]} | rates

    end = {"a": LENGTH * np.sin(ANGLE), "va": 0}
    statement = {
        "initial": {"a": 0, "b": -LENGTH, "va": 0, "vb": 0},
        "final": end | ({"b": -LENGTH * np.cos(ANGLE), "vb": 0} if index == 3 else {}),
        "controls": {"u": oc.Free()},
        "algebraic": {"pull": oc.Free()},
        "tf": 1.5,
        "running_cost": lambda t, x, u, p: u["u"] ** 2,
    }
    return oc.Problem(dynamics, **statement | changes)


@pytest.fixture(scope="module")
def by_angle():
    problem = oc.Problem(
        lambda t, x, u, p: {"q": x["w"], "w": u["u"] - G / LENGTH * jnp.sin(x["q"])},
        initial={"q": 0, "w": 0},
        final={"q": ANGLE, "w": 0},
        controls={"u": oc.Free()},
        tf=1.5,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
    )
    return oc.solve(problem, tol=1e-9)


@pytest.mark.parametrize("index", [1, 2, 3])
def test_a_pendulum_of_each_index_swings_as_its_angle_does(index, by_angle):
    solution, t = oc.solve(pendulum(index)), np.linspace(0, 1.5, 20)
    x, exact = solution.x(t), by_angle.x(t)
    assert_allclose(solution.cost, by_angle.cost, rtol=1e-6)
    assert_allclose(x["a"], LENGTH * np.sin(exact["q"]), atol=1e-5)
    assert_allclose(x["pull"], exact["w"] ** 2 + G / LENGTH * np.cos(exact["q"]), atol=1e-3)
    assert list(solution.u(0)) == ["u"]
    assert list(solution.to_pandas())[:7] == ["t", "a", "b", "va", "vb", "pull", "u"]


@pytest.mark.slow
def test_verify_and_simulate_take_index_3(by_angle, tmp_path):
    problem = pendulum(3)
    oc.solve(problem).save(tmp_path / "pendulum.optctl")
    solution = oc.load(tmp_path / "pendulum.optctl")
    assert oc.verify(problem, solution).ok
    run, exact = oc.simulate(problem, {"u": lambda t: by_angle.u(t)["u"]}), by_angle.x(1.0)
    assert_allclose(run.x(1.0)["pull"], exact["w"] ** 2 + G / LENGTH * np.cos(exact["q"]), 1e-6)


def equilibrium(k=1.0):
    """The regulator, with its control passed through a cubic and back, and an array for a root."""
    return oc.Problem(
        lambda t, x, u, p: {
            "x": x["z"][0],
            "z": x["z"] ** 3 + x["z"] - jnp.array([u["u"], x["x"]]),
        },
        initial={"x": 1},
        controls={"u": oc.Free()},
        algebraic={"z": oc.Free(np.zeros(2))},
        tf=1,
        params={"k": k},
        running_cost=lambda t, x, u, p: (p["k"] * x["x"] ** 2 + x["z"][0] ** 2) / 2,
        terminal_cost=lambda t, x, p: 1e-3 * (x["z"][1] ** 3 + x["z"][1] - x["x"]),
    )


def test_an_array_of_nonlinear_equations_that_the_terminal_cost_reads():
    solution = oc.solve(equilibrium())
    assert_allclose(solution.cost, oc.solve(regulator()).cost, rtol=1e-6)
    assert_allclose(solution.costate(0)["x"], np.tanh(1), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_pass_through_an_equation():
    slope = jax.grad(lambda k: oc.solve(equilibrium(k), intervals=16).cost)(1.0)
    assert_allclose(slope, jax.grad(lambda k: k**0.5 * jnp.tanh(k**0.5) / 2)(1.0), rtol=1e-5)
    end = lambda u: oc.simulate(equilibrium(), {"u": u}).x(1.0)["x"]
    assert_allclose([end(2.0), jax.grad(end)(2.0)], [2, 1 / 4], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": -1.9}, r"\['a', 'b'\] are inconsistent: the equation of 'pull' is 0.39"),
        ({"vb": 0.01}, "inconsistent: the rate of the equation of 'pull'"),
    ],
)
def test_inconsistent_starting_values_name_the_equation(changes, message):
    with pytest.raises(oc.ProblemError, match=message):
        pendulum(3).replace(initial=changes)


def test_a_free_starting_value_is_made_consistent():
    problem = pendulum(3).replace(initial={"a": 1.2, "b": oc.Free(-1.0, hi=0)})
    assert_allclose(oc.solve(problem).x(0)["b"], -1.6, rtol=1e-6)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x, u: {"x": x["z"]}, "no residual for the variable 'z'"),
        (lambda x, u: {"x": x["x"], "z": x["x"] - 1}, "'z' fixes no algebraic variable"),
        (lambda x, u: {"x": x["z"], "z": x["x"] - u["u"]}, "Make 'z' a control"),
    ],
)
def test_an_equation_that_fixes_nothing_is_refused(rates, message):
    parts = {"initial": {"x": 1}, "controls": {"u": oc.Free()}, "algebraic": {"z": oc.Free()}}
    with pytest.raises(oc.ProblemError, match=message):
        oc.Problem(lambda t, x, u, p: rates(x, u), tf=1, **parts)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_shrinking_horizon_follows_its_plan():
    controller = oc.RecedingHorizon(equilibrium(), intervals=16, shrink=True)
    plan = controller.start()
    later = controller.step(plan, 0.4, plan.x(0.4))
    assert_allclose(later.x(1.0)["x"], 1 / np.cosh(1), rtol=1e-5)
