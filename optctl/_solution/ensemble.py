"""The solution of an ensemble."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optctl._engine.arrays import Array, as_real, epsilon, is_traced
from optctl._engine.trees import Variables
from optctl._model.result import UNTIL
from optctl._problem.values import check_names
from optctl._solution.solution import Solution

_BEFORE = 1e3  # machine epsilons of the horizon: where the last shared value is read


class EnsembleSolution(Solution):
    """`solution[name]` is one member, as a `Solution` with its own cost and its own `params`.

    `params` and `u` have what is shared. A member's multipliers are derivatives of the whole cost.
    """

    @property
    def members(self) -> dict[str, Solution]:
        return {name: Solution(part) for name, part in self._result.parts.items()}

    def _pick_one(self, what: str) -> NoReturn:
        name = self._result.names[0]
        raise ValueError(f"Each member has its own {what}, so pick one first, as [{name!r}].")

    @property
    def t(self) -> Array:
        """The mesh of members that share a control."""
        return self[self._result.names[0]].t if self._result.shared else self._pick_one("mesh")

    def u(self, t: ArrayLike) -> Variables:
        """The shared controls. After `until` it raises; or under a transformation it is NaN."""
        if not self._result.shared:
            self._pick_one("controls")
        if self._result.is_batch:
            return jax.vmap(lambda each: each.u(t))(self)
        first, until, time = self[self._result.names[0]], self._result.details[UNTIL], as_real(t)
        margin = _BEFORE * epsilon() * (jnp.abs(first.t0) + jnp.abs(first.tf))
        is_late = (time > until + margin) & (until < first.tf - margin)
        if not is_traced(is_late) and np.any(is_late):
            self._pick_one(f"controls after {float(until):g}")
        found = first.u(jnp.where(jnp.abs(time - until) <= margin, until - margin, time))
        layout = first._result.spec.controls
        shared = {name: layout.named(found)[name] for name in self._result.shared}
        blank = lambda u: jnp.where(jnp.asarray(is_late).T, np.nan, u.T).T
        return layout.tree(layout.bare(jax.tree.map(blank, shared)))

    def x(self, t: ArrayLike) -> NoReturn:
        self._pick_one("states")

    def costate(self, t: ArrayLike) -> NoReturn:
        self._pick_one("costates")

    def hamiltonian(self, t: ArrayLike) -> NoReturn:
        self._pick_one("Hamiltonian")

    @property
    def multipliers(self) -> dict[str, dict]:
        """By member."""
        return {name: each.multipliers for name, each in self.members.items()}

    @property
    def excess(self) -> NoReturn:
        self._pick_one("excess")

    @property
    def switches(self) -> NoReturn:
        self._pick_one("switches")

    @property
    def scales(self) -> dict[str, dict[str, Array]]:  # type: ignore[override]
        """By member, and then by name."""
        return {name: each.scales for name, each in self.members.items()}

    def __getitem__(self, index: int | slice | Array | str) -> Solution:
        if not isinstance(index, str):
            return super().__getitem__(index)
        try:
            check_names([index], self._result.names, "The index", "member")
        except ValueError as error:
            raise KeyError(str(error)) from None
        return Solution(self._result.part(index))
