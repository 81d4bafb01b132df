"""What the samples of a fit say about its parameters."""

import dataclasses
from typing import NamedTuple

import numpy as np

from optctl._methods.interior import chained, newton, state
from optctl._methods.interior.iteration import least_relaxation
from optctl._model.model import Canonical, Chain, with_scales
from optctl._model.result import Result
from optctl._model.spec import SAMPLES
from optctl._model.trajectory import Start
from optctl._numerics.arrays import epsilon, to_host
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies import cells
from optctl._solve.starts.phases import make_starts
from optctl._transcription import fitting, program

# A direction with less than this power of the machine epsilon of the information, 1e-8 in double
# precision, is one that the samples do not see.
_UNSEEN_POWER = 0.51
_INVOLVED = 1e-2  # a parameter with this share in such a direction is named


class Information(NamedTuple):
    """The Gauss-Newton Hessian of half the cost by the design parameters, in their scales."""

    matrix: np.ndarray
    scale: np.ndarray
    labels: list[str]

    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Of the matrix with a unit diagonal: the sizes, values, vectors, and which are seen."""
        diagonal = np.diag(self.matrix)
        has_effect = diagonal > epsilon() * diagonal.max(initial=0)
        sizes = np.sqrt(np.where(has_effect, diagonal, np.inf))
        values, vectors = np.linalg.eigh(np.nan_to_num(self.matrix / np.outer(sizes, sizes)))
        return sizes, values, vectors, values > epsilon() ** _UNSEEN_POWER

    @property
    def is_unseen(self) -> np.ndarray:
        _, _, vectors, is_seen = self._modes()
        return np.linalg.norm(vectors[:, ~is_seen], axis=1) > _INVOLVED

    @property
    def warning(self) -> str:
        names = [
            repr(name) for name, unseen in zip(self.labels, self.is_unseen, strict=True) if unseen
        ]
        if not names:
            return ""
        trouble = f"tell {', '.join(names)} apart" if len(names) > 1 else f"determine {names[0]}"
        return f"Fix a parameter, or measure more: the data can't {trouble}."

    def inverse(self) -> np.ndarray:
        """In the user's units. An unseen parameter has an infinite variance, and no covariance."""
        sizes, values, vectors, is_seen = self._modes()
        root = vectors[:, is_seen] / np.sqrt(values[is_seen]) * (self.scale / sizes)[:, None]
        unseen = self.is_unseen
        unknown = np.where(np.eye(len(unseen), dtype=bool), np.inf, np.nan)
        return np.where(unseen | unseen[:, None], unknown, root @ root.T)


def _fitting_exactly(model: Canonical, start: Start) -> Canonical:
    """With the predictions for samples, so that the Hessian has no part from the residuals."""
    phase, path = model.phases[0], start.path
    assert phase.samples is not None
    places = fitting.Places.of(phase, path.edges, path.theta)
    predicted = fitting.predictions(phase, places, places.variables(phase, path.stencils()))
    predicted = phase.in_units(predicted, phase.spec.span(SAMPLES))
    samples = phase.samples._replace(values=np.where(phase.samples.weights > 0, predicted, 0))
    return model.mapped(lambda phase: dataclasses.replace(phase, samples=samples))


@np.errstate(all="ignore")
def information(model: Canonical, result: Result) -> Information:
    """All else that is free takes its best value. Equalities hold; other limits are left out."""
    model, result = to_host((model, result))
    model = cells.planned(model, cells.reached(model, result), None)
    model, (start,) = make_starts(model, result, len(result.t) - 1)
    model = with_scales(model, scales_by_phase(model, [start]))
    start = start.scaled(model.phases[0])._replace(gap=np.asarray(epsilon()))
    model = _fitting_exactly(model, start)
    at = chained.begin(model, [start]) if isinstance(model, Chain) else state.begin(model, start)
    variables, costates, _, multipliers = at.iterate
    _, derivatives = program.differentiate(
        model, at.grid, variables, 0 * costates, 0 * multipliers[0]
    )
    stiffness = np.sum(at.constraints.equality / least_relaxation(at.constraints), axis=0)
    condensed, spec = newton.condense(model, at.grid, derivatives), model.spec
    factors = newton.factor(
        model, at.grid, condensed, derivatives, stiffness, np.asarray(epsilon() ** 2)
    )
    to_go = np.asarray(factors.stages.rest[0]) * model.cost_scale / 2

    phase = model.phases[0]
    is_design = np.isin(np.arange(len(to_go)) - spec.n, range(phase.spec.design.size))
    sizes = np.sqrt(np.maximum(np.diag(to_go)[~is_design], np.finfo(to_go.dtype).tiny))
    others = to_go[~is_design][:, ~is_design] / np.outer(sizes, sizes)
    coupling = to_go[~is_design][:, is_design] / sizes[:, None]
    explained = coupling.T @ np.linalg.pinv(np.nan_to_num(others), hermitian=True) @ coupling
    own = to_go[is_design][:, is_design]
    # What is left of a parameter that the others explain away is round-off.
    is_left = np.diag(own - explained) > epsilon() ** _UNSEEN_POWER * np.diag(own)
    matrix = (own - explained) * np.outer(is_left, is_left)
    scale = np.asarray(phase.scale)[phase.spec.theta][: len(matrix)]
    return Information((matrix + matrix.T) / 2, scale, phase.spec.design.labels)
