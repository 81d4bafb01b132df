"""What a scheme supplies: how a phase is cut into rows of points, and a path is laid on them.

A mesh of N intervals has N + 1 rows. One of them has no length, and holds an end of the path, so
that the conditions there are limits at a point like any other.
"""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, join, padded, xp
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import blend, spread
from optctl._numerics.radau import Radau
from optctl._transcription.grid import Grid, elapsed
from optctl._transcription.terms import moves

# Of its scale, for a control that is held to a bound. With none, a state that rests on its own
# bound meanwhile would leave the barrier no interior.
_ARC_ROOM = 1e-3


class OnPoints(NamedTuple):
    """A path as the unknowns of the program."""

    variables: Float[Array, "rows points variables"]
    costates: Float[Array, "rows points n"]
    # The signed multipliers of the limits: of both sides from a solve, and their sum for a start.
    prices: Float[Array, "*sides rows points columns"]


class Scheme(abc.ABC):
    rule: ClassVar[Radau]  # the points of a row
    mix: ClassVar[Array]  # from the coefficients of a control to its values at those
    idle: ClassVar[int]  # the row of no length, whose controls act on nothing: 0 or -1
    # Whether the points are all there is. The outputs are then leaps from row to row, and no rates.
    is_exact: ClassVar[bool]

    def mesh(self, spec: Spec, wanted: Array) -> Array:
        return wanted

    def due_times(self, spec: Spec, shares: Array) -> Array:
        """Where on unit time the limits hold that are due at these shares of the duration."""
        return shares

    def grid(self, phase: PhaseModel, edges: Array) -> Grid:
        spec, bounds, rule, count = phase.spec, phase.bounds, self.rule, len(edges)
        tau = spread(join([0.0, edges]), rule.nodes)
        row_edges = join([edges, 1.0] if self.idle else [0.0, edges])
        row, ends_row = np.arange(count)[:, None, None], rule.nodes[:, None] == 1
        is_start = (row == 0) & ends_row
        held_at_start = np.arange(spec.columns) < (spec.columns if spec.free_start else spec.n)
        is_along = (row > 0) | (is_start & held_at_start) | spec.is_control
        is_along = np.where(phase.steered_columns, row < count - 1, is_along)
        if phase.excused is not None:
            is_along = is_along & ~((row == 0) & phase.limits_the_state)
        is_due = (tau[..., None] == phase.when) & ends_row

        sign = np.array([1.0, -1.0])[:, None, None, None]
        first, along, last = (
            xp.where(applies, sign * limit[:, None, None], -xp.inf)
            for applies, limit in zip((is_start, is_along, is_due), bounds, strict=True)
        )
        if phase.excused is not None:
            along = along - ((row == 1) & ~ends_row) * (phase.excused / phase.scale)[:, None, None]
        single = xp.where(first >= last, first, last)
        pointwise = (single >= along) & (single > -xp.inf)
        end, widths = phase.limits.last, xp.diff(row_edges)
        ends_on_it = (np.arange(spec.columns) < spec.n) & (end[0] == end[1])
        yields = (ends_on_it & (end == phase.limits.along))[:, None, None]
        limits, changes = sign * xp.where(pointwise, single, along), None
        if phase.sampling:
            sizes = phase.scale, phase.origin, phase.usual_duration
            places = phase.sampling.places(elapsed(phase, row_edges), len(ends_row), 1 + self.idle)
            limits, changes = phase.sampling.on_grid(spec, *sizes, widths, places, limits)
        points, weights = phase.locate(tau, tau[:, :1]), widths[:, None] * rule.weights
        if phase.arcs is not None:
            side = padded(phase.arcs[points.segment], spec.n, spec.columns - spec.u.stop)
            near = xp.stack([limits[1] - _ARC_ROOM, limits[0] + _ARC_ROOM])
            limits = xp.where(sign * side > 0, near, limits)
        grid = Grid(points, weights, limits, pointwise, yields, changes, (count,))
        return (
            replace(grid, moves=moves.on_grid(phase, grid, places)) if phase.prices_moves else grid
        )

    def at_points(self, spec: Spec, variables: Array) -> Array:
        """Turn the control coefficients among the variables into values at the points."""
        return on_controls(spec, self.mix, variables)

    def by_coefficients(self, spec: Spec, gradient: Array) -> Array:
        """The transpose of `at_points`."""
        return on_controls(spec, self.mix.T, gradient)

    @abc.abstractmethod
    def stencil(self, interval: Array, position: Array) -> tuple[Array, Array, Array]:
        """The row that holds a time, and the weights that give the states and the controls there.

        They apply to the last point of the row before, and then to the row's own.
        """

    @abc.abstractmethod
    def on_points(self, phase: PhaseModel, grid: Grid, path: Trajectory) -> OnPoints: ...

    @abc.abstractmethod
    def trajectory(
        self, phase: PhaseModel, grid: Grid, found: OnPoints, costs: Array, end_pull: Array
    ) -> Trajectory:
        """`end_pull` is the derivative by the last state of all that lies beyond this phase."""


def on_controls(spec: Spec, matrix: Array, values: Array) -> Array:
    """Mix the points of each row, in the control columns alone."""
    if len(matrix) == 1:
        return values
    return xp.where(spec.is_control[: values.shape[-1]], blend(matrix, values), values)
