"""A batch as one compiled program, whose members are refined together."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, join, to_host
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._model.result import Result
from optctl._problem import values
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solve.driver import first_candidate, solved
from optctl._solve.members import with_members
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.remedies.refinement import Ladder, refine
from optctl._solve.run import Answer
from optctl._solve.settings import (
    MAX_BYTES,
    Options,
    check_size,
    most_knots,
    most_stops,
    working_bytes,
)
from optctl._solve.starts.guess import Guess
from optctl._solve.task import GROWTH, Task
from optctl._studies import dispatch

# The rows of history that a whole batch keeps, shared among its members.
_HISTORY_ROWS = 500_000
# On a vector device all members of a chunk wait for the slowest, so a first pass stops them here.
_FIRST_PASS_STEPS = 60
_FINAL = Status.SUCCESS, Status.INFEASIBLE, Status.INVALID, Status.UNBOUNDED


class _Shared(NamedTuple):
    problem: Boxed
    method: Boxed
    guess: Boxed
    tol: Array
    max_steps: Array
    scales: PyTree


class _Own(NamedTuple):
    entries: Boxed
    guess: Result | None  # or None for the shared guess
    edges: list[Array] | None


def _task(shared: _Shared, own: _Own, intervals: int | None, rows: int | None = None) -> Task:
    problem, method = shared.problem.open().replace(**own.entries.open()), shared.method.open()
    options = Options(method, shared.tol, intervals=intervals, scales=shared.scales, rows=rows)
    task = Task.of(problem, options)
    settings = task.settings._replace(max_steps=shared.max_steps)  # type: ignore[arg-type]
    return dataclasses.replace(task, settings=settings)


def _member(shared: _Shared, own: _Own, intervals: int, rows: int, finish: bool) -> Answer:
    task = _task(shared, own, intervals, rows)
    answer = first_candidate(task, own.guess or shared.guess.open(), own.edges).answer
    return answer._replace(result=task.finished(answer.result)) if finish else answer


def _finished(shared: _Shared, own: _Own) -> Result:
    assert own.guess is not None
    return _task(shared, own, 1).finished(own.guess)


def _with_all_remedies(shared: _Shared, own: _Own, batch: Result) -> Result:
    """The members that are not done go through the driver one by one, as single solves.

    An infeasible one does not: a sweep over what can be reached may have thousands.
    """
    found, shared = dict[int, Result](), to_host(shared)
    for index in np.flatnonzero(~np.isin(batch.status, _FINAL)):
        member = to_host(jax.tree.map(itemgetter(index), own))
        with warnings.catch_warnings(action="ignore"):
            result = solved(_task(shared, member, None), member.guess or shared.guess.open())
        found |= {int(index): result} if result.success else {}
    return with_members(batch, found) if found else batch


def _bytes_of_result(task: Task, intervals: int) -> int:
    spec, intervals = task.model.spec, intervals * len(task.model.phases)
    return 8 * (intervals * (8 * spec.n + 3 * spec.m + 3 * spec.columns + 12) + 10 * spec.columns)


def own_guess(guess: Guess) -> Result | None:
    return guess if isinstance(guess, Result) and guess.is_batch else None


def _first_size(task: Task, guess: Guess) -> int:
    size = task.ladder_size(guess) // GROWTH
    size = size if size > most_stops(task.model) else size * GROWTH
    # Its members may have more breaks than the problem that they vary.
    breaks = most_knots(with_breaks(task, None if isinstance(guess, Result) else guess).model)
    while size <= 2 * (breaks - most_stops(task.model)):
        size *= GROWTH
    return size


def _shared(task: Task, guess: Guess) -> _Shared:
    problem, found, scales = task.problem, task.model.phases[0].marks, task.options.scales
    marks = np.concatenate(found) if task.refines else found.pulses
    if isinstance(problem, Problem) and len(marks):
        # Its members are traced, and so cannot be searched for the pulses that they share.
        problem = problem.replace(breaks=join([problem.breaks, marks]))
    if isinstance(guess, Mapping):
        guess = values.parameter(dict(guess), "guess")
    method, tol, max_steps, _ = task.settings
    boxed = Boxed.of(problem), Boxed.of(method), Boxed.of(None if own_guess(guess) else guess)
    sizes = jax.tree.map(as_real, dict(scales or {}), is_leaf=lambda v: not isinstance(v, dict))
    return _Shared(*boxed, tol, np.asarray(max_steps, np.int32), sizes or None)


def in_one_program(
    problem: Problem | MultiPhase,
    options: Options,
    entries: Boxed,
    guess: Guess,
    placement: dispatch.Placement,
) -> Result:
    task, count = Task.of(problem, options).as_asked(), len(entries.arrays[0])
    settings, size = task.settings, options.intervals or _first_size(task, guess)
    check_size(task.model, size)
    if count * _bytes_of_result(task, size) > MAX_BYTES:
        raise ProblemError(
            f"Split the batch: the solutions of {count:,} members are past "
            f"the limit of {MAX_BYTES >> 30} GiB."
        )
    shared, placement = _shared(task, guess), placement._replace(members=count)
    rows = next((rows for rows in (settings.rows, 64, 16) if rows * count <= _HISTORY_ROWS), 2)

    def attempt(guess: Result | None, edges: list[Array] | None) -> Answer:
        own, length = _Own(entries, guess, edges), size if edges is None else edges[0].shape[-1] - 1
        static = length, rows, not task.refines
        run = partial(placement.map, _member, static, working_bytes(task.model, length))
        if not (is_eager() and placement.vectorise) or settings.max_steps <= _FIRST_PASS_STEPS:
            return run(shared, own)
        first = run(shared._replace(max_steps=np.asarray(_FIRST_PASS_STEPS, np.int32)), own)
        slow = np.flatnonzero(first.result.status == Status.STEP_LIMIT)
        if not len(slow):
            return first
        rest, order = run(shared, jax.tree.map(itemgetter(slow), own)), np.arange(count)
        order[slow] = count + np.arange(len(slow))
        return jax.tree.map(lambda *parts: dispatch.joined(parts)[order], first, rest)

    answer = attempt(own_guess(guess), None)
    if not task.refines:
        return answer.result
    again = lambda last, edges: attempt(last.result, edges)
    result = refine(answer, again, settings, Ladder(size, settings.method.meshes[1])).result
    if task.noise:
        own = _Own(entries, result, None)
        return placement.map(_finished, (), working_bytes(task.model, size), shared, own)
    own = _Own(entries, own_guess(guess), None)
    return _with_all_remedies(shared, own, result) if task.is_default else result
