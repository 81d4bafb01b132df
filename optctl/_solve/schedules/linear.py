"""A mixed-integer linear step about a path, by SciPy's `milp`.

Beside the levels it moves the other controls and the free parameters, within a trust region, and
it keeps the linearised limits of the states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optctl._solve.schedules.quadratic import Quadratic, Weights
from optctl._solve.schedules.rules import Rules

_UNIT = 1e3  # of the scaled cost, which lifts its small steps above the solver's tolerances
_REACH = 1.0  # scales, by which a control or a parameter may move
_NODES = 500  # of the search tree. Unlike a limit on time, this gives the same answer everywhere.
_GAP = 1e-5
_NEGLIGIBLE = 1e-12


class Region(NamedTuple):
    """Which schedules are near enough."""

    span: tuple[float, float]  # the slots that start within it may change
    most_changes: float


class _Program:
    def __init__(self) -> None:
        self.costs: list[np.ndarray] = []
        self.bounds: list[np.ndarray] = []
        self.entries: list[np.ndarray] = []
        self.limits: list[np.ndarray] = []
        self.whole: list[np.ndarray] = []
        self.size = self.rows = 0

    def unknowns(
        self, cost: np.ndarray, lo: np.ndarray | float, hi: np.ndarray | float, whole: bool = False
    ) -> np.ndarray:
        """Their numbers, in the shape of the cost."""
        self.costs.append(cost.ravel())
        self.bounds.append(np.stack(np.broadcast_arrays(lo, hi, cost)[:2]).reshape(2, -1))
        self.whole.append(np.full(cost.size, whole))
        self.size += cost.size
        return np.arange(self.size - cost.size, self.size).reshape(cost.shape)

    def limit(
        self,
        lo: np.ndarray | float,
        hi: np.ndarray | float,
        *terms: tuple[np.ndarray | float, np.ndarray],
    ) -> None:
        """A term is coefficients and unknowns, with a row on each axis but the last."""
        shape = np.broadcast_shapes(*(np.shape(part)[:-1] for term in terms for part in term))
        rows = self.rows + np.arange(int(np.prod(shape))).reshape(*shape, 1)
        for term in terms:
            entries = np.stack(np.broadcast_arrays(*term, rows)).reshape(3, -1)
            self.entries.append(entries[:, np.abs(entries[0]) > _NEGLIGIBLE])
        self.limits.append(np.stack([np.broadcast_to(side, shape).ravel() for side in (lo, hi)]))
        self.rows += rows.size

    def solved(self, below: float, seconds: float) -> np.ndarray | None:
        from scipy import optimize, sparse  # here, so that other solves do not wait for them

        costs = _UNIT * np.concatenate(self.costs)
        self.limit(-np.inf, _UNIT * below, (costs, np.arange(self.size)))
        values, columns, rows = np.hstack(self.entries)
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csr_array((values, places), shape=(self.rows, self.size))
        return optimize.milp(
            costs,
            integrality=np.concatenate(self.whole),
            bounds=optimize.Bounds(*np.hstack(self.bounds)),
            constraints=optimize.LinearConstraint(matrix, *np.hstack(self.limits)),
            options={"node_limit": _NODES, "mip_rel_gap": _GAP, "time_limit": seconds},
        ).x


def _with_path(
    program: _Program, model: Quadratic, is_weight: np.ndarray, price: float
) -> np.ndarray:
    """The steps of all stages. A hard limit may be exceeded only at a finite `price`."""
    is_chosen = np.arange(is_weight.shape[1]) < model.own
    is_chosen = (is_chosen | (np.arange(len(is_weight)) == 0)[:, None]) & ~is_weight
    reach = np.where(is_chosen, _REACH, np.inf)
    v = program.unknowns(model.linear, -reach, reach)
    shifts = -model.shifts[:-1]
    program.limit(
        shifts, shifts, (model.links[:-1], v[:-1, None]), (-1.0, v[1:, model.own :, None])
    )
    stage, column = np.nonzero(np.isfinite(model.limits).any(axis=0))
    linear, squared = model.prices[:, stage, column]
    # A squared price is taken at an excess of a tenth of a scale.
    prices = np.where(np.isinf(linear), price, linear + np.where(np.isinf(linear), 0, squared) / 10)
    sides = np.stack([np.where(np.isinf(prices), 0, prices)] * 2, axis=1)
    excess = program.unknowns(sides, 0, np.where(np.isinf(prices), 0, np.inf)[:, None])
    terms = (model.columns[stage, column], v[stage]), (np.array([1.0, -1.0]), excess)
    program.limit(*model.limits[:, stage, column], *terms)
    return v


def _with_levels(
    program: _Program, rules: Rules, now: np.ndarray, is_open: np.ndarray
) -> np.ndarray:
    """One unknown for each slot and level, and one for each change that it may make."""
    is_on, levels = now[:, None] == np.arange(rules.levels), np.arange(rules.levels)
    is_open = (is_open & (rules.starts >= rules.first_change))[:, None]
    z = program.unknowns(np.zeros(is_on.shape), is_on & ~is_open, is_on | is_open, whole=True)
    program.limit(1, 1, (1.0, z))
    if not (rules.costs.any() or rules.dwell.any()):
        return z
    costs = np.tile(rules.costs, (len(z), 1, 1))
    costs[0] *= rules.before >= 0
    y = program.unknowns(costs, 0, 1)
    program.limit(0, 0, (1.0, y.mT), (-1.0, z[..., None]))
    program.limit(0, 0, (1.0, y[1:]), (-1.0, z[:-1, :, None]))
    if rules.before >= 0:
        program.limit(1, 1, (1.0, y[0, rules.before]))
    else:
        program.limit(0, 0, (np.eye(rules.levels).ravel(), y[0].ravel()))
    for level in np.flatnonzero(rules.dwell):
        oldest = np.searchsorted(rules.starts, rules.starts - rules.dwell[level], side="right")
        back = np.arange(len(z))[:, None] - np.arange(np.max(np.arange(len(z)) - oldest) + 1)
        is_recent = (back >= oldest[:, None])[..., None] * (levels != level)
        entered = y[np.maximum(back, 0), :, level].reshape(len(z), -1)
        program.limit(
            -np.inf, 0, (is_recent.reshape(len(z), -1), entered), (-1.0, z[:, level, None])
        )
    return z


def stepped(
    model: Quadratic,
    weights: Sequence[Weights],
    rules: Sequence[Rules],
    now: Sequence[np.ndarray],
    region: Region,
    price: float,
    below: float,
    seconds: float,
) -> list[np.ndarray] | None:
    """The best in the region, if its step in cost and its switches come to under `below`."""
    program, is_weight = _Program(), np.zeros(model.linear.shape, bool)
    for own in weights:
        is_weight[own.stage, own.unknown] = True
    v, unknowns, kept = _with_path(program, model, is_weight, price), [], []
    for own, its_rules, levels in zip(weights, rules, now, strict=True):
        is_open = (region.span[0] <= its_rules.starts) & (its_rules.starts < region.span[1])
        z = _with_levels(program, its_rules, levels, is_open)
        terms = (
            (1.0, v[own.stage, own.unknown, None]),
            ((own.to_zero - own.to_one)[:, None], z[own.slot, own.level, None]),
        )
        program.limit(own.to_zero, own.to_zero, *terms)
        unknowns.append(z)
        kept.append(z[np.arange(len(z)), levels])
    same = np.concatenate(kept)
    program.limit(len(same) - region.most_changes, len(same) - 1, (1.0, same))
    found = program.solved(below, seconds)
    return None if found is None else [np.argmax(found[z], axis=1) for z in unknowns]
