"""Looking for other local optima."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import to_host
from optctl._errors import ConvergenceWarning, ProblemError, warn
from optctl._jax import own_conventions
from optctl._methods.base import Method
from optctl._model.linking import linked
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve, spread
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.values import whole_number
from optctl._solution.solution import Solution
from optctl._solve.settings import most_stops
from optctl._solve.solve import solve
from optctl._solve.starts.phases import make_starts

_DURATION = "the duration"
_END_REACH = 2.0  # a free end moves by about its scale, which can put it in another well
_EDGES, _NODES = np.linspace(0, 1, 33), np.linspace(0, 1, 4)  # of a random guess


def _random_guess(
    model: PhaseModel, start: Start, scale: np.ndarray, random: np.random.Generator
) -> dict:
    """The default guess with a bump of about half its scale in each state, and random controls."""
    spec, path, guess = model.spec, start.path, {}
    if spec.free_time:
        guess[_DURATION] = model.duration(path.theta) * np.exp(0.5 * random.normal())
    angle = np.pi * spread(_EDGES, _NODES)[..., None]
    for layout, curve, first in ((spec.states, path.x, 0), (spec.controls, path.u, spec.n)):
        for name, columns in layout.slices.items():
            own = scale[first:][columns]
            a, b, c = own * random.normal(size=(3, len(own))) / 2
            is_free = np.less(*model.limits.last[:, first:][:, columns])
            offset = a if first else a * is_free * angle / np.pi * _END_REACH
            bump = offset + b * np.sin(angle) + c * np.sin(2 * angle) / 2
            values = curve.columns(columns).resampled(_EDGES, _NODES).at(_NODES)
            guess[name] = Curve.through(_EDGES, _NODES, values + bump)
    for name, shape in spec.design.items():
        nominal, size = (spec.design.unpack(each)[name] for each in (path.theta, scale[spec.theta]))
        guess[name] = nominal + size * random.normal(size=shape) / 2
    return guess


def _random_guesses(
    problem: Problem | MultiPhase, first: Result, count: int, random: np.random.Generator
) -> Iterator[dict]:
    model = linked(problem._nominal() if isinstance(problem, Problem) else problem)
    model, starts = make_starts(model, None, most_stops(model) + 1)
    scales = [np.asarray(phase.scale) for phase in first.phases]
    for _ in range(count):
        drawn = map(_random_guess, model.phases, starts, scales, [random] * len(starts))
        by_phase = dict(zip(model.names, drawn, strict=True))
        for index, (name, own) in enumerate(by_phase.items()):
            duration = own.pop(_DURATION, None)
            if duration is not None and not name:
                own["tf"] = model.phases[0].segments.t0 + duration
            elif model.links and model.links.roles[index].chooses_end:
                own["duration"] = duration
        yield by_phase.get("", by_phase)


def _are_alike(one: Result, other: Result) -> bool:
    def outline(result: Result) -> np.ndarray:
        x, spec = to_host(result.path.x), result.spec
        return np.append(
            x(np.linspace(x.edges[0], x.edges[-1], 33)) / np.asarray(one.only.scale)[spec.x],
            np.asarray(result.path.theta) / np.asarray(one.only.scale)[spec.theta],
        )

    size = np.maximum(np.abs(outline(one)).max(), 1e-2)
    return bool(np.abs(outline(one) - outline(other)).max() < 1e-2 * size)


@own_conventions()
def multistart(
    problem: Problem | MultiPhase,
    guesses: Sequence | int = 8,
    method: Method | None = None,
    *,
    seed: int = 0,
    **options: PyTree,
) -> list[Solution]:
    """Solve from many guesses, and return the distinct optima, the best first.

    Starts that fail are left out, with a warning if all do.

    Args:
        problem: What to solve.
        guesses: A list of guesses; or a count, for the default guess and random ones about it.
        method: As for `solve`.
        seed: Of the random guesses.
        options: Further arguments for `solve`.

    Example:
        ```python
        best, *others = oc.multistart(oc.examples.stirred_tank.problem, [{"u": (4, 0)}, {"u": 0}])
        ```
    """
    if "guess" in options or not isinstance(guesses, Sequence | int):
        raise ProblemError("multistart takes its guesses as a list, or a count of random ones.")
    with warnings.catch_warnings():
        # A random guess may fail, or lie outside its bounds.
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        if isinstance(guesses, int):
            warnings.filterwarnings("ignore", "Keep a guess")
            found, random = [solve(problem, method, **options)], np.random.default_rng(seed)
            count = whole_number(guesses, "guesses", 1, 10**6) - 1
            guesses = list(_random_guesses(problem, found[0]._result, count, random))
        else:
            found = []
        found += [solve(problem, method, guess=guess, **options) for guess in guesses]
    optima: list[Solution] = []
    for solution in sorted(
        (s for s in found if s.success),
        key=lambda s: float(s.cost) * (-1 if problem.maximize else 1),
    ):
        if not any(
            all(map(_are_alike, *(each._result.parts.values() for each in (solution, other))))
            for other in optima
        ):
            optima.append(solution)
    if not optima:
        reason = f" The first says: {found[0].message}" if found else ""
        warn(f"None of the {len(found)} starts converged.{reason}", ConvergenceWarning)
    return optima
