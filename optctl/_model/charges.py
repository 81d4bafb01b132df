"""What a whole path pays for its soft limits and its moves, from its columns between the edges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, finite, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import JUST_AFTER_THE_START
from optctl._model.terms.prices import excess_over
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, blend, lagrange, spread
from optctl._numerics.radau import Radau

# An excess has a kink where it begins, so each interval is integrated in parts.
_PARTS, _RULE = 8, Radau.of(4)
FINE = ((np.arange(_PARTS)[:, None] + _RULE.nodes) / _PARTS).ravel()
FINE_WEIGHTS = np.tile(_RULE.weights, _PARTS) / _PARTS
_NODES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2


class Seen(NamedTuple):
    """The scaled columns at the same nodes of every interval.

    In discrete time the last node has what belongs to the step: the state that ends it, its
    control, and each row that reads the control.
    """

    edges: Array
    theta: Array
    nodes: np.ndarray
    columns: Float[Array, "intervals nodes columns"]

    @classmethod
    def of(cls, model: PhaseModel, path: Trajectory) -> "Seen":
        nodes, edges = np.array([0.0, 1.0]) if model.spec.steps else _NODES, path.edges
        tau = spread(edges, nodes)
        points = model.locate(xp.maximum(tau, JUST_AFTER_THE_START), (tau[:, :1] + tau[:, -1:]) / 2)
        columns = finite(outputs.columns(model, points, path.variables(nodes), all_rows=True))
        if model.spec.steps:
            columns = xp.where(model.steered_columns, columns[:, :1], columns)
        return cls(edges, path.theta, nodes, columns)

    def at(self, nodes: np.ndarray) -> Array:
        return blend(as_real(lagrange(self.nodes, nodes)), self.columns)

    def durations(self, model: PhaseModel) -> Array:
        """Of the intervals, in real time."""
        middles = model.locate((self.edges[1:] + self.edges[:-1]) / 2)
        return xp.diff(self.edges) * model.clock(middles, self.theta)[1]

    def excess_along(self, model: PhaseModel, nodes: np.ndarray) -> Array:
        is_counted = model.spec.is_soft & model.spec.is_along
        return xp.where(is_counted, excess_over(model.bounds.along, self.at(nodes)), 0)

    def penalties(self, model: PhaseModel, nodes: np.ndarray, weights: np.ndarray) -> Array:
        """Of the soft path limits, by interval and column, with this rule of quadrature."""
        rates = model.scaled_prices.penalty(self.excess_along(model, nodes))
        return self.durations(model)[:, None] * blend(as_real(weights[None]), rates)[:, 0]

    def _for_limits(self, model: PhaseModel) -> Array:
        spec, ends, prices = model.spec, self.at(np.array([0.0, 1.0])), model.scaled_prices
        if spec.steps:
            along = prices.penalty(self.excess_along(model, np.ones(1)))
        else:
            along = self.penalties(model, FINE, FINE_WEIGHTS)
        due = xp.argmin(xp.abs(self.edges[:, None] - model.when), axis=0)
        values = xp.concatenate([ends[:1, 0], ends[:, 1]])[due, np.arange(spec.columns)]
        is_own = spec.is_soft & ~spec.is_link
        once = prices.penalty(xp.where(is_own, excess_over(model.bounds.last, values), 0))
        return xp.sum(along) + xp.sum(once)

    def _for_moves(self, model: PhaseModel) -> Array:
        assert model.sampling is not None and model.sampling.move_cost is not None
        spec, sampling, durations = model.spec, model.sampling, self.durations(model)
        u = self.at(np.linspace(0, 1, 3))[..., spec.u]
        levels = u[:, -1] if spec.steps else u[:, 1]
        first = (levels[0] - model.in_scales(sampling.before, spec.u)) * sampling.has_before
        steps = xp.sum(xp.diff(levels, axis=0) ** 2, axis=0) + first**2
        slopes = Curve.through(self.edges, np.linspace(0, 1, 3), u).slope_at(_RULE.nodes)
        ramps = blend(as_real(_RULE.weights[None]), slopes**2)[:, 0]
        ramps = xp.sum(ramps / xp.where(durations > 0, durations, np.inf)[:, None], axis=0)
        return xp.sum(model.move_prices * xp.where(sampling.is_held, steps, ramps))

    def charges(self, model: PhaseModel) -> Array:
        """Scaled. The links are left out."""
        of_limits = 0.0 if model.prices is None else self._for_limits(model)
        return as_real(of_limits + (self._for_moves(model) if model.prices_moves else 0.0))
