"""The peer to beat: the same cases in CasADi, solved by IPOPT or FATROP.

Variables are scaled from the guess, expressions are expanded, and the solver is built before the
clock starts: this is CasADi as a practised user runs it, short of generating C (`compiled=True`).
"""

import itertools
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from benchmarks.common import MESHES, WINDOW, seconds

BUILD_SECONDS = 300


@dataclass
class Free:
    guess: float | None = None
    lo: float | None = None
    hi: float | None = None


@dataclass
class Path:
    fn: Callable
    lo: float | None = None
    hi: float | None = None


class Terminal(Path):
    pass


@dataclass
class Until:
    fn: Callable
    guess: float


@dataclass
class Problem:
    dynamics: Callable
    initial: dict
    controls: dict
    tf: float | Free | Until
    final: dict = field(default_factory=dict)
    t0: float = 0.0
    params: dict = field(default_factory=dict)
    bounds: dict = field(default_factory=dict)
    running_cost: Callable = lambda t, x, u, p: 0
    terminal_cost: Callable = lambda t, x, p: 0
    maximize: bool = False
    constraints: Sequence = ()


API = SimpleNamespace(Free=Free, Path=Path, Terminal=Terminal, Until=Until, Problem=Problem)


def _limits(lo, hi) -> tuple[float, float]:
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def _range(value) -> tuple[float, float]:
    return _limits(value.lo, value.hi) if isinstance(value, Free) else (value, value)


def _start(value) -> float:
    if not isinstance(value, Free):
        return value
    return float(np.clip(0.1, *_range(value))) if value.guess is None else value.guess


class Model:
    """The problem on unit time. The final time and free parameters become constant states."""

    def __init__(self, case):
        q = self.problem = case.build(API, ca)
        if isinstance(q.tf, Until):
            q.tf, q.constraints = Free(q.tf.guess), [*q.constraints, Terminal(q.tf.fn, 0, 0)]
        constants = {k: v for k, v in q.params.items() if isinstance(v, Free)}
        if isinstance(q.tf, Free):
            constants["tf"] = Free(q.tf.guess or q.t0 + 1, q.tf.lo or q.t0 + 1e-3, q.tf.hi)
        first = q.initial | constants
        ends = {k: (_start(v), _start(q.final.get(k, v))) for k, v in first.items()}
        ends |= {k: (_start(v),) * 2 for k, v in q.controls.items()}
        ends |= {k: np.broadcast_to(v, 2) for k, v in case.guess.items()}
        self.x_guess = np.array([ends[k] for k in first], float)
        self.u_guess = np.array([ends[k] for k in q.controls], float)
        self.x_scale = np.maximum(abs(self.x_guess).max(axis=1), 1)
        self.u_scale = np.maximum(abs(self.u_guess).max(axis=1), 1)
        bounds = q.bounds | {k: (v.lo, v.hi) for k, v in constants.items()}
        self.x_range = np.array([_limits(*bounds.get(k, (None, None))) for k in first], float)
        self.u_range = np.array([_range(v) for v in q.controls.values()], float)
        self.first = np.array([_range(v) for v in first.values()], float)
        self.last = np.array(
            [_range(q.final[k]) if k in q.final else r for k, r in zip(first, self.x_range)], float
        )

        tau, xs, us = ca.SX.sym("tau"), ca.SX.sym("x", len(first)), ca.SX.sym("u", len(q.controls))
        named = dict(zip(first, ca.vertsplit(xs * self.x_scale)))
        x = {k: named[k] for k in q.initial}
        u = dict(zip(q.controls, ca.vertsplit(us * self.u_scale)))
        p = {k: named[k] if k in constants else v for k, v in q.params.items()}
        span = named.get("tf", q.tf) - q.t0
        t = q.t0 + tau * span
        rates = q.dynamics(t, x, u, p)
        rate = span * ca.vertcat(*[rates[k] if k in x else 0 for k in first]) / self.x_scale
        self.sign = -1 if q.maximize else 1
        along = [c for c in q.constraints if not isinstance(c, Terminal)]
        at_end = [c for c in q.constraints if isinstance(c, Terminal)]
        self.f = ca.Function("f", [tau, xs, us], [rate, span * q.running_cost(t, x, u, p)])
        self.g = ca.Function("g", [tau, xs, us], [ca.vertcat(*[c.fn(t, x, u, p) for c in along])])
        self.phi = ca.Function("phi", [tau, xs], [q.terminal_cost(t, x, p)])
        self.psi = ca.Function("psi", [tau, xs], [ca.vertcat(*[c.fn(t, x, p) for c in at_end])])
        self.g_range = np.array([_limits(c.lo, c.hi) for c in along], float).reshape(-1, 2)
        self.psi_range = np.array([_limits(c.lo, c.hi) for c in at_end], float).reshape(-1, 2)


class Program:
    """A nonlinear program, built up in the stage order that FATROP needs."""

    def __init__(self, model: Model):
        self.model, self.cost = model, 0
        self.w, self.w0, self.w_range, self.g, self.g_range = [], [], [], [], []

    def _variable(self, tau, guess, limits, scale):
        self.w.append(ca.SX.sym("w", len(scale)))
        self.w0.append(guess @ [1 - tau, tau] / scale)
        self.w_range.append(limits / scale[:, None])
        return self.w[-1]

    def state(self, tau):
        m = self.model
        limits = m.first if tau == 0 else m.last if tau == 1 else m.x_range
        return self._variable(tau, m.x_guess, limits, m.x_scale)

    def control(self, tau):
        return self._variable(tau, self.model.u_guess, self.model.u_range, self.model.u_scale)

    def require(self, value, limits=None):
        self.g.append(value)
        self.g_range.append(np.zeros((value.shape[0], 2)) if limits is None else limits)


def shooting(nlp: Program, mesh):
    """Multiple shooting: one RK4 step and one constant control an interval."""
    m, x = nlp.model, nlp.state(0)
    for a, b in itertools.pairwise(mesh):
        u, h = nlp.control(a), b - a
        k1, l1 = m.f(a, x, u)
        k2, l2 = m.f(a + h / 2, x + h / 2 * k1, u)
        k3, l3 = m.f(a + h / 2, x + h / 2 * k2, u)
        k4, l4 = m.f(b, x + h * k3, u)
        nlp.cost += h / 6 * (l1 + 2 * l2 + 2 * l3 + l4)
        following = nlp.state(b)
        nlp.require(following - x - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        nlp.require(m.g(a, x, u), m.g_range)
        x = following
    return x


def radau(nlp: Program, mesh):
    """Three-point Radau collocation, with a control at every point."""
    m, x = nlp.model, nlp.state(0)
    points = ca.collocation_points(3, "radau")
    slope, _, weight = ca.collocation_coeff(points)
    for a, b in itertools.pairwise(mesh):
        taus = [a + c * (b - a) for c in points[:-1]] + [b]
        xs, us = [nlp.state(tau) for tau in taus], [nlp.control(tau) for tau in taus]
        for j, at in enumerate(zip(taus, xs, us)):
            rate, running = m.f(*at)
            nlp.require(ca.horzcat(x, *xs) @ slope[:, j] - (b - a) * rate)
            nlp.require(m.g(*at), m.g_range)
            nlp.cost += (b - a) * weight[j] * running
        x = xs[-1]
    return x


def prepare(case, solver: str, scheme: Callable, mesh, tol=1e-6, compiled=False) -> Callable:
    """A function that solves from the guess, and gives the cost, success and iterations."""
    model = Model(case)
    nlp = Program(model)
    x = scheme(nlp, np.linspace(0, 1, mesh + 1) if isinstance(mesh, int) else mesh)
    nlp.require(model.psi(1, x), model.psi_range)
    cost = model.sign * (nlp.cost + model.phi(1, x))
    (lbx, ubx), (lbg, ubg) = np.vstack(nlp.w_range).T, np.vstack(nlp.g_range).T
    options = {"print_time": False, "show_eval_warnings": False}
    options[solver] = {"print_level": 0, "tol": tol, "max_iter": 400}
    if solver == "fatrop":
        options |= {"structure_detection": "auto", "equality": (lbg == ubg).tolist()}
    else:
        options["ipopt"] |= {"sb": "yes", "max_wall_time": 20.0}
    if compiled:
        options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}
    program = {"x": ca.vertcat(*nlp.w), "f": cost, "g": ca.vertcat(*nlp.g)}
    run = ca.nlpsol("run", solver, program, options)
    data = {"x0": np.concatenate(nlp.w0), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    data = {k: ca.DM(v) for k, v in data.items()}
    return lambda: (
        model.sign * float(run(**data)["f"]),
        *map(run.stats().get, ("success", "iter_count")),
    )


class Timing(NamedTuple):
    seconds: float
    iterations: int
    scheme: str
    intervals: int

    def __str__(self) -> str:
        return f"{1e3 * self.seconds:.3g} ({self.iterations}, {self.scheme} {self.intervals})"


def _measure(pipe, folder, case, rtol, solver, scheme, intervals, compiled, patience) -> None:
    os.setpgrp()
    os.chdir(folder)  # where generated C goes
    run = prepare(case, solver, scheme, intervals, compiled=compiled)
    signal.alarm(patience)  # FATROP can loop for ever
    cost, success, iterations = run()
    signal.alarm(0)
    if success and abs(cost / case.cost - 1) <= rtol:
        pipe.send(Timing(seconds(run, 3, WINDOW), iterations, scheme.__name__, intervals))


def measure(case, rtol, solver, scheme, intervals, compiled=False, patience=5) -> Timing | None:
    """This runs in a child, whose solve may take `patience` seconds once it is built."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "optctl"])
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        settings = case, rtol, solver, scheme, intervals, compiled, patience
        child = context.Process(target=_measure, args=(sender, folder, *settings))
        child.start()
        child.join(BUILD_SECONDS)
        if child.is_alive():
            os.killpg(child.pid, signal.SIGKILL)  # with its C compiler
        return receiver.recv() if receiver.poll() else None


def time_to_accuracy(case, solver: str, rtol: float = 1e-4) -> Timing | None:
    """The solver's best time over its schemes, each on its coarsest mesh that is accurate."""
    results = []
    for scheme in (shooting,) if solver == "fatrop" else (shooting, radau):
        tries = (measure(case, rtol, solver, scheme, intervals) for intervals in MESHES)
        results.append(next(filter(None, tries), None))
    return min(filter(None, results), default=None)
