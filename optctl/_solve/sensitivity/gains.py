"""The feedback gains in the Riccati factors of a converged iterate."""

import numpy as np
import scipy.linalg

from optctl._engine.arrays import Array, as_real, epsilon
from optctl._errors import Status
from optctl._methods.interior import barrier, newton
from optctl._methods.interior.barrier import Linearised, signed
from optctl._methods.interior.iteration import least_relaxation
from optctl._methods.interior.method import program_of
from optctl._methods.interior.state import State
from optctl._model.result import Result
from optctl._numerics.curve import Curve, spread
from optctl._numerics.dense import Eliminated
from optctl._solve.attempts import Engine, converge
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.task import Task
from optctl._transcription import mesh
from optctl._transcription.program import StageProgram

_ROUNDS, _MOST_CUTS, _MOST_ADDED = 5, 8, 1000  # of refinement; of one interval, and in one round
_TURN = 0.01  # the most that the logarithm of a disturbance may change in one interval
_LEAST_TURNS = 4.0  # in the whole duration, since a gain may change while a disturbance does not
_KILLED_POWER = 0.3  # of the machine epsilon: a limit leaves less of a disturbance in one interval
# Held rigidly on a state limit, a path would need an infinite gain. This leaves some hundreds.
_ON_AN_ARC = 1e5
_CUBIC = np.linspace(0, 1, 4)
_NEAR = 1e-4  # of the cost: the barrier with which the path is solved again


def _factored(program: StageProgram, state: State) -> tuple[newton.Condensed, newton.Factors]:
    """Integral constraints keep their multipliers, and not their values."""
    (variables, costates, slacks, multipliers), limits = state.iterate, state.constraints
    grid = program.grid
    of_columns = signed(grid, slacks, multipliers)
    values, derivatives = program.differentiate(variables, costates, of_columns)
    relaxation = least_relaxation(grid, limits)
    sides = Linearised.of(grid, limits, values.columns, slacks, multipliers, relaxation)
    derivatives, stiffness = sides.curved(program.spec, grid, derivatives), sides.on_columns(grid)
    is_arc = np.any(barrier.own(grid, limits.inequality & limits.later) & ~grid.pointwise, axis=0)
    is_arc = is_arc & ~program.is_exact[:, None, None]
    most = _ON_AN_ARC * np.max(barrier.own(grid, limits.weight), axis=0)
    stiffness = np.where(is_arc, np.minimum(stiffness, most), stiffness)
    for phase, rows in zip(program.model.phases, program.grid.cut(stiffness), strict=True):
        rows[..., phase.spec.states.size : phase.spec.n] = 0
    condensed = newton.condense(program, derivatives)
    return condensed, newton.factor(program, condensed, derivatives, stiffness, epsilon() ** 0.7)


def _response(
    program: StageProgram, lift: Array, stage: Eliminated, held: Array, states: int
) -> tuple[Array, Array]:
    """How the points of a row, and theta, answer a disturbance of the states at its left edge.

    Theta is chosen anew, but for its changes along the rows of `held`.
    """
    n, free = program.spec.n, scipy.linalg.null_space(held)
    by_theta = free.T @ stage.rest[n:]
    theta = -free @ np.linalg.pinv(by_theta[:, n:] @ free) @ by_theta[:, :states]
    start = np.vstack([np.eye(n, states), theta])
    return lift @ np.vstack([-stage.gain @ start, start]), theta


def _ratio(controls: Array, states: Array, weights: Array) -> tuple[Array, float]:
    """The gain at each point, and the most that the logarithm of a disturbance changes.

    Where a limit takes a disturbance away within one interval, the gain is the mean over that.
    """
    growth = np.abs(np.log(np.linalg.eigvals(states[-1]) + 0j))
    is_killed = growth > -_KILLED_POWER * np.log(epsilon())
    mean = np.tensordot(weights, controls, 1) + 0 * controls
    gain = mean if is_killed.any() else controls @ np.linalg.inv(states)
    return gain, np.max(growth[~is_killed], initial=0)


def _gains(program: StageProgram, state: State) -> tuple[Curve, Curve, np.ndarray]:
    """Of the first phase: its states, its gains, and the pieces that each interval wants."""
    model, (condensed, factors) = program.model, _factored(program, state)
    _, phase, scheme, sites, own = next(program.phases(state.iterate.variables))
    spec, rule, n, m = phase.spec, scheme.rule, phase.spec.states.size, phase.spec.controls.size
    rows, edges = np.flatnonzero(~program.is_idle[: len(own)]), sites.points.tau[:, -1]
    x = Curve.through(edges, rule.support, np.hstack([own[:-1, -1:], own[1:]])[..., :n])
    u = Curve(edges, own[rows][..., spec.u][..., :m])
    x_slopes, u_slopes = (each.resampled(edges, _CUBIC).slope_at(rule.nodes) for each in (x, u))

    # The clock is linear in theta. `delays` is its slope at each point, in intervals.
    clock = lambda tau, step: phase.clock(phase.locate(tau), own[0, -1, spec.theta] + step)[0]
    times, taus = clock(edges, 0), spread(edges, rule.support)
    delays = np.zeros((*taus.shape, model.spec.p))
    for column, step in enumerate(model.reading(0).T):
        delays[..., column] = (clock(taus, step) - clock(taus, 0)) / np.diff(times)[:, None]
    # What has passed stays as it is: the time now, and any copy of the start in theta.
    sources = model.links.sources if model.links else ()
    is_past = [site == (0, False) and column < spec.theta.start for site, column in sources]
    past, found = np.eye(model.spec.p)[np.flatnonzero(is_past)], []
    for k, row in enumerate(rows):
        held = np.vstack([past, delays[k, 0] * np.diff(edges[k : k + 2])])
        stage, lift = Eliminated(*(part[row] for part in factors.stages)), condensed.lift[row]
        moved, theta = _response(program, lift[-len(rule.nodes) :], stage, held, n)
        controls, late = moved[:, model.spec.u][:, :m], (delays[k, 1:] @ theta)[:, None]
        at_same_times = (
            controls - u_slopes[k, ..., None] * late,
            moved[:, :n] - x_slopes[k, ..., None] * late,
        )
        found.append((controls, 0) if scheme.is_exact else _ratio(*at_same_times, rule.weights))
    gains, turns = map(np.array, zip(*found, strict=True))
    gains = (gains * phase.scale[spec.u][:m, None] / phase.scale[:n]).reshape(*gains.shape[:2], -1)
    cuts = np.maximum(turns, _LEAST_TURNS * np.diff(edges) * (not scheme.is_exact)) / _TURN
    path = Curve(times, phase.in_units(x.coefficients, slice(n)))
    return path, Curve.through(times, rule.nodes, as_real(gains)), cuts


@np.errstate(all="ignore")
def riccati_gains(task: Task, nominal: Result) -> tuple[Curve, Curve] | None:
    """The states and the flattened gains of the first phase; or None if it is no minimum.

    It is solved again, on a mesh that follows the disturbances as well as the path.
    """
    guess = {name: nominal.parts[name] for name in task.model.names}
    meshes = [part.meshes[0] for part in guess.values()]
    task, found = with_breaks(task, guess.get("", guess)), None
    for _ in range(_ROUNDS):
        inputs = task.started(guess.get("", guess), meshes, False)
        starts = tuple(each._replace(gap=np.minimum(each.gap, _NEAR)) for each in inputs.starts)
        (scales, loop, _), _ = converge(
            inputs._replace(starts=starts), task.settings.rows, Engine()
        )
        if loop.state.status != Status.SUCCESS:
            break
        path, gains, cuts = _gains(program_of(inputs.model.scaled(scales), loop.state), loop.state)
        found = path, gains
        cuts = np.ceil(cuts * min(1, _MOST_ADDED / max(cuts.sum(), 1)))
        cuts = np.clip(cuts, 1, _MOST_CUTS).astype(int)
        if cuts.max() <= 1:
            break
        meshes[0] = mesh.subdivided(np.asarray(starts[0].path.edges), cuts)
    return found
