"""The uncertainty of fitted parameters."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._analysis.placing import check_pair, in_model
from optctl._display import Displayed
from optctl._engine.trees import Params
from optctl._errors import ProblemError, warn
from optctl._jax import own_conventions
from optctl._model.kernel import Slot
from optctl._model.linking import linked
from optctl._model.phase import PhaseModel
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.sensitivity.information import information

_ON_A_BOUND = 1e-2  # standard deviations


@dataclasses.dataclass(frozen=True, repr=False)
class Covariance(Displayed):
    """What `covariance` returns.

    Attributes:
        names: The fitted parameters, in the order of `matrix`.
        matrix: Their covariance.
        std: Their standard deviations, in a dict like `params`. Those of a phase's own parameters
            are in such a dict under its name.

    Example:
        ```python
        def correlation(found: oc.Covariance):
            std = jnp.sqrt(jnp.diag(found.matrix))
            return found.matrix / jnp.outer(std, std)
        ```
    """

    names: list[str]
    matrix: np.ndarray
    std: dict[str, PyTree]

    def _summary(self) -> dict[str, str]:
        deviations = np.sqrt(np.diag(self.matrix))
        return {name: f"std {std:.3g}" for name, std in zip(self.names, deviations, strict=True)}


@own_conventions()
def covariance(problem: Problem | MultiPhase, solution: Solution) -> Covariance:
    """The covariance of the parameters of a fit, to first order, taking its `std` as given.

    It is the inverse of `J' J`, where `J` is the derivative of the weighted residuals, with free
    initial values and controls fitted along. Parameters that the data can't tell apart get a
    warning, and an infinite variance.

    Args:
        problem: A problem with `samples`.
        solution: Its fit.

    Example:
        ```python
        decay = oc.Problem(
            lambda t, x, u, p: {"a": -p["k"] * x["a"]},
            initial={"a": 1},
            tf=2,
            params={"k": oc.Free(0.5)},
            samples=oc.Samples([0.5, 1, 2], {"a": [0.61, 0.37, 0.13]}, std=0.01),
        )
        print(oc.covariance(decay, oc.solve(decay)).std)
        ```
    """
    stages, result = check_pair(problem, solution, "covariance"), solution._result
    if not any(stage.problem.samples for stage in stages):
        raise ProblemError("covariance takes the solution of a problem that has samples.")
    phases = [in_model(stage.problem, result.parts[stage.name]) for stage in stages]
    if not any(model.spec.design.size for model, _ in phases):
        raise ProblemError("Mark the parameters to fit with oc.Free in params; it has none.")
    if not solution.success:
        raise ProblemError(f"covariance needs a fit that has converged. {solution.message}")
    found = information(linked(problem._current()), result)
    if found.warning:
        warn(found.warning)
    matrix, spreads, held = found.inverse(), dict[str, PyTree](), set[str]()
    for stage, (model, path), places in zip(stages, phases, found.places, strict=True):
        std, first = np.sqrt(np.diag(matrix))[places], model.spec.theta.start
        values = model.in_units(np.asarray(path.theta), model.spec.theta)[: len(std)]
        lo, hi = np.asarray(model.limits.first)[:, first : first + len(std)]
        is_near = np.minimum(values - lo, hi - values) < _ON_A_BOUND * std
        held |= {found.labels[k] for k in places[is_near & (lo < hi) & (std < np.inf)]}
        for name, spread in _like_params(model, stage.problem.params, std).items():
            is_own = stage.name and name in stage.own_params
            (spreads.setdefault(stage.name, {}) if is_own else spreads)[name] = spread
    if held:
        warn(f"The covariance leaves out the bounds, and {sorted(held)} lie on theirs.")
    return Covariance(found.labels, matrix, spreads)


def _like_params(model: PhaseModel, names: Iterable[str], std: np.ndarray) -> Params:
    named, params = model.spec.design.unpack(std), model.kernel.params.open()
    fitted = [k for k in names if any(isinstance(v, Slot) for v in jax.tree.leaves(params[k]))]
    spread = lambda leaf: named[leaf.name] if isinstance(leaf, Slot) else None
    return {name: jax.tree.map(spread, params[name]) for name in fitted}
