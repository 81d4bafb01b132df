"""What a remedy is, and what it works on."""

from collections.abc import Callable
from typing import NamedTuple

from optctl._model.result import Result, is_better
from optctl._solve.attempts import Inputs
from optctl._solve.run import Answer
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task


class Candidate(NamedTuple):
    """An answer, and how it came about."""

    task: Task
    planned: Task  # with a knot on every break
    guess: Guess
    first: Inputs  # of the first mesh
    answer: Answer
    notes: tuple[str, ...] = ()  # on the guess

    @property
    def result(self) -> Result:
        return self.answer.result

    def with_result(self, result: Result) -> "Candidate":
        return self._replace(answer=self.answer._replace(result=result))


# Solves another task from its start, with the remedies that come before the one that asks.
Again = Callable[[Task, Guess], Candidate]


def always(earlier: Result, later: Result) -> bool:
    """For a remedy that applies only where the earlier answer cannot stand."""
    return True


class Remedy(NamedTuple):
    applies: Callable[[Candidate], bool]
    propose: Callable[[Candidate, Again], Candidate | None]
    accept: Callable[[Result, Result], bool] = is_better
