"""The optimality conditions of a stage program, for differentiating its answer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, largest, xp
from optctl._host.calls import by_numpy
from optctl._methods.interior import constants as c
from optctl._methods.interior import newton, switches
from optctl._methods.interior.barrier import (
    Constraints,
    Linearised,
    charged,
    of_excess,
    own,
    signed,
    spans_by_column,
    with_excess,
)
from optctl._methods.interior.iteration import factor_definite, least_relaxation
from optctl._methods.interior.state import Iterate, State, local_sizes
from optctl._numerics.implicit import root, stationary_change
from optctl._transcription.program import StageProgram


class Unknowns(NamedTuple):
    variables: Array
    costates: Array
    multipliers: Array
    excess: Array  # of the soft limits, if there are any


class Data(NamedTuple):
    program: StageProgram
    products: Array  # of each slack and its multiplier, which stay as they are
    is_at_a_jump: Array


def _tied(program: StageProgram, unknowns: Unknowns) -> Unknowns:
    """Read theta and the leading interval from the start alone, so that no copy is an unknown."""
    is_leading = program.is_first[:, None, None]
    return unknowns._replace(
        variables=program.tied(unknowns.variables),
        costates=jnp.where(is_leading, 0, unknowns.costates),
    )


def _lagrangian(unknowns: Unknowns, data: Data) -> Array:
    """With the slacks eliminated. Its gradient is zero at the answer."""
    constraints = Constraints.of(data.program)
    variables, costates, multipliers, excess = _tied(data.program, unknowns)
    grid = data.program.grid
    excess = jnp.where(of_excess(grid, constraints.inequality), excess, 0)
    values = charged(grid, data.program.evaluate(variables), excess)
    barrier = data.products * jnp.log(jnp.where(constraints.inequality, multipliers, 1))
    limits = jnp.sum(barrier - multipliers * constraints.gaps(grid, values.columns, excess))
    return values.cost + jnp.sum(costates * values.defects) + limits


def _factored(unknowns: Unknowns, data: Data) -> Callable[[Unknowns, Array], Unknowns]:
    """A step of refinement with the Hessian of that, from a residual and the variables so far.

    A jump that may move can leave no minimum, if a control is singular or does not act on one side
    of it. The controls there are then damped, and refinement takes away only the shift.
    """
    program, grid, (variables, costates, multipliers, _) = data.program, data.program.grid, unknowns
    constraints, one = Constraints.of(program), xp.ones((), variables.dtype)
    slacks = xp.where(constraints.inequality, data.products / multipliers, 0)
    of_columns = signed(grid, slacks, multipliers)
    values, derivatives = program.differentiate(variables, costates, of_columns)
    sizes = local_sizes(program, variables, costates, derivatives.jacobian)
    relaxation = least_relaxation(grid, constraints) * with_excess(grid, sizes) ** 2
    sides = Linearised.of(grid, constraints, values.columns, slacks, multipliers, relaxation)
    derivatives, stiffness = sides.curved(program.spec, grid, derivatives), sides.on_columns(grid)
    condensed = newton.condense(program, derivatives)
    is_damped = data.is_at_a_jump & program.spec.is_control
    at_jumps = xp.where(is_damped, c.DAMPING_AT_A_JUMP * spans_by_column(program), 0)
    # The least shift is enough for a Hessian that is merely singular.
    damping = lambda shift: (shift > c.SENSITIVITY_SHIFT) * at_jumps

    def factor(shift: Array) -> newton.Factors:
        return newton.factor(program, condensed, derivatives, stiffness + damping(shift), shift)

    factors, shift = factor_definite(factor, c.SENSITIVITY_SHIFT * one, 0 * one, xp.array(False))
    kept = damping(shift)[..., : program.spec.variables]

    def once(target: Unknowns, so_far: Array) -> Unknowns:
        offset = -sides.stiffness * target.multipliers
        aimed = sides._replace(excess=sides.excess and sides.excess._replace(unpaid=-target.excess))
        step = newton.solve(
            program,
            condensed,
            factors,
            kept * so_far - target.variables,
            aimed.pull(grid, offset),
            -target.costates,
        )
        moved = aimed.changes(grid, offset, step.columns)
        return Unknowns(
            step.variables, step.costates, offset - sides.stiffness * moved, of_excess(grid, moved)
        )

    return once


def _solved_once(unknowns: Unknowns, data: Data, target: Unknowns, so_far: Array) -> Unknowns:
    return jax.tree.map(as_real, _factored(unknowns, data)(target, so_far))


def _solver(on_host: bool, unknowns: Unknowns, data: Data) -> tuple[Callable, Callable]:
    """On the host NumPy factors, which is quicker than to trace that."""
    program, constraints, one = data.program, Constraints.of(data.program), jnp.ones(())
    by_host = lambda target, so_far: by_numpy(_solved_once, target, unknowns, data, target, so_far)
    once = by_host if on_host else _factored(unknowns, data)

    def solve(product: Callable, target: Unknowns) -> Unknowns:
        # Entries of the target for copies and absent sides have no equation.
        live = jax.grad(lambda u: sum(map(jnp.sum, _tied(program, u))))(unknowns)
        is_there = constraints.weight > 0
        live = Unknowns(
            live.variables > 0, live.costates > 0, is_there, of_excess(program.grid, is_there)
        )
        target = jax.tree.map(lambda keep, value: jnp.where(keep, value, 0), live, target)

        size = lambda each: largest(each.costates) + largest(each.variables)

        def refine(carry: tuple[Array, Unknowns, Array]) -> tuple[Array, Unknowns, Array]:
            count, answer, _ = carry
            rest = lambda: jax.tree.map(jnp.subtract, target, product(answer))
            change = once(jax.lax.cond(count > 0, rest, lambda: target), answer.variables)
            return count + 1, jax.tree.map(jnp.add, answer, change), size(change)

        def is_rough(carry: tuple[Array, Unknowns, Array]) -> Array:
            return (carry[0] < c.REFINEMENTS) & (carry[2] > c.REFINED * size(carry[1]))

        first: tuple[Array, Unknowns, Array] = (
            jnp.zeros((), int),
            jax.tree.map(jnp.zeros_like, target),
            one,
        )
        _, answer, change = jax.lax.while_loop(is_rough, refine, first)
        # Where refinement does not settle, the optimum is degenerate and has no derivative.
        settled = change <= c.SETTLED * size(answer)
        return jax.tree.map(
            lambda keep, a: jnp.where(keep, jnp.where(settled, a, np.nan), 0), live, answer
        )

    return solve, solve


def _answer(program: StageProgram, state: State) -> tuple[Unknowns, Data]:
    variables, costates, slacks, multipliers = state.iterate
    return Unknowns(variables, costates, multipliers, of_excess(program.grid, slacks)), Data(
        program, *switches.softened(program, state)
    )


def sensitive_iterate(program: StageProgram, state: State, on_host: bool) -> Iterate:
    found = root(jax.grad(_lagrangian), partial(_solver, on_host), *_answer(program, state))
    variables, costates, multipliers, excess = _tied(program, found)
    slacks = with_excess(program.grid, own(program.grid, state.iterate.slacks), excess)
    return Iterate(variables, costates, slacks, multipliers)


def change_of_cost(program: StageProgram, state: State) -> Array:
    """On the host: zero, with the derivatives of the scaled cost."""
    return stationary_change(_lagrangian, partial(_solver, True), *_answer(program, state))
