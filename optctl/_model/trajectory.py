"""What a method starts from and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from optctl._engine.arrays import Array, xp
from optctl._model.phase import PhaseModel, worth_of_moves
from optctl._numerics.curve import Curve
from optctl._numerics.radau import RADAU

NAIVE_GAP, SOLVED_GAP = 0.1, 1e-6  # of a guess, and of the solution of a nearby problem
CURVES = "x", "u", "costate", "along"


class Trajectory(NamedTuple):
    """A path and its multipliers on unit time. All curves share one mesh.

    A multiplier is the derivative of the cost by a limit. There is one for each column in each of
    the three sets of `Limits`; `along` is per unit time.
    """

    x: Curve
    u: Curve
    theta: Array
    costate: Curve
    first: Array
    along: Curve
    last: Array
    spent: Array  # the running cost of each interval
    end_cost: Array

    @property
    def edges(self) -> Array:
        return self.x.edges

    @property
    def cost(self) -> Array:
        return xp.sum(self.spent, axis=-1) + self.end_cost

    @property
    def worth(self) -> Array:
        """Of its moves, in cost."""
        x, costates = self.x.coefficients, xp.mean(self.costate.coefficients, axis=1)
        x = xp.concatenate([x[:1, 0], x[:, -1]])
        return worth_of_moves(x, costates, self.spent, xp.diff(self.edges))

    def with_edges(self, edges: Array) -> "Trajectory":
        curves = {name: getattr(self, name) for name in CURVES}
        return self._replace(**{k: Curve(edges, v.coefficients) for k, v in curves.items()})  # type: ignore[arg-type]

    def on_finer(self, edges: Array) -> "Trajectory":
        """The same curves, on a mesh that has all points of this one."""
        cut = lambda curve: curve.resampled(edges, np.linspace(0, 1, curve.degree + 1))
        parent = np.searchsorted(self.edges[1:-1], (edges[1:] + edges[:-1]) / 2)
        spent = self.spent[parent] * np.diff(edges) / np.diff(self.edges)[parent]
        return self._replace(spent=spent, **{name: cut(getattr(self, name)) for name in CURVES})

    def variables(self, nodes: np.ndarray) -> Array:
        """The states, controls and theta at relative nodes of every interval."""
        x = self.x.at(nodes)
        theta = xp.broadcast_to(self.theta, x.shape[:2] + self.theta.shape)
        return xp.concatenate([x, self.u.at(nodes), theta], axis=-1)

    def stencils(self) -> Array:
        """The variables at the Radau points, after an interval of no length at the start."""
        return xp.concatenate([self.variables(np.zeros(3))[:1], self.variables(RADAU.nodes)])

    def _times(self, model: PhaseModel, power: Callable[[Array], Array]) -> "Trajectory":
        scale, cost_scale = power(model.scale), power(model.cost_scale)
        spec, price = model.spec, power(model.whole_scale) / scale
        return Trajectory(
            x=self.x.times(scale[spec.x]),
            u=self.u.times(scale[spec.u]),
            theta=self.theta * scale[spec.theta],
            costate=self.costate.times(price[spec.x]),
            first=self.first * price,
            along=self.along.times(price),
            last=self.last * price,
            spent=self.spent * cost_scale,
            end_cost=self.end_cost * cost_scale,
        )

    def _moved(self, model: PhaseModel, by: Array) -> "Trajectory":
        spec = model.spec
        x, u = self.x.plus(by[spec.x]), self.u.plus(by[spec.u])
        return self._replace(x=x, u=u, theta=self.theta + by[spec.theta])

    def scaled(self, model: PhaseModel) -> "Trajectory":
        return self._moved(model, -model.origin)._times(model, lambda scale: 1 / scale)

    def unscaled(self, model: PhaseModel) -> "Trajectory":
        return self._times(model, lambda scale: scale)._moved(model, model.origin)


class Start(NamedTuple):
    """A guess on the mesh of the solve."""

    path: Trajectory
    warm: Array  # whether its multipliers come from a solution
    scale: Array  # the scales of that solution, or zero
    gap: Array  # how far it may be from the optimum, as a share of the cost's scale
    coefficients: Array | None = None  # of that solution, if a search over a basis made it

    def scaled(self, model: PhaseModel) -> "Start":
        return self._replace(path=self.path.scaled(model))

    def cold(self, gap: ArrayLike = NAIVE_GAP) -> "Start":
        """The same path, with nothing known of its multipliers or its scales."""
        path = self.path
        blank = path.costate, path.first, path.along, path.last
        costate, first, along, last = jax.tree.map(xp.zeros_like, blank)
        path = path._replace(costate=costate, first=first, along=along, last=last)
        return Start(
            path.with_edges(self.path.edges),
            self.warm & False,
            xp.zeros_like(self.scale),
            gap + xp.zeros_like(self.gap),
        )
