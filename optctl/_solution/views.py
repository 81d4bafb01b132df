"""Reading values off the curves of a solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import (
    Array,
    as_real,
    epsilon,
    frozen,
    is_traced,
    join,
    largest,
    real,
    to_device,
    to_host,
    xp,
)
from optctl._engine.compiling import compiled
from optctl._jax import is_eager, own_conventions
from optctl._model.spec import Spec
from optctl._numerics.curve import Curve, interval_of
from optctl._problem.forms import Form
from optctl._problem.layout import Layout

# A time this close to an end, as a share of the duration, counts as that end.
_REACH = 1e-3
_AT_A_JOINT = 8  # machine epsilons
_ROUNDINGS, _SUMS = 2, 16  # of a time in its own precision, and of the duration
_BARE = ""  # the name of a value that has none

T = TypeVar("T")


def _evaluate(curve: Curve, time: Array, rounding: Array) -> Array:
    """A time that only its rounding puts before an edge, where a control may jump, is on it."""
    if curve.edges.ndim > 1:
        return jax.vmap(_evaluate, (0, None, None))(curve, time, rounding)
    start, end = curve.edges[0], curve.edges[-1]
    inside = xp.abs(time - (start + end) / 2) <= (0.5 + _REACH) * (end - start)
    later = time + _ROUNDINGS * rounding * xp.abs(time) + _SUMS * epsilon() * (end - start)
    interval = interval_of(curve.edges, frozen(later))
    found, own = curve.piece(interval, time), xp.asarray(curve.coefficients)[interval]
    # A piece that is constant gives just that value, so that a level can be tested for.
    found = found + frozen(xp.where(xp.ptp(own, axis=-2) == 0, own[..., 0, :] - found, 0))
    return xp.where(inside[..., None], found, np.nan)


_evaluate_compiled = compiled(kernel=True)(_evaluate)


@own_conventions()
def evaluate(curve: Curve, time: ArrayLike) -> Array:
    """Outside its time, a curve raises; under a transformation or in a batch it is NaN there."""
    given, time = np.dtype(getattr(time, "dtype", real())), as_real(time)
    is_real = jnp.issubdtype(given, jnp.floating)
    rounding = as_real(max(float(jnp.finfo(given).eps) if is_real else 0, epsilon()))
    if curve.edges.ndim > 1 or is_traced((curve.edges, time)):
        return _evaluate_compiled(curve, time, rounding)
    start, end = np.asarray(curve.edges)[[0, -1]]
    outside = np.abs(time - (start + end) / 2) > (0.5 + _REACH) * (end - start)
    if outside.any():
        raise ValueError(
            f"The time {time[outside][0]:g} is outside the path, {start:g} to {end:g}."
        )
    with np.errstate(all="ignore"):
        return (
            _evaluate(to_host(curve), time, rounding)
            if is_eager()
            else _evaluate_compiled(curve, time, rounding)
        )


def check_chain(names: Sequence[str], parents: Sequence[int | None]) -> None:
    if any(parent != index for index, parent in enumerate(parents[1:])):
        raise ValueError(f"The phases branch, so pick one of {list(names)} first, as [name].")


@own_conventions()
def through_phases(
    phases: Sequence[T],
    starts: Sequence[Array],
    end: Array,
    read: Callable[[T, Array], PyTree],
    time: ArrayLike,
    raises: bool = True,
) -> PyTree:
    """`read(phase, time)` in the phase that holds each time, and NaN for a name that it lacks."""
    time, edges = as_real(time), join([*starts, end])
    span = Curve(edges, xp.zeros((len(starts), 1, 1)))
    blank = evaluate(span, time) if raises else _evaluate_compiled(span, time, as_real(0))
    inside = xp.isfinite(blank[..., 0])
    # The joints are sums of durations, so a time that is meant for one may be just short of it.
    index = interval_of(edges, time + _AT_A_JOINT * epsilon() * largest(edges))
    found: dict[str, Array] = {}
    layouts: list[Layout] = []
    for k, phase in enumerate(phases):
        start, stop = frozen((edges[k], edges[k + 1]))
        own = read(phase, xp.where(time < start, start, xp.where(time > stop, stop, time)))
        layouts.append(Layout((), (), form=Form.of(own, "the phases", _BARE)))
        own = layouts[-1].flat(own)
        for name, value in (own if isinstance(own, dict) else {_BARE: own}).items():
            here = (inside & (index == k)).reshape(time.shape + (1,) * (value.ndim - time.ndim))
            if np.shape(found.get(name, value)) != value.shape:
                raise ValueError(f"{name!r} changes its shape, so pick a phase first, as [name].")
            found[name] = xp.where(here, value, found.get(name, np.nan))
    return layouts[0].tree(to_device(found[_BARE] if list(found) == [_BARE] else found))


def named(layout: Layout, values: Array) -> PyTree:
    return layout.tree(to_device(layout.unpack(values)))


@dataclass(frozen=True)
class Influence:
    """How the cost and each end condition answer a small change, at the last iterate.

    Each method takes one of `names`. Where a root of the stopping condition ends the path, these
    allow for the shift of that root, and the last of them is that of the final time.
    """

    _spec: Spec
    _edges: Array
    _details: dict[str, Array]

    @property
    def names(self) -> list[str]:
        return ["cost", *(self._spec.labels[i] for i in self._spec.end_columns)]

    @property
    def matrix(self) -> Array:
        """The I matrix over `names`: I_phi_phi in its corner, then I_psi_phi and I_psi_psi."""
        return self._details["I"]

    def _of(self, kind: str, name: str) -> Array:
        if name not in self.names:
            raise ValueError(f"There is no influence function of {name!r}, only of {self.names}.")
        return self._details[f"_influence of {kind}"][..., self.names.index(name), :]

    def x(self, t: ArrayLike, name: str = "cost") -> PyTree:
        """The derivative by the state at `t`. At `t0` it is that by the initial values."""
        return named(self._spec.states, evaluate(Curve(self._edges, self._of("x", name)), t))

    def u(self, t: ArrayLike, name: str = "cost") -> PyTree:
        """The derivative by the control at `t`, per unit time."""
        return named(self._spec.controls, evaluate(Curve(self._edges, self._of("u", name)), t))

    def params(self, name: str = "cost") -> dict[str, Array]:
        """The derivative by each design parameter, and by `tf` with the control stretched to it."""
        values = self._of("theta", name)
        duration = {"tf": values[..., -1]} if self._spec.free_time else {}
        return self._spec.design.unpack(values) | duration
