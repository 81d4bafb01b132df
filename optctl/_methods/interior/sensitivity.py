"""The optimality conditions of the collocation program, for differentiating its answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import Grid
from optctl._canonical.model import Model
from optctl._methods.interior import newton, program
from optctl._methods.interior.barrier import SIGN, Constraints, Linearised, signed
from optctl._methods.interior.iteration import factor_definite, least_give
from optctl._methods.interior.state import Iterate, State
from optctl._numerics.arrays import Array, largest
from optctl._numerics.implicit import root

_REFINEMENTS = 4


class Unknowns(NamedTuple):
    variables: Array
    costates: Array
    multipliers: Array


class Data(NamedTuple):
    model: Model
    edges: Array
    products: Array  # of each slack and its multiplier, which stay as they are


def _tied(model: Model, unknowns: Unknowns) -> Unknowns:
    """Read theta and the leading interval from the start alone, so that no copy is an unknown."""
    variables, columns = unknowns.variables, np.arange(model.spec.variables)
    is_leading = (jnp.arange(len(variables)) == 0)[:, None, None]
    shared = (columns >= model.spec.theta.start) | (is_leading & (columns < model.spec.n))
    return unknowns._replace(
        variables=jnp.where(shared, variables[0, 2], variables),
        costates=jnp.where(is_leading, 0, unknowns.costates),
    )


def _conditions(unknowns: Unknowns, data: Data) -> Unknowns:
    """The gradient of the Lagrangian, with the slacks eliminated. Its derivative is symmetric."""
    grid = Grid.of(data.model, data.edges)
    sides = Constraints.of(data.model, grid)

    def lagrangian(unknowns: Unknowns) -> Array:
        variables, costates, multipliers = _tied(data.model, unknowns)
        values = program.evaluate(data.model, grid, variables)
        barrier = data.products * jnp.log(jnp.where(sides.inequality, multipliers, 1))
        limits = jnp.sum(barrier - multipliers * sides.gaps(values.columns))
        return values.cost + jnp.sum(costates * values.defects) + limits

    return jax.grad(lagrangian)(unknowns)


def _solver(unknowns: Unknowns, data: Data) -> tuple[Callable, Callable]:
    model, (variables, costates, multipliers) = data.model, unknowns
    grid = Grid.of(model, data.edges)
    sides, one = Constraints.of(model, grid), jnp.ones(())
    prices = signed(multipliers)
    _, derivatives = program.differentiate(model, grid, variables, costates, prices, one)
    slacks = jnp.where(sides.inequality, data.products / multipliers, 0)
    give = least_give(sides)
    stiffness = Linearised.of(sides, slacks, multipliers, give).stiffness
    condensed = newton.condense(model, derivatives.jacobian)

    def factor(shift: Array) -> newton.Factors:
        return newton.factor(model, grid, condensed, derivatives, jnp.sum(stiffness, 0), one, shift)

    factors = factor_definite(factor, 1e-10 * one, 0 * one, jnp.array(True))[0]

    def once(target: Unknowns) -> Unknowns:
        offset = -stiffness * target.multipliers
        step = newton.solve(
            model, condensed, factors, -target.variables, -signed(offset), -target.costates
        )
        return Unknowns(step.variables, step.costates, offset - stiffness * SIGN * step.columns)

    def solve(product: Callable, target: Unknowns) -> Unknowns:
        # Entries of the target for copies and absent sides have no equation.
        live = jax.grad(lambda u: sum(map(jnp.sum, _tied(model, u))))(unknowns)
        live = Unknowns(live.variables > 0, live.costates > 0, sides.weight > 0)
        target = jax.tree.map(lambda keep, value: jnp.where(keep, value, 0), live, target)

        def refine(_: Array, carry: tuple[Unknowns, Array]) -> tuple[Unknowns, Array]:
            change = once(jax.tree.map(jnp.subtract, target, product(carry[0])))
            return jax.tree.map(jnp.add, carry[0], change), largest(change.costates) + largest(
                change.variables
            )

        answer, change = jax.lax.fori_loop(
            0, _REFINEMENTS, refine, (jax.tree.map(jnp.zeros_like, target), one)
        )
        # Where refinement does not settle, the optimum is degenerate and has no derivative.
        settled = change <= 1e-2 * (largest(answer.costates) + largest(answer.variables))
        return jax.tree.map(
            lambda keep, a: jnp.where(keep, jnp.where(settled, a, jnp.nan), 0), live, answer
        )

    return solve, solve


def sensitive_iterate(model: Model, state: State) -> Iterate:
    variables, costates, slacks, multipliers = state.iterate
    data = Data(model, state.grid.edges, slacks * multipliers)
    found = _tied(
        model, root(_conditions, _solver, Unknowns(variables, costates, multipliers), data)
    )
    return Iterate(found.variables, found.costates, slacks, found.multipliers)
