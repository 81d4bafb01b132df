"""Many solves of one problem at once."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._errors import ProblemError, Status
from optctl._jax import is_eager, own_conventions
from optctl._methods.base import Method
from optctl._model.result import Result
from optctl._numerics.arrays import Array, as_real, is_array, is_key, is_traced, join, to_host
from optctl._numerics.trees import Boxed
from optctl._problem import values
from optctl._problem.markers import Free, Until
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.driver import first_candidate, solved
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.remedies.refinement import Ladder, refine
from optctl._solve.run import Answer
from optctl._solve.settings import (
    MAX_BYTES,
    Options,
    check_problem,
    check_size,
    implied_intervals,
    most_knots,
    most_stops,
    working_bytes,
)
from optctl._solve.solve import reported
from optctl._solve.starts.guess import Guess
from optctl._solve.task import GROWTH, Task
from optctl._studies import dispatch
from optctl._studies.members import with_members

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


def _stacked(value: object, like: object, label: str) -> PyTree:
    """An entry with a leading axis. A list of numbers is an array, and ints are floats."""
    if isinstance(value, Free):
        return Free(
            *(
                part if part is None else _stacked(part, None, label)
                for part in (value.guess, value.lo, value.hi)
            )
        )
    if isinstance(value, list | tuple | range) and not isinstance(like, list | tuple):
        value = np.asarray(value) if not is_traced(value) else jax.numpy.asarray(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        raise ProblemError(
            f"{label} needs a leading axis; set a value that all share with problem.replace."
        )
    if not is_array(value):
        return value
    if is_key(value):
        return value
    if not values.is_real_valued(value):
        raise ProblemError(f"{label} must hold real numbers, not {value.dtype}.")
    return (
        value
        if is_array(like) and not jax.numpy.issubdtype(like.dtype, np.floating)
        else as_real(value)
    )


def _entries(problem: Problem | MultiPhase, given: dict[str, object]) -> tuple[Boxed, int]:
    sizes: dict[str, int] = {}

    def stacked(value: object, old: object, label: str, depth: int) -> PyTree:
        """`depth` is how many levels of names lie above the entries."""
        if depth and isinstance(value, Mapping):
            within = lambda name: (
                old.get(name) if isinstance(old, dict) else getattr(old, name, None)
            )
            return {
                k: stacked(v, within(k), f"{label}[{k!r}]", depth - 1) for k, v in value.items()
            }
        entry = _stacked(value, old, label)
        for leaf in filter(is_array, jax.tree.leaves(entry)):
            if not leaf.ndim or sizes.setdefault(label, len(leaf)) != len(leaf):
                raise ProblemError(f"Every array in {label} needs the same leading axis.")
        return entry

    for part in (part for part in given if not hasattr(problem, part)):
        raise ProblemError(
            f"A {type(problem).__name__} has no {part}; "
            + (
                "leave it out."
                if part == "phases"
                else f"write phases={{name: {{{part!r}: ...}}}}."
            )
        )
    entries = {
        part: stacked(value, getattr(problem, part), part, 3 if part == "phases" else 1)
        for part, value in given.items()
    }
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ProblemError(
            f"Give entries with one leading axis of the same length; they have {sizes or 'none'}."
        )
    return Boxed.of(entries), next(iter(sizes.values()))


def _bytes_of_result(task: Task, intervals: int) -> int:
    spec, intervals = task.model.spec, intervals * len(task.model.phases)
    return 8 * (intervals * (8 * spec.n + 3 * spec.m + 3 * spec.columns + 12) + 10 * spec.columns)


@own_conventions()
def solve_batch(
    problem: Problem | MultiPhase,
    method: Method | None = None,
    *,
    initial: PyTree = None,
    final: PyTree = None,
    params: Mapping | None = None,
    t0: ArrayLike | Free | None = None,
    tf: ArrayLike | Free | Until | None = None,
    phases: Mapping[str, Mapping[str, object]] | None = None,
    guess: Guess = None,
    tol: float | None = None,
    intervals: int | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    vectorise: bool | None = None,
    scales: Mapping[str, ArrayLike] | None = None,
) -> Solution:
    """Solve the problem for many values of some entries, each given with a leading axis.

    The result has that axis too, and each member has its own status.

    Args:
        problem: What all members have in common.
        method: As for `solve`.
        initial: Entries of the problem's `initial`, each with a leading axis.
        final: The same for `final`.
        params: The same for `params`.
        t0: A start time for each member.
        tf: A final time for each member.
        phases: For a `MultiPhase`, the entries of its phases, as `replace` takes them.
        guess: One guess for all, or the solution of a batch as long.
        tol: As for `solve`.
        intervals: The size of every mesh. Without it, each member's mesh is refined to `tol`.
        max_steps: As for `solve`.
        throw: Raise `SolveError` if any member fails, instead of warning.
        progress: Show a bar.
        devices: Shard the batch over these, such as `jax.devices()`, which after
            `jax.distributed.initialize` spans machines. Every process makes the same call.
        vectorise: Whether members run side by side, as suits a GPU, or one after another on each
            core, as suits a CPU. It follows the device unless given.
        scales: As for `solve`.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        batch = oc.solve_batch(slide, params={"g": jnp.linspace(1, 25, 16)}, intervals=8)
        print(batch.cost, batch[3].message)
        ```
    """
    check_problem(problem)
    problem, intervals = problem._current(), implied_intervals(problem, intervals)
    given = {
        "initial": initial,
        "final": final,
        "params": params,
        "t0": t0,
        "tf": tf,
        "phases": phases,
    }
    entries, count = _entries(
        problem, {part: value for part, value in given.items() if value is not None}
    )
    options = Options(method, tol, max_steps, intervals, throw, progress, scales)
    task = Task.of(problem, options).as_asked()
    found = task.model.phases[0].marks
    marks = found.pulses if intervals else np.concatenate(found)
    if isinstance(problem, Problem) and len(marks):
        # Its members are traced, and so cannot be searched for the pulses that they share.
        problem = problem.replace(breaks=join([problem.breaks, marks]))
    guess = unwrapped(guess)
    settings, size = task.settings, intervals or task.ladder_size(guess) // GROWTH
    size = size if intervals or size > most_stops(task.model) else size * GROWTH
    if not intervals:
        # Its members may have more breaks than the problem that they vary.
        breaks = most_knots(with_breaks(task, None if isinstance(guess, Result) else guess).model)
        while size <= 2 * (breaks - most_stops(task.model)):
            size *= GROWTH
    check_size(task.model, size)
    if count * _bytes_of_result(task, size) > MAX_BYTES:
        raise ProblemError(
            f"Split the batch: the solutions of {count:,} members are past "
            f"the limit of {MAX_BYTES >> 30} GiB."
        )
    own_guess = guess if isinstance(guess, Result) and guess.is_batch else None
    if own_guess is not None and len(own_guess.status) != count:
        raise ProblemError(
            f"The guess has {len(own_guess.status)} members, but the batch has {count}."
        )
    if isinstance(guess, Mapping):
        guess = values.parameter(dict(guess), "guess")
    boxed = (
        Boxed.of(problem),
        Boxed.of(settings.method),
        Boxed.of(guess if own_guess is None else None),
    )
    shared = _Shared(
        *boxed,
        settings.tol,
        np.asarray(settings.max_steps, np.int32),
        jax.tree.map(as_real, dict(scales), is_leaf=lambda v: not isinstance(v, dict))
        if scales
        else None,
    )
    rows = next((rows for rows in (settings.rows, 64, 16) if rows * count <= _HISTORY_ROWS), 2)
    plan = dispatch.Placement.of(devices, vectorise, given, progress)

    def attempt(guess: Result | None, edges: list[Array] | None) -> Answer:
        own, count = _Own(entries, guess, edges), size if edges is None else edges[0].shape[-1] - 1
        run = partial(
            plan.map,
            _member,
            (count, rows, intervals is not None),
            working_bytes(task.model, count),
        )
        if not (is_eager() and plan.vectorise) or settings.max_steps <= _FIRST_PASS_STEPS:
            return run(shared, own)
        first = run(shared._replace(max_steps=np.asarray(_FIRST_PASS_STEPS, np.int32)), own)
        slow = np.flatnonzero(first.result.status == Status.STEP_LIMIT)
        if not len(slow):
            return first
        rest = run(shared, jax.tree.map(lambda leaf: leaf[slow], own))
        order = np.arange(len(first.result.status))
        order[slow] = len(order) + np.arange(len(slow))
        return jax.tree.map(lambda *parts: dispatch.joined(parts)[order], first, rest)

    answer = attempt(own_guess, None)
    result = answer.result
    if intervals is None:
        result = refine(answer, attempt, settings, Ladder(size, settings.method.meshes[1])).result
        if task.noise:
            finishing = shared, _Own(entries, result, None)
            result = plan.map(_finished, (), working_bytes(task.model, size), *finishing)
        elif task.is_default:
            result = _with_all_remedies(shared, _Own(entries, own_guess, None), result)
    return reported(solution_of(result), throw) if is_eager() else solution_of(result)
