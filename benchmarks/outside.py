"""The default solve of each problem from other suites, from its plain guess.

With `--warm`, it times them beside IPOPT as `benchmarks.speed` does, by Radau collocation.
"""

import argparse
import time
import warnings

import optctl as oc
from benchmarks import peer, speed
from benchmarks.common import MESHES, header, row
from benchmarks.outside_cases import CASES


def first_answers(names: list[str]) -> None:
    header("case", "status", "error", "allowed", "verified", "iterations", "intervals", "first s")
    for name in names:
        case, start = CASES[name], time.perf_counter()
        solution = oc.solve(case.problem, guess=case.guess)
        took, error = time.perf_counter() - start, float(solution.cost) / case.cost - 1
        status, verified = oc.Status(int(solution.status)), oc.verify(case.problem, solution).ok
        sizes = int(solution.iterations), len(solution.t) - 1
        row(name, status.name, error, case.rtol, verified, *sizes, took)


def warm(names: list[str]) -> None:
    header("case", *speed.COLUMNS[:-1])
    pairs = []
    for name in names:
        case, rtol = CASES[name], max(CASES[name].rtol, 1e-4)
        tries = (peer.measure(case, rtol, "ipopt", peer.radau, count) for count in MESHES[:-1])
        pairs.append((speed.ours(case, rtol=rtol), next(filter(None, tries), None)))
        row(name, *speed.cells(pairs[-1][0]), pairs[-1][1] or "fails")
    speed.summary("IPOPT", pairs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--warm", action="store_true")
    arguments = parser.parse_args()
    (warm if arguments.warm else first_answers)(arguments.cases)
