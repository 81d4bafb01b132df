"""The method as the user sees it."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax import AbstractSolver

from optctl._canonical.model import Model
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Start
from optctl._errors import ProblemError
from optctl._methods.base import Method, Report
from optctl._methods.interior.polish import with_collocation_derivatives
from optctl._methods.steepest.descent import Descent
from optctl._methods.steepest.report import influence_functions, trajectory, violations
from optctl._methods.steepest.state import State
from optctl._numerics import stepping
from optctl._numerics.arrays import Array, as_real
from optctl._numerics.curve import bernstein

_DIRECTIONS = ("quasi-newton", "steepest", "ravine")


class SteepestDescent(Method):
    """Gradient projection with adjoint influence functions.

    Each step integrates the controls forward, sweeps the influence functions of the cost and of
    every end condition backward, and changes the controls by an amount dP. Every iterate is a true
    path of the dynamics, and only first derivatives are used. Choose it for a path that must run to
    an event, for the influence functions themselves, or for a rough answer from a poor guess; it is
    slow in the last digits and with active path limits.

    From Kelley, ARS Journal 30 (1960); Bryson and Denham, Journal of Applied Mechanics 29 (1962);
    and Fitzgerald's thesis (MIT, 1964), chapters 2 and 5.

    Args:
        solver: A diffrax solver; an implicit one for stiff dynamics.
        directions: `"quasi-newton"` updates the metric in the projected space. `"steepest"` is the
            plain step of 1962, and `"ravine"` adds Fitzgerald's remedy (2.5) to that.
        dP: The first step, as a root-mean-square change of the scaled controls. After it, dP
            follows the ratio of the achieved change to the predicted one.
        weight: W(t), on the scaled controls: a number, a dict by control, or a matrix.
        sobolev: A length, as a share of the duration, over which the step is smoothed: the metric
            then counts the slope of the change too (McIntyre 2.3.1).
        corrections: Restore the end conditions with Kelley's correction functions and not with the
            influence functions: a number of polynomials, or functions of time scaled to [0, 1].
        max_time_change: The most that one step may change the duration, as a share of it.
        max_integration_steps: For one rollout, beyond six for each interval.
    """

    solver: AbstractSolver = eqx.field(static=True)
    directions: str = eqx.field(static=True)
    dP: Array
    weight: Callable | None = eqx.field(static=True)
    sobolev: float = eqx.field(static=True)
    corrections: int | tuple[Callable, ...] = eqx.field(static=True)
    max_time_change: Array
    max_integration_steps: int = eqx.field(static=True)

    max_steps: ClassVar[int] = 5000
    records: ClassVar[tuple[str, ...]] = (
        *("cost", "violation", "optimality"),
        *("dP", "predicted", "achieved", "accepted"),
    )
    meshes: ClassVar[tuple[int, int]] = (48, 3072)
    starts_from: ClassVar = "controls"

    def __init__(
        self,
        solver: AbstractSolver | None = None,
        *,
        directions: str = "quasi-newton",
        dP: float = 0.2,
        weight: Callable | None = None,
        sobolev: float = 0.0,
        corrections: int | Sequence[Callable] = 0,
        max_time_change: float = 0.25,
        max_integration_steps: int = 2000,
    ) -> None:
        if directions not in _DIRECTIONS:
            raise ProblemError(f"directions must be one of {_DIRECTIONS}, not {directions!r}.")
        if not (dP > 0 and max_time_change > 0 and sobolev >= 0 and max_integration_steps >= 0):
            raise ProblemError("dP and max_time_change must be positive, and no setting negative.")
        self.solver = stepping.prepared(solver)
        self.directions, self.weight, self.sobolev = directions, weight, float(sobolev)
        self.corrections = int(corrections) if isinstance(corrections, int) else tuple(corrections)
        self.dP, self.max_time_change = as_real(dP), as_real(max_time_change)
        self.max_integration_steps = max_integration_steps

    def correction_shapes(self, tau: Array) -> Array:
        if isinstance(self.corrections, int):
            return bernstein(self.corrections - 1, tau)
        return jnp.stack(
            [jax.vmap(lambda t, fn=fn: fn(t) + 0 * t)(tau) for fn in self.corrections], -1
        )

    def check(self, spec: Spec) -> None:
        if not spec.m:
            raise ProblemError("SteepestDescent needs a control; use oc.InteriorPoint().")

    def begin(self, model: Model, start: Start, tol: Array) -> State:
        return Descent(self, model, tol).begin(start)

    def step(self, model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
        return Descent(self, model, tol).step(state)

    def report(self, model: Model, state: State) -> Report:
        direction = Descent(self, model, state.dP).direction(state)
        details = influence_functions(model, state, direction)
        return Report(trajectory(model, state), violations(model, state), details)

    def sensitive(self, model: Model, state: State) -> Report:
        if model.spec.whole_path:
            raise ProblemError(
                "A solve with CorrelatedNoise cannot be differentiated; model the noise as a state."
            )
        return with_collocation_derivatives(model, self.report(model, state))
