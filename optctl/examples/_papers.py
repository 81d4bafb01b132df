"""The papers' worked examples that are ordinary optimal-control problems.

The papers print curves, not numbers, so each value is the converged result of CasADi with IPOPT.
`docs/examples.md` says which models stand in for data that survive only as figures.
"""

from math import pi, radians
from types import ModuleType

from optctl._engine.arrays import Array
from optctl._engine.trees import Named, Params
from optctl._problem.problem import Problem
from optctl.examples._example import Example, collect

CASES: dict[str, Example] = {}
case = collect(CASES)

DAYS = 365.25636 / (2 * pi)
MARS = 1.5237


def _sail(oc: ModuleType, m: ModuleType, final: dict) -> Problem:
    """Earth's orbital radius and speed are 1. The cost is in days."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        push = p["lightness"] * m.cos(u["angle"]) ** 2 / x["r"] ** 2
        return {
            "r": x["u"],
            "u": x["v"] ** 2 / x["r"] - 1 / x["r"] ** 2 + push * m.cos(u["angle"]),
            "v": -x["u"] * x["v"] / x["r"] - push * m.sin(u["angle"]),
        }

    return oc.Problem(
        dynamics,
        initial={"r": 1, "u": 0, "v": 1},
        final=final,
        controls={"angle": oc.Free(-0.6, -pi / 2, pi / 2)},
        tf=oc.Free(7.0) if final else oc.Until(lambda t, x, p: x["r"] - MARS, 4.0),
        params={"lightness": 0.1686},
        terminal_cost=lambda t, x, p: t * DAYS,
    )


@case(166.416, "Kelley (1960), final velocity open; the value is IPOPT's", r=(1, MARS))
def sail_flyby(oc: ModuleType, m: ModuleType) -> Problem:
    """The fewest days to the orbit of Mars, by solar sail."""
    return _sail(oc, m, {})


@case(407.746, "Kelley (1960), final velocity matched; the value is IPOPT's")
def sail_rendezvous(oc: ModuleType, m: ModuleType) -> Problem:
    """The same voyage, ending with the speed of Mars."""
    return _sail(oc, m, {"r": MARS, "u": 0, "v": MARS**-0.5})


# Thrust of the F-4 in 1000 lb: rows are powers of Mach number, columns powers of h / 10,000 ft.
THRUST = (
    (30.21, -0.668, -6.877, 1.951, -0.1512),
    (-33.80, 3.347, 18.13, -5.865, 0.4757),
    (100.80, -77.56, 5.441, 2.864, -0.3355),
    (-78.99, 101.40, -30.28, 3.236, -0.1089),
    (18.74, -31.60, 12.04, -1.785, 0.09417),
)
CEILING = 65600


def _interceptor(oc: ModuleType, m: ModuleType, final: dict) -> Problem:
    """Bryson and Denham's equations 57-61; F-4 fits; standard atmosphere; feet and slugs."""

    def excess(value: Array, width: float) -> Array:
        """The positive part, with its corner rounded."""
        return (value + m.sqrt(value**2 + width**2)) / 2

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        h, v, gamma, mass, alpha = x["h"], x["v"], x["gamma"], x["mass"], u["alpha"]
        above = excess(h - 36089, 500)
        cooling = 1 - 6.8756e-6 * (h - above)
        density = 0.0023769 * cooling**4.2559 * m.exp(-above / 20806)
        mach = v / (1116.45 * m.sqrt(cooling))
        high = excess(mach - 1.15, 0.02)
        low = mach - high
        slope = 3.44 + 1 / m.cosh((low - 1) / 0.06) ** 2 - 0.96 / 0.63 * high
        cd0 = 0.013 + 0.0144 * (1 + m.tanh((low - 0.98) / 0.06)) - 0.011 * high
        eta = 0.54 + 0.15 * (1 + m.tanh((low - 0.9) / 0.06)) + 0.14 * high
        thrust = 1000 * sum(
            c * mach**i * (h / 1e4) ** j for i, row in enumerate(THRUST) for j, c in enumerate(row)
        )
        qs = density * v**2 * 530 / 2
        lift, drag = qs * slope * alpha, qs * (cd0 + eta * slope * alpha**2)
        return {
            "h": v * m.sin(gamma),
            "v": (thrust * m.cos(alpha) - drag) / mass - 32.174 * m.sin(gamma),
            "gamma": (thrust * m.sin(alpha) + lift) / (mass * v) - 32.174 * m.cos(gamma) / v,
            "mass": -thrust / (1600 * 32.174),
        }

    return oc.Problem(
        dynamics,
        initial={"h": 0, "v": 424.26, "gamma": 0, "mass": 42000 / 32.174},
        final=final,
        controls={"alpha": oc.Free(0.1, radians(-20), radians(20))},
        bounds={"h": (0, None), "v": (10, None), "gamma": (-1.5, 1.5)},
        tf=oc.Until(lambda t, x, p: x["h"] - CEILING, 300.0),
        terminal_cost=lambda t, x, p: t,
    )


CLIMB = {"rtol": 1e-4, "h": (0, CEILING), "v": (424, 968), "gamma": 0.2}


@case(
    275.0088,
    "Bryson and Denham (1962), example 1, case 1, on the F-4; the value is IPOPT's",
    **CLIMB,
)
def climb(oc: ModuleType, m: ModuleType) -> Problem:
    """The fewest seconds for an interceptor to reach 65,600 ft."""
    return _interceptor(oc, m, {})


@case(
    318.1594,
    "Bryson and Denham (1962), example 1, case 2, on the F-4; the value is IPOPT's",
    **CLIMB,
)
def climb_to_speed(oc: ModuleType, m: ModuleType) -> Problem:
    """The same climb, ending at the speed of sound."""
    return _interceptor(oc, m, {"v": 968.148})


@case(
    323.4328,
    "Bryson and Denham (1962), example 1, case 3, on the F-4; the value is IPOPT's",
    **CLIMB,
)
def climb_to_level(oc: ModuleType, m: ModuleType) -> Problem:
    """The same climb, ending level at the speed of sound."""
    return _interceptor(oc, m, {"v": 968.148, "gamma": 0})


@case(0.497638996, "McIntyre (1968), with numbers of ours; the value is IPOPT's")
def rocket(oc: ModuleType, m: ModuleType) -> Problem:
    """The least fuel for a hop over flat ground: burn, coast and burn."""
    return oc.Problem(
        lambda t, x, u, p: {
            "x": x["vx"],
            "y": x["vy"],
            "vx": u["thrust"] * m.cos(u["angle"]) / x["mass"],
            "vy": u["thrust"] * m.sin(u["angle"]) / x["mass"] - 1,
            "mass": -u["thrust"] / 3,
        },
        initial={"x": 0, "y": 0, "vx": 0, "vy": 0, "mass": 1},
        final={"x": 1, "y": 0.2},
        controls={"thrust": oc.Free(1.2, 0, 2), "angle": oc.Free(1.5, -pi, 2 * pi)},
        bounds={"mass": (0.05, None)},
        tf=oc.Free(2.0),
        terminal_cost=lambda t, x, p: x["mass"],
        maximize=True,
        constraints=[oc.Terminal(lambda t, x, p: x["vx"] ** 2 + x["vy"] ** 2, 0.04, 0.04)],
    )


@case(85.40752, "Fitzgerald (1964), equation 6-36 with b = 0.5; the thesis has 85.4075")
def noise_valley(oc: ModuleType, m: ModuleType) -> Problem:
    """The path across a valley of noise that ends with the least lateral error."""

    def variance_rate(t: Array, x: Named, u: Named, p: Params) -> Array:
        density = 20 * (p["b"] + (1 - p["b"]) * (x["y"] / 500 - 1) ** 2)
        return density * m.sqrt(1 + u["slope"] ** 2) / 200

    return oc.Problem(
        lambda t, x, u, p: {"y": u["slope"]},
        initial={"y": 0},
        final={"y": 0},
        controls={"slope": oc.Free(0.0)},
        tf=1000,
        params={"b": 0.5},
        running_cost=variance_rate,
    )


# The next two have no outside value, and so are no part of the benchmark.
FLIGHTS: dict[str, Example] = {}
flight = collect(FLIGHTS)


@flight(None, "Bryson and Denham (1962), example 2", alpha=(-0.01, 0.15))
def zoom(oc: ModuleType, m: ModuleType) -> Problem:
    """The greatest height from fast level flight. It dives for speed, and ends at the top."""
    return _interceptor(oc, m, {}).replace(
        initial={"h": 50000, "v": 1750, "mass": 36000 / 32.174},
        tf=oc.Until(lambda t, x, p: x["gamma"], 80.0, direction=-1),
        terminal_cost=lambda t, x, p: x["h"],
        maximize=True,
        # Given longer, it would cruise first to burn off weight.
        constraints=[oc.Terminal(lambda t, x, p: t, hi=90)],
    )


NAUTICAL_MILE = 6076.12


@flight(None, "Bryson and Denham (1962), example 3; a constant 20.5 degrees gives 40,334 miles")
def glider(oc: ModuleType, m: ModuleType) -> Problem:
    """The greatest range from orbit, in nautical miles. There are many local optima."""
    radius, g0 = 3440 * NAUTICAL_MILE, 32.174

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        v, gamma, r, sine = x["v"], x["gamma"], radius + x["h"], m.sin(u["alpha"])
        g = g0 * (radius / r) ** 2
        push = 0.002378 * m.exp(-x["h"] / 23800) * v**2 / 2 * g0 / p["loading"]
        lift, drag = push * 1.82 * sine**2 * m.cos(u["alpha"]), push * (0.042 + 1.46 * sine**3)
        return {
            "v": -drag - g * m.sin(gamma),
            "gamma": lift / v + (v / r - g / v) * m.cos(gamma),
            "h": v * m.sin(gamma),
            "range": v * m.cos(gamma) * radius / r / NAUTICAL_MILE,
        }

    return oc.Problem(
        dynamics,
        initial={"v": 25920, "gamma": radians(0.18), "h": 300000, "range": 0},
        controls={"alpha": oc.Free(radians(20.5), 0, radians(60))},
        tf=oc.Until(lambda t, x, p: x["h"], 12000.0),
        params={"loading": 27.3},
        terminal_cost=lambda t, x, p: x["range"],
        maximize=True,
    )
