"""Monte Carlo runs of the full nonlinear model, beside the linearised prediction."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._analysis.placing import placed
from optctl._display import Displayed
from optctl._engine.arrays import Array, as_real, epsilon, join
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._jax import own_conventions
from optctl._model.breaks.scheduling import scheduled
from optctl._model.kernel import nudge
from optctl._model.translate import translate
from optctl._noise import correlated, statistics
from optctl._noise.system import System
from optctl._problem import values
from optctl._problem.chance import Chance, PathChance, Probability, Quantile
from optctl._problem.markers import Until
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.settings import refuse_extensions
from optctl._transcription import mesh

# A run that awaits its stopping condition may go on for this share of the duration past the end.
_OVERTIME = 0.5
_AT_ONCE = 2048
# A state has no spread if that is below this share of its scale, or so many roundings of its value.
_LEAST_SPREAD, _ROUNDINGS = 1e-7, 1e3
_LEAST_VARIANCE = 1e-4  # of its squared scale; a solve may leave this much of one that is zero
_NUDGES = 4  # a step that ends on a break stays this many of the least changes short of it


class Estimate(NamedTuple):
    sampled: float
    standard_error: float
    predicted: float

    @property
    def agrees(self) -> bool:
        """Whether the two lie within three standard errors, give or take the time step's share."""
        return bool(
            abs(self.sampled - self.predicted)
            <= 3 * self.standard_error + 1e-4 * abs(self.predicted) + 1e-30
        )


@dataclasses.dataclass(frozen=True, repr=False)
class MonteCarlo(Displayed):
    """What `monte_carlo` returns.

    Attributes:
        agrees: Whether every estimate lies within three standard errors of its prediction.
        estimates: Each statistic of the problem, and the final variance of each state. Each has
            `sampled`, `standard_error` and `predicted`.
        final: The state of each run where it stopped.
        tf: The time of that.
        failures: The runs that were not finite or never stopped, and are left out.

    Example:
        ```python
        def worst(runs: oc.MonteCarlo):
            return max(abs(e.sampled - e.predicted) for e in runs.estimates.values())
        ```
    """

    estimates: dict[str, Estimate]
    final: PyTree  # the state of each run where it stopped
    tf: np.ndarray
    failures: int  # runs that were not finite or never stopped, and are left out

    @property
    def agrees(self) -> bool:
        return not self.failures and all(estimate.agrees for estimate in self.estimates.values())

    def _summary(self) -> dict[str, str]:
        rows = {
            name: f"{e.sampled:.5g} +- {e.standard_error:.2g}, predicted {e.predicted:.5g}"
            + " (disagrees)" * (not e.agrees)
            for name, e in self.estimates.items()
        }
        advice = (
            "They disagree: the noise is too large for the linearised "
            "analysis, or steps is too low."
        )
        return rows | {
            "runs": str(len(self.tf)),
            "failed runs": str(self.failures or ""),
            "result": "They agree." if self.agrees else advice,
        }


def _root(matrix: Array) -> Array:
    """A factor of a positive semidefinite matrix."""
    if len(matrix) <= 1:
        return jnp.sqrt(matrix)
    sizes, directions = jnp.linalg.eigh(matrix)
    return (
        directions
        * jnp.sqrt(jnp.where(sizes < -1e-6 * sizes[-1], sizes, jnp.abs(sizes)))
        @ directions.T
    )


def _run(
    system: System,
    solution: Solution,
    times: Array,
    steps: int,
    shaping: Array,
    key: Array,
    nominal: Array | None,
) -> tuple:
    """One run, by the classical Runge-Kutta method with the noise held over each step.

    Without a `nominal` path it is free of noise, and makes that path: the state at every stage.
    """
    problem, states, path, p = system.problem, system.states, solution._result.path, solution.params
    size, count, keys = float(nominal is not None), len(times) - 1, jax.random.split(key, 3)
    first = size * system.first_std() * jax.random.normal(keys[0], (system.size,))
    white = (
        size
        * jax.random.normal(keys[1], (count, system.whites))
        / jnp.sqrt(jnp.diff(times))[:, None]
    )
    coloured = (size * shaping @ jax.random.normal(keys[2], (len(shaping),))).reshape(
        count, len(shaping) // count
    )
    items = statistics.items(problem).values()

    def seen(x: Array, reference: Array, noise: Array) -> tuple[PyTree, PyTree]:
        return system.disturbed(
            states.unpack(reference), p, join([x - reference, first[states.size :], noise])
        )

    def advance(x: Array, step: tuple) -> tuple[Array, tuple]:
        start, end, white, coloured, references = step
        stages, rates, width = [], [jnp.zeros_like(x)], end - start
        for i, offset in enumerate((0, 0.5, 0.5, 1)):
            t, at = start + offset * width, x + offset * width * rates[-1]
            t = t + _NUDGES * nudge(t, start + width / 2)
            u = problem._controls.unpack(path.u(start + (0.5 + 0.999 * (offset - 0.5)) * width))
            noise = join([_root(system.density(t, states.unpack(at), u, p)) @ white, coloured])
            disturbed, params = seen(at, at if references is None else references[i], noise)
            stages.append(at)
            rates.append(jnp.asarray(system.rates(t, disturbed, u, params)))
            if i == 2:
                along = [
                    jnp.ravel(item.fn(t, disturbed, u, params))
                    for item in items
                    if statistics.is_along(item)
                ]
        return x + width / 6 * (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4]), (
            jnp.stack(stages),
            along,
        )

    x0 = path.x.coefficients[0, 0, : states.size] + first[: states.size]
    stages, along = jax.lax.scan(advance, x0, (times[:-1], times[1:], white, coloured, nominal))[1]
    x, reference = stages[:, 0], (stages if nominal is None else nominal)[:, 0]
    quiet = jnp.zeros(system.noises)
    ends: dict[str, tuple[Array, Array, Array]] = {
        "time": (times[steps], x[steps], reference[steps])
    }
    ends["event"] = ends["time"]
    if isinstance(problem.tf, Until):
        condition = problem.tf.fn
        stop = jax.vmap(
            lambda t, x, reference: condition(t, *seen(x, reference, quiet)).reshape(())
        )(times[:-1], x, reference)
        before = condition(
            times[steps - 2], *seen(reference[steps - 2], reference[steps - 2], quiet)
        ).reshape(())
        stop *= -jnp.sign(before)
        # The first crossing in the nominal direction, from half way on.
        crosses = (stop[:-1] < 0) & (stop[1:] >= 0) & (jnp.arange(count - 1) >= steps // 2)
        k = jnp.argmax(crosses)
        share = jnp.where(crosses.any(), stop[k] / (stop[k] - stop[k + 1]), jnp.nan)
        between = lambda values: values[k] + share * (values[k + 1] - values[k])
        ends["event"] = between(times), between(x), between(reference)
    found = iter(along)
    outputs = [
        next(found)[:steps]
        if statistics.is_along(item)
        else jnp.ravel(item.fn(ends[item.stop][0], *seen(*ends[item.stop][1:], quiet)))
        for item in items
    ]
    return stages, (outputs, x[steps], ends["event"][:2])


@compiled(static=(3,))
def _runs(
    problem: Boxed, solution: Solution, times: Array, steps: int, shaping: Array, keys: Array
) -> tuple:
    system = System(problem.open())
    nominal, (expected, end, _) = _run(system, solution, times, steps, shaping, keys[0], None)

    def one(key: Array) -> tuple:
        outputs, x, stopped = _run(system, solution, times, steps, shaping, key, nominal)[1]
        reduced = []
        for item, value, mean in zip(
            statistics.items(system.problem).values(), outputs, expected, strict=True
        ):
            if isinstance(item, PathChance):
                lo, hi = values.interval((item.lo, item.hi))
                reduced.append(((value >= lo) & (value <= hi)).ravel())
            elif isinstance(item, Chance | Probability | Quantile):
                reduced.append(value[0])
            else:
                square = jnp.sum((value - mean) @ statistics.metric(item) * (value - mean), axis=-1)
                reduced.append(
                    jnp.diff(times)[:steps] @ square if statistics.is_along(item) else square
                )
        return reduced, (x - end) ** 2, stopped

    return jax.lax.map(one, keys, batch_size=_AT_ONCE)


def _mean(samples: np.ndarray, predicted: float) -> Estimate:
    return Estimate(
        float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))), predicted
    )


def _estimate(item: object, samples: np.ndarray, predicted: float) -> Estimate:
    count = len(samples)
    if isinstance(item, Quantile):
        level = float(item.probability)
        band = np.sqrt(level * (1 - level) / count)
        below, middle, above = float(item.weight) * np.quantile(
            samples, np.clip([level - band, level, level + band], 0, 1)
        )
        return Estimate(float(middle), float(abs(above - below) / 2), predicted)
    if not isinstance(item, Chance | PathChance | Probability):
        return _mean(samples, predicted)
    lo, hi = values.interval((item.lo, item.hi))
    share = (
        samples.mean(axis=0).min()
        if isinstance(item, PathChance)
        else np.mean((samples >= lo) & (samples <= hi))
    )
    error = np.sqrt(max(share * (1 - share), 1 / count) / count)
    if isinstance(item, Probability):
        return Estimate(
            float(item.weight * (1 - share)), float(abs(item.weight) * error), predicted
        )
    return Estimate(float(share), float(error), predicted)


def _through_breaks(
    problem: Problem, solution: Solution, times: Array, steps: int
) -> tuple[Array, int]:
    """The times with the breaks among them, and the new count of steps to the end."""
    model, end = translate(problem._nominal()), times[steps]
    if not model.roughness.breaks:
        return times, steps
    model, path = placed(problem, solution, "monte_carlo")
    overtime = float((times[-1] - times[0]) / (end - times[0]))
    plain = model.unscaled()
    schedule = scheduled(
        plain, path.unscaled(model).theta, None, overtime=overtime
    ).segments.schedule
    assert schedule is not None
    times = np.union1d(times, schedule.times[2:-2])
    return times, int(np.searchsorted(times, end))


@own_conventions()
def monte_carlo(
    problem: Problem, solution: Solution, samples: int = 4000, key: PyTree = 0, *, steps: int = 500
) -> MonteCarlo:
    """Run the solution through sampled noise, in one batch, and compare with the prediction.

    The noise is held over each time step, so white noise is taken in the sense of Stratonovich.
    Correlated noise is drawn with the correlation that it has on the nominal path.

    Args:
        problem: A problem with noise.
        solution: A solution of it.
        samples: The number of runs.
        key: A JAX random key or a seed.
        steps: The time steps of each run.

    Example:
        ```python
        drift = oc.Problem(
            lambda t, x, u, p: {"x": u["speed"] * (1 + p["slip"])},
            initial={"x": 0},
            final={"x": 1},
            controls={"speed": oc.Free(1.0)},
            tf=1,
            params={"slip": oc.WhiteNoise(0.01)},
            random_cost=oc.MeanSquare(lambda t, x, p: x["x"]),
        )
        print(oc.monte_carlo(drift, oc.solve(drift), 1000))
        ```
    """
    refuse_extensions(problem, "monte_carlo", "Use oc.solve_batch or oc.simulate on drawn values")
    if not (
        isinstance(solution, Solution)
        and "_variance" in solution._result.details
        and not np.ndim(solution.status)
    ):
        raise ProblemError("monte_carlo takes one solution of a problem with noise.")
    system, items = System(problem), statistics.items(problem)
    if system.states != solution._result.spec.states or len(items) != len(
        solution._result.details["statistics"]
    ):
        raise ProblemError(
            "The solution is not one of this problem: its states or statistics differ."
        )
    samples = values.whole_number(samples, "samples", 2, 10**7)
    steps = values.whole_number(steps, "steps", 4, 5000 if system.correlated else 10**6)
    start, end = np.asarray(solution.t)[[0, -1]]
    times = (
        mesh.with_count(np.asarray(solution.t), steps) + np.linspace(start, end, steps + 1)
    ) / 2
    extra = int(_OVERTIME * steps) + 1 if isinstance(problem.tf, Until) else 1
    times = as_real(np.append(times, end + (end - start) / steps * np.arange(1, extra + 1)))
    times, steps = _through_breaks(problem, solution, times, steps)
    shaping = as_real(np.zeros((0, 0)))
    if system.correlated:
        middles = (times[1:] + times[:-1]) / 2
        held = np.minimum(middles, end)
        correlations = correlated.matrix(
            system, (middles, solution.x(held), solution.u(held)), solution.params
        )
        if fault := correlated.indefiniteness(correlations):
            raise ProblemError(fault)
        shaping = _root(correlations)
    keys = jax.random.split(jax.random.key(key) if isinstance(key, int) else key, samples)
    found, squares, (tf, final) = jax.tree.map(
        np.asarray, _runs(Boxed.of(problem), solution, times, steps, shaping, keys)
    )
    good = np.isfinite(squares).all(axis=1) & np.isfinite(final).all(axis=1)
    if good.sum() < 2:
        raise ProblemError(
            "Nearly every sampled run gave NaN or never stopped: the noise is "
            "too large, or a density is negative."
        )
    triples = zip(
        items.items(), found, np.asarray(solution._result.details["statistics"]), strict=True
    )
    estimates = {
        label: _estimate(item, runs[good], float(value)) for (label, item), runs, value in triples
    }
    variances = np.asarray(solution._result.details["_variance"])[-1, -1]
    for label, square, variance in zip(
        system.states.labels, squares[good].T, variances, strict=True
    ):
        index, phase = system.states.labels.index(label), solution._result.only
        rounding = _ROUNDINGS * epsilon() * phase.path.x.coefficients[-1, -1, index]
        least = np.array([_LEAST_SPREAD**2, _LEAST_VARIANCE]) * phase.scale[index] ** 2
        if np.any(least + rounding**2 < [square.mean(), variance]):
            estimates[f"variance of {label}"] = _mean(square, float(variance))
    final = system.states.tree(system.states.unpack(final))
    return MonteCarlo(estimates, final, tf, int((~good).sum()))
