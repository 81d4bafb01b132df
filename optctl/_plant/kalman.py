"""The covariance of an estimate, by Kalman's recursion along the estimated path."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from optctl._engine.arrays import Array, epsilon, stored
from optctl._numerics.dense import matmul, matvec

_HALVINGS = 20  # leave a step that two terms of a series get right, also for stiff dynamics
_KNOWN_POWER = 0.7  # of the machine epsilon: less than this share of a variance is round-off

Matrices = Float[Array, "*gaps n n"]


def _carried(transition: Matrices, covariance: Matrices) -> Matrices:
    return matmul(stored(matmul(transition, covariance)), transition.mT)


def propagators(slopes: Matrices, densities: Matrices) -> tuple[Matrices, Matrices]:
    """Over a unit of time with constant coefficients: the transition, and the added covariance.

    By doubling, since the exponential of Van Loan's matrix overflows for stiff dynamics.
    """
    step, pushed = slopes / 2**_HALVINGS, densities / 2**_HALVINGS

    def doubled(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, added = carry
        moved = stored(added + matmul(change, added))
        return 2 * change + matmul(change, change), added + moved + matmul(moved, change.mT)

    first = step + step @ step / 2, pushed + (step @ pushed + pushed @ step.mT) / 2
    change, added = jax.lax.fori_loop(0, _HALVINGS, doubled, first)
    return jnp.eye(step.shape[-1]) + change, added


def in_series(transitions: Matrices, added: Matrices) -> tuple[Matrices, Matrices]:
    """The propagators of the parts of each gap, along the second axis, as one."""
    whole, total = transitions[:, 0], added[:, 0]
    for part in range(1, transitions.shape[1]):
        each = transitions[:, part]
        whole, total = matmul(each, whole), _carried(each, total) + added[:, part]
    return whole, total


def filtered(
    first: Array, transitions: Matrices, added: Matrices, seen: Float[Array, "gaps readings n"]
) -> Matrices:
    """The covariance at the start, and after each gap and the readings that end it.

    `seen` has the slopes of those readings over their deviations, and zeros for a missing one.
    """

    def read(covariance: Array, slopes: Array) -> tuple[Array, None]:
        spread = matvec(covariance, slopes)
        gain = spread / (jnp.sum(slopes * spread) + 1)
        # Joseph's form, which stays positive.
        kept = jnp.eye(len(gain)) - gain[:, None] * slopes
        return _carried(kept, covariance) + gain[:, None] * gain, None

    def across(covariance: Array, gap: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        transition, more, slopes = gap
        found = jax.lax.scan(read, _carried(transition, covariance) + more, slopes)[0]
        return ((found + found.T) / 2,) * 2

    return jnp.concatenate(
        [first[None], jax.lax.scan(across, first, (transitions, added, seen))[1]]
    )


def square_root(covariance: Array) -> Array:
    """Cholesky's factor, with a column of zeros for each direction that is known exactly."""
    least = epsilon() ** _KNOWN_POWER * jnp.diag(covariance)

    def column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        is_open = pivot > least[index]
        found = is_open * rest[index] / jnp.sqrt(jnp.where(is_open, pivot, 1))
        return rest - jnp.outer(found, found), found

    return jax.lax.scan(column, covariance, jnp.arange(len(least)))[1].T
