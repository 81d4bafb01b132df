"""What a plan hands to the next: the past of its delays, and the age of its levels."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, frozen, xp
from optctl._engine.trees import Named
from optctl._model.result import Result
from optctl._numerics.curve import Curve, spread
from optctl._problem import levels
from optctl._problem.delays import Delay
from optctl._problem.markers import Levels
from optctl._problem.problem import Problem
from optctl._solve.rewrites.unfolding import past_pieces

PAST, SINCE = "_the past of ", "_on its level "
_NODES = 0.5 + 0.5 * np.polynomial.legendre.leggauss(4)[0]  # of which none is on a jump


def _pieces(problem: Problem, name: str, now: Array) -> tuple[Array, Array]:
    """The edges of a past, and the times that it is taken at. A step lies amid its piece."""
    cut, by = problem._cut, problem.delays[name].by
    assert cut is not None
    if problem._dt is not None:
        count = round(by / cut.step)
        edges = now - problem._dt * as_real(np.arange(count, -1, -1) + 0.5)
        return edges, spread(edges, np.array([0.5]))
    count = max(round(by / cut.step), 1) * past_pieces(cut)
    edges = now - by * as_real(np.linspace(1, 0, count + 1))
    return edges, spread(edges, _NODES)


def _shape(problem: Problem, name: str) -> tuple[int, ...]:
    return dict(problem._seen_states.items() + problem._seen_controls.items())[name]


def _curve(edges: Array, values: Array) -> Curve:
    return Curve(edges, values) if values.shape[1] == 1 else Curve.through(edges, _NODES, values)


def first_pasts(problem: Problem) -> dict[str, Array]:
    """As details of a plan."""
    found = {}
    for name, delay in (item for item in problem.delays.items() if item[1].by):
        times = jnp.asarray(_pieces(problem, name, problem.t0)[1])
        read = lambda t: delay._past(t, _shape(problem, name)).ravel()  # noqa: B023
        found[PAST + name] = jax.vmap(jax.vmap(read))(times)
    return found


def _since_the_plan(
    plan: Result, of: str, t: Array, times: Array, x: Named, applied: Named
) -> Array:
    """A state follows the plan, bent to meet its measurement. A control may be known better."""
    spec, path = plan.spec, plan.path
    if of in spec.states.names:
        curve = path.x.columns(spec.states.slices[of])
        miss = xp.ravel(x[of]) - curve(t) if of in x else 0
        share = (times - plan.t[0]) / xp.where(t > plan.t[0], t - plan.t[0], 1)
        return curve(times) + share[..., None] * miss
    inside = times + (plan.t[1] - plan.t[0]) / 2 * bool(spec.steps)
    found = path.u.columns(spec.controls.slices[of])(inside)
    return 0 * found + xp.ravel(applied[of]) if of in applied else found


def later_pasts(
    problem: Problem, plan: Result, t: Array, x: Named, applied: Named
) -> dict[str, Array]:
    found = {}
    for name, delay in (item for item in problem.delays.items() if item[1].by):
        older = _curve(_pieces(problem, name, plan.t[0])[0], plan.details[PAST + name])
        times = _pieces(problem, name, t)[1]
        is_older = times < frozen(older.edges[-1])
        newer = _since_the_plan(plan, delay.of, t, times, x, applied)
        found[PAST + name] = as_real(xp.where(is_older[..., None], older(times), newer))
    return found


def delays_from(problem: Problem, pasts: Mapping[str, Array], t: Array) -> dict[str, Delay]:
    def remembering(name: str, delay: Delay) -> Delay:
        curve = _curve(_pieces(problem, name, t)[0], pasts[PAST + name])
        return dataclasses.replace(
            delay, before=lambda time: curve(time).reshape(_shape(problem, name))
        )

    return {name: remembering(name, each) for name, each in problem.delays.items() if each.by}


def continued(control: Levels, name: str, plan: Result, t: float, applied: Array | None) -> Levels:
    """With the level that it had last, and for how long. The plan has the same for its start."""
    starts, column = np.asarray(plan.t[:-1]), plan.spec.controls.slices[name].start
    is_past = starts < t - 1e-9 * np.ptp(plan.t)
    found = np.asarray(plan.path.u.coefficients)[is_past, 1, column]
    numbers = levels.nearest(control, found if applied is None else 0 * found + applied)
    before, since = plan.details[SINCE + name]
    earlier = Levels(control.values, before=None if np.isnan(before) else before, _since=since)
    if not is_past.any():
        return _with(control, earlier.before, since)
    numbers, begun = levels.runs(earlier, np.asarray(numbers), starts[is_past])
    return _with(control, np.asarray(control.values)[numbers[-1]], as_real(t - begun[-1]))


def _with(control: Levels, before: Array | None, since: Array) -> Levels:
    own = {"hold": control.hold, "dwell": control.dwell, "switch_cost": control.switch_cost}
    return Levels(control.values, **own, before=before, _since=since)  # type: ignore[arg-type]


def ages(problem: Problem) -> dict[str, Array]:
    """As details of a plan."""
    pair = lambda each: [
        np.nan if each.before is None else each.before,
        np.inf if each._since is None else each._since,
    ]
    return {SINCE + name: as_real(pair(each)) for name, each in problem._levels().items()}
