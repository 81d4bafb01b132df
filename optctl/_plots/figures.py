"""Figures. Each takes matplotlib axes, or makes its own, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from optctl._display import optional
from optctl._engine.arrays import Array
from optctl._model.result import Result
from optctl._plots.lines import lines_of, times_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Given: TypeAlias = "Axes | np.ndarray | None"

_MAX_MEMBERS, _COLOURS = 200, 10
_ONE_OF_MANY = {"color": "C0", "linewidth": 0.6, "alpha": 0.5}


def axes_for(ax: Given, count: int) -> np.ndarray:
    if ax is not None:
        given = np.array(ax, object).ravel()
        if len(given) < count:
            raise ValueError(f"This plot needs {count} axes, but was given {len(given)}.")
        return given
    across = min(count, 3 if count != 4 else 2)
    down = -(-count // across)
    size = (3.6 * across, 2.3 * down) if count > 1 else (5.5, 3.6)
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(down, across, i + 1) for i in range(count)])


def _one(ax: Given) -> "Axes":
    return axes_for(ax, 1)[0]


def literal(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def pick(series: dict[str, Array], name: str) -> Array:
    if name not in series:
        raise ValueError(f"There is no {name!r} to plot, only {list(series)}.")
    return series[name]


def members(result: Result) -> list[tuple[Result, dict]]:
    """Each solution to draw, with its style. A large batch is thinned evenly."""
    if not (result.is_batch or result.is_ensemble):
        return [(result, {})]
    if not result.is_batch:
        names = result.names[:: -(-len(result.names) // _MAX_MEMBERS)]
        is_few = len(names) <= _COLOURS
        style = lambda i, name: (
            {"color": f"C{i}", "label": literal(name)} if is_few else _ONE_OF_MANY
        )
        return [(result.part(name), style(i, name)) for i, name in enumerate(names)]
    count = len(result.status)
    colours = optional("matplotlib", "plot").colormaps["viridis"]
    chosen = np.unique(np.linspace(0, count - 1, min(count, _MAX_MEMBERS)).round().astype(int))
    failed = {"color": "0.6", "linestyle": ":"}
    return [
        (
            result.member(int(i)),
            {"linewidth": 0.8} | ({"color": colours(i / count)} if result.success[i] else failed),
        )
        for i in chosen
    ]


def title(result: Result, ax: "Axes") -> None:
    good = np.asarray(result.success)
    if good.ndim:
        shown = f"; {_MAX_MEMBERS} drawn" * (good.size > _MAX_MEMBERS)
        ax.figure.suptitle(f"{good.sum()} of {good.size} members converged{shown}")
    elif not good:
        ax.figure.suptitle("Not converged: this is the last iterate", color="C3")


def _in_phases(result: Result, *names: str | None) -> list[np.ndarray]:
    """The values of each name, or of time for None, with NaN between phases and for none."""
    parts = [
        (times_of(phase), {line.label: line.values for line in lines_of(phase)})
        for phase in result.parts.values()
    ]
    known = {label: values for _, series in parts for label, values in series.items()}

    def joined(name: str | None) -> np.ndarray:
        if name is not None:
            pick(known, name)
        pieces = [t if name is None else series.get(name, np.nan * t) for t, series in parts]
        return np.concatenate([np.append(piece, np.nan) for piece in pieces])[:-1]

    return list(map(joined, names))


def phase(result: Result, across: str, up: str, ax: Given) -> "Axes":
    ax = _one(ax)
    for member, style in members(result):
        x, y = _in_phases(member, across, up)
        starts = [0, *(np.flatnonzero(np.isnan(_in_phases(member, None)[0])) + 1)]
        ax.plot(x, y, marker="o", markevery=starts, markersize=4, **style)
    ax.set(xlabel=literal(across), ylabel=literal(up))
    title(result, ax)
    return ax


def convergence(result: Result, ax: Given) -> "Axes":
    ax = _one(ax)
    for name, colour in (("violation", "C0"), ("optimality", "C1")):
        values = np.atleast_2d(result.iterates[..., result.records.index(name)])[:_MAX_MEMBERS].T
        if (values > 0).any():
            ax.semilogy(np.where(values > 0, values, np.nan), ".-", color=colour)[0].set_label(name)
    ax.set(xlabel="iteration", ylabel="scaled error")
    ax.locator_params(axis="x", integer=True)
    if ax.lines:
        ax.legend()
    return ax


def iterates(results: Sequence[Result], name: str, across: str | None, ax: Given) -> "Axes":
    ax, colours = _one(ax), optional("matplotlib", "plot").colormaps["viridis_r"]
    for index, result in enumerate(results, 1):
        label = f"{int(result.iterations)}: {float(result.cost):.6g}"
        ax.plot(*_in_phases(result, across, name), color=colours(index / len(results)), label=label)
    ax.set(xlabel=literal(across or "t"), ylabel=literal(name))
    ax.legend(title="step: cost", fontsize="small")
    return ax
