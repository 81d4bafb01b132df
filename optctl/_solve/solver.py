"""A problem on its way to a solution: its starts, its runs, its retries and its meshes."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from optctl._canonical.model import Model
from optctl._canonical.trajectory import Start
from optctl._canonical.translate import translate
from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._methods.interior.method import InteriorPoint
from optctl._methods.steepest.method import SteepestDescent
from optctl._noise import spread
from optctl._noise.reduction import COVARIANCE, Reduction
from optctl._numerics.arrays import Boxed, as_real, namespace, select
from optctl._problem.problem import Problem
from optctl._problem.values import tolerance
from optctl._solution.solution import Solution
from optctl._solve import diagnosis, restarts
from optctl._solve.guess import make_start, moved_inside
from optctl._solve.progress import Printer
from optctl._solve.refinement import refine, rings
from optctl._solve.run import Job, Result, run_traced, run_whole
from optctl._solve.settings import Settings, check_size, read_settings
from optctl._solve.stages import run_in_stages

_CALMING = 20.0  # a mesh on which a control rings raises its price by this, at most twice


def noted(solution: Solution, *notes: str) -> Solution:
    return dataclasses.replace(solution, _notes=solution._notes + notes) if notes else solution


@dataclasses.dataclass(frozen=True)
class Solver:
    """A problem, translated, with the settings to solve it by."""

    problem: Problem
    model: Model
    settings: Settings
    fixed: bool  # whether the size of the mesh is given
    reduction: Reduction | None  # of the problem as it was stated, if that has noise

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Any,
        tol: Any,
        max_steps: Any,
        intervals: Any,
        throw: bool = False,
        progress: bool = False,
    ) -> "Solver":
        problem = problem._current()
        costs = problem.running_cost, problem.terminal_cost
        if all(cost is None for cost in costs) and not problem.random_cost:
            raise ProblemError(
                "Give the problem a running_cost or a terminal_cost; it has no cost."
            )
        reduction = Reduction(problem) if problem._is_random() else None
        problem, model = reduction.reduced() if reduction else (problem, translate(problem))
        if model.spec.whole_path:
            method = SteepestDescent() if method is None else method
            # The double integral converges only with the square of the mesh.
            tol = max(1e-4, float(tolerance(None))) if tol is None else tol
            if not isinstance(method, SteepestDescent):
                raise ProblemError(
                    f"Use oc.SteepestDescent(): {type(method).__name__} "
                    "cannot take CorrelatedNoise."
                )
        settings = read_settings(method, tol, max_steps, intervals, throw, progress)
        settings.method.check(model.spec)
        return cls(problem, model, settings, intervals is not None, reduction)

    def finished(self, solution: Solution) -> Solution:
        """In the terms of the problem as it was stated."""
        if self.reduction is None:
            return solution
        solution = spread.restored(Boxed.of(self.reduction.original), solution)
        return noted(solution, *spread.doubts(self.reduction, solution)) if is_eager() else solution

    def first_size(self, guess: Any) -> int:
        """A size on the method's ladder, which keeps a solution's mesh and compiles no other."""
        size = self.settings.method.meshes[0]
        size //= 2 if self.model.spec.variables > 12 else 1
        size //= 2 if self.model.spec.variables > 60 else 1
        while size <= 2 * len(self.model.stops) or (
            isinstance(guess, Solution)
            and guess._method == type(self.settings.method).__name__
            and size < guess.t.shape[-1] - 1
        ):
            size *= 4
        return size

    def _job(self, guess: Any, model: Model, start: Start) -> Job:
        method, tol, max_steps, _ = self.settings
        method = method.given(model.spec, guess)
        return Job(Boxed.of(method), model, start, tol, namespace().asarray(max_steps, np.int32))

    def _started(self, guess: Any, intervals: int, edges: Any = None) -> tuple[Model, Start]:
        """The start on this mesh. A method that needs a close guess first runs its starter."""
        check_size(self.model, intervals)
        model, start = make_start(self.problem, self.model, guess, intervals, edges)
        if self.reduction and not (
            isinstance(guess, Solution) and COVARIANCE in guess._spec.states.names
        ):
            start = spread.seeded(Boxed.of(self.reduction.original), model, start)
        starter = None if isinstance(guess, Solution) else self.settings.method.starter()
        if starter is None:
            return model, start
        rough = Solver.of(self.problem, starter, None, None, intervals)
        found = rough.eager(guess, intervals) if is_eager() else rough.traced(guess, intervals)[0]
        # A path that is only stationary still starts an indirect method well.
        usable = found.success | (found.status == int(Status.NOT_A_MINIMUM))
        better = make_start(self.problem, self.model, found, intervals, edges)
        if is_eager():
            return better if usable else (model, start)
        return select(usable, better, (model, start))

    def traced(
        self, guess: Any, intervals: int, edges: Any = None, rows: int | None = None
    ) -> Result:
        return run_traced(
            self._job(guess, *self._started(guess, intervals, edges)), rows or self.settings.rows
        )

    def _run(self, guess: Any, model: Model, start: Start) -> Result:
        settings = self.settings
        watch = Printer(settings.method, len(start.path.spent)) if settings.progress else None
        job = self._job(guess, model, start)
        # A small solve of a fixed size ends too soon to interrupt, and is often repeated.
        brief = self.fixed and job.work * settings.method.effort * settings.max_steps < 4e8
        if brief and not watch:
            return run_whole(job, settings.rows)
        return run_in_stages(job, settings.rows, watch)

    def _persevering(self, guess: Any, model: Model, start: Start) -> Result:
        """One run, and after a failure that may be local, runs from other starts."""
        first, tried = self._run(guess, model, start), []
        method = self.settings.method
        if not (
            method.retries
            and restarts.is_worth_retrying(first[0], self.settings.max_steps < method.max_steps)
        ):
            return first

        def stretched(factor: float) -> tuple[Model, Start]:
            """Solve with the duration held long, which it could otherwise shrink back from."""
            intervals = len(start.path.spent)
            longer = make_start(self.problem, self.model, guess, intervals, stretch=factor)
            held = self._run(guess, *restarts.with_duration_held(*longer))[0]
            if held.success:
                longer = make_start(self.problem, self.model, held, intervals)
            return longer[0], restarts.cold(longer[1])

        for name, other_model, other_start in restarts.other_starts(
            model, start, first[0], stretched
        ):
            solution, accuracy = self._run(guess, other_model, other_start)
            if solution.success:
                note = (
                    f"The guess ended as {Status(int(first[0].status)).name}, "
                    f"so it started again from {name}."
                )
                return noted(solution, note), accuracy
            tried.append(name)
        note = f"It also tried other starts, in vain: {', '.join(tried)}."
        return noted(first[0], note), first[1]

    def _flies_wild(self, guess: Any, model: Model, start: Start) -> bool:
        method, _, max_steps, _ = self.settings
        if (
            not (method.flies_guess and model.spec.path_columns)
            or isinstance(guess, Solution)
            or max_steps < 100
        ):
            return False
        flight = self._job(guess, model, start)._replace(max_steps=np.int32(0))
        return restarts.is_wild(run_in_stages(flight, self.settings.rows)[0])

    def _refined(self, guess: Any, first: Result) -> Solution:
        solver, (method, tol, *_) = self, self.settings

        def again(last: Solution, edges: np.ndarray) -> Result:
            nonlocal solver
            if isinstance(method, InteriorPoint) and rings(last):
                smoothing = as_real(min(_CALMING * solver.model.smoothing, _CALMING**2))
                solver = dataclasses.replace(
                    solver, model=dataclasses.replace(solver.model, smoothing=smoothing)
                )
            # A grossly wrong answer may only exploit its mesh: the guess is a better start.
            source = guess if float(last.error) > 0.1 and method.free_form else last
            return solver._persevering(source, *solver._started(source, len(edges) - 1, edges))

        return refine(first, again, float(tol), method.meshes[1])

    def eager(self, guess: Any, intervals: int | None) -> Solution:
        model, start = self._started(guess, intervals or self.first_size(guess))
        notes = []
        if not isinstance(guess, Solution) and (moved := moved_inside(model, start)):
            notes.append(
                f"The guess for {', '.join(map(repr, moved))} was moved inside its bounds."
            )
            warnings.warn(f"Keep a guess within its limits. {notes[0]}", stacklevel=3)
        if self._flies_wild(guess, model, start):
            start = restarts.steered(model, start)
            notes.append(
                "The guessed controls flew far outside the limits, so it began by "
                "steering along the guessed states."
            )
        solution, accuracy = self._persevering(guess, model, start)
        if intervals is None:
            notes += solution._notes
            solution = dataclasses.replace(self._refined(guess, (solution, accuracy)), _notes=())
        return noted(solution, *notes, *diagnosis.explain(self.problem, solution))
