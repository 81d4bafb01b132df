"""The curvature that a bang-bang switch has in the problem, and lacks on a mesh.

A switch lies where the switching function s, the density of the two limits' multipliers, is zero.
A change ds moves it by ds / s', and so adds the impulse jump * ds / s' to the control: Maurer and
Osmolovskii's second variation. On a mesh the switch moves in fits instead. It sticks at an edge
and slips within an interval, so its exact derivative is zero or far too large. Here the limits
beside a switch get the stiffness that yields the right impulse.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import Array, xp
from optctl._methods.interior.barrier import of_excess, own, spans_by_column, with_excess
from optctl._methods.interior.state import State
from optctl._transcription.program import StageProgram

_ON_A_LIMIT = 1e-3  # of the distance between the two
_BLUR = 2  # intervals, over which a mesh spreads a jump
_JUMP = 0.1  # of the distance between the limits, from one interval to the next


class Softened(NamedTuple):
    products: Float[Array, "2 rows points columns"]  # of each slack and its multiplier
    is_at_a_jump: Bool[Array, "rows 1 columns"]  # but for a column that has been softened


def _from_row(rows: Array, offset: int) -> Array:
    """What the row so far after each has, and zero past the ends."""
    room = abs(offset)
    wider = xp.pad(rows, [(room, room)] + [(0, 0)] * (rows.ndim - 1))
    return wider[room + offset : room + offset + len(rows)]


def _runs_on(program: StageProgram) -> Bool[Array, "rows 1"]:
    """Whether a switch may pass into the next row. A knot or a step holds it for good."""
    has_length = ~(program.is_idle | program.is_exact)
    segment = program.grid.points.segment[:, -1]
    return ((_from_row(segment, 1) == segment) & has_length & np.append(has_length[1:], False))[
        :, None
    ]


def _in_a_switch(side: Array, runs_on: Array) -> Bool[Array, "rows columns"]:
    """Whether the edge after each row is on a short way from one limit to the other."""
    found, is_open = xp.zeros(side.shape, bool), runs_on
    for edges in range(1, _BLUR + 2):
        sets_out = is_open & (side * _from_row(side, edges) < 0)
        for passed in range(edges):
            found = found | _from_row(sets_out, -passed)
        is_open = is_open & _from_row(runs_on & (side == 0), edges)
    return found


def softened(program: StageProgram, state: State) -> Softened:
    """Beside a switch the products are those that give its stiffness, and elsewhere exact."""
    grid, (_, _, slacks, multipliers) = program.grid, state.iterate
    exact, gaps, prices = slacks * multipliers, own(grid, slacks), own(grid, multipliers)
    is_between = xp.all(own(grid, state.constraints.inequality), axis=0)
    room = xp.where(is_between, gaps[0] + gaps[1], 1)
    shares = xp.where(is_between, gaps[::-1] / room, 0.5)
    weights = xp.where(program.is_idle[:, None, None], 1, spans_by_column(program))
    widths = xp.sum(weights, axis=1)
    level = xp.sum(weights * shares[1], axis=1) / widths
    switching = xp.sum(prices[0] - prices[1], axis=1) / widths

    side = 1 * (level > 1 - _ON_A_LIMIT) - 1 * (level < _ON_A_LIMIT)
    jump = (_from_row(level, 1) - level) * room[:, -1]
    fall = switching - _from_row(switching, 1)
    is_switch = _in_a_switch(side, _runs_on(program)) & (jump * fall > 0)
    # An edge's impulse is shared so that it centres on the edge: more goes to the shorter side.
    secant = xp.where(is_switch, jump, 0) / xp.where(is_switch, fall, 1) / 2
    compliance = secant * _from_row(widths, 1) + _from_row(secant * widths, -1)
    beside = prices**2 * (compliance / widths)[:, None] / (weights * shares)
    found = xp.where(is_between & (compliance > 0)[:, None], beside, own(grid, exact))
    leaves = (side != _from_row(side, 1)) & (xp.abs(jump) > _JUMP * room[:, -1])
    is_jump = xp.any(is_switch | leaves & is_between[:, -1], axis=1)
    is_near = xp.stack([_from_row(is_jump, offset) for offset in range(-_BLUR, _BLUR)])
    is_at_a_jump = xp.any(is_near, axis=0)[:, None] & (compliance == 0)
    return Softened(with_excess(grid, found, of_excess(grid, exact)), is_at_a_jump[:, None])
