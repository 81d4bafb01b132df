"""The states that the guessed controls really give, as another start."""

from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, finite, join, largest, select, xp
from optctl._model import outputs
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


def rolled_out(model: PhaseModel, start: Start) -> Start:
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
