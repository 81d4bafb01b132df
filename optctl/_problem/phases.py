"""The statement of a problem in several phases."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._display import Displayed
from optctl._engine.trees import Params, Record
from optctl._errors import ProblemError
from optctl._problem import reading, times
from optctl._problem.forms import FormsByPhase
from optctl._problem.layout import EMPTY
from optctl._problem.markers import Discrete, Ends, Free, Time
from optctl._problem.problem import Problem
from optctl._problem.stages import Phase, Stage, as_read, in_phase, staged
from optctl._problem.values import check_names
from optctl._tracing.function import Function

_MERGED = ("initial", "final", "params", "bounds", "controls", "algebraic")
_OWN = ("params", "t0", "maximize", "constraints", "ends_cost")


def _parents(phases: object) -> dict[str, str | None]:
    """The phase that each follows, with every phase placed just after it or its last branch."""
    if not (isinstance(phases, Mapping) and phases):
        raise ProblemError("phases must be a dict of oc.Phase by name, with at least one.")
    parents: dict[str, str | None] = {}
    for name, phase in phases.items():
        if not (name and isinstance(name, str) and isinstance(phase, Phase)):
            raise ProblemError(f"phases[{name!r}] must be an oc.Phase, under a name that is text.")
        with in_phase(name):
            check_names([phase.after] * (phase.after is not None), phases, "after", "phase")
        parents[name] = phase.after or next(reversed(parents), None)

    def descendants(parent: str | None) -> list[str]:
        found, waiting = [], [parent]
        while waiting:
            found.append(waiting.pop())
            waiting += [name for name in reversed(parents) if parents[name] == found[-1]]
        return list(filter(None, found))

    order = descendants(None)
    if lost := [name for name in parents if name not in order]:
        chain = ", ".join(f"{name!r} follows {parents[name]!r}" for name in lost)
        raise ProblemError(f"The phases go in a circle, so check each `after`: {chain}.")
    return {name: parents[name] for name in order}


def _with_the_rest_of_each_branch(old: PyTree, new: PyTree) -> PyTree:
    if not (isinstance(old, dict) and isinstance(new, Mapping)):
        return new
    return old | {key: _with_the_rest_of_each_branch(old.get(key), new[key]) for key in new}


class MultiPhase(Displayed, Record):
    """A problem in phases, each with its own states, controls, dynamics and limits.

    The cost is the sum of every phase's costs and of `ends_cost(t0, x0, tf, xf, p)`, whose first
    four arguments are dicts by phase. `constraints` are `Ends`, with the same arguments. All phases
    share `params`, the `Free` ones too.

    Args:
        phases: `{name: oc.Phase(...)}`, in their order.
        params: Those that all phases share, the `Free` ones too.
        t0: The start of the first phase: a number or `Free`.
        maximize: Whether to make the cost greatest.
        constraints: A list of `Ends`, which link any of the phases.
        ends_cost: A cost on the same arguments as an `Ends`.

    Example:
        ```python
        def leg(speed, **parts):
            return oc.Phase(lambda t, x, u, p: {"km": speed}, duration=oc.Free(1.0), **parts)

        trip = oc.MultiPhase(
            {"walk": leg(5, initial={"km": 0}, final={"km": 2}), "ride": leg(20, final={"km": 12})}
        )
        print(oc.solve(trip)["ride"].tf)
        ```
    """

    params: Params
    t0: Time
    constraints: tuple[Ends, ...]
    ends_cost: Function | None
    _phases: tuple[Phase, ...]
    maximize: bool = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    # A transformation sorts the keys of dicts, and these keep the order in which they were written.
    _written: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        phases: Mapping[str, Phase],
        *,
        params: Mapping[str, object] | None = None,
        t0: ArrayLike | Free = 0,
        maximize: bool = False,
        constraints: Sequence[Ends] = (),
        ends_cost: Callable | None = None,
    ) -> None:
        parents = _parents(phases)
        linked = {name: dataclasses.replace(phases[name], after=parents[name]) for name in parents}
        self.params, self.t0 = reading.params(params, EMPTY), times.read(t0, "t0")
        self.maximize, self._names = bool(maximize), tuple(parents)
        stages = staged(linked, self.params, self.t0, self.maximize)
        self._phases = tuple(map(as_read, linked.values(), stages))
        self._written = tuple(
            (s.problem._states + s.problem._controls + s.problem._algebraic).names for s in stages
        )
        tracer = reading.Tracer(EMPTY, EMPTY, self.params, True)
        tracer.x = {stage.name: stage.problem._tracer().x for stage in stages}
        tracer.forms["x"] = FormsByPhase.of({s.name: s.problem._states.form for s in stages})
        tracer.t = dict.fromkeys(parents, tracer.t)
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        if not all(isinstance(item, Ends) for item in listed):
            raise ProblemError("A MultiPhase takes only oc.Ends; put other constraints in a phase.")
        self.constraints = reading.constraints(listed, tracer, self.t0, stages[-1].problem.tf)
        self.ends_cost = None if ends_cost is None else tracer.of_ends(ends_cost, "ends_cost", True)

    @property
    def phases(self) -> dict[str, Phase]:
        def in_order(phase: Phase, written: tuple[str, ...]) -> Phase:
            rank = lambda item: written.index(item[0]) if item[0] in written else -1
            parts = {part: getattr(phase, part) for part in ("initial", "controls", "algebraic")}
            named: dict[str, PyTree] = {
                k: dict(sorted(v.items(), key=rank)) for k, v in parts.items() if type(v) is dict
            }
            return dataclasses.replace(phase, **named)

        return dict(zip(self._names, map(in_order, self._phases, self._written), strict=True))

    def replace(
        self, *, phases: Mapping[str, Mapping[str, PyTree]] | None = None, **changes: PyTree
    ) -> "MultiPhase":
        """A copy with some parts changed: its own, or by `phases={name: {part: value}}` a phase's.

        As in `Problem.replace`, the named entries of a dict change and the others stay. A `tf` or a
        `duration` takes the place of the other.
        """
        check_names(changes, _OWN, "replace", "part of a MultiPhase; a phase's go in phases=")
        check_names(changes.get("params", {}), self.params, "replace(params=...)", "shared param")
        changes["params"] = self.params | dict(changes.get("params", {}))
        stated = self.phases
        check_names(phases or {}, stated, "replace(phases=...)", "phase")
        for name, given in (phases or {}).items():
            with in_phase(name):
                stated[name] = self._changed(stated[name], given)
        return self._with_phases(stated, **changes)

    def _with_phases(self, phases: Mapping[str, Phase], **changes: PyTree) -> "MultiPhase":
        return MultiPhase(phases, **{name: getattr(self, name) for name in _OWN} | changes)

    def _from(self, name: str, t0: Time, **parts: object) -> "MultiPhase":
        """What is left of it, from a time within the phase of this name."""
        rest = dict(list(self.phases.items())[self._names.index(name) :])
        parts |= {"duration": None} if "tf" in parts else {}
        rest[name] = dataclasses.replace(rest[name], after=None, jump=None, **parts)  # type: ignore[arg-type]
        return self._with_phases(rest, t0=t0)

    def _changed(self, phase: Phase, given: Mapping[str, PyTree]) -> Phase:
        known = [field.name for field in dataclasses.fields(Phase)]
        check_names(given, known, "replace", "part of a phase")
        params = self.params | dict(phase.params or {})
        check_names(given.get("params", {}), params, "replace(params=...)", "entry of params")
        changes: dict[str, PyTree] = (
            {"tf": None, "duration": None} if given.keys() & {"tf", "duration"} else {}
        )
        for part, value in given.items():
            old = getattr(phase, part)
            merges = part in _MERGED and isinstance(value, Mapping) and isinstance(old, dict)
            if merges and part != "params":
                value = _with_the_rest_of_each_branch(old, value)
            if isinstance(value, Discrete) and isinstance(old, Discrete):
                value = dataclasses.replace(value, _count=old._count)
            changes[part] = old | dict(value) if merges else value
        return dataclasses.replace(phase, **changes)

    @property
    def _steps(self) -> int:
        """The most in any phase, if all are in discrete time."""
        counts = [getattr(phase.dynamics, "_count", 0) for phase in self._phases]
        return max(counts) * all(counts)

    def _stages(self) -> list[Stage]:
        return staged(self.phases, self.params, self.t0, self.maximize)

    def _current(self) -> "MultiPhase":
        """As for a problem. Each stage traces its own functions again, if it must."""
        return self.replace() if self.constraints or self.ends_cost else self

    def _extensions(self) -> list[str]:
        return ["phases"]

    def _summary(self) -> dict[str, str]:
        def outline(stage: Stage) -> str:
            rows = stage.problem._summary()
            after = self._phases[self._names.index(stage.name)].after
            parts = {"after": after} | {k: rows[k] for k in ("states", "controls", "algebraic")}
            return "; ".join(f"{part} {text}" for part, text in parts.items() if text)

        return {stage.name: outline(stage) for stage in self._stages()} | {
            "the cost is": "maximised" if self.maximize else "minimised",
            "params": ", ".join(self.params),
            "constraints": ", ".join(type(item).__name__ for item in self.constraints),
        }


def stages_of(problem: Problem | MultiPhase) -> list[Stage]:
    if isinstance(problem, MultiPhase):
        return problem._stages()
    return [Stage("", problem, own_params=tuple(problem.params))]
