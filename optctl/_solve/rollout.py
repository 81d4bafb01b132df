"""The states that the guessed controls really give, as another start."""

import numpy as np

from optctl._canonical import outputs
from optctl._canonical.model import Model
from optctl._canonical.trajectory import Start
from optctl._numerics import control
from optctl._numerics.arrays import Array, finite, join, xp
from optctl._numerics.curve import Curve, blend, spread

_STEPS = 6  # in each interval; a start needs no accuracy


def rolled_out(model: Model, start: Start) -> Start:
    """By the linearly implicit Euler method, which a stiff model needs, and within the bounds."""
    spec, path = model.spec, start.path.scaled(model)
    first, along, _ = model.bounds
    nodes = np.linspace(0, 1, 2 if spec.steps else _STEPS + 1)
    times, u = spread(path.edges, nodes), xp.clip(path.u.at(nodes[1:]), *along[:, spec.u])

    def step(x: Array, tau: Array, width: Array, u: Array) -> tuple[Array, Array]:
        sites = outputs.Sites(model.locate((tau + (not spec.steps) * width / 2)[None]), width)
        values, slopes, _ = outputs.differentiate(model, sites, join([x, u, path.theta])[None])
        # Only decay is taken implicitly, and state by state: the rest could make it singular.
        decay = xp.minimum(finite(xp.diagonal(slopes[0])[: spec.n]), 0) * (not spec.steps)
        moved = finite(x + values[0, : spec.n] / (1 - decay), x)
        return xp.clip(moved, *along[:, spec.x]), x

    x0: Array = xp.clip(path.x.coefficients[0, 0], *first[:, spec.x])
    rows = times[:, :-1].ravel(), xp.diff(times).ravel(), u.reshape(xp.diff(times).size, spec.m)
    end, x = control.scan(step, x0, *rows)
    x = xp.concatenate([x, end[None]]) * model.scale[spec.x]
    at_nodes = xp.concatenate(
        [x[:-1].reshape(len(u), -1, spec.n), x[len(nodes) - 1 :: len(nodes) - 1, None]], axis=1
    )
    thirds = np.stack(
        [np.interp(np.linspace(0, 1, 4), nodes, unit) for unit in np.eye(len(nodes))], 1
    )
    return start._replace(path=start.path._replace(x=Curve(path.edges, blend(thirds, at_nodes))))
