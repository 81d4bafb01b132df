"""The successive iterates of a solve, drawn as the papers drew them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxtyping import PyTree

from optctl._errors import ConvergenceWarning
from optctl._methods.base import Method
from optctl._plots import figures
from optctl._problem.problem import Problem
from optctl._solve.solve import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_iterates(
    problem: Problem,
    name: str,
    method: Method | None = None,
    *,
    across: str | None = None,
    steps: Sequence[int] = (0, 1, 2, 3, 5, 8),
    intervals: int = 32,
    ax: figures.Given = None,
    **options: PyTree,
) -> "Axes":
    """Draw one state or control after each number of `steps`, against time or against `across`.

    A solve keeps no iterates, so this repeats it; `options` go to `solve`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = [solve(problem, method, intervals=intervals, max_steps=n, **options) for n in steps]
    return figures.iterates([solution._result for solution in found], name, across, ax)
