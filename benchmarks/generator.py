"""Seeded problems with known optima, in wild units and with poor guesses.

Each is first written in natural units, and then every state, control, the time and the cost get a
unit of their own, from 1e-6 to 1e6. The statements also serve CasADi, as the examples do.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from optctl.examples import Example

GUESSES = ("zero", "0.1", "1000 times off")


@dataclass
class Natural:
    """A problem on lists of scalars. Its functions take the maths module `m` first."""

    kind: str
    cost: float
    rates: Callable  # (m, t, x, u)
    initial: list
    final: list  # with None for a free end
    control_limits: list
    tf: float
    sizes: list  # of each state and then each control, on the optimal path
    free_time: bool = False
    running: Callable = lambda m, t, x, u: 0.0
    terminal: Callable = lambda m, t, x: 0.0
    state_limits: dict = field(default_factory=dict)
    at_most_zero: Callable | None = None  # (m, t, x, u), all along


def tracking(random: np.random.Generator) -> Natural:
    """Nonlinear dynamics, with a cost that is derived from a chosen path and chosen costates.

    The running cost is a penalty that vanishes only on the path, less the rate of `costate . x`.
    That rate integrates to a constant or to the terminal cost, so the path is the global optimum
    (Krotov's condition). A limit binds where a multiplier in the penalty is positive.
    """
    n, tf = int(random.integers(2, 5)), float(10 ** random.uniform(0, 1.4))
    stiffness = float(random.choice([0, 0, 30, 1000]))
    limit, free_end = (
        random.choice(["no limit", "control limit", "state limit"]),
        random.random() < 0.5,
    )
    pace, phase = random.uniform(0.5, 2, (2, n)), random.uniform(0, 6, (2, n + 1))
    mean, price = random.normal(size=n), random.normal(size=n) * random.choice([0.1, 1])
    bend, weight = random.normal(size=(2, n)) / 2, 10 ** random.uniform(-1, 1, n + 1)

    def plain(m, x, u):
        drives = [*x[1:], u[0] * (1 + 0.3 * m.sin(x[0]))]
        rates = [
            drives[i] + bend[0, i] * m.sin(x[i - 1]) - 0.2 * abs(bend[1, i]) * x[i] ** 3
            for i in range(n)
        ]
        return [*rates[:-1], rates[-1] * (1 + stiffness) - stiffness * x[-1]]

    path = lambda m, t: [mean[i] + m.sin(pace[0, i] * t + phase[0, i]) for i in range(n)]
    speed = lambda m, t: [pace[0, i] * m.cos(pace[0, i] * t + phase[0, i]) for i in range(n)]
    price = price / np.append(np.ones(n - 1), 1 + stiffness)
    costate = lambda m, t: [price[i] * m.sin(pace[1, i] * t + phase[1, i]) for i in range(n)]
    wave = lambda m, t: m.sin(t + phase[0, n])
    gap, push = (lambda m, t, side=side: m.fmax(side * wave(m, t), 0) ** 3 for side in (1, -1))
    control = lambda m, t: 1 - 2 * gap(m, t) if limit == "control limit" else wave(m, t)

    def rates(m, t, x, u):
        here, there = plain(m, x, u), plain(m, path(m, t), [control(m, t)])
        return [a - b + c for a, b, c in zip(here, there, speed(m, t), strict=True)]

    def running(m, t, x, u):
        off = [a - b for a, b in zip([*x, *u], [*path(m, t), control(m, t)], strict=True)]
        cost = 1 + sum(w * d**2 for w, d in zip(weight, off, strict=True))
        cost -= push(m, t) * {"control limit": off[-1], "state limit": off[-2]}.get(limit, 0)
        for i, (rate, wanted) in enumerate(zip(rates(m, t, x, u), speed(m, t), strict=True)):
            turn = price[i] * pace[1, i] * m.cos(pace[1, i] * t + phase[1, i])
            cost -= costate(m, t)[i] * (rate - wanted) + turn * off[i]
        return cost

    def terminal(m, t, x):
        return sum(c * (a - b) for c, a, b in zip(costate(m, t), x, path(m, t), strict=True))

    ceiling = lambda m, t, x, u: x[-1] - path(m, t)[-1] - gap(m, t)
    return Natural(
        kind=f"tracking, {'stiff, ' * (stiffness > 0)}{limit}",
        cost=tf,
        rates=rates,
        initial=path(np, 0.0),
        final=[None] * n if free_end or limit == "state limit" else path(np, tf),
        control_limits=[(-5, 1) if limit == "control limit" else (None, None)],
        tf=tf,
        sizes=[*(abs(mean) + 1), 1],
        running=running,
        terminal=terminal,
        at_most_zero=ceiling if limit == "state limit" else None,
    )


def least_energy(random: np.random.Generator) -> Natural:
    """A linear plant between two states; the cost comes from its controllability Gramian."""
    n, count = int(random.integers(2, 5)), int(random.integers(1, 3))
    tf = float(10 ** random.uniform(0.3, 1))
    skew = random.normal(size=(n, n)) / 2
    a = skew - skew.T + np.eye(n, k=1) / 2 - np.diag(random.uniform(-1, 3, n)) / tf
    b, first = random.normal(size=(n, count)), random.normal(size=n) * random.integers(0, 2)
    blocks = scipy.linalg.expm(tf * np.block([[-a, b @ b.T], [0 * a, a.T]]))
    transition = blocks[n:, n:].T
    gramian = transition @ blocks[:n, n:]
    costate = random.normal(size=n)
    costate /= np.sqrt(costate @ gramian @ costate / tf)
    last = transition @ first + gramian @ costate
    product = lambda row, values: sum(float(c) * v for c, v in zip(row, values, strict=True))
    return Natural(
        kind="least energy",
        cost=tf,
        rates=lambda m, t, x, u: [product(a[i], x) + product(b[i], u) for i in range(n)],
        initial=list(first),
        final=list(last),
        control_limits=[(None, None)] * count,
        tf=tf,
        sizes=[*np.maximum(abs(first), abs(last)), *[1] * count],
        running=lambda m, t, x, u: sum(each**2 for each in u),
    )


def least_time(random: np.random.Generator) -> Natural:
    """From rest to rest with limited push and brake, and perhaps a limit on the speed."""
    distance, push, brake = 10 ** random.uniform(-0.5, 0.5, 3)
    lag = (1 / push + 1 / brake) / 2
    limited = random.random() < 0.5
    top = np.sqrt(distance / lag) * (random.uniform(0.4, 0.9) if limited else 1)
    tf = distance / top + lag * top
    return Natural(
        kind="least time" + ", state limit" * limited,
        cost=tf,
        rates=lambda m, t, x, u: [x[1], u[0]],
        initial=[0, 0],
        final=[distance, 0],
        control_limits=[(-brake, push)],
        tf=tf,
        sizes=[distance, top, push],
        free_time=True,
        terminal=lambda m, t, x: t,
        state_limits={1: (None, top)} if limited else {},
    )


def crossing(random: np.random.Generator) -> Natural:
    """A boat crosses a uniform current in least time, on a straight line, steering by an angle."""
    tf, heading = float(10 ** random.uniform(0, 1)), random.uniform(-1.2, 1.2)
    current = random.uniform(-0.4, 0.4, 2)
    goal = tf * (current + np.array([np.cos(heading), np.sin(heading)]))
    return Natural(
        kind="crossing",
        cost=tf,
        rates=lambda m, t, x, u: [current[0] + m.cos(u[0]), current[1] + m.sin(u[0])],
        initial=[0, 0],
        final=list(goal),
        control_limits=[(-np.pi, np.pi)],
        tf=tf,
        sizes=[*abs(goal), 1],
        free_time=True,
        terminal=lambda m, t, x: t,
    )


FAMILIES = (tracking, tracking, tracking, least_energy, least_time, crossing)


def generated(seed: int) -> Example:
    """Its `source` names its kind and its guess."""
    random = np.random.default_rng(seed)
    natural = FAMILIES[seed % len(FAMILIES)](random)
    n, style = len(natural.initial), GUESSES[seed // len(FAMILIES) % len(GUESSES)]
    *units, second, coin = map(float, 10 ** random.uniform(-6, 6, len(natural.sizes) + 2))
    names = [f"x{i}" for i in range(n)] + [f"u{i}" for i in range(len(units) - n)]
    unit = dict(zip(names, units, strict=True))
    states, controls = names[:n], names[n:]
    duration = natural.tf * second * 3 ** random.uniform(-1, 1)

    def in_units(name, pair):
        return tuple(None if value is None else float(value) * unit[name] for value in pair)

    def build(oc, m):
        def called(fn, t, *named):
            lists = (
                [each[k] / unit[k] for k in keys] for each, keys in zip(named, (states, controls))
            )
            return fn(m, t / second, *lists)

        def dynamics(t, x, u, p):
            rates = zip(states, called(natural.rates, t, x, u), strict=True)
            return {name: rate * unit[name] / second for name, rate in rates}

        ends = (zip(states, values, strict=True) for values in (natural.initial, natural.final))
        initial, final = ({k: float(v) * unit[k] for k, v in end if v is not None} for end in ends)
        ceiling = lambda t, x, u, p: called(natural.at_most_zero, t, x, u) * units[n - 1]
        return oc.Problem(
            dynamics,
            initial=initial,
            final=final,
            controls={
                name: oc.Free(None, *in_units(name, pair))
                for name, pair in zip(controls, natural.control_limits, strict=True)
            },
            bounds={names[i]: in_units(names[i], pair) for i, pair in natural.state_limits.items()},
            tf=oc.Free(duration) if natural.free_time else natural.tf * second,
            running_cost=lambda t, x, u, p: called(natural.running, t, x, u) * coin / second,
            terminal_cost=lambda t, x, p: called(natural.terminal, t, x) * coin,
            constraints=[oc.Path(ceiling, hi=0)] if natural.at_most_zero else [],
        )

    wrong = np.multiply(natural.sizes, units) * 1000.0 ** random.choice([-1, 1], len(units))
    values = {"zero": 0 * wrong, "0.1": 0 * wrong + 0.1}.get(style, wrong)
    guess = dict(zip(names, map(float, values), strict=True))
    return Example(build, float(natural.cost * coin), f"{natural.kind}; guess {style}", 1e-4, guess)
