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
    """Draw how one state or control changes over the first iterations.

    A solve keeps no iterates, so this repeats it for each count of steps.

    Args:
        problem: What to solve.
        name: The state or control to draw.
        method: As for `solve`.
        across: A state or control for the horizontal axis, in the place of time.
        steps: The counts of steps after which to draw it.
        intervals: The size of the mesh.
        ax: The axes to draw in.
        options: Further arguments for `solve`.

    Example:
        ```python
        oc.plot_iterates(oc.examples.brachistochrone.problem, "y", across="x")
        ```
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = [solve(problem, method, intervals=intervals, max_steps=n, **options) for n in steps]
    return figures.iterates([solution._result for solution in found], name, across, ax)
