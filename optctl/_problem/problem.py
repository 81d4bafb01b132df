"""The statement of an optimal-control problem."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
from jaxtyping import PyTree

from optctl._display import Displayed
from optctl._numerics.arrays import Array
from optctl._numerics.trees import Record
from optctl._problem import reading
from optctl._problem.chance import (
    Chance,
    CorrelatedNoise,
    Deviation,
    Limit,
    PathChance,
    Random,
    WhiteNoise,
)
from optctl._problem.function import Function
from optctl._problem.layout import Layout
from optctl._problem.markers import Free, Until
from optctl._problem.values import check_names, is_marker, mean_of

_MERGED = ("initial", "final", "params", "bounds", "controls")
_PARTS = (
    *_MERGED,
    "dynamics",
    "tf",
    "t0",
    "running_cost",
    "terminal_cost",
    "random_cost",
    "maximize",
    "constraints",
)


class Problem(Displayed, Record):
    """Choose the controls that make the cost least, or with `maximize` greatest.

    `dynamics(t, x, u, p)` gives the rate of every state. The cost is the integral of
    `running_cost(t, x, u, p)` plus `terminal_cost(t, x, p)`. `initial` and `final` fix or free the
    ends, `bounds` limits the states, and `tf` is a number, `Free` or `Until`.

    A problem is an immutable pytree. Its functions are traced here, so it keeps the values that
    they close over now. A statement that cannot be right raises `ProblemError`.
    """

    dynamics: Function
    initial: PyTree
    final: PyTree
    controls: PyTree
    t0: Array
    tf: PyTree
    params: dict[str, PyTree]
    bounds: PyTree
    running_cost: Function | None
    terminal_cost: Function | None
    random_cost: tuple
    constraints: tuple
    maximize: bool = eqx.field(static=True)
    _states: Layout = eqx.field(static=True)
    _controls: Layout = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Callable,
        *,
        initial: PyTree,
        controls: PyTree,
        tf: PyTree,
        final: PyTree = None,
        t0: PyTree = 0,
        params: Mapping[str, PyTree] | None = None,
        bounds: PyTree = None,
        running_cost: Callable | None = None,
        terminal_cost: Callable | None = None,
        maximize: bool = False,
        constraints: Sequence = (),
        random_cost: PyTree = None,
    ) -> None:
        self._states, self.initial = reading.initial(initial)
        self._controls, self.controls = reading.controls(controls, self._states)
        self.final = reading.final(final, self._states)
        self.bounds = reading.bounds(bounds, self._states, self.initial, self.final)
        params = reading.params(params, self._states)
        tracer = reading.Tracer(self._states, self._controls, params, isinstance(tf, Free | Until))
        self.params = reading.with_traced_noise(params, tracer)
        self.t0, self.tf = reading.times(t0, tf, tracer)
        self.dynamics = tracer.dynamics(dynamics)
        self.running_cost = tracer.cost(running_cost, "running_cost", along=True)
        self.terminal_cost = tracer.cost(terminal_cost, "terminal_cost", along=False)
        self.random_cost = reading.random_cost(random_cost, tracer)
        self.constraints = reading.constraints(constraints, tracer, self.t0, self.tf)
        self.maximize = bool(maximize)

    def replace(self, **changes: PyTree) -> "Problem":
        """A copy with some parts changed.

        For `initial`, `final`, `params`, `bounds` and `controls`, the named entries change and the
        others stay. In `final` and `bounds`, `None` removes an entry. A number given for `tf`
        fixes it.
        """
        check_names(changes, _PARTS, "replace", "part of a problem")
        parts = {name: getattr(self, name) for name in _PARTS}
        for name, value in changes.items():
            old = parts[name]
            if name in _MERGED and isinstance(value, Mapping) and isinstance(old, dict):
                if name in ("initial", "params", "controls"):
                    check_names(value, old, f"replace({name}=...)", f"entry of {name}")
                value = old | dict(value)
            parts[name] = value
        # A transformation sorts the keys of dicts; keep the order in which they were written.
        for name, layout in (("initial", self._states), ("controls", self._controls)):
            if isinstance(parts[name], dict) and not layout.plain:
                parts[name] = {key: parts[name][key] for key in layout.names}
        return Problem(**parts)

    def _current(self) -> "Problem":
        """The problem, traced again if its arguments have changed in type since it was stated.

        That happens when the precision changes, or when `jit` makes an array of a Python flag.
        """
        tracer = reading.Tracer(self._states, self._controls, self.params, False)
        fits = self.dynamics.takes(tracer.t, tracer.x, tracer.u, tracer.p)
        return self if fits else self.replace()

    def _nominal(self) -> "Problem":
        """The problem with every noise at zero and every random value at its mean."""
        if not self._is_random():
            return self
        initial, params = jax.tree.map(mean_of, (self.initial, self.params), is_leaf=is_marker)
        certain = [
            item for item in self.constraints if not isinstance(item, Chance | PathChance | Limit)
        ]
        return self.replace(initial=initial, params=params, constraints=certain, random_cost=None)

    def _is_random(self) -> bool:
        kinds = Random | WhiteNoise | CorrelatedNoise | Deviation | Chance | PathChance | Limit
        values = jax.tree.leaves((self.initial, self.params), is_leaf=is_marker)
        return bool(self.random_cost) or any(
            isinstance(v, kinds) for v in (*values, *self.constraints)
        )

    def _summary(self) -> dict[str, str]:
        costs = [name for name in _PARTS if name.endswith("_cost") and getattr(self, name)]
        end = "until a condition is met" if isinstance(self.tf, Until) else "to a free time"
        return {
            "states": ", ".join(self._states.labels),
            "controls": ", ".join(self._controls.labels),
            "time": f"from {self.t0} "
            + (end if isinstance(self.tf, Free | Until) else f"to {self.tf}"),
            "maximise" if self.maximize else "minimise": " + ".join(costs),
            "final": ", ".join(self._states.named(self.final)),
            "bounds": ", ".join(self._states.named(self.bounds)),
            "params": ", ".join(self.params),
            "constraints": ", ".join(type(item).__name__ for item in self.constraints),
        }
