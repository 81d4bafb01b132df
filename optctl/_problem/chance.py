"""The markers for what chance chooses, and the criteria that read them."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree

from optctl._problem.markers import Constraint


class Random(eqx.Module):
    """A Gaussian constant in `params` or `initial`. The mean may be `Free`."""

    mean: PyTree
    std: PyTree


class WhiteNoise(eqx.Module):
    """Zero-mean noise in `params`, with correlation `density * delta(t - s)`.

    `density` is a number, a vector (independent components), a matrix, or `fn(t, x, u, p)` that
    returns one of these. Give a function of vector noise its number of components as `size`.
    """

    density: PyTree
    size: int | None = eqx.field(default=None, static=True)


class CorrelatedNoise(eqx.Module):
    """Zero-mean noise in `params`, with `correlation((t1, x1, u1), (t2, x2, u2), p)`.

    Vector noise has a `size`, and its correlation is the matrix `E[n(t1) n(t2)']`.
    """

    correlation: Callable
    size: int | None = eqx.field(default=None, static=True)


class Deviation(eqx.Module):
    """In `params`, how far a state is from its nominal path; without a name, all states are.

    It is zero on the nominal path. With it the dynamics can apply feedback, whose gains are then
    ordinary controls or design parameters (Fitzgerald, chapter 4).
    """

    state: str | None = eqx.field(default=None, static=True)
    _zero: PyTree = eqx.field(default=None, repr=False)


class Criterion(eqx.Module):
    """A statistic of `fn`, for `random_cost`.

    Where the noise moves the moment of stopping, `stop` says how a run ends: `"time"` at the
    nominal final time, or `"event"` where the problem's `Until` condition is really met.
    """

    fn: eqx.AbstractVar[Callable]


class MeanSquare(Criterion):
    """The mean-square deviation of `fn(t, x, p)` at the end, as `E[d' weight d]`.

    `weight` is a number, a vector or a matrix (Fitzgerald 3.4 and 3.10).
    """

    fn: Callable
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class RunningMeanSquare(Criterion):
    """The integral over time of the mean-square deviation of `fn(t, x, u, p)`.

    It prices the effort of a feedback law (Fitzgerald 3.8 and 4.5).
    """

    fn: Callable
    weight: PyTree = 1.0
    stop: str = eqx.field(default="time", static=True, init=False)


class Probability(Criterion):
    """The probability that the scalar `fn(t, x, p)` ends outside `lo` and `hi` (3.12)."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class Quantile(Criterion):
    """The value that the scalar `fn(t, x, p)` ends below with this probability (3.12)."""

    fn: Callable
    probability: PyTree
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class Chance(Constraint):
    """The scalar `fn(t, x, p)` ends between `lo` and `hi` with at least this probability."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None
    probability: PyTree = 0.95
    stop: str = eqx.field(default="event", static=True)


class PathChance(Constraint):
    """At each time, the scalar `fn(t, x, u, p)` is within its limits with this probability."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None
    probability: PyTree = 0.95


class Limit(eqx.Module):
    """A constraint on a statistic: `lo <= criterion <= hi`."""

    criterion: Criterion
    lo: PyTree = None
    hi: PyTree = None
