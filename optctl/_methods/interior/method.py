"""The default method."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx

from optctl._engine.arrays import Array, join, largest, select, xp
from optctl._errors import Status
from optctl._methods.base import Method, Report
from optctl._methods.interior import iteration, restoration
from optctl._methods.interior.barrier import SIGN, charged, of_excess, own
from optctl._methods.interior.sensitivity import sensitive_iterate
from optctl._methods.interior.state import State, first_state
from optctl._model.model import Model
from optctl._model.terms.prices import excess_over
from optctl._model.trajectory import Start
from optctl._transcription.ensemble import program_for, program_on
from optctl._transcription.kinks import rounded
from optctl._transcription.paths import on_points, trajectories
from optctl._transcription.program import StageProgram
from optctl._transcription.scheme import OnPoints


def program_of(model: Model, state: State) -> StageProgram:
    return program_on(rounded(model, state.kinks), state.grid)


def live_program(model: Model, state: State) -> StageProgram:
    """With limits that follow the model. The slope of a kink is that of the rounded one."""
    return program_for(rounded(model, state.kinks), state.grid.meshes)


class InteriorPoint(Method[Model]):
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

    max_steps: ClassVar[int] = 400
    records: ClassVar[tuple[str, ...]] = (
        *("cost", "violation", "optimality"),
        *("barrier", "step", "regularisation", "restoring"),
    )
    meshes: ClassVar[tuple[int, int]] = (128, 8192)

    def subject(self, model: Model) -> Model:
        return model

    def begin(self, model: Model, starts: Sequence[Start], tol: Array) -> State:
        paths, gap = [start.path for start in starts], xp.max(join([each.gap for each in starts]))
        program = program_for(model, [path.edges for path in paths])
        return first_state(program, gap, *on_points(program, paths))

    def step(self, model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
        return iteration.step(program_of(model, state), state, tol, may_move)

    def report(self, model: Model, state: State) -> Report:
        """With the costs of the model as written, and the costates of the rounded one."""
        found = _report(program_of(model, state), state)
        if state.kinks is None:
            return found
        written = _report(program_on(model, state.grid), state)
        first, *later = (
            path._replace(spent=exact.spent, end_cost=exact.end_cost)
            for path, exact in zip(found.paths, written.paths, strict=True)
        )
        return found._replace(path=first, later=tuple(later))

    def sensitive(self, model: Model, state: State, on_host: bool = False) -> Report:
        live = live_program(model, state)
        return _report(live, state._replace(iterate=sensitive_iterate(live, state, on_host)))


def _most_by_phase(program: StageProgram, sizes: Array) -> list[Array]:
    return [xp.max(each, axis=(-3, -2)) for each in program.by_own_columns(sizes)]


def _report(program: StageProgram, state: State) -> Report:
    variables, costates, slacks, multipliers = state.iterate
    grid, excess = program.grid, list[Array]()
    values = charged(grid, program.evaluate(variables), of_excess(grid, slacks))
    misses = xp.max(state.constraints.violations(grid, values.columns), axis=0)
    violations = join(_most_by_phase(program, misses))
    violations = select(state.status == Status.INFEASIBLE, state.forces, violations)
    found = OnPoints(variables, costates, SIGN * own(grid, multipliers))
    (first, *later), cost = trajectories(program, found, values)
    if grid.soft is not None:
        past = excess_over(grid.soft.stated, grid.of_soft(values.columns))
        excess = _most_by_phase(program, grid.among_all(past))
    return Report(
        first,
        violations,
        later=tuple(later),
        ends_cost=cost,
        waived=largest(state.waived),
        excess=tuple(excess),
    )


class Restoration(InteriorPoint):
    """The phase that looks only for a feasible path."""

    def step(self, model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
        return restoration.step(program_of(model, state), state, tol, may_move)
