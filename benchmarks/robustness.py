"""How often we and IPOPT converge from disturbed guesses. Nothing here is timed.

Both ends of the guess for every state and control move at random, by a quarter of the largest
value that it takes on the optimal path, and stay within its bounds. A free duration changes by a
factor of about 1.3. We solve with the defaults, and IPOPT by Radau collocation on 50 intervals.
"""

import dataclasses
import multiprocessing
import sys
import warnings
from collections.abc import Iterator

import numpy as np

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, row
from optctl.examples import BENCHMARK, Example

GUESSES = 10


def disturbed(example: Example) -> Iterator[dict]:
    model, best = peer.Model(example), oc.solve(example.problem, guess=example.guess, throw=True)
    stated = model.problem
    paths, count = best.x(best.t) | best.u(best.t), len(stated.initial)
    names = [*stated.initial, *stated.controls]
    ends = np.vstack([model.x_guess[:count], model.u_guess])
    sizes = np.array([[np.abs(paths[name]).max()] for name in names])
    lo, hi = np.vstack([model.x_range[:count], model.u_range]).T[..., None]
    for seed in range(GUESSES):
        random = np.random.default_rng(seed)
        moved = np.clip(ends + sizes / 4 * random.normal(size=ends.shape), lo, hi)
        guess = dict(zip(names, map(tuple, moved), strict=True))
        if isinstance(stated.tf, peer.Free):
            guess["tf"] = stated.t0 + (model.x_guess[-1, 0] - stated.t0) * 1.3 ** random.normal()
        yield guess


def counts(name: str) -> np.ndarray:
    example, total = BENCHMARK[name], np.zeros(5, int)
    is_best = lambda cost: abs(cost / example.cost - 1) < 1e-2
    for guess in disturbed(example):
        with warnings.catch_warnings(action="ignore"):
            solution = oc.solve(example.problem, guess=guess)
        solved = bool(solution.success)
        rejected = solved and not oc.verify(example.problem, solution).ok
        case = dataclasses.replace(example, guess=guess)
        cost, success, _ = peer.prepare(case, "ipopt", peer.radau, 50)()
        total += [
            solved,
            solved and is_best(solution.cost),
            rejected,
            success,
            success and is_best(cost),
        ]
    return total


if __name__ == "__main__":
    names, rows = sys.argv[1:] or list(BENCHMARK), []
    header(
        "case",
        "we converge",
        "to the optimum",
        "`verify` rejects",
        "IPOPT converges",
        "to the optimum",
    )
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, found in zip(names, pool.imap(counts, names), strict=True):
            rows.append(found)
            if (found != [GUESSES, GUESSES, 0, GUESSES, GUESSES]).any():
                row(name, *found)
    row(f"all {GUESSES * len(names)}", *np.sum(rows, axis=0))
