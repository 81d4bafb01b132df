"""From the paths of the phases to the unknowns of a program, and back."""

from collections.abc import Sequence

import numpy as np

from optctl._engine.arrays import Array, padded, xp
from optctl._model.links import Site
from optctl._model.model import Model
from optctl._model.trajectory import Trajectory
from optctl._numerics.dense import vecmat
from optctl._transcription.ensemble import EnsembleProgram, Fit
from optctl._transcription.joining import in_rows
from optctl._transcription.program import StageProgram, Values
from optctl._transcription.scheme import OnPoints
from optctl._transcription.steps import scheme_of


def _each_alone(program: StageProgram) -> list[StageProgram]:
    """Each phase by itself, without its links."""
    if not program.model.links:
        return [program]
    each = zip(program.model.phases, program.grid.cut(program.grid.edges), strict=True)
    return [StageProgram.of(Model((phase,)), [edges]) for phase, edges in each]


def _member_on_points(program: StageProgram, fit: Fit, path: Trajectory) -> OnPoints:
    (variables, costates, prices), wide = on_points(program, [path]), fit.back
    return OnPoints(wide.variables(variables), wide.states(costates), wide.columns(prices))


def _member_path(program: StageProgram, fit: Fit, found: OnPoints, values: Values) -> Trajectory:
    """With the cost of its ends. The sides of the prices come after the rows."""
    variables, costates, prices = found
    own = fit.variables(variables), fit.states(costates), fit.columns(prices).swapaxes(0, 1)
    (path,), cost = trajectories(program, OnPoints(*own), values)
    return path._replace(end_cost=path.end_cost + cost)


def on_points(program: StageProgram, paths: Sequence[Trajectory]) -> OnPoints:
    if isinstance(program, EnsembleProgram):
        return program.joined(_member_on_points, own=paths)
    model, spec = program.model, program.spec
    own = [
        scheme_of(phase.spec).on_points(phase, alone.grid, path)
        for phase, alone, path in zip(model.phases, _each_alone(program), paths, strict=True)
    ]
    if not model.links:
        return own[0]
    theta = model.gathered(lambda site: own[site.phase].variables[-site.at_end, -1])

    def among_all(index: int) -> OnPoints:
        (variables, costates, prices), phase = own[index], model.phases[index].spec
        placed = model.placed(index, padded(variables, 0, phase.rows.size))[..., : spec.theta.start]
        variables = padded(placed, 0, spec.p) + padded(theta, spec.theta.start, 0)
        is_joint = (np.arange(len(costates)) == 0)[:, None, None] & (index > 0)
        costates = xp.where(is_joint, paths[index].costate.coefficients[0, 0], costates)
        return OnPoints(
            variables, padded(costates, 0, spec.n - phase.n), model.placed(index, prices)
        )

    parts, points = zip(*map(among_all, range(len(own))), strict=True), len(program.scheme.mix)
    return OnPoints(*map(in_rows, parts, [points] * 3, (True, True, False)))


def _of_links(program: StageProgram, found: OnPoints) -> tuple[list[Array], Array]:
    """The derivative by each phase's last state of all that lies beyond it; and the links' cost."""
    model, spec = program.model, program.spec
    if not model.links:
        return [xp.zeros(spec.n)], xp.zeros(())
    rows = program.site_rows
    links = model.at_sites(program.scheme.at_points(spec, found.variables)[rows, -1])
    handed = program.leap_prices(found.costates)[rows]
    prices = handed, xp.ones((len(rows), 1)), -xp.sum(found.prices, axis=0)[rows, -1, spec.g]
    pulls = handed + vecmat(xp.concatenate(prices, axis=1), links.jacobian[..., spec.x])
    ends = [model.sites.index(Site(index, True)) for index in range(len(model.phases))]
    return [pulls[end] for end in ends], xp.sum(links.values[:, spec.n])


def trajectories(
    program: StageProgram, found: OnPoints, values: Values
) -> tuple[list[Trajectory], Array]:
    """And the cost of the links, which no path holds. The terms count as a cost at the end."""
    if isinstance(program, EnsembleProgram):
        by_row = (
            found._replace(prices=found.prices.swapaxes(0, 1)),
            values._replace(cost=values.costs),
        )
        return program.each(_member_path, *by_row), xp.zeros(())
    model, (pulls, cost), paths = program.model, _of_links(program, found), []
    sides = [program.by_own_columns(side) for side in found.prices]
    terms = program.grid.cut(xp.broadcast_to(values.terms, values.costs.shape))
    for (index, phase, scheme, _, variables), alone, costates, *prices in zip(
        program.phases(found.variables),
        _each_alone(program),
        program.grid.cut(found.costates),
        *sides,
        strict=True,
    ):
        n, points = phase.spec.n, slice(-len(scheme.mix), None)
        own = OnPoints(variables, costates[:, points, :n], xp.stack(prices)[:, :, points])
        its = alone.evaluate(variables) if model.links else values
        path = scheme.trajectory(phase, alone.grid, own, its.costs - its.terms, pulls[index][:n])
        path = path._replace(end_cost=path.end_cost + xp.sum(terms[index]))
        if model.links and (pinned := model.links.roles[index].pinned):
            at_start = padded(costates[0, -1, :n], 0, phase.spec.columns - n)
            is_pinned = np.isin(np.arange(phase.spec.columns), pinned)
            path = path._replace(first=xp.where(is_pinned, at_start, path.first))
        paths.append(path)
    return paths, cost
