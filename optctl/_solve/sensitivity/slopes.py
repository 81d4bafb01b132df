"""The derivatives of an answer that the host has found, with no compilation.

The driver may have rewritten the model in ways that need the host. So the model is made once more
as a trace makes it, and a few iterations settle the answer in that. The optimality conditions of
that model are then differentiated just as under `jit`, and the host runs their trace.
"""

import dataclasses
from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import jax
import numpy as np

from optctl._engine.arrays import Array, T, is_real, join, strongly_typed
from optctl._engine.trees import Boxed
from optctl._host.calls import as_result_of
from optctl._host.interpreter import interpreted
from optctl._methods.interior.method import InteriorPoint, live_program, program_of
from optctl._methods.interior.sensitivity import change_of_cost
from optctl._methods.interior.state import State
from optctl._model.freedom import Freedom
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, Scales, cost_size
from optctl._model.result import PhaseResult, Result
from optctl._model.spec import Spec
from optctl._numerics.implicit import nan_slopes_unless, shielded
from optctl._scaling.linked import scales_by_phase
from optctl._solve.attempts import Inputs
from optctl._solve.remedies import cells, sliding
from optctl._solve.remedies.refinement import after
from optctl._solve.remedies.remedy import Candidate
from optctl._solve.run import Values, values_of
from optctl._solve.settings import Options
from optctl._solve.task import Task
from optctl._transcription import mesh

_WORSE = 10.0  # times the error that the answer had: more shows that its arcs were misread


class _Stuck(Exception):
    """The knots cannot be free."""


class _Placing(NamedTuple):
    """What a start and the remedies have chosen for a phase."""

    when: Array
    knots: Array
    smoothing: Array
    steady: Array | None

    @classmethod
    def of(cls, phase: PhaseModel) -> "_Placing":
        return cls(phase.when, phase.segments.knots, phase.smoothing, phase.steady)

    def applied(self, phase: PhaseModel) -> PhaseModel:
        segments = phase.segments._replace(knots=self.knots)
        return dataclasses.replace(
            phase, when=self.when, segments=segments, smoothing=self.smoothing, steady=self.steady
        )


class Settled(NamedTuple):
    """All of an answer that its derivatives need."""

    success: Array
    theta: Array  # at which its breaks are planned
    room: Boxed  # for how many
    placings: tuple[_Placing, ...]
    freedom: Freedom | None  # of the knots on the jumps of the controls
    scales: tuple[Scales, ...]
    state: State
    is_priced: Boxed  # whether the price on the controls' bends is more than the tolerance


def _planned(problem: Boxed, theta: Array, room: Boxed) -> Model:
    model = Task.of(problem.open(), Options(intervals=1)).model
    has_breaks = any(phase.roughness.breaks for phase in model.phases)
    return cells.planned(model, theta, room.open()) if has_breaks else model


def _scaled_as(found: Result, inputs: Inputs) -> Inputs:
    """The price on a control's bends is in these scales, so others would move the answer."""

    def kept(own: Scales, phase: PhaseResult) -> Scales:
        columns = np.array(own.columns)
        columns[phase.spec.u] = phase.scale[phase.spec.u]
        return own._replace(columns=columns, cost=np.asarray(phase.scale[-1]))

    with np.errstate(all="ignore"):
        afresh = strongly_typed(scales_by_phase(inputs.model, inputs.starts))
    return inputs._replace(scales=tuple(map(kept, afresh, found.phases)))


def _settled(
    best: Candidate, counts: Sequence[int], freedom: Freedom | None
) -> tuple[Result, Settled]:
    """On its own mesh, cut to so many intervals in each phase."""
    task, found = best.task, best.result
    theta, room = cells.reached(task.model, found), Boxed.of(max(counts) - 1)

    def tuned(phase: PhaseModel, last: PhaseModel) -> PhaseModel:
        return dataclasses.replace(
            phase, smoothing=last.smoothing, steady=last.steady, stated_scales=last.stated_scales
        )

    model = interpreted(_planned)(Boxed.of(task.problem), theta, room)
    task = task.on(model.mapped(tuned, best.planned.model.phases))
    cuts = [
        mesh.filled_up(np.ones(len(edges) - 1), n)
        for edges, n in zip(found.meshes, counts, strict=True)
    ]
    meshes = list(map(mesh.subdivided, found.meshes, cuts))
    if freedom:
        meshes = [np.asarray(mesh.through_knots(meshes[0], freedom.knots))]
    inputs = task.started(found, meshes, found.success & (freedom is None))
    placings = tuple(map(_Placing.of, inputs.model.phases))
    inputs = sliding.freed(inputs, freedom) if freedom else inputs
    inputs = (
        _scaled_as(found, inputs)
        if found.success
        else inputs._replace(max_steps=0 * inputs.max_steps)
    )
    answer = task.run(inputs, True)
    if freedom:
        answer, has_rested = sliding.without_switches(answer, found.spec, freedom)
        is_as_good = answer.result.error <= max(_WORSE * found.error, inputs.tol)
        if found.success and not (answer.result.success and has_rested and is_as_good):
            raise _Stuck
    assert answer.attempt is not None
    result, (scales, loop, _) = after(found, answer.result), answer.attempt
    if not found.success:
        failure = {name: getattr(found, name) for name in ("status", "residuals", "violations")}
        result = dataclasses.replace(result, **failure)
    with np.errstate(all="ignore"):
        values = program_of(inputs.model.scaled(scales), loop.state).evaluate(loop.state.iterate[0])
    cost = np.sum(values.costs)
    is_priced = Boxed.of(bool(values.cost - cost > inputs.tol * cost_size(cost)))
    return result, Settled(
        result.success, theta, room, placings, freedom, scales, loop.state, is_priced
    )


def _freedoms(found: Sequence[Candidate]) -> list[Freedom]:
    """All of one shape."""
    arcs = [sliding.arcs_of(each.task, each.result) for each in found]
    known = [own for own in arcs if own and own.is_free.any()]
    is_unread = any(each.result.success and not own for each, own in zip(found, arcs, strict=True))
    if is_unread or not (known and found[0].task.refines):
        raise _Stuck
    every = [own or known[0] for own in arcs]  # a member that has failed may take any
    knots, free = max(len(own.knots) for own in every), max(own.is_free.sum() for own in every)
    return [own.with_more(knots).freedom(free) for own in every]


def settled(found: Sequence[Candidate], counts: Sequence[int]) -> list[tuple[Result, Settled]]:
    """All of one shape. A mesh would hold a jump of a control, so each gets a free knot."""
    try:
        pairs = list(map(_settled, found, repeat(counts), _freedoms(found)))
    except _Stuck:
        pairs = [_settled(each, counts, None) for each in found]
    is_priced = Boxed.of(any(at.is_priced.open() for _, at in pairs))
    return [(result, at._replace(is_priced=is_priced)) for result, at in pairs]


def _live(problem: Boxed, at: Settled) -> tuple[Model, Spec]:
    """And the spec that it has without free knots."""
    model = _planned(shielded(at.success, problem), at.theta, at.room)
    model = model.mapped(lambda phase, own: own.applied(phase), at.placings)
    freed = model.mapped(at.freedom.applied) if at.freedom else model
    return freed.scaled(at.scales), model.first.spec


def _gated(results: T, problem: Boxed, success: Array) -> T:
    """Each has a gate of its own, so that one that nobody wants is not differentiated."""
    inputs = join([each for each in problem.arrays if is_real(each)])
    return jax.tree.map(lambda leaf: nan_slopes_unless(success, leaf, inputs), results)


def _cost(problem: Boxed, at: Settled) -> Array:
    model, _ = _live(problem, at)
    change = change_of_cost(live_program(model, at.state), at.state) * model.cost_scale
    return _gated(change, problem, at.success)


def _values(problem: Boxed, at: Settled) -> Values:
    model, spec = _live(problem, at)
    values = values_of(model, InteriorPoint().sensitive(model, at.state, on_host=True))
    if at.freedom:
        phase = values.phases[0].with_columns(spec, at.freedom.kept(spec))
        values = values._replace(phases=(phase,))
    return _gated(values, problem, at.success)


def _error(problem: Boxed, error: Array) -> Array:
    """The estimate is no smooth function, and a derivative of it is NaN."""
    return nan_slopes_unless(np.False_, error, problem)


def with_slopes(result: Result, problem: Boxed, at: Settled) -> Result:
    values = Values(*(getattr(result, name) for name in Values._fields))
    values = as_result_of(_values, values, problem, at)
    # The Lagrangian gives the slope of the cost with that price, and needs no factorisation.
    if not at.is_priced.open():
        values = values._replace(cost=as_result_of(_cost, result.cost, problem, at))
    error = as_result_of(_error, result.error, problem, result.error)
    return dataclasses.replace(result, **values._asdict(), error=error)
