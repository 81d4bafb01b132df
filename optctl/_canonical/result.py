"""What a solve finds, as it passes between meshes, and to analysis, plots and files."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Float

from optctl._canonical.model import Limits
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Trajectory
from optctl._errors import ProblemError, Status
from optctl._numerics.arrays import Array, is_traced, xp
from optctl._numerics.curve import Curve
from optctl._numerics.trees import Boxed


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """On real time and in the user's units. In a batch every array has a leading axis."""

    status: Array
    iterations: Array
    cost: Array
    error: Array
    path: Trajectory
    hamiltonian: Curve
    params: Boxed
    history: Float[Array, "iterates records"]  # padded with NaN
    residuals: Float[Array, " 3"]  # the last violation and optimality, and the tolerance
    violations: Float[Array, " columns"]  # how much each has to do with a failure
    scale: Float[Array, " columns+1"]  # with that of the cost last
    limits: Limits
    details: dict[str, Array]
    spec: Spec = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    records: tuple[str, ...] = field(metadata={"static": True})
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def success(self) -> Array:
        if is_traced(self.status):
            return self.status == int(Status.SUCCESS)
        return np.asarray(np.asarray(self.status) == Status.SUCCESS)

    @property
    def is_batch(self) -> bool:
        return bool(np.ndim(self.status))

    @property
    def t(self) -> Array:
        return self.path.edges

    @property
    def iterates(self) -> Array:
        """The history without its padding, as far as that is known."""
        if is_traced(self.history):
            return self.history
        table = np.asarray(self.history)
        judged = ~np.isnan(table).all(axis=-1).reshape(-1, table.shape[-2]).all(axis=0)
        return table[..., : max(1, judged.sum()), :]

    def member(self, index: object) -> "Result":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def noting(self, *notes: str) -> "Result":
        return replace(self, notes=self.notes + notes) if notes else self

    def on_unit_time(self) -> Trajectory:
        if self.is_batch:
            raise ProblemError("This takes one solution, but was given a batch; pick one with [i].")
        path = jax.tree.map(xp.asarray, self.path)
        duration = path.edges[-1] - path.edges[0]
        path = path.with_edges((path.edges - path.edges[0]) / duration)
        return path._replace(along=path.along.times(duration))
