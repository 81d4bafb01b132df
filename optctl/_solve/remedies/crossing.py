"""Solving a problem whose path crosses a jump in a state or a control.

The time of each crossing becomes a free parameter. The jump is then decided by those times, which
makes it a break, and a path limit keeps each part of the path on its own side.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._accuracy import jumps
from optctl._errors import Status
from optctl._model import outputs
from optctl._model.kernel import Kernel, Part, pointwise
from optctl._model.phase import Limits, PhaseModel
from optctl._model.result import Result
from optctl._model.trajectory import Trajectory
from optctl._nonsmooth.graph import Step
from optctl._nonsmooth.sites import Sites, Values
from optctl._numerics.arrays import Array, padded, to_host
from optctl._numerics.trees import Boxed
from optctl._problem.markers import Free, Path
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins
from optctl._solve.remedies.refinement import after
from optctl._solve.solver import Solver
from optctl._solve.starts.guess import make_start
from optctl._tracing.function import Function, Regime

_TIMES = "the times of the crossings"
_MOST_CROSSINGS = 24  # more are a sign of chatter
_MISPLACED = 1e-4  # of the duration, for which the path may be on the wrong side
_ON_THE_JUMP, _SLIDING = 1e-4, 0.02  # so near to it, for this share of the duration, it slides
_PARTS = ("dynamics", "running_cost", "terminal_cost", "ends_cost", "constraints", "samples", "tf")


class _Crossed(NamedTuple):
    """The jumps of one function that the path crosses, and their decisions between crossings."""

    part: Part
    sites: Sites
    steps: list[Step]
    decisions: list[Values]


def _placed(solver: Solver, result: Result) -> tuple[PhaseModel, Trajectory]:
    model, start = make_start(
        solver.planned(result, None).model.phases[0], result, len(result.t) - 1
    )
    scale = np.asarray(result.scale)
    origin = padded(origins(model, start.path, scale), 0, model.spec.rows.size)
    model = dataclasses.replace(model, scale=scale[:-1], origin=origin, cost_scale=scale[-1])
    return model, start.path.scaled(model)


def _arguments(kernel: Kernel, inputs: Array) -> tuple:
    return kernel.read(kernel.unpacked(inputs)).args


def _crossed(model: PhaseModel, found: jumps.Crossings) -> list[_Crossed]:
    steps = {
        step
        for (step, _), hit in zip(jumps.sites_of(model), found.sites.any(0), strict=True)
        if hit
    }
    references = [_arguments(model.kernel, at) for at in (found.left[0], *found.right)]
    crossed = []
    for part, sites in model.kernel.rough_parts:
        if part.along and (own := [step for step in sites.jumps if step in steps]):
            decisions = [to_host(sites.decided(own, part.inputs(*at), {})) for at in references]
            crossed.append(_Crossed(part, sites, own, decisions))
    return crossed


def _switching(crossed: list[_Crossed], index: int, args: tuple) -> Array:
    found = [
        sites.switching(steps, part.inputs(*args), *decisions[index : index + 2])
        for part, sites, steps, decisions in crossed
    ]
    differs, values = map(jnp.concatenate, zip(*found, strict=True))
    return values[jnp.argmax(differs)]


def _beyond(
    model: PhaseModel, crossed: list[_Crossed], found: jumps.Crossings
) -> Callable[..., Array]:
    """For each crossing, a function of `(t, x, u, p)` that is zero on it and positive after it."""
    every = lambda args: jnp.stack([_switching(crossed, k, args) for k in range(len(found.left))])
    left, right = (
        np.array(
            [_switching(crossed, k, _arguments(model.kernel, at)) for k, at in enumerate(side)]
        )
        for side in found[:2]
    )
    return lambda *args: np.sign(right - left) * (every(args) - (left + right) / 2)


def _pinned(
    problem: Problem, crossed: list[_Crossed], beyond: Callable, times: Array, sizes: Array
) -> Problem:
    def parted(t: Array, *others: PyTree) -> tuple[Array, tuple]:
        *path, p = others
        own = {name: value for name, value in p.items() if name != _TIMES}
        return jnp.sum(t >= p[_TIMES]), (t, *path, own)

    def timed(fn: PyTree) -> PyTree:
        def call(*given: PyTree) -> PyTree:
            passed, args = parted(*given)
            for part, sites, _, decisions in crossed:
                if part.fn.program is fn.program:
                    held = jax.tree.map(lambda *each: jnp.stack(each)[passed], *decisions)
                    return fn.under(Regime(sites, held))(*args)
            return fn(*args)

        call.__name__ = repr(getattr(fn, "program", ""))
        return call if isinstance(fn, Function) else fn

    def sides(*given: PyTree) -> Array:
        (passed, args), index = parted(*given), np.arange(len(times))
        lead = beyond(*args) / sizes
        return jnp.where(passed == index, -lead, jnp.where(passed == index + 1, lead, 1))

    parts = {name: getattr(problem, name) for name in _PARTS}
    parts = jax.tree.map(timed, parts, is_leaf=lambda leaf: isinstance(leaf, Function))
    parts["constraints"] = [*parts["constraints"], Path(sides, lo=0)]
    return Problem(**problem._parts() | parts | {"params": problem.params | {_TIMES: Free(times)}})


def _unpinned(result: Result, like: Result) -> Result:
    """In the columns of the problem as it was stated."""
    known, spec, path = result.spec.keys, like.spec, result.path
    kept = [known.index(key) for key in spec.keys]
    theta = np.array(kept[spec.theta], int) - spec.theta.start
    path = path._replace(
        theta=path.theta[theta],
        first=path.first[kept],
        along=path.along._replace(coefficients=path.along.coefficients[..., kept]),
        last=path.last[kept],
    )
    params = {name: value for name, value in result.params.open().items() if name != _TIMES}
    return dataclasses.replace(
        result,
        spec=spec,
        path=path,
        params=Boxed.of(params),
        scale=result.scale[[*kept, -1]],
        limits=Limits(*(limit[:, kept] for limit in result.limits)),
        violations=result.violations[kept],
    )


def _along(model: PhaseModel, path: Trajectory, fn: Callable[[tuple], PyTree]) -> PyTree:
    """A function of `(t, x, u, p)`, in the middle of each interval."""
    middles = (path.edges[1:] + path.edges[:-1]) / 2
    sites = outputs.Sites(model.locate(middles), np.ones(len(middles)))
    inputs = outputs.kernel_inputs(model, sites, path.variables(np.array([0.5]))[:, 0])
    return pointwise(lambda kernel, at: fn(_arguments(kernel, at)), model.kernel, inputs)


@np.errstate(all="ignore")
def solved(
    problem: Problem, solver: Solver, blind: Result, solve: Callable[[Problem, Result], Result]
) -> Result:
    """The optimum with the crossings of a path that ignored them, or else that path as it is."""
    model, path = _placed(solver, blind)
    found, times = jumps.Crossings.of(model, path)
    is_crossing = found.sites.any(axis=1)
    if not 0 < is_crossing.sum() <= _MOST_CROSSINGS:
        return blind
    found = jumps.Crossings(*(part[is_crossing] for part in found))
    if not (crossed := _crossed(model, found)):
        return blind
    beyond = _beyond(model, crossed, found)

    def seen(args: tuple) -> tuple[Array, Array, list[Values]]:
        decisions = [
            sites.decided(steps, part.inputs(*args), {}) for part, sites, steps, _ in crossed
        ]
        return args[0], beyond(*args), decisions

    sizes = np.abs(_along(model, path, seen)[1]).max(axis=0)
    pinned = solve(_pinned(problem, crossed, beyond, times[is_crossing], sizes), blind)
    if not pinned.success:
        return blind
    result = _unpinned(pinned, blind)
    model, path = _placed(solver, result)
    (t, leads, decisions), widths = _along(model, path, seen), np.diff(path.edges)
    passed = np.sum(t[:, None] >= pinned.params.open()[_TIMES], axis=1)
    is_misplaced = np.zeros(len(t), bool)
    for each, actual in zip(crossed, decisions, strict=True):
        for key, value in actual.items():
            meant = np.stack([decision[key] for decision in each.decisions])[passed]
            is_misplaced |= (meant != value).reshape(len(t), -1).any(axis=1)
    slides = widths @ (np.abs(leads) < _ON_THE_JUMP * np.abs(leads).max(axis=0)).any(axis=1)
    margin = max(result.error, result.residuals[2])
    blamed = jumps.blamed_columns(
        model, path, np.asarray(Status.SUCCESS), margin, crosses_rightly=True
    )
    if widths @ is_misplaced > _MISPLACED or slides > _SLIDING or blamed.any():
        return blind
    return after(dataclasses.replace(blind, notes=()), result).parts[""]
