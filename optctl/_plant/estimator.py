"""Moving-horizon estimation."""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from optctl._display import Displayed
from optctl._engine.arrays import Array, as_real, is_traced, select, to_host, xp
from optctl._engine.compiling import KEPT_SOLVERS
from optctl._engine.trees import Boxed, Numbers, Record, Variables
from optctl._errors import ProblemError, Status
from optctl._host.interpreter import interpreted
from optctl._jax import is_eager, own_conventions
from optctl._plant import lags
from optctl._plant.observed import Observed
from optctl._plant.window import NEXT_WINDOW, Settings, Window, first_window
from optctl._problem import sampling, values
from optctl._problem.layout import Layout
from optctl._problem.problem import Problem
from optctl._problem.samples import with_gaps
from optctl._solution import messages
from optctl._solve.rewrites.registers import with_delayed, with_registers
from optctl._solve.rewrites.wrapping import own_states
from optctl._solve.settings import Options, check_compile
from optctl._solve.transformed import suits_the_host

_NONE: Mapping[str, Numbers] = MappingProxyType({})
_MOST_GAPS, _MOST_INTERVALS = 10_000, 1000
_HELD = " The last estimate stands."
_TEXT = {
    Status.SUCCESS: "The estimate has converged.",
    Status.MESH_LIMIT: "Raise intervals: the model moves too fast between two readings for so few.",
    Status.INVALID: (
        "Check the numbers: time has run backward, has missed a step or passed more steps than "
        "the window has, or a control or a reading is not finite." + _HELD
    ),
    Status.INFEASIBLE: (
        "Give the states more drift, or wider bounds: the model leaves its bounds." + _HELD
    ),
    Status.NOT_FINITE: "Give bounds that keep the model where it is defined: it is NaN." + _HELD,
}


class Belief(Displayed, eqx.Module):
    """What an `Estimator` holds after its last readings. It can be carried through `lax.scan`.

    Example:
        ```python
        tank = oc.Problem(lambda t, x, u, p: {"level": -x["level"]}, initial={"level": 1}, tf=1)
        belief: oc.Belief = oc.Estimator(tank, std={"level": 0.1}, prior={"level": 2}).start()
        print(belief.x, belief.std)
        ```
    """

    _window: Window
    _states: Layout = eqx.field(static=True)
    _estimated: Layout = eqx.field(static=True)
    _log: lags.Log | None = None  # for delays in continuous time

    @property
    def x(self) -> Variables:
        """The state now."""
        return self._states.tree(self._states.unpack(self._window.path[..., -1, :]))

    @property
    def params(self) -> dict[str, Array]:
        """The parameters that are estimated, as `RecedingHorizon.step` takes them."""
        return self._estimated.unpack(self._window.path[..., -1, self._shown[self._states.size :]])

    @property
    def covariance(self) -> Array:
        """Of the states and then of those parameters, in their stated order. It ignores bounds."""
        return self._window.covariances[..., -1, self._shown[:, None], self._shown]

    @property
    def _shown(self) -> np.ndarray:
        """Between the states and the parameters lie the past values of any delays."""
        count = self._window.path.shape[-1]
        return np.r_[: self._states.size, count - self._estimated.size : count]

    @property
    def std(self) -> dict[str, Array]:
        """The standard deviation of each of them, by name."""
        variances = xp.diagonal(self.covariance, axis1=-2, axis2=-1)
        layout = Layout.of(dict(self._states.items() + self._estimated.items()))
        return layout.unpack(xp.sqrt(xp.maximum(variances, 0)))

    @property
    def status(self) -> Array:
        """A number of `optctl.Status`."""
        return self._window.status

    @property
    def success(self) -> Array:
        """Whether the last fit converged."""
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """How it ended, in words. After a failure, the usual fix comes first."""
        if np.ndim(self.status):
            return messages.of_batch(np.asarray(self.status)).replace(messages.SEE_EACH, "").strip()
        status = Status(int(self.status))
        failed = f"Check the readings, the drift and the prior: the fit ended as {status.name}."
        return _TEXT.get(status, failed + _HELD)

    def _summary(self) -> dict[str, str]:
        if is_traced(self):
            return {"status": "traced"}
        means, std = self._states.named(self.x) | self.params, self.std
        rows = {name: f"{mean} ± {std[name]}" for name, mean in means.items()}
        return rows | {"message": self.message}


def _packed(given: object, layout: Layout, label: str, kind: str) -> Array:
    """NaN for what is left out."""
    given = layout.flat(given)
    if not isinstance(given, Mapping | None) and len(layout.names) != 1:
        raise ProblemError(f"{label} must be a dict of {list(layout.names)}, not {given!r}.")
    named = (
        given if isinstance(given, Mapping) else {} if given is None else {layout.names[0]: given}
    )
    values.check_names(named, layout.names, label, kind)
    read = dict.fromkeys(layout.names, as_real(np.nan))
    for (name, shape), value in ((item, named.get(item[0])) for item in layout.items()):
        if value is not None:
            try:
                read[name] = as_real(with_gaps(value))
            except (TypeError, ValueError):
                raise ProblemError(f"{label}[{name!r}] must be numbers, not {value!r}.") from None
            values.check_fits(read[name], shape, f"{label}[{name!r}]")
    return as_real(layout.pack(read))


def _without_delays(
    problem: Problem, std: Mapping[str, Numbers], fn: Callable | None, prior: Mapping[str, Numbers]
) -> tuple[Problem, Callable | None, Mapping[str, Numbers]]:
    """The plant, its readings, and a prior in which the past before the start is known."""
    tracer = problem._tracer()
    states = lambda t, x, p: {name: problem._seen_states.named(x)[name] for name in std}
    own = tracer.function(fn or states, "fn", False)
    if problem._steps:
        inner = with_registers(problem)
        known = dict.fromkeys(inner._states.names[len(problem._states.names) :], 0)
        read = lambda t, x, p: own(t, own_states(problem, with_delayed(problem, x, x)), p)
        return inner, read, known | dict(prior)
    is_read = problem._seen_states.named(own.reads(tracer.t, tracer.x, tracer.p)[1])
    for name in (name for name in problem.delays if is_read.get(name)):
        raise ProblemError(
            f"Use Discrete: in continuous time no reading can take the delayed {name!r}."
        )
    blank = problem._seen_states.named(tracer.x)
    return (
        lags.with_inputs(problem),
        lambda t, x, p: own(t, own_states(problem, blank | x), p),
        prior,
    )


class Estimator(Record):
    """Estimate the state and parameters of a plant from noisy readings, as they come.

    It is a moving-horizon estimator: each step fits the model to the last readings, within its
    bounds. Older ones are summed up in an arrival cost, as in Rao, Rawlings and Lee, Automatica 37
    (2001). With linear dynamics and no active bound, any window gives the Kalman filter.

    Args:
        problem: Its dynamics, `bounds` and `params` are used, and its `initial` as the first mean.
        std: The standard deviation of each reading, by name.
        fn: `fn(t, x, p)` gives the readings as a dict. By default each is the state of its name.
        drift: By state or parameter, the standard deviation of its random push: per step in
            `Discrete`, and otherwise per square root of time.
        prior: By state or parameter, the standard deviation at the start. Without one, next to
            nothing is known. A parameter that is named here or in `drift` is estimated.
        window: How many readings each fit has; in `Discrete`, how many steps.
        intervals: The mesh between two readings, in continuous time.
        compile: As for `solve`.

    Example:
        ```python
        tank = oc.Problem(
            lambda t, x, u, p: {"level": u["flow"] - p["leak"]},
            initial={"level": 1},
            controls={"flow": oc.Free()},
            params={"leak": 0.0},
            tf=1,
        )
        estimator = oc.Estimator(tank, std={"level": 0.01}, prior={"level": 1, "leak": 1})
        belief = estimator.start()
        for t, level in enumerate([1.0, 1.3, 1.6]):
            belief = estimator.step(belief, t, {"level": level}, {"flow": 0.5})
        print(belief.params["leak"], belief.std["leak"])
        ```
    """

    _plant: Observed
    _delayed: Problem | None  # as it was stated, if it has delays
    _states: Layout = eqx.field(static=True)
    window: int = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    compile: bool | None = eqx.field(static=True)

    # `jit` hashes the method that it is given, and with it this object.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    @own_conventions()
    def __init__(
        self,
        problem: Problem,
        *,
        std: Mapping[str, Numbers],
        fn: Callable | None = None,
        drift: Mapping[str, Numbers] = _NONE,
        prior: Mapping[str, Numbers] = _NONE,
        window: int = 10,
        intervals: int = 2,
        compile: bool | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"Estimator takes one Problem, not {type(problem).__name__}.")
        if problem.algebraic:
            raise ProblemError(
                "Solve for the algebraic variables in the dynamics: Estimator cannot take them."
            )
        check_compile(compile, None)
        self.window = values.whole_number(window, "window", 1, _MOST_GAPS)
        self.intervals = values.whole_number(intervals, "intervals", 1, _MOST_INTERVALS)
        problem = problem._current()._nominal()
        self._delayed = problem if problem.delays else None
        self._states = problem._states
        std, drift, prior = map(self._states.flat, (std, drift, prior))
        if problem.delays:
            problem, fn, prior = _without_delays(problem, std, fn, prior)
        self._plant = Observed(problem, std, fn, drift, prior)
        self.compile = compile

    def _boxed(self) -> tuple[Boxed, bool | None]:
        """As a step takes it; and whether that is compiled."""
        is_served = suits_the_host(self._plant.problem, Options(compile=self.compile))
        return Boxed.of(Settings(self._plant, self.intervals)), self.compile if is_served else True

    def _belief(self, window: Window, log: lags.Log | None) -> Belief:
        return Belief(window, self._states, self._plant.estimated, log)

    @own_conventions()
    def start(self) -> Belief:
        """The belief before any reading."""
        make = interpreted(first_window) if is_eager() else first_window
        log = lags.Log.blank(self._delayed) if self._delayed and not self._delayed._steps else None
        return self._belief(make(self._boxed()[0], Boxed.of(self.window)), log)

    @own_conventions()
    def step(
        self,
        belief: Belief,
        t: ArrayLike,
        readings: Mapping[str, Numbers] | Numbers,
        u: Mapping[str, Numbers] | Numbers | None = None,
    ) -> Belief:
        """The next belief. Check its `success`: this does not warn.

        Args:
            belief: The last belief.
            t: The time now. The times may be uneven; in `Discrete` they lie whole steps apart.
            readings: By name. NaN, or one that is left out, is no reading.
            u: The controls that have acted since the last call. The first call ignores them.
        """
        if not isinstance(belief, Belief):
            raise ProblemError(f"step takes a Belief first, not {type(belief).__name__}.")
        plant, window, t = self._plant, belief._window, values.scalar(t, "t")
        found = _packed(self._states.flat(readings), plant.readings, "readings", "reading")
        controls = _packed(u, (self._delayed or plant.problem)._controls, "u", "control")
        settings, compile = _boxed_once(self) if is_eager() else self._boxed()
        log, passed = (
            belief._log,
            self._times_passed(window, t, found, controls) if is_eager() else [],
        )
        delayed = self._delayed or plant.problem
        if log is not None and is_eager():
            passed = lags.changes(delayed, to_host(log), t)
        for time, read in [*((blind, np.nan * found) for blind in passed), (t, found)]:
            inputs = controls if log is None else lags.inputs(delayed, log, time, controls)
            window = NEXT_WINDOW(compile, settings, window, time, read, inputs)
            if log is not None:
                later = log.after(time, window.path[-1, : log.x.shape[1]], controls)
                log = select(window.status == Status.INVALID, log, later)
        return self._belief(window, log)

    def _times_passed(self, window: Window, t: Array, readings: Array, u: Array) -> list[Array]:
        """Check a step. Where it passes more steps than the window has, these are on its way."""
        plant, last, dt = self._plant, np.asarray(window.times)[-1], self._plant.problem._dt
        for index in np.flatnonzero(np.isinf(readings)):
            label = plant.readings.labels[index]
            raise ProblemError(f"The reading {label!r} is infinite; write NaN for a missing one.")
        if not window.has_begun:
            return []
        for index in np.flatnonzero(~np.isfinite(u)):
            label = plant.problem._controls.labels[index]
            raise ProblemError(
                f"Give u[{label!r}], which has acted since the last call, as a number."
            )
        if t < last:
            raise ProblemError(f"Time cannot run backward: t is {t}, after a reading at {last}.")
        if dt is None:
            return []
        if not sampling.is_whole(last, t, dt, least=0):
            raise ProblemError(f"t is {t}, which is no whole number of steps of {dt} after {last}.")
        steps = range(self.window, round(float((t - last) / dt)), self.window)
        return [as_real(last + count * dt) for count in steps]


_boxed_once = functools.lru_cache(KEPT_SOLVERS)(Estimator._boxed)
