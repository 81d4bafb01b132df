"""The landing of Jacob's augmentor-wing aircraft (1972), in feet, seconds, pounds and degrees.

His fits of lift and drag are lost. The ones here stand in for them, fitted to his trim points.
Pitch, nozzle and throttle follow their commands with a lag of one second, and brisk movement has a
small price: without both, the best free-form control would chatter.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax.typing import ArrayLike

from optctl._engine.arrays import Array
from optctl._engine.trees import Named, Params
from optctl._errors import ProblemError
from optctl._methods.parametric.bases import SineSeries, TanhSteps
from optctl._minimize.minimize import Minimum, minimize
from optctl._problem.markers import Free, Path, Terminal
from optctl._problem.problem import Problem

__all__ = ["CRITERIA", "SINES", "STEPS", "landing", "trim"]

KNOT, _G = 1.68781, 32.1725
_MASS, _AREA, _DENSITY = 40000 / _G, 865.0, 0.00238
_START, _HEIGHT = -1.5 * 6076.12, 700.0
CRITERIA = ("time", "fuel", "noise", "deviation")
# His two families of controls, over the distance flown.
SINES = SineSeries(8, over="distance", span=(_START, 0.0))
STEPS = TanhSteps(4, over="distance", span=(_START, 0.0))
_LEVEL = {"pitch": 3.19, "nozzle": 18.58, "throttle": 18.34}
# Degrees a second: his limits on pitch and nozzle, and what counts as brisk for the throttle.
_BRISK = {"pitch": 10.0, "nozzle": 60.0, "throttle": 10.0}


def _ramp(value: Array, width: float) -> Array:
    """The positive part, with its corner rounded."""
    return (value + jnp.sqrt(value**2 + width**2)) / 2


def _attack(x: Named, u: Named) -> Array:
    return u["pitch"] - jnp.degrees(jnp.arctan2(x["climb"], x["ground_speed"]))


def _speed(x: Named) -> Array:
    return jnp.sqrt(x["ground_speed"] ** 2 + x["climb"] ** 2)


def _accelerations(x: Named, u: Named) -> tuple[Array, Array]:
    """Forward and up. These are his equations 4 to 8 in earth axes, which need no pitch rate."""
    hot, throttle, speed = 355.1 * u["throttle"], u["throttle"], _speed(x)
    # His two branches of the cold thrust, with the upper one raised by 4% to meet the lower.
    lower = throttle * (1 - 0.0143 * throttle)
    cold = 355.1 * (lower - _ramp(throttle - 20, 0.2) * (0.4583 - 0.0143 * throttle))
    pressure = _DENSITY * speed**2 / 2 * _AREA
    lift = 0.90933 + 0.07149 * _attack(x, u) + 3.38011 * cold / pressure
    drag = 0.25543 + 0.04599 * lift**2 - 0.45937 * cold / pressure
    cosine = x["ground_speed"] / speed
    sine = x["climb"] / speed
    jet = jnp.radians(u["pitch"] + u["nozzle"])
    forward = hot * jnp.cos(jet) - pressure * (drag * cosine + lift * sine)
    return forward / _MASS, (
        hot * jnp.sin(jet) + pressure * (lift * cosine - drag * sine)
    ) / _MASS - _G


def _movement(x: Named, u: Named) -> dict[str, Array]:
    return {name: u[f"{name} command"] - x[name] for name in _LEVEL}


def _dynamics(t: Array, x: Named, u: Named, p: Params) -> Named:
    forward, up = _accelerations(x, x)
    moving = {"distance": x["ground_speed"], "height": x["climb"]}
    return moving | {"ground_speed": forward, "climb": up} | _movement(x, u)


def trim(knots: float, slope: float) -> dict[str, float]:
    """The pitch, nozzle and throttle of the steady flight within limits that burns least fuel."""
    x = {
        "ground_speed": knots * KNOT * jnp.cos(jnp.radians(slope)),
        "climb": knots * KNOT * jnp.sin(jnp.radians(slope)),
    }

    def solved(*active: Callable) -> Minimum:
        balance = lambda u: jnp.stack([*_accelerations(x, u), *(limit(u) for limit in active)])
        return minimize(lambda u: u["throttle"], start, equalities=balance)

    start = {"pitch": slope + 5.0, "nozzle": 45.0, "throttle": 18.0}
    found = solved()
    for limit in (lambda u: _attack(x, u) - 8, lambda u: 18 - u["nozzle"]):
        if limit(found.x) > 0:
            found = solved(limit)
    return {name: float(found.x[name]) for name in start}


def _rates(x: Named) -> Mapping[str, ArrayLike]:
    """Of each criterion: seconds, pounds, mean decibels, and mean feet off the glide path."""
    over_field = (1 + jnp.tanh((x["distance"] + 1550) / 200)) / 2
    reach = jnp.sqrt(x["height"] ** 2 + over_field * 200**2 + 10**2)
    loudness = 123 + 25 * jnp.log10(500 / reach) + 52 * jnp.log10(355.1 * x["throttle"] / 12200)
    slope = -jnp.tan(jnp.radians(7.5)) * (x["distance"] + 100)
    wanted = _HEIGHT - _ramp(_HEIGHT - _ramp(slope, 5), 10)
    share = x["ground_speed"] / -_START
    return {
        "time": 1.0,
        "fuel": 0.22e-3 * 355.1 * x["throttle"],
        "noise": share * (loudness + 20 * jnp.log10(101.2 / x["ground_speed"])),
        "deviation": share * jnp.sqrt((x["height"] - wanted) ** 2 + 5**2),
    }


def landing(weights: str | dict[str, float] = "fuel", comfort: bool = True) -> Problem:
    """From level flight at 80 knots, 1.5 miles out and 700 ft up, to touchdown at 55 knots.

    `weights` is one of `CRITERIA`, or a weighted sum of them. The limits of his table 1 always
    apply, and with `comfort` those of table 2.
    """
    weights = {weights: 1.0} if isinstance(weights, str) else weights
    if not weights or set(weights) - set(CRITERIA):
        raise ProblemError(f"The criteria are {CRITERIA}, not {list(weights)}.")

    def normal(t: Array, x: Named, u: Named, p: Params) -> Array:
        forward, up = _accelerations(x, x)
        return (up * x["ground_speed"] - forward * x["climb"]) / _speed(x) / _G

    def attack(t: Array, x: Named, u: Named, p: Params) -> Array:
        """The flare, over the last 350 ft, may go past the limit for comfort."""
        return _attack(x, x) - comfort * 11 * (1 + jnp.tanh((x["distance"] + 350) / 100))

    def cost(t: Array, x: Named, u: Named, p: Params) -> ArrayLike:
        effort = sum((rate / _BRISK[name]) ** 2 for name, rate in _movement(x, u).items())
        return effort + sum(p[name] * rate for name, rate in _rates(x).items())

    design = [
        Path(lambda t, x, u, p: _speed(x), hi=95 * KNOT),
        Path(lambda t, x, u, p: _attack(x, x), lo=-10),
        Path(attack, hi=8 if comfort else 30),
        Path(lambda t, x, u, p: _movement(x, u)["nozzle"], -60, 60),
        Terminal(lambda t, x, p: _speed(x), 55 * KNOT, 55 * KNOT),
    ]
    gentle = [Path(normal, -0.15, 0.15), Path(lambda t, x, u, p: _movement(x, u)["pitch"], -10, 10)]
    return Problem(
        _dynamics,
        initial={"distance": _START, "height": _HEIGHT, "ground_speed": 80 * KNOT, "climb": 0}
        | _LEVEL,
        final={"distance": 0, "height": 0, "climb": -3},
        controls={
            "pitch command": Free(0.0, -30, 30),
            "nozzle command": Free(60.0, 18, 116),
            "throttle command": Free(18.0, 16 if comfort else 1, 35),
        },
        bounds={"height": (0, None), "ground_speed": (50, None), "throttle": (0.5, None)},
        tf=Free(70.0),
        params=dict.fromkeys(CRITERIA, 0.0) | weights,
        running_cost=cost,
        constraints=design + gentle * comfort,
    )
