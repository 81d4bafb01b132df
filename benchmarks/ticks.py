"""The time of one warm-started tick of MPC, beside FATROP with generated C.

Both solve the same discrete problem to the same tolerance, from the same states of one disturbed
closed loop. Each starts from its own last plan, shifted by a step. With `--gradient`, it times the
gradient through a batch of closed loops instead.
"""

import argparse
import contextlib
import tempfile
import time
from functools import partial

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import optctl as oc
from benchmarks.common import header, row, seconds
from benchmarks.tick_models import PLANTS

TICKS, PASSES, LOOPS, TURNS = 200, 15, 64, 20
_LARGE = 1500  # instructions in a step, past which the C compiler would take too long at -O2
KICK, JOLT, JOLT_EVERY = 0.01, 0.3, 50  # to every state at each tick, and now and then


def problem_of(plant):
    step = lambda t, x, u, p: jnp.stack(plant.step(list(x), list(u), jnp))
    return oc.Problem(
        oc.Discrete(step, plant.dt),
        initial=plant.start,
        controls=oc.Free(plant.rest, plant.rest - plant.reach, plant.rest + plant.reach),
        tf=plant.steps * plant.dt,
        params={"weight": 1.0},
        running_cost=lambda t, x, u, p: p["weight"] * plant.of_states(x) + plant.of_controls(u),
        terminal_cost=lambda t, x, p: 10 * plant.of_states(x),
    )


def ours(plant, iterations=None):
    """A function that makes a controller, which maps a tick and a state to control and cost."""
    horizon = oc.RecedingHorizon(problem_of(plant), iterations=iterations)

    @jax.jit
    def tick(plan, t, x):
        plan = horizon.step(plan, t, x)
        return plan, jnp.append(plan.u(t), jnp.array([plan.cost, plan.success, plan.iterations]))

    def controller():
        plan = horizon.start()

        def control(k, x):
            nonlocal plan
            plan, found = tick(plan, k * plant.dt, x)
            return np.asarray(found)

        return control

    return controller


def fatrop(plant, compiled=True):
    n, m, count = len(plant.start), len(plant.rest), plant.steps
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
    xs, us = ca.vertsplit(x), ca.vertsplit(u)
    stage = ca.Function(
        "stage",
        [x, u],
        [ca.vertcat(*plant.step(xs, us, ca)), plant.of_states(xs) + plant.of_controls(us)],
        {"cse": True},
    )
    # With MX round it, the stage is generated once, and not for every step.
    w, start = ca.MX.sym("w", count * (n + m) + n), ca.MX.sym("start", n)
    state = lambda k: w[k * (n + m) : k * (n + m) + n]
    cost, gaps = 10 * plant.of_states(ca.vertsplit(state(count))), []
    for k in range(count):
        following, spent = stage(state(k), w[k * (n + m) + n : (k + 1) * (n + m)])
        cost, gaps = cost + spent, [*gaps, state(k + 1) - following, *[state(0) - start] * (k == 0)]
    gaps = ca.vertcat(*gaps)
    options = {
        "print_time": False,
        "structure_detection": "auto",
        "equality": [True] * gaps.numel(),
    }
    options["fatrop"] = {"print_level": 0, "tol": 1e-6, "mu_init": 1e-4}
    options["fatrop"] |= {"bound_frac": 1e-6, "bound_push": 1e-6}
    if compiled:
        options |= {"jit": True, "compiler": "shell", "jit_cleanup": False}
        options["jit_options"] = {
            "flags": ["-O2" if stage.n_instructions() < _LARGE else "-O1"],
            "cleanup": False,
        }
    solver = ca.nlpsol("tick", "fatrop", {"x": w, "p": start, "f": cost, "g": gaps}, options)
    each = lambda of_x, of_u: np.tile(np.append(of_x, of_u), count + 1)[:-m]
    lo, hi = (each([way * np.inf] * n, plant.rest + way * plant.reach) for way in (-1, 1))
    guess, now, found, spent = np.zeros(len(lo)), np.zeros(n), np.zeros(len(lo)), np.zeros(1)
    # Buffers leave out CasADi's conversions of arguments.
    buffer, call = solver.buffer()
    zeros = np.zeros(gaps.numel())
    for index, array in enumerate((guess, now, lo, hi, zeros, zeros)):
        buffer.set_arg(index, memoryview(array))
    buffer.set_res(0, memoryview(found))
    buffer.set_res(1, memoryview(spent))

    def controller():
        guess[:], now[:] = each(plant.start, plant.rest), plant.start
        call()

        def control(k, x):
            guess[:] = np.concatenate([found[n + m :], found[-n - m :]])
            now[:] = guess[:n] = x
            call()
            return np.append(found[n : n + m], spent)

        return control

    controller.keep = solver, buffer, lo, hi, zeros
    return controller


def closed_loop(plant, control):
    random, x, states = np.random.default_rng(0), plant.start, []
    for k in range(TICKS):
        states.append(x)
        u = control(k, x)[: len(plant.rest)]
        size = JOLT if k % JOLT_EVERY == JOLT_EVERY - 1 else KICK
        x = np.array(plant.step(x, u, np)) + size * random.uniform(-1, 1, len(x))
    return states


def one_pass(controller, states):
    control, times, found = controller(), [], []
    for k, x in enumerate(states):
        start = time.perf_counter()
        found.append(control(k, x))
        times.append(time.perf_counter() - start)
    return times, np.array(found)


def timed(controllers, states):
    """Each tick's least time over passes taken in turns, which takes out the machine's noise."""
    turns = [[one_pass(each, states) for each in controllers] for _ in range(PASSES)]
    for passes in zip(*turns, strict=True):
        times, found = zip(*passes, strict=True)
        yield 1e3 * np.percentile(np.min(times, axis=0), [50, 99]), found[0]


def compare(name):
    plant, began = PLANTS[name], time.perf_counter()
    own = ours(plant)
    states, built = closed_loop(plant, own()), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        peer = fatrop(plant)
        building = built - began, time.perf_counter() - built
        sides = timed((own, peer, ours(plant, 1)), states)
        (mine, found), (theirs, reference), (brief, rough) = sides
    off = np.abs(rough - found)[:, :-3] / (2 * plant.reach)
    differs = np.abs(found[:, -3] / reference[:, -1] - 1).max()
    failed = int(TICKS - found[:, -2].sum())
    converged = *mine, *theirs / mine, found[:, -1].mean(), failed, differs, *building
    return converged, (brief[0] / mine[0], f"{off.max():.1%}", int(np.sum(off.max(axis=1) > 0.01)))


def tables(names):
    converged, single = zip(*map(compare, names), strict=True)
    own, theirs = ("ms, median", "ms, 99%"), ("FATROP's over ours, median", "99%")
    checks = "iterations", "failed", "costs differ by"
    header("plant", *own, *theirs, *checks, "compile s", "FATROP's build s")
    for name, cells in zip(names, converged, strict=True):
        row(name, *cells)
    misses = "the control's worst miss, of its range", "ticks that miss by over 1%"
    header("with `iterations=1`", "share of the time", *misses)
    for name, cells in zip(names, single, strict=True):
        row(name, *cells)


def gradient(name):
    plant = PLANTS[name]
    problem = problem_of(plant)
    starts = plant.start * np.random.default_rng(0).uniform(-1, 1, (LOOPS, len(plant.start)))

    def loop(weight, start):
        horizon = oc.RecedingHorizon(problem.replace(initial=start, params={"weight": weight}))

        def tick(carry, t):
            plan = horizon.step(carry[0], t, carry[1])
            x = jnp.stack(plant.step(list(carry[1]), list(plan.u(t)), jnp))
            return (plan, x), plant.of_states(x)

        return jax.lax.scan(tick, (horizon.start(), start), plant.dt * np.arange(20))[1].sum()

    loss = lambda weight: jax.lax.map(lambda start: loop(weight, start), starts).mean()
    runs = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    differs = runs[1](1.0)[1] / ((runs[0](1.01) - runs[0](0.99)) / 0.02) - 1
    # In turns, so that a burst of noise cannot fall on one side alone.
    turns = [[seconds(partial(run, 1.0), 1) for run in runs] for _ in range(TURNS)]
    alone, both = np.min(turns, axis=0)
    row(name, alone, both, both / alone, float(differs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(PLANTS))
    parser.add_argument("--gradient", action="store_true")
    arguments = parser.parse_args()
    if arguments.gradient:
        header("plant", "values, s", "with the gradient, s", "ratio", "off differences by")
        for name in arguments.plants:
            gradient(name)
    else:
        tables(arguments.plants)
