"""The wait for a first answer in a new process with no cache, beside CasADi's.

Ours is the default `oc.solve`, with its compilation and refinement. CasADi's is the time to build
the problem on 50 Radau intervals and solve it with IPOPT. Neither counts its imports.
"""

import sys

import numpy as np

import optctl as oc
from benchmarks.common import geometric_mean, header, in_new_process, row

OURS = """
example = oc.examples.ALL[{name!r}]
problem, clock = example.problem, [time.perf_counter()]
solution = oc.solve(problem, guess=example.guess, throw=True)
error = abs(float(solution.cost) / example.cost - 1)
clock.append(time.perf_counter())
oc.verify(problem, solution)
clock.append(time.perf_counter())
float(oc.simulate(problem, solution).cost)
print(error, len(solution.t) - 1, *np.diff([*clock, time.perf_counter()]))
"""
THEIRS = """
from benchmarks import peer
example, start = oc.examples.ALL[{name!r}], time.perf_counter()
peer.prepare(example, "ipopt", peer.radau, 50)()
print(time.perf_counter() - start)
"""
IMPORT = "import time, jax; s = time.perf_counter(); import optctl; print(time.perf_counter() - s)"


def waits(name: str) -> list[float]:
    error, intervals, *own = in_new_process(OURS.format(name=name))
    times = [own[0], *in_new_process(THEIRS.format(name=name)), *own[1:]]
    row(name, error, int(intervals), *times)
    return times


if __name__ == "__main__":
    header("case", "error", "intervals", "solve, s", "CasADi, s", "verify, s", "simulate, s")
    table = np.array([waits(name) for name in sys.argv[1:] or oc.examples.BENCHMARK])
    row("median", "", "", *np.median(table, axis=0))
    row("worst", "", "", *np.max(table, axis=0))
    ratio = geometric_mean(table[:, 0] / table[:, 1])
    print(f"\nOur wait is {ratio:.2f} times CasADi's, in geometric mean.")
    imports = [in_new_process(IMPORT, prelude="")[0] for _ in range(5)]
    print(f"`import optctl` takes {np.median(imports):.3f} s beyond `import jax`.")
