"""The default method."""

from typing import ClassVar

import equinox as eqx

from optctl._errors import Status
from optctl._methods.base import Method, Report
from optctl._methods.interior import chained, iteration, restoration
from optctl._methods.interior.sensitivity import sensitive_iterate
from optctl._methods.interior.state import State, begin, trajectory
from optctl._model.model import Canonical, Chain, columns_by_phase
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Start
from optctl._numerics.arrays import Array, join, select, xp
from optctl._transcription import program
from optctl._transcription.kinks import rounded


class InteriorPoint(Method):
    """Three-point Radau collocation (order 5), solved by a primal-dual interior-point method.

    This is the default, and the one to use unless you have a reason: it takes every part of a
    problem, needs only a naive guess, and converges quadratically on exact second derivatives. An
    iteration costs time linear in the mesh and cubic in the number of states.

    The barrier, filter and inertia correction follow Waechter and Biegler, Mathematical
    Programming 106 (2006).

    Args:
        parallel: Under a transformation, run the recursions over the mesh in logarithmic depth.
            That is meant for one long horizon on a GPU. On a CPU it is slower.

    Example:
        ```python
        solution = oc.solve(oc.examples.brachistochrone.problem, oc.InteriorPoint())
        ```
    """

    parallel: bool = eqx.field(default=False, static=True, kw_only=True)
    # Without this it neither rescales, restores nor starts again, and so takes a bounded time.
    _recovers: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)
    # A plant may have strayed outside a path limit, and still needs a plan that leads it back.
    _is_tick: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    max_steps: ClassVar[int] = 400
    records: ClassVar[tuple[str, ...]] = (
        *("cost", "violation", "optimality"),
        *("barrier", "step", "regularisation", "restoring"),
    )
    meshes: ClassVar[tuple[int, int]] = (128, 8192)

    @property
    def minds_the_start(self) -> bool:
        return not self._is_tick

    def begin(self, model: PhaseModel, start: Start, tol: Array) -> State:
        return begin(model, start)

    def step(
        self, model: Canonical, state: State, tol: Array, may_move: Array
    ) -> tuple[State, Array]:
        return iteration.step(rounded(model, state.kinks), state, tol, may_move)

    def report(self, model: Canonical, state: State) -> Report:
        """With the costs of the model as written, and the costates of the rounded one."""
        found = self._report(rounded(model, state.kinks), state)
        if state.kinks is None:
            return found
        first, *later = (
            path._replace(spent=written.spent, end_cost=written.end_cost)
            for path, written in zip(found.paths, self._report(model, state).paths, strict=True)
        )
        return found._replace(path=first, later=tuple(later))

    def _report(self, model: Canonical, state: State) -> Report:
        columns = program.columns(model, state.grid, state.iterate.variables)
        by_phase = columns_by_phase(model, xp.max(state.constraints.violations(columns), axis=0))
        violations = join([xp.max(each, axis=(0, 1)) for each in by_phase])
        violations = select(state.status == Status.INFEASIBLE, state.forces, violations)
        if isinstance(model, Chain):
            (first, *later), ends_cost = chained.trajectories(model, state)
            return Report(first, violations, later=tuple(later), ends_cost=ends_cost)
        return Report(trajectory(model, state.grid, state.iterate), violations)

    def sensitive(self, model: Canonical, state: State) -> Report:
        # The slope of a kink that the path rests on is that of the rounded one.
        model = rounded(model, state.kinks)
        return self._report(model, state._replace(iterate=sensitive_iterate(model, state)))


class Restoration(InteriorPoint):
    """The phase that looks only for a feasible path."""

    def step(
        self, model: Canonical, state: State, tol: Array, may_move: Array
    ) -> tuple[State, Array]:
        return restoration.step(rounded(model, state.kinks), state, tol, may_move)
