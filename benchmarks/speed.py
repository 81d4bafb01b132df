"""The warm time to a cost within 1e-4, beside CasADi with IPOPT and with FATROP.

Each side starts from the same guess, on the coarsest of the same meshes that is accurate. Ours is
the whole `solve` under `jit`, with its scaling and its error estimate, on a problem passed as data.
With `--generated`, FATROP also runs on generated C, which takes minutes to build.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax

import optctl as oc
from benchmarks import peer
from benchmarks.common import MESHES, WINDOW, geometric_mean, header, row, seconds
from optctl.examples import BENCHMARK, Example

PEERS = "IPOPT", "FATROP"
_BUILDS = 11  # the C of each larger program takes minutes to compile
COLUMNS = "ms", "iterations", "intervals", "compile s", "IPOPT ms", "FATROP ms"


class Own(NamedTuple):
    seconds: float
    iterations: int
    mesh: int | str
    compile_seconds: float


def _timed(solve: Callable, mesh: int | str, cost: float, rtol: float) -> Own | None:
    start = time.perf_counter()
    solution = jax.block_until_ready(solve())
    first, error = time.perf_counter() - start, abs(float(solution.cost) / cost - 1)
    if not solution.success or error > rtol:
        return None
    return Own(seconds(solve, 3, WINDOW), int(solution.iterations), mesh, first)


def ours(
    example: Example, method: object = None, rtol: float = 1e-4, **options: object
) -> Own | None:
    """Where no even mesh comes near, this times the eager solve, which refines and restarts."""
    problem = jax.device_put(example.problem)
    solve = partial(oc.solve, method=method, guess=example.guess, **options)
    for intervals in MESHES:
        # An eager solve shows at once whether this mesh is worth compiling.
        with warnings.catch_warnings(action="ignore"):
            error = abs(float(solve(example.problem, intervals=intervals).cost) / example.cost - 1)
        fixed = partial(jax.jit(partial(solve, intervals=intervals)), problem)
        if error <= rtol and (own := _timed(fixed, intervals, example.cost, rtol)):
            return own
        if error > 0.1:
            break
    return _timed(partial(solve, example.problem), "eager", example.cost, rtol)


def cells(own: Own | None) -> list:
    return [1e3 * own.seconds, *own[1:]] if own else ["fails", "", "", ""]


def compare(name: str) -> tuple[Own | None, dict[str, peer.Timing | None]]:
    """Measure both sides, and print their row."""
    example = BENCHMARK[name]
    own = ours(example)
    theirs = {solver: peer.time_to_accuracy(example, solver.lower()) for solver in PEERS}
    row(name, *cells(own), *(timing or "fails" for timing in theirs.values()))
    return own, theirs


def summary(name: str, pairs: list[tuple]) -> None:
    ratios = [theirs.seconds / own.seconds for own, theirs in pairs if own and theirs]
    print(
        f"\n{name} takes {geometric_mean(ratios):.2f} times our time over {len(ratios)} cases, "
        f"and {min(ratios):.2f} at the least."
    )


def generated(results: dict[str, tuple]) -> None:
    """Only the smallest programs are built."""
    meshes = {
        name: theirs["FATROP"].intervals
        for name, (_, theirs) in results.items()
        if theirs["FATROP"]
    }
    size = lambda name: meshes[name] * peer.Model(BENCHMARK[name]).f.n_instructions()
    header("case", "FATROP with generated C, ms", "build s")
    pairs = []
    for name in sorted(meshes, key=size)[:_BUILDS]:
        start = time.perf_counter()
        timing = peer.measure(BENCHMARK[name], 1e-4, "fatrop", peer.shooting, meshes[name], True)
        took = time.perf_counter() - start
        row(name, timing or "fails", took)
        pairs.append((results[name][0], timing))
    summary("FATROP with generated C", pairs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(BENCHMARK))
    parser.add_argument("--generated", action="store_true")
    arguments = parser.parse_args()
    header("case", *COLUMNS)
    results = {name: compare(name) for name in arguments.cases}
    for solver in PEERS:
        summary(solver, [(own, theirs[solver]) for own, theirs in results.values()])
    if arguments.generated:
        generated(results)
