"""Rounding by dynamic programming on a quadratic model, with the dwell times and switching costs.

It goes forward through the stages with many schedules at once. Of those that reach nearly the same
state on the same levels, it keeps the cheapest. All that is no level stays as it is on the path.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from optctl._solve.schedules.quadratic import Quadratic, Weights
from optctl._solve.schedules.rules import Rules

_WORK = 2e6  # schedules kept, times stages: about a second
_FEWEST, _MOST = 64, 4096  # schedules kept
_DIRECTIONS = 3  # of the state, in which two schedules are told apart
_GRAZED = 1e-7  # of a scale: an excess that a solve would not notice


class _Beam(NamedTuple):
    state: Float[np.ndarray, "schedules s"]
    cost: Float[np.ndarray, " schedules"]
    levels: Int[np.ndarray, "schedules controls"]
    free_at: Float[np.ndarray, "schedules controls"]  # when each may next change
    parent: Int[np.ndarray, " schedules"]  # among those of the stage before

    def taken(self, which: np.ndarray) -> "_Beam":
        return _Beam(*(part[which] for part in self))


def _branched(beam: _Beam, control: int, rules: Rules, time: float) -> _Beam:
    """With every level that a control may take in the slot that starts at this time."""
    count, old = len(beam.cost), beam.levels[:, control]
    is_open = (old[:, None] == np.arange(rules.levels)) | (beam.free_at[:, control, None] <= time)
    which, new = np.nonzero(is_open.reshape(count, -1))
    beam, old = beam.taken(which), old[which]
    beam.levels[:, control] = new
    waits = np.where(new == old, beam.free_at[:, control], time + rules.dwell[new])
    beam.free_at[:, control] = np.maximum(waits, time)
    return beam._replace(cost=beam.cost + np.where(old < 0, 0, rules.costs[old, new]))


def _advanced(beam: _Beam, model: Quadratic, stage: int, steps: np.ndarray, price: float) -> _Beam:
    v = np.hstack([steps, beam.state])
    cost = beam.cost + v @ model.linear[stage] + np.sum(v @ model.forms[stage] * v, axis=1) / 2
    (lo, hi), (linear, squared) = model.limits[:, stage], model.prices[:, stage]
    found, is_hard = v @ model.columns[stage].T, np.isinf(linear)
    excess = np.maximum(np.maximum(lo - found, found - hi) - _GRAZED, 0)
    cost = (
        cost + excess @ np.where(is_hard, price, linear) + excess**2 @ np.where(is_hard, 0, squared)
    )
    return beam._replace(state=v @ model.links[stage].T + model.shifts[stage], cost=cost)


def _thinned(beam: _Beam, model: Quadratic, stage: int, width: int) -> _Beam:
    if len(beam.cost) <= width:
        return beam
    to_go = (
        beam.state @ model.slopes[stage]
        + np.sum(beam.state @ model.bends[stage] * beam.state, 1) / 2
    )
    beam = beam.taken(np.argsort(beam.cost + to_go, kind="stable"))
    centred = np.nan_to_num(beam.state - beam.state[0])
    near = centred[:width]
    sizes, ways = np.linalg.eigh(near.T @ near / width)
    sizes, ways = np.sqrt(np.maximum(sizes[::-1][:_DIRECTIONS], 0)), ways[:, ::-1][:, :_DIRECTIONS]
    ranks = [np.unique(each, return_inverse=True)[1] for each in (*beam.levels.T, *beam.free_at.T)]
    mode = np.unique(np.column_stack(ranks) @ _mixers(len(ranks)), return_inverse=True)[1]
    # The widest cell of which the spread of the states fills no more than there is room for.
    room = max(width / (mode.max() + 1), 1)
    cell = max(
        np.max(4 * (np.cumprod(sizes) / room) ** (1 / np.arange(1, len(sizes) + 1))), _GRAZED
    )
    cells = np.round(np.clip(centred @ ways / cell, -1e9, 1e9)).astype(np.int64)
    keys = np.column_stack([mode, cells]) @ _mixers(1 + len(sizes))
    return beam.taken(np.sort(np.unique(keys, return_index=True)[1])[:width])


def _mixers(count: int) -> np.ndarray:
    """Large odd numbers, with which a row of whole numbers becomes one key."""
    return np.random.default_rng(0).integers(2**61, 2**62, count) | 1


def rounded(
    model: Quadratic,
    weights: Sequence[Weights],
    rules: Sequence[Rules],
    price: float,
    count: int,
    pause: Callable[[], None],
) -> list[list[np.ndarray]]:
    """The `count` best schedules, as the level of each control in each slot.

    An excess over a hard limit costs `price`.
    """
    stages, size = model.shifts.shape
    width = int(np.clip(_WORK / stages / max(each.levels for each in rules), _FEWEST, _MOST))
    first = [[each.before for each in rules]], [[each.first_change for each in rules]]
    beam = _Beam(np.zeros((1, size)), np.zeros(1), *map(np.array, first), np.zeros(1, int))  # type: ignore[call-arg]
    slots, trail = [-1] * len(rules), []
    for stage in range(stages):
        beam, begun = beam._replace(parent=np.arange(len(beam.cost))), []
        here = [own.stage == stage for own in weights]
        for control, (own, is_here) in enumerate(zip(weights, here, strict=True)):
            if is_here.any() and (slot := own.slot[is_here][0]) != slots[control]:
                slots[control] = slot
                beam = _branched(beam, control, rules[control], rules[control].starts[slot])
                begun.append((control, slot))
        steps = np.zeros((len(beam.cost), model.own))
        for own, is_here, levels in zip(weights, here, beam.levels.T, strict=True):
            is_on = levels[:, None] == own.level[is_here]
            steps[:, own.unknown[is_here]] = np.where(
                is_on, own.to_one[is_here], own.to_zero[is_here]
            )
        beam = _thinned(_advanced(beam, model, stage, steps, price), model, stage, width)
        trail.append((beam.parent, beam.levels, begun))
        pause()
    chosen = np.argsort(beam.cost, kind="stable")[:count]
    found = [np.zeros((len(chosen), len(each.starts)), int) for each in rules]
    for parent, levels, begun in reversed(trail):
        for control, slot in begun:
            found[control][:, slot] = levels[chosen, control]
        chosen = parent[chosen]
    return [list(each) for each in zip(*found, strict=True)]
