"""How often we and IPOPT find the known optimum of generated problems. Nothing here is timed.

A solve is right if it reports success within 1e-4 of the optimum. A success beyond that is a local
optimum if `verify` accepts it, and otherwise wrong. Under `jit` and for IPOPT the mesh is fixed, so
these two are held to 1e-2.
"""

import argparse
import multiprocessing
import warnings
from functools import partial

import jax

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, row, tally
from benchmarks.generator import generated
from optctl.examples import Example

INTERVALS, FIXED_MESH_RTOL = 50, 1e-2
COUNTS = {"eager": 500, "jit": 38, "ipopt": 500}  # each compilation takes ten seconds


def outcome(example: Example, solution: oc.Solution, rtol: float) -> str:
    if not solution.success:
        return oc.Status(int(solution.status)).name
    if abs(float(solution.cost) / example.cost - 1) <= rtol:
        return "right"
    is_real = oc.verify(example.problem, solution, tol=rtol).ok and solution.cost > example.cost
    return "a local optimum" if is_real else "WRONG"


def eagerly(example: Example) -> str:
    return outcome(example, oc.solve(example.problem, guess=example.guess), example.rtol)


def under_jit(example: Example) -> str:
    solve = partial(oc.solve, guess=example.guess, intervals=INTERVALS)
    # Each is compiled to run once, so optimising it would only take time.
    once = jax.jit(solve, compiler_options={"xla_backend_optimization_level": 0})
    return outcome(example, once(example.problem), FIXED_MESH_RTOL)


def by_ipopt(example: Example) -> str:
    cost, success, _ = peer.prepare(example, "ipopt", peer.radau, INTERVALS)()
    if not success:
        return "fails"
    return "right" if abs(cost / example.cost - 1) <= FIXED_MESH_RTOL else "another cost"


WAYS = {"eager": eagerly, "jit": under_jit, "ipopt": by_ipopt}
LABELS = {"eager": "eagerly", "jit": "under `jit`", "ipopt": "by IPOPT"}


def run(way: str, seed: int) -> str:
    with warnings.catch_warnings(action="ignore"):
        return WAYS[way](generated(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--count", type=int)
    arguments = parser.parse_args()
    header("solved", "problems", "right", "the others")
    misses = []
    for way in arguments.ways:
        seeds = range(arguments.count or COUNTS[way])
        with multiprocessing.get_context("spawn").Pool(maxtasksperchild=50) as pool:
            outcomes = pool.map(partial(run, way), seeds, chunksize=1)
        row(LABELS[way], len(seeds), *tally(outcomes))
        if way != "ipopt":
            misses += [(way, seed, each) for seed, each in enumerate(outcomes) if each != "right"]
    if misses:
        header("our misses", "seed", "kind", "outcome")
    for way, seed, found in misses:
        row(LABELS[way], seed, generated(seed).source, found)
