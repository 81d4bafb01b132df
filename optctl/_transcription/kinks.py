"""How far the kinks of a model are rounded, and the dual variable of each at every point."""

from typing import NamedTuple

from jaxtyping import Float

from optctl._engine.arrays import Array, real, xp
from optctl._model import outputs
from optctl._model.model import Model
from optctl._nonsmooth.rounding import next_dual
from optctl._transcription.program import Phase, StageProgram


class Kinks(NamedTuple):
    softness: Array  # the width of a corner over its range, which follows mu a step behind
    duals: tuple[Float[Array, "points corners"], ...]  # of each phase

    @classmethod
    def first(cls, program: StageProgram, variables: Array, mu: Array) -> "Kinks | None":
        if not any(phase.roughness.kinks for phase in program.model.phases):
            return None
        blank = lambda each: xp.zeros(
            (each.sites.points.tau.size, each.model.roughness.kinks), real()
        )
        return cls(mu, tuple(program.by_phase(blank, variables)))

    def after(self, program: StageProgram, variables: Array, step: Array, length: Array) -> "Kinks":
        """With the duals of the whole step, however little of it was taken."""

        def duals(here: Phase, there: Phase) -> Array:
            phase, points = here.model, here.sites.points
            if phase.kernel.widths is None or phase.duals is None:
                return xp.zeros((points.tau.size, 0), real())
            gap, moved = (outputs.gaps(phase, points, each.variables) for each in (here, there))
            return next_dual(phase.duals, gap, (moved - gap) / length, phase.kernel.widths)

        ends = variables, variables + length * step
        at = (program.scheme.at_points(program.spec, each) for each in ends)
        return self._replace(duals=tuple(program.by_phase(duals, *at)))


def rounded(model: Model, kinks: Kinks | None) -> Model:
    """The model that the iterations see."""
    if kinks is None:
        return model
    return model.mapped(lambda phase, duals: phase.rounded(kinks.softness, duals), kinks.duals)
