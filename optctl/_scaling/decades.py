"""The size of a state in each interval, where it spans many decades.

An epidemic grows from one case, and a dose must leave one spore in a trillion. An error of a
millionth of the scale would swamp either, so there a state is judged against its own value, as by
an integrator's `rtol * |x| + atol`. All of these sizes are shares of the scale, and mostly 1.
"""

import numpy as np
from jaxtyping import Float

from optctl._engine import control
from optctl._engine.arrays import Array, finite, largest, padded, xp
from optctl._numerics.dense import matvec

_SLACK = 100.0  # a state within this factor of its scale is judged by that scale
_LEAST = 1e-18  # its square must not underflow in single precision
_MOST_RATE = 5.0  # a step that asks for more than this many e-folds is taken as it is
_LINKS = 4  # along which one state's size is passed to the next


def least_size(limits: Array, costates: Array) -> Array:
    """The least that matters: a limit on a state or a row, or what moves the cost; or else 1."""
    seeds = xp.where(limits != 0, xp.abs(limits), 1)
    least = xp.minimum(xp.min(seeds), 1 / xp.maximum(largest(costates), 1))
    return xp.where(least < _SLACK**-2, xp.maximum(least, _LEAST), 1)


def by_value(x: Float[Array, "intervals points n"], least: Array) -> Float[Array, "intervals n"]:
    return xp.minimum(_SLACK * xp.maximum(largest(finite(x), 1), least), 1)


def unless_driven(
    sizes: Float[Array, "intervals n"], slopes: Float[Array, "intervals points n variables"]
) -> Float[Array, "intervals n"]:
    """A state is small only if all that drives it is, and not because it rests near zero.

    `slopes` are those of the rates by unit time.
    """
    n = sizes.shape[1]
    steepest, is_own = largest(finite(slopes), 1), np.eye(n, slopes.shape[-1]) > 0
    damping = 1 + xp.sum(xp.where(is_own, steepest, 0), axis=-1, keepdims=True)
    gains = xp.where(is_own, 0, steepest / damping)
    for _ in range(min(n, _LINKS)):
        drivers = of_variables(sizes, gains.shape[-1])
        sizes = xp.clip(matvec(gains, xp.where(drivers < 1, drivers, _SLACK)), sizes, 1)
    return sizes


def stepped(variables: Array, change: Array, sizes: Float[Array, "intervals 1 columns"]) -> Array:
    """A state that is small by its own value moves by a factor, as it grows and decays."""
    return control.cond(
        xp.min(sizes) < 1, lambda: _by_factors(variables, change, sizes), lambda: variables + change
    )


def _by_factors(variables: Array, change: Array, sizes: Array) -> Array:
    sizes = sizes[..., : variables.shape[-1]]
    by_factor = (sizes < 1) & (sizes < _SLACK**2 * xp.abs(variables))
    rate = change / xp.where(by_factor, variables, np.inf)
    by_factor = by_factor & (xp.abs(rate) < _MOST_RATE)
    return variables + xp.where(
        by_factor, variables * xp.expm1(xp.where(by_factor, rate, 0)), change
    )


def of_variables(sizes: Float[Array, "intervals n"], count: int) -> Array:
    rest = count - sizes.shape[1]
    return padded(sizes, 0, rest) + (np.arange(count) >= sizes.shape[1]).astype(sizes.dtype)


def of_columns(
    sizes: Float[Array, "intervals n"], slopes: Float[Array, "intervals points rows variables"]
) -> Float[Array, "intervals 1 columns"]:
    """A row is as small as the variables that it reads."""
    variables, steepest = of_variables(sizes, slopes.shape[-1]), largest(finite(slopes), 1)
    whole = xp.sum(steepest, axis=-1)
    rows = xp.sum(steepest * variables[:, None], axis=-1) / xp.where(whole > 0, whole, 1)
    return xp.concatenate([variables, xp.where(whole > 0, rows, 1)], axis=-1)[:, None]
