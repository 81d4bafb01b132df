"""Seeded problems that are hard in the ways that outside problems are, and feasible by design.

Where the end is fixed, it is one that some hidden controls reach, and the walls keep clear of that
path. No optimum is known, so an answer is judged by `verify`. The guess is what the ends imply.
"""

from collections.abc import Callable
from math import pi

import numpy as np
from scipy.integrate import solve_ivp

from optctl.examples import Example

Random = np.random.Generator
Statement = Callable  # (oc, m), as in the examples


def _wave(random: Random, tf: float, size: float, harmonics: int = 3) -> Callable:
    """A smooth control that keeps within its size."""
    weights, phases = random.dirichlet(np.ones(harmonics)), random.uniform(0, 2 * pi, harmonics)
    return lambda t: size * weights @ np.sin(np.arange(1, harmonics + 1) * pi * t / tf + phases)


def _followed(rates: Callable, initial: dict, controls: dict, tf: float) -> dict:
    """The states that these controls give, at even times. `rates` takes (m, x, u)."""

    def flow(t, values):
        found = rates(np, dict(zip(initial, values)), {k: fn(t) for k, fn in controls.items()})
        return [found[name] for name in initial]

    times, first = np.linspace(0, tf, 201), list(initial.values())
    return dict(zip(initial, solve_ivp(flow, (0, tf), first, "DOP853", times, rtol=1e-11).y))


def _end(path: dict, *names: str) -> dict:
    return {name: float(path[name][-1]) for name in names or path}


def _effort(t, x, u, p):
    return sum(each**2 for each in u.values())


def walls(random: Random) -> Statement:
    """A car from rest to rest, past steep steps in the verges of its road."""
    tf, steepness = random.uniform(8, 16), float(10 ** random.uniform(0.3, 1.5))

    def rates(m, x, u):
        along, across = x["v"] * m.cos(x["heading"]), x["v"] * m.sin(x["heading"])
        turn = x["v"] * m.tan(x["steer"]) / 2.5
        return {"x": along, "y": across, "heading": turn, "v": u["a"], "steer": u["wheel"]}

    initial = dict.fromkeys(["x", "y", "heading", "v", "steer"], 0.0)
    turns, swing = random.integers(2, 5), random.uniform(0.1, 0.25) * random.choice([-1, 1])
    hidden = {
        "a": lambda t: 6 / tf * np.cos(pi * t / tf),
        "wheel": lambda t: swing * turns * pi / tf * np.cos(turns * pi * t / tf),
    }
    path = _followed(rates, initial, hidden, tf)
    verges = []
    for side in (-1, 1):
        place, gap = float(random.uniform(0.25, 0.75) * path["x"][-1]), random.uniform(0.05, 0.3)
        jut = lambda m, x, at=place: sum(m.tanh(steepness * (1 + s * (x - at))) for s in (-1, 1))
        clear = lambda m, x, jut=jut, side=side: side * x["y"] + 3 * jut(m, x["x"])
        verges.append((clear, float(clear(np, path).max() + gap)))
    weight = float(random.choice([0.01, 1]))

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: rates(m, x, u),
        initial=initial,
        final=_end(path, "x", "y", "heading") | {"v": 0},
        controls={"a": oc.Free(0.0, -1, 1), "wheel": oc.Free(0.0, -0.5, 0.5)},
        bounds={"steer": (-0.5, 0.5)},
        tf=oc.Free(10.0, 1, 60),
        running_cost=lambda t, x, u, p: 1 + weight * _effort(t, x, u, p),
        constraints=[oc.Path(lambda t, x, u, p, f=f: f(m, x), hi=hi) for f, hi in verges],
    )


def shunting(random: Random) -> Statement:
    """A car with a trailer goes forth and back. At rest, nothing moves it sideways."""
    tf, hitch = random.uniform(10, 20), random.uniform(2, 5)

    def rates(m, x, u):
        return {
            "x": u["v"] * m.cos(x["car"]),
            "y": u["v"] * m.sin(x["car"]),
            "car": u["v"] * m.tan(u["steer"]) / 2.5,
            "trailer": u["v"] * m.sin(x["car"] - x["trailer"]) / hitch,
        }

    initial = dict.fromkeys(["x", "y", "car", "trailer"], 0.0)
    hidden = {"v": _wave(random, tf, 1.5), "steer": _wave(random, tf, 0.5)}
    path = _followed(rates, initial, hidden, tf)
    fold = float(np.abs(path["car"] - path["trailer"]).max() + 0.1)

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: rates(m, x, u),
        initial=initial,
        final=_end(path),
        controls={"v": oc.Free(0.0, -2, 2), "steer": oc.Free(0.0, -0.6, 0.6)},
        tf=tf,
        running_cost=_effort,
        constraints=[oc.Path(lambda t, x, u, p: x["car"] - x["trailer"], -fold, fold)],
    )


def linkage(random: Random) -> Statement:
    """Two hanging rods with a motor at one joint. Their accelerations are algebraic."""
    tf, mass, most = random.uniform(2, 5), random.uniform(0.3, 1.5), random.uniform(6, 14)
    motor = float(random.integers(2))

    def balance(m, x, u):
        """The mass matrix and the torques."""
        s, c = mass * m.sin(x["q1"] - x["q2"]), mass * m.cos(x["q1"] - x["q2"])
        upper = (1 - 2 * motor) * u["torque"] - s * x["w2"] ** 2
        lower = motor * u["torque"] + s * x["w1"] ** 2 - mass * 9.81 * m.sin(x["q2"])
        return (1 + mass, c, mass), (upper - (1 + mass) * 9.81 * m.sin(x["q1"]), lower)

    def rates(m, x, u):
        (a, b, c), (f, g) = balance(m, x, u)
        turns = (c * f - b * g) / (a * c - b**2), (a * g - b * f) / (a * c - b**2)
        return {"q1": x["w1"], "q2": x["w2"], "w1": turns[0], "w2": turns[1]}

    def implicit(m, x, u):
        (a, b, c), (f, g) = balance(m, x, u)
        misses = {"a1": a * x["a1"] + b * x["a2"] - f, "a2": b * x["a1"] + c * x["a2"] - g}
        return {"q1": x["w1"], "q2": x["w2"], "w1": x["a1"], "w2": x["a2"]} | misses

    initial = dict.fromkeys(["q1", "q2", "w1", "w2"], 0.0)
    path = _followed(rates, initial, {"torque": _wave(random, tf, 0.9 * most, 5)}, tf)

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: implicit(m, x, u),
        initial=initial,
        final=_end(path),
        controls={"torque": oc.Free(0.0, -most, most)},
        algebraic=dict.fromkeys(["a1", "a2"], oc.Free(0.0)),
        tf=tf,
        running_cost=_effort,
    )


def culture(random: Random) -> Statement:
    """A seed grows by decades on a feed that inhibits it. The product starts on its bound."""
    decades, pace = random.uniform(2, 6), float(10 ** random.uniform(-1.3, 0))
    half, poison = float(10 ** random.uniform(-1.5, 0)), float(10 ** random.uniform(0.5, 1.7))
    tf = decades * 2.3 / pace * random.uniform(1.5, 2.5)

    def dynamics(t, x, u, p):
        growth = pace * x["food"] / (half + x["food"] + x["food"] ** 2 / poison) * x["cells"]
        dilution = u["feed"] / x["volume"]
        return {
            "cells": growth - dilution * x["cells"],
            "food": dilution * (100 - x["food"]) - 2 * growth,
            "product": 0.3 * growth - (0.02 * pace + dilution) * x["product"],
            "volume": u["feed"],
        }

    return lambda oc, m: oc.Problem(
        dynamics,
        initial={"cells": 10 ** (1 - decades), "food": 0, "product": 0, "volume": 1},
        controls={"feed": oc.Free(0.0, 0, pace)},
        bounds=dict.fromkeys(["cells", "food", "product"], (0, None)) | {"volume": (None, 2)},
        tf=tf,
        terminal_cost=lambda t, x, p: x["product"] * x["volume"],
        maximize=True,
    )


def cycles(random: Random) -> Statement:
    """A weak push pumps a stiffening spring for many periods, to a given place and speed."""
    tf, stiffening = 2 * pi * random.uniform(4, 20), float(10 ** random.uniform(-1.5, 0))
    most = 4 / tf

    def rates(m, x, u):
        return {"x": x["v"], "v": u["push"] - x["x"] - stiffening * x["x"] ** 3 - x["v"] / tf}

    def pumped(m, x, u):
        return rates(m, x, {"push": 0.8 * most * m.tanh(5 * x["v"] + 0.1)})

    initial = {"x": 0.0, "v": 0.0}
    path = _followed(pumped, initial, {}, tf)

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: rates(m, x, u),
        initial=initial,
        final=_end(path),
        controls={"push": oc.Free(0.0, -most, most)},
        tf=tf,
        running_cost=_effort,
    )


def lap(random: Random) -> Statement:
    """The quickest periodic lap within a circle of friction. Distance takes the place of time."""
    length, width = random.uniform(300, 900), random.uniform(2, 5)
    bends = [(k, random.uniform(0.5, 1.5), random.uniform(0, 2 * pi)) for k in (2, 3, 5)]

    def build(oc, m):
        def curvature(s):
            waves = (size * m.sin(2 * pi * k * s / length + phase) for k, size, phase in bends)
            return 2 * pi / length * (1 + sum(waves))

        def slowness(s, x, u, p):
            return (1 - x["offset"] * curvature(s)) / (x["v"] * m.cos(x["angle"]))

        def dynamics(s, x, u, p):
            pace = slowness(s, x, u, p)
            return {
                "offset": pace * x["v"] * m.sin(x["angle"]),
                "angle": pace * u["across"] / x["v"] - curvature(s),
                "v": pace * (u["along"] - 1e-3 * x["v"] ** 2),
            }

        return oc.Problem(
            dynamics,
            initial={"offset": oc.Free(0.0), "angle": oc.Free(0.0), "v": oc.Free(10.0)},
            periodic=["offset", "angle", "v"],
            controls={"along": oc.Free(0.0, hi=5), "across": oc.Free(0.0)},
            bounds={"offset": (-width, width), "angle": (-1, 1), "v": (1, None)},
            tf=length,
            running_cost=slowness,
            constraints=[oc.Path(_effort, hi=100)],
        )

    return build


def turnpike(random: Random) -> Statement:
    """A fishery with a large fleet: a narrow pulse of harvest, and then a singular arc."""
    fleet, tf = float(10 ** random.uniform(0.7, 2.3)), random.uniform(5, 30)
    wage, discount = random.uniform(0.05, 0.3), random.uniform(0, 0.2)

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: {"stock": x["stock"] * (1 - x["stock"] - u["boats"])},
        initial={"stock": 1},
        final={"stock": oc.Free(0.5, 0.4)},
        controls={"boats": oc.Free(0.0, 0, fleet)},
        tf=tf,
        running_cost=lambda t, x, u, p: m.exp(-discount * t) * (x["stock"] - wage) * u["boats"],
        maximize=True,
    )


def attitude(random: Random) -> Statement:
    """A tumbling body with all four parts of its quaternion fixed, and perhaps a dead wheel."""
    tf, inertia = random.uniform(5, 15), random.uniform(1, 2, 3).tolist()
    axes = "xyz"[: random.integers(2, 4)]

    def rates(m, x, u):
        q, w = [x[f"q{k}"] for k in "xyz"], [x[f"w{k}"] for k in "xyz"]
        found = {"q": -sum(a * b for a, b in zip(q, w)) / 2}
        for i, k in enumerate("xyz"):
            a, b = (i + 1) % 3, (i + 2) % 3
            found[f"q{k}"] = (x["q"] * w[i] + q[a] * w[b] - q[b] * w[a]) / 2
            found[f"w{k}"] = (u.get(k, 0) + (inertia[a] - inertia[b]) * w[a] * w[b]) / inertia[i]
        return found

    initial = {"q": 1.0} | {f"{part}{k}": 0.0 for part in "qw" for k in "xyz"}
    path = _followed(rates, initial, {k: _wave(random, tf, 25 / tf**2) for k in axes}, tf)

    return lambda oc, m: oc.Problem(
        lambda t, x, u, p: rates(m, x, u),
        initial=initial,
        final=_end(path),
        controls=dict.fromkeys(axes, oc.Free(0.0, -30 / tf**2, 30 / tf**2)),
        tf=tf,
        running_cost=_effort,
    )


FAMILIES = (walls, shunting, linkage, culture, cycles, lap, turnpike, attitude)


def generated(seed: int) -> Example:
    """Its `source` names its family."""
    family = FAMILIES[seed % len(FAMILIES)]
    return Example(family(np.random.default_rng(seed)), None, family.__name__, 1e-4, {})
