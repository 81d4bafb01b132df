"""Integrating a solution's controls again, interval by interval, with diffrax."""

from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optctl._accuracy.estimate import state_sizes
from optctl._engine.arrays import Array, anew, epsilon, join, to_host
from optctl._engine.compiling import compiled
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, spread

NODES = np.linspace(0, 1, 8)
_LEAST_INTERVALS = 256


class Integrated(NamedTuple):
    columns: Array  # (intervals, nodes, columns)
    cost: Array
    jumps: Array  # between each interval's end and the solution's next start
    complete: Array


@compiled(static=(3,), level=0)
def _integrate_padded(
    model: PhaseModel,
    path: tuple[Curve, Curve, Array],
    restart: Array,
    solver: diffrax.AbstractSolver,
) -> Integrated:
    """With `restart`, each interval begins from the solution's own state."""
    x, u, theta = path
    tol = jnp.maximum(epsilon() ** 0.7, model.rounding)

    def across(y: Array, interval: tuple) -> tuple[Array, tuple]:
        edges, u, start = interval
        locate = lambda tau: model.locate(tau, jnp.mean(edges))
        control = partial(Curve(edges, u[None]).piece, np.zeros((), int))
        # Integrating by position keeps an interval of zero length harmless.
        width = edges[1] - edges[0]

        def rate(position: ArrayLike, y: Array, _: None) -> Array:
            tau = edges[0] + position * width
            return width * model.flow(locate(tau), y[:-1], control(tau), theta)

        integrated = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            solver,
            0.0,
            1.0,
            0.25,
            jnp.where(restart, join([start, y[-1]]), y),
            saveat=diffrax.SaveAt(ts=jnp.asarray(anew(NODES))),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000,
            throw=False,
        )

        def columns(tau: Array, y: Array) -> Array:
            return join(
                [
                    y[:-1],
                    control(tau),
                    theta,
                    model.rows(locate(tau), y[:-1], control(tau), theta, True),
                ]
            )

        seen = jax.vmap(columns)(spread(edges, NODES)[0], integrated.ys)
        return integrated.ys[-1], (seen, integrated.result == diffrax.RESULTS.successful)

    starts = jnp.asarray(x.coefficients[:, 0])
    x0 = jnp.clip(starts[0], *model.bounds.first[:, model.spec.x])
    starts = starts.at[0].set(x0)
    edges = jnp.stack([x.edges[:-1], x.edges[1:]], axis=1)
    y, (columns, complete) = jax.lax.scan(across, join([x0, 0.0]), (edges, u.coefficients, starts))
    cost = y[-1] + model.end_cost(model.locate(jnp.ones(())), y[:-1], theta, u.coefficients[-1, -1])
    following = jnp.concatenate([starts[1:], x.coefficients[-1:, -1]])
    return Integrated(
        columns,
        cost,
        columns[:, -1, model.spec.x] - following,
        complete.all(),
    )


def reintegrate(
    model: PhaseModel, path: Trajectory, restart: bool, solver: diffrax.AbstractSolver
) -> Integrated:
    """Intervals of no length fill the mesh to one of a few sizes, so that few are compiled."""
    if model.spec.steps:
        found = to_host(_stepped(model, (path.x, path.u, path.theta), np.asarray(restart)))
        return found._replace(jumps=found.jumps / state_sizes(path))
    count, size = len(path.spent), _LEAST_INTERVALS
    while size < count:
        size *= 4
    fill = lambda values: np.concatenate([values, np.repeat(values[-1:], size - count, axis=0)])
    x = path.x.coefficients
    # The last interval of all ends where the path does, and so does every one that is added.
    x = np.concatenate([x, np.broadcast_to(x[-1:, -1:], (size - count, *x.shape[1:]))])
    u = path.u.coefficients
    u = np.concatenate([u, np.broadcast_to(u[-1:, -1:], (size - count, *u.shape[1:]))])
    edges = fill(path.edges)
    parts = Curve(edges, x), Curve(edges, u), path.theta
    found = to_host(_integrate_padded(model, parts, np.asarray(restart), solver))
    jumps = found.jumps[:count] / state_sizes(path)
    return found._replace(columns=found.columns[:count], jumps=jumps)


@compiled(level=0)
def _stepped(model: PhaseModel, path: tuple[Curve, Curve, Array], restart: Array) -> Integrated:
    spec, (x, u, theta) = model.spec, path

    def across(state: jax.Array, step: tuple) -> tuple[jax.Array, tuple[Array, Array]]:
        edges, own, control = step
        start = jnp.where(restart, own, state)
        change = model.flow(model.locate(edges[0]), start, control, theta) / spec.steps
        before, after = (
            join([at, control, theta, model.rows(model.locate(tau), at, control, theta, True)])
            for tau, at in zip(edges, (start, start + change[:-1]), strict=True)
        )
        # A row that reads a control holds at the start of a step, and any other at its end.
        is_early = model.steered_columns
        is_late = ~is_early & spec.is_among(spec.of_kind("Path", "Terminal", "At"))
        seen = jnp.stack([jnp.where(is_late, after, before), jnp.where(is_early, before, after)])
        return jnp.asarray(after[spec.x]), (seen, change[-1])

    x0 = jnp.clip(x.coefficients[0, 0], *model.bounds.first[:, spec.x])
    edges = jnp.stack([x.edges[:-1], x.edges[1:]], 1)
    rows: tuple = edges, jnp.asarray(x.coefficients)[:, 0].at[0].set(x0), u.coefficients[:, 0]
    end, found = jax.lax.scan(across, x0, rows)
    columns, spent = found
    cost = jnp.sum(spent) + model.end_cost(model.locate(jnp.ones(())), end, theta)
    jumps = columns[:, -1, spec.x] - x.coefficients[:, -1]
    return Integrated(columns, cost, jumps, jnp.isfinite(cost))
