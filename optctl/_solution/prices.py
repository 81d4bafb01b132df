"""The limits that a solution rests on, and what each costs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, epsilon, to_host
from optctl._model.result import PhaseResult, Result
from optctl._numerics.radau import RADAU

_SHOWN = 8
_ON_IT = 1e-3  # of its scale: how near to its limit a quantity must come
_MATTERS = 1e-5  # of the cost's scale, for a move by its own; a barrier leaves less on a free limit


class Active(NamedTuple):
    weight: float  # the price in the scales, which orders them
    text: str


def _along(phase: PhaseResult) -> np.ndarray:
    """The derivative of the cost by each column's lower and upper limit, if it holds all along."""
    spec, path, rows = phase.spec, phase.path, phase.outputs.at(RADAU.nodes)[..., 1:]
    values = np.full((*rows.shape[:2], spec.columns), np.nan)
    values[..., : spec.variables] = path.variables(RADAU.nodes)
    values[..., spec.path_rows[: rows.shape[-1]]] = rows
    lo, hi = phase.limits.along
    is_on = np.stack([values - lo, hi - values]) <= _ON_IT * np.abs(phase.scale[:-1])
    durations = np.diff(path.edges)[:, None, None] * RADAU.weights[:, None]
    return np.sum(is_on * (lo < hi) * durations * path.along.at(RADAU.nodes), axis=(1, 2))


def _once(limits: Array, prices: Array, maximize: bool) -> np.ndarray:
    """The sign of a multiplier tells its side."""
    is_lower = (prices > 0) != maximize
    return np.stack([is_lower, ~is_lower]) * np.where(limits[0] < limits[1], prices, 0)


def _of_phase(phase: PhaseResult, where: str) -> Iterator[Active]:
    spec, path, limits = phase.spec, phase.path, phase.limits
    is_state = np.arange(spec.columns) < spec.states.size
    is_own = ~(spec.is_link | spec.is_pace)
    for prices, own, when in (
        (_along(phase), limits.along, ""),
        (_once(limits.first, path.first, spec.maximize), limits.first, " at the start"),
        (_once(limits.last, path.last, spec.maximize), limits.last, " at the end"),
    ):
        weights = np.abs(prices * phase.scale[:-1] / phase.scale[-1])
        is_active = is_own & np.isfinite(own) & (weights > max(_MATTERS, epsilon() ** 0.5))
        for side, column in np.argwhere(is_active):
            limit, label = own[side, column], spec.labels[column]
            is_duration = label == "tf" and column == spec.duration
            stated = f"{'the duration' if is_duration else label} {('≥', '≤')[side]} {limit:.6g}"
            text = f"{stated}{when * bool(is_state[column])}{where}"
            yield Active(
                weights[side, column], f"{text}: cost {prices[side, column]:+.3g} per unit"
            )


@np.errstate(all="ignore")
def listed(result: Result) -> str:
    """A line for each, dearest first, with the change in cost as the limit's value rises."""
    found = [
        active
        for name, phase in zip(result.names, to_host(result).unstacked().phases, strict=True)
        for active in _of_phase(phase, f" in {name!r}" * bool(name))
    ]
    lines = [active.text for active in sorted(found, reverse=True)]
    return "\n".join(lines[:_SHOWN] + [f"and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN))
