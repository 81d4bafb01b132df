"""How large the model's own variables are in an iterate, which shows if their scales are right."""

from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, join, largest, xp
from optctl._transcription.program import Phase, StageProgram


def _acting(phase: Phase) -> Array:
    """An idle control drifts to the middle of its bounds, so it takes the value beside it."""
    at, idle = phase.variables, phase.scheme.idle
    is_idle = (np.arange(len(at)) == idle % len(at))[:, None, None]
    return xp.where(
        is_idle & phase.model.spec.is_control[: at.shape[-1]], at[-2 if idle else 1], at
    )


class Extents(NamedTuple):
    """Of the scaled variables of all phases, one phase after another."""

    sizes: Array  # how far each is from its origin
    # How far each state moves. Any other variable may well be constant, and has its size here;
    # unless it has an origin, which is its own value, so that its size says nothing.
    moves: Array
    is_stated: Array  # whether the user gave its scale
    is_duration: np.ndarray
    is_start_time: np.ndarray

    @classmethod
    def of(cls, program: StageProgram, variables: Array) -> "Extents":
        def of_phase(phase: Phase) -> tuple[Array, ...]:
            model, spec, at = phase.model, phase.model.spec, _acting(phase)
            size, is_state = largest(at, (0, 1)), np.arange(spec.variables) < spec.n
            of_others = xp.where(model.origin[: len(size)] == 0, size, 1)
            moves = xp.where(is_state, xp.minimum(xp.ptp(at, axis=(0, 1)), size), of_others)
            return (
                size,
                moves,
                model.stated_scales[: len(size)],
            )

        sizes, moves, stated = zip(*program.by_phase(of_phase, variables), strict=True)
        each = list(zip(program.model.phases, sizes, strict=True))
        kinds = (
            np.concatenate([np.resize(getattr(phase.spec, kind), own.size) for phase, own in each])
            for kind in ("is_duration", "is_start_time")
        )
        return cls(join(sizes), join(moves), join(stated) > 0, *kinds)
