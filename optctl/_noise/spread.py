"""The spread about a given path: to start a solve from, and to report with its answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._accuracy.estimate import CHECK
from optctl._engine.arrays import Array, finite, join, to_host
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed, Params
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._noise import correlated, statistics
from optctl._noise.reduction import COVARIANCE, Reduction
from optctl._noise.system import System, transition
from optctl._numerics.curve import Curve, spread
from optctl._problem.chance import PathChance
from optctl._problem.layout import Layout

_CELLS = np.linspace(0, 1, 4)
_MIDDLES = (_CELLS[1:] + _CELLS[:-1]) / 2


def samples(
    spec: Spec, times: Array, x: Curve, u: Curve, nodes: np.ndarray
) -> tuple[Array, PyTree, PyTree]:
    """`(t, x, u)` by name, at these nodes of every interval."""
    t = spread(times, nodes).ravel()
    flat = lambda curve: curve.at(nodes).reshape(len(t), curve.coefficients.shape[-1])
    return t, spec.states.unpack(flat(x)), spec.controls.unpack(flat(u))


def _covariances(system: System, times: Array, middles: tuple, p: Params, white: bool) -> Curve:
    """The covariance from white or else correlated noise, to second order in three cells."""
    widths = jnp.repeat(jnp.diff(times) / 3, 3)

    def advance(carry: tuple, cell: tuple) -> tuple[tuple, Array]:
        (covariance, cross), (at, width, index) = carry, cell
        a, g = system.linear(at, p)
        half = transition(a * width / 2)
        covariance = half @ covariance @ half.T
        if white:
            covariance += width * system.diffusion(g, *at, p)
        else:
            # `cross` is the correlation of the deviation with the noise of every cell.
            kick, cross = width * g[:, system.whites :], half @ cross
            row = kick @ jax.vmap(lambda other: system.correlation(at, other, p))(middles)
            gain = (cross[index] + row[index] / 2) @ kick.T
            covariance, cross = covariance + gain + gain.T, half @ (cross + row)
        covariance = half @ covariance @ half.T
        return (covariance, cross), covariance

    first = jnp.diag(system.first_std() ** 2) * white
    cross = jnp.zeros((len(widths), system.size, 0 if white else system.noises - system.whites))
    found = jax.lax.scan(advance, (first, cross), (middles, widths, jnp.arange(len(widths))))[1]
    found = jnp.concatenate([first[None], found]).reshape(len(widths) + 1, -1)
    return Curve.through(
        times,
        _CELLS,
        jnp.concatenate([found[:-1:3, None], found[1:].reshape(len(times) - 1, 3, -1)], 1),
    )


@compiled()
def seeded(original: Boxed, model: PhaseModel, start: Start) -> Start:
    """The start with the covariance that its path has, since a zero variance has no slope."""
    reduction, spec, path = Reduction(original.open()), model.spec, start.path
    times = model.clock(model.locate(path.edges), path.theta)[0]
    t, x, u = samples(spec, times, path.x, path.u, _MIDDLES)
    x, p = reduction.own(x, model.named_params(path.theta))
    found = _covariances(reduction.system, times, (t, x, u), p, white=True).coefficients
    packed = finite(
        found.reshape(*found.shape[:2], reduction.system.size, -1)[..., *reduction.upper]
    )
    coefficients = jnp.asarray(path.x.coefficients).at[..., spec.span(COVARIANCE)].set(packed)
    theta = path.theta
    if reduction.tied:
        tied = [reduction.items[label] for label in reduction.tied]
        variances = correlated.variances(
            reduction.system, tied, (t, x, u), jnp.repeat(jnp.diff(times) / 3, 3), p
        )
        own = [spec.design.slices[reduction.variance_name(label)].start for label in reduction.tied]
        theta = jnp.asarray(theta).at[np.array(own)].set(variances)
    return start._replace(path=path._replace(x=Curve(path.edges, coefficients), theta=theta))


def _predictions(reduction: Reduction, result: Result) -> tuple[Array, Array]:
    """The cost of the nominal path, and the value of each statistic."""
    problem, spec, path, p = reduction.original, result.spec, result.path, result.params.open()
    t, x, u = samples(spec, result.t, path.x, path.u, CHECK.nodes)
    weights = (jnp.diff(result.t)[:, None] * CHECK.weights).ravel()
    nominal, params = reduction.own(x, p)
    last = jax.tree.map(lambda values: values[-1], (t, x, u))
    cost = jnp.zeros(())
    if (running := problem.running_cost) is not None:
        cost += weights @ jax.vmap(lambda *at: running(*at, params))(t, nominal, u).ravel()
    if problem.terminal_cost is not None:
        cost += problem.terminal_cost(last[0], reduction.own(last[1], p)[0], params).reshape(())
    found: list[Array] = []
    for label, item in reduction.items.items():
        value = lambda t, x, u, label=label, item=item: statistics.value(
            item, *reduction.moments(label, t, x, u, p)
        )
        if statistics.is_along(item):
            along = jax.vmap(value)(t, x, u)
            found.append(jnp.min(along) if isinstance(item, PathChance) else weights @ along)
        else:
            found.append(value(*last))
        if label in reduction.direct:
            found[-1] += correlated.variances(
                reduction.system, [item], (t, nominal, u), weights, params
            )[0]
    return cost, join(found)


@compiled()
def restored(original: Boxed, result: Result) -> Result:
    """The solution of the reduced problem in the terms of the original, with its variances."""
    reduction, spec, path = Reduction(original.open()), result.spec, result.path
    system, n = reduction.system, reduction.system.states.size
    variance = reduction.covariance(path.x.coefficients[..., spec.span(COVARIANCE)])
    variance = jnp.diagonal(variance, axis1=-2, axis2=-1)[..., :n]
    if system.correlated:
        t, x, u = samples(spec, result.t, path.x, path.u, _MIDDLES)
        x, p = reduction.own(x, result.params.open())
        more = _covariances(system, result.t, (t, x, u), p, white=False).resampled(
            result.t, np.linspace(0, 1, path.x.degree + 1)
        )
        variance += more.coefficients[..., :: system.size + 1][..., :n]
    nominal_cost, predicted = _predictions(reduction, result)

    added = [
        COVARIANCE,
        *(label for label, _ in spec.constraints[len(reduction.original.constraints) :]),
    ]
    names = [reduction.variance_name(label) for label in reduction.tied]
    dropped = spec.columns_of(added) + [
        spec.theta.start + spec.design.slices[name].start for name in names
    ]
    kept = np.delete(np.arange(spec.columns), dropped)
    without = lambda layout: Layout.of({k: v for k, v in layout.items() if k not in added + names})
    details = {
        name: value
        for name, value in result.details.items()
        if "influence" not in name and name != "I"
    }
    own = dataclasses.replace(
        spec,
        states=system.states,
        controls=system.problem._controls,
        design=without(spec.design),
        rows=without(spec.rows),
        constraints=spec.constraints[: len(reduction.original.constraints)],
    )
    return dataclasses.replace(
        result.with_columns([own], [kept]),
        params=Boxed.of({name: result.params.open()[name] for name in reduction.original.params}),
        details=details
        | {
            "_variance": variance,
            "random cost": result.cost - nominal_cost,
            "statistics": predicted,
        },
    )


def cautions(reduction: Reduction, result: Result) -> list[str]:
    """What is wrong with the correlation function along a restored solution."""
    if not reduction.system.correlated or not np.isfinite(result.cost):
        return []
    spec, path = result.spec, to_host(result.path)
    t = np.linspace(path.edges[0], path.edges[-1], 60)
    at = t, spec.states.unpack(path.x(t)), spec.controls.unpack(path.u(t))
    found = correlated.matrix(reduction.system, at, result.params.open())
    return [note] if (note := correlated.indefiniteness(found)) else []
