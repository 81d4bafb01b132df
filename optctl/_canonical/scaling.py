"""Automatic scales, which follow any change of the user's units exactly.

A variable takes its size from its guess and its end values. Where those are zero, the dynamics
supply one: how far the variable is driven, or how large it must be to drive another. A solve
comes back here with its iterate whenever that shows the scales to be wrong.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from optctl._canonical import outputs
from optctl._canonical.model import Model, Scales
from optctl._canonical.segments import Point
from optctl._canonical.spec import SAMPLES
from optctl._canonical.trajectory import Start
from optctl._numerics import control, dense
from optctl._numerics.arrays import (
    Array,
    epsilon,
    finite,
    frozen,
    join,
    largest,
    padded,
    select,
    xp,
)

_PASSES = 6  # each carries sizes one link further along a chain of integrators
_MOST_PASSES = 14  # the others carry along what the ends force
_JUMP = 10.0  # a size that changes by more calls for further passes, up to three for each state
_RESPONSE_RATE = 1.1  # a response lasts about the duration; off 1, at which a model may well grow
_SHORTFALL = 100.0  # of a rate, beyond which the sizes that give it cannot be right
_PROBES = 5  # along the path
_OFFSET = 0.1  # of a probe from the guess, which shows couplings that vanish on it, as u**2 at 0
_GOLDEN_ANGLE = 2.4  # spreads the offsets without a pattern
# A probe whose slopes are this many times those of the guess has left the model's domain, as one
# inside the Earth does. The offsets of the states then shrink by a factor, down to a least share.
_WILD_SLOPE, _NEARER, _NEAREST = 100.0, 30.0, 1e-4
_MOVE = 0.2  # of its size: how far a control is moved, to see whether it acts linearly
_SATURATED = 0.02  # a move that has this share of the effect that its slope foretells is too long
_MARGIN = 0.02  # a probe keeps this share of its size from a bound, where the model may fail
_PEAK = 4.0  # each integration hides about this: a bump that moves x by 1 has a peak rate near 4
_STIFF = 100.0  # a state that decays this many times in the duration follows its input at once
_BOX_TRUST = 100.0  # a control's bounds give its size, unless they are this much wider than needed
_GUESS_TRUST = 0.1  # a guess gives the size, unless it is below this share of what is inferred
# A stiff penalty that vanishes on the guess would set the cost's scale, and hide the rest of it. So
# that is at most this many times the cost's slope on the guess, down to this share of the probes'.
_COST_TRUST, _LEAST_COST_SHARE = 10.0, 1e-3
_MOST_PRICE = 10.0  # times that slope: what a variable of unknown size may cost at its scale
_MISFIT_SHARE = 1e-2  # a fit's cost has the size that errors of a tenth in every sample give
_ROUND_OFF, _HUGE = 1e-14, 1e18  # smaller values, as sin(pi), mean zero; larger limits mean none
_AT_THE_STOP = 1e-9  # a scaled stopping condition this small has no side yet


def _evident_sizes(model: Model, start: Start) -> tuple[Array, Array]:
    """The sizes that the statement and the guess show, and the widths that the bounds allow."""
    path, spec = start.path, model.spec
    first, along, last = (limit[:, : spec.variables] for limit in model.limits)
    controls = xp.clip(path.u.coefficients, *along[:, spec.u])
    guessed = [largest(part, (0, 1)) for part in (path.x.coefficients, controls)]
    reached = largest(xp.clip(0, *(xp.stack(side) for side in zip(first, last, strict=True))), 0)
    own = xp.maximum(join([*guessed, xp.abs(path.theta)]), reached)
    own = xp.maximum(xp.where(own > _ROUND_OFF, own, 0), start.scale[: spec.variables])
    box = largest(xp.concatenate([along[:, : spec.u.stop], first[:, spec.theta]], axis=1), 0)
    stated = model.stated_scales[: spec.variables]
    return xp.where(stated > 0, stated, own), xp.where((box > 0) & (box < _HUGE), box, np.inf)


class _Probes(NamedTuple):
    """First those along the path. Then copies of the middle one: one with each control moved."""

    points: Point
    base: Array
    offsets: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, model: Model, start: Start) -> "_Probes":
        spec, path = model.spec, start.path
        picks = np.append(np.linspace(0, 1, _PROBES), np.full(spec.m, 0.5))
        picks = (picks * (len(path.spent) - 1)).round().astype(int)
        points = model.locate((path.edges[picks] + path.edges[picks + 1]) / 2)
        guessed = [curve.coefficients[picks, 1] for curve in (path.x, path.u)]
        base = xp.concatenate([*guessed, xp.tile(path.theta, (len(picks), 1))], axis=1)
        offsets = _OFFSET * np.cos(_GOLDEN_ANGLE * np.arange(base.size)).reshape(base.shape)
        offsets[:, spec.theta] = np.abs(offsets[:, spec.theta])
        offsets[:, spec.variables - spec.switches :] = 0
        offsets[_PROBES:] = offsets[_PROBES // 2]
        moves = np.eye(len(picks), spec.variables, spec.n - _PROBES)
        return cls(points, base, offsets, moves * spec.is_control[: spec.variables])

    def moved_by(self, model: Model, size: Array) -> Array:
        lo, hi = model.limits.along[:, : model.spec.variables]
        return _MOVE * xp.minimum(size, hi - lo)

    def slopes(self, model: Model, size: Array, reach: Array) -> tuple[Array, Array, Array]:
        """Of the rates, the running cost, the cost on the guess, the terminal cost and the rows.

        And the rates themselves, and whether they are wild. `reach` shortens the states' offsets.
        """
        lo, hi = model.limits.along[:, : model.spec.variables]
        margin = _MARGIN * xp.minimum(size, hi - lo)
        offsets = self.offsets * xp.where(np.arange(len(size)) < model.spec.n, reach, 1)
        at = xp.clip(self.base + offsets * size, lo + margin, hi - margin)
        at = at + self.moves * self.moved_by(model, size) * xp.where(at - lo > hi - at, -1, 1)
        # The two costs share an output. So a probe is taken for each, and the guess for both.
        points = Point(*(xp.stack([part] * 3) for part in self.points))
        sites = outputs.Sites(
            points, np.array([[1.0], [0], [1]]), np.array([[0], [1], [1]]) > 0, True
        )
        at = xp.stack([at, at, xp.clip(self.base, lo, hi)])
        (values, slopes, _), n = outputs.differentiate(model, sites, at), model.spec.n
        parts = slopes[0, :, : n + 1], slopes[2, :, n : n + 1], slopes[1, :, n:]
        probed, guessed = (largest(slopes[i, :, :n] * size, (0, 2)) for i in (0, 2))
        is_wild = xp.any((size[:n] > 0) & (probed > _WILD_SLOPE * (guessed + size[:n])))
        return xp.concatenate(parts, axis=1), values[0, :, :n], is_wild


def _allowed_by_rows(slopes: Array, size: Array, own: Array) -> Array:
    """How large a variable of unknown size may be, beside the known ones in the same constraint.

    The slope may itself grow with the size, so this goes only half way there.
    """
    level = largest(slopes * own, 1)[:, None] / _PEAK
    wanted = xp.min(xp.where(level * slopes > 0, level / slopes, np.inf), 0, initial=np.inf)
    return xp.where((own == 0) & (size > 0), xp.sqrt(wanted * size), np.inf)


def _inferred_sizes(model: Model, slopes: Array, rates: Array, size: Array) -> Array:
    """How far each state is driven, or how large a variable must be to drive one; the lesser."""
    spec, n = model.spec, model.spec.n
    is_time = np.arange(spec.variables) >= spec.theta.start + spec.design.size
    coupling = xp.where(np.eye(n, spec.variables, dtype=bool) | is_time, 0, slopes)
    damping, push = xp.diag(slopes[:, :n]), largest(coupling * size, 1)
    stiff = damping > _STIFF
    driven: Array = xp.maximum(rates, push / xp.where(stiff, 1, _PEAK)) / (1 + damping)
    driven = join([xp.where(driven > 0, driven, np.inf), np.full(spec.m + spec.p, np.inf)])
    needed = xp.maximum(xp.where(stiff, damping, _PEAK) * size[:n], rates)[:, None] / coupling
    needed = xp.min(xp.where((coupling > 0) & (size[:n, None] > 0), needed, np.inf), 0)
    return xp.minimum(driven, needed)


def _carried_sizes(slopes: Array, rates: Array, size: Array, is_open: Array) -> Array:
    """How far the linearised dynamics carry each state of unknown size, over any number of links.

    Link by link, the far end of a long chain would get no size, or one from its weakest coupling.
    `slopes` and `rates` keep their signs, by which a wave or a diffusion neither grows nor dies.
    """
    n = len(rates)
    among = xp.where(is_open[:, None] & is_open, slopes[:, :n], 0)
    integrates = xp.all(among * among.T == 0, 1)
    response = xp.diag(xp.where(integrates, _PEAK, _RESPONSE_RATE)) - among
    response = dense.inverse(response[None])[0] * is_open
    sources = xp.where(padded(is_open, 0, len(size) - n), 0, slopes * size)
    driven = largest(response @ xp.concatenate([sources, rates[:, None]], axis=1), 1)
    effects = xp.abs(slopes[:, :n] @ response) * ~is_open[:, None]
    needed = xp.min(xp.where(effects > 0, _PEAK * size[:n, None] / effects, np.inf), 0)
    return padded(finite(xp.minimum(driven, needed)), 0, len(size) - n)


def _useful_sizes(model: Model, slopes: Array, rates: Array, size: Array, move: Array) -> Array:
    """A bound on a control whose effect does not grow with it, as that of an angle does not."""
    spec, middle = model.spec, _PROBES // 2
    weights = 1 / xp.where(size[spec.x] > 0, size[spec.x], np.inf)
    changes = largest(finite(rates[_PROBES:] - rates[middle]) * weights, 1)
    steepest = largest(finite(slopes[:, : spec.n, spec.u]) * weights[:, None], (0, 1))
    reach = changes / xp.where(steepest > 0, steepest, 1)
    is_saturated = (reach > 0) & (steepest > 0) & (reach < _SATURATED * move[spec.u])
    useful = xp.where(is_saturated, _PEAK * reach, np.inf)
    return join([np.full(spec.n, np.inf), useful, np.full(spec.p, np.inf)])


def _affordable_sizes(of_costs: Array, size: Array) -> Array:
    """A bound on a variable that would cost far more than the slope on the guess can gain.

    A model at rest that is to follow a reference shows its sizes in no other way. This goes half
    way there, since the slope grows with the size.
    """
    running, guessed, terminal = of_costs * size
    price, gain = xp.maximum(running, terminal), _MOST_PRICE * largest(guessed)
    return xp.where((price > gain) & (gain > 0), size * xp.sqrt(gain / price) / 2, np.inf)


def _needed_by_rows(slopes: Array, size: Array) -> Array:
    """How large a variable must be to matter in some constraint, beside others of these sizes."""
    others = largest((slopes * size)[:, None] * (1 - np.eye(len(size))), 2) / _PEAK
    return xp.min(xp.where(others * slopes > 0, others / slopes, np.inf), 0, initial=np.inf)


def _journeys(model: Model) -> Array:
    """How far each state must go, from its first limits to its last."""
    first, _, last = (limit[:, model.spec.x] for limit in model.limits)
    return xp.maximum(xp.maximum(first[0] - last[1], last[0] - first[1]), 0)


def _forced_sizes(slopes: Array, rates: Array, size: Array, journeys: Array, most: Array) -> Array:
    """Where the sizes are far too small for a state's journey, the size that its main driver needs.

    A guess can mislead by any factor, but the ends cannot. No variable may exceed `most`.
    """
    n, pushes = len(journeys), slopes * size
    is_short = journeys > _SHORTFALL * xp.maximum(rates, largest(pushes, 1))
    wanted = journeys[:, None] / xp.where(slopes > 0, slopes, np.inf)
    pushes = xp.where(np.eye(n, len(size), dtype=bool), 0, pushes)
    is_main = (pushes > 0) & (pushes == largest(pushes, 1)[:, None]) & (wanted < most)
    return largest(xp.where(is_short[:, None] & is_main, wanted, 0), 0)


def _stop_guard(model: Model, start: Start, scale: Array) -> Array:
    """Keep the stopping condition on its first side, so that the end is its first zero."""
    path, unlimited = start.path, np.array([-np.inf, np.inf])
    if not model.spec.until:
        return xp.asarray(unlimited)
    x0 = xp.clip(path.x.coefficients[0, 0], *model.limits.first[:, model.spec.x])
    at = join([x0, path.u.coefficients[0, 0], path.theta])[None]
    value = outputs.columns(model, model.locate(xp.zeros(1)), at)[0, -1] / scale
    guarded = (xp.abs(value) > _AT_THE_STOP) & (value * model.direction <= 0)
    side = xp.where(value > 0, np.array([0, np.inf]), np.array([-np.inf, 0]))
    return xp.where(guarded, side, unlimited)


class _Pass(NamedTuple):
    size: Array
    slopes: Array  # of the costs and the rows, at the sizes of the pass before
    affine: Array
    forced: Array  # the least sizes with which the ends can be met
    useful: Array  # the most that a control can use
    reach: Array
    number: Array
    going: Array


def _misfit_size(model: Model) -> tuple[Array, Array]:
    """The scale of the misfit, and those of the predictions as rows."""
    assert model.samples is not None
    spec, (_, values, weights) = model.spec, model.samples
    sizes, span = largest(values, 0), spec.span(SAMPLES)
    sizes = xp.where(sizes > 0, sizes, 1 / xp.maximum(largest(weights, 0), 1 / _HUGE))
    rows = padded(sizes, span.start - spec.variables, spec.columns - span.stop)
    return _MISFIT_SHARE * xp.sum((weights * sizes) ** 2), rows


def _evenly_stretched(model: Model) -> Model:
    """A probe that moved one end of a short segment would seem to have a huge effect."""
    schedule = model.segments.schedule
    if schedule is None:
        return model
    first, last, knots = schedule.motion[1], schedule.motion[-2], model.segments.knots
    motion = first + join([0.0, knots / knots[-1], 1.0])[:, None] * (last - first)
    segments = model.segments._replace(schedule=schedule._replace(motion=motion))
    return dataclasses.replace(model, segments=segments)


def _kink_sizes(model: Model, probes: _Probes, size: Array) -> Array:
    """How far what passes each corner moves, while the variables move by their sizes."""
    if not model.roughness.kinks:
        return model.kink_sizes
    lo, hi = model.limits.along[:, : len(size)]
    one, other = (
        outputs.gaps(
            model, probes.points, xp.clip(probes.base + way * probes.offsets * size, lo, hi)
        )
        for way in (-1, 1)
    )
    return largest(finite(other - one), 0) / (2 * _OFFSET)


def scales_of(model: Model, start: Start, hints: Array | float = 0.0) -> Scales:
    """For a model that has unit scales, from a start in the user's units.

    `hints` are sizes for the variables of which the statement and the guess show none.
    """
    model, start = frozen((_evenly_stretched(model), start))
    spec, n = model.spec, model.spec.n
    if spec.free_t0:
        # A clock may start anywhere, so the size of a shift is that of the duration.
        shift = padded(spec.is_start_time * model.duration(start.path.theta), 0, spec.rows.size + 1)
        model = dataclasses.replace(model, stated_scales=model.stated_scales + shift)
    (own, box), probes = _evident_sizes(model, start), _Probes.of(model, start)
    own = xp.where(own > 0, own, hints)
    is_state = np.arange(spec.variables) < n
    is_known = (start.scale + model.stated_scales[:-1])[: spec.variables] > 0

    is_duration = spec.is_duration
    journeys, most = _journeys(model), xp.where(is_known | is_duration, 0, box)
    stays = xp.all(journeys == 0)

    def revise(last: _Pass) -> _Pass:
        slopes, rates, is_wild = probes.slopes(model, last.size, last.reach)
        middle = slopes[_PROBES // 2, :, spec.u]
        turned = xp.sum(slopes[_PROBES:, :, spec.u] * np.eye(spec.m)[:, None], axis=0) - middle
        affine = xp.all(xp.abs(turned) <= 1e3 * epsilon() * xp.abs(middle), axis=0)
        move = probes.moved_by(model, last.size)
        useful = xp.minimum(last.useful, _useful_sizes(model, slopes, rates, last.size, move))
        linearised = finite(slopes[_PROBES // 2, :n]), finite(rates[_PROBES // 2])
        slopes, rates = xp.mean(xp.abs(finite(slopes)), 0), xp.mean(xp.abs(finite(rates)), 0)
        of_rates, of_rows = slopes[:n], slopes[n + 3 :]
        affordable = _affordable_sizes(slopes[n : n + 3], last.size)
        useful = xp.minimum(useful, xp.where((own == 0) & stays, affordable, np.inf))
        inferred: Array = _inferred_sizes(model, of_rates, rates, last.size)
        if n > _PASSES or spec.steps:
            carried = _carried_sizes(*linearised, last.size, (own[:n] == 0) & (useful[:n] == np.inf))
            inferred = xp.where(carried > finite(inferred), carried, inferred)
        # A state that nothing moves has the size that it is given, however little it matters.
        is_constant = padded((largest(of_rates, 1) == 0) & (rates == 0), 0, spec.m + spec.p)
        inferred = xp.where(is_constant & (own > 0), 0, inferred)
        only_in_rows = (own > 0) & ~is_state & ~is_duration & (largest(of_rates, 0) == 0)
        inferred = xp.where(only_in_rows, _needed_by_rows(of_rows, last.forced), inferred)
        inferred = xp.minimum(inferred, _allowed_by_rows(of_rows, last.size, own))
        inferred = xp.minimum(box, xp.where(~is_state & (box < np.inf), _BOX_TRUST, 1) * inferred)
        inferred = xp.minimum(inferred, useful)
        spreads = xp.any((last.size == 0) & (finite(inferred) > 0))
        is_stranded = (last.number >= _PASSES // 2) & ((last.size > 0) | ~spreads)
        last_resort = xp.where(~is_state & is_stranded & (own == 0), 1.0, 0.0)
        inferred = finite(inferred, xp.minimum(last_resort, useful)) * xp.where(own > 0, _GUESS_TRUST, 1)
        # A state that damps itself the more, the larger it is, would swing between two sizes.
        is_damped = padded(xp.diag(of_rates[:, :n]) > _PEAK, 0, spec.m + spec.p)
        swings = is_damped & (own == 0) & (inferred > 0) & (_PEAK * inferred < last.size)
        inferred = xp.where(swings, xp.sqrt(inferred * last.size), inferred)
        inferred = xp.where(xp.any(swings) & is_state & (last.size == 0), 0, inferred)

        due = xp.maximum(journeys, last.forced[:n]) * (last.number >= _PASSES - 1)
        found = _forced_sizes(of_rates, rates, last.size, due, xp.minimum(most, useful))
        forced = xp.maximum(last.forced, found)
        size = xp.where(is_known, own, xp.maximum(xp.maximum(own, inferred), forced))
        moved = xp.any(forced > last.forced) | (xp.any(forced > 0) & xp.any(size > 2 * last.size))
        jumped = xp.any(xp.maximum(size, last.size) > _JUMP * xp.minimum(size, last.size))
        jumped = jumped | xp.any(swings)
        number = last.number + 1
        going = (number < _PASSES) | (moved & (number < _MOST_PASSES))
        going = going | (jumped & (number < _MOST_PASSES + 3 * n))
        revised = _Pass(size, slopes[n:], affine, forced, useful, last.reach, number, going)
        again = last._replace(reach=last.reach / _NEARER)
        return select(is_wild & (last.number == 0) & (last.reach > _NEAREST), again, revised)

    blank, zero = xp.zeros((3 + spec.rows.size, spec.variables)), xp.zeros((), np.int32)
    first = _Pass(
        own, blank, model.affine, 0 * own, np.inf + own, xp.ones((), own.dtype), zero, zero == 0
    )
    size, slopes, affine, *_ = control.while_loop(lambda last: last.going, revise, first)
    size = xp.where(size > 0, size, 1.0)
    effect = largest(slopes * size, 1)
    probed = xp.maximum(effect[0], effect[2])
    trusted = xp.clip(_COST_TRUST * effect[1], _LEAST_COST_SHARE * probed, probed)
    effect = join([xp.where(effect[1] > 0, trusted, probed), effect[3:]])
    if spec.whole_path:
        x, u, _ = model.split(probes.base[:_PROBES])
        along, weights = Point(*(part[:_PROBES] for part in probes.points)), xp.ones(_PROBES)
        terms = xp.abs(model.path_terms(along, weights / _PROBES, x, u, start.path.theta))
        effect = xp.maximum(effect, finite(join([terms[0], terms[1:][spec.g]])))
    if model.samples is not None:
        effect = xp.maximum(effect, join(_misfit_size(model)))
    effect, stated = xp.where(effect > 0, effect, 1.0), model.stated_scales
    found = xp.where(stated > 0, stated, join([size, effect[1:], effect[0]]))
    guard = _stop_guard(model, start, found[-2])
    return Scales(
        found[:-1], model.cost_scale * found[-1], affine, guard, _kink_sizes(model, probes, size)
    )
