"""A solve under `grad`, `jvp` and `vmap` outside `jit`, where all values are known.

The driver then serves each member as it does an eager call, and nothing waits for XLA.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jax

from optctl._engine.arrays import as_real, is_traced
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._host.members import for_all_members, is_concrete
from optctl._jax import on_each_device
from optctl._methods.interior.method import InteriorPoint
from optctl._model.result import Result
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.problem import Problem
from optctl._solve import members
from optctl._solve.diagnosis import jump_notes
from optctl._solve.driver import REMEDIES, drive, solved
from optctl._solve.remedies.remedy import Candidate
from optctl._solve.sensitivity.slopes import Settled, settled, with_slopes
from optctl._solve.settings import Options, refuse_eager_options
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task
from optctl._tracing.function import trace
from optctl._transcription import mesh

FEW_MEMBERS = 64  # one compiled program for all is quicker with more, above all if some fail
Progress = Callable[[int, int], None]


class _Many(Exception):
    pass


def has_tiers(problem: Statement, options: Options) -> bool:
    """Whether NumPy can do all of it."""
    is_random = isinstance(problem, Problem) and problem._is_random()
    return isinstance(options.method, InteriorPoint | None) and not is_random


def suits_the_host(problem: Statement, options: Options) -> bool:
    """Where a compiled program would do too. On an accelerator that is what the user is after."""
    is_chosen = options.compile is None and jax.default_backend() == "cpu"
    return has_tiers(problem, options) and (is_chosen or options.compile is False)


def _with_values(given: object) -> object:
    """A guessed function may close over values of the transformation, which a trace takes out."""
    if callable(given):
        with contextlib.suppress(ProblemError):
            if is_traced(traced := trace(given, "guess", "(t)", as_real(0))):
                return traced
    return given


def _driven(requests: list[Boxed], progress: Progress | None) -> list[Candidate]:
    found = []
    for problem, options, guess in map(Boxed.open, requests):
        if len(requests) > FEW_MEMBERS and options.intervals and options.compile is None:
            raise _Many
        with warnings.catch_warnings(action="ignore"):
            found.append(drive(Task.of(problem, options), guess, REMEDIES))
        if progress:
            progress(len(found), len(requests))
    return found


def _answers(
    progress: Progress | None, requests: list[Boxed], differentiated: bool
) -> list[tuple[Result, Settled | None]]:
    found = _driven(requests, progress)
    task, results = found[0].task, [each.result for each in found]
    answers: Sequence[Settled | None] = [None] * len(found)
    if differentiated:
        counts = members.most_intervals(results)
        counts = list(map(mesh.usual_count, counts)) if task.refines else counts
        pairs = settled(found, counts)
        results, answers = [result for result, _ in pairs], [at for _, at in pairs]
    rows = None if task.refines else task.settings.rows
    return list(zip(members.alike(results, jump_notes(task.model), rows), answers, strict=True))


def _guesses(requests: list[Boxed], _: bool) -> list[Result]:
    """Of their details, only coefficients have a size that does not depend on the mesh."""
    kept = lambda details: {k: v for k, v in details.items() if k == "coefficients"}
    results = [each.result for each in _driven(requests, None)]
    return members.alike([dataclasses.replace(r, details=kept(r.details)) for r in results], ())


def _on_the_host(
    problem: Statement, options: Options, guess: Guess, progress: Progress | None
) -> Result:
    refuse_eager_options(options)
    problem = problem._current()
    request = Boxed.of((problem, options, jax.tree.map(_with_values, guess)))
    if isinstance(problem, Ensemble) or not has_tiers(problem, options):
        found = for_all_members(_guesses, request)
        return solved(Task.of(problem, options._replace(intervals=found.most_intervals)), found)
    result, at = for_all_members(partial(_answers, progress), request)
    return result if at is None else with_slopes(result, Boxed.of(problem), at)


def _traced(request: Boxed) -> Result:
    problem, options, guess = request.open()
    return solved(Task.of(problem, options), guess)


def solved_in_a_transformation(
    problem: Statement, options: Options, guess: Guess, progress: Progress | None = None
) -> Result:
    if not is_concrete():
        if options.compile is False:
            raise ProblemError("Leave out compile=False under jit or scan, which compile it all.")
    elif options.intervals is None:
        return _on_the_host(problem, options, guess, progress)
    elif suits_the_host(problem, options) and not isinstance(problem, Ensemble):
        # Where the host refuses the numbers of one member, a trace gives that one a status.
        with contextlib.suppress(_Many, *[ProblemError] * (options.compile is None)):
            return _on_the_host(problem, options, guess, progress)
    return on_each_device(_traced, Boxed.of((problem, options, jax.tree.map(_with_values, guess))))
