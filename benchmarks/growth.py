"""How the time of a default solve grows with each size of a problem.

Each is solved twice by NumPy, and the second is timed, so that no compilation counts.
"""

import sys
from functools import partial

import jax.numpy as jnp
import numpy as np

import optctl as oc
from benchmarks.common import header, row, seconds


def mover(dynamics=lambda t, x, u, p: {"x": u["u"]}, **parts):
    stated = {"initial": {"x": 0}, "final": {"x": 1}, "controls": {"u": oc.Free()}, "tf": 1}
    effort = lambda t, x, u, p: jnp.mean(u["u"] ** 2)
    return oc.Problem(dynamics, **stated | {"running_cost": effort} | parts)


def controls(count):
    shared = lambda t, x, u, p: {"x": u["u"].mean()}
    return mover(shared, controls={"u": oc.Free(np.zeros(count))})


def parameters(count):
    waves = lambda t, x, u, p: {"x": u["u"] + p["a"] @ jnp.cos(np.arange(count) * t / count)}
    price = lambda t, x, p: p["a"] @ p["a"]
    return mover(waves, params={"a": oc.Free(np.zeros(count))}, terminal_cost=price)


def gates(count):
    times = np.arange(1, count + 1) / (count + 1)
    return mover(constraints=[oc.At(times, lambda t, x, p: x["x"], lo=np.sin(np.pi * times))])


def held_steps(count):
    return mover(controls={"u": oc.Control(0.0, -5, 5, hold=1 / count)})


def reactor(cells):
    """A tube with a recycle, by the method of lines."""

    def rates(t, x, u, p):
        c = x["c"]
        before, after = jnp.append(0.7 * u["feed"] + 0.3 * c[-1], c[:-1]), jnp.append(c[1:], c[-1])
        return {"c": cells * (before - c) + 0.01 * cells**2 * (before - 2 * c + after) - c * c}

    return oc.Problem(
        rates,
        initial={"c": np.zeros(cells)},
        controls={"feed": oc.Control(0.5, 0, 2, hold=0.2)},
        tf=4,
        running_cost=lambda t, x, u, p: (x["c"][-1] - 0.4) ** 2 + 0.01 * u["feed"] ** 2,
    )


SIZES = {
    held_steps: ("held steps", 500),
    parameters: ("free parameters", 20),
    gates: ("`At` times", 30),
    reactor: ("the cells of a reactor", 20),
    controls: ("controls", 20),
}

if __name__ == "__main__":
    header("what grows", "size", "s", "at ten times the size, s", "ratio")
    for problem, (label, size) in SIZES.items():
        if problem.__name__ in sys.argv[1:] or not sys.argv[1:]:
            options = {"intervals": 20} if problem is reactor else {}
            solve = partial(oc.solve, throw=True, compile=False, **options)
            small, large = (seconds(partial(solve, problem(n)), 2) for n in (size, 10 * size))
            row(label, size, small, large, large / small)
