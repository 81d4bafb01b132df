"""Jumps in time, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import optctl as oc

DECAY, DAY = 0.1, 24.0
PULSES = {
    "two comparisons": lambda t, a, b: jnp.where((t >= a) & (t < b), 1.0, 0.0),
    "abs": lambda t, a, b: 1.0 * (jnp.abs(t - (a + b) / 2) < (b - a) / 2),
    "a parabola": lambda t, a, b: 1.0 * ((t - a) * (t - b) < 0),
    "a bell": lambda t, a, b: 1.0 * (jnp.exp(-(((2 * t - a - b) / (b - a)) ** 2)) > np.exp(-1)),
    "heaviside": lambda t, a, b: jnp.heaviside(t - a, 1) - jnp.heaviside(t - b, 1),
    "sign": lambda t, a, b: (jnp.sign(t - a) - jnp.sign(t - b)) / 2,
    "a remainder": lambda t, a, b: 1.0 * ((t - a) % 100 < b - a),
    "searchsorted": lambda t, a, b: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.stack([a, b]), t)],
    "cond": lambda t, a, b: jax.lax.cond(t < a, lambda: 0.0, lambda: 1.0 * (t < b)),
    "scan": lambda t, a, b: jax.lax.scan(
        lambda on, edge: (jnp.where(t > edge, 1 - on, on), None), 0.0, jnp.stack([a, b])
    )[0],
    "argmin": lambda t, a, b: jnp.array([0.0, 1, 0])[
        jnp.argmin((t - jnp.stack([1.5 * a - b / 2, (a + b) / 2, 1.5 * b - a / 2])) ** 2)
    ],
}


def dosed(pulse, **changes):
    return oc.Problem(
        lambda t, x, u, p: {
            "drug": u["drip"]
            - DECAY * x["drug"]
            + p["dose"] / (p["b"] - p["a"]) * pulse(t, p["a"], p["b"])
        },
        initial={"drug": 0},
        final={"drug": 45},
        controls={"drip": oc.Free(1.0)},
        tf=DAY,
        params={"a": 13.6, "b": 13.62, "dose": 30.0},
        running_cost=lambda t, x, u, p: u["drip"] ** 2,
        **changes,
    )


def left_of(a, b, dose=30.0):
    return dose / (b - a) * np.exp(-DECAY * (DAY - a)) * np.expm1(DECAY * (b - a)) / DECAY


def least_drip(a, b):
    return (45 - left_of(a, b)) ** 2 * 2 * DECAY / (1 - np.exp(-2 * DECAY * DAY))


@pytest.mark.parametrize("way", PULSES)
def test_a_pulse_of_any_width_anywhere_is_found_however_it_is_written(way):
    problem, random = dosed(PULSES[way]), np.random.default_rng(len(way))
    for _ in range(4):
        a = random.uniform(0.1, 20)
        b = a + 10 ** random.uniform(-6, 0.5)
        solution = oc.solve(problem.replace(params={"a": a, "b": b}))
        assert solution.cost == pytest.approx(least_drip(a, b), rel=1e-6)


def test_a_pulse_that_the_trace_hides_is_declared():
    hidden = jax.custom_jvp(PULSES["two comparisons"])
    hidden.defjvp(lambda args, _: (hidden(*args), 0.0 * args[0]))
    solution = oc.solve(dosed(hidden, breaks=[13.62, 13.6]))
    assert solution.cost == pytest.approx(least_drip(13.6, 13.62), rel=1e-6)
    with pytest.raises(oc.ProblemError, match="breaks"):
        dosed(hidden, breaks=[1.0, np.nan])


def test_simulate_and_verify_stop_at_the_breaks():
    problem = dosed(PULSES["abs"])
    left = lambda a: oc.simulate(problem.replace(params={"a": a}), {"drip": 0.0}).x(DAY)["drug"]
    assert left(13.6) == pytest.approx(left_of(13.6, 13.62), rel=1e-7)
    assert oc.verify(problem, oc.solve(problem)).ok
    assert not oc.verify(problem, oc.solve(dosed(lambda t, a, b: 0.0))).ok


@pytest.mark.slow
def test_simulate_follows_a_moving_pulse_and_one_in_a_control():
    problem = dosed(PULSES["sign"])
    left = lambda a: oc.simulate(problem.replace(params={"a": a}), {"drip": 0.0}).x(DAY)["drug"]
    slope = (left_of(13.601, 13.62) - left_of(13.599, 13.62)) / 0.002
    assert jax.grad(left)(13.6) == pytest.approx(slope, rel=1e-4)
    drip = lambda t: 3e4 * PULSES["a parabola"](t, 5.0, 5.001)
    flown = oc.simulate(dosed(lambda t, a, b: 0.0), {"drip": drip})
    assert flown.x(DAY)["drug"] == pytest.approx(left_of(5.0, 5.001), rel=1e-7)


def job(price, **changes):
    parts = {
        "tf": 10,
        "params": {"step": 4.3},
        "running_cost": lambda t, x, u, p: price(t, p) * u["pace"] ** 2,
    }
    return oc.Problem(
        lambda t, x, u, p: {"done": u["pace"]},
        initial={"done": 0},
        final={"done": 20},
        controls={"pace": oc.Free(1.0)},
        **parts | changes,
    )


STEPPED = job(lambda t, p: jnp.where(t < p["step"], 1.0, 3.0))


def least_effort(step):
    return 400 / (step + (10 - step) / 3)


@pytest.mark.parametrize(
    "cheap",
    [
        lambda t: t % 0.7 < 0.175,
        lambda t: jnp.floor(t / 0.175) % 4 == 0,
        lambda t: jnp.sin(2 * np.pi * (t + 0.0875) / 0.7) > np.sqrt(0.5),
        lambda t: oc.Table(0.175 * np.arange(60), np.arange(60) % 4 == 0, "step")(t) > 0,
    ],
)
def test_a_periodic_tariff(cheap):
    solution = oc.solve(job(lambda t, p: jnp.where(cheap(t), 1.0, 3.0)))
    assert solution.cost == pytest.approx(least_effort(15 * 0.175), rel=1e-7)


def charged(charge, guess):
    cost = lambda t, x, u, p: u["pace"] ** 2 + charge(t)
    return job(None, tf=oc.Free(guess, 1, 60), running_cost=cost)


@pytest.mark.parametrize("guess", [2.0, 10.0, 37.0])
@pytest.mark.parametrize(
    ("charge", "tf", "cost"),
    [
        (lambda t: jnp.where(t < 10, 1.0, 6.0), 10, 50),
        (lambda t: jnp.where(t < 10, 1.0, 2.0), 200**0.5, 2 * 800**0.5 - 10),
        (lambda t: 0.1 * jnp.floor(t), 16, 25 + 12),
    ],
)
def test_a_free_end_crosses_steps_or_rests_on_one(charge, tf, cost, guess):
    solution = oc.solve(charged(charge, guess))
    assert solution.tf == pytest.approx(tf, rel=1e-5)
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    assert solution.u(solution.tf)["pace"] == pytest.approx(20 / tf, rel=1e-4)


def test_a_fine_for_lateness_keeps_the_end_just_before_it():
    fined = charged(lambda t: 1.0, 8.0).replace(terminal_cost=lambda t, x, p: 9.0 * (t > 12))
    solution = oc.solve(fined)
    assert solution.cost == pytest.approx(400 / 12 + 12, rel=1e-6) and solution.tf <= 12


@pytest.mark.parametrize(
    ("delay", "guess", "true"), [(lambda q: q, 7.0, 3.1), (lambda q: 10 / q, 9.0, 10 / 3.1)]
)
def test_a_dead_time_is_fitted_to_samples(delay, guess, true):
    times = np.arange(0.25, 20, 0.25)
    problem = oc.Problem(
        lambda t, x, u, p: {"y": (p["gain"] * (t > delay(p["q"])) - x["y"]) / 4},
        initial={"y": 0},
        tf=20,
        params={"q": oc.Free(guess, 1, 10), "gain": oc.Free(1.0)},
        samples=oc.Samples(times, {"y": 2 * (1 - np.exp(-np.maximum(times - 3.1, 0) / 4))}),
    )
    solution = oc.solve(problem)
    fitted = solution.params
    assert np.isfinite(oc.covariance(problem, solution).std["q"])
    assert (fitted["q"], fitted["gain"]) == pytest.approx((true, 2), rel=1e-4)


def test_the_time_of_a_dose_is_chosen():
    problem = dosed(lambda t, a, b: 0.0).replace(
        dynamics=lambda t, x, u, p: {
            "drug": u["drip"] - DECAY * x["drug"] + 3e3 * ((t > p["a"]) & (t < p["a"] + 0.02))
        },
        params={"a": oc.Free(5.0)},
    )
    solution = oc.solve(problem)
    best = scipy.optimize.brentq(lambda a: left_of(a, a + 0.02, 60.0) - 45, 1, 23)
    assert solution.params["a"] == pytest.approx(best, rel=1e-5)


def test_a_joint_between_phases_crosses_a_step():
    cost = lambda t, x, u, p: jnp.where(t < 4.3, 1.0, 3.0) * u["pace"] ** 2
    common = {"controls": {"pace": oc.Free(1.0)}, "running_cost": cost}
    rate = lambda t, x, u, p: {"done": u["pace"]}
    first = oc.Phase(rate, initial={"done": 0}, final={"done": 18}, tf=oc.Free(2.0), **common)
    solution = oc.solve(
        oc.MultiPhase({"a": first, "b": oc.Phase(rate, final={"done": 20}, tf=10, **common)})
    )
    assert solution.cost == pytest.approx(least_effort(4.3), rel=1e-6)
    assert solution["a"].tf == pytest.approx(10 - 2 * 3 * 6.2 / 20, rel=1e-4)


def test_a_constraint_at_a_break_sees_the_model_as_written():
    goal = oc.At(5.0, lambda t, x, p: x["done"] - jnp.where(t < 5, 0.0, 12.0), 0, 0)
    problem = job(lambda t, p: jnp.where(t < 5, 1.0, 3.0), constraints=[goal])
    assert oc.solve(problem).cost == pytest.approx((12**2 + 3 * 8**2) / 5, rel=1e-7)


def test_a_limit_that_steps_holds_from_its_first_moment():
    floor = oc.Path(lambda t, x, u, p: x["done"] - jnp.where(t < 3, 0.0, 12.0), lo=0)
    problem = job(lambda t, p: 1.0, constraints=[floor])
    assert oc.solve(problem).cost == pytest.approx(12**2 / 3 + 8**2 / 7, rel=2e-6)


def test_too_few_intervals_for_the_breaks_is_a_failure():
    with pytest.warns(oc.ConvergenceWarning, match="Raise intervals"):
        solution = oc.solve(job(lambda t, p: 1 + jnp.floor(t)), intervals=6)
    assert solution.status == oc.Status.UNPLANNED_BREAKS


def test_a_battery_agrees_with_a_linear_program():
    hours, prices = 96, np.random.default_rng(0).uniform(20, 90, 96)
    problem = oc.Problem(
        lambda t, x, u, p: {"stored": 0.9 * u["buy"] - u["sell"]},
        initial={"stored": 0},
        controls={"buy": oc.Free(0.1, 0, 1), "sell": oc.Free(0.1, 0, 1)},
        bounds={"stored": (0, 3)},
        tf=hours,
        running_cost=lambda t, x, u, p: jnp.asarray(prices)[t.astype(int)] * (u["buy"] - u["sell"]),
    )
    one = scipy.sparse.identity(hours)
    plan = scipy.optimize.linprog(
        np.concatenate([prices, -prices, np.zeros(hours)]),
        A_eq=scipy.sparse.hstack([-0.9 * one, one, one - scipy.sparse.eye(hours, k=-1)]),
        b_eq=np.zeros(hours),
        bounds=[(0, 1)] * (2 * hours) + [(0, 3)] * hours,
    )
    assert oc.solve(problem).cost == pytest.approx(plan.fun, rel=1e-6)


@pytest.mark.slow
def test_derivatives_by_the_time_of_a_break():
    least = lambda step: oc.solve(STEPPED.replace(params={"step": step}), intervals=8).cost
    both = jax.jit(jax.value_and_grad(least))
    for step in (4.3, 0.01, 9.0):
        np.testing.assert_allclose(both(step), jax.value_and_grad(least_effort)(step), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_free_end_finds_its_step_under_jit():
    def end(step):
        solution = oc.solve(charged(lambda t: jnp.where(t < step, 1.0, 6.0), 5.0), intervals=8)
        return solution.tf

    for step, tf, slope in ((10.0, 10.0, 1), (6.0, 20 / 6**0.5, 0), (25.0, 20.0, 0)):
        found = jax.value_and_grad(end)(step)
        assert found == pytest.approx((tf, slope), abs=1e-4)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_breaks_or_fails():
    problem = job(lambda t, p: jnp.where(t % p["step"] < p["step"] / 2, 1.0, 3.0))
    with pytest.warns(oc.ConvergenceWarning):
        batch = oc.solve_batch(problem, params={"step": [30.0, 8.0, 2.0, 0.1]}, intervals=12)
    assert batch.cost[:3] == pytest.approx(least_effort(np.array([10, 6, 5])), rel=1e-6)
    assert list(batch.status) == [0, 0, 0, oc.Status.UNPLANNED_BREAKS]


@pytest.mark.slow
def test_other_methods_are_right_or_say_so():
    problem = dosed(PULSES["abs"])
    descent = oc.solve(problem, oc.SteepestDescent(), tol=1e-4)
    assert descent.cost == pytest.approx(least_drip(13.6, 13.62), rel=1e-4)
    with pytest.warns(oc.ConvergenceWarning, match="InteriorPoint"):
        shot = oc.solve(problem, oc.Shooting(), guess=oc.solve(dosed(lambda *_: 0.0)), intervals=4)
    assert shot.status == oc.Status.UNPLANNED_BREAKS


@pytest.mark.slow
def test_monte_carlo_stops_at_the_breaks():
    problem = dosed(PULSES["two comparisons"])
    problem = problem.replace(params={"dose": oc.Random(30.0, 1.0)})
    runs = oc.monte_carlo(problem, oc.solve(problem), samples=2000, steps=50)
    assert runs.agrees
    assert runs.final["drug"].std() == pytest.approx(left_of(13.6, 13.62, 1.0), rel=0.05)
