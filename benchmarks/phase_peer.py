"""The peer for phases, linked ends, algebraic variables, fits and sampled controls.

It reads the same statements as optctl, and solves them by three-point Radau collocation in CasADi
and IPOPT. Variables are scaled from the guess, and the solver is built before the clock starts.
Mesh points fall on every sample, waypoint and change of a held control. Path limits and algebraic
equations hold at the collocation points; a limit on states alone holds at a phase's start too.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from types import SimpleNamespace

import casadi as ca
import numpy as np

from benchmarks.peer import Free, Path, Terminal, Until

POINTS = ca.collocation_points(3, "radau")
SLOPES, _, WEIGHTS = (np.array(a) for a in ca.collocation_coeff(POINTS))
TO_START = np.linalg.inv(np.vander(POINTS))[-1]  # extrapolates from the points to the left end
SHORTEST = 1e-3  # the least duration of a phase


class Integral(Path):
    pass


class Ends(Path):
    pass


@dataclass
class At:
    times: float | Sequence
    fn: Callable
    lo: float | None = None
    hi: float | None = None


@dataclass
class Samples:
    times: Sequence
    values: dict
    fn: Callable | None = None
    std: float = 1


@dataclass
class Control(Free):
    _: KW_ONLY
    hold: float | None = None
    rate: float | None = None
    initial: float | None = None
    final: float | None = None


@dataclass
class Phase:
    dynamics: Callable
    _: KW_ONLY
    tf: float | Free | Until | None = None
    duration: float | Free | None = None
    after: str | None = None
    initial: dict = field(default_factory=dict)
    jump: Callable | None = None
    final: dict = field(default_factory=dict)
    controls: dict = field(default_factory=dict)
    algebraic: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)
    bounds: dict = field(default_factory=dict)
    running_cost: Callable | None = None
    terminal_cost: Callable | None = None
    constraints: Sequence = ()


@dataclass(kw_only=True)
class Problem(Phase):
    t0: float | Free = 0
    maximize: bool = False
    ends_cost: Callable | None = None
    periodic: Sequence = ()
    samples: Samples | None = None


@dataclass
class MultiPhase:
    phases: dict
    _: KW_ONLY
    params: dict = field(default_factory=dict)
    t0: float | Free = 0
    maximize: bool = False
    constraints: Sequence = ()
    ends_cost: Callable | None = None


KINDS = (Free, Control, Until, Path, Integral, Terminal, At, Ends, Samples)
API = SimpleNamespace(**{kind.__name__: kind for kind in (*KINDS, Phase, Problem, MultiPhase)})


def _limits(lo, hi) -> tuple[float, float]:
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def _key(time: float) -> float:
    return round(float(time), 10)


class Program:
    """A nonlinear program in scaled variables, and the case's guess."""

    def __init__(self, guess: dict):
        self.guess, self.cost = guess, 0
        self.w, self.w0, self.w_range, self.g, self.g_range = [], [], [], [], []

    def variable(self, guess, lo=None, hi=None, scale=None):
        scale = scale or max(abs(guess), 1)
        self.w.append(ca.SX.sym("w"))
        self.w0.append(guess / scale)
        self.w_range.append(np.divide(_limits(lo, hi), scale))
        return scale * self.w[-1]

    def value(self, given):
        """A new variable for a `Free`; anything else stands for itself."""
        if isinstance(given, Free):
            return self.variable(self.guessed(given), given.lo, given.hi)
        return given

    def guessed(self, given) -> float:
        """What a number, a `Free` or an expression amounts to at the guess."""
        if isinstance(given, Free):
            inside = np.clip(0.1, *_limits(given.lo, given.hi))
            return float(inside if given.guess is None else given.guess)
        at_guess = ca.Function("at_guess", [ca.vertcat(ca.SX(0, 1), *self.w)], [ca.SX(given)])
        return float(at_guess(self.w0))

    def line(self, phase: str | None, name: str, first, last) -> tuple[float, float, float]:
        """The guess at a phase's two ends, and a scale that heeds the other phases' guesses."""
        default = self.guess.get(name, (self.guessed(first), self.guessed(last)))
        a, b = np.broadcast_to(self.guess.get(phase, {}).get(name, default), 2)
        others = [np.abs(g.get(name, 0)).max() for g in self.guess.values() if isinstance(g, dict)]
        return a, b, max(abs(a), abs(b), 1, *others)

    def require(self, value, lo=0, hi=0):
        self.g.append(value)
        self.g_range.append(_limits(lo, hi))

    def meet(self, value, given, scale=1):
        """Hold a value to a number or an expression, or within the limits of a `Free`."""
        if not isinstance(given, Free):
            self.require((value - given) / scale)
        elif (given.lo, given.hi) != (None, None):
            self.require(value / scale, *np.divide(_limits(given.lo, given.hi), scale))


def end_time(nlp: Program, q: Phase, t0):
    if (q.tf is None) == (q.duration is None):
        raise ValueError("a phase takes exactly one of tf and duration")
    if q.tf is None:
        tf = t0 + nlp.value(q.duration)
    else:
        tf = nlp.value(Free(q.tf.guess) if isinstance(q.tf, Until) else q.tf)
    if not ca.SX(tf - t0).is_constant():
        nlp.require(tf - t0, SHORTEST, None)
    return tf


def mesh(nlp: Program, q: Phase, t0, tf, holds: Sequence, intervals: int) -> list[tuple]:
    """Pairs of (guessed time, time): about `intervals` steps, with one at every special time."""
    start, stop = nlp.guessed(t0), nlp.guessed(tf)
    special = [t for c in q.constraints if isinstance(c, At) for t in np.atleast_1d(c.times)]
    special += list(q.samples.times) if getattr(q, "samples", None) else []
    for dt in holds:
        if isinstance(t0 + tf, ca.SX):
            raise ValueError("here a held control needs a fixed start and end time")
        special += list(np.arange(t0, tf, dt))
    inner = [(t, t) for t in sorted({_key(t) for t in special}) if _key(start) < t < _key(stop)]
    nodes = [(start, t0)]
    for (a, ta), (b, tb) in pairwise([(start, t0), *inner, (stop, tf)]):
        steps = int(np.ceil(intervals * (b - a) / (stop - start) - 1e-9))
        nodes += [(a + (b - a) * i / steps, ta + (tb - ta) * i / steps) for i in range(1, steps)]
        nodes.append((b, tb))
    return nodes


def transcribe(nlp: Program, name: str | None, q: Phase, t0, inherited: dict, p: dict, intervals):
    """Add one phase to the program, and return its t0, x0, tf and xf."""
    tf = end_time(nlp, q, t0)
    sampled = {k: c for k, c in q.controls.items() if isinstance(c, Control)}
    held = {k: c for k, c in sampled.items() if c.hold}
    ramped = {k: c for k, c in sampled.items() if c.rate and not c.hold}  # carried as states
    first = {k: v for k, v in (inherited | q.initial).items() if v is not None}
    free = q.controls | q.algebraic
    lines = {k: nlp.line(name, k, v, q.final.get(k, v)) for k, v in first.items()}
    lines |= {k: nlp.line(name, k, v, v) for k, v in free.items()}
    limits = {k: (v.lo, v.hi) for k, v in free.items()} | q.bounds
    nodes = mesh(nlp, q, t0, tf, [c.hold for c in held.values()], intervals)
    start, stop = nodes[0][0], nodes[-1][0]

    def new(k, when):
        a, b, scale = lines[k]
        guess = a + (b - a) * (when - start) / (stop - start)
        return nlp.variable(guess, *limits.get(k, (None, None)), scale)

    fixed = {k: v for k, v in first.items() if not isinstance(v, Free | ca.SX)}
    left = {k: ca.SX(fixed[k]) if k in fixed else new(k, start) for k in [*first, *ramped, *held]}
    for k in first:
        if k not in fixed:
            nlp.meet(left[k], first[k], lines[k][2])
    paths, other = [c for c in q.constraints if type(c) is Path], ca.SX.sym("other", len(free))
    for c in paths:
        unknown = dict(zip(free, ca.vertsplit(other)))
        value = ca.SX(c.fn(t0, left | unknown, unknown, p))
        if not value.is_constant() and not ca.depends_on(value, other):
            nlp.require(value, c.lo, c.hi)
    seen = {_key(start): (t0, left)}
    integrals = [[c, 0] for c in q.constraints if isinstance(c, Integral)]
    for (a, ta), (b, tb) in pairwise(nodes):
        levels = {k: left[k] for k in held}
        for k, c in held.items():
            if a > start and _key((a - start) / c.hold).is_integer():
                levels[k] = new(k, a)
                if c.rate:
                    nlp.require(levels[k] - left[k], -c.rate * c.hold, c.rate * c.hold)
        names = [k for k in lines if k not in held]
        inside = [{k: new(k, a + c * (b - a)) for k in names} | levels for c in POINTS]
        for j, point in enumerate(inside):
            t, step = ta + POINTS[j] * (tb - ta), WEIGHTS[j, 0] * (tb - ta)
            x, u = {k: point[k] for k in [*first, *q.algebraic]}, {k: point[k] for k in q.controls}
            rates = q.dynamics(t, x, u, p)
            rates |= {k: nlp.variable(0, -c.rate, c.rate) for k, c in ramped.items()}
            for k in [*first, *ramped]:
                change = sum(y[k] * s for y, s in zip([left, *inside], SLOPES[:, j]))
                nlp.require((change - (tb - ta) * rates[k]) / lines[k][2])
            for k in q.algebraic:
                nlp.require(rates[k])
            for c in paths:
                nlp.require(c.fn(t, x, u, p), c.lo, c.hi)
            for entry in integrals:
                entry[1] += step * entry[0].fn(t, x, u, p)
            nlp.cost += step * q.running_cost(t, x, u, p) if q.running_cost else 0
        if a == start:
            left |= {k: sum(y[k] * s for y, s in zip(inside, TO_START)) for k in q.algebraic}
        left = inside[-1]
        seen[_key(b)] = tb, left

    def at(time):
        t, point = seen[_key(time)]
        return t, {k: point[k] for k in [*first, *q.algebraic]}

    (_, x0), (_, xf) = at(start), at(stop)
    for k, given in q.final.items():
        nlp.meet(xf[k], given, lines[k][2])
    for k, c in sampled.items():
        for time, pin in ((start, c.initial), (stop, c.final)):
            if pin is not None:
                nlp.meet(seen[_key(time)][1][k], pin)
    for c, total in integrals:
        nlp.require(total, c.lo, c.hi)
    for c in [*q.constraints, *([Terminal(q.tf.fn, 0, 0)] if isinstance(q.tf, Until) else [])]:
        if isinstance(c, Terminal):
            nlp.require(c.fn(tf, xf, p), c.lo, c.hi)
        elif isinstance(c, Ends):
            nlp.require(c.fn(t0, x0, tf, xf, p), c.lo, c.hi)
        elif isinstance(c, At):
            for time in np.atleast_1d(c.times):
                nlp.require(c.fn(*at(time), p), c.lo, c.hi)
    nlp.cost += q.terminal_cost(tf, xf, p) if q.terminal_cost else 0
    if data := getattr(q, "samples", None):
        for i, time in enumerate(data.times):
            model = data.fn(*at(time), p) if data.fn else at(time)[1]
            known = [(k, v[i]) for k, v in data.values.items() if not np.isnan(v[i])]
            nlp.cost += sum(((model[k] - value) / data.std) ** 2 for k, value in known)
    return t0, x0, tf, xf


def link(nlp: Program, problem: MultiPhase, t0, shared: dict, intervals: int) -> list[dict]:
    """Add every phase after the one it follows, and return t0, x0, tf and xf by phase name."""
    done = {}
    for name, q in problem.phases.items():
        p = shared | {k: nlp.value(v) for k, v in q.params.items()}
        start, inherited = t0, {}
        if done:
            before = q.after or list(done)[-1]
            start, x = done[before][2:]
            inherited = {k: v for k, v in x.items() if k not in problem.phases[before].algebraic}
            inherited |= q.jump(start, x, p) if q.jump else {}
        done[name] = transcribe(nlp, name, q, start, inherited, p, intervals)
    ends = [{name: four[i] for name, four in done.items()} for i in range(4)]
    for c in problem.constraints:
        nlp.require(c.fn(*ends, shared), c.lo, c.hi)
    return ends


def prepare(case, intervals: int = 50, tol: float = 1e-8) -> Callable:
    """Build the solver on `intervals` a phase; the returned function gives (cost, success)."""
    problem, nlp = case.build(API, ca), Program(case.guess)
    t0, p = nlp.value(problem.t0), {k: nlp.value(v) for k, v in problem.params.items()}
    if isinstance(problem, MultiPhase):
        ends = link(nlp, problem, t0, p, intervals)
    else:
        ends = transcribe(nlp, None, problem, t0, {}, p, intervals)
        for k in problem.periodic:
            nlp.require(ends[3][k] - ends[1][k])
    nlp.cost += problem.ends_cost(*ends, p) if problem.ends_cost else 0
    sign = -1 if problem.maximize else 1
    program = {"x": ca.vertcat(*nlp.w), "f": sign * nlp.cost, "g": ca.vertcat(*nlp.g)}
    options = {"print_time": False, "show_eval_warnings": False}
    options["ipopt"] = {"print_level": 0, "sb": "yes", "tol": tol, "max_wall_time": 60.0}
    options["ipopt"] |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0}  # already scaled
    run = ca.nlpsol("run", "ipopt", program, options)
    (lbx, ubx), (lbg, ubg) = np.array(nlp.w_range).T, np.array(nlp.g_range, float).T
    data = {"x0": nlp.w0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    data = {k: ca.DM(v) for k, v in data.items()}
    return lambda: (sign * float(run(**data)["f"]), run.stats()["success"])
