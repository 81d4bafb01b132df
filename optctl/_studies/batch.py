"""Many solves of one problem at once."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import as_real, is_array, is_key, is_traced, to_host
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._host.members import is_concrete
from optctl._jax import is_eager, own_conventions
from optctl._methods.base import Method
from optctl._model.result import Result
from optctl._problem import values
from optctl._problem.ensemble import Ensemble
from optctl._problem.layout import EMPTY
from optctl._problem.markers import Free, Until
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.rewrites.plain import needs_rewriting
from optctl._solve.settings import (
    Options,
    check_compile,
    check_problem,
    implied_intervals,
    refuse_eager_options,
)
from optctl._solve.solve import reported
from optctl._solve.starts.guess import Guess
from optctl._solve.stated import has_levels, solved_under_jax
from optctl._solve.transformed import FEW_MEMBERS, suits_the_host
from optctl._solve.watching.progress import show_bar
from optctl._studies import dispatch
from optctl._studies.program import in_one_program, own_guess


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


def _one_by_one(
    problem: Problem | MultiPhase, options: Options, entries: Boxed, guess: Guess
) -> Result:
    def member(entries: Boxed, own: Result | None) -> Result:
        quiet, bar = options._replace(throw=False, progress=False), options.progress
        changed = problem.replace(**entries.open())
        return solved_under_jax(changed, quiet, own or guess, show_bar if bar else None)

    result = jax.vmap(member)(entries, own_guess(guess))
    return to_host(result) if is_eager() else result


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
    compile: bool | None = None,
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
        compile: By default, up to 64 members on a CPU are solved one by one as `solve` does it, and
            more by one compiled program. `True` always takes that program, and `False` never.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        batch = oc.solve_batch(slide, params={"g": jnp.linspace(1, 25, 16)}, intervals=8)
        print(batch.cost, batch[3].message)
        ```
    """
    check_problem(problem)
    if isinstance(problem, Ensemble):
        raise ProblemError("Use jax.vmap over oc.solve: solve_batch cannot take an ensemble.")
    check_compile(compile, method)
    problem, intervals = problem._current(), implied_intervals(problem, intervals)
    parts = dict(initial=initial, final=final, params=params, t0=t0, tf=tf, phases=phases)
    given = {part: value for part, value in parts.items() if value is not None}
    states = problem._states if isinstance(problem, Problem) else EMPTY
    given |= {part: states.flat(given[part]) for part in given.keys() & {"initial", "final"}}
    placement = dispatch.Placement.of(devices, vectorise, given, progress)
    entries, count = _entries(problem, dispatch.gathered(given))
    options = Options(method, tol, max_steps, intervals, throw, progress, scales, compile)
    guess = unwrapped(guess)
    if isinstance(guess, Result) and guess.is_batch and len(guess.status) != count:
        raise ProblemError(f"The guess has {len(guess.status)} members, but the batch has {count}.")
    if compile is False and (devices is not None or vectorise):
        raise ProblemError("Leave out compile=False: devices and vectorise need a compiled batch.")
    if not is_eager():
        refuse_eager_options(options)
    is_few = count <= FEW_MEMBERS and not (placement.devices or placement.vectorise)
    if has_levels(problem) or needs_rewriting(problem):
        if placement.devices or vectorise:
            raise ProblemError("Leave out devices and vectorise: delays and Levels take neither.")
        result = _one_by_one(problem, options, entries, guess)
    elif compile is False or not (is_eager() or intervals):
        result = _one_by_one(problem, options, entries, guess)
    elif is_few and suits_the_host(problem, options) and is_concrete():
        try:
            result = _one_by_one(problem, options, entries, guess)
        except ProblemError:
            # If that is for the numbers of one member, the program gives that one a status.
            result = in_one_program(problem, options, entries, guess, placement)
    else:
        result = in_one_program(problem, options, entries, guess, placement)
    return reported(solution_of(result), throw) if is_eager() else solution_of(result)
