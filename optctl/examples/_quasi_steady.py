"""A nominal path for the climbs, of the kind that Bryson and Denham started from.

Their interceptor reached its ceiling at a nearly constant subsonic speed. The F-4 cannot, so this
flies its schedule of steady flight: up at a high subsonic speed, level through the speed of sound
at the tropopause, and up again at a steady angle.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._numerics.arrays import Array
from optctl.examples._papers import CASES, CEILING

_STEP, _LONGEST = 0.25, 1000.0  # seconds
_SUBSONIC, _SUPERSONIC, _TROPOPAUSE = 900.0, 1750.0, 36000.0  # feet and seconds
_ABOVE = 1000.0  # feet over the ceiling, at which the pilot aims to level off
_LAST_ANGLE, _RESPONSE = 0.5, 6.0  # radians; the seconds in which the pilot reaches an angle


def quasi_steady_climb() -> dict[str, PyTree]:
    """A `guess` for the three climbs: the path that a pilot flies by the performance charts."""
    dynamics = partial(CASES["climb"].problem.dynamics, 0.0)

    def fly(x: dict[str, Array], _: None) -> tuple[dict[str, Array], dict[str, Array]]:
        rates = lambda alpha: dynamics(x, {"alpha": alpha}, {})
        energy = x["h"] + x["v"] ** 2 / (2 * 32.174)
        subsonic = jnp.clip((x["v"] - _SUBSONIC) / 150 + 0.25, 0, 0.6)
        angle = jnp.minimum(subsonic, (_TROPOPAUSE - x["h"]) / (4 * _RESPONSE * x["v"]))
        is_fast = (energy > _TROPOPAUSE + _SUPERSONIC**2 / (2 * 32.174)) | (x["gamma"] > 0.05) & (
            x["h"] > _TROPOPAUSE + 500
        )
        last = jnp.minimum(_LAST_ANGLE, (CEILING + _ABOVE - x["h"]) / (3 * _RESPONSE * x["v"]))
        turn = (jnp.where(is_fast, last, angle) - x["gamma"]) / _RESPONSE
        alpha = jnp.zeros(())
        for _ in range(2):
            now, slope = jax.jvp(lambda a: rates(a)["gamma"], (alpha,), (jnp.ones(()),))
            alpha = jnp.clip(alpha + (turn - now) / slope, -0.3, 0.3)
        return {name: x[name] + _STEP * rate for name, rate in rates(alpha).items()}, x | {
            "alpha": alpha
        }

    times = np.arange(0, _LONGEST, _STEP)
    start = jax.tree.map(jnp.asarray, CASES["climb"].problem.initial)
    path = jax.lax.scan(fly, start, length=len(times))[1]
    guess = {name: partial(jnp.interp, xp=times, fp=values) for name, values in path.items()}
    return guess | {"tf": times[np.argmax(path["h"] > CEILING)]}
