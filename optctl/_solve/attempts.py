"""The iterations on one mesh: scale, begin, iterate, and if need be rescale or start again.

This is written once. `Engine` says what runs the method's own steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, any_of, select, strongly_typed, xp
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._methods.base import HasStatus, Loop, Report, blank_history, iterate, new_loop
from optctl._methods.interior.method import InteriorPoint, Restoration
from optctl._model.model import Model
from optctl._model.phase import Scales
from optctl._model.trajectory import Start
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies import recovery, rescaling
from optctl._solve.remedies.angles import may_wind, unwound
from optctl._solve.remedies.recovery import Outcome, Restart, Retries


class Inputs(NamedTuple):
    """All that a solve on one mesh takes, as one pytree of arrays."""

    method: Boxed
    model: Model  # with unit scales
    starts: tuple[Start, ...]  # of each phase
    tol: Array
    max_steps: Array
    persists: Array  # whether a failure is followed by other starts
    is_cautious: Array  # whether the search keeps to the dynamics, which the starts must obey
    scales: tuple[Scales, ...] | None = None  # for the first attempt; void with a cost of zero

    @property
    def intervals(self) -> int:
        return sum(start.path.spent.size for start in self.starts)


def begin(method: Boxed, model: Model, starts: tuple[Start, ...], tol: Array) -> HasStatus:
    opened = method.open()
    return strongly_typed(opened.begin(opened.subject(model), starts, tol))


def advance(
    method: Boxed, model: Model, loop: Loop, tol: Array, max_steps: Array, pause_at: Array
) -> Loop:
    opened = method.open()
    step = lambda state, may_move: opened.step(opened.subject(model), state, tol, may_move)
    return iterate(step, loop, max_steps, pause_at)


def report(method: Boxed, model: Model, state: HasStatus) -> Report:
    opened = method.open()
    return opened.report(opened.subject(model), state)


class Engine(NamedTuple):
    """The functions above, or compiled or watched forms of them."""

    begin: Callable = begin
    advance: Callable[..., Loop] = advance
    report: Callable[..., Report] = report


class Attempt(NamedTuple):
    scales: tuple[Scales, ...]
    loop: Loop
    report: Report


# The next attempt, the one to report, and each phase's first scales.
_Carry = tuple[Restart, Attempt, tuple[Array, ...]]


def _in_phase(
    run: Callable[[Boxed, Loop], Loop], method: Boxed, loop: Loop, restores: Array
) -> Loop:
    """Under `vmap` a branch runs both sides, so the unwanted loop is told that it has ended."""

    def only_if(wanted: Array) -> Loop:
        status = xp.where(wanted, loop.state.status, Status.SUCCESS).astype(np.int32)
        return loop._replace(state=loop.state._replace(status=status))

    restore = lambda: run(Boxed.of(Restoration()), only_if(restores))
    return control.cond(restores, restore, lambda: run(method, only_if(~restores)))


def converge(inputs: Inputs, rows: int, engine: Engine) -> tuple[Attempt, Retries]:
    """`rows` is the length of the history. After all attempts fail, the first failure stands."""
    boxed, model, starts, tol, max_steps, persists, is_cautious, known = inputs
    method = boxed.open()
    recovers = isinstance(method, InteriorPoint) and method._recovers

    def attempt(restart: Restart) -> Attempt:
        afresh = lambda: strongly_typed(scales_by_phase(model, restart.starts))
        if known is None:
            scales = afresh()
        else:
            scales = control.rarely(
                ~restart.is_first | xp.any(known[0].cost == 0), lambda _: afresh(), known
            )
        scales = rescaling.with_floors(model, starts, scales, restart.is_relieved)
        scaled = model.scaled(scales)
        state = engine.begin(boxed, scaled, recovery.scaled_starts(scaled, restart), tol)
        state = recovery.prepared(scaled, state, restart) if recovers else state
        loop = new_loop(state, model.is_valid(), 1, 1)._replace(
            steps=restart.steps, history=restart.history
        )
        run = lambda method, loop: engine.advance(
            method, scaled, loop, tol, max_steps, max_steps + 1
        )
        loop = run(boxed, loop) if not recovers else _in_phase(run, boxed, loop, restart.restores)
        return strongly_typed(Attempt(scales, loop, engine.report(boxed, scaled, loop.state)))

    history = blank_history(rows, len(method.records))
    restart = strongly_typed(Restart.first(starts, history, is_cautious))
    if not recovers:
        return attempt(restart), restart.retries
    attempt_once, nothing = control.with_placeholder(attempt, restart)

    def again(carry: _Carry) -> _Carry:
        restart, kept, first = carry
        latest = attempt_once(restart)
        first = select(restart.is_first, tuple(own.columns for own in latest.scales), first)
        loop = rescaling.unless_swamped(latest.loop, latest.report.paths, latest.scales, first)
        latest = latest._replace(loop=loop)
        scaled = model.scaled(latest.scales)
        # A low step limit asks for the iterate that it stops at.
        is_cut = (latest.loop.state.status == Status.STEP_LIMIT) & (max_steps < method.max_steps)
        paths = scaled.each(lambda phase, path: path.unscaled(phase), latest.report.paths)

        def planned() -> tuple[Restart, Attempt]:
            straight, wound = zip(*scaled.each(unwound, paths), strict=True)
            flags = any_of(wound), is_held_up, tol, persists & ~is_cut
            ended = Outcome(scaled, starts, restart, latest.loop, straight, *flags)
            following, keep = recovery.next_restart(ended)
            return strongly_typed(following), select(keep, latest, kept)

        winds = any_of(scaled.each(may_wind, paths))
        is_done = (latest.loop.state.status == Status.SUCCESS) & ~winds
        is_held_up = (
            rescaling.rests_on_a_floor(scaled, latest.scales, latest.report.paths, tol)
            & ~restart.is_relieved
        )
        is_done = is_done & ~is_held_up
        done = lambda: (restart._replace(going=~is_done), latest)
        return *control.cond(is_done, done, planned), first

    unknown = tuple(0 * phase.scale for phase in model.phases)
    going = lambda carry: carry[0].going
    restart, kept, _ = control.while_loop(going, again, (restart, nothing, unknown))
    return kept, restart.retries
