"""The step of Bryson and Denham's equation 50, on a flat vector of choices within bounds.

It has two parts: the least change that corrects the end conditions, and a descent that leaves them
as they are. Choices on a bound that the step pushes against are left out of both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, epsilon, finite, largest
from optctl._numerics.dense import matvec, vecmat

MEMORY = 30
NEAR = 1e-9  # a choice this close to its bound is on it


class Linear(NamedTuple):
    """The linearised problem, with every limit given as room from the present value."""

    gradient: Array
    jacobian: Array
    room: Array  # (2, choices)
    end_room: Array  # (2, conditions)


class Subspace(NamedTuple):
    """The free choices and the active conditions, with the eigenvalues of their I matrix."""

    free: Array
    active: Array
    rows: Array
    raised: Array  # the inverse metric times each row
    values: Array
    vectors: Array

    @classmethod
    def of(cls, jacobian: Array, free: Array, active: Array, direction: Callable) -> "Subspace":
        rows = jnp.where(active[:, None] & free, jacobian, 0)
        raised = free * jax.vmap(direction)(rows)
        matrix = finite(jnp.sum(rows[:, None] * raised, axis=-1))
        values, vectors = (
            jnp.linalg.eigh(matrix) if len(rows) > 1 else (matrix.ravel(), jnp.eye(len(rows)))
        )
        return cls(free, active, rows, raised, values, vectors)

    def solve(self, right: Array, damping: Array | float = 0.0) -> Array:
        """Combinations of conditions that no choice can move are left out (Fitzgerald 2.6)."""
        movable = self.values > 1e3 * epsilon() * largest(self.values) + epsilon() ** 2
        scaled = jnp.where(movable, vecmat(right, self.vectors) / (self.values + damping), 0)
        return matvec(self.vectors, scaled)

    def correction(self, change: Array, damping: Array | float = 0.0) -> Array:
        return vecmat(self.solve(change, damping), self.raised)

    def multipliers(self, gradient: Array) -> Array:
        return self.solve(matvec(self.raised, gradient))

    def tangent(self, change: Array) -> Array:
        return self.free * change - self.correction(matvec(self.rows, change))

    def projected(self, gradient: Array) -> Array:
        return self.free * gradient - vecmat(self.multipliers(gradient), self.rows)


class Active(NamedTuple):
    subspace: Subspace
    wanted: Array  # the change of each active condition that would meet it
    multipliers: Array

    @classmethod
    def blank(cls, conditions: int, choices: int) -> "Active":
        rows, each = jnp.zeros((conditions, choices)), jnp.zeros(conditions)
        flags = jnp.zeros(choices, bool), each != 0
        return cls(Subspace(*flags, rows, rows, each, jnp.zeros((conditions,) * 2)), each, each)


def pressed(linear: Linear, multipliers: Array) -> Array:
    """-1 or 1 for a choice that the gradient presses against its lower or upper bound; else 0."""
    (down, up), push = linear.room, vecmat(multipliers, linear.jacobian) - linear.gradient
    is_low = (down > -NEAR) & (push <= 0) | (down == up)
    return jnp.where(is_low, -1, jnp.where((up < NEAR) & (push >= 0), 1, 0))


def find_active(linear: Linear, direction: Callable, reach: Array) -> Active:
    """Settle which bounds and inequalities hold back a gradient step of length `reach` times it."""
    (down, up), (least, most) = linear.room, linear.end_room
    # While some condition is far off, it alone leads: one that still has room is not pulled tight.
    far_off = jnp.where(least > 1e-3, 1, jnp.where(most < -1e-3, -1, 0))
    at_ease = jnp.any(far_off != 0) & (least < -1e-3) & (most > 1e-3)

    def revise(_: Array, carry: tuple) -> tuple:
        free, side, _ = carry
        subspace = Subspace.of(linear.jacobian, free, side != 0, direction)
        wanted = jnp.where(side > 0, least, jnp.where(side < 0, most, 0))
        multipliers = subspace.multipliers(linear.gradient)
        prices = multipliers + subspace.solve(wanted) / reach
        push = reach * (vecmat(prices, linear.jacobian) - linear.gradient)
        predicted = matvec(linear.jacobian, free * direction(free * push))
        crossed = jnp.where(predicted < least, 1, jnp.where(predicted > most, -1, 0))
        side = jnp.where(
            least == most, 1, jnp.where(side == 0, crossed, jnp.where(side * prices > 0, side, 0))
        )
        side = jnp.where(far_off != 0, far_off, jnp.where(at_ease, 0, side))
        free = pressed(linear, prices) == 0
        return free, side, Active(subspace, wanted, multipliers)

    free = down < up
    side = jnp.where((least >= -NEAR) | (least == most), 1, jnp.where(most <= NEAR, -1, 0))
    return jax.lax.fori_loop(0, 4, revise, (free, side, Active.blank(*linear.jacobian.shape)))[2]


def fitted_correction(active: Active, dP: Array, size: Callable, damped: bool) -> Array:
    """The correction that is asked for, scaled down until it fits into dP.

    If `damped`, it first gives up the combinations of conditions that are dearest to move.
    """
    subspace, damping = active.subspace, jnp.zeros(())
    if damped:
        trials = largest(subspace.values) * np.append(0, np.logspace(-12, 0, 25))[:, None]
        parts = vecmat(active.wanted, subspace.vectors) ** 2 * subspace.values
        lengths = jnp.sum(finite(parts / (subspace.values + trials) ** 2), axis=1)
        damping = jnp.max(jnp.where(lengths > dP**2, trials[:, 0], 0))
    correction = subspace.correction(active.wanted, damping)
    return correction * jnp.minimum(1, dP / (size(correction) + 1e-300))


class Memory(NamedTuple):
    """The latest steps and the changes of the projected gradient over them, newest first."""

    steps: Array
    changes: Array
    curvature: Array  # the inverse of that along the newest step

    @classmethod
    def empty(cls, size: int, pairs: int) -> "Memory":
        return cls(jnp.zeros((pairs, size)), jnp.zeros((pairs, size)), jnp.ones(()))

    def remember(self, step: Array, change: Array, direction: Callable) -> "Memory":
        product, square = jnp.sum(step * change), jnp.sum(change * direction(change))
        sound = (product > 0) & (square > 0)
        push = lambda new, old: jnp.where(sound, jnp.concatenate([new[None], old[:-1]]), old)
        curvature = jnp.where(sound, product / square, 2 * self.curvature)
        return Memory(
            push(step, self.steps), push(change, self.changes), jnp.minimum(curvature, 1e8)
        )

    def descent(self, subspace: Subspace, gradient: Array, direction: Callable) -> Array:
        """The limited-memory BFGS step in the projected space, from this first inverse Hessian."""
        steps, changes = self.steps * subspace.free, self.changes * subspace.free
        products = jnp.sum(steps * changes, axis=1)
        sound = products > 0.1 * jnp.sum(self.steps * self.changes, axis=1)
        pairs = steps, changes, jnp.where(sound & (products > 0), 1 / products, 0)

        def down(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            share = pair[2] * jnp.sum(pair[0] * rest)
            return rest - share * pair[1], share

        def up(result: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            return result + (pair[3] - pair[2] * jnp.sum(pair[1] * result)) * pair[0], None

        rest, shares = jax.lax.scan(down, gradient, pairs)
        result = self.curvature * subspace.tangent(direction(subspace.projected(rest)))
        return -subspace.tangent(jax.lax.scan(up, result, (*pairs, shares), reverse=True)[0])


def within_bounds(linear: Linear, subspace: Subspace, step: Array, direction: Callable) -> Array:
    """Project a step onto the bounds, and let the other choices keep the conditions."""
    intended = matvec(linear.jacobian, step)

    def project(carry: tuple) -> tuple:
        count, step, free = carry
        inside = jnp.clip(step, *linear.room)
        free &= inside == step
        rest = Subspace.of(linear.jacobian, free, subspace.active, direction)
        amends = rest.correction(subspace.active * (intended - matvec(linear.jacobian, inside)))
        return (
            count + 1,
            inside + amends * jnp.minimum(1, largest(step) / (largest(amends) + 1e-300)),
            free,
        )

    def outside(carry: tuple) -> Array:
        return (carry[0] < 4) & jnp.any(jnp.clip(carry[1], *linear.room) != carry[1])

    return jnp.clip(jax.lax.while_loop(outside, project, (0, step, subspace.free))[1], *linear.room)
