"""The samples of a fit as a timed cost, with the sizes and the guess that they give."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, frozen, join, largest, xp
from optctl._numerics.curve import Curve
from optctl._problem.layout import Layout
from optctl._problem.samples import Loss, Prediction, Samples

_MISFIT_SHARE = 1e-2  # a fit's cost has the size that errors of a tenth in every sample give
_FAR = 10.0  # readings that are this many of their moves from zero are sized by those
_LEAST_WEIGHT = 1e-18  # of a quantity that was never read


def _loss(kind: Loss, squares: Array) -> tuple[Array, Array | float, Array | float]:
    """Of squared residuals: the loss, and its first two derivatives."""
    match kind:
        case "linear":
            return squares, 1.0, 0.0
        case "huber":
            root, is_far = xp.sqrt(xp.maximum(squares, 1)), squares > 1
            return xp.where(is_far, 2 * root - 1, squares), 1 / root, is_far / (-2 * root**3)
        case "soft_l1":
            root = xp.sqrt(1 + squares)
            return 2 * squares / (1 + root), 1 / root, -0.5 / root**3
        case "cauchy":
            return xp.log1p(squares), 1 / (1 + squares), -1 / (1 + squares) ** 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fit:
    """The samples beside what the model says of them, for a picture."""

    times: Float[Array, " samples"]
    values: Float[Array, "samples measured"]
    weights: Float[Array, "samples measured"]
    predicted: Float[Array, "samples measured"]
    layout: Layout = field(metadata={"static": True})
    is_of_states: bool = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Measurements:
    """In order of time. A missing one has a value and a weight of zero."""

    times: Float[Array, " samples"]
    values: Float[Array, "samples measured"]
    weights: Float[Array, "samples measured"]  # one over the standard deviation
    loss: Loss = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    is_of_states: bool = field(metadata={"static": True})  # whether those are measured themselves

    @classmethod
    def of(cls, samples: Samples) -> "Measurements":
        order, layout = xp.argsort(samples.times), Prediction.of(samples).layout

        def table(named: dict[str, Array]) -> Array:
            parts = [
                xp.broadcast_to(named[name], samples.values[name].shape) for name in layout.names
            ]
            return xp.concatenate([part.reshape(len(order), -1) for part in parts], axis=1)[order]

        values = table(samples.values)
        is_known = ~xp.isnan(values)
        weights = is_known / xp.where(is_known, table(samples.std), 1)
        known = xp.asarray(samples.times)[order], xp.where(is_known, values, 0), weights
        return cls(*known, samples.loss, layout, samples.fn is None)

    def beside(self, predicted: Array) -> Fit:
        predicted = xp.where(self.weights > 0, predicted, 0)
        return Fit(self.times, self.values, self.weights, predicted, self.layout, self.is_of_states)

    def _residuals(self, predicted: Array, origin: Array) -> Array:
        return (xp.where(self.weights > 0, predicted, 0) - (self.values - origin)) * self.weights

    def cost(self, values: Array, origin: Array) -> Array:
        return xp.sum(_loss(self.loss, self._residuals(values, origin) ** 2)[0])

    def slopes(self, values: Array, origin: Array) -> tuple[Array, Array]:
        residuals = self._residuals(values, origin)
        _, slope, bend = _loss(self.loss, residuals**2)
        second = 2 * slope + 4 * bend * residuals**2
        return 2 * slope * residuals * self.weights, second * self.weights**2

    def met_by(self, values: Array, origin: Array) -> "Measurements":
        """With no residual at these predictions, and each weighted as its loss has it there."""
        trust = xp.sqrt(_loss(self.loss, self._residuals(values, origin) ** 2)[1])
        values = xp.where(self.weights > 0, values + origin, 0)
        return replace(self, values=values, weights=trust * self.weights, loss="linear")

    def sizes(self) -> tuple[Array, Array, Array]:
        values, weights = self.values, self.weights
        noise = 1 / xp.maximum(largest(weights, 0), _LEAST_WEIGHT)
        first = xp.take_along_axis(values, xp.argmax(weights > 0, axis=0)[None], axis=0)[0]
        moves = largest((values - first) * (weights > 0), 0)
        origin = xp.where((moves > 0) & (xp.abs(first) > _FAR * moves), first, 0)
        values = (values - origin) * (weights > 0)
        sizes = xp.where(largest(values, 0) > 0, largest(values, 0), noise)
        # A small reading with a small deviation is missed by a share of itself.
        misses = xp.minimum(weights * sizes, xp.maximum(largest(weights * values, 0), 1))
        return _MISFIT_SHARE * xp.sum(_loss(self.loss, misses**2)[0]), sizes, origin

    def guess(self, t0: Array, duration: Array) -> dict[str, Curve]:
        """Straight through the readings of each name, which hold over their gaps."""
        times, values, weights = frozen((self.times, self.values, self.weights))
        is_known, rows = weights > 0, np.arange(len(times))[:, None]
        latest = xp.maximum.accumulate(xp.where(is_known, rows, xp.argmax(is_known, 0)), axis=0)
        filled = xp.take_along_axis(values, latest, axis=0)
        ends = xp.stack([xp.concatenate([filled[:1], filled[:-1]]), filled], axis=1)
        curve = Curve((join([times[0], times]) - t0) / duration, ends)
        own = self.layout.slices if self.is_of_states else {}
        return {name: curve.columns(part) for name, part in own.items()}
