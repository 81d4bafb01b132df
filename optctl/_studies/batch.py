"""Many solves of one problem at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._numerics.arrays import Array, Boxed, as_real, is_array, is_traced
from optctl._numerics.compiling import compiled
from optctl._problem import values
from optctl._problem.markers import Free
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.refinement import refine
from optctl._solve.run import Result
from optctl._solve.settings import MAX_BYTES, check_problem, check_size, working_bytes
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


class _Own(NamedTuple):
    entries: Boxed
    guess: Any  # a solution, or None for the shared guess
    edges: Array | None


@compiled(static=(2, 3, 4))
def _member(shared: _Shared, own: _Own, intervals: int, rows: int, finish: bool) -> Result:
    problem = shared.problem.open().replace(**own.entries.open())
    solver = Solver.of(problem, shared.method.open(), shared.tol, None, intervals)
    solver = dataclasses.replace(
        solver, settings=solver.settings._replace(max_steps=shared.max_steps)
    )
    guess = shared.guess.open() if own.guess is None else own.guess
    solution, accuracy = solver.traced(guess, intervals, own.edges, rows)
    return solver.finished(solution) if finish else solution, accuracy


@compiled()
def _finished(shared: _Shared, own: _Own) -> Solution:
    problem = shared.problem.open().replace(**own.entries.open())
    return Solver.of(problem, shared.method.open(), shared.tol, None, 1).finished(own.guess)


def _stacked(value: Any, like: Any, label: str) -> Any:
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
    if value.dtype.kind not in "biuf":
        raise ProblemError(f"{label} must hold real numbers, not {value.dtype}.")
    return value if is_array(like) and like.dtype.kind != "f" else as_real(value)


def _entries(problem: Problem, given: dict[str, Any]) -> tuple[Boxed, int]:
    entries: dict[str, Any] = {}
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
    initial: Any = None,
    final: Any = None,
    params: Mapping | None = None,
    t0: Any = None,
    tf: Any = None,
    guess: Any = None,
    tol: float | None = None,
    intervals: int | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    vectorise: bool | None = None,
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
    given = {"initial": initial, "final": final, "params": params, "t0": t0, "tf": tf}
    entries, count = _entries(
        problem, {part: value for part, value in given.items() if value is not None}
    )
    solver = Solver.of(problem, method, tol, max_steps, intervals, throw, progress)
    settings, size = solver.settings, intervals or solver.first_size(guess) // 4
    check_size(solver.model, size)
    if count * _bytes_of_result(solver, size) > MAX_BYTES:
        raise ProblemError(
            f"Split the batch: the solutions of {count:,} members are past "
            f"the limit of {MAX_BYTES >> 30} GiB."
        )
    own_guess = guess if isinstance(guess, Solution) and np.ndim(guess.status) else None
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
    shared = _Shared(*boxed, settings.tol, np.int32(settings.max_steps))
    rows = next((rows for rows in (settings.rows, 64, 16) if rows * count <= _HISTORY_ROWS), 2)
    plan = dispatch.Plan.of(devices, vectorise, entries, progress)

    def attempt(guess: Solution | None, edges: Any) -> Result:
        own, count = _Own(entries, guess, edges), size if edges is None else edges.shape[-1] - 1
        run = partial(
            plan.map,
            _member,
            (count, rows, intervals is not None),
            working_bytes(solver.model, count),
        )
        if not (is_eager() and plan.vectorise) or settings.max_steps <= _FIRST_PASS_STEPS:
            return run(shared, own)
        result = jax.tree.map(
            np.array, run(shared._replace(max_steps=np.int32(_FIRST_PASS_STEPS)), own)
        )
        slow = np.flatnonzero(result[0].status == Status.STEP_LIMIT)
        if len(slow):
            rest = run(shared, jax.tree.map(lambda leaf: leaf[slow], own))
            jax.tree.map(lambda whole, part: whole.__setitem__(slow, part), result, rest)
        return result

    solution, accuracy = attempt(own_guess, None)
    if intervals is None:
        solution = refine(
            (solution, accuracy), attempt, float(settings.tol), settings.method.meshes[1]
        )
        if solver.reduction:
            solution = plan.map(
                _finished,
                (),
                working_bytes(solver.model, size),
                shared,
                _Own(entries, solution, None),
            )
    return reported(solution, throw) if is_eager() else solution
