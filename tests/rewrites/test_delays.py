"""Delays, against the method of steps and against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import optctl as oc

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group(__name__)]

EFFORT = {"controls": {"u": oc.Free()}, "running_cost": lambda t, x, u, p: u["u"] ** 2}


def response(s, a=0.0, b=-1.0, by=1.0):
    """Of x' = a x + b x(t - by) to a unit impulse, by the method of steps."""
    terms = range(int(s / by) + 1) if s >= 0 else ()
    return sum(
        (b * (s - k * by)) ** k * np.exp(a * (s - k * by)) / math.factorial(k) for k in terms
    )


def late_feedback(**changes):
    parts = {"initial": {"x": 1}, "final": {"x": 0}, "tf": 2.5} | EFFORT
    parts["delays"] = {"old": oc.Delay("x", 1, before=1)}
    return oc.Problem(lambda t, x, u, p: {"x": u["u"] - x["old"]}, **parts | changes)


def integral(fn, end, step):
    return scipy.integrate.quad(fn, 0, end, points=np.arange(step, end, step), limit=200)[0]


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_delays_agree_with_the_method_of_steps(seed):
    """The least effort to zero is the free end squared, over the Gramian."""
    random = np.random.default_rng(seed)
    (a, b, past), step = random.normal(size=3), random.uniform(0.3, 0.6)
    by, late, end = (
        step * random.integers(1, 3),
        step * random.integers(0, 3),
        random.uniform(1.5, 2.5),
    )
    problem = oc.Problem(
        lambda t, x, u, p: {"x": p["a"] * x["x"] + p["b"] * x["old"] + u["sent"]},
        initial={"x": 1},
        final={"x": 0},
        params={"a": a, "b": b},
        delays={"old": oc.Delay("x", by, past), "sent": oc.Delay("u", late, 0)},
        t0=5,
        tf=5 + end,
        **EFFORT,
    )
    impulse = lambda s: response(s, a, b, by)
    free = (
        impulse(end)
        + b * past * scipy.integrate.quad(impulse, end - by, end, points=[end // by * by])[0]
    )
    solution = oc.solve(problem)
    gramian = integral(lambda s: impulse(s) ** 2, end - late, step)
    assert_allclose(solution.cost, free**2 / gramian, rtol=1e-5)
    assert_allclose(solution.costate(5.1)["x"], 2 * free / gramian * impulse(end - 0.1), rtol=1e-4)
    assert_allclose(solution.multipliers["final"]["x"], -2 * free / gramian, rtol=1e-4)
    assert solution.tf == 5 + end and np.all(np.diff(solution.t) > 0)


def test_verify_and_simulate_integrate_the_delay_themselves(tmp_path):
    problem = late_feedback()
    solution = oc.solve(problem, guess={"u": (1, 0)})
    assert oc.verify(problem, solution).ok
    assert not oc.verify(problem.replace(delays={"old": oc.Delay("x", 0.99, 1)}), solution).ok
    assert_allclose(oc.simulate(problem, {"u": 0.0}).x(2.5)["x"], response(3.5), rtol=1e-7)
    solution.save(tmp_path / "late.optctl")
    assert oc.solve(problem, guess=oc.load(tmp_path / "late.optctl")).cost == pytest.approx(
        solution.cost
    )


def test_limits_at_times_and_at_the_end_read_the_right_step():
    """Straight lines through x(0.7) = 1 and x(1.5) = 3, and then as far as the integral asks."""
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": 0},
        tf=2.5,
        delays={"old": oc.Delay("x", 1, before=lambda t: t)},
        constraints=[
            oc.At([0.4, 1.7], lambda t, x, p: x["old"], lo=[-0.6001, 1]),
            oc.Terminal(lambda t, x, p: x["old"], 3, 3),
            oc.Integral(lambda t, x, u, p: u["u"], lo=5),
            oc.Path(lambda t, x, u, p: x["x"] - x["old"], hi=9),
        ],
        **EFFORT,
    )
    problem = problem.replace(
        constraints=[
            oc.At([0.4, 1.7], problem.constraints[0].fn, hi=[0, 1]),
            *problem.constraints[1:],
        ]
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, 1 / 0.7 + 4 / 0.8 + 4, rtol=1e-5)
    assert_allclose(solution.multipliers["constraints"][0], [0, 2 / 0.7 - 5], atol=1e-4)
    assert_allclose(solution.multipliers["constraints"][2], 4, rtol=1e-4)
    assert_allclose(solution.hamiltonian(2.0), 4 - 4 * 2, rtol=1e-4)


def test_a_held_control_keeps_its_rate_and_its_prices_through_a_dead_time():
    """The dead time is no multiple of the hold. Each hold then adds a known share to the end."""
    valve = oc.Control(0.0, -2, 2, hold=0.3, rate=3, move_cost=0.1, before=0)
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["arrives"]},
        initial={"x": 0},
        controls={"valve": valve},
        delays={"arrives": oc.Delay("valve", 0.5, 0)},
        tf=1.5,
        terminal_cost=lambda t, x, p: 10 * (x["x"] - 2) ** 2,
    )
    spans = np.array([0.3, 0.3, 0.3, 0.1, 0])
    best = scipy.optimize.minimize(
        lambda u: 10 * (spans @ u - 2) ** 2 + 0.1 * np.sum(np.diff(u, prepend=0) ** 2),
        np.zeros(5),
        bounds=[(-2, 2)] * 5,
        constraints=scipy.optimize.LinearConstraint(np.eye(5) - np.eye(5, k=-1), -0.9, 0.9),
        tol=1e-12,
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, best.fun, rtol=1e-5)
    assert_allclose(solution.u(0.3 * np.arange(4) + 0.1)["valve"], best.x[:4], atol=1e-4)
    assert oc.verify(problem, solution).ok


def test_a_fit_with_a_delay_has_the_covariance_of_the_closed_form():
    times = np.array([0.4, 1.0, 1.3, 2.2, 2.5])
    curve = lambda b: np.array([response(t + 1, 0, b[0]) for t in times])
    data = curve([-0.8]) + 0.01 * np.cos(9 * times)
    problem = oc.Problem(
        lambda t, x, u, p: {"x": p["b"] * x["old"]},
        initial={"x": 1},
        params={"b": oc.Free(-0.1)},
        delays={"old": oc.Delay("x", 1, 1)},
        tf=2.5,
        samples=oc.Samples(times, {"x": data}, std=0.01),
    )
    best, fit = (
        scipy.optimize.least_squares(lambda b: (curve(b) - data) / 0.01, -1),
        oc.solve(problem),
    )
    assert_allclose([fit.cost, fit.params["b"]], [2 * best.cost, *best.x], rtol=1e-5)
    assert_allclose(oc.covariance(problem, fit).std["b"], 1 / np.linalg.norm(best.jac), rtol=1e-3)


def test_a_derivative_reaches_the_past():
    """The cost is (1 - past r)^2 / g for some r, and is known at a past of 1."""
    cost = lambda past: oc.solve(late_feedback(delays={"old": oc.Delay("x", 1, past)})).cost
    slope = 2 * response(3.5) * (response(3.5) - response(2.5))
    assert_allclose(
        jax.grad(cost)(1.0), slope / integral(lambda s: response(s) ** 2, 2.5, 1), rtol=1e-4
    )


@pytest.mark.exhaustive
def test_it_is_compiled_and_a_traced_horizon_must_be_the_stated_one():
    problem = late_feedback()
    solve = jax.jit(lambda tf: oc.solve(problem.replace(tf=tf), intervals=24))
    assert_allclose(solve(2.5).cost, oc.solve(problem).cost, rtol=1e-5)
    assert_allclose(solve(2.5).u(2.5)["u"], oc.solve(problem).u(2.5)["u"], rtol=1e-3)
    assert solve(2.7).status == oc.Status.INVALID


def pipe(dynamics, control, **changes):
    parts = {"initial": {"x": 0}, "controls": {"valve": control}, "tf": 12}
    parts["delays"] = {"arrives": oc.Delay("valve", 3, before=0)}
    parts["running_cost"] = lambda t, x, u, p: (x["x"] - 2) ** 2 + 1e-4 * u["valve"] ** 2
    return oc.Problem(dynamics, **parts | changes)


STEPPED = pipe(
    oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["arrives"]}, 1), oc.Free(lo=-1, hi=1)
)
FLOWING = pipe(lambda t, x, u, p: {"x": u["arrives"]}, oc.Control(lo=-1, hi=1, hold=1))


def test_discrete_delays_of_a_state_and_a_control_agree_with_the_recursion():
    delays = {"old": oc.Delay("x", 1.0, lambda t: 1 + t), "sent": oc.Delay("u", 1.5, 0.2)}
    step = lambda t, x, u, p: {"x": 0.9 * x["x"] - 0.3 * x["old"] + u["sent"]}
    cost = lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2
    problem = oc.Problem(
        oc.Discrete(step, 0.5),
        initial={"x": 1},
        tf=4,
        delays=delays,
        **EFFORT | {"running_cost": cost},
    )

    def residuals(u):
        x, sent = [0, 0.5, 1], [0.2] * 3 + list(u)
        for k in range(7):
            x.append(0.9 * x[-1] - 0.3 * x[-3] + sent[k])
        return np.r_[x[2:], u]

    solution, best = oc.solve(problem), scipy.optimize.least_squares(residuals, np.zeros(8))
    assert_allclose([solution.cost, oc.simulate(problem, solution).cost], 2 * best.cost, rtol=1e-6)
    assert list(solution.x(1.0)) == ["x"] and oc.verify(problem, solution).ok


@pytest.mark.parametrize("problem", [STEPPED, FLOWING])
def test_a_controller_remembers_what_it_has_sent(problem):
    controller, sent, levels = oc.RecedingHorizon(problem), [0.0] * 3, [0.0]
    plan = controller.start()
    for t in range(8):
        plan = controller.step(plan, t, {"x": levels[-1]}) if t else plan
        assert plan.success
        sent.append(float(plan.u(t)["valve"]))
        levels.append(levels[-1] + sent[t])
    assert_allclose(levels, [0, 0, 0, 0, 1, 2, 2, 2, 2], atol=0.01)


def test_a_controller_takes_what_was_really_applied():
    controller = oc.RecedingHorizon(STEPPED)
    plan = controller.step(controller.start(), 1, {"x": 0}, applied={"valve": -0.5})
    assert_allclose(plan.x(np.arange(3.0, 6))["x"], [0, -0.5, 0.5], atol=1e-4)


@pytest.mark.parametrize(("problem", "gap"), [(STEPPED, 1.0), (FLOWING, 0.8)])
def test_an_estimator_carries_its_own_past(problem, gap):
    """Only the start is unsure, so each reading less what has arrived is one of that."""
    estimator = oc.Estimator(problem, std={"x": 0.1}, prior={"x": 1}, window=3)
    random, belief, starts = np.random.default_rng(0), estimator.start(), []
    sent = random.uniform(-1, 1, 8)
    for k in range(8):
        arrived = sent @ np.clip(k * gap - 3 - gap * np.arange(8), 0, gap)
        starts.append(0.4 + 0.1 * random.normal())
        belief = estimator.step(
            belief, k * gap, {"x": arrived + starts[-1]}, {"valve": sent[k - 1]}
        )
    assert belief.success and list(belief.x) == ["x"] and belief.covariance.shape == (1, 1)
    assert_allclose(
        [belief.x["x"], belief.std["x"]], [arrived + sum(starts) / 8.01, 801**-0.5], rtol=1e-4
    )


def test_members_with_different_dead_times_share_a_control():
    members = {
        str(by): STEPPED.replace(delays={"arrives": oc.Delay("valve", by, 0)}) for by in (1, 3)
    }
    plan = oc.solve(oc.Ensemble(members, share=["valve"]))
    assert_allclose([plan["1"].cost, plan["3"].cost], [9, 17], atol=1e-3)


@pytest.mark.parametrize(
    ("problem", "delay", "text"),
    [
        (FLOWING, ("valve", -1, 0), "least delay is 0"),
        (STEPPED, ("valve", 1.5, 0), "no whole number of steps of 1"),
        (STEPPED, ("valve", 1000, 0), "the limit is 400"),
        (FLOWING, ("valve", 0.001, 0), "too short for a horizon of 12: the least is 0.03"),
        (FLOWING, ("valv", 1, 0), "Did you mean 'valve'"),
        (FLOWING, ("valve", 1, [0, 1]), "before of delays.'arrives'. has shape"),
    ],
)
def test_a_delay_that_cannot_be_taken_is_refused_at_once(problem, delay, text):
    with pytest.raises(oc.ProblemError, match=text):
        problem.replace(delays={"arrives": oc.Delay(*delay)})


def test_delays_need_a_common_step_a_fixed_horizon_and_the_default_method():
    with pytest.raises(oc.ProblemError, match="multiples of one step"):
        late_feedback().replace(delays={"older": oc.Delay("x", jnp.sqrt(2.0), 0)})
    with pytest.raises(oc.ProblemError, match="fixed horizon"):
        late_feedback(tf=oc.Free(2.0))
    with pytest.raises(oc.ProblemError, match="Shooting cannot take delays"):
        oc.solve(late_feedback(), oc.Shooting())
