"""A solve of a statement as the user gave it: through its rewrites, and any search for levels."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from optctl._engine.arrays import to_host, typed
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError, Status, warn
from optctl._host.members import for_all_members, is_concrete
from optctl._model.result import Result
from optctl._problem.ensemble import Statement
from optctl._problem.problem import Problem
from optctl._solve import members
from optctl._solve.driver import solved
from optctl._solve.rewrites import levels, plain
from optctl._solve.schedules.search import Found, Search, stated
from optctl._solve.settings import Options, refuse_eager_options, refuse_extensions
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task, is_default
from optctl._solve.transformed import Progress, solved_in_a_transformation
from optctl._solve.watching.watch import Stop, Watch


def has_levels(problem: Statement) -> bool:
    return isinstance(problem, Problem) and bool(problem._levels())


def _current(problem: Statement, options: Options) -> Statement:
    if not is_default(options.method):
        refuse_extensions(problem, type(options.method).__name__, "Use oc.InteriorPoint()")
    return problem._current()


def _plainly(
    problem: Statement, options: Options, guess: Guess
) -> tuple[Statement, Options, Guess]:
    options = options._replace(intervals=plain.intervals_for(problem, options.intervals))
    return plain.rewritten(problem), options, plain.guess_for(problem, guess)


def _with_caution(task: Task, result: Result) -> Result:
    if not (result.success and task.model.has_timed_cost) or result.shared:
        return result
    from optctl._solve.sensitivity.information import information

    if caution := information(task.model, result).warning:
        warn(caution)
        return result.noting(caution)
    return result


def solved_eagerly(
    problem: Statement,
    options: Options,
    guess: Guess,
    max_time: float | None = None,
    callback: Callable[[Result], bool] | None = None,
) -> Result:
    """On Ctrl-C, the `result` of the exception is the best so far, or None."""
    problem = _current(problem, options)
    watch = Watch(options.progress, max_time, callback and (lambda it: callback(iterate(it))))
    options = options._replace(watch=watch)
    search = (
        Search(problem, options) if isinstance(problem, Problem) and has_levels(problem) else None
    )
    iterate = search.iterate if search else lambda result: plain.restored(problem, result)
    best = lambda status: (search.best if search else iterate)(watch.best(status))
    try:
        if search:
            result = search.stated(search.run(guess))
        else:
            inner, options, guess = _plainly(problem, options, guess)
            task = Task.of(inner, options)
            result = iterate(_with_caution(task, solved(task, guess, is_alone=True)))
    except Stop as stop:
        result = best(stop.status)
    except KeyboardInterrupt as error:
        error.result = typed(best(Status.INTERRUPTED)) if watch.has_an_answer else None  # type: ignore[attr-defined]
        raise
    finally:
        watch.display.close()
    return typed(plain.trimmed(problem, result))


def _schedules(requests: list[Boxed], differentiated: bool) -> list[tuple[Found, Result]]:
    """With the stated result, which is all that is wanted unless it is differentiated."""
    opened = [each.open() for each in requests]
    found = [Search(problem, options).run(guess) for problem, options, guess in opened]
    results = [
        to_host(stated(problem, each)) for (problem, *_), each in zip(opened, found, strict=True)
    ]
    most = max(len(each.details["switches"]) for each in results)
    filled = lambda times: np.pad(times, (0, most - len(times)), constant_values=np.inf)
    results = [
        dataclasses.replace(r, details=r.details | {"switches": filled(r.details["switches"])})
        for r in results
    ]
    results = members.alike(results, ())
    if not differentiated:
        return [(None, result) for result in results]  # type: ignore[misc]
    if len({jax.tree.map(len, each.schedule).__repr__() for each in found}) > 1:
        raise ProblemError(
            "Differentiate these members one at a time, or give their Levels a hold: they switch "
            "different numbers of times."
        )
    inner = members.alike([each.result for each in found], ())
    return [
        (each._replace(result=own), r) for each, own, r in zip(found, inner, results, strict=True)
    ]


def solved_under_jax(
    problem: Statement, options: Options, guess: Guess, progress: Progress | None = None
) -> Result:
    """Under a transformation. A derivative holds the sequence of any levels fixed."""
    if not (has_levels(problem) or plain.needs_rewriting(problem)):
        return solved_in_a_transformation(problem, options, guess, progress)
    problem = _current(problem, options)
    if not (isinstance(problem, Problem) and has_levels(problem)):
        found = solved_in_a_transformation(*_plainly(problem, options, guess), progress)
        return plain.restored(problem, found)
    if not is_concrete():
        raise ProblemError(
            "Solve a problem with Levels outside jit and scan: the search for its schedule runs on "
            "the host. grad and vmap work there."
        )
    refuse_eager_options(options)
    scheduled, result = for_all_members(_schedules, Boxed.of((problem, options, guess)))
    if scheduled is None:
        return result
    fixed, options, _ = _plainly(levels.fixed(problem, scheduled.schedule), options, None)
    again = solved_in_a_transformation(fixed, options, scheduled.result)
    status = jax.numpy.where(result.success, again.status, result.status)
    return stated(problem, scheduled._replace(result=dataclasses.replace(again, status=status)))
