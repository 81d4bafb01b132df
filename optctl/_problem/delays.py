"""Delayed states and controls, and the common step into which they cut the horizon."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from math import ceil, gcd, lcm
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np

from optctl._engine.arrays import Array, is_traced
from optctl._engine.trees import Numbers, Record
from optctl._errors import ProblemError
from optctl._problem import sampling, times, values
from optctl._problem.layout import Layout
from optctl._problem.markers import Control, End, Free, Time
from optctl._tracing.function import Function, trace

# An iteration is cubic in the unknowns at one time. With this many it takes about a second.
MOST_UNKNOWNS = 400
_MOST_PARTS = 1000  # of the shortest span, among which a common step is sought
_WHOLE = 1e-9  # by which a ratio of spans may miss a fraction

Before: TypeAlias = Numbers | Callable[[Array], Numbers]


class Cut(NamedTuple):
    """The horizon in steps. These are plain numbers, since they fix the shapes of a solve."""

    horizon: float
    step: float
    count: int  # type: ignore[assignment]  # of which the last may be short
    lags: tuple[int, ...]  # of the delays, by name, in steps
    holds: tuple[tuple[str, tuple[float, ...]], ...]  # the starts of each held control's holds

    @property
    def rest(self) -> float | None:
        """The length of the last step, if it is short."""
        rest = self.horizon - (self.count - 1) * self.step
        return rest if rest < (1 - _WHOLE * self.count) * self.step else None


class Delay(Record):
    """A state or a control as it was some time ago, for the `delays` of a `Problem`.

    Args:
        of: The name of the state or the control.
        by: How long ago, as a plain number. In `Discrete` it is a whole number of steps.
        before: Its past, before the start: a constant, or a function of time.

    Example:
        ```python
        delays = {"arrives": oc.Delay("valve", 2.5, before=0)}
        ```
    """

    of: str = eqx.field(static=True)
    by: float = eqx.field(static=True)
    before: Before
    _cut: Cut | None = eqx.field(static=True)  # for a horizon that is traced

    def __init__(self, of: str, by: float, before: Before, *, _cut: Cut | None = None) -> None:
        if is_traced(by):
            raise ProblemError(f"The delay of {of!r} must be a plain number that is not traced.")
        self.of, self.before, self._cut = of, before, _cut
        self.by = float(values.scalar(by, f"The delay of {of!r}"))

    def _past(self, t: Array, shape: values.Shape) -> Array:
        found = self.before(t) if callable(self.before) else self.before
        return found + np.zeros(shape, t.dtype)  # type: ignore[operator]


def read(given: object, states: Layout, controls: Layout, taken: Layout) -> dict[str, Delay]:
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"delays must be a dict of oc.Delay by name, not {given!r}.")
    found, shapes = {}, dict(states.items() + controls.items())
    for name, delay in sorted((given or {}).items(), key=lambda item: str(item[0])):
        label = f"delays[{name!r}]"
        if not (isinstance(name, str) and isinstance(delay, Delay)):
            raise ProblemError(f"Write {label} as oc.Delay(of, by, before), under a name in text.")
        if name in (*shapes, *taken.names):
            raise ProblemError(f"{name!r} is both a variable and a delay; rename the delay.")
        values.check_names([delay.of], shapes, label, "state or control")
        if not (states if delay.of in states.names else controls).is_by_name:
            raise ProblemError(f"Give the states and controls as dicts, which {label} adds to.")
        if delay.by < 0:
            raise ProblemError(f"{label} is by {delay.by:g}, but the least delay is 0.")
        before: Function | Array
        if callable(delay.before):
            before = trace(delay.before, f"the before of {label}", "(t)", values.scalar(0, "t"))
        else:
            before = values.number(delay.before, f"The before of {label}")
        seen = before.result if isinstance(before, Function) else before
        values.check_fits(seen, shapes[delay.of], f"The before of {label}")
        found[name] = Delay(delay.of, delay.by, before, _cut=delay._cut)
    return found


def among(layout: Layout, delays: Mapping[str, Delay]) -> Layout:
    """The delays of the names in a layout."""
    shapes = dict(layout.items())
    return Layout.of({name: shapes[each.of] for name, each in delays.items() if each.of in shapes})


def common_step(spans: Sequence[float]) -> float | None:
    """The longest of which all are whole multiples."""
    ratios = np.divide(spans, min(spans))
    fractions = [Fraction(ratio).limit_denominator(_MOST_PARTS) for ratio in ratios]
    if np.abs(np.array(fractions, float) / ratios - 1).max() > _WHOLE:
        return None
    parts = lcm(*(each.denominator for each in fractions))
    return min(spans) * gcd(*(int(each * parts) for each in fractions)) / parts


def _in_steps(delays: Mapping[str, Delay], sizes: Mapping[str, int], steps: int, dt: float) -> Cut:
    for name, each in delays.items():
        if not sampling.is_whole(0, np.asarray(each.by), np.asarray(dt), least=0):
            raise ProblemError(
                f"delays[{name!r}] is by {each.by:g}, which is no whole number of steps of {dt:g}."
            )
    lags = [round(each.by / dt) for each in delays.values()]
    size = sum(lag * sizes[each.of] for lag, each in zip(lags, delays.values(), strict=True))
    if size > MOST_UNKNOWNS:
        raise ProblemError(
            f"Use a longer dt: the delays keep {size} past values; the limit is {MOST_UNKNOWNS}."
        )
    return Cut(steps * dt, dt, steps, tuple(lags), ())


def _in_time(
    delays: Mapping[str, Delay], each: int, horizon: float, held: Mapping[str, Control]
) -> Cut:
    spans = [delay.by for delay in delays.values() if 0 < delay.by < horizon]
    if (step := common_step(spans) if spans else horizon) is None:
        raise ProblemError(f"Round the delays {spans} to multiples of one step; they have none.")
    count = ceil(horizon / step * (1 - _WHOLE))
    holds = {name: sampling.hold_starts(control, None, horizon) for name, control in held.items()}
    kept = sum(len(starts) * values.size_of(held[name]) for name, starts in holds.items())
    if kept + each > MOST_UNKNOWNS:
        raise ProblemError(
            f"Use longer holds, or Discrete: with delays they have {kept} values, and the limit is "
            f"{MOST_UNKNOWNS - each}."
        )
    if count * each + kept > MOST_UNKNOWNS:
        raise ProblemError(
            f"The step of the delays, {step:g}, is too short for a horizon of {horizon:g}: the "
            f"least is {horizon / ((MOST_UNKNOWNS - kept) // each):.3g}. Round them to multiples "
            "of that, shorten the horizon, or use Discrete or a first-order lag."
        )
    lags = (round(d.by / step) if d.by < horizon else count for d in delays.values())
    starts = tuple((name, tuple(own.tolist())) for name, own in holds.items())
    return Cut(horizon, step, count, tuple(lags), starts)


def with_cut(
    delays: dict[str, Delay],
    variables: Layout,
    controls: Mapping[str, Free],
    span: tuple[Time, End],
    dt: Array | None,
    steps: int,
) -> dict[str, Delay]:
    """Each with the cut of the horizon. `variables` are all but the controls."""
    if not delays:
        return delays
    (t0, tf), sampled = span, sampling.sampled(controls)
    if isinstance(t0, Free) or times.is_chosen(tf):
        raise ProblemError("Fix t0 and tf: a problem with delays has a fixed horizon.")
    for name in (name for name, each in sampled.items() if each.hold is None and dt is None):
        raise ProblemError(f"Give controls[{name!r}] a hold: with delays, a rate needs one.")
    sizes = {name: part.stop - part.start for name, part in variables.slices.items()}
    sizes |= {name: values.size_of(each) for name, each in controls.items()}
    if is_traced((t0, tf, dt, [each.hold for each in sampled.values()])):
        known = {each._cut for each in delays.values()} - {None}
        if len(known) != 1 or len((cut := known.pop()).lags) != len(delays):  # type: ignore[union-attr]
            raise ProblemError(
                "State a problem with delays in plain numbers for t0, tf and any hold, which fix "
                "its count of steps; change them under jit with problem.replace."
            )
    elif dt is not None:
        cut = _in_steps(delays, sizes, steps, float(dt))
    else:
        each = sum(size for name, size in sizes.items() if name not in sampled)
        cut = _in_time(delays, each, float(tf - t0), sampled)  # type: ignore[operator, arg-type]
    return {name: dataclasses.replace(each, _cut=cut) for name, each in delays.items()}
