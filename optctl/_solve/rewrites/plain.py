"""Any statement as one with no delays and no worst case, and the way there and back."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from optctl._engine import stacks
from optctl._engine.arrays import Array, as_real, join, split, to_host
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._host.interpreter import interpreted
from optctl._jax import is_eager
from optctl._model.ensemble import EnsembleModel
from optctl._model.linking import linked
from optctl._model.result import UNTIL, PhaseResult, Result
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.problem import Problem
from optctl._solve.rewrites import folding, unfolding, worst
from optctl._solve.rewrites.registers import with_registers
from optctl._solve.rewrites.relabelling import relabelled
from optctl._solve.starts.guess import Guess, read_guess
from optctl._solve.starts.phases import guesses_by_member


def is_folded(problem: Problem) -> bool:
    return bool(problem.delays) and problem._dt is None


def _problems(statement: Statement) -> list[Problem]:
    if isinstance(statement, Ensemble):
        return statement._examples
    return [statement] if isinstance(statement, Problem) else []


def needs_rewriting(statement: Statement) -> bool:
    is_worst = isinstance(statement, Ensemble) and statement.worst
    return is_worst or any(problem.delays for problem in _problems(statement))


def _undelayed(problem: Problem) -> Problem:
    if is_folded(problem):
        return folding.folded(problem, linked(problem).phases[0].defaults.x)
    return with_registers(problem) if problem.delays else problem


def _shared(ensemble: Ensemble) -> tuple[str, ...]:
    """Once delays have made parameters of the held controls."""
    controls, problems = ensemble._shared_controls, ensemble._examples
    if not (controls and any(map(is_folded, problems))):
        return ensemble.share
    cuts = [problem._cut for problem in problems]
    holds = [dict(cut.holds if cut else ()) for cut in cuts]
    held = [k for k in controls if all(k in own and own[k] == holds[0][k] for own in holds)]
    are_alike = all(cut and cut[:3] == cuts[0][:3] for cut in cuts)  # type: ignore[index]
    is_free = lambda name: are_alike and not any(name in own for own in holds)
    if ensemble.until is not None or not all(name in held or is_free(name) for name in controls):
        raise ProblemError(
            "Use Discrete: members with delays in continuous time share a control only throughout, "
            "and only if all have delays, with one common step or with one hold for that control."
        )
    return tuple(folding.held(name) if name in held else name for name in ensemble.share)


def rewritten(statement: Statement) -> Statement:
    if not needs_rewriting(statement):
        return statement
    if not isinstance(statement, Ensemble):
        assert isinstance(statement, Problem)
        return _undelayed(statement)
    ensemble, share = statement, _shared(statement)
    if not ensemble.worst:
        return ensemble._mapped(lambda problem, _: _undelayed(problem), share=share)
    pays_alike = ensemble.until is None and not ensemble._is_weighted

    def bounded(problem: Problem, weight: Array) -> Problem:
        worst.check(problem, ensemble._shared_controls * pays_alike)
        return worst.bounded(_undelayed(problem), weight)

    even = as_real(np.full(len(ensemble._names), 1 / len(ensemble._names)))
    return ensemble._mapped(bounded, share=(*share, worst.WORST), worst=False, _weights=even)


def intervals_for(statement: Statement, intervals: int | None) -> int | None:
    """The steps of a problem with delays share one mesh."""
    if not (intervals and needs_rewriting(statement)):
        return intervals
    return max(
        unfolding.intervals_of_a_step(each, intervals) if is_folded(each) else intervals
        for each in _problems(statement)
    )


def _guess_of_one(problem: Problem, guess: Guess) -> Guess:
    if is_folded(problem):
        return unfolding.folded_guess(problem, guess)
    is_read = guess is None or isinstance(guess, Result)
    return guess if is_read else read_guess(linked(problem).phases[0].spec, guess)


def guess_for(statement: Statement, guess: Guess) -> Guess:
    if not needs_rewriting(statement):
        return guess
    if isinstance(statement, Problem):
        return _guess_of_one(statement, guess)
    assert isinstance(statement, Ensemble)
    if guess is None or not any(map(is_folded, statement._examples)):
        return guess
    own = guesses_by_member(EnsembleModel.of(statement, {}), guess)
    found = map(_guess_of_one, statement._listed(), own)
    return {name: each or {} for name, each in zip(statement._names, found, strict=True)}


def _delayed_again(problem: Problem, result: Result) -> Result:
    if not is_folded(problem):
        return relabelled(result, linked(problem).phases[0]) if problem.delays else result
    if not is_eager():
        return unfolding.unfolded(Boxed.of(problem), result)
    return interpreted(unfolding.unfolded)(Boxed.of(problem), result)


def _of_members(
    ensemble: Ensemble, result: Result, restore: Callable[[Problem, Result], Result]
) -> Result:
    def of_member(boxed: Boxed, phase: PhaseResult, violations: Array) -> tuple[PhaseResult, Array]:
        found = restore(boxed.open(), result.alone(phase, violations))
        return dataclasses.replace(found.only, own=(found.cost, found.params)), found.violations

    counts, boxes = result.counts, ensemble._stacks
    assert counts is not None
    boxes = boxes if any(counts) else stacks.one_by_one(boxes, ensemble._counts)
    shapes = [phase.scale[..., 1:].shape for phase in result.phases]
    flat = split(result.violations, [int(np.prod(shape)) for shape in shapes])
    each = counts, boxes, result.phases, map(lambda part, shape: part.reshape(shape), flat, shapes)
    phases, violations = zip(*map(partial(stacks.at_once, of_member), *each), strict=True)
    first = phases[0].own[1] if not counts[0] else stacks.member(phases[0].own[1], 0)
    controls, details = ensemble._shared_controls, result.details
    params = {name: first.open()[name] for name in ensemble.share if name not in controls}
    if controls and any(map(is_folded, ensemble._examples)):
        details = details | {UNTIL: ensemble._examples[0].tf}
    own = {"violations": join(violations), "params": Boxed.of(params), "details": details}
    return dataclasses.replace(result, phases=phases, shared=controls, **own)  # type: ignore[arg-type]


def restored(statement: Statement, result: Result) -> Result:
    """A result of `rewritten(statement)`, in the terms of the statement."""
    if not needs_rewriting(statement):
        return result
    if isinstance(statement, Problem):
        return _delayed_again(statement, result)
    assert isinstance(statement, Ensemble)

    def of_member(problem: Problem, own: Result) -> Result:
        if statement.worst:
            own = worst.unbounded(_undelayed(problem) if is_folded(problem) else problem, own)
        return _delayed_again(problem, own)

    return _of_members(statement, result, of_member)


def trimmed(statement: Statement, result: Result) -> Result:
    """In an eager call, without the intervals that only a trace needs."""
    if isinstance(statement, Problem) and is_folded(statement):
        return unfolding.without_empty_intervals(to_host(result))
    return result
