"""Phases, linked ends, algebraic variables and fits, beside CasADi and IPOPT.

The first answer is the default `oc.solve` in a new process. For the warm time, each side has the
coarsest mesh in each phase that brings the cost within 1e-4, and ours is the solve under `jit`.
Where no even mesh does, our first answer stands for our warm time.
"""

import sys
import time
import warnings
from functools import partial

import jax

import optctl as oc
from benchmarks import phase_peer, speed
from benchmarks.common import MESHES, WINDOW, geometric_mean, header, in_new_process, row, seconds
from benchmarks.phase_cases import CASES

RTOL = 1e-4
FIRST = """
from benchmarks.phase_cases import CASES
case = CASES[{name!r}]
problem, start = case.problem, time.perf_counter()
solution = oc.solve(problem, guess=case.guess, throw=True)
took = time.perf_counter() - start
print(abs(float(solution.cost) / case.cost - 1), int(oc.verify(problem, solution).ok), took)
"""


def theirs(name: str) -> tuple[float, int]:
    for intervals in MESHES:
        run = phase_peer.prepare(CASES[name], intervals)
        cost, success = run()
        if success and abs(cost / CASES[name].cost - 1) <= RTOL:
            return seconds(run, 3, WINDOW), intervals
    return float("nan"), 0


def ours(name: str) -> speed.Own | None:
    case = CASES[name]
    problem, is_near = jax.device_put(case.problem), lambda cost: abs(cost / case.cost - 1) <= RTOL
    for intervals in MESHES[:3]:
        solve = partial(oc.solve, guess=case.guess, intervals=intervals)
        with warnings.catch_warnings(action="ignore"):
            trial = solve(problem)
        if trial.success and is_near(trial.cost):
            start, run = time.perf_counter(), partial(jax.jit(solve), problem)
            solution = jax.block_until_ready(run())
            first = time.perf_counter() - start
            assert solution.success and is_near(solution.cost)
            return speed.Own(seconds(run, 3, WINDOW), int(solution.iterations), intervals, first)
    return None


def compare(name: str) -> float:
    error, verified, first = in_new_process(FIRST.format(name=name))
    own, (took, intervals) = ours(name) or speed.Own(first, 0, "eager", 0.0), theirs(name)
    ratio = took / own.seconds
    row(name, error, bool(verified), first, *speed.cells(own), 1e3 * took, intervals, ratio)
    return ratio


if __name__ == "__main__":
    own = "error", "verified", "first s", "ms", "iterations", "intervals", "compile s"
    header("case", *own, "IPOPT ms", "its intervals", "ratio")
    ratios = list(map(compare, sys.argv[1:] or CASES))
    print(f"\nIPOPT takes {geometric_mean(ratios):.2f} times our time, in geometric mean.")
