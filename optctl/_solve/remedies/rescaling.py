"""What one attempt tells the next of its scales, and when scales have spoilt an answer."""

from collections.abc import Sequence

import numpy as np

from optctl._engine.arrays import (
    Array,
    any_of,
    as_real,
    frozen,
    join,
    largest,
    padded,
    xp,
)
from optctl._errors import Status
from optctl._methods.base import Loop
from optctl._methods.interior.judgement import (
    SWAMPED,
    is_zero,
)
from optctl._model.model import Model
from optctl._model.phase import SHORTEST, PhaseModel, Scales, cost_size
from optctl._model.trajectory import Start, Trajectory

_FLOOR_PRICE = 10.0  # times the allowed error; a phase that is not needed costs less
# A state's move over its scale, and over that of the first attempt.
_SWAMPED, _FELT = 1e-5, 1e-2
_MAIN_SHARE = 0.1  # of the cost and of its scale, for a state that the cost is made of
_LEVEL_SHARE = 1e-3  # a slope that is missed on such a scale costs no more than the tolerance


def with_floors(
    model: Model, guesses: Sequence[Start], scales: Sequence[Scales], is_relieved: Array
) -> tuple[Scales, ...]:
    """An infeasible iterate may shrink a duration without end, so the floors follow the guess."""
    share = SHORTEST * xp.where(is_relieved, SHORTEST, 1)

    def floored(phase: PhaseModel, guess: Start, own: Scales) -> Scales:
        if (least := phase.least_scale) is not None:
            cost = xp.sign(own.cost) * xp.maximum(xp.abs(own.cost), least[-1])
            own = own._replace(columns=xp.maximum(own.columns, least[:-1]), cost=cost)
        return own._replace(shortest=as_real(share * frozen(phase.duration(guess.path.theta))))

    return tuple(model.each(floored, guesses, scales))


def rests_on_a_floor(
    model: Model, scales: Sequence[Scales], paths: Sequence[Trajectory], tol: Array
) -> Array:
    """Whether such a floor adds to the cost of these scaled paths, as after a long guess."""
    cost = xp.sum(join([path.cost for path in paths])) / model.members
    allowed = _FLOOR_PRICE * tol * cost_size(cost)

    def rests(phase: PhaseModel, own: Scales, path: Trajectory) -> Array:
        if not phase.spec.free_time:
            return xp.asarray(False)
        column = phase.spec.duration
        is_ours = phase.limits.first[0, column] == own.shortest
        return is_ours & (path.first[column] * phase.bounds.first[0, column] > allowed)

    return any_of(model.each(rests, scales, paths))


def unless_swamped(
    loop: Loop, paths: Sequence[Trajectory], scales: Sequence[Scales], first: Sequence[Array]
) -> Loop:
    """A path that has blown up on the way leaves scales under which any other seems to converge."""
    swamped = []
    for path, own, earlier in zip(paths, scales, first, strict=True):
        moves = xp.ptp(path.x.coefficients, axis=(-3, -2))
        share = (earlier / own.columns)[..., : moves.shape[-1]]
        swamped.append(xp.any((moves < _SWAMPED) & ((moves > _FELT * share) | is_zero(share))))
    status = loop.state.status
    status = xp.where(any_of(swamped) & (status == Status.SUCCESS), SWAMPED, status)
    return loop._replace(state=loop.state._replace(status=status.astype(np.int32)))


def of_free_levels(model: PhaseModel, guess: Trajectory, path: Trajectory) -> Array | float:
    """A scale for each state that starts freely and then stays nearly still, and else zero.

    Its level is still to be chosen, and a scale of its residuals would fix that where it is.
    """
    spec, x = model.spec, path.x.coefficients
    if not spec.free_start:
        return 0.0
    travelled = xp.maximum(xp.abs(x[0, 0] - guess.x.coefficients[0, 0]), model.scale[spec.x])
    least = _LEVEL_SHARE * xp.minimum(travelled, xp.abs(x[0, 0]))
    is_still = (xp.ptp(x, axis=(0, 1)) < least) & xp.less(*model.limits.first[:, spec.x])
    return padded(xp.where(is_still, least, 0), 0, spec.columns - spec.n)


def bears_the_cost(model: PhaseModel, path: Trajectory) -> Array:
    """The states that the cost is made of, as its own integral is. None of those is round-off."""
    path = path.scaled(model)
    price, size = (largest(each.coefficients, (0, 1)) for each in (path.costate, path.x))
    return (price > _MAIN_SHARE) & (price * size > _MAIN_SHARE * xp.abs(path.cost))
