"""What a repeated eager `oc.solve` of a fixed size adds to the time of the compiled one."""

from functools import partial

import jax
import numpy as np

import optctl as oc
from benchmarks.common import header, row, seconds


def times(example: oc.examples.Example) -> np.ndarray:
    solve = partial(oc.solve, guess=example.guess, intervals=12)
    calls = (
        partial(jax.jit(solve), jax.device_put(example.problem)),
        partial(solve, example.problem),
    )
    return 1e3 * np.min([[seconds(call, 20) for call in calls] for _ in range(10)], axis=0)


if __name__ == "__main__":
    header("case, on 12 intervals", "under `jit`, ms", "eager, ms", "added, ms")
    for name in ("singular_arc", "brachistochrone", "cart_pole", "shuttle"):
        compiled, eager = times(oc.examples.BENCHMARK[name])
        row(name, compiled, eager, eager - compiled)
