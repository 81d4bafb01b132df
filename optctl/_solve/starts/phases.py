"""A start for each phase, from a guess by phase or an earlier solution."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine import stacks
from optctl._engine.arrays import Array, as_real, finite, frozen, xp
from optctl._errors import ProblemError
from optctl._model.ensemble import EnsembleModel
from optctl._model.links import Links, Role
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import PhaseResult, Result
from optctl._model.trajectory import Start
from optctl._problem import values
from optctl._problem.stages import in_member, in_phase
from optctl._solve.starts.guess import Guess, guess_shapes, make_start, with_knots
from optctl._transcription import mesh

_SHOWN = 8  # names in a complaint


def by_phase(
    given: object, known: Mapping[str, Sequence[str]], label: str, kind: str = "phase"
) -> dict[str, PyTree]:
    """A phase's own entry, over each name at the top level that the phase has."""
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"{label} must be a dict by {kind} or by name.")
    given = given or {}
    own: dict[str, PyTree] = {
        k: v for k, v in given.items() if k in known and isinstance(v, Mapping | Result)
    }
    common = {name: value for name, value in given.items() if name not in own}
    names = dict.fromkeys(name for each in known.values() for name in each)
    for phase in common.keys() & known.keys() - names.keys():
        raise ProblemError(f"{label}[{phase!r}] must be a dict by name, since that is a {kind}.")
    values.check_names(common, [*known, *names], label, f"{kind}, and no variable of one")
    return {
        phase: own[phase]
        if isinstance(own.get(phase), Result)
        else {name: common[name] for name in common if name in has} | dict(own.get(phase, {}))
        for phase, has in known.items()
    }


def guesses_by_phase(model: Model, guess: Guess) -> list[Guess]:
    names = list(model.names)
    if names == [""]:
        if isinstance(guess, Result) and guess.is_phased:
            raise ProblemError(
                f"The guess has the {guess.kind}s {list(guess.names)}; pick one by name."
            )
        return [guess]
    if isinstance(guess, Result) and guess.is_phased:
        if not set(names) & set(guess.names):
            raise ProblemError(f"The guess has the phases {list(guess.names)}, and not {names}.")
        return [guess.parts.get(name, {}) for name in names]
    assert model.links

    def known(role: Role) -> list[str]:
        own = [name for name in guess_shapes(role.spec) if name not in ("t0", "tf")]
        return (
            own
            + ["tf", "duration"] * role.chooses_end
            + ["t0"] * (role.parent is None and role.spec.free_t0)
        )

    return list(by_phase(guess, {r.name: known(r) for r in model.links.roles}, "guess").values())


def _following(
    model: PhaseModel, links: Links, index: int, before: PhaseModel, start: Start
) -> tuple[PhaseModel, Array]:
    """The phase, with defaults that go on from its parent's guess; and the time of that end."""
    role, jump = links.roles[index], links.joints[index].jump
    spec, path, states = model.spec, start.path, before.spec.states
    t = before.clock(before.locate(xp.ones(())), path.theta)[0]
    x = states.named(states.unpack(path.x.coefficients[-1, -1]))
    if jump is not None:
        seen = states.bare(
            x | before.spec.algebraic.unpack(path.u.coefficients[-1, -1, before.spec.z])
        )
        params = model.kernel.named_params(spec.design.unpack(model.defaults.design))
        x = x | states.named(jump(as_real(t), seen, params))
    first, last = (spec.states.named(spec.states.unpack(end)) for end in model.defaults.x)
    first = first | {name: finite(x[name]) for name in role.carried}
    last = last | {name: first[name] for name in role.carried}
    (_, along, final), size = model.limits, spec.states.size
    pair = spec.states.pack(first), xp.clip(spec.states.pack(last), *final[:, :size])
    ends = as_real(frozen(xp.clip(xp.stack(pair), *along[:, :size])))
    return dataclasses.replace(model, defaults=model.defaults._replace(x=ends)), t


def _timed(model: PhaseModel, role: Role, guess: dict[str, PyTree], t0: Array) -> dict[str, PyTree]:
    """With the start, and with a `duration` as the `tf` that it gives."""
    guess, spec = dict(guess), model.spec
    if spec.free_t0:
        t0 = guess.setdefault("t0", t0)
    stated = model.defaults.tf - model.segments.t0
    if spec.free_time and "duration" in guess and "duration" not in guess_shapes(spec):
        guess["tf"] = t0 + values.scalar(guess.pop("duration"), "guess['duration']")
    elif role.chooses_end and "tf" not in guess:
        keeps_tf = role.ends_by_clock & (model.defaults.tf > t0)
        guess["tf"] = xp.where(keeps_tf, model.defaults.tf, t0 + stated)
    return guess


def knots_of_members(model: EnsembleModel, most: int | None = None) -> Array:
    """For members that share a control, and so have one fixed horizon."""
    placed = lambda phase: with_knots(phase, *phase.segments[:2])[0].segments.knots
    return model.common_knots(model.each(placed), most)


def guesses_by_member(model: EnsembleModel, guess: Guess) -> list[Guess]:
    """A solution of one problem is a guess for every member."""
    if isinstance(guess, Result) and guess.is_phased:
        if not (guess.is_ensemble and set(model.names) & set(guess.names)):
            names = list(guess.names[:_SHOWN])
            raise ProblemError(
                f"The guess has the {guess.kind}s {names}, and none of these members."
            )
        parts = guess.parts
        return [parts.get(name) for name in model.names]
    if not isinstance(guess, Mapping):
        return [guess] * model.members
    specs = np.repeat(np.array([p.spec for p in model.phases]), np.maximum(model.roster.counts, 1))
    known = {name: list(guess_shapes(spec)) for name, spec in zip(model.names, specs, strict=True)}
    return list(by_phase(guess, known, "guess", "member").values())


def _are_one(guess: Guess, other: Guess) -> bool:
    (ours, form), (theirs, other_form) = map(jax.tree.flatten, (guess, other))
    return form == other_form and all(map(operator.is_, ours, theirs))  # type: ignore[operator]


def _of_members(
    model: EnsembleModel, guess: Guess, intervals: int, edges: Sequence[Array] | None
) -> tuple[Model, tuple[Start, ...]]:
    counts, meshes = model.roster.counts, edges or [None] * len(model.phases)  # type: ignore[list-item]
    is_stacked = isinstance(guess, Result) and (guess.names, guess.counts) == (model.names, counts)
    guesses = [guess.part(model.names[0])] if is_stacked else guesses_by_member(model, guess)
    common = None
    if model.roster.controls:
        is_graded = isinstance(guesses[0], Result)
        common = guesses[0].on_unit_time().edges if is_graded else mesh.even(intervals)
        common = edges[0] if edges else mesh.with_count(common, intervals)
        common = mesh.through_knots(common, knots_of_members(model, len(common) - 1))

    def start(phase: PhaseModel, own: Array | None, guess: Guess) -> tuple[PhaseModel, Start]:
        return make_start(phase, guess, intervals, own, common)

    def from_a_stack(phase: PhaseModel, own: Array | None, earlier: PhaseResult) -> tuple:
        return start(phase, own, guess.alone(earlier, guess.violations))

    def of_stack(index: int, first: int) -> tuple[PhaseModel, Start]:
        count, parts = counts[index], (model.phases[index], meshes[index])
        if is_stacked:
            return stacks.at_once(from_a_stack, count, *parts, guess.phases[index])
        own = guesses[first : first + max(count, 1)]
        if all(_are_one(each, own[0]) for each in own):
            return stacks.at_once(partial(start, guess=own[0]), count, *parts)
        if len(set(map(stacks.form, own))) == 1 and isinstance(own[0], Result):
            return stacks.at_once(start, count, *parts, stacks.stack(own))
        each = zip(stacks.one_by_one([parts], (count,)), own, strict=True)
        return stacks.stack([start(*alone, its) for alone, its in each])

    found = []
    for index, first in enumerate(np.cumsum([0, *np.maximum(counts, 1)[:-1]])):
        with in_member(model.names[first]):
            found.append(of_stack(index, first))
    phases, starts = zip(*found, strict=True)
    return dataclasses.replace(model, phases=phases), starts


def make_starts(
    model: Model, guess: Guess, intervals: int, edges: Sequence[Array] | None = None
) -> tuple[Model, tuple[Start, ...]]:
    """With `intervals` in each phase, unless their edges are given."""
    if isinstance(model, EnsembleModel):
        return _of_members(model, guess, intervals, edges)
    guesses = guesses_by_phase(model, guess)
    meshes: Sequence[Array | None] = edges if edges else [None for _ in guesses]
    counts = tuple(intervals if each is None else len(each) - 1 for each in meshes)
    links, done = model.links, list[tuple[PhaseModel, Start]]()
    for index, (phase, own) in enumerate(zip(model.phases, guesses, strict=True)):
        with in_phase(model.names[index]):
            if links and (role := links.roles[index]).name:
                t0 = phase.segments.t0
                if role.parent is not None:
                    phase, t0 = _following(phase, links, index, *done[role.parent])
                own = _timed(phase, role, own, t0) if isinstance(own, dict) else own
            done.append(make_start(phase, own, counts[index], meshes[index]))
    phases, starts = zip(*done, strict=True)
    return Model(phases, links), starts
