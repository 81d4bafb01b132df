"""Phases laid end to end, in one array of rows.

Each keeps its own model, unit time, scales, scheme and mesh. The columns have room for the largest
phase, and a row for the most points; a phase with fewer takes the last. The state leaps from the
last point of a phase to the start of the next, even if that is a branch.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from optctl._engine.arrays import Array, as_real, real, xp
from optctl._model.model import Model
from optctl._model.segments import Point
from optctl._model.terms.holds import change_columns
from optctl._transcription.grid import Grid, Moves
from optctl._transcription.scheme import Scheme
from optctl._transcription.steps import scheme_of
from optctl._transcription.terms import soft


def widest_scheme(model: Model) -> Scheme:
    return max((scheme_of(phase.spec) for phase in model.phases), key=lambda each: len(each.mix))


def with_points(rows: Array, points: int, repeats: bool = False) -> Array:
    """With spare points in front of each row. They are zero, or repeat the one that is used."""
    spare = [(0, 0), (points - rows.shape[1], 0), *[(0, 0)] * (rows.ndim - 2)]
    return xp.pad(rows, spare, "edge" if repeats else "constant") if spare[1][0] else rows


def in_rows(parts: Sequence[Array], points: int, repeats: bool = False) -> Array:
    filled = [with_points(part, points, repeats) for part in parts]
    return filled[0] if len(filled) == 1 else xp.concatenate(filled)


def _limits(model: Model, index: int, grid: Grid, points: int) -> Array:
    """An unused control is held at zero, and so is an unused state at the very start.

    At a spare point, a control whose changes are limited keeps the value that it had before.
    """
    assert model.links is not None
    spec, own, columns = model.spec, model.phases[index].spec, np.arange(model.spec.columns)
    node = np.arange(points)[:, None]
    is_start = (np.arange(len(grid.weights)) == 0)[:, None, None] & (node == points - 1)
    is_spare = node < points - grid.weights.shape[1]
    changes = change_columns(own)
    is_change = model.placed(index, changes.any(axis=1))
    is_tied = np.isin(columns - spec.n, np.flatnonzero(changes.any(axis=0)))
    is_free = is_spare | (is_start & np.isin(columns, model.links.roles[index].pinned))
    is_zero = spec.is_control & ((columns >= spec.n + own.m) | (is_spare & ~is_tied))
    is_zero = is_zero | (is_spare & is_change)
    is_zero = is_zero | (is_start & (index == 0) & (own.n <= columns) & (columns < spec.n))
    sides = zip(grid.limits, (-np.inf, np.inf), strict=True)
    return xp.stack(
        [
            xp.where(is_zero, 0, xp.where(is_free, none, model.placed(index, side, none)))
            for side, none in sides
        ]
    )


def _end_to_end(model: Model, grids: Sequence[Grid]) -> Grid:
    spec, points = model.spec, len(widest_scheme(model).mix)
    ends_row = np.arange(points)[:, None] == points - 1

    def sides(index: int, grid: Grid) -> tuple[Array, ...]:
        limits = _limits(model, index, grid, points)
        # The phase before may have to end on a limit that holds here too.
        is_joint = grid.is_leading[:, None, None] & ends_row & (index > 0)
        yields = model.placed(index, grid.yields) | (is_joint & spec.follows)
        pointwise = model.placed(index, grid.pointwise)
        return limits, *(xp.broadcast_to(each, limits.shape) for each in (pointwise, yields))

    def changes(grid: Grid) -> Array:
        own = np.zeros((*grid.weights.shape, 0, 0)) if grid.changes is None else grid.changes
        room = np.subtract((spec.rows.size, spec.m), own.shape[2:])
        return as_real(xp.pad(own, [(0, 0), (0, 0), *((0, each) for each in room)]))

    has_changes = any(grid.changes is not None for grid in grids)
    by_side = map(sides, range(len(grids)), grids)
    limits, pointwise, yields = jax.tree.map(lambda *each: xp.concatenate(each, axis=1), *by_side)
    return Grid(
        Point(*(in_rows([grid.points[k] for grid in grids], points, True) for k in (0, 1))),
        in_rows([grid.weights for grid in grids], points),
        limits,
        pointwise,
        yields,
        in_rows(list(map(changes, grids)), points, True) if has_changes else None,
        tuple(len(grid.weights) for grid in grids),
    )


def _soft_span(model: Model) -> tuple[int, int]:
    first_row, found = model.spec.variables, list[int]()
    for spec in (phase.spec for phase in model.phases):
        columns = spec.columns_of(spec.soft)
        found += [k if k < spec.n else k - spec.variables + first_row for k in columns]
    return min(found), max(found) + 1


def grid_of(model: Model, edges: Sequence[Array]) -> Grid:
    """From the mesh of each phase."""
    phases = model.phases
    grids = [
        scheme_of(phase.spec).grid(phase, own) for phase, own in zip(phases, edges, strict=True)
    ]
    grid = _end_to_end(model, grids) if model.links else grids[0]

    def joined(*by_phase: Array) -> Array:
        placed = map(model.placed, range(len(phases)), by_phase) if model.links else by_phase
        return in_rows(list(placed), grid.weights.shape[1])

    zeros = [np.zeros(each.limits.shape[1:], real()) for each in grids]
    if any(phase.prices is not None for phase in phases):
        prices = jax.tree.map(joined, *map(soft.by_point, phases, grids))
        limits, priced = soft.split(grid.limits, prices)
        span = _soft_span(model)
        priced = jax.tree.map(lambda each: each[..., slice(*span)], priced)
        grid = replace(grid, limits=limits, soft=priced, soft_span=span)
    if any(phase.prices_moves for phase in phases):
        each = (
            own.moves or Moves(none, none, none) for own, none in zip(grids, zeros, strict=True)
        )
        grid = replace(grid, moves=jax.tree.map(joined, *each))
    if any(phase.spec.is_pace.any() for phase in phases):
        paces = (none + phase.spec.is_pace for phase, none in zip(phases, zeros, strict=True))
        grid = replace(grid, pace=joined(*paces))
    return grid
