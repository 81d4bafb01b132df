"""The Newton system of a stage program, solved in time linear in the mesh.

With the limits condensed into a diagonal stiffness on the columns, it is the quadratic program

    minimise  d' H d / 2 + (C d)' stiffness (C d) / 2 + gradient' d + pull' C d
    such that the linearised defects vanish,

where C is the derivative of the columns. The inner states of every interval are eliminated at once.
What is left of an interval is its control coefficients b and the stage state s = (x, theta) at its
left edge, and one Riccati recursion eliminates the b. Its pivots are all positive just when the
reduced Hessian is positive definite, so a finite factorisation is the inertia test.
Where the changes of the controls are limited, s also carries their last coefficients.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, padded, stored, xp
from optctl._methods.interior import constants as c
from optctl._model.spec import Spec
from optctl._numerics import dense
from optctl._numerics.chains import Chain
from optctl._numerics.coupled import Coupled
from optctl._numerics.dense import matmul, matvec, vecmat
from optctl._numerics.stages import Stages
from optctl._transcription.program import Derivatives, Places, StageProgram


class Condensed(NamedTuple):
    """The part of the factorisation that does not depend on the inertia correction."""

    # The derivative of the constraint rows at each point.
    rows: Float[Array, "intervals points rows variables"]
    # The derivative of each interval's defects by its inner states, factored.
    inner: Stages | None
    # (b, s) -> the values at the three points, along the linearised dynamics.
    lift: Float[Array, "intervals points variables b+s"]
    # (b, s) -> the next s.
    link: Float[Array, "intervals s b+s"]
    # The derivative of the next state by the last one, where there are leaps.
    handover: Float[Array, "intervals n n"] | None
    # (b, s) -> what the changes of the controls add to the rows.
    changes: Float[Array, "intervals points rows b+s"] | None


class Factors(NamedTuple):
    # At each point, with the stiffness of all but the control bounds.
    hessian: Float[Array, "intervals points variables variables"]
    chain: Chain | Coupled
    coupling: Float[Array, "intervals stencil stencil"] | None

    @property
    def definite(self) -> Array:
        return self.chain.definite

    @property
    def stages(self) -> dense.Eliminated:
        """Of a program that is one chain."""
        assert isinstance(self.chain, Chain)
        return self.chain.stages


class Direction(NamedTuple):
    variables: Array
    costates: Array
    columns: Array


def _carried(program: StageProgram) -> int:
    return 0 if program.grid.changes is None else program.spec.m


def _places(program: StageProgram) -> Places:
    """No control comes before the first, so nothing reads that."""
    spec = program.spec
    unread = np.repeat([False, True], [spec.n + spec.p, _carried(program)])
    return Places(spec.m, 0, spec.n, unread)


def change_matrix(coefficients: np.ndarray, before: np.ndarray) -> np.ndarray:
    """From some unknowns to each change of a control, given where the controls are among them."""
    return np.diff(coefficients, axis=0, prepend=before[None])


def condense(program: StageProgram, derivatives: Derivatives) -> Condensed:
    spec, jacobian, leaps = program.spec, derivatives.jacobian, derivatives.leaps
    rule, mix, grid = program.scheme.rule, program.scheme.mix, program.grid
    count, carried = len(jacobian), _carried(program)
    rates = program.rates_and_leaps(jacobian[:, :, spec.x])[0]
    n, m, points = spec.n, spec.m, len(mix)
    unit = np.eye(points * m + n + spec.p + carried, dtype=jacobian.dtype)
    coefficients, left, theta, before = np.split(unit, np.cumsum([points * m, n, spec.p]))
    coefficients = coefficients.reshape(points, m, len(unit))
    others = as_real(np.concatenate([np.tensordot(mix, coefficients, 1), [theta] * points], axis=1))
    by_interval = lambda rows: xp.broadcast_to(rows, (count, *rows.shape))
    states: Sequence[Array]
    if rates is None:
        assert leaps is not None
        inner, states = None, [by_interval(left)]
        handed = left + padded(leaps[..., _stage_order(spec)], 0, carried)
    else:
        by_left = as_real(rule.slopes[:, 0])
        inner = Stages.of(rule, rates[..., spec.x])
        states = inner.solve(
            [by_left[k] * left - matmul(rates[:, k, :, n:], others[k, None]) for k in range(points)]
        )
        handed = states[-1]
    parts = [part for k in range(points) for part in (states[k], by_interval(others[k]))]
    lift = stored(xp.concatenate(stored(parts), axis=1)).reshape(count, points, spec.variables, -1)
    if leaps is not None and inner is not None:
        handed = handed + matmul(leaps, lift[:, -1])
    kept = np.vstack([theta, coefficients[-1, :carried]])
    link = xp.concatenate([handed, xp.broadcast_to(kept, (count, *kept.shape))], axis=1)
    handover = None if leaps is None else xp.eye(n) + leaps[..., spec.x]
    changes = None if grid.changes is None else grid.changes @ change_matrix(coefficients, before)
    return Condensed(jacobian[:, :, n + 1 :], inner, lift, link, handover, changes)


def _stage_order(spec: Spec) -> np.ndarray:
    """With no inner states, the lift only puts the controls first."""
    return np.r_[spec.u, spec.x, spec.theta]


def _stencil_lift(program: StageProgram, lift: Array) -> Float[Array, "intervals stencil b+s"]:
    """The lift, after that to the state at the left edge."""
    spec, (count, *_, size), points = program.spec, lift.shape, len(program.scheme.mix)
    left = (
        np.eye(spec.variables, size, points * spec.m)
        * (np.arange(spec.variables) < spec.n)[:, None]
    )
    lefts = xp.broadcast_to(xp.asarray(left, lift.dtype), (count, *left.shape))
    return xp.concatenate([lefts, lift.reshape(count, -1, size)], axis=1)


def _on_controls(program: StageProgram, stiffness: Array, size: int) -> Array:
    """What the bounds and the price of smoothing add to each form."""
    spec, (count, points, _) = program.spec, stiffness.shape
    own = stiffness[..., spec.u] + c.IDLE_CURVATURE * program.is_idle[:, None, None]
    each = program.smoothing() + own[:, None] * xp.eye(points)[..., None]
    controls = points * spec.m
    square = (each[:, :, None] * xp.eye(spec.m)[:, None, :]).reshape(count, controls, controls)
    return xp.pad(square, ((0, 0), (0, size - controls), (0, size - controls)))


def stage_forms(
    program: StageProgram,
    condensed: Condensed,
    derivatives: Derivatives,
    stiffness: Array,
    shift: Array | float,
    local_shift: Array | float = 0.0,
) -> tuple[Array, Float[Array, "intervals b+s b+s"]]:
    """The Hessian at each point, and the quadratic form of each interval."""
    spec, lift, rows = program.spec, condensed.lift, condensed.rows
    count, size = len(lift), lift.shape[-1]
    is_control, stiffness = spec.is_control[: spec.variables], stiffness + derivatives.bends
    diagonal = xp.where(is_control, 0, stiffness[..., : spec.variables])
    diagonal = diagonal + (
        shift * (program.grid.weights[..., None] + c.LEAST_WEIGHT / program.rows_each) + local_shift
    )
    hessian = derivatives.hessian + diagonal[..., None] * xp.eye(spec.variables)
    if spec.rows.size:
        hessian = hessian + matmul((stiffness[..., spec.g, None] * rows).mT, rows)

    stacked = lambda by_point: by_point.reshape(count, -1, size)
    forms: Array
    if condensed.inner is None:
        order, extra = _stage_order(spec), (0, size - spec.variables)
        forms = xp.pad(hessian[:, 0, order][..., order], ((0, 0), extra, extra))
    else:
        forms = matmul(stacked(lift).mT, stacked(stored(matmul(stored(hessian), lift))))
    if condensed.changes is not None:
        pulls, others = stacked(stiffness[..., spec.g, None] * condensed.changes), condensed.changes
        if spec.p:
            others = others + 2 * matmul(rows, lift)
        added = matmul(pulls.mT, stacked(others))
        forms = forms + (added + added.mT) / 2
    forms = forms + _on_controls(program, stiffness, size)
    if derivatives.coupling is not None:
        stencil = stored(_stencil_lift(program, lift))
        forms = forms + matmul(stencil.mT, stored(matmul(derivatives.coupling, stencil)))
    return hessian, forms


def factor(
    program: StageProgram,
    condensed: Condensed,
    derivatives: Derivatives,
    stiffness: Array,
    shift: Array | float,
    local_shift: Array | float = 0.0,
) -> Factors:
    """The inertia correction is `shift` per unit time, and `local_shift` by point and variable."""
    hessian, forms = stage_forms(program, condensed, derivatives, stiffness, shift, local_shift)
    chain = program.factor_stages(forms, condensed.link, _places(program))
    return Factors(hessian, chain, derivatives.coupling)


def _by_points(solve: Callable[[Sequence[Array]], Sequence[Array]], right: Array) -> Array:
    parts = solve([right[:, k, :, None] for k in range(right.shape[1])])
    return stored(xp.stack([part[..., 0] for part in parts], axis=1))


def drift_of(program: StageProgram, condensed: Condensed, defects: Array) -> tuple[Array, Array]:
    """The step of the inner states that takes away the defects, and its part in the next s."""
    inner, handover = condensed.inner, condensed.handover
    drift = defects if inner is None else _by_points(inner.solve, -defects)
    handed = drift[:, -1] if handover is None else matvec(handover, drift[:, -1])
    return drift, padded(handed, 0, condensed.link.shape[1] - program.spec.n)


def solve(
    program: StageProgram,
    condensed: Condensed,
    factors: Factors,
    gradient: Array,
    pull: Array,
    defects: Array,
) -> Direction:
    spec, (rows, inner, lift, link, handover, changes) = program.spec, condensed
    (count, points), n = lift.shape[:2], spec.n
    controls, kept = points * spec.m, link.shape[1] - n
    is_control = spec.is_control[: spec.variables]
    gradient = gradient + (pull[..., : spec.variables])
    at_point = xp.where(is_control, 0, gradient) + vecmat(pull[..., spec.g], rows)

    drift, shift = drift_of(program, condensed, defects)
    at_point = at_point + (matvec(factors.hessian, padded(drift, 0, spec.m + spec.p)))
    lift = lift.reshape(count, points * spec.variables, -1)
    if inner is None:
        linear = padded(at_point[:, 0, _stage_order(spec)], 0, kept - spec.p)
    else:
        linear = vecmat(at_point.reshape(count, -1), lift)
    linear = linear + padded(gradient[..., spec.u].reshape(count, controls), 0, n + kept)
    if changes is not None:
        linear = linear + xp.sum(vecmat(pull[..., spec.g], changes), axis=1)
    if factors.coupling is not None:
        stencil = _stencil_lift(program, lift)
        drifted = padded(padded(drift, 0, spec.m + spec.p).reshape(count, -1), spec.variables, 0)
        linear = linear + vecmat(matvec(factors.coupling, drifted), stencil)
    both, future = program.solve_stages(factors.chain, link, linear, shift, _places(program))

    moved = both[:, np.argsort(_stage_order(spec))] if inner is None else matvec(lift, both)
    moved = moved.reshape(at_point.shape)
    future = future[:, :n] if handover is None else vecmat(future[:, :n], handover)
    force = (at_point + matvec(factors.hessian, moved))[..., :n]
    force = force + ((np.arange(points) == points - 1)[:, None] * future[:, None])
    if factors.coupling is not None:
        pulled = matvec(factors.coupling, drifted + matvec(stencil, both))
        force = force + pulled.reshape(count, points + 1, -1)[:, 1:, :n]
    costates = force
    if inner is not None:
        costates = _by_points(inner.solve_transposed, -force)

    coefficients = both[:, :controls].reshape(count, points, spec.m)
    variables = xp.concatenate([moved[..., :n], coefficients, moved[..., spec.theta]], axis=-1)
    variables = variables + (padded(drift, 0, spec.m + spec.p))
    of_rows = matvec(rows, program.scheme.at_points(spec, variables))
    of_rows = of_rows if changes is None else of_rows + matvec(changes, both[:, None])
    columns = xp.concatenate([variables, of_rows], axis=-1)
    return Direction(variables, xp.where(program.is_first[:, None, None], 0, costates), columns)
