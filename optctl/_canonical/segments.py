"""The path as a sequence of segments, each with its own duration, joined end to start.

Methods work on unit time, which the knots cut into the segments. Within each, real time is linear
in unit time. A knot is always a mesh point. An `At` constraint puts one at a fixed time, and a
bang-bang switch puts one at a free share of the duration.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._numerics.arrays import Array, join, xp
from optctl._numerics.curve import interval_of


class Point(NamedTuple):
    """A value of unit time. The segment tells the two sides of a knot apart."""

    tau: Array
    segment: Array


class Segments(NamedTuple):
    t0: Array  # or, if the start is free, the time from which its shift is counted
    duration: Array  # of them all; read only when it is fixed
    stops: Float[Array, " stops"]  # the times of the inner knots, where those are fixed
    knots: Float[Array, " segments+1"]
    # -1 or 1 where a control is held on its lower or upper bound, and 0 where it is free.
    pins: Float[Array, "segments m"] | None = None

    def locate(self, tau: Array, inside: Array | None = None) -> Point:
        """The point at `tau`, in the segment that holds `inside`."""
        if len(self.knots) == 2:
            return Point(tau, xp.zeros(xp.shape(tau), int))
        segment = interval_of(self.knots, tau if inside is None else inside)
        return Point(tau, xp.broadcast_to(segment, xp.shape(tau)))

    def _linear(self, point: Point, at_knots: Array) -> tuple[Array, Array]:
        """The value and the slope of the broken line through `at_knots`."""
        knots, segment = xp.asarray(self.knots), point.segment
        widths = xp.diff(knots)
        slope = (xp.diff(at_knots) / xp.where(widths > 0, widths, 1))[segment]
        return xp.asarray(at_knots)[segment] + slope * (point.tau - knots[segment]), slope

    def _shares(self, switches: Array) -> Array:
        """The part of the duration that has passed at each knot, beside the fixed times."""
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
        inner = np.eye(len(self.knots))[1:-1]
        return xp.stack([xp.stack(self._linear(point, unit), axis=-1) for unit in inner], axis=-1)
