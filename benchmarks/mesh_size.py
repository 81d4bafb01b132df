"""How the time and the memory of an iteration grow with the mesh, without noise and with it."""

import jax
import jax.numpy as jnp

import optctl as oc
from benchmarks.common import header, row, seconds, working_mb


def drifting(noise: object) -> oc.Problem:
    return oc.Problem(
        lambda t, x, u, p: {"x": u["u"] - x["x"] + p["w"] * (1 + x["x"] ** 2)},
        initial={"x": 1},
        controls={"u": oc.Free(0.0)},
        tf=1,
        params={"w": noise},
        running_cost=lambda t, x, u, p: u["u"] ** 2,
        random_cost=oc.MeanSquare(lambda t, x, p: x["x"]),
    )


CORRELATED = oc.CorrelatedNoise(
    lambda a, b, p: jnp.exp(-((a[0] - b[0]) ** 2) - (a[1]["x"] - b[1]["x"]) ** 2)
)
CASES = {
    "cart_pole": (oc.examples.cart_pole.problem, (100, 1000, 10000)),
    "white noise": (drifting(oc.WhiteNoise(1.0)), (100, 1000)),
    # There are three points in an interval.
    "correlated noise": (drifting(CORRELATED), (167, 667)),
}

if __name__ == "__main__":
    header("case", "intervals", "iterations", "ms an iteration", "working MB")
    for name, (problem, sizes) in CASES.items():
        for size in sizes:
            solve = (
                jax.jit(lambda problem, size=size: oc.solve(problem, intervals=size))
                .lower(problem)
                .compile()
            )
            steps = int(solve(problem).iterations)
            each = seconds(lambda solve=solve, problem=problem: solve(problem), 2) / (steps + 1)
            row(name, size, steps, 1e3 * each, working_mb(solve))
