"""Controls with levels, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group(__name__)]


def keeps_its_dwell(numbers, dwell, before):
    runs = [(k, len(list(run))) for k, run in itertools.groupby(numbers)]
    return all(n >= dwell[k] or (i == 0 and k == before) for i, (k, n) in enumerate(runs[:-1]))


def cooled(heat, speed, load):
    return heat + load - 0.12 * speed**0.8 * heat


@pytest.mark.parametrize("seed", range(6))
def test_small_random_schedules_agree_with_enumeration(seed):
    random, speeds, steps = np.random.default_rng(seed), [0.5, 2, 5], 7
    loads, dwell, most = (
        random.uniform(0, 5, steps),
        random.integers(1, 4, 3),
        random.uniform(13, 16),
    )
    prices = random.uniform(0, 3, (3, 3)) * (1 - np.eye(3))
    cost = lambda heat, speed: (heat - 10) ** 2 + 0.15 * speed**3

    def total(numbers):
        heats, paid = [11.0], prices[(1, *numbers[:-1]), numbers].sum()
        for number, load in zip(numbers, loads, strict=True):
            paid += cost(heats[-1], speeds[number])
            heats.append(cooled(heats[-1], speeds[number], load))
        return paid if max(heats) <= most and keeps_its_dwell(numbers, dwell, 1) else np.inf

    step = lambda t, x, u, p: {
        "heat": cooled(x["heat"], u["fan"], p["loads"][jnp.round(t).astype(int)])
    }
    problem = oc.Problem(
        oc.Discrete(step, 1),
        initial={"heat": 11},
        controls={"fan": oc.Levels(speeds, dwell=dwell, switch_cost=prices, before=2)},
        bounds={"heat": (None, most)},
        params={"loads": loads},
        tf=steps,
        running_cost=lambda t, x, u, p: cost(x["heat"], u["fan"]),
    )
    solution, best = oc.solve(problem), min(map(total, itertools.product(range(3), repeat=steps)))
    assert_allclose(solution.cost, best, rtol=1e-6)
    assert solution.bound <= best and "No schedule is better by more than" in solution.message


def tank(pump, **changes):
    """It drains at 1, and the pump fills it at 2.5. Power is dear from 2 to 4."""
    parts = {"initial": {"x": 1}, "bounds": {"x": (0, 4)}, "controls": {"pump": pump}, "tf": 6}
    parts["running_cost"] = lambda t, x, u, p: (1 + t / 10 + 3 * ((t > 2) & (t < 4))) * u["pump"]
    return oc.Problem(lambda t, x, u, p: {"x": 2.5 * u["pump"] - 1}, **parts | changes)


def best_for_the_tank(dwell, price, late=0):
    def total(on):
        levels = 1 + np.cumsum(2.5 * np.array((0,) * late + on)[:12] - 1) / 2
        t = np.arange(12) / 2 + 0.25
        paid = (1 + t / 10 + 3 * ((t > 2) & (t < 4))) @ on / 2 + price * np.abs(
            np.diff(on, prepend=0)
        ).sum()
        return (
            paid
            if levels.min() >= 0 and levels.max() <= 4 and keeps_its_dwell(on, dwell, 0)
            else np.inf
        )

    return min(map(total, itertools.product((0, 1), repeat=12)))


PUMP = oc.Levels([0, 1], hold=0.5, dwell=[0, 1.5], switch_cost=0.05, before=0)


def test_a_held_schedule_is_the_best_and_verify_and_simulate_know_its_rules(tmp_path):
    problem = tank(PUMP)
    solution = oc.solve(problem)
    assert_allclose(solution.cost, best_for_the_tank([0, 3], 0.05), rtol=1e-6)
    assert set(np.asarray(solution.u(np.linspace(0, 6, 99))["pump"]).tolist()) == {0, 1}
    assert oc.verify(problem, solution).ok
    longer = tank(oc.Levels([0, 1], hold=0.5, dwell=3, switch_cost=0.05, before=0))
    assert oc.verify(longer, solution).violations["the dwell of pump"] > 0.1
    loose = oc.solve(tank(oc.Control(lo=0, hi=1, hold=0.5)))
    between = oc.solve(tank(oc.Control(lo=0, hi=0.7, hold=0.5)))
    assert oc.verify(problem, between).violations["the levels of pump"] > 0.1
    assert_allclose(solution.bound, loose.cost, rtol=1e-5)
    assert_allclose(oc.simulate(problem, solution).cost, solution.cost, rtol=1e-6)
    with pytest.raises(oc.ProblemError, match="none of its levels"):
        oc.simulate(problem, {"pump": 0.4})
    solution.save(tmp_path / "pump.optctl")
    loaded = oc.load(tmp_path / "pump.optctl")
    assert loaded.bound == solution.bound and np.array_equal(loaded.switches, solution.switches)
    assert oc.solve(problem, guess=loaded).cost == pytest.approx(solution.cost)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_pump_with_a_dead_time(is_discrete):
    rate = lambda t, x, u, p: {"x": 2.5 * u["arrives"] - 1}
    problem = tank(PUMP, delays={"arrives": oc.Delay("pump", 1, 0)}).replace(dynamics=rate)
    if is_discrete:
        price = problem.running_cost
        problem = problem.replace(
            dynamics=oc.Discrete(lambda t, x, u, p: {"x": x["x"] + rate(t, x, u, p)["x"] / 2}, 0.5),
            running_cost=lambda t, x, u, p: price(t + 0.25, x, u, p) / 2,
        )
    assert_allclose(oc.solve(problem).cost, best_for_the_tank([0, 3], 0.05, late=2), rtol=1e-6)


def test_two_controls_with_levels_mix_with_a_continuous_one():
    """The trim makes up what is missing at the end, and the model is undefined between levels."""
    gear = lambda u: jnp.array([0.0, 1.0, 2.6])[u["gear"].astype(int)] + jnp.log(u["gear"] % 1 == 0)
    problem = oc.Problem(
        oc.Discrete(
            lambda t, x, u, p: {"x": 0.8 * x["x"] + gear(u) * (1 + u["boost"]) + u["trim"]}, 1
        ),
        initial={"x": 0},
        final={"x": 7},
        controls={
            "gear": oc.Levels([0, 1, 2]),
            "trim": oc.Free(),
            "boost": oc.Levels([0, 0.5], hold=2),
        },
        tf=4,
        running_cost=lambda t, x, u, p: u["gear"] + 1.3 * u["boost"] + 4 * u["trim"] ** 2,
    )
    decay = 0.8 ** np.arange(3, -1, -1)

    def total(gears, boosts):
        boosts = np.repeat(boosts, 2)
        miss = 7 - decay @ (np.array([0, 1, 2.6])[list(gears)] * (1 + boosts))
        return sum(gears) + 1.3 * boosts.sum() + 4 * miss**2 / (decay @ decay)

    every = itertools.product(
        itertools.product(range(3), repeat=4), itertools.product((0, 0.5), repeat=2)
    )
    assert_allclose(oc.solve(problem).cost, min(total(*each) for each in every), rtol=1e-6)


def thrusters(distance=5.0, **changes):
    parts = {"initial": {"x": 0, "v": 0}, "final": {"x": distance, "v": 0}, "tf": 6}
    parts["controls"] = {"jet": oc.Levels([-1, 0, 1], switch_cost=0.01, before=0)}
    parts["running_cost"] = lambda t, x, u, p: u["jet"] ** 2
    return oc.Problem(lambda t, x, u, p: {"x": x["v"], "v": u["jet"]}, **parts | changes)


def test_with_no_hold_it_switches_at_any_time_and_a_derivative_keeps_the_sequence():
    """Each burn lasts 3 - sqrt(9 - distance)."""
    solution = oc.solve(thrusters(4.0))
    assert_allclose(solution.switches, [3 - 5**0.5, 3 + 5**0.5], rtol=1e-6)
    assert_allclose(solution.cost, 6 - 2 * 5**0.5 + 0.03, rtol=1e-6)
    assert_allclose(jax.grad(lambda d: oc.solve(thrusters(d)).cost)(4.0), 5**-0.5, rtol=1e-5)


def test_the_least_time_with_a_dwell():
    """It must coast for 1 between the burns, or not at all, and a direct change is dear."""
    costs = np.array([[0, 0, 9], [0, 0, 0], [9, 0, 0]])
    jet = oc.Levels([-1, 0, 1], dwell=[0, 1, 0], switch_cost=costs)
    problem = thrusters(6.0, controls={"jet": jet}, tf=oc.Free(9.0), running_cost=lambda *_: 1.0)
    solution = oc.solve(problem)
    assert_allclose([solution.cost, solution.bound], [5, 2 * 6**0.5], rtol=1e-5)


def test_with_no_schedule_it_does_not_say_that_none_exists():
    problem = tank(oc.Levels([0, 1], hold=2), bounds={"x": (0.5, 1.5)})
    with pytest.warns(oc.ConvergenceWarning, match="'x'.*though one may exist"):
        assert oc.solve(problem).status == oc.Status.NO_SCHEDULE


def test_it_stops_in_time_and_is_refused_under_jit():
    with pytest.warns(oc.ConvergenceWarning, match="time ran out.*no schedule yet"):
        assert list(oc.solve(tank(PUMP), max_time=1e-3).u(1.0)) == ["pump"]
    with pytest.raises(oc.ProblemError, match="Levels outside jit"):
        jax.jit(lambda problem: oc.solve(problem, intervals=12).cost)(tank(PUMP))


def test_a_batch_has_a_schedule_for_each_member():
    batch = oc.solve_batch(tank(PUMP), initial={"x": np.array([1.0, 3.0])})
    assert_allclose(batch.cost[0], best_for_the_tank([0, 3], 0.05), rtol=1e-6)
    assert batch.cost[1] == pytest.approx(oc.solve(tank(PUMP, initial={"x": 3})).cost)


def test_a_controller_remembers_how_long_a_level_has_been_held():
    """It would rather switch at every step."""
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["heat"] - 0.5}, 1),
        initial={"x": 0},
        controls={"heat": oc.Levels([0, 1], dwell=3)},
        tf=6,
        running_cost=lambda t, x, u, p: x["x"] ** 2,
    )
    controller, x, applied = oc.RecedingHorizon(problem), 0.0, []
    plan = controller.start()
    for t in range(13):
        plan = controller.step(plan, t, {"x": x}) if t else plan
        applied.append(int(plan.u(t)["heat"]))
        x += applied[-1] - 0.5
    assert keeps_its_dwell(applied, [3, 3], None) and np.abs(np.diff(applied)).sum() >= 3


@pytest.mark.parametrize(
    ("control", "text"),
    [
        (oc.Levels([1]), "two or more different"),
        (oc.Levels([0, 1, 1]), "two or more different"),
        (oc.Levels([0, 1], dwell=[1, 2, 3]), "one for each of its 2 levels"),
        (oc.Levels([0, 1], dwell=-1), "must not be negative"),
        (oc.Levels([0, 1], switch_cost=[1, 2]), "matrix of 2 by 2"),
        (oc.Levels([0, 1], switch_cost=np.ones((2, 2))), "to itself"),
        (oc.Levels([0, 1], before=0.5), "none of"),
        (oc.Levels([0, 1], hold=0), "must be positive"),
    ],
)
def test_bad_levels_are_refused_by_name(control, text):
    with pytest.raises(oc.ProblemError, match=f"'pump'.*{text}"):
        tank(control)
