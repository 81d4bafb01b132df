"""Measurements, to which a model is fitted."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._csv.cells import parsed
from optctl._csv.dates import Origin, Unit, counted
from optctl._csv.measurements import measurements
from optctl._csv.stamps import Dating, numbered
from optctl._engine.arrays import Array, as_real, is_traced, owned, real
from optctl._engine.trees import Params, Record, Variables
from optctl._errors import ProblemError
from optctl._problem import times, values
from optctl._problem.layout import Layout
from optctl._problem.markers import End, Time
from optctl._problem.reading import Tracer
from optctl._tracing.function import Function

Loss = Literal["linear", "huber", "soft_l1", "cauchy"]


class Samples(Record):
    """Measurements. They add the sum of `((fn(t, x, p) - values) / std) ** 2` to the cost.

    Args:
        times: When they were taken: in any order, with any spacing, and with repeats.
        values: `{name: array}`, with a first axis as long as `times`. NaN or a mask is a gap.
        fn: What the model predicts, as a dict with those names. By default, the states.
        std: Their standard deviation: a number, an array that fits the values, or a dict of those.
        loss: What takes the place of each square, as in SciPy's `least_squares`. `"huber"` and
            `"soft_l1"` limit the pull of an outlier, and `"cauchy"` lets it fade.
        unit: For dates and clock times: `"s"`, `"min"`, `"h"` or `"d"`, in which they are counted.
        origin: The date from which they are counted; by default, the earliest.

    Example:
        ```python
        measured = oc.Samples([0.5, 1, 2], {"a": [0.61, 0.37, jnp.nan]}, std=0.01)
        ```
    """

    times: PyTree
    values: PyTree
    fn: Callable | None
    std: PyTree
    loss: Loss = eqx.field(static=True)

    def __init__(
        self,
        times: PyTree,
        values: PyTree,
        fn: Callable | None = None,
        std: PyTree = 1,
        *,
        loss: Loss = "linear",
        unit: Unit | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.times = counted(times, unit, origin, "the times of samples")
        self.values, self.fn, self.std, self.loss = values, fn, std, loss

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike,
        time: str | None = None,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        fn: Callable | None = None,
        std: PyTree = 1,
        loss: Loss = "linear",
        unit: Unit | None = None,
        origin: Origin | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Samples":
        """Read a file with a header. An empty cell, `NaN`, `NA` or `-` is a missing value.

        Args:
            path: The file.
            time: The heading of the times; by default, the first.
            columns: The headings to read, or `{name: heading}`; by default, all the others.
            fn: As for `Samples`.
            std: As for `Samples`.
            loss: As for `Samples`.
            unit: As for `Samples`.
            origin: As for `Samples`.
            dayfirst: Whether the day comes before the month, if the file leaves that in doubt.
            timezone: That of times with no offset, such as `"Europe/Berlin"`, for its summer time.
            decimal: `"."` or `","`, if the file leaves that in doubt.
            encoding: The name of the file's encoding, if it is detected wrongly.
        """
        listed = [columns] if isinstance(columns, str) else columns or ()
        headings = listed if isinstance(listed, Mapping) else {name: name for name in listed}
        dating = Dating(unit, origin, dayfirst, timezone)
        parse = lambda text: measurements(*numbered(text, time, dating), headings, decimal)
        ticks, (counts, found) = dating.ticks, parsed(path, parse, "samples", decimal, encoding)
        return cls(counts / ticks, found, fn, std, loss=loss)


class Prediction(Record):
    """What the model says of every measured name, as one vector."""

    fn: Function | None
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, samples: Samples) -> "Prediction":
        assert samples.fn is None or isinstance(samples.fn, Function)
        shapes = {name: samples.values[name].shape[1:] for name in sorted(samples.values)}
        return cls(samples.fn, Layout.of(shapes))

    def __call__(self, t: Array, x: Variables, p: Params) -> Array:
        found = x if self.fn is None else self.fn(t, x, p)
        return self.layout.pack(found if isinstance(found, dict) else {self.layout.names[0]: found})


def with_gaps(given: object) -> PyTree:
    """A masked entry is a missing one."""
    if isinstance(given, list | tuple):
        return list(map(with_gaps, given))
    return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else given


def _measured(given: object, label: str, shape: values.Shape) -> Array:
    try:
        array = owned(as_real(with_gaps(given)))
    except (TypeError, ValueError):
        raise ProblemError(f"{label} must be numbers, with NaN for a missing one.") from None
    if array.shape != shape:
        raise ProblemError(
            f"{label} has shape {array.shape}, but the times and the model give {shape}."
        )
    if not is_traced(array) and np.isinf(array).any():
        raise ProblemError(f"{label} has an infinite value; write NaN for a missing one.")
    return array


def _deviation(given: object, measured: Array, label: str) -> Array:
    """It may be NaN where the value is missing too."""
    std = given if is_traced(given) else np.nan_to_num(with_gaps(given), nan=np.inf, posinf=np.inf)
    std = values.number(std, label, infinite=True)
    values.check_fits(std, measured.shape, label)
    if not is_traced((std, measured)) and np.any(
        ((std <= 0) | np.isinf(std)) & ~np.isnan(measured)
    ):
        raise ProblemError(f"{label} must be positive and finite, but is {given}.")
    return std


def read(given: object, tracer: Tracer, t0: Time, tf: End) -> Samples | None:
    if given is None:
        return None
    if not isinstance(given, Samples):
        raise ProblemError(
            f"samples must be oc.Samples(times, values), not {type(given).__name__}."
        )
    values.check_names([given.loss], get_args(Loss), "The loss of samples", "loss")
    when = values.number(given.times, "The times of samples")
    if when.ndim != 1 or not when.size:
        raise ProblemError(f"The times of samples must be a list, but have shape {when.shape}.")
    times.check_within(when, t0, tf, "A time of samples")
    fn = given.fn and tracer.function(given.fn, "the fn of samples", along=False)
    predicted = tracer.x if fn is None else fn.result
    named = tracer.states.flat(given.values)
    named = dict(named) if hasattr(named, "keys") else {"x": named}
    if not isinstance(predicted, dict):
        predicted = {next(iter(named), "x"): predicted}
    values.check_names(named, predicted, "samples", "state" if fn is None else "result of its fn")
    measured = {
        name: _measured(value, f"samples.values[{name!r}]", when.shape + predicted[name].shape)
        for name, value in named.items()
    }
    if not is_traced(measured) and all(np.isnan(value).all() for value in measured.values()):
        raise ProblemError("samples has no values, or all of them are missing.")
    stds = tracer.states.flat(given.std)
    stds = stds if isinstance(stds, Mapping) else dict.fromkeys(measured, stds)
    values.check_names(stds, measured, "The std of samples", "measured name")
    values.check_names(measured, stds, "samples", "entry of its std")
    std = {
        name: _deviation(stds[name], value, f"The std of the samples of {name!r}")
        for name, value in measured.items()
    }
    return Samples(when, measured, fn, std, loss=given.loss)


def with_length(samples: Samples, count: int) -> Samples:
    """Cut, or filled up with missing values at the last time. Each value has its own `std`."""

    def resized(values: Array, fill: Array | float) -> Array:
        module = jnp if is_traced((values, fill)) else np
        spare = module.full((max(count - len(values), 0), *values.shape[1:]), fill, values.dtype)
        return module.concatenate([values[:count], spare])

    measured = {name: resized(each, np.nan) for name, each in samples.values.items()}
    whole = lambda name: samples.std[name] * np.ones(samples.values[name].shape, real())
    std = {name: resized(whole(name), 1.0) for name in measured}
    when = resized(samples.times, samples.times.max())
    return Samples(when, measured, samples.fn, std, loss=samples.loss)
