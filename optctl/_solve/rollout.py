"""The states that the guessed controls really give, as another start."""

import numpy as np

from optctl._canonical import outputs
from optctl._canonical.model import Model
from optctl._canonical.trajectory import Start
from optctl._numerics import control
from optctl._numerics.arrays import Array, finite, join, xp
from optctl._numerics.curve import Curve, spread

_STEPS = 6  # in each interval; a start needs no accuracy
_NODES = np.linspace(0, 1, _STEPS + 1)


def rolled_out(model: Model, start: Start) -> Start:
    """By the linearly implicit Euler method, which a stiff model needs, and within the bounds."""
    spec, path = model.spec, start.path.scaled(model)
    first, along, _ = model.bounds
    times, u = spread(path.edges, _NODES), xp.clip(path.u.at(_NODES[1:]), *along[:, spec.u])

    def step(x: Array, tau: Array, width: Array, u: Array) -> tuple[Array, Array]:
        sites = outputs.Sites(model.locate((tau + width / 2)[None]), width)
        values, slopes, _ = outputs.differentiate(model, sites, join([x, u, path.theta])[None])
        # Only decay is taken implicitly, and state by state: the rest could make it singular.
        decay = xp.minimum(finite(xp.diagonal(slopes[0])[: spec.n]), 0)
        moved = finite(x + values[0, : spec.n] / (1 - decay), x)
        return xp.clip(moved, *along[:, spec.x]), x

    x0: Array = xp.clip(path.x.coefficients[0, 0], *first[:, spec.x])
    rows = times[:, :-1].ravel(), xp.diff(times).ravel(), u.reshape(_STEPS * len(u), spec.m)
    end, x = control.scan(step, x0, *rows)
    x = xp.concatenate([x, end[None]])[:: _STEPS // 3] * model.scale[spec.x]
    coefficients = xp.concatenate([x[:-1:3, None], x[1:].reshape(len(u), 3, -1)], axis=1)
    return start._replace(path=start.path._replace(x=Curve(path.edges, coefficients)))
