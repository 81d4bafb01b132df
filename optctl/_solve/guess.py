"""The start of a solve: the user's guess, an earlier solution, or the default."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._canonical import mesh
from optctl._canonical.model import Model, cost_size
from optctl._canonical.result import Result
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import NAIVE_GAP, SOLVED_GAP, Start, Trajectory
from optctl._errors import ProblemError, Status
from optctl._numerics.arrays import Array, as_real, finite, frozen, is_traced, join, real, xp
from optctl._numerics.curve import Curve, bernstein, spread
from optctl._numerics.radau import RADAU
from optctl._problem import values
from optctl._problem.layout import Layout

_CUBIC, _QUADRATIC = (bernstein(degree, np.linspace(0, 1, 4)) for degree in (3, 2))

# On a finer mesh the answer moves by about its error, and the barrier must leave room for that.
_MOST_GAP = 1e-3

Guess: TypeAlias = PyTree  # a `Result`, values by name, bare controls, or None


def default_guess(model: Model) -> dict[str, PyTree]:
    """By name, in the form that a user gives."""
    spec, (x, u, design, tf) = model.spec, model.defaults
    first, last = (spec.states.named(spec.states.unpack(end)) for end in x)
    guess = {name: (first[name], last[name]) for name in spec.states.names}
    return (
        guess
        | spec.controls.named(spec.controls.unpack(u))
        | spec.design.unpack(design)
        | {"tf": tf}
    )


def _shapes(spec: Spec) -> dict[str, values.Shape]:
    named = spec.design.items() + spec.states.items() + spec.controls.items()
    return dict([("tf", ())] * spec.free_time + named)


def read_guess(spec: Spec, guess: PyTree, label: str = "guess") -> dict[str, PyTree]:
    """Check a guess by name. A pair becomes a tuple, and a constant an array."""
    if not isinstance(guess, Mapping):
        if not spec.controls.plain:
            raise ProblemError(f"{label} must be a Solution or a dict by name, not {guess!r}.")
        guess = spec.controls.named(guess)
    shapes, read = _shapes(spec), {}
    values.check_names(guess, shapes, label, "state, control or free parameter")
    for name, given in guess.items():
        part, varies = f"{label}[{name!r}]", name in spec.states.names + spec.controls.names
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
    for layout, curve in (*pairs, (other.controls, path.u)):
        guess |= {name: curve.columns(part) for name, part in layout.slices.items()}
    shapes = _shapes(spec) | dict(spec.integrals.items())
    theirs = _shapes(other) | dict(other.integrals.items())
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
    times = xp.asarray(solution.t)
    return {name: guess[name] for name in shared} | {"duration": times[-1] - times[0]}


def with_knots(model: Model, duration: Array) -> tuple[Model, Array]:
    """Place the knots where the guessed duration has them, and keep that duration positive."""
    spec = model.spec
    changes: dict[str, PyTree] = {}
    if spec.free_time:
        first, column = model.limits.first, np.arange(spec.columns) == spec.variables - 1
        least, most = first[:, spec.variables - 1]
        last_stop = xp.max(join([model.segments.stops - model.segments.t0, 0.0]))
        duration = xp.clip(xp.where(duration > last_stop, duration, 1.5 * last_stop), least, most)
        duration = frozen(duration)
        lo = xp.where(column, xp.maximum(first[0], 1e-6 * duration), first[0])
        changes["limits"] = model.limits._replace(first=xp.stack([lo, first[1]]))
    else:
        duration = model.segments.duration
    if len(model.segments.stops):
        t0, stops = model.segments.t0, model.segments.stops
        share = lambda times: frozen(xp.minimum((times - t0) / duration, 1))
        knots = join([0.0, share(stops), 1.0])
        changes |= {"when": share(model.times), "segments": model.segments._replace(knots=knots)}
    return dataclasses.replace(model, **changes) if changes else model, duration


def make_start(
    model: Model,
    guess: Guess,
    intervals: int,
    edges: Array | None = None,
) -> tuple[Model, Start]:
    """The start in the user's units: on the given edges, or graded as an earlier solution is."""
    spec = model.spec
    named = default_guess(model) | dict.fromkeys(spec.integrals.names, 0.0)
    earlier = guess.on_unit_time() if isinstance(guess, Result) else None
    if isinstance(guess, Result) and earlier is not None:
        named |= _from_solution(spec, guess, earlier)
    elif guess is not None:
        named |= read_guess(spec, guess)
        if values.exceeds(model.segments.t0, named["tf"], or_equals=True):
            raise ProblemError(f"guess['tf'] is {named['tf']}, which is not after t0.")
    duration = named["duration"] if earlier is not None else named["tf"] - model.segments.t0
    model, duration = with_knots(model, as_real(duration))
    is_refined = edges is not None
    if edges is None:
        even = as_real(np.arange(intervals + 1) / intervals)
        edges = even if earlier is None else mesh.with_count(earlier.edges, intervals)
    edges = mesh.through_knots(edges, model.segments.knots)

    span = (model.segments.t0, duration)
    x = [_curve(layout, named, edges, span, 3) for layout in (spec.states, spec.integrals)]
    zeros = lambda *shape: np.zeros(shape, real())
    path = Trajectory(
        x=Curve(edges, xp.concatenate(x, axis=-1)),
        u=Curve(edges, _curve(spec.controls, named, edges, span, 2)),
        theta=as_real(join([spec.design.pack(named), *[duration] * spec.free_time])),
        costate=Curve(edges, zeros(intervals, 4, spec.n)),
        first=zeros(spec.columns),
        along=Curve(edges, zeros(intervals, 3, spec.columns)),
        last=zeros(spec.columns),
        spent=zeros(intervals),
        end_cost=zeros(),
    )
    if not isinstance(guess, Result) or earlier is None or guess.spec.labels != spec.labels:
        return model, Start(path, np.asarray(False), zeros(spec.columns), as_real(NAIVE_GAP))
    warm = xp.isin(
        guess.status, np.array([Status.SUCCESS, Status.MESH_LIMIT, Status.NOT_A_MINIMUM])
    ) & (guess.spec.maximize == spec.maximize)
    multipliers = {
        "costate": earlier.costate.resampled(edges, RADAU.support),
        "first": earlier.first,
        "along": earlier.along.resampled(edges, RADAU.nodes),
        "last": earlier.last,
    }
    kept = jax.tree.map(lambda value: as_real(xp.where(warm, value, 0)), multipliers)
    gap = xp.clip(finite(guess.error) * is_refined, SOLVED_GAP, _MOST_GAP)
    gap = gap * cost_size(finite(guess.cost / guess.scale[-1]))
    scale = xp.where(warm, xp.asarray(guess.scale)[:-1], 0)
    return model, Start(
        path._replace(**kept).with_edges(edges),
        xp.asarray(warm),
        as_real(scale),
        as_real(xp.where(warm, gap, NAIVE_GAP)),
    )


def moved_inside(model: Model, start: Start) -> list[str]:
    """The names whose guess lies outside their bounds."""
    spec, path, limits = model.spec, start.path, model.limits
    seen = np.concatenate([_CUBIC @ path.x.coefficients, _QUADRATIC @ path.u.coefficients], -1)
    least, most = (join([bound, path.theta]) for bound in (seen.min((0, 1)), seen.max((0, 1))))
    lo, hi = np.concatenate([limits.along[:, : spec.u.stop], limits.first[:, spec.theta]], axis=1)
    slack = 1e-6 * np.maximum(np.abs(least), np.abs(most))
    return [spec.labels[i] for i in np.flatnonzero((least + slack < lo) | (most - slack > hi))]
