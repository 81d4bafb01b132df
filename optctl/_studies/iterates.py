"""The successive iterates of a solve, drawn as the papers drew them."""

import warnings
from collections.abc import Sequence
from typing import Any

from optctl._errors import ConvergenceWarning
from optctl._methods.base import Method
from optctl._plots import figures
from optctl._problem.problem import Problem
from optctl._solution.export import optional
from optctl._solve.solve import solve


def plot_iterates(
    problem: Problem,
    name: str,
    method: Method | None = None,
    *,
    across: str | None = None,
    steps: Sequence[int] = (0, 1, 2, 3, 5, 8),
    intervals: int = 32,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw one state or control after each number of `steps`, against time or against `across`.

    A solve keeps no iterates, so this repeats it; `options` go to `solve`.
    """
    ax, colours = figures.axes_for(ax, 1)[0], optional("matplotlib", "plot").colormaps["viridis_r"]
    for index, count in enumerate(steps, 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            solution = solve(problem, method, intervals=intervals, max_steps=count, **options)
        times, series = figures.sampled(solution)
        label = f"{int(solution.iterations)}: {float(solution.cost):.6g}"
        horizontal = times if across is None else figures.pick(series, across)
        ax.plot(
            horizontal, figures.pick(series, name), color=colours(index / len(steps)), label=label
        )
    ax.set(xlabel=figures.literal(across or "t"), ylabel=figures.literal(name))
    ax.legend(title="step: cost", fontsize="small")
    return ax
