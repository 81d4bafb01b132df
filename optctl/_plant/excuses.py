"""What a tick cannot help: a measured start outside a limit, or one that is heading out."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from optctl._engine.arrays import Array, as_real, finite, frozen, join, padded, real, xp
from optctl._model import outputs
from optctl._model.ensemble import EnsembleModel
from optctl._model.phase import PhaseModel
from optctl._model.result import PhaseResult
from optctl._model.trajectory import Start, Trajectory
from optctl._solve.attempts import Inputs

_REACH = 10.0  # scales, by which each control is tried either way
# A path that can turn back within an interval goes on for at most a quarter of it, at its speed.
_AHEAD = 0.5


def _unavoidable(model: PhaseModel, path: Trajectory, scale: Array) -> Array:
    """By side and column, the excess at the start, or the least that any control leaves ahead."""
    spec, (first, along, _) = model.spec, model.limits
    if spec.steps or not model.limits_the_state.any():
        return np.zeros((2, spec.columns), real())
    x = xp.clip(path.x.coefficients[0, 0], *first[:, spec.x])
    start = join([x, path.u.coefficients[0, 0], path.theta])
    ways = np.eye(spec.variables)[spec.u][: spec.controls.size]
    moves = as_real(_REACH * np.vstack([np.zeros(spec.variables), ways, -ways]))
    trials = start + moves * finite(scale[: spec.variables])
    is_control = spec.is_control[: spec.variables]
    trials = xp.where(is_control, xp.clip(trials, *along[:, : spec.variables]), trials)
    points = model.locate(xp.zeros(len(trials)))
    rates = outputs.evaluate(model, outputs.Sites(points), trials)[:, spec.x]
    ahead = trials + padded(finite(rates), 0, spec.m + spec.p) * _AHEAD * path.edges[1]

    def least_excess(variables: Array) -> Array:
        found = outputs.columns(model, points, variables, all_rows=True)
        return xp.min(finite(xp.stack([along[0] - found, found - along[1]])), axis=1)

    most = xp.maximum(xp.maximum(least_excess(trials), least_excess(ahead)), 0)
    return as_real(most * model.limits_the_state)


def from_the_measured_start(inputs: Inputs, last: Sequence[PhaseResult] | None) -> Inputs:
    """The `last` plan gives the scales. Without it, only the start itself is excused."""

    def excused(model: PhaseModel, start: Start, plan: PhaseResult | None) -> PhaseModel:
        found = np.zeros((2, model.spec.columns), real())
        found = found if plan is None else _unavoidable(*frozen((model, start.path, plan.scale)))  # type: ignore[assignment]
        return dataclasses.replace(model, excused=found)

    model, plans = inputs.model, last or [None] * len(inputs.starts)  # type: ignore[list-item]
    if isinstance(model, EnsembleModel):
        return inputs._replace(model=model.mapped(excused, inputs.starts, plans))
    phases = excused(model.phases[0], inputs.starts[0], plans[0]), *model.phases[1:]
    return inputs._replace(model=dataclasses.replace(model, phases=phases))
