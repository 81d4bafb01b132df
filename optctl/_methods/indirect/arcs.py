"""Bang-bang arcs: reading them off a path, and a model in which the switching times are unknowns.

Each arc is a segment of unit time, on which the bang-bang controls are pinned to a bound. A
switching time is one more entry of theta, as a share of the duration. The derivative of the cost by
it is the jump of the Hamiltonian there, so any method that optimises theta corrects the times.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._accuracy.pontryagin import Scan
from optctl._engine.arrays import Array, first_true, join
from optctl._errors import Status
from optctl._methods.base import Report
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.segments import Point
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU
from optctl._transcription import mesh

_NEGLIGIBLE = 1e-7  # of the cost: a control that gains no more between its bounds is bang-bang


class Arcs(NamedTuple):
    """What is read off a start."""

    pins: Array  # (segments, m): -1 or 1 where a control is on its lower or upper bound, else 0
    knots: Array
    ranges: Array  # (2, switches): the earliest and the latest share of the duration for each
    refusal: Array  # a status, if the arcs of the start are not of a kind that can be solved
    suspects: Array  # the columns at fault then


def with_arcs(model: PhaseModel, arcs: Arcs) -> PhaseModel:
    """The model with a segment for each arc."""
    model = model.with_free_knots(arcs.knots, arcs.ranges)
    return dataclasses.replace(model, segments=model.segments._replace(pins=arcs.pins))


def _bang_bang(model: PhaseModel, start: Start) -> Array:
    """The controls with two bounds that act linearly, or that only jump from one to the other.

    A control does that if the Hamiltonian is concave or monotonic in it, which the costates show.
    """
    path, (lo, hi) = start.path, model.bounds.along[:, model.spec.u]
    boxed = jnp.isfinite(hi - lo) & (hi > lo)
    if not model.spec.boxed:
        return boxed
    high = jnp.mean(path.u.coefficients, axis=1) > (lo + hi) / 2
    keeps_to_bounds = Scan.of(model, path).worth_of_inside() < _NEGLIGIBLE * cost_size(path.cost)
    jumps = start.warm & keeps_to_bounds & jnp.any(high != high[0], axis=0)
    return boxed & (model.affine | jumps)


def _structure(
    model: PhaseModel, path: Trajectory, bang: Array, count: int
) -> tuple[Array, Array, Array, Array, Array]:
    """The switches in order, their controls, the pins, the singular controls, and if all fit."""
    spec, widths = model.spec, jnp.diff(path.edges)[:, None]
    lo, hi = model.bounds.along[:, spec.u]
    level = jnp.where(
        bang, jnp.clip((jnp.mean(path.u.coefficients, axis=1) - lo) / (hi - lo), 0, 1), 0
    )
    high = level > 0.5
    changes = high[1:] != high[:-1]
    # Put each switch where the sharp one with the same integral is.
    uncertainty = widths * jnp.abs(level - high)
    times: Array = jnp.where(
        changes, path.edges[1:-1, None] + uncertainty[1:] - uncertainty[:-1], 1.0
    )
    times = join([times, jnp.ones(count)])
    order = jnp.argsort(times)[:count]
    owners = (order[:, None] % spec.m == np.arange(spec.m)) & (times[order, None] < 1)
    flips = jnp.concatenate([jnp.zeros((1, spec.m), int), jnp.cumsum(owners, axis=0)])
    pins = jnp.where(bang, jnp.where(high[0] ^ (flips % 2 == 1), 1.0, -1.0), 0)
    beside_switch = jnp.pad(changes, ((1, 0), (0, 0))) | jnp.pad(changes, ((0, 1), (0, 0)))
    between = jnp.sum(widths * ((jnp.abs(level - 0.5) < 0.45) & ~beside_switch), axis=0)
    singular = (between > 0.08) | (jnp.sum(widths * (jnp.abs(level - 0.5) < 0.4), axis=0) > 0.3)
    acts_freely = model.affine & ~bang & (hi > lo)
    fits = jnp.sum(changes) <= jnp.minimum(count, len(widths) - 1)
    return times[order], owners, pins, (bang & singular) | acts_freely, fits


def _binding(model: PhaseModel, path: Trajectory) -> Array:
    """The columns that touch a limit along the path, and pay for it."""
    lo, hi = model.bounds.along
    columns = lambda point, x, u: join([x, u, path.theta, model.rows(point, x, u, path.theta)])
    points = model.locate(spread(path.edges, RADAU.nodes))
    seen = jax.vmap(jax.vmap(columns))(points, path.x.at(RADAU.nodes), path.u.at(RADAU.nodes))
    masses = (jnp.diff(path.edges)[:, None] * RADAU.weights)[..., None] * path.along.at(RADAU.nodes)
    return jnp.abs(jnp.sum(masses * (jnp.minimum(seen - lo, hi - seen) < 1e-3), axis=(0, 1))) > 1e-3


def read_arcs(model: PhaseModel, start: Start, count: int) -> tuple[Arcs, Start]:
    """`count` is the most switches there may be. Those that are not needed rest at the end."""
    spec = model.spec
    count = count if spec.boxed else 0
    frozen, path = jax.lax.stop_gradient((model, start.path))
    bang = _bang_bang(frozen, start._replace(path=path))
    times, owners, pins, singular, fits = _structure(frozen, path, bang, count)
    used, held = times < 1, np.isin(np.arange(spec.columns), spec.path_columns)
    lo, hi = frozen.bounds.along
    pressed = held & (lo < hi) & _binding(frozen, path)
    refusal = first_true(
        (start.warm & jnp.any(singular) & ~jnp.any(pressed), Status.SINGULAR_ARC),
        (start.warm & jnp.any(pressed), Status.ACTIVE_LIMIT),
        (~fits, Status.WRONG_SWITCHES),
        otherwise=Status.RUNNING,
    )
    suspects = jnp.where(
        jnp.any(pressed), pressed, jnp.zeros(spec.columns).at[spec.u].set(singular)
    )

    # A switch may move up to half way to its neighbours of the same control, and nearly to the
    # ends.
    same = jnp.any(owners[:, None] & owners, axis=-1) & ~np.eye(count, dtype=bool)
    apart = jnp.where(same, (times - times[:, None]) / 2, 0)
    earliest = jnp.max(jnp.where(apart < 0, times[:, None] + apart, 0.0), axis=1, initial=0.0)
    latest = jnp.min(jnp.where(apart > 0, times[:, None] + apart, 1.0), axis=1, initial=1.0)
    first = jnp.where(used, jnp.stack([earliest + 1e-6, latest - 1e-6]), 1.0)
    # On unit time the knots are spread a little, so that no arc is too short for an interval.
    knots = join(
        [
            0.0,
            jnp.where(used, 0.9 * times + 0.1 * np.arange(1, count + 1) / (jnp.sum(used) + 1), 1),
            1.0,
        ]
    )
    widened = partial(spec.with_switch_columns, count)
    shares = join([0.0, times, 1.0])
    edges = mesh.through_knots(jnp.interp(path.edges, shares, knots), knots)
    before = jnp.interp(edges, knots, shares)
    moved = {
        name: getattr(path, name).resampled(
            before, np.linspace(0, 1, getattr(path, name).degree + 1)
        )
        for name in ("x", "u", "costate", "along")
    }
    pinned = jnp.zeros(spec.columns, bool).at[spec.u].set(pins[0] != 0)
    along = moved["along"].coefficients * (jnp.diff(before) / jnp.diff(edges))[:, None, None]
    moved["along"] = Curve(edges, widened(jnp.where(pinned, 0, along), 0))
    moved["u"] = Curve(
        edges, jnp.where(pins[0] != 0, (lo + hi)[spec.u] / 2, moved["u"].coefficients)
    )
    path = path._replace(
        **moved,
        theta=join([path.theta, times]),
        first=widened(path.first, 0),
        last=widened(path.last, 0),
    )
    arcs = Arcs(pins, knots, first, refusal, suspects.astype(float))
    return arcs, start._replace(path=path.with_edges(edges))


def _released(model: PhaseModel) -> PhaseModel:
    return dataclasses.replace(model, segments=model.segments._replace(pins=None))


def _switching_function(model: PhaseModel, path: Trajectory, u: Curve) -> Array:
    """The derivative of the Hamiltonian by each control, at the Radau points."""
    spec, released = model.spec, _released(model)

    def hamiltonian(u: Array, point: Point, x: Array, costate: Array, along: Array) -> Array:
        flow, rows = released.flow(point, x, u, path.theta), released.rows(point, x, u, path.theta)
        return join([costate, 1.0]) @ flow - along[spec.g] @ rows

    points = model.locate(spread(path.edges, RADAU.nodes), spread(path.edges, RADAU.nodes[:1]))
    along = (curve.at(RADAU.nodes) for curve in (path.x, path.costate, path.along))
    return jax.vmap(jax.vmap(jax.grad(hamiltonian)))(u.at(RADAU.nodes), points, *along)


def without_arcs(model: PhaseModel, arcs: Arcs, report: Report) -> Report:
    """The report on the model without arcs, once the sign of the switching function is checked."""
    spec, path = model.spec, report.path
    at, widths = spec.variables - spec.switches, jnp.diff(path.edges)[:, None, None]
    pins = arcs.pins[model.locate(path.edges[:-1] + widths.ravel() / 2).segment][:, None]
    lo, hi = jnp.where(arcs.pins[0] == 0, 0, model.bounds.along[:, spec.u])
    u = Curve(path.edges, jnp.where(pins == 0, path.u.coefficients, jnp.where(pins > 0, hi, lo)))
    along, wrong = path.along.coefficients, jnp.zeros(spec.m)
    if spec.switches:
        switching = _switching_function(model, path, u)
        gain = widths * RADAU.weights[:, None] * jnp.maximum(pins * switching, 0) * (hi - lo)
        scan = Scan.of(*jax.lax.stop_gradient((_released(model), path._replace(u=u))))
        gain = jnp.maximum(gain, jnp.where(pins == 0, 0, scan.gains()))
        wrong = jnp.sum(gain, axis=(0, 1)) / cost_size(path.cost)
        price = Curve.through(path.edges, RADAU.nodes, switching).resampled(
            path.edges, np.linspace(0, 1, path.along.degree + 1)
        )
        along = (
            jnp.asarray(along)
            .at[..., spec.u]
            .set(jnp.where(pins == 0, along[..., spec.u], price.coefficients))
        )

    duration = model.duration(path.theta)
    index = jnp.clip(
        jnp.searchsorted(model.segments.knots, path.edges, method="compare_all") - 1, 0, None
    )
    shares = (model.clock(Point(path.edges, index), path.theta)[0] - model.segments.t0) / duration
    shares = join([0.0, shares[1:-1], 1.0])
    disordered = jnp.any(jnp.diff(shares) < -1e-9)
    stretch = widths / jnp.maximum(jnp.diff(shares), 1e-12)[:, None, None]
    strip = lambda values: jnp.concatenate(
        [values[..., :at], values[..., spec.variables :]], axis=-1
    )
    path = path._replace(
        u=u,
        theta=path.theta[: spec.p - spec.switches],
        along=Curve(path.edges, strip(along * stretch)),
        first=strip(path.first),
        last=strip(path.last),
    )
    failed = (jnp.max(wrong, initial=0) > 1e-6) | disordered
    violations = jnp.where(
        failed,
        jnp.zeros(len(arcs.suspects)).at[spec.u].set(wrong + 1e-9 * (arcs.pins[0] != 0)),
        strip(report.violations),
    )
    status = first_true(
        (report.status != Status.SUCCESS, report.status),
        (failed & jnp.any(arcs.suspects[spec.u] > 0), Status.SINGULAR_ARC),
        (failed, Status.WRONG_SWITCHES),
        otherwise=Status.SUCCESS,
    )
    switches = jnp.where(
        model.segments.knots[1:-1] < 1,
        model.segments.t0 + duration * report.path.theta[spec.p - spec.switches :],
        jnp.nan,
    )
    refused = (arcs.refusal == Status.ACTIVE_LIMIT) | (arcs.refusal == Status.SINGULAR_ARC)
    violations = jnp.where(refused, arcs.suspects, violations)
    return Report(
        path.with_edges(shares), violations, {"switches": switches}, status, report.hamiltonian
    )
