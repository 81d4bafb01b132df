"""The figure of a solution over time: a panel for each quantity."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, get_args

import numpy as np

from optctl._model.breaks.switching import switches
from optctl._model.result import Result
from optctl._plots.figures import Given, axes_for, literal, members, title
from optctl._plots.lines import NODES, Kind, Line, lines_of, with_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_COSTATES, _MOST_IN_A_LEGEND = 36, 4, 8
_AT_A_POINT, _IN_AN_INTERVAL = 2e-4, 2e-3  # of a line's range: how near to a limit is on it
_COLOURS = {"control": "C1", "path": "C4", "costate": "C2", "excess": "C3"}
_LIMIT: dict = {"color": "C3", "linestyle": "--", "linewidth": 0.9}
_DOTS: dict = {"linestyle": "none", "marker": ".", "markersize": 3}

Key = tuple[Kind, str]
Panels = dict[Key, int]  # for each line by its kind and label, the number of its panel


def _numbered(lines: Sequence[Line], by_array: bool) -> tuple[Panels, list[str]]:
    keys = {(one.kind, one.label): (one.kind, one.name if by_array else one.label) for one in lines}
    panels = list(dict.fromkeys(keys.values()))
    return {line: panels.index(key) for line, key in keys.items()}, [name for _, name in panels]


def _asked_for(lines: Sequence[Line], names: Sequence[str], result: Result) -> Panels:
    """A `Path` also goes by its number, and a branch of a pytree by its name."""
    numbered = {
        label.rpartition(" ")[2].rstrip(")"): label.partition(" (")[0]
        for phase in result.phases
        for label, kind in phase.spec.constraints
        if kind == "Path"
    }
    panels = Panels()
    for number, name in enumerate(names):
        found = [
            (line.kind, line.label)
            for line in lines
            if name in (line.name, line.label, line.kind == "path" and numbered.get(line.name))
            or line.name.startswith(f"{name}.")
        ]
        if not found:
            known = list(dict.fromkeys(line.name for line in lines))
            raise ValueError(f"There is no {name!r} to plot, only {known}.")
        for key in (key for key in found if key in panels):
            raise ValueError(f"names asks for {key[1]!r} twice.")
        panels |= dict.fromkeys(found, number)
    return panels


def _layout(
    lines: Sequence[Line], given: int | None, costates: bool | None, constraints: bool
) -> tuple[Panels, list[str]]:
    is_small = len({line.label for line in lines if line.kind == "costate"}) <= _MOST_COSTATES
    wanted = {"costate": is_small if costates is None else costates, "path": constraints}
    usual = _numbered([line for line in lines if wanted.get(line.kind, True)], by_array=True)
    if given in (None, len(usual[1])):
        return usual
    # Axes that were made for each component, with its costate, get just those.
    kinds = "state", "control", "excess", *["costate"] * (costates is not False)
    plain = [line for line in lines if line.kind in kinds]
    each = _numbered(plain, by_array=len({line.label for line in plain}) > _MOST_PANELS)
    return each if given is not None and given >= len(each[1]) else usual


def _mark_limits(ax: "Axes", line: Line, shades: bool) -> None:
    """Draw the limits that are in view, and shade the arcs that are on them or past them."""
    times, span = line.times, np.ptp(line.values) or np.abs(line.values).max() or 1.0
    sides = [(line.limits[0], 1), (line.limits[1], -1)]
    for limit, sign in sides[: len(np.unique(line.limits))]:
        room = (sign * (line.values - limit) / span).reshape(-1, len(NODES))
        if not room.min() <= 1:
            continue
        ends = times[[0, -1]], np.array([limit, limit])
        if not any(np.array_equal(np.array(drawn.get_data()), ends) for drawn in ax.lines):
            ax.plot(*ends, **_LIMIT)
        is_on = (room < _AT_A_POINT) | (np.median(room, axis=1, keepdims=True) < _AT_A_POINT)
        is_on |= is_on.any(axis=1, keepdims=True) & (room.max(1, keepdims=True) < _IN_AN_INTERVAL)
        if shades:
            shade: dict = {"transform": ax.get_xaxis_transform(), "color": "C3", "alpha": 0.1}
            ax.fill_between(times, 0, 1, where=is_on.ravel(), lw=0, **shade)


def _draw(ax: "Axes", line: Line, style: dict, is_alone: bool) -> None:
    (drawn,) = ax.plot(line.times, line.values, **style, **_DOTS if line.kind == "residual" else {})
    if line.data is not None:
        ax.plot(*line.data, color=drawn.get_color(), alpha=0.5, **_DOTS)
    if np.isfinite(line.limits).any():
        _mark_limits(ax, line, is_alone)
    if line.std is not None and is_alone:
        band = line.values - line.std, line.values + line.std
        ax.fill_between(line.times, *band, color=drawn.get_color(), alpha=0.25, lw=0)


def _finish(ax: "Axes", name: str, phases: Sequence[Result], switch_times: Sequence[float]) -> None:
    ax.set(xlabel="t", ylabel=literal(name))
    lo, hi = ax.get_ylim()
    for time in switch_times:
        ax.axvline(time, color="0.5", linestyle=":", linewidth=0.9)
    if len(phases) > 1:
        ends = [(float(t), (lo + hi) / 2) for each in phases for t in (each.t[0], each.t[-1])]
        ax.update_datalim(ends, updatey=False)
        ax.autoscale_view(scaley=False)
    for later in phases[1:]:
        ax.axvline(float(later.t[0]), color="0.3", linestyle="-.", linewidth=0.8)


def _legend(ax: "Axes") -> None:
    handles, labels = ax.get_legend_handles_labels()
    if 1 < len(named := dict(zip(labels, handles, strict=True))) <= _MOST_IN_A_LEGEND:
        ax.legend(named.values(), named.keys(), fontsize="x-small", handlelength=1)


def draw(
    result: Result, ax: Given, costates: bool | None, names: Sequence[str] | None, constraints: bool
) -> np.ndarray:
    drawn = [
        (line, style)
        for member, style in members(result)
        for phase in member.parts.values()
        for line in with_fit(phase, list(lines_of(phase)))
    ]
    lines = sorted((line for line, _ in drawn), key=lambda line: get_args(Kind).index(line.kind))
    if names is None:
        given = None if ax is None else np.size(ax)  # type: ignore[arg-type]
        panels, labels = _layout(lines, given, costates, constraints)
    else:
        labels = [names] if isinstance(names, str) else list(names)
        panels = _asked_for(lines, labels, result)
    axes, is_alone = axes_for(ax, len(labels)), not (result.is_batch or result.is_ensemble)
    for line, style in (pair for pair in drawn if (pair[0].kind, pair[0].label) in panels):
        number = panels[line.kind, line.label]
        sharing = [label for (_, label), panel in panels.items() if panel == number]
        own = {"color": _COLOURS.get(line.kind, "C0")} if ax is None else {}
        if len(sharing) > 1:
            own = {"color": f"C{sharing.index(line.label)}", "label": literal(line.label)}
        _draw(axes[number], line, own | style if is_alone else style, is_alone)
    phases = list(result.parts.values()) if is_alone else []
    switch_times = [float(time) for phase in phases for time in switches(phase)]
    for number, (panel, name) in enumerate(zip(axes, labels, strict=False)):
        _finish(panel, name, phases, switch_times)
        if is_alone or not number:
            _legend(panel)
    title(result, axes[0])
    return axes
