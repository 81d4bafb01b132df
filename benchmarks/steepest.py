"""The cost of a steepest-descent step in forward integrations, and its time beside IPOPT's."""

import jax

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, row, seconds
from benchmarks.speed import ours

if __name__ == "__main__":
    example = oc.examples.sail_flyby
    took, steps, intervals, first = ours(example, oc.SteepestDescent(), rtol=1e-3, tol=1e-2)
    problem = jax.device_put(example.problem)
    fly = jax.jit(lambda problem: oc.simulate(problem, tol=1e-7, max_steps=256).cost)
    forward = seconds(lambda: fly(problem), 20)
    theirs = peer.time_to_accuracy(example, "ipopt", rtol=1e-3)
    header("sail_flyby to 0.1%", "figure")
    row(
        f"SteepestDescent, ms ({steps} steps, {intervals} intervals, {first:.0f} s to compile)",
        1e3 * took,
    )
    row("IPOPT, ms (iterations, mesh)", theirs)
    row("a compiled `simulate`, ms", 1e3 * forward)
    row("a step, in those integrations", took / (steps + 1) / forward)
