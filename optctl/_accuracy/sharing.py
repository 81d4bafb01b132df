"""A shared control makes the mean Hamiltonian of the members least, and not that of each."""

from collections.abc import Sequence

import numpy as np

from optctl._accuracy.estimate import Pull, at_check_points
from optctl._engine.arrays import Array, as_real, finite, xp
from optctl._model import outputs
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.dense import vecmat


def pulls_of_others(model: Model, paths: Sequence[Trajectory]) -> Sequence[Pull | None]:
    if (
        not (isinstance(model, EnsembleModel) and model.roster.controls)
        or model.phases[0].spec.steps
    ):
        return [None] * len(paths)

    def powers(phase: PhaseModel) -> tuple[np.ndarray, Array]:
        columns = model.shared_columns(phase.spec)[0]
        scale = phase.scale[phase.spec.u][columns]
        return columns, xp.stack([scale, scale**2])[:, None, None]

    def in_units(phase: PhaseModel, path: Trajectory) -> Array:
        (points, variables, prices), (columns, scales) = at_check_points(phase, path), powers(phase)
        _, slopes, hessian = outputs.differentiate(phase, outputs.Sites(points), variables, prices)
        both = xp.stack([vecmat(prices, finite(slopes)), xp.diagonal(hessian, axis1=-2, axis2=-1)])
        return finite(both[..., phase.spec.n + columns]) / scales

    found = model.each(in_units, paths)
    mean = model.mean(found)

    def pull(phase: PhaseModel, path: Trajectory, own: Array) -> Pull:
        columns, scales = powers(phase)
        others = (mean - own) * scales * model.is_shared(path.edges)[:, None, None]
        return Pull(*others @ as_real(np.eye(phase.spec.m)[columns]))

    return model.each(pull, paths, found)
