"""The warm time to a cost within 1e-4, beside CasADi with IPOPT and with FATROP.

Each side starts from the same guess, on the coarsest of the same meshes that is accurate. Ours is
the whole `solve` under `jit`, with its scaling and its error estimate, on a problem passed as data.
"""

import sys
import time

import jax

import optctl as oc
from benchmarks import peer
from benchmarks.common import MESHES, geometric_mean, header, row, seconds


def ours(name: str, method: object = None, rtol: float = 1e-4, **options: object) -> tuple | None:
    """The warm time, the iterations, the mesh, and the time to trace and compile."""
    example = oc.examples.ALL[name]
    problem = jax.device_put(example.problem)
    for intervals in MESHES[:4]:
        solve = jax.jit(
            lambda problem, n=intervals: oc.solve(
                problem, method, guess=example.guess, intervals=n, **options
            )
        )
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(problem))
        first, error = time.perf_counter() - start, abs(float(solution.cost) / example.cost - 1)
        if solution.success and error <= rtol:
            return (
                seconds(lambda solve=solve: solve(problem), 10),
                int(solution.iterations),
                intervals,
                first,
            )
        if error > 0.5:
            break
    return None


def main(names: list[str]) -> None:
    header(
        "case",
        "ms",
        "iterations",
        "intervals",
        "compile s",
        "IPOPT ms (iterations, mesh)",
        "FATROP ms (iterations, mesh)",
    )
    ratios: dict[str, list[float]] = {"ipopt": [], "fatrop": []}
    for name in names:
        own = ours(name)
        cells = [1e3 * own[0], *own[1:]] if own else ["fails", "", "", ""]
        for solver, found in ratios.items():
            theirs = peer.time_to_accuracy(name, solver)
            cells.append(f"{1e3 * theirs[0]:.1f} ({theirs[1]}, {theirs[2]})" if theirs else "fails")
            found += [theirs[0] / own[0]] if own and theirs else []
        row(name, *cells)
    for solver, found in ratios.items():
        print(
            f"\n{solver}: {geometric_mean(found):.2f} times our time over "
            f"{len(found)} cases; at worst {min(found):.2f}"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(oc.examples.BENCHMARK))
