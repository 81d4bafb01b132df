"""The Hamiltonian over the whole range of each control that has two bounds.

Derivatives show only that no nearby control is better. Pontryagin's principle asks that none is,
and where the Hamiltonian is not convex, a control can rest on the wrong bound or in the wrong dip.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import Array, anew, epsilon, finite, largest, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import JUST_AFTER_THE_START, Point
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, spread

# Shares of a control's range, closer together near its bounds.
LEVELS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
# Simpson's rule, which has both edges: a switch that is held at one shows just beside it.
_NODES, _WEIGHTS = np.linspace(0, 1, 3), np.array([1, 4, 1]) / 6


def control_ranges(model: PhaseModel, path: Trajectory, reach: float) -> tuple[Array, Array]:
    (lo, hi), u = model.bounds.along[:, model.spec.u], path.u.coefficients
    least = xp.min(u, axis=(0, 1), initial=np.inf) - reach
    most = xp.max(u, axis=(0, 1), initial=-np.inf) + reach
    return xp.where(xp.isfinite(lo), lo, least), xp.where(xp.isfinite(hi), hi, most)


class Scan(NamedTuple):
    """At three points of each interval. A trial that breaks a path limit has an infinite value."""

    weights: Float[Array, "intervals 3 1"]
    own: Float[Array, "intervals 3 1"]  # at the control of the path
    tried: Float[Array, "intervals 3 m levels"]  # with one control moved
    levels: Float[Array, "m levels"]

    @classmethod
    def of(cls, model: PhaseModel, path: Trajectory, reach: float = np.inf) -> "Scan":
        """A control is tried this many of its scales beyond its own values, within its bounds."""
        spec, variables = model.spec, path.variables(_NODES)[..., None, :]
        lo, hi = model.bounds.along
        # A control that was moved to another mesh may overshoot, and seem better than any level.
        inside = xp.clip(variables, lo[: spec.variables], hi[: spec.variables])
        variables = xp.where(spec.is_control[: spec.variables], inside, variables)
        least, most = (end[:, None] for end in control_ranges(model, path, reach))
        boxed = xp.isfinite(most - least)
        levels = finite(least) + anew(LEVELS) * finite(most - least)
        moves = np.repeat(np.eye(spec.variables, dtype=bool)[spec.u], len(LEVELS), axis=0)
        moves = moves & xp.broadcast_to(boxed, levels.shape).reshape(-1, 1)
        trials = xp.concatenate([variables, xp.where(moves, levels.reshape(-1, 1), variables)], 2)
        times = spread(path.edges, _NODES)
        points = model.locate(xp.maximum(times, JUST_AFTER_THE_START), times[:, 1:2])
        points = Point(*(xp.broadcast_to(part[..., None], trials.shape[:3]) for part in points))
        found = outputs.evaluate(model, outputs.Sites(points), trials)

        costate, rows = path.costate.at(_NODES)[..., None, :], found[..., spec.n + 1 :]
        values = xp.sum(costate * found[..., : spec.n], axis=-1) + found[..., spec.n]
        misses = xp.abs(rows - xp.clip(rows, lo[spec.g], hi[spec.g]))
        allowed = xp.all(misses <= misses[..., :1, :], axis=-1)
        tried = finite(xp.where(allowed, values, np.inf), np.inf)[..., 1:]
        weights = (xp.diff(path.edges)[:, None] * anew(_WEIGHTS))[..., None]
        return cls(weights, values[..., :1], tried.reshape(-1, 3, *levels.shape), levels)

    def gains(self) -> Float[Array, "intervals 3 m"]:
        """How much the cost would fall, to first order, if a control took its best level."""
        return self.weights * finite(xp.maximum(self.own - xp.min(self.tried, axis=-1), 0))

    def is_convex(self) -> Bool[Array, " m"]:
        """Whether a control's Hamiltonian is so at all times, so that no level beats a near one."""
        slopes = xp.diff(self.tried, axis=-1) / np.diff(LEVELS)
        noise = epsilon() ** 0.5 * largest(finite(self.tried), (0, 1, 3))
        return xp.all(xp.diff(slopes, axis=-1) >= -noise[:, None], axis=(0, 1, 3))

    def worth_of_inside(self) -> Float[Array, " m"]:
        """How much the cost would rise if a control had to be on a bound at all times."""
        on_bound = xp.minimum(self.tried[..., 0], self.tried[..., -1])
        least = xp.minimum(self.own, xp.min(self.tried, axis=-1))
        return xp.sum(self.weights * (on_bound - least), axis=(0, 1))

    def improved(self, u: Curve, least_gain: Array | float) -> Curve:
        """A quadratic `u`, with its best level wherever one gains that much in unit time."""
        gains = self.gains()
        chosen = np.arange(len(self.levels)) == xp.argmax(gains, axis=-1)[..., None]
        best = self.levels[np.arange(len(self.levels)), xp.argmin(self.tried, axis=-1)]
        moves = chosen & (gains > least_gain * self.weights)
        return Curve(u.edges, xp.where(moves, best, u.coefficients))
