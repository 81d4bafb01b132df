"""Algebra on small dense matrices, in forms that XLA compiles to few CPU kernels."""

import jax.numpy as jnp
import jax.scipy.linalg as linalg
from jax import lax

from optctl._numerics.arrays import Array

# Above this order LAPACK wins, although a call to it keeps a loop from becoming one kernel.
SMALL = 40


def matvec(matrix: Array, vector: Array) -> Array:
    """A batched product that fuses with its neighbours, which a `dot` does not."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def vecmat(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[..., :, None] * matrix, axis=-2)


def transposed_product(left: Array, right: Array) -> Array:
    """`left.T @ right`. XLA hands the plain product to a library, which splits a loop's kernel."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())))


def matmul(left: Array, right: Array) -> Array:
    """A batched product, written out where a library call would cost more than the arithmetic."""
    inner = left.shape[-1]
    if inner > 9:
        return left @ right
    return sum(left[..., k, None] * right[..., k, None, :] for k in range(inner))


def _exchange(matrix: Array, count: int, positive: bool) -> Array:
    """Gauss-Jordan exchange steps on the first `count` pivots of a batch of matrices."""
    rows, columns = (jnp.arange(size) for size in matrix.shape[-2:])

    def step(j: Array, matrix: Array) -> Array:
        row = lax.dynamic_slice_in_dim(matrix, j, 1, -2, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(matrix, j, 1, -1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, j, 1, -1, allow_negative_indices=False)
        if positive:
            pivot = jnp.where(pivot > 0, pivot, jnp.nan)
        in_row, in_column = (rows == j)[:, None], columns == j
        update = jnp.where(in_row, -1, column) * (jnp.where(in_column, 1, row) / pivot)
        return jnp.where(in_row | in_column, 0, matrix) - update

    return lax.fori_loop(0, count, step, matrix) if count else matrix


def inverse(matrices: Array) -> Array:
    """Invert a batch of matrices that need no pivoting, such as those of implicit stages."""
    size = matrices.shape[-1]
    return _exchange(matrices, size, False) if size <= SMALL else jnp.linalg.inv(matrices)


def eliminate(matrix: Array, count: int) -> Array:
    """Turn the symmetric `[[R, S], [S', Q]]` into `[[R^-1, R^-1 S], [-S' R^-1, Q - S' R^-1 S]]`.

    `R` has order `count`. The result is NaN just when `R` is not positive definite.
    """
    if len(matrix) <= SMALL:
        return _exchange(matrix, count, True)
    coupling = matrix[:count, count:]
    factor = linalg.cho_factor(matrix[:count, :count])
    top = linalg.cho_solve(factor, jnp.hstack([jnp.eye(count), coupling]))
    gain = top[:, count:]
    return jnp.vstack([top, jnp.hstack([-gain.T, matrix[count:, count:] - coupling.T @ gain])])
