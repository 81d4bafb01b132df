"""The uncertainty of fitted parameters."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._analysis.placing import check_call, check_pair, in_model, members_of
from optctl._display import Displayed
from optctl._engine.trees import Params
from optctl._errors import ProblemError, warn
from optctl._jax import own_conventions
from optctl._model.ensemble import EnsembleModel
from optctl._model.kernel import Slot
from optctl._model.linking import linked
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage
from optctl._solution.solution import Solution
from optctl._solve.rewrites import folding, plain
from optctl._solve.sensitivity.information import information
from optctl._solve.solve import solve

_ON_A_BOUND = 1e-2  # standard deviations


@dataclasses.dataclass(frozen=True, repr=False)
class Covariance(Displayed):
    """What `covariance` returns.

    Attributes:
        names: The fitted parameters, in the order of `matrix`.
        matrix: Their covariance.
        std: Their standard deviations, in a dict like `params`. Those of a phase's or a member's
            own parameters are in such a dict under its name.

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
def covariance(problem: Problem | MultiPhase | Ensemble, solution: Solution) -> Covariance:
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
    check_call(problem, solution, "covariance")
    if plain.needs_rewriting(problem) and solution.success:
        return _with_delays(problem._current(), solution)
    if isinstance(problem, Ensemble):
        stages, parts, model = _of_members(problem._current(), solution)
    else:
        stages, parts = check_pair(problem, solution, "covariance"), solution._result.parts
        model = linked(problem._current())
    if not any(stage.problem.samples for stage in stages):
        raise ProblemError("covariance takes the solution of a problem that has samples.")
    phases = [in_model(stage.problem, parts[stage.name]) for stage in stages]
    if not any(phase.spec.design.size for phase, _ in phases):
        raise ProblemError("Mark the parameters to fit with oc.Free in params; it has none.")
    if not solution.success:
        raise ProblemError(f"covariance needs a fit that has converged. {solution.message}")
    found = information(model, solution._result.unstacked())
    if found.warning:
        warn(found.warning)
    matrix, spreads, held = found.inverse(), dict[str, PyTree](), set[str]()
    for stage, (phase, path), places in zip(stages, phases, found.places, strict=True):
        std, first = np.sqrt(np.diag(matrix))[places], phase.spec.theta.start
        values = phase.in_units(np.asarray(path.theta), phase.spec.theta)[: len(std)]
        lo, hi = np.asarray(phase.limits.first)[:, first : first + len(std)]
        is_near = np.minimum(values - lo, hi - values) < _ON_A_BOUND * std
        held |= {found.labels[k] for k in places[is_near & (lo < hi) & (std < np.inf)]}
        for name, spread in _like_params(phase, stage.problem.params, std).items():
            is_own = stage.name and name in stage.own_params
            (spreads.setdefault(stage.name, {}) if is_own else spreads)[name] = spread
    if held:
        warn(f"The covariance leaves out the bounds, and {sorted(held)} lie on theirs.")
    return Covariance(found.labels, matrix, spreads)


def _of_members(
    ensemble: Ensemble, solution: Solution
) -> tuple[list[Stage], dict[str, Result], Model]:
    if ensemble._shared_controls:
        raise ProblemError(
            "Share only parameters in a fit: covariance cannot take a shared control."
        )
    members = members_of(ensemble, solution)
    if solution._result.names != ensemble._names:
        raise ProblemError("State the members in the order that the solution has them.")
    own = lambda problem: tuple(name for name in problem.params if name not in ensemble.share)
    stages = [Stage(name, each, own_params=own(each)) for name, (each, _) in members.items()]
    return (
        stages,
        {name: each._result for name, (_, each) in members.items()},
        EnsembleModel.of(ensemble, {}),
    )


def _with_delays(problem: Statement, solution: Solution) -> Covariance:
    """From the plainer problem, without the parameters that it adds."""
    inner, guess = plain.rewritten(problem), plain.guess_for(problem, solution._result)
    with warnings.catch_warnings(action="ignore"):
        again = solve(inner, guess=guess, tol=float(solution._result.residuals[2]))
    found = covariance(inner, again)
    kept = [k for k, name in enumerate(found.names) if not folding.is_added(name)]
    own: Callable[[dict], dict] = lambda std: {
        k: own(v) if isinstance(v, dict) else v for k, v in std.items() if not folding.is_added(k)
    }
    return Covariance(
        [found.names[k] for k in kept], found.matrix[np.ix_(kept, kept)], own(found.std)
    )


def _like_params(model: PhaseModel, names: Iterable[str], std: np.ndarray) -> Params:
    named, params = model.spec.design.unpack(std), model.kernel.params.open()
    fitted = [k for k in names if any(isinstance(v, Slot) for v in jax.tree.leaves(params[k]))]
    spread = lambda leaf: named[leaf.name] if isinstance(leaf, Slot) else None
    return {name: jax.tree.map(spread, params[name]) for name in fitted}
