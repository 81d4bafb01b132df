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


def unwound(model: Model, path: Trajectory) -> tuple[Trajectory, Array]:
    """The path, in the user's units, without those turns; and whether it had any.

    A turn changes nothing at the points, but between them the control sweeps the whole circle.
    """
    u, (lo, hi) = path.u.at(RADAU.nodes), model.limits.along[:, model.spec.u]
    flat = u.reshape(3 * len(u), model.spec.m)
    steps = xp.diff(flat, axis=0, prepend=flat[:1])

    def unwind() -> tuple[Array, Array]:
        period = _periods(model, path)
        turns = xp.cumsum(xp.round(steps / period), axis=0)
        turns = turns - xp.round(xp.mean(turns, axis=0))
        moved = flat - xp.where(turns == 0, 0, turns * period)
        changes = xp.any(turns != 0, axis=0) & xp.all((lo <= moved) & (moved <= hi), axis=0)
        curve = Curve.through(path.edges, RADAU.nodes, moved.reshape(u.shape))
        return xp.where(changes, curve.coefficients, path.u.coefficients), xp.any(changes)

    as_it_is = lambda: (path.u.coefficients, xp.asarray(False))
    may_wind = xp.any((xp.abs(steps) > np.pi) & ~model.affine)
    coefficients, wound = control.cond(may_wind, unwind, as_it_is) if model.spec.m else as_it_is()
    return path._replace(u=Curve(path.edges, coefficients)), wound
