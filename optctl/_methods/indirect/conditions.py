"""The necessary conditions, written by autodiff (McIntyre 2.4 and 2.5).

Along the path the unknown is `z = (x, costate)`. The integrated vector `y` adds to it the
derivative of the cost by theta so far, and then the running cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.model import Model
from optctl._canonical.segments import Point
from optctl._numerics.arrays import Array, epsilon, finite, join, largest


class Decision(NamedTuple):
    u: Array
    prices: Array  # the multipliers of the path equalities


def _hamiltonian(
    model: Model, point: Point, z: Array, theta: Array, decision: Decision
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


def decide(model: Model, point: Point, z: Array, theta: Array, guess: Decision) -> Decision:
    """The control that minimises the Hamiltonian within its bounds, by Newton's method."""
    spec = model.spec
    frozen_z, frozen_theta, guess = jax.lax.stop_gradient((z, theta, guess))
    lo, hi = model.bounds.along[:, spec.u]
    has_equalities = bool(spec.of_kind("Path"))

    def residuals(u: Array, prices: Array, z: Array, theta: Array) -> tuple[Array, Array]:
        return jax.grad(
            lambda u: _hamiltonian(model, point, z, theta, Decision(u, prices)), has_aux=True
        )(u)

    def improve(carry: tuple) -> tuple:
        (u, prices), _, _, count = carry
        twice = lambda u: (residuals(u, prices, frozen_z, frozen_theta),) * 2
        (curvature, rows), (slope, misses) = jax.jacfwd(twice, has_aux=True)(u)
        free = (jnp.asarray(model.segments.pins)[point.segment] == 0) & ~(
            ((u <= lo) & (slope > 0)) | ((u >= hi) & (slope < 0))
        )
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
        moved = jnp.clip(u + step[: spec.m], lo, hi)
        return (
            Decision(moved, prices + step[spec.m :]),
            newton,
            largest(join([moved - u, step[spec.m :]])),
            count + 1,
        )

    size = spec.m + spec.rows.size
    start = guess._replace(u=jnp.clip(guess.u, lo, hi)), jnp.zeros((size, size)), jnp.ones(()), 0
    found, newton, _, _ = jax.lax.while_loop(
        lambda c: (c[2] > epsilon() ** 0.55) & (c[3] < 40), improve, start
    )
    # One more step, which moves nothing, carries the derivative of the minimiser.
    miss = join(residuals(*found, z, theta))
    step = finite(newton) @ (miss - jax.lax.stop_gradient(miss))
    return Decision(found.u + step[: spec.m], found.prices + step[spec.m :])


def field(
    model: Model, point: Point, z: Array, theta: Array, guess: Decision
) -> tuple[Array, Array]:
    """The rate of y; and the control, the prices, and the Hamiltonian's slope by the control."""
    n, decision = model.spec.n, decide(model, point, z, theta, guess)
    value = lambda z, theta, u: _hamiltonian(model, point, z, theta, decision._replace(u=u))[0]
    by_z, by_theta, by_u = jax.grad(value, (0, 1, 2))(z, theta, decision.u)
    running = model.flow(point, z[:n], decision.u, theta)[-1]
    return join([by_z[n:], -by_z[:n], by_theta, running]), join([*decision, by_u])


def end_multipliers(
    model: Model, end: Array, theta: Array, prices: Array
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


def boundary(model: Model, start: Array, end: Array, theta: Array, prices: Array) -> Array:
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
