"""Algebra on small dense matrices, in forms that XLA compiles to few CPU kernels."""

from functools import partial, reduce

import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jax import lax

from optctl._numerics.arrays import Array

# Above this order LAPACK wins, although a call to it keeps a loop from becoming one kernel.
SMALL = 48
# XLA hands a sum of this many terms to a library that is slow at short rows.
_LONG_SUM = 4096
# Up to this many multiplications, a product of two matrices is quickest written out.
_SHORT_PRODUCT = 6000


def matvec(matrix: Array, vector: Array) -> Array:
    """A batched product. A small one fuses with its neighbours, which a `dot` does not."""
    if matrix.size >= _LONG_SUM:
        return jnp.matvec(matrix, vector)
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def vecmat(vector: Array, matrix: Array) -> Array:
    if matrix.size >= _LONG_SUM:
        return jnp.vecmat(vector, matrix)
    return jnp.sum(vector[..., :, None] * matrix, axis=-2)


def transposed_product(left: Array, right: Array) -> Array:
    """`left.T @ right`. XLA hands the plain product to a library, which splits a loop's kernel."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())))


def matmul(left: Array, right: Array) -> Array:
    """A batched product, written out where a library call would cost more than the arithmetic."""
    inner = left.shape[-1]
    if left.shape[-2] * inner * right.shape[-1] > _SHORT_PRODUCT:
        return left @ right
    columns = lax.split(left, [1] * inner, left.ndim - 1)
    rows = lax.split(right, [1] * inner, right.ndim - 2)
    return reduce(lax.add, map(lax.mul, columns, rows))


def _exchange(matrix: Array, count: int, positive: bool) -> Array:
    """Gauss-Jordan exchange steps on the first `count` pivots of a matrix."""
    order = np.arange(len(matrix))

    def step(j: Array, matrix: Array) -> Array:
        take = partial(
            lax.dynamic_slice_in_dim, start_index=j, slice_size=1, allow_negative_indices=False
        )
        row, column = take(matrix, axis=0), take(matrix, axis=1)
        pivot = take(row, axis=1)
        if positive:
            pivot = jnp.where(pivot > 0, pivot, jnp.nan)
        # Masks that multiply keep the loop over the elements free of branches.
        unit = (order == j).astype(matrix.dtype)[None]
        rest = 1 - unit
        return matrix * rest.T * rest - (column * rest.T - unit.T) * ((row * rest + unit) / pivot)

    return lax.fori_loop(0, count, step, matrix) if count else matrix


def inverse(matrices: Array) -> Array:
    """Invert a batch of matrices that need no pivoting, such as those of implicit stages."""
    size = matrices.shape[-1]
    if size > SMALL:
        return jnp.linalg.inv(matrices)
    # One at a time, so that each stays in the nearest cache.
    return lax.map(partial(_exchange, count=size, positive=False), matrices)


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
