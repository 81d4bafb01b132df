"""The search by an optax optimiser."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from diffrax import AbstractSolver
from jaxtyping import PyTree

from optctl._engine.arrays import Array, finite, join, largest, real, select, strongly_typed
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError, Status
from optctl._methods.base import Report
from optctl._methods.parametric.bases import Basis
from optctl._methods.parametric.family import Bases, as_basis
from optctl._methods.parametric.lagrangian import Conditions
from optctl._methods.parametric.rollout import Setup, Simulator
from optctl._methods.parametric.search import Parametric, State
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics import implicit, stepping
from optctl._problem import values

_PLATEAU = 50
# One object for every call, so that they share a compilation.
_LBFGS = optax.lbfgs()


class _Updates(NamedTuple):
    z: Array
    optimizer: PyTree
    best: Array  # the least merit under the present penalty, and that at the last gain
    idle: Array
    damping: Array


def _update(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    z: Array,
    value: Array,
    gradient: Array,
    value_fn: Callable[[Array], Array],
) -> tuple[PyTree, PyTree]:
    extras = {"value": value, "grad": gradient, "value_fn": value_fn}
    return optax.with_extra_args_support(optimizer).update(gradient, state, z, **extras)


def _check_updates(optimizer: optax.GradientTransformation) -> None:
    def trial(z: Array) -> PyTree:
        return _update(optimizer, optimizer.init(z), z, z.sum(), z, jnp.sum)

    try:
        jax.eval_shape(trial, np.ones(2, real()))
    except Exception as error:
        raise ProblemError(
            "Use another optimizer: this one must update one flat vector from its value, grad and "
            f"value_fn, and it raised {type(error).__name__}: {error}"
        ) from error


class Optax(Parametric):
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

    Example:
        ```python
        import optax

        method = oc.Optax(optax.lbfgs(), oc.bases.Legendre(3))
        solution = oc.solve(oc.examples.brachistochrone.problem, method, intervals=8)
        ```
    """

    optimizer: optax.GradientTransformationExtraArgs = eqx.field(static=True)
    basis: Bases
    starts: PyTree
    solver: AbstractSolver = eqx.field(static=True)

    max_steps: ClassVar[int] = 20000
    records: ClassVar[tuple[str, ...]] = ("cost", "violation", "optimality", "penalty")

    def __init__(
        self,
        optimizer: optax.GradientTransformation | None = None,
        basis: Basis | eqx.Module | Mapping | None = None,
        *,
        starts: PyTree = None,
        solver: AbstractSolver | None = None,
    ) -> None:
        self.optimizer = _LBFGS if optimizer is None else optimizer
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise ProblemError(
                "optimizer must be an optax optimiser, such as "
                f"optax.adam(0.01), not {optimizer!r}."
            )
        _check_updates(self.optimizer)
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

    def measure(self, simulator: Simulator, setup: Setup, z: Array) -> tuple[Array, Conditions]:
        if not self.starts:
            return super().measure(simulator, setup, z)
        model, spec = simulator.model, simulator.model.spec
        own = simulator.constants(setup, z)[spec.p :]
        x0 = jnp.tile(own, (1 + len(next(iter(self.starts.values()))), 1))
        for name, value in self.starts.items():
            x0 = x0.at[1:, spec.span(name)].set(
                model.in_scales(value.reshape(len(value), -1), spec.span(name))
            )

        def one(x0: Array) -> tuple[Array, Conditions]:
            rollout = simulator.integrate(setup, z, x0)
            return rollout.cost, simulator.conditions(setup, z, rollout)

        costs, conditions = jax.vmap(one)(x0)
        return jnp.mean(costs), jax.tree.map(jnp.ravel, conditions)

    def _fresh(self, z: Array, damping: Array) -> _Updates:
        optimizer = strongly_typed(self.optimizer.init(z))
        return _Updates(z, optimizer, jnp.full(2, jnp.inf, z.dtype), jnp.int32(0), damping)

    def begin(self, model: PhaseModel, starts: Sequence[Start], tol: Array) -> State:
        setup, z, penalty = self._begin(model, starts[0])
        return State(z, self._fresh(z, jnp.ones(())), penalty, setup, jnp.int32(Status.RUNNING))

    def step(
        self, model: PhaseModel, state: State, tol: Array, may_move: Array
    ) -> tuple[State, Array]:
        simulator = Simulator(self.basis, self.solver, model)
        z, inner, best, idle, damping = state.search

        def merit(z: Array) -> tuple[Array, tuple[Array, Conditions]]:
            cost, conditions = self.measure(simulator, state.setup, z)
            return cost + state.penalty.cost(conditions), (cost, conditions)

        (value, (cost, conditions)), gradient = jax.value_and_grad(merit, has_aux=True)(z)
        slope, allowed = jnp.sum(gradient**2), tol * cost_size(cost)
        lost, better = ~jnp.isfinite(value + slope) & jnp.isfinite(best[0]), value <= best[0]
        gained = value < best[1] - 0.01 * allowed
        idle = jnp.where(gained, 0, idle + 1)
        miss = largest(state.penalty.misses(conditions))
        # A corner of a saturated control leaves a slope, so a plateau at tiny steps counts too.
        final = better & (slope <= jnp.where(idle >= _PLATEAU // 2, 1, 1e-3) * allowed)
        final |= (damping < 1e-3) & (value <= best[0] + 0.01 * allowed) & (slope <= allowed**0.5)
        # Under a penalty that is about to change, a slope small beside its pull is enough.
        weight = state.penalty.weight
        pull = (weight * miss) ** 2 * jnp.minimum(1, 1e3 / weight)
        settled = final | (better & (slope <= 1e-2 * pull) & (slope < 1e-2))
        before = state._replace(z=jnp.where(better | final, z, state.z))
        state, update, record = self._judged(
            model, before, cost, conditions, settled | (damping < 1e-3), final, tol
        )
        state = select(lost, before, state)

        value_fn = lambda z: finite(merit(z)[0], jnp.inf)
        changes, inner = _update(self.optimizer, inner, z, value, gradient, value_fn)
        best = jnp.stack([jnp.where(better, value, best[0]), jnp.where(gained, value, best[1])])
        search = _Updates(z + damping * changes, inner, best, idle, damping)
        slower = self._fresh(state.z, damping / 2)._replace(best=best)
        search = select(lost | (idle >= _PLATEAU), slower, search)
        search = select(update & ~lost, self._fresh(state.z, jnp.minimum(1, 4 * damping)), search)
        stalled = (state.status == Status.RUNNING) & (damping < 1e-5)
        status = jnp.where(stalled, Status.STALLED, state.status)
        record += [slope / cost_size(cost), state.penalty.weight]
        return state._replace(search=search, status=status), jnp.stack(record)

    def _details(self, model: PhaseModel, state: State, cost: Array) -> dict[str, Array]:
        return {"mean cost": cost * model.cost_scale} if self.starts else {}

    def sensitive(self, model: PhaseModel, state: State) -> Report:
        def conditions(unknowns: Array, data: tuple[Boxed, PhaseModel, Setup]) -> Array:
            method: Optax = data[0].open()
            simulator = Simulator(method.basis, method.solver, data[1])
            z, prices = jnp.split(unknowns, [len(state.z)])

            def lagrangian(z: Array) -> tuple[Array, Conditions]:
                cost, found = method.measure(simulator, data[2], z)
                return cost - jnp.sum(found.weights * prices * found.values), found

            gradient, (level, lo, hi, _) = jax.grad(lagrangian, has_aux=True)(z)
            stepped = level - 1e-2 * prices
            above = jnp.where(stepped >= hi, level - finite(hi), prices)
            return join([gradient, jnp.where(stepped <= lo, level - finite(lo), above)])

        data = Boxed.of(self), model, state.setup
        frozen = jax.lax.stop_gradient(data)
        found = self.measure(Simulator(self.basis, self.solver, frozen[1]), state.setup, state.z)[1]
        unknowns = implicit.dense_root(
            conditions, join([state.z, state.penalty.estimate(found)]), data
        )
        z, prices = jnp.split(unknowns, [len(state.z)])
        return self._outcome(model, state._replace(z=z), prices)
