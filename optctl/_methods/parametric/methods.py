"""The two searches as the user sees them."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optctl._canonical.model import Model, cost_size
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Start
from optctl._errors import ProblemError, Status
from optctl._methods.base import Method, Outcome
from optctl._methods.parametric.extrem import Search
from optctl._methods.parametric.family import Family, as_basis, groups
from optctl._methods.parametric.flight import Flight, Setup
from optctl._methods.parametric.lagrangian import FIRST_WEIGHT, Conditions, Penalty
from optctl._numerics import implicit, stepping
from optctl._numerics.arrays import (
    Array,
    Boxed,
    as_real,
    epsilon,
    finite,
    first_true,
    join,
    largest,
    select,
    strongly_typed,
)
from optctl._problem import values

_PLATEAU = 50


class State(NamedTuple):
    z: Array  # the best unknowns under the present penalty
    search: Any
    penalty: Penalty
    setup: Setup
    status: Array


class _Parametric(Method):
    """A search over the coefficients of a basis, in an augmented Lagrangian."""

    basis: eqx.AbstractVar[Any]
    solver: eqx.AbstractVar[Any]
    stored: Array | None  # the coefficients of the guess, or NaN

    meshes: ClassVar[tuple[int, int]] = (24, 1536)
    free_form: ClassVar[bool] = False
    resumable: ClassVar[bool] = True

    def check(self, spec: Spec) -> None:
        groups(self.basis, spec.controls, spec.states)

    def given(self, spec: Spec, guess: Any) -> Method:
        size, stored = (
            Family(self.basis, spec.controls, spec.states).size,
            getattr(guess, "_details", {}).get("coefficients"),
        )
        method = copy.copy(self)
        object.__setattr__(
            method,
            "stored",
            stored
            if stored is not None and stored.shape == (size,)
            else as_real(np.full(size, np.nan)),
        )
        return method

    def coefficients(self, solution: Any) -> dict[Any, Any]:
        """The coefficients of a solution by this method, by control; for a policy, its module."""
        spec = solution._spec
        return Family(self.basis, spec.controls, spec.states).named(
            solution._details["coefficients"]
        )

    def measure(self, flight: Flight, setup: Setup, z: Array) -> tuple[Array, Conditions]:
        flown = flight.fly(setup, z)
        return flown.cost, flight.conditions(setup, z, flown)

    def _begin(self, model: Model, start: Start) -> tuple[Setup, Array, Penalty]:
        flight = Flight(self, model)
        setup, z = flight.begin(start, self.stored)
        count = jax.eval_shape(lambda z: self.measure(flight, setup, z)[1].values, z).size
        known = start.path.last[np.array(model.spec.end_columns, int)]
        multipliers = jnp.zeros(count).at[: len(known)].set(known)
        return setup, z, Penalty(multipliers, as_real(FIRST_WEIGHT), as_real(np.inf))

    def _judged(
        self,
        model: Model,
        state: State,
        cost: Array,
        conditions: Conditions,
        inner: Array,
        final: Array,
        tol: Array,
    ) -> tuple[State, Array, list]:
        """Update the penalty once the search under it is `inner`; succeed once it is `final`
        too.
        """
        penalty = state.penalty
        misses = penalty.misses(conditions)
        bought = jnp.abs(jnp.sum(conditions.weights * penalty.estimate(conditions) * misses))
        met = (largest(misses) <= jnp.minimum(tol, 2e-5 + 1e3 * epsilon())) & (
            bought <= tol * cost_size(cost)
        )
        status = first_true(
            (~jnp.isfinite(cost + largest(misses)), Status.NOT_FINITE),
            (met & final, Status.SUCCESS),
            (largest(state.z) > 1e10, Status.UNBOUNDED),
            (
                inner & ~met & penalty.is_hopeless(conditions),
                jnp.where(largest(misses) > 1e-3, Status.INFEASIBLE, Status.STALLED),
            ),
            otherwise=Status.RUNNING,
        )
        update = inner & ~met & (status == Status.RUNNING)
        penalty = select(update, penalty.updated(conditions), penalty)
        return (
            state._replace(penalty=penalty, status=status),
            update,
            [cost * model.cost_scale, largest(misses)],
        )

    def _details(self, model: Model, state: State, cost: Array) -> dict[str, Array]:
        return {}

    def _outcome(self, model: Model, state: State, multipliers: Array | None = None) -> Outcome:
        flight, penalty = Flight(self, model), state.penalty
        cost, conditions = self.measure(flight, state.setup, state.z)
        count = jax.eval_shape(
            lambda z: _Parametric.measure(self, flight, state.setup, z)[1].values, state.z
        ).size
        multipliers = penalty.estimate(conditions) if multipliers is None else multipliers
        misses = (
            jnp.max(penalty.misses(conditions).reshape(-1, count), axis=0)
            if count
            else jnp.zeros(0)
        )
        return flight.outcome(
            state.setup, state.z, multipliers[:count], misses, self._details(model, state, cost)
        )

    def report(self, model: Model, state: State) -> Outcome:
        return self._outcome(model, state)


class _Stages(NamedTuple):
    search: Search
    precision: Array  # to which the present search goes
    evaluations: Array
    failures: Array


class DirectSearch(_Parametric):
    """Jacob's EXTREM over the coefficients of a basis, with no derivatives.

    Use it for a control that a pilot or a simple controller must fly, for a model with jumps, for
    a `BlackBox`, or in `minimize`. It suits up to about thirty unknowns. A control saturates at its
    bounds, a trial outside the bounds of `tf` or of a parameter is never flown, and one that gives
    NaN is rejected. The answer is the best of the family, not of all controls.

    From Jacob, NASA TM X-62,086 (1972).

    Args:
        basis: One of `optctl.bases`, or a dict of them by control; eight Legendre terms by default.
        step: The first probe: 0.2 of each scale, or 1 in `minimize`, unless given.
        max_evaluations: The budget of flights or of function values.
        solver: A diffrax solver, which takes three steps in each interval.
        search: `"cobyqa"` has SciPy's COBYQA search instead, for a `BlackBox` or in `minimize`.
    """

    basis: Any
    step_size: Array | None
    max_evaluations: Array
    solver: Any = eqx.field(static=True)
    search: str = eqx.field(static=True)

    max_steps: ClassVar[int] = 10000
    records: ClassVar[tuple[str, ...]] = (
        "cost",
        "violation",
        "optimality",
        "penalty",
        "evaluations",
    )
    effort: ClassVar[int] = 100

    def __init__(
        self,
        basis: Any = None,
        *,
        step: Any = None,
        max_evaluations: int = 500_000,
        solver: Any = None,
        search: str = "extrem",
    ) -> None:
        if search not in ("extrem", "cobyqa"):
            raise ProblemError(f"search must be 'extrem' or 'cobyqa', not {search!r}.")
        self.stored = None
        self.basis, self.solver, self.search = as_basis(basis), stepping.prepared(solver), search
        self.step_size = None if step is None else values.number(step, "step")
        if values.exceeds(0, self.step_size, or_equals=True):
            raise ProblemError(f"step must be positive, not {step}.")
        self.max_evaluations = np.int32(
            values.whole_number(max_evaluations, "max_evaluations", 1, 2**31 - 1)
        )

    def check(self, spec: Spec) -> None:
        super().check(spec)
        if self.search != "extrem":
            raise ProblemError(
                "Only search='extrem' is compiled; 'cobyqa' is for a BlackBox or minimize."
            )

    def first_step(self, otherwise: float = 0.2) -> Array:
        return as_real(otherwise) if self.step_size is None else self.step_size

    def begin(self, model: Model, start: Start, tol: Array) -> State:
        setup, z, penalty = self._begin(model, start)
        search = Search.at(z, self.first_step() * jnp.where(start.warm, 0.05, 1))
        precision = jnp.where(len(penalty.multipliers) > 0, 1e-3, 0.0)
        return State(
            z,
            _Stages(search, precision, jnp.int32(0), jnp.int32(0)),
            penalty,
            setup,
            jnp.int32(Status.RUNNING),
        )

    def step(self, model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
        """One stage."""
        flight, setup = Flight(self, model), state.setup
        box = flight.box[:, : flight.searched]

        def merit(z: Array) -> Array:
            cost, conditions = self.measure(flight, setup, z)
            return cost + state.penalty.cost(conditions)

        def probe(carry: tuple[_Stages, Array]) -> tuple[_Stages, Array]:
            (search, precision, evaluations, failures), z = carry[0], carry[0].search.extrem.trial
            constants = z[flight.family.size :]
            inside = jnp.all(((box[0] <= constants) & (constants <= box[1])) | (box[0] == box[1]))
            value = jax.lax.cond(inside, merit, lambda z: jnp.full((), jnp.inf, z.dtype), z)
            search = search.told(value, jnp.maximum(precision, allowed))
            stages = _Stages(
                search, precision, evaluations + inside, failures + (inside & ~jnp.isfinite(value))
            )
            pause = (
                search.done | search.extrem.is_between_stages | ~jnp.isfinite(search.extrem.best)
            )
            return stages, ~pause & (stages.evaluations < self.max_evaluations)

        allowed = tol * cost_size(finite(state.search.search.extrem.best, 1.0))
        stages = jax.lax.while_loop(lambda carry: carry[1], probe, (state.search, may_move))[0]
        extrem, done = stages.search.extrem, stages.search.done
        state = state._replace(z=extrem.best_x)
        cost, conditions = self.measure(flight, setup, state.z)
        state, update, record = self._judged(
            model, state, cost, conditions, done, done & (stages.precision <= allowed), tol
        )
        # Under a new penalty the optimum moves by about the miss, and is worth its square.
        miss = record[1]
        precision = jnp.minimum(
            stages.precision, 0.01 * state.penalty.weight * miss**2
        ) * jnp.where(update, 0.3, 0)
        again = stages._replace(
            search=Search.at(state.z, jnp.clip(10 * miss, 1e-3, 0.05)), precision=precision
        )
        spent = (state.status == Status.RUNNING) & (stages.evaluations >= self.max_evaluations)
        state = state._replace(
            search=select(done, again, stages),
            status=jnp.where(spent, Status.STEP_LIMIT, state.status),
        )
        gain = finite(extrem.stage_values[1] - extrem.best) / cost_size(cost)
        return state, jnp.stack([*record, gain, state.penalty.weight, stages.evaluations])

    def _details(self, model: Model, state: State, cost: Array) -> dict[str, Array]:
        return {"evaluations": state.search.evaluations, "failures": state.search.failures}

    def sensitive(self, model: Model, state: State) -> Outcome:
        raise ProblemError(
            "Use oc.Optax to differentiate a solve over a basis: DirectSearch "
            "does not find a stationary point."
        )


class _Updates(NamedTuple):
    z: Array
    optimizer: Any
    best: Array  # the least merit under the present penalty, and that at the last gain
    idle: Array
    damping: Array


class Optax(_Parametric):
    """Any optax optimiser over the coefficients of a basis, on gradients through diffrax steps.

    Use it for many coefficients, such as the weights of a network, or to train a feedback policy.
    Constraints go into an augmented Lagrangian. The updates are halved whenever the cost stops
    falling, so that an optimiser with a constant rate converges too. The answer is the best of the
    family, not of all controls. The idea of searching over a basis is Jacob's (1972).

    Args:
        optimizer: `optax.lbfgs()` unless given.
        basis: As for `DirectSearch`, or an equinox module that maps the state to the controls.
        starts: Initial states by name, with a leading axis. The mean cost over them and the
            problem's own start is minimised; the solution shows the problem's own.
        solver: A diffrax solver, which takes three steps in each interval.
    """

    optimizer: Any = eqx.field(static=True)
    basis: Any
    starts: Any
    solver: Any = eqx.field(static=True)

    max_steps: ClassVar[int] = 20000
    records: ClassVar[tuple[str, ...]] = ("cost", "violation", "optimality", "penalty")
    effort: ClassVar[int] = 10

    def __init__(
        self, optimizer: Any = None, basis: Any = None, *, starts: Any = None, solver: Any = None
    ) -> None:
        self.optimizer = _LBFGS if optimizer is None else optimizer
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise ProblemError(
                "optimizer must be an optax optimiser, such as "
                f"optax.adam(0.01), not {optimizer!r}."
            )
        self.stored = None
        self.basis, self.solver = as_basis(basis), stepping.prepared(solver)
        named = starts if isinstance(starts, Mapping) or starts is None else {"x": starts}
        self.starts = named and {
            name: values.number(value, f"starts[{name!r}]") for name, value in named.items()
        }

    def check(self, spec: Spec) -> None:
        super().check(spec)
        values.check_names(self.starts or (), spec.states.names, "starts", "state")
        shapes = dict(spec.states.items())
        for name, value in (self.starts or {}).items():
            wanted = (*next(iter(self.starts.values())).shape[:1], *shapes[name])
            if not value.ndim or value.shape != wanted:
                raise ProblemError(
                    f"starts[{name!r}] has shape {value.shape}; each needs the same leading axis."
                )

    def measure(self, flight: Flight, setup: Setup, z: Array) -> tuple[Array, Conditions]:
        if not self.starts:
            return super().measure(flight, setup, z)
        spec, scale = flight.model.spec, flight.model.scale
        own = flight.constants(setup, z)[spec.p :]
        x0 = jnp.tile(own, (1 + len(next(iter(self.starts.values()))), 1))
        for name, value in self.starts.items():
            x0 = x0.at[1:, spec.span(name)].set(
                value.reshape(len(value), -1) / scale[spec.span(name)]
            )

        def one(x0: Array) -> tuple[Array, Conditions]:
            flown = flight.fly(setup, z, x0)
            return flown.cost, flight.conditions(setup, z, flown)

        costs, conditions = jax.vmap(one)(x0)
        return jnp.mean(costs), jax.tree.map(jnp.ravel, conditions)

    def _fresh(self, z: Array, damping: Array) -> _Updates:
        return _Updates(
            z,
            strongly_typed(self.optimizer.init(z)),
            jnp.full(2, jnp.inf, z.dtype),
            jnp.int32(0),
            damping,
        )

    def begin(self, model: Model, start: Start, tol: Array) -> State:
        setup, z, penalty = self._begin(model, start)
        return State(z, self._fresh(z, jnp.ones(())), penalty, setup, jnp.int32(Status.RUNNING))

    def step(self, model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
        flight, (z, inner, best, idle, damping) = Flight(self, model), state.search

        def merit(z: Array) -> tuple[Array, tuple[Array, Conditions]]:
            cost, conditions = self.measure(flight, state.setup, z)
            return cost + state.penalty.cost(conditions), (cost, conditions)

        (value, (cost, conditions)), gradient = jax.value_and_grad(merit, has_aux=True)(z)
        slope, allowed = jnp.sum(gradient**2), tol * cost_size(cost)
        lost, better = ~jnp.isfinite(value + slope) & jnp.isfinite(best[0]), value <= best[0]
        gained = value < best[1] - 0.01 * allowed
        idle = jnp.where(gained, 0, idle + 1)
        miss = largest(state.penalty.misses(conditions))
        # A corner of a saturated control leaves a slope, so a plateau at tiny steps counts too.
        final = better & (
            (slope <= 1e-3 * allowed) | ((idle >= _PLATEAU // 2) & (slope <= allowed))
        )
        final |= (damping < 1e-3) & (value <= best[0] + 0.01 * allowed) & (slope <= allowed**0.5)
        settled = final | (
            better
            & (
                slope
                <= 1e-2
                * (state.penalty.weight * miss) ** 2
                * jnp.minimum(1, 1e3 / state.penalty.weight)
            )
            & (slope < 1e-2)
        )
        before = state._replace(z=jnp.where(better | final, z, state.z))
        state, update, record = self._judged(
            model, before, cost, conditions, settled | (damping < 1e-3), final, tol
        )
        state = select(lost, before, state)

        changes, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            inner,
            z,
            value=value,
            grad=gradient,
            value_fn=lambda z: finite(merit(z)[0], jnp.inf),
        )
        best = jnp.stack([jnp.where(better, value, best[0]), jnp.where(gained, value, best[1])])
        search = _Updates(z + damping * changes, inner, best, idle, damping)
        slower = self._fresh(state.z, damping / 2)._replace(best=best)
        search = select(lost | (idle >= _PLATEAU), slower, search)
        search = select(update & ~lost, self._fresh(state.z, jnp.minimum(1, 4 * damping)), search)
        status = jnp.where(
            (state.status == Status.RUNNING) & (damping < 1e-5), Status.STALLED, state.status
        )
        return state._replace(search=search, status=status), jnp.stack(
            [*record, slope / cost_size(cost), state.penalty.weight]
        )

    def _details(self, model: Model, state: State, cost: Array) -> dict[str, Array]:
        return {"mean cost": cost * model.cost_scale} if self.starts else {}

    def sensitive(self, model: Model, state: State) -> Outcome:
        def conditions(unknowns: Array, data: tuple[Boxed, Model, Setup]) -> Array:
            method: Any = data[0].open()
            flight, (z, prices) = Flight(method, data[1]), jnp.split(unknowns, [len(state.z)])

            def lagrangian(z: Array) -> tuple[Array, Conditions]:
                cost, found = method.measure(flight, data[2], z)
                return cost - jnp.sum(found.weights * prices * found.values), found

            gradient, (level, lo, hi, _) = jax.grad(lagrangian, has_aux=True)(z)
            stepped = level - 1e-2 * prices
            return join(
                [
                    gradient,
                    jnp.where(
                        stepped <= lo,
                        level - finite(lo),
                        jnp.where(stepped >= hi, level - finite(hi), prices),
                    ),
                ]
            )

        data = Boxed.of(self), model, state.setup
        frozen = jax.lax.stop_gradient(data)
        found = self.measure(Flight(self, frozen[1]), state.setup, state.z)[1]
        unknowns = implicit.dense_root(
            conditions, join([state.z, state.penalty.estimate(found)]), data
        )
        z, prices = jnp.split(unknowns, [len(state.z)])
        return self._outcome(model, state._replace(z=z), prices)


_LBFGS = optax.lbfgs()
