"""Finding where a path reads a table outside its data."""

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import spread
from optctl._problem.problem import Problem
from optctl._solution import messages
from optctl._tables.table import recorded_lookups

_NODES = np.array([0, 0.5, 1.0])


def excursions(problem: Problem, model: PhaseModel, path: Trajectory) -> list[str]:
    """A sentence for each table axis whose range the path leaves."""
    labels: list[str] = []

    def lookups(point: Point, x: Array, u: Array) -> list[Array]:
        args = model.arguments(point, x, u, jnp.asarray(path.theta))
        # As in the model's own trace, since only an array of JAX takes a traced index.
        args = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, args)
        with recorded_lookups() as seen:
            for fn in problem._along():
                fn.program.source(*args)
        labels.extend(label for label, _, _ in seen)
        return [
            jnp.stack([jnp.min(value), jnp.max(value), axis[0], axis[-1]])
            for _, value, axis in seen
        ]

    tau = spread(path.edges, _NODES).ravel()
    flat = (curve.at(_NODES).reshape(len(tau), -1) for curve in (path.x, path.u))
    at = tau, *flat
    traced = jax.jit(jax.vmap(lambda tau, x, u: lookups(model.locate(tau), x, u))).trace(*at)
    found = traced.lower().compile()(*at) if labels else []
    notes = []
    for label, values in zip(labels, map(np.asarray, found), strict=True):
        least, most, lo, hi = values[:, 0].min(), values[:, 1].max(), *values[0, 2:]
        notes += messages.out_of_range(label, np.array([least, most, lo, hi]))
    return list(dict.fromkeys(notes))
