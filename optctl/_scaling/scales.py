"""Automatic scales, which follow any change of the user's units exactly.

A variable's scale is its size, unless it lies far from zero for how far it moves. Then it has an
origin, and its scale is that move. The scale of the cost or a constraint is how far those sizes
move it. A solve comes back here with its iterate whenever that shows the scales to be wrong.
"""

import dataclasses

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import (
    Array,
    as_real,
    finite,
    frozen,
    join,
    largest,
    padded,
    select,
    xp,
)
from optctl._model import outputs
from optctl._model.charges import Seen
from optctl._model.phase import SHORTEST, PhaseModel, Scales
from optctl._model.segments import Point
from optctl._model.spec import TIMED
from optctl._model.trajectory import Start, Trajectory
from optctl._scaling.probing import OFFSET, PROBES, Probes
from optctl._scaling.rows import binding_along, is_users_row
from optctl._scaling.sizing import Sized, sizes_of

# A stiff penalty that vanishes on the guess would set the cost's scale, and hide the rest of it. So
# that is at most this many times the cost's slope on the guess, down to this share of the probes'.
_COST_TRUST, _LEAST_COST_SHARE = 10.0, 1e-3
# A variable that is this many moves from zero is sized by its move. That of a state is less sure.
_FAR, _FAR_STATE = 10.0, 100.0
_NEAR = 4.0  # scales from zero, within which an origin would change nothing
_AT_THE_STOP = 1e-9  # a scaled stopping condition this small has no side yet


def _stop_guard(model: PhaseModel, start: Start, scale: Array) -> Array:
    """Keep the stopping condition on its first side, so that the end is its first zero."""
    path, unlimited = start.path, np.array([-np.inf, np.inf])
    if not model.spec.until:
        return xp.asarray(unlimited)
    x0 = xp.clip(path.x.coefficients[0, 0], *model.bounds.first[:, model.spec.x])
    at = join([x0, path.u.coefficients[0, 0], path.theta])[None]
    value = outputs.columns(model, model.locate(xp.zeros(1)), at)[0, -1] / scale
    guarded = (xp.abs(value) > _AT_THE_STOP) & (value * model.direction <= 0)
    side = xp.where(value > 0, np.array([0, np.inf]), np.array([-np.inf, 0]))
    return xp.where(guarded, side, unlimited)


def _anchors(model: PhaseModel, path: Trajectory) -> Array:
    """A value that each variable takes, in the user's units. Times count from zero."""
    spec, (first, along, _) = model.spec, model.limits
    x = xp.clip(xp.clip(path.x.coefficients[0, 0], *along[:, spec.x]), *first[:, spec.x])
    u = xp.clip(path.u.coefficients[0, 0], *along[:, spec.u])
    design = xp.clip(path.theta, *first[:, spec.theta])[: spec.design.size]
    return finite(padded(join([x, u, design]), 0, spec.p - spec.design.size))


def _unless_near(values: Array, scale: Array) -> Array:
    return xp.where(xp.abs(values) > _NEAR * scale, values, 0)


def origins(model: PhaseModel, path: Trajectory, scale: Array) -> Array:
    """Of the variables. They follow from a path and its scales, so no solution keeps them."""
    return frozen(_unless_near(_anchors(model, path), scale[: model.spec.variables]))


def _about(model: PhaseModel, start: Start, origin: Array) -> tuple[PhaseModel, Start, Probes]:
    model = dataclasses.replace(model, origin=padded(origin, 0, model.spec.rows.size))
    start = start.scaled(dataclasses.replace(model, cost_scale=model.cost_scale**0))
    return model, start, Probes.of(model, start)


def _sized(model: PhaseModel, start: Start, hints: Array | float) -> tuple[Sized, Array]:
    """The sizes, and the origins from which they are measured.

    A first round measures every variable from a value of its own, which shows how far it moves.
    The second measures from zero those that are near it, since a guess may move too little.
    """
    spec, anchors = model.spec, _anchors(model, start.path)
    stated = model.stated_scales[: spec.variables]
    known = xp.where(stated > 0, stated, start.scale[: spec.variables])
    x, u = (xp.ptp(curve.coefficients, axis=(0, 1)) for curve in (start.path.x, start.path.u))
    seen = xp.where(known > 0, known, padded(join([x, u]), 0, spec.p))
    endless = np.inf + anchors
    least = xp.abs(anchors) / as_real(np.repeat([_FAR_STATE, _FAR], [spec.n, spec.m + spec.p]))
    is_far = lambda moves: moves < least

    def size(about: tuple[Array, Array, Array]) -> Sized:
        return sizes_of(*_about(model, start, about[0]), hints, *about[1:])

    def measure(carry: tuple) -> tuple:
        rounds, (origin, *_), _ = carry
        found = size_once(carry[1])
        far = is_far(found.size)
        following = xp.where(far, anchors, 0), xp.where(far, found.size, 0), endless
        is_done = (rounds == 1) | xp.all(following[0] == origin)
        return xp.where(is_done, 0, 1), select(is_done, carry[1], following), found

    is_open = xp.any(is_far(seen) & (known == 0))
    origin = xp.where(is_open | is_far(seen), anchors, 0)
    about = origin, xp.abs(origin), xp.where(is_open, least, endless)
    size_once, nothing = control.with_placeholder(size, about)
    first = xp.where(is_open, 2, 1), about, nothing
    _, (origin, *_), found = control.while_loop(lambda carry: carry[0] > 0, measure, first)
    return found, origin


def _evenly_stretched(model: PhaseModel) -> PhaseModel:
    """A probe that moved one end of a short segment would seem to have a huge effect."""
    schedule = model.segments.schedule
    if schedule is None:
        return model
    first, last, knots = schedule.motion[1], schedule.motion[-2], model.segments.knots
    motion = first + join([0.0, knots / knots[-1], 1.0])[:, None] * (last - first)
    segments = model.segments._replace(schedule=schedule._replace(motion=motion))
    return dataclasses.replace(model, segments=segments)


def _kink_sizes(model: PhaseModel, probes: Probes, size: Array) -> Array:
    """How far what passes each corner moves, while the variables move by their sizes."""
    if not model.roughness.kinks:
        return model.kink_sizes
    lo, hi = model.bounds.along[:, : len(size)]
    one, middle, other = (
        outputs.gaps(
            model, probes.points, xp.clip(probes.base + way * probes.offsets * size, lo, hi)
        )
        for way in (-1, 0, 1)
    )
    return largest(finite(xp.abs(other - middle) + xp.abs(middle - one)), 0) / (2 * OFFSET)


def _size_of_charges(model: PhaseModel, start: Start, size: Array) -> Array:
    """What the start pays for its soft limits and its moves, and would for one move more."""
    found = Seen.of(model, start.path).charges(model)
    if not model.prices_moves:
        return found
    assert model.sampling is not None
    time = xp.where(model.sampling.is_held, 1, model.duration(start.path.theta))
    return found + largest(model.move_prices * (OFFSET * size[model.spec.u]) ** 2 / time)


def scales_of(model: PhaseModel, start: Start, hints: Array | float = 0.0) -> Scales:
    """For a model that has unit scales, from a start in the user's units.

    `hints` are sizes for the variables of which the statement and the guess show none.
    """
    model, start = frozen((_evenly_stretched(model), start))
    spec = model.spec
    if spec.free_t0:
        # A clock may start anywhere, so the size of a shift is that of the duration.
        shift = padded(spec.is_start_time * model.duration(start.path.theta), 0, spec.rows.size + 1)
        model = dataclasses.replace(model, stated_scales=model.stated_scales + shift)
    (size, slopes, affine, rows), measured_from = _sized(model, start, hints)
    origin = origins(model, start.path, size)
    model, start, probes = _about(model, start, measured_from)
    effect = largest(slopes * size, 1)
    probed = xp.maximum(effect[0], effect[2])
    trusted = xp.clip(_COST_TRUST * effect[1], _LEAST_COST_SHARE * probed, probed)
    effect = join([xp.where(effect[1] > 0, trusted, probed), effect[3:]])
    if spec.whole_path:
        x, u, _ = model.split(probes.base[:PROBES])
        along, weights = Point(*(part[:PROBES] for part in probes.points)), xp.ones(PROBES)
        terms = xp.abs(model.path_terms(along, weights / PROBES, x, u, start.path.theta))
        effect = xp.maximum(effect, finite(join([terms[0], terms[1:][spec.g]])))
    rows = xp.clip(xp.clip(rows, *model.limits.along[:, spec.g]), *model.limits.last[:, spec.g])
    if model.timed_cost is not None:
        (of_cost, *read), span = model.timed_cost.sizes(), spec.span(TIMED)
        sizes, levels = (padded(a, span.start - len(size), spec.columns - span.stop) for a in read)
        effect, rows = xp.maximum(effect, join([of_cost, sizes])), xp.where(sizes > 0, levels, rows)
    if model.has_charges:
        effect = join([xp.maximum(effect[0], _size_of_charges(model, start, size)), effect[1:]])
    effect, stated = xp.where(effect > 0, effect, 1.0), model.stated_scales
    columns = join([size, effect[1:]])
    if is_users_row(model).any():
        columns = binding_along(model, start.path, size).scale(columns, start.scale)
    found = xp.where(stated > 0, stated, join([columns, effect[0]]))
    guard = _stop_guard(model, start, found[-2])
    origin = join([origin, _unless_near(rows, found[spec.g]) * ~model.is_built_in[spec.g]])
    kinks = _kink_sizes(model, probes, size)
    return Scales(
        found[:-1],
        origin,
        model.cost_scale * found[-1],
        affine,
        guard,
        kinks,
        SHORTEST * model.duration(start.path.theta),
    )
