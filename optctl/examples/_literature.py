"""More problems of the field, chosen for the ways in which they trouble a solver.

Each value is that of CasADi with IPOPT, which `benchmarks/references.py` computes again.
"""

from math import pi, radians
from types import ModuleType

from jax.typing import ArrayLike

from optctl._engine.arrays import Array
from optctl._engine.trees import Named, Params
from optctl._problem.markers import Free
from optctl._problem.problem import Problem
from optctl.examples._example import Example, collect

CASES: dict[str, Example] = {}
case = collect(CASES)

_RADAU = "IPOPT, by Radau collocation on 400 intervals"


@case(1248.031, _RADAU, rtol=1e-4, x=(0, 1250))
def hang_glider(oc: ModuleType, m: ModuleType) -> Problem:
    """The longest flight of a hang glider through a thermal."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        spread = (x["x"] / 100 - 2.5) ** 2
        rise = x["vy"] - 2.5 * (1 - spread) * m.exp(-spread)
        speed = m.sqrt(x["vx"] ** 2 + rise**2)
        push = 1.13 * 14 * speed / 2 / 100
        lift, drag = push * u["cl"], push * (0.034 + 0.069662 * u["cl"] ** 2)
        return {
            "x": x["vx"],
            "y": x["vy"],
            "vx": -lift * rise - drag * x["vx"],
            "vy": lift * x["vx"] - drag * rise - 9.80665,
        }

    trim = {"vx": 13.227567500, "vy": -1.2875005200}
    return oc.Problem(
        dynamics,
        initial={"x": 0, "y": 1000} | trim,
        final={"y": 900} | trim,
        controls={"cl": oc.Free(1.0, 0, 1.4)},
        tf=oc.Free(100.0),
        terminal_cost=lambda t, x, p: x["x"],
        maximize=True,
    )


@case(5.06848, "IPOPT, by Radau collocation on 50 intervals")
def chain(oc: ModuleType, m: ModuleType) -> Problem:
    """The shape of a hanging chain of given length."""

    def length(t: Array, x: Named, u: Named, p: Params) -> Array:
        return m.sqrt(1 + u["slope"] ** 2)

    return oc.Problem(
        lambda t, x, u, p: {"y": u["slope"]},
        initial={"y": 1},
        final={"y": 3},
        controls={"slope": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: x["y"] * length(t, x, u, p),
        constraints=[oc.Integral(length, 4, 4)],
    )


@case(-0.04805568, _RADAU, rtol=1e-4)
def catalyst(oc: ModuleType, m: ModuleType) -> Problem:
    """The mix of two catalysts along a tube, with a singular arc."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        first = u["mix"] * (10 * x["b"] - x["a"])
        return {"a": first, "b": -first - (1 - u["mix"]) * x["b"]}

    return oc.Problem(
        dynamics,
        initial={"a": 1, "b": 0},
        controls={"mix": oc.Free(0.0, 0, 1)},
        tf=1,
        terminal_cost=lambda t, x, p: x["a"] + x["b"] - 1,
    )


@case(1.012839, _RADAU)
def sounding_rocket(oc: ModuleType, m: ModuleType) -> Problem:
    """The highest flight of a rocket, without units."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        drag = 310 * x["v"] ** 2 * m.exp(-500 * (x["h"] - 1))
        return {
            "h": x["v"],
            "v": (u["thrust"] - drag) / x["mass"] - 1 / x["h"] ** 2,
            "mass": -2 * u["thrust"],
        }

    return oc.Problem(
        dynamics,
        initial={"h": 1, "v": 0, "mass": 1},
        final={"mass": 0.6},
        controls={"thrust": oc.Free(lo=0, hi=3.5)},
        bounds={"h": (1, None), "v": (0, None), "mass": (0.6, 1)},
        tf=oc.Free(1.0),
        terminal_cost=lambda t, x, p: x["h"],
        maximize=True,
    )


@case(44.72094, _RADAU)
def rayleigh(oc: ModuleType, m: ModuleType) -> Problem:
    """An oscillator that is brought to rest with a bounded control."""
    return _rayleigh(oc, oc.Free(0.0, -1, 1), {"y": 0, "v": 0}, [])


@case(44.80444, _RADAU)
def rayleigh_mixed(oc: ModuleType, m: ModuleType) -> Problem:
    """The same oscillator, with a limit on the control and the state together."""
    return _rayleigh(oc, oc.Free(), {}, [oc.Path(lambda t, x, u, p: u["u"] + x["y"] / 6, hi=0)])


def _rayleigh(oc: ModuleType, control: Free, final: dict, constraints: list) -> Problem:
    return oc.Problem(
        lambda t, x, u, p: {
            "y": x["v"],
            "v": -x["y"] + x["v"] * (1.4 - 0.14 * x["v"] ** 2) + 4 * u["u"],
        },
        initial={"y": -5, "v": -5},
        final=final,
        controls={"u": control},
        tf=4.5,
        running_cost=lambda t, x, u, p: u["u"] ** 2 + x["y"] ** 2,
        constraints=constraints,
    )


@case(2030.855, "IPOPT, by Radau collocation on 400 graded intervals")
def alp_rider(oc: ModuleType, m: ModuleType) -> Problem:
    """A stiff system that must clear four narrow peaks."""

    def clearance(t: Array, x: Named, u: Named, p: Params) -> ArrayLike:
        peaks = ((3, 12, 3), (3, 10, 6), (3, 6, 10), (8, 4, 15))
        terrain = sum(height * m.exp(-width * (t - at) ** 2) for height, width, at in peaks)
        return sum(value**2 for value in x.values()) - terrain

    def cost(t: Array, x: Named, u: Named, p: Params) -> Array:
        return 100 * sum(value**2 for value in x.values()) + (u["p"] ** 2 + u["q"] ** 2) / 100

    return oc.Problem(
        lambda t, x, u, p: {
            "a": -10 * x["a"] + u["p"] + u["q"],
            "b": -2 * x["b"] + u["p"] + 2 * u["q"],
            "c": -3 * x["c"] + 5 * x["d"] + u["p"] - u["q"],
            "d": 5 * x["c"] - 3 * x["d"] + u["p"] + 3 * u["q"],
        },
        initial={"a": 2, "b": 1, "c": 2, "d": 1},
        final={"a": 2, "b": 3, "c": 1, "d": -2},
        controls={"p": oc.Free(), "q": oc.Free()},
        tf=20,
        running_cost=cost,
        constraints=[oc.Path(clearance, lo=0.01)],
    )


@case(7.91016, _RADAU)
def flying_robot(oc: ModuleType, m: ModuleType) -> Problem:
    """The least fuel that docks a free-flying robot, with bang-bang thrusters."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        left, right = u["u1"] - u["u2"], u["u3"] - u["u4"]
        return {
            "x": x["vx"],
            "y": x["vy"],
            "angle": x["rate"],
            "vx": (left + right) * m.cos(x["angle"]),
            "vy": (left + right) * m.sin(x["angle"]),
            "rate": 0.2 * (left - right),
        }

    rest = dict.fromkeys(("x", "y", "angle", "vx", "vy", "rate"), 0)
    return oc.Problem(
        dynamics,
        initial=rest | {"x": -10, "y": -10, "angle": pi / 2},
        final=rest,
        controls={name: oc.Free(0.0, 0, 1) for name in ("u1", "u2", "u3", "u4")},
        tf=12,
        running_cost=lambda t, x, u, p: sum(u.values()),
    )


@case(0.610803, _RADAU)
def batch_reactor(oc: ModuleType, m: ModuleType) -> Problem:
    """The temperature that gives the most product in a batch reactor."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        first = 4000 * m.exp(-2500 / u["kelvin"]) * x["a"] ** 2
        return {"a": -first, "b": first - 620000 * m.exp(-5000 / u["kelvin"]) * x["b"]}

    return oc.Problem(
        dynamics,
        initial={"a": 1, "b": 0},
        controls={"kelvin": oc.Free(lo=298, hi=398)},
        tf=1,
        terminal_cost=lambda t, x, p: x["b"],
        maximize=True,
    )


@case(0.1330957, _RADAU, rtol=1e-4, u=(4, 0))
def stirred_tank(oc: ModuleType, m: ModuleType) -> Problem:
    """The cooling of a stirred tank, which has a second, poorer optimum."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        reaction = (x["c"] + 0.5) * m.exp(25 * x["heat"] / (x["heat"] + 2))
        return {
            "heat": reaction - (2 + u["u"]) * (x["heat"] + 0.25),
            "c": 0.5 - x["c"] - reaction,
        }

    return oc.Problem(
        dynamics,
        initial={"heat": 0.09, "c": 0.09},
        controls={"u": oc.Free()},
        tf=0.78,
        running_cost=lambda t, x, u, p: x["heat"] ** 2 + x["c"] ** 2 + 0.1 * u["u"] ** 2,
    )


@case(0.1698205, _RADAU, rtol=1e-4)
def moving_limit(oc: ModuleType, m: ModuleType) -> Problem:
    """A regulator under a state limit that moves with time."""
    return oc.Problem(
        lambda t, x, u, p: {"y": x["v"], "v": u["u"] - x["v"]},
        initial={"y": 0, "v": -1},
        controls={"u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: x["y"] ** 2 + x["v"] ** 2 + 0.005 * u["u"] ** 2,
        constraints=[oc.Path(lambda t, x, u, p: x["v"] - 8 * (t - 0.5) ** 2 + 0.5, hi=0)],
    )


@case(0.376992, _RADAU, rtol=1e-4)
def singular_integrator(oc: ModuleType, m: ModuleType) -> Problem:
    """A double integrator with a singular arc."""
    return oc.Problem(
        lambda t, x, u, p: {"y": x["v"], "v": u["a"]},
        initial={"y": 0, "v": 1},
        controls={"a": oc.Free(lo=-1, hi=1)},
        tf=5,
        running_cost=lambda t, x, u, p: (x["y"] ** 2 + x["v"] ** 2) / 2,
    )


@case(32.6946, "IPOPT, by multiple shooting on 300 intervals", rtol=1e-4)
def fed_batch(oc: ModuleType, m: ModuleType) -> Problem:
    """The feed that gives the most secreted protein in a fed-batch reactor."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        sugar, dilution = x["sugar"], u["feed"] / x["volume"]
        growth = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5))
        secretion = 4.75 * growth / (0.12 + growth)
        expression = sugar * m.exp(-5 * sugar) / (0.1 + sugar)
        return {
            "secreted": secretion * (x["protein"] - x["secreted"]) - dilution * x["secreted"],
            "protein": expression * x["cells"] - dilution * x["protein"],
            "cells": (growth - dilution) * x["cells"],
            "sugar": -7.3 * growth * x["cells"] + dilution * (20 - sugar),
            "volume": u["feed"],
        }

    return oc.Problem(
        dynamics,
        initial={"secreted": 0, "protein": 0, "cells": 1, "sugar": 5, "volume": 1},
        controls={"feed": oc.Free(0.5, 0, 2)},
        bounds={"sugar": (0, None)},
        tf=15,
        terminal_cost=lambda t, x, p: x["secreted"] * x["volume"],
        maximize=True,
    )


@case(5.4578653, _RADAU)
def zermelo(oc: ModuleType, m: ModuleType) -> Problem:
    """The quickest course of a ship across a shearing current."""
    return oc.Problem(
        lambda t, x, u, p: {"x": m.cos(u["heading"]) - x["y"], "y": m.sin(u["heading"])},
        initial={"x": 3.66, "y": -1.86},
        final={"x": 0, "y": 0},
        controls={"heading": oc.Free(radians(150))},
        tf=oc.Free(),
        terminal_cost=lambda t, x, p: t,
    )
