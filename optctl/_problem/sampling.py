"""Held and rate-limited controls, and dynamics in steps, checked."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, epsilon, is_traced
from optctl._errors import ProblemError
from optctl._problem import times, values
from optctl._problem.markers import At, Control, Discrete, End, Free, Lasting, Levels, Time
from optctl._problem.values import default_value, exceeds

_WHOLE_POWER = 0.5  # of the machine epsilon: a count of steps may be this far from a whole number
_MOST_ROUNDING = 1e-3  # of a step, which a far clock may lose
MOST_JUMPS = 500_000  # in time, since each needs an interval


def _positive(value: object, label: str, scalar: bool) -> Array | None:
    if value is None:
        return None
    value = values.scalar(value, label) if scalar else values.number(value, label)
    if exceeds(0, value, or_equals=True):
        raise ProblemError(f"{label} must be positive, but is {value}.")
    return value


def read_hold(given: object, label: str) -> Array | tuple[Array, ...] | None:
    """Spans that differ are a tuple of numbers, so that they do not give the control a shape."""
    if not (isinstance(given, list | tuple) or np.ndim(given)):  # type: ignore[arg-type]
        return _positive(given, label, scalar=True)
    spans = tuple(_positive(span, label, scalar=True) for span in given)  # type: ignore[attr-defined]
    if not spans or any(span is None for span in spans):
        raise ProblemError(f"{label} must be a span of time or a list of them, not {given!r}.")
    return spans  # type: ignore[return-value]


def spans_of(control: Control | Levels) -> tuple[Array | None, ...]:
    return control.hold if isinstance(control.hold, tuple) else (control.hold,)  # type: ignore[return-value]


def remembers(control: Control) -> bool:
    """Whether its last value bears on its next."""
    return any(part is not None for part in (control.rate, control.fall, control.move_cost))


def control(given: Control, label: str) -> Free:
    """A plain `Free`, if that says the same."""
    free = values.entry(Free(given.guess, given.lo, given.hi), label)
    pins = {
        part: values.number(value, f"The {part} value of {label}")
        for part in ("initial", "final", "before")
        if (value := getattr(given, part)) is not None
    }
    for part in pins.keys() - {"before"}:
        if exceeds(free.lo, pins[part]) or exceeds(pins[part], free.hi):
            raise ProblemError(f"The {part} value of {label} is {pins[part]}, outside its bounds.")
    read = Control(
        *(free.guess, free.lo, free.hi),
        hold=read_hold(given.hold, f"The hold of {label}"),
        rate=_positive(given.rate, f"The rate of {label}", scalar=False),
        fall=values.price(given.fall, f"The fall of {label}"),
        move_cost=values.price(given.move_cost, f"The move_cost of {label}"),
        **pins,
    )
    if "before" in pins and not remembers(read):
        raise ProblemError(f"Give {label} a rate, a fall or a move_cost, which count from before.")
    if {"before", "initial"} <= pins.keys():
        raise ProblemError(f"Give {label} before or initial, not both: each sets its start.")
    values.shape_of(read, label)
    return free if read.hold is None and not (remembers(read) or pins) else read


def sampled(controls: Mapping[str, Free]) -> dict[str, Control]:
    """Levels with a hold count as a control that is held."""

    def as_control(each: Free) -> Free:
        if not (isinstance(each, Levels) and each.hold is not None):
            return each
        return Control(None, *values.interval(each), hold=each.hold)

    found = {name: as_control(each) for name, each in controls.items()}
    return {name: each for name, each in found.items() if isinstance(each, Control)}


def first_hold_starts(control: Control | Levels, dt: Array | None, count: int) -> Array:
    """From the start of the horizon. In discrete time, a step is a hold unless it has its own."""
    *listed, last = (dt if span is None else span for span in spans_of(control))
    module = jnp if is_traced((listed, last)) else np
    ends, repeats = module.cumsum(module.array([0.0, *listed])), np.arange(count) - len(listed)
    return as_real(ends[np.minimum(np.arange(count), len(listed))] + np.maximum(repeats, 0) * last)


def hold_starts(control: Control | Levels, dt: Array | None, horizon: float) -> np.ndarray:
    """All of them."""
    spans = spans_of(control)
    count = len(spans) + int(horizon / float(dt if spans[-1] is None else spans[-1]))  # type: ignore[arg-type]
    starts = np.asarray(first_hold_starts(control, dt, count))
    return starts[starts < horizon * (1 - epsilon() ** _WHOLE_POWER)]


def is_whole(start: PyTree, end: Array, dt: Array, least: int) -> bool:
    """Whether the count of steps between two times is, as far as that is known now."""
    if is_traced((start, end, dt)):
        return True
    start, end, dt = map(np.asarray, (start, end, dt))
    count, rounding = (end - start) / dt, 2 * epsilon() * np.abs(start) / dt
    allowed = epsilon() ** _WHOLE_POWER * np.maximum(1, count) + np.minimum(
        rounding, _MOST_ROUNDING
    )
    return bool(np.all(np.abs(count - np.maximum(np.round(count), least)) <= allowed))


def check_controls(controls: dict[str, Free], t0: Time, tf: End, dt: Array | None) -> None:
    for name, each in sampled(controls).items():
        label, spans = f"controls[{name!r}]", spans_of(each)
        if each.hold is None and not remembers(each) and dt is None:
            raise ProblemError(
                f"Give {label} a hold or a rate: without one it could leave its initial or final "
                "value in no time."
            )
        if spans[-1] is None:
            continue
        if isinstance(t0, Free) or times.is_chosen(tf):
            raise ProblemError(f"The hold of {label} needs a fixed start and a fixed end.")
        if exceeds(times.guessed_end(t0, tf) - default_value(t0), MOST_JUMPS * spans[-1]):
            raise ProblemError(
                f"The hold of {label} is {spans[-1]}, which cuts the time into more than the limit "
                f"of {MOST_JUMPS:,} parts."
            )
        if dt is not None and not is_whole(0, as_real(spans), dt, least=1):
            raise ProblemError(f"The hold of {label} must be a multiple of dt, which is {dt}.")


def steps(given: Discrete, t0: Time, tf: End) -> tuple[Array, int]:
    """The length of a step, and their number."""
    dt = _positive(given.dt, "The dt of Discrete", scalar=True)
    if isinstance(tf, Lasting):
        t0, tf = as_real(0), tf.duration
    if dt is None or isinstance(t0, Free) or not values.is_array(tf):
        raise ProblemError(
            "Discrete needs a dt and a fixed duration, which give its count of steps: a fixed t0 "
            "and a fixed tf, or the duration of a phase."
        )
    if is_traced((dt, t0, tf)):
        if not given._count:
            raise ProblemError(
                "State a problem with Discrete in plain numbers for dt, t0 and tf, which fix its "
                "count of steps; change them under jit with problem.replace."
            )
        return dt, given._count
    count = np.asarray(tf - t0) / np.asarray(dt)
    if not is_whole(t0, tf, dt, least=1):
        raise ProblemError(f"tf - t0 must be a whole number of steps of {dt}, not {count:.9g}.")
    return dt, round(float(count))


def check_times(constraints: tuple, sampled: Array | None, t0: Array | Free, dt: Array) -> None:
    listed = enumerate(constraints)
    due = {f"constraints[{i}]": item.time for i, item in listed if isinstance(item, At)}
    for label, time in (due | ({} if sampled is None else {"each sample": sampled})).items():
        if isinstance(t0, Free) or not is_whole(t0, time, dt, least=0):
            raise ProblemError(
                f"The time of {label} must fall on a step of {dt}, counted from a fixed start."
            )


def continued(control: Free, applied: Array) -> Free:
    """As it is in a later plan, which follows on from the value that was applied last."""
    if not isinstance(control, Control):
        return control
    return dataclasses.replace(
        control, initial=None, before=applied if remembers(control) else None
    )
