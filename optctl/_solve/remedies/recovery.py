"""What the default method does when it stops short: revise the scales, or try another start.

A failure may be only local, or come of scales that the guess misled. All of this is arithmetic on
arrays, so that `jit` and batches recover just as an eager solve does.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from optctl._errors import Status
from optctl._methods.base import Loop
from optctl._methods.interior.constants import FIRST_DAMPING
from optctl._methods.interior.judgement import (
    OFF_SCALE,
    RESTORED,
    STUCK,
    is_zero,
    shrink_below,
)
from optctl._methods.interior.method import program_of
from optctl._methods.interior.state import State
from optctl._model.model import Model
from optctl._model.phase import LEAST_COST, SHORTEST, PhaseModel, Scales, cost_size
from optctl._model.trajectory import SOLVED_GAP, Start, Trajectory
from optctl._numerics import control
from optctl._numerics.arrays import (
    Array,
    anew,
    as_real,
    frozen,
    join,
    largest,
    padded,
    real,
    select,
    split,
    xp,
)
from optctl._numerics.curve import Curve, spread
from optctl._solve.remedies.angles import unwound
from optctl._solve.starts.rollout import rolled_out
from optctl._transcription.extents import Extents

# Each revision gains at least a factor of 30, so these cover a guess that is off by many orders.
MAX_RESCALINGS = 8
MAX_RESTORATIONS = 5
# From a feasible path the barrier starts lower, and the violation may rise only so far: at first
# to this, and after each further restoration to this share of what it was.
_RESTORED_GAP, _RESTORED_CEILING, _CEILING_FALL = 1e-2, 1.0, 0.3
_RESCALED_GAP = 1e-4  # new scales may show that the barrier was lowered too soon
_FLOOR_PRICE = 10.0  # times the allowed error; a phase that is not needed costs less
RECENT = 10  # iterates, of which one must be feasible for slow progress to count as feasible
_FAR_SIZE, _FAR_VIOLATION = 100.0, 300.0  # restoration would take long from such a guess


class Retry(NamedTuple):
    name: str
    restores: bool = True  # whether it seeks a feasible path before it looks at the cost
    stretch: float = 1.0  # of the duration
    nudge: float = 0.0  # the size of a smooth bump in each state and control, by their scales
    rolls_out: bool = False  # whether its states are those that the guessed controls give
    plain: bool = False  # whether it sets the user's guess aside


RETRIES = (
    Retry("the guess"),
    Retry("the same path without its multipliers", restores=False),
    Retry("straight lines between the ends", restores=False, plain=True),
    Retry("a rollout of the guessed controls", restores=False, rolls_out=True),
    Retry("the guess, made feasible first"),
    Retry("a duration 4 times as long", stretch=4.0),
    Retry("a duration 20 times as long", stretch=20.0),
    Retry("a nudged guess", restores=False, nudge=0.1),
)
_RESTORES, _STRETCH, _NUDGE, _ROLLS_OUT, _PLAIN = map(
    np.array, list(zip(*RETRIES, strict=True))[1:]
)


class Retries(NamedTuple):
    tried: Bool[Array, " retries"]
    cause: Array  # the status of the first failure
    is_far_off: Array  # whether the guess was so far off that the other starts set it aside

    def note(self, succeeded: bool) -> list[str]:
        names = [retry.name for retry, tried in zip(RETRIES, self.tried, strict=True) if tried][1:]
        if not names:
            return []
        if succeeded:
            cause = Status(int(self.cause)).name
            return [f"The guess ended as {cause}, so it started again from {names[-1]}."]
        return [f"It also tried other starts, in vain: {', '.join(names)}."]


class Restart(NamedTuple):
    """The next attempt. One that only revises the scales goes on with the count and the history."""

    starts: tuple[Start, ...]
    barrier: Array  # what that of the last attempt was worth, in the user's cost
    retry: Array
    restores: Array
    is_relieved: Array  # whether the floors under the free durations have been lowered
    rescalings: Array
    restorations: Array
    steps: Array
    history: Array
    retries: Retries
    going: Array

    @property
    def is_first(self) -> Array:
        return (
            (self.retry == 0) & (self.rescalings == 0) & (self.restorations == 0) & ~self.restores
        )

    @classmethod
    def first(cls, starts: tuple[Start, ...], history: Array) -> "Restart":
        zero, no = xp.zeros((), np.int32), xp.asarray(False)
        retries = Retries(xp.arange(len(RETRIES)) == 0, zero + int(Status.RUNNING), no)
        return cls(
            starts, xp.zeros((), real()), zero, no, no, zero, zero, zero, history, retries, ~no
        )


def with_floors(
    model: Model, guesses: Sequence[Start], scales: Sequence[Scales], plan: Restart
) -> tuple[Scales, ...]:
    """An infeasible iterate may shrink a duration without end, so the floors follow the guess."""
    share = SHORTEST * xp.where(plan.is_relieved, SHORTEST, 1)
    return tuple(
        own._replace(shortest=as_real(share * frozen(phase.duration(guess.path.theta))))
        for phase, guess, own in zip(model.phases, guesses, scales, strict=True)
    )


def rests_on_a_floor(
    model: Model, scales: Sequence[Scales], paths: Sequence[Trajectory], tol: Array
) -> Array:
    """Whether such a floor adds to the cost of these scaled paths, as after a long guess."""
    allowed = _FLOOR_PRICE * tol * cost_size(xp.sum(join([path.cost for path in paths])))
    rests = [xp.asarray(False)]
    for phase, own, path in zip(model.phases, scales, paths, strict=True):
        if phase.spec.free_time:
            column = phase.spec.duration
            is_ours = phase.limits.first[0, column] == own.shortest
            rests.append(is_ours & (path.first[column] * phase.bounds.first[0, column] > allowed))
    return _of_any_phase(rests)


def scaled_starts(model: Model, plan: Restart) -> tuple[Start, ...]:
    """Multipliers mean nothing if they come of a barrier that dwarfs the cost at its new scale."""
    is_swamped = plan.barrier > xp.abs(model.cost_scale)
    return tuple(
        select(is_swamped, start.cold(), start).scaled(phase)
        for start, phase in zip(plan.starts, model.phases, strict=True)
    )


def prepared(model: Model, state: State, plan: Restart) -> State:
    ceiling = _RESTORED_CEILING * _CEILING_FALL ** (plan.restorations - 1.0)
    has_own_scales = plan.starts[0].warm | (plan.rescalings > 0)
    cost = xp.sum(join([start.path.cost for start in plan.starts])) / model.cost_scale
    is_seen = has_own_scales & (xp.abs(cost) < LEAST_COST**0.5)
    return state._replace(
        cost_may_shrink=~is_seen & (model.phases[0].stated_scales[-1] == 0),
        revisable=plan.rescalings < MAX_RESCALINGS,
        shrink_below=shrink_below(program_of(model, state), state, has_own_scales),
        ceiling=xp.where(plan.restorations > 0, ceiling, state.ceiling),
        shift=xp.where(plan.restores, FIRST_DAMPING, state.shift),
    )


def _plain(model: PhaseModel, start: Start) -> Start:
    """The guess that the statement implies, on the same mesh and with the same duration."""
    spec, path, (ends, u, design, _) = model.spec, start.path, model.defaults
    first, last = padded(ends, 0, spec.integrals.size)
    x = first + spread(path.edges, np.linspace(0, 1, 4))[..., None] * (last - first)
    theta = join([design, path.theta[spec.design.size :]])
    held = Curve(path.edges, xp.broadcast_to(u, path.u.coefficients.shape))
    return start._replace(path=path._replace(x=Curve(path.edges, x), u=held, theta=theta))


def _is_far_off(guess: Start, plain: Start, loop: Loop) -> Array:
    """Whether a guess is far from obeying the dynamics, or dwarfs the ends that are given."""
    guessed, given = (largest(each.path.x.coefficients, (0, 1)) for each in (guess, plain))
    dwarfs = xp.any((given > 0) & (guessed > _FAR_SIZE * given))
    return ~guess.warm & (dwarfs | (loop.history[0, 1] > _FAR_VIOLATION))


def _varied(model: PhaseModel, start: Start, retry: Array) -> Start:
    """The start with the duration and the bumps of a retry."""
    spec, path, random = model.spec, start.path, np.random.default_rng(0)

    def bumped(curve: Curve, sizes: Array, offset: float) -> Curve:
        angle = np.pi * spread(curve.edges, np.linspace(0, 1, curve.degree + 1))[..., None]
        a, b, c = random.normal(size=(3, len(sizes)))
        bump = offset * a + b * xp.sin(angle) + c * xp.sin(2 * angle) / 2
        return Curve(
            curve.edges, curve.coefficients + xp.asarray(anew(_NUDGE))[retry] * sizes * bump
        )

    theta = path.theta
    if spec.free_time:
        most = model.limits.first[1, spec.variables - 1]
        longer = xp.minimum(theta[-1] * xp.asarray(anew(_STRETCH))[retry], most)
        theta = xp.where(np.arange(spec.p) == spec.p - 1, longer, theta)
    x, u = bumped(path.x, model.scale[spec.x], 0), bumped(path.u, model.scale[spec.u], 1)
    return start._replace(path=path._replace(x=x, u=u, theta=theta))


def _differs(one: Start, other: Start) -> Array:
    x, u = (
        a.coefficients != b.coefficients for a, b in zip(one.path[:2], other.path[:2], strict=True)
    )
    return xp.any(x) | xp.any(u)


def _of_any_phase(flags: Iterable[Array]) -> Array:
    return xp.any(xp.stack(list(flags)))


def final_status(status: Array) -> Array:
    return xp.where(status < Status.RUNNING, Status.STALLED, status).astype(np.int32)


def _is_worth_retrying(status: Array, loop: Loop, tol: Array) -> Array:
    """A stall at a feasible path is a kink or round-off, which another start would meet too."""
    age = xp.minimum(loop.steps, len(loop.history)) - 1 - np.arange(len(loop.history))
    recent = xp.where(status == Status.STEP_LIMIT, RECENT, 1)
    violation = xp.min(xp.where((age >= 0) & (age < recent), loop.history[:, 1], np.inf))
    stopped = (status == Status.STALLED) | (status == Status.STEP_LIMIT)
    local = np.array([Status.INFEASIBLE, Status.NOT_FINITE, Status.NOT_A_MINIMUM])
    return (stopped & ~(violation <= tol**0.5)) | xp.any(status == local)


def next_plan(
    model: Model,
    guesses: Sequence[Start],
    plan: Restart,
    loop: Loop,
    paths: Sequence[Trajectory],
    tol: Array,
    persists: Array,
    is_held_up: Array,
) -> tuple[Restart, Array]:
    """After an attempt that ended at `paths`; and whether that is the one to report so far."""
    status, index = loop.state.status, np.arange(len(RETRIES))
    paths, wound = zip(*map(unwound, model.phases, paths), strict=True)
    unwinds = _of_any_phase(wound) & (status == Status.SUCCESS) & (plan.rescalings < MAX_RESCALINGS)
    relieves = is_held_up & (status == Status.SUCCESS)
    revises, restored = (status == OFF_SCALE) | unwinds | relieves, status == RESTORED
    plains, warm = list(map(_plain, model.phases, guesses)), guesses[0].warm
    is_far_off = (plan.retry == 0) & _of_any_phase(map(_is_far_off, guesses, plains, repeat(loop)))
    sticks = (status == STUCK) & (plan.restorations < MAX_RESTORATIONS) & ~is_far_off
    continues, is_first = revises | restored | sticks, plan.retry == 0
    status = final_status(status)
    cause = xp.where(is_first, status, plan.retries.cause)
    is_saddle, is_finite = cause == Status.NOT_A_MINIMUM, cause != Status.NOT_FINITE
    can_stretch = any(phase.spec.free_time for phase in model.phases)
    applies = (index > plan.retry) & ((index != 1) | warm) & (~is_saddle | (_NUDGE > 0))
    applies = applies & (is_finite | ~_RESTORES) & ((_STRETCH == 1) | can_stretch)
    applies = applies & (~_PLAIN | (~warm & _of_any_phase(map(_differs, plains, guesses))))
    # A later phase would be rolled out from its guess, and not from where the one before ends.
    rolls_out = len(model.phases) == 1 and not model.phases[0].parallel
    applies = applies & (~_ROLLS_OUT | rolls_out)
    retries = ~continues & (status != Status.SUCCESS) & xp.any(applies) & persists
    retries = retries & (~is_first | _is_worth_retrying(status, loop, tol))
    retry = xp.where(retries, xp.argmax(applies), plan.retry).astype(np.int32)
    restores = sticks | (revises & plan.restores) | (retries & xp.asarray(_RESTORES)[retry])

    def next_start(
        phase: PhaseModel, guess: Start, plain: Start, path: Trajectory, sizes: Array
    ) -> Start:
        reached = guess._replace(path=path).cold(xp.where(restores, SOLVED_GAP, _RESTORED_GAP))
        gap = xp.maximum(loop.state.mu, _RESCALED_GAP)
        reached = select(
            revises & ~restores, reached._replace(path=path, warm=~reached.warm, gap=gap), reached
        )
        keeps_scale = padded(is_zero(sizes), 0, phase.spec.rows.size)
        reached = reached._replace(scale=xp.where(keeps_scale, phase.scale, 0))
        sets_aside = xp.asarray(_PLAIN)[retry] | (plan.retries.is_far_off | is_far_off)
        fresh = _varied(phase, select(sets_aside, plain, guess).cold(), retry)
        if rolls_out:
            is_due = retries & xp.asarray(_ROLLS_OUT)[retry]
            fresh = control.rarely(is_due, partial(rolled_out, phase), fresh)
        return select(continues, reached, fresh)

    extents = Extents.of(program_of(model, loop.state), loop.state.iterate.variables)
    sizes = split(extents.sizes, [phase.spec.variables for phase in model.phases])
    following = Restart(
        starts=tuple(map(next_start, model.phases, guesses, plains, paths, sizes)),
        barrier=xp.where(revises & ~restores, loop.state.mu * xp.abs(model.cost_scale), 0),
        retry=retry,
        restores=restores,
        is_relieved=(plan.is_relieved | relieves) & ~retries,
        rescalings=xp.where(retries, 0, plan.rescalings * ~relieves + revises).astype(np.int32),
        restorations=xp.where(retries, 0, plan.restorations + restored).astype(np.int32),
        # The iterate at which it stopped is judged again, and takes the same row.
        steps=xp.where(continues, loop.steps - ~sticks, 0).astype(np.int32),
        history=xp.where(continues, loop.history, np.nan).astype(real()),
        retries=Retries(
            plan.retries.tried | (index == retry), cause, plan.retries.is_far_off | is_far_off
        ),
        going=continues | retries,
    )
    # A feasible path, though it is no optimum, disproves a verdict of infeasible.
    disproves = (
        (cause == Status.INFEASIBLE)
        & (plan.restorations > 0)
        & ~continues
        & (status != Status.INFEASIBLE)
    )
    return following, is_first | (status == Status.SUCCESS) | disproves
