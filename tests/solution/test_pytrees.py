"""States and controls as pytrees. A cart that is moved by 1 in a time of 1 costs 12."""

import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc


class Body(NamedTuple):
    place: float
    speed: float


class Push(eqx.Module):
    force: float


def motion(t, x, u, p):
    return Body(x.speed, u.force)


def effort(t, x, u, p):
    return u.force**2


def body(dynamics=motion, **changes):
    parts = {"initial": Body(0, 0), "final": Body(1, 0), "controls": Push(oc.Free()), "tf": 1}
    return oc.Problem(dynamics, **parts | {"running_cost": effort} | changes)


def nested(t, x, u, p):
    return {"cart": Body(x["cart"].speed, u["motor"]["force"])}


def cart(dynamics=nested, **changes):
    parts = {"initial": {"cart": Body(0, 0)}, "final": {"cart": {"place": 1, "speed": 0}}, "tf": 1}
    parts |= {"running_cost": lambda t, x, u, p: u["motor"]["force"] ** 2}
    return oc.Problem(dynamics, **parts | {"controls": {"motor": {"force": oc.Free()}}} | changes)


def test_they_come_back_in_their_form(tmp_path):
    problem = pickle.loads(pickle.dumps(body(bounds=Body(None, (None, 9)))))
    solution = oc.solve(problem, guess={"place": (0, 1)}, scales=Body(1, 1), intervals=4)
    found = solution.x(0.5).speed, solution.u(0).force, solution.costate(0).place
    assert_allclose(found, [1.5, 6, -24], rtol=1e-5)
    assert_allclose(solution.multipliers["final"].place, 24, rtol=1e-5)
    assert solution.multipliers["bounds"].place is None
    assert problem.dynamics(0.0, Body(0.0, 2.0), Push(3.0), {}) == Body(2, 3)
    solution.save(tmp_path / "body")
    loaded = oc.load(tmp_path / "body")
    assert loaded.x(0.5)["speed"] == solution.x(0.5).speed
    assert oc.solve(problem, guess=loaded, intervals=4).iterations <= 2


def test_a_branch_is_replaced_in_part_and_batched():
    problem = cart().replace(final={"cart": {"speed": None}})
    solution = oc.solve(problem, intervals=4)
    assert_allclose([solution.cost, solution.x(1)["cart"].speed], [3, 1.5], rtol=1e-5)
    assert [panel.get_ylabel() for panel in solution.plot(names=["cart"])] == ["cart"]
    batch = oc.solve_batch(problem, initial={"cart": {"place": np.array([0, -1])}}, intervals=4)
    assert_allclose(batch.cost, [3, 12], rtol=1e-5)


def test_a_tuple_of_unlike_arrays_is_a_pytree():
    problem = oc.Problem(
        lambda t, x, u, p: (jnp.stack([x[1], u[1]]), u[0]),
        initial=(jnp.zeros(2), 0),
        final=(jnp.ones(2), 0),
        controls=(oc.Free(), oc.Free()),
        tf=1,
        running_cost=lambda t, x, u, p: u[0] ** 2 + u[1] ** 2,
    )
    solution = oc.solve(problem, intervals=4)
    assert_allclose([solution.cost, solution.x(0.5)[1], solution.u(0.5)[1]], [13, 1.5, 1], 1e-5)


def test_functions_that_need_an_array_get_a_named_tuple_as_one():
    problem = body(lambda t, x, u, p: np.eye(2, k=1) @ x + jnp.array([0, u.force]))
    assert_allclose(oc.solve(problem, intervals=4).x(0.5), [0.5, 1.5], rtol=1e-5)


@pytest.mark.parametrize(
    "state, complaint",
    [
        (lambda: cart(final={"cart": {"plaec": 1}}), "Did you mean 'cart.place'"),
        (lambda: body(lambda t, x, u, p: jnp.array([x.speed, u.force])), "a pytree of"),
        (lambda: body(algebraic={"z": oc.Free()}), "dicts by name"),
        (lambda: cart(initial={"a": {"b": 0}, "a.b": 1}), "go by the name 'a.b'"),
    ],
)
def test_bad_input_is_named(state, complaint):
    with pytest.raises(oc.ProblemError, match=complaint):
        state()


@pytest.mark.slow
def test_analysis_and_derivatives():
    problem = body()
    solution = oc.solve(problem)
    assert oc.verify(problem, solution).ok
    assert_allclose(oc.simulate(problem, solution).x(0.5).speed, 1.5, rtol=1e-5)
    assert_allclose(oc.simulate(problem, Push(2.0)).x(1).place, 1, rtol=1e-5)
    law = oc.feedback(problem, solution)
    assert_allclose(law(0.0, Body(0.1, 0)).force, 5.4, rtol=1e-4)
    slopes = jax.grad(lambda end: oc.solve(problem.replace(final=end)).cost)(Body(1.0, 0.0))
    assert_allclose(slopes, Body(24, -12), rtol=1e-4)


def test_phases_and_ensembles():
    parts = {"controls": Push(oc.Free()), "running_cost": effort}
    phases = {
        "out": oc.Phase(motion, initial=Body(0, 0), tf=0.5, **parts),
        "on": oc.Phase(
            motion, jump=lambda t, x, p: Body(x.place - 1, x.speed), final=Body(0, 0), tf=1, **parts
        ),
    }
    slow_enough = oc.Ends(lambda t0, x0, tf, xf, p: xf["out"].speed, hi=9)
    solution = oc.solve(oc.MultiPhase(phases, constraints=[slow_enough]), intervals=4)
    assert_allclose(solution.x(np.array([0.25, 0.75])).speed, 1.125, rtol=1e-5)
    members = {"near": body(), "far": body(initial=Body(1, 0), final=Body(2, 0))}
    for worst in (False, True):
        plan = oc.solve(oc.Ensemble(members, share=["force"], worst=worst), intervals=4)
        assert_allclose([plan.u(0).force, plan["far"].x(0.5).place], [6, 1.5], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_loop_with_an_estimator():
    step = lambda t, x, u, p: Body(x.place + x.speed, x.speed + u.force)
    miss = lambda t, x, u, p: (x.place - 1) ** 2 + u.force**2
    problem = body(oc.Discrete(step, 1), final=None, tf=8, running_cost=miss)
    controller, x, u = oc.RecedingHorizon(problem), Body(0.0, 0.0), None
    estimator = oc.Estimator(problem, std={"y": 1e-3}, fn=lambda t, x, p: {"y": x.place})
    plan, belief = controller.start(), estimator.start()
    for t in range(14):
        belief = estimator.step(belief, t, {"y": x.place}, u)
        plan = controller.step(plan, t, belief.x)
        assert belief.success
        x = step(t, x, u := plan.u(t), {})
    assert_allclose([x, oc.steady_state(problem).x], [Body(1, 0)] * 2, atol=1e-3)


@pytest.mark.slow
def test_levels_delays_samples_and_noise():
    on_off = body(controls=Push(oc.Levels([-4, 0, 4], hold=0.25)))
    assert_allclose(oc.solve(on_off).u(np.array([0.1, 0.9])).force, [4, -4])
    late = lambda t, x, u, p: {"cart": Body(x["cart"].speed, u["late"])}
    delayed = cart(late, tf=1.5, delays={"late": oc.Delay("motor.force", 0.5, 0.0)})
    assert_allclose(oc.solve(delayed).x(1.0)["cart"].speed, 1.5, rtol=1e-4)
    falls = oc.Problem(
        lambda t, x, u, p: Body(x.speed, p["g"]),
        initial=Body(0, 0),
        params={"g": oc.Free()},
        tf=2,
        samples=oc.Samples([1, 2], Body([1, 4], [2, 4])),
    )
    assert_allclose(oc.solve(falls).params["g"], 2, rtol=1e-5)
    noisy = body(
        lambda t, x, u, p: Body(x.speed, u.force + p["gust"] - 0 * p["off"].place),
        params={"gust": oc.WhiteNoise(1.0), "off": oc.Deviation()},
    )
    solution = oc.solve(noisy)
    assert_allclose([solution.std(1).speed, solution.u(0).force], [1, 6], rtol=1e-4)
