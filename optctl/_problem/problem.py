"""The statement of an optimal-control problem."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._display import Displayed
from optctl._engine.arrays import Array
from optctl._engine.trees import Params, Record
from optctl._errors import ProblemError
from optctl._problem import delays as delaying
from optctl._problem import reading, sampling, times
from optctl._problem.algebraic import Equation, check_start, equations, orders
from optctl._problem.chance import (
    Chance,
    CorrelatedNoise,
    Deviation,
    Limit,
    PathChance,
    Random,
    WhiteNoise,
)
from optctl._problem.delays import Cut, Delay
from optctl._problem.forms import or_as_arrays
from optctl._problem.layout import Layout
from optctl._problem.markers import (
    At,
    Control,
    Discrete,
    Ends,
    Free,
    Integral,
    Lasting,
    Levels,
    Path,
    Until,
    is_soft,
)
from optctl._problem.samples import Samples
from optctl._problem.samples import read as read_samples
from optctl._problem.values import check_names, default_value, is_marker, mean_of
from optctl._tracing.function import Function

_MERGED = ("initial", "final", "params", "bounds", "controls", "algebraic", "delays")
_PARTS = (
    *_MERGED,
    "dynamics",
    "tf",
    "t0",
    "running_cost",
    "terminal_cost",
    "ends_cost",
    "random_cost",
    "samples",
    "periodic",
    "breaks",
    "maximize",
    "constraints",
)


class Problem(Displayed, Record):
    """An optimal-control problem: choose the controls that make the cost least.

    Every function is pure JAX, in your own names and units. `x`, `u` and `p` are dicts of the
    states, the controls and the `params`. A problem is an immutable pytree. Its functions are
    traced when it is made, so it keeps the values that they close over then. A statement that
    cannot be right raises `ProblemError`.

    Args:
        dynamics: `dynamics(t, x, u, p)` returns a dict with the rate of every state. Or a
            `Discrete` step.
        initial: `{name: value}` for every state. A number or an array fixes it, and `Free` lets the
            solver choose it. One plain array in the place of the dict makes `x` a plain array, and
            a pytree, such as a named tuple or nested dicts, makes `x` such a pytree.
        tf: The final time: a number, `Free` or `Until`.
        controls: `{name: oc.Free(guess, lo, hi)}`, or `Control` for one that is held or limited in
            its rate, or `Levels` for one that takes only some values. One `Free` in the place of
            the dict makes `u` a plain array, and a pytree of them makes it a pytree.
        final: The values that some states must end at, or `Free` for a range. The others are free.
        t0: The start time: a number or `Free`.
        params: `{name: anything}`, such as numbers, tables and networks. A `Free` is a design
            parameter, which the solver chooses.
        bounds: `{state: (lo, hi)}`, which hold at all times. `None` is no limit.
        running_cost: The integral of `running_cost(t, x, u, p)` adds to the cost.
        terminal_cost: `terminal_cost(t, x, p)` at the final time adds to the cost.
        maximize: Whether to make the cost greatest instead.
        constraints: A list of `Path`, `Integral`, `Terminal`, `At` and `Ends`; with noise, also
            `Chance`, `PathChance` and `Limit`.
        random_cost: With noise, a statistic such as `MeanSquare`, or a list of them, to add to the
            cost.
        algebraic: `{name: oc.Free(...)}` for variables that have an equation and no rate. Every
            function reads them from `x`, and `dynamics` returns under each name a residual that
            must be zero.
        ends_cost: `ends_cost(t0, x0, tf, xf, p)` adds to the cost.
        periodic: The names of states that end as they start.
        samples: Measurements to fit, as `Samples`.
        breaks: Clock times at which the model jumps in a way that cannot be read from its trace,
            such as inside a `while_loop`.
        delays: `{name: oc.Delay(of, by, before)}`. Functions read `x[name]` if it is of a state,
            and `u[name]` if it is of a control.

    Example:
        ```python
        cart = oc.Problem(
            lambda t, x, u, p: {"x": x["v"], "v": u["push"]},
            initial={"x": 0, "v": 0},
            final={"x": 1, "v": 0},
            controls={"push": oc.Free(lo=-10, hi=10)},
            tf=1,
            running_cost=lambda t, x, u, p: u["push"] ** 2,
        )
        farther = cart.replace(final={"x": 2})
        ```
    """

    dynamics: Function
    initial: PyTree
    final: PyTree
    controls: PyTree
    algebraic: dict[str, Free]
    t0: PyTree
    tf: PyTree
    params: Params
    bounds: PyTree
    running_cost: Function | None
    terminal_cost: Function | None
    ends_cost: Function | None
    random_cost: tuple
    samples: Samples | None
    constraints: tuple
    breaks: Array
    delays: dict[str, Delay]
    _dt: Array | None  # of `Discrete` dynamics
    _steps: int = eqx.field(static=True)
    maximize: bool = eqx.field(static=True)
    periodic: tuple[str, ...] = eqx.field(static=True)
    _algebraic: Layout = eqx.field(static=True)
    _orders: tuple[int, ...] = eqx.field(static=True)
    _states: Layout = eqx.field(static=True)
    _controls: Layout = eqx.field(static=True)

    @or_as_arrays
    def __init__(
        self,
        dynamics: Callable | Discrete,
        *,
        initial: PyTree,
        tf: ArrayLike | Free | Until | Lasting,
        controls: PyTree = None,
        final: PyTree = None,
        t0: ArrayLike | Free = 0,
        params: Mapping[str, object] | None = None,
        bounds: PyTree = None,
        running_cost: Callable | None = None,
        terminal_cost: Callable | None = None,
        maximize: bool = False,
        constraints: Sequence = (),
        random_cost: PyTree = None,
        algebraic: Mapping[str, Free] | None = None,
        ends_cost: Callable | None = None,
        periodic: Sequence[str] = (),
        samples: Samples | None = None,
        breaks: ArrayLike | Sequence[ArrayLike] = (),
        delays: Mapping[str, Delay] | None = None,
    ) -> None:
        self._states, self.initial = reading.initial(initial)
        self._controls, self.controls = reading.controls(controls, self._states)
        self._algebraic, self.algebraic = reading.algebraic(algebraic, self._states, self._controls)
        self.periodic = reading.periodic(periodic, self._states)
        self.final = reading.final(final, self._states)
        self.bounds = reading.bounds(bounds, self._states, self.initial, self.final)
        params = reading.params(params, self._states)
        timed = isinstance(t0, Free) or times.is_chosen(tf)
        delays = delaying.read(delays, self._states, self._controls, self._algebraic)
        states = self._states + self._algebraic + delaying.among(self._states, delays)
        controls = self._controls + delaying.among(self._controls, delays)
        tracer = reading.Tracer(states, controls, params, timed)
        self.params = reading.with_traced_noise(params, tracer)
        self.t0, self.tf = reading.horizon(t0, tf, tracer)
        self._dt, self._steps = None, 0
        if isinstance(dynamics, Discrete):
            self._dt, self._steps = sampling.steps(dynamics, self.t0, self.tf)
            dynamics = dynamics.step
        named, span = self._controls.named(self.controls), (self.t0, self.tf)
        sampling.check_controls(named, *span, self._dt)
        if isinstance(self.t0, Free) and self._levels():
            raise ProblemError("Fix t0, or leave out phases: Levels need a fixed start.")
        variables = self._states + self._algebraic
        self.delays = delaying.with_cut(delays, variables, named, span, self._dt, self._steps)
        self.dynamics = tracer.dynamics(dynamics, self._states, self._algebraic)
        self._orders = orders(self.dynamics, tracer, self._algebraic)
        self.running_cost = tracer.cost(running_cost, "running_cost", along=True)
        self.terminal_cost = tracer.cost(terminal_cost, "terminal_cost", along=False)
        self.random_cost = reading.random_cost(random_cost, tracer)
        self.constraints = reading.constraints(constraints, tracer, self.t0, self.tf)
        self.maximize, self.breaks = bool(maximize), times.breaks(breaks)
        self.ends_cost = None if ends_cost is None else tracer.of_ends(ends_cost, "ends_cost", True)
        self.samples = read_samples(samples, tracer, self.t0, self.tf)
        if self.samples and self.maximize:
            raise ProblemError(
                "Leave out maximize, and negate the cost: samples add a misfit to it."
            )
        if (parts := self._extensions()) and self._is_random():
            raise ProblemError(
                f"A problem with noise cannot have {parts[0]}; leave one of them out."
            )
        if self._dt is not None:
            sampled = self.samples.times if self.samples else None
            sampling.check_times(self.constraints, sampled, self.t0, self._dt)
            if self.algebraic or self.breaks.size:
                part = "algebraic variables" if self.algebraic else "breaks"
                raise ProblemError(f"A problem with Discrete dynamics cannot have {part}.")
        for equation in () if self.delays else self._equations():
            check_start(equation, tracer, self.t0, self.initial)

    def replace(self, **changes: object) -> "Problem":
        """A copy with some parts changed.

        For `initial`, `final`, `params`, `bounds`, `controls`, `algebraic` and `delays`, the named
        entries change and the others stay. In `final` and `bounds`, `None` removes an entry. A
        number given for `tf` fixes it.
        """
        check_names(changes, _PARTS, "replace", "part of a problem")
        parts = self._parts()
        for name, value in changes.items():
            layout = self._controls if name == "controls" else self._states
            is_in_form = name in ("initial", "final", "bounds", "controls") and layout.form
            old, value = (layout.flat(v) if is_in_form else v for v in (parts[name], value))
            if name in _MERGED and isinstance(value, Mapping) and isinstance(old, dict):
                if name in ("initial", "params", "controls", "algebraic"):
                    check_names(value, old, f"replace({name}=...)", f"entry of {name}")
                value = old | dict(value)
                value = layout.tree(value) if name in ("initial", "controls") else value
            if isinstance(value, Discrete):
                value = dataclasses.replace(value, _count=self._steps)
            parts[name] = value
        return Problem(**parts)

    def _parts(self) -> dict[str, PyTree]:
        """The arguments that would state it again."""
        parts = {name: getattr(self, name) for name in _PARTS}
        if self._dt is not None:
            parts["dynamics"] = Discrete(self.dynamics, self._dt, _count=self._steps)
        # A transformation sorts the keys of dicts; keep the order in which they were written.
        layouts = self._states, self._controls, self._algebraic
        for name, layout in zip(("initial", "controls", "algebraic"), layouts, strict=True):
            if isinstance(parts[name], dict) and not layout.plain:
                parts[name] = layout.tree({key: parts[name][key] for key in layout.names})
        return parts

    def _current(self) -> "Problem":
        """The problem, traced again if its arguments have changed in type since it was stated.

        That happens when the precision changes, or when `jit` makes an array of a Python flag.
        """
        tracer = self._tracer()
        fits = self.dynamics.takes(tracer.t, tracer.x, tracer.u, tracer.p)
        return self if fits else self.replace()

    def _tracer(self) -> reading.Tracer:
        return reading.Tracer(self._seen_states, self._seen_controls, self.params, True)

    @property
    def _seen_states(self) -> Layout:
        """All that the functions find in `x`."""
        return self._states + self._algebraic + delaying.among(self._states, self.delays)

    @property
    def _seen_controls(self) -> Layout:
        return self._controls + delaying.among(self._controls, self.delays)

    @property
    def _cut(self) -> Cut | None:
        return next((each._cut for each in self.delays.values()), None)

    def _levels(self) -> dict[str, Levels]:
        named = self._controls.named(self.controls)
        return {k: named[k] for k in self._controls.names if isinstance(named[k], Levels)}

    def _along(self) -> list[Function]:
        """The functions of `(t, x, u, p)`."""
        found = [item.fn for item in self.constraints if isinstance(item, Path | Integral)]
        return [fn for fn in (self.dynamics, self.running_cost, *found) if isinstance(fn, Function)]

    def _sampled(self) -> dict[str, Control]:
        return sampling.sampled(self._controls.named(self.controls))

    def _equations(self) -> list[Equation]:
        return equations(self.dynamics, self._states, self._algebraic, self._orders)

    def _links(self) -> list[str]:
        """The parts that tie its end to its start."""
        has = {
            "an Ends constraint": any(isinstance(item, Ends) for item in self.constraints),
            "ends_cost": self.ends_cost,
            "periodic states": self.periodic,
            "a free t0": isinstance(self.t0, Free),
        }
        return [part for part, is_there in has.items() if is_there]

    def _extensions(self) -> list[str]:
        """The parts that only the default method takes."""
        many = any(isinstance(item, At) and item.time.ndim for item in self.constraints)
        has = {
            "algebraic variables": self.algebraic,
            "samples": self.samples,
            "an At with many times": many,
            "Discrete dynamics": self._steps,
            "Levels": self._levels(),
            "delays": self.delays,
            "a held or rate-limited control": self._sampled(),
            "a soft limit": any(map(is_soft, self.constraints)),
        }
        return self._links() + [part for part, is_there in has.items() if is_there]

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
        costs += ["the misfit of samples"] * (self.samples is not None)
        start = f"about {default_value(self.t0)}" if isinstance(self.t0, Free) else self.t0
        end = "until a condition is met" if isinstance(self.tf, Until) else "to a free time"
        return {
            "states": ", ".join(self._states.labels),
            "controls": ", ".join(self._controls.labels),
            "algebraic": ", ".join(self._algebraic.labels),
            "delays": ", ".join(f"{k}: {d.of} by {d.by:g}" for k, d in self.delays.items()),
            "periodic": ", ".join(self.periodic),
            "time": f"from {start} "
            + (end if isinstance(self.tf, Free | Until) else f"to {self.tf}"),
            "maximise" if self.maximize else "minimise": " + ".join(costs),
            "final": ", ".join(self._states.named(self.final)),
            "bounds": ", ".join(self._states.named(self.bounds)),
            "params": ", ".join(self.params),
            "constraints": ", ".join(type(item).__name__ for item in self.constraints),
        }
