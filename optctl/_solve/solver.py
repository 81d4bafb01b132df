"""A translated problem on its way to a result: its start, its first mesh and its refinement."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from optctl._errors import Status, warn
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model.breaks.pulses import Span, marks_of
from optctl._model.linking import linked
from optctl._model.model import Canonical
from optctl._model.phase import PhaseModel, hides_a_feature
from optctl._model.result import AnyResult, Result, most_intervals
from optctl._model.trajectory import Start
from optctl._model.translate import has_moving_breaks
from optctl._numerics.arrays import Array, as_real, frozen, join, select, to_host, xp
from optctl._numerics.trees import Boxed
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solve import diagnosis, engine
from optctl._solve.attempts import Inputs
from optctl._solve.engine import Account
from optctl._solve.progress import Printer
from optctl._solve.remedies import cells, levels, sliding
from optctl._solve.remedies.refinement import (
    GROWTH,
    Ladder,
    Subdivision,
    exploits_mesh,
    gave_up,
    is_feasible,
    is_residual_bound,
    is_slow,
    refine,
    rings,
    with_tol,
)
from optctl._solve.run import Answer, run_traced
from optctl._solve.settings import (
    Options,
    Settings,
    check_size,
    most_knots,
    most_stops,
    read_settings,
    refuse_extensions,
    with_stated_scales,
)
from optctl._solve.starts.guess import Guess, moved_inside
from optctl._solve.starts.phases import make_starts

if TYPE_CHECKING:
    from optctl._noise.reduction import Reduction

_SMOOTHING_RISE, _MOST_SMOOTHING = 20.0, 400.0  # of its price, after a mesh where a control rings
_TIGHTER = 30.0  # the discrete problem is solved this much better, if its residual is the error
_MANY_VARIABLES = 12, 60  # past each, the first compiled mesh is half as fine
_FIRST_INTERVALS = 32  # under NumPy, where more cost time and can be added where they are needed
_PHASE_SHARE = 2  # one of several phases starts with this many times fewer
_FEW_SAMPLES = 200  # with controls, so many get a mesh point each, since the costate steps there
_MANY_BREAKS = 128  # these make a first mesh by themselves
_REPLANS = 4  # after refinement has moved the breaks, or left them on a facet
_STEPS_TO_TRY = 200  # on one mesh, for the quicker form of a method
_STEPS_TO_STEER = 100  # with fewer, the user wants to see the iterates from the guess itself


@dataclasses.dataclass(frozen=True)
class Solver:
    model: Canonical
    settings: Settings
    noise: "Reduction | None" = None  # what turned a problem with noise into this model

    @classmethod
    def of(
        cls, problem: Problem | MultiPhase, options: Options, path: AnyResult | None = None
    ) -> "Solver":
        """The problem goes no further than this. A `path` shows where to look for pulses."""
        problem, noise, method = problem._current(), None, options.method
        is_default = not isinstance(method, Method) or isinstance(method, InteriorPoint)
        if not is_default:
            refuse_extensions(problem, type(method).__name__, "Use oc.InteriorPoint()")
        if isinstance(problem, Problem) and problem._is_random():
            from optctl._noise.reduction import Reduction

            noise = Reduction(problem)
        spans = {name: Span.of(part) for name, part in path.parts.items()} if path else {}
        model = noise.reduced(is_default) if noise else linked(problem, is_default, spans)
        if isinstance(method, InteriorPoint) and method.parallel:
            model = model.mapped(lambda phase: dataclasses.replace(phase, parallel=True))
        settings = read_settings(model.spec, options)
        return cls(with_stated_scales(model, options.scales), settings, noise)

    def has_missed_a_pulse(self, result: AnyResult, refines: bool) -> bool:
        """Where free times or parameters have taken the path, which was not known before.

        On a fixed mesh a steep step does not count, since the estimate of the error shows it.
        """
        return not self.noise and any(
            hides_a_feature(part.t, marks)
            for phase, part in zip(self.model.phases, result.parts.values(), strict=True)
            if phase.spec.p
            for marks in marks_of(phase, *Span.of(part))[: 2 if refines else 1]
        )

    def finished(self, result: AnyResult) -> AnyResult:
        """In the terms of the problem as it was stated."""
        result = diagnosis.with_jumps(self.model, result)
        if self.noise is None or not isinstance(result, Result):
            return result
        from optctl._noise import spread

        result = spread.restored(Boxed.of(self.noise.original), result)
        return result.noting(*spread.cautions(self.noise, result)) if is_eager() else result

    def first_size(self, guess: Guess) -> int:
        """A size on the method's ladder, which keeps a solution's mesh and compiles no other."""
        halvings = sum(self.model.spec.variables > many for many in _MANY_VARIABLES)
        size = max(self.settings.method.meshes[0] // self._share >> halvings, 1)
        while size < self._least_intervals(guess):
            size *= GROWTH
        return size

    @property
    def _share(self) -> int:
        return _PHASE_SHARE if len(self.model.phases) > 1 else 1

    def _least_intervals(self, guess: Guess) -> int:
        resumes = (
            isinstance(guess, AnyResult) and guess.method == type(self.settings.method).__name__
        )
        own = most_intervals(guess) if isinstance(guess, AnyResult) else 1
        if not resumes:
            # The indirect methods are of a higher order, and do with fewer.
            own = own // GROWTH if self.settings.method.starts_from == "solution" else 1
        first, knots = self.model.phases[0], most_stops(self.model)
        if first.samples and first.spec.controls.size and len(first.samples.times) <= _FEW_SAMPLES:
            knots += len(first.samples.times) + 2
        breaks = most_knots(self.model) - most_stops(self.model) if is_eager() else 0
        spare = _FIRST_INTERVALS if breaks < _MANY_BREAKS else 1
        return max(own, 2 * knots + 1, breaks and breaks + 2 * knots + spare)

    def _inputs(self, model: Canonical, starts: tuple[Start, ...]) -> Inputs:
        method, tol, max_steps, _ = self.settings
        return Inputs(
            Boxed.of(method), model, starts, tol, xp.asarray(max_steps, np.int32), np.asarray(True)
        )

    def _started(
        self, guess: Guess, intervals: int, edges: Sequence[Array] | None = None
    ) -> Inputs:
        """The start on this mesh. For a method that needs a solution, the default finds one."""
        check_size(self.model, intervals)
        model, starts = make_starts(self.model, guess, intervals, edges)
        if self.noise and not self.noise.is_in(guess):
            from optctl._noise import spread

            starts = (spread.seeded(Boxed.of(self.noise.original), model.phases[0], starts[0]),)
        starts_from = self.settings.method.starts_from
        if starts_from == "coefficients" and isinstance(guess, Result):
            starts = (starts[0]._replace(coefficients=guess.details.get("coefficients")),)
        if isinstance(guess, Result) or starts_from != "solution":
            return self._inputs(model, starts)
        found, usable = self._by_default(guess, intervals)
        better = make_starts(self.model, found, intervals, edges)
        return self._inputs(*select(usable, better, (model, starts)))

    def _by_default(self, guess: Guess, intervals: int | None) -> tuple[AnyResult, Array]:
        """The default method's answer, and whether it will start an indirect method well."""
        options = Options(intervals=intervals)
        rough = dataclasses.replace(self, settings=read_settings(self.model.spec, options))
        if is_eager() or intervals is None:
            found = rough.eager(guess, intervals)
        else:
            found = rough.traced(guess, intervals).result
        return found, found.success | (found.status == int(Status.NOT_A_MINIMUM))

    def traced(
        self,
        guess: Guess,
        intervals: int,
        edges: Sequence[Array] | None = None,
        rows: int | None = None,
        prepared: Callable[[Inputs], Inputs] = lambda inputs: inputs,
    ) -> Answer:
        def solved(solver: Solver, persists: bool = True) -> Answer:
            inputs = solver._started(guess, intervals, edges)._replace(
                persists=np.asarray(persists)
            )
            return run_traced(prepared(inputs), rows or self.settings.rows)

        trial = lambda solver: solved(solver, False).result
        return solved(self.planned(guess, intervals - 1, trial))

    def _on(self, model: Canonical) -> "Solver":
        return dataclasses.replace(self, model=model)

    @property
    def _breaks_move(self) -> bool:
        return any(map(has_moving_breaks, self.model.phases))

    def _guessed_theta(self, guess: Guess) -> tuple[Array, Array]:
        """And the guessed duration of the shortest phase."""
        model, starts = make_starts(self.model, guess, most_stops(self.model) + 1)
        thetas = [start.path.theta for start in starts]
        durations = join(list(map(PhaseModel.duration, model.phases, thetas)))
        return frozen((cells.theta_of(model, thetas), xp.min(durations)))

    def planned(
        self, guess: Guess, room: int | None, solve: Callable[["Solver"], AnyResult] | None = None
    ) -> "Solver":
        """With a knot on each break. If they can move, `solve` tries out their orders."""
        model, method = self.model, self.settings.method
        is_default, moves = isinstance(method, InteriorPoint), self._breaks_move
        if not any(phase.roughness.breaks for phase in model.phases) or not (
            is_default or not (moves or method.starts_from == "solution")
        ):
            return self
        theta, duration = self._guessed_theta(guess)
        if not (moves and solve):
            return self._on(cells.planned(model, theta, room, is_default))
        first, margin = cells.off_round_numbers(model, theta, duration)
        theta, ended = cells.search(model, first, margin, room, lambda plan: solve(self._on(plan)))
        return self._on(cells.unless(ended, cells.planned(model, theta, room)))

    def breaks_expected(self, guess: Guess) -> int:
        """The most in any phase, as the guess has them."""
        return most_knots(self.planned(guess, None).model)

    def _run(self, inputs: Inputs, account: Account | None) -> Answer:
        method, intervals = self.settings.method, inputs.intervals
        watch = Printer(method, intervals) if self.settings.progress else None
        answer = engine.run_eagerly(inputs, self.settings.rows, account, watch)
        notes = to_host(answer.retries).note(bool(answer.result.success))
        return answer._replace(result=answer.result.noting(*notes))

    def _steered(self, inputs: Inputs) -> Inputs | None:
        """Other controls, if those of the guess take the states far outside their limits."""
        from optctl._solve.starts import steering

        still = inputs._replace(max_steps=np.asarray(0, np.int32))
        if not steering.is_far_outside(
            engine.run_eagerly(still, self.settings.rows, None).result.parts[""]
        ):
            return None
        return inputs._replace(starts=(steering.steered(inputs.model.phases[0], inputs.starts[0]),))

    def _mesh_may_be_at_fault(self, failed: AnyResult) -> bool:
        """A mesh too coarse for the dynamics can make a problem seem infeasible.

        For Newton's method on the costates, its segments may be too long to be stable.
        """
        status, method = int(failed.status), self.settings.method
        is_lost = gave_up(failed, self.settings) and not is_feasible(failed)
        if isinstance(method, InteriorPoint):
            is_lost = is_lost and (status == Status.STALLED or exploits_mesh(failed))
            return status == Status.INFEASIBLE or is_lost
        return method.starts_from == "solution" and (is_lost or status == Status.NOT_FINITE)

    def _smoother_after(self, last: AnyResult) -> "Solver":
        if not (isinstance(self.settings.method, InteriorPoint) and rings(last)):
            return self
        rise = _MOST_SMOOTHING if exploits_mesh(last) else _SMOOTHING_RISE
        price = as_real(min(rise * self.model.smoothing, _MOST_SMOOTHING))
        return dataclasses.replace(
            self, model=self.model.mapped(lambda phase: dataclasses.replace(phase, smoothing=price))
        )

    def _slid(self, result: AnyResult) -> Answer | None:
        def started(guess: AnyResult) -> Inputs:
            times = [np.asarray(phase.t) for phase in guess.parts.values()]
            edges = [(t - t[0]) / (t[-1] - t[0]) for t in times]
            inputs = self._started(guess, most_intervals(guess), edges)
            return inputs._replace(persists=np.asarray(False))

        # These models differ from the one that was compiled, so NumPy runs them.
        return sliding.slid(to_host(result), started, lambda inputs: self._run(inputs, Account(0)))

    def _refined(self, guess: Guess, first: Answer, account: Account | None) -> Answer:
        solver, method, tol = self, self.settings.method, self.settings.tol
        may_slide = (
            isinstance(method, InteriorPoint) and self.settings.max_steps >= method.max_steps
        )

        def again(last: AnyResult, edges: list[Array]) -> Answer:
            nonlocal solver, may_slide
            solver = solver._smoother_after(last)
            is_spurious = isinstance(method, InteriorPoint) and exploits_mesh(last)
            inputs = solver._started(
                guess if is_spurious else last, max(map(len, edges)) - 1, edges
            )
            # After a stall, other starts on a finer mesh would take long and stall too.
            inputs = inputs._replace(persists=np.asarray(last.success))
            if isinstance(method, InteriorPoint) and is_residual_bound(last):
                return with_tol(solver._run(inputs._replace(tol=tol / _TIGHTER), account), tol)
            if may_slide and last.success and not is_spurious:
                brief = inputs._replace(max_steps=np.asarray(sliding.SLOW_STEPS, np.int32))
                answer = solver._run(brief, account)
                if answer.result.status != Status.STEP_LIMIT:
                    return answer
                if exploits_mesh(answer.result):
                    return again(answer.result, edges)
                if better := solver._slid(last):
                    return better
                may_slide = False
            return solver._run(inputs, account)

        size, largest = most_intervals(first.result), method.meshes[1]
        largest = max(largest, GROWTH * most_knots(self.model))
        return refine(
            first, again, self.settings, Subdivision(largest) if account else Ladder(size, largest)
        )

    def _on_best_levels(self, answer: Answer) -> AnyResult:
        """The same solution, or a better one if some bounded control should be elsewhere."""
        account = engine.Account(entries=0)  # these meshes are of any size, so NumPy runs them

        def again(last: Result, edges: Array) -> Answer:
            inputs = self._started(last, len(edges) - 1, [edges])
            start = levels.with_best_levels(inputs.model.phases[0], inputs.starts[0], last)
            return self._run(inputs._replace(starts=(start,), persists=np.asarray(False)), account)

        moved = levels.improve(self.model.phases[0], answer, again)
        found = self._refined(answer.result, moved, account).result
        is_better = found.success and levels.fall(answer.result.parts[""], found.parts[""]) >= 0
        return found if is_better else answer.result

    def _accurate(self, guess: Guess, first: Answer, account: Account | None) -> AnyResult:
        """From the answer on the first mesh to one within the tolerance."""
        method, spec, solver = self.settings.method, self.model.spec, self
        if (
            isinstance(method, InteriorPoint)
            and gave_up(first.result, self.settings)
            and is_slow(first.result)
            and not exploits_mesh(first.result)
        ):
            first = self._slid(first.result) or first
        if self._mesh_may_be_at_fault(first.result):
            solver = self._smoother_after(first.result) if exploits_mesh(first.result) else self
            size = min(GROWTH * most_intervals(first.result), method.meshes[1])
            finer = solver._started(guess, size)._replace(persists=np.asarray(False))
            second = solver._run(finer, account)
            first = second if second.result.success else first
        answer = solver._refined(guess, first, account)
        scans = isinstance(method, InteriorPoint) and spec.boxed and not spec.whole_path
        scans = scans and isinstance(self.model, PhaseModel) and not spec.equations
        scans = scans and not self.model.phases[0].sampling
        return self._on_best_levels(answer) if scans and answer.result.success else answer.result

    def eager(self, guess: Guess, intervals: int | None) -> AnyResult:
        needs_solution = self.settings.method.starts_from == "solution"
        if needs_solution and intervals is None and not isinstance(guess, Result):
            found, usable = self._by_default(guess, None)
            guess = to_host(found) if usable else guess
        if not isinstance(self.settings.method, InteriorPoint):
            return self._by_another_method(guess, intervals)
        account = engine.account_of(self.model, intervals)
        if account.is_due():
            result = self._eager(guess, intervals, None)
            # NumPy has other meshes to try, and a repeat must not fail where a first would not.
            if intervals or not (
                result.status == Status.MESH_LIMIT or gave_up(result, self.settings)
            ):
                return result
        return self._eager(guess, intervals, account)

    def _by_another_method(self, guess: Guess, intervals: int | None) -> AnyResult:
        most, bolder = self.settings.max_steps, self.settings.method.first_try(self.model.spec)
        if bolder is None:
            return self._eager(guess, intervals, None)
        settings = self.settings._replace(method=bolder, max_steps=min(most, _STEPS_TO_TRY))
        first = dataclasses.replace(self, settings=settings)._eager(guess, intervals, None)
        is_cut = first.status == Status.STEP_LIMIT and most <= _STEPS_TO_TRY
        if first.success or (is_cut and most < _STEPS_TO_STEER):
            return first
        second = self._eager(guess, intervals, None)
        if is_cut and not second.success:
            return first
        ending = Status(int(first.status)).name
        return second.noting(f"A first try with the second variation ended as {ending}.")

    def _first_count(self, guess: Guess, account: Account | None) -> int:
        count = self.first_size(guess)
        if account:
            return min(count, max(_FIRST_INTERVALS // self._share, self._least_intervals(guess)))
        return count

    def _eager(self, guess: Guess, intervals: int | None, account: Account | None) -> AnyResult:
        """By NumPy if there is an account to charge, and otherwise compiled."""
        room = intervals and intervals - 1
        if not (self._breaks_move and isinstance(self.settings.method, InteriorPoint)):
            return self.planned(guess, room)._as_planned(guess, intervals, account)
        # Each order of the breaks has other shapes, so NumPy runs them.
        account, result = Account(entries=0), None

        def trial(solver: Solver) -> AnyResult:
            inputs = solver._started(guess, intervals or solver._first_count(guess, account))
            return solver._run(inputs._replace(persists=np.asarray(False)), account).result

        for _ in range(_REPLANS):
            solver = self.planned(guess, room, trial)
            earlier, result = result, solver._as_planned(guess, intervals, account)
            if earlier is not None and not (
                result.success and sliding.gain_over(earlier, result) > 1
            ):
                return earlier
            if (
                intervals
                or not result.success
                or cells.is_settled(solver.model, self.model, result)
            ):
                break
            guess = result
        assert result is not None
        return result

    def _as_planned(
        self, guess: Guess, intervals: int | None, account: Account | None
    ) -> AnyResult:
        inputs, notes = self._started(guess, intervals or self._first_count(guess, account)), []
        if not isinstance(guess, AnyResult):
            by_phase = map(moved_inside, inputs.model.phases, inputs.starts)
            if moved := list(dict.fromkeys(name for names in by_phase for name in names)):
                notes.append(
                    f"The guess for {', '.join(map(repr, moved))} was moved inside its bounds."
                )
                warn(f"Keep a guess within its limits. {notes[0]}")
            may_steer = (
                self.settings.method.starts_from == "controls" and self.model.spec.path_columns
            )
            if (
                may_steer
                and self.settings.max_steps >= _STEPS_TO_STEER
                and (steered := self._steered(inputs))
            ):
                inputs = steered
                notes.append(
                    "The guessed controls took the states far outside the limits, so it began by "
                    "steering along the guessed states."
                )
        answer = self._run(inputs, account)
        result = answer.result if intervals else self._accurate(guess, answer, account)
        return diagnosis.explained(inputs, result.noting(*notes))
