"""The start of a solve: the user's guess, an earlier solution, or the default."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import (
    Array,
    as_real,
    finite,
    frozen,
    is_traced,
    join,
    real,
    xp,
)
from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import Result
from optctl._model.spec import Spec
from optctl._model.trajectory import NAIVE_GAP, SOLVED_GAP, Start, Trajectory
from optctl._numerics.curve import Curve, bernstein, spread
from optctl._numerics.radau import RADAU
from optctl._problem import values
from optctl._problem.layout import Layout
from optctl._transcription import mesh
from optctl._transcription.steps import scheme_of
from optctl._transcription.terms import timed

_CUBIC, _QUADRATIC = (bernstein(degree, np.linspace(0, 1, 4)) for degree in (3, 2))

# On a finer mesh the answer moves by about its error, and the barrier must leave room for that.
# A rounded kink needs all of this room, to take in the points that resampling has moved off it.
_MOST_GAP = 1e-3
_LEAD = 0.1  # of the duration: a free start is guessed at least this far before a fixed time
_CONVERGED = Status.SUCCESS, Status.MESH_LIMIT, Status.NOT_A_MINIMUM

Guess: TypeAlias = PyTree  # a `Result`, values by name, bare controls, or None


def default_guess(model: PhaseModel) -> dict[str, PyTree]:
    """By name, in the form that a user gives."""
    spec, (x, u, design, tf) = model.spec, model.defaults
    first, last = (spec.states.named(spec.states.unpack(end)) for end in x)
    guess = {name: (first[name], last[name]) for name in spec.states.names}
    return (
        guess
        | spec.controls.named(spec.controls.unpack(u))
        | spec.algebraic.unpack(u[spec.z])
        | spec.design.unpack(design)
        | {"tf": tf}
    )


def guess_shapes(spec: Spec) -> dict[str, values.Shape]:
    named = (spec.design + spec.states + spec.controls + spec.algebraic).items()
    return dict([("t0", ())] * spec.free_t0 + [("tf", ())] * spec.free_time + named)


def read_guess(spec: Spec, guess: object, label: str = "guess") -> dict[str, PyTree]:
    """Check a guess by name. A pair becomes a tuple, and a constant an array."""
    guess = spec.controls.flat(spec.states.flat(guess))
    if not isinstance(guess, Mapping):
        if not spec.controls.plain:
            raise ProblemError(f"{label} must be a Solution or a dict by name, not {guess!r}.")
        guess = spec.controls.named(guess)
    shapes, read = guess_shapes(spec), {}
    values.check_names(guess, shapes, label, "state, control or free parameter")
    for name, given in guess.items():
        part = f"{label}[{name!r}]"
        varies = name in (spec.states + spec.controls + spec.algebraic).names
        if callable(given) and varies:
            read[name] = given
            continue
        is_pair = isinstance(given, tuple) or (isinstance(given, list) and not shapes[name])
        if is_pair and varies and len(given) == 2:
            read[name] = tuple(values.number(end, part) for end in given)
        else:
            read[name] = values.number(given, part)
        values.check_fits(read[name], shapes[name], part)
    return read


def _sampled(fn: Callable, times: Array, shape: values.Shape, label: str) -> Array:
    if is_traced(times):
        samples = jax.vmap(lambda t: as_real(fn(t)))(times.ravel())
    else:
        samples = values.number([fn(t) for t in np.asarray(times).ravel()], label)
    if samples.shape[1:] not in (shape, ()):
        raise ProblemError(f"{label} returns shape {samples.shape[1:]}, but must return {shape}.")
    return samples.reshape(*times.shape, -1)


def _curve(
    layout: Layout, guess: dict[str, PyTree], edges: Array, span: tuple, degree: int
) -> Array:
    """The coefficients of the guess for the names in a layout."""
    nodes = np.arange(degree + 1) / degree
    tau = spread(edges, nodes)[..., None]
    parts: list[Array] = [xp.zeros((*tau.shape[:2], 0))]
    for name, shape in layout.items():
        given = guess[name]
        if isinstance(given, Curve):
            part = given.resampled(
                edges, RADAU.support if degree == 3 else RADAU.nodes
            ).coefficients
        elif callable(given):
            samples = _sampled(given, span[0] + tau[..., 0] * span[1], shape, f"guess[{name!r}]")
            part = Curve.through(edges, nodes, samples).coefficients
        else:
            ends = given if isinstance(given, tuple) else (given, given)
            if shape:
                ends = tuple(xp.broadcast_to(end, shape).ravel() for end in ends)
            part = ends[0] + tau * (ends[1] - ends[0])
        size = layout.slices[name].stop - layout.slices[name].start
        parts.append(part if part.shape[-1] == size else xp.repeat(part, size, axis=-1))
    return as_real(xp.concatenate(parts, axis=-1))


def _from_solution(spec: Spec, solution: Result, path: Trajectory) -> dict[str, PyTree]:
    other = solution.spec
    guess: dict[str, PyTree] = {}
    for name, shape in other.design.items():
        guess[name] = path.theta[other.design.slices[name]].reshape(shape)
    pairs = (
        (other.states, path.x),
        (other.integrals, path.x.columns(slice(other.states.size, None))),
    )
    for layout, curve in (*pairs, (other.controls + other.algebraic, path.u)):
        guess |= {name: curve.columns(part) for name, part in layout.slices.items()}
    shapes = guess_shapes(spec) | dict(spec.integrals.items())
    theirs = guess_shapes(other) | dict(other.integrals.items())
    shared = [name for name in guess if name in shapes]
    if not set(shared) & set(spec.states.names + spec.controls.names):
        raise ProblemError(
            f"The guess is a solution in {list(theirs)}, which this problem does not have."
        )
    for name in shared:
        if shapes[name] != theirs[name]:
            raise ProblemError(
                f"The guess has shape {theirs[name]} for {name!r}, not {shapes[name]}."
            )
    return {name: guess[name] for name in shared}


def with_knots(model: PhaseModel, t0: Array, duration: Array) -> tuple[PhaseModel, Array, Array]:
    """Place the knots where the guessed times have them, and keep those round the fixed ones."""
    spec, stops = model.spec, model.segments.stops
    if spec.free_t0:
        least, most = model.segments.t0 + model.limits.first[:, spec.duration - 1]
        first_stop = xp.min(join([stops, np.inf]))
        t0 = frozen(
            xp.clip(xp.where(t0 < first_stop, t0, first_stop - _LEAD * duration), least, most)
        )
    else:
        t0 = model.segments.t0
    if spec.free_time:
        least, most = model.limits.first[:, spec.duration]
        last_stop = xp.max(join([stops - t0, 0.0]))
        duration = xp.clip(xp.where(duration > last_stop, duration, 1.5 * last_stop), least, most)
        duration = frozen(duration)
    else:
        duration = model.segments.duration
    share = lambda times: frozen(xp.clip((times - t0) / duration, 0, 1))
    if model.segments.schedule is None:
        segments = model.segments._replace(knots=as_real(join([0.0, share(stops), 1.0])))
        when = as_real(scheme_of(spec).due_times(spec, share(model.times)))
        model = dataclasses.replace(model, when=when, segments=segments)
    return model, t0, duration


def _onto_schedule(model: PhaseModel, theta: Array) -> Callable[[Array], Array]:
    """From a share of the duration to unit time, where the breaks stay as they were planned."""
    assert model.segments.schedule is not None
    times = frozen(model.segments.schedule.moved(theta)[1:-1])
    shares, knots = (times - times[0]) / (times[-1] - times[0]), model.segments.knots
    shares = xp.where(xp.all(xp.diff(shares) >= 0), shares, knots)
    return lambda share: as_real(xp.interp(share, shares, knots))


def _given(
    model: PhaseModel, guess: Guess, earlier: Trajectory | None
) -> tuple[dict[str, PyTree], Array, Array]:
    """The guess by name, its start and its duration."""
    spec, segments = model.spec, model.segments
    if isinstance(guess, Result) and earlier:
        times = xp.asarray(guess.t)
        return _from_solution(spec, guess, earlier), times[0], times[-1] - times[0]
    given = {} if guess is None else read_guess(spec, guess)
    t0, tf = given.get("t0", segments.t0), given.get("tf", model.defaults.tf)
    if values.exceeds(t0, tf, or_equals=True) and spec.free_time:
        raise ProblemError(f"guess['tf'] is {tf}, which is not after t0.")
    return given, t0, tf - t0 if spec.free_time else segments.duration


def _cold(spec: Spec, named: dict[str, PyTree], edges: Array, span: tuple, theta: Array) -> Start:
    x = [_curve(layout, named, edges, span, 3) for layout in (spec.states, spec.integrals)]
    every_u, intervals = spec.controls + spec.algebraic + spec.projections, len(edges) - 1
    zeros = lambda *shape: np.zeros(shape, real())
    path = Trajectory(
        x=Curve(edges, xp.concatenate(x, axis=-1)),
        u=Curve(edges, _curve(every_u, named, edges, span, 2)),
        theta=theta,
        costate=Curve(edges, zeros(intervals, 4, spec.n)),
        first=zeros(spec.columns),
        along=Curve(edges, zeros(intervals, 3, spec.columns)),
        last=zeros(spec.columns),
        spent=zeros(intervals),
        end_cost=zeros(),
    )
    return Start(path, np.asarray(False), zeros(spec.columns), as_real(NAIVE_GAP))


def _warmed(spec: Spec, path: Trajectory, guess: Result, earlier: Trajectory, gap: Array) -> Start:
    """With the multipliers and the scales of an earlier solution, if that converged."""
    warm = xp.isin(guess.status, np.array(_CONVERGED)) & (guess.spec.maximize == spec.maximize)
    multipliers = {
        "costate": earlier.costate.resampled(path.edges, RADAU.support),
        "first": earlier.first,
        "along": earlier.along.resampled(path.edges, RADAU.nodes),
        "last": earlier.last,
        "end_cost": earlier.cost,  # which the scale of the cost must resolve
    }
    kept = jax.tree.map(lambda value: as_real(xp.where(warm, value, 0)), multipliers)
    scale = xp.asarray(guess.only.scale)
    gap = gap * cost_size(finite(guess.cost / scale[-1]))
    return Start(
        path._replace(**kept).with_edges(path.edges),
        xp.asarray(warm),
        as_real(xp.where(warm, scale[:-1], 0)),
        as_real(xp.where(warm, gap, NAIVE_GAP)),
    )


def make_start(
    model: PhaseModel,
    guess: Guess,
    intervals: int,
    edges: Array | None = None,
    common: Array | None = None,
) -> tuple[PhaseModel, Start]:
    """The start in the user's units: on the given edges, or graded as an earlier solution is.

    A `common` mesh, which has all the knots, takes the place of both.
    """
    spec, is_refined = model.spec, edges is not None
    earlier = guess.on_unit_time() if isinstance(guess, Result) else None
    given, t0, duration = _given(model, guess, earlier)
    model, t0, duration = with_knots(model, as_real(t0), as_real(duration))
    known = model.timed_cost.guess(t0, duration) if model.timed_cost else {}
    named = default_guess(model) | known | given
    named = dict.fromkeys((spec.integrals + spec.projections).names, 0.0) | named
    timing = [frozen(t0 - model.segments.t0)] * spec.free_t0 + [duration] * spec.free_time
    theta = as_real(join([spec.design.pack(named), *timing]))
    if edges is None:
        edges = mesh.with_count(earlier.edges, intervals) if earlier else mesh.even(intervals)
    if (schedule := model.segments.schedule) is not None:
        if earlier is not None:
            warp = _onto_schedule(model, theta)
            edges, earlier = warp(edges), earlier.with_edges(warp(earlier.edges))
            warped = lambda v: v._replace(edges=earlier.edges) if isinstance(v, Curve) else v
            named |= {name: warped(value) for name, value in given.items()}
        theta = theta if is_refined and earlier is not None and is_eager() else schedule.theta
    if common is None:
        edges = mesh.through_knots(edges, timed.knots(model, edges, theta))
    else:
        edges = mesh.through_knots(common, model.segments.knots)
    edges = scheme_of(spec).mesh(spec, edges)
    start = _cold(spec, named, edges, (t0, duration), theta)
    if not (isinstance(guess, Result) and earlier and guess.spec.labels == spec.labels):
        return model, start
    least = _MOST_GAP if is_refined and model.roughness.rests else SOLVED_GAP
    gap = xp.clip(finite(guess.error) * is_refined, least, _MOST_GAP)
    return model, _warmed(spec, start.path, guess, earlier, gap)


def moved_inside(model: PhaseModel, start: Start) -> list[str]:
    """The names whose guess lies outside their bounds."""
    spec, path, limits = model.spec, start.path, model.limits
    seen = np.concatenate([_CUBIC @ path.x.coefficients, _QUADRATIC @ path.u.coefficients], -1)
    least, most = (join([bound, path.theta]) for bound in (seen.min((0, 1)), seen.max((0, 1))))
    lo, hi = np.concatenate([limits.along[:, : spec.u.stop], limits.first[:, spec.theta]], axis=1)
    slack = 1e-6 * np.maximum(np.abs(least), np.abs(most))
    is_outside = (least + slack < lo) | (most - slack > hi)
    # A guess that follows a timed cost is not the user's mistake.
    is_outside[spec.x] &= model.timed_cost is None
    return [spec.labels[i] for i in np.flatnonzero(is_outside)]
