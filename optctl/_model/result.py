"""What a solve finds, as it passes between meshes, and to analysis, plots and files."""

from dataclasses import dataclass, field, fields, replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._errors import ProblemError, Status
from optctl._model.phase import Limits
from optctl._model.spec import Spec
from optctl._model.trajectory import Trajectory
from optctl._numerics.arrays import Array, is_traced, split, xp
from optctl._numerics.curve import Curve
from optctl._numerics.trees import Boxed


def recorded(history: Array) -> Array:
    """Without NaN, which `jax_debug_nans` would take for a fault in a solution that is sound."""
    return (jnp if is_traced(history) else np).where(history != history, np.inf, history)


def with_gaps(history: Array) -> Array:
    """The inverse of that."""
    return (jnp if is_traced(history) else np).where(history == np.inf, np.nan, history)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What belongs to a solve as a whole. In a batch every array has a leading axis."""

    status: Array
    iterations: Array
    cost: Array
    error: Array
    params: Boxed
    history: Float[Array, "iterates records"]  # with infinity for none: see `recorded`
    residuals: Float[Array, " 3"]  # the last violation and optimality, and the tolerance
    violations: Float[Array, " columns"]  # how much each has to do with a failure
    details: dict[str, Array]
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
    def iterates(self) -> Array:
        """The history without its padding, as far as that is known."""
        if is_traced(self.history):
            return with_gaps(self.history)
        table = with_gaps(np.asarray(self.history))
        judged = ~np.isnan(table).all(axis=-1).reshape(-1, table.shape[-2]).all(axis=0)
        return table[..., : max(1, judged.sum()), :]

    def member(self, index: object) -> Self:
        return jax.tree.map(lambda leaf: leaf[index], self)

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=self.notes + notes) if notes else self


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Outcome):
    """Of one phase, on real time and in the user's units."""

    path: Trajectory
    hamiltonian: Curve
    scale: Float[Array, " columns+1"]  # with that of the cost last
    limits: Limits
    spec: Spec = field(metadata={"static": True})

    @property
    def t(self) -> Array:
        return self.path.edges

    @property
    def parts(self) -> dict[str, "Result"]:
        return {"": self}

    def on_unit_time(self) -> Trajectory:
        if self.is_batch:
            raise ProblemError("This takes one solution, but was given a batch; pick one with [i].")
        path = jax.tree.map(xp.asarray, self.path)
        duration = path.edges[-1] - path.edges[0]
        path = path.with_edges((path.edges - path.edges[0]) / duration)
        return path._replace(along=path.along.times(duration))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PhasedResult(Outcome):
    """Its `violations` are those of all phases, one after another."""

    phases: tuple[Result, ...]  # read them through `parts`
    names: tuple[str, ...] = field(metadata={"static": True})
    parents: tuple[int | None, ...] = field(metadata={"static": True})

    @property
    def parts(self) -> dict[str, Result]:
        """Each phase with its own cost and params, and the status and history of the whole."""
        own = ("cost", "params", "violations")
        whole = {f.name: getattr(self, f.name) for f in fields(Outcome) if f.name not in own}
        violations = split(self.violations, [phase.spec.columns for phase in self.phases])
        parts = zip(self.names, self.phases, violations, strict=True)
        return {name: replace(phase, **whole, violations=each) for name, phase, each in parts}


AnyResult: TypeAlias = Result | PhasedResult


def most_intervals(result: AnyResult) -> int:
    """Of any phase."""
    return max(part.t.shape[-1] - 1 for part in result.parts.values())
