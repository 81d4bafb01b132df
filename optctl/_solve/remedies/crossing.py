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
from optctl._engine.arrays import Array, padded, to_host
from optctl._engine.trees import Boxed, Params
from optctl._errors import Status
from optctl._model import outputs
from optctl._model.kernel import Kernel, Part, pointwise
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.trajectory import Start, Trajectory
from optctl._nonsmooth.graph import Step
from optctl._nonsmooth.sites import Sites, Values
from optctl._problem.markers import Free, Path, Until
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.remedies.refinement import after
from optctl._solve.remedies.remedy import Again, Candidate, Remedy
from optctl._solve.task import Task
from optctl._tracing.function import Function, Regime
from optctl._transcription.steps import scheme_of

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


def _placed(task: Task, result: Result) -> list[tuple[PhaseModel, Trajectory]]:
    def scaled(model: PhaseModel, start: Start, scale: Array) -> tuple[PhaseModel, Trajectory]:
        origin = padded(origins(model, start.path, scale), 0, model.spec.rows.size)
        model = dataclasses.replace(model, scale=scale[:-1], origin=origin, cost_scale=scale[-1])
        return model, start.path.scaled(model)

    inputs = with_breaks(task, result).started(result, result.meshes)
    scales = [np.asarray(phase.scale) for phase in result.phases]
    return list(map(scaled, inputs.model.phases, inputs.starts, scales))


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


class _Passage(NamedTuple):
    """The crossings of one phase."""

    crossed: list[_Crossed]
    beyond: Callable[..., Array]
    times: Array

    @classmethod
    def of(cls, model: PhaseModel, path: Trajectory) -> "_Passage | None":
        if not model.roughness.jumps or scheme_of(model.spec).is_exact:
            return None
        found, times = jumps.Crossings.of(model, path)
        is_crossing = found.sites.any(axis=1)
        if not 0 < is_crossing.sum() <= _MOST_CROSSINGS:
            return None
        found = jumps.Crossings(*(part[is_crossing] for part in found))
        crossed = _crossed(model, found)
        return cls(crossed, _beyond(model, crossed, found), times[is_crossing]) if crossed else None

    def along(self, model: PhaseModel, path: Trajectory) -> tuple[Array, Array, list[Values]]:
        """In the middle of each interval: the time, `beyond`, and the true decisions."""

        def seen(kernel: Kernel, at: Array) -> tuple[Array, Array, list[Values]]:
            args = _arguments(kernel, at)
            decided = [c.sites.decided(c.steps, c.part.inputs(*args), {}) for c in self.crossed]
            return args[0], self.beyond(*args), decided

        middles = (path.edges[1:] + path.edges[:-1]) / 2
        sites = outputs.Sites(model.locate(middles), np.ones(len(middles)))
        inputs = outputs.kernel_inputs(model, sites, path.variables(np.array([0.5]))[:, 0])
        return pointwise(seen, model.kernel, inputs)

    def is_kept(self, model: PhaseModel, path: Trajectory, times: Array) -> bool:
        """Whether a path crosses just at these times, and does not slide along a jump."""
        (t, leads, decisions), widths = self.along(model, path), np.diff(path.edges)
        passed, is_misplaced = np.sum(t[:, None] >= times, axis=1), np.zeros(len(t), bool)
        for each, actual in zip(self.crossed, decisions, strict=True):
            for key, value in actual.items():
                meant = np.stack([decision[key] for decision in each.decisions])[passed]
                is_misplaced |= (meant != value).reshape(len(t), -1).any(axis=1)
        slides = (np.abs(leads) < _ON_THE_JUMP * np.abs(leads).max(axis=0)).any(axis=1)
        return bool(widths @ is_misplaced <= _MISPLACED and widths @ slides <= _SLIDING)


def _pinned(problem: Problem, passage: _Passage, sizes: Array) -> dict[str, PyTree]:
    """The parts of a phase that change."""
    crossed, beyond, times = passage

    def parted(t: Array, *others: PyTree) -> tuple[Array, tuple]:
        *path, p = others
        return jnp.sum(t >= p[_TIMES]), (t, *path, _without_times(p))

    def timed(fn: Function) -> Callable:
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

    parts = {name: value for name, value in problem._parts().items() if name in _PARTS}
    parts = jax.tree.map(timed, parts, is_leaf=lambda leaf: isinstance(leaf, Function))
    parts["constraints"] = [*parts["constraints"], Path(sides, lo=0)]
    return parts | {"params": {_TIMES: Free(times)}}


def _without_times(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != _TIMES}


def _restated(problem: Problem | MultiPhase, changes: dict[str, dict]) -> Problem | MultiPhase:
    if isinstance(problem, Problem):
        parts = changes[""] | {"params": problem.params | changes[""]["params"]}
        return Problem(**problem._parts() | parts)
    assert isinstance(problem, MultiPhase)
    phases = problem.phases
    for name, parts in changes.items():
        old = phases[name]
        parts |= {"params": dict(old.params or {}) | parts["params"]}
        del parts["ends_cost"]
        parts |= {} if isinstance(old.tf, Until) else {"tf": old.tf}
        phases[name] = dataclasses.replace(old, **parts)
    return problem._with_phases(phases)


def _unpinned(result: Result, like: Result) -> Result:
    """In the columns of the problem as it was stated."""
    specs = [phase.spec for phase in like.phases]
    plain = lambda p: Boxed.of(_without_times(p.open()))
    kept = [
        np.array(list(map(phase.spec.keys.index, spec.keys)))
        for phase, spec in zip(result.phases, specs, strict=True)
    ]
    result = result.with_columns(specs, kept)
    phases = [
        dataclasses.replace(p, own=p.own and (p.own[0], plain(p.own[1]))) for p in result.phases
    ]
    return dataclasses.replace(result, phases=tuple(phases), params=plain(result.params))


@np.errstate(all="ignore")
def _with_crossings(best: Candidate, again: Again) -> Candidate | None:
    """The optimum with the crossings of a path that ignored them."""
    task, blind = best.task, best.result
    placed = _placed(task, blind)
    passages = [_Passage.of(*each) for each in placed]
    changes = {
        stage.name: _pinned(stage.problem, passage, np.abs(passage.along(*at)[1]).max(axis=0))
        for stage, passage, at in zip(stages_of(task.problem), passages, placed, strict=True)  # type: ignore[arg-type]
        if passage
    }
    if not changes:
        return None
    pinned = again(Task.of(_restated(task.problem, changes), task.options), blind).result  # type: ignore[arg-type]
    if not pinned.success:
        return None
    result, success = _unpinned(pinned, blind), np.asarray(Status.SUCCESS)
    margin = max(result.error, result.residuals[2])
    for passage, at, part in zip(
        passages, _placed(task, result), pinned.parts.values(), strict=True
    ):
        if passage and not passage.is_kept(*at, part.params.open()[_TIMES]):
            return None
        is_known = bool(passage) or scheme_of(at[0].spec).is_exact
        if at[0].roughness.jumps and jumps.blamed_columns(*at, success, margin, is_known).any():
            return None
    return best.with_result(after(dataclasses.replace(blind, notes=()), result))


def _jumps(best: Candidate) -> bool:
    task = best.task
    return (
        bool(best.result.status == Status.JUMP)
        and task.is_default
        and task.refines
        and not (task.noise or best.result.is_ensemble)
    )


CROSSINGS = Remedy(_jumps, _with_crossings)
