"""The status of a solve, once the jumps of its model are taken into account."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from optctl._accuracy import jumps
from optctl._engine.arrays import Array, any_of, finite, first_true, frozen, join, xp
from optctl._errors import Status
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model import outputs
from optctl._model.breaks import scheduling
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, hides_a_feature
from optctl._model.segments import Point
from optctl._model.trajectory import Trajectory
from optctl._scaling import rows
from optctl._tracing.function import Function
from optctl._transcription.steps import scheme_of

_OUTSIDE = 1e-4  # of a row's scale, as for `verify`
# A row may be passed by this many margins of its size at the limit, within these shares of that.
_MARGINS, _GROSS = 10.0, (1e-3, 3e-2)
_REVISABLE = np.array(
    [
        *(Status.SUCCESS, Status.STEP_LIMIT, Status.INFEASIBLE, Status.STALLED),
        *(Status.NOT_A_MINIMUM, Status.UNCONTROLLABLE),
    ],
    np.int32,
)


def _misses_breaks(method: Method, model: PhaseModel, path: Trajectory) -> Array:
    """A method that puts no knots on the breaks may miss a pulse, and cannot see a break move."""
    edges = model.clock(model.locate(path.edges), path.theta)[0]
    hides_a_pulse = hides_a_feature(edges, model.marks.pulses)
    if model.segments.schedule is not None:
        return ~model.segments.schedule.fits | hides_a_pulse
    times, is_moved, fits = scheduling.jumps_within(model, path.theta, len(path.spent))
    interval = xp.searchsorted(edges, times)
    is_there = times < np.inf
    # The conditions of the indirect methods for a free end hold whatever lies before it.
    stretches = model.spec.free_time and method.starts_from != "solution"
    is_blind = xp.any(is_there & (is_moved | stretches)) & method.uses_derivatives
    return ~fits | hides_a_pulse | is_blind | xp.any(is_there[1:] & (xp.diff(interval) == 0))


def missed_at_the_start(model: PhaseModel, path: Trajectory) -> Array:
    """By column, how far a fixed start lies outside a path limit that no unknown can move.

    No mesh has a point there, so each finer one would only turn away from the start more sharply.
    """
    spec, kernel = model.spec, model.kernel
    if scheme_of(spec).is_exact or spec.free_start or spec.free_t0 or not spec.of_kind("Path"):
        return np.zeros(spec.columns)
    x0 = xp.clip(path.x.coefficients[0, 0], *model.bounds.first[:, spec.x])
    at, start = join([x0, path.u.coefficients[0, 0], path.theta]), model.locate(xp.zeros(1))
    args = model.arguments(Point(*(part[0] for part in start)), *model.split(at))

    def is_given(name: str) -> bool:
        row = kernel.rows[spec.own_rows.index(name)]
        *_, u, p = row.reads(*args) if isinstance(row, Function) else (True, True)
        return not any(jax.tree.leaves((u, p if spec.design.size else ())))

    given = spec.is_among(list(filter(is_given, spec.of_kind("Path"))))
    found = outputs.columns(model, start, at[None], all_rows=True)[0]
    excess = finite(xp.abs(found - xp.clip(found, *model.bounds.along)))
    return xp.where(given & ~spec.is_soft & (excess > _OUTSIDE), excess, 0)


def _may_be_infeasible(model: Model) -> Array:
    """With no hard limit on a later state, and none on a row, any control gives a path."""

    def is_limited(phase: PhaseModel) -> Array:
        return xp.isfinite(xp.stack(phase.limits[1:])) & phase.spec.follows & ~phase.spec.is_soft

    return any_of(model.each(is_limited)) | bool(model.links)


def _overlooked(margin: Array, model: PhaseModel, path: Trajectory) -> Array:
    """By column, the share of its own size by which a row is passed unseen by its scale."""
    found = rows.binding_along(model, path, share=xp.clip(_MARGINS * margin, *_GROSS))
    return xp.where(found.is_unseen(), found.violation / found.size, 0)


def judged(
    method: Method,
    model: Model,
    paths: Sequence[Trajectory],
    status: Array,
    violations: Array,
    margin: Array,
) -> tuple[Array, Array]:
    """The status and the violations. `margin` is the relative error that the cost may have."""
    model, paths = frozen((model, tuple(paths)))
    is_unfounded = (status == Status.INFEASIBLE) & ~_may_be_infeasible(model)
    status = first_true((is_unfounded, Status.STALLED), otherwise=status)

    def blamed_columns(phase: PhaseModel, path: Trajectory) -> Array:
        if not phase.roughness.jumps:
            return np.zeros(phase.spec.columns)
        return jumps.blamed_columns(phase, path, status, margin, scheme_of(phase.spec).is_exact)

    def misses_breaks(phase: PhaseModel, path: Trajectory) -> Array:
        return _misses_breaks(method, phase, path) if phase.roughness.breaks else np.asarray(False)

    if method.uses_derivatives and any(phase.roughness.jumps for phase in model.phases):
        blamed = join(model.each(blamed_columns, paths))
        is_spoilt = xp.any(blamed > 0) & xp.any(status == _REVISABLE)
        status = first_true((is_spoilt, Status.JUMP), otherwise=status)
        violations = xp.where(is_spoilt, blamed, violations)
    # The default method sees to this itself.
    if not isinstance(method, InteriorPoint) and rows.is_users_row(model.first).any():
        overlooked = join(model.each(partial(_overlooked, margin), paths))
        is_wrong = xp.any(overlooked > 0) & (status == Status.SUCCESS)
        status = first_true((is_wrong, Status.STALLED), otherwise=status)
        violations = xp.where(is_wrong, overlooked, violations)
    if model.phases[0].excused is None:
        outside = join(model.each(missed_at_the_start, paths))
        is_outside = xp.any(outside > 0) & xp.any(status == _REVISABLE)
        status = first_true((is_outside, Status.INFEASIBLE), otherwise=status)
        violations = xp.where(is_outside, outside, violations)
    missed = any_of(model.each(misses_breaks, paths))
    if isinstance(model, EnsembleModel):
        missed = missed | ~model.has_one_mesh([path.edges for path in paths])
    is_missed = missed & (status != Status.INVALID)
    return first_true((is_missed, Status.UNPLANNED_BREAKS), otherwise=status), violations
