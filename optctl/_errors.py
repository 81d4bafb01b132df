"""What the package raises, warns and reports."""

import inspect
import warnings
from enum import IntEnum


class ProblemError(ValueError):
    """The statement of a problem, or an argument that goes with it, cannot be right.

    Example:
        ```python
        try:
            oc.examples.brachistochrone.problem.replace(params={"gravity": 1.62})
        except oc.ProblemError as error:
            print(error)
        ```
    """


class SolveError(RuntimeError):
    """A solve with `throw=True` failed. `solution` holds its last iterate.

    Args:
        message: What went wrong.
        solution: The last iterate.

    Example:
        ```python
        try:
            oc.solve(oc.examples.brachistochrone.problem, max_steps=1, throw=True)
        except oc.SolveError as error:
            print(error.solution.status)
        ```
    """

    def __init__(self, message: str, solution: object = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceWarning(UserWarning):
    """An eager solve failed, or had to change its guess.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="ignore", category=oc.ConvergenceWarning):
            rough = oc.solve(oc.examples.brachistochrone.problem, max_steps=3)
        ```
    """


class Status(IntEnum):
    """How a solve ended. Saved files hold these numbers, so they never change.

    Example:
        ```python
        solution = oc.solve(oc.examples.brachistochrone.problem)
        print(oc.Status(int(solution.status)).name)
        ```
    """

    RUNNING = -1
    SUCCESS = 0
    STEP_LIMIT = 1
    MESH_LIMIT = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    STALLED = 5
    NOT_FINITE = 6
    INVALID = 7
    NOT_A_MINIMUM = 8
    STOP_NOT_REACHED = 9
    STOP_CROSSED_EARLY = 10
    UNCONTROLLABLE = 11
    SINGULAR_ARC = 12
    ACTIVE_LIMIT = 13
    WRONG_SWITCHES = 14
    INTERRUPTED = 15
    JUMP = 16
    UNPLANNED_BREAKS = 17
    TIME_LIMIT = 18
    NO_SCHEDULE = 19


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("optctl._", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
