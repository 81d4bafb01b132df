"""Timing and printing."""

import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable

import jax
import numpy as np

MESHES = (12, 25, 50, 100, 200, 400)
# Each side of a comparison is timed for this many seconds, which outlasts most bursts of noise.
WINDOW = 1.5


def seconds(run: Callable, repeats: int = 5, window: float = 0.0) -> float:
    """The least time of a few calls, and of as many more as fill the window, in seconds."""
    times: list[float] = []
    while len(times) < repeats or sum(times) < window:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if abs(value) < 1e3 else f"{value:.0f}"


def row(*cells: object) -> None:
    """A row of a Markdown table."""
    print("|", " | ".join(map(_cell, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def tally(outcomes: list[str]) -> tuple[int, str]:
    """How many are right, and what the others are."""
    counts = Counter(outcomes)
    right = counts.pop("right", 0)
    return right, "; ".join(f"{kind}: {count}" for kind, count in counts.most_common()) or "none"


PRELUDE = "import time, numpy as np, optctl as oc\nfrom benchmarks.common import peak_mb\n"


def in_new_process(code: str, prelude: str = PRELUDE, **environment: str) -> list[float]:
    """The numbers that some code prints."""
    printed = subprocess.check_output(
        [sys.executable, "-c", prelude + code], env=os.environ | environment
    )
    return list(map(float, printed.split()))


def peak_mb() -> float:
    """The most memory that this process has held, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def working_mb(compiled: jax.stages.Compiled) -> float:
    sizes = compiled.memory_analysis()
    return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 2**20
