"""Many solves of one problem at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._canonical.result import Result
from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._numerics.arrays import Array, as_real, is_array, is_key, is_traced
from optctl._numerics.trees import Boxed
from optctl._problem import values
from optctl._problem.markers import Free
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.refinement import GROWTH, Ladder, refine
from optctl._solve.run import Answer
from optctl._solve.settings import MAX_BYTES, Options, check_problem, check_size, working_bytes
from optctl._solve.solve import reported
from optctl._solve.solver import Solver
from optctl._studies import dispatch

# The rows of history that a whole batch keeps, shared among its members.
_HISTORY_ROWS = 500_000
# On a vector device all members of a chunk wait for the slowest, so a first pass stops them here.
_FIRST_PASS_STEPS = 60


class _Shared(NamedTuple):
    problem: Boxed
    method: Boxed
    guess: Boxed
    tol: Array
    max_steps: Array
    scales: dict[str, Array] | None


class _Own(NamedTuple):
    entries: Boxed
    guess: Result | None  # or None for the shared guess
    edges: Array | None


def _solver(shared: _Shared, own: _Own, intervals: int) -> Solver:
    problem = shared.problem.open().replace(**own.entries.open())
    options = Options(shared.method.open(), shared.tol, intervals=intervals, scales=shared.scales)
    solver = Solver.of(problem, options)
    return dataclasses.replace(
        solver,
        settings=solver.settings._replace(max_steps=shared.max_steps),  # type: ignore[arg-type]
    )


def _member(shared: _Shared, own: _Own, intervals: int, rows: int, finish: bool) -> Answer:
    solver = _solver(shared, own, intervals)
    guess = shared.guess.open() if own.guess is None else own.guess
    answer = solver.traced(guess, intervals, own.edges, rows)
    return answer._replace(result=solver.finished(answer.result)) if finish else answer


def _finished(shared: _Shared, own: _Own) -> Result:
    assert own.guess is not None
    return _solver(shared, own, 1).finished(own.guess)


def _stacked(value: PyTree, like: PyTree, label: str) -> PyTree:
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


def _entries(problem: Problem, given: dict[str, PyTree]) -> tuple[Boxed, int]:
    entries: dict[str, PyTree] = {}
    sizes: dict[str, int] = {}
    for part, value in given.items():
        old = getattr(problem, part)
        named = value.items() if isinstance(value, Mapping) else [(None, value)]
        for name, entry in named:
            label = part if name is None else f"{part}[{name!r}]"
            entry = _stacked(entry, old.get(name) if isinstance(old, dict) else old, label)
            entries[part] = entry if name is None else entries.get(part, {}) | {name: entry}
            for leaf in filter(is_array, jax.tree.leaves(entry)):
                if not leaf.ndim or sizes.setdefault(label, len(leaf)) != len(leaf):
                    raise ProblemError(f"Every array in {label} needs the same leading axis.")
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ProblemError(
            f"Give entries with one leading axis of the same length; they have {sizes or 'none'}."
        )
    return Boxed.of(entries), next(iter(sizes.values()))


def _bytes_of_result(solver: Solver, intervals: int) -> int:
    spec = solver.model.spec
    return 8 * (intervals * (8 * spec.n + 3 * spec.m + 3 * spec.columns + 12) + 10 * spec.columns)


def solve_batch(
    problem: Problem,
    method: Method | None = None,
    *,
    initial: PyTree = None,
    final: PyTree = None,
    params: Mapping | None = None,
    t0: PyTree = None,
    tf: PyTree = None,
    guess: PyTree = None,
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

    The result has that axis too, and each member has its own status. `guess` is shared, or is the
    solution of a batch as long. The other arguments are those of `solve`, and:

    Args:
        progress: Show a bar.
        devices: Shard the batch over these, such as `jax.devices()`, which after
            `jax.distributed.initialize` spans machines. Every process makes the same call.
        vectorise: Whether members run side by side, as suits a GPU, or one after another on each
            core, as suits a CPU. It follows the device unless given.
    """
    check_problem(problem)
    problem = problem._current()
    given = {"initial": initial, "final": final, "params": params, "t0": t0, "tf": tf}
    entries, count = _entries(
        problem, {part: value for part, value in given.items() if value is not None}
    )
    solver = Solver.of(problem, Options(method, tol, max_steps, intervals, throw, progress, scales))
    guess = unwrapped(guess)
    settings, size = solver.settings, intervals or solver.first_size(guess) // GROWTH
    check_size(solver.model, size)
    if count * _bytes_of_result(solver, size) > MAX_BYTES:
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
        {name: as_real(size) for name, size in scales.items()} if scales else None,
    )
    rows = next((rows for rows in (settings.rows, 64, 16) if rows * count <= _HISTORY_ROWS), 2)
    plan = dispatch.Plan.of(devices, vectorise, given, progress)

    def attempt(guess: Result | None, edges: Array | None) -> Answer:
        own, count = _Own(entries, guess, edges), size if edges is None else edges.shape[-1] - 1
        run = partial(
            plan.map,
            _member,
            (count, rows, intervals is not None),
            working_bytes(solver.model, count),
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
        if solver.noise:
            finishing = shared, _Own(entries, result, None)
            result = plan.map(_finished, (), working_bytes(solver.model, size), *finishing)
    return reported(Solution(result), throw) if is_eager() else Solution(result)
