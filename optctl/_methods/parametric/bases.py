"""Families of controls. They compute with NumPy in an eager call, which a black box makes often."""

import abc
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, xp
from optctl._errors import ProblemError
from optctl._problem import values


class Coefficients(NamedTuple):
    amplitudes: Array  # (terms, controls), in the user's units
    timing: Array  # switching times and widths, as shares of the argument's span


class Basis(eqx.Module):
    """A family of controls over an argument `s` that runs from 0 to 1.

    The controls that one basis serves share its switching times. Every basis takes:

    Args:
        over: A monotone state to use in place of time, such as the distance to go.
        span: That state's values at `s = 0` and `s = 1`; its two ends in the guess unless given.
        rate: A limit on the size of the rate of change of each control, by time.
    """

    over: str | None = eqx.field(default=None, static=True, kw_only=True)
    span: tuple[float, float] | None = eqx.field(default=None, static=True, kw_only=True)
    rate: PyTree = eqx.field(
        default=None,
        kw_only=True,
        converter=lambda rate: rate if rate is None else values.number(rate, "rate", True),
    )

    def __check_init__(self) -> None:
        if values.exceeds(0, self.rate, or_equals=True):
            raise ProblemError(f"The rate limit of a basis must be positive, not {self.rate}.")
        if self.span is not None and (
            self.over is None or len(self.span) != 2 or self.span[0] == self.span[1]
        ):
            raise ProblemError(
                "The span of a basis is two different values of the state that `over` names."
            )

    @abc.abstractmethod
    def fit(self, s: Array, u: Array) -> PyTree:
        """Coefficients for which the controls are near the samples `u`, (points, controls)."""

    @abc.abstractmethod
    def evaluate(self, coefficients: PyTree, s: Array, inside: Array) -> Array:
        """The controls at `s`. At a jump, `inside` says which side is meant."""

    def sizes(self, coefficients: PyTree, scale: Array) -> PyTree:
        """A typical change of each coefficient, given that of each control."""
        return jax.tree.map(xp.ones_like, coefficients)

    def breaks(self, coefficients: PyTree) -> Array:
        """Where the controls are not smooth."""
        return np.zeros(0)


class Series(Basis):
    """A sum of `terms` shapes."""

    terms: int = eqx.field(default=6, static=True)

    def __check_init__(self) -> None:
        values.whole_number(self.terms, "The number of terms", self.least_terms(), 1000)

    def least_terms(self) -> int:
        return 1

    @abc.abstractmethod
    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]: ...

    def first_timing(self, s: Array, u: Array) -> Array:
        return as_real(np.zeros(0))

    def _matrix(self, timing: Array, s: Array, inside: Array) -> Array:
        return xp.stack([shape + 0 * s for shape in self.shapes(timing, s, inside)], axis=-1)

    def fit(self, s: Array, u: Array) -> Coefficients:
        timing, middle = self.first_timing(s, u), u.mean(axis=0)
        matrix = self._matrix(timing, s, s)
        # A shape that no sample sees takes the mean.
        constant = xp.linalg.pinv(
            self._matrix(timing, *[as_real(np.linspace(0, 1, 4 * self.terms))] * 2)
        ).sum(axis=1)
        return Coefficients(
            xp.linalg.pinv(matrix) @ (u - middle) + constant[:, None] * middle, timing
        )

    def evaluate(self, coefficients: Coefficients, s: Array, inside: Array) -> Array:
        return (
            self._matrix(coefficients.timing, s, inside)[..., None] * coefficients.amplitudes
        ).sum(axis=-2)

    def sizes(self, coefficients: Coefficients, scale: Array) -> Coefficients:
        return Coefficients(scale + 0 * coefficients.amplitudes, 0.5 + 0 * coefficients.timing)


class Polynomial(Series):
    """The powers of `s` below `terms`. `Legendre` spans the same and is easier to search.

    Args:
        terms: The number of coefficients for each control.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.Polynomial(3))
        ```
    """

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        return [s**k for k in range(self.terms)]


class Legendre(Series):
    """The first `terms` Legendre polynomials.

    Args:
        terms: The number of coefficients for each control.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.Legendre(6, rate=0.5))
        ```
    """

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        x = 2 * s - 1
        found = [1 + 0 * x, x]
        for k in range(1, self.terms - 1):
            found.append(((2 * k + 1) * x * found[k] - k * found[k - 1]) / (k + 1))
        return found[: self.terms]


class SineSeries(Series):
    """A constant, a ramp, and then `sin(k pi s)`: Jacob's equation 9.

    Args:
        terms: The number of coefficients for each control.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.SineSeries(8, over="distance"))
        ```
    """

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        sines = [xp.sin(k * np.pi * s) for k in range(1, self.terms - 1)]
        return [1 + 0 * s, s, *sines][: self.terms]


class BSpline(Series):
    """A clamped spline with evenly spaced knots.

    Args:
        terms: The number of coefficients for each control.
        degree: Of the spline.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.BSpline(10, degree=2))
        ```
    """

    degree: int = eqx.field(default=3, static=True)

    def least_terms(self) -> int:
        return values.whole_number(self.degree, "The degree of a BSpline", 1, 7) + 1

    def breaks(self, coefficients: PyTree) -> Array:
        return np.linspace(0, 1, self.terms - self.degree + 1)[1:-1]

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        pieces, degree = self.terms - self.degree, self.degree
        knots = np.clip(np.arange(-degree, pieces + degree + 1) / pieces, 0, 1).tolist()
        piece = xp.clip(xp.floor(inside * pieces), 0, pieces - 1) + degree
        found: list[Array] = [1.0 * (piece == i) for i in range(len(knots) - 1)]
        for k in range(1, degree + 1):
            ramps = [
                (s - a) / (b - a) if b > a else 0.0 for a, b in zip(knots, knots[k:], strict=False)
            ]
            found = [
                ramps[i] * found[i] + (1 - ramps[i + 1]) * found[i + 1]
                for i in range(len(found) - 1)
            ]
        return found


class _Switched(Series):
    """`terms` levels, with switching times that the search moves unless they are not `free`."""

    free: bool = eqx.field(default=True, static=True)

    def _count(self) -> int:
        return self.terms - 1

    def _even(self) -> Array:
        return as_real(np.linspace(0, 1, self._count() + 2)[1:-1])

    def first_timing(self, s: Array, u: Array) -> Array:
        """Put the switches where the samples change most."""
        if not self.free:
            return as_real(np.zeros(0))
        change = (xp.abs(xp.diff(u, axis=0)) / (xp.abs(u).max(axis=0) + 1e-30)).sum(axis=1)
        total = xp.cumsum(change + 0.1 * xp.abs(xp.diff(s)) + 1e-12)
        centres = (np.arange(self._count()) + 0.5) / max(self._count(), 1)
        shares = xp.where(change.sum() > 1e-3, centres, self._even())
        return as_real(xp.clip(xp.interp(shares * total[-1], total, s[1:]), 0.01, 0.99))

    def _times(self, timing: Array) -> Array:
        return (
            xp.sort(xp.clip(timing[: self._count()], 1e-6, 1 - 1e-6)) if self.free else self._even()
        )

    def breaks(self, coefficients: Coefficients) -> Array:
        return self._times(coefficients.timing)

    def _levels(self, steps: list[Array]) -> list[Array]:
        """The weight of each level, from how far each step up to it has gone."""
        return [xp.subtract(a, b) for a, b in zip([1.0, *steps], [*steps, 0.0], strict=True)]


class PiecewiseConstant(_Switched):
    """`terms` levels. With `free`, the search moves the times between them.

    Args:
        terms: The number of coefficients for each control.
        free: Whether the search moves the times too.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.PiecewiseConstant(3))
        ```
    """

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        return self._levels([1.0 * (inside >= time) for time in self._times(timing)])


class PiecewiseLinear(_Switched):
    """Straight lines through `terms` points.

    With `free`, the search moves the inner ones in time.

    Args:
        terms: The number of coefficients for each control.
        free: Whether the search moves the times too.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.PiecewiseLinear(5, free=False))
        ```
    """

    def least_terms(self) -> int:
        return 2

    def _count(self) -> int:
        return self.terms - 2

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        times = [0.0, *self._times(timing), 1.0]
        pairs = itertools.pairwise(times)
        return self._levels([xp.clip((s - a) / (b - a + 1e-12), 0, 1) for a, b in pairs])


class TanhSteps(_Switched):
    """`terms` levels joined by tanh steps with free centres and widths: Jacob's equation 10.

    Args:
        terms: The number of coefficients for each control.
        free: Whether the search moves the times too.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.TanhSteps(4))
        ```
    """

    def first_timing(self, s: Array, u: Array) -> Array:
        return xp.concatenate([super().first_timing(s, u), as_real(np.zeros(self._count()))])

    def breaks(self, coefficients: Coefficients) -> Array:
        return np.zeros(0)

    def shapes(self, timing: Array, s: Array, inside: Array) -> list[Array]:
        # A step is never so sharp that the integration could miss it.
        widths = 0.02 + 0.08 * xp.exp(4 * timing[len(timing) - self._count() :])
        pairs = zip(self._times(timing), widths, strict=True)
        return self._levels([(1 + xp.tanh(2 * (s - time) / width)) / 2 for time, width in pairs])


class Custom(Basis):
    """The controls are `fn(coefficients, s)`, from the given first `coefficients`: any pytree.

    Args:
        fn: `fn(coefficients, s)`, where `s` runs from 0 to 1.
        coefficients: Where the search starts.
        over: A monotone state to use in the place of time.
        span: That state's values at the two ends; those of the guess unless given.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        decay = oc.bases.Custom(lambda c, s: c[0] * jnp.exp(-c[1] * s), jnp.array([1.0, 2.0]))
        ```
    """

    fn: Callable = eqx.field(static=True)
    coefficients: PyTree = eqx.field(converter=lambda tree: values.parameter(tree, "coefficients"))

    def fit(self, s: Array, u: Array) -> PyTree:
        return eqx.filter(self.coefficients, eqx.is_inexact_array)

    def whole(self, coefficients: PyTree) -> PyTree:
        return eqx.combine(coefficients, self.coefficients)

    def evaluate(self, coefficients: PyTree, s: Array, inside: Array) -> Array:
        return self.fn(self.whole(coefficients), s)


def _call(module: PyTree, argument: Array) -> Array:
    return module(argument)


class Policy(Custom):
    """A feedback law: the controls are `module(x)`, of the state as one flat vector.

    Args:
        module: An equinox module, whose arrays are the coefficients.
        rate: A limit on the rate of change of each control.

    Example:
        ```python
        import equinox as eqx

        network = eqx.nn.MLP(2, 1, 16, 2, key=jax.random.key(0))
        method = oc.Optax(basis=oc.bases.Policy(network))
        ```
    """

    def __init__(self, module: PyTree, *, rate: PyTree = None) -> None:
        self.fn = _call
        self.coefficients = module
        self.over = None
        self.span = None
        self.rate = rate
