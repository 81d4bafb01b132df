"""The iterations on one mesh: scale, begin, iterate, and if need be rescale or start again.

This is written once. `Engine` says what runs the method's own steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from optctl._errors import Status
from optctl._methods.base import Loop, Report, blank_history, iterate, new_loop
from optctl._methods.interior.method import InteriorPoint, Restoration
from optctl._model.model import Model
from optctl._model.phase import Scales
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics import control
from optctl._numerics.arrays import Array, select, strongly_typed, xp
from optctl._numerics.trees import Boxed
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies import recovery
from optctl._solve.remedies.angles import may_wind
from optctl._solve.remedies.recovery import Restart, Retries


class Inputs(NamedTuple):
    """All that a solve on one mesh takes, as one pytree of arrays."""

    method: Boxed
    model: Model  # with unit scales
    starts: tuple[Start, ...]  # of each phase
    tol: Array
    max_steps: Array
    persists: Array  # whether a failure is followed by other starts
    scales: tuple[Scales, ...] | None = None  # for the first attempt; void with a cost of zero

    @property
    def intervals(self) -> int:
        return sum(len(start.path.spent) for start in self.starts)


def begin(method: Boxed, model: Model, starts: tuple[Start, ...], tol: Array) -> PyTree:
    opened = method.open()
    return strongly_typed(opened.begin(opened.subject(model), starts, tol))


def advance(
    method: Boxed, model: Model, loop: Loop, tol: Array, max_steps: Array, pause_at: Array
) -> Loop:
    opened = method.open()
    step = lambda state, may_move: opened.step(opened.subject(model), state, tol, may_move)
    return iterate(step, loop, max_steps, pause_at)


def report(method: Boxed, model: Model, state: PyTree) -> Report:
    opened = method.open()
    return opened.report(opened.subject(model), state)


class Engine(NamedTuple):
    """The functions above, or compiled or watched forms of them."""

    scale: Callable[..., tuple[Scales, ...]] = scales_by_phase
    begin: Callable[..., PyTree] = begin
    advance: Callable[..., Loop] = advance
    report: Callable[..., Report] = report


class Attempt(NamedTuple):
    scales: tuple[Scales, ...]
    loop: Loop
    report: Report


def _in_phase(
    run: Callable[[Boxed, Loop], Loop], method: Boxed, loop: Loop, restores: Array
) -> Loop:
    """Under `vmap` a branch runs both sides, so the unwanted loop is told that it has ended."""

    def only_if(wanted: Array) -> Loop:
        status = xp.where(wanted, loop.state.status, Status.SUCCESS).astype(np.int32)
        return loop._replace(state=loop.state._replace(status=status))

    restore = lambda: run(Boxed.of(Restoration()), only_if(restores))
    return control.cond(restores, restore, lambda: run(method, only_if(~restores)))


def converge(inputs: Inputs, rows: int, stages: Engine) -> tuple[Attempt, Retries]:
    """`rows` is the length of the history. After all attempts fail, the first failure stands."""
    boxed, model, starts, tol, max_steps, persists, known = inputs
    method = boxed.open()
    recovers = isinstance(method, InteriorPoint) and method._recovers

    def attempt(plan: Restart) -> Attempt:
        afresh = lambda: strongly_typed(stages.scale(model, plan.starts))
        if known is None:
            scales = afresh()
        else:
            scales = control.rarely(
                ~plan.is_first | (known[0].cost == 0), lambda _: afresh(), known
            )
        scales = recovery.with_floors(model, starts, scales, plan)
        scaled = model.scaled(scales)
        state = stages.begin(boxed, scaled, recovery.scaled_starts(scaled, plan), tol)
        state = recovery.prepared(scaled, state, plan) if recovers else state
        loop = new_loop(state, model.is_valid(), 1, 1)._replace(
            steps=plan.steps, history=plan.history
        )
        run = lambda method, loop: stages.advance(
            method, scaled, loop, tol, max_steps, max_steps + 1
        )
        loop = run(boxed, loop) if not recovers else _in_phase(run, boxed, loop, plan.restores)
        return strongly_typed(Attempt(scales, loop, stages.report(boxed, scaled, loop.state)))

    plan = strongly_typed(Restart.first(starts, blank_history(rows, len(method.records))))
    if not recovers:
        return attempt(plan), plan.retries
    attempt_once, nothing = control.with_placeholder(attempt, plan)

    def again(carry: tuple[Restart, Attempt]) -> tuple[Restart, Attempt]:
        plan, kept = carry
        latest = attempt_once(plan)
        scaled = model.scaled(latest.scales)
        # A low step limit asks for the iterate that it stops at.
        is_cut = (latest.loop.state.status == Status.STEP_LIMIT) & (max_steps < method.max_steps)
        paths = list(map(Trajectory.unscaled, latest.report.paths, scaled.phases))

        def planned() -> tuple[Restart, Attempt]:
            following, keep = recovery.next_plan(
                scaled, starts, plan, latest.loop, paths, tol, persists & ~is_cut, is_held_up
            )
            return strongly_typed(following), select(keep, latest, kept)

        is_done = latest.loop.state.status == Status.SUCCESS
        for phase, path in zip(scaled.phases, paths, strict=True):
            is_done = is_done & ~may_wind(phase, path)
        is_held_up = (
            recovery.rests_on_a_floor(scaled, latest.scales, latest.report.paths, tol)
            & ~plan.is_relieved
        )
        is_done = is_done & ~is_held_up
        return control.cond(is_done, lambda: (plan._replace(going=~is_done), latest), planned)

    plan, kept = control.while_loop(lambda carry: carry[0].going, again, (plan, nothing))
    return kept, plan.retries
