"""The one translation on the way out: a trajectory as functions of time, by name."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.model import Limits
from optctl._canonical.spec import STOP, Spec
from optctl._canonical.trajectory import Trajectory
from optctl._display import Displayed
from optctl._errors import Status
from optctl._numerics.arrays import Array, Boxed, is_traced
from optctl._numerics.curve import Curve
from optctl._plots import figures
from optctl._solution import export, messages, storage
from optctl._solution.views import Influence, evaluate, jumps


class Solution(Displayed, eqx.Module):
    """The result of a solve. Check `success` first; `message` says what happened.

    `costate(t)` is the derivative of the optimal cost by the state, and each of `multipliers` the
    derivative by a limit, for a maximum too. In a batch every array has a leading axis, and
    `solution[i]` is one member.
    """

    status: Array
    iterations: Array
    cost: Array
    error: Array
    _path: Trajectory  # on real time, in the user's units
    _hamiltonian: Curve
    _params: Boxed
    _history: Array
    _residuals: Array  # the last violation and optimality, and the tolerance
    _blame: Array
    _scale: Array  # of the columns, and then of the cost
    _limits: Limits
    _details: dict[str, Any]
    _spec: Spec = eqx.field(static=True)
    _method: str = eqx.field(static=True)
    _records: tuple[str, ...] = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def success(self) -> Array:
        if is_traced(self.status):
            return self.status == int(Status.SUCCESS)
        return np.asarray(np.asarray(self.status) == Status.SUCCESS)

    @property
    def message(self) -> str:
        if np.ndim(self.status):
            return messages.of_batch(np.asarray(self.status))
        summary = messages.of_status(Status(int(self.status)), self)
        return " ".join([summary, *self._notes])

    @property
    def t(self) -> Array:
        """The mesh."""
        return self._path.edges

    @property
    def tf(self) -> Array:
        return self.t[..., -1]

    @property
    def params(self) -> dict[str, Any]:
        """The problem's `params`, with the optimal value in place of each `Free`."""
        return self._params.open()

    @property
    def history(self) -> dict[str, Array]:
        """An entry for each iterate. A batch keeps its last mesh only, and NaN pads its end."""
        table = self._history
        if not is_traced(table):
            table = np.asarray(table)
            judged = ~np.isnan(table).all(axis=-1).reshape(-1, table.shape[-2]).all(axis=0)
            table = table[..., : max(1, judged.sum()), :]
        return {name: table[..., i] for i, name in enumerate(self._records)}

    def x(self, t: Any) -> Any:
        """The state at a time, or at an array of times."""
        return self._spec.states.unpack(evaluate(self._path.x, t))

    def u(self, t: Any) -> Any:
        return self._spec.controls.unpack(evaluate(self._path.u, t))

    def costate(self, t: Any) -> Any:
        return self._spec.states.unpack(evaluate(self._path.costate, t))

    def hamiltonian(self, t: Any) -> Array:
        """The running cost plus the costate times the dynamics."""
        return evaluate(self._hamiltonian, t)[..., 0]

    @property
    def multipliers(self) -> dict[str, Any]:
        """The derivative of the cost by each limit, under the name of its part of the problem.

        Those of limits that hold all along are functions of time, and per unit time.
        """
        spec, path = self._spec, self._path

        def at_once(values: Array, columns: slice, shape: tuple[int, ...]) -> Array:
            return values[..., columns].reshape(values.shape[:-1] + shape)

        def in_time(columns: slice, shape: tuple[int, ...]) -> Callable:
            return lambda t: at_once(evaluate(path.along, t), columns, shape)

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
            "initial": spec.states.unpack(path.first),
            "final": final and spec.states.bare(final),
            "bounds": bounds and spec.states.bare(bounds),
            "controls": spec.controls.bare(controls),
            "params": spec.design.unpack(path.first[..., spec.theta]),
            "constraints": constraints,
        }
        if spec.until:
            found["until"] = at_once(path.last, spec.span(STOP), ())
        if spec.free_time:
            found["tf"] = path.first[..., spec.theta.stop - 1]
        return found

    @property
    def influence(self) -> Influence:
        """The influence functions and the I matrix, of a solution by `SteepestDescent`."""
        if "I" not in self._details:
            raise ValueError(
                f"{self._method} has no influence functions; use oc.SteepestDescent()."
            )
        return Influence(self._spec, self.t, self._details)

    @property
    def switches(self) -> Array:
        """The times at which a control jumps from one bound to another, in order."""
        if is_traced(self) or np.ndim(self.status):
            if "switches" not in self._details:
                raise ValueError("In a trace or a batch, only the indirect methods list switches.")
            return self._details["switches"]
        found = self._details["switches"] if "switches" in self._details else jumps(self)
        return np.asarray(found)[np.isfinite(found)]

    @property
    def details(self) -> dict[str, Array]:
        """What only this method knows, such as a count of `evaluations`."""
        return {name: value for name, value in self._details.items() if not name.startswith("_")}

    def std(self, t: Any) -> Any:
        """The standard deviation of every state, for a problem with noise."""
        if "_variance" not in self._details:
            raise ValueError("This problem has no noise, so its states have no spread.")
        variance = evaluate(Curve(self.t, self._details["_variance"]), t)
        return self._spec.states.unpack(jnp.sqrt(jnp.maximum(variance, 0)))

    def plot(self, ax: Any = None, *, costates: bool = True) -> Any:
        """States, controls and costates with their bounds. Takes and returns matplotlib axes."""
        return figures.paths(self, ax, costates)

    def plot_phase(self, across: str, up: str, ax: Any = None) -> Any:
        """One state or control against another."""
        return figures.phase(self, across, up, ax)

    def plot_convergence(self, ax: Any = None) -> Any:
        return figures.convergence(self, ax)

    def to_pandas(self, t: Any = None) -> Any:
        """A data frame of the states, controls and costates, at these times or on the mesh."""
        return export.data_frame(self, t)

    def to_csv(self, path: str | PathLike, t: Any = None) -> None:
        export.write_csv(self, path, t)

    def save(self, path: str | PathLike) -> None:
        """Write a file that `optctl.load` reads, atomically."""
        storage.save(self, path)

    def __getitem__(self, index: Any) -> "Solution":
        if not np.ndim(self.status):
            raise TypeError("Only the solution of a batch has members.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"The batch has {len(self.status)} members, so none at {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _summary(self) -> dict[str, str]:
        return (
            {"method": self._method, "status": "traced"}
            if is_traced(self)
            else messages.summary(self)
        )


def load(path: str | PathLike) -> Solution:
    """Read a file that `Solution.save` wrote. It needs none of the code that made the solution.

    Raises `ValueError` for a damaged file, or for one of a newer version.
    """
    return Solution(**storage.read(path))
