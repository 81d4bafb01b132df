"""The metric that gives a step its size dP, and so decides which direction is the steepest."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, join
from optctl._errors import ProblemError
from optctl._model.phase import PhaseModel
from optctl._numerics.curve import blend, spread

# The integrals of the products of the quadratic Bernstein polynomials.
MASS = np.array([[6.0, 3.0, 1.0], [3.0, 4.0, 3.0], [1.0, 3.0, 6.0]]) / 30
_CENTRES = np.array([1, 3, 5]) / 6


def _weight_matrix(model: PhaseModel, weight: Callable, time: Array) -> Array:
    given, m = weight(time), model.spec.m
    if isinstance(given, Mapping):
        if set(given) != set(model.spec.controls.names):
            raise ProblemError(f"weight(t) must name the controls {model.spec.controls.names}.")
        given = model.spec.controls.pack(given)
    given = jnp.asarray(as_real(given))
    if given.shape not in ((), (m,), (m, m)):
        raise ProblemError(f"weight(t) has shape {given.shape}, but there are {m} controls.")
    return given if given.ndim == 2 else given * jnp.eye(m)


class Metric(NamedTuple):
    """`dP**2` is the mean over time of `du' W du`, plus the squared changes of the constants.

    A Sobolev metric adds the squared slope of `du`, times a squared length.
    """

    widths: Array
    root: Array | None  # the Cholesky factor of W at each coefficient, and its inverse
    springs: Array | None  # between neighbouring coefficients

    @classmethod
    def of(
        cls, model: PhaseModel, edges: Array, theta: Array, weight: Callable | None, length: float
    ) -> "Metric":
        centres, root = spread(edges, _CENTRES).ravel(), None
        if weight is not None:
            times = model.clock(model.locate(centres), theta)[0]
            lower = jnp.linalg.cholesky(jax.vmap(lambda t: _weight_matrix(model, weight, t))(times))
            root = jnp.stack([lower, jnp.linalg.inv(lower)])
        return cls(jnp.diff(edges), root, length**2 / jnp.diff(centres) if length else None)

    def _split(self, vector: Array, m: int) -> tuple[Array, Array]:
        count = 3 * len(self.widths)
        return vector[: count * m].reshape(count, m), vector[count * m :]

    def direction(self, gradient: Array, m: int) -> Array:
        """The change that gains the most for its size: the inverse metric times the gradient."""
        u, constants = self._split(gradient, m)
        if self.root is not None:
            u = jnp.einsum("kij,kj->ki", self.root[1], u)
        if self.springs is None:
            u = (
                blend(np.linalg.inv(MASS), u.reshape(len(self.widths), 3, m))
                / self.widths[:, None, None]
            )
        else:
            below, above = join([0.0, self.springs]), join([self.springs, 0.0])
            middle = jnp.repeat(self.widths / 3, 3) + below + above
            u = jax.lax.linalg.tridiagonal_solve(*map(jnp.asarray, (-below, middle, -above, u)))
        if self.root is not None:
            u = jnp.einsum("kji,kj->ki", self.root[1], u.reshape(-1, m))
        return join([u, constants])

    def size(self, change: Array, m: int) -> Array:
        u, constants = self._split(change, m)
        if self.root is not None:
            u = jnp.einsum("kji,kj->ki", self.root[0], u)
        blocks, widths = u.reshape(len(self.widths), 3, m), self.widths[:, None, None]
        if self.springs is None:
            square = jnp.sum(widths * blocks * blend(MASS, blocks))
        else:
            square = jnp.sum(widths / 3 * blocks**2) + jnp.sum(
                self.springs[:, None] * jnp.diff(u, axis=0) ** 2
            )
        return jnp.sqrt(square + jnp.sum(constants**2))
