"""Controls that are angles, which a path may wind by whole turns between two points."""

import numpy as np

from optctl._canonical import outputs
from optctl._canonical.model import Model
from optctl._canonical.trajectory import Trajectory
from optctl._numerics import control
from optctl._numerics.arrays import Array, epsilon, largest, xp
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU

_TURNS = np.array([2 * np.pi, 360.0])  # in radians and in degrees


def _periods(model: Model, path: Trajectory) -> Array:
    """Of each control: the turn after which all outputs repeat, and not half way; or infinity."""
    spec, scaled, middle = model.spec, path.scaled(model), len(path.spent) // 2
    shifts = np.multiply.outer(
        np.multiply.outer([0, 0.3, 1], _TURNS), np.eye(spec.variables)[spec.u]
    )
    at = scaled.variables(RADAU.nodes)[middle, 1] + shifts / model.scale[: spec.variables]
    tau = xp.full(at.shape[:-1], spread(path.edges, RADAU.nodes)[middle, 1])
    same, part, whole = outputs.evaluate(model, outputs.Sites(model.locate(tau)), at)
    repeats = largest(whole - same, -1) < epsilon() ** 0.5 * largest(part - same, -1)
    return xp.min(xp.where(repeats, _TURNS[:, None], np.inf), axis=0, initial=np.inf)


def _values(path: Trajectory) -> tuple[Array, Array]:
    """The controls at all points in a row, and their steps."""
    u = path.u.at(RADAU.nodes)
    flat = u.reshape(3 * len(u), u.shape[-1])
    return flat, xp.diff(flat, axis=0, prepend=flat[:1])


def may_wind(model: Model, path: Trajectory) -> Array:
    """Whether a control of a path, in the user's units, moves by half a turn at once."""
    if model.spec.steps:
        return xp.asarray(False)
    return xp.any((xp.abs(_values(path)[1]) > np.pi) & ~model.affine)


def unwound(model: Model, path: Trajectory) -> tuple[Trajectory, Array]:
    """The path, in the user's units, without those turns; and whether it had any.

    A turn changes nothing at the points, but between them the control sweeps the whole circle.
    """
    (flat, steps), (lo, hi) = _values(path), model.limits.along[:, model.spec.u]

    def unwind() -> tuple[Array, Array]:
        period = _periods(model, path)
        turns = xp.cumsum(xp.round(steps / period), axis=0)
        turns = turns - xp.round(xp.mean(turns, axis=0))
        moved = flat - xp.where(turns == 0, 0, turns * period)
        changes = xp.any(turns != 0, axis=0) & xp.all((lo <= moved) & (moved <= hi), axis=0)
        curve = Curve.through(path.edges, RADAU.nodes, moved.reshape(path.u.coefficients.shape))
        return xp.where(changes, curve.coefficients, path.u.coefficients), xp.any(changes)

    as_it_is = lambda: (path.u.coefficients, xp.asarray(False))
    if not model.spec.m or model.spec.steps:
        return path, xp.asarray(False)
    coefficients, wound = control.cond(may_wind(model, path), unwind, as_it_is)
    return path._replace(u=Curve(path.edges, coefficients)), wound
