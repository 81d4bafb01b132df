"""Letting the mesh slide, so that a pulse or a switch can travel with it.

On a fixed mesh a sharp feature crosses one interval in several iterations, and may lodge in one.
With a few knots free to move, the same distance is a smooth change of those knots.
"""

import dataclasses
from functools import partial
from itertools import accumulate

import numpy as np

from optctl._model.links import Joint, Links, Site
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.trajectory import Start
from optctl._numerics.arrays import Array, as_real, padded, to_host
from optctl._problem.layout import Layout
from optctl._solve.remedies.refinement import exploits_mesh, gave_up, is_slow
from optctl._solve.remedies.remedy import Again, Candidate, Remedy, gain_over, is_better
from optctl._solve.run import Answer
from optctl._solve.task import Task
from optctl._transcription.steps import scheme_of

_SHARES = np.array([0.25, 0.5, 0.75])  # of the duration, near which the knots start
_REACH = 0.45  # of the way to the next knot
_ROUNDS, _STEPS = 5, 100
SLOW_STEPS = (
    80  # iterations from the solution on the last mesh, after which something is travelling
)


def _knots(model: PhaseModel, edges: Array) -> np.ndarray:
    """None where there are fixed times, or no free-form controls to make a sharp feature."""
    is_timed = len(model.segments.knots) > 2 or model.roughness.breaks or model.samples
    if is_timed or model.sampling or scheme_of(model.spec).is_exact or not model.spec.controls.size:
        return np.zeros(0)
    inner = np.asarray(edges)[1:-1]
    return (
        np.unique(inner[np.abs(inner[:, None] - _SHARES).argmin(axis=0)]) if len(inner) else inner
    )


def _with_free_knots(model: PhaseModel, start: Start) -> tuple[PhaseModel, Start]:
    path, inner = start.path, _knots(model, start.path.edges)
    if not len(inner):
        return model, start
    knots, widened = as_real([0, *inner, 1]), partial(model.spec.with_switch_columns, len(inner))
    ranges = inner + _REACH * np.stack([knots[:-2] - inner, knots[2:] - inner])
    path = path._replace(
        theta=as_real(np.append(path.theta, inner)),
        first=widened(path.first, 0),
        along=path.along._replace(coefficients=widened(path.along.coefficients, 0)),
        last=widened(path.last, 0),
    )
    return model.with_free_knots(knots, ranges), start._replace(
        path=path, scale=widened(start.scale, 1)
    )


def _with_room(links: Links, phases: tuple[PhaseModel, ...]) -> Links:
    """With the free knots of all phases at the end of the shared theta."""
    specs, size = [phase.spec for phase in phases], links.spec.p
    firsts = list(accumulate((spec.switches for spec in specs), initial=size))
    slots = [range(firsts[i], firsts[i + 1]) for i in range(len(specs))]
    added, unit = firsts[-1] - size, np.eye(firsts[-1])

    def joint(old: Joint, own: range) -> Joint:
        return old._replace(
            reading=as_real(np.vstack([padded(old.reading, 0, added), unit[own]])),
            offset=padded(old.offset, 0, len(own)),
            clock=np.insert(old.clock, [size] * added, 0, axis=1),
        )

    sources = [
        (Site(index, False), column)
        for index, spec in enumerate(specs)
        for column in range(spec.variables - spec.switches, spec.variables)
    ]
    return dataclasses.replace(
        links,
        spec=dataclasses.replace(
            links.spec, design=links.spec.design + Layout.of({"knots": (added,)})
        ),
        roles=tuple(
            role._replace(spec=spec, slots=(*role.slots, *own))
            for role, spec, own in zip(links.roles, specs, slots, strict=True)
        ),
        sources=(*links.sources, *sources),
        joints=tuple(map(joint, links.joints, slots)),
    )


def _loosened(model: Model, starts: tuple[Start, ...]) -> tuple[Model, tuple[Start, ...]]:
    phases, starts = zip(*map(_with_free_knots, model.phases, starts), strict=True)
    return Model(phases, model.links and _with_room(model.links, phases)), starts


def _as_guess(result: Result) -> Result:
    """A warm start on the mesh where the knots ended, whether or not it converged."""
    specs = [phase.spec for phase in result.phases]
    knots = [range(spec.variables - spec.switches, spec.variables) for spec in specs]
    kept = [np.delete(np.arange(s.columns), own) for s, own in zip(specs, knots, strict=True)]
    found = result.with_columns([dataclasses.replace(spec, switches=0) for spec in specs], kept)
    return dataclasses.replace(found, status=0 * result.status)


def slid(task: Task, result: Result) -> Answer | None:
    """A solution on a mesh of the same size that is truly better, if sliding finds one."""
    guess, iterations, limit = _as_guess(to_host(result)), 0, np.asarray(_STEPS, np.int32)
    started = lambda: task.started(guess, guess.meshes, False)._replace(max_steps=limit)
    for _ in range(_ROUNDS):
        inputs = started()
        model, starts = _loosened(inputs.model, inputs.starts)
        if not any(phase.spec.switches for phase in model.phases):
            return None
        found = task.run(inputs._replace(model=model, starts=starts)).result
        gain, iterations = gain_over(guess, found), iterations + int(found.iterations)
        guess = _as_guess(found) if gain > 0 else guess
        if not gain > 1:
            break
    answer = task.run(started())
    found = dataclasses.replace(answer.result, iterations=answer.result.iterations + iterations)
    return answer._replace(result=found) if is_better(result, found) else None


def _travels(best: Candidate) -> bool:
    task, result = best.task, best.result
    is_spent = task.is_default and task.refines and gave_up(result, task.settings)
    return is_spent and is_slow(result) and not exploits_mesh(result)


def _slide(best: Candidate, _: Again) -> Candidate | None:
    answer = slid(best.planned, best.result)
    return answer and best._replace(answer=answer)


SLIDE = Remedy(_travels, _slide)
