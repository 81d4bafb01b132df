"""Each criterion and chance constraint, from the mean and the variance of a Gaussian quantity."""

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import PyTree

from optctl._engine.arrays import Array, epsilon, join
from optctl._problem.chance import (
    Chance,
    Limit,
    PathChance,
    Probability,
    Quantile,
    RunningMeanSquare,
)
from optctl._problem.problem import Problem


def items(problem: Problem) -> dict[str, PyTree]:
    """Every statistic that the problem speaks of, by a label."""
    found = {f"random_cost[{i}]": item for i, item in enumerate(problem.random_cost)}
    for i, item in enumerate(problem.constraints):
        if isinstance(item, Limit | Chance | PathChance):
            found[f"constraints[{i}]"] = item.criterion if isinstance(item, Limit) else item
    return found


def is_along(item: PyTree) -> bool:
    return isinstance(item, RunningMeanSquare | PathChance)


def metric(item: PyTree) -> Array:
    """The matrix W of the item's variance `E[d' W d]`."""
    size = item.fn.result.size
    weight = 1.0 if isinstance(item, Probability | Quantile | Chance | PathChance) else item.weight
    return jnp.asarray(weight) if jnp.ndim(weight) == 2 else weight * jnp.eye(size)


def _std(variance: Array) -> Array:
    # An iterate may hold a negative variance, and a path may start with none.
    return (variance**2 + epsilon() ** 4) ** 0.25


def _outside(item: PyTree, mean: Array, variance: Array) -> Array:
    tails = [] if item.lo is None else [item.lo - mean]
    tails += [] if item.hi is None else [mean - item.hi]
    return sum((ndtr(tail / _std(variance)) for tail in tails), jnp.zeros(()))


def value(item: PyTree, mean: Array, variance: Array) -> Array:
    """For a chance constraint, the probability that it holds."""
    mean = jnp.ravel(mean)[0]
    if isinstance(item, Chance | PathChance):
        return 1 - _outside(item, mean, variance)
    if isinstance(item, Probability):
        return item.weight * _outside(item, mean, variance)
    if isinstance(item, Quantile):
        return item.weight * (mean + ndtri(item.probability) * _std(variance))
    return variance


def margins(item: PyTree, mean: Array, variance: Array) -> Array:
    """What a chance constraint needs to be positive.

    Each limit alone gives a margin that slopes even where the probability is flat.
    """
    reach = ndtri(item.probability) * _std(variance)
    found = [] if item.lo is None else [mean - reach - item.lo]
    found += [] if item.hi is None else [item.hi - mean - reach]
    if len(found) == 2:
        found.append((value(item, mean, variance) - item.probability) * (item.hi - item.lo))
    return join(found)
