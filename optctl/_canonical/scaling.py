"""Automatic scales, which follow any change of the user's units exactly.

A variable takes its size from its guess and its end values. Where those are zero, the dynamics
supply one: how far the variable is driven, or how large it must be to drive another.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.model import Model, Point
from optctl._canonical.trajectory import Start
from optctl._numerics.arrays import Array, epsilon, finite, join, largest

_PASSES = 6
_PROBES = 5
# Each integration hides about this factor: a bump that moves x by 1 has a peak rate near 4.
_PEAK = 4.0
_STIFF = 100.0
# Smaller values, such as sin(pi), mean zero; larger limits mean none.
_ROUND_OFF, _HUGE = 1e-14, 1e18


def _evident_sizes(model: Model, start: Start) -> tuple[Array, Array]:
    """The sizes that the statement and the guess show, and the widths that the bounds allow."""
    path, spec = start.path, model.spec
    first, along, last = (limit[:, : spec.variables] for limit in model.limits)
    controls = jnp.clip(path.u.coefficients, *along[:, spec.u])
    guessed = [largest(part, (0, 1)) for part in (path.x.coefficients, controls)]
    reached = largest(jnp.clip(0, *(jnp.stack(side) for side in zip(first, last, strict=True))), 0)
    own = jnp.maximum(join([*guessed, jnp.abs(path.theta)]), reached)
    own = jnp.maximum(jnp.where(own > _ROUND_OFF, own, 0), start.scale[: spec.variables])
    box = largest(jnp.concatenate([along[:, : spec.u.stop], first[:, spec.theta]], axis=1), 0)
    return own, jnp.where((box > 0) & (box < _HUGE), box, jnp.inf)


def _allowed_by_rows(slopes: Array, size: Array, own: Array) -> Array:
    """How large a variable of unknown size may be, beside the known ones in the same constraint.

    The slope may itself grow with the size, so this goes only half way there.
    """
    level = largest(slopes * own, 1)[:, None] / _PEAK
    wanted = jnp.min(jnp.where(level * slopes > 0, level / slopes, jnp.inf), 0, initial=jnp.inf)
    return jnp.where((own == 0) & (size > 0), jnp.sqrt(wanted * size), jnp.inf)


def with_scales(model: Model, start: Start) -> Model:
    """Give a model that has unit scales its own, from a start in the user's units."""
    frozen, start = jax.lax.stop_gradient((model, start))
    spec, path, n = model.spec, start.path, model.spec.n
    own, box = _evident_sizes(frozen, start)
    # After the probes along the path come copies of the middle one, each with one control moved.
    picks = np.append(np.linspace(0, 1, _PROBES), np.full(spec.m, 0.5))
    picks = (picks * (len(path.spent) - 1)).round().astype(int)
    points = frozen.locate((path.edges[picks] + path.edges[picks + 1]) / 2)
    guessed = [curve.coefficients[picks, 1] for curve in (path.x, path.u)]
    base = jnp.concatenate([*guessed, jnp.tile(path.theta, (len(picks), 1))], axis=1)
    lo, hi = frozen.limits.along[:, : spec.variables]
    # Probing off the guess shows the couplings that vanish on it, as that of u**2 at zero.
    offsets = 0.1 * np.cos(2.4 * np.arange(base.size)).reshape(base.shape)
    offsets[:, spec.theta] = np.abs(offsets[:, spec.theta])
    offsets[_PROBES:] = offsets[_PROBES // 2]
    moves = np.eye(len(picks), spec.variables, n - _PROBES) * spec.is_control[: spec.variables]
    is_state, itself = np.arange(spec.variables) < n, np.eye(n, spec.variables, dtype=bool)
    is_duration = np.arange(spec.variables) == (spec.variables - 1 if spec.free_time else -1)

    def outputs(point: Point, variables: Array) -> tuple[Array, Array]:
        x, u, theta = frozen.split(variables)
        end = frozen.end_cost(point, x, theta)
        values = join([frozen.flow(point, x, u, theta), end, frozen.rows(point, x, u, theta, True)])
        return values, values[:n]

    def revise(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        size = carry[0]
        margin = 0.02 * jnp.minimum(size, hi - lo)
        probes = jnp.clip(base + offsets * size, lo + margin, hi - margin)
        probes += moves * 10 * margin * jnp.where(probes - lo > hi - probes, -1, 1)
        slopes, rates = jax.vmap(jax.jacfwd(outputs, 1, has_aux=True))(points, probes)
        middle = slopes[_PROBES // 2, :, spec.u]
        turned = jnp.sum(slopes[_PROBES:, :, spec.u] * np.eye(spec.m)[:, None], axis=0) - middle
        affine = jnp.all(jnp.abs(turned) <= 1e3 * epsilon() * jnp.abs(middle), axis=0)
        slopes, rates = jnp.mean(jnp.abs(finite(slopes)), 0), jnp.mean(jnp.abs(finite(rates)), 0)
        coupling = jnp.where(itself | is_duration, 0, slopes[:n])
        damping, push = jnp.diag(slopes[:n, :n]), largest(coupling * size, 1)
        # A stiff state follows its input at once, instead of integrating it.
        stiff = damping > _STIFF
        driven = jnp.maximum(rates, push / jnp.where(stiff, 1, _PEAK)) / (1 + damping)
        driven = join([jnp.where(driven > 0, driven, jnp.inf), jnp.full(spec.m + spec.p, jnp.inf)])
        needed = jnp.maximum(jnp.where(stiff, damping, _PEAK) * size[:n], rates)[:, None] / coupling
        needed = jnp.min(jnp.where((coupling > 0) & (size[:n, None] > 0), needed, jnp.inf), 0)
        inferred = jnp.minimum(
            jnp.minimum(driven, needed), _allowed_by_rows(slopes[n + 2 :], size, own)
        )
        inferred = jnp.minimum(box, jnp.where(~is_state & (box < jnp.inf), 100, 1) * inferred)
        last_resort = jnp.where(~is_state & (count >= _PASSES - 3) & (own == 0), 1.0, 0.0)
        revised = jnp.maximum(own, finite(inferred, last_resort) * jnp.where(own > 0, 0.1, 1))
        return jnp.where(start.scale[: spec.variables] > 0, own, revised), slopes[n:], affine

    blank = jnp.zeros((2 + spec.rows.size, spec.variables))
    size, slopes, affine = jax.lax.fori_loop(0, _PASSES, revise, (own, blank, frozen.affine))
    size = jnp.where(size > 0, size, 1.0)
    effect = largest(slopes * size, 1)
    effect = join([jnp.maximum(effect[0], effect[1]), effect[2:]])
    if spec.whole_path:
        x, u, _ = frozen.split(base[:_PROBES])
        along = jax.tree.map(lambda a: a[:_PROBES], points)
        terms = jnp.abs(frozen.path_terms(along, jnp.full(_PROBES, 1 / _PROBES), x, u, path.theta))
        effect = jnp.maximum(effect, finite(join([terms[0], terms[1:][spec.g]])))
    effect = jnp.where(effect > 0, effect, 1.0)
    return model.rescaled(join([size, effect[1:]]), frozen.cost_scale * effect[0], affine)


def with_stop_guard(model: Model, start: Start) -> Model:
    """Keep the stopping condition on its first side, so that the end is its first zero."""
    if not model.spec.until:
        return model
    frozen, path = jax.lax.stop_gradient((model, start.path))
    x0 = jnp.clip(path.x.coefficients[0, 0], *frozen.bounds.first[:, model.spec.x])
    value = frozen.stop_value(frozen.locate(jnp.zeros(())), x0, path.theta)
    guarded = (jnp.abs(value) > 1e-9) & (value * frozen.direction <= 0)
    side = jnp.where(value > 0, jnp.array([0, jnp.inf]), jnp.array([-jnp.inf, 0]))
    guard = jnp.where(guarded, side, jnp.array([-jnp.inf, jnp.inf]))
    along = jnp.concatenate([model.limits.along[:, :-1], guard[:, None]], axis=1)
    return dataclasses.replace(model, limits=model.limits._replace(along=along))
