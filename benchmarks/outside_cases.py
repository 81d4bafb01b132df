"""Problems restated from other benchmark suites, in the form of the examples.

A guess is the suite's own or a naive one. Each source names the suite, and then how the cost was
found and to how many digits two meshes agreed.
"""

from math import cos, exp, pi, radians, sqrt

import jax.numpy as jnp
import numpy as np

from optctl.examples import Example
from optctl.examples._example import collect

CASES: dict[str, Example] = {}
case = collect(CASES)

# Guesses that are functions of time, to be laid over a case's own.
CURVED = {
    "soaring": {
        "x": lambda t: 600 * (jnp.cos(2 * pi * t / 24) - 1),
        "y": lambda t: -200 * jnp.sin(2 * pi * t / 24),
        "h": lambda t: 420 * (1 - jnp.cos(2 * pi * t / 24)),
    }
}


def _time(t, x, p):
    return t


@case(
    1228580.29,
    "OptimalControlProblems.jl; IPOPT on 200 and 400 intervals, 9 digits",
    x=0.1,
    v=0.1,
)
def electric_car(oc, m):
    """Least energy over a hilly road."""

    def dynamics(t, x, u, p):
        slope = 3 + 0.4 * x["x"] - x["x"] ** 2 + 0.1 * x["x"] ** 3
        return {"x": x["v"], "v": u["drive"] - 1e-3 * x["v"] ** 2 - 0.1 - slope}

    return oc.Problem(
        dynamics,
        initial={"x": 0, "v": 0},
        final={"x": 10, "v": 0},
        controls={"drive": oc.Free(0.1)},
        tf=1,
        running_cost=lambda t, x, u, p: 1e3 * u["drive"] * (x["v"] + u["drive"]),
    )


@case(1.492142, "OptimalControlProblems.jl; IPOPT on 200 and 400 intervals, 6 digits")
def quad_dash(oc, m):
    """A quadrotor moves 5 m sideways in least time, with limits on its tilt and tilt rates."""

    def dynamics(t, x, u, p):
        ahead = u["thrust"] * m.sin(x["pitch"]) * m.cos(x["roll"])
        aside = u["thrust"] * m.sin(x["roll"])
        return {
            "x": x["vx"],
            "y": x["vy"],
            "z": x["vz"],
            "vx": ahead * m.cos(u["yaw"]) + aside * m.sin(u["yaw"]),
            "vy": ahead * m.sin(u["yaw"]) - aside * m.cos(u["yaw"]),
            "vz": u["thrust"] * m.cos(x["pitch"]) * m.cos(x["roll"]) - 9.81,
            "roll": u["roll_rate"],
            "pitch": u["pitch_rate"],
        }

    def penalty(t, x, u, p):
        small = x["roll"] ** 2 + x["pitch"] ** 2 + u["yaw"] ** 2 + u["thrust"] ** 2
        return 1e-8 * small + 100 * u["yaw"] ** 2

    rest = {"vx": 0, "vy": 0, "vz": 0}
    return oc.Problem(
        dynamics,
        initial={"x": 0, "y": 0, "z": 2.5, **rest, "roll": 0, "pitch": 0},
        final={"x": 0.01, "y": 5, "z": 2.5, **rest},
        controls={
            "thrust": oc.Free(10.0, 0, 45.9),
            "roll_rate": oc.Free(0.0, -3, 3),
            "pitch_rate": oc.Free(0.0, -3, 3),
            "yaw": oc.Free(0.0),
        },
        bounds={"roll": (-pi / 2, pi / 2), "pitch": (-pi / 2, pi / 2)},
        tf=oc.Free(0.1),
        running_cost=penalty,
        terminal_cost=_time,
        constraints=[oc.Path(lambda t, x, u, p: m.cos(x["roll"]) * m.cos(x["pitch"]), cos(0.55))],
    )


@case(
    2.0598,
    "OptimalControlProblems.jl; IPOPT, shooting on 400 and 800 intervals, 3 digits",
    rtol=1e-3,
    cover=0.1,
    expense=0.1,
    paid=0.1,
)
def insurance(oc, m):
    """The best health contract without audit. "Time" is the severity of the illness.

    Collocation comes down to the cost at about first order, from 2.081 on 100 intervals.
    """

    def density(t):
        return 0.25 * m.exp(-0.25 * t) + exp(-2.5) / 10

    def dynamics(t, x, u, p):
        benefit = 2 * x["expense"] / (1 + x["expense"] ** 2) ** 2
        return {
            "cover": (1 - 0.2 * t * benefit / u["marginal"]) * u["slope"],
            "expense": u["slope"],
            "paid": x["cover"] * density(t),
        }

    definitions = [
        lambda t, x, u, p: u["revenue"] - (1 - p["premium"] + x["cover"] - x["expense"]),
        lambda t, x, u, p: u["health"] - (1.5 - 0.2 * t / (1 + x["expense"] ** 2)),
        lambda t, x, u, p: u["utility"] - (1 - m.exp(-10 * u["revenue"]) + u["health"]),
        lambda t, x, u, p: u["marginal"] - 10 * m.exp(-10 * u["revenue"]),
    ]
    return oc.Problem(
        dynamics,
        initial={"cover": 0, "expense": 0.001, "paid": 0},
        controls={
            "slope": oc.Free(0.1, 0, 25),
            "revenue": oc.Free(0.1, 0),
            "health": oc.Free(0.1, 0),
            "utility": oc.Free(0.1, 0),
            "marginal": oc.Free(0.1, 0.001),
        },
        bounds={"cover": (0, 1.5), "expense": (0, 1.5)},
        tf=10,
        params={"premium": oc.Free(0.1, 0)},
        running_cost=lambda t, x, u, p: u["utility"] * density(t),
        maximize=True,
        constraints=[
            *[oc.Path(fn, 0, 0) for fn in definitions],
            oc.Terminal(lambda t, x, p: p["premium"] - x["paid"], 0, 0),
        ],
    )


@case(0.06358705, "YAPSS, shear limits of DTQP; IPOPT on 200 and 400 intervals, 6 digits")
def soaring(oc, m):
    """The least wind shear that keeps a glider on a closed loop, in feet and slugs.

    Speed and heading are periodic, so each is a free start value plus a change from it. The
    loop starts and ends on the floor h = 0, where the climb angle can only be zero. Without its
    lower bound the shear runs off to large negative values.
    """
    mass, g = 5.6, 32.2

    def speed(t, x, u, p):
        return p["v0"] + x["dv"]

    def heading(t, x, u, p):
        return p["psi0"] + x["turn"]

    def pressure(t, x, u, p):
        return 0.002378 * 45.09703 * speed(t, x, u, p) ** 2 / (2 * mass)

    def dynamics(t, x, u, p):
        v, psi, q = speed(t, x, u, p), heading(t, x, u, p), pressure(t, x, u, p)
        up, level = m.sin(x["gamma"]), m.cos(x["gamma"])
        gust, lift = p["shear"] * v * up, q * u["cl"]
        return {
            "x": v * level * m.sin(psi) + p["shear"] * x["h"],
            "y": v * level * m.cos(psi),
            "h": v * up,
            "dv": -q * (0.00873 + 0.045 * u["cl"] ** 2) - g * up - gust * level * m.sin(psi),
            "gamma": (lift * m.cos(u["bank"]) - g * level + gust * up * m.sin(psi)) / v,
            "turn": (lift * m.sin(u["bank"]) - gust * m.cos(psi)) / (v * level),
        }

    start = dict.fromkeys(["x", "y", "h", "dv", "gamma", "turn"], 0)
    steep = radians(75)
    return oc.Problem(
        dynamics,
        initial=start,
        final=start | {"turn": 2 * pi},
        controls={"cl": oc.Free(0.5, 0, 1.5), "bank": oc.Free(pi / 4, -steep, steep)},
        bounds={"x": (-1500, 1500), "y": (-1000, 1000), "h": (0, 1000), "gamma": (-steep, steep)},
        tf=oc.Free(24.0, 10, 30),
        params={"shear": oc.Free(0.08, 0.005, 0.15), "v0": oc.Free(150.0), "psi0": oc.Free(-pi)},
        terminal_cost=lambda t, x, p: p["shear"],
        constraints=[
            oc.Path(lambda t, x, u, p: pressure(t, x, u, p) * u["cl"] / g, -2, 5),
            oc.Path(speed, 10, 350),
            oc.Path(heading, -radians(225), radians(225)),
        ],
    )


@case(70.120812, "dymos, at ten times its thrust; IPOPT on 200 and 400 intervals, 8 digits")
def spiral(oc, m):
    """Least time from a circular orbit to one six times as wide, in four revolutions.

    The steering angle is unbounded, so a path can gain whole turns of it between two nodes. The
    optimum keeps it within 1.24 rad. The reference began from a rollout with the angle at zero.
    """

    def dynamics(t, x, u, p):
        return {
            "r": x["vr"],
            "theta": x["vt"] / x["r"],
            "vr": x["vt"] ** 2 / x["r"] - 1 / x["r"] ** 2 + p["thrust"] * m.sin(u["angle"]),
            "vt": -x["vr"] * x["vt"] / x["r"] + p["thrust"] * m.cos(u["angle"]),
        }

    return oc.Problem(
        dynamics,
        initial={"r": 1, "theta": 0, "vr": 0, "vt": 1},
        final={"r": 6, "vr": 0, "vt": 1 / sqrt(6)},
        controls={"angle": oc.Free(0.0)},
        bounds={"r": (0.5, 6.5)},
        tf=oc.Free(100.0, 10, 500),
        params={"thrust": 0.01},
        terminal_cost=_time,
    )


@case(
    1909.3007,
    "OptimalControlProblems.jl; IPOPT on 200 and 400 intervals, 6 digits",
    **dict.fromkeys("x vx z vz tilt spin".split(), 0.1),
)
def ducted_fan(oc, m):
    """A planar ducted fan moves 1 m sideways, trading time against effort."""

    def dynamics(t, x, u, p):
        s, c = m.sin(x["tilt"]), m.cos(x["tilt"])
        return {
            "x": x["vx"],
            "vx": (u["side"] * c - u["axial"] * s) / 2.2,
            "z": x["vz"],
            "vz": (u["side"] * s + u["axial"] * c - 4) / 2.2,
            "tilt": x["spin"],
            "spin": 0.2 * u["side"] / 0.05,
        }

    rest = dict.fromkeys(["x", "vx", "z", "vz", "tilt", "spin"], 0)
    return oc.Problem(
        dynamics,
        initial=rest,
        final=rest | {"x": 1},
        controls={"side": oc.Free(0.1, -5, 5), "axial": oc.Free(0.1, 0, 17)},
        bounds={"tilt": (-pi / 6, pi / 6)},
        tf=oc.Free(1.0),
        running_cost=lambda t, x, u, p: 2 * u["side"] ** 2 + u["axial"] ** 2,
        terminal_cost=lambda t, x, p: 1000 * t,
    )


@case(5.7287, "PSOPT, relaxed; IPOPT on 200 and 400 intervals, 4 digits", rtol=1e-4)
def f8(oc, m):
    """An F-8 leaves a stall in least time. `share` blends the two stops of the tail.

    There are several local optima. This cost is the one that a flat guess leads to; the best
    known, from a guess with the right three switches, is 3.78086.
    """

    def dynamics(t, x, u, p):
        a, q, stop = x["alpha"], x["q"], 0.05236
        w = stop * (2 * u["share"] - 1)
        lift = -0.877 * a + 0.47 * a**2 + 3.846 * a**3 - 0.019 * x["pitch"] ** 2
        moment = -4.208 * a - 0.47 * a**2 - 3.564 * a**3 - 0.396 * q
        tail_lift = (-0.215 + 0.28 * a**2 + 0.63 * stop**2) * w + 0.47 * a * stop**2
        tail_moment = (-20.967 + 6.265 * a**2 + 61.4 * stop**2) * w + 46 * a * stop**2
        return {
            "alpha": (1 - 0.088 * a - a**2) * q + lift + tail_lift,
            "pitch": q,
            "q": moment + tail_moment,
        }

    return oc.Problem(
        dynamics,
        initial={"alpha": 0.4655, "pitch": 0, "q": 0},
        final={"alpha": 0, "pitch": 0, "q": 0},
        controls={"share": oc.Free(0.5, 0, 1)},
        bounds=dict.fromkeys(["alpha", "pitch", "q"], (-2, 2)),
        tf=oc.Free(3.781, 1, 8),
        terminal_cost=_time,
    )


@case(
    0.0051505,
    "PSOPT, which reports 5.1513e-3; IPOPT on 400 and 800 intervals, 4 digits",
    rtol=1e-4,
)
def crane(oc, m):
    """A container crane hoists and sets off with the least swing."""

    def dynamics(t, x, u, p):
        restoring = u["trolley"] + 27.0756 * x["swing"] + 2 * x["reel"] * x["rate"]
        return {
            "x": 9 * x["v"],
            "rope": 9 * x["reel"],
            "swing": 9 * x["rate"],
            "v": 9 * (u["trolley"] + 17.2656 * x["swing"]),
            "reel": 9 * u["hoist"],
            "rate": -9 * restoring / x["rope"],
        }

    return oc.Problem(
        dynamics,
        initial={"x": 0, "rope": 22, "swing": 0, "v": 0, "reel": -1, "rate": 0},
        final={"x": 10, "rope": 14, "swing": 0, "v": 2.5, "reel": 0, "rate": 0},
        controls={
            "trolley": oc.Free(0.0, -2.83374, 2.83374),
            "hoist": oc.Free(0.0, -0.80865, 0.71265),
        },
        bounds={"v": (-2.5, 2.5), "reel": (-1, 1)},
        tf=1,
        running_cost=lambda t, x, u, p: 4.5 * (x["swing"] ** 2 + x["rate"] ** 2),
    )


FULL = (5.83 / 0.00873) ** 1.5  # mm^3, where an untreated tumour settles


@case(
    7571.671,
    "Pycollo, which quotes 7571.670 (GPOPS-II); IPOPT on 200 and 400 intervals, 6 digits",
    volume=(FULL / 2, FULL),
    vessels=(FULL / 4, FULL),
    given=(0, 7.5),
)
def tumour(oc, m):
    """The smallest tumour that a fixed amount of an anti-angiogenic drug can give."""

    def dynamics(t, x, u, p):
        growth = 5.83 - 0.00873 * x["volume"] ** (2 / 3) - 0.15 * u["dose"]
        return {
            "volume": -0.084 * x["volume"] * m.log(x["volume"] / x["vessels"]),
            "vessels": growth * x["vessels"],
            "given": u["dose"],
        }

    return oc.Problem(
        dynamics,
        initial={"volume": FULL / 2, "vessels": FULL / 4, "given": 0},
        controls={"dose": oc.Free(75.0, 0, 75)},
        bounds={"volume": (0.1, FULL), "vessels": (0.1, FULL)},
        tf=oc.Free(1.0, 0.1, 5),
        terminal_cost=lambda t, x, p: x["volume"],
        constraints=[oc.Terminal(lambda t, x, p: x["given"], 0, 15)],
    )


def _cross(a, b):
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _dot(a, b):
    return sum(i * j for i, j in zip(a, b))


@case(
    3.586882,
    "Pycollo, which quotes 3.58688 (SOS); IPOPT on 100 and 200 intervals, 6 digits",
    h0=5000,
    h1=5000,
    h2=5000,
)
def space_station(oc, m):
    """Empty the gyroscopes with gravity-gradient torque and end at rest, in feet and slugs."""
    inertia = [
        [2.80701911616e7, 4.822509936e5, -1.71675094448e7],
        [4.822509936e5, 9.5144639344e7, 6.02604448e4],
        [-1.71675094448e7, 6.02604448e4, 7.6594401336e7],
    ]
    inverse, orbit = np.linalg.inv(inertia).tolist(), radians(0.06511)

    def vector(named, letter):
        return [named[f"{letter}{i}"] for i in range(3)]

    def names(letter, values):
        return {f"{letter}{i}": value for i, value in enumerate(values)}

    def rates(x, torque):
        w, r, h = (vector(x, letter) for letter in "wrh")

        def to_body(axis):
            once = _cross(r, axis)
            parts = zip(axis, once, _cross(r, once))
            return [e + 2 * (b - a) / (1 + _dot(r, r)) for e, a, b in parts]

        down = to_body([0, 0, 1])
        gravity = _cross(down, [3 * orbit**2 * _dot(row, down) for row in inertia])
        gyro = _cross(w, [_dot(row, w) + stored for row, stored in zip(inertia, h)])
        net = [a - b - c for a, b, c in zip(gravity, gyro, torque)]
        slip = [a + orbit * b for a, b in zip(w, to_body([0, 1, 0]))]
        turn = [(a * _dot(r, slip) + b + c) / 2 for a, b, c in zip(r, slip, _cross(r, slip))]
        return names("w", [_dot(row, net) for row in inverse]) | names("r", turn)

    spin = names("w", [-9.5380685844896e-6, -1.1363312657036e-3, 5.3472801108427e-6])
    attitude = names("r", [2.9963689649816e-3, 1.5334477761054e-1, 3.8359805613992e-3])
    limits = {"w": 2e-3, "r": 1, "h": 15000}
    at_rest = [lambda t, x, p, k=k: rates(x, [0] * 3)[k] for k in spin | attitude]
    return oc.Problem(
        lambda t, x, u, p: rates(x, vector(u, "u")) | names("h", vector(u, "u")),
        initial=spin | attitude | names("h", [5000] * 3),
        final=names("h", [0] * 3),
        controls={f"u{i}": oc.Free(0.0, -150, 150) for i in range(3)},
        bounds={f"{k}{i}": (-size, size) for k, size in limits.items() for i in range(3)},
        tf=1800,
        running_cost=lambda t, x, u, p: 1e-6 * _dot(vector(u, "u"), vector(u, "u")),
        constraints=[
            oc.Path(lambda t, x, u, p: _dot(vector(x, "h"), vector(x, "h")), hi=1e8),
            *[oc.Terminal(fn, 0, 0) for fn in at_rest],
        ],
    )


@case(102.3675, "DTQP; IPOPT on 400 and 800 intervals, 6 digits", v=(0, 1), push=(0, 1))
def mountain_car(oc, m):
    """A car too weak for the hill swings its way up in least time."""
    return oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": 0.001 * u["push"] - 0.0025 * m.cos(3 * x["x"])},
        initial={"x": -0.5, "v": 0},
        final={"x": 0.5, "v": oc.Free(0.07, 0, 0.07)},
        controls={"push": oc.Free(0.0, -1, 1)},
        bounds={"x": (-1.2, 0.5), "v": (-0.07, 0.07)},
        tf=oc.Free(500.0, 0.05, 10000),
        terminal_cost=_time,
    )


@case(
    0.000911034863,
    "OptimalControlProblems.jl; IPOPT on 100 and 200 intervals, 9 digits",
    x1=0.1,
    x2=0.1,
)
def double_oscillator(oc, m):
    """A variable damper on a light mass calms a heavy one that is forced near resonance."""

    def dynamics(t, x, u, p):
        return {
            "x1": x["v1"],
            "x2": x["v2"],
            "v1": (m.sin(t) - 103 * x["x1"] + 3 * x["x2"]) / 100,
            "v2": (3 * (x["x1"] - x["x2"]) - 0.5 * (1 - u["u"]) * x["v2"]) / 2,
        }

    return oc.Problem(
        dynamics,
        initial={"x1": 0, "x2": 0, "v1": oc.Free(0.1), "v2": oc.Free(0.1)},
        controls={"u": oc.Free(0.1, -1, 1)},
        tf=2 * pi,
        running_cost=lambda t, x, u, p: (x["x1"] ** 2 + x["x2"] ** 2 + u["u"] ** 2) / 2,
    )
