"""A problem with weights on its levels, to second order about a path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from optctl._methods.interior import newton
from optctl._model.model import Model
from optctl._model.trajectory import Trajectory
from optctl._numerics import dense
from optctl._transcription.paths import on_points
from optctl._transcription.program import StageProgram

# The later controls can undo some of a deviation, but their bounds leave them little room. They
# are taken to have this curvature per unit time.
_STIFFNESS = 1.0


class Weights(NamedTuple):
    """Where those of one control lie among the unknowns, and their steps to 0 and to 1."""

    stage: Int[np.ndarray, " places"]
    unknown: Int[np.ndarray, " places"]
    slot: Int[np.ndarray, " places"]
    level: Int[np.ndarray, " places"]
    to_zero: Float[np.ndarray, " places"]
    to_one: Float[np.ndarray, " places"]


class Quadratic(NamedTuple):
    """In the steps v of each stage, as for `chains`, with limits on some linear functions of v."""

    forms: Float[np.ndarray, "stages v v"]
    linear: Float[np.ndarray, "stages v"]
    links: Float[np.ndarray, "stages s v"]
    shifts: Float[np.ndarray, "stages s"]
    columns: Float[np.ndarray, "stages limited v"]
    limits: Float[np.ndarray, "2 stages limited"]  # on the steps of those
    prices: Float[np.ndarray, "2 stages limited"]  # of an excess and of its square; or infinite
    slopes: Float[np.ndarray, "stages s"]  # of the cost-to-go by the next s
    bends: Float[np.ndarray, "stages s s"]

    @property
    def own(self) -> int:
        return self.links.shape[2] - self.links.shape[1]


def _positive(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT


def _limits(program: StageProgram) -> tuple[np.ndarray, np.ndarray]:
    grid = program.grid
    limits, prices = np.asarray(grid.limits), np.full(grid.limits.shape, np.inf)
    if grid.soft is None:
        return limits, prices
    is_soft = grid.among_all(np.isfinite(grid.soft.stated).any(axis=0))
    soft = np.stack([grid.among_all(each) for each in grid.soft.prices])
    return np.where(is_soft, grid.among_all(grid.soft.limits), limits), np.where(
        is_soft, soft, prices
    )


def about(model: Model, path: Trajectory) -> tuple[Quadratic, np.ndarray]:
    """For a scaled model and path. And the values of the unknowns there."""
    program = StageProgram.of(model, [path.edges])
    spec, (variables, costates, prices) = program.spec, on_points(program, [path])
    values, derivatives = program.differentiate(variables, costates, prices)
    condensed, (stages, points, _) = newton.condense(program, derivatives), variables.shape
    forms = newton.stage_forms(program, condensed, derivatives, np.zeros_like(prices), 0.0)[1]
    drift, shifts = newton.drift_of(program, condensed, values.defects)
    size, own = forms.shape[1], points * spec.m

    to_variables = np.array(condensed.lift)
    to_variables[:, :, spec.u] = np.eye(own, size).reshape(points, spec.m, size)
    to_rows = condensed.rows @ condensed.lift + (
        0 if condensed.changes is None else condensed.changes
    )
    drift = np.pad(drift, ((0, 0), (0, 0), (0, spec.m + spec.p)))
    moved = values.columns + np.concatenate([drift, dense.matvec(condensed.rows, drift)], axis=-1)
    (limits, charges), flat = _limits(program), lambda a: a.reshape(2, stages, -1)
    columns = np.concatenate([to_variables, to_rows], axis=2).reshape(stages, -1, size)
    is_limited = np.isfinite(flat(limits)).any(axis=(0, 1))

    spans = np.sum(program.grid.weights, axis=1) + program.is_idle
    damped = (
        _positive(np.asarray(forms))
        + _STIFFNESS * spans[:, None, None] * np.diag(np.arange(size) < own) / points
    )
    bends = np.nan_to_num(dense.riccati(damped, condensed.link, own).rest)
    found = Quadratic(
        forms=np.asarray(forms),
        linear=np.einsum("ipv,ipvs->is", derivatives.cost_gradient, to_variables),
        links=np.asarray(condensed.link),
        shifts=np.asarray(shifts),
        columns=columns[:, is_limited],
        limits=flat(limits - moved)[..., is_limited],
        prices=flat(charges)[..., is_limited],
        slopes=np.pad(program.leap_prices(costates), ((0, 0), (0, size - own - spec.n))),
        bends=np.concatenate([bends[1:], 0 * bends[:1]]),
    )
    handed = np.pad(variables[:, -1, spec.theta], ((0, 0), (spec.n, size - own - spec.n - spec.p)))
    return found, np.hstack([variables[..., spec.u].reshape(stages, own), handed])


def of_deviation(
    shares: Float[np.ndarray, "slots levels-1"], spans: np.ndarray
) -> tuple[Quadratic, Sequence[Weights]]:
    """The integral of the squared running integral of the weights less their relaxed `shares`.

    If that is small, the path is near the relaxed one, whatever the model is (Sager, Bock and
    Diehl, 2012).
    """
    stages, count = shares.shape
    unit, spans = np.eye(count), spans[:, None, None]
    links = np.concatenate([spans * unit, unit + 0 * spans], axis=2)
    # The first level's deviation is minus the sum of the others.
    metric, nothing = unit + 1, np.zeros((2, stages, 0))
    middle = np.concatenate([spans * unit / 2, unit + 0 * spans], axis=2)
    found = Quadratic(
        *(
            2 * spans * middle.mT @ metric @ middle,
            np.zeros((stages, 2 * count)),
            links,
            0 * shares,
        ),
        *(np.zeros((stages, 0, 2 * count)), nothing, nothing, 0 * shares, 2 * spans * metric),
    )
    stage, index = np.indices(shares.shape).reshape(2, -1)
    return found, [Weights(stage, index, stage, index + 1, -shares.ravel(), 1 - shares.ravel())]
