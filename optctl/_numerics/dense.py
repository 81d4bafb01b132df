"""Algebra on small dense matrices: by LAPACK under NumPy, and in few kernels under XLA."""

from collections.abc import Callable
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from optctl._jax import is_eager
from optctl._numerics import control, logarithmic
from optctl._numerics.arrays import Array

# Above this order LAPACK wins, although a call to it keeps a loop from becoming one kernel.
SMALL = 48
# XLA hands a sum of this many terms to a library that is slow at short rows.
_LONG_SUM = 4096
# Up to this many multiplications, a product of two matrices is quickest written out.
_SHORT_PRODUCT = 6000


def matvec(matrix: Array, vector: Array) -> Array:
    """A batched product. A small one fuses with its neighbours, which a `dot` does not."""
    if is_eager():
        return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]
    if matrix.size >= _LONG_SUM:
        return jnp.matvec(matrix, vector)
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def vecmat(vector: Array, matrix: Array) -> Array:
    if is_eager():
        return (vector[..., None, :] @ matrix)[..., 0, :]
    if matrix.size >= _LONG_SUM:
        return jnp.vecmat(vector, matrix)
    return jnp.sum(vector[..., :, None] * matrix, axis=-2)


def matmul(left: Array, right: Array) -> Array:
    """A batched product, written out where a library call would cost more than the arithmetic."""
    inner = left.shape[-1]
    if is_eager() or not 0 < left.shape[-2] * inner * right.shape[-1] <= _SHORT_PRODUCT:
        return left @ right
    columns = lax.split(left, [1] * inner, left.ndim - 1)
    rows = lax.split(right, [1] * inner, right.ndim - 2)
    return reduce(lax.add, map(lax.mul, columns, rows))


def recurrence(
    matrices: Array, offsets: Array, first: Array, reverse: bool = False, parallel: bool = False
) -> Array:
    """The values of `y -> matrix @ y + offset` from `first`, one more than there are matrices."""
    if parallel and not is_eager():
        return logarithmic.recurrence(matrices, offsets, first, reverse)
    product = cast(Callable, np.dot if is_eager() else matvec)
    step = lambda y, matrix, offset: (product(matrix, y) + offset, y)
    last, others = control.scan(step, first, matrices, offsets, reverse=reverse)
    parts = [last[None], others] if reverse else [others, last[None]]
    return (np if is_eager() else jnp).concatenate(parts)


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
    if is_eager():
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    if size > SMALL:
        return jnp.linalg.inv(matrices)
    one = partial(_exchange, count=size, positive=False)
    # A CPU takes them one at a time, so that each stays in its nearest cache.
    return lax.platform_dependent(matrices, cpu=partial(lax.map, one), default=jax.vmap(one))


def _eliminate_on_host(matrices: np.ndarray, count: int) -> np.ndarray:
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrices[..., :count, :count]))
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
    half = root @ matrices[..., :count, count:]
    gain, rest = root.mT @ half, matrices[..., count:, count:] - half.mT @ half
    return np.block([[root.mT @ root, gain], [-gain.mT, rest]])


def eliminate(matrix: Array, count: int) -> Array:
    """Turn the symmetric `[[R, S], [S', Q]]` into `[[R^-1, R^-1 S], [-S' R^-1, Q - S' R^-1 S]]`.

    `R` has order `count`. The result is NaN just when `R` is not positive definite.
    """
    if is_eager():
        return _eliminate_on_host(np.asarray(matrix), count)
    if len(matrix) <= SMALL:
        return _exchange(matrix, count, True)
    from jax.scipy import linalg

    coupling = matrix[:count, count:]
    factor = linalg.cho_factor(matrix[:count, :count])
    top = linalg.cho_solve(factor, jnp.hstack([jnp.eye(count), coupling]))
    gain = top[:, count:]
    return jnp.vstack([top, jnp.hstack([-gain.T, matrix[count:, count:] - coupling.T @ gain])])


def _riccati_on_host(forms: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """The loop does the least that the next stage needs, and the rest is done for all at once."""
    forms, to_go = forms.copy(), np.zeros((links.shape[1],) * 2)
    for form, link in zip(forms[::-1], links[::-1], strict=True):
        form += link.T.dot(to_go.dot(link))
        coupling = form[:count, count:]
        try:
            to_go = form[count:, count:] - coupling.T.dot(
                np.linalg.solve(form[:count, :count], coupling)
            )
        except np.linalg.LinAlgError:
            return forms * np.nan
        to_go = (to_go + to_go.T) / 2
    return _eliminate_on_host(forms, count)


def _transposed_product(left: Array, right: Array) -> Array:
    """`left.T @ right`. XLA hands a plain product to a library, which splits a loop's kernel."""
    if left.size * right.shape[1] < _LONG_SUM:
        return jnp.sum(left[:, :, None] * right[:, None, :], axis=0)
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())))


def riccati(forms: Array, links: Array, count: int, parallel: bool = False) -> Array:
    """Backwards: add the next form's Schur complement through a link, and `eliminate`."""
    if is_eager():
        return _riccati_on_host(np.asarray(forms), np.asarray(links), count)
    if parallel:
        later = links.mT @ logarithmic.costs_to_go(forms, links, count) @ links
        return jax.vmap(partial(eliminate, count=count))(forms + later)

    def stage(to_go: Array, form: Array, link: Array) -> tuple[Array, Array]:
        reduced = eliminate(
            form + _transposed_product(link, _transposed_product(to_go, link)), count
        )
        to_go = reduced[count:, count:]
        return (to_go + to_go.T) / 2, reduced

    last: Array = jnp.zeros((links.shape[1],) * 2)
    return control.scan(stage, last, forms, links, reverse=True)[1]
