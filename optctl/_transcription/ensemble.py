"""The stage program of an ensemble: the rows of all its members, one after another.

The columns have room for the largest member, and a spare variable is held at zero. Every member
has a copy of what is shared, in its own scale. The copies start alike, and take the same steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from optctl._engine.arrays import Array, as_real, frozen, join, padded, real, split, xp
from optctl._jax import is_eager
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.spec import Spec
from optctl._model.terms.prices import Prices
from optctl._numerics import chains, coupled
from optctl._transcription.grid import Grid, Soft
from optctl._transcription.joining import grid_of
from optctl._transcription.program import Derivatives, Places, StageProgram, Values

R = TypeVar("R")


class Fit(NamedTuple):
    """From the columns of one spec to those of another, by adding zeros or by cutting."""

    old: Spec
    new: Spec

    @property
    def back(self) -> "Fit":
        return Fit(self.new, self.old)

    def _along(self, sizes: Callable[[Spec], Sequence[int]], values: Array) -> Array:
        old, new = map(sizes, self)
        if old == new:
            return values
        each = zip(split(values, old), old, new, strict=True)
        return xp.concatenate([padded(a[..., :k], 0, max(k - n, 0)) for a, n, k in each], axis=-1)

    def states(self, values: Array) -> Array:
        return self._along(lambda spec: [spec.n], values)

    def controls(self, values: Array) -> Array:
        return self._along(lambda spec: [spec.m], values)

    def rows(self, values: Array) -> Array:
        return self._along(lambda spec: [spec.rows.size], values)

    def variables(self, values: Array) -> Array:
        return self._along(lambda spec: [spec.n, spec.m, spec.p], values)

    def columns(self, values: Array) -> Array:
        return self._along(lambda spec: [spec.n, spec.m, spec.p, spec.rows.size], values)

    def jacobian(self, slopes: Array) -> Array:
        return self._along(lambda spec: [spec.n, 1, spec.rows.size], self.variables(slopes).mT).mT

    def leaps(self, slopes: Array) -> Array:
        return self.states(self.variables(slopes).mT).mT

    def hessian(self, bends: Array) -> Array:
        """Of one point, or of a stencil of several."""
        for _ in range(2 * (self.old.variables != self.new.variables)):
            by_point = bends.reshape(*bends.shape[:-1], -1, self.old.variables)
            bends = self.variables(by_point).reshape(*bends.shape[:-1], -1).mT
        return bends


def _soft_columns(fit: Fit, grid: Grid) -> np.ndarray:
    own = np.arange(*grid.soft_span)
    return np.where(own < fit.old.n, own, own - fit.old.variables + fit.new.variables)


def _in_room(fit: Fit, grid: Grid, span: tuple[int, int], others: Sequence[Grid]) -> Grid:
    """With whatever parts the `others` have, and with the rows before the sides."""
    shape, none = grid.limits.shape, as_real([-np.inf, np.inf])[:, None, None, None]
    is_spare, zeros = fit.columns(np.ones(shape[-1], real())) == 0, np.zeros(shape[1:], real())
    by_rows = lambda sides: fit.columns(xp.broadcast_to(sides, shape)).swapaxes(0, 1)
    is_start = np.outer(np.arange(shape[1]) == 0, np.arange(shape[2]) == shape[2] - 1)[..., None]
    is_once = is_spare & is_start & ~fit.new.is_control
    is_once = is_once & (np.arange(len(is_spare)) < fit.new.variables)
    spare = xp.where(is_once | fit.new.is_control, 0, none).swapaxes(0, 1)
    changes = soft = pace = None
    if any(each.changes is not None for each in others):
        own = np.zeros((*shape[1:3], fit.old.rows.size, fit.old.m), real())
        changes = fit.rows(fit.controls(own if grid.changes is None else grid.changes).mT).mT
    if any(each.pace is not None for each in others):
        pace = fit.columns(zeros if grid.pace is None else grid.pace)
    if span[1]:
        is_own = np.isin(np.arange(*span), _soft_columns(fit, grid))
        wide = lambda own: fit.columns(grid.among_all(own))[..., slice(*span)]
        nothing = zeros[..., :0]
        mine = grid.soft or Soft(*[none + nothing] * 2, Prices(nothing, nothing), nothing)  # type: ignore[arg-type, call-arg]
        sides = (xp.where(is_own, wide(each), none).swapaxes(0, 1) for each in mine[:2])
        soft = Soft(*sides, Prices(*map(wide, mine.prices)), wide(mine.is_paced))  # type: ignore[arg-type, call-arg]
    return Grid(
        grid.points,
        grid.weights,
        xp.where(is_spare, spare, by_rows(grid.limits)),
        by_rows(grid.pointwise) | is_once[:, None],
        by_rows(grid.yields),
        changes,
        (),
        soft,
        span,
        pace=pace,
    )


def _end_to_end(model: EnsembleModel, by_phase: Sequence[R]) -> R:
    """Pytrees of arrays by row, as one."""

    def joined(*parts: Array) -> Array:
        each = zip(parts, model.roster.counts, strict=True)
        flat = [a.reshape(count * a.shape[1], *a.shape[2:]) if count else a for a, count in each]
        return flat[0] if len(flat) == 1 else xp.concatenate(flat)

    return jax.tree.map(joined, *by_phase)


def _grid(model: EnsembleModel, edges: Sequence[Array]) -> Grid:
    own = model.each_alone(lambda alone, edges: grid_of(alone, [edges]), edges)
    specs = (links or phase for links, phase in zip(model.own_links, model.phases, strict=True))
    fits = [Fit(each.spec, model.spec) for each in specs]
    soft = np.concatenate(list(map(_soft_columns, fits, own)))
    span = (int(soft.min()), int(soft.max()) + 1) if len(soft) else (0, 0)
    kinds = list({(each.changes is None, each.pace is None): each for each in own}.values())
    widened = lambda alone, grid: _in_room(Fit(alone.spec, model.spec), grid, span, kinds)
    grid = _end_to_end(model, model.each_alone(widened, own))
    limits, pointwise, yields = (
        a.swapaxes(0, 1) for a in (grid.limits, grid.pointwise, grid.yields)
    )
    sides = grid.soft and grid.soft._replace(
        stated=grid.soft.stated.swapaxes(0, 1), limits=grid.soft.limits.swapaxes(0, 1)
    )
    counts = np.repeat([each.counts[0] for each in own], np.maximum(model.roster.counts, 1))
    return Grid(
        *(grid.points, grid.weights, limits, pointwise, yields, grid.changes),
        counts=tuple(counts.tolist()),
        soft=sides,
        soft_span=span,
        pace=grid.pace,
        members=tuple(own),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EnsembleProgram(StageProgram):
    model: EnsembleModel

    @classmethod
    def of(cls, model: Model, edges: Sequence[Array]) -> "EnsembleProgram":
        assert isinstance(model, EnsembleModel)
        return cls(model, _grid(model, edges))

    def each(self, fn: Callable[..., R], *by_row: object, own: Sequence | None = None) -> list[R]:
        """`fn(program, fit, *rows)` for each member, with its entry of `own` after those."""
        model, sizes = self.model, [each.counts[0] for each in self.grid.members]
        ends = np.cumsum(np.maximum(model.roster.counts, 1) * sizes)

        def rows(count: int, size: int, end: int) -> object:
            shape = (count, size) if count else (size,)
            cut = lambda a: a[end - max(count, 1) * size : end].reshape(*shape, *a.shape[1:])
            return jax.tree.map(cut, by_row)

        def of_member(alone: Model, grid: Grid, rows: tuple, *more: object) -> R:
            return fn(StageProgram(alone, grid), Fit(model.spec, alone.spec), *rows, *more)

        parts = self.grid.members, map(rows, model.roster.counts, sizes, ends)
        return model.each_alone(of_member, *parts, *[own] * (own is not None))  # type: ignore[arg-type]

    def joined(self, fn: Callable[..., R], *by_row: object, own: Sequence | None = None) -> R:
        """The same, for results by row."""
        return _end_to_end(self.model, self.each(fn, *by_row, own=own))

    @cached_property
    def is_first(self) -> np.ndarray:
        return self.grid.is_leading

    @cached_property
    def is_exact(self) -> np.ndarray:
        return np.full(sum(self.grid.counts), self.scheme.is_exact)

    @cached_property
    def is_idle(self) -> np.ndarray:
        return np.roll(self.is_first, self.scheme.idle)

    def before(self, rows: Array) -> Array:
        return rows[np.arange(len(rows)) - ~self.is_first]

    def by_phase(self, fn: Callable[..., R], *variables: Array) -> list[R]:
        return self.each(
            lambda own, fit, *at: own.by_phase(fn, *map(fit.variables, at))[0], *variables
        )

    def by_own_columns(self, columns: Array) -> list[Array]:
        return self.each(lambda own, fit, at: own.by_own_columns(fit.columns(at))[0], columns)

    def stretches(self, variables: Array) -> tuple[Array, Array]:
        def of_member(own: StageProgram, fit: Fit, at: Array) -> tuple[Array, Array]:
            lengths, slopes = own.stretches(fit.variables(at))
            return lengths, padded(slopes, 0, self.spec.p - own.spec.p)

        return self.joined(of_member, variables[..., : self.spec.variables])

    def _smoothing(self) -> Array:
        return self.joined(lambda own, fit: fit.back.controls(own.smoothing()))

    def _summed(self, values: Values) -> Values:
        return values._replace(cost=xp.sum(values.cost))

    def evaluate(self, variables: Array) -> Values:
        of_member = lambda own, fit, at: _widened(fit.back, own.evaluate(fit.variables(at)))
        return self._summed(self.joined(of_member, variables))

    def linearise(self, variables: Array) -> tuple[Values, Array, Array | None]:
        def of_member(own: StageProgram, fit: Fit, at: Array) -> tuple[Values, Array, Array | None]:
            values, jacobian, leaps = own.linearise(fit.variables(at))
            return _widened(fit.back, values), fit.back.jacobian(jacobian), self._leaps(fit, leaps)

        values, jacobian, leaps = self.joined(of_member, variables)
        return self._summed(values), jacobian, leaps

    def _leaps(self, fit: Fit, leaps: Array | None) -> Array | None:
        return fit.back.leaps(leaps) if self.scheme.is_exact and leaps is not None else None

    def differentiate(
        self, variables: Array, costates: Array, multipliers: Array
    ) -> tuple[Values, Derivatives]:
        is_priced = any(phase.prices_moves for phase in self.model.phases)
        is_coupled = is_priced or self.model.has_timed_cost
        stencil = (len(self.scheme.mix) + 1) * self.spec.variables

        def of_member(own: StageProgram, fit: Fit, *at: Array) -> tuple[Values, Derivatives]:
            parts = fit.variables(at[0]), fit.states(at[1]), fit.columns(at[2])
            (values, found), wide = own.differentiate(*parts), fit.back
            coupling = None if found.coupling is None else wide.hessian(found.coupling)
            if is_coupled and coupling is None:
                coupling = np.zeros((len(at[0]), stencil, stencil), real())
            return _widened(wide, values), Derivatives(
                wide.jacobian(found.jacobian),
                wide.hessian(found.hessian),
                wide.variables(found.gradient),
                wide.variables(found.cost_gradient),
                self._leaps(fit, found.leaps),
                coupling,
                wide.columns(found.bends + 0 * parts[2]),
            )

        values, derivatives = self.joined(of_member, variables, costates, multipliers)
        return self._summed(values), derivatives

    def _frames(self) -> list[Array]:
        """By member, the origin and the scale of each shared control and then parameter."""

        def of_member(alone: Model) -> Array:
            phase = alone.phases[0]
            u, theta = self.model.shared_columns(phase.spec)
            columns = np.concatenate([u + phase.spec.n, theta + phase.spec.theta.start])
            return xp.stack([phase.origin, phase.scale])[:, columns]

        return frozen(self.model.each_alone(of_member))

    @property
    def _is_shared(self) -> Array:
        """The rows whose controls are; in an eager call, up to the last of them."""
        if not self.model.roster.controls:
            return np.zeros(0, bool)
        edges = self.model.of_first([grid.points.tau[..., -1] for grid in self.grid.members])
        found = padded(self.model.is_shared(edges), 1 + self.scheme.idle, -self.scheme.idle)
        return np.trim_zeros(found, "b") if is_eager() else found  # type: ignore[return-value]

    def _sharing(self, places: Places) -> tuple[Callable[[Spec, Array], coupled.Sharing], list]:
        """How a member takes part, from its entry of the list. A common step has the mean scale."""
        frames, is_shared, points = self._frames(), self._is_shared, len(self.scheme.mix)
        common = xp.exp(self.model.mean([xp.log(frame[..., 1, :]) for frame in frames]))

        def sharing(spec: Spec, frame: Array) -> coupled.Sharing:
            (u, theta), factors = self.model.shared_columns(spec), common / frame[1]
            of_b = np.add.outer(places.width * np.arange(points) + places.controls, u).ravel()
            b_factors = is_shared[:, None] * xp.tile(factors[: len(u)], points)
            return coupled.Sharing(of_b, places.theta + theta, b_factors, factors[len(u) :])

        return sharing, frames

    def factor_stages(self, forms: Array, links: Array, places: Places) -> coupled.Coupled:
        sharing, frames = self._sharing(places)

        def of_member(
            own: StageProgram, _: Fit, forms: Array, links: Array, frame: Array
        ) -> tuple[coupled.Member, Array]:
            shares = sharing(own.model.phases[0].spec, frame)
            member = coupled.factor(shares, forms, links, places.unread)
            return member, coupled.curvature(shares, member)

        members, parts = zip(*self.each(of_member, forms, links, own=frames), strict=True)
        return coupled.Coupled.of(members, self.model.mean(parts))

    def solve_stages(
        self,
        factors: chains.Chain | coupled.Coupled,
        links: Array,
        linear: Array,
        shift: Array,
        places: Places,
    ) -> tuple[Array, Array]:
        assert isinstance(factors, coupled.Coupled)
        sharing, frames = self._sharing(places)

        def responses(common: Array) -> tuple:
            def of_member(own: StageProgram, _: Fit, sides: tuple, known: tuple) -> tuple:
                shares = sharing(own.model.phases[0].spec, known[0])
                steps, slopes = coupled.respond(shares, known[1], *sides, common)  # type: ignore[call-arg]
                return (steps.unknowns[..., 0], steps.future[..., 0]), slopes

            known = list(zip(frames, factors.members, strict=True))
            found = self.each(of_member, (linear[..., None], shift[..., None]), own=known)
            return tuple(zip(*found, strict=True))

        slopes = responses(np.zeros((len(factors.root), 1), real()))[1]
        return _end_to_end(self.model, responses(factors.common_step(self.model.mean(slopes)))[0])

    def _shared_part(self, own: StageProgram, at: Array) -> tuple[Array, Array]:
        """Of a member's variables: the controls in the rows that may share them, and theta."""
        u, theta = self.model.shared_columns(own.model.phases[0].spec)
        return at[: len(self._is_shared), :, self.spec.n + u], at[
            ..., self.spec.theta.start + theta
        ]

    def _with_shared(self, own: StageProgram, at: Array, u: Array, theta: Array) -> Array:
        columns, unit = self.model.shared_columns(own.model.phases[0].spec), np.eye(at.shape[-1])
        by_u, by_theta = (
            as_real(unit[first + each])
            for first, each in zip((self.spec.n, self.spec.theta.start), columns, strict=True)
        )
        later = len(at) - len(u)
        is_shared = padded(self._is_shared, 0, later)[:, None, None] & by_u.any(axis=0)
        at = xp.where(is_shared, xp.pad(u, ((0, later), (0, 0), (0, 0))) @ by_u, at)
        return xp.where(by_theta.any(axis=0), theta @ by_theta, at)

    def tied(self, variables: Array, is_step: bool = False) -> Array:
        """And with what is shared read from the first member."""
        frames = [frame * np.array([[not is_step], [1]]) for frame in self._frames()]

        def in_units(own: StageProgram, _: Fit, at: Array, frame: Array) -> tuple[Array, Array]:
            (u, theta), (origin, scale) = self._shared_part(own, at), frame
            count = u.shape[-1]
            return origin[:count] + scale[:count] * u, origin[count:] + scale[count:] * theta[0, -1]

        u, theta = self.model.of_first(self.each(in_units, variables, own=frames))

        def of_member(own: StageProgram, fit: Fit, at: Array, frame: Array) -> Array:
            (origin, scale), count = frame, u.shape[-1]
            scaled = (u - origin[:count]) / scale[:count], (theta - origin[count:]) / scale[count:]
            return self._with_shared(own, fit.back.variables(own.tied(fit.variables(at))), *scaled)

        return self.joined(of_member, variables, own=frames)

    def dual_error(self, gradient: Array) -> Array:
        first, (sharing, frames) = (
            self.spec.theta.start,
            self._sharing(Places(0, 0, 0, np.zeros(0))),
        )

        def of_member(own: StageProgram, _: Fit, at: Array, frame: Array) -> tuple[Array, Array]:
            (u, theta), shares = (
                self._shared_part(own, at),
                sharing(own.model.phases[0].spec, frame),
            )
            rest = self._with_shared(own, at, 0 * u, 0 * theta)
            alone = xp.sum(xp.abs(rest[..., :first])) + xp.sum(xp.abs(xp.sum(rest, (0, 1))[first:]))
            of_u = u.reshape(shares.b_factors.shape) * shares.b_factors
            return alone, join([of_u, xp.sum(theta, (0, 1)) * shares.s_factors])

        alone, shared = zip(*self.each(of_member, gradient, own=frames), strict=True)
        return self.model.mean(alone) + xp.sum(xp.abs(self.model.mean(shared)))


def _widened(fit: Fit, values: Values) -> Values:
    cost, costs, defects, columns, terms = values
    return Values(cost[None], costs, fit.states(defects), fit.columns(columns), terms + 0 * costs)


def program_on(model: Model, grid: Grid) -> StageProgram:
    return (
        EnsembleProgram(model, grid)
        if isinstance(model, EnsembleModel)
        else StageProgram(model, grid)
    )


def program_for(model: Model, edges: Sequence[Array]) -> StageProgram:
    """From the mesh of each phase."""
    return (EnsembleProgram if isinstance(model, EnsembleModel) else StageProgram).of(model, edges)
