"""Repeated eager solves: by NumPy, while the solver compiles in the background, and after that.

Each example is solved until no tier is left to compile. IPOPT has 25 Radau intervals too.
"""

import sys
import time
from functools import partial

import optctl as oc
from benchmarks import peer
from benchmarks.common import WINDOW, header, row, seconds
from optctl._host import background

_QUIET = 3.0  # seconds in which nothing more is compiled


def until_compiled(solve) -> tuple[float, float]:
    """How long that takes, and the longest call on the way."""
    start = busy = time.perf_counter()
    longest = 0.0
    while (now := time.perf_counter()) < busy + _QUIET:
        solve()
        longest = max(longest, time.perf_counter() - now)
        busy = time.perf_counter() if background.is_busy() else busy
    return busy - start, longest


if __name__ == "__main__":
    times = "by NumPy, ms", "compiled after, s", "longest call, s", "compiled, ms"
    header("case", "intervals", *times, "over NumPy's", "over IPOPT's")
    for name in sys.argv[1:] or ("brachistochrone", "cart_pole"):
        example = oc.examples.ALL[name]
        ipopt = seconds(peer.prepare(example, "ipopt", peer.radau, 25), window=WINDOW)
        for intervals in (25, None):
            solve = partial(oc.solve, example.problem, guess=example.guess, intervals=intervals)
            first = seconds(partial(solve, compile=False), window=WINDOW)
            waits, last = until_compiled(solve), seconds(solve, window=WINDOW)
            ratios = last / first, last / ipopt if intervals else ""
            row(name, intervals or "refined", 1e3 * first, *waits, 1e3 * last, *ratios)
