"""The wait for a first `oc.solve` in a new process, with tracing, compilation and refinement."""

import sys
import tempfile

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


def waits(name: str) -> tuple[float, float]:
    """With an empty compilation cache, and then with the one that this has filled."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        error, intervals, cold = in_new_process(CODE.format(name=name), **cache)
        warm = in_new_process(CODE.format(name=name), **cache)[-1]
    row(name, error, int(intervals), cold, warm)
    return cold, warm


if __name__ == "__main__":
    header("case", "error", "intervals", "s", "s with a warm cache")
    table = [waits(name) for name in sys.argv[1:] or oc.examples.BENCHMARK]
    row("median", "", "", *np.median(table, axis=0))
    row("worst", "", "", *np.max(table, axis=0))
