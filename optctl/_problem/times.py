"""The start and the end in time, which may each be fixed or free."""

import numpy as np
from jax.typing import ArrayLike

from optctl._engine.arrays import Array, as_real, xp
from optctl._errors import ProblemError
from optctl._problem import values
from optctl._problem.markers import End, Free, Lasting, Time, Until
from optctl._problem.values import default_value, exceeds, interval


def read(given: object, label: str) -> Time:
    """A number or `Free`."""
    if not isinstance(given, Free):
        return values.scalar(given, label)
    free = values.entry(given, label)
    values.check_fits(free, (), label)
    return free


def with_start_guess(t0: Time, tf: End) -> Time:
    """A free start always has a guess, which lies before the end."""
    if not isinstance(t0, Free) or t0.guess is not None:
        return t0
    end = tf.guess if isinstance(tf, Free | Until) else None if isinstance(tf, Lasting) else tf
    end = latest(t0, tf) if end is None else end
    before = Free(None, t0.lo, xp.minimum(interval(t0)[1], end))
    return Free(default_value(before, xp.minimum(0, end - 1)), t0.lo, t0.hi)


def check_order(t0: Time, tf: End) -> None:
    given = tf.duration if isinstance(tf, Lasting) else tf
    ends = [given.guess, getattr(given, "hi", None)] if isinstance(given, Free | Until) else [given]
    start = default_value(t0)
    for end in ends:
        if isinstance(tf, Lasting):
            if exceeds(0, end, or_equals=True):
                raise ProblemError(f"duration must be positive, but is given as {end}.")
        elif exceeds(start, end, or_equals=True):
            told = f"t0, which is guessed as {start}" if isinstance(t0, Free) else f"t0 = {t0}"
            raise ProblemError(f"tf must come after {told}, but is given as {end}.")


def latest(t0: Time, tf: End) -> Array | float:
    if isinstance(tf, Lasting):
        return interval(t0)[1] + interval(tf.duration)[1]
    return np.inf if isinstance(tf, Until) else interval(tf)[1]


def guessed_end(t0: Time, tf: End) -> Array:
    start = default_value(t0)
    if isinstance(tf, Lasting):
        return start + guessed_end(as_real(0), tf.duration)
    if not isinstance(tf, Free):
        return tf.guess if isinstance(tf, Until) else tf
    lo = xp.maximum(interval(tf)[0], start)
    return default_value(Free(tf.guess, lo, tf.hi), start + xp.maximum(1, 2 * (lo - start)), start)


def is_chosen(tf: End | ArrayLike) -> bool:
    """Whether the solver chooses the end by itself, apart from the start."""
    return isinstance(tf.duration if isinstance(tf, Lasting) else tf, Free | Until)


def has_free_duration(t0: Time, tf: End) -> bool:
    return is_chosen(tf) or (isinstance(t0, Free) and not isinstance(tf, Lasting))


def has_free_end(t0: Time, tf: End) -> bool:
    return is_chosen(tf) or (isinstance(t0, Free) and isinstance(tf, Lasting))


def check_within(given: Array, t0: Time, tf: End, label: str) -> None:
    first, last = interval(t0)[0], latest(t0, tf)
    if exceeds(first, given) or exceeds(given, last):
        outside = np.min(given) if exceeds(first, given) else np.max(given)
        raise ProblemError(f"{label} is {outside}, which is not between t0 and tf.")


def breaks(given: object) -> Array:
    if isinstance(given, tuple | list) and not given:
        return as_real(np.zeros(0))
    found = values.number(given, "breaks")
    if found.ndim > 1:
        raise ProblemError(f"breaks must be a list of times, but has shape {found.shape}.")
    return found.ravel()
