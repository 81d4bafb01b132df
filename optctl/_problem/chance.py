"""The markers for what chance chooses, and the criteria that read them."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree

from optctl._engine.trees import Numbers
from optctl._problem.markers import Constraint


class Random(eqx.Module):
    """A Gaussian constant in `params` or `initial`. The mean may be `Free`.

    Args:
        mean: A number, an array or `Free`.
        std: The standard deviation.

    Example:
        ```python
        params = {"mass": oc.Random(1200, 30)}
        ```
    """

    mean: PyTree
    std: PyTree


class WhiteNoise(eqx.Module):
    """Zero-mean noise in `params`, with correlation `density * delta(t - s)`.

    Args:
        density: A number, a vector of independent components, a matrix, or `fn(t, x, u, p)` that
            returns one of these.
        size: For a function of vector noise, its number of components.

    Example:
        ```python
        params = {"gust": oc.WhiteNoise(lambda t, x, u, p: 0.1 * x["v"] ** 2)}
        ```
    """

    density: PyTree
    size: int | None = eqx.field(default=None, static=True)


class CorrelatedNoise(eqx.Module):
    """Zero-mean noise in `params`, with `correlation((t1, x1, u1), (t2, x2, u2), p)`.

    Vector noise has a `size`, and its correlation is the matrix `E[n(t1) n(t2)']`.

    Args:
        correlation: The function above.
        size: The number of components of vector noise.

    Example:
        ```python
        params = {"wind": oc.CorrelatedNoise(lambda a, b, p: jnp.exp(-jnp.abs(a[0] - b[0])))}
        ```
    """

    correlation: Callable
    size: int | None = eqx.field(default=None, static=True)


class Deviation(eqx.Module):
    """In `params`, how far a state is from its nominal path; without a name, all states are.

    It is zero on the nominal path. With it the dynamics can apply feedback, whose gains are then
    ordinary controls or design parameters (Fitzgerald, chapter 4).

    Args:
        state: The name of one state. Without it, a dict of all.

    Example:
        ```python
        params = {"off_course": oc.Deviation("y")}
        ```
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

    Args:
        fn: `fn(t, x, p)`, a scalar or a vector.
        weight: What it is multiplied by in the cost.
        stop: With `Until`, `"event"` takes it at the moment of stopping, and `"time"` at the
            nominal final time.

    Example:
        ```python
        miss = oc.MeanSquare(lambda t, x, p: x["y"], weight=10)
        ```
    """

    fn: Callable
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class RunningMeanSquare(Criterion):
    """The integral over time of the mean-square deviation of `fn(t, x, u, p)`.

    It prices the effort of a feedback law (Fitzgerald 3.8 and 4.5).

    Args:
        fn: `fn(t, x, u, p)`, a scalar or a vector.
        weight: What it is multiplied by in the cost.

    Example:
        ```python
        effort = oc.RunningMeanSquare(lambda t, x, u, p: u["gain"] * p["off_course"])
        ```
    """

    fn: Callable
    weight: PyTree = 1.0
    stop: str = eqx.field(default="time", static=True, init=False)


class Probability(Criterion):
    """The probability that the scalar `fn(t, x, p)` ends outside `lo` and `hi` (3.12).

    Args:
        fn: `fn(t, x, p)`, a scalar.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        weight: What it is multiplied by in the cost.
        stop: With `Until`, `"event"` takes it at the moment of stopping, and `"time"` at the
            nominal final time.

    Example:
        ```python
        overrun = oc.Probability(lambda t, x, p: x["distance"], hi=900)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class Quantile(Criterion):
    """The value that the scalar `fn(t, x, p)` ends below with this probability (3.12).

    Args:
        fn: `fn(t, x, p)`, a scalar.
        probability: Between 0 and 1.
        weight: What it is multiplied by in the cost.
        stop: With `Until`, `"event"` takes it at the moment of stopping, and `"time"` at the
            nominal final time.

    Example:
        ```python
        reserve = oc.Quantile(lambda t, x, p: x["fuel_used"], 0.99)
        ```
    """

    fn: Callable
    probability: PyTree
    weight: PyTree = 1.0
    stop: str = eqx.field(default="event", static=True)


class Chance(Constraint):
    """The scalar `fn(t, x, p)` ends between `lo` and `hi` with at least this probability.

    Args:
        fn: `fn(t, x, p)`, a scalar.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        probability: With which the limits must hold.
        stop: With `Until`, `"event"` takes it at the moment of stopping, and `"time"` at the
            nominal final time.

    Example:
        ```python
        stops_in_time = oc.Chance(lambda t, x, p: x["distance"], hi=900, probability=0.99)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None
    probability: PyTree = 0.95
    stop: str = eqx.field(default="event", static=True)


class PathChance(Constraint):
    """At each time, the scalar `fn(t, x, u, p)` is within its limits with this probability.

    Args:
        fn: `fn(t, x, u, p)`, a scalar.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        probability: With which the limits must hold at each time, taken alone.

    Example:
        ```python
        clear = oc.PathChance(lambda t, x, u, p: x["height"], lo=0, probability=0.999)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None
    probability: PyTree = 0.95


class Limit(eqx.Module):
    """A constraint on a statistic: `lo <= criterion <= hi`.

    Args:
        criterion: A `MeanSquare`, `RunningMeanSquare`, `Probability` or `Quantile`.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.

    Example:
        ```python
        accurate = oc.Limit(oc.MeanSquare(lambda t, x, p: x["y"]), hi=0.04)
        ```
    """

    criterion: Criterion
    lo: Numbers | None = None
    hi: Numbers | None = None
