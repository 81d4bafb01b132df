"""Held and rate-limited controls, as limits on the changes from one coefficient to the next.

A quadratic is constant if its coefficients are equal, and its slope lies within the range of
their differences. So these limits hold at all times, and not only at the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, finite, frozen, join, padded, xp
from optctl._model.spec import Spec
from optctl._problem.layout import Layout
from optctl._problem.markers import Control
from optctl._problem.values import Shape, ranges


def _change(name: str) -> str:
    return f"the change of {name!r}"


def _slope(name: str) -> str:
    return f"the slope of {name!r}"


def rows_for(controls: dict[str, Control], layout: Layout, is_discrete: bool) -> dict[str, Shape]:
    """A change is from one interval to the next, or within a hold. A slope has two sides."""
    rows: dict[str, Shape] = {}
    for name, shape in layout.items():
        if (each := controls.get(name)) and (each.hold is not None or each.rate is not None):
            rows[_change(name)] = shape
            rows |= {_slope(name): (2, *shape)} if each.hold is None and not is_discrete else {}
    return rows


def _selection(spec: Spec, label_of: Callable[[str], str], side: int = 0) -> np.ndarray:
    """The matrix from the controls to their rows of one kind."""
    matrix = np.zeros((spec.rows.size, spec.m))
    for name, columns in spec.controls.slices.items():
        if (label := label_of(name)) in spec.rows.names:
            first = spec.rows.slices[label].start + side * (columns.stop - columns.start)
            matrix[first:, columns] = np.eye(spec.rows.size - first, columns.stop - columns.start)
    return matrix


class Sampling(NamedTuple):
    """By control, in the user's units."""

    hold: Float[Array, " m"]  # or zero
    rate: Float[Array, " m"]  # or zero
    first: Float[Array, "2 m"]  # the limits on the first coefficient
    last: Float[Array, "2 m"]

    @classmethod
    def of(cls, controls: dict[str, Control], spec: Spec, dt: Array | None) -> "Sampling":
        layout, others = spec.controls, spec.m - spec.controls.size
        every = layout + Layout.of({"": (others,)})

        def packed(part: str, otherwise: Array | float) -> Array:
            given = {name: getattr(each, part) for name, each in controls.items()}
            known = {name: value for name, value in given.items() if value is not None}
            return as_real(
                padded(layout.pack(dict.fromkeys(layout.names, otherwise) | known), 0, others)
            )

        def first(each: Control) -> Array | tuple | None:
            if each._applied is None:
                return each.initial
            reach = each.rate * next(span for span in (each.hold, dt, 0.0) if span is not None)
            return each._applied - reach, each._applied + reach

        return cls(
            hold=packed("hold", 0.0 if dt is None else dt),
            rate=packed("rate", 0.0),
            first=ranges((every, {name: first(each) for name, each in controls.items()})),
            last=ranges((every, {name: each.final for name, each in controls.items()})),
        )

    def periods(self, elapsed: Array) -> Float[Array, "*times m"]:
        """The number of the hold that each time lies in."""
        return frozen(xp.floor(elapsed[..., None] / xp.where(self.hold > 0, self.hold, np.inf)))

    def _steepest(self, spec: Spec, scale: Array, duration: Array) -> tuple[Array, Array]:
        """The greatest scaled slope by real time, and the size of its rows."""
        rate = self.rate / scale[spec.u]
        return rate, frozen(xp.maximum(rate * duration, 1))

    def by_pace(self, spec: Spec, scale: Array, duration: Array) -> Float[Array, " rows"]:
        """What the rows of the slopes gain from a unit of real time per unit time."""
        rate, size = self._steepest(spec, scale, duration)
        return (_selection(spec, _slope, 0) + _selection(spec, _slope, 1)) @ (rate / size)

    def on_grid(
        self,
        spec: Spec,
        scale: Array,
        origin: Array,
        duration: Array,
        widths: Array,
        elapsed: Array,
        limits: Array,
        first: int,
    ) -> tuple[Array, Float[Array, "intervals points rows m"] | None]:
        """The limits with those of sampling, and each row's derivative by the control changes.

        `widths` are on unit time, and `elapsed` is the real time to the middle of each interval.
        The controls act from the row `first` on, in all rows but one.
        """
        count, points = limits.shape[1:3]
        interval, node = xp.arange(count)[:, None, None], np.arange(points)[:, None]
        last = first + count - 2
        period, is_held = self.periods(elapsed)[:, None], self.hold > 0
        is_first = (interval == first) & (node == 0)
        is_last = (interval == last) & (node == points - 1)
        lo, hi = limits[..., spec.u]
        for ends, here, index in ((self.first, is_first, first), (self.last, is_last, last)):
            # The bounds on what is tied to a pinned value would leave it no interior.
            is_tied = is_held & (period == period[index]) & (ends[0] == ends[1]) & ~here
            is_tied = is_tied & (interval >= first) & (interval <= last)
            scaled = lambda end: (finite(end) - origin[spec.u]) / scale[spec.u]
            least, most = (
                xp.where(xp.isfinite(end), xp.clip(scaled(end), lo, hi), side)
                for end, side in zip(ends, (lo, hi), strict=True)
            )
            lo = xp.where(here, least, xp.where(is_tied & (lo < hi), -np.inf, lo))
            hi = xp.where(here, most, xp.where(is_tied & (lo == -np.inf), np.inf, hi))
        change, rise, fall = (
            _selection(spec, *each) for each in ((_change,), (_slope, 0), (_slope, 1))
        )
        on_controls = xp.concatenate(
            [limits[..., spec.x], xp.stack([lo, hi]), limits[..., spec.u.stop :]], axis=-1
        )
        if not change.any():
            return on_controls, None

        is_new = (node == 0) & (xp.diff(period, axis=0, prepend=period[:1]) > 0)
        acts = (interval >= first) & (interval <= last) & ~is_first
        is_limited = acts & xp.where(is_held, ~is_new | (self.rate > 0), node == 0)
        reach = xp.where(is_new, self.rate * self.hold / scale[spec.u], 0) @ change.T
        is_limited = is_limited @ change.T > 0
        slopes = acts & (node > 0) & (rise + fall).any(axis=1)
        least = xp.where(is_limited, -reach, xp.where(slopes, 0, limits[0, ..., spec.g]))
        most = xp.where(is_limited, reach, limits[1, ..., spec.g])
        steepness = (points - 1) / xp.where(widths > 0, widths, 1)[:, None, None, None]
        gains = change + steepness * (fall - rise) / self._steepest(spec, scale, duration)[1]
        limits = xp.concatenate([on_controls[..., : spec.variables], xp.stack([least, most])], -1)
        return limits, as_real(xp.broadcast_to(gains, (count, points, *change.shape)))

    def snapped(
        self, elapsed: Array, u: Float[Array, "intervals points m"], bounds: Array
    ) -> Array:
        """Exactly constant over each hold, which the iterations leave it only nearly."""
        period, index = self.periods(elapsed), xp.arange(len(u))[:, None]
        is_new = xp.diff(period, axis=0, prepend=period[:1]) > 0
        level = xp.take_along_axis(u[:, 0], xp.maximum.accumulate(is_new * index, axis=0), axis=0)
        inside = xp.where(
            level < bounds[0], bounds[0], xp.where(level > bounds[1], bounds[1], level)
        )
        return xp.where(self.hold > 0, inside[:, None], u)

    def sample_times(self, t0: Array, duration: Array, room: int | None) -> Array:
        """All of them; or with `room`, enough to fill it and to show if there are more."""
        hold = xp.where(self.hold > 0, self.hold, np.inf)
        if room is None:
            return join([t0 + each * np.arange(1, duration / each) for each in np.unique(hold)])
        is_held, counts = self.hold > 0, np.arange(1, room + 2)[:, None]
        return xp.where(is_held, t0 + self.hold * counts, np.inf).ravel()


def change_columns(spec: Spec) -> np.ndarray:
    """The matrix from all columns to the change of each control."""
    return np.vstack([np.zeros((spec.variables, spec.m)), _selection(spec, _change)])


def has_slopes(spec: Spec) -> bool:
    return any(_slope(name) in spec.rows.names for name in spec.controls.names)


def has_holds(spec: Spec) -> bool:
    rows = spec.rows.names
    held = (_change(name) in rows and _slope(name) not in rows for name in spec.controls.names)
    return any(held)
