"""Soft limits on a mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, real, xp
from optctl._model.phase import PhaseModel
from optctl._model.terms.prices import Prices
from optctl._transcription.grid import Grid, Soft


class ByPoint(NamedTuple):
    is_soft: Float[Array, "rows points columns"]
    is_paced: Float[Array, "rows points columns"]
    linear: Float[
        Array, "rows points columns"
    ]  # the scaled prices, for the time that it stands for
    squared: Float[Array, "rows points columns"]


def by_point(phase: PhaseModel, grid: Grid) -> ByPoint:
    spec, shape = phase.spec, grid.limits.shape[1:]
    if phase.prices is None:
        return ByPoint(*np.zeros((4, *shape), real()))
    is_later = (xp.arange(shape[0]) > 0)[:, None, None]
    if spec.steps:
        spans: Array = is_later | phase.steered_columns
    else:
        spans = (grid.weights * phase.usual_pace(grid.points))[..., None]
    prices = phase.scaled_prices.times(xp.where(spec.is_along, spans, 1))
    # The integral of an `Integral` constraint starts from zero at any price.
    is_soft = spec.is_soft & (is_later | (np.arange(spec.columns) >= spec.n))
    parts = is_soft, spec.is_along, *prices.times(is_soft)
    return ByPoint(*(xp.broadcast_to(as_real(part), shape) for part in parts))


def split(limits: Array, found: ByPoint) -> tuple[Array, Soft]:
    """The hard limits and the soft ones."""
    none, is_soft = as_real([-np.inf, np.inf])[:, None, None, None], found.is_soft > 0
    priced = xp.where(found.linear + found.squared > 0, limits, none)
    soft = Soft(xp.where(is_soft, limits, none), priced, Prices(*found[2:]), found.is_paced)
    return xp.where(is_soft, none, limits), soft
