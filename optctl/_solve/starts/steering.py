"""Controls that follow the guessed states, for a method that starts by integrating its guess."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, finite
from optctl._engine.compiling import compiled
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Start
from optctl._numerics import stepping
from optctl._numerics.curve import Curve, spread
from optctl._scaling.scales import scales_of
from optctl._solve import engine
from optctl._solve.attempts import Inputs

# Steering takes this many steps in each interval, and closes a gap this many times in the duration.
_STEPS, _GAIN = 12, 20.0
_FAR_OUTSIDE = 0.05  # of its scale, by which a state is far outside its limits
NOTE = (
    "The guessed controls took the states far outside the limits, so it began by steering along "
    "the guessed states."
)


@compiled()
def _steering(model: PhaseModel, start: Start) -> Array:
    path, (lo, hi) = start.path.scaled(model), model.bounds.along[:, model.spec.u]
    times = spread(path.edges, np.linspace(0, 1, _STEPS + 1))
    targets = path.x.at(np.linspace(0, 1, _STEPS + 1))

    def advance(carry: tuple, step: tuple) -> tuple[tuple, Array]:
        (x, u), (tau, width, target, next_target, guessed) = carry, step
        rate = lambda tau, x, u: model.flow(model.locate(tau), x, u, path.theta)[:-1]
        wanted = (next_target - target) / width + _GAIN * (target - x)
        slope, miss = jax.jacfwd(rate, 2)(tau, x, u), wanted - rate(tau, x, u)
        u += jnp.linalg.solve(slope.T @ slope + jnp.eye(len(u)), slope.T @ miss + guessed - u)
        u = jnp.clip(finite(u, guessed), lo, hi)
        x = stepping.step(diffrax.Bosh3(), lambda tau, x: rate(tau, x, u), tau, width, x)[0]
        return (x, u), u

    steps = (
        times[:, :-1],
        jnp.diff(times),
        targets[:, :-1],
        targets[:, 1:],
        path.u.at(np.arange(_STEPS) / _STEPS),
    )
    steps = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), steps)
    x0 = jnp.clip(targets[0, 0], *model.bounds.first[:, model.spec.x])
    u = jax.lax.scan(advance, (x0, steps[-1][0]), steps)[1]
    u = jnp.mean(u.reshape(len(times), 3, _STEPS // 3, -1), axis=2)
    return model.in_units(u, model.spec.u)


def if_far_outside(inputs: Inputs, rows: int) -> Inputs | None:
    """Controls that follow the guessed states, if the guessed ones take those far outside."""
    still = engine.run_eagerly(inputs._replace(max_steps=np.asarray(0, np.int32)), rows).result
    if np.all(np.asarray(still.violations)[still.spec.path_columns] < _FAR_OUTSIDE):
        return None
    (model,), (start,) = inputs.model.phases, inputs.starts
    with np.errstate(all="ignore"):
        u = np.asarray(_steering(model.scaled(scales_of(model, start)), start))
    path = start.path._replace(u=Curve(start.path.edges, u))
    return inputs._replace(starts=(start._replace(path=path),))
