import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import stepped, stepped_optimum

import optctl as oc

slow = pytest.mark.slow


def tracking(control, discrete=True):
    """An integrator that follows a forecast, which has an entry for each step of the plan."""
    dynamics = lambda t, x, u, p: {"x": u["u"]}
    step = oc.Discrete(lambda t, x, u, p: {"x": x["x"] + 0.5 * u["u"]}, 0.5)
    return oc.Problem(
        step if discrete else dynamics,
        initial={"x": 0},
        controls={"u": control},
        tf=3,
        params={"goal": oc.Table(np.arange(7) / 2, np.zeros(7), "step")},
        running_cost=lambda t, x, u, p: jnp.cosh(x["x"] - p["goal"](t)) + u["u"] ** 2 / 10,
    )


@pytest.mark.parametrize(
    "discrete", [True, pytest.param(False, marks=[slow, pytest.mark.exhaustive])]
)
def test_new_forecasts_compile_nothing_and_the_rate_counts_from_the_last_control(
    discrete, compilations
):
    controller = oc.RecedingHorizon(tracking(oc.Control(hold=0.5, rate=0.2), discrete))
    plan, applied = controller.start(), []
    for k in range(1, 5):
        compilations.clear()
        goal = oc.Table(k / 2 + np.arange(7) / 2, np.full(7, 3.0 + k), "step")
        plan = controller.step(plan, k / 2, {"x": 0.0}, {"goal": goal})
        assert plan.success
        assert k == 1 or not compilations
        applied.append(plan.u(k / 2)["u"])
    assert_allclose(applied, [0.1, 0.2, 0.3, 0.4], atol=1e-4)
    plan = controller.step(plan, 2.5, {"x": 0.0}, {"goal": goal}, applied={"u": -1.0})
    assert_allclose(plan.u(2.5)["u"], -0.9, atol=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:.*forecast has run out")
def test_numpy_and_xla_make_the_same_plans_and_take_each_others():
    problem, plans = tracking(oc.Control(0.0, -1, 1, hold=0.5, rate=1), False), []
    by_numpy, by_xla = (oc.RecedingHorizon(problem, compile=way) for way in (False, True))
    for order in ((by_numpy, by_xla, by_numpy), (by_xla, by_numpy, by_xla)):
        plan = by_numpy.start()
        for k, controller in enumerate(order, 1):
            plan = controller.step(plan, k / 2, {"x": 2.0 / k})
        plans.append(plan)
    assert jax.tree.structure(plans[0]) == jax.tree.structure(plans[1])
    assert plans[0].success
    assert_allclose(*(plan.u(plan.t)["u"] for plan in plans), atol=1e-6)


def test_a_reading_that_is_no_number_fails_the_tick_and_raises_nothing():
    controller = oc.RecedingHorizon(tracking(oc.Free(0.0, -2, 2)))
    assert not controller.step(controller.start(), 0.5, {"x": jnp.array(jnp.inf)}).success


@slow
def test_real_time_keeps_its_count_and_says_when_that_was_too_few():
    problem = tracking(oc.Free(0.0, -2, 2))
    controller, far = oc.RecedingHorizon(problem, iterations=2), {"x": 2.0}
    plan, statuses = controller.start(), []
    for _ in range(12):
        plan = controller.step(plan, 0.0, far)
        assert plan.iterations <= 2
        statuses.append(int(plan.status))
    assert (statuses[0], statuses[-1]) == (oc.Status.STEP_LIMIT, oc.Status.SUCCESS)
    assert_allclose(plan.cost, oc.solve(problem.replace(initial=far)).cost, rtol=2e-6)


@slow
def test_the_gradient_through_a_closed_loop_is_that_of_the_riccati_gain():
    problem = stepped(1)
    a, b = problem.params["A"], problem.params["B"]

    def loss(control, carry):
        def tick(carry, t):
            memory, u = control(carry[0], t, carry[1])
            return (memory, a @ carry[1] + b @ u), carry[1] @ carry[1]

        return jax.lax.scan(tick, (carry, problem.initial), 0.1 * np.arange(5))[1].sum()

    def by_horizon(model):
        controller = oc.RecedingHorizon(problem.replace(params={"A": model}))
        control = lambda plan, t, x: (plan := controller.step(plan, t, x), plan.u(t))
        return loss(control, controller.start())

    def by_gain(model):
        gain = stepped_optimum(problem.replace(params={"A": model}))[1]
        return loss(lambda memory, t, x: (memory, -gain @ x), None)

    assert_allclose(jax.jit(jax.grad(by_horizon))(0.9 * a), jax.grad(by_gain)(0.9 * a), atol=1e-5)
