"""Algebra on small dense matrices: by LAPACK under NumPy, and in few kernels under XLA."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from optctl._engine import control
from optctl._engine.arrays import Array, stored
from optctl._jax import is_eager
from optctl._numerics import logarithmic

# Above this order LAPACK wins, although a call to it keeps a loop from becoming one kernel.
SMALL = 48
# XLA hands a sum of this many terms to a library that is slow at short rows.
_LONG_SUM = 4096
# Up to this many multiplications, a product of two matrices is quickest written out.
_SHORT_PRODUCT = 16000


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
    if matrix.size < _LONG_SUM:
        return jnp.sum(vector[..., :, None] * matrix, axis=-2)
    if matrix.shape[-2] > SMALL or vector.ndim != matrix.ndim - 1:
        return jnp.vecmat(vector, matrix)
    return stored(matmul(stored(vector)[..., None, :], matrix)[..., 0, :])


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
    product = cast(Callable, np.dot if is_eager() else matvec if first.ndim == 1 else matmul)
    step = lambda y, matrix, offset: (product(matrix, y) + offset, y)
    last, others = control.scan(step, first, matrices, offsets, reverse=reverse)
    parts = [last[None], others] if reverse else [others, last[None]]
    return (np if is_eager() else jnp).concatenate(parts)


def _exchange(matrix: Array, positive: bool) -> Array:
    """Gauss-Jordan exchange steps, which turn `[R, S]` into `[R^-1, R^-1 S]`."""
    rows, columns = np.arange(len(matrix))[:, None], np.arange(matrix.shape[1])[None]

    def step(j: Array, matrix: Array) -> Array:
        take = partial(
            lax.dynamic_slice_in_dim, start_index=j, slice_size=1, allow_negative_indices=False
        )
        row, column = take(matrix, axis=0), take(matrix, axis=1)
        pivot = take(row, axis=1)
        if positive:
            pivot = jnp.where(pivot > 0, pivot, jnp.nan)
        row = stored(jnp.where(columns == j, 1, row) * (1 / pivot))
        column = stored(jnp.where(rows == j, -1, column))
        return jnp.where((rows == j) | (columns == j), 0, matrix) - column * row

    return lax.fori_loop(0, len(matrix), step, matrix) if len(matrix) else matrix


def inverse(matrices: Array) -> Array:
    """Invert a batch of matrices that need no pivoting, such as those of implicit stages."""
    if is_eager():
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    if matrices.shape[-1] > SMALL:
        return jnp.linalg.inv(matrices)
    one = partial(_exchange, positive=False)
    # A CPU takes them one at a time, so that each stays in its nearest cache.
    return lax.platform_dependent(matrices, cpu=partial(lax.map, one), default=jax.vmap(one))


class Eliminated(NamedTuple):
    """The symmetric `[[R, S], [S', Q]]` without its first unknowns; NaN unless `R` is definite."""

    inverse: Array  # R^-1
    gain: Array  # R^-1 S
    rest: Array  # Q - S' R^-1 S


def _eliminate_on_host(matrices: np.ndarray, count: int) -> Eliminated:
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrices[..., :count, :count]))
    except np.linalg.LinAlgError:
        root = np.full_like(matrices[..., :count, :count], np.nan)
    half = root @ matrices[..., :count, count:]
    rest = matrices[..., count:, count:] - half.mT @ half
    return Eliminated(root.mT @ root, root.mT @ half, (rest + rest.mT) / 2)


def eliminate(matrix: Array, count: int) -> Eliminated:
    if is_eager():
        return _eliminate_on_host(np.asarray(matrix), count)
    coupling = matrix[:count, count:]
    if count <= SMALL:
        top = _exchange(matrix[:count], True)
    else:
        from jax.scipy import linalg

        factor = linalg.cho_factor(matrix[:count, :count])
        top = linalg.cho_solve(factor, jnp.hstack([jnp.eye(count), coupling]))
    rest = stored(matrix[count:, count:] - matmul(coupling.T, top[:, count:]))
    return Eliminated(top[:, :count], top[:, count:], (rest + rest.T) / 2)


def _riccati_on_host(forms: np.ndarray, links: np.ndarray, count: int) -> Eliminated:
    """The loop does the least that the next stage needs, and the rest is done for all at once."""
    from scipy.linalg import get_lapack_funcs

    # NumPy's own solve takes three times as long to call, and goes on past a negative pivot.
    solve = get_lapack_funcs("posv", dtype=forms.dtype) if count else lambda a, b: (a, b, 0)
    forms, twice = forms.copy(), np.zeros((links.shape[1],) * 2, forms.dtype)
    for form, link, half in zip(forms[::-1], links[::-1], links[::-1].mT / 2, strict=True):
        form += half.dot(twice.dot(link))
        coupling = form[:count, count:]
        _, gain, has_failed = solve(form[:count, :count], coupling)
        if has_failed:
            lost = np.full_like(forms, np.nan)
            return Eliminated(
                lost[:, :count, :count], lost[:, :count, count:], lost[:, count:, count:]
            )
        to_go = form[count:, count:] - coupling.T.dot(gain)
        twice = to_go + to_go.T
    return _eliminate_on_host(forms, count)


def riccati(forms: Array, links: Array, count: int, parallel: bool = False) -> Eliminated:
    """Backwards: add the rest of the next form through a link, and `eliminate`."""
    if is_eager():
        return _riccati_on_host(np.asarray(forms), np.asarray(links), count)
    if parallel:
        later = links.mT @ logarithmic.costs_to_go(forms, links, count) @ links
        found = jax.vmap(partial(eliminate, count=count))(forms + later)
        # As in the loop, a stage that is not definite shows in the first.
        return found._replace(rest=jnp.where(jnp.isnan(found.rest).any(), jnp.nan, found.rest))

    def stage(to_go: Array, parts: tuple[Array, Array]) -> tuple[Array, Eliminated]:
        form, link = stored(parts)
        found = eliminate(stored(form + matmul(link.T, stored(matmul(to_go, link)))), count)
        return found.rest, found

    last: Array = jnp.zeros((links.shape[1],) * 2)
    return lax.scan(stage, last, (forms, links), reverse=True)[1]
