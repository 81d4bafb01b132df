"""Reading values off the curves of a solution."""

import itertools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.spec import Spec
from optctl._numerics.arrays import Array, as_real, is_traced
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve

# A time this close to an end, as a share of the duration, counts as that end.
_REACH = 1e-3


@compiled()
def _evaluate(curve: Curve, time: Array) -> Array:
    if curve.edges.ndim > 1:
        return jax.vmap(_evaluate, (0, None))(curve, time)
    start, end = curve.edges[0], curve.edges[-1]
    inside = jnp.abs(time - (start + end) / 2) <= (0.5 + _REACH) * (end - start)
    return jnp.where(inside[..., None], curve(time), jnp.nan)


def evaluate(curve: Curve, time: Any) -> Array:
    """Outside its time, a curve raises; under a transformation or in a batch it is NaN there."""
    time = as_real(time)
    if curve.edges.ndim == 1 and not is_traced((curve.edges, time)):
        start, end = np.asarray(curve.edges)[[0, -1]]
        outside = np.abs(time - (start + end) / 2) > (0.5 + _REACH) * (end - start)
        if outside.any():
            raise ValueError(
                f"The time {time[outside][0]:g} is outside the path, {start:g} to {end:g}."
            )
    return _evaluate(curve, time)


def on_host(curve: Curve) -> Curve:
    return Curve(np.asarray(curve.edges), np.asarray(curve.coefficients))


def jumps(solution: Any) -> np.ndarray:
    """Where a control crosses from one bound to the other within a few intervals."""
    u, times = on_host(solution._path.u), []
    lo, hi = np.asarray(solution._limits.along)[:, solution._spec.u]
    for j in np.flatnonzero(np.isfinite(hi - lo) & (hi > lo)):
        level = (u.coefficients[..., j].mean(axis=1) - lo[j]) / (hi[j] - lo[j])
        on_bound = np.flatnonzero(np.abs(level - 0.5) > 0.48)
        for a, b in itertools.pairwise(on_bound):
            brief = b - a <= 3 or u.edges[b] - u.edges[a + 1] < 0.01 * np.ptp(u.edges)
            if brief and abs(level[a] - level[b]) > 0.9:
                # The sharp switch that has the same integral.
                stays = np.abs(level[a + 1 : b] - level[b].round())
                times.append(u.edges[a + 1] + np.diff(u.edges)[a + 1 : b] @ stays)
    return np.sort(times)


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

    def x(self, t: Any, name: str = "cost") -> Any:
        """The derivative by the state at `t`. At `t0` it is that by the initial values."""
        return self._spec.states.unpack(evaluate(Curve(self._edges, self._of("x", name)), t))

    def u(self, t: Any, name: str = "cost") -> Any:
        """The derivative by the control at `t`, per unit time."""
        return self._spec.controls.unpack(evaluate(Curve(self._edges, self._of("u", name)), t))

    def params(self, name: str = "cost") -> dict[str, Array]:
        """The derivative by each design parameter, and by `tf` with the control stretched to it."""
        values = self._of("theta", name)
        duration = {"tf": values[..., -1]} if self._spec.free_time else {}
        return self._spec.design.unpack(values) | duration
