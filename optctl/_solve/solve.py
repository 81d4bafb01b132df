"""`solve`: from a problem to a solution, and how a failure is told."""

import warnings
from typing import Any

import numpy as np

from optctl._blackbox.problem import BlackBox, solve_black_box
from optctl._errors import ConvergenceWarning, ProblemError, SolveError
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._problem.problem import Problem
from optctl._problem.values import tolerance
from optctl._solution.solution import Solution
from optctl._solve.settings import check_problem
from optctl._solve.solver import Solver


def solve(
    problem: Problem | BlackBox,
    method: Method | None = None,
    *,
    guess: Any = None,
    tol: float | None = None,
    intervals: int | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    progress: bool = False,
) -> Solution:
    """Find the optimal controls.

    Args:
        problem: What to solve. A `BlackBox` gives a result of its own, with no states.
        method: `InteriorPoint()` unless given.
        guess: An earlier `Solution`, or `{name: constant | (start, end) | function of t}` for any
            states and controls, and a value for `"tf"` or a design parameter.
        tol: The relative error of the cost and the end conditions: 1e-6 unless given, 1e-3 in
            single precision, and 1e-4 for a `BlackBox` or with `CorrelatedNoise`.
        intervals: Fixes the size of the mesh, which `jit`, `vmap`, `grad` and `scan` need. `tol`
            then applies to the discrete problem, and `error` estimates what the mesh adds.
            Without it, the mesh is refined until it meets `tol`.
        max_steps: The most iterations on one mesh.
        throw: Raise `SolveError` on failure, instead of warning.
        progress: Print the iterations as they happen.
    """
    if isinstance(problem, BlackBox):
        if intervals is not None or max_steps is not None or not is_eager():
            raise ProblemError(
                "A BlackBox has no intervals or max_steps, and needs an eager "
                "call; DirectSearch has its budget."
            )
        tol = float(tolerance(1e-4 if tol is None else tol))
        return reported(solve_black_box(problem, method, guess, tol, progress), throw)
    check_problem(problem)
    solver = Solver.of(problem, method, tol, max_steps, intervals, throw, progress)
    if intervals is not None and not is_eager():
        return solver.finished(solver.traced(guess, intervals)[0])
    solution = solver.eager(guess, intervals)
    return reported(solver.finished(solution), throw)


def reported(solution: Any, throw: bool) -> Any:
    if not np.all(solution.success):
        if throw:
            raise SolveError(solution.message, solution)
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution
