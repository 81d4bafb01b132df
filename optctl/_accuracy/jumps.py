"""Whether a jump in a variable spoils an answer.

Derivatives are blind to such a jump, so a stationary path proves nothing if it crosses one, or if a
control or a free parameter could gain by crossing one. A branch is a jump only if the model's
values differ on its two sides, which bisection shows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from optctl._accuracy.pontryagin import Scan, control_ranges
from optctl._engine import control
from optctl._engine.arrays import Array, finite, join, largest, padded, real, xp
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._model import outputs
from optctl._model.kernel import Kernel, pointwise
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.segments import Point
from optctl._model.trajectory import Trajectory
from optctl._nonsmooth.graph import Step
from optctl._nonsmooth.sites import described, is_different
from optctl._numerics.curve import spread

_NODES = np.linspace(0, 1, 7)
_DIGITS = 0.6  # the share of them to which a crossing is found, so that its sides still differ
_LEAST_JUMP = 1e-3  # of an output's scale: ignoring a smaller one costs only its square
_AT_AN_END = 1e-4  # of the duration: a path may start or end on a guard
_REACH = 3.0  # scales that a variable with no bound is moved
_PROBES, _PIECES = 5, 16  # points along the path, and parts of a range that are bisected from each
_GAIN = 10.0  # times the tolerance or the error: a gain that the mesh cannot have faked
_NEAR = 1e-4  # of a scale: a path that failed this near a jump was held up by it


def sites_of(model: PhaseModel) -> list[tuple[Step, np.ndarray]]:
    """Each jump, and the variables that it reads."""
    spec, found = model.spec, []
    number = np.arange(spec.variables, dtype=real())
    named = lambda layout, values: layout.named(layout.unpack(values))
    args = model.kernel.arguments(
        number[0],
        named(spec.states, number),
        named(spec.controls, number[spec.u]),
        named(spec.algebraic, number[spec.u][spec.z]),
        named(spec.design, number[spec.theta]),
    )
    for part, sites in model.kernel.rough_parts:
        columns = Boxed.of(args if part.along else args[:2] + args[3:]).arrays
        first = len(part.fn.constants)
        for step in sites.jumps:
            bits = (sites.reads([step]) & (sites.roles.path | sites.roles.design)) >> first
            read = [np.ravel(each) for index, each in enumerate(columns) if bits >> index & 1]
            found.append((step, np.isin(number, np.concatenate(read))))
    return found


def suspects(
    model: PhaseModel, blamed_columns: Bool[np.ndarray, " variables"] | None = None
) -> list[str]:
    """Where the jumps that read these variables are written."""
    steps = [
        step
        for step, reads in sites_of(model)
        if blamed_columns is None or np.any(reads & blamed_columns)
    ]
    return list(dict.fromkeys(map(described, steps)))


def decisions(kernel: Kernel, inputs: Array) -> list[Array]:
    """Those of each jump, at one point."""
    args, _, _, inside, _ = kernel.read(kernel.unpacked(inputs))
    return [
        decision.ravel().astype(float)
        for part, sites in kernel.rough_parts
        for decision in sites.decided(
            sites.jumps, part.inputs(*args), kernel.held_in_time(part, inside)
        ).values()
    ]


def _signature(kernel: Kernel, inputs: Array) -> Array:
    return jnp.concatenate(decisions(kernel, inputs))


def _bisected(kernel: Kernel, start: Array, end: Array) -> tuple[Array, Array, Array]:
    """The two sides of the first change on a straight line, and which jumps change there."""
    first, at = _signature(kernel, start), lambda share: start + share * (end - start)

    def halve(_: Array, shares: Array) -> Array:
        middle = jnp.mean(shares)
        changed = is_different(_signature(kernel, at(middle)), first)
        return jnp.where(changed == np.array([False, True]), middle, shares)

    shares = jax.lax.fori_loop(0, int(_DIGITS * np.finfo(real()).nmant), halve, jnp.arange(2.0))
    left, right = at(shares[0]), at(shares[1])
    changes = map(is_different, decisions(kernel, left), decisions(kernel, right))
    return left, right, jnp.stack(list(changes))


class Crossings(NamedTuple):
    """For each step along some lines: the kernel's inputs on the two sides of a jump, if any."""

    left: Float[Array, "steps inputs"]
    right: Float[Array, "steps inputs"]
    sites: Bool[Array, "steps jumps"]

    @classmethod
    def along(
        cls, model: PhaseModel, points: Point, lines: Float[Array, "lines steps+1 variables"]
    ) -> "Crossings":
        kernel, count = model.kernel, len(sites_of(model))
        points = Point(*(xp.broadcast_to(part, lines.shape[:2]).ravel() for part in points))
        sites = outputs.Sites(points, xp.ones(len(points.tau)), points.tau == 1)
        inputs = outputs.kernel_inputs(model, sites, lines.reshape(len(points.tau), -1))

        def pairs(flat: Array) -> list[Array]:
            by_line = flat.reshape(*lines.shape[:2], -1)
            return [side.reshape(-1, flat.shape[1]) for side in (by_line[:, :-1], by_line[:, 1:])]

        def bisected() -> Crossings:
            left, right, changes = pointwise(_bisected, kernel, *pairs(inputs))
            active = pairs(outputs.active_parts(model, sites))[1]
            scale: Array = xp.abs(outputs.output_scale(model))
            scale = join(
                [scale[: model.spec.n + 1], scale[model.spec.n + 1 + model.spec.links.size :]]
            )
            rise = finite(kernel.values(active, right) - kernel.values(active, left)) / scale
            return cls(left, right, changes & (largest(rise, 1) > _LEAST_JUMP)[:, None])

        differs = is_different(*pairs(pointwise(_signature, kernel, inputs)))
        left, right = pairs(inputs)
        none = cls(left, right, xp.zeros((len(differs), count), bool))
        return control.cond(xp.any(differs), bisected, lambda: none)

    @classmethod
    def of(cls, model: PhaseModel, path: Trajectory) -> tuple["Crossings", Array]:
        """Those on a path, in order, and about where they lie in unit time."""
        tau = spread(path.edges, _NODES)
        found = cls.along(model, model.locate(tau, tau[:, 3:4]), path.variables(_NODES))
        time = (
            model.spec.variables - model.spec.integrals.size - model.spec.p + model.spec.design.size
        )
        start, end = model.clock(model.locate(xp.arange(2.0)), path.theta)[0]
        share = (found.left[:, time] - start) / (end - start)
        is_inside = xp.abs(share - 0.5) < 0.5 - _AT_AN_END
        return found._replace(sites=found.sites & is_inside[:, None]), found.left[:, time]


def _within_reach(
    model: PhaseModel, path: Trajectory, columns: np.ndarray, near: bool = False
) -> Array:
    """Whether each variable meets a jump, if it alone moves over its range, or `near` the path."""
    spec, count = model.spec, len(path.spent)
    if not len(columns):
        return xp.zeros(spec.variables, bool)
    picks = np.arange(count) if near else np.linspace(0, count - 1, _PROBES).round().astype(int)
    base = path.variables(np.ones(1))[picks, 0]
    lo, hi = xp.concatenate(
        [model.bounds.along[:, : spec.u.stop], model.bounds.first[:, spec.theta]], 1
    )
    least, most = control_ranges(model, path, _REACH)
    lo = xp.where(
        xp.isfinite(lo), lo, join([xp.min(base, 0)[spec.x] - _REACH, least, path.theta - _REACH])
    )
    hi = xp.where(
        xp.isfinite(hi), hi, join([xp.max(base, 0)[spec.x] + _REACH, most, path.theta + _REACH])
    )
    if near:
        values = xp.clip(base[:, None] + _NEAR * np.array([[-1.0], [1]]), lo, hi)
    else:
        # A variable stays strictly inside its bounds, where a guard may be.
        values = (lo + np.linspace(_NEAR, 1 - _NEAR, _PIECES + 1)[:, None] * (hi - lo))[None]
    moves = np.eye(spec.variables, dtype=bool)[columns][:, None, None]
    lines = xp.where(moves, values, base[:, None])
    tau = xp.tile(path.edges[picks + 1], len(columns))[:, None]
    middles = xp.tile(path.edges[picks] + path.edges[picks + 1], len(columns))[:, None] / 2
    found = Crossings.along(
        model, model.locate(tau, middles), lines.reshape(len(tau), -1, spec.variables)
    )
    is_met = xp.any(found.sites.reshape(len(columns), -1), axis=1)
    return xp.any(is_met[:, None] & moves[:, 0, 0], axis=0)


def blamed_columns(
    model: PhaseModel, path: Trajectory, status: Array, margin: Array, crosses_rightly: bool = False
) -> Bool[Array, " columns"]:
    """The variables whose jumps make this status doubtful. `margin` is the cost's error."""
    spec, reads = model.spec, np.array([reads for _, reads in sites_of(model)])
    read, column = reads.any(axis=0), np.arange(spec.variables)
    is_control, nothing = spec.is_control[: spec.variables], xp.zeros(spec.variables, bool)
    reach = lambda which, near=False: _within_reach(model, path, column[read & which], near)
    found, failed = reach(column >= spec.theta.start), status != Status.SUCCESS
    if not crosses_rightly:
        found = found | xp.any(xp.any(Crossings.of(model, path)[0].sites, 0)[:, None] & reads, 0)

    def of_controls() -> Array:
        gains = xp.sum(Scan.of(model, path, _REACH).gains(), axis=(0, 1))
        return padded(failed | (gains > _GAIN * margin * cost_size(path.cost)), spec.n, spec.p)

    if np.any(read & is_control):
        in_range = reach(is_control)
        found = found | (in_range & control.cond(xp.any(in_range), of_controls, lambda: nothing))
    found = found | control.cond(failed, lambda: reach(column < spec.n, True), lambda: nothing)
    is_infeasible = status == Status.INFEASIBLE
    found = found | control.cond(is_infeasible, lambda: reach(column < spec.n), lambda: nothing)
    return padded(found, 0, spec.rows.size)
