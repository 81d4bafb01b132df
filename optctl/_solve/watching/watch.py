"""What follows an eager solve: it shows the progress, and stops the solve when it is asked to.

A stop is an exception, which leaves every retry and remedy at once, just as Ctrl-C does.
"""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from optctl._errors import Status
from optctl._methods.base import Loop, Method
from optctl._model.model import Model
from optctl._model.result import Result, is_better
from optctl._solve.watching.progress import LiveLine, Printer

Deferred = Callable[[], Result]  # a result takes as long as a few iterations, so it waits


class Stop(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Watch:
    def __init__(
        self, progress: bool, max_time: float | None, callback: Callable[[Result], bool] | None
    ) -> None:
        self.display = Printer() if progress else LiveLine()
        self.deadline = time.perf_counter() + (np.inf if max_time is None else max_time)
        self.callback = callback
        self.sees_each_step = progress or callback is not None
        self.iterations = 0
        self._columns: list[list[str]] | None = None
        self._is_as_stated = True
        self._latest: Deferred | None = None
        self._converged: tuple[Result, Deferred] | None = None

    @property
    def needs_pauses(self) -> bool:
        return self.sees_each_step or self.deadline < np.inf

    def begin(self, method: Method, model: Model, intervals: int) -> None:
        """A mesh. A remedy may restate the problem, and its iterates are then not the user's."""
        columns = [phase.spec.labels for phase in model.phases]
        self._columns = self._columns or columns
        self._is_as_stated = columns == self._columns
        self.display.begin(method, intervals)

    def see(self, loop: Loop, moves: int, iterate: Deferred) -> None:
        self.iterations += moves
        self.display.show(loop, self.iterations)
        if self._is_as_stated:
            self._latest = iterate
            if moves and self.callback and self.callback(self.best(Status.RUNNING, iterate)):
                self._converged = None
                raise Stop(Status.INTERRUPTED)
        if moves and time.perf_counter() > self.deadline:
            raise Stop(Status.TIME_LIMIT)

    def end(self, result: Result, as_stated: Deferred) -> None:
        """Of a mesh."""
        is_worse = self._converged and is_better(result, self._converged[0])
        if self._is_as_stated and result.success and not is_worse:
            self._converged = result, as_stated

    @property
    def has_an_answer(self) -> bool:
        return bool(self._converged or self._latest)

    def best(self, status: Status, chosen: Deferred | None = None) -> Result:
        """The best that has converged on some mesh, or else the latest iterate."""
        notes = []
        if chosen is None and self._converged:
            error, chosen = float(self._converged[0].error), self._converged[1]
            notes = [f"It is the optimum on its mesh, with an estimated error of {error:.1e}."]
        chosen = chosen or self._latest
        assert chosen is not None
        code, iterations = (np.asarray(each, np.int32) for each in (status, self.iterations))
        with np.errstate(all="ignore"):
            found = chosen()
        return dataclasses.replace(found, status=code, iterations=iterations, notes=tuple(notes))
