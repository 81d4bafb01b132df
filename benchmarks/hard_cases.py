"""Twenty hard problems of our own, in the form of the examples.

Their statements and guesses were fixed before any solver saw them. Their numbers are plausible,
and are those of no real plant. `benchmarks.hard` compares with IPOPT, so none has a stated cost.
"""

from math import pi

from optctl.examples import Example
from optctl.examples._example import collect

CASES: dict[str, Example] = {}
case = lambda **guess: collect(CASES)(None, "our own", **guess)


def _time(t, x, p):
    return t


def _effort(t, x, u, p):
    return sum(value**2 for value in u.values())


# Fermentation and processes


@case()
def antibiotic(oc, m):
    """A fed batch whose substrate inhibits the product, from a tiny inoculum."""

    def dynamics(t, x, u, p):
        sugar, dilution = x["sugar"], u["feed"] / x["volume"]
        growth = 0.12 * sugar / (0.4 + sugar)
        making = 0.006 * sugar / (0.05 + sugar + sugar**2 / 0.8)
        return {
            "cells": (growth - dilution) * x["cells"],
            "sugar": dilution * (400 - sugar) - (growth / 0.45 + making / 1.1) * x["cells"],
            "product": making * x["cells"] - (0.008 + dilution) * x["product"],
            "volume": u["feed"],
        }

    return oc.Problem(
        dynamics,
        initial={"cells": 0.05, "sugar": 2, "product": 0, "volume": 7},
        controls={"feed": oc.Free(0.0, 0, 0.1)},
        bounds={"sugar": (0, 30), "volume": (None, 10), "cells": (0, 45)},
        tf=140,
        terminal_cost=lambda t, x, p: x["product"] * x["volume"],
        maximize=True,
    )


@case()
def brewing(oc, m):
    """Ferment quickly by the temperature, and leave little of two by-products."""

    def dynamics(t, x, u, p):
        warm = lambda energy: m.exp(energy * (1 / 285 - 1 / x["heat"]))
        eating = 0.25 * warm(9000) * x["yeast"] * x["sugar"] / (10 + x["sugar"])
        eating = eating / (1 + x["alcohol"] / 25)
        return {
            "yeast": 0.04 * eating - 0.002 * warm(15000) * x["yeast"],
            "sugar": -eating,
            "alcohol": 0.47 * eating,
            "ester": 0.002 * warm(12000) * eating,
            "butter": 0.01 * eating - 0.012 * warm(8000) * x["butter"] * x["yeast"],
            "heat": u["ramp"],
        }

    return oc.Problem(
        dynamics,
        initial={"yeast": 1, "sugar": 120, "alcohol": 0, "ester": 0, "butter": 0, "heat": 283},
        controls={"ramp": oc.Free(0.0, -0.5, 0.5)},
        bounds={"heat": (280, 293), "sugar": (0, None)},
        tf=oc.Free(100.0, 10, 600),
        terminal_cost=_time,
        constraints=[
            oc.Terminal(lambda t, x, p: x["sugar"], hi=3),
            oc.Terminal(lambda t, x, p: x["ester"], hi=0.3),
            oc.Terminal(lambda t, x, p: x["butter"], hi=0.05),
        ],
    )


@case()
def ignition(oc, m):
    """Take a cooled tank from its cold state to its unstable one, below a hot limit."""

    def dynamics(t, x, u, p):
        rate = 7.2e10 * m.exp(-8750 / x["heat"]) * x["fuel"]
        return {
            "fuel": 1 - x["fuel"] - rate,
            "heat": 350 - x["heat"] + 209 * rate + 2.09 * (u["coolant"] - x["heat"]),
        }

    return oc.Problem(
        dynamics,
        initial={"fuel": 0.877, "heat": 324.5},
        final={"fuel": 0.5, "heat": 350},
        controls={"coolant": oc.Free(300.0, 270, 330)},
        bounds={"heat": (None, 365)},
        tf=oc.Free(5.0, 0.1, 20),
        running_cost=lambda t, x, u, p: 1 + 1e-4 * (u["coolant"] - 300) ** 2,
    )


@case()
def crystals(oc, m):
    """Cool a seeded batch so that the seeds grow, and few new crystals form."""

    def dynamics(t, x, u, p):
        excess = x["solute"] / (0.06 + 0.0025 * x["heat"]) - 1
        growth, birth = 40 * excess, 3e4 * excess**2 * (x["m3"] + 70 * x["size"] ** 3) * 1e-8
        return {
            "size": growth,
            "m0": birth,
            "m1": growth * x["m0"],
            "m2": 2 * growth * x["m1"],
            "m3": 3 * growth * x["m2"],
            "solute": -1.2e-11 * growth * (x["m2"] + 70 * x["size"] ** 2),
            "heat": -u["cooling"],
        }

    return oc.Problem(
        dynamics,
        initial={"size": 250, "solute": 0.186, "heat": 50} | {f"m{k}": 0 for k in range(4)},
        controls={"cooling": oc.Free(0.0, 0, 2)},
        bounds={"heat": (30, 50)},
        tf=30,
        terminal_cost=lambda t, x, p: x["m3"],
        constraints=[oc.Terminal(lambda t, x, p: x["size"], 400)],
    )


@case()
def outbreak(oc, m):
    """Keep an epidemic within the hospitals' room for two years, from ten cases in a million."""

    def dynamics(t, x, u, p):
        new = 0.35 * (1 - u["distance"]) * x["open"] * x["ill"]
        return {
            "open": -new,
            "exposed": new - x["exposed"] / 4,
            "ill": x["exposed"] / 4 - x["ill"] / 8,
            "ward": 0.02 * x["ill"] / 8 - x["ward"] / 12,
        }

    return oc.Problem(
        dynamics,
        initial={"open": 1, "exposed": 1e-5, "ill": 0, "ward": 0},
        controls={"distance": oc.Free(0.0, 0, 0.8)},
        bounds={"ward": (None, 6e-4)},
        tf=730,
        running_cost=_effort,
    )


# Racing and vehicles


@case(speed=20.0)
def lap(oc, m):
    """A flying lap of a winding track within a circle of grip. "Time" is the distance."""
    bend = lambda s: 2 * pi / 1200 * (1 + 4 * m.sin(6 * pi * s / 1200) ** 3)
    pace = lambda s, x: (1 - x["side"] * bend(s)) / (x["speed"] * m.cos(x["yaw"]))
    names = "side", "yaw", "speed"

    def dynamics(t, x, u, p):
        return {
            "side": pace(t, x) * x["speed"] * m.sin(x["yaw"]),
            "yaw": pace(t, x) * u["across"] / x["speed"] - bend(t),
            "speed": pace(t, x) * (u["along"] - 1e-3 * x["speed"] ** 2),
        } | {f"first_{name}": 0 * x[name] for name in names}

    closes = lambda name: oc.Terminal(lambda t, x, p: x[name] - x[f"first_{name}"], 0, 0)
    start = {"side": 0, "yaw": 0, "speed": 30}
    return oc.Problem(
        dynamics,
        initial=start | {f"first_{name}": value for name, value in start.items()},
        controls={"along": oc.Free(0.0), "across": oc.Free(0.0)},
        bounds={"side": (-5, 5), "yaw": (-1, 1), "speed": (3, None)},
        tf=1200,
        running_cost=lambda t, x, u, p: pace(t, x),
        constraints=[
            oc.Path(_effort, hi=144),
            oc.Path(lambda t, x, u, p: u["along"] * x["speed"], hi=220),
            *map(closes, names),
        ],
    )


@case(x=(0, 60))
def swerve(oc, m):
    """A car on saturating tyres passes a steep-walled obstacle and returns to its lane."""

    def dynamics(t, x, u, p):
        grip = lambda slip: 7000 * m.sin(1.4 * m.atan(9 * slip))
        front = grip(x["steer"] - m.atan((x["slide"] + 1.2 * x["spin"]) / x["v"]))
        rear = grip(-m.atan((x["slide"] - 1.4 * x["spin"]) / x["v"]))
        return {
            "x": x["v"] * m.cos(x["yaw"]) - x["slide"] * m.sin(x["yaw"]),
            "y": x["v"] * m.sin(x["yaw"]) + x["slide"] * m.cos(x["yaw"]),
            "yaw": x["spin"],
            "v": u["pedal"] + x["slide"] * x["spin"] - front * m.sin(x["steer"]) / 1400,
            "slide": (front * m.cos(x["steer"]) + rear) / 1400 - x["v"] * x["spin"],
            "spin": (1.2 * front * m.cos(x["steer"]) - 1.4 * rear) / 2200,
            "steer": u["wheel"],
        }

    wall = lambda x: 1.25 * (m.tanh(2 * (x - 25)) - m.tanh(2 * (x - 35)))
    return oc.Problem(
        dynamics,
        initial={"x": 0, "y": 0, "yaw": 0, "v": 20, "slide": 0, "spin": 0, "steer": 0},
        final={"x": 60, "y": 0, "yaw": 0},
        controls={"pedal": oc.Free(0.0, -6, 3), "wheel": oc.Free(0.0, -0.7, 0.7)},
        bounds={"y": (None, 3.5), "v": (3, None)},
        tf=oc.Free(3.0, 1, 10),
        running_cost=lambda t, x, u, p: 1 + 0.1 * u["wheel"] ** 2,
        constraints=[oc.Path(lambda t, x, u, p: x["y"] - wall(x["x"]), -0.3)],
    )


@case()
def time_trial(oc, m):
    """A cyclist spends a finite reserve over rolling hills, from a standing start."""

    def dynamics(t, x, u, p):
        slope = 0.06 * m.sin(x["place"] / 250)
        resisting = 0.16 * x["v"] ** 2 + 80 * 9.81 * (0.004 + slope)
        return {
            "place": x["v"],
            "v": (u["force"] - resisting) / 80,
            "reserve": 280 - u["force"] * x["v"],
        }

    return oc.Problem(
        dynamics,
        initial={"place": 0, "v": 0, "reserve": 2e4},
        final={"place": 5000},
        controls={"force": oc.Free(0.0, 0, 250)},
        bounds={"reserve": (0, 2e4), "v": (0, None)},
        tf=oc.Free(400.0, 100, 2000),
        terminal_cost=_time,
        constraints=[oc.Path(lambda t, x, u, p: u["force"] * x["v"], hi=900)],
    )


@case()
def trailer(oc, m):
    """Shift a lorry and its trailer one lane sideways, from rest to rest."""

    def dynamics(t, x, u, p):
        return {
            "x": x["v"] * m.cos(x["cab"]),
            "y": x["v"] * m.sin(x["cab"]),
            "cab": x["v"] * m.tan(x["steer"]) / 4,
            "load": x["v"] * m.sin(x["cab"] - x["load"]) / 8,
            "v": u["pedal"],
            "steer": u["wheel"],
        }

    rest = dict.fromkeys(["x", "y", "cab", "load", "v", "steer"], 0)
    return oc.Problem(
        dynamics,
        initial=rest,
        final=rest | {"y": 4},
        controls={"pedal": oc.Free(0.0, -1, 1), "wheel": oc.Free(0.0, -0.4, 0.4)},
        bounds={"steer": (-0.6, 0.6), "v": (-2, 2)},
        tf=40,
        running_cost=_effort,
        constraints=[oc.Path(lambda t, x, u, p: x["cab"] - x["load"], -1, 1)],
    )


# Orbits and flight


@case(angle=(0, 50))
def many_turns(oc, m):
    """Raise a circular orbit with least energy, over some eight revolutions."""

    def dynamics(t, x, u, p):
        return {
            "r": x["up"],
            "angle": x["round"] / x["r"],
            "up": x["round"] ** 2 / x["r"] - 1 / x["r"] ** 2 + u["radial"],
            "round": u["along"] - x["up"] * x["round"] / x["r"],
        }

    return oc.Problem(
        dynamics,
        initial={"r": 1, "angle": 0, "up": 0, "round": 1},
        final={"r": 2.25, "up": 0, "round": 2 / 3},
        controls={"radial": oc.Free(0.0), "along": oc.Free(0.0)},
        tf=90,
        running_cost=_effort,
    )


@case()
def over_the_moon(oc, m):
    """From one side of the Moon to the other in the rotating frame. The guess goes through it."""

    def dynamics(t, x, u, p):
        earth, moon = x["x"] + 0.01215, x["x"] - 0.98785
        pulls = 0.98785 / (earth**2 + x["y"] ** 2) ** 1.5, 0.01215 / (moon**2 + x["y"] ** 2) ** 1.5
        return {
            "x": x["vx"],
            "y": x["vy"],
            "vx": x["x"] + 2 * x["vy"] - pulls[0] * earth - pulls[1] * moon + u["ax"],
            "vy": x["y"] * (1 - pulls[0] - pulls[1]) - 2 * x["vx"] + u["ay"],
        }

    return oc.Problem(
        dynamics,
        initial={"x": 0.8369, "y": 0, "vx": 0, "vy": 0},
        final={"x": 1.1557, "y": 0, "vx": 0, "vy": 0},
        controls={"ax": oc.Free(0.0), "ay": oc.Free(0.0)},
        tf=3,
        running_cost=_effort,
        constraints=[oc.Path(lambda t, x, u, p: (x["x"] - 0.98785) ** 2 + x["y"] ** 2, 0.03**2)],
    )


@case()
def slew(oc, m):
    """Turn a satellite by 150 degrees in least time. All four parts of the quaternion are fixed."""
    inertia = 5.6, 4.5, 2.4

    def dynamics(t, x, u, p):
        q, w = [x[f"q{i}"] for i in range(4)], [x[f"w{i}"] for i in range(3)]
        rates = {"q0": -sum(a * b for a, b in zip(q[1:], w)) / 2}
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            rates[f"q{i + 1}"] = (q[0] * w[i] + q[j + 1] * w[k] - q[k + 1] * w[j]) / 2
            rates[f"w{i}"] = (u[f"u{i}"] + (inertia[j] - inertia[k]) * w[j] * w[k]) / inertia[i]
        return rates

    rest = {f"w{i}": 0 for i in range(3)} | {"q2": 0, "q3": 0}
    return oc.Problem(
        dynamics,
        initial=rest | {"q0": 1, "q1": 0},
        final=rest | {"q0": (6**0.5 - 2**0.5) / 4, "q1": (6**0.5 + 2**0.5) / 4},
        controls={f"u{i}": oc.Free(0.0, -0.05, 0.05) for i in range(3)},
        tf=oc.Free(30.0),
        terminal_cost=_time,
    )


@case()
def docking(oc, m):
    """Least fuel to a port on the far side of a station, outside its sphere. Thrusters push."""
    rate = 1.1e-3

    def dynamics(t, x, u, p):
        return {
            "up": x["rise"],
            "ahead": x["gain"],
            "rise": 3 * rate**2 * x["up"] + 2 * rate * x["gain"] + u["out"] - u["in"],
            "gain": u["fore"] - u["aft"] - 2 * rate * x["rise"],
        }

    return oc.Problem(
        dynamics,
        initial={"up": -100, "ahead": -2000, "rise": 0, "gain": 0},
        final={"up": 0, "ahead": 250, "rise": 0, "gain": 0},
        controls=dict.fromkeys(["out", "in", "fore", "aft"], oc.Free(0.0, 0, 2e-3)),
        tf=7000,
        running_cost=lambda t, x, u, p: sum(u.values()),
        constraints=[oc.Path(lambda t, x, u, p: x["up"] ** 2 + x["ahead"] ** 2, 200**2)],
    )


@case()
def skip(oc, m):
    """Lose speed in one pass through an atmosphere, with the least heat, and leave it again."""

    def pressure(x):
        return 1.225 * m.exp(-x["h"] / 7200) * x["v"] ** 2 / 2

    def dynamics(t, x, u, p):
        r = 6.371e6 + x["h"]
        gravity, force = 3.986e14 / r**2, pressure(x) / 400
        return {
            "h": x["v"] * m.sin(x["climb"]),
            "v": -force * (0.1 + 1.1 * u["lift"] ** 2) - gravity * m.sin(x["climb"]),
            "climb": (force * u["lift"] + (x["v"] ** 2 / r - gravity) * m.cos(x["climb"])) / x["v"],
        }

    return oc.Problem(
        dynamics,
        initial={"h": 1.2e5, "v": 10300, "climb": -0.09},
        final={"h": 1.2e5, "v": 7900, "climb": oc.Free(0.01, 0.005, 0.05)},
        controls={"lift": oc.Free(0.0, -0.9, 0.9)},
        bounds={"h": (3e4, 1.2e5)},
        tf=oc.Free(500.0, 50, 3000),
        running_cost=lambda t, x, u, p: 1e-9 * m.exp(-x["h"] / 14400) * x["v"] ** 3,
        constraints=[oc.Path(lambda t, x, u, p: pressure(x), hi=2e4)],
    )


@case()
def flip(oc, m):
    """A planar quadrotor turns a somersault under a low ceiling, in least time."""

    def dynamics(t, x, u, p):
        lift = u["left"] + u["right"]
        return {
            "x": x["vx"],
            "z": x["vz"],
            "roll": x["spin"],
            "vx": -lift * m.sin(x["roll"]),
            "vz": lift * m.cos(x["roll"]) - 9.81,
            "spin": 12 * (u["right"] - u["left"]),
        }

    rest = dict.fromkeys(["x", "z", "roll", "vx", "vz", "spin"], 0)
    return oc.Problem(
        dynamics,
        initial=rest,
        final=rest | {"roll": 2 * pi},
        controls=dict.fromkeys(["left", "right"], oc.Free(4.9, 0.5, 10)),
        bounds={"z": (-0.1, 1.2), "spin": (-15, 15)},
        tf=oc.Free(2.0, 0.2, 10),
        running_cost=lambda t, x, u, p: 1 + 1e-3 * _effort(t, x, u, p),
    )


# Walking and machines


@case()
def stride(oc, m):
    """One step of a compass walker with a motor at its hip and one at its ankle."""

    def dynamics(t, x, u, p):
        s, c = m.sin(x["stand"] - x["swing"]), m.cos(x["stand"] - x["swing"])
        first = u["ankle"] - u["hip"] + 2.5 * s * x["w2"] ** 2 + 17.5 * 9.81 * m.sin(x["stand"])
        second = u["hip"] - 2.5 * s * x["w1"] ** 2 - 2.5 * 9.81 * m.sin(x["swing"])
        determinant = 16.25 * 1.25 - (2.5 * c) ** 2
        return {
            "stand": x["w1"],
            "swing": x["w2"],
            "w1": (1.25 * first + 2.5 * c * second) / determinant,
            "w2": (16.25 * second + 2.5 * c * first) / determinant,
        }

    return oc.Problem(
        dynamics,
        initial={"stand": -0.3, "swing": 0.3, "w1": 0, "w2": 0},
        final={"stand": 0.3, "swing": -0.3, "w1": 0, "w2": 0},
        controls={"hip": oc.Free(0.0, -40, 40), "ankle": oc.Free(0.0, -70, 70)},
        tf=oc.Free(1.0, 0.2, 4),
        running_cost=lambda t, x, u, p: 500 + _effort(t, x, u, p),
    )


@case()
def hopper(oc, m):
    """Pump a springy leg from rest to a high hop. The ground is a steep, smooth spring."""

    def dynamics(t, x, u, p):
        squeeze = x["leg"] - x["z"]
        ground = 200 * (squeeze + m.sqrt(squeeze**2 + 1e-4))
        return {"z": x["v"], "v": ground - 9.81 - 0.05 * x["v"], "leg": u["pump"]}

    return oc.Problem(
        dynamics,
        initial={"z": 0.4765, "v": 0, "leg": 0.5},
        final={"z": 1.1, "v": 0},
        controls={"pump": oc.Free(0.0, -0.8, 0.8)},
        bounds={"leg": (0.42, 0.58)},
        tf=2.5,
        running_cost=_effort,
    )


@case()
def swing(oc, m):
    """Raise a pendulum with a tenth of the torque that would lift it, over many swings."""
    return oc.Problem(
        lambda t, x, u, p: {"q": x["w"], "w": u["torque"] - m.sin(x["q"]) - 0.01 * x["w"]},
        initial={"q": 0, "w": 0},
        final={"q": pi, "w": 0},
        controls={"torque": oc.Free(0.0, -0.1, 0.1)},
        tf=45,
        running_cost=_effort,
    )


@case()
def levitation(oc, m):
    """Lift a ball with a magnet whose current starts at zero, and whose pull is its square."""

    def dynamics(t, x, u, p):
        return {
            "gap": x["v"],
            "v": 9.81 - 1.3e-3 * (x["current"] / x["gap"]) ** 2,
            "current": (u["volts"] - 11 * x["current"]) / 0.05,
        }

    return oc.Problem(
        dynamics,
        initial={"gap": 0.014, "v": 0, "current": 0},
        final={"gap": 0.005, "v": 0, "current": 0.005 * (9.81 / 1.3e-3) ** 0.5},
        controls={"volts": oc.Free(0.0, -24, 24)},
        bounds={"gap": (0.002, 0.02)},
        tf=0.2,
        running_cost=lambda t, x, u, p: 11 * x["current"] ** 2 + 1e-3 * u["volts"] ** 2,
    )


@case()
def qubit(oc, m):
    """Flip a system of three levels, and leave its third empty. Its state keeps its length."""

    def dynamics(t, x, u, p):
        a, b = ([x[f"{part}{i}"] for i in range(3)] for part in "ab")
        drive = u["field"] * m.cos(6 * t)
        energy = lambda v: [
            drive * v[1],
            6 * v[1] + drive * (v[0] + 2**0.5 * v[2]),
            11.5 * v[2] + 2**0.5 * drive * v[1],
        ]
        return {f"a{i}": value for i, value in enumerate(energy(b))} | {
            f"b{i}": -value for i, value in enumerate(energy(a))
        }

    return oc.Problem(
        dynamics,
        initial={f"{part}{i}": 0 for part in "ab" for i in range(3)} | {"a0": 1},
        final={"a0": 0, "b0": 0, "a2": 0, "b2": 0},
        controls={"field": oc.Free(0.1, -1, 1)},
        tf=14,
        running_cost=_effort,
    )
