"""Features drawn in pairs and threes, against a dense solve of the same convex problem.

A store is filled by `u`, and drained by a demand. Every feature is written twice: for optctl, and
for SLSQP on a fine grid of constant controls.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from problems import in_ci

import optctl as oc

END, JOINT, DT, FINE = 4.0, 2.0, 0.5, 16  # FINE cuts a continuous step, for the dense solve
TIMES, SEEN = np.array([0.0, 0.5, 1.5, 3.0, 4.0]), np.array([0.9, 0.2, 0.6, -0.3, 0.4])
FEATURES = (
    *("steps", "early steps", "late steps", "phases", "periodic", "samples", "hold", "rate"),
    *("bounds", "path", "at", "integral", "design", "jump in time", "kink", "soft", "moves"),
)


def has_phases(on):
    return bool(on & {"phases", "early steps", "late steps"})


def is_discrete(on, t):
    return "steps" in on or ("early steps" if t < JOINT else "late steps") in on


def demand(on, t, xp):
    return xp.where(t >= 1.0, 0.5, -0.2) if "jump in time" in on else 0.3


def price(on, x, u, xp):
    return x**2 + u**2 + (0.5 * xp.abs(u + 2) if "kink" in on else 0)


def part(on, start, end):
    """What a problem and a phase both take, from `start` to `end`."""
    dt = DT if is_discrete(on, start) else None
    rate = lambda t, u, p: u["u"] - demand(on, t, jnp) + p["leak"]
    limits = {"lo": -0.4} if "bounds" in on else {}
    limits |= {"hold": 1.0} if "hold" in on else {}
    limits |= {"rate": 0.3} if "rate" in on else {}
    limits |= {"move_cost": 0.2} if "moves" in on else {}
    own = (start <= TIMES) & ((end > TIMES) | (end == END))
    constraints = {
        "path": oc.Path(lambda t, x, u, p: x["x"], lo=0.25),
        "soft": oc.Path(lambda t, x, u, p: x["x"], hi=0.5, squared=3 * (dt or 1)),
        "at": oc.At(3.0, lambda t, x, p: x["x"], lo=0.6),
        "integral": oc.Integral(lambda t, x, u, p: u["u"] * (dt or 1), hi=0.2),
    }
    return {
        "dynamics": oc.Discrete(lambda t, x, u, p: {"x": x["x"] + DT * rate(t, u, p)}, DT)
        if dt
        else lambda t, x, u, p: {"x": rate(t, u, p)},
        "controls": {"u": oc.Control(**limits)},
        "tf": end,
        "running_cost": lambda t, x, u, p: (
            (dt or 1) * (price(on, x["x"], u["u"], jnp) + p["leak"] ** 2)
        ),
        "constraints": [
            v for k, v in constraints.items() if k in on and (k in ("path", "soft") or end == END)
        ],
        "samples": oc.Samples(TIMES[own], {"x": SEEN[own]}, std=0.5) if "samples" in on else None,
    }


def stated(on):
    params = {"leak": oc.Free(0.0) if "design" in on else 0.0}
    if not has_phases(on):
        periodic = ["x"] * ("periodic" in on)
        return oc.Problem(**part(on, 0, END), initial={"x": 1}, params=params, periodic=periodic)
    closed = oc.Ends(lambda t0, x0, tf, xf, p: xf["b"]["x"] - x0["a"]["x"], 0, 0)
    phases = {"a": oc.Phase(**part(on, 0, JOINT), initial={"x": 1})}
    phases["b"] = oc.Phase(**part(on, JOINT, END))
    return oc.MultiPhase(phases, params=params, constraints=[closed] * ("periodic" in on))


def dense_cost(on):
    cuts = [
        np.linspace(t, t + DT, 1 if is_discrete(on, t) else FINE, endpoint=False)
        for t in np.arange(0, END, DT)
    ]
    t = np.append(np.concatenate(cuts), END)
    h, count, exact = np.diff(t), len(t) - 1, np.array([is_discrete(on, s) for s in t[:-1]])
    # The unknowns are the level of each hold, and the leak.
    level = np.unique(np.floor(t[:-1]) if "hold" in on else t[:-1], return_inverse=True)[1]
    to_u = np.eye(level.max() + 2)[level]
    leak = np.eye(to_u.shape[1])[-1] * ("design" in on)
    lower = np.tri(count + 1, count, -1) * h
    to_x, x0 = lower @ (to_u + leak), 1 - lower @ (demand(on, t[:-1], np) + 0 * h)
    at = np.searchsorted(t, TIMES - 1e-9)

    @jax.jit
    @jax.value_and_grad
    def cost(z):
        x, u = to_x @ z + x0, to_u @ z
        mean = jnp.where(
            exact, x[:-1], jnp.sqrt((x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2) / 3 + 1e-30)
        )
        misfit = jnp.sum((x[at] - SEEN) ** 2) / 0.25 if "samples" in on else 0
        over = jnp.maximum(jnp.where(exact, x[1:], (x[:-1] + x[1:]) / 2) - 0.5, 0)
        moves = jnp.diff(u) ** 2 / np.where(exact[1:] | ("hold" in on), 1, h[1:])
        paid = 3 * ("soft" in on) * h @ over**2 + 0.2 * ("moves" in on) * follows @ moves
        return h @ (price(on, mean, u, jnp) + (leak @ z) ** 2) + misfit + paid

    last = t[:-1] >= JOINT * has_phases(on)
    follows = (np.diff(level) > 0) & ~(has_phases(on) & (t[1:-1] == JOINT))
    most = 0.3 * (1 + 0 * h[1:] if "hold" in on else h[1:])[follows]
    rows = {
        "periodic": (to_x[-1], 1 - x0[-1], 1 - x0[-1]),
        "bounds": (np.unique(to_u, axis=0), -0.4, np.inf),
        "rate": (np.diff(to_u, axis=0)[follows], -most, most),
        "path": (to_x[1:], 0.25 - x0[1:], np.inf),
        "at": (to_x[at[3]], 0.6 - x0[at[3]], np.inf),
        "integral": ((h * last) @ to_u, -np.inf, 0.2),
    }
    limits = [scipy.optimize.LinearConstraint(*rows[name]) for name in on & rows.keys()]
    free = scipy.optimize.Bounds(-np.inf, np.inf)
    if limits and not scipy.optimize.milp(0 * leak, constraints=limits, bounds=free).success:
        return None  # a linear program shows that it is infeasible
    fun = lambda z: tuple(map(np.array, cost(z)))
    found = scipy.optimize.minimize(
        fun,
        0 * leak,
        jac=True,
        constraints=limits,
        method="SLSQP",
        tol=1e-10,
        options={"maxiter": 500},
    )
    assert found.success
    return found.fun


def draws(count):
    every = [each for size in (2, 3) for each in itertools.combinations(FEATURES, size)]
    return [every[k] for k in np.random.default_rng(0).permutation(len(every))[:count]]


def check(features):
    on = set(features)
    problem = stated(on)
    if (cost := dense_cost(on)) is None:
        with pytest.warns(oc.ConvergenceWarning, match="infeasible"):
            oc.solve(problem)
        return
    solution = oc.solve(problem)
    assert_allclose(solution.cost, cost, rtol=1e-3)
    assert oc.verify(problem, solution).ok
    assert_allclose(oc.simulate(problem, solution).cost, solution.cost, rtol=1e-5)


@pytest.mark.parametrize(
    "features", [("early steps", "samples", "rate"), ("steps", "periodic", "design")], ids=", ".join
)
def test_steps_go_with_phases_links_and_samples(features):
    check(features)


@pytest.mark.slow
@pytest.mark.parametrize("features", in_ci(draws(60), *draws(8)), ids=", ".join)
def test_features_drawn_in_pairs_and_threes(features):
    check(features)


EFFORT = {"controls": {"u": oc.Free()}, "running_cost": lambda t, x, u, p: u["u"] ** 2}
FLOW = lambda t, x, u, p: {"x": u["u"]}
FASTER_PAST_ONE = lambda t, x, u, p: {"x": jnp.where(x["x"] > 1, 3.0, 1.0) * u["u"]}


def test_the_gains_of_steps_obey_the_riccati_recursion():
    step = oc.Discrete(lambda t, x, u, p: {"x": 1.2 * x["x"] + u["u"]}, 0.1)
    cost = lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2
    problem = oc.Problem(step, initial={"x": 1}, tf=0.7, **EFFORT | {"running_cost": cost})
    law, to_go = oc.feedback(problem, oc.solve(problem)), 0.0
    for k in reversed(range(7)):
        gain = -1.2 * to_go / (1 + to_go)
        assert_allclose(law.gain(0.1 * k), [[gain]], atol=1e-7)
        to_go = 1 + gain**2 + to_go * (1.2 + gain) ** 2


def test_a_law_runs_through_a_jump_between_phases():
    """From x at t < 1, the jump doubles x, so u = -4 x / (4 (1 - t) + 2) reaches zero at 3."""
    trip = oc.MultiPhase(
        {
            "a": oc.Phase(FLOW, initial={"x": 1}, tf=1, **EFFORT),
            "b": oc.Phase(
                FLOW, jump=lambda t, x, p: {"x": 2 * x["x"]}, final={"x": 0}, tf=3, **EFFORT
            ),
        }
    )
    law = oc.feedback(trip, oc.solve(trip))
    assert_allclose(law.gain(np.array([0.5, 2.0])).ravel(), [-1, -1], rtol=1e-5)
    looped = oc.simulate(trip.replace(phases={"a": {"initial": {"x": 1.5}}}), law)
    assert_allclose([looped.cost, looped.x(3.0)["x"]], [1.5, 0], atol=1e-3)


def test_a_law_rides_an_active_limit():
    """A cart at its speed limit, which is disturbed on the way, still ends where it should."""
    cart = oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["u"]},
        initial={"x": 0, "v": 0},
        final={"x": 1, "v": 0},
        bounds={"v": (None, 1.2)},
        tf=1,
        **EFFORT,
    )
    law, pushed = oc.feedback(cart, oc.solve(cart)), cart.replace(initial={"x": 0.002})
    looped = oc.simulate(pushed, law)
    assert_allclose(looped.cost, oc.solve(pushed).cost, rtol=1e-3)
    assert looped.x(np.linspace(0, 1, 200))["v"].max() < 1.2 + 1e-3
    assert abs(looped.x(1.0)["x"] - 1) < 1e-4


def test_a_fit_in_phases_has_the_covariance_of_its_lines():
    """A slope that both phases share, and an offset in the second: linear least squares."""
    early, late = np.array([0.5, 1.0]), np.array([1.5, 2.0, 3.0])
    seen = lambda t, x: oc.Samples(t, {"x": x}, std=0.1)
    both = oc.MultiPhase(
        {
            "a": oc.Phase(
                lambda t, x, u, p: {"x": p["k"]},
                initial={"x": 0},
                tf=1,
                samples=seen(early, [0.4, 1.1]),
            ),
            "b": oc.Phase(
                lambda t, x, u, p: {"x": p["k"] + p["c"]},
                tf=3,
                params={"c": oc.Free(0.0)},
                samples=seen(late, [2.0, 3.1, 4.9]),
            ),
        },
        params={"k": oc.Free(0.5)},
    )
    times = np.append(early, late)
    design = np.column_stack([times, np.maximum(times - 1, 0)]) / 0.1
    found, right = oc.covariance(both, oc.solve(both)), np.linalg.inv(design.T @ design)
    assert_allclose(found.matrix, right, rtol=1e-4)
    assert_allclose([found.std["k"], found.std["b"]["c"]], np.diag(right) ** 0.5, rtol=1e-4)


def test_a_crossing_is_found_in_an_early_phase(tmp_path):
    """The way is 1 + 3 / 3 long, in the units in which the speed is the control."""
    trip = oc.MultiPhase(
        {
            "a": oc.Phase(FASTER_PAST_ONE, initial={"x": 0}, final={"x": 4}, tf=1, **EFFORT),
            "b": oc.Phase(FLOW, final={"x": 5}, duration=1, **EFFORT),
        }
    )
    oc.solve(trip).save(tmp_path / "trip.optctl")
    loaded = oc.load(tmp_path / "trip.optctl")
    assert_allclose([loaded.cost, loaded["a"].cost], [5, 4], rtol=1e-5)
    assert loaded["a"].params == {}


def test_random_starts_in_phases_find_the_deeper_well():
    wells = lambda x: 10 * (x**2 - 1) ** 2 - x
    trip = oc.MultiPhase(
        {
            "a": oc.Phase(FLOW, initial={"x": -0.5}, duration=oc.Free(2.0, 1, 4), **EFFORT),
            "b": oc.Phase(FLOW, duration=4, terminal_cost=lambda t, x, p: wells(x["x"]), **EFFORT),
        }
    )
    best = scipy.optimize.minimize_scalar(lambda x: wells(x) + (x + 0.5) ** 2 / 8, bounds=(0, 2))
    assert_allclose(oc.multistart(trip, 12)[0].cost, best.fun, rtol=1e-5)


@pytest.mark.slow
def test_the_members_of_a_batch_that_cross_a_jump_are_finished_one_by_one():
    boat = oc.Problem(FASTER_PAST_ONE, initial={"x": 0}, final={"x": 4}, tf=1, **EFFORT)
    batch = oc.solve_batch(boat, final={"x": np.array([0.5, 4.0, 7.0])})
    assert_allclose(batch.cost, [0.25, 4, 9], rtol=1e-5)
    assert_allclose(batch.x(0.25)["x"], [0.125, 0.5, 0.75], rtol=1e-4)


@pytest.mark.slow
def test_a_horizon_counts_the_time_that_a_phase_has_lasted():
    trip = oc.MultiPhase(
        {
            "out": oc.Phase(FLOW, initial={"x": 0}, final={"x": 1}, duration=1, **EFFORT),
            "back": oc.Phase(FLOW, final={"x": 0}, duration=2, **EFFORT),
        }
    )
    controller = oc.RecedingHorizon(trip, intervals=4, shrink=True)
    plan = controller.step(controller.start(), 2.5, {"x": 0.3})
    assert_allclose([plan.cost, plan.tf], [0.3**2 / 0.5, 3], rtol=1e-5)
    with pytest.raises(oc.ProblemError, match="shrink=True"):
        oc.RecedingHorizon(trip, intervals=4)
