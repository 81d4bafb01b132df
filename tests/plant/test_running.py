"""Ticks that meet what a real plant does, and the state at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc

FLOW = lambda t, x, u, p: {"x": u["u"]}
STEP = oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["u"]}, 1)
LIMITS = {
    "bounds": {"bounds": {"x": (None, 5)}},
    "Path": {"constraints": [oc.Path(lambda t, x, u, p: x["x"], hi=5)]},
}


def tank(dynamics, **parts):
    usual = {
        "initial": {"x": 0},
        "tf": 10,
        "controls": {"u": oc.Control(0.0, -2, 2, hold=1)},
        "running_cost": lambda t, x, u, p: (x["x"] - 6) ** 2 + 0.1 * u["u"] ** 2,
    }
    return oc.Problem(dynamics, **usual | parts)


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("dynamics", [STEP, FLOW], ids=["steps", "continuous"])
def test_a_tick_leads_back_from_outside_a_limit(dynamics, limit):
    controller = oc.RecedingHorizon(tank(dynamics, **LIMITS[limit]))
    plan = controller.start()
    for t, x in enumerate([5.001, 6.5], 1):
        plan = controller.step(plan, t, {"x": x})
        assert plan.success, plan.message
        assert_allclose(plan.u(t)["u"], 5 - x, atol=1e-5)
    lost = controller.step(plan, 3, {"x": 9})
    assert lost.status == oc.Status.INFEASIBLE
    assert ("'x'" if limit == "bounds" else "constraints[0]") in lost.message
    assert_allclose(lost.u(3)["u"], -2, atol=1e-2)
    assert controller.step(lost, 4, {"x": 6.9}).success


def test_a_tick_goes_no_further_out_than_it_must():
    controller = oc.RecedingHorizon(
        tank(FLOW, controls={"u": oc.Free()}, **LIMITS["bounds"]), intervals=5
    )
    plan = controller.step(controller.start(), 1, {"x": 5.001})
    assert plan.success
    assert plan.x(np.linspace(1, 3, 50))["x"].max() < 5.002


def test_a_cart_that_cannot_stop_short_of_its_bound_turns_back():
    cart = tank(
        lambda t, x, u, p: {"x": x["v"], "v": u["u"]},
        initial={"x": 0, "v": 0},
        controls={"u": oc.Control(lo=-2, hi=2, hold=0.2)},
        tf=2,
        **LIMITS["bounds"],
    )
    controller = oc.RecedingHorizon(cart)
    plan = controller.start()
    for k, (x, v) in enumerate(
        [(5.001, 0), (5, 0.01), (4.9999, 0.05), *[(5, 0)] * 3, (5.001, 0.1)], 1
    ):
        plan = controller.step(plan, 0.2 * k, {"x": x, "v": v})
        assert plan.success, plan.message
        assert plan.x(0.2 * k + 0.2)["x"] < 5 + 1e-6


@pytest.mark.parametrize("limit", LIMITS)
def test_a_plant_may_rest_exactly_on_its_limit(limit):
    leaky = lambda t, x, u, p: {"x": u["u"] - 0.1 * x["x"]}
    controller = oc.RecedingHorizon(tank(leaky, initial={"x": 1}, **LIMITS[limit]))
    plan = controller.start()
    for t in range(1, 7):
        plan = controller.step(plan, t, {"x": 5})
        assert plan.success, plan.message
        assert_allclose(plan.u(t)["u"], 0.5, atol=1e-4)


def test_a_tick_with_no_answer_gives_the_last_plan():
    leaky = oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["u"] - 0.1 * jnp.sqrt(x["x"])}, 1)
    controller = oc.RecedingHorizon(tank(leaky, initial={"x": 0.5}))
    plan = controller.start()
    lost = controller.step(plan, 1, {"x": -1.0})
    assert not lost.success
    assert "last plan" in lost.message
    times = np.array([1.5, 2.5, 3.5])
    assert_allclose(lost.u(times)["u"], plan.u(times)["u"], rtol=1e-9)
    again = controller.step(lost, 2, plan.x(2.0))
    assert again.success
    assert "last plan" not in again.message


def test_a_tick_pays_for_the_move_from_the_last_control(compilations):
    """With one hold, it minimises 2 (u - 1)**2 + 6 (u - last)**2."""
    problem = tank(
        FLOW,
        tf=2,
        controls={"u": oc.Control(hold=2, move_cost=6, before=0)},
        params={"wanted": 1.0},
        running_cost=lambda t, x, u, p: (u["u"] - p["wanted"]) ** 2,
    )
    controller = oc.RecedingHorizon(problem, compile=False)
    plan = controller.step(controller.start(), 1, {"x": 0}, {"wanted": 1.0})
    compilations.clear()
    plan = controller.step(plan, 2, {"x": 0})
    assert not compilations
    assert_allclose(plan.u(2)["u"], 1 - 0.75**3, rtol=1e-6)
    assert_allclose(controller.step(plan, 3, {"x": 0}, applied={"u": 5}).u(3)["u"], 4, rtol=1e-6)


@pytest.mark.parametrize("dynamics", [STEP, FLOW], ids=["steps", "continuous"])
@pytest.mark.slow
def test_a_forecast_that_has_run_out_is_reported(dynamics):
    forecast = lambda start: oc.Table({"hour": start + np.arange(13.0)}, np.arange(13.0), "linear")
    gain = oc.Table([0.0, 0.1], [1, 1], "linear")
    cost = lambda t, x, u, p: (x["x"] - p["demand"](t)) ** 2 + gain(x["x"]) * u["u"] ** 2
    problem = tank(dynamics, params={"demand": forecast(0)}, running_cost=cost)
    controller = oc.RecedingHorizon(problem)
    plan = controller.step(controller.start(), 2, {"x": 1})
    assert "forecast" not in plan.message
    with pytest.warns(UserWarning, match="forecast has run out.*hour"):
        plan = controller.step(plan, 4, {"x": 1})
    assert "the data from 0 to 12" in plan.message
    assert "forecast" not in controller.step(plan, 5, {"x": 1}, {"demand": forecast(5)}).message


def drained(price=2.0, **parts):
    return oc.Problem(
        lambda t, x, u, p: {"level": 1e-6 * (u["flow"] - jnp.sqrt(x["level"]))},
        initial={"level": 1},
        tf=5,
        controls={"flow": oc.Free(1.0, 0, 5)},
        running_cost=lambda t, x, u, p: (x["level"] - 4) ** 2 + price * u["flow"] ** 2,
        **parts,
    )


def test_the_best_rest_keeps_its_limits_and_has_derivatives():
    """At rest the level is the square of the flow, so the best is 4 less half the price."""
    rest = oc.steady_state(drained())
    assert_allclose([rest.x["level"], rest.u["flow"] ** 2, rest.cost], [3, 3, 7], rtol=1e-5)
    assert_allclose(oc.steady_state(drained(bounds={"level": (0, 2)})).x["level"], 2, rtol=1e-5)
    soft = oc.Path(lambda t, x, u, p: x["level"], hi=2, price=1)
    assert_allclose(oc.steady_state(drained(constraints=[soft])).x["level"], 2.5, rtol=1e-5)
    level = lambda price: oc.steady_state(drained(price)).x["level"]
    assert_allclose(jax.grad(level)(2.0), -0.5, rtol=1e-4)


def test_a_rest_in_steps_with_arrays_and_a_free_parameter():
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: 0.5 * x + p["feed"] * jnp.array([1, 2]), 0.1),
        initial=np.zeros(2),
        tf=1,
        params={"feed": oc.Free(0.0)},
        running_cost=lambda t, x, u, p: (x[1] - 2) ** 2,
    )
    rest = oc.steady_state(problem)
    assert_allclose([*rest.x, rest.params["feed"]], [1, 2, 0.5], rtol=1e-4)


def test_no_rest_names_the_users_limit():
    limits = [
        oc.Terminal(lambda t, x, p: x["level"], hi=9),
        oc.Path(lambda t, x, u, p: x["level"], lo=30),
    ]
    with pytest.warns(oc.ConvergenceWarning, match=r"the motion of 'level'") as caught:
        assert not oc.steady_state(drained(constraints=limits)).success
    assert "constraints[1]" in str(caught[0].message)
