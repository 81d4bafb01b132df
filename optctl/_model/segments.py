"""The path as a sequence of segments, each with its own duration, joined end to start.

Methods work on unit time, which the knots cut into the segments. Within each, real time is linear
in unit time. A knot is always a mesh point. An `At` constraint puts one at a fixed time, and a
bang-bang switch puts one at a free share of the duration. A `Schedule` puts one on every break.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, frozen, join, padded, xp
from optctl._numerics.curve import interval_of

JUST_AFTER_THE_START = 1e-30  # on unit time, since at the start a path limit does not yet apply
_LEAST_GAP = 1e-7  # of the duration, so that a segment that closes still has an inside


class Point(NamedTuple):
    """A value of unit time. The segment tells the two sides of a knot apart."""

    tau: Array
    segment: Array


class Schedule(NamedTuple):
    """The real time of each knot, as a linear function of theta in the user's units.

    The times are those of the last break before the start, the start, the inner knots, the end, and
    the first break after it. Spare inner knots lie on the end.
    """

    times: Float[Array, " knots+2"]
    motion: Float[Array, "knots+2 p"]
    theta: Float[Array, " p"]  # at which the times hold
    fits: Array  # whether there was room for every jump

    @property
    def duration(self) -> Array:
        return frozen(self.times[-2] - self.times[1])

    def at(self, index: Array, theta: Array) -> Array:
        moved = xp.sum(xp.asarray(self.motion)[index] * (theta - self.theta), axis=-1)
        return xp.asarray(self.times)[index] + moved

    def moved(self, theta: Array) -> Array:
        return self.at(np.arange(len(self.times)), theta)

    def room(self, segment: Array, theta: Array) -> tuple[Array, Array]:
        """What must stay positive for the breaks to keep their order, and its derivative.

        That is the length of a segment, and the distance to the next break outside each end, all
        over their planned values.
        """
        index = xp.stack([segment + 1, 0 * segment, 0 * segment + len(self.times) - 2], axis=-1)
        closing, theta = xp.diff(self.motion, axis=0)[index], theta[..., None, :]
        gap = self.at(index + 1, theta) - self.at(index, theta) - _LEAST_GAP * self.duration
        planned = xp.maximum(frozen(xp.diff(self.times))[index], _LEAST_GAP * self.duration)
        room = xp.where(xp.any(closing != 0, axis=-1), gap / planned, 1)
        return room, closing / planned[..., None]


class Segments(NamedTuple):
    t0: Array  # or, if the start is free, the time from which its shift is counted
    duration: Array  # of them all; read only when it is fixed
    stops: Float[Array, " stops"]  # the times of the inner knots, where those are fixed
    knots: Float[Array, " segments+1"]
    # -1 or 1 where a control is held on its lower or upper bound, and 0 where it is free.
    pins: Float[Array, "segments m"] | None = None
    schedule: Schedule | None = None  # which then times all knots, the stops too
    # With this, a switch is no share of the duration, but moves the knots by so much from theirs,
    # which are in the last column.
    leverage: Float[Array, "inner_knots switches+1"] | None = None

    def from_zero(self) -> "Segments":
        """The same, on a clock that starts at `t0`."""
        schedule = self.schedule and self.schedule._replace(times=self.schedule.times - self.t0)
        return self._replace(t0=0 * self.t0, stops=self.stops - self.t0, schedule=schedule)

    def locate(self, tau: Array, inside: Array | None = None) -> Point:
        """The point at `tau`, in the segment that holds `inside`."""
        if len(self.knots) == 2:
            return Point(tau, xp.zeros(xp.shape(tau), int))
        segment = interval_of(self.knots, tau if inside is None else inside)
        if self.schedule is not None:
            segment = xp.minimum(segment, xp.searchsorted(self.knots[1:], self.knots[-1]))
        return Point(tau, xp.broadcast_to(segment, xp.shape(tau)))

    def _between(self, point: Point, left: Array, right: Array) -> tuple[Array, Array]:
        """The value and the slope of a line through the ends of each point's segment."""
        start, end = (xp.asarray(self.knots)[point.segment + side] for side in (0, 1))
        slope = (right - left) / xp.where(end > start, end - start, 1)
        return left + slope * (point.tau - start), slope

    def scheduled(self, point: Point, theta: Array) -> tuple[Array, Array]:
        """The clock, from theta in the user's units."""
        assert self.schedule is not None
        return self._between(point, *(self.schedule.at(point.segment + k, theta) for k in (1, 2)))

    def by_theta(self, point: Point) -> Float[Array, "*points 2 p"]:
        """The derivative of that."""
        assert self.schedule is not None
        ends = (xp.asarray(self.schedule.motion)[point.segment + k] for k in (1, 2))
        return xp.stack(self._between(Point(*(part[..., None] for part in point)), *ends), axis=-2)

    def inside(self, point: Point) -> Array | None:
        """The planned middle of each point's segment."""
        if self.schedule is None:
            return None
        times = frozen(xp.asarray(self.schedule.times))
        return (times[point.segment + 1] + times[point.segment + 2]) / 2

    def _linear(self, point: Point, at_knots: Array) -> tuple[Array, Array]:
        """The value and the slope of the broken line through `at_knots`."""
        return self._between(point, *(xp.asarray(at_knots)[point.segment + k] for k in (0, 1)))

    def _shares(self, switches: Array) -> Array:
        """The part of the duration that has passed at each knot, beside the fixed times."""
        if self.leverage is not None:
            switches = self.leverage @ join([switches, 1.0])
        return join([0.0, np.zeros(len(self.stops)), switches, 1.0])

    def clock(self, point: Point, duration: Array, switches: Array) -> tuple[Array, Array]:
        """Real time, and its rate by unit time."""
        if len(self.knots) == 2:
            return self.t0 + point.tau * duration, duration
        share, rate = self._linear(point, self._shares(switches))
        if not len(self.stops):
            return self.t0 + share * duration, rate * duration
        fixed, fixed_rate = self._linear(point, join([0.0, self.stops - self.t0, 0.0]))
        return self.t0 + fixed + share * duration, fixed_rate + rate * duration

    def by_start(self, point: Point) -> Float[Array, "*points 2"]:
        """The derivative of the clock by the start, which leaves the fixed times where they are."""
        moves = ~np.isin(np.arange(len(self.knots)), range(1, len(self.stops) + 1)) * 1.0
        return xp.stack(self._linear(point, moves), axis=-1)

    def by_duration(self, point: Point, switches: Array) -> Float[Array, "*points 2"]:
        """The derivative of the clock by the duration."""
        if len(self.knots) == 2:
            return xp.stack([point.tau, xp.ones_like(point.tau)], axis=-1)
        return xp.stack(self._linear(point, self._shares(switches)), axis=-1)

    def by_switches(self, point: Point) -> Float[Array, "*points 2 switches"]:
        """The derivative of `by_duration` by the switches."""
        moves = np.eye(len(self.knots) - 2) if self.leverage is None else self.leverage.T[:-1]
        each = [xp.stack(self._linear(point, padded(move, 1, 1)), axis=-1) for move in moves]
        return xp.stack(each, axis=-1)
