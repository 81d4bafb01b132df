"""The arguments of a solve, checked."""

from typing import Any, NamedTuple

import numpy as np

from optctl._canonical.model import Model
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._numerics.arrays import Array
from optctl._problem.problem import Problem
from optctl._problem.values import tolerance, whole_number

MAX_INTERVALS = 1_000_000
MAX_STEPS = 10_000_000
MAX_BYTES = 32 * 2**30
_DEFAULT = InteriorPoint()


class Settings(NamedTuple):
    method: Method
    tol: Array
    max_steps: int
    progress: bool = False

    @property
    def rows(self) -> int:
        """The length of the history, which a lower step limit leaves as it is, to share code."""
        return min(max(self.max_steps, self.method.max_steps), 20_000) + 1


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"The first argument must be an oc.Problem, not {type(problem).__name__}."
        )


def read_settings(
    method: Any, tol: Any, max_steps: Any, intervals: Any, throw: bool, progress: bool
) -> Settings:
    method = _DEFAULT if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(
            f"method must be an instance such as oc.InteriorPoint(), not {method!r}."
        )
    if not is_eager():
        if intervals is None:
            raise ProblemError(
                "Pass intervals=N under jit, vmap, grad or scan: the mesh cannot grow there."
            )
        if throw or progress:
            raise ProblemError(
                "Read solution.success under jit, vmap, grad or scan: throw "
                "and progress need an eager call."
            )
    if intervals is not None:
        whole_number(intervals, "intervals", 1, MAX_INTERVALS)
    steps = (
        method.max_steps
        if max_steps is None
        else whole_number(max_steps, "max_steps", 0, MAX_STEPS)
    )
    return Settings(method, tolerance(tol), steps, progress)


def working_bytes(model: Model, intervals: int) -> int:
    """Roughly the memory of one solve, most of which is the factors."""
    return 8 * intervals * (40 * model.spec.variables * model.spec.columns + 200)


def check_size(model: Model, intervals: int) -> None:
    if intervals <= len(model.stops):
        raise ProblemError(
            f"intervals must exceed the number of At constraints, {len(model.stops)}."
        )
    if (needed := working_bytes(model, intervals)) > MAX_BYTES:
        raise ProblemError(
            f"Use fewer intervals or states: {intervals:,} intervals of "
            f"{model.spec.variables} variables "
            f"need about {np.ceil(needed / 2**30):.0f} GiB, past the "
            f"limit of {MAX_BYTES // 2**30} GiB."
        )
