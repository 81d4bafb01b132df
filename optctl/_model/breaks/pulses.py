"""Finding pulses and steps in time that are smooth, and too narrow for a mesh to notice.

Bisection finds the landmarks of each function (see `Signals`). On each side of a landmark, and at
one scale after another, a few samples stand for an interval that starts there. If they foretell
the value at the landmark badly and yet agree among themselves, such an interval would be blind.
Marks are then put round it, and become knots.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from optctl._engine.arrays import Array, as_real, epsilon, is_traced, real
from optctl._engine.trees import Boxed
from optctl._host.interpreter import interpreted
from optctl._model.kernel import Part
from optctl._model.phase import Marks, PhaseModel
from optctl._model.result import Result
from optctl._nonsmooth.signals import Signals
from optctl._nonsmooth.sites import is_different
from optctl._tracing.fingerprint import fingerprint
from optctl._tracing.function import Function

_BLOCK = 2048  # times in one call
_CELLS, _OPAQUE_CELLS = 512, 2**15  # of the first scan; what is opaque has no landmarks of its own
_SPLIT, _MOST_LANDMARKS = 8, 2**16
_PRECISION = 1e-10  # of the span, to which a landmark is found
_WIDEST, _STEP = 1 / 8, 4.0  # the first scale, as a share of the span; and from one to the next
_LOOKS_AHEAD = 3  # such steps beyond the guess for a free end
_FINEST = 100.0  # times that precision
# Shares of a scale. The first is where the points of an interval begin.
_SAMPLES, _TAIL = np.array([0.09, 0.25, 0.45, 0.7, 1.0]), 1 / 32
_HIDDEN = 30.0  # times the uncertainty among the samples
_NEGLIGIBLE = 1e-9  # of a signal's range, times the span


class Span(NamedTuple):
    """The times of a path, and its design parameters, which may move a pulse."""

    start: Array
    end: Array
    design: Array

    @classmethod
    def of(cls, result: Result) -> "Span":
        times, theta = np.asarray(result.t), np.asarray(result.path.theta)
        return cls(times[0], times[-1], theta[: result.spec.design.size])


@dataclass(frozen=True)
class _Scan:
    """One function, with all but the time held. It is equal to any that gives the same."""

    key: object
    fn: Function = field(compare=False)
    signals: Signals = field(compare=False)
    inputs: list[Array] = field(compare=False)

    def __call__(self, read: Callable, times: np.ndarray) -> np.ndarray:
        flat = np.resize(as_real(times), -(-times.size // _BLOCK) * _BLOCK).reshape(-1, _BLOCK)
        static = Boxed.of((read, _Static(self.fn.program, self.signals)))
        found = [_read(static, self.inputs, block) for block in flat]
        return np.concatenate(found)[: times.size].reshape(*times.shape, -1)


@dataclass(frozen=True)
class _Static:
    program: object
    signals: Signals = field(compare=False)


@interpreted
def _read(static: Boxed, inputs: list[Array], times: Array) -> Array:
    read, of = static.open()
    return jax.vmap(functools.partial(read, of.signals, inputs))(times)


def _landmarks(scan: _Scan, start: float, end: float, precision: float) -> np.ndarray:
    count = _OPAQUE_CELLS if scan.signals.is_opaque else _CELLS
    # Uneven, so that the cells share no period with a train of pulses.
    shares = (np.arange(count + 1) + 0.3 * np.sin(np.arange(count + 1) ** 2)) / count
    grid = start + (end - start) * np.clip(shares, 0, 1)[None]
    found = [start, end, *(grid[0] if scan.signals.is_opaque else ())]
    while True:
        signature = scan(Signals.signature, grid)
        changes = is_different(signature[:, 1:], signature[:, :-1])
        left, right = grid[:, :-1][changes], grid[:, 1:][changes]
        if not len(left) or len(left) > _MOST_LANDMARKS or np.max(right - left) <= precision:
            return np.concatenate([found, (left + right) / 2])
        grid = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, _SPLIT + 1)


@functools.cache
def _foretelling(at: float) -> np.ndarray:
    """The weights of the samples for a place before them: from all, and from one and two fewer."""
    by_count = lambda k: np.linalg.solve(np.vander(_SAMPLES[:k]).T, np.vander([at], k)[0])
    return np.array([np.pad(by_count(k), (0, len(_SAMPLES) - k)) for k in (5, 4, 3)])


def _misses(samples: np.ndarray, value: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """By how much the samples miss the value at a place, and their own uncertainty there."""
    best, *others = np.moveaxis(_foretelling(at) @ samples, -2, 0)
    return value - best, np.abs(np.array(others) - best).max(axis=0)


@functools.lru_cache(64)
def _marks(scan: _Scan, start: float, end: float) -> Marks:
    span, sides = end - start, np.array([-1.0, 1.0])
    precision = max(_PRECISION * span, 4 * epsilon() * max(abs(start), abs(end)))
    centres = _landmarks(scan, start, end, precision)
    beside = scan(Signals.values, centres[:, None] + precision * sides)
    even = scan(Signals.values, np.linspace(start, end, _CELLS))
    seen = np.concatenate([even, *beside.swapaxes(0, 1)])
    size = np.ptp(np.where(np.isfinite(seen), seen, np.nan_to_num(np.median(seen, 0))), axis=0)
    found: dict[bool, list[np.ndarray]] = {True: [], False: []}

    def mark(where: np.ndarray, is_pulse: np.ndarray, distance: float) -> None:
        """On a grid as fine as it needs, so that landmarks side by side share their marks."""
        times = np.round((centres[:, None] - start) / distance * 2 + 2 * sides) * distance / 2
        for kind, marks in found.items():
            marks.append(start + times[where & (is_pulse == kind)[:, None]])

    scale = span * _WIDEST
    was_hidden, was_pulse = np.zeros((len(centres), 2), bool), np.zeros(len(centres), bool)
    while len(centres):
        places = scale * sides[:, None] * np.append(_SAMPLES, _TAIL)
        values = scan(Signals.values, centres[:, None, None] + places)
        samples = values[:, :, :-1]
        noise = _HIDDEN * (epsilon() * np.abs(beside) + precision / scale * np.ptp(samples, axis=2))
        least = _HIDDEN * noise + _NEGLIGIBLE * size * span / scale
        (miss, uncertainty), (tail, tail_uncertainty) = (
            _misses(samples, *each) for each in ((beside, 0.0), (values[:, :, -1], _TAIL))
        )
        is_open = (np.abs(miss) > least) & (scale > _FINEST * precision)
        by_signal = is_open & (np.abs(miss) > _HIDDEN * uncertainty)
        has_tail = np.any(by_signal & (np.abs(tail) > _HIDDEN * tail_uncertainty + least), axis=2)
        is_hidden = by_signal.any(axis=2)
        is_step = by_signal.all(axis=1) & (miss.prod(axis=1) < 0)
        is_pulse = np.any(by_signal.any(axis=1) & ~is_step, axis=1)
        mark(has_tail, is_pulse, scale * _TAIL * _STEP)
        for distance in scale * _STEP * _TAIL * np.array([1, _STEP]):
            mark(was_hidden & ~is_hidden, was_pulse, distance)
        going = is_open.any(axis=(1, 2))
        centres, beside, was_hidden, was_pulse = (
            each[going] for each in (centres, beside, is_hidden, is_pulse)
        )
        scale = scale / _STEP
    within = lambda times: as_real(np.unique(times[(start < times) & (times < end)]))
    return Marks(*(within(np.concatenate(found[kind])) for kind in (True, False)))


def _known(value: Array) -> Array:
    """What is traced is not known, and neither is anything that follows from it."""
    if not is_traced(value):
        return value
    is_real = jax.numpy.issubdtype(value.dtype, np.floating)
    return (
        np.full(value.shape, np.nan, real())
        if is_real
        else jax.numpy.zeros(value.shape, value.dtype)
    )


def _scan_of(model: PhaseModel, part: Part, design: Array) -> _Scan | None:
    if (
        signals := part.fn.signals(len(model.kernel.params.arrays) + len(model.spec.design.names))
    ) is None:
        return None
    spec, (x, u, *_) = model.spec, model.defaults
    x, u = (np.ones(each.shape, real()) if is_traced(each) else each for each in (x, u))
    named = lambda layout, values: layout.named(layout.unpack(values))
    args = model.kernel.arguments(
        as_real(0),
        named(spec.states, x.mean(axis=0)),
        named(spec.controls, u),
        spec.algebraic.unpack(u[spec.z]),
        spec.design.unpack(_known(design)),
    )
    inputs = list(map(_known, part.inputs(*args)))
    return _Scan((part.fn.program, fingerprint(inputs)), part.fn, signals, inputs)


def marks_of(model: PhaseModel, start: Array, end: Array, design: Array) -> Marks:
    """Of a model with unit scales. There are none on a span that is traced."""
    found = [Marks.none()]
    if not (model.spec.steps or is_traced((start, end))) and start < end:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            parts = [part for part in model.kernel.parts if part.along and part.sweeping]
            scans = filter(None, (_scan_of(model, part, design) for part in parts))
            found += [_marks(scan, float(start), float(end)) for scan in scans]
    return Marks(*(np.unique(np.concatenate(each)) for each in zip(*found, strict=True)))


def marks_ahead(model: PhaseModel, span: Span | None) -> Marks:
    """A free end may run on. There a feature is narrow beside the time that has passed."""
    if span is None:
        return Marks.none()
    found, (start, end, design) = [marks_of(model, *span)], span
    for _ in range(_LOOKS_AHEAD * model.spec.free_time):
        last, end = end, start + _STEP * (end - start)
        found.append(Marks(*(each[each > last] for each in marks_of(model, start, end, design))))
    return Marks(*map(np.concatenate, zip(*found, strict=True)))


def with_marks(model: PhaseModel, marks: Marks) -> PhaseModel:
    """Beside those that it has."""
    if not any(map(len, marks)):
        return model
    signature = model.kernel.signature._replace(roughness=model.roughness._replace(breaks=True))
    marks = Marks(*(np.concatenate(each) for each in zip(model.marks, marks, strict=True)))
    return replace(model, marks=marks, kernel=replace(model.kernel, signature=signature))
