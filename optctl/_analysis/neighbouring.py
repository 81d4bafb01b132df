"""What the second variation gives the user: conjugate points, and a feedback law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._analysis import second_variation
from optctl._analysis.integration import Law
from optctl._analysis.placing import placed
from optctl._display import Displayed
from optctl._errors import ProblemError, warn
from optctl._jax import own_conventions
from optctl._numerics.arrays import Array, as_real
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve, interval_of
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.settings import refuse_extensions


def conjugate_points(problem: Problem, solution: Solution) -> np.ndarray:
    """The times conjugate to the end, at which the second variation stops being positive.

    There are none on a minimum (the Jacobi condition; Kelley 1960, McIntyre 1968). It warns where
    the test cannot be made, or where the Legendre-Clebsch condition fails before it.

    Args:
        problem: The problem as it was stated.
        solution: A solution of it.

    Example:
        ```python
        regulator = oc.Problem(
            lambda t, x, u, p: {"x": u["u"]},
            initial={"x": 1},
            controls={"u": oc.Free()},
            tf=1,
            running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
        )
        print(oc.conjugate_points(regulator, oc.solve(regulator)))
        ```
    """
    refuse_extensions(
        problem,
        "conjugate_points",
        "Rely on the status of oc.InteriorPoint(), which tests the second order",
    )
    verdict = second_variation.judge(*placed(problem, solution, "conjugate_points"))
    if not len(verdict.times) and not verdict.minimum:
        warn(f"An empty result proves nothing here: {verdict.text}.")
    return verdict.times


class Feedback(Displayed, Law):
    """What `feedback` returns: a law that is called as `law(t, x)`.

    It gives `clip(nominal u + gain(t) @ (x - nominal x))`. Past the nominal end it holds the
    control.

    Attributes:
        nominal: The solution that it steers back to.

    Example:
        ```python
        def command(law: oc.Feedback, t, x):
            return law(t, x)
        ```
    """

    nominal: Solution
    _system: Curve
    _control: Curve
    _edges: Array
    _riccati: Array
    _units: Array  # of the gain

    # `jit` must be able to hash the function that it is given.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    def _summary(self) -> dict[str, str]:
        spec = self.nominal._result.spec
        return {"states": ", ".join(spec.states.names), "controls": ", ".join(spec.controls.names)}

    def gain(self, t: ArrayLike) -> Array:
        """The derivative of the flat control by the flat state: (controls, states)."""
        return _gains(self, as_real(t))

    def __call__(self, t: ArrayLike, x: PyTree) -> PyTree:
        spec = self.nominal._result.spec
        return spec.controls.unpack(_control(self, as_real(t), as_real(spec.states.pack(x))))


@compiled()
def _control(law: Feedback, t: Array, x: Array) -> Array:
    path = law.nominal._result.path
    lo, hi = law.nominal._result.limits.along[:, law.nominal._result.spec.u]
    return jnp.clip(path.u(t) + _gains(law, t) @ (x - path.x(t)[: len(x)]), lo, hi)


@compiled()
def _gains(law: Feedback, t: Array) -> Array:
    if t.ndim:
        return jax.vmap(_gains, (None, 0))(law, t)
    times, n = law.nominal.t, law._riccati.shape[-1]
    tau = (t - times[0]) / (times[-1] - times[0])
    within = jnp.clip(tau, 0, 1)
    following = interval_of(law._edges, within) + 1
    log = second_variation.magnus(law._system, law._edges[following], within)
    z = term = jnp.vstack([jnp.eye(n), law._riccati[following]])
    for order in range(1, 9):
        term = log @ term / order
        z += term
    gain = jnp.linalg.solve(z[:n].T, (law._control(within).reshape(-1, 2 * n) @ z).T).T
    # With conditions at the end, the gain is unbounded there and no time is left to use it.
    spent = (tau > 1 + 1e-9) | ((tau >= 1 - 1e-12) & (jnp.abs(law._riccati[-1]).max() > 1e5))
    return jnp.where(spent, 0, gain[:, : law._units.shape[1]] * law._units)


@own_conventions()
def feedback(problem: Problem, solution: Solution) -> Feedback:
    """The neighbouring-optimal law `(t, x) -> u` about a solution, with its `gain(t)`.

    After a small disturbance it meets the end conditions and the least cost to first order, with
    the final time chosen anew if it is free. A control on its bound stays there. The law is a
    pytree, for `jit` and `simulate` (McIntyre 2.4.3; Bryson and Ho, chapter 6).

    Args:
        problem: The problem as it was stated.
        solution: A solution of it.

    Example:
        ```python
        regulator = oc.Problem(
            lambda t, x, u, p: {"x": u["u"]},
            initial={"x": 1},
            controls={"u": oc.Free()},
            tf=1,
            running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
        )
        law = oc.feedback(regulator, oc.solve(regulator))
        print(oc.simulate(regulator.replace(initial={"x": 1.1}), law).cost)
        ```
    """
    refuse_extensions(problem, "feedback", "Take the gains from jax.jacobian of oc.solve")
    model, path = placed(problem, solution, "feedback")
    spec = model.spec
    if not solution.success:
        raise ProblemError(f"feedback needs a solution that converged. {solution.message}")
    if (
        spec.states.names + spec.controls.names
        != solution._result.spec.states.names + solution._result.spec.controls.names
    ):
        raise ProblemError("List the states and controls in the order in which they were solved.")
    found = second_variation.variation(model, path, hold_integrals=False)
    obstacles = found.unresolved or [
        f"the bang-bang control {name}"
        for name in found.switching
        if len(found.switching) == spec.m
    ]
    if obstacles:
        raise ProblemError(
            f"Use oc.RecedingHorizon: a linear law cannot follow {', '.join(obstacles)}."
        )
    edges, riccati, poles = second_variation.sweep(found)
    if len(poles) or len(found.concave_at):
        raise ProblemError(
            f"No neighbouring optimum exists: {second_variation.judge(model, path).text}."
        )
    units = model.scale[spec.u, None] / model.scale[: spec.states.size]
    return Feedback(solution, found.system, found.control, as_real(edges), as_real(riccati), units)
