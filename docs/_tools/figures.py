"""Draw the figures of the manual, and write the gallery below its marker."""

import re
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from labels import LABELS, Labels
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import optctl as oc

DOCS = Path(__file__).parents[1]
MARKER = "<!-- docs/_tools/figures.py writes the rest of this page. -->"
DAYS = 365.25636 / (2 * np.pi)  # in the sail's unit of time
COLOURS = 48  # a palette makes a file a third as large


def save(figure: Figure, name: str) -> None:
    path = DOCS / "figures" / f"{name}.png"
    figure.savefig(path, dpi=90)
    plt.close(figure)
    Image.open(path).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def tutorial() -> None:
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S)), {}
    )
    save(plt.gcf(), "tutorial")


def slide() -> None:
    """That of the README, with a bead at equal steps in time."""
    found = oc.solve(oc.examples.brachistochrone.problem)
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    path = found.x(np.linspace(0, found.tf, 121))
    ax.plot([0, 10], [10, 5], color="0.6", linestyle="--", label="a straight ramp")
    ax.plot(path["x"], path["y"], "o-", markevery=10, label=f"the fastest slide: {found.tf:.2f} s")
    ax.set(xlabel="distance, m", ylabel="height, m", aspect="equal")
    ax.legend()
    save(figure, "slide")


def with_insets(ax: Axes) -> None:
    """Of the first and the last thousandth of the horizon."""
    t, values = ax.lines[0].get_xydata().T
    for left, is_shown in ((0.17, t <= t[-1] / 1000), (0.62, t >= t[-1] * 0.999)):
        inset = ax.inset_axes((left, 0.45, 0.28, 0.45))
        inset.plot(t[is_shown], values[is_shown], color=ax.lines[0].get_color())
        inset.tick_params(labelsize="x-small")
        inset.ticklabel_format(useOffset=False)


def in_days(ax: Axes) -> None:
    for line in ax.lines:
        line.set_xdata(np.asarray(line.get_xdata()) * DAYS)
    ax.relim()
    ax.autoscale()


def portrait(found: oc.Solution, labels: Labels) -> Figure:
    """The path in space, if there is one, and then each quantity in time."""
    plain = found.plot(costates=False)
    names = [ax.get_ylabel() for ax in plain]
    plt.close(plain[0].figure)
    count = len(names) + bool(labels.plane)
    across = 2 if count in (2, 4) else 3
    down = -(-count // across)
    figure = plt.figure(
        figsize=(10.8, (2.4 if across == 3 else 3) * down + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    if labels.plane:
        ax = found.plot_phase(*labels.plane, ax=axes.pop(0))
        ax.set(xlabel=labels.of(labels.plane[0]), ylabel=labels.of(labels.plane[1]))
    for ax, name, drawn in zip(found.plot(axes, names=names), names, plain, strict=True):
        ax.lines[0].set_color(drawn.lines[0].get_color())
        ax.set(xlabel=labels.of("t"), ylabel=labels.of(name))
    figure.suptitle(labels.title)
    return figure


def entry(name: str, example: oc.examples.Example) -> str:
    found = oc.solve(example.problem, guess=example.guess, throw=True)
    figure = portrait(found, LABELS[name])
    for ax in figure.axes * (name == "hypersensitive"):
        with_insets(ax)
    if name == "quadrotor":
        figure.axes[0].add_patch(plt.Circle((2, 0.8), 0.6, color="0.8"))
        figure.axes[0].set_aspect("equal", "datalim")
    for ax in figure.axes * name.startswith("sail"):
        in_days(ax)
    save(figure, name)
    topic = " ".join((example.build.__doc__ or "").split())
    known = "No optimum is known." if example.cost is None else f"The known cost is {example.cost}."
    return (
        f"## {name}\n\n{topic}\n\n![{LABELS[name].title}](figures/{name}.png)\n\n"
        f"{known} Source: {example.source}.\n"
    )


def gallery() -> None:
    page = DOCS / "examples.md"
    entries = [entry(*each) for each in oc.examples.ALL.items()]
    page.write_text("\n".join([page.read_text().partition(MARKER)[0] + MARKER + "\n", *entries]))


def panels(count: int) -> tuple[Figure, np.ndarray]:
    return plt.subplots(1, count, figsize=(5 * count, 3.8), layout="constrained")


def kelley() -> None:
    figure, axes = panels(2)
    sail, plain = oc.examples.sail_flyby.problem, oc.SteepestDescent(directions="steepest")
    for ax, method, title in zip(
        axes, (plain, oc.SteepestDescent()), ("The plain step", "The second variation"), strict=True
    ):
        oc.plot_iterates(sail, "angle", method, steps=(0, 1, 3, 5, 8), ax=ax)
        for line in ax.lines:
            line.set_ydata(np.degrees(line.get_ydata()))
        in_days(ax)
        ax.set(title=title, xlabel="time, days", ylabel="sail angle, degrees")
        ax.get_legend().set_title("step: days")
    save(figure, "kelley")


def bryson_denham() -> None:
    figure, axes = panels(2)
    nominal = oc.examples.quasi_steady_climb()
    options = {"guess": nominal, "steps": (0, 2, 4, 7, 10), "intervals": 48, "across": "v"}
    for ax, name in zip(axes, ("climb", "climb_to_level"), strict=True):
        problem = oc.examples.ALL[name].problem
        oc.plot_iterates(problem, "h", oc.SteepestDescent(), ax=ax, **options)
        ax.set(title=LABELS[name].title, xlabel="speed, ft/s", ylabel="height, ft")
        ax.get_legend().set_title("step: seconds")
    save(figure, "bryson-denham")


def jacob() -> None:
    figure, (ax,) = plt.subplots(1, 1, figsize=(6.5, 3.6), layout="constrained", squeeze=False)
    for criterion, unit in (("noise", "dB"), ("fuel", "lb"), ("time", "s")):
        found = oc.solve(oc.examples.stol.landing(criterion, comfort=False), tol=1e-4, throw=True)
        path = found.x(np.linspace(0, found.tf, 200))
        cost = f"{found.cost:.1f} {unit}, in " * (criterion != "time")
        label = f"least {criterion}: {cost}{found.tf:.1f} s"
        print(label)
        ax[0].plot(path["distance"], path["height"], label=label)
    ax[0].set(xlabel="distance to touchdown, ft", ylabel="height, ft")
    ax[0].legend()
    save(figure, "jacob")


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    for draw in (tutorial, slide, kelley, bryson_denham, jacob, gallery):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw()
