"""Timing and printing."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable

import jax
import numpy as np

MESHES = (12, 25, 50, 100, 200, 400)


def seconds(run: Callable, repeats: int = 5) -> float:
    """The least time of a few calls."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(run())
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells: object) -> None:
    """A row of a Markdown table."""
    print(
        "| "
        + " | ".join(
            f"{c:.3g}"
            if isinstance(c, float) and abs(c) < 1e3
            else f"{c:.0f}"
            if isinstance(c, float)
            else str(c)
            for c in cells
        )
        + " |",
        flush=True,
    )


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def in_new_process(code: str) -> list[float]:
    """The numbers that some code prints, after it has imported `oc`, `np`, `time` and `peak_mb`."""
    prelude = "import time, numpy as np, optctl as oc\nfrom benchmarks.common import peak_mb\n"
    return list(map(float, subprocess.check_output([sys.executable, "-c", prelude + code]).split()))


def peak_mb() -> float:
    """The most memory that this process has held, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def working_mb(compiled: jax.stages.Compiled) -> float:
    sizes = compiled.memory_analysis()
    return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 2**20
