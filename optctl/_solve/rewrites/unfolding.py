"""From a guess for a problem with delays to one for its steps, and from their result back."""

import dataclasses
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, join, padded, xp
from optctl._engine.trees import Boxed
from optctl._model.linking import linked
from optctl._model.result import Result
from optctl._model.terms.measurements import Fit, Measurements
from optctl._model.trajectory import CURVES, Trajectory
from optctl._numerics.curve import Curve, spread
from optctl._problem.delays import Cut, common_step
from optctl._problem.markers import At, Integral
from optctl._problem.problem import Problem
from optctl._solve.rewrites.folding import Fold, held, hold_shares
from optctl._solve.rewrites.relabelling import relabelled
from optctl._solve.starts.guess import Guess, make_start
from optctl._transcription import mesh

_GUESS_PIECES, _CUBIC = 16, np.linspace(0, 1, 4)  # of each step
_SMOOTH_PIECES, _MOST_PIECES = 4, 64  # of a past, in each step
# No Gauss point is on an edge, where the model may jump.
_GAUSS = 0.5 + 0.5 * np.polynomial.legendre.leggauss(3)[0]


def past_pieces(cut: Cut) -> int:
    """For each step. They are even, and where it can be each lies within a hold."""
    spans = [span for _, starts in cut.holds for span in np.diff(starts)]
    unit = common_step([cut.step, *spans]) if spans else None
    pieces = round(cut.step / unit) if unit else _SMOOTH_PIECES
    return pieces if pieces <= _MOST_PIECES else _SMOOTH_PIECES


def intervals_of_a_step(problem: Problem, intervals: int) -> int:
    """With a point for each hold and each time that is stated."""
    cut = Fold.of(problem).cut
    pieces = np.arange(past_pieces(cut)) / past_pieces(cut)
    shares = np.unique(np.round(np.concatenate([hold_shares(cut), pieces]), 6))
    due = sum(item.time.size for item in problem.constraints if isinstance(item, At))
    knots = len(shares) + 2 * bool(cut.rest) + due + problem.breaks.size
    return max(ceil(intervals / cut.count), knots + len(problem.delays) * past_pieces(cut))


def folded_guess(problem: Problem, guess: Guess) -> dict[str, Curve | Array]:
    cut, model = Fold.of(problem).cut, linked(problem).phases[0]
    count = max(_GUESS_PIECES * cut.count, 2 * len(model.segments.stops))
    edges = guess.on_unit_time().edges if isinstance(guess, Result) else mesh.even(count)
    spec, path = model.spec, make_start(model, guess, len(edges) - 1, edges)[1].path
    pieces, starts = mesh.even(_GUESS_PIECES), dict(cut.holds)
    shares = (spread(pieces, _CUBIC)[..., None] + np.arange(cut.count)) * cut.step / cut.horizon

    def by_step(curve: Curve) -> Curve:
        return Curve.through(pieces, _CUBIC, curve(as_real(shares)).reshape(*shares.shape[:2], -1))

    found: dict[str, Curve | Array] = dict(spec.design.unpack(path.theta))
    for layout, curve in ((spec.states, path.x), (spec.controls + spec.algebraic, path.u)):
        for (name, shape), span in zip(layout.items(), layout.slices.values(), strict=True):
            if name in starts:
                middles = np.add(starts[name], [*starts[name][1:], cut.horizon]) / 2
                levels = curve.columns(span)(as_real(middles / cut.horizon))
                found[held(name)] = levels.reshape(-1, *shape)
            else:
                found[name] = by_step(curve.columns(span))
    return found


def _end_to_end(by_step: Array) -> Array:
    """From (intervals, nodes, steps, ...) to (all intervals, nodes, values)."""
    found = jnp.moveaxis(by_step, 2, 0)
    return found.reshape(len(found) * found.shape[1], found.shape[2], -1)


def _rates(fold: Fold, result: Result) -> Array:
    """Of the states, the integrals and the cost, at the Gauss points of all intervals."""
    problem, spec, path, params = fold.problem, result.spec, result.path, result.params.open()
    integrands = [item.fn for item in problem.constraints if isinstance(item, Integral)]

    def at(s: Array, x: Array, u: Array) -> Array:
        args = (
            spec.states.unpack(x) | spec.algebraic.unpack(u[spec.z]),
            spec.controls.unpack(u),
            params,
        )
        rates = problem._states.named(fold.along(problem.dynamics, s, *args))
        found = [rates[name] for name in problem._states.names]
        for fn in (*integrands, problem.running_cost):
            found.append(0 * fold.offsets if fn is None else fold.along(fn, s, *args))  # type: ignore[arg-type]
        return jnp.concatenate([each.reshape(fold.cut.count, -1) for each in found], axis=1)

    points = spread(path.edges, _GAUSS), path.x.at(_GAUSS), path.u.at(_GAUSS)
    return _end_to_end(jax.vmap(jax.vmap(at))(*points))


def _of_holds(fold: Fold, result: Result) -> tuple[dict[str, Array], dict[str, Array]]:
    """By interval, each held control and the multiplier of its bounds."""
    spec, middles = result.spec, spread(result.t, np.array([0.5]))[:, 0]
    levels, prices = {}, {}
    of_params = spec.design.unpack(result.path.first[spec.theta])
    for name, starts in fold.cut.holds:
        numbers = jax.vmap(lambda s: fold.hold_numbers(name, s))(middles).T.ravel()  # noqa: B023
        spans = as_real(np.diff(starts, append=fold.cut.horizon))[:, None]
        levels[name] = jnp.asarray(result.params.open()[held(name)])[numbers]
        prices[name] = (jnp.reshape(of_params[held(name)], (len(starts), -1)) / spans)[numbers]
    return levels, prices  # type: ignore[return-value]


def _still_after(count: Array, curve: Curve) -> Curve:
    """At the value that it has at the end of so many intervals."""
    is_live = (np.arange(len(curve.coefficients)) < count)[:, None, None]
    last = jnp.asarray(curve.coefficients)[count - 1, -1]
    return Curve(curve.edges, jnp.where(is_live, curve.coefficients, last))


def _fit(fold: Fold, result: Result) -> Fit | None:
    """Each sample is in one of the copies, in the order of the times within a step."""
    samples, inner = fold.problem.samples, result.only.fit
    if samples is None or inner is None:
        return None
    times, is_due = fold.placed(samples.times)
    named = inner.layout.unpack(inner.predicted[jnp.argsort(jnp.argsort(times))])
    own = [named[name][np.arange(len(times)), jnp.argmax(is_due, axis=1)] for name in named]
    found = jnp.concatenate([part.reshape(len(times), -1) for part in own], axis=1)
    return Measurements.of(samples).beside(found[jnp.argsort(samples.times)])


def unfolded(boxed: Boxed, result: Result) -> Result:
    """It needs a trace. The intervals after the end of a short last step have no length."""
    problem: Problem = boxed.open()
    fold, model, inner = Fold.of(problem), linked(problem).phases[0], result.t
    spec, (levels, prices) = model.spec, _of_holds(fold, result)
    is_live = jax.vmap(fold.is_live)((inner[1:] + inner[:-1]) / 2).T.ravel()
    edges = join(
        [jnp.where(is_live, (inner[:-1] + fold.offsets[:, None]).ravel(), problem.tf), problem.tf]
    )
    found, widths = relabelled(result, model, levels, edges), jnp.diff(edges)[:, None, None]
    path, rates = found.path, Curve.through(edges, _GAUSS, _rates(fold, result))
    gains = padded(jnp.cumsum(widths * rates.coefficients / 3, axis=1).mT, 1, 0).mT
    sums = gains + (jnp.cumsum(gains[:, -1:], axis=0) - gains[:, -1:])
    x = [path.x.coefficients[..., : spec.states.size], sums[..., spec.states.size : -1]]
    along = path.along
    for name, price in prices.items():
        span = spec.controls.slices[name]
        along = along.plus(
            padded(price[:, None], spec.n + span.start, spec.columns - spec.n - span.stop)
        )
    spent = gains[:, -1, -1]
    path = path._replace(x=Curve(edges, xp.concatenate(x, axis=-1)), along=along, spent=spent)
    flow = rates.at(_GAUSS)
    energy = jnp.sum(path.costate.at(_GAUSS) * flow[..., :-1], axis=-1) + flow[..., -1]
    count = jnp.sum(is_live)
    path = path._replace(
        **{name: _still_after(count, getattr(path, name)) for name in CURVES},  # type: ignore[arg-type]
        end_cost=result.cost - jnp.sum(spent),
    )
    rows = found.only.outputs.at(_GAUSS)[..., 1:]
    outputs = Curve.through(edges, _GAUSS, jnp.concatenate([energy[..., None], rows], axis=-1))
    phase = dataclasses.replace(
        found.only, path=path, outputs=_still_after(count, outputs), fit=_fit(fold, result)
    )
    return dataclasses.replace(found, phases=(phase,))


def without_empty_intervals(result: Result) -> Result:
    phase = result.only
    count = int(np.sum(np.diff(result.t) > 0)) if np.isfinite(result.t).all() else len(result.t) - 1
    cut = lambda curve: Curve(curve.edges[: count + 1], curve.coefficients[:count])
    curves = {name: cut(getattr(phase.path, name)) for name in CURVES}
    path: Trajectory = phase.path._replace(spent=phase.path.spent[:count], **curves)  # type: ignore[arg-type]
    along = None if phase.excess_along is None else phase.excess_along[:count]
    own = dataclasses.replace(phase, path=path, outputs=cut(phase.outputs), excess_along=along)
    return dataclasses.replace(result, phases=(own,))
