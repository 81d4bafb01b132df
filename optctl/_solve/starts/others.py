"""Starts to try when the guess has failed."""

import numpy as np

from optctl._engine.arrays import (
    Array,
    join,
    padded,
    xp,
)
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve, spread


def straight(model: PhaseModel, start: Start) -> Start:
    """The guess that the statement implies, on the same mesh and with the same duration."""
    spec, path, (ends, u, design, _) = model.spec, start.path, model.defaults
    first, last = padded(ends, 0, spec.integrals.size)
    x = first + spread(path.edges, np.linspace(0, 1, 4))[..., None] * (last - first)
    theta = join([design, path.theta[spec.design.size :]])
    held = Curve(path.edges, xp.broadcast_to(u, path.u.coefficients.shape))
    return start._replace(path=path._replace(x=Curve(path.edges, x), u=held, theta=theta))


def nudged(model: PhaseModel, start: Start, size: Array) -> Start:
    """Off any symmetry, on which a path may be stationary and yet no minimum."""
    spec, path, random = model.spec, start.path, np.random.default_rng(0)

    def bumped(curve: Curve, scale: Array, offset: float) -> Curve:
        angle = np.pi * spread(curve.edges, np.linspace(0, 1, curve.degree + 1))[..., None]
        a, b, c = random.normal(size=(3, len(scale)))
        bump = offset * a + b * xp.sin(angle) + c * xp.sin(2 * angle) / 2
        return Curve(curve.edges, curve.coefficients + size * scale * bump)

    x, u = bumped(path.x, model.scale[spec.x], 0), bumped(path.u, model.scale[spec.u], 1)
    return start._replace(path=path._replace(x=x, u=u))


def differs(one: Start, other: Start) -> Array:
    x, u = (
        a.coefficients != b.coefficients for a, b in zip(one.path[:2], other.path[:2], strict=True)
    )
    return xp.any(x) | xp.any(u)
