"""A problem with its settings, as the driver and its remedies take it up."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from optctl._engine.arrays import Array, xp
from optctl._engine.trees import Boxed
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model.breaks.pulses import Span
from optctl._model.ensemble import EnsembleModel
from optctl._model.linking import linked
from optctl._model.model import Model
from optctl._model.result import Result
from optctl._model.translate import has_moving_breaks
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.problem import Problem
from optctl._solve import diagnosis, engine
from optctl._solve.attempts import Inputs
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
from optctl._solve.starts.guess import Guess
from optctl._solve.starts.phases import make_starts
from optctl._transcription.terms.timed import wanted_points

if TYPE_CHECKING:
    from optctl._noise.reduction import Reduction

GROWTH = 4  # from one size of mesh to the next
SMOOTHING = "_smoothing"  # a detail of a result: the raised price on a ringing control
_MANY_VARIABLES = 12, 60  # past each, the first compiled mesh is half as fine
_FIRST_INTERVALS = 32  # under NumPy, where more cost time and can be added where they are needed
_PHASE_SHARE = 2  # one of several phases starts with this many times fewer
_MANY_BREAKS = 128  # these make a first mesh by themselves
_STEPS_TO_TRY = 200  # on one mesh, for the quicker form of a method


def is_default(method: object) -> bool:
    """What is no method at all is refused with the settings."""
    return not isinstance(method, Method) or isinstance(method, InteriorPoint)


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Statement
    options: Options
    model: Model
    settings: Settings
    noise: "Reduction | None" = None  # what turned a problem with noise into this model
    surer: Settings | None = None  # the user's own, while a quicker form of the method is tried

    @classmethod
    def of(
        cls,
        problem: Statement,
        options: Options,
        path: Result | None = None,
        keeps_order: bool = True,
    ) -> "Task":
        """A `path` shows where to look for pulses. See `translate` for `keeps_order`."""
        problem, noise, method = problem._current(), None, options.method
        if not is_default(method):
            refuse_extensions(problem, type(method).__name__, "Use oc.InteriorPoint()")
        if isinstance(problem, Problem) and problem._is_random():
            from optctl._noise.reduction import Reduction

            noise = Reduction(problem)
        keeps_order = keeps_order and is_default(method)
        spans = {name: Span.of(part) for name, part in path.parts.items()} if path else {}
        if isinstance(problem, Ensemble):
            model: Model = EnsembleModel.of(problem, spans)
        elif noise:
            model = Model((noise.reduced(keeps_order),))
        else:
            model = linked(problem, keeps_order, spans)
        if isinstance(method, InteriorPoint) and method.parallel:
            model = model.mapped(lambda phase: dataclasses.replace(phase, parallel=True))
        settings = read_settings(model.spec, options)
        task = cls(problem, options, with_stated_scales(model, options.scales), settings, noise)
        if is_eager() and (bolder := settings.method.first_try(model.spec)):
            brief = settings._replace(
                method=bolder, max_steps=min(settings.max_steps, _STEPS_TO_TRY)
            )
            return dataclasses.replace(task, settings=brief, surer=settings)
        return task

    def as_asked(self) -> "Task":
        return dataclasses.replace(self, settings=self.surer or self.settings, surer=None)

    def by_default(self) -> "Task":
        """With the default method and its own settings."""
        options = self.options._replace(
            method=None, tol=None, max_steps=None, path_tol=None, rows=None
        )
        settings = read_settings(self.model.spec, options)
        return dataclasses.replace(self, options=options, settings=settings)

    def on(self, model: Model) -> "Task":
        return dataclasses.replace(self, model=model)

    def after(self, guess: Guess) -> "Task":
        """With any price that kept the controls of an earlier solution from ringing."""
        if not (isinstance(guess, Result) and SMOOTHING in guess.details):
            return self
        price = xp.maximum(self.model.smoothing, guess.details[SMOOTHING])
        return self.on(self.model.mapped(partial(dataclasses.replace, smoothing=price)))

    @property
    def is_default(self) -> bool:
        return isinstance(self.settings.method, InteriorPoint)

    @property
    def refines(self) -> bool:
        return self.options.intervals is None

    @property
    def breaks_move(self) -> bool:
        return any(map(has_moving_breaks, self.model.phases))

    def say(self, text: str) -> None:
        """To a user who has asked for progress."""
        if self.options.watch:
            self.options.watch.display.say(text)

    def finished(self, result: Result) -> Result:
        """In the terms of the problem as it was stated."""
        result = result.noting(*diagnosis.jump_notes(self.model, result))
        if self.noise is None:
            return result
        from optctl._noise import spread

        result = spread.restored(Boxed.of(self.noise.original), result)
        return result.noting(*spread.cautions(self.noise, result)) if is_eager() else result

    def ladder_size(self, guess: Guess) -> int:
        """A size on the method's ladder, which keeps a solution's mesh and compiles no other."""
        halvings = sum(self.model.spec.variables > many for many in _MANY_VARIABLES)
        size = max(self.settings.method.meshes[0] // self._share >> halvings, 1)
        while size < self._least_intervals(guess):
            size *= GROWTH
        return size

    def first_size(self, guess: Guess) -> int:
        if self.options.intervals or not self.is_default:
            return self.options.intervals or self.ladder_size(guess)
        least = max(_FIRST_INTERVALS // self._share, self._least_intervals(guess))
        return min(self.ladder_size(guess), least)

    @property
    def _share(self) -> int:
        return _PHASE_SHARE if len(self.model.names) > 1 else 1

    def _least_intervals(self, guess: Guess) -> int:
        own, method = 1, self.settings.method
        if isinstance(guess, Result) and guess.method == type(method).__name__:
            own = guess.most_intervals
        elif isinstance(guess, Result) and method.starts_from == "solution":
            own = guess.most_intervals // GROWTH  # these methods are of a higher order
        knots = most_stops(self.model) + max(map(wanted_points, self.model.phases))
        breaks = most_knots(self.model) - most_stops(self.model) if is_eager() else 0
        spare = _FIRST_INTERVALS if breaks < _MANY_BREAKS else 1
        return max(own, 2 * knots + 1, breaks and breaks + 2 * knots + spare)

    def started(
        self, guess: Guess, mesh: int | Sequence[Array], persists: Array | bool = True
    ) -> Inputs:
        """On so many intervals in each phase, or on these edges."""
        intervals = mesh if isinstance(mesh, int) else max(map(len, mesh)) - 1
        check_size(self.model, intervals)
        edges = None if isinstance(mesh, int) else mesh
        model, starts = make_starts(self.model, guess, intervals, edges)
        if self.noise and not self.noise.is_in(guess):
            from optctl._noise import spread

            starts = (spread.seeded(Boxed.of(self.noise.original), model.phases[0], starts[0]),)
        method, tol, max_steps, *_ = self.settings
        if method.starts_from == "coefficients" and isinstance(guess, Result):
            starts = (starts[0]._replace(coefficients=guess.details.get("coefficients")),)
        limit = xp.asarray(max_steps, np.int32)
        flags = np.asarray(persists), np.asarray(False)
        return Inputs(Boxed.of(method), model, starts, tol, limit, *flags)

    def run(self, inputs: Inputs, keeps_attempt: bool = False) -> Answer:
        """On one mesh."""
        rows, method = self.options.rows or self.settings.rows, self.settings.method
        if not is_eager():
            return run_traced(inputs, rows)
        watch, compile = self.options.watch, self.options.compile
        if watch:
            watch.begin(method, inputs.model, inputs.intervals)
        answer = engine.run_eagerly(inputs, rows, compile, watch, keeps_attempt, self.finished)
        if watch:
            watch.end(answer.result, partial(self.finished, answer.result))
        notes = answer.retries.note(bool(answer.result.success))
        return answer._replace(result=answer.result.noting(*notes))
