"""A phase as it is written, and as a problem of its own that starts where another ends."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import as_real, xp
from optctl._engine.trees import Numbers, Record
from optctl._errors import ProblemError
from optctl._problem import reading, times, values
from optctl._problem.layout import EMPTY
from optctl._problem.markers import Discrete, Free, Lasting, Time, Until
from optctl._problem.problem import Problem
from optctl._problem.samples import Samples
from optctl._problem.values import check_names, default_value, interval
from optctl._tracing.function import Function

_AS_IN_A_PROBLEM = (
    *("dynamics", "final", "controls", "algebraic", "bounds"),
    *("running_cost", "terminal_cost", "constraints", "samples", "breaks"),
)


class Phase(Record):
    """One part of a `MultiPhase`. What it shares with `Problem` means the same here.

    Args:
        dynamics: As for `Problem`.
        tf: Its end on the clock: a number, `Free` or `Until`.
        duration: In the place of `tf`, a number or `Free`.
        after: The phase at whose end it starts; by default, the one before it.
        initial: In a later phase, a value fixes a state, `Free` frees it, a new name adds one and
            `None` drops one. The others are continuous.
        jump: `jump(t, x, p)` gives, from that end, the states that change or are new.
        final: The values that some states must have at its end.
        controls: Its own controls. None is inherited.
        algebraic: Its own algebraic variables.
        params: Its own, which add to the shared ones or override them.
        bounds: The limits on its states.
        running_cost: Its integral over this phase adds to the cost.
        terminal_cost: Its value at the end of this phase adds to the cost.
        constraints: As for `Problem`, within this phase.
        breaks: As for `Problem`.
        samples: As for `Problem`, at times within this phase.

    Example:
        ```python
        coast = oc.Phase(
            lambda t, x, u, p: {"h": x["v"], "v": -9.81},
            jump=lambda t, x, p: {"v": 0.9 * x["v"]},
            tf=oc.Until(lambda t, x, p: x["v"], 20.0),
        )
        ```
    """

    dynamics: Callable | Discrete
    _: dataclasses.KW_ONLY
    tf: PyTree = None
    duration: PyTree = None
    after: str | None = eqx.field(default=None, static=True)
    initial: PyTree = None
    jump: Callable | None = None
    final: PyTree = None
    controls: PyTree = None
    algebraic: Mapping[str, Free] | None = None
    params: Mapping[str, object] | None = None
    bounds: PyTree = None
    running_cost: Callable | None = None
    terminal_cost: Callable | None = None
    constraints: Sequence = ()
    breaks: Numbers = ()
    samples: Samples | None = None


class Stage(NamedTuple):
    """A phase as a problem of its own, in which what it inherits is free."""

    name: str
    problem: Problem
    parent: int | None = None
    jump: Function | None = None
    carried: tuple[str, ...] = ()  # the states that come from the parent, through any jump
    own_params: tuple[str, ...] = ()


@contextlib.contextmanager
def in_phase(name: str, kind: str = "phase") -> Iterator[None]:
    """Name the phase in any complaint. A plain problem is a phase with no name."""
    try:
        yield
    except ProblemError as error:
        if not name:
            raise
        raise ProblemError(f"In {kind} {name!r}: {error}") from error


in_member = functools.partial(in_phase, kind="member")


def _end(phase: Phase, start: PyTree, deadline: PyTree) -> PyTree:
    """With no guess, a free end is guessed halfway to the next fixed one."""
    if (phase.tf is None) == (phase.duration is None):
        raise ProblemError(
            f"Give tf or duration; it has {'neither' if phase.tf is None else 'both'}."
        )
    is_clock = phase.tf is not None
    given = phase.tf if is_clock else phase.duration
    if isinstance(given, Free) and given.guess is None and deadline is not None:
        given = times.read(given, "tf" if is_clock else "duration")
        assert isinstance(given, Free)
        origin = default_value(start)
        halfway = (deadline - origin) / 2 + origin * is_clock
        given = Free(xp.clip(halfway, *interval(given)), given.lo, given.hi)
    return given if is_clock else Lasting(given)


def _with_shape(value: PyTree, shape: values.Shape) -> PyTree:
    """One number stands for each component of an inherited state."""
    if not shape or values.shape_of(value):
        return value
    if isinstance(value, Free):
        return Free(value.guess, interval(value)[0] + np.zeros(shape), value.hi)
    return value + np.zeros(shape)


def _inherited(
    phase: Phase, parent: Problem, params: dict
) -> tuple[PyTree, Function | None, tuple]:
    """The start of a later phase, its traced jump, and the states that it carries."""
    states, jump = parent._states, None
    shapes, changed = dict(states.items()), {}
    if phase.jump is not None:
        tracer = reading.Tracer(states + parent._algebraic, EMPTY, params, True)
        jump = tracer.function(phase.jump, "jump", along=False)
        changed = states.named(jump.result)
        if not isinstance(changed, dict):
            raise ProblemError("jump must return a dict of the states that change or are new.")
        shapes |= {name: value.shape for name, value in changed.items()}
    given = {} if phase.initial is None else states.named(phase.initial)
    if not isinstance(given, Mapping):
        raise ProblemError(f"initial must be a dict by state, not {given!r}.")
    check_names([k for k in given if given[k] is None], shapes, "initial", "state to drop")
    for name in changed.keys() & given.keys():
        raise ProblemError(f"Both jump and initial set {name!r}; leave it out of one.")
    start = {name: _with_shape(Free(), shape) for name, shape in shapes.items()}
    for name, value in given.items():
        if value is None:
            del start[name]
        else:
            start[name] = _with_shape(
                values.entry(value, f"initial[{name!r}]"), shapes.get(name, ())
            )
    carried = tuple(name for name in start if name not in given)
    return states.tree(states.bare(start) if len(start) == 1 else start), jump, carried


def _end_as_start(problem: Problem) -> PyTree:
    end = as_real(times.guessed_end(problem.t0, problem.tf))
    return Free(end) if times.has_free_end(problem.t0, problem.tf) else end


def _deadline(name: str, phases: dict[str, Phase]) -> PyTree:
    """The end of the first later phase that has a fixed `tf`, or None."""
    line = {name}
    for later, phase in phases.items():
        if phase.after in line:
            line.add(later)
            if not isinstance(phase.tf, Free | Until | None):
                with in_phase(later):
                    return times.read(phase.tf, "tf")
    return None


def _stage(name: str, phases: dict[str, Phase], done: list[Stage], whole: dict) -> Stage:
    phase, deadline = phases[name], _deadline(name, phases)
    with in_phase(name):
        own = reading.params(phase.params, EMPTY)
        params, index, jump, carried = whole["params"] | own, None, None, ()
        initial, t0 = phase.initial, whole["t0"]
        if phase.after is not None:
            index = list(phases).index(phase.after)
            initial, jump, carried = _inherited(phase, done[index].problem, params)
            t0 = _end_as_start(done[index].problem)
        elif phase.jump is not None or initial is None:
            raise ProblemError("The first phase starts from initial, and has no jump.")
        parts = {part: getattr(phase, part) for part in _AS_IN_A_PROBLEM}
        parts |= {"initial": initial, "t0": t0, "tf": _end(phase, t0, deadline)}
        problem = Problem(**parts, params=params, maximize=whole["maximize"])
        if problem._levels():
            raise ProblemError("A phase cannot have Levels; only a single oc.Problem can.")
        if problem._is_random():
            raise ProblemError("A phase cannot have noise; only a single oc.Problem can.")
    return Stage(name, problem, index, jump, carried, tuple(own))


def staged(phases: dict[str, Phase], params: dict, t0: Time, maximize: bool) -> list[Stage]:
    stages: list[Stage] = []
    for name in phases:
        stages.append(
            _stage(name, phases, stages, {"params": params, "t0": t0, "maximize": maximize})
        )
    return stages


def as_read(phase: Phase, stage: Stage) -> Phase:
    """With its functions traced and its numbers as arrays."""
    problem, initial = stage.problem, stage.problem._parts()["initial"]
    if stage.parent is not None:
        named = problem._states.named(initial)
        given = {} if phase.initial is None else problem._states.named(phase.initial)
        initial = {name: named.get(name) for name in given}
    given = phase.tf if phase.duration is None else phase.duration
    end = problem.tf if phase.duration is None else problem.tf.duration
    if isinstance(given, Free) and given.guess is None:
        end = Free(None, end.lo, end.hi)
    parts = {part: value for part, value in problem._parts().items() if part in _AS_IN_A_PROBLEM}
    parts["tf" if phase.duration is None else "duration"] = end
    params = {name: problem.params[name] for name in stage.own_params}
    return dataclasses.replace(phase, **parts, initial=initial, jump=stage.jump, params=params)
