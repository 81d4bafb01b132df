"""The size of a constraint row where its limit binds.

A high power or an exponential may be a trillion times steeper along the path than at its limit.
Under a scale taken from there, a path right through the limit would seem to keep it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, epsilon, finite, largest, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.spec import STOP
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import spread
from optctl._numerics.radau import RADAU

SMALL = 1e-2  # of its scale: a row that is no larger at its limit is not judged by that scale
_ROOM = 10.0  # a new scale is this many times the size at the limit
_NEAR = 1e-3  # a step of the scaled variables within which a limit binds
_PASSED = 1e-4  # of the size at the limit, which is what `verify` allows
_ROUNDINGS = 100.0


def room_within(limits: Array, values: Array) -> Array:
    """Negative outside them."""
    return xp.minimum(values - limits[0], limits[1] - values)


class Binding(NamedTuple):
    """For each column of a phase, in its scale."""

    size: Array  # where its limits are passed; or else where they bind, or are nearest
    violation: Array  # zero unless they are passed

    @classmethod
    def of(
        cls,
        model: PhaseModel,
        room: Float[Array, "intervals points columns"],
        slopes: Array,
        share: Array | float = _PASSED,
    ) -> "Binding":
        """A limit is passed by more than this share of its row's size, and more than rounding.

        That size is one of a whole interval, since a row may vanish at a point with all its slopes.
        """
        room, slopes = xp.where(is_users_row(model), finite(room, np.inf), np.inf), finite(slopes)
        sizes = xp.max(xp.where(room < np.inf, xp.maximum(slopes, xp.abs(room)), 0), axis=1)
        room = xp.min(room, axis=1)
        level = xp.maximum(finite(xp.min(xp.abs(xp.stack(model.limits)), axis=(0, 1))), 1)
        is_passed = -room > xp.maximum(share * sizes, _ROUNDINGS * epsilon() * level / model.scale)
        binds = room <= xp.maximum(_NEAR * sizes, xp.min(room, axis=0))
        counts = xp.where(xp.any(is_passed, axis=0), is_passed, binds)
        return cls(largest(counts * sizes, 0), largest(xp.where(is_passed, room, 0), 0))

    def is_unseen(self, below: Array | float = SMALL) -> Array:
        return (self.violation > 0) & (self.size < below)

    def scale(self, probed: Array, known: Array) -> Array:
        """Within its limits a row keeps a smaller scale that is `known`, and takes no new one."""
        least = xp.where(self.violation > 0, 0, xp.where(known > 0, known, probed))
        found = xp.maximum(_ROOM * self.size, least)
        return xp.where((self.size > 0) & (found < _ROOM * SMALL * probed), found, probed)


def is_users_row(model: PhaseModel) -> np.ndarray:
    spec = model.spec
    is_row = np.arange(spec.columns) >= spec.variables
    return spec.is_among([*spec.kinds, *[STOP] * spec.until]) & is_row & ~model.is_built_in


def binding_along(
    model: PhaseModel, path: Trajectory, size: Array | float = 1.0, share: Array | float = _PASSED
) -> Binding:
    """Of the rows that the phase has alone, if the variables have these sizes."""
    spec, (_, along, last) = model.spec, model.bounds
    nodes = RADAU.support[:: 3 if spec.steps else 1]
    tau = spread(path.edges, nodes)
    points = model.locate(tau, xp.mean(tau, axis=1, keepdims=True))
    at = xp.clip(path.variables(nodes), *along[:, : spec.variables])
    values, slopes, _ = outputs.differentiate(model, outputs.Sites(points, 0.0), at)
    rows = xp.concatenate([at, values[..., spec.n + 1 :]], axis=-1)
    slopes = xp.concatenate([0 * at, largest(slopes[..., spec.n + 1 :, :] * size, -1)], axis=-1)
    is_due = (tau[..., None] == model.when) & ~spec.is_link
    # In steps, a row that reads the control holds at the start of each.
    is_along = xp.where(model.steered_columns, nodes[:, None] == 0, tau[..., None] > 0)
    room = (
        xp.where(applies, room_within(limits, rows), np.inf)
        for applies, limits in ((is_along, along), (is_due, last))
    )
    return Binding.of(model, xp.minimum(*room), slopes, share)
