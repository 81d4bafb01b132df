"""The solution of a problem in phases."""

from collections.abc import Callable
from os import PathLike

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import Array
from optctl._model.linking import SHARED
from optctl._model.result import Result
from optctl._solution import storage
from optctl._solution.ensemble import EnsembleSolution
from optctl._solution.solution import Solution
from optctl._solution.views import check_chain, through_phases


class PhasedSolution(Solution):
    """`solution[name]` is one phase, as a `Solution` with its own share of the cost.

    The functions of time run through all phases, with the later one at a joint. A name is NaN in a
    phase that lacks it. If the phases branch, ask each by itself.
    """

    @property
    def phases(self) -> dict[str, Solution]:
        return {name: Solution(part) for name, part in self._result.parts.items()}

    @property
    def t(self) -> Array:
        """The meshes of the phases, one after another."""
        return jnp.concatenate([phase.path.edges for phase in self._result.phases], axis=-1)

    @property
    def tf(self) -> Array:
        """The latest end."""
        return jnp.max(self.t, axis=-1)

    def _through(self, read: Callable[[Solution, Array], PyTree], t: ArrayLike) -> PyTree:
        check_chain(self._result.names, self._result.parents)
        if self._result.is_batch:
            return jax.vmap(lambda member: member._through(read, t))(self)
        phases = list(self.phases.values())
        return through_phases(phases, [phase.t0 for phase in phases], phases[-1].tf, read, t)

    def x(self, t: ArrayLike) -> PyTree:
        return self._through(Solution.x, t)

    def u(self, t: ArrayLike) -> PyTree:
        return self._through(Solution.u, t)

    def costate(self, t: ArrayLike) -> PyTree:
        return self._through(Solution.costate, t)

    def hamiltonian(self, t: ArrayLike) -> Array:
        return self._through(Solution.hamiltonian, t)

    @property
    def multipliers(self) -> dict[str, PyTree]:
        """Of the `constraints` and the shared `params`. Each phase has those of its own limits."""
        last, phases = self._result.phases[-1], self.phases
        values, shared = last.path.last, self.params
        found = {
            "constraints": [
                values[..., last.spec.span(label)].reshape(values.shape[:-1] + shape)
                for label, shape in last.spec.links.items()
                if label.startswith(SHARED)
            ],
            "phases": {name: phase.multipliers for name, phase in phases.items()},
        }
        first = next(iter(phases.values())).multipliers
        params = {
            k: v for k, v in first["params"].items() if k.split("[")[0].split(".")[0] in shared
        }
        return found | {"params": params} | ({"t0": first["t0"]} if "t0" in first else {})

    @property
    def excess(self) -> list[Array]:
        """Of the `constraints` between the phases. Each phase has that of its own."""
        links = self._result.phases[-1].spec.links.names
        return self._excess([label for label in links if label.startswith(SHARED)])

    @property
    def switches(self) -> Array:
        return jnp.sort(jnp.concatenate([phase.switches for phase in self.phases.values()]))

    @property
    def scales(self) -> dict[str, PyTree]:
        """By phase, and then by name."""
        return {name: phase.scales for name, phase in self.phases.items()}

    def __getitem__(self, index: int | slice | Array | str) -> Solution:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self._result.names:
            raise KeyError(f"There is no phase {index!r}, only {list(self._result.names)}.")
        return self.phases[index]


def solution_of(result: Result) -> Solution:
    if result.is_ensemble:
        return EnsembleSolution(result)
    return PhasedSolution(result) if result.is_phased else Solution(result)


def load(path: str | PathLike) -> Solution:
    """Read a file that `Solution.save` wrote. It needs none of the code that made the solution.

    Raises `ValueError` for a damaged file, or for one of a newer version.

    Args:
        path: The file.

    Example:
        ```python
        oc.solve(oc.examples.brachistochrone.problem).save("slide.optctl")
        print(oc.load("slide.optctl").cost)
        ```
    """
    return solution_of(storage.read(path))
