"""The price of moving the controls.

A held control pays for the square of each change, which is a row. Any other pays for the integral
of its squared slope, which couples the points of a row.
"""

import numpy as np

from optctl._engine.arrays import Array, as_real, padded, xp
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.terms.holds import Places, change_columns
from optctl._numerics.curve import bernstein, bernstein_slope, blend
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU
from optctl._transcription.grid import Grid, Moves

_SLOPES = bernstein_slope(2, RADAU.nodes) @ np.linalg.inv(bernstein(2, RADAU.nodes))
# The integral of the squared slope over a unit interval, as a form in the values at the points.
_FORM = _SLOPES.T @ (RADAU.weights[:, None] * _SLOPES)


def on_grid(phase: PhaseModel, grid: Grid, places: Places) -> Moves:
    spec, sampling, shape = phase.spec, phase.sampling, grid.limits.shape[1:]
    assert sampling is not None
    prices = phase.move_prices
    on_changes = (prices * (places.acts & places.is_new)) @ as_real(change_columns(spec).T)
    on_first = prices * (places.is_first & sampling.is_held) * sampling.has_before
    in_columns = lambda of_u: padded(of_u, spec.n, spec.columns - spec.u.stop)
    targets = in_columns(phase.in_scales(sampling.before, spec.u))
    spans = xp.sum(grid.weights * phase.usual_pace(grid.points), axis=1)[:, None, None]
    on_slopes = in_columns(prices * ~sampling.is_held) / xp.where(spans > 0, spans, np.inf)
    parts = on_changes + in_columns(on_first), targets, on_slopes
    return Moves(*(xp.broadcast_to(part, shape) for part in parts))


def _ramps(spec: Spec, grid: Grid, at: Array) -> tuple[Array, Array]:
    """By row, at the usual pace: the price of the slopes, and half its gradient by the controls."""
    assert grid.moves is not None
    pulls = grid.moves.on_slopes[..., spec.u] * blend(as_real(_FORM), at[..., spec.u])
    return xp.sum(pulls * at[..., spec.u], axis=(1, 2), keepdims=True), pulls


def cost(spec: Spec, grid: Grid, at: Array, columns: Array) -> Array:
    """By point. `at` has the values of the controls, and `columns` their coefficients."""
    assert grid.moves is not None
    found = xp.sum(grid.moves.on_columns * (columns - grid.moves.targets) ** 2, axis=-1)
    if at.shape[1] == 1:
        return found
    return found + (_ramps(spec, grid, at)[0] / grid.stretch(columns))[..., 0] / at.shape[1]


def on_columns(grid: Grid, columns: Array) -> tuple[Array, Array]:
    """The first and second derivatives of what the held controls pay."""
    assert grid.moves is not None
    bends = 2 * grid.moves.on_columns
    return bends * (columns - grid.moves.targets), bends


def on_stencils(
    spec: Spec, grid: Grid, at: Array, columns: Array, by_rows: Array
) -> tuple[Array, Array]:
    """The gradient of what the others pay, by point; and its Hessian, by stencil."""
    assert grid.moves is not None
    (rows, points, size), (paid, pulls) = at.shape, _ramps(spec, grid, at)
    stretch = grid.stretch(columns)[:, -1:]
    in_variables = lambda of_u: padded(of_u, spec.n, spec.p)
    flat = lambda by_point: padded(by_point.reshape(rows, -1), size, 0)
    gradient = in_variables(2 * pulls) / stretch
    prices = in_variables(2 * grid.moves.on_slopes[..., spec.u]) / stretch
    pattern = np.pad(np.kron(_FORM, np.eye(size)), (size, 0))
    hessian = flat(prices)[..., None] * as_real(pattern)
    if grid.pace is None:
        return gradient, hessian
    rate = vecmat(grid.pace[..., spec.g], by_rows) / (points * stretch)  # of the stretch, relative
    mixed = flat(rate)[:, None] * flat(paid / stretch * rate - gradient)[..., None]
    return gradient - paid / stretch * rate, hessian + mixed + mixed.mT
