"""Explicit stages beside collocation, on models that are not stiff.

The same solver takes each problem twice: as it stands, and as `Discrete` steps of the classical
Runge-Kutta method with the same quadratic controls. Each has its coarsest mesh that gives 1e-4,
and for the scheme of lower order the search starts at the mesh of the other.
"""

import sys
from functools import partial

import jax
import numpy as np

import optctl as oc
from benchmarks import speed
from benchmarks.common import MESHES, WINDOW, header, row, seconds
from benchmarks.state_count import example_of
from optctl.examples import BENCHMARK, Example

CASES = "van_der_pol", "cart_pole", "10", "100"  # a number is that of the states of a chain


def by_runge_kutta(problem: oc.Problem, steps: int) -> oc.Problem:
    dt = float(problem.tf) / steps

    def step(t: jax.Array, x: dict, coefficients: dict, p: dict) -> tuple[dict, jax.Array]:
        """The next state, and the cost on the way."""

        def slopes(share: float, along: dict) -> tuple[dict, jax.Array]:
            at = jax.tree.map(lambda a, b: a + share * dt * b, x, along)
            basis = np.array([(1 - share) ** 2, 2 * share * (1 - share), share**2])
            args = t + share * dt, at, {k: basis @ v for k, v in coefficients.items()}, p
            return problem.dynamics(*args), problem.running_cost(*args)

        stages = [slopes(0.0, x)]
        for share in (0.5, 0.5, 1.0):
            stages.append(slopes(share, stages[-1][0]))
        mean = lambda start, a, b, c, d: start + dt * (a + 2 * b + 2 * c + d) / 6
        return jax.tree.map(mean, (x, 0.0), *stages)

    return oc.Problem(
        oc.Discrete(lambda *args: step(*args)[0], dt),
        running_cost=lambda *args: step(*args)[1],
        controls={k: oc.Free(np.full(3, v.guess), v.lo, v.hi) for k, v in problem.controls.items()},
        **{key: getattr(problem, key) for key in ("initial", "final", "bounds", "params", "tf")},
    )


def explicit(example: Example, least: int) -> tuple[float, int, int]:
    for steps in MESHES[MESHES.index(least) :]:
        problem = by_runge_kutta(example.problem, steps)
        found = oc.solve(problem)
        if found.success and abs(found.cost / example.cost - 1) <= 1e-4:
            run = partial(jax.jit(oc.solve), jax.device_put(problem))
            return seconds(run, 3, WINDOW), int(run().iterations), steps
    return np.nan, 0, 0


if __name__ == "__main__":
    header("case", *speed.COLUMNS[:3], "explicit ms", "iterations", "steps", "its time over ours")
    for name in sys.argv[1:] or CASES:
        example = example_of(int(name)) if name.isdigit() else BENCHMARK[name]
        own = speed.ours(example)
        took, *counts = explicit(example, own.mesh)
        row(
            f"a chain of {name} states" if name.isdigit() else name,
            *speed.cells(own)[:3],
            1e3 * took,
            *counts,
            took / own.seconds,
        )
