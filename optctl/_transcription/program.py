"""The stage program: all that the interior-point method sees of a model on a mesh.

The variables are an array (rows, points, variables): at each point the state, a coefficient of the
control, and a copy of theta. The defects tie the states of a row to its rates, and to the last
state of the row before, plus any leap. The Lagrangian is

    cost + sum(costates * defects) - sum(multipliers * columns),

so that its multipliers are the costates and the derivatives of the cost by the limits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, epsilon, join, padded, xp
from optctl._jax import is_eager
from optctl._model import outputs
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import Spec
from optctl._model.terms.holds import has_slopes
from optctl._numerics import chains
from optctl._numerics.chains import Chain
from optctl._numerics.coupled import Coupled
from optctl._numerics.curve import blend
from optctl._numerics.dense import matmul, vecmat
from optctl._transcription.grid import Grid, is_steady
from optctl._transcription.joining import grid_of, in_rows, widest_scheme, with_points
from optctl._transcription.scheme import Scheme
from optctl._transcription.steps import scheme_of
from optctl._transcription.terms import moves, timed

R = TypeVar("R")

# On a singular arc the quadrature error rewards a control that rings within each interval, by an
# amount of the order of width**2 * bend**2. A price of that same order on the bend outweighs it,
# and on a smooth arc it adds little. Stiff dynamics can reward ringing far more, and refinement
# then raises the price.
_SMOOTHING = 0.05
_NONLINEAR_SMOOTHING = 0.1  # the share of it for a control that cannot be singular
_STEADINESS = 0.25  # the power of the precision by which a steady control is held to its mean
# A rounded saturation rewards a command for running off, so a control pays this for its square.
_RECALL = 0.1  # times the softness of the kinks


class Values(NamedTuple):
    cost: Array  # with the price of smoothing
    costs: Float[Array, "rows points"]  # without it
    defects: Float[Array, "rows points n"]
    columns: Float[Array, "rows points columns"]
    terms: Float[Array, "rows points"] | float  # the part of `costs` that the kernel does not give


class Derivatives(NamedTuple):
    """By the values at each point; the controls there are not yet coefficients."""

    jacobian: Float[Array, "rows points outputs variables"]  # of the outputs
    hessian: Float[Array, "rows points variables variables"]  # of the Lagrangian
    gradient: Float[Array, "rows points variables"]  # of it, by the variables themselves
    cost_gradient: Float[Array, "rows points variables"]  # likewise
    leaps: Float[Array, "rows n variables"] | None  # of the state, after each last point
    # The Hessian of terms that read a whole stencil: the state at the left edge, and the row.
    coupling: Float[Array, "rows stencil stencil"] | None
    bends: Float[Array, "rows points columns"] | float  # that of terms that read one column


class Phase(NamedTuple):
    """One phase's part of the program, in its own columns and on its own points."""

    number: int
    model: PhaseModel
    scheme: Scheme
    sites: outputs.Sites
    variables: Array


class Places(NamedTuple):
    """Among the unknowns of a stage: its own for each point, and then those that are handed on."""

    width: int  # of a point's own
    controls: int  # the first control among those
    theta: int  # the first of theta among the others
    unread: np.ndarray  # those of them that nothing reads in the first stage


def _added(one: Array | None, other: Array | None) -> Array | None:
    return other if one is None else one if other is None else one + other


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StageProgram:
    model: Model
    grid: Grid

    @classmethod
    def of(cls, model: Model, edges: Sequence[Array]) -> "StageProgram":
        return cls(model, grid_of(model, edges))

    @property
    def spec(self) -> Spec:
        return self.model.spec

    @cached_property
    def scheme(self) -> Scheme:
        return widest_scheme(self.model)

    @property
    def parallel(self) -> bool:
        return self.model.phases[0].parallel

    def _by_row(self, of_phases: Sequence[object]) -> np.ndarray:
        return np.repeat(np.array(of_phases), self.grid.counts)

    @property
    def rows_each(self) -> float:
        """For each member of an ensemble."""
        return sum(self.grid.counts) / self.model.members

    @cached_property
    def is_first(self) -> np.ndarray:
        """The rows that hold a start, and follow no other."""
        return np.arange(sum(self.grid.counts)) == 0

    @cached_property
    def is_exact(self) -> np.ndarray:
        """The rows that leap to the next, and have no rates to integrate."""
        return self._by_row([scheme_of(phase.spec).is_exact for phase in self.model.phases])

    @cached_property
    def is_idle(self) -> np.ndarray:
        """The rows of no length, whose controls act on nothing."""
        each = zip(self.model.phases, self.grid.counts, strict=True)
        return np.concatenate([np.arange(k) == scheme_of(p.spec).idle % k for p, k in each])

    def before(self, rows: Array) -> Array:
        """What the row before has; or a first row itself."""
        return xp.concatenate([rows[:1], rows[:-1]])

    def beside(self, rows: Array) -> Array:
        """What a row of no length has in the place of its own values."""
        index = np.arange(len(self.is_exact)) + np.where(self.is_exact, -1, 1)
        return rows[index % len(index)]

    @property
    def spans(self) -> Float[Array, "rows points"]:
        """The time that a limit stands for. One in the last row of steps ends the last step."""
        weights, ends_steps = self.grid.weights, self.is_idle & self.is_exact
        if not ends_steps.any():
            return weights
        return xp.where(ends_steps[:, None], self.beside(weights), weights)

    def phases(self, variables: Array) -> Iterator[Phase]:
        grid = self.grid
        parts = zip(*map(grid.cut, (*grid.points, grid.weights, variables)), strict=True)
        for number, (phase, rows) in enumerate(zip(self.model.phases, parts, strict=True)):
            scheme = scheme_of(phase.spec)
            tau, segment, weights, own = (each[:, -len(scheme.mix) :] for each in rows)
            sites = outputs.Sites(Point(tau, segment), weights, tau == 1, on_grid=True)
            yield Phase(number, phase, scheme, sites, self.model.narrowed(number, own))

    def by_phase(self, fn: Callable[..., R], *variables: Array) -> list[R]:
        """`fn` takes a `Phase` for each set of variables, and gives arrays."""
        return list(map(fn, *map(self.phases, variables)))

    def by_own_columns(self, columns: Array) -> list[Array]:
        """Values by column, as each phase has them."""
        return [self.model.taken(*each) for each in enumerate(self.grid.cut(columns))]

    def durations(self, variables: Array) -> list[Array | None]:
        """Of each phase, scaled; or None where it is fixed."""
        if not any(phase.spec.free_time for phase in self.model.phases):
            return [None for _ in self.model.phases]

        def of_phase(phase: Phase) -> Array | None:
            spec = phase.model.spec
            return phase.variables[0, -1, spec.duration] if spec.free_time else None

        return self.by_phase(of_phase, variables)

    def stretches(self, variables: Array) -> tuple[Array, Array]:
        """By row, the duration and its derivative by theta; 1 and zero where it is fixed."""
        lengths = join([1.0 if each is None else each for each in self.durations(variables)])
        slopes = [
            xp.asarray(phase.spec.is_duration[phase.spec.theta], lengths.dtype)
            @ self.model.reading(number)
            for number, phase in enumerate(self.model.phases)
        ]
        number = self._by_row(range(len(slopes)))
        return lengths[number, None, None], xp.stack(slopes)[number, None]

    def tied(self, variables: Array, is_step: bool = False) -> Array:
        """With theta, and the states of the first row, read from the start of the path."""
        columns, is_first = np.arange(self.spec.variables), xp.arange(len(variables)) == 0
        is_state = is_first[:, None, None] & (columns < self.spec.n)
        return xp.where((columns >= self.spec.theta.start) | is_state, variables[0, -1], variables)

    def dual_error(self, gradient: Array) -> Array:
        """The size of a gradient, once the copies of theta are summed."""
        first = self.spec.theta.start
        of_theta = xp.sum(gradient[..., first:], (0, 1))
        return xp.sum(xp.abs(gradient[..., :first])) + xp.sum(xp.abs(of_theta))

    def factor_stages(self, forms: Array, links: Array, places: Places) -> Chain | Coupled:
        """Of a quadratic program with a stage for each row: see `chains`."""
        return chains.factor(forms, links, places.unread, self.parallel)

    def solve_stages(
        self, factors: Chain | Coupled, links: Array, linear: Array, shift: Array, places: Places
    ) -> tuple[Array, Array]:
        """The unknowns of each stage, and the slope of the cost by those that it hands on."""
        assert isinstance(factors, Chain)
        return chains.solve(factors, links, linear, shift, self.parallel)[:2]

    def smoothing(self) -> Float[Array, "rows points points m"]:
        """The Hessian of the price on each row's control coefficients."""
        # A traced value must not outlive the loop that it was made in.
        return self._kept_smoothing if is_eager() else self._smoothing()

    @cached_property
    def _kept_smoothing(self) -> Array:
        return self._smoothing()

    def _smoothing(self) -> Array:
        model, points = self.model, len(self.scheme.mix)
        affine = xp.stack([padded(p.affine, 0, self.spec.m - p.spec.m) for p in model.phases])
        if len(affine) > 1:
            affine = affine[self._by_row(range(len(affine)))]
        price = 2 * _SMOOTHING * model.smoothing * xp.where(affine, 1, _NONLINEAR_SMOOTHING)
        widths, bend = xp.sum(self.grid.weights, axis=1), np.diff(np.eye(points), 2, axis=0)
        price = (widths**2 * ~self.is_exact)[:, None] * price
        hessian = (bend.T @ bend)[..., None] * price[:, None, None]
        if any(phase.steady is not None for phase in model.phases):
            by_phase = map(is_steady, model.phases, self.grid.cut(self.grid.edges))
            firmness = (
                epsilon() ** -_STEADINESS * widths * join([padded(k, 1, 0) for k in by_phase])
            )
            hessian = hessian + (firmness[:, None, None] * (np.eye(points) - 1 / points))[..., None]
        for softness in [each.softness for each in model.phases if each.softness is not None][:1]:
            hessian = (
                hessian + (_RECALL * softness * widths[:, None, None] * np.eye(points))[..., None]
            )
        return hessian

    def _smoothing_gradient(self, variables: Array) -> Array:
        gradient = xp.sum(self.smoothing() * variables[:, None, :, self.spec.u], axis=2)
        return padded(gradient, self.spec.n, self.spec.p)

    def rates_and_leaps(self, changes: Array) -> tuple[Array | None, Array | None]:
        """The first outputs, or their slopes, as what defects integrate and what states leap by."""
        if not self.is_exact.any():
            return changes, None
        if self.is_exact.all():
            return None, changes[:, -1]
        is_exact = self.is_exact.reshape(-1, *[1] * (changes.ndim - 1))
        return xp.where(is_exact, 0, changes), xp.where(is_exact, changes, 0)[:, -1]

    def leap_prices(self, costates: Array) -> Array:
        """The derivative of the Lagrangian by the state that each row hands to the next."""
        pulled = blend(self.scheme.rule.slopes.T[:1], costates)[1:, 0]
        return -xp.concatenate([pulled, xp.zeros_like(pulled[:1])])

    @property
    def site_rows(self) -> np.ndarray:
        """The row whose last point is each site of the links."""
        starts = np.cumsum([0, *self.grid.counts])
        return np.array([starts[k + at_end] - at_end for k, at_end in self.model.sites])

    def _at_sites(self, found: Array) -> Array:
        """In every row, with zeros where there is no site."""
        order = np.full(sum(self.grid.counts), -1)
        order[self.site_rows] = np.arange(len(found))
        return xp.concatenate([found, xp.zeros_like(found[:1])])[order]

    def _with_links(self, found: Array, of_links: Array, leaps: int) -> Array:
        """The first `leaps` outputs of the links are none of a point's."""
        own = xp.concatenate([xp.zeros_like(of_links[:, :leaps]), of_links[:, leaps:]], axis=1)
        return found + with_points(self._at_sites(own)[:, None], found.shape[1])

    def _in_rows(self, parts: Sequence[Array]) -> Array:
        return in_rows(parts, len(self.scheme.mix))

    def _values(self, variables: Array, at: Array, found: Array, leaps: Array | None) -> Values:
        spec, x = self.spec, variables[..., self.spec.x]
        (rates, steps), costs = self.rates_and_leaps(found[..., spec.x]), found[..., spec.n]
        leaps = _added(leaps, steps)
        ends = x[:, -1:] if leaps is None else x[:, -1:] + leaps[:, None]
        left = xp.concatenate([x[:1, -1:], ends[:-1]])
        defects = (0 if rates is None else rates) - blend(self.scheme.rule.slopes[:, 1:], x - left)
        price = xp.sum(self._smoothing_gradient(variables) * variables, axis=-1) / 2
        rows = found[..., spec.n + 1 :] + self.grid.of_changes(variables[..., spec.u])
        columns = xp.concatenate([variables, rows], -1)
        terms: Array | float = 0.0
        if self.model.has_timed_cost:
            terms = self._in_rows([_timed_cost(phase) for phase in self.phases(at)])
        if self.grid.moves is not None:
            terms = terms + moves.cost(spec, self.grid, at, columns)
        return Values(xp.sum(costs + terms + price), costs + terms, defects, columns, terms)

    def evaluate(self, variables: Array) -> Values:
        model, n, at = self.model, self.spec.n, self.scheme.at_points(self.spec, variables)
        found = self._in_rows(
            [
                model.among_outputs(number, outputs.evaluate(phase, sites, own))
                for number, phase, _, sites, own in self.phases(at)
            ]
        )
        if not model.links:
            return self._values(variables, at, found, None)
        links = model.link_values(at[self.site_rows, -1])
        return self._values(
            variables, at, self._with_links(found, links, n), self._at_sites(links[:, :n])
        )

    def columns(self, variables: Array) -> Array:
        return self.evaluate(variables).columns if self.spec.rows.size else variables

    def _expand(
        self, variables: Array, at: Array, prices: Array, leap_prices: Array
    ) -> tuple[Values, Array, Array, Array | None]:
        """The values, the Jacobian, the Hessian, and the derivative of the leaps of the links."""
        model, n = self.model, self.spec.n
        parts = [
            model.differentiate(number, sites, own, price[:, -own.shape[1] :])
            for (number, _, _, sites, own), price in zip(
                self.phases(at), self.grid.cut(prices), strict=True
            )
        ]
        found, jacobian, hessian = map(self._in_rows, zip(*parts, strict=True))
        if not model.links:
            return self._values(variables, at, found, None), jacobian, hessian, None
        rows = self.site_rows
        links = model.at_sites(at[rows, -1], xp.hstack([leap_prices[rows], prices[rows, -1, n:]]))
        found, jacobian, hessian = map(
            self._with_links, (found, jacobian, hessian), links, (n, n, 0)
        )
        leaps, slopes = (self._at_sites(each[:, :n]) for each in links[:2])
        return self._values(variables, at, found, leaps), jacobian, hessian, slopes

    def linearise(self, variables: Array) -> tuple[Values, Array, Array | None]:
        """The values, the Jacobian of the outputs, and that of any leaps."""
        spec, at = self.spec, self.scheme.at_points(self.spec, variables)
        prices = np.zeros((*variables.shape[:2], spec.n + 1 + spec.rows.size), variables.dtype)
        values, jacobian, _, leaps = self._expand(variables, at, prices, prices[:, 0, spec.x])
        return values, jacobian, _added(leaps, self.rates_and_leaps(jacobian[:, :, spec.x])[1])

    def _timed_expansion(self, at: Array) -> tuple[Array, Array]:
        gradients, hessians, size = [], [], len(self.scheme.mix) + 1
        for number, phase, scheme, sites, own in self.phases(at):
            gradient, hessian, _ = timed.expansion(phase, scheme, sites.points.tau[:, -1], own)
            gradients.append(self.model.widened(number, gradient))
            for _ in range(2):
                hessian = self.model.widened(number, hessian).transpose(0, 3, 4, 1, 2)
                hessian = with_points(hessian, size)
            hessians.append(hessian.reshape(len(own), size * self.spec.variables, -1))
        return self._in_rows(gradients), xp.concatenate(hessians)

    def differentiate(
        self, variables: Array, costates: Array, multipliers: Array
    ) -> tuple[Values, Derivatives]:
        spec, scheme, handed = self.spec, self.scheme, self.leap_prices(costates)
        is_last, at = scheme.rule.nodes[:, None] == 1, scheme.at_points(spec, variables)
        of_rates = costates
        if self.is_exact.any():
            of_rates = xp.where(self.is_exact[:, None, None], handed[:, None], costates)
        parts = of_rates, xp.ones_like(costates[..., :1]), -multipliers[..., spec.g]
        prices = xp.concatenate(parts, axis=-1)
        values, jacobian, hessian, leaps = self._expand(variables, at, prices, handed)
        # As a sum, a stack of members would go to a library that is slow at short rows.
        gradient = matmul(prices[..., None, :], jacobian)[..., 0, :]
        of_cost, coupling = jacobian[..., spec.n, :], None
        if leaps is not None:
            gradient = gradient + is_last * vecmat(handed, leaps)[:, None]
        if self.model.has_timed_cost:
            slopes, coupling = self._timed_expansion(at)
            gradient, of_cost = gradient + slopes, of_cost + slopes
        smooth = self._smoothing_gradient(variables)
        bends: Array | float = 0.0
        if self.grid.moves is not None:
            slopes, bends = moves.on_columns(self.grid, values.columns)
            of_changes = padded(self.grid.by_changes(slopes[..., spec.g]), spec.n, spec.p)
            smooth = smooth + slopes[..., : spec.variables] + of_changes
        if self.grid.moves is not None and any(has_slopes(p.spec) for p in self.model.phases):
            rows = jacobian[:, :, spec.n + 1 :]
            slopes, tied = moves.on_stencils(spec, self.grid, at, values.columns, rows)
            gradient, of_cost, coupling = (
                gradient + slopes,
                of_cost + slopes,
                _added(coupling, tied),
            )
        linear = blend(scheme.rule.slopes.T[1:], costates) - is_last * handed[:, None]
        gradient = scheme.by_coefficients(spec, gradient) + (
            smooth - multipliers[..., : spec.variables] - padded(linear, 0, spec.m + spec.p)
        )
        if self.grid.changes is not None:
            pulls = self.grid.by_changes(multipliers[..., spec.g])
            gradient = gradient - padded(pulls, spec.n, spec.p)
        leaps = _added(leaps, self.rates_and_leaps(jacobian[:, :, spec.x])[1])
        of_cost = scheme.by_coefficients(spec, of_cost) + smooth
        return values, Derivatives(jacobian, hessian, gradient, of_cost, leaps, coupling, bends)


def _timed_cost(phase: Phase) -> Array:
    """As a cost at its last point."""
    tau = phase.sites.points.tau
    cost = timed.cost(phase.model, phase.scheme, tau[:, -1], phase.variables)
    return xp.where(np.arange(tau.size).reshape(tau.shape) == tau.size - 1, cost, 0)
