"""Small problems with closed forms, shared among the tests."""

import jax.numpy as jnp
import numpy as np
import pytest

import optctl as oc


def cart(**changes):
    """Rest to rest over a distance d in time T: the cost is 6 w d**2 / T**3, with u linear."""
    statement = {
        "initial": {"x": 0, "v": 0},
        "final": {"x": 1, "v": 0},
        "controls": {"a": oc.Free(0.0, -100, 100)},
        "tf": 1,
        "params": {"w": 1.0},
        "running_cost": lambda t, x, u, p: p["w"] * u["a"] ** 2 / 2,
    }
    return oc.Problem(lambda t, x, u, p: {"x": x["v"], "v": u["a"]}, **statement | changes)


def regulator(q=1.0, tf=1.0, **changes):
    """x' = u with the cost (q x**2 + u**2) / 2. For q = 1 the Riccati solution is tanh(T - t)."""
    statement = {
        "initial": {"x": 1},
        "controls": {"u": oc.Free(0.0)},
        "tf": tf,
        "params": {"q": q},
        "running_cost": lambda t, x, u, p: (p["q"] * x["x"] ** 2 + u["u"] ** 2) / 2,
    }
    return oc.Problem(lambda t, x, u, p: {"x": u["u"]}, **statement | changes)


def move(rate=lambda x, u, p: u, **changes):
    """From 0 to 1 in unit time with least effort. With a rate of k u, the cost is k**-2."""
    statement = {
        "initial": {"x": 0},
        "final": {"x": 1},
        "controls": {"u": oc.Free()},
        "tf": 1,
        "running_cost": lambda t, x, u, p: u["u"] ** 2,
    }
    return oc.Problem(lambda t, x, u, p: {"x": rate(x["x"], u["u"], p)}, **statement | changes)


def epidemic(power=2, **changes):
    """Vaccination and treatment, both bounded, with a cost of this power in each."""

    def dynamics(t, x, u, p):
        infections = 0.5 * x["s"] * x["i"] / 1000
        return {
            "s": -infections - u["vaccinate"] * x["s"],
            "i": infections - (0.1 + u["treat"]) * x["i"],
        }

    statement = {
        "initial": {"s": 950, "i": 50},
        "controls": {"vaccinate": oc.Free(0.0, 0, 0.1), "treat": oc.Free(0.0, 0, 0.2)},
        "bounds": {"s": (0, None), "i": (0, None)},
        "tf": 60,
        "running_cost": lambda t, x, u, p: (
            x["i"] + 800 * u["vaccinate"] ** power + 300 * u["treat"] ** power
        ),
    }
    return oc.Problem(dynamics, **statement | changes)


def glide(**changes):
    """The longest glide from a height, with bounds on the lift and a free time."""

    def dynamics(t, x, u, p):
        pressure, g = 0.6 * 0.03 * x["v"] ** 2, 9.81
        return {
            "x": x["v"] * jnp.cos(x["gamma"]),
            "h": x["v"] * jnp.sin(x["gamma"]),
            "v": -pressure * (0.02 + 0.06 * u["lift"] ** 2) - g * jnp.sin(x["gamma"]),
            "gamma": (pressure * u["lift"] - g * jnp.cos(x["gamma"])) / x["v"],
        }

    statement = {
        "initial": {"x": 0, "h": 50, "v": 35, "gamma": 0},
        "final": {"h": 0, "v": 22},
        "controls": {"lift": oc.Free(0.5, 0, 1.0)},
        "tf": oc.Free(30.0),
        "terminal_cost": lambda t, x, p: x["x"],
        "maximize": True,
    }
    return oc.Problem(dynamics, **statement | changes)


def lopsided(square=0.3, **changes):
    """Rest to rest in least time, with a push of u + square u**2 for u between -1 and 1."""
    statement = {
        "initial": {"x": 0, "v": 0},
        "final": {"x": 1, "v": 0},
        "controls": {"u": oc.Free(0.0, -1, 1)},
        "tf": oc.Free(3.0),
        "terminal_cost": lambda t, x, p: t,
    }
    dynamics = lambda t, x, u, p: {"x": x["v"], "v": u["u"] + square * u["u"] ** 2}
    return oc.Problem(dynamics, **statement | changes)


def cycloid_time(across, down, g):
    from scipy.optimize import brentq

    angle = brentq(lambda a: (a - np.sin(a)) / (1 - np.cos(a)) - across / down, 0.1, 6, xtol=1e-15)
    return angle * np.sqrt(down / (1 - np.cos(angle)) / g)


def central_difference(fn, at, step=1e-4):
    at = jnp.asarray(at, float)
    changes = step * jnp.diag(jnp.maximum(jnp.abs(at), 0.1))
    columns = [(fn(at + change) - fn(at - change)) / (2 * change.sum()) for change in changes]
    return np.stack(columns, axis=-1)


def exhaustive(*values):
    """A case that is left to `pytest -m exhaustive`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def in_ci(cases, *chosen):
    return [case if case in chosen else exhaustive(case) for case in cases]


def stepped(seed, steps=12, **changes):
    """A random linear plant in discrete time, whose cost is the sum of x'x + u'u."""
    random = np.random.default_rng(seed)
    statement = {
        "initial": random.normal(size=3),
        "controls": oc.Free(np.zeros(2)),
        "tf": 0.1 * steps,
        "params": {"A": 0.7 * random.normal(size=(3, 3)), "B": random.normal(size=(3, 2))},
        "running_cost": lambda t, x, u, p: x @ x + u @ u,
    }
    step = oc.Discrete(lambda t, x, u, p: p["A"] @ x + p["B"] @ u, 0.1)
    return oc.Problem(step, **statement | changes)


def stepped_optimum(problem, steps=12):
    """The cost to go and the first gain, by the discrete Riccati equation."""
    a, b, to_go = problem.params["A"], problem.params["B"], np.zeros((3, 3))
    for _ in range(steps):
        gain = jnp.linalg.solve(np.eye(2) + b.T @ to_go @ b, b.T @ to_go @ a)
        to_go = np.eye(3) + a.T @ to_go @ (a - b @ gain)
    return to_go, gain
