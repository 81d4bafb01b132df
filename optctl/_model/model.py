"""The model: phases, and the links between their ends.

Each phase has its own columns. Those of the model have room for the largest phase, and one theta
for all. With no links there is one phase, and its columns are the model's.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, join, padded, real, to_host, xp
from optctl._jax import is_eager
from optctl._model import outputs
from optctl._model.links import Links, Site, Sizes, expansions
from optctl._model.outputs import Derivatives, Sites
from optctl._model.phase import PhaseModel, Scales
from optctl._model.spec import Spec
from optctl._numerics.dense import matmul, vecmat

R = TypeVar("R")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    phases: tuple[PhaseModel, ...]
    links: Links | None = None

    @property
    def spec(self) -> Spec:
        return self.links.spec if self.links else self.phases[0].spec

    @property
    def names(self) -> tuple[str, ...]:
        """A plain problem is a phase with no name."""
        return tuple(role.name for role in self.links.roles) if self.links else ("",)

    @property
    def sites(self) -> list[Site]:
        return list(self.links.sites) if self.links else []

    @property
    def members(self) -> int:
        """Of an ensemble, whose errors are judged by their mean."""
        return 1

    @property
    def first(self) -> PhaseModel:
        return self.phases[0]

    @property
    def cost_scale(self) -> Array:
        return self.first.whole_scale

    @property
    def smoothing(self) -> Array:
        return self.first.smoothing

    @property
    def rounding(self) -> Array:
        return xp.max(join(self.each(lambda phase: phase.rounding)))

    @property
    def has_timed_cost(self) -> bool:
        return any(phase.timed_cost is not None for phase in self.phases)

    @property
    def sizes(self) -> Sizes:
        columns, origins = zip(*((phase.scale, phase.origin) for phase in self.phases), strict=True)
        shared = lambda by_phase: self.gathered(lambda site: by_phase[site.phase])
        return Sizes(columns, shared(columns), self.first.cost_scale, origins, shared(origins))

    @property
    def readings(self) -> list[tuple[Array, Array | float]]:
        """Each phase's theta is a matrix times the shared one, plus an offset; all unscaled."""
        if not self.links:
            return [(np.eye(self.spec.p, dtype=real()), 0.0)]
        return [(joint.reading, joint.offset) for joint in self.links.joints]

    def gathered(self, at: Callable[[Site], Array]) -> Array:
        """The shared theta, from the variables of a phase at each site."""
        if not self.links:
            return at(Site(0, False))[self.spec.theta]
        rows = {site: at(site) for site in dict(self.links.sources)}
        return join([rows[site][column] for site, column in self.links.sources])

    def shared_theta(self, by_phase: Sequence[Array]) -> Array:
        """From the theta of each phase. An entry that none of them reads is zero."""
        each = zip(self.phases, by_phase, strict=True)
        own = [padded(theta, phase.spec.theta.start, 0) for phase, theta in each]
        is_read = xp.any(xp.concatenate([matrix for matrix, _ in self.readings]) != 0, axis=0)
        return self.gathered(lambda site: own[site.phase]) * is_read

    def each(self, fn: Callable[..., R], *by_phase: Iterable) -> list[R]:
        """`fn(phase, *its_entries)`. It takes and gives arrays, since a phase may be a stack."""
        return list(map(fn, self.phases, *by_phase))

    def mapped(self, change: Callable[..., PhaseModel], *by_phase: Iterable) -> Self:
        return replace(self, phases=tuple(self.each(change, *by_phase)))

    def scaled(self, scales: Sequence[Scales]) -> Self:
        return self.mapped(PhaseModel.scaled, scales)

    def is_valid(self) -> Array:
        return xp.all(join(self.each(PhaseModel.is_valid)) > 0)

    def reading(self, index: int) -> Float[Array, "p shared"]:
        """The derivative of a phase's scaled theta by the shared one."""
        phase = self.phases[index]
        return self.readings[index][0] * self.sizes.theta / phase.scale[phase.spec.theta, None]

    def narrowed(self, index: int, variables: Array) -> Array:
        """As a phase has them."""
        if not self.links:
            return variables
        phase, spec, (reading, offset) = self.phases[index], self.spec, self.readings[index]
        offset = phase.in_scales(
            xp.sum(reading * self.sizes.theta_origin, axis=1) + offset, phase.spec.theta
        )
        theta = vecmat(variables[0, -1, spec.theta], self.reading(index).T) + offset
        x, u = variables[..., : phase.spec.n], variables[..., spec.u][..., : phase.spec.m]
        return xp.concatenate([x, u, xp.broadcast_to(theta, (*x.shape[:2], len(theta)))], axis=-1)

    def widened(self, index: int, slopes: Array) -> Array:
        """Derivatives by a phase's variables, along the last axis, as those by the model's."""
        if not self.links:
            return slopes
        own, spec = self.phases[index].spec, self.spec
        x, u = padded(slopes[..., own.x], 0, spec.n - own.n), slopes[..., own.u]
        theta = matmul(slopes[..., own.theta], self.reading(index)[(None,) * (slopes.ndim - 2)])
        return xp.concatenate([x, padded(u, 0, spec.m - own.m), theta], axis=-1)

    def placed(self, index: int, columns: Array, fill: float = 0) -> Array:
        """A phase's columns among the model's. Of theta, it has only those that it limits."""
        assert self.links
        own, spec, slots = self.phases[index].spec, self.spec, self.links.roles[index].slots
        theta = [own.theta.start + slots.index(i) if i in slots else -1 for i in range(spec.p)]
        within = lambda part, size: (list(range(part.start, part.stop)) + [-1] * size)[:size]
        order = (
            within(own.x, spec.n) + within(own.u, spec.m) + theta + within(own.g, spec.rows.size)
        )
        rest = xp.full((*columns.shape[:-1], 1), fill, columns.dtype)
        return xp.concatenate([columns, rest], axis=-1)[..., np.array(order, int)]

    def taken(self, index: int, columns: Array) -> Array:
        """The inverse of `placed`."""
        if not self.links:
            return columns
        own, spec, slots = self.phases[index].spec, self.spec, self.links.roles[index].slots
        theta = [spec.theta.start + slot if slot >= 0 else -1 for slot in slots]
        order = [*range(own.n), *(spec.n + np.arange(own.m)), *theta]
        order += range(spec.variables, spec.variables + own.rows.size)
        return padded(columns, 0, 1)[..., np.array(order, int)]

    def among_outputs(self, index: int, found: Array) -> Array:
        """A phase's outputs, along the last axis, among the model's."""
        if not self.links:
            return found
        own, spec = self.phases[index].spec, self.spec
        rates = padded(found[..., : own.n], 0, spec.n - own.n)
        rest = padded(found[..., own.n :], 0, spec.rows.size - own.rows.size)
        return xp.concatenate([rates, rest], axis=-1)

    def differentiate(self, index: int, sites: Sites, own: Array, prices: Array) -> Derivatives:
        """At a phase's own variables. The prices and the result are in the model's columns."""
        phase, n = self.phases[index], self.spec.n
        if not self.links:
            return outputs.differentiate(phase, sites, own, prices)
        kept = prices[..., : phase.spec.n], prices[..., n : n + 1 + phase.spec.rows.size]
        values, jacobian, hessian = outputs.differentiate(
            phase, sites, own, xp.concatenate(kept, -1)
        )
        return Derivatives(
            self.among_outputs(index, values),
            self.among_outputs(index, self.widened(index, jacobian).mT).mT,
            self.widened(index, self.widened(index, hessian).mT),
        )

    def at_sites(self, points: Array, prices: Array | None = None) -> Derivatives:
        """Of the links, from the variables at each site."""
        assert self.links
        count = self.spec.n + 1 + self.spec.rows.size
        prices = np.zeros((len(points), count), points.dtype) if prices is None else prices
        found = expansions(self.links, self.sizes, list(points), list(prices))
        parts = zip(*(to_host(found) if is_eager() else found), strict=True)
        return Derivatives(*map(xp.stack, parts))

    def link_values(self, points: Array) -> Array:
        assert self.links
        if is_eager():
            return self.at_sites(points).values
        return xp.stack(self.links.values(self.sizes, list(points)))
