"""The known cost of the harder examples, beside CasADi with IPOPT. Nothing here is timed."""

import sys
from functools import partial

import numpy as np

from benchmarks import peer, phase_peer
from benchmarks.common import header, row
from optctl.examples import ALL, Example, _literature


def even(intervals: int, example: Example) -> tuple:
    return phase_peer.prepare(example, intervals, 1e-10)()


def graded(power: float, example: Example) -> tuple:
    """For boundary layers: the intervals shrink steeply towards both ends."""
    s = np.linspace(0, 1, 401)
    edges = s**power / (s**power + (1 - s) ** power)
    return peer.prepare(example, "ipopt", peer.radau, edges, 1e-9)()[:2]


def by_shooting(example: Example) -> tuple:
    """Collocation would reward a control that rings."""
    return peer.prepare(example, "ipopt", peer.shooting, 300, 1e-9)()[:2]


WAYS = dict.fromkeys(_literature.CASES, partial(even, 400)) | {
    "chain": partial(even, 50),
    "alp_rider": partial(graded, 1.7),
    "hypersensitive": partial(graded, 4),
    "fed_batch": by_shooting,
}

if __name__ == "__main__":
    header("example", "known cost", "IPOPT")
    for name in sys.argv[1:] or WAYS:
        cost, success = WAYS[name](ALL[name])
        row(name, str(ALL[name].cost), f"{cost:.9g}" if success else "fails")
