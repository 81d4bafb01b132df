"""Jacob's EXTREM, as a machine that asks for one function value at a time.

A stage searches along a main direction and then along its orthogonal complement; the move of one
stage is the main direction of the next. Along each line it probes both sides and steps to the
vertex of the parabola. A slightly worse point is accepted, which lets it turn a sharp corner.
Written this way, XLA runs it for a JAX function and NumPy for a black box.

From the appendix of Jacob, NASA TM X-62,086 (1972).
"""

from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, largest, select, xp
from optctl._methods.parametric.plateau import Walk

# A retreat that fails is shortened, and every second time turned round.
_START, _BEHIND, _AHEAD, _VERTEX, _RETREAT, _RETREAT_THEN_TURN = range(6)
_MAX_STEPS_AHEAD = 20
_MAX_TRIES = 25


class Extrem(NamedTuple):
    x: Array
    trial: Array  # the point whose value it asks for
    values: Array  # at x, at the point before it, behind x, and ahead of it
    steps: Array  # of the probes, for each direction of a stage
    directions: Array
    probe: Array  # the signed length of the present probe or step
    counts: Array  # what is asked for, the direction, the tries along it, and the stages
    stage_x: Array  # where this stage began
    stage_values: Array  # the best value when the last two stages began
    best_x: Array
    best: Array

    @property
    def stages(self) -> Array:
        return self.counts[3]

    @property
    def is_between_stages(self) -> Array:
        return (self.counts[0] == _BEHIND) & (self.counts[1] == 0) & (self.stages > 0)

    def is_settled(self, tol: Array) -> Array:
        """Whether two stages in a row gained less than `tol`, and the probes hide no more."""
        flat = largest(self.values - self.values[0]) <= 100 * tol
        short = largest(self.steps) <= 100 * epsilon() * (1 + largest(self.x))
        return self.is_between_stages & (self.stage_values[1] - self.best <= tol) & (flat | short)


def _frame(main: Array, first: Array) -> Array:
    """The main direction, and the axes from `first` on made orthogonal to it, as rows."""
    size = len(main)
    axes = xp.roll(xp.eye(size), -first, axis=0)[: size - 1]
    q, r = xp.linalg.qr(xp.vstack([main, axes]).T)
    return (q * xp.where(xp.diag(r) < 0, -1, 1)).T


def begin(x: Array, steps: Array) -> Extrem:
    steps, nothing = steps + xp.zeros_like(x), xp.full((), np.inf, x.dtype)
    counts = xp.zeros(4, np.int32)
    return Extrem(
        x,
        x,
        xp.zeros(4),
        steps,
        _frame(steps, counts[3]),
        steps[0],
        counts,
        x,
        xp.full(2, nothing),
        x,
        nothing,
    )


def tell(state: Extrem, value: Array) -> Extrem:
    """Take the value at `state.trial`. One that is not finite is outside the boundaries."""
    asked, line, tries, stages = state.counts
    here, earlier, behind, ahead = state.values
    inside, step, probe = xp.isfinite(value), state.steps[line], state.probe
    improved = inside & (value < state.best)
    state = state._replace(
        best_x=xp.where(improved, state.trial, state.best_x),
        best=xp.where(improved, value, state.best),
    )
    behind = xp.where(asked == _BEHIND, value, behind)
    ahead = xp.where(asked == _AHEAD, value, ahead)

    stepping = asked >= _VERTEX
    moves = (asked == _START) | (stepping & inside & (value - here <= 4 * xp.abs(earlier - here)))
    ends_line = stepping & (moves | (tries >= _MAX_TRIES))
    # A probe outside the boundaries gives way to a short step to the other side.
    blocked = (asked == _AHEAD) & ~xp.isfinite(behind + ahead)
    retreats = blocked | ((asked >= _RETREAT) & ~ends_line)
    to_vertex = ((asked == _AHEAD) & ~blocked) | ((asked == _VERTEX) & ~ends_line)
    probe = xp.where(asked == _VERTEX, probe / xp.where(inside, 2, 10), probe)
    turns = xp.where(blocked, xp.isfinite(behind), asked == _RETREAT_THEN_TURN)
    probe = xp.where(retreats, probe / xp.where(turns, -4, 4), probe)
    bend = xp.abs(behind - 2 * here + ahead)
    distance = xp.where(behind == ahead, 0, probe * (behind - ahead) / (2 * bend))
    too_far = ~(xp.abs(distance) < _MAX_STEPS_AHEAD * step)
    distance = xp.where(too_far, _MAX_STEPS_AHEAD * probe * xp.sign(behind - ahead), distance)
    factor = xp.where(too_far, 2, xp.where(4 * xp.abs(distance) < step, 0.25, 1))
    factor = xp.where(to_vertex, factor, xp.where(retreats, 1 / 3, 1))
    steps = xp.maximum(
        state.steps * xp.where(np.arange(len(state.x)) == line, factor, 1), epsilon()
    )

    x = xp.where(moves, state.trial, state.x)
    earlier = xp.where(asked == _START, value, xp.where(moves, here, earlier))
    ends_stage = ends_line & (line == len(x) - 1)
    line, stages = xp.where(ends_stage, 0, line + ends_line), stages + ends_stage
    main = xp.where(xp.any(x != state.stage_x), x - state.stage_x, state.directions[0])
    directions = control.cond(
        ends_stage, lambda: _frame(main, stages % len(x)), lambda: state.directions
    )
    begins_line = ends_line | (asked == _START)
    probe = xp.where(begins_line, steps[line], probe)
    asked = xp.where(
        begins_line,
        _BEHIND,
        xp.where(
            retreats,
            xp.where(turns, _RETREAT, _RETREAT_THEN_TURN),
            xp.where(to_vertex, _VERTEX, _AHEAD),
        ),
    )
    offset = xp.where(begins_line, -probe, xp.where(to_vertex, distance, probe))
    return state._replace(
        x=x,
        trial=x + offset * directions[line],
        values=xp.stack([xp.where(moves, value, here), earlier, behind, ahead]),
        steps=steps,
        directions=directions,
        probe=probe,
        counts=xp.stack([asked, line, xp.where(begins_line, 0, tries + 1), stages]).astype(
            np.int32
        ),
        stage_x=xp.where(ends_stage, x, state.stage_x),
        stage_values=xp.where(
            ends_stage, xp.stack([state.best, state.stage_values[0]]), state.stage_values
        ),
    )


class Search(NamedTuple):
    """EXTREM can stop on an edge or a plateau, so this begins it again while that helps."""

    extrem: Extrem
    restarted_at: Array  # the best value at the last restart
    step: Array  # the first step of the next restart
    walk: Walk
    walking: Array  # whether it is looking for the end of a plateau, which comes last
    done: Array

    @classmethod
    def at(cls, x: Array, step: Array) -> "Search":
        extrem, no = begin(x, step), xp.array(False)
        return cls(extrem, extrem.best, xp.max(extrem.steps) / 10, Walk.along(0), no, no)

    def _searched(self, value: Array, tol: Array) -> "Search":
        extrem = tell(self.extrem, value)

        def restart() -> Search:
            # Other axes lead each restart, so that it does not meet the same edge the same way.
            fresh = begin(extrem.best_x, self.step)
            turned = _frame(
                xp.cos(extrem.stages + 2.4 * xp.arange(len(fresh.x))),
                extrem.stages % len(fresh.x),
            )
            return self._replace(
                extrem=fresh._replace(directions=turned, best=extrem.best),
                restarted_at=extrem.best,
                walk=Walk.along(0),
                walking=self.restarted_at - extrem.best <= tol / 3,
            )

        settled = extrem.is_settled(tol / 30)
        return control.cond(settled, restart, lambda: self._replace(extrem=extrem))

    def _walked(self, value: Array, tol: Array) -> "Search":
        extrem, walk = self.extrem, self.walk.told(value == self.extrem.best, self.step)
        escapes = xp.isfinite(value) & (value < extrem.best - tol / 3)
        x, best = select(escapes, (extrem.trial, value), (extrem.x, extrem.best))
        return self._replace(
            extrem=extrem._replace(x=x, stage_x=x, best_x=x, trial=x, best=best),
            walk=walk,
            walking=~escapes,
            done=~escapes & (walk.way >= 2 * len(x)),
        )

    def told(self, value: Array, tol: Array) -> "Search":
        """Take the value at `extrem.trial`."""
        search = control.cond(
            self.walking, lambda: self._walked(value, tol), lambda: self._searched(value, tol)
        )
        extrem = search.extrem
        along = extrem.x + search.walk.offset(len(extrem.x), self.step)
        trial = xp.where(search.walking, along, extrem.trial)
        return search._replace(extrem=extrem._replace(trial=trial))
