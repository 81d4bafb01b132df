"""The wait for a first `oc.solve` in a new process, with tracing, compilation and refinement."""

import sys

import numpy as np

import optctl as oc
from benchmarks.common import header, in_new_process, row

CODE = """
example = oc.examples.ALL[{name!r}]
problem, start = example.problem, time.perf_counter()
solution = oc.solve(problem, guess=example.guess, throw=True)
error = abs(float(solution.cost) / example.cost - 1)
print(error, len(solution.t) - 1, time.perf_counter() - start)
"""

if __name__ == "__main__":
    header("case", "error", "intervals", "s")
    waits = []
    for name in sys.argv[1:] or oc.examples.BENCHMARK:
        error, intervals, wait = in_new_process(CODE.format(name=name))
        waits.append(wait)
        row(name, error, int(intervals), wait)
    print(f"\nmedian {np.median(waits):.1f} s, worst {max(waits):.1f} s")
