"""One solve on a fixed mesh at each tick: by NumPy at first, and by XLA once that pays.

A trace poses the problem for both, so that they take the same numbers in the same way.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from optctl._engine.arrays import typed
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._host.interpreter import interpreted
from optctl._host.tiers import tiers_of
from optctl._jax import is_eager
from optctl._model.result import Result
from optctl._solve.attempts import Inputs
from optctl._solve.driver import first_candidate
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.run import run
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task

K = TypeVar("K")
R = TypeVar("R")


class Posed(NamedTuple, Generic[K]):
    task: Task
    guess: Guess
    prepared: Callable[[Inputs], Inputs]
    kept: K  # arrays that the answer is made with


class Served(Generic[K, R]):
    """`answer(settings, result, kept)` for the solve that `pose(settings, *given)` asks for."""

    def __init__(
        self, pose: Callable[..., Posed[K]], answer: Callable[[Boxed, Result, K], R]
    ) -> None:
        self.pose, self.answer = pose, answer
        self.traced, self.for_numpy = compiled()(self._whole), interpreted(self._started)

    def _whole(self, settings: Boxed, *given: object) -> R:
        task, guess, prepared, kept = self.pose(settings, *given)
        result = first_candidate(task, guess, prepared=prepared).result
        return self.answer(settings, task.finished(result), kept)

    def _started(self, *given: object) -> tuple[Inputs, Boxed, K] | None:
        """With the length of the history; if one run of the method is all there is to do."""
        task, guess, prepared, kept = self.pose(*given)
        if task.breaks_move or any(phase.roughness.jumps for phase in task.model.phases):
            return None
        inputs = with_breaks(task.after(guess), guess).started(guess, task.first_size(guess))
        return prepared(inputs), Boxed.of(task.options.rows or task.settings.rows), kept

    @np.errstate(all="ignore")
    def _by_numpy(self, settings: Boxed, *given: object) -> R | None:
        if not (found := self.for_numpy(settings, *given)):
            return None
        inputs, rows, kept = found
        return self.answer(settings, typed(run(inputs, rows.open()).result), kept)

    def __call__(self, compile: bool | None, settings: Boxed, *given: object) -> R:
        if not is_eager():
            return self.traced(settings, *given)
        tiers, arrays = tiers_of(self._whole, settings, *given)
        if not tiers.is_compiled(compile):
            found = tiers.by_numpy(lambda: self._by_numpy(settings, *given), compile)
            if found is not None:
                return found
            if compile is False:
                raise ProblemError("Leave out compile=False: a tick with these jumps is compiled.")
            tiers.is_compiled(True)
        return tiers.by_xla(arrays)
