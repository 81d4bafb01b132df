"""The user's functions of the ends, called on the ends of integrated paths."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, xp
from optctl._engine.trees import Params, Variables
from optctl._model.linking import ends_constraints
from optctl._model.links import periodic_label
from optctl._model.terms.prices import Prices
from optctl._model.translate import design_parameters
from optctl._problem.markers import Lasting, Priced, Until, is_soft
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage
from optctl._problem.values import interval


class Reached(NamedTuple):
    """The arguments of an `Ends`."""

    t0: Array
    x0: Variables
    tf: Array
    xf: Variables
    p: Params


class Condition(NamedTuple):
    phase: int  # whose scale for the label judges it
    label: str
    miss: Array


def _of_all(problem: MultiPhase, stages: Sequence[Stage], reached: Sequence[Reached]) -> Reached:
    by_phase = [
        {stage.name: each[i] for stage, each in zip(stages, reached, strict=True)} for i in range(4)
    ]
    params = dict(problem.params)
    for name in (name for name in params if design_parameters({name: params[name]})[0]):
        users = (
            each
            for stage, each in zip(stages, reached, strict=True)
            if name not in stage.own_params
        )
        params[name] = next(users).p[name]
    return Reached._make([*by_phase, params])


def _statements(
    problem: Problem | MultiPhase, stages: Sequence[Stage], reached: Sequence[Reached]
) -> Iterator[tuple[int, Problem | MultiPhase, Reached]]:
    for index, (stage, own) in enumerate(zip(stages, reached, strict=True)):
        yield index, stage.problem, own
    if isinstance(problem, MultiPhase):
        yield len(stages) - 1, problem, _of_all(problem, stages, reached)


def cost(
    problem: Problem | MultiPhase, stages: Sequence[Stage], reached: Sequence[Reached]
) -> Array:
    parts = _statements(problem, stages, reached)
    return as_real(
        sum(part.ends_cost(*args).reshape(()) for _, part, args in parts if part.ends_cost)
    )


def carried(stage: Stage, before: Stage, end: Reached, params: Params) -> dict[str, Array]:
    """The states that a phase takes from the end of its parent."""
    states = before.problem._states
    changed = states.named(stage.jump(end.tf, end.xf, params)) if stage.jump else {}
    return {name: (states.named(end.xf) | changed)[name] for name in stage.carried}


def _outside(value: Array, limits: tuple[Array, Array]) -> Array:
    return value - xp.clip(value, *limits)


def conditions(
    problem: Problem | MultiPhase, stages: Sequence[Stage], reached: Sequence[Reached]
) -> Iterator[Condition]:
    """By how much each link is broken. A joint has the label of its state."""
    for index, part, args in _statements(problem, stages, reached):
        for label, item in ends_constraints(part).items():
            yield Condition(index, label, _outside(item.fn(*args), interval((item.lo, item.hi))))
    for index, (stage, own) in enumerate(zip(stages, reached, strict=True)):
        x0, xf = map(stage.problem._states.named, (own.x0, own.xf))
        for name in stage.problem.periodic:
            yield Condition(index, periodic_label(name), xf[name] - x0[name])
        if stage.parent is not None:
            taken = carried(stage, stages[stage.parent], reached[stage.parent], own.p)
            yield from (Condition(index, name, x0[name] - taken[name]) for name in taken)


def soft_conditions(
    problem: Problem | MultiPhase, stages: Sequence[Stage], reached: Sequence[Reached]
) -> Iterator[tuple[int, str, Priced, Array]]:
    """Each soft `Ends`, with its phase, its label and its excess."""
    for index, part, args in _statements(problem, stages, reached):
        for label, item in ends_constraints(part).items():
            if is_soft(item):
                miss = _outside(item.fn(*args), interval((item.lo, item.hi)))  # type: ignore[attr-defined]
                yield index, label, item, xp.abs(miss)


def penalty(item: Priced, excess: Array) -> Array:
    prices = (as_real(0 if each is None else each) for each in (item.price, item.squared))
    return xp.sum(Prices(*prices).penalty(excess))


def time_miss(stage: Stage, times: np.ndarray, parent_end: float | None) -> float:
    """How far a phase's start and end are from those stated, as a share of its duration."""
    tf, (start, end) = stage.problem.tf, times[[0, -1]]
    misses: list[PyTree] = [
        _outside(start, interval(stage.problem.t0)),
        0 if parent_end is None else start - parent_end,
    ]
    if isinstance(tf, Lasting):
        misses.append(_outside(end - start, interval(tf.duration)))
    elif not isinstance(tf, Until):
        misses.append(_outside(end, interval(tf)))
    return float(max(map(abs, misses)) / (end - start))
