"""A path in discrete time, onto its grid and back.

Between the steps, states and costates run straight, and controls and multipliers are constant.
"""

import numpy as np

from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.arrays import Array, anew, finite, xp
from optctl._numerics.curve import Curve
from optctl._transcription import program
from optctl._transcription.grid import Grid, held, steered_columns

_LINE = np.linspace(0, 1, 4)[:, None]


def _at_steps(curve: Curve) -> Array:
    return xp.concatenate([curve.coefficients[:, 0], curve.coefficients[-1:, -1]])


def _starts_its_step(model: PhaseModel) -> np.ndarray:
    """The columns whose limits belong to the step that follows; the others end a step."""
    spec = model.spec
    is_own = np.isin(
        range(spec.columns), spec.columns_of([k for k in spec.own_rows if k not in spec.kinds])
    )
    return spec.is_control | steered_columns(model) | is_own


def on_grid(model: PhaseModel, grid: Grid, path: Trajectory) -> tuple[Array, Array, Array]:
    x, costates, u = _at_steps(path.x), _at_steps(path.costate), path.u.coefficients[:, 1]
    theta = xp.broadcast_to(path.theta, (len(x), model.spec.p))
    variables = xp.concatenate([x, xp.concatenate([u, u[-1:]]), theta], axis=1)
    along, tau = path.along.coefficients[:, 1] * grid.weights[:-1], grid.points.tau
    before, after = (xp.pad(along, (ends, (0, 0))) for ends in ((0, 1), (1, 0)))
    masses = xp.where(_starts_its_step(model), before, after)
    masses = masses + (tau == 0) * path.first + (tau == model.when) * path.last
    return variables[:, None], (costates * (tau > 0))[:, None], finite(masses)[:, None]


def trajectory(
    model: PhaseModel, grid: Grid, variables: Array, costates: Array, prices: Array
) -> Trajectory:
    """`prices` are the signed multipliers of both sides."""
    (x, u, theta), edges = model.split(variables[:, 0]), grid.edges
    costs = program.evaluate(model, grid, variables).costs[:, 0]
    single, along = (
        xp.sum(xp.where(grid.pointwise == kind, prices, 0), axis=0)[:, 0] for kind in (True, False)
    )
    first = xp.where(np.arange(model.spec.columns) < model.spec.variables, single[0], 0)
    costates = xp.concatenate([(single + along)[:1, model.spec.x], costates[1:, 0]])
    along = xp.where(_starts_its_step(model), along[:-1], along[1:]) / grid.weights[:-1]
    straight = lambda at: Curve(edges, at[:-1, None] * (1 - _LINE) + at[1:, None] * anew(_LINE))
    constant = lambda levels: xp.repeat(levels[:, None], 3, axis=1)
    return Trajectory(
        x=straight(x),
        u=Curve(edges, held(model, edges, constant(u[:-1]))),
        theta=theta[0],
        costate=straight(costates),
        first=first,
        along=Curve(edges, constant(along)),
        last=xp.sum(single, axis=0) - first,
        spent=costs[:-1],
        end_cost=costs[-1],
    )
