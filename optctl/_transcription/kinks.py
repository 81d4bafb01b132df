"""How far the kinks of a model are rounded, and which way each point duals on them."""

from typing import NamedTuple

from jaxtyping import Float

from optctl._model import outputs
from optctl._model.model import Canonical, Chain, variables_by_phase
from optctl._model.segments import Point
from optctl._nonsmooth.rounding import next_dual
from optctl._numerics.arrays import Array, real, xp
from optctl._transcription.grid import Grid, at_points


def _points_by_phase(model: Canonical, grid: Grid) -> list[Point]:
    if isinstance(model, Chain):
        return list(map(Point, *map(model.cut, grid.points)))
    return [grid.points]


class Kinks(NamedTuple):
    softness: Array  # the width of a corner over its range, which follows mu a step behind
    duals: tuple[Float[Array, "points corners"], ...]  # of each phase

    @classmethod
    def first(cls, model: Canonical, grid: Grid, mu: Array) -> "Kinks | None":
        counts = [phase.roughness.kinks for phase in model.phases]
        each = zip(_points_by_phase(model, grid), counts, strict=True)
        duals = tuple(xp.zeros((points.tau.size, count), real()) for points, count in each)
        return cls(mu, duals) if any(counts) else None

    def after(
        self, model: Canonical, grid: Grid, variables: Array, step: Array, length: Array
    ) -> "Kinks":
        """With the duals of the whole step, however little of it was taken."""
        here, there = (
            variables_by_phase(model, at_points(model.spec, at))
            for at in (variables, variables + length * step)
        )
        duals = list(self.duals)
        for k, (phase, points) in enumerate(
            zip(model.phases, _points_by_phase(model, grid), strict=True)
        ):
            if phase.kernel.widths is not None:
                gap, moved = (outputs.gaps(phase, points, at[k]) for at in (here, there))
                duals[k] = next_dual(duals[k], gap, (moved - gap) / length, phase.kernel.widths)
        return self._replace(duals=tuple(duals))


def rounded(model: Canonical, kinks: Kinks | None) -> Canonical:
    """The model that the iterations see."""
    if kinks is None:
        return model
    duals = iter(kinks.duals)
    return model.mapped(lambda phase: phase.rounded(kinks.softness, next(duals)))
