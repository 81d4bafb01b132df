"""The twenty hard problems of our own, by the default solve and by IPOPT on 50 Radau intervals.

Ours counts only if it meets its tolerance within the time, and IPOPT's if it converges on its mesh.
"""

import sys
import time
import warnings

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, row
from benchmarks.hard_cases import CASES

SECONDS = 30


def compared(name: str) -> tuple[bool, bool]:
    problem, guess, began = CASES[name].problem, CASES[name].guess, time.perf_counter()
    solution = oc.solve(problem, guess=guess, max_time=SECONDS)
    ours, began = time.perf_counter() - began, time.perf_counter()
    cost, converged, _ = peer.prepare(CASES[name], "ipopt", peer.radau, 50)()
    theirs = time.perf_counter() - began
    is_right = bool(solution.success) and oc.verify(problem, solution).ok
    status = oc.Status(int(solution.status)).name
    row(name, status, is_right, f"{solution.cost:.7g}", ours, converged, f"{cost:.7g}", theirs)
    return is_right, converged


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    header("case", "status", "verified", "cost", "s", "IPOPT converges", "its cost", "its s")
    ours, theirs = map(sum, zip(*map(compared, sys.argv[1:] or CASES), strict=True))
    print(f"\nWe solve {ours}, and IPOPT converges on {theirs}.")
