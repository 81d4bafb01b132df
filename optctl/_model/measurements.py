"""The samples of a fit, as a table; and the sizes and the guess that they give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._numerics.arrays import Array, frozen, join, largest, xp
from optctl._numerics.curve import Curve
from optctl._problem.layout import Layout
from optctl._problem.samples import Prediction, Samples

_MISFIT_SHARE = 1e-2  # a fit's cost has the size that errors of a tenth in every sample give
_FAR = 10.0  # readings that are this many of their moves from zero are sized by those
_LEAST_WEIGHT = 1e-18  # of a quantity that was never read


class Measurements(NamedTuple):
    """In order of time. A missing one has a value and a weight of zero."""

    times: Float[Array, " samples"]
    values: Float[Array, "samples measured"]
    weights: Float[Array, "samples measured"]  # one over the standard deviation

    @classmethod
    def of(cls, samples: Samples) -> "Measurements":
        order, names = xp.argsort(samples.times), Prediction.of(samples).layout.names

        def table(named: dict[str, Array]) -> Array:
            parts = [xp.broadcast_to(named[name], samples.values[name].shape) for name in names]
            return xp.concatenate([part.reshape(len(order), -1) for part in parts], axis=1)[order]

        values = table(samples.values)
        is_known = ~xp.isnan(values)
        weights = is_known / xp.where(is_known, table(samples.std), 1)
        return cls(xp.asarray(samples.times)[order], xp.where(is_known, values, 0), weights)

    def sizes(self) -> tuple[Array, Array, Array]:
        """The scale of the misfit; and the scale and the origin of each prediction."""
        _, values, weights = self
        noise = 1 / xp.maximum(largest(weights, 0), _LEAST_WEIGHT)
        first = xp.take_along_axis(values, xp.argmax(weights > 0, axis=0)[None], axis=0)[0]
        moves = largest((values - first) * (weights > 0), 0)
        origin = xp.where((moves > 0) & (xp.abs(first) > _FAR * moves), first, 0)
        values = (values - origin) * (weights > 0)
        sizes = xp.where(largest(values, 0) > 0, largest(values, 0), noise)
        # A small reading with a small deviation is missed by a share of itself.
        misses = xp.minimum(weights * sizes, xp.maximum(largest(weights * values, 0), 1))
        return _MISFIT_SHARE * xp.sum(misses**2), sizes, origin

    def lines(self, measured: Layout, t0: Array, duration: Array) -> dict[str, Curve]:
        """On unit time, straight through the readings of each name, which hold over their gaps."""
        times, values, weights = frozen(self)
        is_known, rows = weights > 0, np.arange(len(times))[:, None]
        latest = xp.maximum.accumulate(xp.where(is_known, rows, xp.argmax(is_known, 0)), axis=0)
        filled = xp.take_along_axis(values, latest, axis=0)
        ends = xp.stack([xp.concatenate([filled[:1], filled[:-1]]), filled], axis=1)
        curve = Curve((join([times[0], times]) - t0) / duration, ends)
        return {name: curve.columns(part) for name, part in measured.slices.items()}
