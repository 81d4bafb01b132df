"""What the descent carries from step to step, with its choice as one vector."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array
from optctl._methods.steepest import functionals
from optctl._methods.steepest.functionals import Influence, Measured, Penalty
from optctl._methods.steepest.metric import Metric
from optctl._methods.steepest.projection import Active, Memory
from optctl._methods.steepest.sweep import Choice
from optctl._model.phase import PhaseModel

# Of a penalty: a usual multiplier of one then leaves a miss of 1% of a scale. The second variation
# can bear the larger one along the path, where a multiplier is often concentrated.
FIRST_WEIGHTS = np.array([1e2, 1e3], np.float32)


class Nominal(NamedTuple):
    """The accepted path, and what is known about it."""

    choice: Array
    measured: Measured
    influence: Influence
    active: Active
    projected: Array  # the gradient of the cost, along the active conditions
    preconditioner: Array  # the square root of the first inverse Hessian, relative to the metric


class Guide(NamedTuple):
    """What the steps in the metric of the second variation carry."""

    ends: Penalty  # on the end conditions
    errors: Array  # of its multipliers and of those of the path, at their last update
    damping: Array
    feeds_back: Array
    poor_trials: Array  # in a row


class Counts(NamedTuple):
    restorations: Array  # of this trial
    misses: Array  # of the stop
    calm: Array  # steps in a row that met the tolerance
    in_vain: Array  # steps in a row that came no nearer to the end conditions
    revivals: Array


class State(NamedTuple):
    nominal: Nominal
    trial: Array  # the change of the choice to integrate next
    predicted: Array  # its change of the cost and of the end conditions
    dP: Array
    price: Array  # of a violation, in the merit
    memory: Memory
    guide: Guide | None
    penalty: Penalty
    path_error: Array  # at the penalty's last update
    to_event: Array
    fresh: Array  # the nominal path must be integrated anew
    counts: Counts
    edges: Array
    metric: Metric
    status: Array


def flat(choice: Choice) -> Array:
    """Along the last axis, after any leading ones."""
    lead = choice.theta.shape[:-1]
    return jnp.concatenate([choice.u.reshape(*lead, -1), choice.theta, choice.x0], axis=-1)


def unflat(model: PhaseModel, vector: Array) -> Choice:
    spec = model.spec
    controls = len(vector) - spec.p - spec.n
    u = vector[:controls].reshape(controls // max(3 * spec.m, 1), 3, spec.m)
    return Choice(u, vector[controls : -spec.n], vector[-spec.n :])


def bounds(model: PhaseModel, intervals: int) -> Array:
    spec, (first, along, _) = model.spec, model.bounds
    start = jnp.clip(first[:, spec.x], *along[:, spec.x])
    return jnp.concatenate(
        [jnp.tile(along[:, spec.u], 3 * intervals), first[:, spec.theta], start], 1
    )


def violation(model: PhaseModel, values: Array) -> Array:
    return values[1:] - jnp.clip(values[1:], *functionals.end_limits(model))
