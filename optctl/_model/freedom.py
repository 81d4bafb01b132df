"""Knots on the jumps of the controls, whose times are unknowns too."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, join, padded, xp
from optctl._model.phase import PhaseModel
from optctl._model.segments import Segments
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve

_WITHIN = 0.9  # of its range


class Freedom(NamedTuple):
    """A rewrite of a phase, which adds a switch to theta for each free knot."""

    knots: Float[Array, " segments+1"]  # as shares of the duration, with the phase's own
    sides: Float[Array, "segments m"]  # -1 or 1 on the lower or the upper bound, and else 0
    leverage: Float[Array, "inner_knots switches"]  # how far each switch moves each knot
    ranges: Float[Array, "2 switches"]

    def _segments(self, own: Segments) -> Segments:
        if (schedule := own.schedule) is None:
            ends = join([0.0, (own.stops - own.t0) / own.duration, 1.0])
            shares = xp.interp(self.knots[1:-1], own.knots, ends)
            leverage = as_real(xp.hstack([self.leverage, shares[:, None]]))
            return own._replace(knots=self.knots, stops=own.stops[:0], leverage=leverage)
        times = xp.interp(self.knots, own.knots, schedule.times[1:-1])
        motion = xp.pad(self.leverage * schedule.duration, ((2, 2), (len(schedule.theta), 0)))
        schedule = schedule._replace(
            times=as_real(join([schedule.times[0], times, schedule.times[-1]])),
            motion=as_real(motion),
            theta=padded(schedule.theta, 0, self.ranges.shape[1]),
        )
        return own._replace(knots=self.knots, schedule=schedule)

    def applied(self, phase: PhaseModel) -> PhaseModel:
        freed = phase.with_free_knots(self.knots, self.ranges)
        return dataclasses.replace(freed, segments=self._segments(phase.segments), arcs=self.sides)

    def started(self, spec: Spec, start: Start) -> Start:
        """`spec` is that of the phase before the rewrite."""
        count = self.ranges.shape[1]
        widened, path = partial(spec.with_switch_columns, count), start.path
        path = path._replace(
            theta=padded(path.theta, 0, count),
            first=widened(path.first, 0),
            along=Curve(path.edges, widened(path.along.coefficients, 0)),
            last=widened(path.last, 0),
        )
        return start._replace(path=path, scale=widened(start.scale, 1))

    def kept(self, spec: Spec) -> np.ndarray:
        """Where the columns of that spec are, after the rewrite."""
        return np.r_[: spec.variables, np.r_[spec.g] + self.ranges.shape[1]]

    def has_rested(self, theta: Array) -> bool:
        """Whether the knots have ended well within their ranges."""
        least, most = _WITHIN * self.ranges
        switches = theta[len(theta) - len(least) :]
        return bool(np.all((least < switches) & (switches < most) | (least == most)))
