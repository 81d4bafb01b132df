"""The same problem, written in another way. Its answer must not change.

A seed chooses the wording: other origins, another clock, other units, a constant in the cost, loose
and redundant limits, other names in another order, parts under `jit`, and a narrow pulse of a known
area. Those with the same seed for their form differ in numbers alone, and share a compiled model.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import optctl as oc
from optctl._problem.phases import stages_of
from optctl._problem.values import default_value
from optctl.examples import Example

FARTHEST = 9  # decades beyond the range of a quantity, for an origin or a loose limit
NEAREST_LOOSE = 2
UNITS = 4  # decades either way
PULSE_WIDTHS = -5, -3  # decades of the duration; a table has a point for each width
PULSE_SHARE = 0.3  # of the cost
TANK, TABLE = "tank", "inflow"

# Each has an area of one.
SHAPES: dict[str, Callable] = {
    "Gaussian": lambda s: jnp.exp(-(s**2)) / np.sqrt(np.pi),
    "rational": lambda s: 2 / np.pi / (1 + s**2) ** 2,
    "tanh": lambda s: (jnp.tanh(4 * s + 2) - jnp.tanh(4 * s - 2)) / 2,
    "decay": lambda s: jnp.where(s > 0, jnp.exp(-jnp.abs(s)), 0.0),
}
TABLES = ("monotone", "spline")
TABLE_POINTS = 1500


class Form(NamedTuple):
    """What changes the trace of a statement."""

    renamed: bool
    jitted: bool
    redundant: bool
    pulse: str | None
    pulse_in: str

    @classmethod
    def draw(cls, random: np.random.Generator, problem) -> "Form":
        flags = map(bool, random.random(3) < [0.5, 0.3, 0.25])
        pulse, place = random.choice([*SHAPES, *TABLES]), random.choice(["cost", "state"])
        takes_one = isinstance(problem, oc.Problem) and not problem._steps
        takes_one = takes_one and not isinstance(problem.t0, oc.Free)
        return cls(*flags, str(pulse) if takes_one and random.random() < 0.3 else None, str(place))


class Known(NamedTuple):
    """An example, with the ranges of its optimal path."""

    example: Example
    problem: oc.Problem | oc.MultiPhase
    ranges: dict[str, tuple[float, float]]  # the least value of each name, and how far it moves
    start: float
    duration: float

    @classmethod
    def of(cls, example: Example) -> "Known":
        problem = example.problem
        solution = oc.solve(problem, guess=example.guess, throw=True)
        is_phased = isinstance(problem, oc.MultiPhase)
        phases = [solution[name] for name in problem.phases] if is_phased else [solution]
        seen = [phase.x(phase.t) | phase.u(phase.t) for phase in phases]
        for phase, stage in zip(phases, stages_of(problem), strict=True):
            seen.append(
                {k: phase.params[k] for k, v in stage.problem.params.items() if _is_free(v)}
            )
        ranges = {}
        for name in dict.fromkeys(name for each in seen for name in each):
            values = np.concatenate([np.ravel(each[name]) for each in seen if name in each])
            size = np.abs(values).max()
            moves = np.ptp(values) > 1e-3 * size
            ranges[name] = values.min(), np.ptp(values) if moves else size
            if size < 1e-6 * np.max([phase.scales.get(name, 0) for phase in phases]):
                ranges[name] = 0.0, max(np.max(phase.scales.get(name, 0)) for phase in phases)
        start, end = min(p.t[0] for p in phases), max(p.t[-1] for p in phases)
        return cls(example, problem, ranges, float(start), float(end - start))


def _is_free(value: object) -> bool:
    return isinstance(value, oc.Free)


class Restatement:
    """A value `v` is written as `origin + unit * v`, and so are the time and the cost."""

    def __init__(self, known: Known, form: int, seed: int) -> None:
        self.known, self.random = known, np.random.default_rng([seed, 0])
        self.form = Form.draw(np.random.default_rng([form, 1]), known.problem)
        chosen = self.random.random(5) < [0.6, 0.4, 0.6, 0.4, 0.4]
        moved, shifted, converted, constant, self.loose = map(bool, chosen)
        flags = {"origins": moved, "clock": shifted, "units": converted, "constant": constant}
        flags |= {"loose limits": self.loose, "names": self.form.renamed, "jit": self.form.jitted}
        flags |= {"redundant limits": self.form.redundant, "pulse": self.form.pulse}
        self.kinds = [kind for kind, is_on in flags.items() if is_on]

        width = 10 ** self.random.uniform(*PULSE_WIDTHS)
        width = 1 / TABLE_POINTS if self.form.pulse in TABLES else width
        self.index = {name: i for i, name in enumerate([*known.ranges, "the time", "the cost"])}
        # The clock must still resolve the pulse.
        sizes = [size for _, size in known.ranges.values()]
        sizes += [known.duration * (width if self.form.pulse else 1), abs(known.example.cost)]
        is_far = [*moved * (self.random.random(len(known.ranges)) < 0.7), shifted, constant]
        self.units = 10 ** (converted * self.random.uniform(-UNITS, UNITS, len(sizes)))
        distances = self.random.choice([-1, 1], len(sizes)) * self._decades(0, len(sizes))
        self.origins = self.units * sizes * distances * is_far
        centre = known.start + known.duration * self.random.integers(150, 900) / TABLE_POINTS
        # It is a gain, or a free end could do better by stopping before it.
        area = PULSE_SHARE * abs(known.example.cost) * bool(self.form.pulse)
        area *= 1 if known.problem.maximize else -1
        self.pulse = np.array([centre, width * known.duration, area])

        problem = known.problem
        is_phased = isinstance(problem, oc.MultiPhase)
        self.problem = self._phases(problem) if is_phased else self._single(problem)
        self.guess = self._guess(known.example.guess)

    def _decades(self, least: float, size: int | None = None) -> np.ndarray:
        return 10 ** self.random.uniform(least, FARTHEST, size)

    def error(self, cost: float) -> float:
        """Of a cost in the new wording, relative to the known optimum."""
        right = self.known.example.cost
        found = (float(cost) - self.origins[-1]) / self.units[-1]
        return (found - self.pulse[2] - right) / abs(right)

    def as_first_stated(self, solution: oc.Solution) -> dict:
        """The path of a single phase, as a guess for the original problem."""
        problem, ends = self.known.problem, np.asarray(solution.t)[[0, -1]]

        def path(read: Callable, name: str) -> Callable:
            origin, unit = self._frame(name)
            at = lambda t: np.clip(self.value("the time", t), *ends)
            return lambda t: (read(at(t))[self.name(name)] - origin) / unit

        guess = {name: path(solution.x, name) for name in problem.initial}
        guess |= {name: path(solution.u, name) for name in problem.controls}
        is_free = isinstance(problem.tf, oc.Free | oc.Until)
        return guess | ({"tf": (ends[1] - self.origins[-2]) / self.units[-2]} if is_free else {})

    def name(self, name: str) -> str:
        """The new names sort the other way round."""
        is_ours = self.form.renamed and name in self.known.ranges
        return f"v{len(self.index) - self.index[name]:02}" if is_ours else name

    def _frame(self, name: str, traced: bool = False) -> tuple:
        array = jnp.asarray if traced else np.asarray
        return array(self.origins)[self.index[name]], array(self.units)[self.index[name]]

    def value(self, name: str, value):
        """A number, a pair, a function of time or a `Free`, in the new wording."""
        origin, unit = self._frame(name)
        if callable(value):
            return lambda t: self.value(name, value((t - self.origins[-2]) / self.units[-2]))
        if isinstance(value, tuple | list):
            return tuple(self.value(name, each) for each in value)
        if _is_free(value):
            return oc.Free(*self.value(name, (value.guess, value.lo, value.hi)))
        return None if value is None else origin + unit * np.asarray(value)

    def _loosened(self, name: str, lo, hi) -> tuple:
        """With a large number in the place of no limit."""
        least, size = self.known.ranges[name]
        far = np.array([-1, 1]) * (abs(least) + size) * self._decades(NEAREST_LOOSE)
        adds = self.loose & (self.random.random(2) < 0.7)
        return tuple(b if a is None and add else a for a, b, add in zip((lo, hi), far, adds))

    def _unknown(self, name: str, free: oc.Free) -> oc.Free:
        """The default guess of zero belongs to the origin, and moves with it."""
        guess = default_value(free) if self._frame(name)[0] else free.guess
        return self.value(name, oc.Free(guess, *self._loosened(name, free.lo, free.hi)))

    def _named(self, entries, change: Callable | None = None) -> dict:
        pairs = list((entries or {}).items())[:: -1 if self.form.renamed else 1]
        return {self.name(name): (change or self.value)(name, value) for name, value in pairs}

    def _params(self, params) -> dict:
        free = {name: value for name, value in params.items() if _is_free(value)}
        fixed = {name: value for name, value in params.items() if name not in free}
        return fixed | self._named(free, self._unknown)

    def _back(self, named: dict) -> dict:
        """Arguments as the original functions take them."""
        old = {self.name(name): name for name in self.known.ranges}
        found = {name: value for name, value in named.items() if name not in (TANK, TABLE)}
        for name in old.keys() & named.keys():
            del found[name]
        for name in sorted(old.keys() & named.keys()):
            origin, unit = self._frame(old[name], True)
            found[old[name]] = (named[name] - origin) / unit
        return found

    def _time(self, t):
        origin, unit = self._frame("the time", True)
        return (t - origin) / unit

    def _called(self, fn: Callable, t, *named: dict):
        part = jax.jit(lambda *args: fn(*args)) if self.form.jitted else fn
        return part(self._time(t), *map(self._back, named))

    def _of_ends(self, fn: Callable, t0, x0, tf, xf, p):
        by_phase = lambda change, a: (
            {k: change(v) for k, v in a.items()} if isinstance(t0, dict) else change(a)
        )
        ends = map(by_phase, [self._time, self._back] * 2, (t0, x0, tf, xf))
        return fn(*ends, self._back(p))

    def _states(self, fn: Callable, *args) -> dict:
        found = {}
        for name, value in self._called(fn, *args).items():
            origin, unit = self._frame(name, True)
            found[self.name(name)] = origin + unit * value
        return found

    def _rates(self, part, *args) -> dict:
        second = self._frame("the time", True)[1]
        return {
            self.name(name): rate
            * (1 if name in (part.algebraic or {}) else self._frame(name, True)[1] / second)
            for name, rate in self._called(part.dynamics, *args).items()
        }

    def _constraint(self, item):
        called = self._of_ends if isinstance(item, oc.Ends) else self._called
        per = lambda: self._frame("the time", True)[1] if isinstance(item, oc.Integral) else 1
        fn = lambda *args: called(item.fn, *args) / per()
        time = [self.value("the time", item.time)] if isinstance(item, oc.At) else []
        return type(item)(*time, fn, item.lo, item.hi)

    def _redundant(self, part) -> list:
        """The first bounds and the first end value, once more."""
        found = []
        for name, pair in list((part.bounds or {}).items())[:1]:
            read = lambda t, x, u, p, name=name: x[self.name(name)]
            found.append(oc.Path(read, *self.value(name, tuple(pair))))
        for name, end in [each for each in (part.final or {}).items() if not _is_free(each[1])][:1]:
            read = lambda t, x, p, name=name: x[self.name(name)]
            found.append(oc.Terminal(read, *self.value(name, (end, end))))
        return found

    def _end(self, end, is_clock: bool = True):
        origin, unit = self._frame("the time")
        timed = lambda t: None if t is None else origin * is_clock + unit * np.asarray(t)
        if isinstance(end, oc.Until):
            stop = lambda *args: self._called(end.fn, *args)
            return oc.Until(stop, timed(end.guess), end.direction)
        if not _is_free(end):
            return timed(end)
        hi = end.hi
        if hi is None and self.loose:
            hi = self.known.start + self.known.duration * self._decades(NEAREST_LOOSE)
        return oc.Free(*map(timed, (end.guess, end.lo, hi)))

    def _common(self, part, states: list[str], is_last: bool) -> dict:
        """What a problem and a phase both have."""
        steps = getattr(part, "_steps", 0)

        def running(*args):
            coin, second = (self._frame(name, True)[1] for name in ("the cost", "the time"))
            return self._called(part.running_cost, *args) * coin / (1 if steps else second)

        def terminal(*args):
            constant, coin = self._frame("the cost", True)
            own = self._called(part.terminal_cost, *args) if part.terminal_cost else 0.0
            return constant * is_last + coin * own

        dynamics = lambda *args: self._rates(part, *args)
        if steps:
            step = lambda *args: self._states(part.dynamics, *args)
            dynamics = oc.Discrete(step, part._dt * self.units[-2])
        bounds = {k: self._loosened(k, *(part.bounds or {}).get(k, (None, None))) for k in states}
        start = lambda k, v: self._unknown(k, v) if _is_free(v) else self.value(k, v)
        return {
            "dynamics": dynamics,
            "initial": self._named(part.initial, start),
            "final": self._named(part.final),
            "controls": self._named(part.controls, self._unknown),
            "algebraic": self._named(part.algebraic, self._unknown),
            "params": self._params(part.params or {}),
            "bounds": self._named({k: v for k, v in bounds.items() if v != (None, None)}),
            "running_cost": part.running_cost and running,
            "terminal_cost": terminal,
            "constraints": [*map(self._constraint, part.constraints)]
            + self._redundant(part) * self.form.redundant,
            "breaks": self.value("the time", part.breaks),
        }

    def _whole(self, problem) -> dict:
        def ends_cost(*args):
            return self._of_ends(problem.ends_cost, *args) * self._frame("the cost", True)[1]

        return {
            "t0": self.value("the time", problem.t0),
            "maximize": problem.maximize,
            "ends_cost": problem.ends_cost and ends_cost,
        }

    def _single(self, problem: oc.Problem) -> oc.Problem:
        parts = self._common(problem, list(problem.initial), True) | self._whole(problem)
        parts |= {"tf": self._end(problem.tf), "periodic": list(map(self.name, problem.periodic))}
        if (samples := problem.samples) is not None:
            weight = np.sqrt(self.units[-1])
            parts["samples"] = oc.Samples(
                self.value("the time", samples.times),
                self._named(samples.values),
                std=self._named(samples.std, lambda k, std: std * self._frame(k)[1] / weight),
            )
        return oc.Problem(**self._with_pulse(parts) if self.form.pulse else parts)

    def _with_pulse(self, parts: dict) -> dict:
        """It adds its area to the cost: directly, or through a tank that it fills."""
        known, kind, parts = self.known, self.form.pulse, dict(parts)
        if kind in TABLES:
            times = known.start + self.pulse[1] * np.arange(2 * TABLE_POINTS)
            spike = np.abs(times - self.pulse[0]) < self.pulse[1] / 2
            table = oc.Table(self.value("the time", times), spike * 1.0, kind)
            parts["params"] = parts["params"] | {TABLE: table}

        def pulse(t, p):
            centre, width, area = jnp.asarray(self.pulse)
            height = area / width * jnp.asarray(self.units)[-1] / jnp.asarray(self.units)[-2]
            if kind in TABLES:
                return height * p[TABLE](t)
            shape = jax.jit(SHAPES[kind]) if self.form.jitted else SHAPES[kind]
            return height * shape((self._time(t) - centre) / width)

        dynamics, running, terminal = map(parts.get, ("dynamics", "running_cost", "terminal_cost"))
        if self.form.pulse_in == "cost":
            own = running or (lambda *_: 0.0)
            return parts | {"running_cost": lambda t, x, u, p: own(t, x, u, p) + pulse(t, p)}
        return parts | {
            "dynamics": lambda t, x, u, p: dynamics(t, x, u, p) | {TANK: pulse(t, p)},
            "initial": parts["initial"] | {TANK: 0.0},
            "terminal_cost": lambda t, x, p: terminal(t, x, p) + x[TANK],
        }

    def _phases(self, problem: oc.MultiPhase) -> oc.MultiPhase:
        phases = {}
        for stage, phase in zip(stages_of(problem), problem.phases.values(), strict=True):
            is_last = stage.name == list(problem.phases)[-1]
            parts = self._common(phase, list(stage.problem.initial), is_last)
            jump = lambda *args, fn=phase.jump: self._states(fn, *args)
            times = {"tf": self._end(phase.tf), "duration": self._end(phase.duration, False)}
            phases[stage.name] = dataclasses.replace(
                phase, **parts, **times, jump=phase.jump and jump
            )
        return oc.MultiPhase(
            phases,
            params=self._params(problem.params),
            constraints=list(map(self._constraint, problem.constraints)),
            **self._whole(problem),
        )

    def _guess(self, guess: dict) -> dict:
        found = {}
        for name, value in guess.items():
            if isinstance(value, dict):
                found[name] = self._guess(value)
            elif name in ("t0", "tf", "duration"):
                found[name] = self._end(value, name != "duration")
            else:
                found[self.name(name)] = self.value(name, value)
        return found
