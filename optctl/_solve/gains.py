"""The feedback gains in the Riccati factors of a converged iterate."""

import numpy as np
import scipy.linalg

from optctl._errors import Status
from optctl._methods.interior import newton
from optctl._methods.interior.barrier import Linearised, signed
from optctl._methods.interior.iteration import least_relaxation
from optctl._methods.interior.method import program_of
from optctl._methods.interior.state import State
from optctl._model.result import Result
from optctl._numerics.arrays import Array, as_real, epsilon
from optctl._numerics.curve import Curve
from optctl._solve.attempts import Engine, converge
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.task import Task
from optctl._transcription import mesh
from optctl._transcription.program import StageProgram

_ROUNDS, _MOST_CUTS, _MOST_INTERVALS = 4, 8, 2048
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
    derivatives = program.differentiate(variables, costates, signed(multipliers))[1]
    sides = Linearised.of(limits, slacks, multipliers, least_relaxation(limits)).stiffness
    is_arc = limits.inequality & limits.later & ~program.grid.pointwise
    is_arc = is_arc & ~program.is_exact[:, None, None]
    stiffness = np.sum(
        np.where(is_arc, np.minimum(sides, _ON_AN_ARC * limits.weight), sides), axis=0
    )
    for phase, rows in zip(program.model.phases, program.grid.cut(stiffness), strict=True):
        rows[..., phase.spec.states.size : phase.spec.n] = 0
    condensed = newton.condense(program, derivatives)
    return condensed, newton.factor(program, condensed, derivatives, stiffness, epsilon() ** 0.7)


def _gains(program: StageProgram, state: State) -> tuple[Curve, Curve, np.ndarray]:
    """Of the first phase: its states, its gains, and the pieces that each interval wants."""
    model, (condensed, factors) = program.model, _factored(program, state)
    _, phase, scheme, sites, own = next(program.phases(state.iterate.variables))
    spec, n, m, theta = model.spec, phase.spec.states.size, phase.spec.controls.size, own[0, -1]
    rows, nodes = np.flatnonzero(~program.is_idle[: len(own)]), scheme.rule.nodes
    theta, edges = theta[phase.spec.theta], sites.points.tau[:, -1]
    clock = lambda tau, theta: phase.clock(phase.locate(tau), theta)[0]
    # The clock is linear in theta. This is its slope at the left edge and at each point.
    taus = edges[:-1, None] + np.diff(edges)[:, None] * np.append(0, nodes)
    moves = [clock(taus, theta + step) - clock(taus, theta) for step in model.reading(0).T]
    timing = np.stack([*moves, taus], axis=-1)[..., :-1] / phase.duration(theta)
    sources = model.links.sources if model.links else ()
    is_past = [site == (0, False) and column < phase.spec.theta.start for site, column in sources]
    past = np.eye(spec.p)[np.flatnonzero(is_past)]
    at = scheme.at_points(phase.spec, own)
    x = Curve.through(
        edges, np.append(0, nodes), np.concatenate([at[:-1, -1:], at[1:]], 1)[..., :n]
    )
    u = Curve(edges, own[rows][..., phase.spec.u][..., :m])

    def of_row(k: int, row: int) -> tuple[Array, float]:
        # What is free in theta is chosen anew, but so that the time now stays as it is.
        to_go, free = (
            factors.stages.rest[row],
            scipy.linalg.null_space(np.vstack([past, timing[k, 0]])),
        )
        by_theta = free.T @ to_go[spec.n :]
        chosen = -free @ np.linalg.pinv(by_theta[:, spec.n :] @ free) @ by_theta[:, :n]
        start = np.vstack([np.eye(spec.n, n), chosen])
        moved = condensed.lift[row, -len(nodes) :] @ np.vstack(
            [-factors.stages.gain[row] @ start, start]
        )
        states, controls = moved[:, :n], moved[:, spec.n : spec.n + m]
        if scheme.is_exact:
            return controls, 1
        # A point then lies later, by this share of its interval.
        late = (timing[k, 1:] @ chosen)[:, None] * phase.duration(theta) / np.diff(times)[k]
        states = states - x_slopes[k, :, :, None] * late
        controls = controls - u_slopes[k, :, :, None] * late
        growth = np.abs(np.log(np.linalg.eigvals(states[-1]) + 0j))
        is_killed = growth > -_KILLED_POWER * np.log(epsilon())
        cuts = np.max(growth[~is_killed], initial=_LEAST_TURNS * np.diff(edges)[k]) / _TURN
        if is_killed.any():
            return np.tensordot(scheme.rule.weights, controls, 1) + 0 * controls, cuts
        return controls @ np.linalg.inv(states), cuts

    times = clock(edges, theta)
    x_slopes, u_slopes = (each.resampled(edges, _CUBIC).slope_at(nodes) for each in (x, u))
    gains, cuts = map(np.array, zip(*map(of_row, range(len(rows)), rows.tolist()), strict=True))
    gains = gains * phase.scale[phase.spec.u][:m, None] / phase.scale[:n]
    path = Curve(times, phase.in_units(x.coefficients, slice(n)))
    return path, Curve.through(times, nodes, as_real(gains.reshape(*gains.shape[:2], -1))), cuts


@np.errstate(all="ignore")
def riccati_gains(task: Task, nominal: Result) -> tuple[Curve, Curve] | None:
    """The states and the flattened gains of the first phase; or None if it is no minimum.

    It is solved again, on a mesh that follows the disturbances as well as the path.
    """
    guess = {name: nominal.parts[name] for name in task.model.names}
    meshes = [part.meshes[0] for part in guess.values()]
    task = with_breaks(task, guess.get("", guess))
    for _ in range(_ROUNDS):
        inputs = task.started(guess.get("", guess), meshes, False)
        starts = tuple(each._replace(gap=np.minimum(each.gap, _NEAR)) for each in inputs.starts)
        (scales, loop, _), _ = converge(
            inputs._replace(starts=starts), task.settings.rows, Engine()
        )
        if loop.state.status != Status.SUCCESS:
            return None
        path, gains, cuts = _gains(program_of(inputs.model.scaled(scales), loop.state), loop.state)
        added = np.clip(np.ceil(cuts), 1, _MOST_CUTS) - 1
        cuts = 1 + (added * min(1, (_MOST_INTERVALS - len(cuts)) / added.sum())).astype(int)
        if cuts.max() <= 1:
            break
        meshes[0] = mesh.subdivided(np.asarray(starts[0].path.edges), cuts)
    return path, gains
