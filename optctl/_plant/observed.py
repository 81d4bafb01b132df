"""A plant as an estimator sees it: one vector of unknowns, its motion, and its readings."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, epsilon, finite, frozen, is_array, is_traced, xp
from optctl._engine.trees import Boxed, Numbers, Params, Record, Variables
from optctl._errors import ProblemError
from optctl._host.interpreter import interpreted
from optctl._problem import times, values
from optctl._problem.layout import Layout
from optctl._problem.markers import Free
from optctl._problem.problem import Problem
from optctl._problem.samples import Prediction
from optctl._problem.values import default_value
from optctl._tracing.function import Function

# How far from the start the readings are tried, in sizes of each value; the first few are near.
_SPREADS, _NEAR = np.array([0.1, 0.1, -0.1, 1, -1, 10, -10]), 3
_UNSEEN_POWER = 0.6  # of the machine epsilon: a smaller singular value shows nothing
_FEW = 10  # with more unknowns, round-off hides a long chain too, and only a zero is evidence
_INVOLVED = 1e-3  # an unknown with this share in such a direction is named
# An infinite deviation is taken as so many sizes of the unknown, or widths of its bounds. Its size
# is at most so many times what the readings can tell, or a covariance would lose all its digits.
_NO_PRIOR, _WIDTHS, _MOST_SIZE = 1e3, 10.0, 100.0


def _deviations(given: Mapping[str, Numbers], layout: Layout, part: str, absent: float) -> Array:
    shapes = dict(layout.items())
    read = {name: values.price(value, f"{part}[{name!r}]") for name, value in given.items()}
    for name, value in read.items():
        values.check_fits(value, shapes[name], f"{part}[{name!r}]")
    return as_real(layout.pack(dict.fromkeys(shapes, absent) | read))


def _estimated(problem: Problem, named: Mapping[str, Mapping[str, Numbers]]) -> Layout:
    """The parameters among those named."""
    states, params = problem._states.names, problem.params
    for part, given in named.items():
        if not isinstance(given, Mapping):
            raise ProblemError(f"{part} must be a dict of standard deviations, not {given!r}.")
        values.check_names(given, [*states, *params], part, "state or parameter")
    found = [name for name in params if any(name in given for given in named.values())]
    for name in found:
        if name in states:
            raise ProblemError(f"{name!r} is both a state and a parameter; rename one of them.")
        if not (is_array(params[name]) or isinstance(params[name], Free)):
            raise ProblemError(f"params[{name!r}] must be a number or an array to be estimated.")
    return Layout.of({name: values.shape_of(params[name]) for name in found})


def _readings(problem: Problem, std: object, fn: Function | None) -> Layout:
    if not (isinstance(std, Mapping) and std):
        raise ProblemError(f"std must be a dict of standard deviations by reading, not {std!r}.")
    shapes = dict(problem._states.items())
    if fn is not None:
        results = fn.result if isinstance(fn.result, dict) else {next(iter(std)): fn.result}
        shapes = {name: each.shape for name, each in results.items()}
        values.check_names(shapes, std, "The result of fn", "entry of std")
    values.check_names(std, shapes, "std", "state" if fn is None else "result of fn")
    return Layout.of({name: shapes[name] for name in sorted(std)})


class Observed(Record):
    """The unknowns are the states, and then the parameters that are estimated."""

    problem: Problem
    fn: Function | None
    std: Float[Array, " readings"]
    drift: Float[Array, " unknowns"]
    prior: Float[Array, " unknowns"]  # or infinite
    estimated: Layout = eqx.field(static=True)
    readings: Layout = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        std: Mapping[str, Numbers],
        fn: Callable | None,
        drift: Mapping[str, Numbers],
        prior: Mapping[str, Numbers],
    ) -> None:
        self.problem = problem
        self.fn = None if fn is None else problem._tracer().function(fn, "fn", along=False)
        self.estimated = _estimated(problem, {"drift": drift, "prior": prior})
        self.readings = _readings(problem, std, self.fn)
        self.std = _deviations(std, self.readings, "std", 1)
        if values.exceeds(0, self.std, or_equals=True):
            raise ProblemError(f"Each entry of std must be positive, but they are {std}.")
        self.drift = _deviations(drift, self.unknowns, "drift", 0)
        self.prior = _deviations(prior, self.unknowns, "prior", np.inf)
        if not is_traced(problem) and not is_traced(self.fn):
            _check_seen(self, prior)

    @property
    def unknowns(self) -> Layout:
        return Layout.of(dict(self.problem._states.items() + self.estimated.items()))

    def _stated(self) -> dict[str, Array | Free]:
        own = {name: self.problem.params[name] for name in self.estimated.names}
        return self.problem._states.named(self.problem.initial) | own

    @property
    def limits(self) -> Float[Array, "2 unknowns"]:
        free = {
            k: v
            for k, v in self._stated().items()
            if k in self.estimated.names and isinstance(v, Free)
        }
        return values.ranges(
            (self.unknowns, self.problem._states.named(self.problem.bounds) | free)
        )

    @property
    def first_mean(self) -> Array:
        guesses = {name: default_value(value) for name, value in self._stated().items()}
        return xp.clip(as_real(self.unknowns.pack(guesses)), *self.limits)

    @property
    def usual_controls(self) -> Array:
        layout = self.problem._controls
        free = layout.named(self.problem.controls)
        return as_real(layout.pack({name: default_value(each) for name, each in free.items()}))

    def _arguments(self, unknowns: Array) -> tuple[Variables, Params]:
        params = values.guessed(self.problem.params)
        states = self.problem._states
        return states.unpack(unknowns), params | self.estimated.unpack(unknowns[states.size :])

    def motion(self, t: Array, unknowns: Array, u: Array) -> Array:
        """The rates of the unknowns; or in discrete time, their changes over a step."""
        (x, p), states = self._arguments(unknowns), self.problem._states
        found = states.pack(self.problem.dynamics(t, x, self.problem._controls.unpack(u), p))
        found = found - unknowns[: states.size] if self.problem._steps else found
        return jnp.pad(found, (0, self.estimated.size))

    def read(self, t: Array, unknowns: Array) -> Array:
        return Prediction(self.fn, self.readings)(t, *self._arguments(unknowns))

    def sensitivities(self) -> Float[Array, "probes steps readings unknowns"]:
        """Of the readings over some steps by the unknowns, at some places round the start."""
        problem, random = self.problem, np.random.default_rng(0)
        t0 = as_real(default_value(problem.t0))

        def near(centre: Array, limits: Array) -> Array:
            shares = _SPREADS[:, None] * random.uniform(0.5, 1, (len(_SPREADS), len(centre)))
            step = as_real(shares) * jnp.where(centre == 0, 1, jnp.abs(centre))
            most = as_real(np.minimum(np.abs(shares), 0.9))  # of the way to a bound
            return centre + jnp.clip(step, *(room * most for room in limits - centre))

        def at(t: Array, unknowns: Array, u: Array) -> Array:
            slopes = finite(jax.jacfwd(self.motion, 1)(t, unknowns, u))
            if not problem._steps:
                # A step short enough for the fastest motion, however the states are scaled.
                fastest = jnp.sqrt(jnp.abs(jnp.trace(slopes @ slopes)))
                slopes = slopes / jnp.maximum(fastest, len(unknowns) / duration)
            first = finite(jax.jacfwd(self.read, 1)(t, unknowns))
            onward = lambda seen, _: (seen @ slopes, seen)
            return jax.lax.scan(onward, first, length=len(unknowns))[1]

        duration = times.guessed_end(problem.t0, problem.tf) - t0
        bounds = values.ranges((problem._controls, problem._controls.named(problem.controls)))
        when = t0 + duration * as_real(random.uniform(size=len(_SPREADS)))
        places = near(self.first_mean, self.limits), near(self.usual_controls, bounds)
        return jax.vmap(at)(when, *places)

    def sizes(self) -> tuple[Array, Array]:
        """How finely each unknown can be told, roughly; and its deviation at the start."""
        shown = jnp.sqrt(
            jnp.sum((frozen(self).sensitivities()[:_NEAR] / self.std[:, None]) ** 2, (0, 1, 2))
        )
        mean, prior = jnp.abs(self.first_mean), self.prior
        finest = jnp.minimum(_NEAR**0.5 / shown, jnp.where(prior > 0, prior, np.inf))
        finest = jnp.asarray(frozen(finite(finest, jnp.where(mean > 0, mean, 1))))
        vague = _NO_PRIOR * jnp.clip(mean, finest, _MOST_SIZE * finest)
        vague = jnp.minimum(vague, _WIDTHS * finite(jnp.diff(self.limits, axis=0)[0], np.inf))
        return finest, jnp.where(prior < np.inf, prior, frozen(vague))


@interpreted
def _sensitivities(plant: Boxed) -> Array:
    return Observed.sensitivities(plant.open())


def _unseen(matrix: Array) -> np.ndarray:
    """The columns that take part in a combination that gives no reading."""
    if matrix.shape[1] > _FEW:
        return ~np.any(matrix, axis=0)
    for axis in (0, 1, 0):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    hidden = directions[singular <= epsilon() ** _UNSEEN_POWER * singular.max()]
    return np.linalg.norm(hidden, axis=0) > _INVOLVED


def _check_seen(plant: Observed, prior: Mapping[str, Numbers]) -> None:
    """What is known at the start, with a prior of zero, need not be seen.

    A model with kinks or jumps may show more in another regime, so there any prior will do.
    """
    is_rough = any(fn and fn.program.graph for fn in (plant.problem.dynamics, plant.fn))
    layout = plant.unknowns
    known = {name: np.asarray(value) == 0 for name, value in prior.items() if not is_traced(value)}
    known = dict.fromkeys(prior, np.True_) if is_rough else known
    with jax.core.eval_context():
        is_open = np.asarray(layout.pack(dict.fromkeys(layout.names, False) | known)) == 0
    blank = Boxed.of(plant)
    blank.arrays = [np.ones(a.shape, a.dtype) if is_traced(a) else a for a in blank.arrays]
    matrix = _sensitivities(blank).reshape(-1, layout.size)[:, is_open]
    if is_open.any() and (is_unseen := _unseen(matrix)).any():
        names = ", ".join(repr(str(name)) for name in np.array(layout.labels)[is_open][is_unseen])
        raise ProblemError(
            f"Read more, or give a prior of 0 for what is known at the start: the readings "
            f"{list(plant.readings.names)} cannot show {names}."
        )
