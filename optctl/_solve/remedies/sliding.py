"""Letting the mesh slide, so that a pulse or a switch can travel with it.

On a fixed mesh a sharp feature crosses one interval in several iterations, and may lodge in one.
With a few knots free to move, the same distance is a smooth change of those knots.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np

from optctl._model.links import Joint, Links, Site
from optctl._model.model import Canonical, Chain
from optctl._model.phase import Limits, PhaseModel, cost_size
from optctl._model.result import AnyResult, PhasedResult, Result
from optctl._model.trajectory import Start
from optctl._numerics.arrays import Array, as_real, padded
from optctl._problem.layout import Layout
from optctl._solve.attempts import Inputs
from optctl._solve.run import Answer

_SHARES = np.array([0.25, 0.5, 0.75])  # of the duration, near which the knots start
_REACH = 0.45  # of the way to the next knot
_ROUNDS, _STEPS = 5, 100
SLOW_STEPS = (
    80  # iterations from the solution on the last mesh, after which something is travelling
)
_GAIN = 2.0  # times the estimated errors: a fall in cost that the mesh cannot have faked


def _knots(model: PhaseModel, edges: Array) -> np.ndarray:
    """None where there are fixed times, or no free-form controls to make a sharp feature."""
    is_timed = len(model.segments.knots) > 2 or model.roughness.breaks or model.samples
    if is_timed or model.sampling or not model.spec.controls.size:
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


def _loosened(model: Canonical, starts: tuple[Start, ...]) -> tuple[Canonical, tuple[Start, ...]]:
    phases, starts = zip(*map(_with_free_knots, model.phases, starts), strict=True)
    if isinstance(model, Chain):
        return dataclasses.replace(
            model, phases=phases, links=_with_room(model.links, phases)
        ), starts
    return phases[0], starts


def _without_knots(phase: Result) -> Result:
    spec, path = phase.spec, phase.path
    kept = spec.variables - spec.switches
    narrowed = lambda columns: np.delete(columns, slice(kept, spec.variables), axis=-1)
    path = path._replace(
        theta=path.theta[: spec.p - spec.switches],
        first=narrowed(path.first),
        along=path.along._replace(coefficients=narrowed(path.along.coefficients)),
        last=narrowed(path.last),
    )
    return dataclasses.replace(
        phase,
        spec=dataclasses.replace(spec, switches=0),
        path=path,
        scale=narrowed(phase.scale),
        limits=Limits(*map(narrowed, phase.limits)),
    )


def _as_guess(result: AnyResult) -> AnyResult:
    """A warm start on the mesh where the knots ended, whether or not it converged."""
    if isinstance(result, PhasedResult):
        found: AnyResult = dataclasses.replace(
            result, phases=tuple(map(_without_knots, result.phases))
        )
    else:
        found = _without_knots(result)
    size = sum(phase.spec.columns for phase in getattr(found, "phases", [found]))
    return dataclasses.replace(found, violations=np.zeros(size), status=0 * result.status)


def gain_over(earlier: AnyResult, later: AnyResult) -> float:
    """The fall in cost, over what the errors of the two could explain."""
    scale = next(iter(earlier.parts.values())).scale[-1]
    fall = (earlier.cost - later.cost) / scale / cost_size(earlier.cost / scale)
    return float(fall / (_GAIN * (earlier.error + later.error) + earlier.residuals[2]))


def slid(
    result: AnyResult, started: Callable[[AnyResult], Inputs], run: Callable[[Inputs], Answer]
) -> Answer | None:
    """A solution on a mesh of the same size that is truly better, if sliding finds one."""
    guess, iterations = dataclasses.replace(result, status=0 * result.status), 0
    for _ in range(_ROUNDS):
        inputs = started(guess)
        model, starts = _loosened(inputs.model, inputs.starts)
        if not any(phase.spec.switches for phase in model.phases):
            return None
        found = run(
            inputs._replace(model=model, starts=starts, max_steps=np.asarray(_STEPS, np.int32))
        ).result
        gain, iterations = gain_over(guess, found), iterations + int(found.iterations)
        guess = _as_guess(found) if gain > 0 else guess
        if not gain > 1:
            break
    answer = run(started(guess)._replace(max_steps=np.asarray(_STEPS, np.int32)))
    found = dataclasses.replace(answer.result, iterations=answer.result.iterations + iterations)
    is_better = found.success and (gain_over(result, found) > 1 or not result.success)
    return answer._replace(result=found) if is_better else None
