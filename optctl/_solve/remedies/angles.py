"""Controls that are angles, which a path may wind by whole turns between two points."""

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, finite, largest, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU
from optctl._transcription.steps import scheme_of

_TURNS = np.array([2 * np.pi, 360.0])  # in radians and in degrees
_SAMPLING, _LEAP = 0.01, 0.2  # of a control's scale, which whole turns have set


def _periods(model: PhaseModel, path: Trajectory) -> Array:
    """Of each control: the turn after which all outputs repeat, and not half way; or infinity."""
    spec, middle, sizes = model.spec, len(path.spent) // 2, model.scale[model.spec.u]
    base = path.scaled(model).variables(RADAU.nodes)[middle, 1]

    def moved(shifts: Array) -> Array:
        """The outputs, with one control at a time moved by its scaled shift."""
        at = base + shifts[..., None] * np.eye(spec.variables)[spec.u]
        tau = xp.full(at.shape[:-1], spread(path.edges, RADAU.nodes)[middle, 1])
        return outputs.evaluate(model, outputs.Sites(model.locate(tau)), at)

    # In any other unit, four even samples of a sine show its frequency.
    a, b, c, d = moved(_SAMPLING * np.arange(4.0)[:, None] * xp.ones(spec.m))
    cosines = finite(((d - a) / (c - b) - 1) / 2, 1)
    slowest = xp.max(xp.where(cosines < 1 - epsilon() ** 0.5, cosines, -1), axis=-1)
    turns = xp.vstack([_TURNS[:, None] / sizes, 2 * np.pi * _SAMPLING / xp.arccos(slowest)])
    same, part, whole = moved(np.array([0, 0.3, 1])[:, None, None] * turns)
    repeats = largest(whole - same, -1) < epsilon() ** 0.4 * largest(part - same, -1)
    return xp.min(xp.where(repeats, turns * sizes, np.inf), axis=0, initial=np.inf)


def _values(path: Trajectory) -> tuple[Array, Array]:
    """The controls at all points in a row, and their steps."""
    u = path.u.at(RADAU.nodes)
    flat = u.reshape(3 * len(u), u.shape[-1])
    return flat, xp.diff(flat, axis=0, prepend=flat[:1])


def may_wind(model: PhaseModel, path: Trajectory) -> Array:
    """Whether a control of a path, in the user's units, leaps as it would by a turn."""
    if scheme_of(model.spec).is_exact:
        return xp.asarray(False)
    least = xp.minimum(np.pi, _LEAP * model.scale[model.spec.u])
    return xp.any((xp.abs(_values(path)[1]) > least) & ~model.affine)


def unwound(model: PhaseModel, path: Trajectory) -> tuple[Trajectory, Array]:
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
    if not model.spec.m or scheme_of(model.spec).is_exact:
        return path, xp.asarray(False)
    coefficients, wound = control.cond(may_wind(model, path), unwind, as_it_is)
    return path._replace(u=Curve(path.edges, coefficients)), wound
