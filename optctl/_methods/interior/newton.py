"""The Newton system of the collocation program, solved in time linear in the mesh.

With the limits condensed into a diagonal stiffness on the columns, it is the quadratic program

    minimise  d' H d / 2 + (C d)' stiffness (C d) / 2 + gradient' d + pull' C d
    such that the linearised defects vanish,

where C is the derivative of the columns. The inner states of every interval are eliminated at once.
What is left of an interval is its control coefficients b and the stage state s = (x, theta) at its
left edge, and one Riccati recursion eliminates the b. Its pivots are all positive just when the
reduced Hessian is positive definite, so a finite factorisation is the inertia test.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import MIX, Grid, at_points
from optctl._canonical.model import Model
from optctl._methods.interior.program import Derivatives, pad, smoothing
from optctl._numerics import dense
from optctl._numerics.arrays import Array
from optctl._numerics.dense import matmul, matvec, vecmat
from optctl._numerics.radau import RADAU


class Condensed(NamedTuple):
    """The part of the factorisation that does not depend on the inertia correction."""

    rows: Array  # the derivative of the constraint rows at each point
    inverse: Array  # of the derivative of each interval's defects by its inner states
    lift: Array  # (b, s) -> the values at the three points, along the linearised dynamics
    link: Array  # (b, s) -> the next s


class Factors(NamedTuple):
    hessian: Array  # at each point, with the stiffness of all but the control bounds
    stages: Array  # each interval's quadratic form in (b, s), with b eliminated
    start: Array  # the inverse of the cost-to-go at the start

    @property
    def definite(self) -> Array:
        return jnp.all(jnp.isfinite(self.start))


class Step(NamedTuple):
    variables: Array
    costates: Array
    columns: Array


def condense(model: Model, jacobian: Array) -> Condensed:
    spec, count = model.spec, len(jacobian)
    n, m, p = spec.n, spec.m, spec.p
    rates = jacobian[:, :, :n]
    inverse = dense.inverse(RADAU.stage_matrix(rates[..., spec.x]))
    by_control = (rates[..., None, spec.u] * MIX[:, None, :, None]).reshape(count, 3 * n, 3 * m)
    by_state = jnp.broadcast_to(RADAU.left_matrix(n), (count, 3 * n, n))
    by_theta = rates[..., spec.theta].reshape(count, 3 * n, p)
    states = -matmul(inverse, jnp.concatenate([by_control, by_state, by_theta], axis=-1))
    states = states.reshape(count, 3, n, 3 * m + n + p)
    others = np.zeros((3, m + p, 3 * m + n + p))
    others[:, :m, : 3 * m] = np.kron(MIX, np.eye(m)).reshape(3, m, 3 * m)
    others[:, m:, 3 * m + n :] = np.eye(p)
    lift = jnp.concatenate([states, jnp.broadcast_to(others, (count, *others.shape))], axis=2)
    link = jnp.concatenate([states[:, 2], lift[:, 2, spec.theta]], axis=1)
    return Condensed(jacobian[:, :, n + 1 :], inverse, lift, link)


def factor(
    model: Model,
    grid: Grid,
    condensed: Condensed,
    derivatives: Derivatives,
    stiffness: Array,
    cost_weight: Array,
    shift: Array,
    local_shift: Array = 0.0,
) -> Factors:
    """The inertia correction is `shift` per unit time, and `local_shift` by point and variable."""
    spec, lift, rows = model.spec, condensed.lift, condensed.rows
    count, size, controls = len(lift), lift.shape[-1], 3 * spec.m
    is_control = spec.is_control[: spec.variables]
    diagonal = jnp.where(is_control, 0, stiffness[..., : spec.variables])
    diagonal += shift * (grid.weights[..., None] + 1e-2 / count) + local_shift
    hessian = derivatives.hessian + diagonal[..., None] * jnp.eye(spec.variables)
    if spec.rows.size:
        hessian += jnp.sum((stiffness[..., spec.g, None] * rows)[..., None] * rows[..., None, :], 2)

    on_controls = cost_weight * smoothing(model, grid)[:, :, None] * jnp.eye(spec.m)[:, None, :]
    on_controls = on_controls.reshape(count, controls, controls)
    # The controls of the leading interval act on nothing, so they need a curvature of their own.
    idle = 1e-2 * (jnp.arange(count) == 0)[:, None, None]
    on_controls += (stiffness[..., spec.u].reshape(count, controls, 1) + idle) * jnp.eye(controls)
    forms = matmul(lift.reshape(count, -1, size).mT, matmul(hessian, lift).reshape(count, -1, size))
    forms += jnp.pad(on_controls, ((0, 0), (0, size - controls), (0, size - controls)))

    def stage(to_go: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        form, link = interval
        future = dense.transposed_product(link, dense.transposed_product(to_go, link))
        reduced = dense.eliminate(form + future, controls)
        to_go = reduced[controls:, controls:]
        return (to_go + to_go.T) / 2, reduced

    nothing = jnp.zeros((size - controls,) * 2)
    to_go, stages = jax.lax.scan(stage, nothing, (forms, condensed.link), reverse=True)
    return Factors(hessian, stages, dense.eliminate(to_go, len(to_go)))


def solve(
    model: Model,
    condensed: Condensed,
    factors: Factors,
    gradient: Array,
    pull: Array,
    defects: Array,
) -> Step:
    spec, (rows, inverse, lift, link) = model.spec, condensed
    count, n, controls = len(lift), spec.n, 3 * spec.m
    is_control = spec.is_control[: spec.variables]
    gradient += pull[..., : spec.variables]
    at_point = jnp.where(is_control, 0, gradient) + vecmat(pull[..., spec.g], rows)

    drift = -matvec(inverse, defects.reshape(count, 3 * n)).reshape(count, 3, n)
    at_point += matvec(factors.hessian, pad(model, drift))
    lift = lift.reshape(count, 3 * spec.variables, -1)
    linear = vecmat(at_point.reshape(count, -1), lift)
    linear += jnp.pad(gradient[..., spec.u].reshape(count, controls), ((0, 0), (0, n + spec.p)))
    shift = jnp.pad(drift[:, 2], ((0, 0), (0, spec.p)))
    to_go = factors.stages[:, controls:, controls:]
    to_go = jnp.concatenate([to_go[1:], jnp.zeros_like(to_go[:1])])

    def backward(slope: Array, interval: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        linear, link, stage, bias = interval
        total = linear + vecmat(slope + bias, link)
        reduced = matvec(stage[:, :controls], total[:controls])
        return total[controls:] + reduced[controls:], (reduced[:controls], slope)

    inputs = (linear, link, factors.stages, matvec(to_go, shift))
    slope, (offsets, slopes) = jax.lax.scan(backward, jnp.zeros(n + spec.p), inputs, reverse=True)

    def forward(state: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        offset, link, stage, shift = interval
        both = jnp.concatenate([-offset - matvec(stage[:controls, controls:], state), state])
        return matvec(link, both) + shift, both

    inputs = (offsets, link, factors.stages, shift)
    both = jax.lax.scan(forward, -matvec(factors.start, slope), inputs)[1]
    moved = matvec(lift, both).reshape(at_point.shape)
    future = (matvec(to_go, matvec(link, both) + shift) + slopes)[:, None, :n]
    force = (at_point + matvec(factors.hessian, moved))[..., :n]
    force += (np.arange(3) == 2)[:, None] * future
    costates = -vecmat(force.reshape(count, 3 * n), inverse).reshape(count, 3, n)

    coefficients = both[:, :controls].reshape(count, 3, spec.m)
    variables = jnp.concatenate([moved[..., :n], coefficients, moved[..., spec.theta]], axis=-1)
    variables += pad(model, drift)
    columns = jnp.concatenate([variables, matvec(rows, at_points(model, variables))], axis=-1)
    return Step(variables, jnp.where(jnp.arange(count)[:, None, None] > 0, costates, 0), columns)
