"""A direct search on an ordinary Python function, which may be slow, fail, or be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array
from optctl._errors import ProblemError, Status
from optctl._methods.parametric.extrem import Search
from optctl._methods.parametric.lagrangian import FIRST_WEIGHT, Conditions, Penalty


class _OutOfBudget(Exception):
    pass


@dataclass
class HostSearch:
    """`fn(z)` gives the cost and the conditions. It is called only where `inside(z)`."""

    fn: Callable[[np.ndarray], tuple[float, Conditions]]
    inside: Callable[[np.ndarray], bool]
    budget: int
    scaled: bool = False  # whether the cost and the conditions need scales of their own
    progress: bool = False
    evaluations: int = 0
    failures: int = 0
    last_failure: str = ""
    penalty: PyTree = None
    best: PyTree = None  # the point, its cost and its conditions
    cost_scale: float = 1.0
    scales: PyTree = 1.0
    _known: dict[bytes, PyTree] = field(default_factory=dict)

    def _evaluate(self, z: np.ndarray) -> tuple[float, Conditions] | None:
        if z.tobytes() in self._known or not self.inside(z):
            return self._known.get(z.tobytes())
        if self.evaluations >= self.budget:
            raise _OutOfBudget
        self.evaluations += 1
        found = None
        try:
            found = self.fn(z.copy())
            if not np.isfinite(found[0] + found[1].values.sum()):
                found = None
                raise FloatingPointError("its result is NaN or infinite")
        except ProblemError:
            raise
        except Exception as error:
            self.failures, self.last_failure = self.failures + 1, f"{type(error).__name__}: {error}"
        self._known[z.tobytes()] = found
        return found

    def _in_scale(self, conditions: Conditions) -> Conditions:
        values, lo, hi, weights = conditions
        return Conditions(values / self.scales, lo / self.scales, hi / self.scales, weights)

    def _merit_of(self, cost: float, conditions: Conditions) -> float:
        return cost / self.cost_scale + float(self.penalty.cost(self._in_scale(conditions)))

    def merit(self, z: Array) -> float:
        z = np.array(z, float)
        failures, found = self.failures, self._evaluate(z)
        if self.failures > failures:
            # A failure counts as a boundary, which a mere mishap of the simulator is not.
            z = z + 1e-9 * (1 + np.abs(z))
            found = self._evaluate(z)
        if found is None:
            return np.inf
        merit = self._merit_of(*found)
        if self.best is None or merit < self._merit_of(*self.best[1:]):
            self.best = z, *found
        return merit

    def _prepare(self, z: np.ndarray, step: Array) -> bool:
        """Evaluate the start; and for scales, what a step along each axis changes."""
        if (first := self._evaluate(z)) is None:
            return False
        self.best, count = (z, *first), len(first[1].values)
        if self.penalty is None or len(self.penalty.multipliers) != count:
            self.penalty = Penalty(np.zeros(count), np.asarray(FIRST_WEIGHT), np.asarray(np.inf))
            if self.scaled and count:
                near = filter(
                    None, (self._evaluate(z + change) for change in np.eye(len(z)) * step)
                )
                changes = [
                    np.abs(np.append(cost - first[0], each.values - first[1].values))
                    for cost, each in near
                ]
                sizes = np.max([np.zeros(count + 1), *changes], axis=0) / np.max(step)
                self.cost_scale = sizes[0] or 1.0
                self.scales = np.where(sizes[1:] > 0, sizes[1:], 1.0)
        return True

    def _extrem(self, z: np.ndarray, step: Array, precision: Callable[[], float]) -> None:
        search = Search.at(np.asarray(z, float), np.asarray(step, float))
        while not search.done:
            value = np.asarray(self.merit(search.extrem.trial))
            with np.errstate(all="ignore"):
                search = search.told(value, np.asarray(precision()))

    def _cobyqa(self, z: np.ndarray, step: Array, precision: Callable[[], float]) -> None:
        from scipy.optimize import minimize

        def merit(change: np.ndarray) -> float:
            # A model cannot be fitted through an infinite value, so a failure is merely very poor.
            value, least = self.merit(z + change * step), self._merit_of(*self.best[1:])
            return value if np.isfinite(value) else least + 1 + abs(least)

        radius = min(0.1, 0.1 * precision() ** 0.5 / np.max(step))
        minimize(
            merit,
            np.zeros(len(z)),
            method="COBYQA",
            options={"final_tr_radius": radius, "maxfev": 10**9, "maxiter": 10**9},
        )

    def run(self, z: np.ndarray, step: Array, tol: float, search: str) -> Status:
        try:
            return self._converge(
                z, step, tol, self._extrem if search == "extrem" else self._cobyqa
            )
        except _OutOfBudget:
            return Status.STEP_LIMIT
        except KeyboardInterrupt:
            if self.best is None:
                raise
            return Status.INTERRUPTED

    def _converge(self, z: np.ndarray, step: Array, tol: float, inner: Callable) -> Status:
        if not self._prepare(z, step):
            return Status.NOT_FINITE
        first = abs(self.best[1]) / self.cost_scale

        def allowed() -> float:
            return tol * max(abs(self.best[1]) / self.cost_scale, 1e-6 * min(first, 1), 1e-12)

        coarse = 1e-3 if len(self.penalty.multipliers) else 0.0
        while True:
            inner(self.best[0], step, lambda coarse=coarse: max(coarse, allowed()))
            if np.abs(self.best[0]).max() > 1e12:
                return Status.UNBOUNDED
            conditions = self._in_scale(self.best[2])
            miss = self.penalty.misses(conditions).max(initial=0)
            if self.progress:
                print(
                    (
                        f"{self.evaluations:8} evaluations, cost "
                        f"{self.best[1]:.9g}, violation {miss:.2e}"
                    ),
                    flush=True,
                )
            if miss <= tol and coarse <= allowed():
                return Status.SUCCESS
            if self.penalty.is_hopeless(conditions) and miss > tol:
                return Status.INFEASIBLE
            self.penalty = self.penalty.updated(conditions) if miss > tol else self.penalty
            coarse = min(coarse, 0.01 * self.penalty.weight * miss**2) * 0.3 * (miss > tol)
            step = np.clip(10 * miss, 1e-3, 0.05)

    def multipliers(self) -> np.ndarray:
        return self.penalty.estimate(self._in_scale(self.best[2])) * self.cost_scale / self.scales

    def message(self, status: Status) -> str:
        text = {
            Status.SUCCESS: f"Converged in {self.evaluations} evaluations.",
            Status.STEP_LIMIT: (
                f"Raise max_evaluations, or resume from this result: all {self.budget} are spent."
            ),
            Status.INTERRUPTED: (
                "Pass this result as the guess to resume: the search was interrupted."
            ),
            Status.NOT_FINITE: (
                "Give a guess that can be evaluated: the first one fails "
                "or lies outside the boundaries."
            ),
            Status.INFEASIBLE: (
                "Relax the constraints, or use a richer basis: no point was found that meets them."
            ),
            Status.UNBOUNDED: (
                "Bound the unknowns, or check the sign of the cost: it appears to be unbounded."
            ),
        }[status]
        return (
            text
            + f" {self.failures} failed and were rejected, the last with {self.last_failure}."
            * (self.failures > 0)
        )
