"""What the user gets back: a result as functions of time, by name."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._display import Displayed
from optctl._engine.arrays import Array, T, is_traced, to_device, xp
from optctl._engine.packing import Packed
from optctl._engine.trees import Params
from optctl._jax import is_eager
from optctl._model.breaks.switching import switches
from optctl._model.links import TIMES, periodic_label
from optctl._model.result import BOUND, Result
from optctl._model.spec import STOP
from optctl._numerics.curve import Curve
from optctl._plots import figures, paths
from optctl._solution import export, messages, storage
from optctl._solution.views import Influence, evaluate, named

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Solution(Displayed, eqx.Module):
    """The result of a solve. Check `success` first; `message` says what happened.

    `costate(t)` is the derivative of the optimal cost by the state, and each of `multipliers` the
    derivative by a limit, for a maximum too. In a batch every array has a leading axis, and
    `solution[i]` is one member.

    Example:
        ```python
        solution: oc.Solution = oc.solve(oc.examples.brachistochrone.problem)
        if solution.success:
            print(solution.tf, solution.x(solution.t)["v"], solution.multipliers["final"])
        ```
    """

    _held: Result | Packed[Result]

    @property
    def _result(self) -> Result:
        return self._held.open() if isinstance(self._held, Packed) else self._held

    def _handed(self, tree: T) -> T:
        """The host keeps one solution's arrays until they are read, and a batch's for good."""
        if self._result.is_batch or not is_eager():
            return tree
        return jax.tree.map(lambda a: jax.device_put(a) if type(a) is np.ndarray else a, tree)

    @property
    def status(self) -> Array:
        """A number of `optctl.Status`."""
        return self._handed(self._result.status)

    @property
    def success(self) -> Array:
        """Whether it converged. In a batch, an array with an entry for each member."""
        return self._result.success

    @property
    def cost(self) -> Array:
        """The optimal cost, with your sign and in your units."""
        return self._handed(self._result.cost)

    @property
    def bound(self) -> Array:
        """With `Levels`, the cost of the relaxed problem; and otherwise the cost.

        If that optimum is global, no schedule is better.
        """
        return self._handed(self._result.details.get(BOUND, self._result.cost))

    @property
    def error(self) -> Array:
        """The estimated relative error that the mesh leaves in the cost and the states."""
        return self._handed(self._result.error)

    @property
    def iterations(self) -> Array:
        """The count of iterations, over all meshes."""
        return self._handed(self._result.iterations)

    @property
    def message(self) -> str:
        """How the solve ended, in words. After a failure, the usual fix comes first."""
        return messages.message(self._result)

    @property
    def t(self) -> Array:
        """The mesh."""
        return self._handed(self._result.path.edges)

    @property
    def t0(self) -> Array:
        """The start time."""
        return self.t[..., 0]

    @property
    def tf(self) -> Array:
        """The final time."""
        return self.t[..., -1]

    @property
    def params(self) -> Params:
        """The problem's `params`, with the optimal value in place of each `Free`."""
        return self._handed(self._result.params.open())

    @property
    def history(self) -> dict[str, Array]:
        """An entry for each iterate. A batch keeps its last mesh only, and NaN pads its end."""
        table = self._result.iterates
        return {name: table[..., i] for i, name in enumerate(self._result.records)}

    def x(self, t: ArrayLike) -> PyTree:
        """The state, with any algebraic variables, at a time or at an array of times."""
        spec, path = self._result.spec, self._result.path
        x = named(spec.states, evaluate(path.x, t))
        if spec.algebraic.names:
            x |= named(spec.algebraic, evaluate(path.u.columns(spec.z), t))
        return x

    def u(self, t: ArrayLike) -> PyTree:
        """The control at a time or at an array of times."""
        return named(self._result.spec.controls, evaluate(self._result.path.u, t))

    def costate(self, t: ArrayLike) -> PyTree:
        """The derivative of the optimal cost by the state, at a time or an array of times."""
        return named(self._result.spec.states, evaluate(self._result.path.costate, t))

    def hamiltonian(self, t: ArrayLike) -> Array:
        """The running cost plus the costate times the dynamics."""
        return to_device(evaluate(self._result.only.outputs, t)[..., 0])

    @property
    def multipliers(self) -> dict[str, PyTree]:
        """The derivative of the cost by each limit, under the name of its part of the problem.

        Those of limits that hold all along are functions of time, and per unit time.
        """
        spec, path = self._result.spec, self._handed(self._result.path)

        def at_once(values: Array, columns: slice, shape: tuple[int, ...]) -> Array:
            return values[..., columns].reshape(values.shape[:-1] + shape)

        def in_time(columns: slice, shape: tuple[int, ...]) -> Callable:
            return lambda t: to_device(at_once(evaluate(path.along, t), columns, shape))

        shapes = dict(spec.states.items() + spec.integrals.items() + spec.rows.items())
        constraints = [
            in_time(spec.span(label), shapes[label])
            if kind == "Path"
            else at_once(path.last, spec.span(label), shapes[label])
            for label, kind in spec.constraints
        ]
        controls = {
            name: in_time(slice(spec.n + part.start, spec.n + part.stop), shape)
            for (name, shape), part in zip(
                spec.controls.items(), spec.controls.slices.values(), strict=True
            )
        }
        final = {name: at_once(path.last, spec.span(name), shapes[name]) for name in spec.final}
        bounds = {name: in_time(spec.span(name), shapes[name]) for name in spec.bounded}
        found = {
            "initial": spec.states.tree(spec.states.unpack(path.first)),
            "final": final and spec.states.tree(spec.states.bare(final)),
            "bounds": bounds and spec.states.tree(spec.states.bare(bounds)),
            "controls": spec.controls.tree(spec.controls.bare(controls)),
            "params": spec.design.unpack(path.first[..., spec.theta]),
            "constraints": constraints,
        }
        if spec.until:
            found["until"] = at_once(path.last, spec.span(STOP), ())
        if periodic := [name for name in spec.states.names if periodic_label(name) in shapes]:
            spans = {name: spec.span(periodic_label(name)) for name in periodic}
            found["periodic"] = {k: at_once(path.last, spans[k], shapes[k]) for k in spans}
        if spec.free_t0:
            found["t0"] = path.first[..., spec.duration - 1]
        if spec.free_time:
            found["tf"] = path.first[..., spec.theta.stop - 1]
            if TIMES in shapes:
                found["tf"] += path.last[..., spec.span(TIMES).stop - 1]
        return found

    @property
    def excess(self) -> list[Array]:
        """The most by which each of the `constraints` is exceeded, in their order and their units.

        A hard one has zero, or NaN if the solve failed.
        """
        return self._excess([label for label, _ in self._result.spec.constraints])

    def _excess(self, labels: list[str]) -> list[Array]:
        phase, of_hard = self._result.phases[-1], xp.where(self.success, 0.0, np.nan)

        def most(label: str) -> Array:
            if phase.excess is None or label not in phase.spec.soft:
                return of_hard
            return xp.max(phase.excess[..., phase.spec.span(label)], axis=-1)

        return [self._handed(xp.asarray(most(label))) for label in labels]

    @property
    def influence(self) -> Influence:
        """The influence functions and the I matrix, of a solution by `SteepestDescent`."""
        if "I" not in self._result.details:
            raise ValueError(
                f"{self._result.method} has no influence functions; use oc.SteepestDescent()."
            )
        return Influence(self._result.spec, self.t, self._result.details)

    @property
    def switches(self) -> Array:
        """The times at which a control jumps from one bound or level to another, in order."""
        if not (is_traced(self) or self._result.is_batch):
            return switches(self._result)
        if "switches" not in self._result.details:
            raise ValueError("In a trace or a batch, only the indirect methods list switches.")
        return self._result.details["switches"]

    @property
    def scales(self) -> dict[str, Array]:
        """The size that the solver took each quantity to have, by the names in `scales=`."""
        scale = xp.abs(self._result.only.scale)
        return {
            name: scale[..., span].reshape(scale.shape[:-1] + shape)
            for name, (span, shape) in self._result.spec.named_columns.items()
        }

    @property
    def details(self) -> dict[str, Array]:
        """What only this method knows, such as a count of `evaluations`."""
        return {
            name: value for name, value in self._result.details.items() if not name.startswith("_")
        }

    def std(self, t: ArrayLike) -> PyTree:
        """The standard deviation of every state, for a problem with noise."""
        if "_variance" not in self._result.details:
            raise ValueError("This problem has no noise, so its states have no spread.")
        variance = evaluate(Curve(self.t, self._result.details["_variance"]), t)
        return named(self._result.spec.states, xp.sqrt(xp.maximum(variance, 0)))

    def plot(
        self,
        ax: "Axes | np.ndarray | None" = None,
        *,
        costates: bool | None = None,
        names: Sequence[str] | None = None,
        constraints: bool = True,
    ) -> np.ndarray:
        """The states, the controls and each `Path` with their limits; and the data of a fit.

        It takes and returns matplotlib axes. The entries of an array share a panel.

        Args:
            ax: An array of axes to draw in, with one for each panel, or for each component.
            costates: Whether to draw the costates too. By default, up to four are drawn.
            names: The panels to draw, such as `["v", "position[2]", "constraints[0]"]`.
            constraints: Whether to draw each `Path`.
        """
        return paths.draw(self._result, ax, costates, names, constraints)

    def plot_phase(self, across: str, up: str, ax: "Axes | np.ndarray | None" = None) -> "Axes":
        """One state or control against another.

        Args:
            across: The name on the horizontal axis.
            up: The name on the vertical axis.
            ax: The axes to draw in.
        """
        return figures.phase(self._result, across, up, ax)

    def plot_convergence(self, ax: "Axes | np.ndarray | None" = None) -> "Axes":
        """The violation and the optimality at each iteration."""
        return figures.convergence(self._result, ax)

    def to_pandas(self, t: ArrayLike | None = None) -> "pandas.DataFrame":
        """A data frame of the states, controls and costates, at these times or on the mesh."""
        return export.data_frame(self._result, t)

    def to_csv(self, path: str | PathLike, t: ArrayLike | None = None) -> None:
        """Write the states, controls and costates, at these times or on the mesh."""
        export.write_csv(self._result, path, t)

    def save(self, path: str | PathLike) -> None:
        """Write a file that `optctl.load` reads, atomically."""
        storage.save(self._result, path)

    def __getitem__(self, index: int | slice | Array | str) -> "Solution":
        if isinstance(index, str):
            raise KeyError(f"There is no phase {index!r}: only a MultiPhase has phases.")
        if not np.ndim(self.status):
            raise TypeError("Only the solution of a batch has members.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"The batch has {len(self.status)} members, so none at {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _summary(self) -> dict[str, str]:
        return (
            {"method": self._result.method, "status": "traced"}
            if is_traced(self)
            else messages.summary(self._result)
        )


def unwrapped(guess: object) -> PyTree:
    """The result that a solution holds, also in a guess by phase; or any other guess as it is."""
    if isinstance(guess, dict):
        return {name: unwrapped(value) for name, value in guess.items()}
    return guess._result if isinstance(guess, Solution) else guess
