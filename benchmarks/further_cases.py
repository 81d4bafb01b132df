"""Further problems restated from other benchmark suites, in the form of the examples.

A guess is the suite's own or a plainer one. Each source names the suite, and then how the cost was
found and to how many digits two meshes agreed. A problem from predictive control is the first
horizon of its loop, with each input as a state whose rate has a price.
"""

from functools import partial
from math import cos, pi, radians, sin

import jax.numpy as jnp
import numpy as np

from optctl.examples import Example
from optctl.examples._example import collect

CASES: dict[str, Example] = {}
case = collect(CASES)


def _through(times, **rows):
    return {k: partial(jnp.interp, xp=np.array(times), fp=np.array(v)) for k, v in rows.items()}


# Guesses that are functions of time, to be laid over a case's own.
CURVED = {
    "acrobot": _through([0, 0.5, 1.5, 2], q1=[0, -pi / 2, pi / 2, pi], q2=[0, 0, pi, pi]),
    "kerb_parking": _through(
        [0, 20 / 3, 40 / 3, 20],
        x=[-5.14, 5.657, 0.657, 1.573],
        y=[1.41, 1.41, -1, -1],
        heading=[0.1047, 0.1047, 0.1047, 0],
        a=[0.75, -0.75, 0.75, 0],
    ),
}


def _time(t, x, p):
    return t


def _moves(period, **weights):
    """A price on each change of a sampled input, as a running cost on the input's rate."""
    return lambda u: period * sum(weight * u[name] ** 2 for name, weight in weights.items())


@case(103.5782, "do-mpc; IPOPT on 200 and 300 intervals, 7 digits")
def double_cart_pole(oc, m):
    """A cart swings two rods up beside a round obstacle. The accelerations are algebraic.

    There are several local optima, and this cost is the best known. Another is 105.5576.
    """
    period, g = 0.04, 9.80665
    first, second, both = 0.0625 + 0.0125 / 3, 0.0125 + 0.0125 / 3, 0.025  # kg m^2

    def dynamics(t, x, u, p):
        q1, q2, w1, w2, a, a1, a2 = (x[k] for k in ("q1", "q2", "w1", "w2", "a", "a1", "a2"))
        s, c = m.sin(q1 - q2), m.cos(q1 - q2)
        rods = 0.15 * (a1 * m.cos(q1) - w1**2 * m.sin(q1))
        rods += 0.05 * (a2 * m.cos(q2) - w2**2 * m.sin(q2))
        return {
            "x": x["v"],
            "q1": w1,
            "q2": w2,
            "v": a,
            "w1": a1,
            "w2": a2,
            "force": u["rate"],
            "a": a + rods - x["force"],
            "a1": 0.15 * (a * m.cos(q1) - g * m.sin(q1)) + first * a1 + both * (c * a2 + s * w2**2),
            "a2": 0.05 * (a * m.cos(q2) - g * m.sin(q2))
            + second * a2
            + both * (c * a1 - s * w1**2),
        }

    def potential(x):
        return g * (0.15 * m.cos(x["q1"]) + 0.05 * m.cos(x["q2"]))

    def kinetic(x):
        v, w1, w2 = x["v"], x["w1"], x["w2"]
        mixed = v * (0.15 * w1 * m.cos(x["q1"]) + 0.05 * w2 * m.cos(x["q2"]))
        mixed += both * w1 * w2 * m.cos(x["q1"] - x["q2"])
        return (v**2 + first * w1**2 + second * w2**2) / 2 + mixed

    def clear(*angles):
        def distance(t, x, u, p):
            across = x["x"] + sum(m.sin(x[q]) for q in angles) / 2
            return m.sqrt(across**2 + (sum(m.cos(x[q]) for q in angles) / 2 - 0.6) ** 2)

        return oc.Path(distance, 0.315)

    def cost(t, x, u, p):
        return (10 * (x["x"] + 0.8) ** 2 - potential(x)) / period + _moves(period, rate=0.1)(u)

    hanging = {"x": 0, "q1": 0.9 * pi, "q2": 0.9 * pi, "v": 0, "w1": 0, "w2": 0}
    return oc.Problem(
        dynamics,
        initial=hanging | {"force": oc.Free(0.0, -4, 4)},
        controls={"rate": oc.Free(0.0)},
        algebraic=dict.fromkeys(["a", "a1", "a2"], oc.Free(0.0)),
        bounds={"force": (-4, 4)},
        tf=4,
        running_cost=cost,
        terminal_cost=lambda t, x, p: kinetic(x) - potential(x),
        constraints=[clear("q1"), clear("q1", "q2")],
    )


@case(
    24.56,
    "ICLOCS; IPOPT on 100 and 200 intervals, 3 digits",
    rtol=1e-3,
    x=(-5.14, 1.573),
    y=(1.41, -1),
    heading=(radians(6), 0),
)
def kerb_parking(oc, m):
    """Park a car 4.08 m long in a gap of 5 m, in least time. Only its corners clear the kerb.

    The cost is a local optimum, reached from the guess in `CURVED`, which drives past the gap
    and backs in.
    """
    base, lock = 2.588, radians(33)
    corners = [(ahead, aside) for ahead in (base + 0.839, -0.657) for aside in (0.8855, -0.8855)]

    def dynamics(t, x, u, p):
        return {
            "x": x["v"] * m.cos(x["heading"]),
            "y": x["v"] * m.sin(x["heading"]),
            "v": x["a"],
            "a": u["jerk"],
            "heading": x["v"] * m.tan(x["steer"]) / base,
            "steer": u["wheel"],
        }

    def limits(ahead, aside):
        def across(x):
            return x["y"] + ahead * m.sin(x["heading"]) + aside * m.cos(x["heading"])

        def clearance(t, x, u, p):
            along = x["x"] + ahead * m.cos(x["heading"]) - aside * m.sin(x["heading"])
            return across(x) + m.tanh(50 * (along - 0.1)) - m.tanh(50 * (along - 4.9))

        return [
            oc.Path(clearance, 0),
            oc.Path(lambda t, x, u, p: across(x), hi=3.5),
            oc.Terminal(lambda t, x, p: across(x), hi=0),
        ]

    fastest = 0.6 * base * cos(lock) ** 2
    return oc.Problem(
        dynamics,
        initial={"x": -5.14, "y": 1.41, "v": 0, "heading": radians(6), "steer": 0}
        | {"a": oc.Free(0.0, -0.75, 0.75)},
        final={
            "x": oc.Free(1.573, 0.657, 5),
            "v": 0,
            "heading": oc.Free(radians(6), radians(1), radians(11)),
            "steer": oc.Free(0.0, -radians(1), radians(1)),
        },
        controls={"jerk": oc.Free(0.0, -0.5, 0.5), "wheel": oc.Free(0.0, -fastest, fastest)},
        bounds={"x": (-10, 5), "y": (-2, 3.5), "v": (-2, 2), "a": (-0.75, 0.75)}
        | {"steer": (-lock, lock)},
        tf=oc.Free(20.0, 10, 70),
        terminal_cost=_time,
        constraints=[limit for corner in corners for limit in limits(*corner)],
    )


@case(34.91879, "OptimTraj; IPOPT on 100 and 200 intervals, 6 digits")
def acrobot(oc, m):
    """A double pendulum with a motor at its elbow swings up in two seconds with least effort.

    This cost is the best known, reached from the guess in `CURVED`, which swings back first.
    Straight lines lead to local optima of 77.8514 and 211.221.
    """

    def dynamics(t, x, u, p):
        s, c = m.sin(x["q1"] - x["q2"]), m.cos(x["q1"] - x["q2"])
        upper = -4 * u["torque"] - s * x["w2"] ** 2 - 4 * 9.81 * m.sin(x["q1"])
        lower = 4 * u["torque"] + s * x["w1"] ** 2 - 2 * 9.81 * m.sin(x["q2"])
        return {
            "q1": x["w1"],
            "q2": x["w2"],
            "w1": (upper - c * lower) / (2 - c**2),
            "w2": (2 * lower - c * upper) / (2 - c**2),
        }

    return oc.Problem(
        dynamics,
        initial={"q1": 0, "q2": 0, "w1": 0, "w2": 0},
        final={"q1": pi, "q2": pi, "w1": 0, "w2": 0},
        controls={"torque": oc.Free(0.0, -20, 20)},
        bounds=dict.fromkeys(["q1", "q2"], (-2 * pi, 2 * pi)),
        tf=2,
        running_cost=lambda t, x, u, p: u["torque"] ** 2,
    )


@case(-18463.46, "do-mpc; IPOPT on 50 and 200 intervals, 6 digits")
def polymer(oc, m):
    """The most polymer early in a batch, within 2 K of 90 C and safe if the cooling fails.

    Time is in hours, mass in kg and heat in kJ. The outer cooling loop is stiff.
    """
    period, enthalpy, exchanger = 50 / 3600, 950, 3.6e6

    def total(x):
        return x["water"] + x["monomer"] + x["polymer"]

    def dynamics(t, x, u, p):
        mass, done = total(x), x["polymer"] / (x["monomer"] + x["polymer"])
        pace = 7 * (4 + 28 * done) * x["monomer"]
        inside = pace * m.exp(-8500 / 8.314 / x["reactor"]) * (1 - 200 / mass)
        outside = pace * m.exp(-8500 / 8.314 / x["loop"]) * 200 / mass
        wall = 65 * (17280 * x["water"] + 3600 * x["monomer"] + 360 * x["polymer"]) / mass
        to_steel, to_jacket = wall * (x["reactor"] - x["steel"]), wall * (x["steel"] - x["jacket"])
        to_loop, to_cooler = 1e5 * (x["reactor"] - x["loop"]), exchanger * (x["loop"] - x["cooler"])
        chill = 3 * x["feed"] * (x["reactor"] - 298.15)
        return {
            "water": 0.333 * x["feed"],
            "monomer": 0.667 * x["feed"] - inside - outside,
            "polymer": inside + outside,
            "reactor": (enthalpy * inside - chill - to_steel - to_loop) / (5 * mass),
            "steel": (to_steel - to_jacket) / (0.47 * 39000),
            "jacket": 60 * (x["jacket_in"] - x["jacket"]) + to_jacket / 21000,
            "loop": (to_loop - to_cooler + enthalpy * outside) / 1000,
            "cooler": 100 * (x["cooler_in"] - x["cooler"]) + to_cooler / 4200,
            "fed": x["feed"],
        } | {name: u[f"{name}_rate"] for name in inputs}

    def runaway(t, x, u, p):
        return x["reactor"] + enthalpy * x["monomer"] / (5 * total(x))

    inputs = {"feed": (0, 3e4), "jacket_in": (333.15, 373.15), "cooler_in": (333.15, 373.15)}
    moves = _moves(period, feed_rate=0.002 / 100**2, jacket_in_rate=0.004, cooler_in_rate=0.002)
    return oc.Problem(
        dynamics,
        initial={"water": 1e4, "monomer": 853, "polymer": 26.5, "fed": 300}
        | dict.fromkeys(["reactor", "steel", "jacket"], 363.15)
        | dict.fromkeys(["loop", "cooler"], 308.15)
        | {name: oc.Free(float(lo), lo, hi) for name, (lo, hi) in inputs.items()},
        controls={f"{name}_rate": oc.Free(0.0) for name in inputs},
        bounds={"water": (0, None), "monomer": (0, None), "polymer": (26, None), "fed": (0, 3e4)}
        | {"reactor": (361.15, 365.15), "steel": (298, 400), "jacket": (298, 400)}
        | {"loop": (288, 400), "cooler": (288, 400)}
        | inputs,
        tf=20 * period,
        running_cost=lambda t, x, u, p: moves(u) - x["polymer"] / period,
        terminal_cost=lambda t, x, p: -x["polymer"],
        constraints=[oc.Path(runaway, hi=382.15)],
    )


POSE = (-0.3, 0.7, 0.0, -0.5, -0.6)  # from the standing shin, over the trunk, to the swinging shin


@case(
    469.6501,
    "OptimTraj; IPOPT on 50 and 100 intervals, 7 digits",
    **{f"q{i}": (POSE[i], POSE[4 - i]) for i in range(5)},
)
def biped(oc, m):
    """One periodic step of a five-link walker with least torque. The heel strikes plastically."""
    links = range(5)
    mass, inertia = np.array([3.2, 6.8, 20, 6.8, 3.2]), [0.93, 1.08, 2.22, 1.08, 0.93]
    foot = [0.4, 0.4, 0, -0.4, -0.4]
    arms = np.array(  # each centre of mass, as a sum of the links' directions
        [
            [0.272, 0, 0, 0, 0],
            [0.4, 0.237, 0, 0, 0],
            [0.4, 0.4, 0.425, 0, 0],
            [0.4, 0.4, 0, -0.163, 0],
            [0.4, 0.4, 0, -0.4, -0.128],
        ]
    )
    own, swapped = ((arms.T * mass @ other).tolist() for other in (arms, arms[::-1]))
    weight = (9.81 * mass @ arms).tolist()

    def split(x):
        return [x[f"q{i}"] for i in links], [x[f"w{i}"] for i in links]

    def masses(q):
        return [
            [own[j][k] * m.cos(q[j] - q[k]) if j != k else own[j][j] + inertia[j] for k in links]
            for j in links
        ]

    def dynamics(t, x, u, p):
        (q, w), torque = split(x), [0, *(u[f"u{i}"] for i in range(1, 5)), 0]
        rows = masses(q)
        for j, row in enumerate(rows):
            swing = sum(own[j][k] * m.sin(q[j] - q[k]) * w[k] ** 2 for k in links if k != j)
            row.append(torque[j] - torque[j + 1] + weight[j] * m.sin(q[j]) - swing)
        for j in links:  # Gauss-Jordan elimination
            pivot = [entry / rows[j][j] for entry in rows[j]]
            rows = [[a - row[j] * b for a, b in zip(row, pivot)] for row in rows]
            rows[j] = pivot
        return {f"q{i}": w[i] for i in links} | {f"w{i}": rows[i][5] for i in links}

    def strike(j):
        def momentum_lost(t0, x0, tf, xf, p):
            (q, w), (old_q, old_w) = split(x0), split(xf)
            before = sum(swapped[j][k] * m.cos(q[j] - old_q[k]) * old_w[k] for k in links)
            return before + inertia[j] * old_w[4 - j] - sum(a * b for a, b in zip(masses(q)[j], w))

        return oc.Ends(momentum_lost, 0, 0)

    def swap(j):
        return oc.Ends(lambda t0, x0, tf, xf, p: x0[f"q{j}"] - xf[f"q{4 - j}"], 0, 0)

    def reach(x, part):
        return sum(length * part(q) for length, q in zip(foot, split(x)[0]))

    def rise(x):
        return -sum(length * m.sin(q) * w for length, q, w in zip(foot, *split(x)))

    start = {f"q{i}": oc.Free(POSE[i], -pi / 2, pi / 2) for i in links}
    start |= {f"w{i}": oc.Free((POSE[4 - i] - POSE[i]) / 0.7, -10, 10) for i in links}
    return oc.Problem(
        dynamics,
        initial=start,
        controls={f"u{i}": oc.Free(0.0, -100, 100) for i in range(1, 5)},
        bounds={name: (-pi / 2, pi / 2) if name[0] == "q" else (-10, 10) for name in start},
        tf=0.7,
        running_cost=lambda t, x, u, p: sum(torque**2 for torque in u.values()),
        constraints=[
            *map(strike, links),
            *map(swap, links),
            oc.Terminal(lambda t, x, p: -reach(x, m.sin), 0.5, 0.5),
            oc.Terminal(lambda t, x, p: reach(x, m.cos), 0, 0),
            oc.Ends(lambda t0, x0, tf, xf, p: rise(x0), 0),
            oc.Terminal(lambda t, x, p: rise(x), hi=0),
            oc.Path(lambda t, x, u, p: x["q1"] - x["q0"], 0),
            oc.Path(lambda t, x, u, p: x["q3"] - x["q4"], 0),
        ],
    )


@case(5549.68185, "PSOPT, which reports 5549.682; IPOPT on 100 and 200 intervals, 9 digits")
def geodesic(oc, m):
    """The shortest flight from New York to London over an ellipsoid, in km.

    The surface is an equality on the states alone, which both fixed ends already meet. The guess
    is the chord.
    """
    axes = {"x": 6384, "y": 6384, "z": 6353}

    def place(north, west):
        north, west = radians(north), radians(west)
        unit = cos(north) * cos(west), -cos(north) * sin(west), sin(north)
        return {name: size * part for (name, size), part in zip(axes.items(), unit)}

    def dynamics(t, x, u, p):
        level = 900 * m.sin(u["polar"])
        return {
            "x": level * m.cos(u["azimuth"]),
            "y": level * m.sin(u["azimuth"]),
            "z": 900 * m.cos(u["polar"]),
        }

    return oc.Problem(
        dynamics,
        initial=place(40.6413, 73.7781),
        final=place(51.47, 0.4543),
        controls={"polar": oc.Free(1.4, 0, pi), "azimuth": oc.Free(1.05, 0, 2 * pi)},
        bounds={name: (-size, size) for name, size in axes.items()},
        tf=oc.Free(7.0, 3, 10),
        terminal_cost=lambda t, x, p: 900 * t,
        constraints=[oc.Path(lambda t, x, u, p: sum((x[k] / axes[k]) ** 2 for k in axes), 1, 1)],
    )


COUNTS = np.array(  # eight stages of growth, counted every half unit of time
    [
        [20000, 17000, 10000, 15000, 12000, 9000, 7000, 3000],
        [12445, 15411, 13040, 13338, 13484, 8426, 6615, 4022],
        [7705, 13074, 14623, 11976, 12453, 9272, 6891, 5020],
        [4664, 8579, 12434, 12603, 11738, 9710, 6821, 5722],
        [2977, 7053, 11219, 11340, 13665, 8534, 6242, 5695],
        [1769, 5054, 10065, 11232, 12112, 9600, 6647, 7034],
        [943, 3907, 9473, 10334, 11115, 8826, 6842, 7348],
        [581, 2624, 7421, 10297, 12427, 8747, 7199, 7684],
        [355, 1744, 5369, 7748, 10057, 8698, 6542, 7410],
        [223, 1272, 4713, 6869, 9564, 8766, 6810, 6961],
        [137, 821, 3451, 6050, 8671, 8291, 6827, 7525],
        [87, 577, 2649, 5454, 8430, 7411, 6423, 8388],
        [49, 337, 2058, 4115, 7435, 7627, 6268, 7189],
        [32, 228, 1440, 3790, 6474, 6658, 5859, 7467],
        [17, 168, 1178, 3087, 6524, 5880, 5562, 7144],
        [11, 99, 919, 2596, 5360, 5762, 4480, 7256],
        [7, 65, 647, 1873, 4556, 5058, 4944, 7538],
        [4, 44, 509, 1571, 4009, 4527, 4233, 6649],
        [2, 27, 345, 1227, 3677, 4229, 3805, 6378],
        [1, 20, 231, 934, 3197, 3695, 3159, 6454],
        [1, 12, 198, 707, 2562, 3163, 3232, 5566],
    ],
    float,
).T.tolist()


@case(
    1.97462e7,
    "COPS; the value listed by COPSBenchmark.jl",
    rtol=1e-4,
    **{f"n{i}": (counts[0], counts[-1]) for i, counts in enumerate(COUNTS)},
)
def marine(oc, m):
    """The rates of growth and death of a marine species, and its first numbers, from counts."""

    def dynamics(t, x, u, p):
        grown = [0, *(p[f"growth{i}"] * x[f"n{i}"] for i in range(7)), 0]
        return {f"n{i}": grown[i] - grown[i + 1] - p[f"death{i}"] * x[f"n{i}"] for i in range(8)}

    rates = [f"growth{i}" for i in range(7)] + [f"death{i}" for i in range(8)]
    return oc.Problem(
        dynamics,
        initial={f"n{i}": oc.Free(counts[0]) for i, counts in enumerate(COUNTS)},
        tf=10,
        params=dict.fromkeys(rates, oc.Free(0.0, 0)),
        samples=oc.Samples(
            [i / 2 for i in range(21)], {f"n{i}": counts for i, counts in enumerate(COUNTS)}
        ),
    )


@case(1.75037, "PSOPT; IPOPT on 400 and 800 intervals, 4 digits", rtol=1e-4)
def wheat(oc, m):
    """Trade wheat over two cycles of its price, with fees, storage and spoilage, and no debt."""

    def price(t):
        return 1 - m.cos(pi * t / 3) / 2

    def dynamics(t, x, u, p):
        trade = (price(t) - 0.05) * u["sell"] - (price(t) + 0.01) * u["buy"]
        return {
            "cash": 0.01 * x["cash"] - 0.2 * x["wheat"] + trade,
            "wheat": u["buy"] - u["sell"] - 0.05 * x["wheat"],
        }

    return oc.Problem(
        dynamics,
        initial={"cash": 1, "wheat": 0},
        controls=dict.fromkeys(["buy", "sell"], oc.Free(0.0, 0, 1)),
        bounds=dict.fromkeys(["cash", "wheat"], (0, None)),
        tf=12,
        terminal_cost=lambda t, x, p: x["cash"] + price(t) * x["wheat"],
        maximize=True,
    )
