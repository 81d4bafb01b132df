"""Other starts for an eager solve that failed, since a failure may be only local."""

import dataclasses
from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from optctl._analysis.simulation import fly_start
from optctl._canonical.model import Model
from optctl._canonical.scaling import with_scales
from optctl._canonical.trajectory import Start
from optctl._errors import Status
from optctl._numerics import stepping
from optctl._numerics.arrays import Array, finite
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU
from optctl._solution.solution import Solution

# Steering takes this many steps in each interval, and closes a gap this many times in the duration.
_STEPS, _GAIN = 12, 20.0


def is_worth_retrying(solution: Solution, limited_steps: bool) -> bool:
    status = int(solution.status)
    if status == Status.STALLED or (status == Status.STEP_LIMIT and not limited_steps):
        violation, _, tol = np.asarray(solution._residuals)
        return not violation <= tol**0.5
    return status in (Status.INFEASIBLE, Status.NOT_FINITE, Status.NOT_A_MINIMUM)


def cold(start: Start) -> Start:
    """The same path, with nothing known of its multipliers."""
    path = start.path
    nothing = {
        "costate": path.costate.times(0),
        "along": path.along.times(0),
        "first": 0 * path.first,
        "last": 0 * path.last,
    }
    return Start(path._replace(**nothing), np.asarray(False), 0 * start.scale)


def with_duration_held(model: Model, start: Start) -> tuple[Model, Start]:
    """The model in which the duration may not fall below that of the start."""
    first = np.array(model.limits.first)
    first[0, model.spec.variables - 1] = start.path.theta[-1]
    return dataclasses.replace(model, limits=model.limits._replace(first=first)), cold(start)


def nudged(model: Model, start: Start, scale: np.ndarray, seed: int, size: float) -> Start:
    """The start with a smooth random bump in each state and control."""
    path, random = start.path, np.random.default_rng(seed)

    def bumped(curve: Curve, sizes: np.ndarray, offset: float) -> Curve:
        tau = spread(curve.edges, np.linspace(0, 1, curve.degree + 1))[..., None]
        a, b, c = random.normal(size=(3, len(sizes)))
        bump = offset * a + b * np.sin(np.pi * tau) + c * np.sin(2 * np.pi * tau) / 2
        return Curve(curve.edges, (curve.coefficients + size * sizes * bump).astype(tau.dtype))

    x, u = bumped(path.x, scale[model.spec.x], 0), bumped(path.u, scale[model.spec.u], 1)
    return cold(start._replace(path=path._replace(x=x, u=u)))


def _rollout(model: Model, start: Start) -> Start | None:
    """The states that the guessed controls really give, if they can be flown."""
    path, flown = start.path, fly_start(model, start)
    times = model.t0 + spread(path.edges, RADAU.support) * (float(flown._clock[1]))
    x = np.asarray(flown._flat(np.minimum(times, flown.tf)))
    if not np.isfinite(x).all() or float(flown.tf) < times[len(times) // 2, 0]:
        return None
    return start._replace(path=path._replace(x=Curve.through(path.edges, RADAU.support, x)))


@compiled()
def _steering(model: Model, start: Start) -> Array:
    model = with_scales(model, start)
    path, (lo, hi) = start.path.scaled(model), model.bounds.along[:, model.spec.u]
    times = spread(path.edges, np.linspace(0, 1, _STEPS + 1))
    targets = path.x.at(np.linspace(0, 1, _STEPS + 1))

    def advance(
        carry: tuple[Array, Array], step: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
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
    return jnp.mean(u.reshape(len(times), 3, _STEPS // 3, -1), axis=2) * model.scale[model.spec.u]


def steered(model: Model, start: Start) -> Start:
    """The start with controls that follow its states, as far as they act on them directly."""
    u = Curve(start.path.edges, np.asarray(_steering(model, start)))
    return start._replace(path=start.path._replace(u=u))


def is_wild(flown: Solution) -> bool:
    """Whether the path of a guess is far outside its limits."""
    outside = np.asarray(flown._blame)[flown._spec.path_columns]
    return not np.all(outside < 0.05)


def other_starts(
    model: Model, start: Start, failed: Solution, stretched: Callable[[float], tuple[Model, Start]]
) -> Iterator[tuple[str, Model, Start]]:
    """`stretched(factor)` gives the model and the start for a longer duration."""
    status, scale = int(failed.status), np.asarray(failed._scale)
    if start.warm:
        yield "the same path without its multipliers", model, cold(start)
    start = cold(start)
    if status != Status.NOT_A_MINIMUM:
        for factor in (4, 20) if model.spec.free_time and status != Status.NOT_FINITE else ():
            yield f"a duration {factor} times as long", *stretched(factor)
        if (flown := _rollout(model, start)) is not None:
            yield "a rollout of the guessed controls", model, flown
    yield "a nudged guess", model, nudged(model, start, scale, 0, 0.1)
