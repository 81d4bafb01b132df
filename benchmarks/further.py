"""The wait for the default solve of further outside problems, in a new process, beside CasADi's.

CasADi's is the time to build the problem on 50 Radau intervals and solve it with IPOPT, from the
plain guess, whether or not it converges. Neither counts its imports.
"""

import sys

import optctl as oc
from benchmarks.common import geometric_mean, header, in_new_process, row
from benchmarks.further_cases import CASES

SECONDS = 60
OURS = """
import warnings
from benchmarks.further_cases import CASES, CURVED
warnings.simplefilter("ignore", oc.ConvergenceWarning)
case = CASES[{name!r}]
guess = case.guess | (CURVED[{name!r}] if {name!r} == "kerb_parking" else {{}})
problem, start = case.problem, time.perf_counter()
solution = oc.solve(problem, guess=guess, max_time={seconds})
took = time.perf_counter() - start
verified = bool(solution.success) and oc.verify(problem, solution).ok
print(int(solution.status), int(verified), solution.cost / case.cost - 1, len(solution.t) - 1, took)
"""
# The plainer peer builds more quickly, and so is used wherever it can read the statement.
THEIRS = """
from benchmarks import peer, phase_peer
from benchmarks.further_cases import CASES
case, start = CASES[{name!r}], time.perf_counter()
try:
    run = peer.prepare(case, "ipopt", peer.radau, 50)
except (TypeError, AttributeError):
    run = phase_peer.prepare(case, 50, 1e-6)
cost, success, *_ = run()
print(int(success), cost / case.cost - 1, time.perf_counter() - start)
"""


def ratio(name: str) -> float:
    status, verified, error, intervals, ours = in_new_process(
        OURS.format(name=name, seconds=SECONDS)
    )
    converged, their_error, theirs = in_new_process(THEIRS.format(name=name))
    own = oc.Status(int(status)).name, bool(verified), error, int(intervals), ours
    row(name, *own, bool(converged), their_error, theirs, ours / theirs)
    return ours / theirs


if __name__ == "__main__":
    own = "status", "verified", "from the listed cost", "intervals", "s"
    header("case", *own, "IPOPT converges", "from the listed cost", "its s", "ratio")
    ratios = list(map(ratio, sys.argv[1:] or CASES))
    print(
        f"\nOur wait is {geometric_mean(ratios):.2f} times CasADi's in geometric mean, "
        f"and at most {max(ratios):.1f} times."
    )
