"""Discrete time. A row has one point, with the state of a step and the control that follows it.

The state leaps from there to the next row. The last row has the final state, and no length.
Between the steps, states and costates run straight, and controls and multipliers are constant.
"""

import numpy as np

from optctl._engine.arrays import Array, anew, finite, frozen, xp
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve
from optctl._numerics.radau import Radau
from optctl._transcription import mesh
from optctl._transcription.collocation import COLLOCATION
from optctl._transcription.grid import Grid, held
from optctl._transcription.scheme import OnPoints, Scheme

_LINE = np.linspace(0, 1, 4)[:, None]


def _at_steps(curve: Curve) -> Array:
    return xp.concatenate([curve.coefficients[:, 0], curve.coefficients[-1:, -1]])


def _starts_its_step(phase: PhaseModel) -> np.ndarray:
    """The columns whose limits belong to the step that follows; the others end a step."""
    spec = phase.spec
    own = spec.is_among([name for name in spec.own_rows if name not in spec.kinds])
    return spec.is_control | phase.steered_columns | own


class Steps(Scheme):
    rule, mix, idle, is_exact = Radau.of(1), np.ones((1, 1)), -1, True

    def mesh(self, spec: Spec, wanted: Array) -> Array:
        return mesh.even(spec.steps)

    def due_times(self, spec: Spec, shares: Array) -> Array:
        return xp.asarray(mesh.even(spec.steps))[xp.round(shares * spec.steps).astype(int)]

    def stencil(self, interval: Array, position: Array) -> tuple[Array, Array, Array]:
        own = xp.stack([xp.zeros_like(position), xp.ones_like(position)], axis=-1)
        return interval + (frozen(position) > 0.5), own, own

    def on_points(self, phase: PhaseModel, grid: Grid, path: Trajectory) -> OnPoints:
        x, costates, u = _at_steps(path.x), _at_steps(path.costate), path.u.coefficients[:, 1]
        theta = xp.broadcast_to(path.theta, (len(x), phase.spec.p))
        variables = xp.concatenate([x, xp.concatenate([u, u[-1:]]), theta], axis=1)
        along = path.along.coefficients[:, 1] * grid.weights[:-1]
        before, after = (xp.pad(along, (ends, (0, 0))) for ends in ((0, 1), (1, 0)))
        prices = xp.where(_starts_its_step(phase), before, after)[:, None]
        prices = prices + grid.at_their_times(phase.when, path.first, path.last)
        costates = costates * (grid.points.tau > 0)
        return OnPoints(variables[:, None], costates[:, None], finite(prices))

    def trajectory(
        self, phase: PhaseModel, grid: Grid, found: OnPoints, costs: Array, end_pull: Array
    ) -> Trajectory:
        spec, edges, (x, u, theta) = phase.spec, grid.edges, phase.split(found.variables[:, 0])
        first, along, last = grid.sorted_prices(spec.variables, found.prices)
        at_start = found.costates[0] + xp.sum(found.prices[:, 0, :, spec.x], axis=0)
        along = xp.where(_starts_its_step(phase), along[:-1, 0], along[1:, 0]) / grid.weights[:-1]
        straight = lambda at: Curve(edges, at[:-1, None] * (1 - _LINE) + at[1:, None] * anew(_LINE))
        constant = lambda levels: xp.repeat(levels[:, None], 3, axis=1)
        return Trajectory(
            x=straight(x),
            u=Curve(edges, held(phase, edges, constant(u[:-1]))),
            theta=theta[0],
            costate=straight(xp.concatenate([at_start, found.costates[1:, 0]])),
            first=first,
            along=Curve(edges, constant(along)),
            last=last,
            spent=costs[:-1, 0],
            end_cost=costs[-1, 0],
        )


STEPS = Steps()


def scheme_of(spec: Spec) -> Scheme:
    return STEPS if spec.steps else COLLOCATION
