"""Phases laid end to end, as one model for the default method.

Each phase keeps its own model, unit time, scales and mesh, and its interval of no length in front.
Their points follow one another in one array, whose columns have room for the largest phase. The
state leaps from the last point of a phase to the start of the next, even if that is a branch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from optctl._jax import is_eager
from optctl._model import outputs
from optctl._model.links import Links, Site, Sizes, expansions
from optctl._model.outputs import Derivatives, Sites
from optctl._model.phase import PhaseModel, Scales
from optctl._model.segments import Point
from optctl._model.spec import Spec
from optctl._numerics.arrays import Array, as_real, join, padded, to_host, xp
from optctl._numerics.dense import matmul, vecmat
from optctl._transcription.grid import Grid


def _filled(values: Array, size: int, fill: float) -> Array:
    rest = xp.full((*values.shape[:-1], size - values.shape[-1]), fill, values.dtype)
    return xp.concatenate([values, rest], axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chain:
    phases: tuple[PhaseModel, ...]
    links: Links
    counts: tuple[int, ...] = field(default=(), metadata={"static": True})  # of the intervals

    @property
    def spec(self) -> Spec:
        return self.links.spec

    @property
    def cost_scale(self) -> Array:
        return self.phases[0].cost_scale

    @property
    def smoothing(self) -> Array:
        return self.phases[0].smoothing

    @property
    def affine(self) -> Array:
        flags = xp.stack([_filled(phase.affine, self.spec.m, False) for phase in self.phases])
        return flags[np.repeat(np.arange(len(flags)), np.add(self.counts, 1)), None, None]

    @property
    def sizes(self) -> Sizes:
        columns, origins = zip(*((phase.scale, phase.origin) for phase in self.phases), strict=True)
        shared = lambda by_phase: self.gathered(lambda site: by_phase[site.phase])
        return Sizes(columns, shared(columns), self.cost_scale, origins, shared(origins))

    def gathered(self, at: Callable[[Site], Array]) -> Array:
        """The shared theta, from the variables of a phase at each site."""
        rows = {site: at(site) for site in dict(self.links.sources)}
        return join([rows[site][column] for site, column in self.links.sources])

    def mapped(self, change: Callable[[PhaseModel], PhaseModel]) -> "Chain":
        return replace(self, phases=tuple(map(change, self.phases)))

    def is_valid(self) -> Array:
        return xp.all(xp.stack([phase.is_valid() for phase in self.phases]))

    def cut(self, points: Array) -> list[Array]:
        """The part of each phase, along the first axis."""
        ends = accumulate((count + 1 for count in self.counts), initial=0)
        return [points[start:stop] for start, stop in pairwise(ends)]

    def reading(self, index: int) -> Float[Array, "p shared"]:
        """The derivative of a phase's scaled theta by the shared one."""
        phase = self.phases[index]
        own = phase.scale[phase.spec.theta, None]
        return self.links.joints[index].reading * self.sizes.theta / own

    def narrowed(self, index: int, variables: Array) -> Array:
        """As a phase has them."""
        phase, spec, joint = self.phases[index], self.spec, self.links.joints[index]
        offset: Array = xp.sum(joint.reading * self.sizes.theta_origin, axis=1) + joint.offset
        offset = phase.in_scales(offset, phase.spec.theta)
        theta = vecmat(variables[0, 2, spec.theta], self.reading(index).T) + offset
        x, u = variables[..., : phase.spec.n], variables[..., spec.u][..., : phase.spec.m]
        return xp.concatenate([x, u, xp.broadcast_to(theta, (*x.shape[:2], len(theta)))], axis=-1)

    def widened(self, index: int, slopes: Array) -> Array:
        """Derivatives by a phase's variables, along the last axis, as those by the chain's."""
        own, spec = self.phases[index].spec, self.spec
        x, u = padded(slopes[..., own.x], 0, spec.n - own.n), slopes[..., own.u]
        theta = matmul(slopes[..., own.theta], self.reading(index)[(None,) * (slopes.ndim - 2)])
        return xp.concatenate([x, padded(u, 0, spec.m - own.m), theta], axis=-1)

    def placed(self, index: int, columns: Array, fill: float = 0) -> Array:
        """A phase's columns among the chain's. Of theta, it has only those that it limits."""
        own, spec, slots = self.phases[index].spec, self.spec, self.links.roles[index].slots
        theta = [own.theta.start + slots.index(i) if i in slots else -1 for i in range(spec.p)]
        within = lambda part, size: (list(range(part.start, part.stop)) + [-1] * size)[:size]
        order = (
            within(own.x, spec.n) + within(own.u, spec.m) + theta + within(own.g, spec.rows.size)
        )
        return _filled(columns, own.columns + 1, fill)[..., np.array(order, int)]

    def taken(self, index: int, columns: Array) -> Array:
        """The inverse of `placed`."""
        own, spec, slots = self.phases[index].spec, self.spec, self.links.roles[index].slots
        theta = [spec.theta.start + slot if slot >= 0 else -1 for slot in slots]
        order = [*range(own.n), *(spec.n + np.arange(own.m)), *theta]
        order += range(spec.variables, spec.variables + own.rows.size)
        return padded(columns, 0, 1)[..., np.array(order, int)]

    def _grid(self, index: int, edges: Array) -> Grid:
        """An unused control is held at zero, and so is an unused state at the very start."""
        phase, spec, own = self.phases[index], self.spec, self.phases[index].spec
        grid, columns = Grid.of(phase, edges), np.arange(spec.columns)
        is_start = (np.arange(len(edges)) == 0)[:, None, None] & (np.arange(3) == 2)[:, None]
        is_free = is_start & np.isin(columns, self.links.roles[index].pinned)
        is_zero = spec.is_control & (columns >= spec.n + own.m)
        is_zero = is_zero | (is_start & (index == 0) & (own.n <= columns) & (columns < spec.n))
        limits = [
            xp.where(is_free, none, xp.where(is_zero, 0, self.placed(index, side, none)))
            for side, none in zip(grid.limits, (-np.inf, np.inf), strict=True)
        ]
        # The phase before may have to end on a limit that holds here too.
        follows = is_start & (index > 0) & ((columns < spec.n) | (columns >= spec.variables))
        yields = xp.broadcast_to(self.placed(index, grid.yields) | follows, (2, *limits[0].shape))
        changes = None
        if any(each.sampling for each in self.phases):
            changes = np.zeros((len(edges), 3, 0, 0)) if grid.changes is None else grid.changes
            room = np.subtract((spec.rows.size, spec.m), changes.shape[2:])
            changes = as_real(xp.pad(changes, [(0, 0), (0, 0), *((0, each) for each in room)]))
        pointwise = self.placed(index, grid.pointwise)
        return Grid(grid.points, grid.weights, xp.stack(limits), pointwise, yields, changes)

    def grid(self, edges: Array) -> Grid:
        grids = [self._grid(*each) for each in enumerate(self.cut(edges))]
        joined = lambda axis: lambda *parts: xp.concatenate(parts, axis=axis)
        points, weights = jax.tree.map(joined(0), *(grid[:2] for grid in grids))
        changes = jax.tree.map(joined(0), *(grid.changes for grid in grids))
        limits, pointwise, yields = map(joined(1), *(grid[2:5] for grid in grids))
        return Grid(points, weights, limits, pointwise, yields, changes)

    def _by_phase(self, grid: Grid, at: Array) -> list[tuple[int, PhaseModel, Sites, Array]]:
        parts = zip(self.phases, *map(self.cut, (*grid.points, grid.weights, at)), strict=True)
        return [
            (
                index,
                phase,
                Sites(Point(tau, segment), weights, tau == 1, on_grid=True),
                self.narrowed(index, own),
            )
            for index, (phase, tau, segment, weights, own) in enumerate(parts)
        ]

    def _padded(self, index: int, found: Array) -> Array:
        """A phase's outputs, along the last axis, among the chain's."""
        own, spec = self.phases[index].spec, self.spec
        rates = padded(found[..., : own.n], 0, spec.n - own.n)
        rest = padded(found[..., own.n :], 0, spec.rows.size - own.rows.size)
        return xp.concatenate([rates, rest], axis=-1)

    @property
    def site_rows(self) -> np.ndarray:
        """The interval whose last point is each site."""
        starts = np.cumsum([0, *np.add(self.counts, 1)])
        return np.array([starts[k] + at_end * self.counts[k] for k, at_end in self.links.sites])

    def at_sites(self, points: Array, prices: Array | None = None) -> Derivatives:
        """Of the links, from the variables at each site."""
        count = self.spec.n + 1 + self.spec.rows.size
        prices = np.zeros((len(points), count), points.dtype) if prices is None else prices
        found = expansions(self.links, self.sizes, list(points), list(prices))
        parts = zip(*(to_host(found) if is_eager() else found), strict=True)
        return Derivatives(*map(xp.stack, parts))

    def _spread(self, at_sites: Array) -> Array:
        """To every interval, with zeros where there is no site."""
        order = np.full(sum(self.counts) + len(self.counts), -1)
        order[self.site_rows] = np.arange(len(at_sites))
        return xp.concatenate([at_sites, xp.zeros_like(at_sites[:1])])[order]

    def _on_last_points(self, at_sites: Array) -> Array:
        is_last = (np.arange(3) == 2).reshape(3, *[1] * (at_sites.ndim - 1))
        return xp.where(is_last, self._spread(at_sites)[:, None], 0)

    def evaluate(self, grid: Grid, at: Array) -> tuple[Array, Float[Array, "intervals n"]]:
        """The outputs at every point, and the leap of the state after each interval."""
        n, points = self.spec.n, at[self.site_rows, 2]
        parts = [
            self._padded(k, outputs.evaluate(phase, sites, own))
            for k, phase, sites, own in self._by_phase(grid, at)
        ]
        if is_eager():
            links = self.at_sites(points).values
        else:
            links = xp.stack(self.links.values(self.sizes, list(points)))
        added = self._on_last_points(padded(links[:, n:], n, 0))
        return xp.concatenate(parts) + added, self._spread(links[:, :n])

    def differentiate(
        self, grid: Grid, at: Array, prices: Array, leap_prices: Array
    ) -> tuple[Derivatives, Array, Array]:
        """Those of the outputs; the leaps; and their derivatives by each interval's last point."""
        n, rows, parts = self.spec.n, self.site_rows, []
        for (k, phase, sites, own), price in zip(
            self._by_phase(grid, at), self.cut(prices), strict=True
        ):
            kept = price[..., : phase.spec.n], price[..., n : n + 1 + phase.spec.rows.size]
            values, jacobian, hessian = outputs.differentiate(
                phase, sites, own, xp.concatenate(kept, -1)
            )
            jacobian = self._padded(k, self.widened(k, jacobian).mT).mT
            parts.append(
                (self._padded(k, values), jacobian, self.widened(k, self.widened(k, hessian).mT))
            )
        values, jacobian, hessian = map(xp.concatenate, zip(*parts, strict=True))
        links = self.at_sites(
            at[rows, 2], xp.concatenate([leap_prices[rows], prices[rows, 2, n:]], 1)
        )
        is_added = np.arange(values.shape[-1]) >= n
        found = Derivatives(
            values + self._on_last_points(xp.where(is_added, links.values, 0)),
            jacobian + self._on_last_points(xp.where(is_added[:, None], links.jacobian, 0)),
            hessian + self._on_last_points(links.hessian),
        )
        return found, self._spread(links.values[:, :n]), self._spread(links.jacobian[:, :n])


Canonical: TypeAlias = PhaseModel | Chain


def with_scales(model: Canonical, scales: Sequence[Scales]) -> Canonical:
    if isinstance(model, PhaseModel):
        return model.scaled(scales[0])
    return replace(model, phases=tuple(map(PhaseModel.scaled, model.phases, scales)))


def grid_of(model: Canonical, edges: Array) -> Grid:
    return Grid.of(model, edges) if isinstance(model, PhaseModel) else model.grid(edges)


def variables_by_phase(model: Canonical, variables: Array) -> list[Array]:
    if isinstance(model, PhaseModel):
        return [variables]
    return [model.narrowed(*each) for each in enumerate(model.cut(variables))]


def columns_by_phase(model: Canonical, columns: Array) -> list[Array]:
    if isinstance(model, PhaseModel):
        return [columns]
    return [model.taken(*each) for each in enumerate(model.cut(columns))]
