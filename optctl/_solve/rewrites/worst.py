"""The worst case of an ensemble: a shared parameter that bounds the cost of every member."""

import dataclasses

import numpy as np

from optctl._engine.arrays import Array, as_real
from optctl._engine.trees import Named, Params
from optctl._errors import ProblemError
from optctl._model.linking import linked
from optctl._model.result import Result
from optctl._problem.markers import Ends, Free, Terminal, is_soft
from optctl._problem.problem import Problem
from optctl._solve.rewrites.relabelling import relabelled
from optctl._solve.rewrites.wrapping import wrapped

WORST, _OWN, _SPENT = "the worst cost", "its own cost", "the running cost"


def check(problem: Problem, pays_alike: tuple[str, ...]) -> None:
    """The moves of the controls that all `pays_alike` for add to the worst cost as they are."""
    priced = [k for k, each in problem._sampled().items() if each.move_cost is not None]
    has = {
        "samples": problem.samples,
        "a soft limit": any(map(is_soft, problem.constraints)),
        "a move_cost, but on a control that is shared throughout": set(priced) - set(pays_alike),
    }
    for part in (part for part, is_there in has.items() if is_there):
        raise ProblemError(
            f"Use the weighted sum, or write it as a cost: worst cannot take {part}."
        )


def bounded(problem: Problem, weight: Array) -> Problem:
    parts = wrapped(problem)
    running, terminal, ends = (
        parts.pop(f"{each}_cost") for each in ("running", "terminal", "ends")
    )
    if running:

        def spending(t: Array, x: Named, u: Named, p: Params) -> dict[str, Array]:
            return {_SPENT: running(t, x, u, p).reshape(()) + (x[_SPENT] if problem._steps else 0)}

        parts["dynamics"] = wrapped(problem, more_rates=spending)["dynamics"]
        parts["initial"] = parts["initial"] | {_SPENT: 0}

    def unpaid(t: Array, x: Named, p: Params) -> Array:
        return x.get(_SPENT, 0) + (terminal(t, x, p).reshape(()) if terminal else 0) - p[_OWN]

    def with_ends(t0: Array, x0: Named, tf: Array, xf: Named, p: Params) -> Array:
        return unpaid(tf, xf, p) + ends(t0, x0, tf, xf, p).reshape(())

    side = (0, np.inf) if problem.maximize else (-np.inf, 0)
    parts["constraints"] += [
        Ends(with_ends, 0, 0) if ends else Terminal(unpaid, 0, 0),
        Terminal(lambda t, x, p: weight * p[_OWN] - p[WORST], *side),
    ]
    parts["params"] = parts["params"] | {WORST: Free(), _OWN: Free()}
    return Problem(**parts, terminal_cost=lambda t, x, p: p[WORST])


def unbounded(problem: Problem, result: Result) -> Result:
    params = result.params.open()
    found = relabelled(result, linked(problem).phases[0])
    cost = as_real(params[_OWN] + result.cost - params[WORST])
    return dataclasses.replace(found.with_path(found.path._replace(end_cost=cost)), cost=cost)
