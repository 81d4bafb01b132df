"""The steps that steepest descent takes on the climbs, its first answer, and its warm time."""

import warnings

import jax
import numpy as np

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, in_new_process, row, seconds
from benchmarks.speed import ours

FIRST = """
problem, start = oc.examples.sail_flyby.problem, time.perf_counter()
oc.solve(problem, oc.SteepestDescent(directions={!r}), intervals=12, tol=1e-2, throw=True)
print(time.perf_counter() - start)
"""


def steps_to(error: float, example: oc.examples.Example, solution: oc.Solution) -> int | str:
    """From which the cost and the violation both stay within the error."""
    history = solution.history
    is_off = np.maximum(np.abs(history["cost"] / example.cost - 1), history["violation"]) > error
    return "never" if is_off[-1] else int(np.flatnonzero(is_off)[-1]) + 1


def climbs() -> None:
    header("climb", "quasi-steady, to 1%", "to 0.1%", "naive, to 0.1%", "to tol")
    for name in ("climb", "climb_to_speed", "climb_to_level"):
        example = oc.examples.ALL[name]
        steady, naive = (
            oc.solve(example.problem, oc.SteepestDescent(), guess=guess, intervals=48)
            for guess in (oc.examples.quasi_steady_climb(), example.guess)
        )
        near = (steps_to(error, example, steady) for error in (1e-2, 1e-3))
        row(name, *near, steps_to(1e-3, example, naive), int(naive.iterations))


def sail() -> None:
    example = oc.examples.sail_flyby
    header("directions", "first answer, s", "warm ms", "steps", "intervals", "compile under jit, s")
    for directions in ("second-variation", "quasi-newton"):
        (first,) = in_new_process(FIRST.format(directions))
        took, *rest = ours(example, oc.SteepestDescent(directions=directions), rtol=1e-3, tol=1e-2)
        row(directions, first, 1e3 * took, *rest)
    problem = jax.device_put(example.problem)
    fly = jax.jit(lambda problem: oc.simulate(problem, tol=1e-7, max_steps=256).cost)
    print(f"\nA compiled `simulate` takes {1e3 * seconds(lambda: fly(problem), 20):.3g} ms.")
    print(f"IPOPT takes {1e3 * peer.time_to_accuracy(example, 'ipopt', rtol=1e-3).seconds:.3g} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    sail()
    climbs()
