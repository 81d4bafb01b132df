"""Ensembles of Van der Pol oscillators: their growth with the members, and beside CasADi.

Under a shared control the members differ in their damping. Under shared parameters they differ in
their start, and are fitted to their own readings. Both sides have the same mesh and the same guess.
`--growth` and `--peer` each run one table.
"""

import sys
import time

import casadi as ca
import jax
import numpy as np
from scipy.integrate import solve_ivp

import optctl as oc
from benchmarks.common import header, row, seconds, working_mb
from benchmarks.program import Program

INTERVALS, HORIZON, EFFORT, STD = 20, 5.0, 0.1, 0.05
TIMES = np.linspace(0, HORIZON, INTERVALS + 1)[1:]
TRUTH, GUESS = {"damping": 1.0, "spring": 1.5}, {"damping": 0.5, "spring": 1.0}
# IPOPT has the quicker of these. With its own scaling, MUMPS takes over a minute for the fit.
SCALINGS = {"on": {}, "off": {"mumps_permuting_scaling": 0, "mumps_scaling": 0}}
PATIENCE = 5.0  # seconds


def rates(x, v, push, damping, spring):
    return v, damping * (1 - x**2) * v - spring * x + push


def dynamics(t, x, u, p):
    found = rates(x["x"], x["v"], u.get("push", 0), p["damping"], p["spring"])
    return dict(zip("xv", found, strict=True))


def dampings(count):
    return np.linspace(0.5, 1.5, count)


def futures(count):
    one = oc.Problem(
        dynamics,
        initial={"x": 1, "v": 0},
        controls={"push": oc.Control(0.0, -0.75, 1, hold=HORIZON / INTERVALS)},
        params=TRUTH,
        tf=HORIZON,
        running_cost=lambda t, x, u, p: x["x"] ** 2 + x["v"] ** 2 + EFFORT * u["push"] ** 2,
    )
    members = {str(k): one.replace(params={"damping": d}) for k, d in enumerate(dampings(count))}
    return oc.Ensemble(members, share=["push"])


def logs(count):
    random = np.random.default_rng(0)
    for start in np.linspace(0.5, 2, count):
        motion = lambda t, y: rates(*y, 0, **TRUTH)
        exact = solve_ivp(motion, (0, HORIZON), [start, 0], t_eval=TIMES, rtol=1e-6).y[0]
        yield start, exact + random.normal(0, STD, len(TIMES))


def runs(count):
    members = {
        str(k): oc.Problem(
            dynamics,
            initial={"x": start, "v": 0},
            params={name: oc.Free(value) for name, value in GUESS.items()},
            tf=HORIZON,
            samples=oc.Samples(TIMES, {"x": read}, std=STD),
        )
        for k, (start, read) in enumerate(logs(count))
    }
    return oc.Ensemble(members, share=list(GUESS))


def their_futures(count):
    nlp, span = Program(), HORIZON / INTERVALS
    pushes = [nlp.unknown(0.0, -0.75, 1) for _ in TIMES]
    for damping in dampings(count):
        x = ca.DM([1, 0])
        for push in pushes:
            motion = lambda y, u=push, d=damping: ca.vertcat(*rates(y[0], y[1], u, d, 1.5))
            points = nlp.interval(x, [1.0, 0.0], motion, span)
            for point, weight in zip(points, nlp.WEIGHTS.ravel(), strict=True):
                nlp.cost += span * weight * (ca.sumsqr(point) + EFFORT * push**2)
            x = points[-1]
    return nlp


def their_runs(count):
    nlp = Program()
    params = {name: nlp.unknown(value) for name, value in GUESS.items()}
    motion = lambda y: ca.vertcat(*rates(y[0], y[1], 0, **params))
    for start, read in logs(count):
        x = ca.DM([start, 0])
        for value in read:
            x = nlp.interval(x, [value, 0.0], motion, HORIZON / INTERVALS)[-1]
            nlp.cost += ((x[0] - value) / STD) ** 2
    return nlp


KINDS = {"a control": (futures, their_futures), "parameters": (runs, their_runs)}


def ours(ensemble):
    """Seconds, iterations, cost, MB, and the seconds to compile."""

    def answer(each):
        found = oc.solve(each, intervals=INTERVALS)
        return found.success, found.iterations, found.cost

    start = time.perf_counter()
    solve = jax.jit(answer).lower(ensemble).compile()
    waited = time.perf_counter() - start
    success, iterations, cost = solve(ensemble)
    assert success
    took = seconds(lambda: solve(ensemble), 3, 1.5)
    return took, int(iterations), float(cost), working_mb(solve), waited


def by_ipopt(theirs, scaling):
    """Seconds, iterations, the seconds to build, the setting, and the cost."""
    start, nlp = time.perf_counter(), theirs(100)
    nlp.build(
        ca.SX.sym("none", 0), nlp.cost, warm=False, max_wall_time=PATIENCE, **SCALINGS[scaling]
    )
    built = time.perf_counter() - start
    (cost,), success = nlp([])
    took = seconds(lambda: nlp([]), 3, 1.5) if success else np.inf
    return took, nlp.solver.stats()["iter_count"], built, scaling, cost


def beside_casadi(kind, theirs, own):
    took, *rest, cost = min(by_ipopt(theirs, scaling) for scaling in SCALINGS)
    assert took < np.inf, "IPOPT failed with both settings."
    row(
        kind, 1e3 * own[0], own[1], own[4], 1e3 * took, *rest, took / own[0], abs(own[2] / cost - 1)
    )


if __name__ == "__main__":
    found = {}
    header("shared", "members", "iterations", "µs an iteration and member", "MB", "compile s")
    for kind, (stated, _) in KINDS.items():
        for count in (100,) if "--peer" in sys.argv else (10, 100, 1000):
            took, steps, _, memory, waited = found[kind, count] = ours(stated(count))
            row(kind, count, steps, 1e6 * took / (steps + 1) / count, memory, waited)
    if "--growth" not in sys.argv:
        theirs = "IPOPT ms", "its iterations", "its build s", "its scaling", "its time over ours"
        header("shared by 100", "ms", "iterations", "compile s", *theirs, "costs differ by")
        for kind, (_, peer) in KINDS.items():
            beside_casadi(kind, peer, found[kind, 100])
