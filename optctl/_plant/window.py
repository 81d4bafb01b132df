"""The window of an estimator, and the fit that it poses.

The fit has its own clock, on which each gap between two readings lasts 1. The random pushes are
its controls, in deviations, and cost their squares. One more gap leads, in which they carry the
start away from the mean that the older readings gave it: that is the arrival cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import (
    Array,
    as_real,
    epsilon,
    finite,
    first_true,
    frozen,
    join,
    largest,
    select,
    strongly_typed,
)
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._host.interpreter import interpreted
from optctl._jax import is_eager
from optctl._model.phase import Scales
from optctl._model.result import Result
from optctl._numerics.curve import Curve, interval_of
from optctl._plant import kalman
from optctl._plant.observed import Observed
from optctl._plant.serving import Posed, Served
from optctl._problem.markers import Discrete, Free
from optctl._problem.problem import Problem
from optctl._problem.samples import Samples
from optctl._scaling.scales import origins
from optctl._solve.attempts import Inputs
from optctl._solve.settings import Options
from optctl._solve.task import Task

_PUSH = "the random push"
_ROWS = 8  # of the history, which nobody reads
_TOL_POWER = 0.32  # of the machine epsilon: 1e-5, which is far within what the readings can tell
_SIZE_OVER_MISFIT = 100.0  # a cost is resolved to a thousandth of its scale, times the tolerance
_ROUNDINGS = 1e9  # of a deviation: times the tolerance, that covers the round-off in a gradient
_GAP = 1e-5  # the first barrier, since the last estimate is a near guess
_LEAST_SCALE = 30.0  # times what the readings can tell, so that a usual step is within a scale
_NIL = 1e-2  # of what the readings can tell
_PARTS = 4  # of a gap, over each of which the slopes of the dynamics count as constant
_JUST_AFTER = 1e-3  # a reading, on the clock of the fit
_ON_A_STEP = 1e-3  # of dt
MOST_ERROR = 1e-2  # of the mesh, relative to a misfit of one deviation and to the states' moves


class Settings(NamedTuple):
    plant: Observed
    intervals: int  # in each gap


class Window(NamedTuple):
    """It has one more time than gaps. At first they are all the same, with nothing read."""

    times: Float[Array, " gaps+1"]
    controls: Float[Array, "gaps m"]
    readings: Float[Array, "gaps readings"]  # at the end of each gap, or zero
    is_read: Array
    path: Float[Array, "gaps+1 unknowns"]  # the estimates from all readings so far
    # What the readings up to each time, and no later ones, say of the unknowns there.
    means: Float[Array, "gaps+1 unknowns"]
    covariances: Float[Array, "gaps+1 unknowns unknowns"]
    finest: Float[Array, " unknowns"]  # see `Observed.sizes`
    has_begun: Array
    status: Array


def first_window(settings: Boxed, gaps: Boxed) -> Window:
    plant, count = settings.open().plant, gaps.open()
    (finest, prior), blank = plant.sizes(), jnp.zeros((count, plant.readings.size))
    repeated = lambda value, times=count + 1: jnp.broadcast_to(value, (times, *value.shape))
    return Window(
        times=jnp.zeros(count + 1),
        controls=repeated(plant.usual_controls, count),
        readings=blank,
        is_read=blank > 0,
        path=repeated(plant.first_mean),
        means=repeated(plant.first_mean),
        covariances=repeated(jnp.diag(prior**2)),
        finest=finest,
        has_begun=jnp.array(False),
        status=jnp.array(Status.SUCCESS, np.int32),
    )


def _advanced(plant: Observed, last: Window, t: Array, readings: Array, u: Array) -> Window:
    """With one new gap; in discrete time, with one for each step. The path is held over those."""
    count, dt = len(last.controls), plant.problem._dt
    times, u = (
        jnp.where(last.has_begun, last.times, t),
        jnp.where(last.has_begun, u, last.controls[0]),
    )
    is_valid = (t >= times[-1]) & jnp.all(jnp.isfinite(u)) & ~jnp.any(jnp.isinf(readings))
    shift, new_times = jnp.array(1), t
    if dt is not None:
        steps = frozen(finite((t - times[-1]) / dt))
        is_valid &= (jnp.abs(steps - jnp.round(steps)) < _ON_A_STEP) & (jnp.round(steps) <= count)
        shift = jnp.clip(jnp.round(steps), 1, count).astype(int)
        new_times = t - dt * np.arange(count, -1, -1)
    index = np.arange(count + 1) + shift
    is_new, is_last = (index > count)[1:, None], np.arange(count)[:, None] == count - 1
    moved = lambda rows: rows[jnp.minimum(index[: len(rows)], len(rows) - 1)]
    is_read = is_last & ~jnp.isnan(readings)
    window = last._replace(
        times=jnp.where(index > count, new_times, moved(times)),
        controls=jnp.where(is_new, u, moved(last.controls)),
        readings=jnp.where(is_new, jnp.where(is_read, readings, 0), moved(last.readings)),
        is_read=jnp.where(is_new, is_read, moved(last.is_read)),
        path=moved(last.path),
        means=moved(last.means),
        covariances=moved(last.covariances),
        has_begun=jnp.array(True),
    )
    status = first_true((is_valid, Status.RUNNING), otherwise=Status.INVALID)
    return select(is_valid, window, last)._replace(status=status)


def _spans(plant: Observed, window: Window) -> Array:
    """Of the gaps: in time, or in steps."""
    spans, dt = jnp.diff(window.times), plant.problem._dt
    return spans if dt is None else frozen(jnp.round(spans / dt))


def _fit(plant: Observed, window: Window, constant: Array) -> Problem:
    layout, count, is_discrete = plant.unknowns, len(window.controls), bool(plant.problem._steps)
    led = lambda rows: jnp.concatenate([rows[:1], rows])
    spans = jnp.pad(_spans(plant, window), (1, 0))
    roots = jnp.where(spans > 0, jnp.sqrt(jnp.where(spans > 0, spans, 1)), 0)
    times, controls = led(window.times), led(window.controls)
    # Any start near the estimate will do, and one of round-off would pass for the seed of a growth.
    is_nil = jnp.abs(window.path[0]) < _NIL * window.finest
    first = jnp.clip(jnp.where(is_nil, 0, window.path[0]), *plant.limits)
    offset, spread = (
        window.means[0] - first,
        kalman.square_root(window.covariances[0]),
    )

    def dynamics(s: Array, x: dict[str, Array], u: dict[str, Array], _: object) -> object:
        gap = jnp.clip((jnp.round if is_discrete else jnp.floor)(s).astype(int), 0, count)
        t = times[gap] + (0 if is_discrete else (s - gap) * spans[gap])
        unknowns, push = layout.pack(x), u[_PUSH]
        own = (
            spans[gap] * plant.motion(t, unknowns, controls[gap]) + roots[gap] * plant.drift * push
        )
        change = jnp.where(gap == 0, offset + spread @ push, own)
        return layout.unpack(unknowns + change if is_discrete else change)

    def read(s: Array, x: dict[str, Array], _: object) -> dict[str, Array]:
        t = times[jnp.clip(jnp.round(s).astype(int), 0, count + 1)]
        return {"readings": plant.read(t, layout.pack(x))}

    lo, hi = map(layout.unpack, plant.limits)
    values = {"readings": jnp.where(window.is_read, window.readings, np.nan)}
    return Problem(
        Discrete(dynamics, 1.0, _count=count + 1) if is_discrete else dynamics,
        initial=layout.unpack(first),
        tf=count + 1,
        controls={_PUSH: Free(np.zeros(layout.size))},
        bounds={name: (lo[name], hi[name]) for name in layout.names},
        running_cost=lambda s, x, u, _: jnp.sum(u[_PUSH] ** 2),
        terminal_cost=lambda *_: constant,
        samples=Samples(np.arange(2.0, count + 2), values, read, plant.std),
    )


def _size_of_misfit(plant: Observed, window: Window) -> Array:
    """An exact fit costs nothing, so its errors are measured beside a constant of this size.

    That grows with the misfit and with the round-off of a far origin, which no solve can beat.
    """
    misses = window.readings - jax.vmap(plant.read)(window.times[1:], window.path[1:])
    misses = finite(window.is_read * misses / plant.std)
    far = largest(join([window.path / window.finest, window.readings / plant.std]))
    found = 1 + jnp.sum(misses[:-1] ** 2) + largest(misses[-1]) + _ROUNDINGS * epsilon() * far
    return frozen(found)


def _posed(settings: Boxed, last: Window, t: Array, readings: Array, u: Array) -> Posed[Window]:
    plant, intervals = settings.open()
    window = _advanced(plant, last, t, readings, u)
    layout, path, count = plant.unknowns, frozen(window.path), len(window.controls)
    misfit = _size_of_misfit(plant, window)
    size, tol = _SIZE_OVER_MISFIT * misfit, epsilon() ** _TOL_POWER
    scales = layout.unpack(jnp.maximum(jnp.ptp(path, axis=0), _LEAST_SCALE * window.finest))
    scales |= {_PUSH: jnp.sqrt(misfit / count) + 1, "cost": size}
    intervals = (count + 1) * (1 if plant.problem._steps else intervals)
    options = Options(tol=tol, intervals=intervals, scales=scales, rows=_ROWS)
    ends = jnp.stack([jnp.concatenate([path[:1], path[:-1]]), path], axis=1)
    line = Curve(as_real(np.arange(count + 2)), ends)
    guess = {name: lambda s, name=name: layout.unpack(line(s))[name] for name in layout.names}

    def prepared(inputs: Inputs) -> Inputs:
        (model,), (start,) = inputs.model.phases, inputs.starts
        inputs = inputs._replace(starts=(start._replace(gap=as_real(_GAP)),))
        if model.roughness.kinks:
            return inputs
        # All else is stated, so the model need not be probed.
        columns = join([model.stated_scales[: model.spec.variables], plant.std])
        origin = join([origins(model, start.path, columns), 0 * plant.std])
        no_guard, zero = as_real([-np.inf, np.inf]), as_real(0)
        known = Scales(columns, origin, size, model.affine, no_guard, model.kink_sizes, zero)
        return inputs._replace(scales=strongly_typed(frozen((known,))))

    return Posed(Task.of(_fit(plant, window, size), options), guess, prepared, window)


def _after(curve: Curve, times: np.ndarray) -> Array:
    return curve.piece(interval_of(curve.edges, as_real(times + _JUST_AFTER)), as_real(times))


def _propagators(plant: Observed, window: Window, x: Curve) -> tuple[Array, Array]:
    """Of each gap, along the estimated path."""
    spans, density = _spans(plant, window)[:, None, None], jnp.diag(plant.drift**2)
    starts, slopes = np.arange(1.0, len(spans) + 1), jax.vmap(jax.jacfwd(plant.motion, 1))
    if plant.problem._steps:
        change = slopes(window.times[:-1], _after(x, starts), window.controls)
        return jnp.eye(len(density)) + spans * change, spans * density
    shares, part = (np.arange(_PARTS) + 0.5) / _PARTS, spans[:, None] / _PARTS
    times = window.times[:-1, None] + spans[:, 0] * as_real(shares)
    places = _after(x, starts[:, None] + shares)
    rates = part * jax.vmap(slopes, (1, 1, None), 1)(times, places, window.controls)
    return kalman.in_series(
        *kalman.propagators(rates, jnp.broadcast_to(part * density, rates.shape))
    )


def _estimated(settings: Boxed, fit: tuple[Curve, Curve, Array, Array], window: Window) -> Window:
    plant, (x, costate, status, error) = settings.open().plant, fit
    slots = np.arange(1.0, len(window.times) + 1)
    path, (transitions, added) = _after(x, slots), _propagators(plant, window, x)
    slopes = jax.vmap(jax.jacfwd(plant.read, 1))(window.times[1:], path[1:])
    seen = jnp.where(window.is_read[..., None], slopes / plant.std[:, None], 0)
    covariances = kalman.filtered(window.covariances[0], transitions, added, seen)
    # The later readings pull each estimate away from the mean that the earlier ones gave it.
    if plant.problem._steps:
        pulls: Array = jnp.vecmat(_after(costate, slots[1:]), transitions)
    else:
        pulls = _after(costate, slots[:-1])
    means = path + jnp.matvec(covariances, jnp.pad(pulls, ((0, 1), (0, 0)))) / 2
    found = window._replace(
        path=jnp.clip(path, *plant.limits), means=means, covariances=covariances
    )
    status = first_true(
        (window.status == Status.INVALID, Status.INVALID),
        (status != Status.SUCCESS, status),
        (~jnp.all(jnp.isfinite(means)), Status.NOT_FINITE),
        (~(frozen(error) <= MOST_ERROR), Status.MESH_LIMIT),
        otherwise=Status.SUCCESS,
    )
    is_usable = (status == Status.SUCCESS) | (status == Status.MESH_LIMIT)
    return select(is_usable, found, window)._replace(status=status)


def _answer(settings: Boxed, result: Result, window: Window) -> Window:
    fit = result.path.x, result.path.costate, result.status, result.error
    return (interpreted(_estimated) if is_eager() else _estimated)(settings, fit, window)


NEXT_WINDOW = Served(_posed, _answer)
