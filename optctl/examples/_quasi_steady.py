"""A nominal path for the climbs, of the kind that Bryson and Denham started from.

Their interceptor reached its ceiling at a nearly constant subsonic speed. The F-4 cannot, so this
flies up at a high subsonic speed, level through the speed of sound at the tropopause, and up again
at a steady angle.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array
from optctl.examples._papers import CASES, CEILING

_STEP, _LONGEST = 0.25, 1000.0  # seconds
_RESPONSE = 6.0  # the seconds in which the pilot reaches an angle of climb
_SUBSONIC, _SUPERSONIC, _TROPOPAUSE = 900.0, 1750.0, 36000.0  # feet and seconds
_LAST_ANGLE, _AIM = 0.5, CEILING + 1000.0  # the pilot aims to level off just over the ceiling


def _angle(h: Array, v: Array, gamma: Array) -> Array:
    """The angle of climb that the pilot wants."""
    holds_speed = jnp.clip((v - _SUBSONIC) / 150 + 0.25, 0, 0.6)
    first = jnp.minimum(holds_speed, (_TROPOPAUSE - h) / (4 * _RESPONSE * v))
    last = jnp.minimum(_LAST_ANGLE, (_AIM - h) / (3 * _RESPONSE * v))
    is_fast = h + (v**2 - _SUPERSONIC**2) / (2 * 32.174) > _TROPOPAUSE
    return jnp.where(is_fast | (gamma > 0.05) & (h > _TROPOPAUSE + 500), last, first)


def quasi_steady_climb() -> dict[str, object]:
    """A `guess` for the three climbs: steady flight by the charts, which takes 412 seconds."""
    problem = CASES["climb"].problem

    def fly(x: dict[str, Array], _: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        rates = lambda alpha: problem.dynamics(0.0, x, {"alpha": alpha}, {})
        turn = (_angle(x["h"], x["v"], x["gamma"]) - x["gamma"]) / _RESPONSE
        alpha = jnp.zeros(())
        for _round in range(2):
            now, slope = jax.value_and_grad(lambda alpha: rates(alpha)["gamma"])(alpha)
            alpha = jnp.clip(alpha + (turn - now) / slope, -0.3, 0.3)
        following = {name: x[name] + _STEP * rate for name, rate in rates(alpha).items()}
        return following, x | {"alpha": alpha}

    times = np.arange(0, _LONGEST, _STEP)
    path = jax.lax.scan(fly, jax.tree.map(jnp.asarray, problem.initial), times)[1]
    guess = {name: partial(jnp.interp, xp=times, fp=values) for name, values in path.items()}
    return guess | {"tf": times[np.argmax(path["h"] > CEILING)]}
