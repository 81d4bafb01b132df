"""What a solve finds, as it passes between meshes, and to analysis, plots and files."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine import stacks
from optctl._engine.arrays import Array, is_traced, join, split, xp
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError, Status
from optctl._model.phase import Limits, cost_size
from optctl._model.spec import Spec
from optctl._model.terms.measurements import Fit
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve

BOUND = "_bound"  # a detail of a schedule: the cost with weights in the place of its levels
UNTIL = "_until"  # a detail of an ensemble: the time up to which it shares its controls
_MARGIN = 2.0  # times the estimated errors: a fall in cost that the mesh cannot have faked


def recorded(history: Array) -> Array:
    """Without NaN, which `jax_debug_nans` would take for a fault in a solution that is sound."""
    return (jnp if is_traced(history) else np).where(history != history, np.inf, history)


def with_gaps(history: Array) -> Array:
    """The inverse of that."""
    return (jnp if is_traced(history) else np).where(history == np.inf, np.nan, history)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PhaseResult:
    """On real time, and in the user's units."""

    path: Trajectory
    outputs: Curve  # the Hamiltonian, and then the rows of each `Path`
    scale: Float[Array, " columns+1"]  # with that of the cost last
    limits: Limits
    spec: Spec = field(metadata={"static": True})
    own: tuple[Array, Boxed] | None = None  # of a named phase: its own cost and params
    excess: Float[Array, " columns"] | None = None  # the most over each soft limit
    # The same for each interval, of the soft limits that hold all along; for a picture.
    excess_along: Float[Array, "intervals columns"] | None = None
    fit: Fit | None = None

    def with_columns(self, spec: Spec, kept: np.ndarray) -> Self:
        """Without the columns that a rewrite of the problem had added."""
        path, old = self.path, self.spec
        within = lambda part: kept[(part.start <= kept) & (kept < part.stop)] - part.start
        of_curve = lambda curve, columns: Curve(curve.edges, curve.coefficients[..., columns])
        path = path._replace(
            x=of_curve(path.x, within(old.x)),
            costate=of_curve(path.costate, within(old.x)),
            theta=path.theta[within(old.theta)],
            first=path.first[kept],
            along=of_curve(path.along, kept),
            last=path.last[kept],
        )
        limits = Limits(*(limit[:, kept] for limit in self.limits))
        rows = 1 + np.flatnonzero(np.isin(old.path_rows, kept))
        outputs, scale = of_curve(self.outputs, np.append(0, rows)), self.scale[np.append(kept, -1)]
        return replace(self, path=path, outputs=outputs, scale=scale, limits=limits, spec=spec)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """In a batch every array has a leading axis. A plain problem is one phase with no name."""

    phases: tuple[PhaseResult, ...]
    status: Array
    iterations: Array
    cost: Array
    error: Array
    params: Boxed
    history: Float[Array, "iterates records"]  # with infinity for none: see `recorded`
    residuals: Float[Array, " 3"]  # the last violation and optimality, and the tolerance
    violations: Float[Array, " columns"]  # of all phases: each one's part in a failure
    details: dict[str, Array]
    method: str = field(metadata={"static": True})
    records: tuple[str, ...] = field(metadata={"static": True})
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})
    names: tuple[str, ...] = field(default=("",), metadata={"static": True})
    parents: tuple[int | None, ...] = field(default=(None,), metadata={"static": True})
    # Of an ensemble, whose members are its phases: their stacks, and the controls that they share.
    counts: stacks.Counts | None = field(default=None, metadata={"static": True})
    shared: tuple[str, ...] = field(default=(), metadata={"static": True})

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

    @property
    def is_phased(self) -> bool:
        return bool(self.names[0])

    @property
    def is_ensemble(self) -> bool:
        return self.counts is not None

    @property
    def kind(self) -> str:
        """What its parts are called."""
        return "member" if self.is_ensemble else "phase"

    def unstacked(self) -> Self:
        if not (self.counts and any(self.counts)):
            return self
        phases = stacks.one_by_one(self.phases, self.counts, np.ndim(self.status))
        return replace(self, phases=phases, counts=(0,) * len(phases))

    def alone(self, phase: PhaseResult, violations: Array) -> "Result":
        """A phase with its own cost and params, and the status and history of the whole."""
        assert phase.own is not None
        plain = replace(self, names=("",), parents=(None,), counts=None, shared=())
        own = {"phases": (replace(phase, own=None),), "cost": phase.own[0], "params": phase.own[1]}
        return replace(plain, violations=violations, **own)  # type: ignore[arg-type]

    @property
    def parts(self) -> dict[str, "Result"]:
        if not self.is_phased:
            return {"": self}
        phases = self.unstacked().phases
        violations = self.violations if is_traced(self.violations) else np.asarray(self.violations)
        own = split(violations, [phase.spec.columns for phase in phases])
        return dict(zip(self.names, map(self.alone, phases, own), strict=True))

    def part(self, name: str) -> "Result":
        """One of `parts`, without the work for the others."""
        index, first = self.names.index(name), 0
        for phase, count in zip(self.phases, self.counts or repeat(0), strict=False):
            columns = phase.spec.columns
            if index < max(count, 1):
                own = stacks.member(phase, index, np.ndim(self.status)) if count else phase
                return self.alone(
                    own, self.violations[..., first + index * columns :][..., :columns]
                )
            index, first = index - max(count, 1), first + max(count, 1) * columns
        raise AssertionError

    def with_columns(self, specs: Sequence[Spec], kept: Sequence[np.ndarray]) -> Self:
        """`kept` has, for each phase, where the columns of its new spec are among the old."""
        each = zip(self.parts.values(), kept, strict=True)
        violations = join([part.violations[own] for part, own in each])
        phases = tuple(map(PhaseResult.with_columns, self.phases, specs, kept))
        return replace(self, phases=phases, violations=violations)

    @property
    def meshes(self) -> list[np.ndarray]:
        """Of each phase, on unit time."""
        times = [np.asarray(phase.path.edges) for phase in self.phases]
        return [(t - t[..., :1]) / (t[..., -1:] - t[..., :1]) for t in times]

    @property
    def most_intervals(self) -> int:
        return max(phase.path.edges.shape[-1] - 1 for phase in self.phases)

    # The rest is for a result of one phase, as each of `parts` is.

    @property
    def only(self) -> PhaseResult:
        (phase,) = self.phases
        return phase

    @property
    def spec(self) -> Spec:
        return self.only.spec

    @property
    def path(self) -> Trajectory:
        return self.only.path

    @property
    def t(self) -> Array:
        return self.path.edges

    def with_path(self, path: Trajectory) -> Self:
        return replace(self, phases=(replace(self.only, path=path),))

    def on_unit_time(self) -> Trajectory:
        if self.is_batch:
            raise ProblemError("This takes one solution, but was given a batch; pick one with [i].")
        path = jax.tree.map(xp.asarray, self.path)
        duration = path.edges[-1] - path.edges[0]
        path = path.with_edges((path.edges - path.edges[0]) / duration)
        return path._replace(along=path.along.times(duration))


def is_better(earlier: Result, later: Result) -> bool:
    """Whether it succeeds where the other failed, or gains more than their errors could explain."""
    if not (later.success and earlier.success):
        return bool(later.success)
    scale = earlier.phases[0].scale[-1]
    fall = (earlier.cost - later.cost) / scale / cost_size(earlier.cost / scale)
    return bool(fall > _MARGIN * (earlier.error + later.error) + earlier.residuals[2])
