"""How often we and IPOPT finish the hard generated problems. Nothing here is timed.

Ours counts if it meets its tolerance within the time and passes `verify`, and IPOPT's if it
converges on 50 Radau intervals.
"""

import multiprocessing
import sys
import warnings

import numpy as np

import optctl as oc
from benchmarks import phase_peer
from benchmarks.common import header, row, tally
from benchmarks.hard_generator import FAMILIES, generated

COUNT, SECONDS = 80, 30


def outcomes(seed: int) -> tuple[str, int, bool]:
    example = generated(seed)
    with warnings.catch_warnings(action="ignore"):
        solution = oc.solve(example.problem, max_time=SECONDS)
    found = oc.Status(int(solution.status)).name
    if solution.success:
        found = "right" if oc.verify(example.problem, solution).ok else "`verify` rejects"
    return found, int(solution.iterations), phase_peer.prepare(example, 50, 1e-6)()[1]


def summary(name: str, found: list[tuple[str, int, bool]]) -> None:
    ours, iterations, theirs = zip(*found, strict=True)
    row(name, len(found), *tally(list(ours)), int(np.median(iterations)), sum(theirs))


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or [COUNT]))
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=20) as pool:
        found = dict(zip(seeds, pool.map(outcomes, seeds, chunksize=1), strict=True))
    header("family", "problems", "we solve", "the others", "median iterations", "IPOPT converges")
    for number, family in enumerate(FAMILIES):
        summary(family.__name__, [found[seed] for seed in seeds if seed % len(FAMILIES) == number])
    summary("all", list(found.values()))
