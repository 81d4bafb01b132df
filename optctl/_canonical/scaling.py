"""Automatic scales, which follow any change of the user's units exactly.

A variable's scale is its size, and that of the cost or a constraint is how far those sizes move it.
A solve comes back here with its iterate whenever that shows the scales to be wrong.
"""

import dataclasses

import numpy as np

from optctl._canonical import outputs
from optctl._canonical.model import Model, Scales
from optctl._canonical.probing import OFFSET, PROBES, Probes
from optctl._canonical.segments import Point
from optctl._canonical.sizing import HUGE, sizes_of
from optctl._canonical.spec import SAMPLES
from optctl._canonical.trajectory import Start
from optctl._numerics.arrays import (
    Array,
    finite,
    frozen,
    join,
    largest,
    padded,
    xp,
)

# A stiff penalty that vanishes on the guess would set the cost's scale, and hide the rest of it. So
# that is at most this many times the cost's slope on the guess, down to this share of the probes'.
_COST_TRUST, _LEAST_COST_SHARE = 10.0, 1e-3
_MISFIT_SHARE = 1e-2  # a fit's cost has the size that errors of a tenth in every sample give
_AT_THE_STOP = 1e-9  # a scaled stopping condition this small has no side yet


def _stop_guard(model: Model, start: Start, scale: Array) -> Array:
    """Keep the stopping condition on its first side, so that the end is its first zero."""
    path, unlimited = start.path, np.array([-np.inf, np.inf])
    if not model.spec.until:
        return xp.asarray(unlimited)
    x0 = xp.clip(path.x.coefficients[0, 0], *model.limits.first[:, model.spec.x])
    at = join([x0, path.u.coefficients[0, 0], path.theta])[None]
    value = outputs.columns(model, model.locate(xp.zeros(1)), at)[0, -1] / scale
    guarded = (xp.abs(value) > _AT_THE_STOP) & (value * model.direction <= 0)
    side = xp.where(value > 0, np.array([0, np.inf]), np.array([-np.inf, 0]))
    return xp.where(guarded, side, unlimited)


def _misfit_size(model: Model) -> tuple[Array, Array]:
    """The scale of the misfit, and those of the predictions as rows."""
    assert model.samples is not None
    spec, (_, values, weights) = model.spec, model.samples
    sizes, span = largest(values, 0), spec.span(SAMPLES)
    sizes = xp.where(sizes > 0, sizes, 1 / xp.maximum(largest(weights, 0), 1 / HUGE))
    rows = padded(sizes, span.start - spec.variables, spec.columns - span.stop)
    return _MISFIT_SHARE * xp.sum((weights * sizes) ** 2), rows


def _evenly_stretched(model: Model) -> Model:
    """A probe that moved one end of a short segment would seem to have a huge effect."""
    schedule = model.segments.schedule
    if schedule is None:
        return model
    first, last, knots = schedule.motion[1], schedule.motion[-2], model.segments.knots
    motion = first + join([0.0, knots / knots[-1], 1.0])[:, None] * (last - first)
    segments = model.segments._replace(schedule=schedule._replace(motion=motion))
    return dataclasses.replace(model, segments=segments)


def _kink_sizes(model: Model, probes: Probes, size: Array) -> Array:
    """How far what passes each corner moves, while the variables move by their sizes."""
    if not model.roughness.kinks:
        return model.kink_sizes
    lo, hi = model.limits.along[:, : len(size)]
    one, other = (
        outputs.gaps(
            model, probes.points, xp.clip(probes.base + way * probes.offsets * size, lo, hi)
        )
        for way in (-1, 1)
    )
    return largest(finite(other - one), 0) / (2 * OFFSET)


def scales_of(model: Model, start: Start, hints: Array | float = 0.0) -> Scales:
    """For a model that has unit scales, from a start in the user's units.

    `hints` are sizes for the variables of which the statement and the guess show none.
    """
    model, start = frozen((_evenly_stretched(model), start))
    spec = model.spec
    if spec.free_t0:
        # A clock may start anywhere, so the size of a shift is that of the duration.
        shift = padded(spec.is_start_time * model.duration(start.path.theta), 0, spec.rows.size + 1)
        model = dataclasses.replace(model, stated_scales=model.stated_scales + shift)
    probes = Probes.of(model, start)
    size, slopes, affine = sizes_of(model, start, probes, hints)
    effect = largest(slopes * size, 1)
    probed = xp.maximum(effect[0], effect[2])
    trusted = xp.clip(_COST_TRUST * effect[1], _LEAST_COST_SHARE * probed, probed)
    effect = join([xp.where(effect[1] > 0, trusted, probed), effect[3:]])
    if spec.whole_path:
        x, u, _ = model.split(probes.base[:PROBES])
        along, weights = Point(*(part[:PROBES] for part in probes.points)), xp.ones(PROBES)
        terms = xp.abs(model.path_terms(along, weights / PROBES, x, u, start.path.theta))
        effect = xp.maximum(effect, finite(join([terms[0], terms[1:][spec.g]])))
    if model.samples is not None:
        effect = xp.maximum(effect, join(_misfit_size(model)))
    effect, stated = xp.where(effect > 0, effect, 1.0), model.stated_scales
    found = xp.where(stated > 0, stated, join([size, effect[1:], effect[0]]))
    guard = _stop_guard(model, start, found[-2])
    return Scales(
        found[:-1], model.cost_scale * found[-1], affine, guard, _kink_sizes(model, probes, size)
    )
