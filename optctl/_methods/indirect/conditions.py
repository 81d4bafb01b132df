"""The necessary conditions, written by autodiff (McIntyre 2.4 and 2.5).

Along the path the unknown is `z = (x, costate)`. The integrated vector `y` adds to it the
derivative of the cost by theta so far, and then the running cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._accuracy.pontryagin import LEVELS
from optctl._engine.arrays import Array, epsilon, finite, join, largest
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point

# Where a control with two bounds is tried, as shares of its range. None is quite on a bound, where
# the Hamiltonian may be stationary and not least, as it is for a sail that is turned edge-on.
_INSIDE = 1e-4
_TRIED = np.clip(LEVELS, _INSIDE, 1 - _INSIDE)
_MOST_NEWTON_STEPS = 40
# Of the machine epsilon, and times the largest costate: a change in the Hamiltonian that is noise.
# At a free end the costates that a control acts through vanish, and it then keeps its last value.
_NOISE_POWER = 0.5


class Decision(NamedTuple):
    u: Array
    prices: Array  # the multipliers of the path equalities


def _hamiltonian(
    model: PhaseModel, point: Point, z: Array, theta: Array, decision: Decision
) -> tuple[Array, Array]:
    """With the path equalities adjoined; and those equalities, as residuals."""
    n, (lo, hi) = model.spec.n, model.bounds.along[:, model.spec.g]
    residuals = jnp.where(lo == hi, model.rows(point, z[:n], decision.u, theta) - finite(lo), 0)
    value = jnp.sum(join([z[n:], 1.0]) * model.flow(point, z[:n], decision.u, theta))
    return value - jnp.sum(decision.prices * residuals), residuals


def _absolute_inverse(matrix: Array) -> Array:
    """The inverse with every eigenvalue made positive, so that a step never seeks a maximum."""
    sizes, directions = (
        jnp.linalg.eigh(matrix) if len(matrix) > 1 else (matrix.ravel(), jnp.eye(len(matrix)))
    )
    return (directions * finite(1 / jnp.abs(sizes))) @ directions.T


def _in_best_valley(
    value: Callable[[Array], Array], u: Array, lo: Array, hi: Array, noise: Array
) -> Array:
    """The guess, or a lower point of `value` from a scan of each control that has two bounds."""
    boxed = jnp.isfinite(hi - lo)
    margin = _INSIDE * finite(hi - lo)
    u = jnp.clip(u, lo + margin, hi - margin)
    scanned = jnp.where(boxed, lo + _TRIED[:, None] * (hi - lo), u)
    moved = jnp.where(np.eye(len(u), dtype=bool)[:, None], scanned, u).reshape(-1, len(u))
    candidates = jnp.vstack([u, moved])
    values = finite(jax.vmap(value)(candidates), jnp.inf)
    return candidates[jnp.argmin(values + noise * (np.arange(len(values)) > 0))]


def decide(model: PhaseModel, point: Point, z: Array, theta: Array, guess: Decision) -> Decision:
    """The control that minimises the Hamiltonian within its bounds, by Newton's method.

    The principle asks for the least value, and a mere local minimum would also make the equations
    depend on the last iterate. So the search starts in the best valley that a scan finds.
    """
    spec = model.spec
    frozen_z, frozen_theta, guess = jax.lax.stop_gradient((z, theta, guess))
    lo, hi = model.bounds.along[:, spec.u]
    has_equalities = bool(spec.of_kind("Path"))
    noise = epsilon() ** _NOISE_POWER * largest(frozen_z[spec.n :])

    def residuals(u: Array, prices: Array, z: Array, theta: Array) -> tuple[Array, Array]:
        return jax.grad(
            lambda u: _hamiltonian(model, point, z, theta, Decision(u, prices)), has_aux=True
        )(u)

    def value(u: Array) -> Array:
        return _hamiltonian(model, point, frozen_z, frozen_theta, guess._replace(u=u))[0]

    def improve(carry: tuple) -> tuple:
        (u, prices), _, _, count, reach = carry
        twice = lambda u: (residuals(u, prices, frozen_z, frozen_theta),) * 2
        (curvature, rows), (slope, misses) = jax.jacfwd(twice, has_aux=True)(u)
        free = (jnp.asarray(model.segments.pins)[point.segment] == 0) & ~(
            ((u <= lo) & (slope > 0)) | ((u >= hi) & (slope < 0))
        )
        free &= jnp.abs(slope) + largest(jnp.vstack([curvature, rows]), 0) >= noise
        rows, firmness = rows * free, 10 * largest(curvature) + 1.0
        curvature += firmness * rows.T @ rows if has_equalities else 0
        inverse = (
            _absolute_inverse(jnp.where(free[:, None] & free, curvature, jnp.eye(spec.m))) * free
        )
        # The matrix that takes the residuals to the step of the controls and of the prices.
        by_slope = jnp.vstack([-inverse, jnp.zeros((len(misses), spec.m))])
        by_miss = jnp.zeros((spec.m + len(misses), len(misses)))
        if has_equalities:
            schur = rows @ inverse @ rows.T
            live = jnp.diag(schur) > 0
            schur = _absolute_inverse(schur + jnp.diag(~live)) * live
            lever = inverse @ rows.T @ schur
            by_slope = jnp.vstack([lever @ rows @ inverse - inverse, lever.T])
            by_miss = jnp.vstack([-lever, firmness * jnp.diag(live) - schur])
        newton = jnp.hstack([by_slope, by_miss])
        step = finite(newton @ join([slope, misses]))
        step /= jnp.maximum(1, 2 * largest(step[: spec.m] / jnp.maximum(1, jnp.abs(u))))
        moved = jnp.clip(u + reach * step[: spec.m], lo, hi)
        change = largest(join([moved - u, step[spec.m :]]))
        if not has_equalities:
            # A long step must go downhill. Of a short one, the values could not tell.
            falls = (change < epsilon() ** 0.25) | (value(moved) <= value(u))
            moved, reach = jnp.where(falls, moved, u), jnp.where(falls, 1, reach / 4)
        return Decision(moved, prices + step[spec.m :]), newton, change, count + 1, reach

    scans = spec.boxed and not has_equalities
    first = _in_best_valley(value, guess.u, lo, hi, noise) if scans else jnp.clip(guess.u, lo, hi)
    size, one = spec.m + spec.rows.size, jnp.ones((), z.dtype)
    found, newton, *_ = jax.lax.while_loop(
        lambda carry: (carry[2] > epsilon() ** 0.55) & (carry[3] < _MOST_NEWTON_STEPS),
        improve,
        (guess._replace(u=first), jnp.zeros((size, size)), one, 0, one),
    )
    # One more step, which moves nothing, carries the derivative of the minimiser.
    miss = join(residuals(*found, z, theta))
    step = finite(newton) @ (miss - jax.lax.stop_gradient(miss))
    return Decision(found.u + step[: spec.m], found.prices + step[spec.m :])


def field(
    model: PhaseModel, point: Point, z: Array, theta: Array, guess: Decision
) -> tuple[Array, Array]:
    """The rate of y; and the control, the prices, and the Hamiltonian's slope by the control."""
    n, decision = model.spec.n, decide(model, point, z, theta, guess)
    value = lambda z, theta, u: _hamiltonian(model, point, z, theta, decision._replace(u=u))[0]
    by_z, by_theta, by_u = jax.grad(value, (0, 1, 2))(z, theta, decision.u)
    running = model.flow(point, z[:n], decision.u, theta)[-1]
    return join([by_z[n:], -by_z[:n], by_theta, running]), join([*decision, by_u])


def end_multipliers(
    model: PhaseModel, end: Array, theta: Array, prices: Array
) -> tuple[Array, Array, Array]:
    """Those of the final state and of theta, from y at the end; and the constraint rows there."""
    spec, n = model.spec, model.spec.n
    point = model.locate(jnp.ones(()))

    def terminal(x: Array, theta: Array) -> tuple[Array, Array]:
        rows = model.rows(point, x, jnp.zeros(spec.m), theta, True)
        is_end = np.isin(np.arange(spec.columns), spec.end_columns)[spec.g]
        rows = jnp.where(is_end, rows, 0)
        return model.end_cost(point, x, theta) - prices @ rows, rows

    (by_x, by_theta), rows = jax.grad(terminal, (0, 1), has_aux=True)(end[:n], theta)
    return by_x - end[n : 2 * n], by_theta + end[2 * n : -1], rows


def boundary(model: PhaseModel, start: Array, end: Array, theta: Array, prices: Array) -> Array:
    """The end and transversality conditions.

    A value equals its own projection after a step against its multiplier just when it is fixed,
    or free with no multiplier, or on a limit with a multiplier of the right sign.
    """
    spec, n, (first, _, last) = model.spec, model.spec.n, model.bounds
    of_x, of_theta, rows = end_multipliers(model, end, theta, prices)
    values = join([start[:n], end[:n], theta, rows])
    multipliers = join([start[n:], of_x, of_theta, prices])
    lo, hi = jnp.concatenate(
        [first[:, spec.x], last[:, spec.x], first[:, spec.theta], last[:, spec.g]], axis=1
    )
    stepped = values - 1e-3 * multipliers
    return jnp.where(stepped <= lo, values - lo, jnp.where(stepped >= hi, values - hi, multipliers))
