"""Standard problems of the field, in their own units and with the guesses a newcomer would type.

A guess is a constant or a (start, end) pair. `cost` has the user's sign: a maximum is positive.
"""

from math import pi, radians
from types import ModuleType

from optctl._engine.arrays import Array
from optctl._engine.trees import Named, Params
from optctl._problem.problem import Problem
from optctl.examples._example import Example, collect

CASES: dict[str, Example] = {}
case = collect(CASES)


@case(1.80160312, "the closed form of the cycloid", v=(0, 10))
def brachistochrone(oc: ModuleType, m: ModuleType) -> Problem:
    """The fastest slide from one point to another."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        return {
            "x": x["v"] * m.sin(u["theta"]),
            "y": -x["v"] * m.cos(u["theta"]),
            "v": p["g"] * m.cos(u["theta"]),
        }

    return oc.Problem(
        dynamics,
        initial={"x": 0, "y": 10, "v": 0},
        final={"x": 10, "y": 5},
        controls={"theta": oc.Free(1.0, 0, pi)},
        tf=oc.Free(2.0),
        params={"g": 9.80665},
        terminal_cost=lambda t, x, p: t,
    )


@case(4.0, "the closed form 4 / (9 l)")
def bryson_denham(oc: ModuleType, m: ModuleType) -> Problem:
    """A mass that must turn round before a wall, with the least effort."""
    return oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["a"]},
        initial={"x": 0, "v": 1},
        final={"x": 0, "v": -1},
        controls={"a": oc.Free()},
        bounds={"x": (None, 1 / 9)},
        tf=1,
        running_cost=lambda t, x, u, p: u["a"] ** 2 / 2,
    )


@case(1.5252777, "a problem of Bryson and Ho; IPOPT confirms the value to 1e-4", r=(1, 1.5))
def orbit_raising(oc: ModuleType, m: ModuleType) -> Problem:
    """The largest circular orbit that a low thrust reaches in a given time."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        accel = p["thrust"] / (1 - p["flow"] * t)
        return {
            "r": x["vr"],
            "vr": x["vt"] ** 2 / x["r"] - 1 / x["r"] ** 2 + accel * u["radial"],
            "vt": -x["vr"] * x["vt"] / x["r"] + accel * u["along"],
        }

    return oc.Problem(
        dynamics,
        initial={"r": 1, "vr": 0, "vt": 1},
        final={"vr": 0},
        controls={"radial": oc.Free(0.0), "along": oc.Free(1.0)},
        bounds={"r": (0.5, None)},
        tf=3.32,
        params={"thrust": 0.1405, "flow": 0.0749},
        terminal_cost=lambda t, x, p: x["r"],
        maximize=True,
        constraints=[
            oc.Path(lambda t, x, u, p: u["radial"] ** 2 + u["along"] ** 2, 1, 1),
            oc.Terminal(lambda t, x, p: x["vt"] - 1 / m.sqrt(x["r"]), 0, 0),
        ],
    )


@case(
    18550.872,
    "a problem in Betts; IPOPT confirms the value to 1e-4",
    rtol=1e-4,
    h=(0, 18000),
    v=(0, 800),
)
def goddard(oc: ModuleType, m: ModuleType) -> Problem:
    """The highest flight of a rocket: full thrust, a singular arc, and a coast."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        drag = 5.49153484923381e-5 * x["v"] ** 2 * m.exp(-x["h"] / 23800)
        return {
            "h": x["v"],
            "v": (u["thrust"] - drag) / x["mass"] - 32.174,
            "mass": -u["thrust"] / 1580.9425279876559,
        }

    return oc.Problem(
        dynamics,
        initial={"h": 0, "v": 0, "mass": 3},
        final={"mass": 1},
        controls={"thrust": oc.Free(100.0, 0, 193.044)},
        bounds={"mass": (0.5, None)},
        tf=oc.Free(40.0),
        terminal_cost=lambda t, x, p: x["h"],
        maximize=True,
    )


def _shuttle(oc: ModuleType, m: ModuleType, heat_limit: float | None) -> Problem:
    radius, area, mass = 20902900.0, 2690.0, 203000 / 32.174

    def density(x: Named) -> Array:
        return 0.002378 * m.exp(-x["h"] / 23800)

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        v, gamma, psi, lat = x["v"], x["gamma"], x["psi"], x["lat"]
        a, r = u["alpha"] * 180 / pi, radius + x["h"]
        g, qs = 0.14076539e17 / r**2, density(x) * v**2 * area / 2
        lift = qs * (-0.20704 + 0.029244 * a)
        drag = qs * (0.07854 - 0.61592e-2 * a + 0.621408e-3 * a**2)
        return {
            "h": v * m.sin(gamma),
            "lon": v / r * m.cos(gamma) * m.sin(psi) / m.cos(lat),
            "lat": v / r * m.cos(gamma) * m.cos(psi),
            "v": -drag / mass - g * m.sin(gamma),
            "gamma": lift * m.cos(u["bank"]) / (mass * v) + m.cos(gamma) * (v / r - g / v),
            "psi": lift * m.sin(u["bank"]) / (mass * v * m.cos(gamma))
            + v * m.cos(gamma) * m.sin(psi) * m.tan(lat) / r,
        }

    def heating(t: Array, x: Named, u: Named, p: Params) -> Array:
        a = u["alpha"] * 180 / pi
        shape = 1.0672181 - 0.19213774e-1 * a + 0.21286289e-3 * a**2 - 0.10117249e-5 * a**3
        return shape * 17700 * m.sqrt(density(x)) * (1e-4 * x["v"]) ** 3.07

    steep = (radians(-89), radians(89))
    return oc.Problem(
        dynamics,
        initial={"h": 260000, "lon": 0, "lat": 0, "v": 25600, "gamma": radians(-1), "psi": pi / 2},
        final={"h": 80000, "v": 2500, "gamma": radians(-5)},
        controls={
            "alpha": oc.Free(radians(17), -pi / 2, pi / 2),
            "bank": oc.Free(radians(-45), radians(-89), radians(1)),
        },
        bounds={"h": (0, None), "v": (1, None), "lat": steep, "gamma": steep},
        tf=oc.Free(2000.0),
        terminal_cost=lambda t, x, p: x["lat"],
        maximize=True,
        constraints=[oc.Path(heating, hi=heat_limit)] if heat_limit else [],
    )


@case(0.59587608, "a problem in Betts; IPOPT confirms the value to 1e-4")
def shuttle(oc: ModuleType, m: ModuleType) -> Problem:
    """The greatest crossrange of a shuttle's reentry, in radians."""
    return _shuttle(oc, m, None)


@case(0.53451535, "a problem in Betts; IPOPT confirms the value to 1e-4")
def shuttle_heating(oc: ModuleType, m: ModuleType) -> Problem:
    """The same reentry, with a limit on the heating."""
    return _shuttle(oc, m, 70)


@case(3.36205691, "IPOPT, by Radau collocation on 400 graded intervals")
def hypersensitive(oc: ModuleType, m: ModuleType) -> Problem:
    """A long horizon with thin layers at both ends, which needs a graded mesh."""
    return oc.Problem(
        lambda t, x, u, p: {"x": -(x["x"] ** 3) + u["u"]},
        initial={"x": 1},
        final={"x": 1.5},
        controls={"u": oc.Free()},
        tf=10000,
        running_cost=lambda t, x, u, p: (x["x"] ** 2 + u["u"] ** 2) / 2,
    )


@case(2.86726, "a problem in Luus; IPOPT confirms the value to 1e-4")
def van_der_pol(oc: ModuleType, m: ModuleType) -> Problem:
    """An oscillator that is damped by a bounded control."""
    return oc.Problem(
        lambda t, x, u, p: {"a": (1 - x["b"] ** 2) * x["a"] - x["b"] + u["u"], "b": x["a"]},
        initial={"a": 0, "b": 1},
        controls={"u": oc.Free(0.0, -0.3, 1)},
        tf=5,
        running_cost=lambda t, x, u, p: x["a"] ** 2 + x["b"] ** 2 + u["u"] ** 2,
    )


@case(9.14091, "a problem of the COPS set; IPOPT confirms the value to 1e-4")
def robot_arm(oc: ModuleType, m: ModuleType) -> Problem:
    """The quickest move of an arm, with three bang-bang controls."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        inertia = ((5 - x["rho"]) ** 3 + x["rho"] ** 3) / 3
        return {
            "rho": x["d_rho"],
            "theta": x["d_theta"],
            "phi": x["d_phi"],
            "d_rho": u["rho_force"] / 5,
            "d_theta": u["theta_torque"] / (inertia * m.sin(x["phi"]) ** 2),
            "d_phi": u["phi_torque"] / inertia,
        }

    rest = {"rho": 4.5, "phi": pi / 4, "d_rho": 0, "d_theta": 0, "d_phi": 0}
    return oc.Problem(
        dynamics,
        initial=rest | {"theta": 0},
        final=rest | {"theta": 2 * pi / 3},
        controls={k: oc.Free(0.0, -1, 1) for k in ("rho_force", "theta_torque", "phi_torque")},
        bounds={"rho": (0, 5), "theta": (-pi, pi), "phi": (0, pi)},
        tf=oc.Free(10.0),
        terminal_cost=lambda t, x, p: t,
    )


@case(
    1.42031,
    "a problem of Meditch, with the data of PSOPT's example; IPOPT confirms the value to 1e-4",
)
def moon_landing(oc: ModuleType, m: ModuleType) -> Problem:
    """A soft landing with the least fuel."""
    return oc.Problem(
        lambda t, x, u, p: {
            "h": x["v"],
            "v": u["thrust"] / x["mass"] - 1,
            "mass": -u["thrust"] / 2.349,
        },
        initial={"h": 1, "v": -0.783, "mass": 1},
        final={"h": 0, "v": 0},
        controls={"thrust": oc.Free(0.6, 0, 1.227)},
        bounds={"mass": (0.01, None)},
        tf=oc.Free(1.5),
        running_cost=lambda t, x, u, p: u["thrust"],
    )


@case(58.8076675, "a problem in Kelly, SIAM Review 59 (2017); the value is IPOPT's")
def cart_pole(oc: ModuleType, m: ModuleType) -> Problem:
    """The swing of a pole up to rest on a cart."""

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        cart, pole, length, g = p["cart"], p["pole"], p["length"], 9.81
        s, c, spin = m.sin(x["angle"]), m.cos(x["angle"]), x["rate"] ** 2
        mass = cart + pole * s**2
        return {
            "x": x["v"],
            "angle": x["rate"],
            "v": (length * pole * s * spin + u["force"] + pole * g * c * s) / mass,
            "rate": -(length * pole * c * s * spin + u["force"] * c + (cart + pole) * g * s)
            / (length * mass),
        }

    return oc.Problem(
        dynamics,
        initial={"x": 0, "angle": 0, "v": 0, "rate": 0},
        final={"x": 1, "angle": pi, "v": 0, "rate": 0},
        controls={"force": oc.Free(0.0, -20, 20)},
        bounds={"x": (-2, 2)},
        tf=2,
        params={"cart": 1.0, "pole": 0.3, "length": 0.5},
        running_cost=lambda t, x, u, p: u["force"] ** 2,
    )


@case(0.55457088, "a problem in Betts; IPOPT confirms the value to 1e-4")
def linear_tangent(oc: ModuleType, m: ModuleType) -> Problem:
    """The quickest ascent of a steered rocket."""
    return oc.Problem(
        lambda t, x, u, p: {
            "x": x["vx"],
            "y": x["vy"],
            "vx": 100 * m.cos(u["angle"]),
            "vy": 100 * m.sin(u["angle"]),
        },
        initial={"x": 0, "y": 0, "vx": 0, "vy": 0},
        final={"y": 5, "vx": 45, "vy": 0},
        controls={"angle": oc.Free(0.0, -pi / 2, pi / 2)},
        tf=oc.Free(1.0),
        terminal_cost=lambda t, x, p: t,
    )


@case(0.331737, "a problem of ours; the value is IPOPT's", rtol=1e-4)
def quadrotor(oc: ModuleType, m: ModuleType) -> Problem:
    """A quadrotor of twelve states flies round a pillar."""
    g, (jx, jy, jz) = 9.81, (0.02, 0.02, 0.04)

    def dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
        sr, cr, sp, cp = m.sin(x["roll"]), m.cos(x["roll"]), m.sin(x["pitch"]), m.cos(x["pitch"])
        sy, cy, turn = m.sin(x["yaw"]), m.cos(x["yaw"]), x["q"] * sr + x["r"] * cr
        return {
            "x": x["vx"],
            "y": x["vy"],
            "z": x["vz"],
            "vx": u["thrust"] * (cy * sp * cr + sy * sr),
            "vy": u["thrust"] * (sy * sp * cr - cy * sr),
            "vz": u["thrust"] * cp * cr - g,
            "roll": x["p"] + turn * sp / cp,
            "pitch": x["q"] * cr - x["r"] * sr,
            "yaw": turn / cp,
            "p": (u["mx"] + (jy - jz) * x["q"] * x["r"]) / jx,
            "q": (u["my"] + (jz - jx) * x["p"] * x["r"]) / jy,
            "r": (u["mz"] + (jx - jy) * x["p"] * x["q"]) / jz,
        }

    def effort(t: Array, x: Named, u: Named, p: Params) -> Array:
        return (u["thrust"] - g) ** 2 / 10 + 50 * (u["mx"] ** 2 + u["my"] ** 2 + u["mz"] ** 2)

    def clearance(t: Array, x: Named, u: Named, p: Params) -> Array:
        return (x["x"] - 2) ** 2 + (x["y"] - 0.8) ** 2

    hover = dict.fromkeys("x y z vx vy vz roll pitch yaw p q r".split(), 0)
    return oc.Problem(
        dynamics,
        initial=hover,
        final=hover | {"x": 4, "y": 2, "z": 1},
        controls={"thrust": oc.Free(g, 2, 20)}
        | {k: oc.Free(0.0, -0.5, 0.5) for k in ("mx", "my", "mz")},
        bounds={"roll": (-1, 1), "pitch": (-1, 1)},
        tf=3,
        running_cost=effort,
        constraints=[oc.Path(clearance, lo=0.6**2)],
    )


# Small problems of the kinds that users of other toolkits reported as trouble.


@case(5.464102, "the closed form 2 + 2 sqrt(3)")
def overshoot(oc: ModuleType, m: ModuleType) -> Problem:
    """The quickest stop of a mass that must first overshoot."""
    return oc.Problem(
        lambda t, x, u, p: {"q": x["v"], "v": u["a"]},
        initial={"q": 1, "v": 2},
        final={"q": 0, "v": 0},
        controls={"a": oc.Free(lo=-1, hi=1)},
        bounds={"q": (0, 5), "v": (-2, 3)},
        tf=oc.Free(),
        terminal_cost=lambda t, x, p: t,
    )


@case(24.255378, "a closed form")
def consumption(oc: ModuleType, m: ModuleType) -> Problem:
    """The best spending of a fortune, whose cost is undefined at a zero control."""
    return oc.Problem(
        lambda t, x, u, p: {"wealth": 0.05 * x["wealth"] - u["spend"]},
        initial={"wealth": 100},
        final={"wealth": 0},
        controls={"spend": oc.Free(lo=0)},
        t0=2020,
        tf=2030,
        running_cost=lambda t, x, u, p: m.exp(-0.01 * (t - 2020)) * m.log(u["spend"]),
        maximize=True,
    )


@case(0.375, "a closed form", rtol=1e-4)
def singular_arc(oc: ModuleType, m: ModuleType) -> Problem:
    """An integrator whose control is bang, singular and bang."""
    return oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": 1},
        final={"x": 0.5},
        controls={"u": oc.Free(lo=-1, hi=1)},
        tf=2,
        running_cost=lambda t, x, u, p: x["x"] ** 2,
    )
