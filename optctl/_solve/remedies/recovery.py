"""What the default method does when it stops short: revise the scales, or try another start.

A failure may be only local, or come of scales that the guess misled. All of this is arithmetic on
arrays, so that `jit` and batches recover just as an eager solve does.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from optctl._engine import control
from optctl._engine.arrays import (
    Array,
    any_of,
    join,
    largest,
    padded,
    real,
    select,
    split,
    xp,
)
from optctl._errors import Status
from optctl._methods.base import Loop
from optctl._methods.interior.constants import FIRST_DAMPING
from optctl._methods.interior.judgement import (
    OFF_SCALE,
    RESTORED,
    STUCK,
    SWAMPED,
    is_zero,
    shrink_below,
)
from optctl._methods.interior.method import program_of
from optctl._methods.interior.state import State
from optctl._model.model import Model
from optctl._model.phase import LEAST_COST, PhaseModel
from optctl._model.trajectory import SOLVED_GAP, Start, Trajectory
from optctl._scaling.sizing import ROUND_OFF
from optctl._solve.remedies.rescaling import bears_the_cost, of_free_levels
from optctl._solve.starts.others import differs, nudged, straight
from optctl._solve.starts.rollout import rolled_out, rolls_out
from optctl._transcription.extents import Extents

# Each revision gains at least a factor of 30, so these cover a guess that is off by many orders.
MAX_RESCALINGS = 8
MAX_RESTORATIONS = 5
# From a feasible path the barrier starts lower, and the violation may rise only so far: at first
# to this, and after each further restoration to this share of what it was.
_RESTORED_GAP, _RESTORED_CEILING, _CEILING_FALL = 1e-2, 1.0, 0.3
# A cautious search keeps to the dynamics. It is slower, but cannot buy cost with defects, which on
# a sensitive path may be worth more than any control.
_CAUTIOUS_CEILING = 0.1
_RESCALED_GAP = 1e-4  # new scales may show that the barrier was lowered too soon
# A search that is stuck below the first barrier goes on from the second, which leaves it room.
_JAMMED_GAP, _UNJAMMED_GAP = 5e-4, 1e-3
_STEEP_FALL = 3e3  # of the cost's scale in one revision; that of a parabola falls by less
_RECENT = 10  # iterates, of which one must be feasible for slow progress to count as feasible
_FAR_SIZE, _FAR_VIOLATION = 100.0, 300.0  # restoration would take long from such a guess


RETRIES = (
    "the guess",
    "straight lines between the ends",
    "a rollout of the guessed controls",
    "a nudged guess",
)
_STRAIGHT, _ROLLED_OUT, _NUDGED = np.eye(len(RETRIES), dtype=bool)[1:]
_NUDGE = 0.1  # the size of a smooth bump in each state and control, by their scales


class Retries(NamedTuple):
    tried: Bool[Array, " retries"]
    cause: Array  # the status of the first failure
    is_far_off: Array  # whether the guess was so far off that the other starts set it aside

    def note(self, succeeded: bool) -> list[str]:
        names = [name for name, tried in zip(RETRIES, self.tried, strict=True) if tried][1:]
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
    cost_scale: Array  # that it had, or zero
    retry: Array
    is_cautious: Array
    restores: Array
    is_relieved: Array  # whether the floors under the free durations have been lowered
    confirms: Array  # whether it tests a least violation under scales taken from that path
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
    def first(cls, starts: tuple[Start, ...], history: Array, is_cautious: Array) -> "Restart":
        zero, no = xp.zeros((), np.int32), xp.asarray(False)
        retries = Retries(xp.arange(len(RETRIES)) == 0, zero + int(Status.RUNNING), no)
        flags, counts = (xp.asarray(is_cautious), no, no, no), (zero, zero, zero)
        unknown = xp.zeros((), real())
        return cls(starts, unknown, unknown, zero, *flags, *counts, history, retries, ~no)


def scaled_starts(model: Model, restart: Restart) -> tuple[Start, ...]:
    """Multipliers mean nothing if they come of a barrier that dwarfs the cost at its new scale."""
    is_swamped = restart.barrier > xp.abs(model.cost_scale)
    scaled = lambda phase, start: select(is_swamped, start.cold(), start).scaled(phase)
    return tuple(model.each(scaled, restart.starts))


def prepared(model: Model, state: State, restart: Restart) -> State:
    ceiling = _RESTORED_CEILING * _CEILING_FALL ** (restart.restorations - 1.0)
    ceiling = xp.where(restart.restorations > 0, ceiling, state.ceiling)
    has_own_scales = xp.any(restart.starts[0].warm) | (restart.rescalings > 0)
    cost = xp.sum(join([start.path.cost for start in restart.starts])) / model.members
    cost = cost / model.cost_scale
    # Down a steep cost, each scale shows only the way to the next.
    has_own_scales = has_own_scales & (restart.cost_scale <= _STEEP_FALL * xp.abs(model.cost_scale))
    is_seen = has_own_scales & (xp.abs(cost) < LEAST_COST**0.5)
    return state._replace(
        cost_may_shrink=~is_seen & (model.first.stated_scales[-1] == 0),
        revisable=restart.rescalings < MAX_RESCALINGS,
        shrink_below=shrink_below(program_of(model, state), state, has_own_scales),
        ceiling=xp.where(restart.is_cautious, _CAUTIOUS_CEILING, ceiling),
        shift=xp.where(restart.restores, FIRST_DAMPING, state.shift),
    )


def final_status(status: Array) -> Array:
    return xp.where(status < Status.RUNNING, Status.STALLED, status).astype(np.int32)


class Outcome(NamedTuple):
    """How an attempt ended."""

    model: Model  # with its scales
    guesses: Sequence[Start]
    restart: Restart  # from which it began
    loop: Loop
    paths: Sequence[Trajectory]  # in the user's units, and unwound
    was_wound: Array
    is_held_up: Array  # by the floor under a duration
    tol: Array
    persists: Array  # whether a failure may be followed by other starts

    @property
    def status(self) -> Array:
        return self.loop.state.status

    @property
    def plains(self) -> list[Start]:
        return self.model.each(straight, self.guesses)

    @property
    def is_far_off(self) -> Array:
        """Whether the guess is far from obeying the dynamics, or dwarfs the ends that are given."""
        flags = [self.loop.history[0, 1] > _FAR_VIOLATION]
        for pair in zip(self.guesses, self.plains, strict=True):
            guessed, given = (largest(each.path.x.coefficients, (-3, -2)) for each in pair)
            flags.append(xp.any((given > 0) & (guessed > _FAR_SIZE * given)))
        return any_of(flags) & (self.restart.retry == 0) & ~xp.any(self.guesses[0].warm)

    def onward(self, gap: Array | float, is_warm: Array | bool = False) -> Restart:
        """From the iterate, which is judged again and takes the same row of the history."""
        state, phases = self.loop.state, self.model.phases
        extents = Extents.of(program_of(self.model, state), state.iterate.variables)
        shapes = [(*phase.scale.shape[:-1], phase.spec.variables) for phase in phases]
        parts = zip(split(extents.sizes, list(map(prod, shapes))), shapes, strict=True)
        sizes = [part.reshape(shape) for part, shape in parts]

        def start(phase: PhaseModel, guess: Start, path: Trajectory, size: Array) -> Start:
            cold = guess._replace(path=path).cold(gap)
            shows_size = ~is_zero(size) | padded(
                bears_the_cost(phase, path), 0, len(size) - phase.spec.n
            )
            keeps_scale = ~padded(shows_size, 0, phase.spec.rows.size)
            # One that has sunk to round-off gets its first scale back, which its multipliers swamp.
            has_sunk = xp.any(~is_zero(size) & (size * phase.scale[: len(size)] < ROUND_OFF))
            found = select(is_warm & ~has_sunk, cold._replace(path=path, warm=~cold.warm), cold)
            kept = of_free_levels(phase, guess.path, path)
            return found._replace(scale=xp.where(keeps_scale, phase.scale, kept))

        return self.restart._replace(
            starts=tuple(self.model.each(start, self.guesses, self.paths, sizes)),
            barrier=xp.where(is_warm, state.mu * xp.abs(self.model.cost_scale), 0),
            cost_scale=xp.abs(self.model.cost_scale),
            steps=self.loop.steps - 1,
            history=self.loop.history,
        )


def _needs_new_scales(ended: Outcome) -> Array:
    unwinds = ended.was_wound & (ended.restart.rescalings < MAX_RESCALINGS)
    is_revised = (ended.status == Status.SUCCESS) & (unwinds | ended.is_held_up)
    is_unproven = (ended.status == Status.INFEASIBLE) & ~ended.restart.confirms
    return (ended.status == OFF_SCALE) | is_revised | is_unproven


def _rescaled(ended: Outcome) -> Restart:
    last, relieves = ended.restart, ended.is_held_up & (ended.status == Status.SUCCESS)
    gap = xp.where(last.restores, SOLVED_GAP, xp.maximum(ended.loop.state.mu, _RESCALED_GAP))
    return ended.onward(gap, ~last.restores)._replace(
        confirms=last.confirms | (ended.status == Status.INFEASIBLE),
        is_relieved=last.is_relieved | relieves,
        rescalings=last.rescalings * ~relieves + 1,
    )


def _is_jammed(ended: Outcome) -> Array:
    """Against its limits, under a low barrier. Restoration would forget the cost."""
    is_low = ended.loop.state.mu < _JAMMED_GAP
    return (ended.status == STUCK) & is_low & (ended.restart.rescalings < MAX_RESCALINGS)


def _unjammed(ended: Outcome) -> Restart:
    return ended.onward(_UNJAMMED_GAP, True)._replace(rescalings=ended.restart.rescalings + 1)


def _is_stuck(ended: Outcome) -> Array:
    may_restore = (ended.restart.restorations < MAX_RESTORATIONS) & ~ended.is_far_off
    return (ended.status == STUCK) & may_restore


def _restoring(ended: Outcome) -> Restart:
    """Under the same scales: a path that is stuck near its guess shows only how little it moved."""
    restart = ended.onward(SOLVED_GAP)
    starts = ended.model.each(lambda phase, own: own._replace(scale=phase.scale), restart.starts)
    return restart._replace(starts=tuple(starts), restores=xp.asarray(True), steps=ended.loop.steps)


def _resumed(ended: Outcome) -> Restart:
    count = ended.restart.restorations + 1
    return ended.onward(_RESTORED_GAP)._replace(restores=xp.asarray(False), restorations=count)


def _is_worth_retrying(ended: Outcome) -> Array:
    """A stall at a feasible path is a kink or round-off, which another start would meet too."""
    status, loop = final_status(ended.status), ended.loop
    age = xp.minimum(loop.steps, len(loop.history)) - 1 - np.arange(len(loop.history))
    recent = xp.where(status == Status.STEP_LIMIT, _RECENT, 1)
    violation = xp.min(xp.where((age >= 0) & (age < recent), loop.history[:, 1], np.inf))
    stopped = (status == Status.STALLED) | (status == Status.STEP_LIMIT)
    local = np.array([Status.INFEASIBLE, Status.NOT_FINITE, Status.NOT_A_MINIMUM, SWAMPED])
    return (stopped & ~(violation <= ended.tol**0.5)) | xp.any(ended.status == local)


def _open_retries(ended: Outcome) -> Bool[Array, " retries"]:
    is_plain = xp.any(ended.guesses[0].warm) | ~any_of(map(differs, ended.plains, ended.guesses))
    is_saddle = ended.restart.retries.cause == Status.NOT_A_MINIMUM
    is_moot = (_STRAIGHT & is_plain) | (_ROLLED_OUT & (not rolls_out(ended.model)))
    return (np.arange(len(RETRIES)) > ended.restart.retry) & ~is_moot & (_NUDGED | ~is_saddle)


def _has_another_start(ended: Outcome) -> Array:
    """A guess that is far off is set aside even in a solve that only tries something out."""
    is_due = (ended.restart.retry > 0) | _is_worth_retrying(ended)
    persists = ended.persists | (ended.is_far_off & (ended.status != Status.STEP_LIMIT))
    return (ended.status != Status.SUCCESS) & is_due & persists & xp.any(_open_retries(ended))


def _has_an_end_to_meet(model: PhaseModel) -> Array:
    """Beyond its stop. A rollout misses that, and caution would slow the way there."""
    return xp.any(xp.isfinite(model.limits.last[:, : model.spec.columns - model.spec.until]))


def _started_again(ended: Outcome, is_due: Array) -> Restart:
    record, retry = ended.restart.retries, xp.argmax(_open_retries(ended))
    chosen = np.arange(len(RETRIES)) == retry
    _, is_straight, is_rolled_out, is_nudged = chosen

    def start(phase: PhaseModel, guess: Start, plain: Start) -> Start:
        fresh = select(is_straight | record.is_far_off, plain, guess).cold()
        fresh = nudged(phase, fresh, _NUDGE * is_nudged)
        if not rolls_out(ended.model):
            return fresh
        return control.rarely(is_due & is_rolled_out, partial(rolled_out, phase), fresh)

    starts = tuple(ended.model.each(start, ended.guesses, ended.plains))
    is_cautious = is_rolled_out & ~any_of(ended.model.each(_has_an_end_to_meet))
    restart = Restart.first(starts, np.nan * ended.loop.history, is_cautious)
    return restart._replace(retry=retry, retries=record._replace(tried=record.tried | chosen))


# Each is a test of whether it applies, and the next attempt. The first that applies is taken.
_CONTINUATIONS = (
    (_needs_new_scales, _rescaled),
    (_is_jammed, _unjammed),
    (_is_stuck, _restoring),
    (lambda ended: ended.status == RESTORED, _resumed),
)


def next_restart(ended: Outcome) -> tuple[Restart, Array]:
    """The next attempt, if there is one; and whether the last is the one to report so far."""
    last, status = ended.restart, final_status(ended.status)
    cause = xp.where(last.retry == 0, status, last.retries.cause)
    record = Retries(last.retries.tried, cause, last.retries.is_far_off | ended.is_far_off)
    ended = ended._replace(restart=last._replace(retries=record))
    cases = [(applies(ended), partial(propose, ended)) for applies, propose in _CONTINUATIONS]
    continues = any_of(applies for applies, _ in cases)
    retries = ~continues & _has_another_start(ended)
    cases.append((retries, partial(_started_again, ended, retries)))
    following = control.first_of(cases, ended.restart._replace(going=xp.asarray(False)))
    # A feasible path, though it is no optimum, disproves a verdict of infeasible.
    disproves = (cause == Status.INFEASIBLE) & (status != cause) & (last.restorations > 0)
    return following, (last.retry == 0) | (status == Status.SUCCESS) | (disproves & ~continues)
