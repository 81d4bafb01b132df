"""Problems with phases, linked ends, algebraic variables and data to fit, as examples.

A guess under a phase's name is for that phase alone; any other applies to each phase in turn.
"""

from math import cos, log, pi, radians, sin, sqrt

from optctl.examples import Example
from optctl.examples._example import collect

CASES: dict[str, Example] = {}
case = collect(CASES)


def _dot(a, b):
    return sum(i * j for i, j in zip(a, b))


def _cross(a, b):
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


MU, EARTH, SPIN = 3.986012e14, 6378145.0, 7.29211585e-5
AXIS, ECCENTRICITY = 24361140.0, 0.7308
POSITION, VELOCITY = ("x", "y", "z"), ("vx", "vy", "vz")


def _orbit_frame(inclination, node, argument):
    """Unit vectors towards the perigee, along the motion there, and normal to the orbit."""
    normal = [sin(inclination) * sin(node), -sin(inclination) * cos(node), cos(inclination)]
    line = [cos(node), sin(node), 0]
    perigee = [cos(argument) * a + sin(argument) * b for a, b in zip(line, _cross(normal, line))]
    return perigee, _cross(normal, perigee), normal


TOWARDS, ALONG, NORMAL = _orbit_frame(radians(28.5), radians(269.8), radians(130.5))
MOMENTUM, LOWEST = sqrt(MU * AXIS * (1 - ECCENTRICITY**2)), AXIS * (1 - ECCENTRICITY)
PAD = {"x": EARTH * cos(radians(28.5)), "y": 0, "z": EARTH * sin(radians(28.5))}
PAD |= {"vx": 0, "vy": SPIN * PAD["x"], "vz": 0}
PERIGEE = {k: LOWEST * c for k, c in zip(POSITION, TOWARDS)}
PERIGEE |= {k: MOMENTUM / LOWEST * c for k, c in zip(VELOCITY, ALONG)}


@case(
    7529.712287,
    "Delta III ascent; data, guess and optimum as in the examples and tests of YAPSS",
    six_boosters=PAD | {"mass": (301454, 171864)},
    three_boosters=PAD | {"mass": (158184, 79624)},
    core=PERIGEE | {"mass": (72784, 32294)},
    upper=PERIGEE | {"mass": (23464, 4164)},
)
def delta_iii(oc, m):
    """Most mass into a transfer orbit. Spent casings leave by `jump`.

    The source also bounds each part of the unit thrust vector by 1.1, which slows IPOPT fourfold.
    """

    def vectors(x):
        return [x[k] for k in POSITION], [x[k] for k in VELOCITY]

    def dynamics(t, x, u, p):
        r, v = vectors(x)
        radius = m.sqrt(_dot(r, r))
        air = [a - b for a, b in zip(v, _cross([0, 0, SPIN], r))]
        speed = m.sqrt(_dot(air, air) + 1e-6)  # smooth on the pad, where the air is at rest
        drag = 1.225 * m.exp((EARTH - radius) / 7200) * speed / 2 * 0.5 * 4 * pi
        rates = dict(zip(POSITION, v)) | {"mass": -p["flow"]}
        for i, k in enumerate(POSITION):
            force = p["thrust"] * u["u" + k] - drag * air[i]
            rates["v" + k] = force / x["mass"] - MU * r[i] / radius**3
        return rates

    def momentum(direction):
        return lambda t, x, p: _dot(_cross(*vectors(x)), direction) / MOMENTUM

    def eccentricity(direction):
        def component(t, x, p):
            r, v = vectors(x)
            swept = _dot(_cross(v, _cross(r, v)), direction) / MU
            return swept - _dot(r, direction) / m.sqrt(_dot(r, r))

        return component

    def stage(thrust, flow, dropped=0, ends=(), **rest):
        return oc.Phase(
            dynamics,
            jump=(lambda t, x, p: {"mass": x["mass"] - dropped}) if dropped else None,
            controls={k: oc.Free(float(k == "uy")) for k in ("ux", "uy", "uz")},
            params={"thrust": thrust, "flow": flow},
            bounds={"mass": (4164, None)},
            constraints=[
                oc.Path(lambda t, x, u, p: u["ux"] ** 2 + u["uy"] ** 2 + u["uz"] ** 2, 1, 1),
                oc.Path(lambda t, x, u, p: sum((x[k] / EARTH) ** 2 for k in POSITION), 1, None),
                *ends,
            ],
            **rest,
        )

    def boosted(count, **rest):
        return stage(1083100 + count * 628500, 95550 / 261 + count * 17010 / 75.2, **rest)

    in_orbit = [  # five orbital elements, said without inverse cosines
        oc.Terminal(momentum(NORMAL), 1, 1),
        oc.Terminal(momentum(TOWARDS), 0, 0),
        oc.Terminal(momentum(ALONG), 0, 0),
        oc.Terminal(eccentricity(TOWARDS), ECCENTRICITY, ECCENTRICITY),
        oc.Terminal(eccentricity(ALONG), 0, 0),
    ]
    return oc.MultiPhase(
        {
            "six_boosters": boosted(6, tf=75.2, initial=PAD | {"mass": 301454}),
            "three_boosters": boosted(3, tf=150.4, dropped=6 * 2280),
            "core": boosted(0, tf=261, dropped=3 * 2280),
            "upper": stage(
                110094,
                16820 / 700,
                tf=oc.Free(961.0, 261, 961),
                dropped=8830,
                ends=in_orbit,
                terminal_cost=lambda t, x, p: x["mass"],
            ),
        },
        maximize=True,
    )


@case(
    18550.8718638,
    "Goddard rocket; data, guess and optimum as in the examples and tests of YAPSS",
    v=500,
    full={"h": (0, 6000), "mass": (3, 2.33)},
    singular={"h": (6000, 12000), "mass": (2.33, 1.67)},
    coast={"h": (12000, 18000), "mass": (1.67, 1)},
)
def goddard_phases(oc, m):
    """The example `goddard` with its three arcs spelt out. Only one has a control."""
    g, exhaust, most = 32.174, 1580.9425279876559, 193.044

    def drag(x):
        return 5.49153484923381e-5 * x["v"] ** 2 * m.exp(-x["h"] / 23800)

    def rates(x, thrust):
        return {"h": x["v"], "v": (thrust - drag(x)) / x["mass"] - g, "mass": -thrust / exhaust}

    def off_arc(t, x, u, p):
        return x["mass"] * g - (1 + x["v"] / exhaust) * drag(x)

    common = {"duration": oc.Free(15.0), "bounds": {"h": (0, 2e4), "mass": (0.5, None)}}
    return oc.MultiPhase(
        {
            "full": oc.Phase(
                lambda t, x, u, p: rates(x, most), initial={"h": 0, "v": 0, "mass": 3}, **common
            ),
            "singular": oc.Phase(
                lambda t, x, u, p: rates(x, u["thrust"]),
                controls={"thrust": oc.Free(most / 2, 0, most)},
                constraints=[oc.Path(off_arc, 0, 0)],
                **common,
            ),
            "coast": oc.Phase(
                lambda t, x, u, p: rates(x, 0),
                final={"mass": 1},
                terminal_cost=lambda t, x, p: x["h"],
                **common,
            ),
        },
        maximize=True,
    )


@case(
    2196.6959,
    "data as in the balanced field example of dymos, whose tests expect 2197 m within 1%",
    roll={"r": (0, 2500), "v": (0, 100)},
    reject={"r": (2500, 5000), "v": (110, 0)},
    engine_out={"r": (2500, 3000), "v": (100, 110)},
    rotate={"r": (1750, 1800), "v": (80, 85)},
    climb={"r": (1524, 1676), "v": (82, 87)},
)
def balanced_field(oc, m):
    """The shortest runway on which an airliner that loses an engine can either stop or fly on.

    Two phases follow `roll`. The nose rises at a steady free rate, and is then a free control.
    """
    mass, g, engine = 174200 * 0.45359237, 9.80665, 27000 * 4.4482216152605
    stall = sqrt(2 * mass * g / (1.225 * 124.7 * 2))

    def forces(v, h, alpha, p):
        """Thrust less drag along the path, lift, and the thrust across the path."""
        cl, qs = 0.5 + 1.5 * alpha / radians(10), 1.225 * v**2 / 2 * 124.7
        clear = 33 * ((h + 1) / (35.7 / 2)) ** 1.5
        cd = 0.03 + clear / (1 + clear) * cl**2 / (pi * 9.45 * 0.801)
        return p["thrust"] * m.cos(alpha) - qs * cd, qs * cl, p["thrust"] * m.sin(alpha)

    def on_wheels(t, x, p):
        pitch = x.get("pitch", 0.0)
        _, lift, across = forces(x["v"], 0, pitch, p)
        return 1 - (lift * m.cos(pitch) + across) / (mass * g)

    def rolling(t, x, u, p):
        along = forces(x["v"], 0, x.get("pitch", 0.0), p)[0]
        return {"r": x["v"], "v": along / mass - p["friction"] * g * on_wheels(t, x, p)}

    def flying(t, x, u, p):
        along, lift, across = forces(x["v"], x["h"], u["alpha"], p)
        return {
            "r": x["v"] * m.cos(x["gamma"]),
            "h": x["v"] * m.sin(x["gamma"]),
            "v": along / mass - g * m.sin(x["gamma"]),
            "gamma": ((lift + across) / mass - g * m.cos(x["gamma"])) / x["v"],
        }

    forward = {"r": (0, None), "v": (0, None)}
    return oc.MultiPhase(
        {
            "roll": oc.Phase(
                rolling,
                duration=oc.Free(35.0, 1, 1000),
                initial={"r": 0, "v": 0},
                params={"thrust": 2 * engine},
                bounds=forward,
            ),
            "reject": oc.Phase(
                rolling,
                duration=oc.Free(35.0, 1, 1000),
                final={"v": 0},
                params={"thrust": 0.0, "friction": 0.3},
                terminal_cost=lambda t, x, p: x["r"],
            ),
            "engine_out": oc.Phase(
                rolling,
                after="roll",
                duration=oc.Free(35.0, 1, 1000),
                bounds=forward,
                constraints=[oc.Terminal(lambda t, x, p: x["v"] / stall, 1.2, None)],
            ),
            "rotate": oc.Phase(
                lambda t, x, u, p: rolling(t, x, u, p) | {"pitch": p["pitch_rate"]},
                duration=oc.Free(5.0, 1, 5),
                initial={"pitch": 0},
                params={"pitch_rate": oc.Free(0.0)},
                bounds=forward | {"pitch": (0, radians(10))},
                constraints=[oc.Terminal(on_wheels, 0, 0)],
            ),
            "climb": oc.Phase(
                flying,
                duration=oc.Free(20.0, 1, 100),
                initial={"h": 0, "gamma": 0, "pitch": None},
                final={"h": 35 * 0.3048, "gamma": radians(5)},
                controls={"alpha": oc.Free(radians(5), radians(-10), radians(15))},
                bounds=forward | {"h": (0, None), "gamma": (0, radians(5))},
                constraints=[oc.Terminal(lambda t, x, p: x["v"] / stall, 1.25, None)],
            ),
        },
        params={"thrust": engine, "friction": 0.03},
        constraints=[oc.Ends(lambda t0, x0, tf, xf, p: xf["reject"]["r"] - xf["climb"]["r"], 0, 0)],
    )


@case(1.0, "Schwartz's two phases, as in PSOPT's examples; 1 is added to a cost that can reach 0")
def schwartz(oc, m):
    """Round an ellipse, then to the origin. Many controls share the optimum."""

    def dynamics(t, x, u, p):
        return {"x": x["v"], "v": u["u"] - 0.1 * (1 + 2 * x["x"] ** 2) * x["v"]}

    def ellipse(t, x, u, p):
        return 9 * (x["x"] - 1) ** 2 + ((x["v"] - 0.4) / 0.3) ** 2

    return oc.MultiPhase(
        {
            "avoid": oc.Phase(
                dynamics,
                tf=1,
                initial={"x": 1, "v": 1},
                controls={"u": oc.Free(0.0, -1, 1)},
                bounds={"v": (-0.8, None)},
                constraints=[oc.Path(ellipse, 1, None)],
            ),
            "home": oc.Phase(dynamics, tf=2.9, controls={"u": oc.Free(0.0, -50, 50)}),
        },
        ends_cost=lambda t0, x0, tf, xf, p: 1 + 5 * (xf["home"]["x"] ** 2 + xf["home"]["v"] ** 2),
    )


@case(12.873889, "Betts's pendulum as in the examples of opty, which quote 12.873885", y=(0, -1))
def pendulum_index_1(oc, m):
    """From level to a vertical stop with least effort. A balance of forces sets the tension.

    Without the guess for `y`, IPOPT ends on some meshes at a local minimum above 400.
    """

    def dynamics(t, x, u, p):
        return {
            "x": x["vx"],
            "y": x["vy"],
            "vx": -2 * x["tension"] * x["x"] + u["u"] * x["y"],
            "vy": -2 * x["tension"] * x["y"] - u["u"] * x["x"] - 9.81,
            "tension": x["vx"] ** 2 + x["vy"] ** 2 - 2 * x["tension"] - 9.81 * x["y"],
        }

    return oc.Problem(
        dynamics,
        initial={"x": 1, "y": 0, "vx": 0, "vy": 0},
        final={"x": 0, "vx": 0},
        controls={"u": oc.Free(0.0)},
        algebraic={"tension": oc.Free(0.0, -1, 15)},
        bounds=dict.fromkeys(("x", "y", "vx", "vy"), (-5, 5)),
        tf=3,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
    )


@case(
    19.872167,
    "COPS, alpha-pinene; data as in COPSBenchmark.jl, which lists 19.8721",
    a=(100, 4.5),
    b=(0, 63.1),
    c=(0, 3.8),
    d=(0, 2.9),
    e=(0, 25.7),
)
def pinene(oc, m):
    """Five tiny rate constants, fitted from zero. The states' guesses run to the last readings.

    With constant states for a guess, IPOPT stops on some meshes at a cost of 289.5.
    """

    def dynamics(t, x, u, p):
        exchange = p["k4"] * x["c"] - p["k5"] * x["e"]
        return {
            "a": -(p["k1"] + p["k2"]) * x["a"],
            "b": p["k1"] * x["a"],
            "c": p["k2"] * x["a"] - p["k3"] * x["c"] - exchange,
            "d": p["k3"] * x["c"],
            "e": exchange,
        }

    times = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    measured = {
        "a": [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
        "b": [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        "c": [2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
        "d": [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        "e": [1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
    }
    return oc.Problem(
        dynamics,
        initial={"a": 100, "b": 0, "c": 0, "d": 0, "e": 0},
        tf=times[-1],
        params={f"k{i}": oc.Free(0.0, 0) for i in range(1, 6)},
        samples=oc.Samples(times, measured),
    )


@case(2 * pi / 3, "closed form, pi / (1 + |G|^2) for the plant's gain G at unit frequency")
def periodic_tracking(oc, m):
    return oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["force"] - 2 * x["x"] - x["v"]},
        initial={"x": oc.Free(), "v": oc.Free()},
        periodic=["x", "v"],
        controls={"force": oc.Free()},
        tf=2 * pi,
        running_cost=lambda t, x, u, p: (x["x"] - m.cos(t)) ** 2 + u["force"] ** 2,
    )


@case(1 + log(2), "closed form: 1 / (2 - t0) + log(2 / t0) is least at t0 = 1")
def late_start(oc, m):
    return oc.Problem(
        lambda t, x, u, p: {"x": u["speed"]},
        initial={"x": 0},
        final={"x": 1},
        controls={"speed": oc.Free()},
        t0=oc.Free(0.5, 0.1, 1.9),
        tf=2,
        running_cost=lambda t, x, u, p: u["speed"] ** 2 + 1 / t,
    )


@case(21.87822178, "the range in closed form, maximised over the angle", x=(0, 10))
def bounce(oc, m):
    """Throw a ball at 10 m/s so that its second landing is furthest. There are no controls."""

    def flight(t, x, u, p):
        return {"x": x["vx"], "h": x["vh"], "vx": 0.0, "vh": -9.81}

    def speed_squared(t0, x0, tf, xf, p):
        return x0["throw"]["vx"] ** 2 + x0["throw"]["vh"] ** 2

    return oc.MultiPhase(
        {
            "throw": oc.Phase(
                flight,
                tf=oc.Until(lambda t, x, p: x["h"], 1.0),
                initial={"x": 0, "h": 2, "vx": oc.Free(5.0), "vh": oc.Free(5.0)},
            ),
            "rebound": oc.Phase(
                flight,
                duration=oc.Free(1.0),
                jump=lambda t, x, p: {"vh": -p["restitution"] * x["vh"]},
                final={"h": 0},
                terminal_cost=lambda t, x, p: x["x"],
            ),
        },
        params={"restitution": 0.7},
        maximize=True,
        constraints=[oc.Ends(speed_squared, 100, 100)],
    )


def _cart(t, x, u, p):
    return {"x": x["v"], "v": u["a"]}


def _effort(t, x, u, p):
    return u["a"] ** 2


@case(12.21794519, "the clamped cubic spline through the same points")
def waypoints(oc, m):
    return oc.Problem(
        _cart,
        initial={"x": 0, "v": 0},
        final={"x": 0, "v": 0},
        controls={"a": oc.Free()},
        tf=5,
        running_cost=_effort,
        constraints=[oc.At([0.7, 2.0, 3.9], lambda t, x, p: x["x"] - m.sin(t), 0, 0)],
    )
