"""The uncertainty of fitted parameters."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._analysis.placing import check_pair, in_model
from optctl._display import Displayed
from optctl._errors import ProblemError, warn
from optctl._jax import own_conventions
from optctl._model.kernel import Slot
from optctl._model.linking import linked
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.information import information

_ON_A_BOUND = 1e-2  # standard deviations


@dataclasses.dataclass(frozen=True, repr=False)
class Covariance(Displayed):
    """What `covariance` returns.

    Attributes:
        names: The fitted parameters, in the order of `matrix`.
        matrix: Their covariance.
        std: Their standard deviations, in a dict like `params`.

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
def covariance(problem: Problem, solution: Solution) -> Covariance:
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
    check_pair(problem, solution, "covariance")
    if not isinstance(problem, Problem) or problem.samples is None:
        raise ProblemError("covariance takes the solution of an oc.Problem that has samples.")
    model, path = in_model(problem._current(), solution._result)
    spec = model.spec
    if not spec.design.size:
        raise ProblemError("Mark the parameters to fit with oc.Free in params; it has none.")
    if not solution.success:
        raise ProblemError(f"covariance needs a fit that has converged. {solution.message}")
    found = information(linked(problem._current()), solution._result)
    if found.warning:
        warn(found.warning)
    matrix, design = found.inverse(), slice(spec.theta.start, spec.theta.start + spec.design.size)
    std, (lo, hi) = np.sqrt(np.diag(matrix)), np.asarray(model.limits.first)[:, design]
    values = model.in_units(np.asarray(path.theta)[: len(std)], design)
    is_held = (
        (np.minimum(values - lo, hi - values) < _ON_A_BOUND * std) & (lo < hi) & (std < np.inf)
    )
    if held := [name for name, flag in zip(found.labels, is_held, strict=True) if flag]:
        warn(f"The covariance leaves out the bounds, and {held} lie on theirs.")
    named, params = spec.design.unpack(std), model.kernel.params.open()
    fitted = [
        k for k in problem.params if any(isinstance(v, Slot) for v in jax.tree.leaves(params[k]))
    ]
    spread = lambda leaf: named[leaf.name] if isinstance(leaf, Slot) else None
    return Covariance(found.labels, matrix, {k: jax.tree.map(spread, params[k]) for k in fitted})
