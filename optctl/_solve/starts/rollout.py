"""The states that the guessed controls really give, as another start."""

from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, as_real, finite, join, largest, select, xp
from optctl._model import outputs
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Start
from optctl._numerics import dense
from optctl._numerics.curve import Curve, spread
from optctl._transcription.steps import scheme_of

_NODES = np.linspace(0, 1, 4)
_GAMMA = 1 - 0.5**0.5  # with which two linearly implicit stages are L-stable and of order 2
_RTOL, _ATOL = 0.03, 1e-10  # a start needs little accuracy, but a seed must not be lost
_MOST_STEPS = 60  # from one node to the next, after which the state is left where it is
_SHRINK, _GROW, _SAFETY = 0.1, 4.0, 0.8  # of a step
_OVERTIME, _MOST_OVERTIME = 3.0, 27.0  # times the guessed duration: where a stop is looked for


class _Progress(NamedTuple):
    x: Array
    left: Array  # of the way to the next node, in unit time
    step: Array
    tries: Array


def _rates(model: PhaseModel, tau: Array, width: Array, at: Array) -> tuple[Array, Array]:
    """The change of the state over this width, and its derivative by the state."""
    sites, n = outputs.Sites(model.locate(tau[None]), width), model.spec.n
    values, slopes, _ = outputs.differentiate(model, sites, at[None])
    return values[0, :n], finite(slopes[0, :n, :n])


def _rosenbrock(
    model: PhaseModel, tau: Array, width: Array, x: Array, rest: Array
) -> tuple[Array, Array]:
    """The next state, and its error over what is allowed. A stiff model needs such a method."""
    rate, slopes = _rates(model, tau, width, join([x, rest]))
    inverse = dense.inverse((xp.eye(len(x)) - _GAMMA * slopes)[None])[0]
    first = inverse @ rate
    sites = outputs.Sites(model.locate(tau[None]), width)
    later = outputs.evaluate(model, sites, join([x + first, rest])[None])[0, : len(x)]
    error = (first + inverse @ (later - 2 * first)) / 2
    moved = x + first + error
    return moved, finite(largest(error / (_RTOL * (xp.abs(x) + xp.abs(moved)) + _ATOL)), np.inf)


def _integrated(model: PhaseModel, start: Start) -> Start:
    """Within the bounds. The time and the controls are held from each node to the next."""
    spec, path = model.spec, start.path.scaled(model)
    first, along, _ = model.bounds
    nodes = _NODES[::3] if scheme_of(spec).is_exact else _NODES
    times = spread(path.edges, nodes)
    u = xp.clip(path.u.at((nodes[1:] + nodes[:-1]) / 2), *along[:, spec.u])
    bounded = lambda x: xp.clip(x, *along[:, spec.x])

    def onward(last: _Progress, tau: Array, width: Array, u: Array) -> tuple[_Progress, Array]:
        rest = join([u, path.theta])
        if scheme_of(spec).is_exact:
            moved = last.x + _rates(model, tau, width, join([last.x, rest]))[0]
            return last._replace(x=bounded(finite(moved, last.x))), last.x

        def attempt(now: _Progress) -> _Progress:
            step = xp.minimum(now.step, now.left)
            moved, error = _rosenbrock(model, tau + width / 2, step, now.x, rest)
            factor = xp.clip(_SAFETY / xp.sqrt(error), _SHRINK, _GROW)
            now = now._replace(step=xp.minimum(step * factor, 1), tries=now.tries + 1)
            return select(error <= 1, now._replace(x=bounded(moved), left=now.left - step), now)

        going = lambda now: (now.left > 0) & (now.tries < _MOST_STEPS)
        return control.while_loop(
            going, attempt, last._replace(left=width, tries=0 * last.tries)
        ), last.x

    x0, one = xp.clip(path.x.coefficients[0, 0], *first[:, spec.x]), xp.ones_like(times[0, 0])
    rows = times[:, :-1].ravel(), xp.diff(times).ravel(), u.reshape(xp.diff(times).size, spec.m)
    end, x = control.scan(onward, _Progress(x0, one, one, xp.zeros((), np.int32)), *rows)
    x, per = model.in_units(xp.concatenate([x, end.x[None]]), spec.x), len(nodes) - 1
    at_nodes = xp.concatenate([x[:-1].reshape(len(u), per, spec.n), x[per::per, None]], axis=1)
    straight = Curve(path.edges, at_nodes).at(_NODES) if scheme_of(spec).is_exact else at_nodes
    return start._replace(path=start.path._replace(x=Curve.through(path.edges, _NODES, straight)))


def _stretched(model: PhaseModel, start: Start, factor: Array | float) -> Start:
    theta = start.path.theta * xp.where(model.spec.is_duration[model.spec.theta], factor, 1)
    return start._replace(path=start.path._replace(theta=as_real(theta)))


def _first_stop(model: PhaseModel, start: Start) -> Array:
    """The unit time at which the stopping condition is first met, or infinity."""
    path = start.path.scaled(model)
    tau, at = spread(path.edges, _NODES[1:]).ravel(), path.variables(_NODES[1:])
    stop = outputs.columns(model, model.locate(tau), at.reshape(len(tau), -1))[:, -1]
    before, after = stop[:-1], stop[1:]
    crosses = (before * after <= 0) & (before != 0) & (model.direction * before <= 0)
    return xp.min(xp.where(crosses, tau[:-1] + xp.diff(tau) * before / (before - after), np.inf))


def _until_the_stop(model: PhaseModel, start: Start) -> Start:
    """With the duration that the guessed controls give, if they come to a stop at all."""

    def longer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = _OVERTIME * carry[0]
        stop = _first_stop(model, _integrated(model, _stretched(model, start, factor)))
        return factor, as_real(factor * stop)

    going = lambda carry: (carry[0] < _MOST_OVERTIME) & (carry[1] == np.inf)
    _, factor = control.while_loop(going, longer, (as_real(1.0), as_real(np.inf)))
    return _stretched(model, start, finite(factor, 1.0))


def rolls_out(model: Model) -> bool:
    """A later phase would be rolled out from its guess, and not from where the one before ends."""
    return len(model.names) == model.members and not model.phases[0].parallel


def rolled_out(model: PhaseModel, start: Start) -> Start:
    is_one_span = len(model.segments.knots) == 2
    timed = _until_the_stop(model, start) if model.spec.until and is_one_span else start
    return _integrated(model, timed)
