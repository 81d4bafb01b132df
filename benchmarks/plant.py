"""An estimator and a controller on a reactor for 1,000 ticks, beside CasADi with IPOPT.

Both use three-point Radau collocation on the same meshes, the same tolerances, and warm starts.
`--eager` adds the loop with no `jit`. `--soft` times a soft limit beside a hard one instead.
"""

import sys
import time
from functools import partial

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import optctl as oc
from benchmarks import reactor as r
from benchmarks.common import header, row, seconds
from benchmarks.program import Program

TICKS = 1000


def problem_of(**prices):
    def dynamics(t, x, u, p):
        found = r.rates(x["c"], x["T"], u["jacket"], p["activity"], p["load"], jnp)
        return dict(zip(("c", "T"), found, strict=True))

    jacket = oc.Control(300, *r.JACKET, hold=r.DT, rate=r.RATE, move_cost=r.MOVE_COST, before=300)
    return oc.Problem(
        dynamics,
        initial={name: r.START[name] for name in ("c", "T")},
        params={name: r.START[name] for name in ("activity", "load")},
        controls={"jacket": jacket},
        tf=r.HORIZON * r.DT,
        running_cost=lambda t, x, u, p: r.running_cost(x["c"]),
        constraints=[oc.Path(lambda t, x, u, p: x["T"], hi=r.HOTTEST, **prices)],
    )


def ours(jit):
    problem = problem_of(price=r.PRICE)
    estimator = oc.Estimator(problem, std=r.STD, drift=r.DRIFT, prior=r.PRIOR, window=r.WINDOW)
    controller = oc.RecedingHorizon(problem)
    carried = estimator.start(), controller.start()

    def both(belief, plan, given):
        t, c, temperature, last = given
        belief = estimator.step(belief, t, {"c": c, "T": temperature}, {"jacket": last})
        plan = controller.step(plan, t, belief.x, belief.params)
        return (belief, plan), (plan.u(t)["jacket"], belief.success & plan.success)

    step = jax.jit(both) if jit else both

    def tick(t, readings, last):
        nonlocal carried
        carried, (jacket, success) = step(*carried, np.array([t, *readings.values(), last]))
        return float(jacket), bool(success)

    return tick


def _motion(z, jacket):
    return ca.vertcat(*r.rates(z[0], z[1], jacket, z[2], z[3], ca), 0, 0)


def peer_controller():
    nlp, given, start = Program(), ca.SX.sym("given", 5), list(r.START.values())
    x, last, first = given[:2], given[4], None
    for _ in range(r.HORIZON):
        jacket = nlp.unknown(300.0, *r.JACKET)
        nlp.require(jacket - last, -r.RATE * r.DT, r.RATE * r.DT)
        rates = lambda x, jacket=jacket: _motion(ca.vertcat(x, given[2:4]), jacket)[:2]
        points = nlp.interval(x, start[:2], rates, r.DT)
        for point, weight in zip(points, nlp.WEIGHTS.ravel(), strict=True):
            excess = nlp.unknown(0.0, 0)
            nlp.require(point[1] - excess, -np.inf, r.HOTTEST)
            nlp.cost += r.DT * weight * (r.running_cost(point[0]) + r.PRICE * excess)
        nlp.cost += r.MOVE_COST * (jacket - last) ** 2
        x, last, first = points[-1], jacket, jacket if first is None else first
    nlp.build(given, first)
    return nlp


def peer_estimator():
    """Its arrival cost is that of an extended Kalman filter along its own past estimates."""
    drift, std = (np.array(list(each.values())) for each in (r.DRIFT, r.STD))
    start, nlp = np.array(list(r.START.values())), Program()
    mean, root, gaps = ca.SX.sym("mean", 4), ca.SX.sym("root", 4, 4), ca.SX.sym("gaps", 6, r.WINDOW)
    push = nlp.unknown(np.zeros(4))
    z, nlp.cost = mean + root @ push, ca.sumsqr(push)
    for span, jacket, *read in map(ca.vertsplit, ca.horzsplit(gaps)):
        for _ in range(2):
            push = nlp.unknown(np.zeros(4))
            rates = lambda z, a=(span, jacket, push): (
                a[0] * _motion(z, a[1]) + a[0] ** 0.5 * drift * a[2]
            )
            z = nlp.interval(z, start, rates, 0.5)[-1]
            nlp.cost += ca.sumsqr(push) / 2
        nlp.cost += ca.sumsqr((z[:2] - ca.vertcat(*read[:2])) * ca.vertcat(*read[2:]))
    nlp.build(ca.vertcat(mean, ca.vec(root), ca.vec(gaps)), z, 1e-5)
    state, control = ca.SX.sym("z", 4), ca.SX.sym("u")
    slopes = ca.Function("slopes", [state, control], [ca.jacobian(_motion(state, control), state)])
    window, past = (
        [[0, 300, 0, 0, 0, 0]] * r.WINDOW,
        [(start, np.diag(list(r.PRIOR.values())) ** 2)],
    )

    def estimate(t, readings, last):
        y, span = np.array(list(readings.values())), r.DT * (t > 0)
        weights = np.isfinite(y) / std
        window[:] = [*window[1:], [span, last, *np.nan_to_num(y), *weights]]
        oldest, covariance = past[-r.WINDOW :][0]
        z, success = nlp(np.r_[oldest, np.linalg.cholesky(covariance).ravel("F"), np.ravel(window)])
        move, seen = (
            scipy.linalg.expm(span * np.array(slopes(z, last))),
            np.eye(2, 4) * weights[:, None],
        )
        ahead = move @ past[-1][1] @ move.T + span * np.diag(drift**2)
        past.append((z, np.linalg.inv(np.linalg.inv(ahead) + seen.T @ seen)))
        return z, success

    return estimate


def peer():
    estimate, control = peer_estimator(), peer_controller()

    def tick(t, readings, last):
        z, is_seen = estimate(t, readings, last)
        jacket, is_planned = control(np.append(z, last))
        return jacket[0], is_seen and is_planned

    return tick


def loops():
    """The loops take turns, tick by tick, so that the machine's noise falls on all alike."""
    makers = {"CasADi": peer, "under jit": lambda: ours(True)}
    makers |= {"as it comes": lambda: ours(False)} if "--eager" in sys.argv else {}
    set_up, running = {}, {}
    for name, make in makers.items():
        began = time.perf_counter()
        running[name] = r.closed_loop(make(), TICKS)
        set_up[name] = time.perf_counter() - began
    header(
        *("loop", "failed ticks", "hottest, K", "offset", "median tick, ms"),
        *("ticks after the first, s", "set-up and first tick, s"),
    )
    found = np.array(list(zip(*running.values(), strict=True)))
    for name, (c, temperature, _, success, times) in zip(makers, found.transpose(1, 2, 0)):
        offset, first = np.mean(c[-300:]) - r.TARGET, set_up[name] + times[0]
        failed, hottest = int(np.sum(1 - success)), f"{temperature.max():.1f}"
        row(name, failed, hottest, offset, 1e3 * np.median(times), times[1:].sum(), first)


def soft_and_hard():
    """The limit is reached and can be kept, so that the two give the same plans."""
    states = r.HOTTEST - 0.1 - 0.3 * np.random.default_rng(0).uniform(size=200)
    hotter, runs = lambda t, x, u, p: r.running_cost(x["c"] + 0.1), []
    for prices in {}, {"price": 10 * r.PRICE}:
        problem = problem_of(**prices).replace(running_cost=hotter)
        controller = oc.RecedingHorizon(problem, compile=True)
        first = oc.RecedingHorizon(problem).start()

        def ticks(controller=controller, plan=first):
            counts = []
            for k, temperature in enumerate(states):
                plan = controller.step(plan, k * r.DT, {"c": 0.49, "T": temperature})
                counts.append(plan._result.iterations)
            return np.mean(counts)

        solve = partial(oc.solve, problem, intervals=r.HORIZON, compile=False)
        runs += [ticks, lambda solve=solve: solve().iterations]
    times = np.min([[seconds(run, 1) for run in runs] for _ in range(8)], axis=0)
    header("call", "soft over hard", "iterations, hard", "iterations, soft")
    for k, name in enumerate(["a compiled tick", "a solve by NumPy"]):
        row(name, times[k + 2] / times[k], float(runs[k]()), float(runs[k + 2]()))


if __name__ == "__main__":
    soft_and_hard() if "--soft" in sys.argv else loops()
