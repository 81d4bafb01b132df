"""Algebraic equations: their index, and the conditions that a higher index hides.

An equation that reads no algebraic variable is differentiated along the dynamics until it does.
Each lower derivative must hold too, and the rates get a multiplier for each, which is zero on the
exact path. So a long path does not drift off its constraints.
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, epsilon, is_traced, largest
from optctl._engine.trees import Params, Record, Variables
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._problem import values
from optctl._problem.layout import Layout
from optctl._problem.markers import Time
from optctl._problem.reading import Tracer
from optctl._tracing.function import Function

_MOST_INDEX = 3
_NUDGE = 1e-3  # of the starting values, which shows the size of an equation's terms
_CONSISTENT_POWER = 0.42  # of the machine epsilon: 3e-7 of those terms, as a solve would demand


class Equation(Record):
    """The residual under `name`, differentiated `order` times by time."""

    dynamics: Function
    states: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    order: int = eqx.field(static=True)
    is_hidden: bool = eqx.field(static=True)  # whether it limits the states alone

    @property
    def label(self) -> str:
        return ("", "the rate of ", "the second rate of ")[self.order] + (
            f"the equation of {self.name!r}"
        )

    @property
    def shape(self) -> values.Shape:
        return self.dynamics.result[self.name].shape

    def _derivative(self, order: int, t: Array, x: dict, u: Variables, p: Params) -> Array:
        rates = self.dynamics(t, x, u, p)
        if not order:
            return rates[self.name]
        lower = lambda t, states: self._derivative(order - 1, t, x | states, u, p)
        at, along = ({name: part[name] for name in self.states} for part in (x, rates))
        return jax.jvp(lower, (t, at), (jnp.ones_like(t), along))[1]

    def __call__(self, t: Array, x: dict, u: Variables, p: Params) -> Array:
        return self._derivative(self.order, t, x, u, p)

    def projection(self, multiplier: Array, t: Array, x: dict, u: Variables, p: Params) -> dict:
        """What a multiplier adds to the rates of the states."""
        states = {name: x[name] for name in self.states}
        return jax.vjp(lambda states: self(t, x | states, u, p), states)[1](multiplier)[0]


def _reads(dynamics: Function, tracer: Tracer, name: str) -> Iterator[tuple[set[str], bool, set]]:
    """For each derivative of an equation: its variables, whether it has controls, its params."""
    names, params, controlled = {name}, set(), False
    while True:
        found = [dynamics.reads(tracer.t, tracer.x, tracer.u, tracer.p, name=n) for n in names]
        read = {key for _, x, _, _ in found for key, is_read in x.items() if is_read}
        params |= {key for *_, p in found for key in p if any(jax.tree.leaves(p[key]))}
        controlled = controlled or any(any(jax.tree.leaves(u)) for _, _, u, _ in found)
        names = names - {name} | read
        yield names, controlled, params


def orders(dynamics: Function, tracer: Tracer, algebraic: Layout) -> tuple[int, ...]:
    """How often each equation must be differentiated, which is one less than its index."""

    def order_of(name: str) -> int:
        derivatives = zip(range(_MOST_INDEX), _reads(dynamics, tracer, name), strict=False)
        for order, (names, controlled, _) in derivatives:
            if names & set(algebraic.names):
                return order
            if controlled:
                raise ProblemError(
                    f"Make {name!r} a control and its equation an oc.Path: that equation fixes a "
                    "control before it fixes any algebraic variable."
                )
        raise ProblemError(
            f"The equation of {name!r} fixes no algebraic variable, even when it is differentiated "
            f"twice: its index is above {_MOST_INDEX}, or the dynamics never use {name!r}."
        )

    return tuple(map(order_of, algebraic.names))


def equations(
    dynamics: Function, states: Layout, algebraic: Layout, orders: tuple[int, ...]
) -> list[Equation]:
    return [
        Equation(dynamics, states.names, name, order, order < last)
        for name, last in zip(algebraic.names, orders, strict=True)
        for order in range(last + 1)
    ]


def check_start(equation: Equation, tracer: Tracer, t0: Time, initial: dict) -> None:
    """Raise if fixed starting values break a hidden equation. The solver judges any others."""
    if not equation.is_hidden or not is_eager() or is_traced((equation, t0, initial, tracer.p)):
        return
    levels = _reads(equation.dynamics, tracer, equation.name)
    names, _, params = [next(levels) for _ in range(equation.order + 1)][-1]
    given = t0, [initial[name] for name in names], [tracer.params[name] for name in params]
    if any(map(values.is_marker, jax.tree.leaves(given, is_leaf=values.is_marker))):
        return
    random = np.random.default_rng(0)

    def residual(nudge: float) -> np.ndarray:
        nudged = lambda value: value * (1 + nudge * random.normal(size=value.shape))
        x = tracer.x | {name: nudged(initial[name]) for name in sorted(names)}
        return np.asarray(equation(values.default_value(t0), x, tracer.u, tracer.p))

    miss = residual(0)
    size = np.max([np.abs(residual(_NUDGE) - miss) for _ in range(3)], axis=0) / _NUDGE
    if np.any(np.abs(miss) > epsilon() ** _CONSISTENT_POWER * size + 100 * epsilon()):
        raise ProblemError(
            f"The initial values of {sorted(names)} are inconsistent: {equation.label} is "
            f"{largest(miss):.3g} there, and must be zero. Correct them, or make one oc.Free."
        )
