"""Held and rate-limited controls, as limits on the changes from one coefficient to the next.

A quadratic is constant if its coefficients are equal, and its slope lies within the range of
their differences. So these limits hold at all times, and not only at the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import Array, as_real, finite, frozen, xp
from optctl._engine.trees import Numbers
from optctl._model.spec import Spec
from optctl._problem.layout import Layout
from optctl._problem.markers import Control
from optctl._problem.sampling import remembers, spans_of
from optctl._problem.values import Shape, ranges


def _change(name: str) -> str:
    return f"the change of {name!r}"


def _slope(name: str) -> str:
    return f"the slope of {name!r}"


def rows_for(controls: dict[str, Control], layout: Layout, is_discrete: bool) -> dict[str, Shape]:
    """A change is from one interval to the next, or within a hold. A slope has two sides."""
    rows: dict[str, Shape] = {}
    for name, shape in layout.items():
        if (each := controls.get(name)) and (each.hold is not None or remembers(each)):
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


def reach(rates: Array, time: Array) -> Array:
    """How far a control may move in this time. With no limit that is infinite, and has no slope."""
    return xp.where(xp.isfinite(rates), finite(rates) * time, np.inf)


class Places(NamedTuple):
    """What each coefficient of a mesh is to its control."""

    period: Float[Array, "rows 1 m"]
    is_first: Bool[Array, "rows points 1"]
    is_last: Bool[Array, "rows points 1"]
    acts: Bool[Array, "rows points 1"]  # and follows another that does
    is_new: Bool[Array, "rows points m"]  # whether a hold begins with it


class Sampling(NamedTuple):
    """By control, in the user's units."""

    spans: Float[Array, "listed m"]  # of the holds, of which the last repeats; or zero
    rates: Float[Array, "2 m"]  # of rising and of falling; or infinite
    first: Float[Array, "2 m"]  # the limits on the first coefficient
    last: Float[Array, "2 m"]
    before: Float[Array, " m"]
    has_before: Float[Array, " m"]
    move_cost: Float[Array, " m"] | None

    @classmethod
    def of(cls, controls: dict[str, Control], spec: Spec, dt: Array | None) -> "Sampling":
        layout, others = spec.controls, spec.m - spec.controls.size
        every, step = layout + Layout.of({"": (others,)}), 0.0 if dt is None else dt

        def packed(part: Callable[[Control], Numbers | None], otherwise: float = 0) -> Array:
            given = {name: part(each) for name, each in controls.items()}
            known = {name: value for name, value in given.items() if value is not None}
            return as_real(every.pack(dict.fromkeys(every.names, otherwise) | known))

        def span(index: int) -> Array:
            own = packed(lambda each: (listed := spans_of(each))[min(index, len(listed) - 1)])
            return xp.where((own == 0) & (np.arange(spec.m) < layout.size), step, own)

        count = max(len(spans_of(each)) for each in controls.values())
        spans = xp.stack([span(index) for index in range(count)])
        rise = packed(lambda each: each.rate, np.inf)
        fall = packed(lambda each: each.rate if each.fall is None else each.fall, np.inf)
        before = packed(lambda each: each.before)
        has_before = packed(lambda each: each.before is not None)
        up, down = xp.where(spans[0] > 0, reach(xp.stack([rise, fall]), spans[0]), 0)
        initial = ranges((every, {name: each.initial for name, each in controls.items()}))
        is_priced = any(each.move_cost is not None for each in controls.values())
        return cls(
            spans=spans,
            rates=xp.stack([rise, fall]),
            first=xp.where(has_before > 0, xp.stack([before - down, before + up]), initial),
            last=ranges((every, {name: each.final for name, each in controls.items()})),
            before=before,
            has_before=has_before,
            move_cost=packed(lambda each: each.move_cost) if is_priced else None,
        )

    @property
    def is_held(self) -> Bool[Array, " m"]:
        return self.spans[0] > 0

    def periods(self, elapsed: Array) -> Float[Array, "*times m"]:
        """The number of the hold that each time lies in."""
        listed, time = self.spans[:-1], elapsed[..., None]
        passed = xp.sum(time[..., None] >= xp.cumsum(listed, axis=0), axis=-2) * self.is_held
        rest = xp.maximum(time - xp.sum(listed, axis=0), 0)
        return frozen(passed + xp.floor(rest / xp.where(self.is_held, self.spans[-1], np.inf)))

    def begins(self, periods: Array) -> Float[Array, "*times m"]:
        """The time from the start to that of each hold."""
        listed = self.spans[:-1]
        has_passed = periods[..., None, :] > np.arange(len(listed))[:, None]
        repeats = xp.maximum(periods - len(listed), 0)
        return xp.sum(has_passed * listed, axis=-2) + repeats * self.spans[-1]

    def steps_into(self, periods: Array) -> Float[Array, "2 *times m"]:
        """The most that a control may rise and fall as each hold begins."""
        since = self.begins(periods) - self.begins(periods - 1)
        return xp.stack([reach(rates, since) for rates in self.rates])

    def _steepest(self, spec: Spec, scale: Array, duration: Array) -> tuple[Array, Array]:
        """The greatest scaled slopes by real time, up and down; and the size of their rows."""
        rates = finite(self.rates) / scale[spec.u]
        return rates, frozen(xp.maximum(xp.max(rates, axis=0) * duration, 1))

    def by_pace(self, spec: Spec, scale: Array, duration: Array) -> Float[Array, " rows"]:
        """What the rows of the slopes gain from a unit of real time per unit time."""
        (rise, fall), size = self._steepest(spec, scale, duration)
        return _selection(spec, _slope, 0) @ (rise / size) + _selection(spec, _slope, 1) @ (
            fall / size
        )

    def places(self, elapsed: Array, points: int, first: int) -> Places:
        """The controls act from the row `first` on, in all rows but one.

        `elapsed` is the real time to the middle of each row.
        """
        row, node = xp.arange(len(elapsed))[:, None, None], np.arange(points)[:, None]
        period, last = self.periods(elapsed)[:, None], first + len(elapsed) - 2
        is_first, is_last = (row == first) & (node == 0), (row == last) & (node == points - 1)
        is_new = (node == 0) & (xp.diff(period, axis=0, prepend=period[:1]) > 0)
        return Places(period, is_first, is_last, (row >= first) & (row <= last) & ~is_first, is_new)

    def _with_pins(self, places: Places, limits: Array, scale: Array, origin: Array) -> Array:
        lo, hi = limits
        for ends, here in ((self.first, places.is_first), (self.last, places.is_last)):
            # The bounds on what is tied to a pinned value would leave it no interior.
            is_tied = self.is_held & (places.period == xp.sum(here * places.period, axis=(0, 1)))
            is_tied = is_tied & (ends[0] == ends[1]) & (places.acts | places.is_first) & ~here
            scaled = lambda end: (finite(end) - origin) / scale
            least, most = (
                xp.where(xp.isfinite(end), xp.clip(scaled(end), lo, hi), side)
                for end, side in zip(ends, (lo, hi), strict=True)
            )
            lo = xp.where(here, least, xp.where(is_tied & (lo < hi), -np.inf, lo))
            hi = xp.where(here, most, xp.where(is_tied & (lo == -np.inf), np.inf, hi))
        return xp.stack([lo, hi])

    def on_grid(
        self,
        spec: Spec,
        scale: Array,
        origin: Array,
        duration: Array,
        widths: Array,
        places: Places,
        limits: Array,
    ) -> tuple[Array, Float[Array, "rows points constraints m"] | None]:
        """The limits with those of sampling, and each row's derivative by the control changes."""
        pinned = self._with_pins(places, limits[..., spec.u], scale[spec.u], origin[spec.u])
        parts = [limits[..., spec.x], pinned, limits[..., spec.theta], limits[..., spec.g]]
        change, rise, fall = (
            _selection(spec, *each) for each in ((_change,), (_slope, 0), (_slope, 1))
        )
        if not change.any():
            return xp.concatenate(parts, axis=-1), None

        (count, points), node = limits.shape[1:3], np.arange(limits.shape[2])[:, None]
        steps = xp.where(places.is_new, self.steps_into(places.period), 0)
        is_limited = places.acts & (self.is_held | (node == 0)) & xp.isfinite(steps)
        up, down = (finite(steps) / scale[spec.u]) @ change.T
        has_up, has_down = is_limited @ change.T > 0
        has_rate = xp.isfinite(self.rates)
        is_slope = places.acts & (node > 0) & (rise @ has_rate[0] + fall @ has_rate[1] > 0)
        least = xp.where(has_down, -down, xp.where(is_slope, 0, parts[-1][0]))
        parts[-1] = xp.stack([least, xp.where(has_up, up, parts[-1][1])])
        steepness = (points - 1) / xp.where(widths > 0, widths, 1)[:, None, None, None]
        gains = change + steepness * (fall - rise) / self._steepest(spec, scale, duration)[1]
        gains = as_real(xp.broadcast_to(gains, (count, points, *change.shape)))
        return xp.concatenate(parts, axis=-1), gains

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
        return xp.where(self.is_held, inside[:, None], u)

    def sample_times(self, t0: Array, duration: Array, room: int | None) -> Array:
        """All of them; or with `room`, enough to fill it and to show if there are more."""
        count = int(np.max(self.periods(np.asarray(duration)))) if room is None else room + 1
        periods = as_real(np.arange(1, count + 1))[:, None]
        since = xp.where(self.is_held, self.begins(periods), np.inf).ravel()
        return t0 + (np.unique(since[since < duration]) if room is None else since)


def change_columns(spec: Spec) -> np.ndarray:
    """The matrix from all columns to the change of each control."""
    return np.vstack([np.zeros((spec.variables, spec.m)), _selection(spec, _change)])


def has_slopes(spec: Spec) -> bool:
    return any(_slope(name) in spec.rows.names for name in spec.controls.names)


def has_holds(spec: Spec) -> bool:
    rows = spec.rows.names
    held = (_change(name) in rows and _slope(name) not in rows for name in spec.controls.names)
    return any(held)
