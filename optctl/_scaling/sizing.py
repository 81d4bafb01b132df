"""How large each variable will be.

A variable takes its size from its guess and its end values. Where those are zero, the dynamics
supply one: how far the variable is driven, or how large it must be to drive another. The
constraints and the cost limit that.
"""

from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, finite, join, largest, padded, select, xp
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics import dense
from optctl._scaling.hairs import hair_sized
from optctl._scaling.probing import PROBES, Probes

_PASSES = 6  # each carries sizes one link further along a chain of integrators
_MOST_PASSES = 14  # the others carry along what the ends force
_JUMP = 10.0  # a size that changes by more calls for further passes, up to three for each state
_RESPONSE_RATE = 1.1  # a response lasts about the duration; off 1, at which a model may well grow
_SHORTFALL = 100.0  # of a rate, beyond which the sizes that give it cannot be right
_ALIKE = 1e3  # pushes within this factor may be those of one product, since a probe goes a tenth
_NEARER, _NEAREST = 30.0, 1e-4  # probes outside the domain come nearer by a factor, down to a share
_PEAK = 4.0  # each integration hides about this: a bump that moves x by 1 has a peak rate near 4
_STIFF = 100.0  # a state that decays this many times in the duration follows its input at once
_BOX_TRUST = 100.0  # a control's bounds give its size, unless they are this much wider than needed
_LOOSE_BOX = 1e3  # and bounds that are this much wider say nothing
_GUESS_TRUST = 0.1  # a guess gives the size, unless it is below this share of what is inferred
_MOST_PRICE = 10.0  # times what the guess can gain: the most that a variable may cost at its size
_RESIDUAL = 1e-6  # of a value
_ROUNDINGS = 1e3  # of its origin: no variable has a smaller size
ROUND_OFF, HUGE = 1e-14, 1e18  # smaller values, as sin(pi), mean zero; larger limits mean none


def _evident_sizes(model: PhaseModel, start: Start) -> tuple[Array, Array]:
    """The sizes that the statement and the guess show, and the widths that the bounds allow."""
    path, spec = start.path, model.spec
    first, along, last = (limit[:, : spec.variables] for limit in model.bounds)
    controls = xp.clip(path.u.coefficients, *along[:, spec.u])
    guessed = [largest(part, (0, 1)) for part in (path.x.coefficients, controls)]
    reached = largest(xp.clip(0, *(xp.stack(side) for side in zip(first, last, strict=True))), 0)
    own = xp.maximum(join([*guessed, xp.abs(path.theta)]), reached)
    # What a solve leaves of its residuals is no move. A true one shows in the ends or the rates.
    noise = xp.maximum(ROUND_OFF * ~spec.is_duration, _RESIDUAL * xp.abs(model.origin[: len(own)]))
    own = xp.maximum(xp.where(own > noise, own, 0), padded(_distances(model), 0, spec.m + spec.p))
    own = xp.maximum(
        xp.where(own > ROUND_OFF * ~spec.is_duration, own, 0), start.scale[: spec.variables]
    )
    box = largest(xp.concatenate([along[:, : spec.u.stop], first[:, spec.theta]], axis=1), 0)
    stated = model.stated_scales[: spec.variables]
    return xp.where(stated > 0, stated, own), xp.where((box > 0) & (box < HUGE), box, np.inf)


def _allowed_by_rows(slopes: Array, is_equality: Array, size: Array, own: Array) -> Array:
    """How large a variable of unknown size may be, beside the known ones in the same constraint.

    The slope may itself grow with the size, so this goes only half way there. In equations it may
    be balanced by other unknowns, so of those only the most generous counts.
    """
    level = largest(slopes * own, 1)[:, None] / _PEAK
    allowed = xp.where(level * slopes > 0, level / slopes, 0)
    allowed = xp.where(is_equality[:, None], largest(allowed * is_equality[:, None], 0), allowed)
    wanted = xp.min(xp.where(allowed > 0, allowed, np.inf), 0, initial=np.inf)
    return xp.where((own == 0) & (size > 0), xp.sqrt(wanted * size), np.inf)


def _inferred_sizes(model: PhaseModel, slopes: Array, rates: Array, size: Array) -> Array:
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
    They are those of the guess, since off it a drag would seem to drive the speed that it slows.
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


def _distances(model: PhaseModel) -> Array:
    """How far each state must go, from its first limits to its last."""
    first, _, last = (limit[:, model.spec.x] for limit in model.limits)
    return xp.maximum(xp.maximum(first[0] - last[1], last[0] - first[1]), 0)


def _forced_sizes(slopes: Array, rates: Array, size: Array, distances: Array, most: Array) -> Array:
    """Where the sizes are far too small to get a state to its end, what its main driver needs.

    A guess can mislead by any factor, but the ends cannot. No variable may exceed `most`. The
    factors of a product push alike, and of those it is the one that upsets the other states least.
    """
    n, pushes = len(distances), slopes * size
    is_short = distances > _SHORTFALL * xp.maximum(rates, largest(pushes, 1))
    wanted = distances[:, None] / xp.where(slopes > 0, slopes, np.inf)
    pushes = xp.where(np.eye(n, len(size), dtype=bool), 0, pushes)
    is_alike = (pushes > 0) & (_ALIKE * pushes >= largest(pushes, 1)[:, None])
    effects = finite(slopes / size[:n, None]) * (pushes > 0)
    strongest = xp.argmax(effects, 0) == np.arange(n)[:, None]
    on_others = xp.where(strongest, largest(effects * ~strongest, 0), largest(effects, 0))
    upset = xp.where(is_alike, xp.maximum(wanted * on_others, _SHORTFALL), np.inf)
    pushes = xp.where(is_alike & (upset == xp.min(upset, 1, keepdims=True)), pushes, 0)
    is_main = (pushes > 0) & (pushes == largest(pushes, 1)[:, None]) & (wanted < most)
    return largest(xp.where(is_short[:, None] & is_main, wanted, 0), 0)


class _Pass(NamedTuple):
    size: Array
    hairs: Array  # sizes that have been set aside, and else zero
    slopes: Array  # of the costs and the rows, at the sizes of the pass before
    affine: Array
    rows: Array
    forced: Array  # the least sizes with which the ends can be met
    affordable: Array  # the most that the cost allows
    reach: Array
    number: Array
    going: Array


class Sized(NamedTuple):
    size: Array
    slopes: Array  # of the costs and the rows, at those sizes
    affine: Array  # whether each control acts linearly
    rows: Array  # on the guess


def _carried_further(model: PhaseModel) -> bool:
    """Whether passes link by link may not do. A step links its states once for each step."""
    return model.spec.n > _PASSES or model.kernel.dt is not None


def _with_rows(model: PhaseModel, slopes: Array, own: Array, last: _Pass, inferred: Array) -> Array:
    """The constraints size a variable that no rate reads, and limit one of unknown size."""
    spec, (lo, hi) = model.spec, model.limits.along[:, model.spec.g]
    of_rates, of_rows = slopes[: spec.n], slopes[spec.n + 3 :]
    is_other = (np.arange(spec.variables) >= spec.n) & ~spec.is_duration
    only_in_rows = is_other & (largest(of_rates, 0) == 0)
    inferred = xp.where(only_in_rows & (own > 0), _needed_by_rows(of_rows, last.forced), inferred)
    if spec.design.size:
        # One that only bounds a row, as the worst of some costs does, is as large as that row.
        is_blank = (own == 0) & (model.origin[: spec.variables] == 0)
        is_bound = only_in_rows & is_blank & (np.arange(spec.variables) >= spec.theta.start)
        inferred = xp.where(is_bound, _PEAK * _needed_by_rows(of_rows, last.size), inferred)
    return xp.minimum(inferred, _allowed_by_rows(of_rows, lo == hi, last.size, own))


def _spreads(inferred: Array, size: Array) -> Array:
    """Whether this pass gives some variable its first size."""
    return xp.any((size == 0) & (finite(inferred) > 0))


def _with_bounds(spec: Spec, box: Array, own: Array, size: Array, inferred: Array) -> Array:
    likely, is_state = xp.maximum(finite(inferred), own), np.arange(spec.variables) < spec.n
    is_telling = xp.where(likely == 0, ~_spreads(inferred, size), box < _LOOSE_BOX * likely)
    by_box = xp.minimum(box, xp.where(~is_state & (box < np.inf), _BOX_TRUST, 1) * inferred)
    return xp.where(is_telling & ~spec.is_duration, by_box, inferred)


def _goes_on(last: _Pass, size: Array, forced: Array, n: int) -> Array:
    moved = xp.any(forced > last.forced) | (xp.any(forced > 0) & xp.any(size > 2 * last.size))
    jumped = xp.any(xp.maximum(size, last.size) > _JUMP * xp.minimum(size, last.size))
    most = xp.where(jumped, _MOST_PASSES + 3 * n, xp.where(moved, _MOST_PASSES, _PASSES))
    return last.number + 1 < most


def _acts_linearly(spec: Spec, probes: Probes, slopes: Array) -> Array:
    middle = slopes[PROBES // 2, :, spec.u]
    turned = xp.sum(slopes[PROBES:, :, spec.u] * probes.moves[PROBES:, None, spec.u], 0) - middle
    return xp.all(xp.abs(turned) <= 1e3 * epsilon() * xp.abs(middle), axis=0)


def sizes_of(
    model: PhaseModel,
    start: Start,
    probes: Probes,
    hints: Array | float,
    fallback: Array,
    enough: Array,
) -> Sized:
    """From the origins of a model with unit scales, from which the start is measured too.

    `fallback` is for a variable that nothing gives a size; with none, a control takes its unit.
    It stops early if the first passes show all sizes to be `enough`.
    """
    spec, n = model.spec, model.spec.n
    evident, box = _evident_sizes(model, start)
    evident = xp.where(evident > 0, evident, hints)
    is_state = np.arange(spec.variables) < n
    is_known = (start.scale + model.stated_scales[:-1])[: spec.variables] > 0

    is_duration, pulsed = spec.is_duration, probes.pulsed(model)
    distances, most = _distances(model), xp.where(is_known | is_duration, 0, box)

    def begun(hairs: Array, reach: Array) -> _Pass:
        blank, zero = xp.zeros((3 + spec.rows.size, spec.variables)), xp.zeros((), np.int32)
        own, rows = evident * (hairs == 0), xp.zeros(spec.rows.size, evident.dtype)
        sizes = 0 * own, np.inf + own
        return _Pass(own, hairs, blank, model.affine, rows, *sizes, reach, zero, zero == 0)

    def unless_hairs(done: _Pass, slopes: Array, size: Array) -> _Pass:
        """Begin again, as if any hairs were zero."""
        is_new = hair_sized(spec, slopes, size, box) & ~(is_known | is_duration) & (done.hairs == 0)
        hairs = xp.where(is_new, size, done.hairs)
        return select(xp.any(hairs > done.hairs), begun(hairs, done.reach), done)

    def revise(last: _Pass) -> _Pass:
        counts = last.hairs == 0
        own, cleared = evident * counts, probes._replace(base=probes.base * counts)
        takes_its_unit = ~is_state & xp.all(fallback * (own == 0) == 0)
        resort = xp.where(fallback > 0, fallback, 1.0 * takes_its_unit)
        slopes, rates, linearised, is_outside, rows = cleared.read(model, last.size, last.reach)
        affine, is_linear = (_acts_linearly(spec, probes, of) for of in (slopes, slopes[:, :n]))
        slopes, rates = xp.mean(xp.abs(finite(slopes)), 0), xp.mean(xp.abs(finite(rates)), 0)
        rates = xp.where(pulsed > _SHORTFALL * rates, pulsed, rates) * counts[:n]
        of_rates = slopes[:n]
        affordable = xp.where(own > 0, np.inf, _affordable_sizes(slopes[n : n + 3], last.size))
        affordable = xp.minimum(last.affordable, affordable)
        inferred: Array = _inferred_sizes(model, of_rates, rates, last.size)
        # Under a slope that grows with the size, a whole step would swing ever further.
        is_bent = (padded(1.0 * ~is_linear, n, spec.p) > 0) & (inferred > _JUMP * last.size)
        inferred = xp.where(is_bent & (last.size > 0), xp.sqrt(inferred * last.size), inferred)
        if _carried_further(model):
            is_open = ((own == 0) & (affordable == np.inf))[:n]
            carried = _carried_sizes(linearised[0], linearised[1] * counts[:n], last.size, is_open)
            inferred = xp.where(carried > finite(inferred), carried, inferred)
        # A state that nothing moves has the size that it is given, however little it matters.
        is_constant = padded((largest(of_rates, 1) == 0) & (rates == 0), 0, spec.m + spec.p)
        inferred = xp.where(is_constant & (own > 0), 0, inferred)
        inferred = _with_rows(model, slopes, own, last, inferred)
        inferred = _with_bounds(spec, box, own, last.size, inferred)
        inferred = xp.minimum(inferred, affordable)
        is_stranded = (last.number >= _PASSES // 2) & (
            (last.size > 0) | ~_spreads(inferred, last.size)
        )
        last_resort = xp.where(is_stranded & (own == 0), resort, 0.0)
        inferred = finite(inferred, last_resort) * xp.where(own > 0, _GUESS_TRUST, 1)

        due = xp.maximum(distances, last.forced[:n]) * (last.number >= _PASSES - 1)
        found = _forced_sizes(of_rates, rates, last.size, due, most)
        forced = xp.maximum(last.forced, found)
        size = xp.where(is_known, own, xp.maximum(xp.maximum(own, inferred), forced))
        number, going = last.number + 1, _goes_on(last, size, forced, n)
        going = going & ~(xp.all(size >= enough) & (number <= _PASSES // 2)) & ~xp.all(is_known)
        read = slopes[n:], affine, rows
        done = _Pass(size, last.hairs, *read, forced, affordable, last.reach, number, going)
        revised = control.cond(going, lambda: done, lambda: unless_hairs(done, slopes, last.size))
        again = last._replace(reach=last.reach / _NEARER)
        return select(is_outside & (last.number == 0) & (last.reach > _NEAREST), again, revised)

    first = begun(0 * evident, xp.ones((), evident.dtype))
    size, hairs, *found = control.while_loop(lambda last: last.going, revise, first)[:5]
    size = xp.maximum(size, hairs)
    size = xp.where(size > 0, size, xp.where(fallback > 0, fallback, 1.0))
    least = _ROUNDINGS * epsilon() * xp.abs(model.origin[: len(size)])
    return Sized(xp.maximum(size, least), *found)
