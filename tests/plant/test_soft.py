"""Soft limits and priced moves, against closed forms and dense quadratic programs."""

import dataclasses
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import optctl as oc

FLOW = lambda t, x, u, p: {"x": u["u"]}
EFFORT = {"controls": {"u": oc.Free()}, "running_cost": lambda t, x, u, p: u["u"] ** 2}
STATE, GAIN = lambda t, x, *_: x["x"], lambda t0, x0, tf, xf, p: xf["x"] - x0["x"]
PUSH = lambda t, x, u, p: u["u"]


def steered(**parts):
    return oc.Problem(FLOW, **{"initial": {"x": 0}, "tf": 1} | EFFORT | parts)


KINDS = {
    "Terminal": lambda **prices: oc.Terminal(STATE, lo=1, **prices),
    "Integral": lambda **prices: oc.Integral(PUSH, lo=1, **prices),
    "At": lambda **prices: oc.At(1.0, STATE, 1, 1, **prices),
    "Ends": lambda **prices: oc.Ends(GAIN, lo=1, **prices),
    "Path": lambda **prices: oc.Path(PUSH, lo=1, **prices),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_pays_for_falling_short(kind):
    """The cost is v**2 and the price of 1 - v. A price over the multiplier, 2, makes it hard."""
    for price, squared in (1, 0), (3, 0), (0, 4), (0.5, 1), (1e7, 0), (0, 1e7), (0, 0):
        short = max(2 - price, 0) / (2 + 2 * squared)
        solution = oc.solve(steered(constraints=[KINDS[kind](price=price, squared=squared)]))
        cost = (1 - short) ** 2 + price * short + squared * short**2
        assert_allclose(solution.cost, cost, rtol=2e-6, atol=1e-9)
        assert_allclose(solution.excess, [short], atol=1e-4)


def test_a_penalty_lowers_a_maximum_in_any_units():
    problem = steered(
        initial={"x": 5e6},
        running_cost=lambda t, x, u, p: -1e-6 * u["u"] ** 2,
        maximize=True,
        constraints=[oc.Terminal(STATE, lo=5e6 + 1e3, price=1e-3), oc.Path(PUSH, hi=1e4)],
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, -0.75, rtol=1e-5)
    assert_allclose(solution.excess, [500, 0], rtol=1e-4)
    assert_allclose(solution.multipliers["constraints"][0], -1e-3, rtol=1e-4)


def test_a_start_outside_is_paid_for_verified_drawn_and_saved(tmp_path):
    """u = -2 (1 - t) brings it back at t = 1, for 4/3 of each cost."""
    problem = steered(initial={"x": 2}, tf=3, constraints=[oc.Path(STATE, hi=1, price=4)])
    solution = oc.solve(problem)
    assert_allclose([solution.cost, *solution.excess], [8 / 3, 1], rtol=1e-5)
    assert_allclose(solution.hamiltonian(np.array([0.2, 0.6])), 0, atol=1e-3)
    report = oc.verify(problem, solution)
    assert report.ok
    assert_allclose(list(report.excess.values()), [1], rtol=1e-5)
    dearer = problem.replace(constraints=[oc.Path(STATE, hi=1, price=4.1)])
    assert not oc.verify(dearer, solution).ok
    assert any("excess" in panel.get_ylabel() for panel in solution.plot())
    solution.save(tmp_path / "soft.optctl")
    assert b'"version": 3' in zipfile.ZipFile(tmp_path / "soft.optctl").read("header.json")
    assert oc.load(tmp_path / "soft.optctl").excess == solution.excess


def hurried(price, squared=0.5, hi=0.5):
    limit = oc.Path(PUSH, hi=hi, price=price, squared=squared)
    cost = lambda t, x, u, p: 1 + u["u"] ** 2
    return steered(final={"x": 1}, tf=oc.Free(3.0), running_cost=cost, constraints=[limit])


def hurried_by_hand(price, squared=0.5, hi=0.5):
    """The speed is constant. The cost is a T + b / T + c."""
    a, b, c = 1 - price * hi + squared * hi**2, 1 + squared, price - 2 * squared * hi
    return jnp.stack([2 * jnp.sqrt(a * b) + c, jnp.sqrt(b / a), jnp.sqrt(a / b) - hi])


def test_a_price_per_unit_time_moves_a_free_end_and_has_derivatives():
    def found(*numbers):
        solution = oc.solve(hurried(*numbers))
        return jnp.stack([solution.cost, solution.tf, solution.excess[0]])

    assert oc.solve(hurried(0.4)).iterations < 15
    assert_allclose(
        oc.solve(hurried(0.4), guess={"tf": 500}).cost, hurried_by_hand(0.4)[0], rtol=1e-5
    )
    assert_allclose(found(0.4), hurried_by_hand(0.4), rtol=1e-5)
    slopes = (jax.jacfwd(each, (0, 1, 2))(0.4, 0.5, 0.5) for each in (found, hurried_by_hand))
    assert_allclose(*slopes, rtol=1e-4)


def test_prices_can_be_batched():
    prices = np.array([0.1, 0.4, 0.7])
    costs = jax.vmap(lambda price: oc.solve(hurried(price)).cost)(prices)
    assert_allclose(costs, hurried_by_hand(prices)[0], rtol=1e-5)


def test_phases_in_steps_and_in_continuous_time_have_soft_limits_and_moves():
    step = oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["u"]}, 1)
    paid = {"u": oc.Control(move_cost=1, before=0)}
    phases = {
        "a": oc.Phase(step, initial={"x": 0}, tf=1, **EFFORT | {"controls": paid}),
        "b": oc.Phase(FLOW, tf=2, **EFFORT, constraints=[oc.Path(PUSH, hi=0.25, squared=1)]),
    }
    reach = oc.Ends(lambda t0, x0, tf, xf, p: xf["b"]["x"], lo=5, price=2)
    problem = oc.MultiPhase(phases, constraints=[reach])
    solution, (a, b) = oc.solve(problem), (1 / 2, 5 / 8)
    assert_allclose(solution.cost, 2 * a**2 + b**2 + (b - 0.25) ** 2 + 2 * (5 - a - b), rtol=1e-6)
    assert_allclose([*solution.excess, *solution["b"].excess], [5 - a - b, b - 0.25], rtol=1e-4)
    assert oc.verify(problem, solution).ok
    assert_allclose(oc.simulate(problem, solution).cost, solution.cost, rtol=1e-6)


@pytest.mark.parametrize("prices", [{"price": 1e3}, {"squared": 1e6}], ids=str)
def test_a_dear_equality_on_the_controls_acts_as_a_hard_one(prices):
    case = oc.examples.orbit_raising
    soft = [dataclasses.replace(each, **prices) for each in case.problem.constraints]
    assert_allclose(oc.solve(case.problem.replace(constraints=soft)).cost, 1.525278, rtol=1e-5)


def test_a_narrow_excess_between_the_points_is_found():
    """The limit dips for a hundredth of the time, and nothing else asks for a finer mesh."""
    dip = lambda t, x, u, p: x["x"] + 2 * jnp.exp(-(((x["x"] - 0.4321) / 0.004) ** 2))
    problem = oc.Problem(
        lambda t, x, u, p: {"x": 1.0},
        initial={"x": 0},
        tf=1,
        terminal_cost=lambda t, x, p: x["x"],
        constraints=[oc.Path(dip, hi=1.5, price=100)],
    )
    t = np.linspace(0, 1, 400_001)
    paid = 100 * np.mean(np.maximum(dip(t, {"x": t}, None, None) - 1.5, 0)[1:])
    assert_allclose(oc.solve(problem).cost, 1 + paid, rtol=1e-5)


@pytest.mark.parametrize("free", [False, True])
def test_a_priced_slope_makes_a_double_integrator(free):
    """From rest to rest over a distance of 1, the integral of the squared slope is 12 / T**3."""
    ramp = oc.Control(move_cost=2, before=0, final=0)
    problem = steered(
        controls={"u": ramp},
        final={"x": 1},
        tf=oc.Free(1.0) if free else 2,
        running_cost=lambda t, x, u, p: 1.0,
    )
    solution, tf = oc.solve(problem), 72**0.25 if free else 2
    assert_allclose([solution.cost, solution.tf], [tf + 24 / tf**3, tf], rtol=1e-5)
    assert solution.iterations < 20
    assert len(solution.t) < 40


def test_a_priced_slope_is_refined_to_its_closed_form():
    """A lag of 1/30 follows a step: the cost is tanh(30) / 30."""
    ramp = oc.Control(move_cost=1 / 900, before=0)
    problem = steered(controls={"u": ramp}, running_cost=lambda t, x, u, p: (u["u"] - 1) ** 2)
    solution = oc.solve(problem)
    assert_allclose(solution.cost, np.tanh(30) / 30, rtol=2e-6)
    assert oc.verify(problem, solution).ok
    assert_allclose(oc.simulate(problem, solution).cost, solution.cost, rtol=1e-5)


@pytest.mark.parametrize(("rate", "fall", "area"), [(3, 1, 6), (None, 1, 8), (1, 3, 6)])
def test_a_control_may_fall_at_another_rate(rate, fall, area):
    valve = oc.Control(rate=rate, fall=fall, initial=0 if rate else None, final=0)
    problem = steered(controls={"u": valve}, tf=4, running_cost=PUSH, maximize=True)
    assert_allclose(oc.solve(problem).cost, area, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_plants_agree_with_a_dense_quadratic_program(seed):
    random, steps, spans = np.random.default_rng(seed), 9, [1, 1, 3, 2, 2]
    a, b, x0 = random.normal(size=(3, 3)) / 2, random.normal(size=(3, 2)), 3 * random.normal(size=3)
    price, squared, moves = (
        random.uniform(0, 5, 3),
        random.uniform(0, 2, 3),
        random.uniform(0, 3, 2),
    )
    before = random.uniform(-0.5, 0.5, 2)
    valve = oc.Control(
        lo=-1, hi=1, hold=spans[:-1], rate=0.4, fall=0.2, move_cost=moves, before=before
    )
    problem = oc.Problem(
        oc.Discrete(lambda t, x, u, p: p["a"] @ x + p["b"] @ u, 1),
        initial=x0,
        controls=valve,
        tf=steps,
        params={"a": a, "b": b},
        running_cost=lambda t, x, u, p: jnp.sum((x - 1) ** 2),
        constraints=[oc.Path(lambda t, x, u, p: x, -0.3, 0.4, price=price, squared=squared)],
    )

    def parts(z):
        levels, excess = z[:10].reshape(5, 2), z[10:].reshape(steps, 3)
        x = [x0]
        for u in np.repeat(levels, spans, axis=0):
            x.append(a @ x[-1] + b @ u)
        return np.array(x), np.diff(levels, axis=0, prepend=before[None]), excess

    def cost(z):
        x, changes, e = parts(z)
        return (
            np.sum((x[:-1] - 1) ** 2)
            + np.sum(moves * changes**2)
            + np.sum(e * (price + squared * e))
        )

    def room(z):
        (x, changes, e), since = parts(z), np.array([spans[0], *spans[:-1]])[:, None]
        each = x[1:] + 0.3 + e, 0.4 + e - x[1:], 0.4 * since - changes, changes + 0.2 * since
        return np.concatenate(each, axis=None)

    size = cost(start := np.zeros(10 + 3 * steps))
    best = scipy.optimize.minimize(
        lambda z: cost(z) / size,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=[(-1, 1)] * 10 + [(0, None)] * 3 * steps,
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
        options={"maxiter": 300},
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, cost(best.x), rtol=1e-6)
    assert_allclose(solution.excess, [best.x[10:].max()], atol=1e-3)
    assert oc.verify(problem, solution).ok


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"constraints": [oc.Path(PUSH, hi=1, price=-1)]}, r"price of constraints\[0\].*negative"),
        ({"constraints": [oc.Path(PUSH, hi=1, squared=np.inf)]}, "squared price"),
        ({"constraints": [oc.Terminal(STATE, hi=1, price=[1, 2])]}, "shape"),
        ({"controls": {"u": oc.Control(move_cost=-1)}}, "move_cost of controls.*negative"),
        ({"controls": {"u": oc.Control(fall=-1)}}, "fall of controls"),
        ({"controls": {"u": oc.Control(hold=0.1, before=0)}}, "count from before"),
        ({"controls": {"u": oc.Control(rate=1, before=0, initial=0)}}, "not both"),
        ({"controls": {"u": oc.Control(hold=[])}}, "hold of controls"),
        ({"controls": {"u": oc.Control(hold=[0.5, 0])}}, "must be positive"),
    ],
)
def test_bad_prices_and_moves_are_named(parts, message):
    with pytest.raises(oc.ProblemError, match=message):
        steered(**parts)


def test_a_traced_negative_price_is_invalid_and_other_methods_refuse_prices():
    solve = lambda price: oc.solve(hurried(price)).status
    assert jax.vmap(solve)(np.array([0.4, -1])).tolist() == [oc.Status.SUCCESS, oc.Status.INVALID]
    with pytest.raises(oc.ProblemError, match="soft limit"):
        oc.solve(hurried(1), oc.SteepestDescent())


@pytest.mark.parametrize("size", [10.0, 1000.0])
def test_what_is_priced_or_limited_per_unit_time_takes_a_long_free_duration(size):
    """Each scales with the size. The last costs T + 3 x^2 / T^3."""
    long, soonest = {"tf": oc.Free(1.5 * size)}, {"terminal_cost": lambda t, x, p: t}
    ramp = lambda reach, **how: steered(
        controls={"u": oc.Control(initial=0, **how)}, final={"x": reach}, running_cost=None
    ).replace(**long, **soonest)
    problems = hurried(0.4).replace(final={"x": size}, **long), ramp(size**2 / 2, rate=1)
    costs = [oc.solve(each).cost / size for each in (*problems, ramp(size**2, move_cost=1))]
    assert_allclose(costs, [hurried_by_hand(0.4)[0], 1, 4 / 3**0.5], rtol=1e-5)
