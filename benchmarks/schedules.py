"""A heat pump that is on or off each half hour, beside SciPy's `milp` with 30 s for each case.

It runs for two hours at least, and a start costs 0.3. The model is linear, so `milp` is exact.
"""

import time
import warnings

import numpy as np
from scipy.optimize import LinearConstraint, milp

import optctl as oc
from benchmarks.common import header, row

PATIENCE, FIRST, START = 30.0, 6.0, 0.3


def forecasts(days):
    hours, whole = np.arange(48 * days) / 2, np.arange(48 * days) // 2
    return hours, {
        "price": 0.25 + 0.1 * np.sin(np.pi * (whole - 13) / 12) + 0.03 * np.cos(2.1 * whole),
        "need": 4 + 1.5 * np.cos(np.pi * hours / 12),
        "gain": 9 + 1.5 * np.sin(np.pi * (hours - 9) / 12),
    }


def ours(days, tank):
    hours, known = forecasts(days)
    pump = oc.Levels([0, 1], hold=0.5, dwell=[0, 2], switch_cost=[[0, START], [0, 0]], before=0)
    problem = oc.Problem(
        lambda t, x, u, p: {"heat": p["gain"](t) * u["on"] - p["need"](t)},
        initial={"heat": FIRST},
        final={"heat": oc.Free(FIRST, FIRST, tank)},
        bounds={"heat": (0, tank)},
        controls={"on": pump},
        params={name: oc.Table(hours, each, kind="step") for name, each in known.items()},
        tf=24 * days,
        running_cost=lambda t, x, u, p: 3 * p["price"](t) * u["on"],
    )
    return problem, oc.solve(problem, max_time=PATIENCE - 1)


def theirs(days, tank):
    """The unknowns are whether it is on, and whether it starts."""
    (_, known), count = forecasts(days), 48 * days
    so_far, each = np.tri(count), np.eye(count)
    used = so_far @ known["need"] / 2 - FIRST
    stored = np.hstack([so_far * known["gain"] / 2, 0 * each])
    return milp(
        np.append(1.5 * known["price"], np.full(count, START)),
        integrality=np.repeat([1, 0], count),
        bounds=(0, 1),
        constraints=[
            LinearConstraint(stored, used + FIRST * each[-1], used + tank),
            LinearConstraint(np.hstack([each - np.eye(count, k=-1), -each]), ub=0),
            LinearConstraint(np.hstack([-each, so_far - np.tri(count, k=-4)]), ub=0),
        ],
        options={"time_limit": PATIENCE},
    )


def timed(solve, *given):
    start, found = time.perf_counter(), solve(*given)
    return found, time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    own = "we end as", "verified", "cost", "s"
    header("days", "tank", *own, "`milp` ends", "its cost", "its s", "we are dearer by")
    for case in ((1, 18), (7, 40)):
        ((problem, found), took), (best, waited) = timed(ours, *case), timed(theirs, *case)
        own = oc.Status(int(found.status)).name, bool(oc.verify(problem, found).ok)
        peer = "out of time" if best.status else "optimal", f"{best.fun:.4f}", waited
        row(*case, *own, f"{found.cost:.4f}", took, *peer, f"{found.cost / best.fun - 1:.2%}")
