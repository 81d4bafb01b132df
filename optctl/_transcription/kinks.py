"""How far the kinks of a model are rounded, and the dual variable of each at every point."""

from typing import NamedTuple

from jaxtyping import Float

from optctl._engine.arrays import Array, real, xp
from optctl._model import outputs
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._nonsmooth.rounding import next_dual
from optctl._transcription.program import StageProgram


class Kinks(NamedTuple):
    softness: Array  # the width of a corner over its range, which follows mu a step behind
    duals: tuple[Float[Array, "points corners"], ...]  # of each phase

    @classmethod
    def first(cls, program: StageProgram, variables: Array, mu: Array) -> "Kinks | None":
        if not any(phase.roughness.kinks for phase in program.model.phases):
            return None
        shapes = [
            (p.sites.points.tau.size, p.model.roughness.kinks) for p in program.phases(variables)
        ]
        return cls(mu, tuple(xp.zeros(shape, real()) for shape in shapes))

    def after(self, program: StageProgram, variables: Array, step: Array, length: Array) -> "Kinks":
        """With the duals of the whole step, however little of it was taken."""
        here, there = (
            program.phases(program.scheme.at_points(program.spec, at))
            for at in (variables, variables + length * step)
        )
        duals = list(self.duals)
        for (k, phase, _, sites, at), later in zip(here, there, strict=True):
            if phase.kernel.widths is not None:
                gap, moved = (outputs.gaps(phase, sites.points, z) for z in (at, later.variables))
                duals[k] = next_dual(duals[k], gap, (moved - gap) / length, phase.kernel.widths)
        return self._replace(duals=tuple(duals))


def rounded(model: Model, kinks: Kinks | None) -> Model:
    """The model that the iterations see."""
    if kinks is None:
        return model
    return model.mapped(PhaseModel.rounded, [kinks.softness] * len(kinks.duals), kinks.duals)
