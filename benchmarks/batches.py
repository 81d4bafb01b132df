"""Derivatives, batches and warm starts.

It runs unchanged on a GPU, where CasADi stays on the CPU.
"""

import multiprocessing
import os
import time

import jax
import jax.numpy as jnp
import numpy as np

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, in_new_process, row, seconds

EXAMPLE, INTERVALS, MEMBERS = oc.examples.cart_pole, 25, 1000

MANY = """
problem = oc.examples.brachistochrone.problem
start = time.perf_counter()
batch = oc.solve_batch(problem, params={"g": np.linspace(1, 25, 100_000)}, intervals=4)
print(batch.success.sum(), time.perf_counter() - start, peak_mb())
"""


def gradient() -> None:
    """The weight of the force is a table of 1,000 values in time."""

    def effort(t: jax.Array, x: dict, u: dict, p: dict) -> jax.Array:
        return p["weights"][jnp.minimum(500 * t, 999).astype(int)] * u["force"] ** 2

    swing = EXAMPLE.problem
    kept = {name: getattr(swing, name) for name in ("initial", "final", "controls", "bounds", "tf")}
    weights = jnp.ones(1000)
    problem = oc.Problem(
        swing.dynamics, params=swing.params | {"weights": weights}, running_cost=effort, **kept
    )
    cost = lambda weights: (
        oc.solve(problem.replace(params={"weights": weights}), intervals=INTERVALS).cost
    )
    value, both = jax.jit(cost), jax.jit(jax.value_and_grad(cost))
    times = np.min(
        [[seconds(lambda fn=fn: fn(weights)) for fn in (value, both)] for _ in range(5)], axis=0
    )
    row("value and gradient by 1,000 parameters, in solves", float(times[1] / times[0]))


def ipopt_seconds(count: int) -> float:
    """It solves the nominal problem again and again, so it never builds a new solver."""
    run = peer.prepare(EXAMPLE, "ipopt", peer.radau, INTERVALS)
    start = time.perf_counter()
    for _ in range(count):
        run()
    return time.perf_counter() - start


def batch() -> None:
    problem, poles = EXAMPLE.problem, np.linspace(0.25, 0.35, MEMBERS)
    run = lambda poles: oc.solve_batch(
        problem, params={"pole": poles}, intervals=INTERVALS, throw=True
    )
    run(poles)
    together = seconds(lambda: run(poles), 1)
    single = jax.jit(
        lambda pole: oc.solve(problem.replace(params={"pole": pole}), intervals=INTERVALS)
    )
    single(poles[0])
    apart = seconds(lambda: [jax.block_until_ready(single(pole)).cost for pole in poles], 1)
    cores = os.cpu_count()
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        theirs = max(pool.map(ipopt_seconds, [MEMBERS // cores] * cores, 1))
    row("a batch of 1,000, s", together)
    row("that over 1,000 warm single solves", together / apart)
    row(f"IPOPT on {cores} cores, over that batch", theirs / together)


def warm_start() -> None:
    cold = oc.solve(EXAMPLE.problem, intervals=INTERVALS)
    warm = oc.solve(
        EXAMPLE.problem.replace(params={"pole": 0.303}), guess=cold, intervals=INTERVALS
    )
    row(
        "iterations after a change of 1%, warm and cold", f"{warm.iterations} and {cold.iterations}"
    )


if __name__ == "__main__":
    header(f"cart_pole on {jax.default_backend()}", "figure")
    gradient()
    batch()
    warm_start()
    solved, took, memory = in_new_process(MANY)
    row(
        "100,000 brachistochrones of 4 intervals: solved, s, peak MB",
        f"{solved:.0f}, {took:.0f}, {memory:.0f}",
    )
