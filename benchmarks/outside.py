"""The default solve of each problem from other suites, from its plain guess."""

import sys
import time
import warnings

import optctl as oc
from benchmarks.common import header, row
from benchmarks.outside_cases import CASES

if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    header("case", "status", "error", "allowed", "verified", "iterations", "intervals", "first s")
    for name in sys.argv[1:] or CASES:
        case, start = CASES[name], time.perf_counter()
        solution = oc.solve(case.problem, guess=case.guess)
        took, error = time.perf_counter() - start, float(solution.cost) / case.cost - 1
        status, verified = oc.Status(int(solution.status)), oc.verify(case.problem, solution).ok
        sizes = int(solution.iterations), len(solution.t) - 1
        row(name, status.name, error, case.rtol, verified, *sizes, took)
