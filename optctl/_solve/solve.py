"""`solve`: from a problem to a solution, and how a failure is told."""

from collections.abc import Callable, Mapping

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._blackbox.problem import BlackBox
from optctl._engine.arrays import typed
from optctl._errors import ConvergenceWarning, ProblemError, SolveError, warn
from optctl._jax import is_eager, own_conventions
from optctl._methods.base import Method
from optctl._model.result import Result
from optctl._problem.ensemble import Ensemble
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.values import tolerance
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.settings import Options, check_problem, implied_intervals, positive
from optctl._solve.starts.guess import Guess
from optctl._solve.stated import solved_eagerly, solved_under_jax

_BLACK_BOX_TOL = 1e-4  # each digit costs many runs of the simulator


@own_conventions()
def solve(
    problem: Problem | MultiPhase | Ensemble | BlackBox,
    method: Method | None = None,
    *,
    guess: Guess = None,
    tol: float | None = None,
    intervals: int | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    progress: bool = False,
    scales: Mapping[str, ArrayLike] | None = None,
    compile: bool | None = None,
    path_tol: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Solution], bool | None] | None = None,
) -> Solution:
    """Find the optimal controls.

    Args:
        problem: What to solve. A `BlackBox` gives a result of its own, with no states.
        method: `InteriorPoint()` unless given.
        guess: An earlier `Solution`, or `{name: constant | (start, end) | function of t}` for any
            states and controls, and a value for `"tf"` or a design parameter. For a `MultiPhase`,
            `{phase: {name: ...}}`; a name at the top level is for every phase. Likewise for the
            members of an `Ensemble`.
        tol: The relative error of the cost and the end conditions: 1e-6 unless given, 1e-3 in
            single precision, and 1e-4 for a `BlackBox` or with `CorrelatedNoise`.
        intervals: Fixes the size of each phase's mesh, which `jit` and `scan` need.
            `tol` then applies to the discrete problem, and `error` estimates what the mesh adds.
            Without it, the mesh is refined until it meets `tol`.
        max_steps: The most iterations on one mesh.
        throw: Raise `SolveError` on failure, instead of warning.
        progress: Print the iterations as they happen.
        scales: `{name: size}`, to override some of the scales that `solution.scales` lists. An
            ordinary problem never needs it.
        compile: By default NumPy runs the solver, and it is compiled in the background once that
            pays. `True` compiles it first, and `False` never.
        path_tol: How well path limits hold between the mesh points, relative to how far each
            quantity moves. It is 5 times `tol` unless given.
        max_time: Seconds after which the solve ends as `TIME_LIMIT`, with the best answer so far.
        callback: Gets each iterate as a `Solution`. If it returns `True`, the solve ends there as
            `INTERRUPTED`. This and `max_time` need an eager call.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its `solution` is the best answer so far, or `None`.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        solution = oc.solve(slide, guess={"theta": (0.1, 1.5)}, tol=1e-8)
        print(solution.cost, solution.u(0.5)["theta"])
        ```
    """
    if isinstance(problem, BlackBox):
        unused = intervals, max_steps, path_tol, max_time, callback
        if any(each is not None for each in unused) or scales or compile or not is_eager():
            raise ProblemError(
                "A BlackBox has no intervals, max_steps, scales, compile, path_tol, max_time or "
                "callback, and needs an eager call; DirectSearch has its budget."
            )
        from optctl._blackbox.solving import solve_black_box

        tol = float(tolerance(_BLACK_BOX_TOL if tol is None else tol))
        return reported(solve_black_box(problem, method, guess, tol, progress), throw)
    check_problem(problem)
    intervals = implied_intervals(problem, intervals)
    options = Options(method, tol, max_steps, intervals, throw, progress, scales, compile)
    options = options._replace(path_tol=positive(path_tol, "path_tol"))
    if not is_eager():
        if max_time is not None or callback is not None:
            raise ProblemError(
                "Use max_steps under jit, vmap, grad or scan: max_time and callback need an eager "
                "call."
            )
        return solution_of(solved_under_jax(problem, options, unwrapped(guess)))
    watched = positive(max_time, "max_time"), _on_results(callback)
    try:
        result = solved_eagerly(problem, options, unwrapped(guess), *watched)
    except KeyboardInterrupt as error:
        best = vars(error).pop("result", None)
        error.solution = best and solution_of(best)  # type: ignore[attr-defined]
        raise
    return reported(solution_of(result), throw)


def _on_results(
    callback: Callable[[Solution], bool | None] | None,
) -> Callable[[Result], bool] | None:
    if callback is None:
        return None
    if not callable(callback):
        raise ProblemError(f"callback must be a function of a Solution, not {callback!r}.")

    def stops(result: Result) -> bool:
        # Whatever else it returns, such as the lines of a plot, asks for nothing.
        answer = callback(solution_of(typed(result)))
        return getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)

    return stops


def reported(solution: PyTree, throw: bool) -> PyTree:
    if not np.all(solution.success):
        if throw:
            raise SolveError(solution.message, solution)
        warn(solution.message, ConvergenceWarning)
    return solution
