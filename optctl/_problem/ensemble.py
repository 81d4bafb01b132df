"""The statement of several problems that share parameters or controls."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from optctl._display import Displayed
from optctl._engine import stacks
from optctl._engine.arrays import Array, as_real, is_traced, xp
from optctl._engine.trees import Boxed, Record
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._problem import sampling, times, values
from optctl._problem.markers import Free
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.samples import with_length
from optctl._problem.stages import in_member
from optctl._problem.values import Shape, check_names, exceeds

_SHOWN = 8  # names in a display


def _shared_as(name: str, problem: Problem) -> tuple[str, list[Shape]]:
    """Whether it is a control or a parameter there, and the shapes of what is free."""
    if name in problem._controls.names:
        return "a control", [dict(problem._controls.items())[name]]
    check_names([name], [*problem._controls.names, *problem.params], "share", "control or param")
    leaves = jax.tree.leaves(problem.params[name], is_leaf=values.is_marker)
    if not (free := [leaf for leaf in leaves if isinstance(leaf, Free)]):
        raise ProblemError(f"Write params[{name!r}] as oc.Free, or leave it out of share.")
    return "a parameter", list(map(values.shape_of, free))


def _check_alike(problem: Problem, first: Problem, name: str, share: tuple[str, ...]) -> None:
    """Against the first member, which has this name."""
    if problem._is_random():
        raise ProblemError("A member cannot have noise; make a member for each of its values.")
    if problem._levels():
        raise ProblemError("A member cannot have Levels; only a single oc.Problem can.")
    if problem.maximize != first.maximize:
        raise ProblemError(f"maximize is {problem.maximize}, but {first.maximize} in {name!r}.")
    if bool(problem._steps) != bool(first._steps):
        raise ProblemError(f"Make both this and {name!r} Discrete, or neither.")
    for each in share:
        (kind, shapes), (other, theirs) = _shared_as(each, problem), _shared_as(each, first)
        if (kind, shapes) != (other, theirs):
            raise ProblemError(
                f"The shared {each!r} is {kind} of shape {', '.join(map(str, shapes))}, but in "
                f"{name!r} it is {other} of shape {', '.join(map(str, theirs))}."
            )
    if not set(share) & set(problem._controls.names):
        return
    if isinstance(problem.t0, Free) or times.is_chosen(problem.tf):
        raise ProblemError("Fix t0 and tf: members that share a control have one fixed horizon.")
    ours, theirs = ((each.t0, each.tf) for each in (problem, first))  # type: ignore[assignment]
    differ = not is_traced((ours, theirs)) and ours != theirs
    if differ or problem._steps != first._steps:
        span = lambda each: f"{each.t0} to {each.tf}" + f" in {each._steps} steps" * (not differ)
        raise ProblemError(
            f"The horizon is {span(problem)}, but {span(first)} in {name!r}: members that share "
            "a control have one horizon."
        )


def _weights(given: object, names: Sequence[str]) -> Array:
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"weights must be a dict by member, not {type(given).__name__}.")
    check_names(given or {}, names, "weights", "member")
    read = {name: values.scalar(each, f"weights[{name!r}]") for name, each in (given or {}).items()}
    for name in (name for name in read if exceeds(0, read[name])):
        raise ProblemError(f"weights[{name!r}] must not be negative, but is {read[name]}.")
    found = stacks.stack([read.get(name, as_real(1)) for name in names])
    if not (is_traced(found) or found.any()):
        raise ProblemError("Give some member a weight above zero.")
    return found


def _until(given: object, first: Problem, controls: Sequence[str]) -> Array | None:
    if given is None:
        return None
    if not controls:
        raise ProblemError("Leave out until, or name a control in share: it is for controls.")
    until = values.scalar(given, "until")
    times.check_within(until, first.t0, first.tf, "until")
    if first._dt is not None and not sampling.is_whole(first.t0, until, first._dt, least=0):
        raise ProblemError(f"until must fall on a step of {first._dt}, but is {until}.")
    return until


def _in_groups(members: Mapping[str, Problem]) -> list[dict[str, Boxed]]:
    """Those of one form, once the samples of those with the same dynamics are equally long."""
    longest: dict[Hashable, int] = {}
    for problem in members.values():
        key = problem.dynamics.program
        longest[key] = max(longest.get(key, 0), _sample_count(problem))
    groups: dict[Hashable, dict[str, Boxed]] = {}
    for name, problem in members.items():
        boxed = Boxed.of(_with_samples(problem, longest[problem.dynamics.program]))
        groups.setdefault(stacks.form(boxed), {})[name] = boxed
    return list(groups.values())


def _sample_count(problem: Problem) -> int:
    return len(problem.samples.times) if problem.samples else 0


def _with_samples(problem: Problem, count: int) -> Problem:
    if problem.samples is None:
        return problem
    changed = copy.copy(problem)
    object.__setattr__(changed, "samples", with_length(problem.samples, count))
    return changed


class Ensemble(Displayed, Record):
    """Several problems as one, with some parameters or controls in common.

    Share parameters to fit one model to several experiments. Share controls to make one plan for
    several futures. Every member keeps all its limits, and `solution[name]` is one member's path.

    Args:
        members: `{name: oc.Problem(...)}`.
        share: The names of `Free` parameters and of controls that have one value for all. Members
            that share a control have one fixed horizon.
        weights: `{name: weight}`, and 1 for the others. The cost is the weighted sum.
        until: The time up to which controls are shared. After it each member has its own.
        worst: Whether the cost is the largest of the weighted costs, and not their sum. With
            `maximize`, it is the least.
        devices: Shard the members over these, such as `jax.devices()`.

    Example:
        ```python
        aim = oc.Problem(
            lambda t, x, u, p: {"x": p["gain"] * u["push"]},
            initial={"x": 0},
            controls={"push": oc.Free()},
            params={"gain": 1.0},
            tf=1,
            running_cost=lambda t, x, u, p: u["push"] ** 2 + (x["x"] - 1) ** 2,
        )
        futures = {"weak": aim.replace(params={"gain": 0.5}), "strong": aim}
        plan = oc.solve(oc.Ensemble(futures, share=["push"]))
        print(plan.u(0.0), plan["weak"].x(1.0))
        ```
    """

    _stacks: tuple[Boxed, ...]  # of the members that have one form
    _weights: Array
    until: Array | None
    share: tuple[str, ...] = eqx.field(static=True)
    worst: bool = eqx.field(static=True)
    devices: tuple[jax.Device, ...] | None = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)  # in the order of the stacks
    _is_weighted: bool = eqx.field(static=True)
    _counts: stacks.Counts = eqx.field(static=True)
    _samples: tuple[int, ...] = eqx.field(static=True)  # how many each member really has

    def __init__(
        self,
        members: Mapping[str, Problem],
        *,
        share: Sequence[str] = (),
        weights: Mapping[str, ArrayLike] | None = None,
        until: ArrayLike | None = None,
        worst: bool = False,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        if not (isinstance(members, Mapping) and members):
            raise ProblemError("members must be a dict of oc.Problem by name, with at least one.")
        self.share = tuple(dict.fromkeys([share] if isinstance(share, str) else share))
        self.worst, self.devices = bool(worst), None if devices is None else tuple(devices)
        name, first = next(iter(members.items()))
        for key, problem in members.items():
            if not (key and isinstance(key, str) and isinstance(problem, Problem)):
                raise ProblemError(
                    f"members[{key!r}] must be an oc.Problem, under a name that is text."
                )
            with in_member(key):
                _check_alike(problem, first, name, self.share)
        groups = _in_groups(members)
        self._names = tuple(name for group in groups for name in group)
        self._counts = tuple(map(len, groups))
        self._samples = tuple(_sample_count(members[name]) for name in self._names)
        self._stacks = tuple(stacks.stack(list(group.values())) for group in groups)
        self._weights, self._is_weighted = _weights(weights, self._names), bool(weights)
        self.until = _until(until, first, self._shared_controls)

    @property
    def members(self) -> dict[str, Problem]:
        """The problems by name."""
        listed = map(_with_samples, self._listed(), self._samples)
        return dict(zip(self._names, listed, strict=True))

    @property
    def weights(self) -> dict[str, Array]:
        """That of each member."""
        return dict(zip(self._names, self._weights, strict=True))

    def replace(
        self, *, members: Mapping[str, Mapping[str, object]] | None = None, **changes: object
    ) -> "Ensemble":
        """A copy with some parts changed.

        `share`, `weights`, `until`, `worst` and `devices` are its own. Any other part changes in
        every member, as by `Problem.replace`; and `members={name: {part: value}}` in one.
        """
        own = {part: changes.pop(part, value) for part, value in self._parts().items()}
        check_names(members or {}, self._names, "replace(members=...)", "member")
        changed = {}
        for name, problem in self.members.items():
            with in_member(name):
                for each in filter(None, (changes, (members or {}).get(name))):
                    problem = problem.replace(**each)
            changed[name] = problem
        return Ensemble(changed, **own)  # type: ignore[arg-type]

    def _parts(self) -> dict[str, object]:
        own = {part: getattr(self, part) for part in ("share", "until", "worst", "devices")}
        return own | {"weights": self.weights if self._is_weighted else None}

    def _listed(self) -> list[Problem]:
        return list(map(Boxed.open, stacks.one_by_one(self._stacks, self._counts)))

    @property
    def _examples(self) -> list[Problem]:
        """The first member of each stack."""
        return [stacks.member(each, 0).open() for each in self._stacks]

    def _mapped(self, change: Callable[[Problem, Array], Problem], **own: object) -> "Ensemble":
        """With `change(member, weight)` for each, which is traced once for a whole stack."""
        ends = np.cumsum(self._counts)
        one = lambda boxed, weight: Boxed.of(change(boxed.open(), weight))
        found = []
        for stack, count, end in zip(self._stacks, self._counts, ends, strict=True):
            with in_member(self._names[end - count]):
                parts = stack, xp.asarray(self._weights)[end - count : end]
                mapped = jax.vmap(one) if is_eager() else lambda *a: stacks.at_once(one, count, *a)  # noqa: B023
                found.append(mapped(*parts))
        return self._with(_stacks=tuple(found), **own)

    def _with(self, **fields: object) -> "Ensemble":
        """Unchecked."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def _shared_controls(self) -> tuple[str, ...]:
        controls = self._stacks[0].open()._controls.names
        return tuple(name for name in self.share if name in controls)

    @property
    def maximize(self) -> bool:
        """Whether the members make their costs greatest."""
        return self._stacks[0].open().maximize

    @property
    def _steps(self) -> int:
        return max(each.open()._steps for each in self._stacks)

    def _current(self) -> "Ensemble":
        """As for a problem."""
        if all(each._current() is each for each in self._examples):
            return self
        return self._mapped(lambda problem, _: problem._current())

    def _extensions(self) -> list[str]:
        return ["an ensemble"]

    def _summary(self) -> dict[str, str]:
        more = f", and {len(self._names) - _SHOWN} more" * (len(self._names) > _SHOWN)
        return {
            "members": ", ".join(self._names[:_SHOWN]) + more,
            "share": ", ".join(self.share) + f" until {self.until}" * (self.until is not None),
            "maximise" if self.maximize else "minimise": "the worst cost"
            if self.worst
            else "the weighted sum of the costs",
        }


Statement = Problem | MultiPhase | Ensemble
