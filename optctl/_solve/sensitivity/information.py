"""What the samples of a fit say about its parameters."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import epsilon, to_host
from optctl._methods.interior import barrier, newton
from optctl._methods.interior.iteration import least_relaxation
from optctl._methods.interior.method import InteriorPoint
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.terms.measurements import Measurements
from optctl._model.trajectory import Start
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies import cells
from optctl._solve.starts.phases import make_starts
from optctl._transcription.collocation import COLLOCATION
from optctl._transcription.program import StageProgram
from optctl._transcription.terms import timed

# A direction with less than this power of the machine epsilon of the information, 1e-8 in double
# precision, is one that the samples do not see.
_UNSEEN_POWER = 0.51
_INVOLVED = 1e-2  # a parameter with this share in such a direction is named


class Information(NamedTuple):
    """The Gauss-Newton Hessian of half the cost by the design parameters, in their scales."""

    matrix: np.ndarray
    scale: np.ndarray
    labels: list[str]
    places: list[np.ndarray]  # where in the matrix the design parameters of each phase are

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


def _fitting_exactly(phase: PhaseModel, start: Start) -> PhaseModel:
    """With the predictions for samples, so that the Hessian has no part from the residuals."""
    if not isinstance(phase.timed_cost, Measurements):
        return phase
    path = start.path
    places = timed.Places.of(phase, path.edges, path.theta)
    predicted = timed.values(phase, places, places.variables(phase, COLLOCATION, path.stencils()))
    return dataclasses.replace(phase, timed_cost=phase.timed_cost.met_by(*predicted))


def _design(model: Model) -> tuple[dict[int, str], list[np.ndarray]]:
    """The label of each design parameter by its place in theta; and the places of each phase's."""
    labels, places = {}, []
    for name, phase, (reading, _) in zip(model.names, model.phases, model.readings, strict=True):
        places.append(np.nonzero(reading[: phase.spec.design.size])[1])
        for place, label in zip(places[-1], phase.spec.design.labels, strict=True):
            is_own = name and not model.spec.design.labels[place].startswith("*")
            labels[int(place)] = f"{label} in phase {name!r}" if is_own else label
    return dict(sorted(labels.items())), places


def _of_members(model: EnsembleModel, result: Result) -> Information:
    """The weighted sum of theirs. The shared parameters come first."""

    def alone(member: Model, part: Result) -> Information:
        if not (member.has_timed_cost and member.first.spec.design.size):
            count = member.first.spec.design.size
            return Information(np.zeros((count, count)), np.ones(count), [], [])
        found = information(member.mapped(partial(dataclasses.replace, weight=None)), part)
        return found._replace(matrix=found.matrix * member.first.weight)

    first = model.first.spec
    labels = [first.design.labels[k] for k in model.shared_columns(first)[1]]
    places = []
    for name, phase in zip(model.names, model.phases, strict=True):
        shared = list(model.shared_columns(phase.spec)[1])
        places.append(np.zeros(phase.spec.design.size, int))
        for k, label in enumerate(phase.spec.design.labels):
            labels += [f"{label} in member {name!r}"] * (k not in shared)
            places[-1][k] = shared.index(k) if k in shared else len(labels) - 1
    found = model.each_alone(alone, result.parts.values())
    matrix, scale = np.zeros((len(labels),) * 2), np.ones(len(labels))
    for own, at in zip(found, places, strict=True):
        scale[at] = own.scale if own.labels else scale[at]
    for own, at in zip(found, places, strict=True):
        ratio = scale[at] / own.scale
        matrix[np.ix_(at, at)] += own.matrix * np.outer(ratio, ratio)
    return Information(matrix, scale, labels, places)


@np.errstate(all="ignore")
def information(model: Model, result: Result) -> Information:
    """All else that is free takes its best value. Equalities hold; other limits are left out."""
    if isinstance(model, EnsembleModel):
        return _of_members(model, result)
    model, result = to_host((model, result))
    model = cells.planned(model, cells.reached(model, result), None)
    model, starts = make_starts(model, result, result.most_intervals, result.meshes)
    model, tiny = model.scaled(scales_by_phase(model, starts)), np.asarray(epsilon())
    starts = tuple(map(Start.scaled, (start._replace(gap=tiny) for start in starts), model.phases))
    model = model.mapped(_fitting_exactly, starts)
    at = InteriorPoint().begin(model, starts, tiny)
    (variables, costates, _, multipliers), program = at.iterate, StageProgram(model, at.grid)
    _, derivatives = program.differentiate(variables, 0 * costates, 0 * multipliers[0])
    stiffness = barrier.own(
        at.grid, at.constraints.equality / least_relaxation(at.grid, at.constraints)
    )[0]
    condensed, spec = newton.condense(program, derivatives), model.spec
    factors = newton.factor(program, condensed, derivatives, stiffness, np.asarray(epsilon() ** 2))
    to_go = np.asarray(factors.stages.rest[0]) * model.cost_scale / 2

    labels, places = _design(model)
    is_design = np.isin(np.arange(len(to_go)) - spec.n, list(labels))
    sizes = np.sqrt(np.maximum(np.diag(to_go)[~is_design], np.finfo(to_go.dtype).tiny))
    others = to_go[~is_design][:, ~is_design] / np.outer(sizes, sizes)
    coupling = to_go[~is_design][:, is_design] / sizes[:, None]
    explained = coupling.T @ np.linalg.pinv(np.nan_to_num(others), hermitian=True) @ coupling
    own = to_go[is_design][:, is_design]
    # What is left of a parameter that the others explain away is round-off.
    is_left = np.diag(own - explained) > epsilon() ** _UNSEEN_POWER * np.diag(own)
    matrix = (own - explained) * np.outer(is_left, is_left)
    scale = np.asarray(model.sizes.theta)[list(labels)]
    places = [np.searchsorted(list(labels), p) for p in places]
    return Information((matrix + matrix.T) / 2, scale, list(labels.values()), places)
