"""The method as the user sees it."""

import copy
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
from diffrax import AbstractSolver

from optctl._engine.arrays import Array, as_real
from optctl._errors import ProblemError
from optctl._methods.base import Report
from optctl._methods.interior.polish import with_collocation_derivatives
from optctl._methods.steepest import guided
from optctl._methods.steepest.descent import Descent, Tuning
from optctl._methods.steepest.report import influence_functions, trajectory, violations
from optctl._methods.steepest.state import State
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics import stepping

_DIRECTIONS = ("second-variation", "quasi-newton", "steepest", "ravine")


class SteepestDescent(Tuning):
    """Descent along adjoint influence functions, the method of Kelley and of Bryson and Denham.

    Each step integrates the controls forward, sweeps the influence functions of the cost and of
    every end condition backward, and changes the controls by an amount dP. Every iterate is a true
    path of the dynamics. Choose it for that, for the influence functions themselves, or for a path
    that runs to an event.

    From Kelley, ARS Journal 30 (1960); Bryson and Denham, Journal of Applied Mechanics 29 (1962);
    and Fitzgerald's thesis (MIT, 1964), chapters 2 and 5.

    Args:
        solver: A diffrax solver; an implicit one for stiff dynamics.
        directions: `"second-variation"` takes the curvature of the Hamiltonian for the metric W,
            and flies each trial under feedback. It needs the fewest steps by far. The others use
            first derivatives alone, and project the step onto the end conditions. `"steepest"` is
            the plain step of 1962, `"ravine"` adds Fitzgerald's remedy (2.5) to that, and
            `"quasi-newton"` learns the metric as it goes. By default an eager solve tries the
            second variation, and starts again with quasi-Newton directions if that does not
            converge. Those are the default under a transformation, and with `weight`, `sobolev`,
            `corrections` or correlated noise.
        dP: The first step, as a root-mean-square change of the scaled controls, and with the second
            variation of the states too. After it, dP follows the ratio of the achieved change to
            the predicted one.
        weight: W(t), on the scaled controls: a number, a dict by control, or a matrix.
        sobolev: A length, as a share of the duration, over which the step is smoothed: the metric
            then counts the slope of the change too (McIntyre 2.3.1).
        corrections: Restore the end conditions with Kelley's correction functions and not with the
            influence functions: a number of polynomials, or functions of time scaled to [0, 1].
        max_time_change: The most that one step may change the duration, as a share of it.
        max_integration_steps: For one rollout, beyond six for each interval.

    Example:
        ```python
        sail = oc.examples.sail_flyby.problem
        solution = oc.solve(sail, oc.SteepestDescent(), intervals=12)
        print(solution.history["cost"], solution.influence.u(1.0))
        ```
    """

    _is_open: bool = eqx.field(static=True, repr=False)  # whether the directions are left to us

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
        directions: str | None = None,
        dP: float = 0.2,
        weight: Callable | None = None,
        sobolev: float = 0.0,
        corrections: int | Sequence[Callable] = 0,
        max_time_change: float = 0.25,
        max_integration_steps: int = 2000,
    ) -> None:
        if directions not in (None, *_DIRECTIONS):
            raise ProblemError(f"directions must be one of {_DIRECTIONS}, not {directions!r}.")
        if not (dP > 0 and max_time_change > 0 and sobolev >= 0 and max_integration_steps >= 0):
            raise ProblemError("dP and max_time_change must be positive, and no setting negative.")
        is_tuned = weight is not None or sobolev or corrections
        if is_tuned and directions == "second-variation":
            raise ProblemError(
                "weight, sobolev and corrections need other directions: the second variation is a "
                "metric of its own."
            )
        self._is_open, directions = not (directions or is_tuned), directions or "quasi-newton"
        self.solver = stepping.prepared(solver)
        self.directions, self.weight, self.sobolev = directions, weight, float(sobolev)
        self.corrections = int(corrections) if isinstance(corrections, int) else tuple(corrections)
        self.dP, self.max_time_change = as_real(dP), as_real(max_time_change)
        self.max_integration_steps = max_integration_steps

    def first_try(self, spec: Spec) -> "SteepestDescent | None":
        """Correlated noise ties all times together, which the Riccati recursion cannot follow."""
        if not self._is_open or spec.whole_path:
            return None
        bolder = copy.copy(self)
        object.__setattr__(bolder, "directions", "second-variation")
        return bolder

    @property
    def is_brief(self) -> bool:
        return self.directions == "second-variation"

    def check(self, spec: Spec) -> None:
        if not spec.m:
            raise ProblemError("SteepestDescent needs a control; use oc.InteriorPoint().")
        if spec.whole_path and self.directions == "second-variation":
            raise ProblemError('With CorrelatedNoise, use directions="quasi-newton".')

    def begin(self, model: PhaseModel, starts: Sequence[Start], tol: Array) -> State:
        return Descent(self, model, tol).begin(starts[0])

    def step(
        self, model: PhaseModel, state: State, tol: Array, may_move: Array
    ) -> tuple[State, Array]:
        descent = Descent(self, model, tol)
        return descent.step(state) if state.guide is None else guided.step(descent, state)

    def report(self, model: PhaseModel, state: State) -> Report:
        direction = Descent(self, model, state.dP).direction(state)
        details = influence_functions(model, state, direction)
        return Report(trajectory(model, state), violations(model, state), details)

    def sensitive(self, model: PhaseModel, state: State) -> Report:
        if model.spec.whole_path:
            raise ProblemError(
                "A solve with CorrelatedNoise cannot be differentiated; model the noise as a state."
            )
        return with_collocation_derivatives(model, self.report(model, state))
