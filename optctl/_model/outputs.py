"""The outputs of a scaled model at many points, with their derivatives, through its kernel.

The outputs are the weighted rates of `x` by unit time, the cost, and the constraint rows. This
puts scales, the clock and the weights round the kernel, by the chain rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from optctl._engine.arrays import Array, finite, join, padded, xp
from optctl._jax import is_eager
from optctl._model.kernel import Kernel, nudge, pointwise
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import ORDER, TIMED
from optctl._model.terms.holds import has_slopes
from optctl._numerics.dense import vecmat


class Sites(NamedTuple):
    """Where the outputs are taken. Each part broadcasts to the shape of the points."""

    points: Point
    weights: Array | float = 1.0  # of the rates and the running cost, which are not called at zero
    is_end: ArrayLike = False  # where the terminal cost adds to the cost
    all_rows: bool = False  # otherwise a row is zero at the times when it has no limit
    is_timed: bool = False  # where the row of the timed cost is the only one
    on_grid: bool = False  # whether these are the points to which the duals of the model belong


class Derivatives(NamedTuple):
    values: Float[Array, "*points outputs"]
    jacobian: Float[Array, "*points outputs variables"]
    hessian: Float[Array, "*points variables variables"]  # of the outputs times their prices


def _flat(sites: Sites) -> Sites:
    """On one axis, which compiles to simpler loops than several."""
    flat = lambda part: xp.broadcast_to(part, sites.points.tau.shape).ravel()
    points = Point(*map(flat, sites.points))
    return Sites(points, flat(sites.weights), flat(sites.is_end), *sites[3:])


def active_parts(model: PhaseModel, sites: Sites) -> Array:
    spec, tau, kinds = model.spec, sites.points.tau, model.spec.kinds

    def is_limited(name: str) -> Array:
        if sites.is_timed or name == TIMED:
            return np.full(tau.shape, sites.is_timed and name == TIMED)
        if spec.own_rows.index(name) in model.kernel.signature.steered:
            return (tau < 1) | sites.all_rows
        if sites.all_rows or name not in kinds or (kinds[name] == "Path" and spec.free_start):
            return np.ones(tau.shape, bool)
        if kinds[name] == "Path":
            return tau > 0
        return xp.any(tau[:, None] == model.when[spec.span(name)], axis=1)

    return xp.stack([sites.weights > 0, sites.is_end, *map(is_limited, spec.own_rows)], axis=-1)


def _switches(model: PhaseModel, variables: Array) -> Array:
    """Every point has a copy of them, and all copies are the same."""
    return variables[0, model.spec.variables - model.spec.switches :]


def _clock(model: PhaseModel, sites: Sites, variables: Array) -> tuple[Array, Array]:
    """The time since `segments.t0`, which keeps its digits on any clock; and its rate."""
    theta = variables[:, model.spec.theta]
    segments = model.segments.from_zero()
    if segments.schedule is not None:
        return segments.scheduled(sites.points, model.in_units(theta, model.spec.theta))
    if model.spec.free_t0:
        segments = segments._replace(t0=model.start_shift(theta[0]))
    return segments.clock(sites.points, model.duration(theta), _switches(model, variables))


def kernel_inputs(model: PhaseModel, sites: Sites, variables: Array) -> Array:
    spec, (x, u, theta) = model.spec, model.split(variables)
    (time, pace), inside = _clock(model, sites, variables), model.segments.inside(sites.points)
    states, design = spec.states.size, spec.design.size
    parts = [
        model.in_units(x, spec.x)[:, :states],
        model.in_units(model.applied(sites.points, u), spec.u),
        model.in_units(theta, spec.theta)[:, :design],
        model.segments.t0 + time[:, None],
        (pace * sites.weights)[:, None],
    ]
    if inside is not None:
        parts.append(inside[:, None])
    if corners := model.roughness.kinks:
        duals = model.duals if sites.on_grid else None
        parts.append(np.zeros((len(x), corners), x.dtype) if duals is None else duals)
    return xp.concatenate(parts, axis=-1)


def gaps(model: PhaseModel, points: Point, variables: Array) -> Float[Array, "points corners"]:
    sites, flat = _flat(Sites(points)), variables.reshape(-1, model.spec.variables)
    return pointwise(Kernel.gaps, model.kernel, kernel_inputs(model, sites, flat))


def _own_rows(model: PhaseModel, sites: Sites, variables: Array) -> Iterator[tuple[Array, Array]]:
    """What the rows that read no function of the user's add to the outputs, and to the Jacobian.

    They keep moving breaks in their order, and give the pace of the clock, which is also the time
    in which a control may change.
    """
    spec, schedule, scale = model.spec, model.segments.schedule, model.scale[model.spec.theta]
    if schedule is not None and ORDER in spec.rows.names:
        theta = model.in_units(variables[:, spec.theta], spec.theta)
        room, slopes = schedule.room(sites.points.segment, theta)
        span = spec.span(ORDER)
        placed = lambda rows: padded(
            rows, span.start - spec.m - spec.p + 1, spec.columns - span.stop
        )
        yield placed(room), placed(padded(slopes * scale, spec.theta.start, 0).mT).mT
    if has_slopes(spec) or spec.is_pace.any():
        gains = spec.is_pace[spec.g] / model.usual_duration
        if model.sampling:
            gains = gains + model.sampling.by_pace(spec, model.scale, model.usual_duration)
        gains = padded(gains, spec.n + 1, 0)
        pace = xp.reshape(_clock(model, sites, variables)[1], (-1, 1))
        timing = _ChainRule.of(
            model, sites._replace(weights=xp.ones(len(variables))), variables
        ).timing
        slopes = padded(timing[:, 1:], spec.variables - timing.shape[-1], 0)
        yield pace * gains, gains[:, None] * slopes


def output_scale(model: PhaseModel) -> Array:
    return join([model.scale[model.spec.x], model.cost_scale, model.scale[model.spec.g]])


def _scaled_outputs(model: PhaseModel, values: Array, lost: Array | None) -> Array:
    values = _with_links(model, values) - padded(model.origin[model.spec.g], model.spec.n + 1, 0)
    return (values if lost is None else values + _with_links(model, finite(lost))) / output_scale(
        model
    )


def _rounded_off(model: PhaseModel, sites: Sites, variables: Array, inputs: Array) -> Array | None:
    """What the kernel's inputs lose when a small move is added to a far origin or a far clock.

    Without it the model is a staircase, which a stiff one magnifies. The eager kernel takes a
    direction in any case, and so gives it back for nothing. A compiled solve goes without.
    """
    spec, timed = model.spec, model.kernel.signature.timed
    if not (is_eager() and (model.origin.any() or (timed and model.segments.t0))):
        return None
    design = spec.theta.start + spec.design.size
    read = np.r_[: spec.states.size, spec.n : design]
    origin, moves = model.origin[read], variables[:, read] * model.scale[read]
    lost = moves - ((origin + moves) - origin)
    if not timed:
        return lost
    since = _clock(model, sites, variables)[0] - (inputs[:, len(read)] - model.segments.t0)
    if (inside := model.segments.inside(sites.points)) is not None:
        since = since - (sites.points.tau < 1) * nudge(inputs[:, len(read)], inside)
    return np.column_stack([lost, since, 0 * since])


def _with_links(model: PhaseModel, outputs: Array) -> Array:
    """With zeros for the rows that the kernel does not have."""
    count, first = model.spec.links.size, model.spec.n + 1
    if not count:
        return outputs
    return xp.concatenate([padded(outputs[..., :first], 0, count), outputs[..., first:]], axis=-1)


def evaluate(
    model: PhaseModel, sites: Sites, variables: Float[Array, "*points variables"]
) -> Float[Array, "*points outputs"]:
    sites, flat = _flat(sites), variables.reshape(-1, model.spec.variables)
    active, inputs = active_parts(model, sites), kernel_inputs(model, sites, flat)
    if (lost := _rounded_off(model, sites, flat, inputs)) is None:
        values = model.kernel.values(active, inputs)
    else:
        values, lost = model.kernel.slopes(active, inputs, lost)
    values = _scaled_outputs(model, values, lost)
    for added, _ in _own_rows(model, sites, flat):
        values = values + added
    return values.reshape(*variables.shape[:-1], -1)


def columns(
    model: PhaseModel, points: Point, variables: Array, all_rows: bool = False
) -> Float[Array, "*points columns"]:
    """The variables, and then the constraint rows."""
    if not model.spec.rows.size:
        return variables
    rows = evaluate(model, Sites(points, 0.0, False, all_rows), variables)[..., model.spec.n + 1 :]
    return xp.concatenate([variables, rows], axis=-1)


class _ChainRule(NamedTuple):
    """The derivative of the kernel's inputs by the variables, at each point."""

    model: PhaseModel
    factors: Array  # of the states, controls and design parameters
    timing: Float[Array, "points 2 timings"]  # time and span, by the last variables

    @classmethod
    def of(cls, model: PhaseModel, sites: Sites, variables: Array) -> "_ChainRule":
        spec, segments, points = model.spec, model.segments, sites.points
        first = spec.theta.start + spec.design.size
        factors = model.scale[None, :first]
        if segments.pins is not None:
            held = padded(xp.asarray(segments.pins)[points.segment], spec.n, spec.design.size)
            factors = factors * (held == 0)
        weights = xp.stack([xp.ones_like(sites.weights), sites.weights], axis=-1)[..., None]
        if segments.schedule is not None:
            return cls(
                model, factors, weights * segments.by_theta(points) * model.scale[spec.theta]
            )
        parts: list[Array] = [np.zeros((len(variables), 2, 0))]
        if spec.free_t0:
            parts.append(weights * segments.by_start(points)[..., None] * model.scale[first])
        if spec.free_time:
            slope = segments.by_duration(points, _switches(model, variables))
            parts.append(weights * slope[..., None] * model.scale[spec.duration])
        if spec.switches:
            slope = weights * segments.by_switches(points)
            duration = xp.reshape(model.duration(variables[:, spec.theta]), (-1, 1, 1))
            parts.append(slope * duration)
        return cls(model, factors, xp.concatenate(parts, axis=-1))

    def pulled(self, by_inputs: Array) -> Array:
        """Derivatives by the inputs, along the last of three axes, as those by the variables."""
        spec, timed = self.model.spec, self.model.kernel.signature.timed
        direct = by_inputs[..., :-2] if timed else by_inputs
        if spec.integrals.size:
            states = padded(direct[..., : spec.states.size], 0, spec.integrals.size)
            direct = xp.concatenate([states, direct[..., spec.states.size :]], axis=-1)
        direct = direct * self.factors[:, None]
        if not timed:
            return direct
        by_time, by_weight = (by_inputs[..., i, None] * self.timing[:, None, i] for i in (-2, -1))
        timings = by_time + by_weight
        if self.model.segments.schedule is not None:
            return padded(direct, 0, spec.p - spec.design.size) + padded(
                timings, spec.theta.start, 0
            )
        direct = xp.broadcast_to(direct, (*timings.shape[:2], direct.shape[-1]))
        return xp.concatenate([direct, timings], axis=-1)


def differentiate(
    model: PhaseModel,
    sites: Sites,
    variables: Float[Array, "*points variables"],
    prices: Float[Array, "*points outputs"] | None = None,
) -> Derivatives:
    """Without `prices`, the Hessian is zero."""
    spec, shape, scale = model.spec, variables.shape[:-1], output_scale(model)
    sites, flat = _flat(sites), variables.reshape(-1, spec.variables)
    prices = np.zeros((len(flat), len(scale))) if prices is None else prices
    prices = prices.reshape(len(flat), -1) / scale
    if spec.links.size:
        own = prices[:, : spec.n + 1], prices[:, spec.n + 1 + spec.links.size :]
        prices = xp.concatenate(own, axis=1)
    active, inputs = active_parts(model, sites), kernel_inputs(model, sites, flat)
    chain = _ChainRule.of(model, sites, flat)
    moving = model.kernel.moving_inputs
    directions = chain.pulled(xp.eye(moving)[None]).mT
    directions = xp.broadcast_to(directions, (len(flat), spec.variables, moving))
    if (lost := _rounded_off(model, sites, flat, inputs)) is not None:
        directions = np.concatenate([directions, lost[:, None]], axis=1)
    values, slopes, bends = model.kernel.expansion(active, inputs, prices, directions)
    if lost is not None:
        # The cost's slope takes all that the priced slopes have lost.
        turned = (
            chain.pulled(bends[:, -1:]).mT * model.cost_scale**2 * prices[:, None, spec.n, None]
        )
        lost, bends = slopes[:, -1], bends[:, :-1]
        slopes = slopes[:, :-1] + padded(finite(turned), spec.n, slopes.shape[-1] - spec.n - 1)
    hessian = chain.pulled(bends)
    if spec.switches and spec.free_time:
        # The clock is the duration times a share, so by one switch it is linear in the duration.
        duration, first = spec.variables - spec.switches - 1, spec.variables - spec.switches
        by_switch = vecmat(prices, slopes[:, first:].mT) / flat[:, duration, None]
        corner = padded(by_switch, first, 0)[:, None] * np.eye(spec.variables)[duration, :, None]
        hessian = hessian + corner + corner.mT
    slopes = _with_links(model, slopes)
    parts = _scaled_outputs(model, values, lost), slopes.mT * (1 / scale[:, None]), hessian
    for added, jacobian in _own_rows(model, sites, flat):
        parts = parts[0] + added, parts[1] + jacobian, hessian
    return Derivatives(*(part.reshape(*shape, *part.shape[1:]) for part in parts))
