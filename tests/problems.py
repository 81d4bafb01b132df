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
