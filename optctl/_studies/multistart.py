"""Looking for other local optima."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from optctl._errors import ConvergenceWarning, ProblemError, warn
from optctl._jax import own_conventions
from optctl._methods.base import Method
from optctl._model.result import Result
from optctl._model.translate import translate
from optctl._numerics.arrays import to_host
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.values import default_value, whole_number
from optctl._solution.solution import Solution
from optctl._solve.solve import solve
from optctl._solve.starts.guess import default_guess


def _random_guess(
    problem: Problem, found: Result, random: np.random.Generator
) -> dict[str, PyTree]:
    """The default guess with a bump of about half its scale in each state, and random controls."""
    spec, nominal = found.spec, default_guess(translate(problem._nominal()))
    scale, t0 = np.asarray(found.scale), float(default_value(problem.t0))
    duration = float(nominal["tf"] - t0) * (np.exp(0.5 * random.normal()) if spec.free_time else 1)
    guess: dict[str, PyTree] = {"tf": t0 + duration} if spec.free_time else {}
    for layout, start in ((spec.states, 0), (spec.controls, spec.n)):
        for name, shape in layout.items():
            ends = nominal[name] if isinstance(nominal[name], tuple) else (nominal[name],) * 2
            sizes = (
                scale[start:][layout.slices[name]].reshape(shape)
                * random.normal(size=(3, *shape))
                / 2
            )

            def path(
                t: float, ends: tuple = ends, sizes: np.ndarray = sizes, free: bool = start > 0
            ) -> PyTree:
                s = (t - t0) / duration
                bump = (
                    free * sizes[0]
                    + sizes[1] * np.sin(np.pi * s)
                    + sizes[2] * np.sin(2 * np.pi * s) / 2
                )
                return ends[0] + s * (ends[1] - ends[0]) + bump

            guess[name] = path
    for name, shape in spec.design.items():
        guess[name] = (
            nominal[name]
            + scale[spec.theta][spec.design.slices[name]].reshape(shape)
            * random.normal(size=shape)
            / 2
        )
    return guess


def _are_alike(one: Result, other: Result) -> bool:
    def outline(result: Result) -> np.ndarray:
        x, spec = to_host(result.path.x), result.spec
        return np.append(
            x(np.linspace(x.edges[0], x.edges[-1], 33)) / np.asarray(one.scale)[spec.x],
            np.asarray(result.path.theta) / np.asarray(one.scale)[spec.theta],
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
            if isinstance(problem, MultiPhase):
                raise ProblemError("Give multistart a list of guesses: it draws none for phases.")
            warnings.filterwarnings("ignore", "Keep a guess")
            found, random = [solve(problem, method, **options)], np.random.default_rng(seed)
            guesses = [
                _random_guess(problem, found[0]._result, random)
                for _ in range(whole_number(guesses, "guesses", 1, 10**6) - 1)
            ]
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
