"""The algebraic variables that go with a state, for a simulation."""

import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array, epsilon, frozen, join, largest, padded
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point

_MOST_STEPS = 60
_REACH = 0.5  # of a variable's size or its scale, and of the way to a bound, in one step


def with_algebraic(
    model: PhaseModel, point: Point, x: Array, u: Array, z: Array, theta: Array
) -> Array:
    """The scaled controls, then the root that Newton's method finds from `z`; or NaN for none."""
    spec = model.spec
    labels = [label for label in spec.equations if label not in spec.projections.names]
    rows = jnp.array(spec.columns_of(labels)) - spec.variables
    inputs = lambda u, z: padded(join([u, z]), 0, spec.projections.size)

    def newton(
        z: Array, model: PhaseModel, point: Point, x: Array, u: Array, theta: Array
    ) -> Array:
        residual = lambda z: model.rows(point, x, inputs(u, z), theta)[rows]
        return -jnp.linalg.solve(frozen(jax.jacfwd(residual)(z)), residual(z))

    live = model, point, x, u, theta
    fixed, settled = frozen(live), epsilon() ** 0.5
    lo, hi = fixed[0].bounds.along[:, spec.u][:, spec.z]

    def step(carry: tuple) -> tuple:
        z, change = carry[0], newton(carry[0], *fixed)
        reach = largest(change / jnp.maximum(1, jnp.abs(z)))
        moved = z + change / jnp.maximum(1, reach / _REACH)
        # Where there are several roots, the bounds say which is meant.
        return jnp.clip(moved, z + _REACH * (lo - z), z + _REACH * (hi - z)), reach, carry[2] + 1

    going = lambda carry: (carry[1] > settled) & (carry[2] < _MOST_STEPS)
    z, reach, _ = jax.lax.while_loop(going, step, (frozen(z), jnp.full((), jnp.inf), 0))
    # One more step has the derivatives of the root.
    return inputs(u, jnp.where(reach <= settled, z + newton(z, *live), jnp.nan))
