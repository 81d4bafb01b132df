"""The variance that correlated noise adds: a double integral over the path (Fitzgerald 3.4)."""

import itertools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed, Params
from optctl._jax import is_eager
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._noise import statistics
from optctl._noise.system import System, transition

_ROWS_AT_ONCE = 128


def variances(
    system: System, items: list[PyTree], samples: tuple, weights: Array, p: Params
) -> Array:
    """For each item at the end, from samples `(t, x, u)` up to the end, and their weights."""
    t, x, _ = samples
    a, g = jax.vmap(lambda *at: system.linear(at, p))(*samples)
    steps = jax.vmap(transition)((a[1:] + a[:-1]) / 2 * jnp.diff(t)[:, None, None])
    tf, last = jax.tree.map(lambda values: values[-1], (t, x))
    slopes = [system.end_slopes(item, tf, last, p)[1] for item in items]
    final = jnp.concatenate(slopes)
    back = lambda adjoint, step: (adjoint @ step,) * 2
    _, earlier = jax.lax.scan(back, final, steps, reverse=True)
    kicks = (
        jnp.concatenate([earlier, final[None]]) @ g[..., system.whites :] * weights[:, None, None]
    )

    @jax.checkpoint
    def row(at: tuple[tuple, Array]) -> Array:
        correlations = jax.vmap(lambda other: system.correlation(at[0], other, p))(samples)
        return at[1] @ jnp.sum(correlations[:, :, None] * kicks[:, None], axis=(0, 3))

    covariance = jnp.sum(jax.lax.map(row, (samples, kicks), batch_size=_ROWS_AT_ONCE), axis=0)
    ends = np.cumsum([0, *map(len, slopes)])
    blocks = (covariance[i:j, i:j] for i, j in itertools.pairwise(ends))
    return jnp.stack(
        [
            jnp.sum(statistics.metric(item) * block)
            for item, block in zip(items, blocks, strict=True)
        ]
    )


def matrix(system: System, samples: tuple, p: Params) -> Array:
    """The correlation between all samples, as one square matrix."""
    blocks = jax.vmap(
        lambda one: jax.vmap(lambda other: system.correlation(one, other, p))(samples)
    )(samples)
    size = len(blocks) * blocks.shape[-1]
    return blocks.transpose(0, 2, 1, 3).reshape(size, size)


def indefiniteness(correlations: Array) -> str:
    """Why this is no correlation matrix, or nothing if it is one."""
    correlations = np.asarray(correlations)
    if not np.allclose(
        correlations, correlations.T, rtol=0, atol=1e-6 * np.abs(correlations).max()
    ):
        return "The correlation function is not symmetric, so it is not positive semidefinite."
    sizes = np.linalg.eigvalsh(correlations)
    if sizes[0] >= -1e3 * np.finfo(sizes.dtype).eps ** 0.75 * sizes[-1]:
        return ""
    return (
        "The correlation function is not positive semidefinite along "
        "this path, so no noise has it: "
        f"its eigenvalues run from {sizes[0]:.3g} to {sizes[-1]:.3g}."
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CorrelatedModel(PhaseModel):
    """A model in which those variances add to the cost and to some end conditions."""

    original: Boxed  # the problem with its noise
    targets: tuple[tuple[str, int], ...] = field(
        metadata={"static": True}
    )  # each item's label and column

    def path_terms(self, points: Point, weights: Array, x: Array, u: Array, theta: Array) -> Array:
        terms = self._path_terms(points, weights, x, u, theta)
        return np.asarray(terms) if is_eager() else terms

    @compiled(level=0)
    def _path_terms(self, points: Point, weights: Array, x: Array, u: Array, theta: Array) -> Array:
        system = System(self.original.open())
        t, x, u = jax.vmap(lambda point, x, u: self.arguments(point, x, u, theta)[:3])(points, x, u)
        samples = t, system.states.bare({name: x[name] for name in system.states.names}), u
        params = self.named_params(theta)
        p = {name: params[name] for name in system.problem.params}
        items = [statistics.items(system.problem)[label] for label, _ in self.targets]
        found = variances(system, items, samples, weights * self.clock(points, theta)[1], p)
        placed = np.eye(self.spec.columns + 1)[[column + 1 for _, column in self.targets]]
        return found @ placed / jnp.append(self.cost_scale, self.scale)
