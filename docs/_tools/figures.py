"""Draw the figures of the manual, and write the gallery below its marker."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import optctl as oc

DOCS = Path(__file__).parents[1]
MARKER = "<!-- docs/_tools/figures.py writes the rest of this page. -->"
COLOURS = 48  # a palette makes a file a third as large


def save(figure: Figure, name: str) -> None:
    path = DOCS / "figures" / f"{name}.png"
    figure.savefig(path, dpi=80)
    plt.close(figure)
    Image.open(path).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def tutorial() -> None:
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S)), {}
    )
    save(plt.gcf(), "tutorial")


def glide() -> oc.Solution:
    method = oc.SteepestDescent(directions="quasi-newton")
    return oc.solve(oc.examples.glider.problem, method, intervals=48, tol=1e-3, throw=True)


def entry(name: str, example: oc.examples.Example) -> str:
    found = (
        glide() if name == "glider" else oc.solve(example.problem, guess=example.guess, throw=True)
    )
    save(found.plot(costates=False)[0].figure, name)
    topic = " ".join((example.build.__doc__ or "").split())
    known = "No optimum is known." if example.cost is None else f"The known cost is {example.cost}."
    return (
        f"## {name}\n\n{topic}\n\n![The states and controls of {name}](figures/{name}.png)\n\n"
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
        oc.plot_iterates(sail, "angle", method, steps=(0, 1, 3, 5, 8), ax=ax).set_title(title)
    save(figure, "kelley")


def bryson_denham() -> None:
    figure, axes = panels(2)
    nominal = oc.examples.quasi_steady_climb()
    options = {"guess": nominal, "steps": (0, 2, 4, 7, 10), "intervals": 48, "across": "v"}
    for ax, name in zip(axes, ("climb", "climb_to_level"), strict=True):
        problem = oc.examples.ALL[name].problem
        oc.plot_iterates(problem, "h", oc.SteepestDescent(), ax=ax, **options).set_title(name)
    save(figure, "bryson-denham")


def jacob() -> None:
    figure, (ax,) = plt.subplots(1, 1, figsize=(6.5, 3.6), layout="constrained", squeeze=False)
    for criterion, unit in (("noise", "dB"), ("fuel", "lb"), ("time", "s")):
        found = oc.solve(oc.examples.stol.landing(criterion, comfort=False), tol=1e-4, throw=True)
        path = found.x(np.linspace(0, found.tf, 200))
        label = f"least {criterion}: {found.cost:.1f} {unit}, in {found.tf:.1f} s"
        print(label)
        ax[0].plot(path["distance"], path["height"], label=label)
    ax[0].set(xlabel="distance to touchdown, ft", ylabel="height, ft")
    ax[0].legend()
    save(figure, "jacob")


if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    for draw in (tutorial, kelley, bryson_denham, jacob, gallery):
        draw()
