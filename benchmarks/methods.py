"""McIntyre's comparison (his section 2.4.5), measured on `sail_rendezvous`.

Each method starts from the optimum with smooth random errors of a given size in its states,
controls and costates. The order is the median of log(e2 / e1) / log(e1 / e0) over its last errors.
"""

import jax
import numpy as np

import optctl as oc
from benchmarks.common import header, row, seconds, working_mb

STARTS, SIZES, INTERVALS = 10, (0.03, 0.1, 0.3), 16
METHODS = {
    "InteriorPoint": oc.InteriorPoint(),
    "SteepestDescent, quasi-Newton": oc.SteepestDescent(directions="quasi-newton"),
    "SteepestDescent, plain": oc.SteepestDescent(directions="steepest"),
    "Shooting, single": oc.Shooting(segments=1, max_switches=0),
    "Shooting, multiple": oc.Shooting(max_switches=0),
    "Quasilinearization": oc.Quasilinearization(max_switches=0),
}


def perturbed(solution: oc.Solution, size: float, seed: int) -> oc.Solution:
    random, path, changes = np.random.default_rng(seed), solution._result.path, {}
    for name in ("x", "u", "costate"):
        values = np.asarray(getattr(path, name).coefficients)
        s = (np.arange(len(values))[:, None] + np.linspace(0, 1, values.shape[1]))[..., None] / len(
            values
        )
        a, b = random.normal(size=(2, values.shape[-1])) * size * np.ptp(values, axis=(0, 1))
        changes[name] = getattr(path, name)._replace(
            coefficients=values + a * s + b * np.sin(np.pi * s) + a * (name != "x")
        )
    return oc.Solution(solution._result.with_path(path._replace(**changes)))


def order(solution: oc.Solution) -> float:
    history = solution.history
    errors = np.maximum(history["violation"], history["optimality"])
    errors = np.log(np.unique(errors[errors > 1e-11])[:3])
    return float((errors[0] - errors[1]) / (errors[1] - errors[2])) if len(errors) == 3 else np.nan


if __name__ == "__main__":
    problem = oc.examples.sail_rendezvous.problem
    best = oc.solve(problem, intervals=INTERVALS)
    header(
        "method",
        *(f"converge at {size:.0%}" for size in SIZES),
        "steps",
        "order",
        "ms a step",
        "working MB",
    )
    for name, method in METHODS.items():
        solve = lambda guess, method=method: oc.solve(
            problem, method, guess=guess, intervals=INTERVALS, max_steps=300
        )
        solve = jax.jit(solve).lower(best).compile()
        runs = [[solve(perturbed(best, size, seed)) for seed in range(STARTS)] for size in SIZES]
        good = [
            [run for run in each if run.success and abs(run.cost / best.cost - 1) < 1e-3]
            for each in runs
        ]
        timed = runs[1][0]
        each = seconds(lambda solve=solve: solve(perturbed(best, SIZES[1], 0)), 2) / (
            int(timed.iterations) + 1
        )
        steps, orders = (
            [fn(run) for run in good[1]] or [np.nan]
            for fn in (lambda run: int(run.iterations), order)
        )
        row(
            name,
            *(f"{len(found)} of {STARTS}" for found in good),
            float(np.median(steps)),
            float(np.nanmedian(orders)),
            1e3 * each,
            working_mb(solve),
        )
