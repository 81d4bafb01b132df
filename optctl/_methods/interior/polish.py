"""Derivatives for any method that reaches a stationary point of the whole problem."""

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import epsilon
from optctl._errors import Status
from optctl._methods.base import Report, iterate, new_loop
from optctl._methods.interior import constants as c
from optctl._methods.interior.method import InteriorPoint
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.trajectory import SOLVED_GAP, Start, Trajectory
from optctl._numerics.curve import Curve
from optctl._numerics.implicit import nan_slopes_unless, with_slopes_of


def _elevated(curve: Curve, like: Curve) -> Curve:
    nodes = np.linspace(0, 1, like.degree + 1)
    return Curve.through(curve.edges, nodes, curve.at(nodes))


def with_collocation_derivatives(phase: PhaseModel, report: Report) -> Report:
    """Converge the collocation conditions from this answer, and give it their derivatives.

    The answer of a first-order method is too rough in its multipliers to differentiate as it is.
    """
    method, (still, report) = InteriorPoint(), jax.lax.stop_gradient((phase, report))
    model, frozen = Model((phase,)), Model((still,))
    path, tol = report.path, jnp.asarray(max(c.POLISH_TOL, 1e3 * epsilon()))
    quadratic = path._replace(u=path.u.resampled(path.edges, np.linspace(0, 1, 3)))
    state = method.begin(
        frozen,
        [Start(quadratic, jnp.array(True), still.scale, SOLVED_GAP * cost_size(path.cost))],
        tol,
    )
    loop = new_loop(state, jnp.array(True), 1, len(method.records))
    loop = iterate(
        lambda state, may_move: method.step(frozen, state, tol, may_move),
        loop,
        c.POLISH_STEPS,
        c.POLISH_STEPS + 1,
    )
    surrogate = method.sensitive(model, loop.state).path
    parts = zip(surrogate, path, strict=True)
    surrogate = Trajectory._make(
        _elevated(a, b) if isinstance(a, Curve) and isinstance(b, Curve) else a for a, b in parts
    )
    path = nan_slopes_unless(
        loop.state.status == Status.SUCCESS, with_slopes_of(path, surrogate), model
    )
    return report._replace(
        path=path, details=nan_slopes_unless(jnp.array(False), report.details, model)
    )
