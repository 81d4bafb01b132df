"""The iterate of a chain of phases, from a start for each and back to a trajectory for each."""

from collections.abc import Sequence

import numpy as np

from optctl._methods.interior.barrier import signed
from optctl._methods.interior.state import Iterate, State, first_state, on_grid, trajectory
from optctl._model.links import Site
from optctl._model.model import Chain
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics.arrays import Array, join, padded, xp
from optctl._numerics.dense import vecmat
from optctl._transcription import program
from optctl._transcription.grid import Grid, at_points


def begin(chain: Chain, starts: Sequence[Start]) -> State:
    spec, paths = chain.spec, [start.path for start in starts]
    own = [
        on_grid(phase, Grid.of(phase, path.edges), path)
        for phase, path in zip(chain.phases, paths, strict=True)
    ]
    theta = chain.gathered(lambda site: own[site.phase][0][-site.at_end, 2])

    def among_all(index: int) -> tuple[Array, Array, Array]:
        (variables, costates, masses), phase = own[index], chain.phases[index].spec
        placed = chain.placed(index, padded(variables, 0, phase.rows.size))[..., : spec.theta.start]
        variables = padded(placed, 0, spec.p) + padded(theta, spec.theta.start, 0)
        is_joint = (np.arange(len(costates)) == 0)[:, None, None] & (index > 0)
        costates = xp.where(is_joint, paths[index].costate.coefficients[0, 0], costates)
        return variables, padded(costates, 0, spec.n - phase.n), chain.placed(index, masses)

    parts = map(xp.concatenate, zip(*map(among_all, range(len(own))), strict=True))
    grid, gap = (
        chain.grid(join([path.edges for path in paths])),
        xp.max(join([s.gap for s in starts])),
    )
    return first_state(chain, grid, gap, *parts)


def trajectories(chain: Chain, state: State) -> tuple[list[Trajectory], Array]:
    """And the cost of the links."""
    spec, rows, (variables, costates, _, multipliers) = chain.spec, chain.site_rows, state.iterate
    links = chain.at_sites(at_points(spec, variables)[rows, 2])
    handed = program.leap_prices(spec, costates)[rows]
    prices = handed, xp.ones((len(rows), 1)), -signed(multipliers)[rows, 2, spec.g]
    pulls = handed + vecmat(xp.concatenate(prices, axis=1), links.jacobian[..., spec.x])

    def of_phase(
        index: int, edges: Array, variables: Array, costates: Array, *sides: Array
    ) -> Trajectory:
        phase, n = chain.phases[index], chain.phases[index].spec.n
        multipliers = chain.taken(index, xp.stack(sides))
        iterate = Iterate(
            chain.narrowed(index, variables), costates[..., :n], multipliers, multipliers
        )
        pull = pulls[list(chain.links.sites).index(Site(index, True)), :n]
        path = trajectory(phase, Grid.of(phase, edges), iterate, pull)
        is_pinned = np.isin(np.arange(phase.spec.columns), chain.links.roles[index].pinned)
        at_start = padded(costates[0, 2, :n], 0, phase.spec.columns - n)
        return path._replace(first=xp.where(is_pinned, at_start, path.first))

    parts = map(chain.cut, (state.grid.edges, variables, costates, *multipliers))
    return list(map(of_phase, range(len(chain.phases)), *parts)), xp.sum(links.values[:, spec.n])
