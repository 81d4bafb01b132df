"""Whether a path ends where its stopping condition first reaches zero."""

import numpy as np

from optctl._engine.arrays import Array, xp

_OFF_THE_STOP = 1e-4  # a scaled stopping condition this large is clearly on one side
_NEAR_THE_END = 0.99  # of the duration: after this, a zero is that of the end itself


def is_first_stop(tau: Array, stop: Array, direction: Array) -> Array:
    """From samples of the scaled condition, at these unit times.

    The best path may graze the stop and go on. An integration of it would end there.
    """
    below, above = (xp.min(xp.where(side * stop > _OFF_THE_STOP, tau, np.inf)) for side in (-1, 1))
    direction = xp.where(direction == 0, xp.where(below < above, 1, -1), direction)
    armed, room = xp.where(direction > 0, below, above), -direction * stop
    last_clear = xp.max(xp.where(room > _OFF_THE_STOP, tau, 0))
    least = xp.where(tau < _NEAR_THE_END, 0, -_OFF_THE_STOP)
    least = xp.where(tau < last_clear, _OFF_THE_STOP, least)
    return (armed < np.inf) & ~xp.any((room < least) & (tau > armed))
