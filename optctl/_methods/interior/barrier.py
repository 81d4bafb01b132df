"""The limits on the columns, as slacks and multipliers.

Every array has a leading axis for the lower and the upper side. A side is an inequality, with
`gap = slack > 0` and `slack * multiplier = mu * weight`; or an equality, which uses the lower side
alone and has no slack; or absent. Which it is, is run-time data.

Soft limits add more columns, whose slacks are the excess below and above. An excess adds to the
gap of its limit, and its price is the sum of the two multipliers. It is eliminated point by point
as the slacks are, so the Newton system keeps its size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, frozen, stored, xp
from optctl._methods.interior import constants as c
from optctl._model.spec import Spec
from optctl._model.terms.prices import Prices
from optctl._numerics.dense import vecmat
from optctl._transcription.grid import Grid
from optctl._transcription.program import Derivatives, StageProgram, Values

SIGN = np.array([1.0, -1.0], np.float32)[:, None, None, None]
_TINY = np.finfo(np.float32).tiny


def own(grid: Grid, sides: Array) -> Array:
    """Without the columns of the excess."""
    return sides if grid.soft is None else sides[..., : grid.limits.shape[-1]]


def of_excess(grid: Grid, sides: Array) -> Array:
    return sides[..., grid.limits.shape[-1] :]


def with_excess(grid: Grid, columns: Array, excess: Array | None = None) -> Array:
    """By default the excess has the value of its limit."""
    if grid.soft is None:
        return columns
    return xp.concatenate([columns, grid.of_soft(columns) if excess is None else excess], axis=-1)


def spans_by_column(program: StageProgram) -> Float[Array, "rows points columns"]:
    """A control's coefficients weigh alike, or the barrier would tilt it on a singular arc."""
    spans = program.spans[..., None]
    return xp.where(program.spec.is_control, xp.mean(spans, axis=1, keepdims=True), spans)


class Constraints(NamedTuple):
    limit: Float[Array, "2 rows points columns"]
    inequality: Float[Array, "2 rows points columns+soft"]
    equality: Array
    weight: Array  # each side's share of the barrier, and zero if it is absent
    later: Array  # whether it limits a row, or a state after the start
    tight: Array  # whether it is an equality, or a side of a soft one
    total: Array  # the weight of all inequalities, or 1 if that is more

    @classmethod
    def of(cls, program: StageProgram) -> "Constraints":
        grid = program.grid
        limits, tight = grid.limits, grid.limits[0] == grid.limits[1]
        equality, inequality = tight & (SIGN > 0), xp.isfinite(limits) & ~tight
        if grid.soft is not None:
            is_soft = xp.isfinite(grid.soft.limits)
            here = grid.among_all(is_soft)
            limits = xp.where(here, grid.among_all(grid.soft.limits), limits)
            inequality = inequality | here
        # Weighting by the quadrature makes the central path the same on every mesh.
        spans = spans_by_column(program) + c.LEAST_WEIGHT / program.rows_each
        weight = xp.where(grid.pointwise, c.POINT_WEIGHT, spans)
        weight = frozen(xp.where(equality, xp.max(weight, 0), xp.where(inequality, weight, 0)))
        # An equality moves with the mean of its two limits, so that each has half its derivative.
        limit = xp.where(inequality, limits, 0)
        limit = limit + (xp.where(equality, xp.mean(xp.where(tight, limits, 0), axis=0), 0))
        columns = np.arange(program.spec.columns)
        is_row, is_state = columns >= program.spec.variables, columns < program.spec.n
        later = (is_row | (is_state & ~program.is_first[:, None, None])) & (weight > 0)
        limit = limit - xp.where(inequality & grid.yields, SIGN * c.END_ROOM, 0)
        sides: list[Array] = [inequality, equality, weight, later, equality]
        if grid.soft is not None:
            sides[-1], no = equality | (here & (limits[0] == limits[1])), is_soft & False
            more = is_soft, no, is_soft * grid.of_soft(weight), no, no
            sides = [with_excess(grid, *pair) for pair in zip(sides, more, strict=True)]
        return cls._make([limit, *sides, xp.maximum(xp.sum(sides[0] * sides[2]), 1)])

    def _distances(self, grid: Grid, columns: Array) -> Array:
        return xp.where(own(grid, self.weight) > 0, SIGN * (columns - self.limit), 0)

    def gaps(self, grid: Grid, columns: Array, excess: Array) -> Array:
        gaps = self._distances(grid, columns)
        return (
            gaps if grid.soft is None else with_excess(grid, gaps + grid.among_all(excess), excess)
        )

    def violations(self, grid: Grid, columns: Array) -> Float[Array, "2 rows points columns"]:
        """Of the hard limits."""
        gaps = self._distances(grid, columns)
        found = xp.where(own(grid, self.equality), xp.abs(gaps), xp.maximum(-gaps, 0))
        return found if grid.soft is None else xp.where(xp.isfinite(grid.limits), found, 0)

    def room(self, grid: Grid, columns: Array) -> Float[Array, "rows points columns"]:
        """To the nearer limit, hard or soft: negative outside it, and infinite for none."""
        gaps = self._distances(grid, columns)
        gaps = xp.where(own(grid, self.equality), -xp.abs(gaps), gaps)
        return xp.min(xp.where(own(grid, self.weight) > 0, gaps, np.inf), axis=0)

    def barrier_terms(self, slacks: Array) -> Array:
        return -self.weight * xp.log(xp.where(self.inequality, slacks, 1))

    def centred(
        self, grid: Grid, columns: Array, signed: Array, mu: Array, floor: Array
    ) -> tuple[Array, Array]:
        """Slacks of at least `floor`, and multipliers for them near the given signed ones."""
        known, gaps = xp.maximum(SIGN * signed, 0), self._distances(grid, columns)
        target, inequality = mu * own(grid, self.weight), own(grid, self.inequality)
        if grid.soft is not None:
            excess, paid = _first_excess(grid, *map(grid.of_soft, (gaps, known, target, floor)))
            known = xp.where(grid.among_all(excess) > 0, grid.among_all(paid), known)
            gaps = gaps + grid.among_all(excess)
        least = xp.minimum(floor, target / xp.maximum(known, _TINY))
        slacks = xp.where(inequality, xp.maximum(gaps, least), 0)
        free = xp.maximum(known, target / xp.where(inequality, slacks, 1))
        multipliers = xp.where(inequality, free, xp.where(own(grid, self.equality), signed, 0))
        if grid.soft is None:
            return slacks, multipliers
        rest = grid.soft.prices.marginal(excess) - grid.of_soft(free)
        rest = xp.where(excess > 0, xp.maximum(rest, grid.of_soft(target) / (excess + _TINY)), 0)
        return with_excess(grid, slacks, excess), with_excess(grid, multipliers, rest)


def _first_excess(
    grid: Grid, gaps: Array, known: Array, target: Array, floor: Array
) -> tuple[Array, Array]:
    """And the multiplier of its limit, which is the whole price where that is clearly exceeded."""
    assert grid.soft is not None
    past, prices = xp.maximum(-gaps, 0), grid.soft.prices
    price = prices.marginal(past)
    known = xp.where(past > floor, price, xp.minimum(known, price))
    # The excess at which the barrier holds the rest of its price.
    rest = price - known
    centre = 2 * target / (rest + xp.sqrt(rest**2 + 8 * prices.squared * target) + _TINY)
    return xp.where(xp.isfinite(grid.soft.limits), past + xp.minimum(centre, floor), 0), known


def _prices(grid: Grid, columns: Array) -> Prices:
    """At the pace that the columns have."""
    assert grid.soft is not None
    if grid.pace is None:
        return grid.soft.prices
    return grid.soft.prices.times(1 + grid.soft.is_paced * (grid.stretch(columns) - 1))


def charged(grid: Grid, values: Values, excess: Array) -> Values:
    """With the price of the excess."""
    if grid.soft is None:
        return values
    paid = xp.sum(_prices(grid, values.columns).penalty(excess), axis=(0, 3))
    return values._replace(
        cost=values.cost + xp.sum(paid), costs=values.costs + paid, terms=values.terms + paid
    )


def _by_pace(grid: Grid, of_sides: Array) -> Array:
    """What the soft limits that last in time have in sum, in the column of the pace."""
    assert grid.soft is not None and grid.pace is not None
    return grid.pace * xp.sum(grid.soft.is_paced * of_sides, axis=(0, 3))[..., None]


def signed(grid: Grid, slacks: Array, multipliers: Array) -> Array:
    """The multiplier of each column."""
    found = own(grid, multipliers[0] - multipliers[1])
    if grid.soft is None or grid.pace is None:
        return found
    return found - _by_pace(grid, grid.soft.prices.penalty(of_excess(grid, slacks)))


def unpaid(grid: Grid, columns: Array, slacks: Array, multipliers: Array) -> tuple[Array, Array]:
    """The marginal price of each excess, and the part of it that its multipliers do not match."""
    excess = of_excess(grid, slacks)
    price = _prices(grid, columns).marginal(excess)
    rest = price - grid.of_soft(multipliers) - of_excess(grid, multipliers)
    return price, xp.where(excess > 0, rest, 0)


def change_of_penalty(grid: Grid, columns: Array, slacks: Array, step: Array, more: Array) -> Array:
    """To first order, for a `step` of the columns and `more` of the slacks."""
    assert grid.soft is not None
    excess = of_excess(grid, slacks)
    found = xp.sum(_prices(grid, columns).marginal(excess) * of_excess(grid, more))
    if grid.pace is None:
        return found
    return found + xp.sum(_by_pace(grid, grid.soft.prices.penalty(excess)) * step)


class _Excess(NamedTuple):
    """How the excess answers a step."""

    give: Array  # its change for a unit of price that is not matched; zero where there is none
    share: Array  # of the change of a distance, which is left in the gap
    unpaid: Array
    by_pace: Array | None  # the change of its marginal price with the pace


class Linearised(NamedTuple):
    """How the multipliers answer a step: `change = offset - stiffness * change of the gap`."""

    stiffness: Array
    inverse: Array
    excess: _Excess | None

    @classmethod
    def of(
        cls,
        grid: Grid,
        constraints: Constraints,
        columns: Array,
        slacks: Array,
        multipliers: Array,
        relaxation: Array,
    ) -> "Linearised":
        """`relaxation` is the dual regularisation: how far a gap yields to its multiplier."""
        factor = xp.where(constraints.equality, 1, multipliers)
        inverse = 1 / xp.where(constraints.weight > 0, slacks + relaxation * factor, np.inf)
        stiffness = factor * inverse
        if grid.soft is None:
            return cls(stiffness, inverse, None)
        is_soft = of_excess(grid, constraints.inequality)
        firmness = of_excess(grid, stiffness) + 2 * _prices(grid, columns).squared
        give = 1 / xp.where(is_soft, grid.of_soft(stiffness) + firmness, np.inf)
        by_pace = None
        if grid.pace is not None:
            by_pace = grid.soft.is_paced * grid.soft.prices.marginal(of_excess(grid, slacks))
        rest = unpaid(grid, columns, slacks, multipliers)[1]
        excess = _Excess(give, xp.where(is_soft, firmness * give, 1), rest, by_pace)
        return cls(stiffness, inverse, stored(excess))

    def offset(self, centring: Array, residuals: Array) -> Array:
        return centring * self.inverse - self.stiffness * residuals

    def on_columns(self, grid: Grid) -> Array:
        """The stiffness of each column."""
        if self.excess is None:
            return self.stiffness[0] + self.stiffness[1]
        give, share, _, by_pace = self.excess
        sides = grid.with_soft(own(grid, self.stiffness), grid.of_soft(self.stiffness) * share)
        found = sides[0] + sides[1]
        return found if by_pace is None else found - _by_pace(grid, by_pace**2 * give)

    def curved(self, spec: Spec, grid: Grid, derivatives: Derivatives) -> Derivatives:
        """With what ties each soft row to the pace, which no stiffness of one column can say."""
        if self.excess is None or self.excess.by_pace is None or grid.pace is None:
            return derivatives
        rows = derivatives.jacobian[:, :, spec.n + 1 :]
        ties = SIGN * grid.of_soft(self.stiffness) * self.excess.give * self.excess.by_pace
        tied = grid.among_all(ties[0] + ties[1])
        one, other = (vecmat(each[..., spec.g], rows) for each in (tied, grid.pace))
        mixed = one[..., None] * other[..., None, :]
        return derivatives._replace(hessian=derivatives.hessian - mixed - mixed.mT)

    def pull(self, grid: Grid, offset: Array) -> Array:
        """What the offsets add to the gradient by each column."""
        if self.excess is None:
            return offset[1] - offset[0]
        give, share, rest, by_pace = self.excess
        of_limit, more = grid.of_soft(offset), of_excess(grid, offset) - rest
        soft = share * of_limit - grid.of_soft(self.stiffness) * give * more
        sides = grid.with_soft(own(grid, offset), soft)
        found = sides[1] - sides[0]
        return (
            found if by_pace is None else found + _by_pace(grid, by_pace * give * (of_limit + more))
        )

    def changes(self, grid: Grid, offset: Array, step: Array) -> Array:
        """Of the gaps, from a step of the columns."""
        if self.excess is None:
            return SIGN * step
        give, share, rest, by_pace = self.excess
        if by_pace is not None and grid.pace is not None:
            rest = rest + by_pace * xp.sum(grid.pace * step, axis=-1, keepdims=True)
        more = give * (grid.of_soft(offset) + of_excess(grid, offset) - rest)
        moved = SIGN * grid.of_soft(step)
        of_limits = grid.with_soft(SIGN * step, more + share * moved)
        return with_excess(grid, of_limits, more - give * grid.of_soft(self.stiffness) * moved)
