"""A problem with noise as an ordinary one, whose extra state is the covariance of the deviation.

That is all that white noise and random constants need. Correlated noise adds a double integral,
which `SteepestDescent` alone can take: it goes straight into a mean-square cost, and otherwise into
an end condition that ties it to one more design parameter.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real
from optctl._engine.trees import Boxed, Params, Variables
from optctl._errors import ProblemError
from optctl._jax import is_eager, reads_an_input
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.translate import translate
from optctl._noise import statistics
from optctl._noise.correlated import CorrelatedModel
from optctl._noise.system import System
from optctl._problem import values
from optctl._problem.chance import Chance, Limit, MeanSquare, PathChance
from optctl._problem.markers import Free, Integral, Path, Terminal
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label
from optctl._tracing.function import Function

COVARIANCE = "(covariance)"


class Reduction:
    def __init__(self, problem: Problem) -> None:
        self.original, self.system = problem, System(problem)
        self.items = statistics.items(problem)
        self.upper = np.triu_indices(self.system.size)
        correlated = self.items if self.system.correlated else {}
        self.direct = [
            k
            for k, item in correlated.items()
            if k.startswith("random") and isinstance(item, MeanSquare)
        ]
        self.tied = [label for label in correlated if label not in self.direct]

    def is_in(self, guess: object) -> bool:
        """Whether a guess already holds the covariance."""
        return isinstance(guess, Result) and COVARIANCE in guess.spec.states.names

    def variance_name(self, label: str) -> str:
        return f"(correlated variance of {label})"

    def covariance(self, packed: Array) -> Array:
        index = np.zeros((self.system.size,) * 2, int)
        index[self.upper] = index.T[self.upper] = np.arange(len(self.upper[0]))
        return packed[..., index]

    def own(self, x: dict[str, Array], p: Params) -> tuple[PyTree, dict[str, PyTree]]:
        """The state and the parameters of the original problem."""
        states = self.system.states
        return states.bare({name: x[name] for name in states.names}), {
            name: p[name] for name in self.original.params
        }

    def moments(self, label: str, t: Array, x: dict, u: Variables, p: dict) -> tuple[Array, Array]:
        """The nominal value of an item's function, and its variance."""
        item, (nominal, params) = self.items[label], self.own(x, p)
        if statistics.is_along(item):
            mean, slope, _ = self.system.slopes(lambda x, p: item.fn(t, x, u, p), nominal, params)
        else:
            mean, slope = self.system.end_slopes(item, t, nominal, params)
        variance = jnp.sum(
            statistics.metric(item) * (slope @ self.covariance(x[COVARIANCE]) @ slope.T)
        )
        return mean, variance + (p[self.variance_name(label)] if label in self.tied else 0)

    def _plain(self, fn: Function) -> Callable:
        """A function of the nominal path, on the arguments of the reduced problem."""

        def call(t: Array, x: dict, *rest: PyTree) -> PyTree:
            nominal, params = self.own(x, rest[-1])
            return fn(t, nominal, *rest[:-1], params)

        call.__name__ = repr(fn.program)
        return call

    def _statistic(self, label: str, formula: Callable = statistics.value) -> Callable:
        item = self.items[label]
        along = lambda t, x, u, p: formula(item, *self.moments(label, t, x, u, p))
        return along if statistics.is_along(item) else lambda t, x, p: along(t, x, None, p)

    def _dynamics(self, t: Array, x: dict, u: Variables, p: dict) -> dict[str, Array]:
        nominal, params = self.own(x, p)
        a, g = self.system.linear((t, nominal, u), params)
        drift = a @ self.covariance(x[COVARIANCE])
        rate = drift + drift.T + self.system.diffusion(g, t, nominal, u, params)
        return self.system.states.named(self.original.dynamics(t, nominal, u, params)) | {
            COVARIANCE: rate[self.upper]
        }

    def _cost(self, given: PyTree, along: bool) -> PyTree:
        labels = [
            k
            for k, item in self.items.items()
            if k.startswith("random") and statistics.is_along(item) == along
        ]
        terms = [self._plain(given)] if given is not None else []
        terms += [self._statistic(label) for label in labels]
        return (
            (lambda *args: sum(jnp.reshape(term(*args), ()) for term in terms)) if terms else None
        )

    def _constraint(self, index: int, item: PyTree) -> PyTree:
        label = f"constraints[{index}]"
        if isinstance(item, Limit):
            kind = Integral if statistics.is_along(item.criterion) else Terminal
            return kind(self._statistic(label), item.lo, item.hi)
        if isinstance(item, Chance | PathChance):
            return (Terminal if isinstance(item, Chance) else Path)(
                self._statistic(label, statistics.margins), lo=0
            )
        return dataclasses.replace(item, fn=self._plain(item.fn))

    def _check(self, label: str, item: PyTree) -> None:
        system, problem = self.system, self.original
        along = statistics.is_along(item)
        if along and system.correlated:
            raise ProblemError(
                f"PhaseModel the noise as a state driven by WhiteNoise: {label} cannot "
                "take CorrelatedNoise along the path."
            )
        x, u = (
            jax.tree.map(jnp.asarray, part.unpack(as_real(np.ones(part.size))))
            for part in (system.states, problem._controls)
        )
        t, p = jnp.asarray(problem.t0), values.blank(problem.params)
        leaves = system.structure.flatten_up_to(p)

        def of_noises(*noises: Array) -> Array:
            given = dict(zip(system.white + system.correlated, noises, strict=True))
            return item.fn(
                t,
                x,
                *[u] * along,
                system.structure.unflatten([given.get(i, v) for i, v in enumerate(leaves)]),
            )

        jaxpr = jax.make_jaxpr(of_noises)(
            *(leaves[i] for i in system.white + system.correlated)
        ).jaxpr
        if reads_an_input(jaxpr):
            raise ProblemError(
                f"Pass the noise through a state: {label} reads it directly, and "
                "white noise has no finite variance."
            )
        if is_eager() and not along:
            guessed = jax.tree.map(
                lambda v: v + 0.37 if jnp.issubdtype(v.dtype, jnp.floating) else v, Boxed.of(p)
            ).open()
            slopes = [
                system.end_slopes(each, t + 1, x, guessed)[1]
                for each in (item, dataclasses.replace(item, stop="time"))
            ]
            stop_slope = np.isfinite(slopes[1]).all() and np.isnan(slopes[0]).any()
            if stop_slope and np.isfinite(system.rates(t + 1, x, u, guessed)).all():
                raise ProblemError(
                    f"Give {label} stop='time', or make the control a "
                    "state: its change as the stop "
                    "moves depends on the last value of a control, which nothing prices."
                )

    def reduced(self, keeps_order: bool = False) -> PhaseModel:
        for label, item in self.items.items():
            self._check(label, item)
        nominal, states = self.original._nominal(), self.system.states
        names = [self.variance_name(label) for label in self.tied]
        ties = [Terminal(lambda t, x, p, name=name: -p[name], 0, 0) for name in names]
        tf = nominal.tf
        problem = Problem(
            self._dynamics,
            initial=states.named(nominal.initial)
            | {COVARIANCE: jnp.diag(self.system.first_std() ** 2)[self.upper]},
            final=states.named(nominal.final),
            bounds=states.named(nominal.bounds),
            controls=nominal.controls,
            t0=nominal.t0,
            tf=dataclasses.replace(tf, fn=self._plain(tf.fn)) if hasattr(tf, "fn") else tf,
            params=nominal.params | {name: Free(lo=0) for name in names},
            running_cost=self._cost(nominal.running_cost, along=True),
            terminal_cost=self._cost(nominal.terminal_cost, along=False),
            maximize=nominal.maximize,
            breaks=nominal.breaks,
            constraints=[
                self._constraint(i, item) for i, item in enumerate(self.original.constraints)
            ]
            + ties,
        )
        model = translate(problem, keeps_order=keeps_order and not self.direct + self.tied)
        if not self.direct + self.tied:
            return model
        first = len(self.original.constraints)
        targets = [(label, -1) for label in self.direct]
        for i, label in enumerate(self.tied, first):
            targets.append(
                (label, model.spec.span(constraint_label(i, problem.constraints[i])).start)
            )
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        fields["spec"] = dataclasses.replace(model.spec, whole_path=True)
        return CorrelatedModel(**fields, original=Boxed.of(self.original), targets=tuple(targets))
