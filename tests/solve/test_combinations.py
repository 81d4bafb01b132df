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
    *("bounds", "path", "at", "integral", "design", "jump in time", "kink"),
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
    own = (start <= TIMES) & ((end > TIMES) | (end == END))
    constraints = {
        "path": oc.Path(lambda t, x, u, p: x["x"], lo=0.25),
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
            v for k, v in constraints.items() if k in on and (k == "path" or end == END)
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
        return h @ (price(on, mean, u, jnp) + (leak @ z) ** 2) + misfit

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
    solution = oc.solve(problem)
    assert_allclose(solution.cost, dense_cost(on), rtol=1e-3)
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
