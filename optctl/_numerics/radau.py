"""Radau IIA collocation on the unit interval."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from optctl._engine.arrays import Array, anew, xp
from optctl._numerics.curve import bernstein, bernstein_slope


class Radau(NamedTuple):
    """With `s` nodes the order is `2 s - 1`. The last node is 1."""

    nodes: np.ndarray
    weights: np.ndarray
    support: np.ndarray  # zero, and then the nodes
    slopes: np.ndarray  # values on the support -> slopes at the nodes, times the weights

    def __getattribute__(self, name: str) -> object:
        value = tuple.__getattribute__(self, name)
        return anew(value) if type(value) is np.ndarray else value

    @classmethod
    def of(cls, count: int) -> "Radau":
        roots = np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)
        nodes = np.append((roots[:-1] + 1) / 2, 1.0)
        weights = np.linalg.solve(bernstein(count - 1, nodes).T, np.full(count, 1 / count))
        support = np.append(0.0, nodes)
        slopes = bernstein_slope(count, nodes) @ np.linalg.inv(bernstein(count, support))
        return cls(nodes, weights, support, weights[:, None] * slopes)

    def stage_matrix(self, jacobians: Array) -> Array:
        """The derivative of the defects `weight * rate - slopes @ states` by the inner states.

        `jacobians` holds the derivatives of `weight * rate`: (intervals, nodes, n, n).
        """
        intervals, count, n, _ = jacobians.shape
        diagonal = jacobians[:, :, :, None, :] * np.eye(count)[:, None, :, None]
        matrix = diagonal - self.slopes[:, None, 1:, None] * xp.eye(n)[:, None, :]
        return matrix.reshape(intervals, count * n, count * n)


RADAU = Radau.of(3)
