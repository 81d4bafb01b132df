"""The iterate of the interior-point method, and all else that it carries from step to step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine import control
from optctl._engine.arrays import Array, as_real, join, real, xp
from optctl._errors import Status
from optctl._methods.interior import constants as c
from optctl._methods.interior.barrier import Constraints
from optctl._scaling import decades
from optctl._transcription.extents import Extents
from optctl._transcription.grid import Grid
from optctl._transcription.kinks import Kinks
from optctl._transcription.program import StageProgram


class Iterate(NamedTuple):
    variables: Float[Array, "intervals 3 variables"]
    costates: Float[Array, "intervals 3 n"]
    slacks: Float[Array, "2 intervals 3 columns"]
    multipliers: Float[Array, "2 intervals 3 columns"]


class State(NamedTuple):
    iterate: Iterate
    grid: Grid
    constraints: Constraints
    sizes: Float[Array, "intervals 1 columns"]  # below 1 where a state is decades below its scale
    rounding: Array  # of the model, at a far origin: a residual below this is none
    mu: Array
    kinks: Kinks | None
    barrier: Array  # of the slacks, kept because logarithms are slow
    shift: Array  # the last inertia correction that was needed
    filter: Float[Array, "entries 2"]  # infeasibilities and barrier costs that must be beaten
    ceiling: Array  # on the infeasibility of a trial; each restoration lowers it
    least_error: Array  # at this mu
    idle_steps: Array  # since that error last fell
    short_steps: Array  # in a row
    is_newton: Array  # whether the last step was a full one on the true Hessian
    is_convex: Array  # whether it set out so near an answer that it has shown that to be a minimum
    slow_steps: Array  # in a row at this mu, that were not
    raises: Array  # of mu
    resets: Array  # of the filter
    last_miss: Array  # of the equalities at single times, at the iterate before
    waived: Float[
        Array, "intervals 3 columns"
    ]  # how far those have been moved, since they could not be met any better
    forces: Float[Array, " columns"]  # on the limits, by which restoration is held back
    rate_weights: Float[Array, " n"]  # in restoration, once it has chosen them
    shrink_below: Float[Array, " variables"]  # the error at which each may ask for a smaller scale
    cost_may_shrink: Array  # whether a small cost may ask for a smaller scale
    revisable: Array  # whether it may stop to be given new scales
    status: Array


def _least_size(program: StageProgram, costates: Array) -> Array:
    return decades.least_size(program.grid.limits[..., -1, program.spec.follows], costates)


def _by_value(program: StageProgram, variables: Array, least: Array) -> Array:
    x = variables[..., program.spec.x]
    return decades.by_value(xp.hstack([program.before(x[:, -1:]), x]), least)


def local_sizes(program: StageProgram, variables: Array, costates: Array, jacobian: Array) -> Array:
    """Of the columns. A row of no length has no rates, and takes those of the one beside it."""
    spec, least = program.spec, _least_size(program, costates)

    def found() -> Array:
        weights = program.grid.weights[..., None, None]
        rates = jacobian[:, :, : spec.n] / xp.where(weights == 0, 1, weights)
        rates = xp.where(xp.sum(weights, 1, keepdims=True) == 0, program.beside(rates), rates)
        sizes = decades.unless_driven(_by_value(program, variables, least), rates)
        return as_real(decades.of_columns(sizes, jacobian[:, :, spec.n + 1 :]))

    return control.cond(
        least < 1, found, lambda: xp.ones((len(variables), 1, spec.columns), real())
    )


def first_state(
    program: StageProgram, gap: Array, variables: Array, costates: Array, masses: Array
) -> State:
    spec, constraints = program.spec, Constraints.of(program)
    # Start strictly inside the bounds, since the functions may be undefined on them.
    lo, hi = program.grid.limits[..., : spec.variables]
    mu = xp.asarray(gap, real())
    sizes = _by_value(program, variables, _least_size(program, costates))
    of_rows = xp.repeat(xp.min(sizes, axis=1, keepdims=True), spec.rows.size, axis=1)
    sizes = xp.concatenate([decades.of_variables(sizes, spec.variables), of_rows], 1)[:, None]
    margin = xp.minimum(gap, c.MOST_MARGIN) * xp.minimum(sizes[..., : spec.variables], hi - lo)
    variables = program.tied(xp.clip(variables, lo + margin, hi - margin))
    columns = program.columns(variables)
    floor = xp.minimum(xp.sqrt(gap), c.MOST_MARGIN) * sizes
    slacks, multipliers = constraints.centred(program.grid, columns, masses, mu, floor)
    return State(
        iterate=Iterate(variables, costates, slacks, multipliers),
        grid=program.grid,
        constraints=constraints,
        sizes=sizes,
        rounding=program.model.rounding,
        mu=mu,
        kinks=Kinks.first(program, variables, mu),
        barrier=xp.sum(constraints.barrier_terms(slacks)),
        shift=xp.zeros_like(mu),
        filter=xp.full((c.FILTER_SIZE, 2), np.inf, real()),
        ceiling=xp.zeros_like(mu),
        least_error=xp.full_like(mu, np.inf),
        idle_steps=xp.zeros((), int),
        short_steps=xp.zeros((), int),
        is_newton=xp.array(True),
        is_convex=xp.array(False),
        slow_steps=xp.zeros((), int),
        raises=xp.zeros((), int),
        resets=xp.zeros((), int),
        last_miss=xp.zeros_like(mu),
        waived=xp.zeros_like(constraints.limit[0]),
        forces=join([xp.zeros_like(own[..., 0, 0, :]) for own in program.by_own_columns(columns)]),
        rate_weights=xp.zeros(spec.n),
        shrink_below=xp.zeros_like(Extents.of(program, variables).sizes),
        cost_may_shrink=xp.array(False),
        revisable=xp.array(False),
        status=xp.array(Status.RUNNING, np.int32),
    )
