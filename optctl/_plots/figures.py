"""Figures. Each takes matplotlib axes, or makes its own, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from optctl._display import optional
from optctl._engine.arrays import to_host
from optctl._model.breaks.switching import switches
from optctl._model.result import Result
from optctl._numerics.curve import spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Given: TypeAlias = "Axes | np.ndarray | None"

_NODES = np.linspace(0, 1, 7)
_MAX_PANELS, _MAX_MEMBERS = 36, 200
_EXCESS = "excess of "
_LIMIT: dict = {"color": "C3", "linestyle": "--", "linewidth": 0.9}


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


def sampled(result: Result, costates: bool = False) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Times, and the values of each component by its label. Jumps stay sharp."""
    spec, path = result.spec, result.path
    series: dict[str, np.ndarray] = {}
    parts = [(spec.states.labels, path.x), (spec.algebraic.labels, path.u.columns(spec.z))]
    parts += [(spec.controls.labels, path.u)]
    parts += [([f"costate of {label}" for label in spec.states.labels], path.costate)] * costates
    for labels, curve in parts:
        values = to_host(curve).at(_NODES)
        series |= {label: np.ravel(values[..., i]) for i, label in enumerate(labels)}
    for column in np.flatnonzero(spec.is_soft & spec.is_along):
        most = np.asarray(result.only.excess_along)[:, column]
        series[
            _EXCESS
            + spec.labels[column].partition(" (")[0]
            + spec.labels[column].rpartition(")")[2]
        ] = np.repeat(most, len(_NODES))
    return np.ravel(spread(np.asarray(result.t), _NODES)), series


def pick(series: dict[str, np.ndarray], name: str) -> np.ndarray:
    if name not in series:
        raise ValueError(f"There is no {name!r} to plot, only {list(series)}.")
    return series[name]


def _members(result: Result) -> list[tuple[Result, dict]]:
    """Each solution to draw, with its style. A large batch is thinned evenly."""
    if not result.is_batch:
        return [(result, {})]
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


def _mark_limits(ax: "Axes", times: np.ndarray, values: np.ndarray, limits: np.ndarray) -> None:
    """Draw the bounds that are in view, and shade the arcs on which they are active."""
    span = np.ptp(values) or np.abs(values).max() or 1.0
    for limit in limits[np.isfinite(limits)]:
        distance = np.abs(values - limit)
        if distance.min() <= span:
            ax.plot(times[[0, -1]], [limit, limit], **_LIMIT)
            height = ax.get_xaxis_transform()
            ax.fill_between(
                times,
                0,
                1,
                where=distance < 2e-4 * span,
                transform=height,
                color="C3",
                alpha=0.1,
                lw=0,
            )


def _title(result: Result, ax: "Axes") -> None:
    good = np.asarray(result.success)
    if good.ndim:
        shown = f"; {_MAX_MEMBERS} drawn" * (good.size > _MAX_MEMBERS)
        ax.figure.suptitle(f"{good.sum()} of {good.size} members converged{shown}")
    elif not good:
        ax.figure.suptitle("Not converged: this is the last iterate", color="C3")


def _colour(result: Result, label: str) -> str:
    if label.startswith(_EXCESS):
        return "C3"
    specs = [phase.spec for phase in result.parts.values()]
    if any(label in (spec.states + spec.algebraic).labels for spec in specs):
        return "C0"
    return "C1" if any(label in spec.controls.labels for spec in specs) else "C2"


def _annotate(
    panel: "Axes", phase: Result, label: str, times: np.ndarray, values: np.ndarray
) -> None:
    """With its limits, and with the spread of a state under noise."""
    if label not in phase.spec.labels:
        return
    index = phase.spec.labels.index(label)
    _mark_limits(panel, times, values, np.asarray(phase.only.limits.along)[:, index])
    if label in phase.spec.states.labels and "_variance" in phase.details:
        variance = to_host(phase.path.x._replace(coefficients=phase.details["_variance"]))
        std = np.sqrt(np.maximum(variance.at(_NODES)[..., index].ravel(), 0))
        panel.fill_between(times, values - std, values + std, color="C0", alpha=0.25, lw=0)


def paths(result: Result, ax: Given, costates: bool) -> np.ndarray:
    members = _members(result)
    found = [
        label for phase in members[0][0].parts.values() for label in sampled(phase, costates)[1]
    ]
    labels = sorted(dict.fromkeys(found), key=lambda label: _colour(result, label))
    # With too many components for a panel each, those of one name share a panel.
    panel_of = {
        label: label.split("[")[0] if len(labels) > _MAX_PANELS else label for label in labels
    }
    panels = list(dict.fromkeys(panel_of.values()))
    axes = axes_for(ax, len(panels))
    for member, style in members:
        for phase in member.parts.values():
            times, series = sampled(phase, costates)
            for label, values in series.items():
                panel = axes[panels.index(panel_of[label])]
                colour = {"color": _colour(result, label)}
                panel.plot(times, values, **(colour | style if ax is None else style))
                if len(members) == 1:
                    _annotate(panel, phase, label, times, values)
    phases = [] if result.is_batch else list(result.parts.values())
    switch_times = [time for phase in phases for time in switches(phase)]
    for panel, name in zip(axes, panels, strict=False):
        panel.set(xlabel="t", ylabel=literal(name))
        lo, hi = panel.get_ylim()
        if hi - lo < 1e-6 * abs(hi):
            # A constant would otherwise be magnified until its round-off fills the panel.
            panel.set_ylim(lo - abs(lo) / 20, hi + abs(hi) / 20)
        for time in switch_times:
            panel.axvline(time, color="0.5", linestyle=":", linewidth=0.9)
        if len(phases) > 1:
            panel.update_datalim(
                [(float(t), lo) for each in phases for t in each.t[:: len(each.t) - 1]],
                updatey=False,
            )
            panel.autoscale_view(scaley=False)
        for later in phases[1:]:
            panel.axvline(float(later.t[0]), color="0.3", linestyle="-.", linewidth=0.8)
    _title(result, axes[0])
    return axes


def _in_phases(result: Result, *names: str | None) -> list[np.ndarray]:
    """The values of each name, or of time for None, with NaN between phases and for none."""
    parts = [sampled(phase, costates=True) for phase in result.parts.values()]
    known = {label: values for _, series in parts for label, values in series.items()}

    def joined(name: str | None) -> np.ndarray:
        if name is not None:
            pick(known, name)
        pieces = [t if name is None else series.get(name, np.nan * t) for t, series in parts]
        return np.concatenate([np.append(piece, np.nan) for piece in pieces])[:-1]

    return list(map(joined, names))


def phase(result: Result, across: str, up: str, ax: Given) -> "Axes":
    ax = _one(ax)
    for member, style in _members(result):
        x, y = _in_phases(member, across, up)
        starts = [0, *(np.flatnonzero(np.isnan(_in_phases(member, None)[0])) + 1)]
        ax.plot(x, y, marker="o", markevery=starts, markersize=4, **style)
    ax.set(xlabel=literal(across), ylabel=literal(up))
    _title(result, ax)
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
